"""The driver's loop for a sampler whose steps run on the host, between calls of compiled code.

It gives such a sampler what `Program` gives a compiled one: a clock, a budget, random numbers, progress and
checkpoints. A checkpoint holds the state before the current step and that step's journal, so a resumed run
pays for no batch twice.
"""

import copy
import dataclasses
import json
import sys
from collections import Counter
from typing import Any, Protocol

import numpy as np

from nssbench.samplers.driver.algorithm import Control, Trace
from nssbench.samplers.driver.checkpoint import Stage
from nssbench.samplers.driver.ledger import Ledger, OutOfBudget

SIGNATURE = "host loop"


class HostAlgorithm(Protocol):
    """A sampler as steps on the host, which ask a `Ledger` for every likelihood call.

    Its state holds arrays, lists, plain values, and this package's own named tuples and dataclasses.
    """

    def init(self, rng: np.random.Generator, ledger: Ledger) -> Any:
        """Returns the first state. No budget breaks it off, as there would be nothing to report."""

    def step(self, rng: np.random.Generator, ledger: Ledger, state: Any) -> None:
        """Changes the state's dataclasses in place, and the lists and arrays that are their fields."""

    def done(self, state: Any, counts: Counter[str]) -> bool:
        """Whether to stop."""


# Infinite and undefined densities are ordinary values here.
@np.errstate(all="ignore")
def run_on_host(algorithm: HostAlgorithm, control: Control, saves_the_end: bool = False) -> Trace:
    """Takes steps until the algorithm is done or the budget is spent.

    Args:
        algorithm: What to run.
        control: The seed, the budget and the checkpoint.
        saves_the_end: Whether a finished run is saved too, so that a stricter one can go on from it.

    Returns:
        The state after the last whole step, with no outputs. The costs include those of a step that was
        broken off. The time leaves out compiling and saving.
    """

    def random_numbers(step: int) -> np.random.Generator:
        # They depend on the step's index alone, so a resumed run draws the same ones.
        return np.random.default_rng([control.seed, step])

    def as_stage() -> Stage:
        arrays = _pack([state, counts, ledger.journal])
        return Stage(SIGNATURE, dict(ledger.counts), False, ledger.seconds, arrays)

    def save(is_last: bool = False) -> None:
        if control.checkpoint:
            control.checkpoint.update(as_stage, False, is_last)

    ledger = Ledger(control, save)
    if control.checkpoint and (saved := control.checkpoint.begin_stage(SIGNATURE)):
        state, counts, paid = _unpack(saved.arrays)
        if control.checkpoint.has_moved:
            # Another device may lay out the work of an unfinished answer otherwise.
            paid = [entry for entry in paid if entry.answer.is_whole]
        ledger.seconds = saved.seconds
    else:
        unlimited = Ledger()
        state = algorithm.init(random_numbers(0), unlimited)
        counts, paid = dict(unlimited.counts, steps=1), []
    ledger.counts.update(counts)
    while not (is_done := algorithm.done(state, ledger.counts)):
        try:
            ledger.begin_step(paid)
            algorithm.step(random_numbers(counts["steps"]), ledger, following := _copied(state))
        except OutOfBudget:
            break
        ledger.counts["steps"] += 1
        state, counts, paid, ledger.journal = following, dict(ledger.counts), [], []
    control.progress(ledger.counts["likelihood_evals"])
    trace = Trace(state, None, dict(ledger.counts), is_done, ledger.seconds)
    if saves_the_end or not is_done:
        save(is_last=True)
    return trace


def _copied(value: Any) -> Any:
    """A copy of all that a step may change in place. It shares the rest, which is nearly all of a state."""
    if isinstance(value, list):
        # A list holds values of one kind, and may be as long as the run.
        return list(map(_copied, value) if value and dataclasses.is_dataclass(value[0]) else value)
    if dataclasses.is_dataclass(value):
        return type(value)(**{name: _copied(field) for name, field in vars(value).items()})  # type: ignore[misc]
    return copy.copy(value) if isinstance(value, np.ndarray) else value


def _pack(state: Any) -> list[np.ndarray]:
    """The state's arrays, then its structure as JSON. Nothing is pickled."""
    arrays: list[np.ndarray] = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            arrays.append(np.asarray(value))
            return {"array": len(arrays) - 1}
        if dataclasses.is_dataclass(value) or isinstance(value, tuple | dict):
            fields: Any = value._asdict() if hasattr(value, "_asdict") else getattr(value, "__dict__", value)
            described = list(map(describe, fields.values()))
            return {
                "type": [type(value).__module__, type(value).__name__],
                "names": list(fields),
                "fields": described,
            }
        return list(map(describe, value)) if isinstance(value, list) else value

    structure = json.dumps(describe(state))
    return [*arrays, np.frombuffer(structure.encode(), np.uint8)]


def _unpack(arrays: list[np.ndarray]) -> Any:
    def build(node: dict[str, Any]) -> Any:
        if "array" in node:
            return arrays[node["array"]][()]
        (module, name), fields = node["type"], dict(zip(node["names"], node["fields"], strict=True))
        kind: Any = getattr(sys.modules[module], name) if module.startswith("nssbench.") else dict
        # A file may build records, and never call anything else.
        return kind(**fields) if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields") else fields

    return json.loads(arrays[-1].tobytes(), object_hook=build)
