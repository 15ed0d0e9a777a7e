"""A result's metrics. They draw fixed-seed subsamples, so the same samples always get the same score."""

import numpy as np

from nssbench.metrics.distances import mmd, multiscale_mmd, sliced_w2
from nssbench.metrics.modes import mode_weight_error
from nssbench.metrics.weights import resample
from nssbench.result import Result
from nssbench.targets.target import Target

NUM_DRAWS = 1000
NUM_PAPER_DRAWS = 200
# One set of 200 draws is so noisy that it would shift every row of a table; the paper also used five.
NUM_PAPER_SETS = 5


def score(result: Result, target: Target) -> None:
    """Adds to the result each metric that the target has the means for."""
    rng = np.random.default_rng(0)
    draws = resample(rng, result.samples, result.log_weights, NUM_DRAWS)
    if target.reference:
        result.metrics |= _text_protocol(draws, target.reference(rng, NUM_DRAWS))
    if paper_reference := target.paper_reference or target.reference:
        result.metrics |= _paper_protocol(draws, paper_reference(rng, NUM_DRAWS))
    if target.modes:
        result.metrics["mode_weight_error"] = mode_weight_error(result.samples, result.log_weights, *target.modes)
    if target.assess:
        metrics, arrays = target.assess(draws)
        result.metrics |= metrics
        result.arrays |= arrays


def floor(target: Target, seed: int) -> dict[str, float]:
    """The distances between two independent sets of reference draws: what a perfect sampler would score."""
    rng = np.random.default_rng([1, seed])
    metrics: dict[str, float] = {}
    if target.reference:
        metrics |= _text_protocol(*np.split(target.reference(rng, 2 * NUM_DRAWS), 2))
    if paper_reference := target.paper_reference or target.reference:
        metrics |= _paper_protocol(*np.split(paper_reference(rng, 2 * NUM_DRAWS), 2))
    return metrics


def _text_protocol(draws: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    return {"mmd": mmd(draws, reference), "sliced_w2": sliced_w2(draws, reference)}


def _paper_protocol(draws: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    shape = (NUM_PAPER_SETS, NUM_PAPER_DRAWS, -1)
    pairs = list(zip(draws.reshape(shape), reference.reshape(shape), strict=True))
    return {
        "mmd_paper": float(np.mean([multiscale_mmd(*pair) for pair in pairs])),
        "sliced_w2_paper": float(np.mean([sliced_w2(*pair, seed) for seed, pair in enumerate(pairs)])),
    }
