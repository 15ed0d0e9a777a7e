"""All that `nss_plus` asks of the device, for NumPy arrays of any length.

Work goes over in batches of one size, so that a run compiles a few small programs and no more. Every
likelihood call is asked of the `Ledger`, which may break off the step before any batch.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.arcs import Arcs
from nssbench.model.batching import Batching, in_blocks
from nssbench.model.compiling import call, compiled, current_device
from nssbench.model.gradients import has_gradient
from nssbench.model.keys import make_key
from nssbench.model.model import Model, Points
from nssbench.samplers.driver.ledger import Answer, Ledger
from nssbench.samplers.driver.memory import check_compiled
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.kernels.leapfrog import Flight, Metric, Place, Plan, fly
from nssbench.samplers.plus.kernels.slice import POSTERIOR, Lanes, Level, Sweep, differentiate, evaluate
from nssbench.samplers.plus.proposals.emulator import Emulator, Surrogate

GRADIENT_COUNTERS = ["likelihood_evals", "gradient_evals"]


class Device:
    """A model's compiled functions.

    Args:
        model: The model in the coordinates that the chains move in.
        size: The points in one batch.
        form: The form of the slice step.
        centred_parts: For each coordinate, its part of the prior if that could be non-centred, and else −1.

    Attributes:
        gradient_size: The points in one batch with gradients. HMC's chains are fewer and longer.
        max_modes: The most modes that a mixture may have.
        exchangeable: The blocks of a sample's columns that the user has declared, one a row.
        periods: Each coordinate's period, or 0.
        ledger: Adds up the costs. The run puts it here before each step, with the next three.
        scale: The prior's interquartile range in each coordinate.
        is_smooth: Which coordinates have a gradient. Along the others it is given as 0.
        emulator: That of a costly likelihood, or None.
    """

    def __init__(self, model: Model, size: int, form: str, centred_parts: np.ndarray) -> None:
        self.dimension, self.dtype, self.size = model.dimension, model.dtype, size
        self.periods = np.array(
            model.arcs.period if isinstance(model.arcs, Arcs) else [0] * self.dimension, float
        )
        self.exchangeable, self.centred_parts = np.array(model.exchangeable, int), centred_parts
        self.gradient_size = max(-(-size // 4), tuning.MIN_GRADIENT_BATCH)
        self.max_modes = int(np.clip(tuning.MAX_AXIS_ENTRIES // model.dimension**2, 2, tuning.MAX_MODES))
        self.ledger, self.scale, self.is_smooth = (
            Ledger(),
            np.ones(self.dimension),
            np.ones(self.dimension, bool),
        )
        self.emulator: Emulator | None = None
        self._model, self._sweep = model.traced, Sweep(form)
        rows = np.zeros((size, model.dimension), model.dtype)
        self._evaluate = compiled(evaluate, self._model, rows, np.ones(size, bool))
        check_compiled(self._evaluate, current_device())

    @property
    def counts(self) -> Counter[str]:
        """The run's counters."""
        return self.ledger.counts

    def emulated(self, surrogate: Surrogate) -> "Device":
        """A device with the same prior and this in the likelihood's place. It keeps its own counts."""
        functions: dict[str, Any] = {"likelihood": surrogate, "to_sample": jax.tree_util.Partial(jnp.asarray)}
        model = replace(self._model, **functions, to_support=None, calls_host=False, batching=Batching())
        return Device(model, self.size, self._sweep.form, self.centred_parts)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Positions from the prior."""
        draw = _Draw(self.size)
        self.counts["device_calls"] += 1
        batches = [call(draw, self._model, _seed(rng), once=True) for _ in range(0, count, self.size)]
        return np.concatenate(batches)[:count]

    def evaluate(self, positions: np.ndarray) -> tuple[Points, np.ndarray]:
        """The points at these positions, rounded to the run's precision, and where ln L was NaN."""
        positions = positions.astype(self.dtype, copy=False)

        def of_batch(rows: np.ndarray, needed: np.ndarray) -> tuple[Array, ...]:
            points, is_nan = self._evaluate(self._model, rows, needed)
            return points.log_prior, points.log_likelihood, is_nan

        outputs = self._ask_by_batches(of_batch, positions, (), self.size, ["likelihood_evals"])
        log_prior, log_likelihood, is_nan = _joined(outputs, len(positions))
        return Points(positions, log_prior, log_likelihood), is_nan

    @functools.cached_property
    def has_gradient(self) -> bool:
        """Whether JAX can differentiate the likelihood."""
        return has_gradient(self._model)

    def differentiate(self, positions: np.ndarray, power: float = 1.0) -> tuple[Points, np.ndarray]:
        """The points, and the gradient at each of the log prior plus `power` times ln L."""
        positions, size = positions.astype(self.dtype, copy=False), self.gradient_size

        def of_batch(rows: np.ndarray, needed: np.ndarray) -> tuple[Array, ...]:
            return self._differentiate(self._model, rows, needed, self.dtype.type(power))

        outputs = self._ask_by_batches(of_batch, positions, power, size, GRADIENT_COUNTERS)
        log_prior, log_likelihood, slopes = _joined(outputs, len(positions))
        return Points(positions, log_prior, log_likelihood), slopes * self.is_smooth

    def log_posterior(self, positions: np.ndarray) -> np.ndarray:
        """The unnormalised posterior in float64, at positions along the last axis."""
        rows = positions.reshape(-1, self.dimension)
        heights = POSTERIOR(self.evaluate(rows)[0]) if len(rows) else np.zeros(0)
        return heights.astype(float).reshape(positions.shape[:-1])

    def sweep(
        self,
        rng: np.random.Generator,
        level: Level,
        axes: np.ndarray,
        points: Points,
        modes: np.ndarray,
        num_steps: int,
    ) -> Points:
        """Takes `num_steps` slice steps with each chain, at most d, along `axes[mode]`."""
        count, dimension = points.position.shape
        table = np.zeros((self.max_modes * dimension, dimension), self.dtype)
        table[: len(axes) * dimension] = axes.reshape(-1, dimension)
        order = rng.integers(2 * dimension, size=count)
        plan = np.stack([modes, order // 2, 2 * (order % 2) - 1, np.full(count, num_steps)], 1).astype(
            np.int32
        )
        level = Level(*(np.asarray(value, self.dtype) for value in level))
        outputs = [
            self._sweep_batch((level, table, rows.T * needed, _seed(rng)), Points(*start))
            for (*start, rows), needed in _batches(self.size, *points, plan)
        ]
        return Points(*_joined(outputs, count))

    def fly(
        self, rng: np.random.Generator, metric: Metric, plan: Plan, chains: Place, needed: np.ndarray
    ) -> Flight:
        """Takes one batch of tiles through all the trajectories of a plan."""
        settings, start = (metric, plan, needed, _seed(rng)), Flight.starting(rng, chains)

        def go_on(arrays: list[Any], evals: float) -> Answer:
            flight, num_leaps = arrays[0] if arrays else start, math.ceil(evals / needed.sum())
            flight = jax.device_get(call(fly, self._model, *settings, flight, np.int32(num_leaps)))
            leaps = int(plan.lengths[: flight.step].sum() + flight.leap)
            costs = dict.fromkeys(GRADIENT_COUNTERS, leaps * int(needed.sum()))
            return Answer(
                [flight], costs | {"lane_evals": leaps * needed.size}, bool(flight.step == plan.count)
            )

        return self._ask("flight", (settings, chains), go_on)[0]

    def to_samples(self, positions: np.ndarray) -> np.ndarray:
        """The positions in the prior's own coordinates."""
        self.counts["device_calls"] += 1
        return in_blocks(lambda rows: call(_to_samples, self._model, rows, once=True), positions, self.size)

    @functools.cached_property
    def _differentiate(self) -> Any:
        rows = np.zeros((self.gradient_size, self.dimension), self.dtype)
        program = compiled(_slopes, self._model, rows, np.ones(len(rows), bool), self.dtype.type(1))
        check_compiled(program, current_device())
        return program

    def _ask(self, kind: str, request: Any, go_on: Callable[[list[Any], float], Answer]) -> list[Any]:
        """A request counts as one wait. How often the ledger pauses a long one depends on the machine."""
        arrays = self.ledger.ask(kind, request, go_on)
        self.counts["device_calls"] += 1
        return arrays

    def _ask_by_batches(
        self,
        of_batch: Callable[[np.ndarray, np.ndarray], tuple[Array, ...]],
        positions: np.ndarray,
        settings: Any,
        size: int,
        counters: list[str],
    ) -> list[list[np.ndarray]]:
        """The outputs for each batch of positions. They depend on those and on `settings` alone."""

        def go_on(done: list[Any], evals: float) -> Answer:
            first = len(done) * size
            rows = positions[first : first + math.ceil(evals / size) * size]
            # The device works on one batch while the host sends the next.
            outputs = [of_batch(batch, needed) for (batch,), needed in _batches(size, rows)]
            done = done + [list(map(np.asarray, each)) for each in outputs]
            costs = dict.fromkeys(counters, first + len(rows)) | {"lane_evals": len(done) * size}
            return Answer(done, costs, first + len(rows) == len(positions))

        return self._ask(counters[-1], (positions, settings), go_on)

    def _sweep_batch(self, settings: tuple[Any, ...], start: Points) -> Points:
        rows_per_tick = self.size * self._sweep.num_probes

        def go_on(arrays: list[Any], evals: float) -> Answer:
            lanes = Lanes(*arrays) if arrays else self._sweep.start(start)
            num_ticks = np.int32(math.ceil(evals / rows_per_tick))
            *outputs, is_whole = map(np.asarray, call(self._sweep, self._model, *settings, lanes, num_ticks))
            lanes = Lanes(*outputs)
            return Answer(
                outputs, lanes.costs() | {"lane_evals": int(lanes.ticks) * rows_per_tick}, bool(is_whole)
            )

        return Lanes(*self._ask("sweep", (settings, start), go_on)).points


def _batches(size: int, *columns: Any) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """Batches of rows, and which of them are needed. The last is filled up with its own rows."""
    for first in range(0, len(columns[0]), size):
        batch = [column[first : first + size] for column in columns]
        needed = np.arange(size) < len(batch[0])
        yield (
            batch if needed[-1] else [np.resize(part, (size, *part.shape[1:])) for part in batch],
            needed,
        )


@dataclass(frozen=True)
class _Draw:
    size: int

    def __call__(self, model: Model, seed: Array) -> Array:
        return jax.vmap(model.sample_prior)(jax.random.split(make_key(seed), self.size))


def _slopes(model: Model, positions: Array, needed: Array, power: Array) -> tuple[Array, ...]:
    points, slopes = differentiate(model, positions, needed, power)
    return points.log_prior, points.log_likelihood, slopes


def _to_samples(model: Model, positions: Array) -> Array:
    return jax.vmap(model.to_sample)(positions)


def _seed(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=(), dtype=np.uint32)


def _joined(batches: Any, count: int) -> list[np.ndarray]:
    return [
        np.concatenate([np.asarray(part) for part in parts])[:count] for parts in zip(*batches, strict=True)
    ]
