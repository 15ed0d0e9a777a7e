"""Where and with what a run was made, so that its times can be compared with another's."""

import functools
import os
import platform
import re
from pathlib import Path
from typing import Any

import jax

from nssbench.errors import UsageError, first_line
from nssbench.runners.dispatch.cores import available_cores
from nssbench.store.fingerprint import library_versions


def choose_devices(kind: str | None, count: int) -> tuple[Any, ...]:
    """The first `count` devices of that kind, or of JAX's own choice. It never falls back on another kind."""
    try:
        devices = jax.local_devices(backend=kind)
    except RuntimeError as error:
        install = 'install the GPU build with pip install ".[cuda]" in the checkout, ' * (kind == "gpu")
        raise UsageError(
            f"device={kind} was asked for, but JAX finds none ({first_line(error)}). "
            f"Check the driver, {install}or use device=cpu."
        ) from error
    if count > len(devices):
        virtual = f", or set JAX_NUM_CPU_DEVICES={count}" * (devices[0].platform == "cpu")
        raise UsageError(
            f"num_devices={count}, but JAX finds {len(devices)} of the kind {devices[0].platform}. "
            f"Lower it{virtual}."
        )
    return tuple(devices[:count])


def describe_environment(precision: str, device: Any = None) -> dict[str, Any]:
    """The device, cores, precision and versions, as a result stores them."""
    device = device or jax.devices()[0]
    return {
        "device": device.platform,
        "device_name": _processor() if device.platform == "cpu" else device.device_kind,
        "cores": available_cores(),
        "precision": precision,
        "versions": {"python": platform.python_version()} | library_versions("nssbench"),
    }


@functools.cache
def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
    return processor_in(cpuinfo) or platform.processor() or platform.machine()


def processor_in(cpuinfo: str) -> str | None:
    """A virtual machine's name for it may have no model number, and hide a factor of two in speed."""
    fields = dict(re.findall(r"(?m)^(model name|cpu family)\s*: (.+)", cpuinfo))
    name, family = fields.get("model name"), fields.get("cpu family")
    return f"{name}, family {family}" if name and family and not re.search(r"\d", name) else name
