"""What a slice step costs, and the bracket width that minimises it."""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats


def expected_cost(width_over_chord: ArrayLike) -> np.ndarray:
    """Mean evaluations in an uncapped step on one chord, less the two at the first bracket's ends."""
    ratio = np.asarray(width_over_chord, float)
    return 1 / ratio + 1 + 2 * ((1 + ratio) * np.log1p(ratio) / ratio - 1)


def optimal_ratio() -> float:
    """u*, the best width over a fixed chord: the root of u - ln(1 + u) = 1/2."""
    return float(-1 - special.lambertw(-np.exp(-1.5), k=-1).real)


@functools.cache
def optimal_mean_ratio() -> float:
    """κ∞, the best width over the mean chord of a high-dimensional ellipsoid, whose chords are χ₃."""
    chords = stats.chi(3, scale=1 / stats.chi(3).mean())
    return float(
        optimize.brentq(
            lambda kappa: 0.5 + chords.expect(lambda r: r * np.log1p(kappa / r)) - kappa, 0.5, 3.0
        )
    )


def optimal_width(semi_axes: ArrayLike) -> float:
    """The best width for isotropic directions in an ellipsoid, to leading order in its dimension."""
    trace = np.sum(np.asarray(semi_axes, float) ** -2)
    return float(4 * optimal_mean_ratio() * np.sqrt(2 / (np.pi * trace)))


def optimal_whitened_width(dimension: int) -> float:
    """The same in the Mahalanobis metric, where uniform points fill a ball of radius √(d + 2)."""
    return optimal_width(np.full(dimension, np.sqrt(dimension + 2)))
