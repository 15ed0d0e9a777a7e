"""What a run learns from its first draws: the prior's scale, and which coordinates have a gradient."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from nssbench.model.model import Points
from nssbench.result import Result
from nssbench.samplers.driver.program import check_prior_draws
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import LogZ
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.explorer import distance_to_go, weighted_result
from nssbench.samplers.plus.kernels.slice import POSTERIOR


class Prior(NamedTuple):
    """Draws from the prior: `points` are evaluated, and `positions` begin with theirs."""

    points: Points
    positions: np.ndarray

    @classmethod
    def drawn(cls, rng: np.random.Generator, device: Device, count: int) -> "Prior":
        positions = device.draw(rng, max(count, tuning.NUM_PRIOR_DRAWS))
        points, is_nan = device.evaluate(positions[:count])
        flags = {
            "nan_evals": is_nan,
            "supported_prior_draws": np.isfinite(points.log_prior),
            "finite_prior_draws": np.isfinite(points.log_likelihood),
            "infinite_prior_draws": np.isposinf(points.log_likelihood),
        }
        found = Counter({name: int(np.count_nonzero(flag)) for name, flag in flags.items()})
        device.counts.update(found)
        check_prior_draws(Counter({"likelihood_evals": count, **found}))
        return cls(points, positions)

    @property
    def allowed(self) -> Points:
        """The points whose likelihood is above zero."""
        return self.points.take(np.isfinite(self.points.log_likelihood))

    def scale(self) -> np.ndarray:
        """The interquartile range of each coordinate."""
        scale = np.subtract(*np.quantile(self.positions.astype(float), [0.75, 0.25], axis=0))
        return np.where(scale > 0, scale, 1)

    def result(self, device: Device) -> Result:
        """The draws as an importance sample, for a run that got no further."""
        values = self.points.log_likelihood.astype(float)
        log_z = float(np.logaddexp.reduce(values)) - math.log(len(values))
        return weighted_result(
            device, self.points, values, LogZ(log_z, distance_to_go(values, device.dimension))
        )

    def smooth_coordinates(self, rng: np.random.Generator, device: Device) -> np.ndarray:
        """Those along which the gradient is right, and the likelihood has no steps."""
        positions, dimension = self.allowed.position.astype(float), device.dimension
        if not device.has_gradient or len(positions) < tuning.NUM_LINES:
            return np.zeros(dimension, bool)

        def are_smooth(directions: np.ndarray, count: int) -> np.ndarray:
            starts, ends = positions[rng.integers(len(positions), size=(2, count * len(directions)))]
            fails, is_tested = _test_lines(
                device, starts, np.repeat(directions, count, axis=0) * (ends - starts)
            )
            return fails.reshape(-1, count).sum(axis=1) <= tuning.FAILING_SHARE * is_tested.reshape(
                -1, count
            ).sum(axis=1)

        is_whole = are_smooth(np.ones((1, dimension)), 4 * tuning.NUM_LINES).all()
        return np.ones(dimension, bool) if is_whole else are_smooth(np.eye(dimension), tuning.NUM_LINES)


def _test_lines(device: Device, starts: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follows the half of each line where the gradient foretells the change worse.

    A break stays as large as it was. A wrong gradient shows in the better half too, which a kink does not.

    Returns:
        Which lines fail, and which had any change to test.
    """

    def at(shares: np.ndarray) -> np.ndarray:
        points, slopes = device.differentiate(starts + shares[:, None] * steps)
        # Where the density is steep, as between two close particles, the position's rounding counts most.
        size = np.abs(points.log_prior) + np.abs(points.log_likelihood)
        size = size + np.abs(slopes * points.position).sum(axis=1)
        return np.array([shares, POSTERIOR(points), np.einsum("ij,ij->i", slopes, steps), size], float)

    def mismatch(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.abs(right[1] - left[1] - (right[0] - left[0]) * (left[2] + right[2]) / 2)

    left, right = at(np.zeros(len(starts))), at(np.ones(len(starts)))
    (is_wrong, is_tested), worst = np.zeros((2, len(starts)), bool), []
    for _ in range(tuning.NUM_HALVINGS):
        middle = at((left[0] + right[0]) / 2)
        halves, rounding = (
            [mismatch(left, middle), mismatch(middle, right)],
            tuning.ROUNDINGS * np.finfo(device.dtype).eps * middle[3],
        )
        is_left = halves[0] > halves[1]
        change = np.abs(middle[1] - np.where(is_left, right[1], left[1]))
        is_resolved = np.isfinite(halves[0] + halves[1]) & (change > rounding)
        is_wrong = np.where(is_resolved, np.minimum(*halves) > tuning.MAX_MISMATCH * change, is_wrong)
        is_tested |= is_resolved
        worst.append(np.maximum(*halves))
        left, right = np.where(is_left, left, middle), np.where(is_left, middle, right)
    has_break = np.isfinite(worst[-1]) & (
        worst[-1] > np.maximum(worst[-4] / 2, rounding + tuning.LEAST_BREAK)
    )
    return is_wrong | has_break, is_tested | has_break
