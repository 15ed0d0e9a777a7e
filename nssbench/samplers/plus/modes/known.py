"""The modes that are known, and the rule by which a peak joins them. None is ever taken away."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.kernels.moves import join
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.ascent import Ends
from nssbench.samplers.plus.modes.peaks import Peak, measure_peak, measure_shoulder, refined
from nssbench.samplers.plus.modes.separation import Anchor, lie_apart
from nssbench.samplers.plus.modes.symmetries import breaches
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.gaussian import Gaussian
from nssbench.samplers.plus.proposals.mixture import Mixture, groups_of


class Top(NamedTuple):
    """A mode's highest known point, the log posterior there, and that at an ordinary draw."""

    position: np.ndarray
    height: float
    usual_height: float


class KnownModes:
    """The modes within one domain.

    Args:
        device: Evaluates the posterior.
        domain: Peaks are folded into it.
        metric: That of the gradient ascents, or None if there are none.

    Attributes:
        mixture: The modes, or None before the first.
        tops, visits: Each mode's top, and how many ascents have reached it.
        pools, log_masses: Points to start chains from, and the log of the mass that each stands for.
        is_crowded: Whether a peak with mass has found no room.
        breaches: The peaks that break a symmetry of the domain. If there are any, no mode holds.
    """

    def __init__(self, device: Device, domain: Domain, metric: Gaussian | None) -> None:
        self._device, self.domain, self._metric = device, domain, metric
        self.mixture: Mixture | None = None
        self.tops, self.visits = list[Top](), np.zeros(0)
        self.pools, self.log_masses, self.is_crowded = list[Points](), np.zeros(0), False
        self.breaches, self._anchors = list[np.ndarray](), list[Anchor]()
        self._num_blocked, self._num_doubtful, self._hidden = 0, 0, 0.0

    @property
    def log_mass(self) -> float:
        """That of all the modes, in one copy of the posterior."""
        return float(logsumexp(self.log_masses)) if self.tops else -math.inf

    @property
    def has_wall(self) -> bool:
        """Whether more than a few ascents have stopped at a hard constraint."""
        return bool(self._num_blocked > tuning.BLOCKED_SHARE * self.visits[np.isfinite(self.visits)].sum())

    def start_from(self, mixture: Mixture, pool: Points, log_masses: np.ndarray, has_wells: bool) -> None:
        """Takes modes that were fitted to draws. Those need no ascent to have reached them.

        `has_wells` says that the draws are known to climb to countless peaks.
        """
        self.mixture, self.pools, self.log_masses = mixture, [pool], log_masses
        heights = POSTERIOR(pool).astype(float)
        self.tops = [Top(mean, math.inf, float(np.median(heights))) for mean in mixture.means]
        for mode, rows in groups_of(mixture.nearest(pool.position)[0]):
            best = rows[heights[rows].argmax()]
            top = mixture.charts[mode].wrap(pool.position[best][None].astype(float))[0]
            # A light mode's few chains may never find a peak that is higher than a Gaussian's would be.
            is_light = logsumexp(log_masses[rows]) < logsumexp(log_masses) + math.log(tuning.LIGHT_SHARE)
            usual = float(np.median(heights[rows])) - is_light * self._device.dimension / 2
            self.tops[mode] = Top(top, heights[best], usual)
        self.visits = np.full(mixture.size, np.inf)
        # A mode that is lower at its mean than at a draw is bent, or holds many wells.
        heights = self._device.log_posterior(mixture.means)
        self._anchors = [
            Anchor(mean, height, True) if height > top.height and not has_wells else Anchor(*top[:2], False)
            for mean, height, top in zip(mixture.means, heights, self.tops, strict=True)
        ]
        if not self._metric:
            # Widths along the coordinates understate a correlated mode's volume by this much.
            mode = int(mixture.weights.argmax())
            self._hidden = np.log(
                np.diag(mixture.axes[mode]) * np.linalg.norm(mixture.whiteners[mode], axis=1)
            ).sum()

    def is_known(self, positions: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Whether the way to the nearest mode's top rises as it does within one log-concave mode."""
        if not (self.mixture and len(positions)):
            return np.zeros(len(positions), bool)
        positions = self.domain.fold(positions)
        modes, _ = self.mixture.nearest(positions)
        positions, tops = (
            self.mixture.wrap(positions, modes),
            np.array([top.position for top in self.tops])[modes],
        )
        rise = np.array([top.height for top in self.tops])[modes] - heights
        rows = np.flatnonzero(np.isfinite(rise) & (rise > 0))
        for share in (0.2, 0.5):
            between = positions[rows] + share * (tops[rows] - positions[rows])
            rows = rows[self._device.log_posterior(between) >= heights[rows] + share * rise[rows]]
        self.visits += self.mixture.tally(modes[rows])
        return np.isin(np.arange(len(heights)), rows)

    def strangest(self, positions: np.ndarray, count: int) -> np.ndarray:
        """So many of the positions, whose slopes least suit the nearest modes. That costs few calls for each.

        Within one mode, the slope towards its top stands in a usual ratio to the rise that is left.
        """
        assert self.mixture
        mixture, folded, heights = (
            self.mixture,
            self.domain.fold(positions),
            self._device.log_posterior(positions),
        )
        nearest = np.argsort([mixture.squares(folded, mode) for mode in range(mixture.size)], axis=0)
        tops, top_heights, _ = map(np.array, zip(*self.tops, strict=True))
        misfits, rows, usual = np.full(len(heights), np.inf), np.flatnonzero(np.isfinite(heights)), None
        for modes in nearest[: tuning.SCREENED_MODES]:
            starts = mixture.wrap(folded[rows], modes[rows])
            closer = self._device.log_posterior(starts + tuning.SCREENING_STEP * (tops[modes[rows]] - starts))
            ratios = np.nan_to_num((closer - heights[rows]) / (top_heights[modes[rows]] - heights[rows]))
            usual = np.median(ratios) if usual is None else usual
            misfits[rows] = np.minimum(misfits[rows], np.abs(ratios - usual))
            rows = rows[np.argsort(-misfits[rows])[: max(len(rows) // 3, count)]]
        return positions[np.append(rows, np.flatnonzero(~np.isfinite(heights)))[:count]]

    def add(self, rng: np.random.Generator, ends: Ends) -> int:
        """Adds the peaks with mass that no mode explains. Returns how many ends are then explained."""
        device, before = self._device, len(self.tops)
        ends = ends.take(np.flatnonzero(ends.is_at_rest & np.isfinite(ends.height)))
        if not len(ends.height):
            return 0
        self._num_blocked += int(ends.is_blocked.sum())
        # Where ln L is below ln Z by enough, not even the whole prior would hold any mass.
        log_likelihood = device.evaluate(ends.position)[0].log_likelihood
        ends = ends.take(np.flatnonzero(log_likelihood > self.log_mass - tuning.NEGLIGIBLE_MASS))
        self.breaches += list(breaches(rng, device, self.domain, ends.position))
        ends = ends._replace(position=self.domain.fold(ends.position)).take(
            np.argsort(-ends.height, kind="stable")
        )
        total, num_dropped, num_massless = len(ends.height), 0, 0
        ends = self._unexplained(ends, range(before))
        while len(ends.height) and num_massless < tuning.MAX_MASSLESS_PEAKS:
            if not self._metric and not (has_mass := self._may_matter(ends)).all():
                ends, num_dropped = ends.take(has_mass), num_dropped + int(np.sum(~has_mass))
                continue
            peak, rest = (
                measure_peak(device, ends.take(np.arange(1)), self._metric),
                np.arange(1, len(ends.height)),
            )
            if not peak.log_mass > self._least_log_mass():
                scores = peak.gaussian.scores(ends.position[rest]) * math.isfinite(peak.log_mass)
                rest = rest[(np.square(scores).sum(axis=1) > device.dimension) | ~scores.any(axis=1)]
                num_massless, num_dropped = num_massless + 1, num_dropped + len(ends.height) - len(rest)
                ends = ends.take(rest)
            elif len(self.tops) == device.max_modes:
                self.is_crowded |= (
                    peak.log_mass + math.log(len(ends.height)) > self.log_mass - tuning.NEGLIGIBLE_MASS / 2
                )
                break
            else:
                self.breaches += list(breaches(rng, device, self.domain, ends.position[:1]))
                is_rough = (
                    device.emulator
                    and not self._metric
                    and device.dimension <= tuning.MAX_DIMENSION_FOR_SLICES
                )
                self._append(rng, refined(rng, device, peak) if is_rough else peak)
                ends = self._unexplained(ends.take(rest), range(len(self.tops) - 1, len(self.tops)))
        return total - num_dropped - len(ends.height)

    def add_shoulder(self, rng: np.random.Generator, draws: Points) -> bool:
        """Looks for a mode with no peak, from the draw that the known modes explain least."""
        if not (self.mixture and all(anchor.is_only_peak for anchor in self._anchors)):
            return False
        positions, tops = self.domain.fold(draws.position), np.array([each.height for each in self._anchors])
        modes, log_radii = self.mixture.nearest(positions)
        row = np.argmin((tops[modes] - POSTERIOR(draws)) / np.exp(2 * log_radii))
        peak = measure_shoulder(self._device, positions[row].astype(float), self.mixture.axes[modes[row]])
        if not (peak and peak.log_mass > self.log_mass - tuning.NEGLIGIBLE_MASS):
            return False
        # Each known mode foretells a mean log posterior at the new Gaussian's draws.
        centre, spreads = peak.gaussian.mean[None], np.square(peak.gaussian.axes @ self.mixture.whiteners)
        squares = [self.mixture.squares(centre, mode)[0] + spreads[mode].sum() for mode in range(len(tops))]
        excess = peak.height - self._device.dimension / 2 - np.max(tops - np.array(squares) / 2)
        if excess < tuning.UNLIKE_NATS or np.any(self.domain.fold(centre) != centre):
            return False
        self._append(rng, peak)
        self.visits[-1] = np.inf
        return True

    def _least_log_mass(self) -> float:
        doubt = self._device.dimension / 2 * (self._num_doubtful < tuning.MAX_DOUBTFUL_PEAKS)
        return self.log_mass - tuning.NEGLIGIBLE_MASS - self._hidden - doubt

    def _may_matter(self, ends: Ends) -> np.ndarray:
        return ends.height + np.log(math.sqrt(2 * math.pi) * ends.width).sum(axis=1) > self._least_log_mass()

    def _append(self, rng: np.random.Generator, peak: Peak) -> None:
        device, gaussian = self._device, peak.gaussian
        is_doubtful = peak.log_mass < self.log_mass - tuning.NEGLIGIBLE_MASS - self._hidden
        offsets = gaussian.stride(rng.standard_normal((16 * tuning.STARTS_PER_MODE, device.dimension)))
        chart = self.domain.chart(gaussian.mean + offsets)
        centre = chart.wrap(gaussian.mean[None].astype(float))
        weight, sample_size = np.full(1, 1 / max(len(self.tops), 1)), np.full(1, 2 * device.dimension + 4)
        mode = Mixture.of_gaussians(
            weight, centre, gaussian.triangular_axes()[None], sample_size, [chart], self.domain
        )
        self.mixture = self.mixture.joined(mode) if self.mixture else mode
        # Where the Gaussian is too wide, a chain starts halfway to its centre.
        starts = centre + np.vstack(
            [0 * centre, offsets[: tuning.STARTS_PER_MODE], offsets[: tuning.STARTS_PER_MODE] / 2]
        )
        pool = device.evaluate(self.domain.fold(starts))[0]
        heights, rows = POSTERIOR(pool), np.arange(1, tuning.STARTS_PER_MODE + 1)
        rows += tuning.STARTS_PER_MODE * ~(
            heights[rows] > peak.height - device.dimension - tuning.GAP_BEYOND_DIMENSION
        )
        rows = rows[np.isfinite(heights[rows])]
        pool = pool.take(rows if len(rows) else np.zeros(1, int))
        self.pools.append(pool)
        self.log_masses = np.append(
            self.log_masses, np.full(len(pool.position), peak.log_mass - np.log(len(pool.position)))
        )
        self.tops.append(Top(centre[0], peak.height, peak.height - device.dimension / 2))
        self._anchors.append(Anchor(centre[0], peak.height, True))
        self.visits, self._num_doubtful = (
            np.append(self.visits, np.inf if is_doubtful else 1),
            self._num_doubtful + is_doubtful,
        )

    def _unexplained(self, ends: Ends, modes: range) -> Ends:
        """The ends that lie apart from each of these modes, or far above the nearest one's draws."""
        if not (self.mixture and len(ends.height)):
            return ends
        nearest, _ = self.mixture.nearest(ends.position)
        is_new = lie_apart(self._device, self.mixture, {mode: self._anchors[mode] for mode in modes}, ends)
        usual = np.array([top.usual_height for top in self.tops])[nearest]
        is_new |= ends.height - usual > self._device.dimension + tuning.GAP_BEYOND_DIMENSION
        self.visits += self.mixture.tally(nearest[~is_new])
        return ends.take(is_new)

    def are_countless(self, ends: Ends) -> bool:
        """Whether the modes are many, and most lie at a peak that only one of the ends has reached."""
        if not (self.mixture and len(self.tops) > tuning.FEW_PEAKS):
            return False
        modes, log_radii = self.mixture.nearest(self.domain.fold(ends.position))
        return bool(np.median(self.mixture.tally(modes[log_radii < math.log(tuning.PEAK_REACH)])) <= 1)

    def has_separate_modes(self) -> bool:
        """Whether some mode's top lies apart from the heaviest mode, and is not just a slice of it."""
        assert self.mixture
        positions, heights, _ = map(np.array, zip(*self.tops, strict=True))
        tops, mode = (
            Ends(positions, heights, *np.zeros((3, len(heights)))).take(np.isfinite(heights)),
            self.mixture.weights.argmax(),
        )
        visits = self.visits.copy()
        others, self.visits = self._unexplained(tops, range(mode, mode + 1)), visits
        return bool(len(others.height))

    def pool(self) -> tuple[Points, np.ndarray]:
        """The points to start chains from, and their weights, of which none is zero."""
        return join(*self.pools), np.exp(np.maximum(self.log_masses - self.log_mass, -200))
