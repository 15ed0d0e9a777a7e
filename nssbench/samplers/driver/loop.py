"""Compiled work that can pause between two batches of likelihood calls, and go on in a later call.

A step of a sampler can hold thousands of batches. If it returns a `Loop`, the driver can keep a budget and
save a checkpoint in the middle of it. All that a step does outside its loop is repeated on resuming, so that
part must not call the likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.compiling import current_device

# A cost is an array of these two counts.
COSTS = ("likelihood_evals", "gradient_evals")
FREE = np.zeros(len(COSTS), np.int32)


class Outcome(NamedTuple):
    """Where a loop has stopped, and its cost since its start. `value` means nothing until it is over."""

    carry: Any
    is_over: Any
    cost: Any
    value: Any


class Loop(NamedTuple):
    """Work that goes on from a carry until it is over, or its likelihood evaluations have reached a limit.

    Attributes:
        start: The first carry.
        run: (carry, limit) -> Outcome. The limit counts from the loop's start, and None is no limit.
    """

    start: Any
    run: Callable[[Any, Array | None], Outcome]

    def then(self, function: Callable[[Any], Any]) -> "Loop":
        """Returns the loop whose value is a function of this one's."""
        return self.then_with_cost(lambda value, cost: function(value))

    def then_with_cost(self, function: Callable[[Any, Array], Any]) -> "Loop":
        """Returns the loop whose value is a function of this one's value and cost."""

        def run(carry: Any, limit: Array | None) -> Outcome:
            outcome = self.run(carry, limit)
            return outcome._replace(value=function(outcome.value, outcome.cost))

        return Loop(self.start, run)

    def resume(self, is_begun: Any, carry: Any, limit: Array | None) -> Outcome:
        """Runs from the carry if the loop has begun, and otherwise from its start."""
        return self.run(select(is_begun, carry, self.start), limit)

    def whole(self) -> Any:
        """Returns the value, with no pause."""
        return self.run(self.start, None).value


def turns(count: Any, turn: Callable[[Array, Any], Any], first: Any, cost: Callable[..., Any]) -> Loop:
    """Returns the loop that applies `turn(index, value)` `count` times. A turn is one batch.

    `cost(index, value)` is that of the turns before the index.
    """

    def run(carry: tuple[Array, Any], limit: Array | None) -> Outcome:
        def take(index: Array, value: Any) -> tuple[Array, Any]:
            return index + 1, turn(index, value)

        if isinstance(count, int) and count > 1 and current_device().platform != "cpu":
            # An accelerator runs a loop of known length without waiting for the host.
            carry = jax.lax.while_loop(
                lambda carry: (carry[0] == 0) & is_below(cost(count - 1, carry[1])[0], limit),
                lambda carry: jax.lax.fori_loop(0, count, lambda _, carry: take(*carry), carry),
                carry,
            )
        carry = jax.lax.while_loop(
            lambda carry: (carry[0] < count) & is_below(cost(*carry)[0], limit),
            lambda carry: take(*carry),
            carry,
        )
        return Outcome(carry, carry[0] >= count, cost(*carry), carry[1])

    return Loop((jnp.int32(0), first), run)


def once(function: Callable[[Any], Any], cost: Array, first: Any) -> Loop:
    """Returns the loop of a single batch."""
    return turns(1, lambda _, value: function(value), first, lambda index, _: index * cost)


def repeat(count: Any, make: Callable[[Array, Any], Loop], first: Any) -> Loop:
    """Returns the loop that runs `make(index, value)` `count` times, each on the value of the last."""

    class Carry(NamedTuple):
        place: Array
        value: Any
        cost: Any
        is_paused: Array
        inner: Any
        inner_cost: Any

    def run(carry: tuple[Any, ...], limit: Array | None) -> Outcome:
        def goes_on(carry: Carry) -> Array:
            return (carry.place < count) & is_below((carry.cost + carry.inner_cost)[0], limit)

        def advance(carry: Carry) -> Carry:
            loop = make(carry.place, carry.value)
            inner, is_over, cost, value = loop.resume(carry.is_paused, carry.inner, _less(limit, carry.cost))
            value = select(is_over, value, carry.value)
            return Carry(
                carry.place + is_over, value, carry.cost + is_over * cost, ~is_over, inner, ~is_over * cost
            )

        last = jax.lax.while_loop(goes_on, advance, Carry(*carry))
        return Outcome(tuple(last), last.place >= count, last.cost + last.inner_cost, last.value)

    zero = jnp.int32(0)
    return Loop((zero, first, FREE, jnp.bool_(False), make(zero, first).start, FREE), run)


def sequence(first: Any, *makers: Callable[[Any], Loop]) -> Loop:
    """Returns the loop that runs each `make(value)` in turn. All their values have the form of `first`."""

    def run(carry: list[tuple[Array, Any]], limit: Array | None) -> Outcome:
        carries, is_over, cost, value = [], jnp.bool_(True), FREE, first
        for make, saved in zip(makers, carry, strict=True):
            # A part that has paused leaves nothing of the limit, so those after it do nothing.
            part = make(value).resume(*saved, _less(limit, cost))
            carries.append((is_over, part.carry))
            is_over, cost, value = is_over & part.is_over, cost + is_over * part.cost, part.value
        return Outcome(carries, is_over, cost, value)

    return Loop([(jnp.bool_(False), make(first).start) for make in makers], run)


def cost_of(likelihood_evals: Any, gradient_evals: Any = 0) -> Array:
    """Returns the two counts as a cost."""
    return jnp.stack([jnp.int32(likelihood_evals), jnp.int32(gradient_evals)])


def is_below(evals: Any, limit: Array | None) -> Any:
    """Returns whether the evaluations leave some of the limit. Their difference survives an overflow."""
    return limit is None or limit - evals > 0


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Returns one of two pytrees."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def _less(limit: Array | None, cost: Any) -> Array | None:
    return None if limit is None else limit - cost[0]
