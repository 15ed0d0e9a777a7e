"""A result's metrics. They draw fixed-seed subsamples, so the same samples always get the same score."""

import numpy as np

from nssbench.metrics.distances import mmd, multiscale_mmd, sliced_w2
from nssbench.metrics.modes import entropic_mode_coverage, mode_shares, mode_weight_error, modes_covered
from nssbench.metrics.transport import transport
from nssbench.metrics.weights import resample
from nssbench.result import Result
from nssbench.targets.target import Modes, Target

NUM_DRAWS = 1000
NUM_PAPER_DRAWS = 200
# One pair of sets of 200 draws is so noisy that its luck would shift every row of a table.
NUM_PAPER_SETS = 10
# Figures read stored runs only, so a run keeps the reference draws' first columns.
PLOTTED_COLUMNS = 2
NUM_EXPORTED_DRAWS = 2000


def score(result: Result, target: Target, num_draws: int = NUM_DRAWS) -> None:
    """Adds to the result each metric that the target has the means for.

    A smaller `num_draws` takes fewer draws from the result. The reference draws stay the same.
    """
    rng = np.random.default_rng(0)

    def draws(count: int = NUM_DRAWS) -> np.ndarray:
        return resample(rng, result.samples, result.log_weights, min(count, num_draws))

    # A generator of its own gives every run of a target the same reference draws.
    reference_rng = np.random.default_rng(1)
    scored = draws()
    if target.reference:
        reference = target.reference(reference_rng, NUM_DRAWS)
        result.metrics |= _distances(scored, reference)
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
        result.metrics |= _coverage(scored, target.modes)
    if target.assess:
        metrics, arrays = target.assess(scored)
        result.metrics |= metrics
        result.arrays |= arrays


def floor(target: Target, seed: int, num_draws: int = NUM_DRAWS) -> dict[str, float]:
    """What a perfect sampler would score: the metrics of an independent set of reference draws."""
    rng = np.random.default_rng([2, seed])
    metrics: dict[str, float] = {}
    if target.reference:
        draws, reference = np.split(target.reference(rng, 2 * NUM_DRAWS), 2)
        metrics |= _distances(draws[:num_draws], reference)
        if target.modes:
            metrics |= _coverage(draws[:num_draws], target.modes)
    if paper_reference := target.paper_reference or target.reference:
        sets = np.split(paper_reference(rng, NUM_PAPER_SETS * NUM_PAPER_DRAWS), NUM_PAPER_SETS)
        pairs = zip(sets, sets[1:] + sets[:1], strict=True)
        metrics |= _paper_protocol([(draws[:num_draws], reference) for draws, reference in pairs])
    return metrics


def exported_reference(target: Target) -> np.ndarray | None:
    """The draws at which a user evaluates ln q. They are not those that the distances are taken from."""
    return target.reference(np.random.default_rng(3), NUM_EXPORTED_DRAWS) if target.reference else None


def _distances(draws: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    distances = {"mmd": mmd(draws, reference), "sliced_w2": sliced_w2(draws, reference)}
    return distances | transport(draws, reference)._asdict()


def _paper_protocol(pairs: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    return {
        "mmd_paper": float(np.mean([multiscale_mmd(*pair) for pair in pairs])),
        "sliced_w2_paper": float(np.mean([sliced_w2(*pair, seed) for seed, pair in enumerate(pairs)])),
    }


def _coverage(draws: np.ndarray, modes: Modes) -> dict[str, float]:
    if len(modes.means) < 2:
        return {}
    shares = mode_shares(draws, np.zeros(len(draws)), modes.means)
    return {
        "modes_covered": modes_covered(shares, modes.weights),
        "entropic_mode_coverage": entropic_mode_coverage(shares),
    }
