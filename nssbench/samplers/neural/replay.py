"""A prioritised replay buffer, which lets a sampler learn again from draws that it has paid for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Buffer(NamedTuple):
    """The latest batches, in several independent lanes. Every array begins with the axes (lane, place).

    Attributes:
        log_weights: The priorities. They are -inf at the places that are still empty.
        added: The number of batches so far.
    """

    entries: Any
    log_weights: Array
    added: Array

    @classmethod
    def empty(cls, entry: Any, num_lanes: int, capacity: int) -> "Buffer":
        """A buffer of such entries. Its capacity must be a whole number of batches."""
        entries = jax.tree.map(lambda leaf: jnp.zeros((num_lanes, capacity, *leaf.shape), leaf.dtype), entry)
        log_weights = jnp.full((num_lanes, capacity), -jnp.inf, jax.tree.leaves(entry)[0].dtype)
        return cls(entries, log_weights, jnp.int32(0))

    def add(self, entries: Any, log_weights: Array) -> "Buffer":
        """Writes a batch over the oldest one."""
        size = log_weights.shape[1]
        first = self.added % (self.log_weights.shape[1] // size) * size
        entries, log_weights = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, first, 1),
            (self.entries, self.log_weights),
            (entries, _usable(log_weights)),
        )
        return Buffer(entries, log_weights, self.added + 1)

    def choose(self, key: Array, size: int) -> tuple[Array, Array]:
        """An index of so many places in each lane, drawn by their weights and without replacement."""
        noise = jax.random.gumbel(key, self.log_weights.shape, jnp.float32)
        _, places = jax.lax.top_k(self.log_weights.astype(jnp.float32) + noise, size)
        return jnp.arange(len(places))[:, None], places

    def take(self, index: tuple[Array, Array]) -> tuple[Any, Array]:
        """The entries and the log weights at an index."""
        return jax.tree.map(lambda leaf: leaf[index], (self.entries, self.log_weights))

    def reweighted(self, index: tuple[Array, Array], log_weights: Array) -> "Buffer":
        return self._replace(
            log_weights=self.log_weights.at[index].set(_usable(log_weights), unique_indices=True)
        )


def _usable(log_weights: Array) -> Array:
    return jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
