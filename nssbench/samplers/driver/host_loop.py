"""The driver's loop for a sampler whose steps run on the host, between calls of compiled code.

It gives such a sampler what `Program` gives a compiled one: a clock, a budget, random numbers, progress and
checkpoints. A checkpoint holds the whole state, so a resumed run repeats no step, on any machine.
"""

import dataclasses
import json
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from nssbench.model.compiling import compile_seconds
from nssbench.samplers.driver.algorithm import Control, Trace
from nssbench.samplers.driver.checkpoint import Stage

SIGNATURE = "host loop"


class HostAlgorithm(Protocol):
    """A sampler as steps on the host."""

    @property
    def state_types(self) -> Sequence[type]:
        """The named tuples and dataclasses in its state. All else in it is arrays, lists or plain values."""

    def init(self, rng: np.random.Generator, counts: Counter[str]) -> Any:
        """Returns the first state, and adds its cost to `counts`."""

    def step(self, rng: np.random.Generator, counts: Counter[str], state: Any) -> None:
        """Changes the state in place, and adds the cost to `counts`."""

    def done(self, state: Any, counts: Counter[str]) -> bool:
        """Whether to stop."""


def run_on_host(algorithm: HostAlgorithm, control: Control, saves_the_end: bool = False) -> Trace:
    """Takes steps until the algorithm is done or the budget is spent.

    Args:
        algorithm: What to run.
        control: The seed, the budget and the checkpoint.
        saves_the_end: Whether a finished run is saved too, so that a stricter one can go on from it.

    Returns:
        The last state, with no outputs. Its time leaves out compiling and saving.
    """
    checkpoint, counts = control.checkpoint, Counter[str]()

    def timed(work: Any, *arguments: Any) -> tuple[Any, float]:
        # A step's random numbers depend on its index alone, so a resumed run draws the same ones.
        rng = np.random.default_rng([control.seed, counts["steps"]])
        started = time.perf_counter() - compile_seconds()
        # Infinite and undefined densities are ordinary values here.
        with np.errstate(all="ignore"):
            made = work(rng, counts, *arguments)
        counts["steps"] += 1
        return made, time.perf_counter() - compile_seconds() - started

    def has_spent() -> bool:
        return seconds >= control.max_seconds or counts["likelihood_evals"] >= control.max_evals

    def as_stage() -> Stage:
        return Stage(SIGNATURE, dict(counts), False, seconds, _pack(state))

    if checkpoint and (saved := checkpoint.begin_stage(SIGNATURE)):
        state, seconds = _unpack(saved.arrays, algorithm.state_types), saved.seconds
        counts.update(saved.counts)
    else:
        state, seconds = timed(algorithm.init)
    while not (is_done := algorithm.done(state, counts)) and not has_spent():
        if checkpoint:
            checkpoint.update(as_stage, False, False)
        seconds += timed(algorithm.step, state)[1]
        control.progress(counts["likelihood_evals"])
    if checkpoint and (saves_the_end or not is_done):
        checkpoint.update(as_stage, False, True)
    return Trace(state, None, dict(counts), is_done, seconds)


def _pack(state: Any) -> list[np.ndarray]:
    """The state's arrays, then its structure as JSON. Nothing is pickled."""
    arrays: list[np.ndarray] = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            arrays.append(np.asarray(value))
            return {"array": len(arrays) - 1}
        if dataclasses.is_dataclass(value) or isinstance(value, tuple):
            fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
            described = list(map(describe, fields.values()))
            return {"type": type(value).__name__, "names": list(fields), "fields": described}
        return list(map(describe, value)) if isinstance(value, list) else value

    structure = json.dumps(describe(state))
    return [*arrays, np.frombuffer(structure.encode(), np.uint8)]


def _unpack(arrays: list[np.ndarray], types: Sequence[type]) -> Any:
    by_name = {kind.__name__: kind for kind in types}

    def build(node: dict[str, Any]) -> Any:
        if "array" in node:
            return arrays[node["array"]][()]
        return by_name[node["type"]](**dict(zip(node["names"], node["fields"], strict=True)))

    return json.loads(arrays[-1].tobytes(), object_hook=build)
