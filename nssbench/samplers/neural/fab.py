"""Flow annealed importance sampling bootstrap (Midgley et al. 2023), with its prioritised buffer."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from pydantic import PositiveInt

from nssbench.samplers.neural import hmc
from nssbench.samplers.neural.flow import Flow, FlowSampler
from nssbench.samplers.neural.replay import Buffer
from nssbench.samplers.neural.report import Draws
from nssbench.samplers.neural.sampler import Learner, draws_at
from nssbench.samplers.neural.whitening import Point, Whitened

# The buffer holds so many times the draws that one iteration replays.
BUFFER_LENGTH = 25
# A replayed draw counts at most this many times, however much less likely the flow now finds it.
MAX_CORRECTION = 10.0


class Particles(NamedTuple):
    """Points with the flow's log density and score."""

    point: Point
    log_q: Array
    own_score: Array


class Memory(NamedTuple):
    """The buffer, of points and the ln q that their weights rest on, and each temperature's HMC step."""

    buffer: Buffer
    log_steps: Array


class FAB(FlowSampler):
    """Minimises the variance of the importance weights, ∫p²/q, with draws that are annealed from q to p²/q.

    Attributes:
        num_temperatures: The densities between those two, each with one HMC transition.
        num_leapfrog: The length of that transition.
        num_replays: The steps of the optimiser in each iteration, each on a batch from the buffer.
    """

    num_temperatures: PositiveInt
    num_leapfrog: PositiveInt
    num_replays: PositiveInt
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "default": {
            "num_iterations": 5000,
            "batch_size": 128,
            "width": 64,
            "learning_rate": 3e-3,
            "num_layers": 8,
            "num_temperatures": 3,
            "num_leapfrog": 3,
            "num_replays": 6,
        },
        "paper": {"num_iterations": 3000, "batch_size": 2000, "num_temperatures": 12, "num_leapfrog": 10},
    }

    @property
    def evals_per_training_draw(self) -> int:
        return 1 + self.num_temperatures * self.num_leapfrog

    @property
    def num_updates(self) -> int:
        return self.num_iterations * self.num_replays

    def smaller(self, share: float) -> dict[str, int]:
        return {"num_temperatures": max(1, round(self.num_temperatures * share**0.25))}

    def first_memory(self, space: Whitened) -> Memory:
        dtype, capacity = space.model.dtype, BUFFER_LENGTH * self.num_replays * self.batch_size
        buffer = Buffer.empty((space.frame.centre, space.frame.level), 1, capacity)
        return Memory(buffer, jnp.full(self.num_temperatures, math.log(hmc.FIRST_STEP), dtype))

    def train(self, key: Array, learner: Learner, space: Whitened) -> tuple[Learner, Draws]:
        annealing_key, replay_key = jax.random.split(key)
        buffer, log_steps = learner.memory
        draws, last, log_weights, tuning = self._anneal(annealing_key, learner.parameters, log_steps, space)
        # A draw with no weight may lie anywhere, and would still make a gradient NaN.
        is_usable = jnp.isfinite(log_weights)
        entries = (
            jnp.where(is_usable[:, None], last.point.z, 0)[None],
            jnp.where(is_usable, last.log_q, 0)[None],
        )
        buffer = buffer.add(entries, log_weights[None])

        # A light draw is never replayed, so only this sweep can notice that the flow has since lost its mode.
        size = self.num_replays * self.batch_size
        swept = jnp.zeros((1, 1), int), (buffer.added % BUFFER_LENGTH * size + jnp.arange(size))[None]
        (z, _), _ = buffer.take(swept)
        buffer = _corrected(buffer, swept, learner.parameters.log_prob(z[0])[None])

        index = buffer.choose(replay_key, size)
        (z, old_log_q), old_weights = buffer.take(index)
        # The heaviest come first, so each batch takes every nth.
        batches = jax.tree.map(
            lambda rows: rows.reshape(self.batch_size, self.num_replays, *rows.shape[2:]).swapaxes(0, 1),
            (z, old_log_q, jnp.isfinite(old_weights)),
        )
        learner, log_q = jax.lax.scan(self._replay, learner._replace(memory=()), batches)
        buffer = _corrected(buffer, index, log_q.T.reshape(1, -1))
        return learner._replace(memory=Memory(buffer, log_steps + tuning)), draws

    def _replay(self, learner: Learner, batch: tuple[Array, Array, Array]) -> tuple[Learner, Array]:
        z, old_log_q, is_filled = batch
        log_q, pull_back = jax.vjp(lambda flow: flow.log_prob(z), learner.parameters)
        corrections = jnp.where(is_filled, jnp.minimum(jnp.exp(old_log_q - log_q), MAX_CORRECTION), 0)
        return self.descend(learner, *pull_back(-corrections / len(z))), log_q

    def _anneal(
        self, key: Array, flow: Flow, log_steps: Array, space: Whitened
    ) -> tuple[Draws, Particles, Array, Array]:
        """The flow's own draws, where they end, their weights under p²/q, and the tuning of each step."""
        noise_key, moves_key = jax.random.split(key)
        # The densities are q (p/q)^power, and the power rises evenly from 0 to 2.
        rise = 2 / (self.num_temperatures + 1)

        def evaluate(z: Array) -> Particles:
            return Particles(space.evaluate(z), *flow.log_prob_and_score(z))

        def log_ratio(particles: Particles) -> Array:
            return particles.point.log_density - particles.log_q

        def move(particles: Particles, each: tuple[Array, Array, Array]) -> tuple[Particles, Any]:
            key, power, log_step = each

            def density(particles: Particles) -> tuple[Array, Array]:
                point, log_q, own_score = particles
                return log_q + power * log_ratio(particles), own_score + power * (point.score - own_score)

            step = jnp.exp(log_step) * space.frame.width
            z = particles.point.z
            particles, tuning = hmc.transition(key, z, particles, evaluate, density, step, self.num_leapfrog)
            return particles, (log_ratio(particles), tuning)

        first = evaluate(flow.push(space.noise(noise_key, self.batch_size))[0])
        powers = rise * jnp.arange(1, self.num_temperatures + 1, dtype=log_steps.dtype)
        keys = jax.random.split(moves_key, self.num_temperatures)
        last, (log_ratios, tuning) = jax.lax.scan(move, first, (keys, powers, log_steps))
        return (
            draws_at(first.point, log_ratio(first)),
            last,
            rise * (log_ratio(first) + log_ratios.sum(0)),
            tuning,
        )


def _corrected(buffer: Buffer, index: tuple[Array, Array], log_q: Array) -> Buffer:
    """The buffer with some weights brought up to date with the flow, as they are proportional to 1/q."""
    (rows, densities), ((_, old_log_q), log_weights) = buffer.entries, buffer.take(index)
    buffer = buffer._replace(entries=(rows, densities.at[index].set(log_q, unique_indices=True)))
    return buffer.reweighted(index, log_weights + old_log_q - log_q)
