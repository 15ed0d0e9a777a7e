"""Two estimates of ln Z for the Gaussian processes, which find the posterior's modes in different ways.

One climbs to the peaks and integrates about them. The other anneals from the prior, and never sees a peak.
Both work on the target's own rows: three sorted frequencies, then nine standard normal logarithms.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, special, stats

from evidence.importance import weighted_estimate
from nssbench.targets.gp.prior import NUM_COMPONENTS, point_from_row
from nssbench.targets.target import Target, Truth

DIMENSION, BATCH = 12, 250
# Half a cycle a month, in cycles a year.
MAX_FREQUENCY = 6.0
# The columns of each component's frequency, log lengthscale and log weight.
COMPONENTS = np.arange(NUM_COMPONENTS)[:, None] + [0, 4, 9]
# A peak this far below the highest is left out.
LOWEST_PEAK = 15.0
DEGREES_OF_FREEDOM, PARTS_PER_PEAK = 8, 4
KEPT_ESS = 0.7


class Posterior:
    """The prior and the likelihood of a monthly series, for rows in NumPy."""

    def __init__(self, target: Target) -> None:
        def log_likelihood(row: jax.Array) -> jax.Array:
            return target.log_likelihood(point_from_row(row))

        self._batch = jax.enable_x64()(jax.jit(jax.vmap(log_likelihood)))
        self._with_slope = jax.enable_x64()(jax.jit(jax.value_and_grad(log_likelihood)))

    def draw_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        frequencies = np.sort(rng.uniform(0, MAX_FREQUENCY, (count, NUM_COMPONENTS)))
        return np.hstack([frequencies, rng.standard_normal((count, DIMENSION - NUM_COMPONENTS))])

    def log_prior(self, rows: np.ndarray) -> np.ndarray:
        gaps = np.diff(rows[:, :NUM_COMPONENTS], prepend=0, append=MAX_FREQUENCY)
        constant = math.log(math.factorial(NUM_COMPONENTS) / MAX_FREQUENCY**NUM_COMPONENTS)
        log_density = constant + stats.norm.logpdf(rows[:, NUM_COMPONENTS:]).sum(axis=1)
        return np.where((gaps > 0).all(axis=1), log_density, -np.inf)

    def log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        """A covariance that cannot be factored counts as a likelihood of zero, as it does for a sampler."""
        batches = np.resize(rows, (math.ceil(len(rows) / BATCH), BATCH, DIMENSION))
        return np.nan_to_num(np.concatenate(list(map(self._batch, batches)))[: len(rows)], nan=-np.inf)

    def depth(self, row: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, up to a constant and for frequencies in any order, and its gradient."""
        value, slope = self._with_slope(row)
        logs = row * (np.arange(DIMENSION) >= NUM_COMPONENTS)
        return np.nan_to_num(logs @ logs / 2 - float(value), nan=1e10), np.nan_to_num(logs - np.array(slope))


def relabelled(rows: np.ndarray) -> np.ndarray:
    """The same kernels with their frequencies in the prior's range and order. Higher ones are aliases."""
    rows = rows.copy()
    rows[:, :NUM_COMPONENTS] = abs((rows[:, :NUM_COMPONENTS] + MAX_FREQUENCY) % (2 * MAX_FREQUENCY) - MAX_FREQUENCY)
    order = np.argsort(rows[:, :NUM_COMPONENTS])
    rows[:, COMPONENTS] = np.take_along_axis(rows[:, COMPONENTS], order[..., None], axis=1)
    return rows
