"""How well weighted samples share their mass between known modes."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax


def mode_weight_error(
    samples: np.ndarray, log_weights: np.ndarray, means: np.ndarray, weights: np.ndarray
) -> float:
    """Total variation from the true weights, with each sample given to its nearest mean."""
    nearest = cdist(samples, means, "sqeuclidean").argmin(axis=1)
    found = np.bincount(nearest, softmax(np.asarray(log_weights, np.float64)), minlength=len(means))
    return float(np.abs(found - weights).sum() / 2)
