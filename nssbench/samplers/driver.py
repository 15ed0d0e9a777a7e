"""The one loop that runs every sampler: compilation, timing, progress and budgets."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.errors import UsageError
from nssbench.result import Result, Seconds
from nssbench.samplers.model import Counts

SECONDS_PER_CALL = 1.0
BUFFER_BYTES = 4 << 20
MAX_STEPS_PER_CALL = 2048


def make_key(seed: int) -> Array:
    # On a CPU Philox compiles to one kernel, and the default generator to a loop of ten.
    return jax.random.key(seed, impl="philox4x32")


class Algorithm(NamedTuple):
    """A sampler as pure functions.

    Attributes:
        init: (key, *inputs) -> (state, counts). Inputs are arrays that may differ between runs.
        step: (key, state) -> (state, output, counts)
        done: state -> whether to stop
        finish: (last state, the outputs of all steps, stacked) -> Result. It runs on the host.
            A stage of a larger sampler has none.
        pin: (state, a finished run's output at this step) -> the state that follows that run's
            schedule. Only replays use it.
    """

    init: Callable[..., tuple[Any, Counts]]
    step: Callable[[Array, Any], tuple[Any, Any, Counts]]
    done: Callable[[Any], Array]
    finish: Callable[[Any, Any], Any] = lambda state, outputs: None
    pin: Callable[[Any, Any], Any] = lambda state, output: state


class Control(NamedTuple):
    """When to stop early, and whom to tell how many likelihood evaluations are done."""

    max_seconds: float = math.inf
    max_evals: float = math.inf
    progress: Callable[[int], object] = lambda evals: None


class Trace(NamedTuple):
    """A run before its analysis, on the host."""

    state: Any
    outputs: Any
    counts: dict[str, int]
    finished: bool
    seconds: float


class Program:
    """An algorithm, compiled to take many steps in one call, for inputs shaped like these."""

    def __init__(self, algorithm: Algorithm, *inputs: Any) -> None:
        self.algorithm = algorithm
        key = make_key(0)
        init = jax.jit(self._init).trace(key, *inputs)
        state, _ = init.out_info
        self._step = jax.jit(self._keyed_step)
        _, *self._shapes = self._step.eval_shape(key, np.int32(0), state)
        step_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self._shapes))
        self._capacity = int(np.clip(BUFFER_BYTES // step_bytes, 1, MAX_STEPS_PER_CALL))
        self.init = init.lower().compile()
        self.advance = jax.jit(self._advance).lower(key, state, np.int32(0), np.int32(0)).compile()

    def _init(self, key: Array, *inputs: Any) -> tuple[Any, Counts]:
        state, counts = self.algorithm.init(jax.random.fold_in(key, 0), *inputs)
        return jax.tree.map(_strongly_typed, state), jax.tree.map(jnp.sum, counts)

    def _keyed_step(self, key: Array, index: Array, state: Any) -> tuple[Any, Any, Counts]:
        # A step's key depends on its index alone, so how steps are grouped into calls changes nothing.
        state, output, counts = self.algorithm.step(jax.random.fold_in(key, index + 1), state)
        return state, output, jax.tree.map(jnp.sum, counts)

    def _advance(self, key: Array, state: Any, start: Array, limit: Array) -> tuple[Any, Any, Array, Array]:
        def step(carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            state, buffers, taken = carry
            state, *written = self._step(key, start + taken, state)
            return state, jax.tree.map(lambda rows, row: rows.at[taken].set(row), buffers, written), taken + 1

        buffers = jax.tree.map(
            lambda leaf: jnp.zeros((self._capacity, *leaf.shape), leaf.dtype), self._shapes
        )
        state, buffers, taken = jax.lax.while_loop(
            lambda carry: (carry[2] < limit) & ~self.algorithm.done(carry[0]),
            step,
            (state, buffers, jnp.int32(0)),
        )
        return state, buffers, taken, self.algorithm.done(state)

    def run(self, key: Array, control: Control, *inputs: Any) -> Trace:
        started = time.perf_counter()
        state, initial_counts = self.init(key, *inputs)
        counts = Counter({name: int(count) for name, count in initial_counts.items()})
        check_prior_draws(counts)
        chunks, steps, limit = [], 0, 1
        while True:
            call_started, evals_before = time.perf_counter(), counts["likelihood_evals"]
            state, buffers, taken, finished = self.advance(key, state, np.int32(steps), np.int32(limit))
            taken = int(taken)
            outputs, new_counts = jax.tree.map(lambda rows, n=taken: np.asarray(rows)[:n].copy(), buffers)
            chunks.append(outputs)
            counts.update({name: int(rows.sum(dtype=np.int64)) for name, rows in new_counts.items()})
            steps += taken
            now, evals = time.perf_counter(), counts["likelihood_evals"]
            control.progress(evals)
            seconds_left, evals_left = control.max_seconds - (now - started), control.max_evals - evals
            if finished or seconds_left <= 0 or evals_left <= 0:
                break
            calls_that_fit = min(
                min(SECONDS_PER_CALL, seconds_left) / (now - call_started),
                evals_left / max(evals - evals_before, 1) / 2,
            )
            limit = int(np.clip(taken * calls_that_fit, 1, self._capacity))
        outputs = jax.tree.map(lambda *rows: np.concatenate(rows), *chunks)
        counts["steps"] = steps
        return Trace(
            jax.device_get(state), outputs, dict(counts), bool(finished), time.perf_counter() - started
        )

    def compile_replay(self, pilot: Trace) -> Callable[[Array], Trace]:
        """A run over the pilot's schedule as one `lax.scan`, with no stopping rule and no adaptation."""

        def scan(key: Array, schedule: Any) -> Any:
            def step(state: Any, row: tuple[Array, Any]) -> tuple[Any, Any]:
                state, *written = self._step(key, row[0], self.algorithm.pin(state, row[1]))
                return state, written

            state, counts = self._init(key)
            indices = jnp.arange(pilot.counts["steps"], dtype=jnp.int32)
            return counts, jax.lax.scan(step, state, (indices, schedule))

        compiled = jax.jit(scan).lower(make_key(0), pilot.outputs).compile()

        def replay(key: Array) -> Trace:
            started = time.perf_counter()
            initial_counts, (state, (outputs, step_counts)) = jax.device_get(compiled(key, pilot.outputs))
            counts = Counter(steps=pilot.counts["steps"])
            for part in (initial_counts, step_counts):
                counts.update({name: int(rows.sum(dtype=np.int64)) for name, rows in part.items()})
            return Trace(state, outputs, dict(counts), True, time.perf_counter() - started)

        return replay

    def analyse(self, trace: Trace) -> Result:
        started = time.perf_counter()
        result = self.algorithm.finish(trace.state, trace.outputs)
        counts = dict(trace.counts)
        result.likelihood_evals = counts.pop("likelihood_evals")
        result.gradient_evals = counts.pop("gradient_evals", 0)
        result.diagnostics |= counts
        result.seconds = Seconds(sampling=trace.seconds, analysis=time.perf_counter() - started)
        if not trace.finished:
            result.status = "budget"
        return result


def _strongly_typed(value: Array) -> Array:
    """A weak type would change after the first step, which a compiled call refuses."""
    return jnp.asarray(value, jnp.result_type(value))


def check_prior_draws(counts: Counter[str]) -> None:
    if counts["infinite_prior_draws"]:
        raise UsageError("The log likelihood is +inf on some prior draws. Bound it, or narrow the prior.")
    if counts.get("finite_prior_draws") == 0:
        raise UsageError(
            f"The log likelihood is -inf or NaN on all {counts['likelihood_evals']} prior draws. "
            "Check it, narrow the prior, or use a larger population."
        )
