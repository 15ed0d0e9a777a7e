"""Nested Slice Sampling in JAX: a reproduction of the paper and a benchmark suite for samplers."""

import importlib
import os
from typing import TYPE_CHECKING, Any

# JAX would take most of a GPU's memory as it starts, even for a run on the CPU, and leave none to another
# worker or to PyTorch. It may start as soon as the user builds a prior.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Python binds a package to its parent only on its first import. The name is then free for the function.
importlib.import_module("nssbench.certify")
del globals()["certify"]

if TYPE_CHECKING:
    from nssbench.errors import NotCertified, UsageError
    from nssbench.model.host import host_likelihood, torch_likelihood
    from nssbench.result import Result, combine, compare, plot_corner
    from nssbench.runners.api import run
    from nssbench.runners.certifying import certify
    from nssbench.runners.many import run_many
    from nssbench.runners.named_targets import load_target
    from nssbench.runners.problem import problem
    from nssbench.runners.scored.api import score
    from nssbench.store.runs import load_result
    from nssbench.targets.target import Modes, Target, Truth

__all__ = [
    "Modes",
    "NotCertified",
    "Result",
    "Target",
    "Truth",
    "UsageError",
    "certify",
    "combine",
    "compare",
    "host_likelihood",
    "load_result",
    "load_target",
    "plot_corner",
    "problem",
    "run",
    "run_many",
    "score",
    "torch_likelihood",
]

# Imported on first use, so that `nssbench --help` does not wait for JAX.
_HOMES = {
    "Modes": "targets.target",
    "NotCertified": "errors",
    "Result": "result",
    "Target": "targets.target",
    "Truth": "targets.target",
    "UsageError": "errors",
    "combine": "result",
    "certify": "runners.certifying",
    "compare": "result",
    "host_likelihood": "model.host",
    "load_result": "store.runs",
    "load_target": "runners.named_targets",
    "problem": "runners.problem",
    "plot_corner": "result",
    "run": "runners.api",
    "run_many": "runners.many",
    "score": "runners.scored.api",
    "torch_likelihood": "model.host",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nssbench' has no attribute '{name}'")
    return getattr(importlib.import_module(f"nssbench.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
