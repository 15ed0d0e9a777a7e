"""Two estimates of ln Z for the Gaussian processes, which find the posterior's modes in different ways.

One climbs to the peaks and integrates about them. The other anneals from the prior, and never sees a peak.
Both work on the target's own rows: three sorted frequencies, then nine standard normal logarithms.
"""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, special, stats

from evidence.importance import weighted_estimate
from nssbench.metrics.weights import kish_ess, systematic
from nssbench.model.batching import in_blocks
from nssbench.targets.gp.prior import NUM_COMPONENTS, point_from_row
from nssbench.targets.target import Target, Truth

DIMENSION, BATCH = 12, 250
# The columns of each component's frequency, log lengthscale and log weight.
COMPONENTS = np.arange(NUM_COMPONENTS)[:, None] + [0, 4, 9]
# A peak this far below the highest is left out.
LOWEST_PEAK = 20.0
DEGREES_OF_FREEDOM, PARTS_PER_PEAK, NUM_ROUNDS = 8, 4, 8
KEPT_ESS, NUM_CENTRES = 0.9, 60


class Posterior:
    """A series' prior and likelihood, for rows in NumPy."""

    def __init__(self, target: Target) -> None:
        def log_likelihood(row: jax.Array) -> jax.Array:
            return target.log_likelihood(point_from_row(row))

        times = target.parameters["train_times"]
        self.max_frequency, self._period = len(times) / (2 * np.ptp(times)), 1 / np.diff(times).mean()
        self._batch = jax.enable_x64()(jax.jit(jax.vmap(log_likelihood)))
        self._with_slope = jax.enable_x64()(jax.jit(jax.value_and_grad(log_likelihood)))

    def draw_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        frequencies = np.sort(rng.uniform(0, self.max_frequency, (count, NUM_COMPONENTS)))
        return np.hstack([frequencies, rng.standard_normal((count, DIMENSION - NUM_COMPONENTS))])

    def log_prior(self, rows: np.ndarray) -> np.ndarray:
        gaps = np.diff(rows[:, :NUM_COMPONENTS], prepend=0, append=self.max_frequency)
        constant = math.log(math.factorial(NUM_COMPONENTS) / self.max_frequency**NUM_COMPONENTS)
        log_density = constant + stats.norm.logpdf(rows[:, NUM_COMPONENTS:]).sum(axis=1)
        return np.where((gaps > 0).all(axis=1), log_density, -np.inf)

    def log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        """A covariance that cannot be factored counts as a likelihood of zero, as it does for a sampler."""
        values = in_blocks(self._batch, rows, BATCH)
        return np.where(np.isnan(values), -np.inf, values)

    def depth(self, row: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, up to a constant and for frequencies in any order, and its gradient."""
        value, slope = self._with_slope(row)
        logs = row * (np.arange(DIMENSION) >= NUM_COMPONENTS)
        return np.nan_to_num(logs @ logs / 2 - float(value), nan=1e10), np.nan_to_num(logs - np.array(slope))

    def unaliased(self, row: np.ndarray) -> np.ndarray:
        """The same kernel, with its frequencies in the prior's range and order."""
        half = self._period / 2
        frequencies = abs((row[:NUM_COMPONENTS] + half) % self._period - half)
        return _sorted(np.append(frequencies, row[NUM_COMPONENTS:])[None])[0]


def _sorted(rows: np.ndarray) -> np.ndarray:
    order = np.argsort(rows[:, :NUM_COMPONENTS])
    rows[:, COMPONENTS] = np.take_along_axis(rows[:, COMPONENTS], order[..., None], axis=1)
    return rows


def find_peaks(posterior: Posterior, rng: np.random.Generator, count: int) -> list[np.ndarray]:
    """Climbs `count` times. After the first quarter, a start is a high peak with one component drawn anew."""
    peaks = dict[float, np.ndarray]()
    for index, start in enumerate(posterior.draw_prior(rng, count)):
        if index >= count / 4:
            fresh, start = start, peaks[rng.choice(sorted(peaks)[:5])].copy()
            start[rng.choice(COMPONENTS)] = fresh[rng.choice(COMPONENTS)]
        end = optimize.minimize(posterior.depth, start, jac=True, method="BFGS")
        peaks[round(end.fun, 1)] = posterior.unaliased(end.x)
    print(f"  the highest of {len(peaks)} peaks are at {-np.array(sorted(peaks)[:6])}", flush=True)
    return [peak for depth, peak in peaks.items() if depth < min(peaks) + LOWEST_PEAK]


class Mixture(NamedTuple):
    """Student-t densities, one a row of each field."""

    shares: np.ndarray
    means: np.ndarray
    shapes: np.ndarray

    @classmethod
    def at(cls, posterior: Posterior, rng: np.random.Generator, peaks: list[np.ndarray]) -> "Mixture":
        """A few parts about each peak, shaped by its curvature and no wider than the prior."""
        means, shapes = [], []
        for peak in peaks:
            hessian = optimize.approx_fprime(peak, lambda row: posterior.depth(row)[1], 1e-5)
            curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
            shape = axes / np.maximum(curvatures, 0.5) @ axes.T
            means.append(rng.multivariate_normal(peak, shape / 4, PARTS_PER_PEAK))
            shapes += [shape] * PARTS_PER_PEAK
        return cls(np.full(len(shapes), 1 / len(shapes)), np.concatenate(means), np.array(shapes))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and the log of each part's share times its density at each."""
        parts = [stats.multivariate_t(*each, DEGREES_OF_FREEDOM) for each in zip(*self[1:], strict=True)]
        counts = rng.multinomial(count, self.shares)
        rows = np.vstack([part.rvs(size, rng) for part, size in zip(parts, counts, strict=True) if size])
        return rows, np.array([part.logpdf(rows) for part in parts]) + np.log(self.shares)[:, None]

    def refitted(self, rows: np.ndarray, log_parts: np.ndarray, log_weights: np.ndarray) -> "Mixture":
        """One step of weighted EM (Cappé et al. 2008). A part with few points stays near its old form."""
        weights = special.softmax(log_parts, axis=0) * special.softmax(log_weights)
        means, shapes = self.means.copy(), self.shapes.copy()
        for part in np.flatnonzero(weights.sum(axis=1) > 1e-12):
            own = weights[part] / weights[part].sum()
            trust = 1 / (1 + 2 * DIMENSION * (own @ own))
            means[part] += trust * (own @ rows - means[part])
            offsets = rows - means[part]
            shapes[part] += trust * (
                (1 - 2 / DEGREES_OF_FREEDOM) * (offsets.T * own) @ offsets - shapes[part]
            )
        # A fifth of the draws go to all parts alike, so that a light peak is weighed too.
        return Mixture(0.8 * weights.sum(axis=1) + 0.2 / len(means), means, shapes)


def about_the_peaks(posterior: Posterior, rng: np.random.Generator, num_climbs: int, count: int) -> Truth:
    """Importance sampling with `count` draws of a mixture that was adapted on others."""
    mixture = Mixture.at(posterior, rng, find_peaks(posterior, rng, num_climbs))
    for size in [count // NUM_ROUNDS] * NUM_ROUNDS + [count]:
        rows, log_parts = mixture.draw(rng, size)
        log_weights = posterior.log_prior(rows) - special.logsumexp(log_parts, axis=0)
        is_allowed = np.isfinite(log_weights)
        log_weights[is_allowed] += posterior.log_likelihood(rows[is_allowed])
        estimate = weighted_estimate(log_weights, size, "importance sampling about the peaks")
        print(f"  {estimate.log_z:.3f} from an ESS of {kish_ess(log_weights):.0f} in {size}", flush=True)
        mixture = mixture.refitted(rows, log_parts, log_weights)
    return estimate


def from_the_prior(
    posterior: Posterior, rng: np.random.Generator, num_runs: int, size: int, steps: int
) -> Truth:
    """Independent runs of tempered SMC, whose scatter gives the error."""
    log_zs = np.array([_temper(posterior, rng, size, steps) for _ in range(num_runs)])
    log_mean = special.logsumexp(log_zs) - np.log(num_runs)
    return Truth(float(log_mean), float(stats.sem(np.exp(log_zs - log_mean))), "tempered SMC from the prior")


def _temper(posterior: Posterior, rng: np.random.Generator, size: int, steps: int) -> float:
    rows, beta, log_z = posterior.draw_prior(rng, size), 0.0, 0.0
    values = posterior.log_likelihood(rows)
    while beta < 1:
        rise = _rise(values, 1 - beta)
        log_z += special.logsumexp(rise * values) - np.log(size)
        parents = rng.permutation(systematic(rng, special.softmax(rise * values), size))
        rows, values, beta = rows[parents], values[parents], beta + rise
        halves = np.split(np.arange(size), 2)
        for propose, (moved, others) in itertools.product(
            [_shift, _shift, _redraw] * steps, [halves, halves[::-1]]
        ):
            trials, log_ratios = propose(rng, posterior, rows[moved], rows[others])
            log_ratios += posterior.log_prior(trials) - posterior.log_prior(rows[moved])
            trial_values = posterior.log_likelihood(trials)
            accept = log_ratios + beta * (trial_values - values[moved]) > -rng.standard_exponential(
                len(moved)
            )
            rows[moved[accept]], values[moved[accept]] = trials[accept], trial_values[accept]
    print(f"  a tempered run gives {log_z:.3f}", flush=True)
    return log_z


def _rise(values: np.ndarray, most: float) -> float:
    def spare(rise: float) -> float:
        return kish_ess(rise * values) / len(values) - KEPT_ESS

    return most if spare(most) > 0 else optimize.brentq(spare, 1e-12, most)


def _shift(
    rng: np.random.Generator, posterior: Posterior, rows: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differential evolution (ter Braak 2006) in about half of the columns. It is symmetric."""
    differences = np.subtract(*others[rng.integers(len(others), size=(2, len(rows)))])
    factors = np.exp(rng.uniform(-2.5, 0, (len(rows), 1))) * (rng.random(rows.shape) < 0.5)
    return rows + factors * differences, np.zeros(len(rows))


def _redraw(
    rng: np.random.Generator, posterior: Posterior, rows: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Replaces one component by a draw near another row's, or from a wide law, which can lock on a new line.

    Returns:
        The trials, and the log of the proposal's density at the old component over that at the new.
    """
    top, count = posterior.max_frequency, len(rows)
    near = rng.choice(others[:, COMPONENTS].reshape(-1, 3), NUM_CENTRES)
    # A line's width is about the inverse of its lengthscale.
    widths = np.column_stack([0.5 * np.exp(-near[:, 1]), np.full((NUM_CENTRES, 2), [0.25, 0.5])])
    centres, widths = np.vstack([near, [top / 2, 1, -1]]), np.vstack([widths, [top / 2, 1.5, 2]])
    shares = np.append(np.full(NUM_CENTRES, 0.5 / NUM_CENTRES), 0.5)

    def log_density(components: np.ndarray) -> np.ndarray:
        squares = (((components[:, None] - centres) / widths) ** 2).sum(axis=2)
        return special.logsumexp(np.log(shares / widths.prod(axis=1)) - squares / 2, axis=1)

    parts, trials = rng.choice(len(shares), count, p=shares), rows.copy()
    place = np.arange(count)[:, None], rng.choice(COMPONENTS, count)
    trials[place] = fresh = rng.normal(centres[parts], widths[parts])
    return _sorted(trials), log_density(rows[place]) - log_density(fresh)
