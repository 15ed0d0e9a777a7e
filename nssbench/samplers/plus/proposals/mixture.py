"""A proposal density for each separated group of points, or mode."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.proposals.autoregressive import Autoregressive
from nssbench.samplers.plus.proposals.domain import Chart, Domain


class Mixture(NamedTuple):
    """The modes, one a row of each field.

    A position belongs to the mode whose weighted Gaussian is highest there. A mode's own density has that
    Gaussian's contours and a log-normal radius, so it can fit a filled ellipsoid, whose mass lies at its rim,
    as well as a heavy tail. Where that fits badly, a `Autoregressive` density takes its place.

    Attributes:
        weights: The modes' shares.
        means: Their centres.
        axes: The rows of `axes[mode]` are orthonormal in its metric.
        whiteners: The inverses of the axes.
        sample_sizes: How many independent points each was fitted to.
        log_radius_means, log_radius_sds: The law of the radius.
        shapes: Each mode's `Autoregressive` density, or None.
        charts: The turn of the periodic coordinates that each mode is measured in.
        domain: The copy of the posterior that they all lie in.
    """

    weights: np.ndarray
    means: np.ndarray
    axes: np.ndarray
    whiteners: np.ndarray
    sample_sizes: np.ndarray
    log_radius_means: np.ndarray
    log_radius_sds: np.ndarray
    shapes: list[Autoregressive | None]
    charts: list[Chart]
    domain: Domain

    @classmethod
    def of_gaussians(
        cls,
        weights: np.ndarray,
        means: np.ndarray,
        axes: np.ndarray,
        sample_sizes: np.ndarray,
        charts: list[Chart],
        domain: Domain,
    ) -> "Mixture":
        """Modes whose radii have a Gaussian's mean and spread. The axes are upper triangular."""
        half, ones = means.shape[1] / 2, np.ones(len(weights))
        radii = ones * (special.digamma(half) + np.log(2)) / 2, ones * np.sqrt(special.zeta(2, half)) / 2
        whiteners = np.array([lapack.dtrtri(each)[0] for each in axes])
        return cls(weights, means, axes, whiteners, sample_sizes, *radii, [None] * len(ones), charts, domain)

    @property
    def size(self) -> int:
        return len(self.weights)

    def take(self, modes: np.ndarray) -> "Mixture":
        """Only these modes. The space of the others falls to them."""
        lists = ([column[mode] for mode in modes] for column in (self.shapes, self.charts))
        return Mixture._make([*(np.asarray(column)[modes] for column in self[:-3]), *lists, self.domain])

    def joined(self, other: "Mixture") -> "Mixture":
        columns = map(np.concatenate, zip(self[:-3], other[:-3], strict=True))
        return Mixture._make([*columns, self.shapes + other.shapes, self.charts + other.charts, self.domain])

    def wrap(self, positions: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Each position within the chart of its entry in `modes`."""
        return wrapped(positions, modes, self.charts)

    def contains(self, positions: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Whether each position lies within that chart, and within the domain."""
        is_inside = self.domain.contains(positions)
        if self.domain.periods.any():
            is_inside &= (self.wrap(positions, modes) == positions).all(axis=1)
        return is_inside

    def squares(self, positions: np.ndarray, mode: int) -> np.ndarray:
        """The squared distance of each position from a mode's centre, in that mode's metric."""
        scores = (self.charts[mode].wrap(positions) - self.means[mode]) @ self.whiteners[mode]
        return np.einsum("ij,ij->i", scores, scores)

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position's mode, and its height: the log of that mode's weight times its density there."""
        modes, log_radii = self.nearest(positions)
        return modes, self._heights(positions, modes, log_radii)

    def nearest(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position's mode, and the log of its radius there."""
        squares = np.array([self.squares(positions, mode) for mode in range(self.size)])
        modes = np.argmin(squares - 2 * self._log_peaks()[:, None], axis=0)
        if self.size > 1 and any(self.shapes):
            # Far out along one coordinate, the widest Gaussian would take the heavy tails of all the modes.
            far = np.flatnonzero(squares.min(axis=0) > tuning.FAR_OUT * (positions.shape[1] + 2))
            every, rows = np.repeat(np.arange(self.size), len(far)), np.tile(far, self.size)
            heights = self._heights(positions[rows], every, np.log(squares[every, rows]) / 2)
            modes[far] = heights.reshape(self.size, len(far)).argmax(axis=0)
        return modes, np.log(squares[modes, np.arange(len(modes))]) / 2

    def _heights(self, positions: np.ndarray, modes: np.ndarray, log_radii: np.ndarray) -> np.ndarray:
        dimension, sds = positions.shape[1], self.log_radius_sds
        log_sphere = math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)
        constants = self._log_peaks() - np.log(sds * math.sqrt(2 * math.pi)) - log_sphere
        scores = (log_radii - self.log_radius_means[modes]) / sds[modes]
        # The density is zero at the very centre, onto which rounding can put a point.
        heights = np.where(
            log_radii > -np.inf, constants[modes] - scores**2 / 2 - dimension * log_radii, -np.inf
        )
        for mode, shape in enumerate(self.shapes):
            if shape:
                rows = modes == mode
                heights[rows] = np.log(self.weights[mode]) + shape.log_density(
                    self.charts[mode].wrap(positions[rows])
                )
        return heights

    def draw(self, rng: np.random.Generator, modes: np.ndarray) -> np.ndarray:
        """One draw from each of these modes."""
        positions = np.empty((len(modes), self.means.shape[1]))
        for mode, rows in groups_of(modes):
            if shape := self.shapes[mode]:
                positions[rows] = shape.draw(rng, len(rows))
                continue
            noise = rng.standard_normal((len(rows), positions.shape[1]))
            radii = rng.lognormal(self.log_radius_means[mode], self.log_radius_sds[mode], len(rows))
            noise *= (radii / np.sqrt(np.einsum("ij,ij->i", noise, noise)))[:, None]
            positions[rows] = self.means[mode] + noise @ self.axes[mode]
        return positions

    def tally(self, modes: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The sum of the values in each mode, or the number of its entries."""
        return np.bincount(modes, values, self.size)

    def with_radii(self, modes: np.ndarray, log_radii: np.ndarray) -> "Mixture":
        """Fits each radius to points that `nearest` placed, and to two more from the law that it had."""
        offsets = log_radii - self.log_radius_means[modes]
        counted = np.isfinite(offsets) & (offsets > -tuning.MAX_RADIUS_DEFICIT)
        modes, offsets = modes[counted], offsets[counted]
        counts = self.tally(modes) + 2
        shifts = self.tally(modes, offsets) / counts
        variances = (self.tally(modes, offsets**2) + 2 * self.log_radius_sds**2) / counts - shifts**2
        # The points that shaped a covariance lie closer in than fresh ones will.
        optimism = self.means.shape[1] / self.sample_sizes / 4
        return self._replace(
            log_radius_means=self.log_radius_means + shifts + optimism,
            log_radius_sds=np.sqrt(variances + 0.5 / self.sample_sizes),
        )

    def _log_peaks(self) -> np.ndarray:
        return np.log(self.weights) - np.log(np.einsum("kii->ki", self.axes)).sum(axis=1)


def groups_of(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each label that occurs, with its rows."""
    order, ends = np.argsort(labels.astype(np.int16), kind="stable"), np.cumsum(np.bincount(labels)).tolist()
    spans = enumerate(zip([0, *ends], ends, strict=False))
    return [(label, order[start:end]) for label, (start, end) in spans if end > start]


def wrapped(positions: np.ndarray, groups: np.ndarray, charts: list[Chart]) -> np.ndarray:
    """Each position within its group's chart."""
    if not len(charts[0].columns):
        return positions
    positions = positions.copy()
    for group, rows in groups_of(groups):
        positions[rows] = charts[group].wrap(positions[rows])
    return positions


def fit_mixture(
    positions: np.ndarray, groups: np.ndarray, domain: Domain, efficiency: float = 1.0
) -> Mixture:
    """Fits a mode to each group of positions, with a Gaussian's radii.

    Args:
        positions: One a row, in the run's precision.
        groups: Each position's group, numbered from 0 with no gaps.
        domain: The copy of the posterior that they lie in.
        efficiency: How many independent draws a position is worth.
    """
    size, dimension = positions.shape
    members, counts = groups_of(groups), np.bincount(groups)
    charts = [domain.chart(positions[rows]) for _, rows in members]
    positions = wrapped(positions, groups, charts)
    means = np.array([positions[rows].mean(axis=0, dtype=float) for _, rows in members])
    residuals = positions - means[groups]
    scatters = np.array([(part := residuals[rows]).T @ part for _, rows in members])
    # A group too small for a covariance of its own borrows the others' residuals.
    sample_sizes = np.maximum(efficiency * counts, 2 * dimension + 4)
    borrowed = (sample_sizes / efficiency - counts)[:, None, None] * scatters.sum(axis=0) / size
    covariances = (scatters + borrowed) * (efficiency / sample_sizes)[:, None, None]
    # No direction can be narrower than the positions' own rounding.
    precision = np.finfo(positions.dtype)
    variances = np.einsum("kii->ki", covariances)
    variances += (precision.eps * means) ** 2 + 1e-14 * dimension * variances + float(precision.tiny)
    factors = _denoise(np.linalg.cholesky(covariances), sample_sizes)
    return Mixture.of_gaussians(
        counts / size, means, factors.transpose(0, 2, 1), sample_sizes, charts, domain
    )


def _denoise(factors: np.ndarray, sample_sizes: np.ndarray) -> np.ndarray:
    """Takes out of Cholesky factors the dependences that may be noise.

    Where the parameters are independent, the axes become the parameters' own. The change is small in a
    factor's own metric, so a thin ridge survives it.
    """
    dimension, sizes = factors.shape[1], sample_sizes[:, None, None]
    inverses = np.array([lapack.dtrtri(factor, lower=True)[0] for factor in factors])
    regressions = inverses * np.einsum("kii->ki", factors)[:, None]
    is_noise = np.abs(regressions) < np.minimum(tuning.SIGNIFICANCE / np.sqrt(sizes), 0.5)
    corrections = np.where(is_noise, regressions, np.eye(dimension))
    return factors @ corrections * np.sqrt(sizes / (sizes - 1 - np.arange(dimension)))
