"""The search for all of the posterior's mass, which ends in a mixture and a tuned path from it."""

from dataclasses import dataclass, field

import numpy as np

from nssbench.certify.ascent import MAX_COMPONENTS, MISSED, Points, Reach, ascend, with_peaks
from nssbench.certify.crowds import Pilot, is_crowd, surroundings, with_unreached_peaks
from nssbench.certify.density import Density
from nssbench.certify.mixture import Mixture, log_sum
from nssbench.certify.path import Path, Tuning
from nssbench.certify.screening import Screening
from nssbench.certify.tempering import Tempering, resample
from nssbench.certify.variational import fits_by_gradient, with_gaussians
from nssbench.errors import UsageError

# These sizes are multiplied by a survey's effort.
NUM_EXPLORERS, NUM_ASCENTS, NUM_SCREENED = 768, 512, 2**16
# A crowd has no last peak, so its searches stop doubling here.
MAX_CROWD_ASCENTS = 2048
EXPLORING_ESS, PILOT_ESS = 0.5, 0.7
# A start may not cover its bare density, so some ascents begin this many times as far out.
WIDENINGS = (1, 1, 3, 10)
# The search goes on while fresh ascents find this share of the mass anew.
MISSED_MASS = 0.003
MAX_FITS = 8
# In nats for each unit of its length, a pilot run's ln Z is seldom too high by more.
PILOT_SLACK = 0.3
# A path of this length leaves nothing to gain.
SHORT_PATH = 0.6


@dataclass
class Survey:
    """One search. `advance` takes a step of it, and changes nothing if that is broken off.

    Attributes:
        effort: Multiplies the numbers of chains and ascents.
        peaks: The ends of the ascents, less those of the screening, and their heights.
        is_crowded: Whether the peaks have proved too many to list, so that they only test the tempering.
        mixture: The fit so far.
        run: The tempering that is under way, or the pilot run from the final mixture.
        trail: Points from all stages of the tempering from the prior.
        lengths: Those of the pilot runs since the last mode was found.
        log_zs: The rough ln Z of each tempering.
        missed: The share of the mass that the latest ascents found anew.
        open_searches: The number of searches in a row for which that was too much.
        reach_gap: That of the `Reach` by which that share was judged.
        bounds: The lower bound of ln Z by each pilot run.
        overflows: The number of searches in a row that have found more peaks than there is room for.
    """

    effort: int = 1
    screening: Screening = field(default_factory=Screening)
    peaks: Points | None = None
    is_crowded: bool = False
    mixture: Mixture | None = None
    run: Tempering | None = None
    tuning: Tuning | None = None
    trail: np.ndarray | None = None
    lengths: list[float] = field(default_factory=list)
    log_zs: list[float] = field(default_factory=list)
    missed: float = 1.0
    open_searches: int = 0
    reach_gap: float = np.inf
    bounds: tuple[float, ...] = ()
    overflows: int = 0
    is_done: bool = False

    @property
    def has_too_many_modes(self) -> bool:
        return self.overflows > 1

    @property
    def least_log_z(self) -> float:
        """The bound that two pilot runs have set, in case a later fit loses some of their mass.

        One alone may be a lucky run, above the truth, and then no search could ever pass.
        """
        return sorted((-np.inf, -np.inf, *self.bounds))[-2]

    @property
    def activity(self) -> str:
        if self.trail is None:
            return f"tempering from the prior, at β = {self.run.beta if self.run else 0:.2g}"
        return "searching for modes" if self.missed > MISSED_MASS else "fitting the modes"

    def redoubled(self) -> "Survey":
        """A fresh search with twice the effort, which keeps the peaks of this one."""
        return Survey(2 * self.effort, self.screening, self.peaks, self.is_crowded)

    def advance(self, rng: np.random.Generator, density: Density) -> None:
        if self.trail is None:
            self._explore(rng, density)
        elif not self.screening.is_done(self.effort):
            self.screening = self.screening.advanced(rng, density, _prior_scale(rng, density), self.log_zs[0])
        elif self.run and self.run.beta == 1:
            self._review(rng, density)
        else:
            assert self.mixture
            path = Path(density, self.mixture)
            run = self.run or Tempering(path.draw(rng, self._pilot_size(path)))
            tuning = run.stages[-1].tuning if run.stages else Tuning.initial(len(self.mixture))
            self.run = run.advanced(rng, path, tuning, PILOT_ESS)

    def _pilot_size(self, path: Path) -> int:
        """Enough chains to fit each component, and in a crowd to show that a peak lacks its share."""
        needs = max(len(path.mixture), 0 if fits_by_gradient(path.density) else path.density.dimension)
        return self.effort * int(np.clip(128 * needs, 4096 if self.is_crowded else 2048, 8192))

    def _explore(self, rng: np.random.Generator, density: Density) -> None:
        """One stage of the tempering from the prior. A mixture follows the chains, and shapes their moves."""
        if not (self.run and self.mixture and self.tuning):
            x, values, log_share = _possible_draws(rng, density, NUM_EXPLORERS * self.effort)
            mixture = Mixture.of(x, density.period)
            chains = Path(density, mixture, True).at(x, values)
            self.mixture, self.run, self.tuning = mixture, Tempering(chains), Tuning.initial(1)
            self.log_zs = [log_share]
            return
        run = self.run.advanced(rng, Path(density, self.mixture, True), self.tuning, EXPLORING_ESS)
        chains, labels = run.chains, self.mixture.labels(rng, run.chains.log_parts)
        counts = np.bincount(labels, minlength=len(self.mixture))
        mixture = self.mixture.refitted(
            chains.x, labels, counts, is_thorough=run.beta == 1, may_split=not self.is_crowded
        )
        if run.beta == 1:
            mixture = with_gaussians(rng, density, mixture, chains.x)
        sizes = (np.exp(np.log(each[0]) @ counts / counts.sum()) for each in run.stages[-1].tuning)
        self.mixture, self.tuning = mixture, Tuning.initial(len(mixture), *sizes)
        chains = Path(density, mixture, True).at(chains.x, (chains.log_start, chains.gap))
        self.run = Tempering(chains, run.stages)
        if run.beta == 1:
            self.log_zs = [self.log_zs[0] + run.log_z]
            self.trail, self.run = np.concatenate([stage.x for stage in run.stages]), None

    def _review(self, rng: np.random.Generator, density: Density) -> None:
        """After a pilot run, looks for what the mixture misses, and then fits it again or keeps it."""
        assert self.mixture and self.run and self.trail is not None
        mixture, chains = self.mixture, self.run.chains
        labels = mixture.labels(rng, chains.log_parts)
        # With the half, a component that has lost all its chains is not thought lighter than it may be.
        counts = np.bincount(labels, minlength=len(mixture)) + 0.5
        masses = counts / len(labels) * mixture.weights / mixture.shares
        log_z = self.run.log_z + np.log(masses.sum())
        lengths, log_zs = [*self.lengths, self.run.length], [*self.log_zs, log_z]
        has_settled = (
            len(lengths) > 1 and lengths[-1] > 0.85 * min(lengths[:-1]) and log_z < log_zs[-2] + 0.15
        )
        is_fitted = lengths[-1] < SHORT_PATH or has_settled or len(lengths) >= MAX_FITS
        bounds = (*self.bounds, log_z - PILOT_SLACK * (1 + lengths[-1]))
        draws = chains.take(resample(rng, Path(density, mixture).log_untilt(chains)[None])[0])
        heights = draws.gap + log_sum(draws.log_parts, mixture.weights)
        reach = Reach(max(np.quantile(draws.gap, 0.95) - log_z + 1, MISSED), heights.max())
        # A closer mixture reaches less far, so the peaks that the last one covered are in doubt again.
        is_stricter = reach.gap < self.reach_gap - 1
        if is_fitted and self.missed <= MISSED_MASS and not is_stricter:
            self.is_done = True
            return
        mixture = mixture.refitted(chains.x, labels, masses, is_thorough=True, may_split=not self.is_crowded)
        if len(self.mixture) > 1 and not self.is_crowded:
            mixture = mixture.joined(rng, draws.x)
        mixture = with_gaussians(rng, density, mixture, chains.x)
        missed, scale = self.missed, _prior_scale(rng, density)
        # Each resampling adds to the variance, and chains that are too slow to part take none of it back.
        worth = len(labels) / (1 + len(self.run.stages) * (1 / PILOT_ESS - 1))
        pilot = Pilot((draws.x, heights), log_z, worth)
        peaks = self._more_peaks(rng, density, mixture, scale) if missed > MISSED_MASS else self.peaks
        assert peaks
        x = np.vstack([peaks[0], *(each.position for each in self.screening.peaks)])
        tops = x, np.append(peaks[1], [each.height for each in self.screening.peaks])
        if self.is_crowded:
            found = surroundings(rng, density, mixture, pilot, tops, scale)
            mixture, now_missed = with_unreached_peaks(mixture, found, pilot.worth, self.open_searches)
        else:
            mixture, now_missed = with_peaks(rng, density, mixture, log_z, tops, scale, reach)
        is_open = now_missed > MISSED_MASS
        self.run, self.peaks, self.log_zs, self.bounds = None, peaks, log_zs, bounds
        self.open_searches = self.open_searches + 1 if is_open else 0
        if not self.is_crowded and is_crowd(mixture, pilot, now_missed, self.open_searches):
            # The pilot run may have lost modes, so the next starts from all that tempering has seen.
            self.mixture = Mixture.of(np.vstack([self.trail, draws.x[::2]]), density.period)
            self.is_crowded, self.lengths, self.missed, self.open_searches = True, [], 1.0, 0
            return
        if missed > MISSED_MASS or is_stricter or self.is_crowded:
            self.reach_gap, self.missed, lengths = reach.gap, now_missed, [] if is_open else lengths
        self.mixture, self.lengths = mixture, lengths
        self.overflows = self.overflows + 1 if is_open and len(mixture) >= MAX_COMPONENTS else 0

    def _more_peaks(
        self, rng: np.random.Generator, density: Density, mixture: Mixture, scale: np.ndarray
    ) -> Points:
        """The peaks so far, and the ends of as many fresh ascents."""
        count = len(self.peaks[0]) if self.peaks else NUM_ASCENTS * self.effort
        count = min(count, MAX_CROWD_ASCENTS * self.effort) if self.is_crowded else count
        x, heights = ascend(density, self._starts(rng, density, mixture, count), scale)
        return (
            (np.vstack([self.peaks[0], x]), np.append(self.peaks[1], heights)) if self.peaks else (x, heights)
        )

    def _starts(self, rng: np.random.Generator, density: Density, mixture: Mixture, count: int) -> np.ndarray:
        """Draws of the prior, those that the mixture explains least, tempered chains, and mirror images."""
        assert self.run and self.trail is not None
        draws = density.draw_prior(
            rng, max(NUM_SCREENED * self.effort // (1 + density.dimension // 8), count)
        )
        middle, part = np.median(draws[:1024], axis=0), count // 8
        if density.is_bare:
            draws = middle + (draws - middle) * rng.choice(WIDENINGS, (len(draws), 1))
        surprise = np.nan_to_num(density.log_posterior(draws) - mixture.log_density(draws), nan=-np.inf)
        chains = rng.choice(self.run.chains.x, part)
        chains[::2] = middle + (chains[::2] - middle) * rng.choice([-1, -1, 1], chains[::2].shape)
        chains[::4] = 2 * middle - rng.choice(self.run.chains.x, len(chains[::4]))
        best = draws[np.argsort(-surprise)[:part]]
        return np.concatenate([draws[: 5 * part], best, rng.choice(self.trail, part), chains])


def _prior_scale(rng: np.random.Generator, density: Density) -> np.ndarray:
    return np.subtract(*np.quantile(density.draw_prior(rng, 1024), [0.84, 0.16], axis=0)) / 2 + 1e-100


def _possible_draws(
    rng: np.random.Generator, density: Density, count: int
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], float]:
    """Draws of the prior where L is above zero, their log prior and ln L, and the log of their share."""
    kept, tried = list[tuple[np.ndarray, ...]](), 0
    while sum(len(each[0]) for each in kept) < count and tried < 2000 * count:
        x = density.draw_prior(rng, max(count, min(tried, 2**16)))
        log_prior, log_likelihood = density.values(x)
        is_possible, tried = np.isfinite(log_likelihood), tried + len(x)
        kept.append((x[is_possible], log_prior[is_possible], log_likelihood[is_possible]))
    x, log_prior, log_likelihood = map(np.concatenate, zip(*kept, strict=True))
    if len(x) < 20:
        raise UsageError(
            f"The likelihood is zero or NaN at all but {len(x)} of {tried} draws of the prior. "
            "Check it, or narrow the prior."
        )
    rows = np.sort(np.arange(count) % len(x))
    return x[rows], (log_prior[rows], log_likelihood[rows]), np.log(len(x) / tried)
