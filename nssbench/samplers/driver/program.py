"""The loop on the host that runs a compiled algorithm, with its clock, progress, budget and checkpoints."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from nssbench.errors import BadPriorDraws
from nssbench.model.compiling import compiled
from nssbench.model.keys import make_key
from nssbench.model.model import Model
from nssbench.result import Result, Seconds
from nssbench.samplers.driver.algorithm import Algorithm, Control, Recipe, Trace
from nssbench.samplers.driver.checkpoint import Stage
from nssbench.samplers.driver.memory import check_compiled
from nssbench.samplers.driver.steps import MAX_STEPS_PER_CALL, Advance, Advanced, Draw, Init, Replay

__all__ = ["SECONDS_PER_CALL", "Algorithm", "Control", "Program", "Trace", "check_prior_draws"]

# About how long one compiled call may last. Progress, budgets and Ctrl-C are seen to between calls.
SECONDS_PER_CALL = 1.0
# A call counts its evaluations in 32 bits.
MAX_EVALS_PER_CALL = 1 << 30
# The share of a prior's draws that may miss its support. ln Z is too low by as much.
MAX_LOST_SHARE = 1e-3


@dataclass
class _Run:
    """A trace in the making, with one chunk of outputs for each call."""

    control: Control
    signature: str
    state: Any
    chunks: list[Any]
    counts: Counter[str]
    finished: bool
    seconds: float
    evals_per_second: float = 0.0
    needs_a_step: bool = False

    @property
    def is_over(self) -> bool:
        """Whether the run has finished or spent its budget. Every run gets a call, if only an empty one."""
        return bool(self.chunks) and (self.finished or self.is_spent)

    @property
    def is_spent(self) -> bool:
        evals, control = self.counts["likelihood_evals"], self.control
        return self.seconds >= control.max_seconds or evals >= control.max_evals

    def next_evals(self) -> float:
        """The size of the next call. Steps can differ in cost a thousandfold, so it is in evaluations."""
        control = self.control
        interval = control.checkpoint.interval if control.checkpoint else math.inf
        # Taking half of the time that is left allows for evaluations that become slower.
        seconds = min(SECONDS_PER_CALL, interval / 2, (control.max_seconds - self.seconds) / 2)
        evals = min(self.evals_per_second * seconds, control.max_evals - self.counts["likelihood_evals"])
        if self.finished or (self.is_spent and (self.chunks or not self.needs_a_step)):
            return 0
        return np.clip(evals, 1, MAX_EVALS_PER_CALL)

    def add(self, call: Advanced, seconds: float) -> None:
        """Takes in one compiled call, and reports and saves the run's progress."""
        started = time.perf_counter()
        taken, evals_before = int(call.taken), self.counts["likelihood_evals"]
        # A copy lets go of the rest of the buffer.
        self.chunks.append(jax.tree.map(lambda rows: rows[:taken].copy(), call.outputs))
        self.counts.update(call.counts.totals(), steps=taken)
        self.state, self.finished = call.state, self.finished or bool(call.done)
        self.seconds += seconds + time.perf_counter() - started
        self.evals_per_second = (self.counts["likelihood_evals"] - evals_before) / seconds
        self.control.progress(self.counts["likelihood_evals"])
        if self.control.checkpoint:
            self.control.checkpoint.update(self.as_stage, self.finished, self.is_over and not self.finished)

    def as_trace(self) -> Trace:
        started = time.perf_counter()
        if len(self.chunks) > 1:
            self.chunks = [jax.tree.map(lambda *rows: np.concatenate(rows), *self.chunks)]
        seconds = self.seconds + time.perf_counter() - started
        return Trace(self.state.state, self.chunks[0], dict(self.counts), self.finished, seconds)

    def as_stage(self) -> Stage:
        _, outputs, counts, *_ = self.as_trace()
        arrays = jax.tree.leaves((self.state, outputs))
        return Stage(self.signature, counts, self.finished, self.seconds, arrays)


class Program:
    """A recipe's algorithm on a model, compiled to take many steps in one call.

    The model's data are arguments of the compiled code, so a model with other data compiles nothing.

    Args:
        recipe: Builds the algorithm.
        model: The prior and the likelihood, in the algorithm's coordinates.
        batch_size: The runs that each call advances together.

    Raises:
        OutOfMemory: One call would not fit on the device.
    """

    def __init__(self, recipe: Recipe, model: Model, batch_size: int = 1) -> None:
        self.recipe, self.batch_size, self._model = recipe, batch_size, model.traced
        key = make_key(0)
        self._algorithm, self._draw, points = recipe.build(self._model), None, []
        if self._algorithm.num_draws:
            self._draw = compiled(Draw(self._algorithm.num_draws), self._model, key, once=True)
            check_compiled(self._draw, key.device)
            points = [_shapes(self._draw.out_info[0])]
        self._init = compiled(Init(recipe), self._model, key, *points, once=True)
        check_compiled(self._init, key.device)
        batch = (batch_size,) if batch_size > 1 else ()
        state = _shapes(self._init.out_info[0], batch)
        self._arguments = self._model, self._joined_keys([key]), state, *np.zeros((2, *batch), np.int32)
        self._advance = compiled(Advance(recipe), *self._arguments)
        check_compiled(self._advance, key.device)
        outputs = self._advance.out_info.outputs
        self._structure = jax.tree.structure((state, outputs))
        self._capacity = min(
            (rows.shape[len(batch)] for rows in jax.tree.leaves(outputs)), default=MAX_STEPS_PER_CALL
        )

    def export(self, platform: str) -> jax.export.Exported:
        """Returns the steps as they would be handed to that platform's compiler. It need not be present."""
        return jax.export.export(jax.jit(Advance(self.recipe)), platforms=[platform])(*self._arguments)

    def run(self, key: Array, control: Control, given: Any = None) -> Trace:
        """Runs the algorithm once, until it finishes or has spent its budget.

        A named tuple that is `given` replaces any part of its type in the first state.
        """
        return self.run_batch([key], [control], given)[0]

    def run_batch(self, keys: Sequence[Array], controls: Sequence[Control], given: Any = None) -> list[Trace]:
        """Runs the algorithm for up to `batch_size` keys at once, each under its own control.

        A trace's time is that of the calls in which the run took part. It leaves out the checkpoints.
        """
        runs = [
            self._resume_or_start(key, control, given) for key, control in zip(keys, controls, strict=True)
        ]
        joined_keys = self._joined_keys(keys)
        while pending := [place for place, run in enumerate(runs) if not run.is_over]:
            started = time.perf_counter()
            rows = [(run.state, np.int32(run.counts["steps"]), np.int32(run.next_evals())) for run in runs]
            idle = (runs[0].state, np.int32(0), np.int32(0))
            # From the host, the state reaches the next call however that lays it out over the devices.
            call = jax.device_get(self._advance(self._model, joined_keys, *self._joined(rows, idle)))
            seconds = time.perf_counter() - started
            for place in pending:
                runs[place].add(_row(call, place) if self.batch_size > 1 else call, seconds)
        # How often the clock makes a run pause differs from one time to the next, so that is not counted.
        return [self._trace_of(run, math.ceil(run.counts["steps"] / self._capacity) or 1) for run in runs]

    def replay(self, key: Array, pilot: Trace, max_evals: float = math.inf) -> Trace:
        """Runs over the pilot's schedule as one `lax.scan`, with no stopping rule.

        If `max_evals` ends it, the trace is not finished, and only its counts and its time have a meaning.
        """
        run = self._start(key, Control(), "")
        left = max(max_evals - run.counts["likelihood_evals"], 0)
        limit = np.int32(-1 if left == math.inf else min(left, np.iinfo(np.int32).max))
        arguments = self._model, key, run.state, pilot.outputs, limit
        program = compiled(Replay(self.recipe), *arguments)
        started = time.perf_counter()
        run.add(jax.device_get(program(*arguments)), time.perf_counter() - started)
        return self._trace_of(run, 1)

    def analyse(self, trace: Trace) -> Result:
        """Returns the algorithm's result for a trace, with the counts, the times and the status filled in."""
        started = time.perf_counter()
        result = self._algorithm.finish(trace.state, trace.outputs)
        counts = dict(trace.counts)
        result.likelihood_evals = counts.pop("likelihood_evals")
        result.gradient_evals = counts.pop("gradient_evals", 0)
        if "spare_evals" in counts:
            counts["lane_evals"] = result.likelihood_evals + counts.pop("spare_evals")
        result.diagnostics |= counts
        if (form := getattr(self.recipe, "slice_form", "auto")) != "auto":
            result.diagnostics["slice_form"] = form
        result.seconds = Seconds(sampling=trace.seconds, analysis=time.perf_counter() - started)
        if not trace.finished:
            result.status = "budget"
        return result

    def _trace_of(self, run: _Run, calls_for_steps: int) -> Trace:
        trace = run.as_trace()
        return trace._replace(counts=trace.counts | {"device_calls": bool(self._draw) + 1 + calls_for_steps})

    def _resume_or_start(self, key: Array, control: Control, given: Any) -> _Run:
        signature = f"{key.dtype} {np.asarray(jax.random.key_data(key))} {self._structure}"
        if not (saved := control.checkpoint and control.checkpoint.begin_stage(signature)):
            run = self._start(key, control, signature)
            run.state = _with_part(run.state, given)
            return run
        state, outputs = jax.tree.unflatten(self._structure, saved.arrays)
        return _Run(
            control, signature, state, [outputs], Counter(saved.counts), saved.finished, saved.seconds
        )

    def _start(self, key: Array, control: Control, signature: str) -> _Run:
        started = time.perf_counter()
        *points, draw_counts = jax.device_get(self._draw(self._model, key)) if self._draw else [{}]
        state, is_done, initial_counts = jax.device_get(self._init(self._model, key, *points))
        counts = Counter({name: int(count) for name, count in (draw_counts | initial_counts).items()})
        check_prior_draws(counts)
        seconds, needs_a_step = time.perf_counter() - started, not self._algorithm.pauses
        return _Run(control, signature, state, [], counts, bool(is_done), seconds, needs_a_step=needs_a_step)

    def _joined(self, rows: Sequence[Any], padding: Any) -> Any:
        """The runs' arrays as a call takes them: stacked and padded for a batch, and otherwise alone."""
        if self.batch_size == 1:
            return rows[0]
        padded = [*rows, *[padding] * (self.batch_size - len(rows))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)

    def _joined_keys(self, keys: Sequence[Array]) -> Array:
        data = [np.asarray(jax.random.key_data(key)) for key in keys]
        return jax.random.wrap_key_data(self._joined(data, data[0]), impl=jax.random.key_impl(keys[0]))


def _shapes(arrays: Any, batch: tuple[int, ...] = ()) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*batch, *leaf.shape), leaf.dtype), arrays)


def _with_part(state: Any, given: Any) -> Any:
    def is_like(part: Any) -> bool:
        return type(part) is type(given)

    return jax.tree.map(lambda part: given if is_like(part) else part, state, is_leaf=is_like)


def _row(batch: Any, place: int) -> Any:
    return jax.tree.map(lambda rows: rows[place], batch)


def check_prior_draws(counts: Counter[str]) -> None:
    """Raises BadPriorDraws if the counts of `Model.draw` show that no run should start from those draws."""
    drawn = counts["prior_draws"] or counts["likelihood_evals"]
    if counts["infinite_prior_draws"]:
        raise BadPriorDraws("The log likelihood is +inf on some prior draws. Bound it, or narrow the prior.")
    if (lost := drawn - counts.get("supported_prior_draws", drawn)) > MAX_LOST_SHARE * drawn:
        raise BadPriorDraws(
            f"The prior's density is zero or not finite at {lost} of {drawn} of its own draws. Check that "
            "its parameters are valid at every draw. If it is narrower than the precision resolves, use "
            "precision=float64 or shift the parameters to near zero."
        )
    if counts.get("finite_prior_draws") == 0:
        raise BadPriorDraws(
            f"The log likelihood is -inf or NaN on all {drawn} prior draws. "
            "Check it, narrow the prior, or use a larger population."
        )
