"""What follows from a result and what its target knows, and so is done again when that changes."""

import numpy as np

from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.scoring import bounds
from nssbench.scoring.protocols import PROTOCOLS, UNMET
from nssbench.scoring.scorer import Scorer
from nssbench.store.records import RunRecord
from nssbench.targets.derived import derive

NOTHING_TO_SCORE = Notice(
    "nothing_to_score", "Nothing to score against: the target has no reference draws or modes."
)
# The diagnostics that say how to undo an analysis: the arrays that it added, and the status before it failed.
ADDED_ARRAYS, SAMPLING_STATUS = "scoring_arrays", "sampling_status"


def analyse(result: Result, scorer: Scorer, is_run: bool, has_same_draws: bool = True) -> None:
    """Adds the metrics and their arrays, and a run's derived quantities, after `bounds.score_claims`.

    Args:
        result: A run's, or a scored file's.
        scorer: That of its target.
        is_run: Whether it is a run's.
        has_same_draws: Whether the reference draws are those at which the sampler gave its density.
    """
    before = set(result.arrays)
    result.diagnostics[SAMPLING_STATUS] = result.status
    try:
        if is_run:
            _add_per_sample(result, scorer)
        bounds.score_bounds(result, scorer.target, has_same_draws)
        scorer.score(result)
        for name in scorer.protocol:
            PROTOCOLS[name].score(scorer, result, is_run)
    finally:
        if added := sorted(result.arrays.keys() - before):
            result.diagnostics[ADDED_ARRAYS] = added
    del result.diagnostics[SAMPLING_STATUS]
    if not (is_run or result.metrics):
        result.warnings.append(NOTHING_TO_SCORE)


def floor_of(scorer: Scorer, seed: int) -> dict[str, float]:
    """Returns what exact draws score, in our own metrics and under each protocol."""
    floor = scorer.floor(seed)
    for name in scorer.protocol:
        floor |= PROTOCOLS[name].floor(scorer, seed)
    return floor


def _add_per_sample(result: Result, scorer: Scorer) -> None:
    derived, density = derive(scorer.target, result.samples), scorer.density
    result.arrays |= {f"derived/{name}": values for name, values in derived.items()}
    # A likelihood on the host may take seconds a call, and that of a prior transform takes no sample.
    is_affordable = not density.model.calls_host or (scorer.costly_metrics and density.exists)
    if result.log_likelihood is None and is_affordable:
        result.log_likelihood = density.log_likelihood(result.samples)


def analyse_again(result: Result, scorer: Scorer, record: RunRecord) -> None:
    """Undoes the analysis of a stored result, and does it for the target as it is now."""
    old_reference, undone = result.arrays.get("reference"), {NOTHING_TO_SCORE.code, UNMET}
    for name in result.diagnostics.pop(ADDED_ARRAYS, ()):
        result.arrays.pop(name, None)
    if SAMPLING_STATUS in result.diagnostics:
        result.status = result.diagnostics[SAMPLING_STATUS]
        undone.add("analysis_failed")
    kept = bounds.OF_OWN_DRAWS if {"importance_log_z", "elbo_error"} & result.diagnostics.keys() else ()
    result.metrics = {name: result.metrics[name] for name in kept if name in result.metrics}
    result.warnings = [each for each in record.warnings if not (each.code in undone or bounds.is_its(each))]
    analyse(result, scorer, record.kind == "run", bounds.has_same_draws(result, scorer.target))
    # Release 0.2.0 kept the EUBO, and not the values that it came from.
    if "forward_ess" in record.metrics and bounds.REFERENCE_CLAIM not in result.diagnostics:
        truth = scorer.target.truth
        has_same_truth = record.true_log_z == (truth.log_z if truth else None)
        is_same = has_same_truth and np.array_equal(old_reference, result.arrays.get("reference"))  # type: ignore[arg-type]
        bounds.carry_over(result, record, is_same)
