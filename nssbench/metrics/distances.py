"""Distances between two sets of equally weighted draws, each an array with one draw a row."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

# These two are those of the paper "Nested Slice Sampling".
NUM_PROJECTIONS = 200
PAPER_BANDWIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)


def mmd(first: np.ndarray, second: np.ndarray) -> float:
    """The biased MMD² under one Gaussian kernel, whose σ is the median distance of the pooled draws."""
    pairs = _squared_distances(first, second)
    kernels = _kernels_less_one(pairs, 2 * _median(np.concatenate(pairs)))
    return _biased_mmd(kernels, len(first), len(second))


def multiscale_mmd(first: np.ndarray, second: np.ndarray) -> float:
    """The biased MMD² under a sum of five Gaussian kernels around the pooled mean squared distance."""
    pairs = _squared_distances(first, second)
    kernels, total = _kernels_less_one(pairs, max(PAPER_BANDWIDTHS) * np.concatenate(pairs).mean()), 0.0
    for _ in PAPER_BANDWIDTHS:
        total += _biased_mmd(kernels, len(first), len(second))
        # Each bandwidth is half of the one before, so its kernel is the square.
        for kernel in kernels:
            kernel *= kernel + 2
    return total


def mmd_elbos(first: np.ndarray, second: np.ndarray) -> float:
    """The MMD as Blessing et al. (2024) compute it, which is a root, and is about √(2/n) at best.

    The kernel is Gaussian, with the median pooled distance as its σ. Each draw's distance from itself counts
    in that median and in the sums within a set, although those are divided by n(n − 1).
    """
    n, m = len(first), len(second)
    pairs = _squared_distances(first, second)
    bandwidth = max(2 * _median(np.concatenate([*pairs, np.zeros(n + m)])), np.finfo(float).tiny)
    in_first, in_second, across = (np.exp(squared / -bandwidth).sum() for squared in pairs)
    within = (2 * in_first + n) / (n * max(n - 1, 1)) + (2 * in_second + m) / (m * max(m - 1, 1))
    return float(np.sqrt(max(within - 2 * across / (n * m), 0)))


def sliced_w2(first: np.ndarray, second: np.ndarray, seed: int = 0) -> float:
    """The sliced 2-Wasserstein distance, over the random directions that POT draws from this seed."""
    directions = np.random.RandomState(seed).randn(first.shape[1], NUM_PROJECTIONS).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return line_w2(directions @ first.T, directions @ second.T)


def line_w2(first: np.ndarray, second: np.ndarray) -> float:
    """The 2-Wasserstein distance between two sets of numbers, which lie along the last axis.

    Over any leading axes it is the root of the mean square.
    """
    n, m = first.shape[-1], second.shape[-1]
    if n == m:
        return float(np.sqrt(np.mean((np.sort(first) - np.sort(second)) ** 2)))
    # The two quantile functions are constant between these levels, which are in units of 1/(nm).
    levels = np.union1d(np.arange(n) * m, np.arange(m) * n)
    gaps = np.sort(first).take(levels // m, -1) - np.sort(second).take(levels // n, -1)
    return float(np.sqrt(np.mean(gaps**2 @ np.diff(levels, append=n * m)) / (n * m)))


def _squared_distances(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """The squared distance of each pair within the first set, within the second, and across them."""
    across = cdist(first, second, "sqeuclidean").ravel()
    return [pdist(first, "sqeuclidean"), pdist(second, "sqeuclidean"), across]


def _median(values: np.ndarray) -> float:
    """Reorders its argument. NumPy partitions at one place several times faster than its `median` runs."""
    middle = len(values) // 2
    values.partition(middle)
    return float(values[middle] + values[: (len(values) + 1) // 2].max()) / 2


def _kernels_less_one(pairs: list[np.ndarray], bandwidth: float) -> list[np.ndarray]:
    """Overwrites its argument. The MMD is the same as under the kernel itself, and the diagonal is zero."""
    scale = -max(bandwidth, np.finfo(float).tiny)
    return [np.expm1(np.divide(squared, scale, out=squared), out=squared) for squared in pairs]


def _biased_mmd(kernels: list[np.ndarray], num_first: int, num_second: int) -> float:
    sums = [kernel.sum() for kernel in kernels]
    return 2 * float(sums[0] / num_first**2 + sums[1] / num_second**2 - sums[2] / (num_first * num_second))
