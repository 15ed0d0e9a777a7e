"""Hit-and-run slice sampling of the posterior, in the metric of the prior's covariance."""

from typing import Any

from jax import Array

from nssbench.samplers.chains.loop import Chains, Transition
from nssbench.samplers.kernels.kernel import Cloud, Tempered, fit_cloud
from nssbench.samplers.kernels.slice_settings import SliceSettings
from nssbench.samplers.model import Model, Points

# One chain fills no vector lanes, and its bracket is as wide as the prior.
COST_PER_DRAW = 50


class Slice(Chains, SliceSettings):
    def transition(self, model: Model) -> Transition:
        def warm_up(key: Array, starts: Points, prior_draws: Points) -> Any:
            cloud = fit_cloud(prior_draws.position)
            if not self.num_warmup:
                return (starts, cloud), {}
            points, _, counts = self.slice_kernel(model, self.num_warmup).move(
                key, starts, Tempered(1.0), cloud, ()
            )
            return (points, cloud), counts

        def step(key: Array, state: tuple[Points, Cloud]) -> Any:
            points, _, counts = self.slice_kernel(model, 1).move(key, state[0], Tempered(1.0), state[1], ())
            return (points, state[1]), points.position, counts

        return Transition(warm_up, step)

    def expected_evals(self, dimension: int, nats: float) -> float:
        return COST_PER_DRAW * self.num_chains * (self.num_warmup + self.num_draws)
