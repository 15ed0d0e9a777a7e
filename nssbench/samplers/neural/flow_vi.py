"""Variational inference with a normalising flow (Rezende and Mohamed 2015)."""

from typing import Any, ClassVar

import jax
from jax import Array

from nssbench.samplers.neural.flow import FlowSampler
from nssbench.samplers.neural.report import Draws
from nssbench.samplers.neural.sampler import Learner, draws_at, softened
from nssbench.samplers.neural.whitening import Whitened


class FlowVI(FlowSampler):
    """Climbs the ELBO by its path derivative (Roeder et al. 2017), whose noise vanishes at a perfect fit."""

    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "default": {
            "num_iterations": 20_000,
            "batch_size": 128,
            "width": 64,
            "learning_rate": 3e-3,
            "num_layers": 8,
        },
        "paper": {"num_iterations": 2500, "batch_size": 2000},
    }

    def own_microseconds(self) -> float:
        return 10.0

    def train(self, key: Array, learner: Learner, space: Whitened) -> tuple[Learner, Draws]:
        flow, noise = learner.parameters, space.noise(key, self.batch_size)
        z, pull_back = jax.vjp(lambda flow: flow.push(noise)[0], flow)
        point, (log_q, own_score) = space.evaluate(z), flow.log_prob_and_score(z)
        draws = draws_at(point, point.log_density - log_q)
        shares = jax.grad(lambda log_weights: softened(log_weights).mean())(draws.log_weights)
        (gradient,) = pull_back(shares[:, None] * (own_score - point.score))
        return self.descend(learner, gradient), draws
