"""A result's metrics. They draw fixed-seed subsamples, so the same samples always get the same score."""

import numpy as np

from nssbench.metrics.distances import mmd, multiscale_mmd, sliced_w2
from nssbench.metrics.modes import mode_weight_error
from nssbench.metrics.weights import resample
from nssbench.result import Result
from nssbench.targets.target import Target

NUM_DRAWS = 1000
NUM_PAPER_DRAWS = 200
# One pair of sets of 200 draws is so noisy that its luck would shift every row of a table.
NUM_PAPER_SETS = 10
# Figures read stored runs only, so a run keeps the reference draws' first columns.
PLOTTED_COLUMNS = 2


def score(result: Result, target: Target) -> None:
    """Adds to the result each metric that the target has the means for."""
    rng = np.random.default_rng(0)

    def draws(count: int) -> np.ndarray:
        return resample(rng, result.samples, result.log_weights, count)

    # A generator of its own gives every run of a target the same reference draws.
    reference_rng = np.random.default_rng(1)
    if target.reference:
        reference = target.reference(reference_rng, NUM_DRAWS)
        result.metrics |= _text_protocol(draws(NUM_DRAWS), reference)
        result.arrays["reference"] = reference[:, :PLOTTED_COLUMNS].astype(np.float32)
    if paper_reference := target.paper_reference or target.reference:
        references = np.split(
            paper_reference(reference_rng, NUM_PAPER_SETS * NUM_PAPER_DRAWS), NUM_PAPER_SETS
        )
        result.metrics |= _paper_protocol([(draws(NUM_PAPER_DRAWS), reference) for reference in references])
    if target.modes:
        result.metrics["mode_weight_error"] = mode_weight_error(
            result.samples, result.log_weights, *target.modes
        )
    if target.assess:
        metrics, arrays = target.assess(draws(NUM_DRAWS))
        result.metrics |= metrics
        result.arrays |= arrays


def floor(target: Target, seed: int) -> dict[str, float]:
    """The distances between independent sets of reference draws: what a perfect sampler would score."""
    rng = np.random.default_rng([2, seed])
    metrics: dict[str, float] = {}
    if target.reference:
        metrics |= _text_protocol(*np.split(target.reference(rng, 2 * NUM_DRAWS), 2))
    if paper_reference := target.paper_reference or target.reference:
        sets = np.split(paper_reference(rng, NUM_PAPER_SETS * NUM_PAPER_DRAWS), NUM_PAPER_SETS)
        metrics |= _paper_protocol(list(zip(sets, sets[1:] + sets[:1], strict=True)))
    return metrics


def _text_protocol(draws: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    return {"mmd": mmd(draws, reference), "sliced_w2": sliced_w2(draws, reference)}


def _paper_protocol(pairs: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    return {
        "mmd_paper": float(np.mean([multiscale_mmd(*pair) for pair in pairs])),
        "sliced_w2_paper": float(np.mean([sliced_w2(*pair, seed) for seed, pair in enumerate(pairs)])),
    }
