"""How the rungs move between two swaps: by slice steps, or with a gradient by one HMC trajectory.

All rungs are one batch of likelihood calls. Arrays have the axes (rung, ladder), without the prior's rung.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.model.arcs import AnyArcs
from nssbench.model.model import Counts, Model, Points
from nssbench.samplers.driver.loop import Loop, cost_of, once, select, turns
from nssbench.samplers.kernels.kernel import Cloud, Kernel, Tempered
from nssbench.samplers.parallel_tempering import metric

# The sd of ln of a trajectory's step size about the one that suits its start.
STEP_SIZE_JITTER = 0.6
# A step shortens with the gradient, as if that had this many more entries of 1. It vanishes at a peak.
SOFTENING = 4


class Chains(NamedTuple):
    """Evaluated points. With the gradient of ln L at hand, a point takes another β at no cost."""

    points: Points
    gradient: Any = None


class Rungs(NamedTuple):
    """Each rung's β, the factor that whitens it, and its leapfrog step in those coordinates."""

    betas: Array
    factors: Array
    step_sizes: Array


class Moved(NamedTuple):
    """The chains after a move, what `refit` will need of it, each rung's mean acceptance, and the counts."""

    chains: Chains
    seen: Array
    acceptance: Array | None
    counts: Counts


class Slices(NamedTuple):
    """`num_steps` hit-and-run slice steps."""

    model: Model
    kernel: Kernel
    num_steps: int

    def start(self, points: Points) -> tuple[Chains, int]:
        """Returns the chains at evaluated points, and the gradients that this took."""
        return Chains(points), 0

    def draw(self, key: Array, like: Chains) -> Loop:
        """Returns the loop whose value is fresh chains from the prior, and where ln L was NaN."""
        size = len(like.points.position)

        def draw(blank: Any) -> tuple[Chains, Array]:
            fresh, counts = self.model.draw(key, size)
            return Chains(fresh), counts["nan_evals"]

        return once(draw, cost_of(size), (like, jnp.zeros(size, bool)))

    def move(self, key: Array, chains: Chains, rungs: Rungs, arcs: AnyArcs) -> Loop:
        """Returns the loop whose value is a `Moved`."""
        starts, shape = chains.points, chains.points.log_prior.shape

        def density(points: Points) -> Array:
            # A call that looks ahead has all the chains several times over.
            return Tempered(jnp.resize(jnp.repeat(rungs.betas, shape[1]), points.log_prior.shape), arcs)(
                points
            )

        def end(walked: tuple[Points, Any, Counts]) -> Moved:
            ends = jax.tree.map(lambda column: column.reshape(*shape, *column.shape[1:]), walked[0])
            return Moved(Chains(ends), ends.position - starts.position, None, walked[2])

        rows = jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), starts)
        # Each rung is a fold with a cloud of its own.
        return self.kernel.walk(key, rows, density, Cloud(starts.position[:, 0], rungs.factors), ()).then(end)

    def refit(self, factor: Array, seen: Array) -> Array:
        """Returns one rung's next factor, from rows of `Moved.seen`. Rows of NaN are left out."""
        return metric.fit_to_moves(factor, seen, self.num_steps)


class Trajectories(NamedTuple):
    """The same for one HMC trajectory.

    A rung may hold narrow and wide modes, or a funnel, which no one step size suits. So the step is drawn
    around one that shortens with the gradient, and the Metropolis test allows for the reverse draw.
    """

    model: Model
    num_leapfrog: int

    def start(self, points: Points) -> tuple[Chains, int]:
        return self._evaluate(points.position)[0], points.log_prior.size

    def draw(self, key: Array, like: Chains) -> Loop:
        size = len(like.points.position)

        def draw(blank: Any) -> tuple[Chains, Array]:
            return self._evaluate(jax.vmap(self.model.sample_prior)(jax.random.split(key, size)))

        return once(draw, cost_of(size, size), (like, jnp.zeros(size, bool)))

    def move(self, key: Array, chains: Chains, rungs: Rungs, arcs: AnyArcs) -> Loop:
        momentum_key, step_key, test_key = jax.random.split(key, 3)
        shape, dtype, betas = chains.points.log_prior.shape, self.model.dtype, rungs.betas[:, None]

        def force(chains: Chains) -> Array:
            of_prior = jnp.vectorize(jax.grad(self.model.log_prior), signature="(d)->(d)")
            return (
                _finite(of_prior(chains.points.position)) + betas[..., None] * chains.gradient
            ) @ rungs.factors

        def log_shortening(forces: Array) -> Array:
            squares = jnp.sum(forces**2, axis=-1) + SOFTENING
            return jnp.log(squares / (self.model.dimension + SOFTENING)) / 2

        def energy(chains: Chains, momentum: Array, score: Array) -> Array:
            return (jnp.sum(momentum**2, axis=-1) + score**2) / 2 - Tempered(betas)(chains.points)

        forces, score = force(chains), jax.random.normal(step_key, shape, dtype)
        momentum = jax.random.normal(momentum_key, forces.shape, dtype)
        step = (rungs.step_sizes[:, None] * jnp.exp(STEP_SIZE_JITTER * score - log_shortening(forces)))[
            ..., None
        ]

        def leapfrog(index: Array, flight: tuple[Chains, Array, Array]) -> tuple[Chains, Array, Array]:
            before, forces, momentum = flight
            momentum += step / 2 * forces
            after, _ = self._evaluate(before.points.position + (step * momentum) @ rungs.factors.mT)
            forces = force(after)
            return after, forces, momentum + step / 2 * forces

        def test(flight: tuple[Chains, Array, Array]) -> Moved:
            ends, end_forces, end_momentum = flight
            end_score = score + (log_shortening(end_forces) - log_shortening(forces)) / STEP_SIZE_JITTER
            gain = energy(chains, momentum, score) - energy(ends, end_momentum, end_score)
            # XLA's minimum may drop a NaN, so a trajectory that has diverged is rejected before that.
            acceptance = jnp.exp(jnp.minimum(jnp.where(jnp.isfinite(gain), gain, -jnp.inf), 0))
            is_accepted = jax.random.uniform(test_key, shape, dtype) < acceptance
            kept, kept_forces = jax.vmap(jax.vmap(select))(is_accepted, (ends, end_forces), (chains, forces))
            # A NaN at the end of a diverging trajectory is no fault of the model's.
            counts = {"nan_evals": jnp.int32(0), "accepted_moves": is_accepted}
            return Moved(
                kept, jnp.concatenate([kept_forces, kept.points.position], -1), acceptance.mean(1), counts
            )

        size, first = chains.points.log_prior.size, (chains, forces, momentum)
        return turns(self.num_leapfrog, leapfrog, first, lambda n, _: cost_of(n * size, n * size)).then(test)

    def refit(self, factor: Array, seen: Array) -> Array:
        return metric.fit_to_gradients(factor, *jnp.split(seen, 2, axis=1))

    def _evaluate(self, positions: Array) -> tuple[Chains, Array]:
        rows = positions.reshape(-1, self.model.dimension)
        log_prior = jax.vmap(self.model.log_prior)(rows)
        values, gradient = jax.vmap(jax.value_and_grad(self.model.log_likelihood))(rows)
        is_supported, is_nan = log_prior > -jnp.inf, jnp.isnan(values)
        points = Points(rows, log_prior, jnp.where(is_supported & ~is_nan, values, -jnp.inf))
        made = Chains(points, _finite(gradient)), is_supported & is_nan
        return jax.tree.map(lambda column: column.reshape(*positions.shape[:-1], *column.shape[1:]), made)


def _finite(gradient: Array) -> Array:
    """Any force that depends on the position alone keeps HMC exact."""
    return jnp.where(jnp.isfinite(gradient), gradient, 0)
