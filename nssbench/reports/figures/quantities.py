"""The numbers that figures take from records. NaN stands for one that a record lacks."""

from collections.abc import Iterable, Sequence

import numpy as np

from nssbench.metrics.evidence import NestedRun
from nssbench.reports.tables.columns import Column, Reader
from nssbench.store.records import RunHeader
from nssbench.store.runs import Run


def numbers(runs: Iterable[Run], read: Reader) -> np.ndarray:
    """Returns one number for each run."""
    return np.array([read(run.record) for run in runs], float)


def mean_of(runs: Iterable[Run], read: Reader) -> float | None:
    """Returns the mean over the runs that have the number, or None if none has."""
    values = numbers(runs, read)
    return float(np.nanmean(values)) if np.isfinite(values).any() else None


def true_value(runs: Iterable[Run]) -> float | None:
    """Returns the true ln Z of the runs' target, if it is known."""
    return mean_of(runs, lambda record: record.true_log_z)


def floor_of(runs: Iterable[Run], metric: Column) -> float | None:
    """Returns what exact draws score in a metric, on average, if it is known."""
    return mean_of(runs, lambda record: record.floor_of(metric.key))


def log_z_errors(runs: Sequence[Run]) -> np.ndarray:
    """Returns each run's ln Z less the true one, whatever its status."""
    return numbers(runs, lambda record: record.log_z) - numbers(runs, lambda record: record.true_log_z)


def complete(runs: Iterable[Run]) -> list[Run]:
    """Returns the runs that neither failed nor were ended by a budget."""
    return [run for run in runs if run.record.status == "ok"]


def has_budget(header: RunHeader) -> bool:
    """Returns whether a run was given a plan or a limit for its calls, or a limit for its time."""
    return bool(header.planned_evals or header.max_evals or header.max_seconds)


def nested_run(arrays: dict[str, np.ndarray]) -> NestedRun:
    """Returns the dead points in a nested run's stored arrays."""
    return NestedRun(arrays["log_likelihood"], arrays["log_likelihood_birth"], int(arrays["num_initial"]))
