"""What a slice step costs, and the bracket width that minimises it."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

# Enough for the best width to seven digits.
NUM_NODES = 1000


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
    return _best_width(lambda share: np.sqrt(special.chdtri(3, share))) / float(np.sqrt(8 / np.pi))


def optimal_width(semi_axes: ArrayLike) -> float:
    """The best width for isotropic directions in an ellipsoid, to leading order in its dimension."""
    trace = np.sum(np.asarray(semi_axes, float) ** -2)
    return float(4 * optimal_mean_ratio() * np.sqrt(2 / (np.pi * trace)))


@functools.cache
def optimal_whitened_width(dimension: int) -> float:
    """The best width in the Mahalanobis metric, where uniform points fill a ball of radius √(d + 2).

    It holds in any dimension, and tends to that ball's `optimal_width` as the dimension grows.
    """
    diameter = 2 * float(np.sqrt(dimension + 2))
    if dimension == 1:
        return optimal_ratio() * diameter
    # A chord's squared share of the diameter follows a Beta distribution.
    return _best_width(lambda share: diameter * np.sqrt(special.betainccinv(1.5, (dimension - 1) / 2, share)))


def _best_width(chord_quantile: Callable[[np.ndarray], np.ndarray]) -> float:
    """Where the mean cost over random chords ℓ is flat: w = E[ℓ/2 + ℓ ln(1 + w/ℓ)]."""
    nodes, weights = special.roots_sh_legendre(NUM_NODES)
    chords = chord_quantile(nodes)

    def excess(width: float) -> float:
        return weights @ (chords * (0.5 + np.log1p(width / chords))) - width

    return float(optimize.brentq(excess, chords.min() / 2, 2 * chords.max()))
