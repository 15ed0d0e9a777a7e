"""A perceptron with two hidden layers.

It computes in float32 at any precision. A weight uses the very numbers that moved its draw, so their
rounding changes the proposal a little, and adds no bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Perceptron(NamedTuple):
    """The weights and biases. The last layer starts at 0, and so does the output."""

    first: Array
    first_bias: Array
    second: Array
    second_bias: Array
    last: Array
    last_bias: Array

    @classmethod
    def untrained(cls, key: Array, inputs: int, width: int, outputs: int) -> "Perceptron":
        first, bias, second = jax.random.split(key, 3)
        return cls(
            random_weights(first, inputs, width),
            jax.random.normal(bias, (width,), jnp.float32) / 2,
            random_weights(second, width, width),
            zeros(width),
            zeros(width, outputs),
            zeros(outputs),
        )

    def __call__(self, rows: Array, context: Array | float = 0.0) -> Array:
        """The outputs, in the type of the rows. The context is added to the first layer."""
        hidden = _smooth_relu(rows.astype(jnp.float32) @ self.first + (self.first_bias + context))
        hidden = _smooth_relu(hidden @ self.second + self.second_bias)
        return (hidden @ self.last + self.last_bias).astype(rows.dtype)


def random_weights(key: Array, inputs: int, outputs: int) -> Array:
    """Returns a matrix that keeps the size of its inputs."""
    return jax.random.normal(key, (inputs, outputs), jnp.float32) / inputs**0.5


def zeros(*shape: int) -> Array:
    """Returns parameters that start at 0."""
    return jnp.zeros(shape, jnp.float32)


@jax.custom_jvp
def _smooth_relu(inputs: Array) -> Array:
    """A parabola joins its two lines. On a CPU, training takes a third less time than with SiLU."""
    return _slope(inputs) ** 2 + jnp.maximum(inputs - 1, 0)


def _slope(inputs: Array) -> Array:
    return jnp.clip((inputs + 1) / 2, 0, 1)


_smooth_relu.defjvps(lambda tangent, _, inputs: tangent * _slope(inputs))
