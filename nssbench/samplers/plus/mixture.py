"""An elliptical density for each separated group of points, or mode."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import special

from nssbench.samplers.kernels.kernel import fit_cloud
from nssbench.samplers.plus.clusters import find_groups

# A dependence of fewer standard errors than this is taken for noise.
SIGNIFICANCE = 2.5
MAX_RADIUS_DEFICIT = 5.0


class Mixture(NamedTuple):
    """Only the first `size` rows are in use. The rows of `axes[mode]` are orthonormal in its metric.

    A position belongs to the mode whose weighted Gaussian is highest there. A mode's own density
    has that Gaussian's contours and a log-normal radius, so it can fit a filled ellipsoid, whose
    mass lies at its rim, as well as a heavy tail.
    """

    size: Array
    weights: Array
    means: Array
    axes: Array
    whiteners: Array
    log_peaks: Array
    sample_sizes: Array
    log_radius_means: Array
    log_radius_sds: Array

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """Each position's mode, and its height: the log of that mode's weight times its density there."""
        modes, log_radii = self._nearest(positions)
        dimension, sds = positions.shape[1], self.log_radius_sds[modes]
        radial = jax.scipy.stats.norm.logpdf(log_radii, self.log_radius_means[modes], sds)
        log_sphere = math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)
        return modes, self.log_peaks[modes] + radial - dimension * log_radii - log_sphere

    def draw(self, key: Array, modes: Array) -> Array:
        """One draw from each of these modes."""
        noise = jax.random.normal(key, (len(modes), self.means.shape[1] + 1), self.means.dtype)
        radii = jnp.exp(self.log_radius_means[modes] + self.log_radius_sds[modes] * noise[:, 0])
        scores = noise[:, 1:] * (radii / jnp.linalg.norm(noise[:, 1:], axis=1))[:, None]

        def fill(mode: Array, positions: Array) -> Array:
            return jnp.where((modes == mode)[:, None], self.means[mode] + scores @ self.axes[mode], positions)

        return jax.lax.fori_loop(jnp.int32(0), self.size, fill, scores)

    def tally(self, modes: Array, values: Array | float = 1.0) -> Array:
        """The sum of the values in each mode."""
        return jnp.zeros_like(self.weights).at[modes].add(values)

    def with_radii_of(self, positions: Array, counted: Array) -> "Mixture":
        """Fits each radius to the counted positions, and to two more from the law that it had."""
        modes, log_radii = self._nearest(positions)
        # A climber's peak, at the very centre, says nothing about the radius.
        counted &= log_radii > self.log_radius_means[modes] - MAX_RADIUS_DEFICIT
        counted &= jnp.isfinite(log_radii)
        offsets = jnp.where(counted, log_radii - self.log_radius_means[modes], 0)
        counts = self.tally(modes, counted.astype(offsets.dtype)) + 2
        shifts = self.tally(modes, offsets) / counts
        variances = (self.tally(modes, offsets**2) + 2 * self.log_radius_sds**2) / counts - shifts**2
        # The points that shaped a covariance lie closer in than fresh ones will.
        optimism = positions.shape[1] / self.sample_sizes / 4
        means = self.log_radius_means + shifts + optimism
        return self._replace(
            log_radius_means=means, log_radius_sds=jnp.sqrt(variances + 0.5 / self.sample_sizes)
        )

    def _nearest(self, positions: Array) -> tuple[Array, Array]:
        def compare(mode: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            squares = jnp.sum(((positions - self.means[mode]) @ self.whiteners[mode]) ** 2, axis=1)
            found = mode, squares, self.log_peaks[mode] - squares / 2
            return jax.tree.map(lambda new, old: jnp.where(found[2] > best[2], new, old), found, best)

        far = jnp.full(len(positions), jnp.inf, positions.dtype)
        start = jnp.zeros(len(positions), jnp.int32), far, -far
        modes, squares, _ = jax.lax.fori_loop(jnp.int32(0), self.size, compare, start)
        return modes, jnp.log(squares) / 2


def max_modes(dimension: int, num_points: int) -> int:
    """Points can describe fewer modes the more dimensions each has, and a cell needs about a dozen."""
    return max(1, min(int(np.clip(400 // dimension, 8, 64)), num_points // 11))


def fit_mixture(
    positions: Array, scale: Array, slots: int, efficiency: Array | float = 1.0
) -> tuple[Mixture, Array]:
    """A mixture of at most `slots` modes, with a Gaussian's radii, and each position's cell.

    Groups are sought in units of `scale`. Each position is worth `efficiency` independent ones.
    """
    size, dimension = positions.shape
    dtype = positions.dtype
    # Sums about one of the points keep their digits far from the origin.
    shifted = positions - positions[0]
    groups, cells = find_groups(shifted / scale, slots)
    members = jax.nn.one_hot(groups, slots, dtype=dtype, axis=0)
    counts = members.sum(axis=1)
    means = members @ shifted / jnp.maximum(counts, 1)[:, None]
    residuals = shifted - means[groups]
    # A group too small for a covariance of its own borrows the others' residuals.
    sample_sizes = jnp.maximum(efficiency * counts, 2 * dimension + 4)
    borrowed = jnp.maximum(sample_sizes / efficiency - counts, 0) / size

    def fit(mode: Array, fitted: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = members[mode] + borrowed[mode]
        factor = _denoise(fit_cloud(residuals, weights / weights.sum()).factor, sample_sizes[mode])
        return fitted[0].at[mode].set(factor.T), fitted[1].at[mode].set(_inverse(factor).T)

    unused = jnp.broadcast_to(jnp.eye(dimension, dtype=dtype), (slots, dimension, dimension))
    axes, whiteners = jax.lax.fori_loop(jnp.int32(0), groups.max() + 1, fit, (unused, unused))
    log_peaks = jnp.log(counts / size) - jnp.log(jnp.diagonal(axes, axis1=1, axis2=2)).sum(axis=1)
    log_chi = (
        (special.digamma(dimension / 2) + np.log(2)) / 2,
        np.sqrt(special.polygamma(1, dimension / 2)) / 2,
    )
    radii = (jnp.full(slots, moment, dtype) for moment in log_chi)
    fitted = positions[0] + means, axes, whiteners, log_peaks, sample_sizes
    return Mixture(groups.max() + 1, counts / size, *fitted, *radii), cells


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
