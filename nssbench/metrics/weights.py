"""Weighted samples: their effective number, and equally weighted draws from them."""

import numpy as np
from scipy.special import softmax


def kish_ess(log_weights: np.ndarray) -> float:
    """Kish's effective sample size. The weights need no normalising."""
    return float(1.0 / np.sum(softmax(np.asarray(log_weights, np.float64)) ** 2))


def resample(rng: np.random.Generator, samples: np.ndarray, log_weights: np.ndarray, size: int) -> np.ndarray:
    """`size` equally weighted rows, in random order.

    Systematic resampling of the shuffled rows repeats one only where its weight demands it, so a
    large exact sample scores the same as `size` exact draws.
    """
    order = rng.permutation(len(samples))
    chosen = systematic(rng, softmax(np.asarray(log_weights, np.float64)[order]), size)
    return samples[rng.permutation(order[chosen])].astype(np.float64)


def systematic(rng: np.random.Generator, odds: np.ndarray, size: int) -> np.ndarray:
    """Indices in proportion to their odds. Any stretch of neighbours gets its share to within one."""
    edges = np.cumsum(odds)
    return np.searchsorted(edges / edges[-1], (rng.random() + np.arange(size)) / size, side="right")
