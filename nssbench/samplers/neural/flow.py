"""RealNVP (Dinh et al. 2017): a normalising flow of affine couplings, and the samplers that draw from one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import PositiveInt

from nssbench.samplers.neural.networks import Perceptron
from nssbench.samplers.neural.report import Draws
from nssbench.samplers.neural.sampler import Learner, Neural, draws_at
from nssbench.samplers.neural.whitening import Normal, Whitened

# One layer stretches a coordinate by at most the exponential of this.
MAX_LOG_SCALE = 2.0


class Flow(NamedTuple):
    """The networks of all layers, stacked. Untrained, it is the standard normal."""

    layers: Perceptron

    @classmethod
    def untrained(cls, key: Array, dimension: int, width: int, num_layers: int) -> "Flow":
        keys = jax.random.split(key, num_layers)
        return cls(jax.vmap(lambda key: Perceptron.untrained(key, dimension, width, 2 * dimension))(keys))

    def push(self, noise: Array) -> tuple[Array, Array]:
        """The draws that standard normal rows become, and their log density."""
        z, log_stretch = self._couple(noise, inverse=False)
        return z, Normal().log_prob(noise) - log_stretch

    def log_prob(self, z: Array) -> Array:
        noise, log_stretch = self._couple(z, inverse=True)
        return Normal().log_prob(noise) - log_stretch

    def log_prob_and_score(self, z: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(self.log_prob, z)
        return values, pull_back(jnp.ones_like(values))[0]

    def _couple(self, z: Array, inverse: bool) -> tuple[Array, Array]:
        def layer(z: Array, each: tuple[Perceptron, Array]) -> tuple[Array, Array]:
            network, moves = each
            shift, raw = jnp.split(network(z * (1 - moves)), 2, axis=-1)
            shift, log_scale = moves * shift, moves * MAX_LOG_SCALE * jnp.tanh(raw / MAX_LOG_SCALE)
            moved = (z - shift) * jnp.exp(-log_scale) if inverse else z * jnp.exp(log_scale) + shift
            return moved, log_scale

        masks = jnp.asarray(_masks(len(self.layers.first), z.shape[-1]), z.dtype)
        z, log_scales = jax.lax.scan(layer, z, (self.layers, masks), reverse=inverse)
        return z, log_scales.sum(0).sum(-1)


def _masks(num_layers: int, dimension: int) -> np.ndarray:
    """Which coordinates each layer moves. Each pair of layers splits them by another bit of their index."""
    layers = np.arange(num_layers)[:, None]
    bits = layers // 2 % max((dimension - 1).bit_length(), 1)
    return (np.arange(dimension) >> bits) % 2 == layers % 2


class FlowSampler(Neural):
    """A sampler whose draws come from a flow. A subclass says how to `train` it.

    Attributes:
        num_layers: The flow's couplings, each with a network of its own.
    """

    num_layers: PositiveInt
    claim = "log_ratios"
    draws_need_gradient = False

    @property
    def evals_per_draw(self) -> int:
        return 1

    def untrained(self, key: Array, space: Whitened) -> Flow:
        return Flow.untrained(key, space.model.dimension, self.width, self.num_layers)

    def draw(self, key: Array, learner: Learner, space: Whitened, size: int) -> Draws:
        z, log_q = learner.parameters.push(space.noise(key, size))
        point = space.evaluate_values(z)
        return draws_at(point, point.log_density - log_q)

    def log_weights_at(self, key: Array, parameters: Any, space: Whitened, z: Array) -> Array:
        return space.evaluate_values(z).log_density - parameters.log_prob(z)
