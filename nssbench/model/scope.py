"""The contexts in which JAX has a run's precision and devices."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax

from nssbench.model.afresh import own_conversions
from nssbench.model.compiling import cpu_device
from nssbench.model.disk_cache import keeping_compiled_code
from nssbench.model.interrupts import safe_ctrl_c
from nssbench.model.keys import keys_for
from nssbench.model.model import Model

_lock, _modes_before = threading.Lock(), list[bool]()


@contextmanager
def jax_scope(precision: str, devices: tuple[Any, ...] = ()) -> Iterator[None]:
    """The context in which JAX has a run's precision and devices, by default the CPU.

    64-bit mode is scoped, as it would leak to the next run. A GPU must not round matrix products.
    """
    with (
        safe_ctrl_c(),
        keeping_compiled_code(),
        jax.enable_x64(precision == "float64"),
        jax.default_matmul_precision("highest"),
        jax.default_device(devices[0] if devices else cpu_device()),
        keys_for(len(devices)),
        own_conversions(),
    ):
        yield


@contextmanager
def scope_of(model: Model) -> Iterator[None]:
    """The context in which a model's compiled code runs."""
    code = model.likelihood.code  # type: ignore[attr-defined]
    has_users_callback = model.dtype == "float64" and code.calls_host and not code.skips_nan
    with (
        _wide_in_every_thread() if has_users_callback else nullcontext(),
        jax_scope(model.dtype.name, model.batching.devices),
    ):
        yield


@contextmanager
def _wide_in_every_thread() -> Iterator[None]:
    """A `jax.pure_callback` runs on a thread of JAX's, which would round its arguments and its value."""
    with _lock:
        _modes_before.append(jax.enable_x64.get_global())
        jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        # Whichever block ends last puts back the mode that the first one found.
        with _lock:
            jax.config.update("jax_enable_x64", _modes_before.pop())
