"""HMC on a tempered density, tuned from the population (Buchholz, Chopin and Jacob 2021)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nssbench.model.model import Model, Points
from nssbench.samplers.driver.loop import Loop, cost_of, once, repeat, select, sequence, turns
from nssbench.samplers.kernels.kernel import Cloud, Kernel, Tempered, shortenings
from nssbench.samplers.kernels.metropolis import count_moves

# The standard deviation of ln of the factor that each redrawn step size is multiplied by.
STEP_SIZE_JITTER = 0.6
# A third of the trajectories are rejected and the others can overshoot the mean, and a wider covariance draws
# neither kind inwards. So a move is a diffusion only if it keeps clearly more correlation than a third.
MIN_DIFFUSIVE_MEMORY = 0.5


class Chains(NamedTuple):
    """Each chain's whitened offset from its start, with the log density and its whitened gradient there."""

    offset: Array
    log_density: Array
    gradient: Array


class Transition(NamedTuple):
    """What one transition did to each chain. `velocity` is that at the end of the trajectory."""

    chains: Chains
    proposal: Array
    velocity: Array
    acceptance: Array
    is_accepted: Array


class Hamiltonian(NamedTuple):
    """The dynamics of a batch of chains. Whitening about their starts makes the cloud the inverse mass."""

    model: Model
    beta: Any
    starts: Array
    cloud: Cloud

    def positions(self, chains: Chains) -> Array:
        return self.starts + self.cloud.colour(chains.offset)

    def blank(self) -> Chains:
        """Returns the chains at their starts, not yet evaluated."""
        zeros = jnp.zeros_like(self.starts)
        return Chains(zeros, zeros[:, 0], zeros)

    def differentiate(self, chains: Chains) -> Chains:
        """Returns the chains with the log density and the gradient at their offsets."""
        value_and_gradient = jax.vmap(jax.value_and_grad(self.model.log_posterior), (0, None))
        log_density, gradient = value_and_gradient(self.positions(chains), self.beta)
        whitened = self.cloud.by_fold(lambda cloud, rows: rows @ cloud.factor, gradient)
        return Chains(chains.offset, log_density, whitened)

    def transition(self, keys: Array, before: Chains, step_sizes: Array, num_leapfrog: Any) -> Loop:
        """Returns the loop of one trajectory and its Metropolis test, whose value is a `Transition`."""
        (size, dimension), dtype, step = self.starts.shape, self.model.dtype, step_sizes[:, None]
        momentum_keys, test_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        first = jax.vmap(lambda key: jax.random.normal(key, (dimension,), dtype))(momentum_keys)

        def leapfrog(index: Array, flight: tuple[Chains, Array]) -> tuple[Chains, Array]:
            momentum = flight[1] + step * 0.5 * flight[0].gradient
            chains = self.differentiate(flight[0]._replace(offset=flight[0].offset + step * momentum))
            return chains, momentum + step * 0.5 * chains.gradient

        def energy(chains: Chains, momentum: Array) -> Array:
            return 0.5 * jnp.sum(momentum**2, axis=1) - chains.log_density

        def test(flight: tuple[Chains, Array]) -> Transition:
            gain = energy(before, first) - energy(*flight)
            # XLA's minimum may drop a NaN, so a trajectory that has diverged is rejected before that.
            acceptance = jnp.exp(jnp.minimum(jnp.where(jnp.isnan(gain), -jnp.inf, gain), 0))
            is_accepted = jax.vmap(jax.random.bernoulli)(test_keys, acceptance)
            chains = jax.vmap(select)(is_accepted, flight[0], before)
            return Transition(chains, flight[0].offset, flight[1], acceptance, is_accepted)

        return turns(num_leapfrog, leapfrog, (before, first), lambda n, _: cost_of(n * size, n * size)).then(
            test
        )


def whiten_curvature(gradients: Array, count: Any, factor: Array, spread: Array, trust: Any) -> Array:
    """Returns the factor that whitens the covariance of gradients, or the old one if that fails.

    Args:
        gradients: Rows in the coordinates that `factor` whitens.
        count: How many of them are not NaN.
        factor: Maps whitened coordinates to positions.
        spread: Bounds each coordinate's steps where it has no gradient, as a free angle has none.
        trust: The share of the correlations that is believed.
    """
    lengths = jnp.linalg.norm(gradients, axis=1, keepdims=True)
    # A few points on a steep wall would otherwise be the whole estimate.
    rows = jnp.nan_to_num(gradients * jnp.minimum(1, jnp.nanmedian(lengths) / lengths))
    bound = factor / spread[:, None]
    curvature = rows.T @ rows / count + bound.T @ bound
    curvature = trust * curvature + (1 - trust) * jnp.diag(jnp.diag(curvature))
    refitted = solve_triangular(jnp.linalg.cholesky(curvature), factor.T, lower=True).T
    return jnp.where(jnp.isfinite(refitted).all(), refitted, factor)


class _Walk(NamedTuple):
    chains: Chains
    jumps: Array
    accepted: Array
    points: Points
    is_nan: Array


def hmc_kernel(
    model: Model, num_chains: int, num_steps: int, num_leapfrog: int, is_varied: bool = False
) -> Kernel:
    """Returns the kernel that takes `num_steps` HMC transitions of `num_leapfrog` leapfrog steps each.

    The inverse mass matrix is the population's covariance, and each of `num_chains` has its own step size.
    After a move the step sizes are resampled in proportion to the root of the expected squared jump
    that each achieved, and jittered. They never depend on where the chain that gets one is. The root and
    a wide jitter keep a few long jumps from driving out the short steps that a narrow mode needs. If the
    kernel `is_varied`, each transition's step sizes also get `shortenings`.
    """

    def initial_step_sizes(key: Array) -> Array:
        return 10 ** jax.random.uniform(key, (num_chains,), model.dtype, -2.0, 0.0)

    def walk(key: Array, points: Points, density: Tempered, cloud: Cloud, step_sizes: Array) -> Loop:
        move_key, choice_key, jitter_key = jax.random.split(key, 3)
        keys = jax.random.split(move_key, (num_chains, num_steps))
        dynamics = Hamiltonian(model, density.beta, points.position, cloud)

        def begin(walk: _Walk) -> _Walk:
            return walk._replace(chains=dynamics.differentiate(walk.chains))

        def step(index: Array, walk: _Walk) -> Loop:
            def note(made: Transition) -> _Walk:
                jumps = made.acceptance * jnp.sum((made.proposal - walk.chains.offset) ** 2, axis=1)
                jumps = walk.jumps + jnp.where(jnp.isfinite(jumps), jumps, 0.0)
                return walk._replace(
                    chains=made.chains, jumps=jumps, accepted=walk.accepted + made.is_accepted
                )

            factors = (
                shortenings(jax.random.fold_in(jitter_key, index), num_chains, model.dtype)
                if is_varied
                else 1
            )
            return dynamics.transition(keys[:, index], walk.chains, factors * step_sizes, num_leapfrog).then(
                note
            )

        def evaluate(walk: _Walk) -> _Walk:
            moved, is_nan = model.evaluate(dynamics.positions(walk.chains))
            return walk._replace(points=moved, is_nan=is_nan)

        def end(walk: _Walk) -> Any:
            jumps = jnp.sqrt(walk.jumps / num_steps)
            best = jax.random.choice(choice_key, step_sizes, (num_chains,), p=jumps / jumps.sum())
            jitter = jnp.exp(STEP_SIZE_JITTER * jax.random.normal(jitter_key, (num_chains,), model.dtype))
            tuned = jnp.where(jumps.sum() > 0, best * jitter, step_sizes / 10)
            gradients = num_chains * (num_steps * num_leapfrog + 1)
            counts = {
                "likelihood_evals": jnp.asarray(gradients + num_chains),
                "gradient_evals": jnp.asarray(gradients),
                "nan_evals": walk.is_nan,
            }
            return walk.points, tuned, counts | count_moves(walk.accepted)

        zeros = jnp.zeros(num_chains, jnp.int32)
        return sequence(
            _Walk(dynamics.blank(), zeros.astype(model.dtype), zeros, points, zeros > 0),
            partial(once, begin, cost_of(num_chains, num_chains)),
            partial(repeat, num_steps, step),
            partial(once, evaluate, cost_of(num_chains)),
        ).then(end)

    return Kernel(walk, initial_step_sizes, MIN_DIFFUSIVE_MEMORY)
