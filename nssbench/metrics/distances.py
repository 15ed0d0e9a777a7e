"""Distances between two sets of equally weighted draws."""

import numpy as np
import ot
from scipy.spatial.distance import pdist, squareform

NUM_PROJECTIONS = 200
PAPER_BANDWIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)


def mmd(first: np.ndarray, second: np.ndarray) -> float:
    """Biased MMD² under one Gaussian kernel, whose σ is the median distance of the pooled draws."""
    squared = pdist(np.concatenate([first, second]), "sqeuclidean")
    return _biased_mmd(squared, [2 * np.median(squared)], len(first), len(second))


def multiscale_mmd(first: np.ndarray, second: np.ndarray) -> float:
    """Biased MMD² under a sum of five Gaussian kernels around the pooled mean squared distance."""
    squared = pdist(np.concatenate([first, second]), "sqeuclidean")
    return _biased_mmd(
        squared, [scale * squared.mean() for scale in PAPER_BANDWIDTHS], len(first), len(second)
    )


def sliced_w2(first: np.ndarray, second: np.ndarray, seed: int = 0) -> float:
    """The sliced 2-Wasserstein distance over random directions."""
    return float(ot.sliced_wasserstein_distance(first, second, n_projections=NUM_PROJECTIONS, seed=seed))


def _biased_mmd(squared: np.ndarray, bandwidths: list[float], num_first: int, num_second: int) -> float:
    # The signs sum to zero, so the kernel less 1 gives the same value, and its diagonal is zero.
    kernel = sum(np.expm1(-squared / max(width, np.finfo(float).tiny)) for width in bandwidths)
    signs = np.repeat([1 / num_first, -1 / num_second], [num_first, num_second])
    return float(signs @ squareform(kernel) @ signs)
