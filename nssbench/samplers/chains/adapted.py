"""Chains that follow the gradient in the unconstrained space, tuned by window adaptation."""

from typing import Annotated, Any, ClassVar

import jax
from jax import Array
from pydantic import Field, PositiveInt

from nssbench.model.model import Counts, Model
from nssbench.samplers.chains.adaptation import Tuning, window_adaptation
from nssbench.samplers.chains.loop import Move, PlainChains, Transition

# Tens of gradients a draw, one at a time.
COST_PER_DRAW = 500


class AdaptedChains(PlainChains):
    """Chains whose warm-up tunes a step size and a diagonal mass matrix. A subclass supplies the `move`.

    Attributes:
        target_acceptance: The mean acceptance rate that the step size is tuned to.
        gradients_per_step: The gradients that one step of the integrator takes.
    """

    num_warmup: PositiveInt
    target_acceptance: Annotated[float, Field(gt=0, lt=1)]
    gradients_per_step: ClassVar[int] = 1
    needs_gradient = True

    def move(self, model: Model, key: Array, state: Any, tuning: Tuning) -> tuple[Any, Any]:
        """Returns BlackJAX's state and info after one transition of one chain, from its `HMCState`."""
        raise NotImplementedError

    def transition(self, model: Model) -> Transition:
        import blackjax

        adaptation = window_adaptation(self.num_warmup, self.target_acceptance)

        # The copy of a peak that is nearest to any start lies whole within these two turns.
        arcs = model.arcs.doubled()

        def init_chain(position: Array) -> Any:
            return (blackjax.hmc.init(position, model.log_posterior), adaptation.init(position)), _costs(1)

        def step_chain(key: Array, chain: Any, index: Array) -> Any:
            state, tuning = chain
            state, info = self.move(model, key, state, tuning)
            state = state._replace(position=arcs.fold(state.position))
            tuning = adaptation.update(tuning, index, state.position, info.acceptance_rate)
            counts = _costs(self.gradients_per_step * info.num_integration_steps)
            counts["divergences"] = info.is_divergent & (index >= self.num_warmup)
            return (state, tuning), Move(state.position, state.logdensity), counts

        def step(key: Array, chains: Any, index: Array) -> Any:
            # In turn: under vmap every chain would wait for the longest trajectory.
            keys = jax.random.split(key, self.num_chains)
            return jax.lax.map(lambda row: step_chain(row[0], row[1], index), (keys, chains))

        return Transition(lambda starts, prior_draws: jax.lax.map(init_chain, starts.position), step)

    def expected_evals(self, dimension: int, nats: float) -> float:
        return COST_PER_DRAW * self.stored_points()


def _costs(gradients: Any) -> Counts:
    return {"likelihood_evals": gradients, "gradient_evals": gradients}
