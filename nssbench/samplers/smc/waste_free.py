"""Waste-free SMC (Dau and Chopin 2022) with BlackJAX's HMC, tuned by a population of scouts.

The scouts are a second, smaller SMC that runs beside the particles. They alone choose the temperatures, the
metric and the trajectories, and they add nothing to the result. So the estimate of Z is unbiased.
"""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from pydantic import Field, PositiveInt
from scipy import special

from nssbench.metrics.weights import kish_ess
from nssbench.model.model import Counts, Model, Points
from nssbench.result import Result
from nssbench.samplers.driver.algorithm import Algorithm
from nssbench.samplers.driver.steps import samples_of
from nssbench.samplers.kernels.metropolis import count_moves
from nssbench.samplers.sampler import COPIES_OF_A_POPULATION, GRADIENT_COST, Sampler
from nssbench.samplers.smc.tempering import check_tempering, next_beta, resampled_rows

# The scouts take a ninth of the work.
PARTICLES_PER_SCOUT = 8
# HMC costs least at about 0.65 on a Gaussian (Beskos et al. 2013). Stiffer densities need a margin.
TARGET_ACCEPTANCE = 0.75
# Leapfrog steps are unstable beyond this in a Gaussian that the metric has whitened.
MAX_STEP_SIZE = 2.0
# The sd of ln of a transition's own factor on the step size. It breaks resonances, and serves narrow regions.
STEP_SIZE_JITTER = 0.4
# The cosine between a jump and the velocity at its end. On a Gaussian it is the cosine of half the angle that
# the trajectory has turned, so this stops at 2.3 radians, near the longest squared jump for each gradient.
TARGET_ALIGNMENT = 0.4
# For estimates of cost only.
USUAL_LEAPFROG = 6


class Tuning(NamedTuple):
    """What the scouts have learnt.

    Attributes:
        factor: Maps whitened coordinates to positions. Its square is the inverse mass matrix.
        step_size: The median leapfrog step, in whitened coordinates.
        length: The leapfrog steps in a transition, before rounding.
        prior_spread: Each coordinate's mean absolute deviation under the prior.
    """

    factor: Array
    step_size: Array
    length: Array
    prior_spread: Array


class State(NamedTuple):
    """Every state of every chain at the inverse temperature `beta`, chain by chain, with the scouts' first.

    `ancestors` are rows of the prior draws.
    """

    points: Points
    ancestors: Array
    beta: Array
    num_temperatures: Array
    tuning: Tuning


class Stage(NamedTuple):
    """The log likelihoods of the particles at `beta`."""

    beta: Any
    log_likelihood: Any


class WasteFree(Sampler):
    """Tempered SMC that reweights every state of its inner chains, and not only the last.

    Attributes:
        num_particles: The chains, whose starts are resampled from all the states at the last temperature.
        num_steps: The HMC transitions of a chain at each temperature. Each gives one state.
        max_leapfrog: The most leapfrog steps in one transition.
        target_ess: The share of the effective sample size that each step of β keeps.
        max_temperatures: The most steps of β.
    """

    num_particles: Annotated[int, Field(ge=2)]
    num_steps: PositiveInt
    max_leapfrog: PositiveInt
    target_ess: Annotated[float, Field(gt=0, lt=1)]
    max_temperatures: PositiveInt
    needs_gradient = True
    has_batches = True

    @property
    def num_scouts(self) -> int:
        """The chains that tune the others. It takes two to see a spread."""
        return max(2, self.num_particles // PARTICLES_PER_SCOUT)

    def build(self, model: Model) -> Algorithm:
        num_states = (self.num_scouts + self.num_particles) * self.num_steps
        first = self.num_scouts * self.num_steps

        def init(key: Array, points: Points) -> tuple[State, Counts]:
            draws = points.position[:first]
            spread = jnp.abs(draws - draws.mean(axis=0)).mean(axis=0)
            # Scouts that all drew a likelihood of zero could not start, so they borrow the best draw.
            rows, best = jnp.arange(num_states), jnp.argmax(points.log_likelihood)
            is_lost = (rows < first) & (points.log_likelihood[:first].max() == -jnp.inf)
            one, beta = jnp.ones((), model.dtype), jnp.zeros((), model.dtype)
            tuning = Tuning(jnp.diag(spread), one, one, spread)
            return State(points.take(jnp.where(is_lost, best, rows)), rows, beta, jnp.int32(0), tuning), {}

        def step(key: Array, state: State) -> tuple[State, Stage, Counts]:
            scout_key, particle_key, move_key = jax.random.split(key, 3)
            scouts, particles = jnp.split(state.points.log_likelihood, [first])
            beta = next_beta(state.beta, jnp.zeros_like(scouts), scouts, self.target_ess)

            def starts(key: Array, log_likelihood: Array) -> Array:
                log_weights = (beta - state.beta) * (log_likelihood - log_likelihood.max())
                size = len(log_likelihood) // self.num_steps
                return resampled_rows(key, jax.nn.log_softmax(log_weights), size)

            rows = jnp.concatenate([starts(scout_key, scouts), first + starts(particle_key, particles)])
            positions = model.arcs.fold(state.points.position[rows])
            points, tuning, counts = self._move(model, move_key, positions, beta, state.tuning)
            ancestors = jnp.repeat(state.ancestors[rows], self.num_steps)
            moved = State(points, ancestors, beta, state.num_temperatures + 1, tuning)
            return moved, Stage(state.beta, particles), counts

        def done(state: State) -> Array:
            return ~(state.beta < 1) | (state.num_temperatures >= self.max_temperatures)

        def finish(state: State, stages: Stage) -> Result:
            particles = state.points.take(slice(first, None))
            betas = np.append(stages.beta, state.beta).astype(np.float64)
            # A run that stopped short goes the rest of the way at once. No step is 0, as 0 × -inf is NaN.
            steps = np.maximum(np.diff(betas, append=1.0), np.finfo(float).tiny)
            log_weights = steps[:, None] * np.vstack([stages.log_likelihood, particles.log_likelihood])
            log_z = np.sum(special.logsumexp(log_weights, axis=1) - np.log(num_states - first))
            last, samples = special.log_softmax(log_weights[-1]), samples_of(model, particles.position)
            ess = min(kish_ess(last), _ess_of_chains(samples, self.num_particles))
            result = Result(samples, last, ess, log_z=float(log_z), arrays={"betas": betas})
            check_tempering(result, np.bincount(state.ancestors[first:], np.exp(last)), self.max_temperatures)
            return result

        return Algorithm(init, step, done, finish, num_draws=num_states)

    def _move(
        self, model: Model, key: Array, starts: Array, beta: Array, tuning: Tuning
    ) -> tuple[Points, Tuning, Counts]:
        """Runs a chain from each start. The scouts correct the step size and the length as they go."""
        # BlackJAX takes long to import.
        import blackjax

        def log_density_about(start: Array) -> Any:
            # Whitening about the start is the mass matrix, with nothing to invert.
            return lambda whitened: model.log_posterior(start + tuning.factor @ whitened, beta)

        def transition(carry: tuple[Any, Tuning], keys: Array) -> Any:
            before, tuning = carry
            num_leapfrog = jnp.int32(jnp.round(tuning.length))

            def move_chain(key: Array, start: Array, state: Any, step_size: Array) -> Any:
                hmc = blackjax.hmc(log_density_about(start), step_size, jnp.ones_like(start), num_leapfrog)
                return hmc.step(key, state)

            jitter = jnp.exp(STEP_SIZE_JITTER * jax.random.normal(keys[0], (len(starts),), model.dtype))
            chain_keys = jax.random.split(keys[1], len(starts))
            after, info = jax.vmap(move_chain)(chain_keys, starts, before, tuning.step_size * jitter)
            points, is_nan = model.evaluate(starts + after.position @ tuning.factor.T)
            of_scouts = jax.tree.map(
                lambda rows: rows[: self.num_scouts], (before.position, info.proposal, info.acceptance_rate)
            )
            gradients = after.logdensity_grad[: self.num_scouts]
            seen = points, gradients, info.is_accepted, is_nan, num_leapfrog
            return (after, self._corrected(tuning, *of_scouts)), seen

        states = jax.vmap(lambda x: blackjax.hmc.init(jnp.zeros_like(x), log_density_about(x)))(starts)
        (_, tuning), (points, gradients, accepted, is_nan, leapfrogs) = jax.lax.scan(
            transition, (states, tuning), jax.random.split(key, (self.num_steps, 2))
        )
        points = jax.tree.map(lambda rows: rows.swapaxes(0, 1).reshape(-1, *rows.shape[2:]), points)
        num_gradients = len(starts) * (leapfrogs.sum() + 1)
        counts = count_moves(accepted.sum(axis=0)) | {
            "likelihood_evals": num_gradients + is_nan.size,
            "gradient_evals": num_gradients,
            "nan_evals": is_nan,
        }
        return points, tuning._replace(factor=fit_metric(gradients, tuning)), counts

    def _corrected(self, tuning: Tuning, starts: Array, proposals: Any, acceptance: Array) -> Tuning:
        """Moves the step size and the length towards their targets, after one transition of the scouts."""
        # BlackJAX reverses the momentum at the end of a trajectory.
        jumps, velocities = proposals.position - starts, -proposals.momentum
        norms = jnp.linalg.norm(jumps, axis=1) * jnp.linalg.norm(velocities, axis=1)
        cosines = jnp.sum(jumps * velocities, axis=1) / norms
        length = tuning.length * jnp.exp(jnp.nan_to_num(acceptance * (cosines - TARGET_ALIGNMENT)).mean())
        step_size = tuning.step_size * jnp.exp(acceptance.mean() - TARGET_ACCEPTANCE)
        return tuning._replace(
            step_size=jnp.minimum(step_size, MAX_STEP_SIZE), length=jnp.clip(length, 1, self.max_leapfrog)
        )

    def stored_points(self) -> float:
        return self.num_particles * self.num_steps

    def points_in_memory(self, has_budget: bool) -> float:
        return COPIES_OF_A_POPULATION * self.stored_points()

    def expected_evals(self, dimension: int, nats: float) -> float:
        # As for the other SMC samplers.
        temperatures = 1 + nats * math.sqrt(2 / dimension / (1 / self.target_ess - 1))
        transitions = (self.num_particles + self.num_scouts) * self.num_steps * temperatures
        return transitions * min(self.max_leapfrog, USUAL_LEAPFROG) * GRADIENT_COST


def fit_metric(gradients: Array, tuning: Tuning) -> Array:
    """Returns the factor that whitens the covariance of these gradients, which is the mean curvature.

    Unlike the covariance of positions, it does not grow with the distance between modes.

    Args:
        gradients: Those of the log density in the coordinates that `tuning` whitens, with the axes
            (step, chain, coordinate).
        tuning: The metric so far.
    """
    _, num_chains, dimension = gradients.shape
    rows = gradients.reshape(-1, dimension)
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    # A few points on a steep wall would otherwise be the whole estimate.
    rows = jnp.nan_to_num(rows * jnp.minimum(1, jnp.nanmedian(lengths) / lengths))
    # The prior's width bounds the steps along a direction with no gradient, such as a free angle.
    bound = tuning.factor / tuning.prior_spread[:, None]
    curvature = rows.T @ rows / len(rows) + bound.T @ bound
    # Where the chains are few for the dimension, the correlations are learnt over several temperatures.
    trust = num_chains / (num_chains + dimension)
    curvature = trust * curvature + (1 - trust) * jnp.diag(jnp.diag(curvature))
    factor = solve_triangular(jnp.linalg.cholesky(curvature), tuning.factor.T, lower=True).T
    return jnp.where(jnp.isfinite(factor).all(), factor, tuning.factor)


def _ess_of_chains(samples: np.ndarray, num_chains: int) -> float:
    """The worst parameter's ESS, from the scatter of the chains' means. It takes chains as independent."""
    chains = samples.astype(np.float64).reshape(num_chains, -1, samples.shape[1])
    between, total = chains.mean(axis=1).var(axis=0), chains.var(axis=(0, 1))
    return float(num_chains * np.min(total[between > 0] / between[between > 0], initial=chains.shape[1]))
