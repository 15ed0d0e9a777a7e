"""One Gaussian for each separated group of points. A point's mode is the Gaussian that is highest there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from nssbench.samplers.kernels.kernel import fit_cloud
from nssbench.samplers.plus.clusters import find_groups

# A dependence of fewer standard errors than this is taken for noise.
SIGNIFICANCE = 2.5


class Mixture(NamedTuple):
    """Only the first `size` rows are in use. The rows of `axes[mode]` are orthonormal in its metric."""

    size: Array
    weights: Array
    means: Array
    axes: Array
    whiteners: Array
    log_peaks: Array

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """Each position's mode, and the log of that mode's weight times its density there."""

        def compare(mode: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            scores = (positions - self.means[mode]) @ self.whiteners[mode]
            height = self.log_peaks[mode] - jnp.sum(scores**2, axis=1) / 2
            return jnp.where(height > best[1], mode, best[0]), jnp.fmax(height, best[1])

        start = jnp.zeros(len(positions), jnp.int32), jnp.full(len(positions), -jnp.inf, positions.dtype)
        return jax.lax.fori_loop(jnp.int32(0), self.size, compare, start)

    def draw(self, key: Array, modes: Array) -> Array:
        """One draw from each of these modes' Gaussians."""
        noise = jax.random.normal(key, (len(modes), self.means.shape[1]), self.means.dtype)

        def fill(mode: Array, positions: Array) -> Array:
            return jnp.where((modes == mode)[:, None], self.means[mode] + noise @ self.axes[mode], positions)

        return jax.lax.fori_loop(jnp.int32(0), self.size, fill, noise)

    def tally(self, modes: Array, values: Array | float = 1.0) -> Array:
        """The sum of the values in each mode."""
        return jnp.zeros_like(self.weights).at[modes].add(values)


def max_modes(dimension: int) -> int:
    """A population can describe fewer modes the more dimensions each has."""
    return int(np.clip(400 // dimension, 8, 64))


def fit_mixture(positions: Array, scale: Array, efficiency: Array | float = 1.0) -> tuple[Mixture, Array]:
    """The mixture, and each position's cell, for positions that are each worth `efficiency` independent ones.

    Groups are sought in units of `scale`.
    """
    size, dimension = positions.shape
    slots, dtype = max_modes(dimension), positions.dtype
    # Sums about one of the points keep their digits far from the origin.
    shifted = positions - positions[0]
    groups, cells = find_groups(shifted / scale, slots)
    members = jax.nn.one_hot(groups, slots, dtype=dtype, axis=0)
    counts = members.sum(axis=1)
    means = members @ shifted / jnp.maximum(counts, 1)[:, None]
    residuals = shifted - means[groups]

    def fit(mode: Array, fitted: tuple[Array, Array]) -> tuple[Array, Array]:
        # A group too small for a covariance of its own borrows the others' residuals.
        borrowed = jnp.maximum(2 * dimension + 4 - efficiency * counts[mode], 0) / efficiency
        weights = members[mode] + borrowed / size
        factor = _denoise(fit_cloud(residuals, weights / weights.sum()).factor, efficiency * weights.sum())
        return fitted[0].at[mode].set(factor.T), fitted[1].at[mode].set(_inverse(factor).T)

    unused = jnp.broadcast_to(jnp.eye(dimension, dtype=dtype), (slots, dimension, dimension))
    axes, whiteners = jax.lax.fori_loop(jnp.int32(0), groups.max() + 1, fit, (unused, unused))
    log_scales = jnp.log(jnp.diagonal(axes, axis1=1, axis2=2)).sum(axis=1)
    log_peaks = jnp.log(counts / size) - log_scales - dimension * np.log(2 * np.pi).item() / 2
    return Mixture(groups.max() + 1, counts / size, positions[0] + means, axes, whiteners, log_peaks), cells


def _denoise(factor: Array, sample_size: Array) -> Array:
    """Takes out of a Cholesky factor the dependences that may be noise.

    Where the parameters are independent, the axes become the parameters' own. The change is small
    in the factor's own metric, so a thin ridge survives it.
    """
    dimension = len(factor)
    regressions = _inverse(factor) * jnp.diag(factor)
    is_noise = jnp.abs(regressions) < jnp.minimum(SIGNIFICANCE / jnp.sqrt(sample_size), 0.5)
    freedom = sample_size - 1 - jnp.arange(dimension, dtype=factor.dtype)
    correction = jnp.where(is_noise, regressions, jnp.eye(dimension, dtype=factor.dtype))
    return factor @ correction * jnp.sqrt(sample_size / freedom)


def _inverse(factor: Array) -> Array:
    return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
