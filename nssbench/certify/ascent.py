"""Multistart ascent, which finds a mode by the reach of its slopes, however little of the prior it fills."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from nssbench.certify.bases import Student
from nssbench.certify.component import Component
from nssbench.certify.density import Density
from nssbench.certify.mixture import Mixture
from nssbench.certify.variational import fit_gaussian

Points = tuple[np.ndarray, np.ndarray]
"""Positions, and their log posteriors."""

MAX_STEPS, MEMORY, MAX_BACKTRACKS = 150, 6, 12
# In nats. An ascent ends after two steps that gain less.
LEAST_RISE = 1e-3
# In nats. The mixture misses a point where the posterior is this far above it.
MISSED = 2.5
NEGLIGIBLE_MASS = 1e-5
# In nats a dimension. Draws at a peak's own curvature are taken to miss at most so much of its mode's mass.
SHORTFALL = 0.5
MAX_PEAKS, MAX_COMPONENTS, DRAWS_A_PEAK = 150, 128, 512


class Reach(NamedTuple):
    """How far a tempering from a mixture has got. It needs no help with mass that is like what it has found.

    Attributes:
        gap: In nats, how far the posterior may lie above the mixture.
        height: The highest log posterior of its chains.
    """

    gap: float
    height: float

    def misses(self, heights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return (gaps > MISSED) & ((gaps > self.gap) | (heights > self.height))


def ascend(density: Density, x: np.ndarray, scale: np.ndarray) -> Points:
    """The ends of L-BFGS from each row at once, in units of `scale`."""
    height = density.log_posterior(x)
    x, height = x[np.isfinite(height)], height[np.isfinite(height)]
    rows, slope = np.arange(len(x)), _slope(density, x, scale) * scale
    # The first step is short, so that an ascent stays in the basin where it starts.
    reach, idle = 0.05 / (np.linalg.norm(slope, axis=1) + 1e-300), np.zeros(len(x), int)
    history = list[tuple[np.ndarray, np.ndarray, np.ndarray]]()
    for _ in range(MAX_STEPS):
        if not len(rows):
            break
        step = _direction(slope, reach, history)
        rise, waiting = np.zeros(len(rows)), np.arange(len(rows))
        for _ in range(MAX_BACKTRACKS):
            gain = density.log_posterior(x[rows[waiting]] + step[waiting] * scale) - height[rows[waiting]]
            rise[waiting] = np.where(gain > 0, gain, 0)
            if not len(waiting := waiting[~(gain > 0)]):
                break
            step[waiting] /= 4
        step[waiting] = 0
        x[rows] += step * scale
        height[rows] += rise
        change = slope - (slope := _slope(density, x[rows], scale) * scale)
        curvature = _dot(step, change)
        is_convex = curvature > 1e-10 * np.sqrt(_dot(step, step) * _dot(change, change))
        history = [*history[1 - MEMORY :], (step, change, np.where(is_convex, 1 / curvature, 0))]
        reach = np.where(is_convex, curvature / _dot(change, change), reach * np.where(rise > 0, 3, 1e-3))
        idle = np.where(rise < LEAST_RISE, idle + 1, 0)
        going = (idle < 2) | (idle < 8) & ~is_convex & (rise > 0)
        rows, slope, reach, idle = rows[going], slope[going], reach[going], idle[going]
        history = [(a[going], b[going], c[going]) for a, b, c in history]
    return x, height


def separate_peaks(
    density: Density, x: np.ndarray, ranks: np.ndarray, is_open: np.ndarray, scale: np.ndarray
) -> Iterator[Component]:
    """Yields a component at the open peak of highest rank, and closes the peaks within it, in turn.

    `is_open` is changed in place, and the caller may close further peaks between two components.
    """
    for _ in range(MAX_PEAKS):
        if not is_open.any():
            return
        top = np.argmax(np.where(is_open, ranks, -np.inf))
        component = laplace(density, x[top], scale)
        is_open &= component.squares(x) > 1 + density.dimension / 4
        is_open[top] = False
        yield component


def with_peaks(
    rng: np.random.Generator,
    density: Density,
    mixture: Mixture,
    log_z: float,
    peaks: Points,
    scale: np.ndarray,
    reach: Reach,
) -> tuple[Mixture, float]:
    """Adds a component at each peak that has mass which a tempering from the mixture misses.

    Returns:
        The new mixture, and the share of the mass that was missed, even if there is no room for it.
    """
    x, height = peaks
    log_masses, first_log_z, log_missed = np.log(mixture.weights) + log_z, log_z, -np.inf
    is_open = reach.misses(height, height - mixture.log_density(x) - log_z)
    for component in separate_peaks(density, x, height, is_open, scale):
        least = log_z + np.log(NEGLIGIBLE_MASS)
        draws, log_weights = _missed_draws(rng, density, component, mixture, log_z, reach)
        log_mass = special.logsumexp(log_weights)
        # In many dimensions a mode's mass lies far from its peak, whose curvature then says little of it.
        if density.has_gradient and 0 < least - log_mass < SHORTFALL * density.dimension:
            component = fit_gaussian(rng, density, component)
            draws, log_weights = _missed_draws(rng, density, component, mixture, log_z, reach)
            log_mass = special.logsumexp(log_weights)
        if not log_mass > least:
            continue
        log_missed = np.logaddexp(log_missed, log_mass)
        if len(mixture) < MAX_COMPONENTS:
            base, _ = Student.fit(component.residuals(draws)[0], special.softmax(log_weights))
            log_masses = np.append(log_masses, log_mass)
            log_z = special.logsumexp(log_masses)
            components = (*mixture.components, replace(component, base=base))
            mixture = Mixture(components, np.maximum(np.exp(log_masses - log_z), 1e-200))
            is_open &= reach.misses(height, height - mixture.log_density(x) - log_z)
    return mixture, float(special.expit(log_missed - first_log_z))


def _missed_draws(
    rng: np.random.Generator,
    density: Density,
    component: Component,
    mixture: Mixture,
    log_z: float,
    reach: Reach,
) -> tuple[np.ndarray, np.ndarray]:
    """The component's draws that a tempering from the mixture misses, and the log of each one's mass."""
    # Heavy tails make this count a mode that is far from Gaussian.
    draws = component.draw(rng, DRAWS_A_PEAK)
    values = density.log_posterior(draws)
    is_missed = reach.misses(values, values - mixture.log_density(draws) - log_z)
    return draws[is_missed], (values - component.log_density(draws))[is_missed] - np.log(DRAWS_A_PEAK)


def laplace(density: Density, peak: np.ndarray, scale: np.ndarray) -> Component:
    """A Student-t with the curvature at a peak, or with the width `scale` where the peak is flatter."""
    dimension, top = len(peak), density.log_posterior(peak[None])
    # Differences are taken where the density has fallen by about half a nat, far above its rounding.
    sizes = scale * 4.0 ** -np.arange(12)[:, None]
    offsets = (sizes[:, :, None] * np.eye(dimension)).reshape(-1, dimension)
    falls = top - (density.log_posterior(peak + offsets) + density.log_posterior(peak - offsets)) / 2
    is_near = np.append(falls.reshape(sizes.shape)[:-1] < 1, np.ones((1, dimension), bool), axis=0)
    widths = sizes[np.argmax(np.minimum.accumulate(is_near[::-1])[::-1], axis=0), np.arange(dimension)]
    above, below = np.split(_slope(density, peak + np.vstack([np.diag(widths), -np.diag(widths)]), widths), 2)
    hessian = (below - above) * widths / 2
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    flattest = np.maximum(np.sum((axes * (widths / scale)[:, None]) ** 2, axis=0), 1e-12)
    covariance = axes / np.maximum(np.abs(curvatures), flattest) @ axes.T
    component = Component(density.period, peak - density.period / 2, peak, widths, Student(3.0, 1.0))
    return component.correlated(covariance)


def _slope(density: Density, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The log posterior's gradient, by forward differences if the model has none."""
    if density.has_gradient:
        return density.gradient(x)
    sizes = np.sqrt(density.rounding) * (10 * scale + np.abs(x))
    offsets = sizes[:, None] * np.eye(x.shape[1] + 1, x.shape[1], -1)
    values = density.log_posterior((x[:, None] + offsets).reshape(-1, x.shape[1])).reshape(offsets.shape[:2])
    return np.nan_to_num((values[:, 1:] - values[:, :1]) / sizes, posinf=0, neginf=0)


def _direction(
    slope: np.ndarray, reach: np.ndarray, history: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The two-loop recursion."""
    direction, factors = slope.copy(), []
    for step, change, inverse in reversed(history):
        factors.append(inverse * _dot(step, direction))
        direction -= factors[-1][:, None] * change
    direction *= reach[:, None]
    for (step, change, inverse), factor in zip(history, reversed(factors), strict=True):
        direction += (factor - inverse * _dot(change, direction))[:, None] * step
    return direction


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)
