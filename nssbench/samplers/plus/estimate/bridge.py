"""Posterior chains that stay in their modes, and each mode's evidence by bridge sampling.

The chains run in windows. Within one the mixture is fixed, and between two it is fitted again.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from nssbench.metrics.bridge import bridge
from nssbench.metrics.weights import systematic
from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import LogZ
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.kernels.delayed import emulated_draws, fit_and_walk, posterior_walk, renew_stuck
from nssbench.samplers.plus.kernels.moves import Chains, Mover, Pace, join
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.clusters import connected, renumbered
from nssbench.samplers.plus.proposals.autoregressive import Autoregressive, autoregressive_fits
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.emulator import Emulator
from nssbench.samplers.plus.proposals.gaussian import fit_with_gradients
from nssbench.samplers.plus.proposals.mixture import Mixture, fit_mixture, groups_of

TINY = 1e-100


class Reading(NamedTuple):
    """What a window says, once its first quarter is left out.

    Attributes:
        log_z: The evidence.
        shares, errors: Each mode's share of it, and the error of that mode's own ln Z.
        autocorrelation: The longest autocorrelation time as a share of the window; 1 if the chains never
            moved.
        is_lagging: Whether the chains lack the high ratios that the proposals find. Only paths test that.
    """

    log_z: LogZ
    shares: np.ndarray
    errors: np.ndarray
    autocorrelation: float
    is_lagging: bool


class Effort(NamedTuple):
    """What the user has asked for, and what a pass has spent on its windows.

    Attributes:
        cost_ratio: Their calls, over those of the stages before them.
        num_windows: The plain windows so far, or else the annealed ones that are over.
    """

    tolerance: float | None
    num_evals: int
    cost_ratio: float
    num_moves: int
    num_windows: int
    is_settled: bool


@dataclass
class Window:
    """Chains under one mixture.

    Attributes:
        earlier_shares: Each mode's share of the mass, as it was known before.
        length: The moves to make before the next reading.
        own, proposed: For each move, ln(posterior / proposal density) at the chains and at their proposals.
        kept, stride, num_offered: The chains at every `stride` of the states that they have offered.
        accepted, num_proposals: Each chain's accepted proposals, and the proposals that every chain has
            tried.
        crossings: The sweeps that began in the row's mode and ended in the column's.
        may_walk: False once the emulator has failed in this window.
        reading: What all the moves say, or None if there are more to make.
    """

    is_annealed: ClassVar[bool] = False

    mixture: Mixture
    chains: Chains
    pace: Pace
    earlier_shares: np.ndarray
    length: int
    accepted: np.ndarray
    crossings: np.ndarray
    num_proposals: int = 0
    own: list[np.ndarray] = field(default_factory=list)
    proposed: list[np.ndarray] = field(default_factory=list)
    kept: list[Points] = field(default_factory=list)
    stride: int = 1
    num_offered: int = 0
    may_walk: bool = True
    reading: Reading | None = None

    @classmethod
    def open(
        cls,
        rng: np.random.Generator,
        device: Device,
        mixture: Mixture,
        pool: Points,
        weights: np.ndarray,
        pace: Pace,
        length: int,
    ) -> "Window":
        """Starts chains from weighted points."""
        least = max(tuning.MIN_CHAINS_IN_MODE, min(device.dimension, device.size // 8))
        mixture, rows, shares = spread_chains(rng, mixture, pool, weights, device.size, least)
        chains = Chains.at(pool.take(rows), mixture)
        return cls(mixture, chains, pace, shares, length, *no_counts(mixture, chains))

    @property
    def acceptance(self) -> float:
        """The share of proposals that were accepted."""
        return self.accepted.mean() / max(self.num_proposals, 1)

    @property
    def is_good(self) -> bool:
        """Whether another fit would gain little."""
        return self.acceptance > tuning.GOOD_ACCEPTANCE

    @property
    def is_diffusive(self) -> bool:
        """Whether proposals fail to renew the chains."""
        return self.acceptance < tuning.DIFFUSIVE_ACCEPTANCE

    @property
    def has_mixed(self) -> bool:
        """Whether the chains have forgotten their starts."""
        assert self.reading
        is_slow = self.is_diffusive or self.reading.autocorrelation * len(self.own) > tuning.SLOW_MOVES
        return self.reading.autocorrelation < (
            tuning.MAX_SLOW_AUTOCORRELATION if is_slow else tuning.MAX_AUTOCORRELATION
        )

    @property
    def is_slow(self) -> bool:
        """Whether chains remember their place for several moves, as where the mixture does not reach."""
        moves = self.reading.autocorrelation * len(self.own) if self.reading else 0
        return self.is_diffusive or moves > max(
            tuning.MAX_RENEWAL_MOVES, tuning.RESOLVED_STRIDES * self.stride
        )

    @property
    def is_filling(self) -> bool:
        """Whether a mode has gained so much since the last window that it may still lack more."""
        assert self.reading
        gains = self.reading.shares - self.earlier_shares
        return bool(np.any(gains > np.maximum(self.earlier_shares, self.reading.log_z.error)))

    def has_settled(self, agrees: bool, num_evals: int) -> bool:
        """Whether the error holds, given whether the last window agrees. Slow chains add their drift."""
        is_converged = agrees and self.has_mixed and not self.is_filling
        return is_converged or (self.is_slow and num_evals > tuning.PATIENT_EVALS)

    def goal(self, effort: Effort) -> float:
        """The error of ln Z to stop at."""
        # A slow window is not lengthened but replaced, and the next would double the cost.
        cost_ratio = effort.cost_ratio * (1 + self.is_slow)
        usual = min(max(tuning.PAR_ERROR * math.sqrt(cost_ratio), tuning.LEAST_ERROR), tuning.MOST_ERROR)
        growth = max(effort.num_evals / tuning.PATIENT_EVALS, 1) if self.is_slow else 1
        return effort.tolerance or min(
            (tuning.DIFFUSIVE_ERROR if self.is_diffusive else usual) * growth, tuning.GOOD_ERROR
        )

    def least_shortfall(self, effort: Effort) -> float:
        """By what factor the window is too short, whatever its error."""
        return 0.0

    def is_out_of_reach(self, effort: Effort) -> bool:
        assert self.reading
        is_hopeless = (
            effort.num_windows >= tuning.HOPELESS_WINDOWS and self.reading.log_z.error > tuning.MAX_MODE_ERROR
        )
        return is_hopeless or effort.num_moves >= (
            tuning.MAX_MOVES_FOR_TOLERANCE if effort.tolerance and effort.is_settled else tuning.MAX_MOVES
        )

    def diagnostics(self) -> dict[str, int]:
        return {}

    def move(self, rng: np.random.Generator, device: Device, hits: float) -> None:
        """Moves every chain once, and takes a reading if that was the last move.

        A chain should accept about `hits` proposals. With 0, the proposals serve only the bridge.
        """
        mover, chains, pace = Mover(device, POSTERIOR, self.mixture), self.chains, self.pace
        reached = None
        if device.emulator and not pace.step_size:
            chains, reached = self._walk(rng, mover, device.emulator)
            pace = pace if reached is None else pace._replace(num_proposals=1)
        if hits:
            chains, accepted, proposed = mover.independence(rng, chains, pace.num_proposals)
        else:
            accepted, modes = np.zeros_like(self.accepted), np.tile(chains.mode, (tuning.MIN_PROPOSALS, 1))
            _, proposed = mover.propose(rng, chains, modes)
        if pace.step_size and self.is_good and len(self.own) % tuning.FIRST_MOVES:
            # An HMC step costs more than all the proposals, and is only there to reach what they miss.
            reached = chains.mode
        elif pace.step_size:
            chains, reached, step_size = next(mover.hmc(rng, chains, pace.step_size))
            pace = pace._replace(step_size=step_size)
        elif reached is None:
            chains, reached = mover.sweep(rng, chains, pace.num_steps)
        self.chains = chains
        np.add.at(self.crossings, (chains.mode, reached), 1)
        least, most = Pace(tuning.MIN_PROPOSALS, 1), max(2 * device.dimension, 4 * tuning.MIN_PROPOSALS)
        self.pace = mover.next_pace(pace, chains.mode, accepted, least, most, hits or tuning.WANTED_HITS)
        self.accepted, self.num_proposals = self.accepted + accepted, self.num_proposals + pace.num_proposals
        self.own.append(POSTERIOR(chains.points) - chains.height)
        self.proposed.append(proposed)
        self.keep()
        self.reading = self.read() if len(self.own) == self.length else None

    def _walk(
        self, rng: np.random.Generator, mover: Mover, emulator: Emulator
    ) -> tuple[Chains, np.ndarray | None]:
        """The chains after a walk, and the modes that they reached, or None if the emulator is of no use.

        The emulator is fitted only in a window's first move, so that it cannot follow the chains that count.
        """
        chains, emulator.num_moves = self.chains, emulator.num_moves + 1
        if self.may_walk or not self.own:
            chains, reached, is_accepted = (posterior_walk if self.own else fit_and_walk)(rng, mover, chains)
            self.may_walk = emulator.acceptance >= tuning.USELESS_WALKS
        if not self.may_walk:
            emulator.num_failures += 1
            return chains, None
        hits = is_accepted + self.accepted / max(self.num_proposals, 1)
        return renew_stuck(rng, mover, chains, reached, hits, self.earlier_shares > tuning.LIGHT_SHARE)

    def restarted(self, shares: np.ndarray, length: int) -> Self:
        """A window that has the same chains, and has made no move."""
        accepted, crossings = no_counts(self.mixture, self.chains)
        fresh = replace(self, own=[], proposed=[], kept=[], stride=1, num_offered=0, reading=None)
        return replace(
            fresh,
            earlier_shares=shares,
            length=length,
            accepted=accepted,
            crossings=crossings,
            num_proposals=0,
        )

    def keep(self) -> None:
        """Offers the chains' positions as samples, which are thinned to a bounded number."""
        self.num_offered += 1
        if self.num_offered % self.stride == 0:
            self.kept.append(self.chains.points)
        if len(self.kept) > 4 * tuning.MAX_KEPT_MOVES // 3:
            self.kept, self.stride = self.kept[1::2], 2 * self.stride

    def draws(self) -> tuple[list[Points], np.ndarray]:
        """The chains at each kept move after the first quarter, and each chain's share of the weight."""
        assert self.reading
        shares = self.reading.shares / self.mixture.tally(self.chains.mode)
        return self.kept[len(self.kept) // 4 :], shares[self.chains.mode]

    def num_separate_modes(self) -> float:
        """The effective number of modes, less the slices of one, which most sweeps leave."""
        assert self.reading
        shares = self.reading.shares
        return float(np.sum(shares[self._exit_rates() < tuning.SLICE_EXITS]) / np.sum(shares**2))

    def _exit_rates(self) -> np.ndarray:
        return 1 - np.diag(self.crossings) / self.crossings.sum(axis=1)

    def followed(
        self, rng: np.random.Generator, device: Device, least_share: float, goal: float, age: int
    ) -> "Window":
        """The next window, with a mixture that is fitted to this one's draws.

        Args:
            rng: The random numbers.
            device: Evaluates the posterior.
            least_share: Lighter modes are left out.
            goal: The error to aim at.
            age: How many windows the next one comes after the first that may be believed.
        """
        assert self.reading
        least = max(tuning.LEAST_MOVES, math.ceil(4 / 3 * tuning.MIN_SAMPLES / len(self.accepted)))
        length = tuning.FIRST_MOVES if age < 0 else 2 * self.length if age else least
        (kept, weights), modes = self.draws(), self.chains.mode
        wanted = math.ceil(
            max(tuning.MIN_FITTED_POINTS, 60 * device.dimension * self.mixture.size) / len(modes)
        )
        kept = kept[:: -max(len(kept) // wanted, 1)]
        efficiency = min(1 / (self.reading.autocorrelation * len(kept)), 1)
        is_poor = self.acceptance < tuning.POOR_ACCEPTANCE
        if is_poor and device.emulator and self.may_walk and not self.pace.step_size:
            count = min(wanted - len(kept), tuning.EMULATED_STATES)
            kept += emulated_draws(rng, Mover(device, POSTERIOR, self.mixture), self.chains, count)
        shares = self.reading.shares
        to_heavier = np.sum(self.crossings * (shares[:, None] < tuning.TAIL_SHARE * shares), axis=1)
        is_tail = to_heavier > tuning.TAIL_EXITS * self.crossings.sum(axis=1)
        stays = np.flatnonzero((shares >= least_share) & ~is_tail)
        remaining = self.mixture.take(stays)
        chains = np.flatnonzero(shares[modes] >= least_share)
        pool, owners = join(*(points.take(chains) for points in kept)), np.tile(chains, len(kept))
        # A tail has more chains than its share, so most of its points are left out of the fit.
        groups, _ = remaining.nearest(pool.position)
        is_fitted = ~is_tail[modes[owners]] | (rng.random(len(owners)) < weights[owners] / weights.max())
        positions, fitted_owners = pool.position[is_fitted], owners[is_fitted]
        groups = groups[is_fitted]
        had_shape = np.array(list(map(bool, remaining.shapes)))[groups]

        def fitted(groups: np.ndarray) -> Mixture:
            return self._fit(device, positions, renumbered(groups), fitted_owners, had_shape, efficiency)

        mixture, parts = fitted(groups), connected(self.crossings[np.ix_(stays, stays)] > 0)
        # The slices of a curved mode fit badly, and each has too few draws for an autoregressive density.
        # Sweeps also cross between heavy-tailed modes, which must stay apart, so the better fit decides.
        if self.is_diffusive and not self.pace.step_size and parts.max() + 1 < len(parts):
            mixture = max(mixture, fitted(parts[groups]), key=lambda fit: fit.locate(positions)[1].mean())
        # Each chain goes on from its last position, which is the best mixed.
        last = pool.take(np.arange(len(chains)))
        pace = (
            self.pace._replace(step_size=0.0) if self.pace.step_size < tuning.LEAST_STEP_SIZE else self.pace
        )
        return Window.open(rng, device, mixture, last, weights[chains], pace, length)

    def _fit(
        self,
        device: Device,
        positions: np.ndarray,
        groups: np.ndarray,
        owners: np.ndarray,
        had_shape: np.ndarray,
        efficiency: float,
    ) -> Mixture:
        """A mode for each group of positions, which are draws of the chains in `owners`."""
        if self.pace.step_size:
            rows = np.argsort(owners, kind="stable")
            # Such a fit is little flattered by its own points, so the radii need no allowance for that.
            sample_sizes = np.maximum(efficiency * np.bincount(groups), 1) * device.dimension
            slopes = device.differentiate(positions[rows])[1]
            mixture = fit_with_gradients(
                positions[rows], slopes, groups[rows], self.mixture.domain, sample_sizes
            )
        else:
            mixture = fit_mixture(positions, groups, self.mixture.domain, efficiency)
        mixture = mixture.with_radii(*mixture.nearest(positions))
        for group, rows in groups_of(groups):
            acceptance = self.accepted[owners[rows]].mean() / max(self.num_proposals, 1)
            if acceptance < tuning.POOR_ACCEPTANCE or had_shape[rows].any() or self.is_slow:
                mixture.shapes[group] = _better_shape(
                    mixture.charts[group].wrap(positions[rows]), owners[rows], efficiency
                )
        return mixture

    def read(self) -> Reading:
        """Bridges each mode on its own, so that no chain has to cross between modes.

        A mode that cannot be bridged keeps its earlier share of the mass, all of which counts as error.
        """
        first = len(self.own) // 4
        own, proposed = np.array(self.own[first:]), np.concatenate(self.proposed)
        members = [rows for _, rows in groups_of(self.chains.mode)]
        bridge_log_zs, errors = np.array(
            [bridge(own[:, chains], proposed[:, chains]) for chains in members]
        ).T
        # A height includes its mode's weight, which the proposals did not.
        log_masses = bridge_log_zs + np.log(self.mixture.weights)

        positions = np.array([points.position for points in self.kept[len(self.kept) // 4 :]])
        ratios = _autocorrelations(positions, members)
        lags = ratios.max(axis=1)
        is_frozen = (lags > tuning.FROZEN_MODE) & (
            len(self.own) >= tuning.LEAST_MOVES and not self.is_annealed
        )

        shares = np.maximum(self.earlier_shares, TINY)
        log_z, error = np.nan, np.inf
        if (bridged := is_believed(log_masses, errors, is_frozen, shares)).any():
            known, unknown = shares[bridged].sum(), shares[~bridged].sum()
            shares[bridged] = np.maximum(known * softmax(log_masses[bridged]), TINY)
            log_z = logsumexp(log_masses[bridged]) - np.log(known) + math.log(self.mixture.domain.num_copies)
            error = np.hypot(np.linalg.norm(shares[bridged] * errors[bridged]), unknown) / known
        rounding = np.finfo(positions.dtype).eps * (abs(np.nan_to_num(log_z)) + 10)
        autocorrelation = float(np.max(shares @ ratios))
        # The heavy modes decide that. A light one whose chains have not spread may lack much of its mass.
        lags = (2 * lags - 1) * (is_frozen & (shares < tuning.LIGHT_MODE * shares.max()))
        # No fit follows a valley beyond its outermost draws. Those of the last window were half as many,
        # and n draws leave 1/n of the mass at each end.
        num_bends = shares @ [shape.num_bends if shape else 0 for shape in self.mixture.shapes]
        unseen = 4 * num_bends * autocorrelation / len(self.accepted) * (not self.is_annealed)
        estimate = LogZ(
            float(log_z), math.hypot(tuning.UNDERSTATEMENT * error, rounding, unseen, *(shares * lags))
        )
        errors = np.hypot(tuning.UNDERSTATEMENT * np.where(bridged, errors, tuning.MAX_MODE_ERROR), lags)
        return Reading(
            estimate, shares, errors, autocorrelation, self._lags(own, proposed, bridge_log_zs, shares)
        )

    def _lags(self, own: np.ndarray, proposed: np.ndarray, log_zs: np.ndarray, shares: np.ndarray) -> bool:
        return False


def is_believed(
    log_masses: np.ndarray, errors: np.ndarray, is_frozen: np.ndarray, earlier_shares: np.ndarray
) -> np.ndarray:
    """Which modes' bridges hold. A rough one, or one from frozen chains, may not fall far behind the rest.

    A poor proposal makes a bridge low by far more than its error. A mode that was written off on such a
    reading would be lost in silence, as its error counts in proportion to its share.
    """
    if not (is_bridged := errors < tuning.MAX_MODE_ERROR).any():
        return is_bridged
    gains, weights = log_masses - np.log(earlier_shares), earlier_shares[is_bridged]
    usual = np.quantile(gains[is_bridged], tuning.USUAL_GAIN, weights=weights, method="inverted_cdf")
    is_sure = (errors < tuning.SURE_MODE_ERROR) & ~is_frozen
    return is_bridged & (is_sure | (gains > usual - tuning.MAX_MODE_ERROR))


def no_counts(mixture: Mixture, chains: Chains) -> tuple[np.ndarray, np.ndarray]:
    """A new window's `accepted` and `crossings`."""
    return np.zeros(len(chains.mode), int), np.zeros((mixture.size, mixture.size), int)


def spread_chains(
    rng: np.random.Generator, mixture: Mixture, pool: Points, weights: np.ndarray, batch: int, least: int
) -> tuple[Mixture, np.ndarray, np.ndarray]:
    """Picks whole batches of chains from weighted points. A light mode gets `least`, so as to be weighed.

    Returns:
        The modes that hold a point, the chains' rows in the order of their modes, and the modes' shares.
    """
    modes, _ = mixture.nearest(pool.position)
    mixture, modes = mixture.take(np.unique(modes)), renumbered(modes)
    shares = mixture.tally(modes, weights) / weights.sum()
    size = batch * math.ceil(1.5 * least * mixture.size / batch)
    quotas = least + (size - least * mixture.size) * shares**0.75 / np.sum(shares**0.75)
    order = np.lexsort([rng.random(len(modes)), modes])
    return mixture, order[systematic(rng, (weights * (quotas / shares)[modes])[order], size)], shares


def _autocorrelations(positions: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """The variance between the chains' means over that of all draws, for each mode and coordinate."""
    ratios = []
    for chains in members:
        draws = positions[:, chains] - np.median(positions[0, chains], axis=0).astype(float)
        # Without a variance to speak of, as under a Cauchy prior, the farthest chain would decide alone.
        reach = tuning.FARTHEST * np.median(np.abs(draws[0]), axis=0)
        draws = np.clip(draws, -reach, reach) if reach.all() else draws
        between, total = draws.mean(axis=0).var(axis=0), draws.var(axis=(0, 1))
        ratios.append(np.divide(between, total, out=np.ones_like(total), where=total > 0))
    return np.array(ratios)


def _better_shape(positions: np.ndarray, owners: np.ndarray, efficiency: float) -> Autoregressive | None:
    """The autoregressive density that best predicts a quarter of the chains, if it beats the ellipsoid."""
    is_held_out = owners % 4 == 0
    fitted, held_out = positions[~is_held_out], positions[is_held_out]
    if (
        efficiency * len(fitted) < tuning.MIN_DRAWS_FOR_SHAPE
        or positions.shape[1] > tuning.MAX_DIMENSION_FOR_DETAIL
    ):
        return None
    ellipse = fit_mixture(
        fitted, np.zeros(len(fitted), int), Domain(np.zeros(fitted.shape[1]), []), efficiency
    )
    best, best_merit = None, ellipse.with_radii(*ellipse.nearest(fitted)).locate(held_out)[1].mean()
    for shape in autoregressive_fits(fitted, owners[~is_held_out] % 8 < 4, efficiency):
        if (merit := shape.log_density(held_out).mean()) > best_merit:
            best, best_merit = shape, merit
    return best
