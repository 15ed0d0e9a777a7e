"""Distances between two sets of equally weighted draws."""

import numpy as np
import ot
from scipy.spatial.distance import cdist, pdist

NUM_PROJECTIONS = 200
PAPER_BANDWIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)


def mmd(first: np.ndarray, second: np.ndarray) -> float:
    """Biased MMD² under one Gaussian kernel, whose σ is the median distance of the pooled draws."""
    pairs = _squared_distances(first, second)
    median = np.median(np.concatenate(pairs), overwrite_input=True)
    return _biased_mmd(pairs, 2 * median, len(first), len(second))


def multiscale_mmd(first: np.ndarray, second: np.ndarray) -> float:
    """Biased MMD² under a sum of five Gaussian kernels around the pooled mean squared distance."""
    pairs = _squared_distances(first, second)
    mean = np.concatenate(pairs).mean()
    return sum(_biased_mmd(pairs, scale * mean, len(first), len(second)) for scale in PAPER_BANDWIDTHS)


def sliced_w2(first: np.ndarray, second: np.ndarray, seed: int = 0) -> float:
    """The sliced 2-Wasserstein distance over random directions."""
    if len(first) != len(second):
        return float(ot.sliced_wasserstein_distance(first, second, n_projections=NUM_PROJECTIONS, seed=seed))
    # Sets of one size pair up in sorted order, which gives POT's value in a fraction of its time.
    directions = ot.sliced.get_random_projections(first.shape[1], NUM_PROJECTIONS, seed).T
    return float(np.sqrt(np.mean((np.sort(directions @ first.T) - np.sort(directions @ second.T)) ** 2)))


def _squared_distances(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Of each pair within the first set, within the second, and across them."""
    across = cdist(first, second, "sqeuclidean").ravel()
    return [pdist(first, "sqeuclidean"), pdist(second, "sqeuclidean"), across]


def _biased_mmd(pairs: list[np.ndarray], bandwidth: float, num_first: int, num_second: int) -> float:
    # The coefficients sum to zero, so the kernel less 1 gives the same value, and its diagonal is zero.
    sums = [np.expm1(squared / -max(bandwidth, np.finfo(float).tiny)).sum() for squared in pairs]
    return 2 * float(sums[0] / num_first**2 + sums[1] / num_second**2 - sums[2] / (num_first * num_second))
