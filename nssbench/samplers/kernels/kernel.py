"""What the outer loops and their inner kernels share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nssbench.model.arcs import NO_ARCS, AnyArcs
from nssbench.model.model import Counts, Points
from nssbench.notices import Notice

# A covariance that is fitted to fewer points follows the chains' own starts, which breaks their balance. On a
# Gaussian in 40 dimensions, ln Z of `nss` is five errors too high with 2 a dimension, and under one with 4.
MIN_POINTS_PER_DIMENSION = 4


class Constrained(NamedTuple):
    """The log density of the prior where the likelihood is strictly above a threshold."""

    threshold: Array
    arcs: AnyArcs = NO_ARCS

    def __call__(self, points: Points) -> Array:
        log_density = jnp.where(points.log_likelihood > self.threshold, points.log_prior, -jnp.inf)
        return self.arcs.restrict(points.position, log_density)


class Tempered(NamedTuple):
    """The log density of the prior times the likelihood to a power above 0."""

    beta: Array | float
    arcs: AnyArcs = NO_ARCS

    def __call__(self, points: Points) -> Array:
        return self.arcs.restrict(points.position, points.log_prior + self.beta * points.log_likelihood)


Density = Constrained | Tempered


class Cloud(NamedTuple):
    """A population's mean, and the lower Cholesky factor of its covariance."""

    mean: Array
    factor: Array


class Kernel(NamedTuple):
    """A Markov kernel on a batch of chains, which leaves a density invariant.

    Attributes:
        move: (key, points, density, cloud, tuning) -> (points, tuning, counts)
        initial_tuning: key -> the first value of what the kernel learns from one outer step for the next
        min_diffusive_memory: A move that keeps less correlation with its start is no diffusion.
    """

    move: Callable[[Array, Points, Any, Any, Any], tuple[Points, Any, Counts]]
    initial_tuning: Callable[[Array], Any] = lambda key: ()
    min_diffusive_memory: float = 0.0


def fit_cloud(positions: Array, weights: Array | None = None) -> Cloud:
    """Returns the rows' weighted mean and covariance, regularised so that the factor always exists."""
    size, dimension = positions.shape
    precision = jnp.finfo(positions.dtype)
    weights = jnp.full(size, 1 / size, positions.dtype) if weights is None else weights
    mean = weights @ positions
    centred = jnp.sqrt(weights)[:, None] * (positions - mean)
    # Factoring the correlations keeps the regularisation blind to the parameters' units.
    scale = jnp.maximum(jnp.abs(centred).max(axis=0), precision.eps * jnp.abs(mean) + precision.tiny)
    standardised = centred / scale
    gram = standardised.T @ standardised
    diagonal = jnp.maximum(jnp.diag(gram), 1.0)
    factor = jnp.linalg.cholesky(
        gram + jnp.diag(diagonal * precision.eps * 4 * dimension), symmetrize_input=False
    )
    factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(jnp.sqrt(diagonal)))
    return Cloud(mean, scale[:, None] * factor)


def check_cloud_size(setting: str, size: int, dimension: int) -> list[Notice]:
    """Returns a warning, which names the setting, if a population is too small for `fit_cloud`."""
    if size >= MIN_POINTS_PER_DIMENSION * dimension:
        return []
    text = (
        f"{setting}={size} is too few for {dimension} dimensions: the covariance that shapes the steps "
        "will be poor, and ln Z may be off by many times its error. "
        f"Use at least {MIN_POINTS_PER_DIMENSION * dimension}."
    )
    return [Notice("small_population", text)]
