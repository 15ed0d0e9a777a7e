"""The compiled likelihood as a NumPy function on the unit cube, for libraries that loop in Python."""

import bisect
import functools
from collections import Counter
from collections.abc import Callable, Iterable

import jax
import numpy as np
from scipy.special import ndtri

from nssbench.model.compiling import current_options
from nssbench.model.model import Model
from nssbench.model.unit_cube import log_likelihood_at
from nssbench.samplers.driver.meter import Meter
from nssbench.samplers.driver.program import check_prior_draws
from nssbench.samplers.kernels.forms import lanes_per_point

# An estimate of the array entries that a core works through in the time of a trip to an accelerator and back.
ENTRIES_PER_TRIP = 100_000


class MeteredLikelihood:
    """A model's ln L at any number of rows of the unit cube.

    Args:
        model: Its prior must have a map from the cube.
        meter: Gets the counts. Rows that only fill a batch are counted apart, as `padding_evals`.
        num_prior_draws: This many first rows are draws from the prior, and get `check_first_draws`.
        batch_sizes: The sizes that are compiled. Other batches are padded or split to these.
    """

    def __init__(
        self, model: Model, meter: Meter, num_prior_draws: int, batch_sizes: Iterable[int] = (1,)
    ) -> None:
        self._model, self._meter, self._num_prior_draws = model, meter, num_prior_draws
        self._sizes = sorted(set(batch_sizes))
        self._compiled = {size: _compile(model, size) for size in self._sizes}
        self._first_values: list[np.ndarray] = []

    def __call__(self, units: np.ndarray) -> np.ndarray:
        """Returns log likelihoods at the model's precision, with -inf for NaN."""
        scores, counts = ndtri(units).astype(self._model.dtype), self._meter.counts
        values, widest = np.empty(len(units), scores.dtype), self._sizes[-1]
        for start in range(0, len(units), widest):
            values[start : start + widest] = self._evaluate(scores[start : start + widest])
        if num_nans := np.count_nonzero(is_nan := np.isnan(values)):
            counts["nan_evals"] += int(num_nans)
            values[is_nan] = -np.inf
        if (evals := counts["likelihood_evals"]) < self._num_prior_draws:
            self._first_values.append(values)
            if evals + len(units) >= self._num_prior_draws or np.isposinf(values).any():
                check_first_draws(np.concatenate(self._first_values)[: self._num_prior_draws])
        self._meter.record(evals + len(units))
        return values

    def _evaluate(self, scores: np.ndarray) -> np.ndarray:
        rows = len(scores)
        size = self._sizes[bisect.bisect_left(self._sizes, rows)]
        if size > rows:
            scores = scores[np.arange(size) % rows]
            if self._model.calls_host:
                # A host function is spared rows of NaN.
                scores[rows:] = np.nan
            else:
                self._meter.counts["padding_evals"] += size - rows
        return np.asarray(self._compiled[size](scores))[:rows]


def is_worth_a_trip(model: Model) -> bool:
    """Returns whether the likelihood is so large that an accelerator would be quicker even at one point."""
    data = (leaf.size for leaf in jax.tree.leaves(model.traced.likelihood))
    return max([lanes_per_point(model), *data]) > ENTRIES_PER_TRIP


def check_first_draws(log_likelihood: np.ndarray) -> None:
    """Raises UsageError if ln L at these prior draws is nowhere finite, or somewhere +inf."""
    check_prior_draws(
        Counter(
            likelihood_evals=len(log_likelihood),
            finite_prior_draws=int(np.isfinite(log_likelihood).sum()),
            infinite_prior_draws=int(np.isposinf(log_likelihood).sum()),
        )
    )


def _compile(model: Model, size: int) -> Callable[[np.ndarray], jax.Array]:
    """The data are constants here, as passing them would add to the cost of each one-point call."""
    batched = jax.jit(jax.vmap(functools.partial(log_likelihood_at, model)))
    scores = jax.ShapeDtypeStruct((size, model.dimension), model.dtype)
    return model.cached((MeteredLikelihood, size), lambda: batched.lower(scores).compile(current_options()))
