"""Chooses how the likelihood calls of a slice step are laid out on the device.

Every form is the same Markov kernel. They differ in what they spend to keep an accelerator busy:

- "flat" makes one probe a chain in each call, and tests after each whether the chains are done.
- "blocks" makes the same calls, with few tests. An accelerator waits for the host at every test.
- "ahead" makes all the probes that a step might need in two calls, and discards most of them.
"""

import math
from collections.abc import Iterator
from typing import Any, Literal

import jax
from jax.extend import core

from nssbench.model.compiling import current_platform
from nssbench.model.model import Model

Form = Literal["auto", "flat", "blocks", "ahead"]
ChosenForm = Literal["flat", "blocks", "ahead"]

# The probes of one chain in a call that looks ahead. Few steps need more shrinks than this.
PROBES_AHEAD = 16
# An estimate of the array entries that an accelerator can work on before a call takes noticeably longer:
# those of 250 chains that look ahead on a likelihood with 1000 rows of data.
SPARE_LANES = 4_000_000


def choose_form(form: Form, model: Model, num_chains: int, probes: int = PROBES_AHEAD) -> ChosenForm:
    """Returns the form of the slice step for the current device.

    The choice follows from shapes and never from a timing, so that a seed fixes the result.

    Args:
        form: The user's setting. Any but "auto" is kept, except that a host function never looks ahead.
        model: The larger its likelihood's arrays, the fewer chains fill the device.
        num_chains: The chains that move together, those of every seed in a batch included.
        probes: The probes of one chain in a call that looks ahead.
    """
    if model.calls_host and form in ("auto", "ahead"):
        return "flat"
    if form != "auto":
        return form
    if current_platform() == "cpu":
        return "flat"
    return "ahead" if num_chains * probes * lanes_per_point(model) <= SPARE_LANES else "blocks"


def lanes_per_point(model: Model) -> int:
    """Returns the size of the largest array that the likelihood computes for one point."""
    position = jax.ShapeDtypeStruct((model.dimension,), model.dtype)
    program = jax.make_jaxpr(model.traced.log_likelihood)(position)
    return max(model.dimension, *_array_sizes(program.jaxpr), 1)


def _array_sizes(program: Any) -> Iterator[int]:
    for equation in program.eqns:
        yield from (math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
        for body in core.jaxprs_in_params(equation.params):
            yield from _array_sizes(body)
