"""Gaussians that are fitted to draws and their gradients. One serves HMC as its mass matrix."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.mixture import Mixture, fit_mixture, groups_of, wrapped


class Gaussian(NamedTuple):
    """The Gaussian of `mean + scores @ axes`, for standard normal scores.

    Attributes:
        mean: Its centre.
        axes, whitener: A matrix and its inverse, or the two diagonals.
        log_volume: The log determinant of the axes.
        stiffness: The density's mean curvature along each axis, if it is much higher along some.
    """

    mean: np.ndarray
    axes: np.ndarray
    whitener: np.ndarray
    log_volume: float
    stiffness: np.ndarray | None = None

    @classmethod
    def of(cls, mean: np.ndarray, axes: np.ndarray, dtype: np.dtype) -> "Gaussian":
        """The gaussian in the run's precision, from a matrix or a diagonal."""
        if axes.ndim == 1:
            whitener, log_volume = 1 / axes, np.log(axes).sum()
        else:
            whitener, log_volume = np.linalg.inv(axes), np.linalg.slogdet(axes)[1]
        return cls(mean.astype(dtype), axes.astype(dtype), whitener.astype(dtype), float(log_volume))

    @classmethod
    def of_mode(cls, mixture: Mixture, mode: int, dtype: np.dtype) -> "Gaussian":
        parts = (column[mode].astype(dtype) for column in (mixture.means, mixture.axes, mixture.whiteners))
        mean, axes, whitener = parts
        return cls(mean, axes, whitener, float(np.log(np.diag(mixture.axes[mode])).sum()))

    @property
    def matrix(self) -> np.ndarray:
        """The axes as a matrix, even where they are a diagonal."""
        return self.axes if self.axes.ndim == 2 else np.diag(self.axes)

    def scores(self, positions: np.ndarray) -> np.ndarray:
        return _times(positions - self.mean, self.whitener)

    def stride(self, scores: np.ndarray) -> np.ndarray:
        """How far a position moves when its scores change by these."""
        return _times(scores, self.axes)

    def force(self, slopes: np.ndarray) -> np.ndarray:
        """Gradients with respect to the scores, from those with respect to the position."""
        return _times(slopes, self.axes.T)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        squares = np.square(self.scores(positions)).sum(axis=1, dtype=float)
        return -(squares + len(self.mean) * math.log(2 * math.pi)) / 2 - self.log_volume

    def stiffened(self, slopes: np.ndarray) -> "Gaussian":
        """The same Gaussian, with its axes turned to the directions in which these gradients are steep.

        A Gaussian that spans a curved sheet, or several, says nothing of how thin they are.
        """
        if len(slopes) < tuning.MIN_DRAWS_PER_DIMENSION * len(self.mean):
            return self
        curvatures, directions = linalg.eigh(_covariance(self.force(slopes).astype(float)), driver="evd")
        usual = max(curvatures[len(curvatures) // 4], 1)
        if not curvatures[-1] > tuning.STIFF * usual:
            return self
        stiffness = np.maximum(curvatures, usual)
        return Gaussian.of(self.mean, self.stride(directions.T), slopes.dtype)._replace(stiffness=stiffness)

    def holding(self, is_held: np.ndarray) -> tuple["Gaussian", np.ndarray]:
        """The same Gaussian, turned so that only a few axes move the held coordinates, and the other axes."""
        if self.axes.ndim == 1 or not is_held.any():
            return self, ~is_held
        turn = np.linalg.qr(self.axes[:, is_held], "complete")[0]
        stiffness = None if self.stiffness is None else self.stiffness @ turn**2
        turned = self._replace(axes=turn.T @ self.axes, whitener=self.whitener @ turn, stiffness=stiffness)
        return turned, np.arange(len(is_held)) >= is_held.sum()

    def triangular_axes(self) -> np.ndarray:
        """The upper triangular axes of the same Gaussian, in float64."""
        axes = self.axes.astype(float)
        if axes.ndim == 1:
            return np.diag(axes)
        factor = np.linalg.qr(axes, "r")
        return factor * np.sign(np.diag(factor))[:, None]


def fit_mass_matrix(positions: np.ndarray, slopes: np.ndarray) -> Gaussian:
    """The gaussian in which the density is nearest to a standard normal by its gradients, for HMC.

    It lies between the draws' spread and the local width, so it serves draws that are in many modes.

    Args:
        positions, slopes: The chains' states and their gradients, shaped (moves, chains, d).
    """
    (fitted, held_out), (fitted_slopes, held_out_slopes) = _split(positions), _split(slopes)
    held_out_slopes = _completed(held_out, held_out_slopes)

    def misfit(gaussian: Gaussian) -> float:
        return float(
            np.median(np.square(gaussian.force(held_out_slopes) + gaussian.scores(held_out)).sum(axis=1))
        )

    return min(
        _by_gradients(fitted, fitted_slopes), key=lambda gaussian: np.nan_to_num(misfit(gaussian), nan=np.inf)
    )


def fit_reference(positions: np.ndarray, slopes: np.ndarray) -> Gaussian:
    """The Gaussian that best predicts chains that it was not fitted to. The arguments are as above."""
    (fitted, held_out), (fitted_slopes, _) = _split(positions), _split(slopes)
    gaussians = [*_by_moments(fitted), *_by_gradients(fitted, fitted_slopes)]
    return max(
        gaussians, key=lambda gaussian: np.nan_to_num(gaussian.log_density(held_out).mean(), nan=-np.inf)
    )


def fit_curvature(slopes: np.ndarray) -> Gaussian:
    """The gaussian of the mean local curvature, which is the covariance of the gradients, for ascent."""
    count, dimension = slopes.shape
    unit = np.nan_to_num(1 / np.abs(slopes).mean(axis=0, dtype=float), posinf=1)
    if count < 2 * tuning.MIN_DRAWS_PER_DIMENSION * dimension:
        return Gaussian.of(np.zeros(dimension), unit, slopes.dtype)
    values, vectors = linalg.eigh(_covariance(slopes * unit))
    return Gaussian.of(
        np.zeros(dimension),
        vectors.T * unit / np.sqrt(np.maximum(values, tuning.RIDGE))[:, None],
        slopes.dtype,
    )


def fit_with_gradients(
    positions: np.ndarray, slopes: np.ndarray, groups: np.ndarray, domain: Domain, sample_sizes: np.ndarray
) -> Mixture:
    """Fits a mode to each group of positions. A group's first rows choose between the fits to its others."""
    members = [rows for _, rows in groups_of(groups)]
    charts = [domain.chart(positions[rows]) for rows in members]
    positions = wrapped(positions, groups, charts)
    fits = [fit_reference(positions[rows][None], slopes[rows][None]) for rows in members]
    means, axes = (
        np.array([fit.mean for fit in fits], float),
        np.array([fit.triangular_axes() for fit in fits]),
    )
    return Mixture.of_gaussians(np.bincount(groups) / len(groups), means, axes, sample_sizes, charts, domain)


def _split(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of five sixths of the chains, and those of the rest."""
    num_held_out, dimension = math.ceil(states.shape[1] / 6), states.shape[2]
    return states[:, num_held_out:].reshape(-1, dimension), states[:, :num_held_out].reshape(-1, dimension)


def _by_moments(positions: np.ndarray) -> Iterator[Gaussian]:
    mean, dtype = positions.mean(axis=0, dtype=float), positions.dtype
    yield Gaussian.of(mean, _above_rounding(positions.std(axis=0, dtype=float), mean, dtype), dtype)
    if len(positions) >= 2 * tuning.MIN_DRAWS_PER_DIMENSION * len(mean):
        yield Gaussian.of_mode(
            fit_mixture(positions, np.zeros(len(positions), int), Domain(0 * mean, [])), 0, dtype
        )


def _by_gradients(positions: np.ndarray, slopes: np.ndarray) -> Iterator[Gaussian]:
    """Covariances that are the geometric mean of the draws' and the inverse of the gradients'.

    That minimises the Fisher divergence. For a Gaussian density it is
    exact from any d + 1 points, in equilibrium or not.
    """
    slopes = _completed(positions, slopes)
    dtype, centre, pull = positions.dtype, np.median(positions, axis=0), np.median(slopes, axis=0)
    spread, steepness = (np.median(np.abs(part), axis=0) for part in (positions - centre, slopes - pull))
    unit = np.where(steepness > 0, np.sqrt(spread / steepness.astype(float)), spread)
    unit = _above_rounding(unit, centre, dtype)
    yield Gaussian.of(centre, unit, dtype)
    if len(positions) < tuning.MIN_DRAWS_PER_DIMENSION * len(unit):
        return
    try:
        factor = linalg.cholesky(_covariance(slopes * unit), lower=True)
        values, vectors = linalg.eigh(factor.T @ _covariance(positions / unit) @ factor, driver="evd")
    except ValueError:
        return
    if values[0] > 0:
        axes = (
            values[:, None] ** 0.25 * linalg.solve_triangular(factor, vectors, trans="T", lower=True).T * unit
        )
        mean = positions.mean(axis=0, dtype=float) + axes @ slopes.mean(axis=0, dtype=float) @ axes
        yield Gaussian.of(mean, axes, dtype)


def _completed(positions: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The gradients, with those of a Gaussian along each coordinate that has none."""
    if (has_slope := slopes.any(axis=0)).all():
        return slopes
    return np.where(
        has_slope, slopes, np.nan_to_num((positions.mean(axis=0) - positions) / positions.var(axis=0))
    )


def _covariance(rows: np.ndarray) -> np.ndarray:
    covariance = np.atleast_2d(np.cov(rows.T))
    return covariance + tuning.RIDGE * np.diag(np.diag(covariance))


def _above_rounding(widths: np.ndarray, centre: np.ndarray, dtype: np.dtype) -> np.ndarray:
    precision = np.finfo(dtype)
    return np.maximum(widths, precision.eps * np.abs(centre) + np.sqrt(precision.tiny))


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return rows @ matrix if matrix.ndim == 2 else rows * matrix
