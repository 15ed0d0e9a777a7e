"""The second stage: from points that cover the posterior to its modes, with those that the points lack."""

import math
from typing import NamedTuple

import numpy as np

from nssbench.metrics.weights import systematic
from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.explorer import Coverage, Explorer
from nssbench.samplers.plus.explore.prior import Prior
from nssbench.samplers.plus.kernels.moves import join
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.ascent import Ends, ascend
from nssbench.samplers.plus.modes.clusters import farthest_first, find_groups, num_cells_for, renumbered
from nssbench.samplers.plus.modes.concavity import is_log_concave
from nssbench.samplers.plus.modes.coordinate_ascent import climb, zoom
from nssbench.samplers.plus.modes.known import KnownModes
from nssbench.samplers.plus.modes.scans import Maxima, Scanner
from nssbench.samplers.plus.modes.symmetries import domain_for, find_symmetries
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.gaussian import fit_curvature, fit_with_gradients
from nssbench.samplers.plus.proposals.mixture import Mixture, fit_mixture


class Breadth(NamedTuple):
    """How widely a search looked. A result's diagnostics have these names."""

    num_ascents: int
    num_scanned: int
    num_rugged: int
    num_peaks: int
    num_screened: int

    def __str__(self) -> str:
        parts = [f"{self.num_ascents:,} ascents from the prior"]
        if self.num_screened:
            parts[0] += f", most of them from the least explained of {self.num_screened:,} draws"
        elif self.num_ascents >= 100:
            parts[0] += f", which miss a basin of {300 / self.num_ascents:.1g}% of it once in 20 runs"
        if self.num_scanned:
            rugged = f", of which {self.num_rugged} had many peaks" if self.num_rugged else ""
            parts.append(f"{self.num_scanned:,} points along the coordinates{rugged}")
        return "; ".join(parts)


class Findings(NamedTuple):
    """What a search found.

    Attributes:
        tops: The highest known point of each mode.
        log_z: A rough value, from the first stage and the new peaks.
        has_new_peaks: Whether some modes are only a guess from their peaks.
        is_simple: Whether the peaks were shown to describe the whole posterior.
        is_crowded: Whether there are more modes than a mixture can hold.
        is_unsaturated: Whether it ended while it could still have found more.
    """

    breadth: Breadth
    tops: np.ndarray
    log_z: float
    has_new_peaks: bool
    is_simple: bool
    is_crowded: bool
    is_unsaturated: bool


class Modes(NamedTuple):
    """The modes, and weighted points to start their chains from."""

    mixture: Mixture
    pool: Points
    weights: np.ndarray


class Thrift(NamedTuple):
    """How a search saves calls.

    Attributes:
        share: How wide it is, beside one that need not.
        ascent_evals: About so many calls go to ascents, where a trial or a narrower search knows one mode.
        max_evals: The run's count of calls at which it begins nothing more.
    """

    share: float = 1.0
    ascent_evals: float = tuning.TRIAL_EVALS
    max_evals: float = math.inf

    @property
    def is_tight(self) -> bool:
        return self.share < tuning.SCREENING_SHARE


class Search(NamedTuple):
    """A search's settings.

    Attributes:
        guesses: Positions to climb from: the user's hints, and the modes of earlier passes.
        blocks: The coordinates that the user has declared exchangeable.
        batch: The ascents from the prior in one batch, or 0 for no search beyond the guesses.
    """

    device: Device
    prior: Prior
    guesses: np.ndarray
    blocks: np.ndarray
    batch: int
    thrift: Thrift

    def run(self, rng: np.random.Generator, explorer: Explorer) -> tuple[Findings, Modes | None]:
        """Returns no modes if the explorer was a trial, and the posterior is not simple."""
        device, coverage = self.device, explorer.coverage(rng, self.device)
        is_small = device.dimension <= tuning.MAX_DIMENSION_FOR_DETAIL and (self.batch or self.blocks.size)
        known_points = self.prior, coverage.draws, self.guesses
        symmetries = find_symmetries(rng, device, *known_points, self.blocks) if is_small else []
        attempt = _Attempt(self, rng, explorer, coverage, domain_for(rng, device, symmetries, coverage.draws))
        attempt.run(explorer.log_z().value)
        is_lost = attempt.known.log_mass > attempt.first_log_mass + tuning.NEGLIGIBLE_MASS / 2
        if (
            is_lost
            and not (explorer.is_trial or attempt.known.breaches)
            and (symmetries or attempt.is_rugged)
        ):
            # The first stage has missed most of the mass, so its draws are no guide to the domain.
            coverage, first, rough = attempt.spread(), attempt, attempt.findings()
            domain = domain_for(rng, device, symmetries, coverage.draws)
            attempt = _Attempt(self._replace(guesses=rough.tops, batch=0), rng, explorer, coverage, domain)
            attempt.scanner, attempt.num_ascents = first.scanner, first.num_ascents
            attempt.num_screened = first.num_screened
            attempt.run(rough.log_z)
        findings, known = attempt.findings(), attempt.known
        if known.breaches:
            guesses = np.vstack([self.guesses, *known.breaches[: tuning.NUM_TESTS]])
            return self._replace(guesses=guesses).run(rng, explorer)
        is_usable = known.mixture and (findings.is_simple or not explorer.is_trial)
        return findings, Modes(known.mixture, *known.pool()) if known.mixture and is_usable else None


class _Attempt:
    """A search within one domain."""

    def __init__(
        self, search: Search, rng: np.random.Generator, explorer: Explorer, coverage: Coverage, domain: Domain
    ) -> None:
        self.search, self.device, self.rng, self.explorer = search, search.device, rng, explorer
        points = join(coverage.draws, coverage.others)
        self.coverage, self.points = coverage, points._replace(position=domain.fold(points.position))
        device, self.metric = self.device, None
        if device.is_smooth.all() or explorer.uses_gradients:
            self.metric = fit_curvature(
                device.differentiate(coverage.draws.position[: 2 * device.size])[1][:, device.is_smooth]
            )
        self.known, self.scanner = (
            KnownModes(device, domain, self.metric),
            Scanner(rng, device, search.prior.positions, search.thrift.share, search.thrift.max_evals),
        )
        self.num_screened, self._num_tested, self._is_flat, self._has_wells = 0, 0, False, False
        self.num_ascents, self.num_fitted, self.first_log_mass, self.is_simple = 0, 0, -math.inf, False

    @property
    def is_rugged(self) -> bool:
        return bool(len(self.scanner.rugged.column))

    @property
    def _is_spent(self) -> bool:
        return self.device.counts["likelihood_evals"] >= self.search.thrift.max_evals

    @property
    def _must_give_way(self) -> bool:
        """Whether a trial has met what ascents cannot search. One that stops at a wall may hide a mode."""
        known = self.known
        return self.explorer.is_trial and (
            self.is_rugged or known.is_crowded or known.has_wall or self._is_flat
        )

    def run(self, log_z: float) -> None:
        is_described = self.explorer.uses_gradients and self._start_from_peaks()
        if not is_described and self.explorer.is_trial:
            return
        if not is_described:
            self._start_from_groups(log_z)
        self.first_log_mass = self.known.log_mass
        if len(self.search.guesses):
            self._climb(self.search.guesses, self._widths() / 10, is_stopped=False)
        if not self.search.batch:
            self.is_simple = self.explorer.is_trial
            return
        if self.device.dimension <= tuning.MAX_DIMENSION_FOR_DETAIL:
            self._zoom()
            self._scan()
        self._climb_from_the_prior()
        self.is_simple = self.explorer.is_trial and not (
            self._must_give_way or self.findings().is_unsaturated
        )
        if self.is_simple or not self.explorer.is_trial:
            self._add_shoulders()

    def findings(self) -> Findings:
        known, scanner = self.known, self.scanner
        breadth = Breadth(
            self.num_ascents,
            scanner.num_points,
            len(np.unique(scanner.rugged.column)),
            len(known.tops),
            self.num_screened,
        )
        tops = np.array([top.position for top in known.tops]).reshape(-1, self.device.dimension)
        is_unsaturated = scanner.is_exhausted or bool(
            self.num_ascents and not self.is_rugged and np.any(known.visits == 1)
        )
        log_z, has_new_peaks = known.log_mass + math.log(known.domain.num_copies), len(tops) > self.num_fitted
        return Findings(breadth, tops, log_z, has_new_peaks, self.is_simple, known.is_crowded, is_unsaturated)

    def spread(self) -> Coverage:
        """Chains from the known modes, after slice steps whose brackets span the prior."""
        device, (pool, weights) = self.device, self.known.pool()
        chains, modes = pool.take(systematic(self.rng, weights, device.size)), np.zeros(device.size, int)
        for _ in range(tuning.SPREADING_SWEEPS):
            chains = device.sweep(
                self.rng, POSTERIOR, np.diag(device.scale)[None] / 2, chains, modes, device.dimension
            )
        return Coverage(chains, chains.take(slice(0)))

    def _start_from_peaks(self) -> bool:
        """Makes each peak that the points climb to a mode, unless they are countless, as in a liquid."""
        assert self.metric
        is_trial, dimension = self.explorer.is_trial, self.device.dimension
        starts = self.coverage.others if is_trial else self.points
        ends, known = ascend(self.device, self.metric, starts.position), self.known
        is_phase = ends.height.max() > np.median(POSTERIOR(self.coverage.draws)) + 2 * dimension
        # A trial's ascents began in the prior, so many may have come to rest on its plateaus.
        share = known.add(self.rng, ends) / len(ends.height) if is_trial or not is_phase else 0
        self._has_wells = known.is_crowded or known.are_countless(ends)
        if is_trial:
            return (
                share > 1 - tuning.MIN_EXPLAINED_SHARE
                and not self._has_wells
                and np.mean(known.visits == 1) < 0.5
            )
        if share >= tuning.MIN_EXPLAINED_SHARE and len(known.tops) > 1 and not self._has_wells:
            return True
        self.known = KnownModes(self.device, known.domain, self.metric)
        return False

    def _start_from_groups(self, log_z: float) -> None:
        """Makes each separated group of the points a mode."""
        device, domain, positions = self.device, self.known.domain, self.points.position
        # Copies of one point would look like a tight group.
        distinct, copies = np.unique(domain.chart(positions).wrap(positions), axis=0, return_inverse=True)
        groups = find_groups(distinct / device.scale, min(num_cells_for(*distinct.shape), device.max_modes))[
            0
        ][copies]
        if self.explorer.uses_gradients:
            rows = self.rng.permutation(len(groups))
            is_large = np.bincount(groups)[groups[rows]] >= tuning.MIN_GROUP
            rows, groups = (
                (rows[is_large], renumbered(groups[rows][is_large])) if is_large.any() else (rows, 0 * groups)
            )
            slopes = device.differentiate(positions[rows])[1]
            mixture = fit_with_gradients(positions[rows], slopes, groups, domain, np.bincount(groups))
        else:
            mixture = fit_mixture(positions, groups, domain, self.coverage.efficiency)
            mixture = mixture.with_radii(*mixture.nearest(positions))
        num_draws = len(self.coverage.draws.position)
        log_masses = (
            log_z
            - math.log(num_draws * domain.num_copies)
            - 2 * tuning.NEGLIGIBLE_MASS * (np.arange(len(positions)) >= num_draws)
        )
        self.known.start_from(mixture, self.points, log_masses, self._has_wells)
        self.num_fitted = mixture.size

    def _best(self) -> int:
        """The mode whose top is highest."""
        return int(np.argmax(np.nan_to_num([top.height for top in self.known.tops], posinf=-np.inf)))

    def _widths(self) -> np.ndarray:
        """That mode's width along each coordinate, with the others held."""
        assert self.known.mixture
        return 1 / np.linalg.norm(self.known.mixture.whiteners[self._best()], axis=1)

    def _ascend(self, starts: np.ndarray, strides: np.ndarray, is_stopped: bool) -> Ends:
        is_known = self.known.is_known if is_stopped else None
        if self.metric:
            return ascend(self.device, self.metric, starts, is_known)
        return climb(self.device, starts, np.broadcast_to(strides, starts.shape), is_known)

    def _climb(self, starts: np.ndarray, strides: np.ndarray, is_stopped: bool = True) -> None:
        if len(starts):
            self.known.add(self.rng, self._ascend(starts, strides, is_stopped))

    def _zoom(self) -> None:
        mixture, (pool, weights) = self.known.mixture, self.known.pool()
        assert mixture
        shares = mixture.tally(mixture.nearest(pool.position)[0], weights)
        modes = [
            mode
            for mode in np.argsort(-shares, kind="stable")[: tuning.ZOOMED_MODES]
            if shares[mode] > shares.max() / 10
        ]
        least = math.ceil(tuning.ZOOM_POINTS * self.search.thrift.share**0.5)
        looks = tuning.THRIFTY_LOOKS if self.search.thrift.is_tight else tuning.LOOKS
        counts = np.maximum(looks * max(self.device.size // len(modes), least), least).astype(int)
        self._climb(
            *zoom(self.rng, self.device, mixture.means[modes], mixture.axes[modes], counts), is_stopped=False
        )
        # No ascent from the prior is expected to reach a narrow phase.
        self.known.visits[mixture.size :] = np.inf

    def _scan(self) -> None:
        """Climbs from the maxima along each coordinate through the best point, and through others like it."""
        scanner = self.scanner
        for _ in range(tuning.MAX_SCANS):
            (base, height, _), widths = self.known.tops[self._best()], self._widths()
            found = [scanner.resolve(base, tuning.NUM_MAXIMA, is_brief=self.explorer.is_trial)]
            found += scanner.comb(base, tuning.NUM_MAXIMA)
            rugged = np.unique(scanner.rugged.column)
            if self.explorer.is_trial and len(rugged):
                return
            for column in [] if scanner.is_exhausted else rugged:
                segments = scanner.rugged.take(scanner.rugged.column == column)
                found += [
                    scanner.scan(each, segments, tuning.NUM_MAXIMA)[0]
                    for each in self._bases(base, column, widths)
                ]
            maxima = Maxima.joined([each.best(tuning.NUM_MAXIMA // len(found) + 1) for each in found])
            is_scanned = np.arange(len(base)) == maxima.column[:, None]
            self._climb(maxima.position, np.where(is_scanned, maxima.spacing[:, None], widths))
            # A higher peak along the only rugged coordinate gives no new bases.
            if (
                len(rugged) == 1
                or self._is_spent
                or not self.known.tops[self._best()].height > height + tuning.NEGLIGIBLE_MASS / 2
            ):
                return

    def _bases(self, best: np.ndarray, column: int, widths: np.ndarray) -> np.ndarray:
        """Unlike peaks at random values of a coordinate. At a frequency, say, they have unlike phases."""
        starts = np.tile(best, (6 * tuning.NUM_BASES, 1))
        starts[:, column] = self.rng.choice(self.search.prior.positions[:, column], len(starts))
        ends = self._ascend(starts, widths, False)
        peaks = ends.position[np.argsort(-ends.height)[: len(starts) // 2]]
        scores = np.delete(self.known.domain.chart(peaks).wrap(peaks) / widths, column, axis=1)
        return peaks[np.unique(farthest_first(scores - scores.mean(axis=0), tuning.NUM_BASES)[0])]

    def _climb_from_the_prior(self) -> None:
        """Sends one batch, and more while the peaks are several or seldom reached. Scans outdo any number."""
        known, batch, (share, ascent_evals, max_evals) = self.known, self.search.batch, self.search.thrift
        many = tuning.BATCHES_IF_MULTIMODAL * max(batch, math.ceil(tuning.DEFAULT_LIVE * share))
        goal, counts = (
            many if known.has_separate_modes() and not self.is_rugged else batch,
            self.device.counts,
        )
        before, is_counting = counts["likelihood_evals"], share < 1 or math.isfinite(max_evals)
        if (self.explorer.is_trial or share < 1) and not (self._must_give_way or self.is_rugged):
            # The first few show what an ascent costs, and often that a trial's posterior is not simple.
            wanted = self._send(first := min(self.device.gradient_size, batch), many)
            affordable = min(first * ascent_evals / (counts["likelihood_evals"] - before), batch / share)
            goal = max(wanted, int(affordable), goal if goal > batch else 0)
        while self.num_ascents < goal and not (known.is_crowded or self._must_give_way or self._is_spent):
            factor = tuning.ASCENT_FACTORS[bool(np.any(known.visits < tuning.MIN_VISITS))]
            if share < 1 and counts["likelihood_evals"] - before > factor * ascent_evals:
                return
            # A search that counts its calls goes by batches, so that it can stop between them.
            count = min(goal - self.num_ascents, batch if is_counting else goal)
            goal = max(goal, self._send(count, many))

    def _add_shoulders(self) -> None:
        device, known, draws = self.device, self.known, self.search.prior.allowed
        goes_on = device.is_smooth.all() and device.dimension <= tuning.MAX_DIMENSION_FOR_DETAIL
        while goes_on and len(known.tops) < device.max_modes and not self._is_spent:
            goes_on = known.add_shoulder(self.rng, draws)

    def _send(self, count: int, many: int) -> int:
        """Climbs from so many draws of the prior. Returns how many ascents there should now be in all."""
        known, before = self.known, len(self.known.tops)
        starts = self.device.draw(self.rng, count)
        if self.search.thrift.is_tight:
            candidates = self.device.draw(self.rng, tuning.CANDIDATES_PER_ASCENT * count)
            self.num_screened += len(candidates)
            starts[count // 4 :] = known.strangest(candidates, count - count // 4)
        self._climb(starts, tuning.FIRST_STRIDE * self.device.scale)
        self.num_ascents += count
        if self.explorer.is_trial and not self._must_give_way and len(known.tops) > self._num_tested:
            self._is_flat = not is_log_concave(self.device, known, self.search.prior.positions)
            self._num_tested = len(known.tops)
        if self.is_rugged:
            return 0
        doubled = min(2 * self.num_ascents, tuning.MAX_BATCHES * self.search.batch)
        is_new = np.isfinite(known.visits[before:]).any()
        return max(doubled if np.any(known.visits < tuning.MIN_VISITS) else 0, many if is_new else 0)
