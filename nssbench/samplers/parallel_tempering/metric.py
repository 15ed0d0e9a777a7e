"""The shape that a rung's steps take, learnt from its gradients or from how far its chains move.

The covariance of the positions would be that of the gaps between modes. These two are a mode's own.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nssbench.samplers.kernels.hmc import whiten_curvature

# A move whose squared length is this many medians is taken for a jump to another mode. Were those
# counted, all directions would line up with the gap, and the chains would barely move across it.
JUMP = 10


def fit_to_moves(factor: Array, moves: Array, num_steps: int) -> Array:
    """Returns the next Cholesky factor, from moves of `num_steps` steps each. Rows of NaN are left out."""
    dimension = len(factor)
    # In the old factor's metric the covariance is well conditioned, however thin the mode is.
    whitened = solve_triangular(factor, moves.T, lower=True)
    lengths = jnp.sum(whitened**2, axis=0)
    is_local = lengths <= JUMP * jnp.nanmedian(lengths)
    local, count = jnp.where(is_local, whitened, 0), is_local.sum().astype(factor.dtype)
    # On a Gaussian, each step along a random line forgets 1/d of where the chain was.
    covariance = local @ local.T / (count * 2 * (1 - (1 - 1 / dimension) ** num_steps))
    trust = jnp.where(jnp.eye(dimension, dtype=bool), 1, count / (count + 2 * dimension))
    refitted = factor @ jnp.linalg.cholesky(covariance * trust)
    return jnp.where(jnp.isfinite(refitted).all() & (jnp.diag(refitted) > 0).all(), refitted, factor)


def fit_to_gradients(factor: Array, gradients: Array, positions: Array) -> Array:
    """Returns the next factor, from gradients in the old one's coordinates. Rows of NaN are left out."""
    count = jnp.isfinite(positions[:, 0]).sum().astype(factor.dtype)
    # No gradient shows the width of a coordinate in which the likelihood has steps or walls.
    spread = jnp.nanstd(positions, axis=0)
    return whiten_curvature(gradients, count, factor, 2 * spread, count / (count + 2 * len(factor)))
