"""Where and with what a run was made, so that its times can be compared with another's."""

import functools
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from nssbench.runners.cores import available_cores

PACKAGES = ("nssbench", "jax", "jaxlib", "blackjax", "tfp-nightly", "numpy", "scipy", "pot")


@contextmanager
def jax_scope(precision: str) -> Iterator[None]:
    """64-bit mode is scoped, as it would leak to the next run. A GPU must not round matrix products."""
    with jax.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        yield


@contextmanager
def disk_cache_hits() -> Iterator[list[str]]:
    """Collects the hits on JAX's persistent compile cache, which make a compile time meaningless."""
    hits: list[str] = []

    def listen(event: str, **details: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def describe_environment(precision: str) -> dict[str, Any]:
    device = jax.devices()[0]
    return {
        "device": device.platform,
        "device_name": _processor() if device.platform == "cpu" else device.device_kind,
        "cores": available_cores(),
        "precision": precision,
        "versions": _versions(),
    }


@functools.cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in PACKAGES}


@functools.cache
def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
    found = re.search(r"model name\s*: (.+)", cpuinfo)
    return found[1] if found else platform.processor() or platform.machine()
