"""Warnings that follow from a run's counters and arrays, whichever sampler made it."""

import math
from collections.abc import Iterator

from nssbench.metrics.insertion import insertion_p_value
from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.driver.algorithm import Control

# Rounding at a contour or a boundary causes a rare null move in a healthy run.
MAX_NULL_SHARE = 1e-3
# Beyond this, most new points are copies of old ones.
MAX_STUCK_SHARE = 0.5
# Where the run has chosen chains of this many calls, one that stays put lies where the kernel cannot reach.
LONG_CHAIN, MAX_UNREACHED_SHARE = 20, 0.05
# One healthy run in a thousand fails the test.
MIN_INSERTION_P = 1e-3
# In a normal prior's tail, seeds scatter twice as much as their errors say from a depth of about 8. They do
# not if chains are so long that Kendall's τ between their first and last likelihoods is below about 0.1.
MAX_TAIL_DEPTH = 5
MAX_RANK_MEMORY = 0.08


def check_health(result: Result, model: Model, control: Control) -> None:
    """Adds to the result the warnings that it has earned, and fails it if its numbers are not numbers."""
    result.warnings += [*model.warnings, *_counter_warnings(result, model)]
    if control.checkpoint:
        result.warnings += control.checkpoint.notices
    if result.status == "budget" and all(getattr(each, "code", "") != "budget" for each in result.warnings):
        is_evals = result.likelihood_evals >= control.max_evals or control.max_seconds == math.inf
        limit = f"max_evals={control.max_evals:.0f}" if is_evals else f"max_seconds={control.max_seconds:g}"
        text = f"The budget {limit} ended the run early, so the result is partial. Raise it."
        result.warnings.append(Notice("budget", text))
    if math.isfinite(result.log_z or 0.0) and math.isfinite(result.ess):
        _check_insertions(result)
    else:
        result.status = "failed"
        text = "ln Z or the ESS is not finite. Check that the likelihood is bounded."
        result.warnings.append(Notice("not_finite", text))


def _counter_warnings(result: Result, model: Model) -> Iterator[Notice]:
    counts = result.diagnostics
    if nans := counts.get("nan_evals"):
        yield Notice(
            "nan_likelihood",
            f"The likelihood was NaN in {nans:,} evaluations ({nans / result.likelihood_evals:.2%}), "
            "which count as zero likelihood.",
        )
    if counts.get("null_moves", 0) > MAX_NULL_SHARE * counts.get("slice_steps", 0):
        yield Notice(
            "null_moves",
            f"{counts['null_moves'] / counts['slice_steps']:.2%} of slice steps reached the shrinkage cap "
            "and did not move. If max_shrinks is below its default, raise it. Otherwise the likelihood is "
            f"noisy, or its contours are finer than {model.dtype} resolves.",
        )
    is_long = "rounds" in counts and (result.likelihood_evals or 0) >= LONG_CHAIN * counts.get("chains", 0)
    most_stuck = MAX_UNREACHED_SHARE if is_long else MAX_STUCK_SHARE
    if counts.get("stuck_chains", 0) > most_stuck * counts.get("chains", 0):
        yield Notice(
            "stuck_chains",
            f"{counts['stuck_chains'] / counts['chains']:.0%} of the inner chains never moved, so many "
            "samples are copies, and ln Z may lack a mode. Raise num_steps or max_rounds, or try nss.",
        )
    if divergences := counts.get("divergences"):
        yield Notice(
            "divergences",
            f"{divergences:,} transitions diverged, so the samples may be biased. Raise target_acceptance.",
        )
    if thin_steps := counts.get("thin_steps"):
        yield Notice(
            "few_survivors",
            f"In {thin_steps:,} steps there were no more survivors than dimensions, too few to estimate a "
            "covariance. Use a larger population, or delete fewer points at once.",
        )
    kept, swapped = counts.get("kept_orders", 0), counts.get("swapped_orders", 0)
    if counts.get("prior_tail_depth", 0) > MAX_TAIL_DEPTH and kept - swapped > MAX_RANK_MEMORY * (
        kept + swapped
    ):
        yield Notice(
            "prior_tail",
            "The posterior lies far out in the prior's tail, and the inner chains are too short to follow it "
            "there, so ln Z may be off by several times its error. Use chains three times as long, and check "
            "that the prior suits the data.",
        )


def _check_insertions(result: Result) -> None:
    if "log_likelihood_birth" not in result.arrays:
        return
    p_value = insertion_p_value(result.arrays["log_likelihood"], result.arrays["log_likelihood_birth"])
    result.diagnostics["insertion_p_value"] = p_value
    # A bridge's estimate does not rest on the nested run's volumes.
    if p_value < MIN_INSERTION_P and result.diagnostics.get("estimator") != "bridge":
        text = (
            f"The insertion-rank test fails (p = {p_value:.1g}): new points are not fair draws from the "
            "constrained prior, so ln Z may be biased. Use longer chains."
        )
        result.warnings.append(Notice("insertion_ranks", text))
