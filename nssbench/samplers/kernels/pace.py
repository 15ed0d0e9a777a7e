"""Shares out a number of likelihood calls among the steps of a run, by setting the length of their chains."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Calls are set aside for this many times the expected steps.
RESERVE = 1.25
# A run that outlasts its expected steps still keeps calls for this share more of those that it has taken.
OUTLOOK = 0.25
# A chain is starved if it gets under this share of the shortest length that a plan would choose.
STARVED = 0.6


class Pace(NamedTuple):
    """A run's account. It is state and not code, so runs at any pace share one compiled program.

    Lengths are in a unit of the sampler's choice.

    Attributes:
        calls: Those that are left.
        steps: The outer steps that the whole run is expected to take.
        price: What the last step paid for a unit of length.
        shortest: The least length that a plan would choose.
        least, most: Between these the chains get the length that they ask for, if it can be paid.
        taken: The steps so far. The other fields are sums over those.
    """

    calls: Any = 0
    steps: Any = 0
    price: Any = 0
    shortest: Any = 0
    least: Any = 0
    most: Any = 0
    taken: Any = 0
    lengths: Any = 0
    wishes: Any = 0
    starved: Any = 0

    def as_state(self, dtype: Any) -> "Pace":
        """Returns the same in arrays of one type."""
        return Pace(*(np.asarray(each, dtype) for each in self))

    def length(self, wish: Array) -> Array:
        """Returns the length of the next chains, given that at which they would forget their starts."""
        steps_left = jnp.maximum(RESERVE * self.steps - self.taken, OUTLOOK * self.taken) + 1
        return jnp.minimum(self.calls / steps_left / self.price, jnp.clip(wish, self.least, self.most))

    def after(self, length: Array, cost: Array, wish: Array) -> "Pace":
        """Returns the account after a step with chains of this length, at this cost of its `Loop`."""
        calls = cost[0].astype(self.calls.dtype)
        return self._replace(
            calls=self.calls - calls,
            price=calls / length,
            taken=self.taken + 1,
            lengths=self.lengths + length,
            wishes=self.wishes + wish,
            starved=self.starved + (length < STARVED * self.shortest),
        )
