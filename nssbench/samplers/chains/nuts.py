"""BlackJAX's NUTS with window adaptation, in the unconstrained space."""

from typing import Annotated, Any

import blackjax
import jax
from jax import Array
from pydantic import Field, PositiveInt

from nssbench.samplers.chains.loop import Chains, Transition
from nssbench.samplers.model import Counts, Model, Points

# Tens of gradients a draw, one at a time.
COST_PER_DRAW = 500


class NUTS(Chains):
    num_warmup: PositiveInt
    target_acceptance: Annotated[float, Field(gt=0, lt=1)]
    max_doublings: PositiveInt
    needs_gradient = True

    def transition(self, model: Model) -> Transition:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            model.log_posterior,
            target_acceptance_rate=self.target_acceptance,
            adaptation_info_fn=lambda state, info, adaptation: info.num_integration_steps,
            max_num_doublings=self.max_doublings,
        )

        def warm_up_chain(key: Array, position: Array) -> Any:
            (state, tuned), leapfrogs = adaptation.run(key, position, self.num_warmup)
            return (state, tuned["step_size"], tuned["inverse_mass_matrix"]), _costs(leapfrogs.sum() + 1)

        def step_chain(key: Array, chain: Any) -> Any:
            state, *tuned = chain
            nuts = blackjax.nuts(model.log_posterior, *tuned, max_num_doublings=self.max_doublings)
            state, info = nuts.step(key, state)
            counts = _costs(info.num_integration_steps) | {"divergences": info.is_divergent}
            return (state, *tuned), state.position, counts

        def each_chain(function: Any, key: Array, chains: Any) -> Any:
            # In turn: under vmap every chain would wait for the deepest tree.
            return jax.lax.map(lambda row: function(*row), (jax.random.split(key, self.num_chains), chains))

        def warm_up(key: Array, starts: Points, prior_draws: Points) -> Any:
            return each_chain(warm_up_chain, key, starts.position)

        return Transition(warm_up, lambda key, chains: each_chain(step_chain, key, chains))

    def expected_evals(self, dimension: int, nats: float) -> float:
        return COST_PER_DRAW * self.num_chains * (self.num_warmup + self.num_draws)


def _costs(leapfrogs: Array) -> Counts:
    return {"likelihood_evals": leapfrogs, "gradient_evals": leapfrogs}
