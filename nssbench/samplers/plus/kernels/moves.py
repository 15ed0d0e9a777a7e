"""The moves of `nss_plus`, and how many of each a chain gets.

For any fixed mixture, each move leaves any density invariant. How many are made follows from the move before,
and never from where the chains are now.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.kernels.hmc import Hamiltonian, Sloped, adapted
from nssbench.samplers.plus.kernels.slice import Level
from nssbench.samplers.plus.proposals.gaussian import Gaussian
from nssbench.samplers.plus.proposals.mixture import Mixture, groups_of


class Chains(NamedTuple):
    """Points on the host, with what `Mixture.locate` says of them."""

    points: Points
    mode: np.ndarray
    height: np.ndarray

    @classmethod
    def at(cls, points: Points, mixture: Mixture) -> "Chains":
        """Each point is also brought into its mode's chart."""
        modes, heights = mixture.locate(points.position)
        return cls(points._replace(position=mixture.wrap(points.position, modes)), modes, heights)

    def take(self, rows: np.ndarray) -> "Chains":
        return Chains(self.points.take(rows), self.mode[rows], self.height[rows])

    def where(self, mask: np.ndarray, other: "Chains") -> "Chains":
        """These where `mask` holds, and the other's elsewhere."""
        return other.joined(self).take(np.arange(len(mask)) + mask * len(mask)) if mask.any() else other

    def with_rows(self, rows: np.ndarray, other: "Chains") -> "Chains":
        """These with the other's chains in some of the rows."""
        order = np.arange(len(self.mode))
        order[rows] = len(order) + np.arange(len(rows))
        return self.joined(other).take(order)

    def joined(self, other: "Chains") -> "Chains":
        mode, height = map(np.concatenate, zip(self[1:], other[1:], strict=True))
        return Chains(join(self.points, other.points), mode, height)


def join(*parts: Points) -> Points:
    """The points of all parts, in order, on the host."""
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


class Pace(NamedTuple):
    """A move is some independence proposals and then slice steps, or HMC if it has a `step_size`."""

    num_proposals: int
    num_steps: int
    step_size: float = 0.0


class Mover(NamedTuple):
    """Moves chains under one density and one mixture."""

    device: Device
    level: Level
    mixture: Mixture

    def propose(
        self, rng: np.random.Generator, origins: Chains, modes: np.ndarray
    ) -> tuple[Chains, np.ndarray]:
        """Returns a draw from each of `modes`, a column a chain, and ln(density / its height).

        A draw that lands in another mode, or in another copy of the posterior, counts as zero density. So
        any given point can have been proposed in one way only, and its height is the proposal's density.
        """
        points, is_nan = self.device.evaluate(self.mixture.draw(rng, modes.ravel()))
        matters = points.log_prior.reshape(modes.shape) > origins.points.log_prior - tuning.NEGLIGIBLE_NATS
        self.device.counts["nan_evals"] += int(np.count_nonzero(is_nan & matters.ravel()))
        if self.device.emulator:
            self.device.emulator.remember(points)
        trials = Chains.at(points, self.mixture)
        is_valid = (trials.mode == modes.ravel()) & np.isfinite(trials.height)
        is_valid &= self.mixture.contains(points.position, modes.ravel())
        return trials, np.where(is_valid, self.level(points) - trials.height, -np.inf).reshape(modes.shape)

    def independence(
        self, rng: np.random.Generator, chains: Chains, num_proposals: int, num_roaming: int = 0
    ) -> tuple[Chains, np.ndarray, np.ndarray]:
        """Independence Metropolis-Hastings steps, whose proposals are all evaluated at once.

        The first `num_roaming` chains propose from the whole mixture, and the others from their own mode.

        Returns:
            The chains, each one's acceptances, and the proposals' log ratios as `propose` gives them.
        """
        size = len(chains.mode)
        accepted, rows = np.zeros(size, int), np.arange(size)
        if not num_proposals:
            return chains, accepted, np.zeros((0, size))
        modes, edges = np.tile(chains.mode, (num_proposals, 1)), np.cumsum(self.mixture.weights)
        modes[:, :num_roaming] = np.searchsorted(
            edges / edges[-1], rng.random((num_proposals, num_roaming)), "right"
        )
        trials, log_ratios = self.propose(rng, chains, modes)
        current = self.level(chains.points) - chains.height
        for index, proposed in enumerate(log_ratios, 1):
            accept = proposed - current > -rng.standard_exponential(size)
            current, rows = (
                np.where(accept, proposed, current),
                np.where(accept, rows % size + index * size, rows),
            )
            accepted += accept
        self.device.counts.update(jumps=log_ratios.size, accepted_jumps=int(accepted.sum()))
        return chains.joined(trials).take(rows), accepted, log_ratios

    def sweep(self, rng: np.random.Generator, chains: Chains, num_steps: int) -> tuple[Chains, np.ndarray]:
        """Slice steps along the axes of each chain's mode.

        A sweep that ends in another mode is undone, so that a sweep and its reverse use the same axes.

        Returns:
            The chains, and the mode that each one's sweep ended in.
        """
        axes = self.mixture.axes
        points = self.device.sweep(rng, self.level, axes, chains.points, chains.mode, num_steps)
        return self._confined(chains, points)[:2]

    def hmc(
        self, rng: np.random.Generator, chains: Chains, step_size: float, hmc: Hamiltonian | None = None
    ) -> Iterator[tuple[Chains, np.ndarray, float]]:
        """HMC steps, by default with the mass matrix of each chain's mode. Each is undone as a sweep is.

        Yields:
            The chains, the mode that each one's step ended in, and the next step size.
        """
        if not hmc:
            modes, rows = zip(*groups_of(chains.mode), strict=True)
            gaussians = [Gaussian.of_mode(self.mixture, mode, self.device.dtype) for mode in modes]
            hmc = Hamiltonian(self.device, gaussians, list(rows))
        start = hmc.at(chains.points.position)
        while True:
            # Now and then a trajectory is long, as only such a one gets far into a heavy tail.
            turns = (1 - rng.random()) ** -0.5
            end, acceptance = hmc.step(rng, start, step_size, tuning.MAX_LEAPFROG_STEPS, turns=turns)
            chains, reached, has_left = self._confined(chains, end.points)
            start = Sloped(chains.points, start.where(has_left, end).slopes)
            step_size = float(adapted(step_size, acceptance))
            yield chains, reached, step_size

    def _confined(self, chains: Chains, points: Points) -> tuple[Chains, np.ndarray, np.ndarray]:
        moved = Chains.at(points, self.mixture)
        is_copy = ~self.mixture.domain.contains(points.position)
        has_left, reached = is_copy | (moved.mode != chains.mode), np.where(is_copy, chains.mode, moved.mode)
        return chains.where(has_left, moved), reached, has_left

    def next_pace(
        self,
        pace: Pace,
        modes: np.ndarray,
        accepted: np.ndarray,
        least: Pace,
        most_proposals: int,
        hits: float,
    ) -> Pace:
        """Enough proposals for `hits` acceptances a chain, and sweeps for the chains that get far fewer."""
        acceptance = accepted.mean() / max(pace.num_proposals, 1)
        wanted = (
            0 if acceptance < tuning.USELESS_ACCEPTANCE else min(math.ceil(hits / acceptance), most_proposals)
        )
        # The mode that proposals serve worst sets the length of the sweep. A few stray chains do not.
        stuck = np.max(self.mixture.tally(modes, accepted < hits / 3) / (self.mixture.tally(modes) + 5))
        num_steps = math.ceil(self.device.dimension * min(2 * stuck, 1))
        return Pace(max(wanted, least.num_proposals), max(num_steps, least.num_steps), pace.step_size)
