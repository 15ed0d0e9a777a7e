"""Hamiltonian Monte Carlo along the coordinates that have a gradient, and Metropolis steps along the others.

A leapfrog trajectory keeps volume and is reversible, whatever force drives it. So Metropolis's test makes it
leave the density invariant even where the gradient is wrong, or is cut to zero for not being finite.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.kernels.leapfrog import Metric, Place, Plan
from nssbench.samplers.plus.kernels.slice import Level
from nssbench.samplers.plus.proposals.gaussian import Gaussian


class Sloped(NamedTuple):
    """Points, with the gradient at each of the log prior plus a power of the likelihood."""

    points: Points
    slopes: np.ndarray

    def take(self, rows: np.ndarray) -> "Sloped":
        return Sloped(self.points.take(rows), self.slopes[rows])

    def where(self, mask: np.ndarray, other: "Sloped") -> "Sloped":
        """These where `mask` holds, and the other's elsewhere."""
        pairs = zip((*self.points, self.slopes), (*other.points, other.slopes), strict=True)
        *points, slopes = (np.where(mask, ours.T, theirs.T).T for ours, theirs in pairs)
        return Sloped(Points(*points), slopes)


class Hamiltonian(NamedTuple):
    """Moves chains, each with the mass matrix of its own Gaussian.

    Attributes:
        device: Evaluates the model.
        gaussians, rows: The Gaussians, and the chains that each one serves.
        power: That of the likelihood in the density.
        contains: Says which positions a chain may have, where a Gaussian ties it to one copy of the
            posterior.
    """

    device: Device
    gaussians: list[Gaussian]
    rows: Sequence[slice | np.ndarray]
    power: float = 1.0
    contains: Callable[[np.ndarray], np.ndarray] | None = None

    def at(self, positions: np.ndarray) -> Sloped:
        return Sloped(*self.device.differentiate(positions, self.power))

    def draw(self, rng: np.random.Generator, count: int) -> Sloped:
        """A draw for each chain from its Gaussian."""
        scores = rng.standard_normal((count, self.device.dimension), self.device.dtype)
        return self.at(
            self._by_gaussian(lambda gaussian, rows: gaussian.mean + gaussian.stride(rows), scores)
        )

    def log_ratios(self, states: Sloped) -> np.ndarray:
        """ln(the density / the chain's Gaussian)."""
        heights = self._heights(states)
        for gaussian, rows in zip(self.gaussians, self.rows, strict=True):
            heights[rows] -= gaussian.log_density(states.points.position[rows])
        return heights

    def step(
        self,
        rng: np.random.Generator,
        start: Sloped,
        step_size: float,
        max_steps: int,
        blend: float = 1.0,
        turns: float = 1.0,
    ) -> tuple[Sloped, float]:
        """Moves every chain once.

        Args:
            rng: The random numbers.
            start: Where the chains are.
            step_size: The longest leapfrog step, in a Gaussian's standard deviations.
            max_steps: The most leapfrog steps.
            blend: The moves leave density^blend × Gaussian^(1 − blend) invariant.
            turns: The trajectory's length, in quarter turns.

        Returns:
            The chains, and their mean chance of acceptance.
        """
        device = self.device
        if (
            blend == 1
            and device.is_smooth.all()
            and device.counts["host_leaps"] < tuning.LEAPS_BEFORE_COMPILING
        ):
            end, chances = self._step_on_host(
                rng, start, step_size, int(_lengths(step_size, max_steps, turns))
            )
        else:
            end, (chances,), _ = self._fly(
                rng, start, np.array([step_size]), max_steps, np.array([blend]), turns
            )
        if self.contains:
            is_inside = self.contains(end.points.position)
            end, chances = end.where(is_inside, start), chances * is_inside
        return self._metropolis(rng, end, blend), float(_mean(chances))

    def anneal(
        self, rng: np.random.Generator, states: Sloped, step_sizes: np.ndarray, blends: np.ndarray
    ) -> tuple[Sloped, np.ndarray, np.ndarray]:
        """Takes a short step at each of at most `HMC_STEPS_AT_ONCE` blends.

        Returns:
            The chains, the mean chance of acceptance of each step, and the `log_ratios` after each.
        """
        if self.device.is_smooth.all() and not self.contains:
            states, chances, log_ratios = self._fly(
                rng, states, step_sizes, tuning.RUNG_LEAPFROG_STEPS, blends
            )
            return states, _mean(chances), log_ratios
        # The host has a part in each step.
        acceptances, log_ratios = np.zeros(len(blends)), np.zeros((len(blends), len(states.slopes)))
        for row, (step_size, blend) in enumerate(zip(step_sizes, blends, strict=True)):
            states, acceptances[row] = self.step(rng, states, step_size, tuning.RUNG_LEAPFROG_STEPS, blend)
            log_ratios[row] = self.log_ratios(states)
        return states, acceptances, log_ratios

    def _step_on_host(
        self, rng: np.random.Generator, start: Sloped, step_size: float, length: int
    ) -> tuple[Sloped, np.ndarray]:
        """A plain trajectory with a call for each gradient, and each chain's chance of acceptance."""
        sizes, momenta = (
            step_size * np.sqrt(rng.random((len(start.slopes), 1))),
            rng.normal(size=start.slopes.shape),
        )
        end, energy = start, np.sum(momenta**2, axis=1) / 2 - self._heights(start)
        self.device.counts["host_leaps"] += length
        for index in range(length):
            momenta += (sizes if index else sizes / 2) * self._by_gaussian(Gaussian.force, end.slopes)
            end = self.at(end.points.position + self._by_gaussian(Gaussian.stride, sizes * momenta))
        momenta += sizes / 2 * self._by_gaussian(Gaussian.force, end.slopes)
        gain = energy - np.sum(momenta**2, axis=1) / 2 + self._heights(end)
        chances = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        return end.where(rng.random(len(gain)) < chances, start), np.where(energy < np.inf, chances, np.nan)

    def _fly(
        self,
        rng: np.random.Generator,
        start: Sloped,
        step_sizes: np.ndarray,
        max_steps: int,
        blends: np.ndarray,
        turns: float = 1.0,
    ) -> tuple[Sloped, np.ndarray, np.ndarray]:
        """The chains after these trajectories, with a row of chances and one of log ratios for each."""
        device, dtype, count = self.device, self.device.dtype, len(blends)
        lengths = _lengths(step_sizes, max_steps, turns)
        columns = step_sizes.astype(dtype), lengths, blends.astype(dtype)
        plan = Plan._make(
            [
                *(np.resize(each, tuning.HMC_STEPS_AT_ONCE) for each in columns),
                np.int32(count),
                dtype.type(self.power),
            ]
        )
        gaussians, is_free = zip(*(each.holding(~device.is_smooth) for each in self.gaussians), strict=True)
        turned, is_diagonal = (
            self._replace(gaussians=list(gaussians)),
            all(each.axes.ndim == 1 for each in gaussians),
        )
        metric = Metric(
            np.array([each.axes if is_diagonal else each.matrix for each in gaussians]) * device.is_smooth,
            np.array(
                [np.ones_like(each.mean) if each.stiffness is None else each.stiffness for each in gaussians],
                dtype,
            ),
            np.array(is_free),
        )
        scores = turned._by_gaussian(Gaussian.scores, start.points.position)
        place = Place._make(
            [*start.points, start.slopes, scores, turned._by_gaussian(Gaussian.force, start.slopes)]
        )
        end, (chances, log_ratios) = [each.copy() for each in place[:4]], np.zeros((2, count, len(scores)))
        for owners, rows, needed in _tiles([np.arange(len(scores))[each] for each in self.rows], device):
            tiles = Place(*(column[rows] for column in place))
            flight = device.fly(rng, Metric(*(table[owners] for table in metric)), plan, tiles, needed)
            for column, moved in zip(end, flight.chains, strict=False):
                column[rows[needed]] = moved[needed]
            chances[:, rows[needed]] = flight.chances[:count, needed]
            log_ratios[:, rows[needed]] = flight.log_ratios[:count, needed]
        for gaussian, members in zip(gaussians, self.rows, strict=True):
            log_ratios[:, members] -= gaussian.log_density(gaussian.mean[None])
        return Sloped(Points(*end[:3]), end[3] * device.is_smooth), chances, log_ratios

    def _metropolis(self, rng: np.random.Generator, states: Sloped, blend: float) -> Sloped:
        """Random-walk steps of many lengths, each along one of the coordinates that have no gradient."""
        rough, rows = np.flatnonzero(~self.device.is_smooth), np.arange(len(states.slopes))
        if not len(rough):
            return states

        def log_density(states: Sloped) -> np.ndarray:
            return self._heights(states) - ((1 - blend) * self.log_ratios(states) if blend < 1 else 0)

        spreads = self._by_gaussian(
            lambda each, rows: np.linalg.norm(each.matrix, axis=0) + 0 * rows, states.slopes
        )
        for _ in range(tuning.METROPOLIS_STEPS * len(rough)):
            positions, columns = states.points.position.copy(), rng.choice(rough, len(rows))
            lengths = spreads[rows, columns] * rng.lognormal(size=len(rows))
            positions[rows, columns] += lengths * rng.standard_normal(len(rows))
            trials = self.at(positions)
            is_accepted = log_density(trials) - log_density(states) > -rng.standard_exponential(len(rows))
            states = trials.where(is_accepted, states)
        return states

    def _heights(self, states: Sloped) -> np.ndarray:
        position, log_prior, log_likelihood = states.points
        heights = Level(-np.inf, self.power)(
            Points(None, log_prior.astype(float), log_likelihood.astype(float))
        )
        return np.where(self.contains(position), heights, -np.inf) if self.contains else heights

    def _by_gaussian(
        self, method: Callable[[Gaussian, np.ndarray], np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        mapped = np.empty_like(values)
        for gaussian, rows in zip(self.gaussians, self.rows, strict=True):
            mapped[rows] = method(gaussian, values[rows])
        return mapped


def adapted(step_size: np.ndarray | float, acceptance: np.ndarray | float) -> np.ndarray:
    """The next step size: a fifth of this one if nothing was accepted, and 1.7 times it if all was."""
    return np.minimum(
        step_size * np.exp(2.1 * (acceptance - np.float64(tuning.WANTED_ACCEPTANCE))), tuning.MAX_STEP_SIZE
    )


def _lengths(step_sizes: np.ndarray | float, max_steps: int, turns: float) -> np.ndarray:
    return np.minimum(np.ceil(turns * tuning.TRAJECTORY / step_sizes), max_steps).astype(np.int32)


def _mean(chances: np.ndarray) -> np.ndarray:
    """A chain of zero density has no chance to count, as it says nothing of the step size."""
    return np.nansum(chances, axis=-1) / np.maximum(np.sum(~np.isnan(chances), axis=-1), 1)


def _tiles(groups: list[np.ndarray], device: Device) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Cuts groups of chains into batches of tiles: two wide ones, or many narrow ones if that pads less.

    Yields:
        Each tile's group, its chains, and which of those are no padding.
    """

    def num_batches(shape: tuple[int, int]) -> int:
        return math.ceil(sum(math.ceil(len(rows) / shape[1]) for rows in groups) / shape[0])

    narrow = max(tuning.MIN_CHAINS_IN_MODE, device.dimension // 8)
    shapes = [(2, math.ceil(device.gradient_size / 2)), (device.gradient_size // narrow + 3, narrow)]
    num_tiles, width = shape = min(shapes, key=lambda shape: num_batches(shape) * math.prod(shape))
    tiles = [
        (group, np.resize(rows[first : first + width], width), first + np.arange(width) < len(rows))
        for group, rows in enumerate(groups)
        for first in range(0, len(rows), width)
    ]
    tiles += [(*tiles[-1][:2], np.zeros(width, bool))] * (num_batches(shape) * num_tiles - len(tiles))
    for first in range(0, len(tiles), num_tiles):
        owners, rows, needed = map(np.array, zip(*tiles[first : first + num_tiles], strict=True))
        yield owners, rows, needed
