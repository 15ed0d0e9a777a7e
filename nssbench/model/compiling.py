"""Compiles a function once for each shape of its arguments, and keeps a bounded number of the results.

A traced model is an argument like any other, so two models that differ only in their data share all code.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any

import jax

from nssbench.model.gpu_options import GPU_OPTIONS

# A program holds some hundreds of a process's 65,530 memory maps.
MAX_PROGRAMS = 64
OPTIONS: dict[str, dict[str, Any]] = {"cpu": {}, "gpu": GPU_OPTIONS}
# Such code is too small to gain from being compiled in parts.
UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):
    # The older code generator compiles a third faster, but some of its code runs five times slower.
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False

_programs: OrderedDict[Hashable, jax.stages.Compiled] = OrderedDict()
_lock = threading.Lock()
_clock = threading.local()


def compiled(function: Callable[..., Any], *arguments: Any, once: bool = False) -> jax.stages.Compiled:
    """The function, compiled for the current device and for arguments shaped like these.

    Args:
        function: It must close over no data, and it is found again by equality. So it is a module's own
            function, or a frozen dataclass with a `__call__`.
        arguments: Pytrees of arrays, or of anything with a shape and a type.
        once: The function runs so briefly that optimising it would cost more time than it saves.
    """
    leaves, structure = jax.tree.flatten(arguments)
    device = current_device()
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = function, structure, shapes, device, jax.dtypes.canonicalize_dtype(float)
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
    started, before = time.perf_counter(), compile_seconds()
    made = _compile(function, arguments, current_options() | (UNOPTIMISED if once else {}))
    _clock.seconds = before + time.perf_counter() - started
    with _lock:
        _programs[key] = made
        if len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    return made


def _compile(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> jax.stages.Compiled:
    # JAX's own caches let go of a program when this wrapper dies.
    def program(*arguments: Any) -> Any:
        return function(*arguments)

    program.__name__ = getattr(function, "__name__", type(function).__name__)
    return jax.jit(program).lower(*arguments).compile(options)


def call(function: Callable[..., Any], *arguments: Any, once: bool = False) -> Any:
    """Calls the function as `compiled` gives it."""
    return compiled(function, *arguments, once=once)(*arguments)


def current_device() -> Any:
    """The device that code is now compiled for."""
    chosen = jax.default_device.value
    # A user may have chosen a platform, by its name.
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def current_platform() -> str:
    """Its kind, such as "cpu" or "gpu"."""
    return current_device().platform


def current_options() -> dict[str, Any]:
    """What XLA is told for that device. Other libraries' samplers get their likelihood with the same."""
    return OPTIONS.get(current_platform(), {})


def cpu_device() -> Any:
    """The CPU, or JAX's own choice if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_the_cpu() -> AbstractContextManager[Any]:
    """A context in which that is the current device."""
    return jax.default_device(cpu_device())


def compile_seconds() -> float:
    """The time that this thread has spent in `compiled`. A run takes the difference of two readings."""
    return getattr(_clock, "seconds", 0.0)
