"""From someone's samples to a scored result, with every check that needs the target."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import log_softmax

from nssbench.errors import UsageError
from nssbench.metrics.weights import kish_ess
from nssbench.notices import Notice
from nssbench.result import Result, Seconds
from nssbench.scoring.analysis import analyse
from nssbench.scoring.bounds import score_claims, spot_check
from nssbench.scoring.densities import Density
from nssbench.scoring.molecules import MIRRORED
from nssbench.scoring.protocols import check_protocols
from nssbench.scoring.scorer import Scorer
from nssbench.scoring.submissions.seed import Submission
from nssbench.targets.target import Target

ROWS_CHECKED_FOR_CORRELATION = 10_000
# Chance must not trip this in any of many columns, nor a correlation too weak to matter.
CORRELATION_ERRORS, MIN_CORRELATION = 5.0, 0.1
CORRELATED_ROWS = Notice(
    "correlated_rows", "No ESS: successive rows are correlated, so their number would overstate it."
)


def score_submission(submission: Submission, target: Target, density: Density) -> tuple[Result, Scorer]:
    """Returns the scored result, and the scorer that gives its floor.

    Raises:
        UsageError: The samples, or what came with them, do not fit the target.
    """
    started = time.perf_counter()
    check_protocols(submission.reading.protocol, target)
    arrays = _fold_angles(submission, density) if density.exists and density.model.unrolled else {}
    if density.exists:
        _settle_support(submission, density)
    result = _as_result(submission, density.names)
    result.arrays |= arrays
    if MIRRORED in submission.per_sample:
        result.arrays[MIRRORED] = submission.per_sample.pop(MIRRORED)
    claims = submission.per_sample | submission.at_reference
    score_claims(result, claims, target, density, submission.num_dropped)
    if "reverse_ess" not in result.metrics and _is_chain(submission):
        result.ess = math.nan
        result.warnings.append(CORRELATED_ROWS)
    # More draws than there are rows would only repeat them.
    num_rows = int(np.isfinite(result.log_weights).sum())
    scorer = Scorer(target, density, submission.reading.costly_metrics, num_rows, submission.reading.protocol)
    analyse(result, scorer, is_run=False)
    result.seconds.analysis = time.perf_counter() - started
    return result, scorer


def _fold_angles(submission: Submission, density: Density) -> dict[str, np.ndarray]:
    """Brings the periodic columns within their prior's turn, and returns the result's array of its ends."""
    assert density.model.unrolled
    arcs: Any = density.model.unrolled.arcs
    # A density over several turns is not that of the folded draws.
    if not submission.per_sample.keys() & {"log_q", "path_log_weights"}:
        submission.samples = arcs.fold(submission.samples)
    return {"periodic_bounds": np.array([arcs.start, arcs.start + arcs.period], np.float64)}


def _settle_support(submission: Submission, density: Density) -> None:
    """Refuses, keeps or drops the rows of zero density, as the user has asked."""
    given, samples = submission.per_sample, submission.samples
    in_full = "log_q" in given or np.isneginf(density(samples[spot_check(len(samples))])).any()
    values = density(samples) if in_full else density.log_prior(samples)
    if in_full:
        given["our_log_density"] = values
    outside = np.isneginf(values)
    for name in given.keys() & {"log_weights", "path_log_weights"}:
        outside &= given[name] > -np.inf
    if not outside.any():
        return
    count = f"{outside.sum():,} of {len(outside):,} samples lie outside the target's support"
    if submission.reading.outside == "keep":
        submission.warnings.append(Notice("outside_support", f"{count}, and are kept."))
        if "path_log_weights" in given:
            given["path_log_weights"][outside] = -np.inf
    elif submission.reading.outside == "drop":
        submission.drop(outside, "outside the target's support")
    else:
        raise UsageError(
            f"{count}; the first is sample {outside.argmax() + 1:,}. Check that they are in the prior's "
            "own coordinates, or add outside=keep or outside=drop."
        )


def _as_result(submission: Submission, names: Sequence[str]) -> Result:
    facts, log_weights = submission.facts, submission.per_sample.get("log_weights")
    if log_weights is None:
        log_weights = np.zeros(len(submission.samples))
    if np.isneginf(log_weights).all():
        raise UsageError("Every weight is zero. If they underflowed, save their logarithms as log_weights.")
    if facts.log_z is None and facts.log_z_error is not None:
        raise UsageError("log_z_error belongs to no estimate. Give log_z too.")
    return Result(
        submission.samples,
        log_softmax(log_weights),
        kish_ess(log_weights),
        facts.log_z,
        facts.log_z_error,
        warnings=list(submission.warnings),
        likelihood_evals=facts.likelihood_evals,
        gradient_evals=facts.gradient_evals,
        seconds=Seconds(compile=None, sampling=facts.sampling_seconds),
        names=list(names),
        diagnostics={"training_seconds": facts.training_seconds},
    )


def _is_chain(submission: Submission) -> bool:
    """Whether successive rows are correlated, and the weights are equal or count a chain's repeats."""
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.exp(submission.per_sample.get("log_weights", np.zeros(1)))
        if not (weights.min() > 0.5 and np.abs(weights - np.round(weights)).max() < 1e-6):
            return False
    rows = submission.samples[:ROWS_CHECKED_FOR_CORRELATION].astype(np.float64)
    rows -= rows.mean(axis=0)
    threshold = max(MIN_CORRELATION, CORRELATION_ERRORS / math.sqrt(len(rows)))
    return bool(np.any(np.sum(rows[1:] * rows[:-1], axis=0) > threshold * np.sum(rows**2, axis=0)))
