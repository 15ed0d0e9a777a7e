import itertools

import numpy as np
import pytest
from scipy import special

from nssbench import Result


def _of_draws(samples, log_density, log_z=0.0, error=0.0, **fields):
    size = len(samples)
    fields = {"log_weights": np.full(size, -np.log(size)), "ess": float(size)} | fields
    return Result(samples, log_z=log_z, log_z_error=error, log_likelihood=log_density, **fields)


@pytest.fixture
def of_draws():
    """Makes a result of exact draws and their log densities."""
    return _of_draws


@pytest.fixture
def peaks():
    """Makes a result of exact draws from normal peaks with these evidences. Its array `peak` is the truth."""

    def make(seed, means, evidences, widths=1.0, size=1500, error=0.0, shares=None, **fields):
        rng, means, evidences = (
            np.random.default_rng(seed),
            np.array(means, float),
            np.array(evidences, float),
        )
        weights, widths = evidences / evidences.sum(), np.broadcast_to(widths, len(means))
        shares = weights if shares is None else np.array(shares)
        peak = rng.choice(len(means), size, p=shares)
        samples = means[peak] + widths[peak, None] * rng.normal(size=(size, means.shape[1]))
        squares = np.sum((samples[:, None] - means) ** 2, axis=2) / widths**2
        log_density = special.logsumexp(-squares / 2 - means.shape[1] * np.log(widths), axis=1, b=evidences)
        log_weights = special.log_softmax(np.log(weights[peak] / shares[peak]))
        fields |= {"log_weights": log_weights, "ess": 1 / np.exp(2 * log_weights).sum()}
        log_z = np.log(evidences.sum()) + error * rng.normal()
        return _of_draws(samples, log_density, log_z, error, arrays={"peak": peak}, **fields)

    return make


@pytest.fixture
def with_copies(peaks):
    """Makes a result whose three units, each a pair of columns, may swap and change sign: 48 copies."""
    elements = list(itertools.product(itertools.permutations(range(3)), itertools.product([1, -1], repeat=3)))

    def moved(row, element):
        order, signs = map(list, elements[element])
        return np.append(row[:6].reshape(3, 2)[order] * np.c_[signs], row[6])

    def make(seed, evidences, copy=0, second=(10, -30, 20, 20, 60, 10, 0)):
        means = [[10, -30, 20, 20, 30, 10, 0], second]
        result = peaks(seed, means, evidences, error=0.004, diagnostics={"copies": len(elements)})
        result.arrays["one_copy"] = np.array([moved(row, copy) for row in result.samples])
        chosen = np.random.default_rng(seed).integers(len(elements), size=len(result.samples))
        result.samples = np.array(list(map(moved, result.samples, chosen)))
        return result

    return make
