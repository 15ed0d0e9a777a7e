"""Forms of indexing by data, such as `effects[group]`, that a GPU runs repeatably and with no sort.

The gradient of a gather adds many numbers into one place. To fix their order, XLA sorts the indices of the
whole batch at every call. Indices that do not depend on the point can be sorted once, with the data.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

# A pass over the entries adds up so many partial sums for each. A pass is about one kernel.
RADIX = 8


class Groups(NamedTuple):
    """Entries that each belong to one place, arranged for adding up.

    Attributes:
        order: Sorts the entries by their place.
        rank: In that order, how many earlier entries have the same place.
        last: In that order, the last entry of each place. It is past the end for a place with none.
    """

    order: Array
    rank: Array
    last: Array

    @classmethod
    def of(cls, places: Array, num_places: int) -> "Groups":
        """An entry whose place is out of range belongs to none."""
        places, order = jax.lax.sort_key_val(places, _numbers(len(places)))
        rank = _numbers(len(places)) - jnp.searchsorted(places, places)
        each = _numbers(num_places)
        last = jnp.searchsorted(places, each, side="right") - 1
        return cls(order, rank, jnp.where(places[last] == each, last, len(places) + each))

    def sums(self, entries: Array) -> Array:
        """Returns the sum for each place, by a segmented scan."""
        size, stride, sums = len(entries), 1, _take_distinct(entries, self.order)
        while stride < size:
            shifts = range(stride, min(RADIX * stride, size), stride)
            earlier = (jax.lax.pad(sums, sums.dtype.type(0), [(shift, -shift, 0)]) for shift in shifts)
            for shift, terms in zip(shifts, list(earlier), strict=True):
                sums += jax.lax.select(self.rank >= shift, terms, jnp.zeros_like(terms))
            stride *= RADIX
        return _take_distinct(sums, self.last)


def may_sort(equation: core.JaxprEqn) -> bool:
    """Whether XLA would sort for this step, or for its gradient, and `without_sort` has a form of it."""
    if equation.primitive.name not in _FORMS or equation.params["unique_indices"]:
        return False
    # `x.at[i].apply(f)` is a scatter too, but it writes f of the old values, and not its updates.
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None:
        return False
    operand, indices = (atom.aval for atom in equation.invars[:2])
    sizes = (atom.aval.size for atom in (*equation.invars, *equation.outvars))  # type: ignore[attr-defined]
    return jnp.issubdtype(operand.dtype, jnp.floating) and math.prod(indices.shape[:-1]) > 1 and all(sizes)  # type: ignore[attr-defined]


def without_sort(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """Returns the step as a program whose sort depends only on the indices and on the program's constants."""
    form = functools.partial(_FORMS[equation.primitive.name], equation.params)
    return jax.make_jaxpr(form)(*(atom.aval for atom in equation.invars))


def _gather(params: dict[str, Any], operand: Array, indices: Array) -> Array:
    @jax.custom_jvp
    def gather(operand: Array, indices: Array, groups: Groups) -> Array:
        return jax.lax.gather_p.bind(operand, indices, **params)

    @gather.defjvp
    def differentiate(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        taken = gather(*primals)
        # Reverse mode transposes this back into the sums.
        (spread,) = jax.linear_transpose(primals[2].sums, taken.ravel())(tangents[0].ravel())
        return taken, spread.reshape(taken.shape)

    places = jax.lax.gather_p.bind(_places(operand), indices, **params | {"fill_value": -1})
    return gather(operand, indices, Groups.of(places.ravel(), operand.size))


def _scatter_add(params: dict[str, Any], operand: Array, indices: Array, updates: Array) -> Array:
    def add(updates: Array) -> Array:
        zeros = jnp.zeros(operand.shape)
        return jax.lax.scatter_add(zeros, indices, updates, params["dimension_numbers"], mode=params["mode"])

    # The transpose reads each update's place, and 0 for one that is dropped.
    (places,) = jax.linear_transpose(add, jnp.zeros(updates.shape))(jnp.asarray(_places(operand) + 1, float))
    groups = Groups.of(places.ravel().astype(np.int32) - 1, operand.size)
    return operand + groups.sums(updates.ravel()).reshape(operand.shape)


def _scatter(params: dict[str, Any], operand: Array, indices: Array, updates: Array) -> Array:
    unset = updates.size + _places(operand)
    sources = jax.lax.scatter(
        unset, indices, _places(updates), params["dimension_numbers"], mode=params["mode"]
    )
    return jnp.where(sources < updates.size, _take_distinct(updates.ravel(), sources), operand)


def _take_distinct(values: Array, indices: Array) -> Array:
    """The gradient of this needs no order. An index past the end gives 0."""
    return values.at[indices].get(mode="fill", fill_value=0, unique_indices=True)


def _places(array: Array) -> Any:
    return np.arange(array.size, dtype=np.int32).reshape(array.shape)


def _numbers(count: int) -> Array:
    return jnp.arange(count, dtype=np.int32)


_FORMS: dict[str, Any] = {"gather": _gather, "scatter-add": _scatter_add, "scatter": _scatter}
