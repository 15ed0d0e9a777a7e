"""Nested Slice Sampling in JAX: a reproduction of the paper and a benchmark suite for samplers."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nssbench.errors import UsageError
    from nssbench.result import Result
    from nssbench.runners.api import run
    from nssbench.runners.components import load_target
    from nssbench.runners.score_api import score
    from nssbench.runners.store import load_result
    from nssbench.targets.host import host_likelihood
    from nssbench.targets.target import Modes, Target, Truth

__all__ = [
    "Modes",
    "Result",
    "Target",
    "Truth",
    "UsageError",
    "host_likelihood",
    "load_result",
    "load_target",
    "run",
    "score",
]

# Imported on first use, so that `nssbench --help` does not wait for JAX.
_HOMES = {
    "Modes": "targets.target",
    "Result": "result",
    "Target": "targets.target",
    "Truth": "targets.target",
    "UsageError": "errors",
    "host_likelihood": "targets.host",
    "load_result": "runners.store",
    "load_target": "runners.components",
    "run": "runners.api",
    "score": "runners.score_api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nssbench' has no attribute '{name}'")
    return getattr(importlib.import_module(f"nssbench.{_HOMES[name]}"), name)
