"""A small neural network for ln L, and its training. It computes in float32, as it only guides the chains."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.samplers.plus import tuning


class Network(NamedTuple):
    """A perceptron with several outputs, whose value is the first less the squares of the others.

    Most likelihoods are a χ² of smooth residuals, which are far easier to learn than their sum. The last
    layer also sees the inputs, so a Gaussian needs no hidden unit.
    """

    layers: list[Any]
    biases: list[Any]

    @classmethod
    def random(cls, rng: np.random.Generator, num_inputs: int) -> "Network":
        sizes, num_outputs = [num_inputs, *tuning.HIDDEN_WIDTHS], 1 + num_inputs + tuning.SPARE_RESIDUALS
        layers = [rng.normal(0, rows**-0.5, (rows, columns)) for rows, columns in itertools.pairwise(sizes)]
        direct = np.eye(num_inputs, num_outputs, 1) / (4 * num_inputs) ** 0.5
        layers.append(np.vstack([direct, rng.normal(0, 0.1 / sizes[-1] ** 0.5, (sizes[-1], num_outputs))]))
        return jax.tree.map(np.float32, cls(layers, [np.zeros(layer.shape[1]) for layer in layers]))

    def __call__(self, inputs: Array) -> Array:
        hidden = inputs
        for layer, bias in zip(self.layers[:-1], self.biases, strict=False):
            hidden = jax.nn.silu(hidden @ layer + bias)
        outputs = jnp.concatenate([inputs, hidden], axis=-1) @ self.layers[-1] + self.biases[-1]
        return outputs[..., 0] - jnp.sum(outputs[..., 1:] ** 2, axis=-1)

    def after(self, matrix: np.ndarray, shift: np.ndarray) -> "Network":
        """The network that gives at x what this one gives at x @ matrix + shift."""
        layers, biases, size = [each.copy() for each in self.layers], list(self.biases), len(matrix)
        for index in (0, -1):
            biases[index] = biases[index] + shift @ layers[index][:size]
            layers[index][:size] = matrix @ layers[index][:size]
        return jax.tree.map(np.float32, Network(layers, biases))


def softened(values: Array) -> Array:
    """Far below the level that matters, it is enough to be far below."""
    return jnp.maximum(values, tuning.FAR_BELOW) - jnp.log1p(jnp.maximum(tuning.FAR_BELOW - values, 0))


def train(network: Network, inputs: Array, values: Array, num_steps: Array) -> Network:
    """Adam with a cosine decay. The rows must be in random order, as each step takes the next batch."""
    import optax

    adam, size = optax.scale_by_adam(), tuning.TRAINING_BATCH

    def loss(network: Network, first: Array) -> Array:
        rows, wanted = (jax.lax.dynamic_slice_in_dim(each, first, size) for each in (inputs, values))
        return optax.huber_loss(softened(network(rows)), softened(wanted), delta=tuning.HUBER_WIDTH).mean()

    def step(index: Array, state: tuple[Network, Any]) -> tuple[Network, Any]:
        network, moments = state
        changes, moments = adam.update(
            jax.grad(loss)(network, index * size % (len(values) - size + 1)), moments
        )
        rate = tuning.LEARNING_RATE * jnp.cos(jnp.pi / 2 * index / num_steps).astype(jnp.float32) ** 2
        return jax.tree.map(lambda weight, change: weight - rate * change, network, changes), moments

    return jax.lax.fori_loop(0, num_steps, step, (network, adam.init(network)))[0]
