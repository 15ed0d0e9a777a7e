"""Two ways to find high points that need no gradient.

A narrow mode's share of the constrained prior can fall far below one live point before it recovers. Its share
of the ascents stays what it was in the prior. A narrow phase on top of a mode lies beyond the nested run's
stopping rule, and is found by zooming in.
"""

import numpy as np

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.modes.ascent import Ends, IsKnown


def climb(device: Device, starts: np.ndarray, strides: np.ndarray, is_known: IsKnown | None) -> Ends:
    """Climbs the posterior by fitting a parabola along each coordinate in turn, with these first strides.

    Returns:
        The ends of the ascents, less those that `is_known` has stopped.
    """
    is_at_rest = np.ones(len(starts), bool)
    ends = Ends(starts.astype(float), device.log_posterior(starts), strides.copy(), is_at_rest, ~is_at_rest)
    stopped, strides = [], strides.copy()
    for _ in range(tuning.MAX_SWEEPS):
        before = ends.height.copy()
        for axis in range(device.dimension):
            _step(device, ends, strides[:, axis], axis)
        is_away = ~is_known(ends.position, ends.height) if is_known else ends.is_at_rest
        goes_on = is_away & (ends.height - before > tuning.SWEEP_NATS)
        stopped.append(ends.take(is_away & ~goes_on))
        ends, strides = ends.take(goes_on), strides[goes_on]
        if not goes_on.any():
            break
    return Ends.joined([*stopped, ends])


def _step(device: Device, ends: Ends, strides: np.ndarray, axis: int) -> None:
    """Moves each point to the best of two neighbours and their parabola's vertex, and adapts its stride."""
    position, height, widths, *_ = ends

    def heights_at(leaps: np.ndarray) -> np.ndarray:
        trials = np.tile(position, (len(leaps), 1))
        trials[:, axis] += (leaps * strides).ravel()
        return device.log_posterior(trials).reshape(len(leaps), -1)

    leaps = np.repeat([[0.0], [-1.0], [1.0], [0.0]], len(height), axis=1)
    behind, ahead = heights_at(leaps[1:3])
    curvature = 2 * height - behind - ahead
    vertex = np.where(curvature > 0, (ahead - behind) / (2 * curvature), 3 * np.sign(ahead - behind))
    leaps[3] = np.clip(np.nan_to_num(vertex), -tuning.MAX_LEAP, tuning.MAX_LEAP)
    heights = np.stack([height, behind, ahead, *heights_at(leaps[3:])])
    best = heights.argmax(axis=0), np.arange(len(height))
    position[:, axis] += leaps[best] * strides
    height[:] = heights[best]
    widths[:, axis] = strides * np.where(np.isfinite(curvature) & (curvature > 0), curvature**-0.5, 1)
    strides *= np.clip(np.abs(leaps[best]), 0.25, 2)


def zoom(
    rng: np.random.Generator, device: Device, centres: np.ndarray, axes: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Looks at ever narrower copies of some modes, each centred on the best quarter of the last.

    Returns:
        For each mode, the highest point that was seen, and the copy's width in each coordinate at that time.
    """
    factors, modes, tops, heights = tuning.ZOOMS / np.sqrt(device.dimension), np.arange(len(centres)), [], []
    for factor, count in zip(factors, counts, strict=True):
        positions = centres[:, None] + rng.standard_normal((len(modes), count, device.dimension)) @ (
            factor * axes
        )
        values = device.log_posterior(positions)
        best = positions[modes[:, None], np.argsort(-values, axis=1, kind="stable")[:, : count // 4]]
        centres = best.mean(axis=1)
        tops.append(best[:, 0])
        heights.append(values.max(axis=1))
    looks = np.argmax(heights, axis=0)
    return np.array(tops)[looks, modes], factors[looks, None] * np.linalg.norm(axes, axis=1)
