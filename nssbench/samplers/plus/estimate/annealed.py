"""Bidirectional annealed importance sampling, for a posterior that no fitted density is close to.

A forward path anneals a draw of a Gaussian to the posterior (Neal 2001), and a backward path takes a chain
down the same rungs. Their log weights take the places of a plain bridge's log ratios (Crooks 2000). The end
of a forward path is also proposed to its chain, which is an independence proposal in the space of paths.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from nssbench.metrics.bridge import asymmetry
from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.estimate.bridge import Effort, Window, no_counts, spread_chains
from nssbench.samplers.plus.estimate.schedule import Schedule
from nssbench.samplers.plus.kernels.hmc import Hamiltonian, Sloped
from nssbench.samplers.plus.kernels.moves import Chains, Mover, Pace, join
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.clusters import join_cells
from nssbench.samplers.plus.proposals.gaussian import Gaussian, fit_reference
from nssbench.samplers.plus.proposals.mixture import Mixture, fit_mixture, groups_of


@dataclass
class Paths:
    """The paths that are under way, with their log weights so far."""

    forward: Sloped
    backward: Sloped
    forward_log_weights: np.ndarray
    backward_log_weights: np.ndarray
    rung: int = 1


@dataclass(kw_only=True)
class AnnealedWindow(Window):
    """A window whose move is some HMC steps of each chain, and then one path in each direction.

    Attributes:
        gaussians: Two Gaussians for each mode. Each serves half of its chains, and is fitted to the other
            half.
        num_fitted: How many states of a chain they were fitted to.
        schedule: The rungs.
        paths, num_hmc_steps: The paths of the move that is under way, and the HMC steps before them.
        renewals: The paths that a chain has accepted on average, in all windows.
        last_size, last_variance: The last schedule of another size, and the variance of its log weights.
    """

    is_annealed: ClassVar[bool] = True

    gaussians: list[Gaussian]
    num_fitted: int
    schedule: Schedule
    paths: Paths | None = None
    num_hmc_steps: int = 0
    renewals: float = 0.0
    last_size: int = 0
    last_variance: float = 0.0

    @classmethod
    def first(
        cls,
        rng: np.random.Generator,
        device: Device,
        mixture: Mixture,
        pool: Points,
        weights: np.ndarray,
        step_size: float,
    ) -> "AnnealedWindow":
        """Starts chains from weighted points, fits the Gaussians to their steps, and runs a pilot path."""
        mixture, rows, shares = spread_chains(
            rng, mixture, pool, weights, device.gradient_size, tuning.MIN_PATHS_IN_MODE
        )
        chains, mover = Chains.at(pool.take(rows), mixture), Mover(device, POSTERIOR, mixture)
        half = np.bincount(chains.mode).max() / 2
        num_kept = max(
            math.ceil(2 * tuning.MIN_DRAWS_PER_DIMENSION * device.dimension / half), tuning.MIN_HMC_STEPS
        )
        steps = itertools.islice(mover.hmc(rng, chains, step_size), tuning.MIN_HMC_STEPS + num_kept)
        *_, (chains, _, step_size) = visited = list(steps)[tuning.MIN_HMC_STEPS :]
        gaussians = _cross_fitted(device, mixture, chains, [each.points for each, _, _ in visited])
        schedule = Schedule.from_pilot(rng, _hamiltonian(device, gaussians, mixture, chains), len(rows))
        plain = mixture, chains, Pace(1, 0, step_size), shares, 1, *no_counts(mixture, chains)
        return cls(*plain, gaussians=gaussians, num_fitted=num_kept, schedule=schedule)

    @classmethod
    def after(
        cls, rng: np.random.Generator, device: Device, window: Window, others: np.ndarray
    ) -> "AnnealedWindow":
        """Takes over from a plain window, whose shares are in doubt, and from other draws of the posterior.

        Its modes are joined unless they lie far apart. A path can fill a wide and curved mode, but the
        Gaussian of one slice of it would not reach all that falls to that slice.
        """
        pool = join(window.chains.points, device.evaluate(others)[0])
        weights = np.append(window.draws()[1], np.full(len(others), 2 / len(others)))
        positions = window.mixture.domain.chart(pool.position).wrap(pool.position)
        groups = join_cells(
            (positions - positions.mean(axis=0)) / device.scale,
            window.mixture.nearest(positions)[0],
            tuning.FAR_APART,
        )
        mixture = fit_mixture(positions, groups, window.mixture.domain)
        return cls.first(rng, device, mixture, pool, weights, window.pace.step_size or tuning.FIRST_STEP_SIZE)

    @property
    def has_mixed(self) -> bool:
        """Whether the chains have forgotten their starts, by HMC steps or by paths, and do not lag."""
        if not (self.reading and not self.reading.is_lagging):
            return False
        return (
            self.reading.autocorrelation < tuning.MAX_PATH_AUTOCORRELATION
            or self.renewals > tuning.MIN_RENEWALS
        )

    @property
    def is_diffusive(self) -> bool:
        return False

    @property
    def is_slow(self) -> bool:
        return False

    @property
    def is_good(self) -> bool:
        return len(self.own) >= tuning.LONG_WINDOW

    def goal(self, effort: Effort) -> float:
        return effort.tolerance or min(
            tuning.PATH_ERROR * max(self._work(effort) / tuning.PATH_WORK, 1), tuning.MOST_PATH_ERROR
        )

    def least_shortfall(self, effort: Effort) -> float:
        """While that is cheap, a pass waits for slow chains, as only they reach a tail that paths miss."""
        assert self.reading
        is_patient = self._work(effort) < 3 * tuning.PATH_WORK and not effort.tolerance
        is_frozen = len(self.own) > tuning.LONG_WINDOW and self.reading.autocorrelation > tuning.FROZEN
        return (is_patient and not is_frozen) * self.reading.autocorrelation / tuning.MAX_SLOW_AUTOCORRELATION

    def is_out_of_reach(self, effort: Effort) -> bool:
        assert self.reading
        is_adrift = not effort.is_settled and effort.cost_ratio > tuning.MAX_UNSETTLED_COST
        is_rough = (
            effort.num_windows >= tuning.MAX_ROUGH_WINDOWS
            and self.reading.log_z.error > tuning.MOST_PATH_ERROR
        )
        return is_adrift or is_rough or self._work(effort) > tuning.MAX_WORK

    def diagnostics(self) -> dict[str, int]:
        return {"num_rungs": self.schedule.size}

    def _work(self, effort: Effort) -> int:
        return effort.num_evals * (self.mixture.means.shape[1] + tuning.CALL_OVERHEAD)

    def move(self, rng: np.random.Generator, device: Device, hits: float) -> None:
        """Takes the next few HMC steps of the move, and a reading if they end the last move."""
        hmc = _hamiltonian(device, self.gaussians, self.mixture, self.chains)
        wanted = max(tuning.MIN_HMC_STEPS, self.schedule.size // tuning.RUNGS_PER_STEP)
        if self.num_hmc_steps < wanted:
            self._take_hmc_steps(rng, hmc, min(wanted - self.num_hmc_steps, tuning.HMC_STEPS_AT_ONCE))
        elif not self.paths:
            forward, backward = hmc.draw(rng, len(self.accepted)), hmc.at(self.chains.points.position)
            first = self.schedule.rise(0, hmc, hmc.log_ratios(forward))
            last = self.schedule.rise(self.schedule.size - 1, hmc, hmc.log_ratios(backward))
            self.paths = Paths(forward, backward, first, last)
        elif self.paths.rung < self.schedule.size:
            self._climb(rng, hmc, self.paths)
        else:
            self._propose_ends(rng, self.paths)
            self.paths, self.num_hmc_steps = None, 0
            self.reading = self.read() if len(self.own) == self.length else None

    def followed(
        self, rng: np.random.Generator, device: Device, least_share: float, goal: float, age: int
    ) -> "AnnealedWindow":
        """The next window, less the modes under `least_share`. Its paths are longer if that serves `goal`."""
        assert self.reading
        (kept, weights), is_heavy = self.draws(), self.reading.shares >= least_share
        heavy = np.flatnonzero(is_heavy[self.chains.mode])
        pool, batch = self.chains.points.take(heavy), device.gradient_size
        mixture, rows, shares = spread_chains(
            rng, self.mixture, pool, weights[heavy], batch, tuning.MIN_PATHS_IN_MODE
        )
        rows, gaussians = heavy[rows], list(itertools.compress(self.gaussians, np.repeat(is_heavy, 2)))
        chains = Chains.at(self.chains.points.take(rows), mixture)
        if 3 * len(kept) >= 2 * self.num_fitted:
            gaussians = _cross_fitted(device, mixture, chains, [each.take(rows) for each in kept])
        size, variance = self.schedule.size, _variance(self.own, self.proposed, self.chains.mode)
        # The variance is friction / size, and a part from what is frozen, which no longer path removes.
        friction = variance * size
        if self.last_size:
            gain = max(self.last_variance - variance, 0) / (1 / self.last_size - 1 / size)
            friction = min(friction, gain)
        growth = min(
            friction / size / tuning.WANTED_VARIANCE,
            (self.reading.log_z.error / goal) ** 2,
            tuning.MAX_GROWTH,
        )
        if growth > tuning.MIN_GROWTH:
            schedule, length, last = self.schedule.respaced(math.ceil(growth * size)), 1, (size, variance)
        else:
            schedule, last = self.schedule.respaced(size), (self.last_size, self.last_variance)
            is_long_enough = self.reading.is_lagging or (self.has_mixed and self.reading.log_z.error < goal)
            length = self.length if is_long_enough else min(2 * self.length, tuning.LONG_WINDOW)
        following = replace(self, mixture=mixture, chains=chains, gaussians=gaussians, schedule=schedule)
        following.last_size, following.last_variance = last
        return following.restarted(shares, length)

    def _lags(self, own: np.ndarray, proposed: np.ndarray, log_zs: np.ndarray, shares: np.ndarray) -> bool:
        parts = [
            np.nan_to_num(asymmetry(own[:, rows], proposed[:, rows], log_zs[mode])) * shares[mode] / len(rows)
            for mode, rows in groups_of(self.chains.mode)
        ]
        scores = np.concatenate(parts)
        return bool(-scores.mean() * math.sqrt(len(scores)) > tuning.LAGGING * scores.std())

    def _take_hmc_steps(self, rng: np.random.Generator, hmc: Hamiltonian, count: int) -> None:
        steps = Mover(hmc.device, POSTERIOR, self.mixture).hmc(rng, self.chains, self.pace.step_size, hmc)
        for chains, reached, step_size in itertools.islice(steps, count):
            np.add.at(self.crossings, (chains.mode, reached), 1)
            self.chains, self.pace = chains, self.pace._replace(step_size=step_size)
            self.keep()
        self.num_hmc_steps += count

    def _climb(self, rng: np.random.Generator, hmc: Hamiltonian, paths: Paths) -> None:
        """Takes the forward paths up some rungs, and the backward paths down as many."""
        schedule = self.schedule
        rungs = np.arange(paths.rung, min(paths.rung + tuning.HMC_STEPS_AT_ONCE, schedule.size))
        paths.forward, up = schedule.climb(rng, hmc, paths.forward, rungs, False)
        paths.backward, down = schedule.climb(rng, hmc, paths.backward, schedule.size - rungs, True)
        paths.forward_log_weights += up
        paths.backward_log_weights += down
        paths.rung += len(rungs)

    def _propose_ends(self, rng: np.random.Generator, paths: Paths) -> None:
        """Proposes each forward path's end to its chain. One that ends in another mode has no weight."""
        ends, rows = Chains.at(paths.forward.points, self.mixture), np.arange(len(self.accepted))
        # A plain bridge's ratios hold their mode's weight, and `read` takes it out again.
        offsets = np.log(self.mixture.weights)[self.chains.mode]
        own = paths.backward_log_weights - offsets
        proposed = np.where(ends.mode == self.chains.mode, paths.forward_log_weights - offsets, -np.inf)
        accept = proposed - own > -rng.standard_exponential(len(rows))
        self.chains = ends.where(accept, self.chains)
        self.accepted, self.num_proposals = self.accepted + accept, self.num_proposals + 1
        self.renewals += float(accept.mean())
        self.own.append(own)
        self.proposed.append(proposed[None])


def _hamiltonian(device: Device, gaussians: list[Gaussian], mixture: Mixture, chains: Chains) -> Hamiltonian:
    hmc, has_copies = Hamiltonian(device, gaussians, _halves(chains)), mixture.domain.num_copies > 1
    is_whole = not (has_copies or device.periods.any())
    return hmc if is_whole else hmc._replace(contains=lambda rows: mixture.contains(rows, chains.mode))


def _halves(chains: Chains) -> list[slice]:
    """The two halves of each mode's chains, which are in the order of their modes."""
    spans = ((rows[0], rows[len(rows) // 2], rows[-1] + 1) for _, rows in groups_of(chains.mode))
    return [part for first, middle, end in spans for part in (slice(first, middle), slice(middle, end))]


def _cross_fitted(device: Device, mixture: Mixture, chains: Chains, visited: list[Points]) -> list[Gaussian]:
    """A Gaussian that is fitted to a chain's own past would flatter it, along all that is slow to change."""
    positions = np.array([mixture.wrap(points.position, chains.mode) for points in visited])
    slopes = device.differentiate(join(*visited).position)[1].reshape(positions.shape)
    gaussians = [
        fit_reference(positions[:, rows], slopes[:, rows]).stiffened(np.concatenate(slopes[:, rows]))
        for rows in _halves(chains)
    ]
    return [gaussians[index ^ 1] for index in range(len(gaussians))]


def _variance(own: list[np.ndarray], proposed: list[np.ndarray], modes: np.ndarray) -> float:
    """The variance of the log weights within a mode and a direction, by their median deviation."""
    deviations = []
    for log_weights in (np.array(own), np.concatenate(proposed)):
        for _, rows in groups_of(modes):
            if len(finite := log_weights[:, rows][np.isfinite(log_weights[:, rows])]):
                deviations.append(np.abs(finite - np.median(finite)))
    return float((np.median(np.concatenate(deviations)) / ndtri(0.75)) ** 2)
