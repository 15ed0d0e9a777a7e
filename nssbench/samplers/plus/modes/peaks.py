"""A Gaussian at a peak, and so the peak's mass."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.ascent import Ends
from nssbench.samplers.plus.proposals.gaussian import Gaussian


class Peak(NamedTuple):
    """A Gaussian, the log posterior at its centre, and the log of its mass: −∞ if this is no peak."""

    gaussian: Gaussian
    height: float
    log_mass: float


def measure_peak(device: Device, end: Ends, metric: Gaussian | None) -> Peak:
    """Laplace's approximation along the coordinates of `metric`, and a width along each of the others.

    Args:
        device: Evaluates the posterior.
        end: That of one ascent.
        metric: That of the gradient ascent, or None if there was none.
    """
    position, height, is_peak = end.position[0].copy(), float(end.height[0]), True
    smooth, axes = device.is_smooth & bool(metric), np.zeros((device.dimension, device.dimension))
    if metric:
        # The second round's differences suit the peak itself, whatever the metric.
        local = end.width[0] * metric.matrix.astype(float)
        for _ in range(2):
            position, height, local, is_peak = _newton_step(device, position, height, local)
        axes[np.ix_(smooth, smooth)] = local
    rough = np.flatnonzero(~smooth)
    axes[rough, rough] = _widths(device, position, height, rough)
    # Widths that are only those of rounding, as in a funnel's neck, show no peak.
    least = tuning.MIN_RESOLVED_STEPS * np.finfo(device.dtype).eps * np.abs(position) + np.sqrt(
        np.finfo(device.dtype).tiny
    )
    if not (
        np.isfinite(axes).all()
        and np.all(np.linalg.norm(axes, axis=0) > least)
        and np.linalg.slogdet(axes)[0]
    ):
        return Peak(Gaussian.of(position, device.scale, device.dtype), height, -math.inf)
    gaussian = Gaussian.of(position, axes, device.dtype)
    log_mass = height + gaussian.log_volume + device.dimension * math.log(2 * math.pi) / 2
    return Peak(gaussian, height, log_mass if is_peak else -math.inf)


def refined(rng: np.random.Generator, device: Device, peak: Peak) -> Peak:
    """The peak with the Gaussian of a quadratic that fits the posterior around it, if one does.

    Widths along the coordinates understate a correlated mode, and chains take many calls to spread over it.
    """
    dimension, (first, second) = device.dimension, np.triu_indices(device.dimension)
    for _ in range(2):
        gaussian, scores = peak.gaussian, rng.standard_normal((2 * (len(first) + dimension + 1), dimension))
        heights = device.log_posterior(gaussian.mean + gaussian.stride(scores))
        terms = np.column_stack([np.ones(len(scores)), scores, scores[:, first] * scores[:, second]])
        if not np.isfinite(heights).all():
            break
        fit, curvature = np.linalg.lstsq(terms, heights)[0], np.zeros((dimension, dimension))
        curvature[first, second] = -fit[dimension + 1 :]
        values, directions = linalg.eigh(curvature + curvature.T)
        if not (values[0] > 0 and np.std(heights - terms @ fit) < tuning.MAX_QUADRATIC_MISFIT):
            break
        axes = gaussian.stride(directions.T / np.sqrt(values)[:, None])
        centre = gaussian.mean + gaussian.stride(directions @ (fit[1 : dimension + 1] @ directions / values))
        if (
            not (height := float(device.log_posterior(centre[None])[0]))
            > peak.height - tuning.MAX_QUADRATIC_MISFIT
        ):
            break
        better = Gaussian.of(centre, axes, device.dtype)
        peak = Peak(
            better, height, peak.log_mass + height - peak.height + better.log_volume - gaussian.log_volume
        )
    return peak


def measure_shoulder(device: Device, position: np.ndarray, axes: np.ndarray) -> Peak | None:
    """The Gaussian that the posterior follows around a point, if it also follows it around its draws.

    Such a mode may have no peak, as another is higher at its centre. All ascents then leave it.
    """
    # Most searches find none, and fixed scores leave their random numbers alone.
    scores = np.random.default_rng(0).standard_normal((tuning.SHOULDER_DRAWS, device.dimension))
    height = float(device.log_posterior(position[None])[0])
    for _ in range(tuning.SHOULDER_ROUNDS):
        centre, _, axes, _ = _newton_step(device, position, height, axes)
        if not (np.isfinite(axes).all() and np.linalg.slogdet(axes)[0]):
            return None
        gaussian = Gaussian.of(centre, axes, device.dtype)
        draws = centre + gaussian.stride(scores)
        heights = device.log_posterior(draws)
        log_masses = heights - gaussian.log_density(draws)
        if log_masses.std() < tuning.MAX_QUADRATIC_MISFIT:
            log_mass = float(log_masses.mean())
            return Peak(gaussian, log_mass + float(gaussian.log_density(centre[None])[0]), log_mass)
        position, height = draws[heights.argmax()], float(heights.max())
    return None


def _newton_step(
    device: Device, position: np.ndarray, height: float, axes: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, bool]:
    """The better point, its height, the curvature's axes, and whether the point was close to a peak."""
    smooth, strides = device.is_smooth, np.zeros((len(axes), device.dimension))
    for count in itertools.count():
        strides[:, smooth] = axes / 4
        points, slopes = device.differentiate(position + np.vstack([-strides, strides, 0 * position]))
        # A difference must stay within the peak, which may stand on a much wider one.
        is_wide = height - np.max(np.split(POSTERIOR(points)[:-1], 2), axis=0) > 1
        if not is_wide.any() or count == tuning.MAX_HALVINGS // 2:
            break
        axes = np.where(is_wide[:, None], axes / 4, axes)
    is_allowed, forces = np.isfinite(POSTERIOR(points))[:-1, None], slopes[:, smooth] @ axes.T
    # At a hard constraint the differences are taken on the allowed side alone.
    sides = np.split(np.where(is_allowed, forces[:-1], forces[-1]), 2)
    hessian = np.nan_to_num(
        4 * (sides[0] - sides[1]) / np.maximum(sum(np.split(is_allowed, 2)), 1), posinf=0, neginf=0
    )
    curvatures, directions = linalg.eigh((hessian + hessian.T) / 2, driver="evd")
    # No mode is wider than the prior, even along a direction in which its peak is flat.
    turned = directions.T @ axes
    widths = np.minimum(np.abs(curvatures) ** -0.5, 1 / np.linalg.norm(turned / device.scale[smooth], axis=1))
    axes, trial = widths[:, None] * turned, position.copy()
    force = axes @ slopes[:, smooth].mean(axis=0)
    trial[smooth] += force @ axes
    is_peak = bool(force @ force < 2 or not is_allowed.all())
    trial_height = float(device.log_posterior(trial[None])[0])
    return (
        (trial, trial_height, axes, is_peak) if trial_height > height else (position, height, axes, is_peak)
    )


def _widths(device: Device, peak: np.ndarray, height: float, columns: np.ndarray) -> np.ndarray:
    """About a standard deviation along each coordinate: how far the density stays within a nat."""
    offsets = 2.0 ** np.arange(-tuning.MAX_HALVINGS, 1)
    steps = np.diag(device.scale)[columns] * np.outer([-1, 1], offsets)[..., None, None]
    num_near = np.cumprod(device.log_posterior(peak + steps) > height - 1, axis=1).sum(axis=1)
    return device.scale[columns] * np.append(0, offsets)[num_near].mean(axis=0)
