"""Splits a Python function into its code and its data, so that compiled code can take the data as arguments.

`trace` runs the function once, as it is now, and returns a `Traced`. That is a JAX pytree whose leaves are
the data, and whose static part is equal for any two functions that compute the same thing from their data.
"""

import hashlib
import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from nssbench.model.afresh import afresh
from nssbench.model.compiling import call, current_platform, on_the_cpu
from nssbench.model.indexing import may_sort, without_sort
from nssbench.model.widening import nested_equations, widened

JAX_FOLDER = str(Path(jax.__file__).parent)

# Equal code is one object, so that JAX's own caches find it again too.
_codes: "weakref.WeakValueDictionary[Any, Code]" = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Code:
    """A function of (data, point). Two are equal if they lower to the same text and call the same host code.

    Attributes:
        digest: Of its text for a CPU. It is the same in every process, for one version of JAX.
        callbacks: The Python functions that it calls, debugging ones included.
        calls_host: Whether its value depends on such a function.
        is_opaque: Whether it depends on any code that the digest does not show, be that Python or native.
        device_digest: Of its text for the accelerator that it was read for, if any.
    """

    digest: str
    callbacks: tuple[Any, ...]
    calls_host: bool
    is_opaque: bool
    apply: Callable[..., Any] = field(compare=False)
    device_digest: str = ""

    @property
    def skips_nan(self) -> bool:
        """Whether its host functions all pass over a point of NaN, as those of `host_likelihood` do."""
        return self._all_are("skips_nan")

    @property
    def has_host_gradients(self) -> bool:
        """Whether its host functions all give their gradients, as those of `torch_likelihood` do."""
        return self._all_are("has_gradient")

    def _all_are(self, quality: str) -> bool:
        functions = (getattr(getattr(each, "callback_func", 0), "of_rows", 0) for each in self.callbacks)
        return all(getattr(each, quality, False) for each in functions)

    def __call__(self, *arguments: Any) -> Any:
        return self.apply(*arguments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A function of one array, as code and data."""

    code: Code = field(metadata={"static": True})
    data: Sequence[Any]

    def __call__(self, point: Any) -> Array:
        return self.code(self.data, point)


@afresh()
def trace(function: Callable[[Any], Array], example: Any, min_size: int = 0) -> tuple[Traced, str]:
    """Reads a function with its data as they are now.

    What depends on the data alone, such as a Cholesky factor, is computed here and not at every call. A
    function of a float64 array takes all its steps in float64.

    Args:
        function: Takes one array and returns one.
        example: Has the argument's shape and type.
        min_size: Constants with fewer entries become part of the code. With 0, even Python floats are data.

    Returns:
        The function, and a digest of its code and its data that is the same on every device.
    """
    program = jax.make_jaxpr(function)(example)
    program = widened(program) if example.dtype == np.float64 else program
    traced, digest = _split(program, example, min_size)
    if current_platform() != "cpu":
        # A function that only an accelerator can run keeps that one's digest.
        with suppress(Exception), on_the_cpu():
            on_cpu, digest = _split(program, example, min_size)
            code = replace(traced.code, digest=on_cpu.code.digest, device_digest=traced.code.digest)
            traced = Traced(code, traced.data)
    return traced, digest


def _split(program: core.ClosedJaxpr, example: Any, min_size: int) -> tuple[Traced, str]:
    graph = _Graph(program, min_size, avoids_sorts=current_platform() == "gpu")
    given, prepared = list(graph.data), graph.prepared_values()
    raw = jax.device_put(list(graph.data.values()))

    def prepare(raw: Sequence[Any]) -> list[Any]:
        return graph.run(given, raw, prepared)

    preparation = _code(graph, prepare, raw)
    data = prepare(raw) if set(prepared) <= set(given) else call(preparation, raw, once=True)

    def apply(data: Sequence[Any], point: Any) -> Array:
        return graph.run([*prepared, graph.point], [*data, point], [graph.output])[0]

    code = _code(graph, apply, data, example)
    digest = hashlib.sha256((code.digest + preparation.digest).encode())
    # What a host function makes of the data cannot be known from them.
    for value in [*graph.data.values(), *(map(np.asarray, data) if preparation.calls_host else ())]:
        digest.update(value.ravel().view(np.uint8))
    # The code outlives this run, and must not keep its data alive.
    graph.data = {}
    return Traced(code, data), digest.hexdigest()


@afresh()
def fingerprint(function: Callable[[Any], Any], example: Any) -> str:
    """A digest of a function's code and data as they are now. It is quick, and holds in this process only."""
    program = jax.make_jaxpr(function)(example)
    digest = hashlib.sha256(str(program).encode())
    for value in [*program.consts, *_inner_data(nested_equations(program.jaxpr.eqns))]:
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
        digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()


def _inner_data(equations: Iterable[core.JaxprEqn]) -> list[Any]:
    """The arrays that the bodies of these calls close over."""
    bodies = (body for equation in equations for body in equation.params.values())
    return [value for body in bodies if isinstance(body, core.ClosedJaxpr) for value in body.consts]


def _code(graph: "_Graph", apply: Callable[..., Any], data: Any, *example: Any) -> Code:
    equations = list(nested_equations([step.equation for step in graph.steps]))
    names = {equation.primitive.name for equation in equations}

    def text_of(function: Callable[..., Any]) -> str:
        # Without its unused arguments, a text would not say which of the data it reads.
        return jax.jit(function, keep_unused=True).lower(data, *example).as_text()

    texts = [text_of(apply)]
    # A custom rule is code too, which only a transformation shows. Any data in it become part of that text.
    if example and "custom_vmap_call" in names:
        texts.append(text_of(lambda data, point: jax.vmap(apply, (None, 0))(data, point[None])))
    if example and any(name.startswith(("custom_jvp", "custom_vjp")) for name in names):
        # A function that has no gradient is refused by the samplers that need one.
        with suppress(Exception):
            texts.append(text_of(jax.grad(lambda data, point: apply(data, point).sum(), 1)))
    callbacks = tuple(equation.params["callback"] for equation in equations if "callback" in equation.params)
    calls_host = bool(names & {"pure_callback", "io_callback"})
    digest = hashlib.sha256("".join(texts).encode()).hexdigest()
    code = Code(digest, callbacks, calls_host, calls_host or "ffi_call" in names, jax.jit(apply))
    code = _codes.setdefault((digest, callbacks), code)
    if _inner_data(equations) or any(name.startswith("custom_") for name in names):
        # These read the user's own arrays, and those of an earlier reading may have been edited since.
        object.__setattr__(code, "apply", jax.jit(apply))
    return code


class _Step(NamedTuple):
    """One primitive of a graph, with the slots that it reads and writes."""

    equation: core.JaxprEqn
    inputs: list[int]
    outputs: list[int]


class _Graph:
    """A jaxpr as one list of steps over numbered slots, with the calls that may hide data opened up.

    Attributes:
        data: The values, by slot, that become arguments.
        fixed: Those that stay in the code.
        point, output: The slots of the function's argument and of its value.
    """

    def __init__(self, program: core.ClosedJaxpr, min_size: int, avoids_sorts: bool) -> None:
        self.steps: list[_Step] = []
        self.data: dict[int, Any] = {}
        self.fixed: dict[int, Any] = {}
        self._avoids_sorts, self._slots = avoids_sorts, itertools.count()
        self.point = next(self._slots)
        self._varying = {self.point}
        (self.output,) = self._add(program, [self.point], min_size)
        self.steps = self._steps_for([self.output], (), with_effects=True)
        used = {self.output}.union(*(step.inputs for step in self.steps))
        self.data = {slot: value for slot, value in self.data.items() if slot in used}
        self.fixed = {slot: value for slot, value in self.fixed.items() if slot in used}

    def prepared_values(self) -> list[int]:
        """The slots that depend on the data alone, and that the steps which depend on the point read."""
        varying, of_data = {self.point}, set(self.data)
        broadcasts: set[int] = set()
        for equation, inputs, outputs in self.steps:
            if equation.effects or not varying.isdisjoint(inputs):
                varying.update(outputs)
            elif not of_data.isdisjoint(inputs):
                of_data.update(outputs)
                # A broadcast is free inside a fused loop, and costs memory if it is stored.
                broadcasts.update(outputs if equation.primitive.name == "broadcast_in_dim" else ())
        stored = of_data - broadcasts
        steps = self._steps_for([self.output], stored, with_effects=True)
        return sorted(stored & {self.output}.union(*(step.inputs for step in steps)))

    def run(self, slots: Iterable[int], values: Sequence[Any], wanted: Sequence[int]) -> list[Any]:
        """The values of the `wanted` slots, from those of others."""
        known = self.fixed | dict(zip(slots, values, strict=True))
        for equation, inputs, outputs in self._steps_for(
            wanted, set(known), with_effects=self.point in known
        ):
            primitive = equation.primitive
            with equation.ctx.manager:
                made = primitive.bind(
                    *(known[slot] for slot in inputs), **primitive.get_bind_params(equation.params)
                )
            known.update(zip(outputs, made if primitive.multiple_results else [made], strict=True))
        return [known[slot] for slot in wanted]

    def _steps_for(self, wanted: Iterable[int], known: Any, with_effects: bool) -> list[_Step]:
        needed, steps = set(wanted), []
        for step in reversed(self.steps):
            is_needed = any(slot in needed and slot not in known for slot in step.outputs)
            if is_needed or (with_effects and step.equation.effects):
                needed.update(step.inputs)
                steps.append(step)
        return steps[::-1]

    def _add(self, program: core.ClosedJaxpr, inputs: Sequence[int], min_size: int) -> list[int]:
        """Appends a program's steps, and returns the slots of its outputs."""
        body = program.jaxpr
        slots = dict(zip(body.invars, inputs, strict=True))
        for variable, value in zip(body.constvars, program.consts, strict=True):
            slots[variable] = self._constant(variable.aval, value, min_size)

        def read(atom: Any, may_be_data: bool = False) -> int:
            return (
                self._constant(atom.aval, atom.val, min_size if may_be_data else math.inf)
                if isinstance(atom, core.Literal)
                else slots[atom]
            )

        for equation in body.eqns:
            arguments = [read(atom, _may_be_datum(equation, atom)) for atom in equation.invars]
            varies = not self._varying.isdisjoint(arguments)
            sorts = self._avoids_sorts and varies and any(map(may_sort, nested_equations([equation])))
            if equation.primitive.name == "jit" and (sorts or not _is_from_jax(equation.params["jaxpr"])):
                results = self._add(equation.params["jaxpr"], arguments, min_size)
            elif sorts and may_sort(equation) and arguments[1] not in self._varying:
                # Its constants are all data, so that its sort is among the steps that are taken only once.
                results = self._add(without_sort(equation), arguments, min_size=0)
            else:
                results = [next(self._slots) for _ in equation.outvars]
                self.steps.append(_Step(equation, arguments, results))
                self._varying.update(results if varies else ())
            slots.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in body.outvars]

    def _constant(self, shaped: Any, value: Any, min_size: float) -> int:
        slot = next(self._slots)
        if jax.dtypes.issubdtype(shaped.dtype, jax.dtypes.extended):
            self.fixed[slot] = value
        else:
            # A copy keeps the run from seeing a later change.
            copy = np.array(value, shaped.dtype)
            (self.data if copy.size >= min_size else self.fixed)[slot] = copy
        return slot


def _may_be_datum(equation: core.JaxprEqn, atom: Any) -> bool:
    """Whether a literal may be a measured number. An exponent stays, as XLA simplifies most powers."""
    name = equation.primitive.name
    if name == "pow":
        return atom is not equation.invars[1]
    return name == "convert_element_type" or jax.dtypes.issubdtype(atom.aval.dtype, np.floating)


def _is_from_jax(program: core.ClosedJaxpr) -> bool:
    """JAX's own functions hold no data, and their constants are best left to the compiler."""
    return (program.jaxpr.debug_info.func_filename or "").startswith(JAX_FOLDER) and not program.consts
