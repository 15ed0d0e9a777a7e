"""Whether a peak lies so far apart from a mode that the mode's chains would not come to it."""

import math
from typing import NamedTuple

import numpy as np

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.modes.ascent import Ends
from nssbench.samplers.plus.proposals.mixture import Mixture

# A third peak may lie halfway, so the two points between are at irrational shares.
SHARES = np.reshape([0.382, 0.707], (2, 1, 1))


class Anchor(NamedTuple):
    """A mode's highest known point, the log posterior there, and whether that is its only peak."""

    position: np.ndarray
    height: float
    is_only_peak: bool


def lie_apart(device: Device, mixture: Mixture, anchors: dict[int, Anchor], ends: Ends) -> np.ndarray:
    """Which ends lie across a valley from each of these modes, or at another peak of another shape.

    Nearness explains little. A mode's draws lie √d standard deviations from its centre, but only one or two
    along any given line. Only in a mode that is bent, or holds many wells, do peaks lie as far out as draws.
    """
    rows, radius = np.arange(len(ends.height)), 1.5 * math.sqrt(device.dimension) + 2
    for mode, anchor in anchors.items():
        reach = tuning.SAME_PEAK if anchor.is_only_peak else radius
        rows = rows[mixture.squares(ends.position[rows], mode) > reach**2]
    origins, heights, is_only_peak = (np.array(each)[:, None] for each in zip(*anchors.values(), strict=True))
    positions, tops = ends.position[rows], ends.height[rows]
    offsets = np.array([mixture.charts[mode].wrap(positions) for mode in anchors]) - origins
    between = device.log_posterior(origins + SHARES[..., None] * offsets)

    distances = np.sqrt([mixture.squares(positions, mode) for mode in anchors])
    depths = np.where(distances > radius, tuning.VALLEY_NATS, tuning.NEAR_VALLEY_NATS)
    is_apart = between.min(axis=0) < np.minimum(tops - tuning.VALLEY_NATS, heights - depths)
    is_apart &= distances > tuning.PEAK_REACH
    sags = is_only_peak & (between < heights + SHARES * (tops - heights) - tuning.SAG_NATS).any(axis=0)
    for row, (mode, anchor) in enumerate(anchors.items()):
        if (asked := (is_apart | sags).all(axis=0) & ~is_apart[row]).any():
            sags[row, asked] = _are_unlike(device, anchor, mixture.axes[mode], ends.take(rows[asked]))
    return np.isin(np.arange(len(ends.height)), rows[(is_apart | sags).all(axis=0)])


def _are_unlike(device: Device, anchor: Anchor, axes: np.ndarray, ends: Ends) -> np.ndarray:
    """Whether steps to the mode's draws lead down by another amount when they start from each end.

    The draws of two unlike peaks do not meet, however shallow the valley between the peaks is.
    """
    # The steps are always the same, so that a peak always gets the same verdict.
    steps = np.random.default_rng(0).standard_normal((tuning.SHAPE_STEPS, 1, device.dimension)) @ axes
    starts = np.vstack([anchor.position, ends.position])
    drops = np.append(anchor.height, ends.height) - device.log_posterior(starts + steps)
    return np.median(np.nan_to_num(np.abs(drops[:, 1:] - drops[:, :1])), axis=0) > tuning.UNLIKE_NATS
