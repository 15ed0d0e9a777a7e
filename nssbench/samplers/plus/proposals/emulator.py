"""An emulator of a costly likelihood, which is fitted to the latest calls."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.compiling import call
from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.kernels.slice import Level
from nssbench.samplers.plus.proposals.network import Network, train


class Frame(NamedTuple):
    """Standardises a network's inputs and its output. An angle enters by its cosine and its sine.

    Attributes:
        angles, frequencies: The periodic coordinates, and 2π over each one's period.
        mean, whitener: Those of the inputs.
        reach: The squared radius beyond which no call has been high.
        level, spread: ln L is level + spread × the output.
    """

    angles: Any
    frequencies: Any
    mean: Any
    whitener: Any
    reach: Any
    level: Any
    spread: Any

    def inputs(self, positions: Any) -> Any:
        xp = positions.__array_namespace__()
        phases, is_angle = (
            positions[..., self.angles] * self.frequencies,
            xp.arange(positions.shape[-1])[:, None] == self.angles,
        )
        plain = xp.where(is_angle.any(axis=1), xp.cos(phases) @ is_angle.T, positions)
        return (xp.concat([plain, xp.sin(phases)], axis=-1) - self.mean) @ self.whitener


class Surrogate(NamedTuple):
    """What stands in for ln L: slope × the network's output + offset, up to a ceiling."""

    network: Network
    frame: Frame
    slope: Any
    offset: Any
    ceiling: Any

    def __call__(self, position: Array) -> Array:
        return jnp.minimum(self.slope * self.output(position) + self.offset, self.ceiling)

    def output(self, position: Array) -> Array:
        inputs = self.frame.inputs(position).astype(jnp.float32)
        # Far from its data a network invents peaks.
        return self.network(inputs) - jnp.maximum(jnp.sum(inputs**2, axis=-1) - self.frame.reach, 0) / 4

    def bare(self) -> "Surrogate":
        """The same with the network's output as it is."""
        one = np.ones_like(self.slope)
        return self._replace(slope=one, offset=np.asarray(0 * one), ceiling=np.asarray(np.inf * one))


@dataclass
class Emulator:
    """A network, the calls that it learns from, and how well it has done.

    Attributes:
        positions, values: The latest calls, with the newest last.
        error: The network's usual error at new points, in units of the frame's spread.
        acceptance: The share of the last walk's ends that the real likelihood accepted.
        num_sweeps: Those that the next walk takes beyond its first.
        num_moves, num_failures: The moves so far, and those that had to be made on the real likelihood.
    """

    positions: np.ndarray
    values: np.ndarray
    network: Network | None = None
    frame: Frame | None = None
    error: float = tuning.MOST_NETWORK_ERROR
    acceptance: float = 1.0
    num_sweeps: int = 0
    num_moves: int = 0
    num_failures: int = 0

    def remember(self, points: Points) -> None:
        points = points.take(np.isfinite(points.log_prior))
        self.positions = np.concatenate([self.positions, points.position])[-tuning.REMEMBERED_CALLS :]
        self.values = np.append(self.values, points.log_likelihood)[-tuning.REMEMBERED_CALLS :]

    def fit(
        self, rng: np.random.Generator, periods: np.ndarray, cloud: Points, level: float, num_steps: int
    ) -> None:
        """Trains the network further, in the region of these points and for ln L near or above a level."""
        dtype, angles = cloud.position.dtype, np.flatnonzero(periods)
        # While the threshold is −∞, the level to learn is the edge of what the likelihood allows.
        level = max(level, float(cloud.log_likelihood[np.isfinite(cloud.log_likelihood)].min()))
        rises = cloud.log_likelihood[cloud.log_likelihood >= level] - level
        spread, size = 2 * float(rises.mean()) or 1.0, len(periods) + len(angles)
        frame = Frame(angles, 2 * np.pi / periods[angles], 0, np.eye(size), 0, level, spread)
        inputs = frame.inputs(cloud.position)
        covariance = np.atleast_2d(np.cov(inputs.T))
        factor = np.linalg.cholesky(
            covariance + np.diag(tuning.RIDGE * np.diag(covariance) + np.finfo(dtype).tiny)
        )
        frame = frame._replace(mean=inputs.mean(axis=0), whitener=np.linalg.inv(factor).T)

        inputs = frame.inputs(np.concatenate([self.positions, cloud.position]))
        values = (np.append(self.values, cloud.log_likelihood) - level) / spread
        values, squares = np.maximum(values, tuning.LOWEST_VALUE), np.square(inputs).sum(axis=1)
        is_high = values > tuning.FAR_BELOW
        reach = tuning.REACH_OF_NETWORK * squares[values > tuning.FAR_BELOW / 2].max()
        is_high, is_low = is_high & (squares < reach), ~is_high & (squares < reach)
        # A chain sticks where the network is too low, which is likeliest in a tail that few calls have
        # reached.
        odds = is_high * np.sqrt(np.clip(squares / size, 1, tuning.TAIL_ODDS**2))
        odds += is_low * min(tuning.LOW_ODDS * odds.sum() / max(is_low.sum(), 1), 1)
        rows = rng.choice(len(odds), 4 * tuning.REMEMBERED_CALLS, p=odds / odds.sum())
        data = inputs[rows].astype(np.float32), values[rows].astype(np.float32), np.int32(num_steps)
        self.network = jax.device_get(call(train, self._start(rng, frame), *data))
        self.frame = Frame._make(
            [angles, *(np.asarray(each, dtype) for each in frame._replace(reach=reach)[1:])]
        )

    def _start(self, rng: np.random.Generator, frame: Frame) -> Network:
        """The last network in a new frame, but for the size: a region that only shrinks looks the same."""
        if not (self.network and self.frame):
            return Network.random(rng, len(frame.mean))
        matrix = np.linalg.solve(frame.whitener, self.frame.whitener)
        size = np.exp(np.linalg.slogdet(matrix)[1] / len(matrix))
        return self.network.after(matrix / size, (frame.mean - self.frame.mean) @ self.frame.whitener)

    def surrogate(self, level: Level) -> Surrogate:
        """What takes the likelihood's place in this density. It is wider, so that chains reach it all."""
        assert self.network and self.frame
        if level.beta:
            slope = self.frame.spread * (1 - tuning.WIDENING / math.sqrt(self.positions.shape[1] + 1))
            numbers: tuple[float, ...] = (
                slope,
                0,
                slope * (self.values.max() - self.frame.level) / self.frame.spread + 1,
            )
        else:
            numbers = 1 / self.error, tuning.MARGIN, 0
        return Surrogate(
            self.network, self.frame, *(np.asarray(each, self.frame.mean.dtype) for each in numbers)
        )

    def measure(self, outputs: np.ndarray, values: np.ndarray) -> None:
        """Sets `error` from the network's outputs at new points, and ln L there."""
        assert self.frame
        misses = np.abs(outputs - (values - self.frame.level) / self.frame.spread)
        self.error = float(np.clip(np.median(misses), tuning.LEAST_NETWORK_ERROR, tuning.MOST_NETWORK_ERROR))
