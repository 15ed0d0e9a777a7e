"""BlackJAX's Metropolis-adjusted microcanonical sampler, in the unconstrained space."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from pydantic import PositiveFloat, PositiveInt

from nssbench.errors import UsageError
from nssbench.model.model import Model
from nssbench.samplers.chains.adaptation import Tuning
from nssbench.samplers.chains.adapted import AdaptedChains


class AdjustedMicrocanonical(AdaptedChains):
    """Trajectories of constant speed and random length, each of which ends in a Metropolis test.

    Attributes:
        length_factor: A trajectory's mean length over √d, which is the radius of a whitened Gaussian.
        max_steps: The most steps of the integrator in one trajectory.
    """

    length_factor: PositiveFloat
    max_steps: PositiveInt
    # BlackJAX's default integrator, McLachlan's, has two stages.
    gradients_per_step = 2

    def resolve(self, model: Model) -> Self:
        if self.space(model).dimension < 2:
            raise UsageError("A microcanonical trajectory cannot turn in one dimension. Use nuts.")
        return super().resolve(model)

    def move(self, model: Model, key: Array, state: Any, tuning: Tuning) -> tuple[Any, Any]:
        import blackjax

        length_key, move_key = jax.random.split(key)
        longest = 2 * self.length_factor * math.sqrt(model.dimension) / tuning.step_size
        share = jax.random.uniform(length_key, (), model.dtype)
        num_steps = 1 + jnp.int32(share * jnp.minimum(longest, self.max_steps))
        sampler = blackjax.adjusted_mclmc(
            model.log_posterior,
            tuning.step_size,
            inverse_mass_matrix=tuning.metric.inverse_mass_matrix,
            integration_steps_params=(num_steps,),
        )
        return sampler.step(move_key, state)
