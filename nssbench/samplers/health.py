"""Warnings that follow from a run's counters, whichever sampler made it."""

import math

from nssbench.result import Result

# Rounding at a contour or a boundary causes a rare null move in a healthy run.
MAX_NULL_SHARE = 1e-3
MAX_STUCK_SHARE = 0.5


def check_health(result: Result) -> None:
    """Adds warnings to the result, and fails it if its numbers are not numbers."""
    counts, warn = result.diagnostics, result.warnings.append
    if nans := counts.get("nan_evals"):
        warn(
            f"The likelihood was NaN in {nans:,} evaluations ({nans / result.likelihood_evals:.2%}), "
            "which count as zero likelihood."
        )
    if counts.get("null_moves", 0) > MAX_NULL_SHARE * counts.get("slice_steps", 0):
        warn(
            f"{counts['null_moves'] / counts['slice_steps']:.2%} of slice steps reached the shrinkage cap "
            "and did not move. Check that the likelihood is deterministic, and try precision=float64."
        )
    if counts.get("stuck_chains", 0) > MAX_STUCK_SHARE * counts.get("chains", 0):
        warn(
            f"{counts['stuck_chains'] / counts['chains']:.0%} of the inner chains never moved, so many "
            "samples are copies and the ESS is too high. Raise num_steps."
        )
    if divergences := counts.get("divergences"):
        warn(
            f"{divergences:,} NUTS transitions diverged, so the samples may be biased. "
            "Raise target_acceptance."
        )
    if result.status == "budget":
        warn("The budget ended the run early, so the result is partial. Raise max_seconds or max_evals.")
    if not (math.isfinite(result.log_z or 0.0) and math.isfinite(result.ess)):
        result.status = "failed"
        warn("ln Z or the ESS is not finite. Check that the likelihood is bounded.")
