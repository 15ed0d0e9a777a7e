"""The shape that a rung's slice steps take, learnt from how far its chains move between swaps.

The covariance of the positions would be that of the gaps between modes. That of the moves is a mode's own.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


def whitened_squares(factor: Array, moves: Array) -> Array:
    """The mean outer product of the moves, one a row, in the metric of a Cholesky factor."""
    whitened = solve_triangular(factor, moves.T, lower=True)
    return whitened @ whitened.T / len(moves)


def refit(factor: Array, squares: Array, num_moves: Array, num_steps: int) -> Array:
    """The next factor, from the mean of `whitened_squares` over moves of `num_steps` steps each."""
    dimension = len(factor)
    # On a Gaussian, each step along a random line forgets 1/d of where the chain was.
    covariance = squares / (2 * (1 - (1 - 1 / dimension) ** num_steps))
    trust = (num_moves / (num_moves + 2 * dimension)).astype(factor.dtype)
    correction = jnp.linalg.cholesky(covariance * jnp.where(jnp.eye(dimension, dtype=bool), 1, trust))
    refitted = factor @ correction
    return jnp.where(jnp.isfinite(refitted).all() & (jnp.diag(refitted) > 0).all(), refitted, factor)
