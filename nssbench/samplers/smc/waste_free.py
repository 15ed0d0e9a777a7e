"""Waste-free SMC (Dau and Chopin 2022) with HMC, tuned by a population of scouts.

The scouts are a second, smaller SMC that runs beside the particles. They alone choose the temperatures, the
metric, the trajectories and the chains' length, and they add nothing to the result. So the estimate of Z is
unbiased.
"""

from functools import partial
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, PositiveInt
from scipy import special

from nssbench.metrics.genealogy import tempered_error
from nssbench.metrics.weights import kish_ess
from nssbench.model.model import Counts, Model, Points
from nssbench.result import Result
from nssbench.samplers.driver.algorithm import Algorithm
from nssbench.samplers.driver.loop import Loop, cost_of, once, repeat, select, sequence
from nssbench.samplers.driver.steps import samples_of
from nssbench.samplers.kernels.forgetting import Length
from nssbench.samplers.kernels.hmc import Chains, Hamiltonian, Transition, whiten_curvature
from nssbench.samplers.kernels.kernel import Cloud, shortenings
from nssbench.samplers.kernels.metropolis import count_moves
from nssbench.samplers.kernels.pace import Pace
from nssbench.samplers.planning import Sizable, Sizing
from nssbench.samplers.sampler import COPIES_OF_A_POPULATION, GRADIENT_COST
from nssbench.samplers.smc.tempering import (
    check_forgetting,
    check_tempering,
    expected_temperatures,
    next_beta,
    resampled_rows,
)

# The states that a chain keeps, unless `num_steps` is set.
NUM_STATES = 8
# The same under a plan, and the fewest leapfrog steps for each state that a plan chooses.
NUM_PLANNED_STATES, MIN_PLANNED_LEAPFROG = 4, 4
# The scouts take a ninth of the work.
PARTICLES_PER_SCOUT = 8
MIN_PLANNED_SCOUTS = 6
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

    `ancestors` are rows of the prior draws. The `rounds` of `thinning` are the transitions for each state.
    The lengths of a `pace` are the leapfrog steps for each state.
    """

    points: Points
    ancestors: Array
    beta: Array
    num_temperatures: Array
    tuning: Tuning
    thinning: Length
    pace: Pace | None


class Stage(NamedTuple):
    """The log likelihoods and the ancestors of the particles at `beta`, and the memory of the next chains."""

    beta: Any
    log_likelihood: Any
    ancestors: Any
    memory: Any


class _Walk(NamedTuple):
    """The chains within a temperature. `points` are their latest evaluated states."""

    chains: Chains
    tuning: Tuning
    points: Points
    accepted: Array
    nans: Array


class WasteFree(Sizable):
    """Tempered SMC that reweights every state of its inner chains, and not only the last.

    Attributes:
        num_particles: The chains, whose starts are resampled from all the states at the last temperature.
        num_steps: The HMC transitions of a chain at each temperature. Each gives one state. With None a
            chain keeps 8 states, and the run chooses the transitions between them.
        max_rounds: The most transitions that it may choose for each state.
        max_leapfrog: The most leapfrog steps in one transition.
        target_ess: The share of the effective sample size that each step of β keeps.
        max_temperatures: The most steps of β.
    """

    num_particles: Annotated[int, Field(ge=2)]
    num_steps: PositiveInt | None
    max_rounds: PositiveInt = 8
    max_leapfrog: PositiveInt
    target_ess: Annotated[float, Field(gt=0, lt=1)]
    max_temperatures: PositiveInt
    # Its few scouts ask for less than does best.
    thrift = 1.5
    needs_gradient = True
    has_batches = True

    @property
    def num_scouts(self) -> int:
        """The chains that tune the others. It takes two to see a spread."""
        return max(2, self.num_particles // PARTICLES_PER_SCOUT)

    @property
    def num_kept(self) -> int:
        """The states that each chain keeps at a temperature."""
        return self.num_steps or (NUM_PLANNED_STATES if self.is_paced else NUM_STATES)

    def build(self, model: Model) -> Algorithm:
        num_states = (self.num_scouts + self.num_particles) * self.num_kept
        first = self.num_scouts * self.num_kept

        def init(key: Array, points: Points) -> tuple[State, Counts]:
            scouts = points.take(slice(self.num_scouts))
            spread = jnp.abs(scouts.position - scouts.position.mean(axis=0)).mean(axis=0)
            # Each draw stands for all the states of a chain, so the first batch is as large as the rest.
            rows, best = jnp.arange(num_states) // self.num_kept, jnp.argmax(points.log_likelihood)
            # Scouts that all drew a likelihood of zero could not start, so they borrow the best draw.
            is_lost = (rows < self.num_scouts) & (scouts.log_likelihood.max() == -jnp.inf)
            one, beta = jnp.ones((), model.dtype), jnp.zeros((), model.dtype)
            tuning = Tuning(jnp.diag(spread), one, one, spread)
            return State(
                points.take(jnp.where(is_lost, best, rows)),
                rows,
                beta,
                jnp.int32(0),
                tuning,
                Length.shortest(model.dtype),
                Pace().as_state(model.dtype) if self.is_paced else None,
            ), {}

        def step(key: Array, state: State) -> Loop:
            scout_key, particle_key, move_key = jax.random.split(key, 3)
            scouts, particles = jnp.split(state.points.log_likelihood, [first])
            beta = next_beta(state.beta, jnp.zeros_like(scouts), scouts, self.target_ess)

            def starts(key: Array, log_likelihood: Array) -> Array:
                log_weights = (beta - state.beta) * (log_likelihood - log_likelihood.max())
                size = len(log_likelihood) // self.num_kept
                return resampled_rows(key, jax.nn.log_softmax(log_weights), size)

            rows = jnp.concatenate([starts(scout_key, scouts), first + starts(particle_key, particles)])
            chosen = state.points.take(rows).fold(model.arcs)
            tuning, rounds, paid = state.tuning, state.thinning.rounds, None
            longest: Any = self.max_leapfrog
            wish = state.thinning.half * tuning.length
            if state.pace:
                length = jnp.maximum(state.pace.length(wish), 1)
                longest = jnp.minimum(length, self.max_leapfrog)
                tuning = tuning._replace(length=jnp.minimum(tuning.length, longest))
                paid = jnp.round(length / tuning.length)
                rounds, longest = jnp.int32(paid), jnp.clip(1.5 * length / paid, 1, longest)

            def end(moved: tuple[Points, Tuning, Counts], cost: Array) -> tuple[State, Stage, Counts]:
                (states, tuning, counts), thinning = moved, state.thinning
                if not self.num_steps:
                    # Every state counts, so a chain must forget in the first half of its length.
                    middle, last = (
                        states.take((row - 1, slice(self.num_scouts)))
                        for row in (self.num_kept // 4, self.num_kept // 2)
                    )
                    # The trajectories are already tuned to carry the positions far.
                    thinning = thinning.after(
                        (chosen.take(slice(self.num_scouts)), middle, last), None, self.max_rounds, paid
                    )
                points = jax.tree.map(lambda rows: rows.swapaxes(0, 1).reshape(-1, *rows.shape[2:]), states)
                ancestors = jnp.repeat(state.ancestors[rows], self.num_kept)
                leapfrogs = cost[1].astype(model.dtype) / num_states
                pace = state.pace and state.pace.after(leapfrogs, cost, wish)
                after = State(points, ancestors, beta, state.num_temperatures + 1, tuning, thinning, pace)
                return after, Stage(state.beta, particles, state.ancestors[first:], thinning.memory), counts

            return self._walk(model, move_key, chosen, beta, tuning, rounds, longest).then_with_cost(end)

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
            ancestors, weights = (
                [*stages.ancestors, state.ancestors[first:]],
                special.softmax(log_weights, axis=1),
            )
            error = tempered_error(zip(ancestors, np.full_like(weights, 1 / len(last)), weights, strict=True))
            result = Result(
                samples, last, ess, log_z=float(log_z), log_z_error=error, arrays={"betas": betas}
            )
            result.log_likelihood = np.asarray(particles.log_likelihood)
            check_tempering(result, np.bincount(state.ancestors[first:], np.exp(last)), self.max_temperatures)
            if not self.num_steps:
                result.warnings += check_forgetting(stages.memory, state.thinning.is_longest)
            return result

        return Algorithm(init, step, done, finish, num_draws=num_states // self.num_kept, pauses=True)

    def _walk(
        self,
        model: Model,
        key: Array,
        starts: Points,
        beta: Array,
        tuning: Tuning,
        rounds: Array,
        longest: Any,
    ) -> Loop:
        """Runs a chain from each start. The scouts correct the step size and the length as they go.

        The loop's value is the kept states, with the axes (state, chain), then the tuning and the counts.
        """
        size = len(starts.position)
        dynamics = Hamiltonian(model, beta, starts.position, Cloud(starts.position[0], tuning.factor))

        def transition(state_key: Array, index: Array, walk: _Walk) -> Loop:
            jitter_key, short_key, chain_key = jax.random.split(jax.random.fold_in(state_key, index), 3)
            jitter = jnp.exp(STEP_SIZE_JITTER * jax.random.normal(jitter_key, (size,), model.dtype))
            # Every second transition towards a state is for the narrow places, and tunes nothing.
            is_short = index % 2 == 1
            jitter *= jnp.where(is_short, shortenings(short_key, size, model.dtype), 1)
            keys, num_leapfrog = jax.random.split(chain_key, size), jnp.int32(jnp.round(walk.tuning.length))

            def note(made: Transition) -> _Walk:
                of_scouts = jax.tree.map(lambda rows: rows[: self.num_scouts], (walk.chains.offset, made))
                return walk._replace(
                    chains=made.chains,
                    tuning=select(is_short, walk.tuning, _corrected(walk.tuning, longest, *of_scouts)),
                    accepted=walk.accepted + made.is_accepted,
                )

            return dynamics.transition(keys, walk.chains, walk.tuning.step_size * jitter, num_leapfrog).then(
                note
            )

        def evaluate(walk: _Walk) -> _Walk:
            points, is_nan = model.evaluate(dynamics.positions(walk.chains))
            return walk._replace(points=points, nans=walk.nans + is_nan)

        def begin(carry: tuple[_Walk, Any]) -> tuple[_Walk, Any]:
            return carry[0]._replace(chains=dynamics.differentiate(carry[0].chains)), carry[1]

        def next_state(index: Array, carry: tuple[_Walk, Any]) -> Loop:
            def keep(walk: _Walk) -> tuple[_Walk, Any]:
                return walk, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], kept_of(walk))

            moves = partial(repeat, rounds, partial(transition, jax.random.fold_in(key, index)))
            return sequence(carry[0], moves, partial(once, evaluate, cost_of(size))).then(keep)

        def kept_of(walk: _Walk) -> tuple[Points, Array]:
            return walk.points, walk.chains.gradient[: self.num_scouts]

        def end(carry: tuple[_Walk, Any]) -> tuple[Points, Tuning, Counts]:
            walk, (states, gradients) = carry
            counts = count_moves(walk.accepted) | {"nan_evals": walk.nans, "rounds": rounds}
            return states, walk.tuning._replace(factor=fit_metric(gradients, walk.tuning)), counts

        zeros = jnp.zeros(size, jnp.int32)
        walk = _Walk(dynamics.blank(), tuning, starts, zeros, zeros)
        kept = jax.tree.map(lambda row: jnp.zeros((self.num_kept, *row.shape), row.dtype), kept_of(walk))
        parts = partial(once, begin, cost_of(size, size)), partial(repeat, self.num_kept, next_state)
        return sequence((walk, kept), *parts).then(end)

    def stored_points(self) -> float:
        return self.num_particles * self.num_kept

    def points_in_memory(self, has_budget: bool) -> float:
        return COPIES_OF_A_POPULATION * self.stored_points()

    def expected_evals(self, dimension: int, nats: float) -> float:
        temperatures = expected_temperatures(dimension, nats, self.target_ess)
        transitions = (self.num_particles + self.num_scouts) * self.num_kept * temperatures
        return transitions * min(self.max_leapfrog, USUAL_LEAPFROG) * GRADIENT_COST

    def sizing(self, dimension: int, nats: float) -> Sizing:
        temperatures = expected_temperatures(dimension, nats, self.target_ess)
        smallest = MIN_PLANNED_SCOUTS * PARTICLES_PER_SCOUT
        states = (1 + 1 / PARTICLES_PER_SCOUT) * (self.num_steps or NUM_PLANNED_STATES)
        if self.num_steps:
            return Sizing(smallest, temperatures, states * (min(self.max_leapfrog, USUAL_LEAPFROG) + 1))
        # Each state also costs a call with no gradient.
        price = states * (1 + 1 / MIN_PLANNED_LEAPFROG)
        return Sizing(smallest, temperatures, price, MIN_PLANNED_LEAPFROG, self.max_rounds * USUAL_LEAPFROG)

    def sized(self, population: int) -> Self:
        return self.model_copy(update={"num_particles": population, "is_paced": not self.num_steps})


def _corrected(tuning: Tuning, longest: Any, starts: Array, made: Transition) -> Tuning:
    """Moves the step size and the length towards their targets, after one transition of the scouts."""
    jumps, acceptance = made.proposal - starts, made.acceptance
    norms = jnp.linalg.norm(jumps, axis=1) * jnp.linalg.norm(made.velocity, axis=1)
    cosines = jnp.sum(jumps * made.velocity, axis=1) / norms
    length = tuning.length * jnp.exp(jnp.nan_to_num(acceptance * (cosines - TARGET_ALIGNMENT)).mean())
    step_size = tuning.step_size * jnp.exp(acceptance.mean() - TARGET_ACCEPTANCE)
    return tuning._replace(
        step_size=jnp.minimum(step_size, MAX_STEP_SIZE), length=jnp.clip(length, 1, longest)
    )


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
    # Where the chains are few for the dimension, the correlations are learnt over several temperatures.
    trust = num_chains / (num_chains + dimension)
    return whiten_curvature(rows, len(rows), tuning.factor, tuning.prior_spread, trust)


def _ess_of_chains(samples: np.ndarray, num_chains: int) -> float:
    """The worst parameter's ESS, from the scatter of the chains' means. It takes chains as independent."""
    chains = samples.astype(np.float64).reshape(num_chains, -1, samples.shape[1])
    between, total = chains.mean(axis=1).var(axis=0), chains.var(axis=(0, 1))
    return float(num_chains * np.min(total[between > 0] / between[between > 0], initial=chains.shape[1]))
