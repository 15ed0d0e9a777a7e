"""Pools independent runs of one model, mode by mode.

A run that misses a mode says nothing of that mode's evidence. So each mode's evidence is the mean over the
runs that found it, and Z is the sum over the modes.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, logsumexp

from nssbench.errors import UsageError
from nssbench.notices import Notice
from nssbench.result.comparison import check_evidence
from nssbench.result.modes.invariants import invariants
from nssbench.result.modes.partition import Partition, centres, correlation, errors_of_groups
from nssbench.result.modes.search import find_modes, unrolled
from nssbench.result.result import (
    COPIES,
    GROUP_ERROR,
    MODE,
    MODE_ERROR,
    MODE_MEDIANS,
    ONE_COPY,
    Result,
    Seconds,
)

# A run has missed a mode if both its evidence and its weight there are below this share of another run's.
MISSED = 0.05
# A run that would have had fewer effective samples in a mode may have none by chance. It then counts as it
# is, since leaving out only the unlucky runs would raise the evidence of every small mode.
MIN_EXPECTED = 7.0
# One set of honest runs in a hundred is said to disagree.
MIN_P_VALUE = 0.01
# An exact ln Z still needs a finite weight.
MIN_ERROR = 1e-12


def combine(results: Iterable[Result]) -> Result:
    """Pools runs of one model, with different seeds or samplers, into one result.

    Each mode's evidence comes from the runs that found it, weighted by their errors. So a mode that some runs
    missed is added, with the warning `mode_missed`. Where runs differ by more than their errors allow, their
    scatter joins the error, with the warning `runs_disagree`.

    Args:
        results: Independent runs, each with a ln Z.

    Returns:
        All their samples, in turn and reweighted, with the pooled ln Z, their warnings and their total cost.

    Raises:
        UsageError: A run failed or has no ln Z, is there twice, or is of another model than the rest.
    """
    results = _checked(results)
    if len(results) == 1:
        return results[0]
    pooled = _side_by_side(results)
    points = unrolled(pooled.samples, pooled._turns())
    folded = _without_copies(points, results)
    labels = find_modes(points if folded is None else folded, np.exp(pooled.log_weights), pooled._levels())
    labels_by_run = np.split(labels, np.cumsum([len(each.samples) for each in results[:-1]]))
    runs = _Runs.of(results, labels_by_run)

    votes = runs.votes()
    evidences = np.sum(votes * runs.evidences, axis=0)
    mode_variances = np.sum((votes * runs.evidences) ** 2 * runs.mode_variances, axis=0)
    variance = sum(runs.variance_of_sum(run, row) for run, row in enumerate(votes))
    if quarrels := list(runs.quarrels()):
        disputed = np.unique(np.concatenate(quarrels))
        mode_variances[disputed] += [runs.scatter([mode]) for mode in disputed]
        variance += runs.scatter(disputed)

    with np.errstate(divide="ignore"):
        log_weights = [
            each.log_weights + np.log(votes[run, own] * runs.totals[run] / evidences.sum())
            for run, (each, own) in enumerate(zip(results, labels_by_run, strict=True))
        ]
    squares = [
        np.exp(2 * new).sum() * correlation(np.exp(each.log_weights), each.ess)
        for new, each in zip(log_weights, results, strict=True)
    ]
    pooled.log_weights, pooled.ess = np.concatenate(log_weights), float(1 / sum(squares))
    pooled.log_z = float(runs.log_unit + np.log(evidences.sum()))
    pooled.log_z_error = float(np.sqrt(variance) / evidences.sum())
    order = np.argsort(-evidences, kind="stable")
    ranks = np.argsort(order)
    pooled.arrays |= {MODE: ranks[labels], MODE_ERROR: (np.sqrt(mode_variances) / evidences)[order]}
    if folded is not None:
        pooled.diagnostics[COPIES] = results[0].diagnostics[COPIES]
        pooled.arrays[MODE_MEDIANS] = _medians(results, labels_by_run, votes * runs.evidences)[order]
    pooled.diagnostics["found_by"] = [np.flatnonzero(row).tolist() for row in runs.is_found().T[order]]
    pooled.warnings += _missed(votes[:, order] == 0, evidences[order] / evidences.sum())
    pooled.warnings += _disagreement([ranks[modes] for modes in quarrels])
    return pooled


def _without_copies(points: np.ndarray, results: list[Result]) -> np.ndarray | None:
    """The pooled points with their copies made one. None unless all the runs have found the same symmetry."""
    orders = {each.diagnostics.get(COPIES, 1) if ONE_COPY in each.arrays else 1 for each in results}
    if len(orders) > 1 or orders == {1}:
        return None
    folded = np.concatenate([each.arrays[ONE_COPY] for each in results])
    return invariants(points, unrolled(folded, results[0]._turns()))


def _medians(results: list[Result], labels: list[np.ndarray], parts: np.ndarray) -> np.ndarray:
    """Each mode's medians in the run that gives most of it, as the others may hold another copy."""
    rows = []
    for mode, run in enumerate(parts.argmax(axis=0)):
        own = results[run]._one_copy().take(labels[run] == mode)
        rows.append(centres(own, np.zeros(len(own.values), int), results[run]._turns()))
    return np.vstack(rows)


class _Runs(NamedTuple):
    """What each run says of each mode. Evidences are in units of the greatest, whose log is `log_unit`.

    `mode_variances` holds the variance of the log evidence of each mode in each run.
    """

    log_unit: float
    totals: np.ndarray
    errors: np.ndarray
    partitions: list[Partition]
    mode_variances: np.ndarray

    @classmethod
    def of(cls, results: list[Result], labels: list[np.ndarray]) -> "_Runs":
        log_z, errors = np.array([(each.log_z, each.log_z_error) for each in results], float).T
        errors = np.maximum(np.where(np.isfinite(errors), errors, log_z.std(ddof=1)), MIN_ERROR)
        size = max(map(np.max, labels)) + 1
        partitions = [
            Partition.of(own, np.exp(each.log_weights), each.ess, error, size)
            for each, own, error in zip(results, labels, errors, strict=True)
        ]
        variances = errors[:, None] ** 2 + [each.log_share_variances() for each in partitions]
        for each, own, error, row in zip(results, labels, errors, variances, strict=True):
            if GROUP_ERROR in each.arrays:
                found, places = np.unique(own, return_inverse=True)
                row[found] = (
                    errors_of_groups(
                        places, np.exp(each.log_weights), each.ess, error, each.arrays[GROUP_ERROR]
                    )
                    ** 2
                )
        # A run that is hundreds of nats low must still have a mass to divide by.
        return cls(log_z.max(), np.exp(np.maximum(log_z - log_z.max(), -200)), errors, partitions, variances)

    @property
    def shares(self) -> np.ndarray:
        return np.array([each.shares for each in self.partitions])

    @property
    def evidences(self) -> np.ndarray:
        return self.totals[:, None] * self.shares

    def is_found(self) -> np.ndarray:
        """Returns whether each run has more than a few strays in each mode."""
        return np.any([each >= MISSED * each.max(axis=0) for each in (self.shares, self.evidences)], axis=0)

    def votes(self) -> np.ndarray:
        """Returns each run's part in the mean of each mode, which is 0 if it missed that mode."""
        is_found, counts = self.is_found(), np.array([each.counts for each in self.partitions])
        sizes = counts.sum(axis=1)
        expected = np.outer(sizes, np.sum(counts * is_found, axis=0) / (sizes @ is_found))
        votes = (is_found | (expected < MIN_EXPECTED)) / self.errors[:, None] ** 2
        return votes / votes.sum(axis=0)

    def variance_of_sum(self, run: int, factors: np.ndarray) -> float:
        """Returns the variance of a weighted sum of a run's evidences. Errors of its shares may cancel."""
        partition = self.partitions[run]
        shared = (partition.shares @ factors * self.errors[run]) ** 2
        return float(self.totals[run] ** 2 * (shared + partition.variance_of_mean(factors)))

    def quarrels(self) -> Iterator[np.ndarray]:
        """Yields the sets of modes on whose evidence the runs that found them differ beyond chance.

        Each mode is tested, and so is the sum of those that all runs found, which they may know far better.
        """
        is_found = self.is_found()
        tested = np.unique(np.vstack([np.eye(is_found.shape[1], dtype=bool), is_found.all(axis=0)]), axis=0)
        tested = tested[tested.any(axis=1)]
        for is_chosen in tested:
            runs = np.flatnonzero(is_found[:, is_chosen].all(axis=1)).tolist()
            sums = self.evidences[runs] @ is_chosen
            precisions = sums**2 / [self.variance_of_sum(run, is_chosen * 1.0) for run in runs]
            chi_square = precisions @ (np.log(sums) - np.average(np.log(sums), weights=precisions)) ** 2
            if len(runs) > 1 and chdtrc(len(runs) - 1, chi_square) < MIN_P_VALUE / len(tested):
                yield np.flatnonzero(is_chosen)

    def scatter(self, modes: Any) -> float:
        """Returns the variance that the runs' scatter gives the pooled evidence of these modes.

        Their errors have proved wrong, so each run counts alike.
        """
        votes, evidences = self.votes()[:, modes], self.evidences[:, modes]
        offsets = np.sum((votes > 0) * (evidences - np.sum(votes * evidences, axis=0)), axis=1)
        count = max(np.count_nonzero(votes, axis=0).min(), 2)
        return float(offsets @ offsets / count / (count - 1))


def _missed(is_missed: np.ndarray, weights: np.ndarray) -> list[Notice]:
    if not (modes := np.flatnonzero(is_missed.any(axis=0)).tolist()):
        return []
    text = (
        f"{is_missed.any(axis=1).sum()} of the {len(is_missed)} runs missed a mode that another found. ln Z "
        f"counts in full the mode(s) {modes} of modes(), with {weights[modes].sum():.1%} of the weight. "
        "Others may have been missed by all: add seeds, or raise num_live."
    )
    return [Notice("mode_missed", text)]


def _disagreement(quarrels: list[np.ndarray]) -> list[Notice]:
    if not quarrels:
        return []
    modes = sorted(int(each[0]) for each in quarrels if len(each) == 1)
    subject = f"the evidence of the mode(s) {modes} of modes()" if modes else "ln Z"
    text = (
        f"The runs differ on {subject} by more than their errors allow, so the error now includes their "
        "scatter. Add seeds, or raise num_live."
    )
    return [Notice("runs_disagree", text)]


def _checked(given: Iterable[Result]) -> list[Result]:
    is_list = isinstance(given, Iterable) and not isinstance(given, Mapping | str)
    if not (results := list(given) if is_list else []):
        raise UsageError("combine takes a list of results, such as that of nssbench.run_many.")
    for place, result in enumerate(results):
        check_evidence(f"results[{place}]", result)
    for (first, one), (second, other) in itertools.combinations(enumerate(results), 2):
        pair = f"results[{first}] and results[{second}]"
        if difference := _difference(one, other):
            raise UsageError(
                f"{pair} are not of one model: their {difference} differ. To weigh models against each "
                "other, use nssbench.compare."
            )
        if _seeds(one) & _seeds(other) or np.array_equal(one.samples, other.samples):
            raise UsageError(f"{pair} hold the same run, which would count twice. Give each its own seed.")
    return results


def _difference(one: Result, other: Result) -> str | None:
    if one.names != other.names or one.samples.shape[1] != other.samples.shape[1]:
        return "parameters"
    if one.density_digest and other.density_digest:
        return (
            "priors, likelihoods, data or precisions" if one.density_digest != other.density_digest else None
        )
    # A run of an earlier release has only its record's account of the target.
    for key in ("target", "target_settings", "model_digest"):
        if one.origin.get(key) and other.origin.get(key) and one.origin[key] != other.origin[key]:
            return "targets"
    return None


def _seeds(result: Result) -> set[str]:
    """Names the runs in a result. One with another budget or tolerance repeats the draws of its seed."""
    if "runs" in result.diagnostics or result.origin.get("seed") is None:
        return set(result.diagnostics.get("runs", ()))
    settings = sorted(f"{key}={value}" for key, value in result.settings.items() if key != "tolerance")
    return {" ".join([result.origin["sampler"], f"seed={result.origin['seed']}", *settings])}


def _side_by_side(results: list[Result]) -> Result:
    """The runs as one result in which each has the same weight, and which has no ln Z yet."""
    first = results[0]

    def joined(parts: list[Any]) -> Any:
        return None if any(part is None for part in parts) else np.concatenate(parts)

    def total(parts: Iterable[Any]) -> Any:
        return None if None in (parts := list(parts)) else sum(parts)

    by_row = {name: joined([each.arrays.get(name) for each in results]) for name in first._arrays_by_row()}
    log_weights = np.concatenate([each.log_weights - logsumexp(each.log_weights) for each in results])
    times = zip(*(dataclasses.astuple(each.seconds) for each in results), strict=True)
    sampler = " + ".join(dict.fromkeys(each.origin.get("sampler", "unknown") for each in results))
    return Result(
        np.concatenate([each.samples for each in results]),
        log_weights - np.log(len(results)),
        ess=np.nan,
        status="budget" if any(each.status == "budget" for each in results) else "ok",
        warnings=list(dict.fromkeys(warning for each in results for warning in each.warnings)),
        likelihood_evals=total(each.likelihood_evals for each in results),
        gradient_evals=total(each.gradient_evals for each in results),
        seconds=Seconds(*map(total, times)),
        names=list(first.names),
        diagnostics={"runs": sorted(set().union(*map(_seeds, results)))},
        arrays=first._arrays_of_prior() | {name: rows for name, rows in by_row.items() if rows is not None},
        environment=dict(first.environment),
        log_likelihood=joined([each.log_likelihood for each in results]),
        density_digest=next(filter(None, (each.density_digest for each in results)), None),
        origin=first._origin_of_target() | {"sampler": f"{sampler} (combined)"},
    )
