"""Scores and quantiles of a predictive distribution that is an equal mixture of Gaussians at each point.

`means` and `variances` have a row for each posterior draw and a column for each point.
"""

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

NUM_BISECTIONS = 32


def mixture_nll(observed: np.ndarray, means: np.ndarray, variances: np.ndarray) -> float:
    """The negative log predictive density, mixed point by point and then summed over the points."""
    log_densities = -0.5 * ((observed - means) ** 2 / variances + np.log(2 * np.pi * variances))
    return -float(np.sum(logsumexp(log_densities, axis=0) - np.log(len(means))))


def mixture_rmse(observed: np.ndarray, means: np.ndarray) -> float:
    """The root mean square error of the mixture's mean."""
    return float(np.sqrt(np.mean((observed - means.mean(axis=0)) ** 2)))


def mixture_quantile(probability: float, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The mixture's quantile at each point, by bisection between its components' extreme quantiles."""
    sds = np.sqrt(variances)
    component_quantiles = means + ndtri(probability) * sds
    low, high = component_quantiles.min(axis=0), component_quantiles.max(axis=0)
    for _ in range(NUM_BISECTIONS):
        middle = (low + high) / 2
        is_below = ndtr((middle - means) / sds).mean(axis=0) < probability
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2
