"""BlackJAX's NUTS with window adaptation, in the unconstrained space."""

from typing import Any

from jax import Array
from pydantic import PositiveInt

from nssbench.model.model import Model
from nssbench.samplers.chains.adaptation import Tuning
from nssbench.samplers.chains.adapted import AdaptedChains


class NUTS(AdaptedChains):
    """The No-U-Turn sampler.

    Attributes:
        max_doublings: A trajectory has at most 2 to this power leapfrog steps.
    """

    max_doublings: PositiveInt

    def move(self, model: Model, key: Array, state: Any, tuning: Tuning) -> tuple[Any, Any]:
        import blackjax

        nuts = blackjax.nuts(
            model.log_posterior,
            tuning.step_size,
            tuning.metric.inverse_mass_matrix,
            max_num_doublings=self.max_doublings,
        )
        return nuts.step(key, state)
