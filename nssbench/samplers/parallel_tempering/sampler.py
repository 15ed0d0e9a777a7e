"""Non-reversible parallel tempering with an adapted schedule (Syed et al. 2022)."""

import functools
import math
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, PositiveInt

from nssbench.errors import CannotPlan, UsageError
from nssbench.metrics.convergence import MIN_DRAWS
from nssbench.model.gradients import check_gradient_values, has_gradient
from nssbench.model.model import Counts, Model
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.chains.loop import NUM_PRIOR_DRAWS, ChainSettings, summarise_draws
from nssbench.samplers.driver.algorithm import Algorithm, Control
from nssbench.samplers.driver.loop import Loop, Outcome, repeat
from nssbench.samplers.driver.steps import samples_of
from nssbench.samplers.kernels.kernel import fit_cloud
from nssbench.samplers.kernels.slice_settings import EVALS_PER_SLICE_STEP, SliceSettings
from nssbench.samplers.parallel_tempering import ladder
from nssbench.samplers.parallel_tempering.evidence import stepping_stones
from nssbench.samplers.parallel_tempering.moves import Chains, Moved, Rungs, Slices, Trajectories
from nssbench.samplers.planning import check_enough, last_batch, set_aside
from nssbench.samplers.sampler import GRADIENT_COST

# The warm-up refits the schedule this often, each time from at most so many of a chain's last draws.
NUM_ROUNDS = 12
NUM_KEPT = 128
# For each draw: the fewest slice steps, and the trajectories.
MIN_STEPS, NUM_TRAJECTORIES = 3, 8
# With gradients, β rises in this many steps or more.
MIN_RISES = 11
# The step sizes vary widely, so the best mean is below the 0.65 of a fixed one.
TARGET_ACCEPTANCE = 0.55
# In whitened coordinates. Where every move is accepted, nothing else would stop its growth.
MAX_STEP_SIZE = 3.0
# Each is about one independent choice of a mode, so fewer leave its weight unsure by 0.1.
MIN_ROUND_TRIPS = 25
# A plan has from so many rungs to twice `num_temperatures`, and these scans or more for each.
MIN_RUNGS, SCANS_PER_RUNG = 8, 25
# It warms up for this share of its draws, and adds ladders once it has so many.
WARMUP_SHARE, AMPLE_DRAWS = 0.25, 4000

# Which end of its ladder a point last visited. Only one that came from the prior counts as RETURNING.
UNSEEN, RISING, RETURNING = 0, 1, 2


class Round(NamedTuple):
    """What a round of the warm-up has seen: the sum of its swaps' rejection, and its last `Moved.seen`."""

    rejection: Array
    seen: Array
    num_draws: Array

    def afresh(self) -> "Round":
        return Round(jnp.zeros_like(self.rejection), jnp.full_like(self.seen, jnp.nan), jnp.int32(0))

    def record(self, rejection: Array, seen: Array) -> "Round":
        kept = self.seen.at[:, self.num_draws % NUM_KEPT].set(seen)
        return Round(self.rejection + rejection, kept, self.num_draws + 1)

    def tuned(self, rungs: Rungs, moves: Slices | Trajectories) -> Rungs:
        """Returns the rungs of the next round."""
        factors = jax.vmap(moves.refit)(rungs.factors, jax.lax.collapse(self.seen, 1, 3))
        rejection = self.rejection / self.num_draws.astype(factors.dtype)
        min_rises = MIN_RISES if isinstance(moves, Trajectories) else None
        betas, nearest = ladder.equalise(jnp.pad(rungs.betas, (1, 0)), rejection, min_rises)
        return Rungs(betas[1:], factors[nearest], rungs.step_sizes[nearest])


class State(NamedTuple):
    """The ladders between two draws.

    Attributes:
        chains: Has the axes (rung, ladder). It leaves out the prior's rung, which is drawn afresh.
        journeys: Which end of its ladder each point last visited.
        rungs: The schedule, and the shape of each rung's moves.
        round: What the warm-up has seen since it last tuned those.
        num_draws: The draws so far, with those of the warm-up.
    """

    chains: Chains
    journeys: Array
    rungs: Rungs
    round: Round
    num_draws: Array


class Scans(NamedTuple):
    """What one draw's scans leave: each one's ln L on every rung, the mean rejection, and trips ended."""

    log_likelihood: Any
    rejection: Any
    round_trips: Any


class Draw(NamedTuple):
    """A sample of the posterior from each ladder, with its ln L."""

    samples: Any
    log_likelihood: Any
    scans: Scans


class _Scanning(NamedTuple):
    chains: Chains
    journeys: Array
    step_sizes: Array
    seen: Array
    scans: Scans
    counts: Counts


class ParallelTempering(ChainSettings, SliceSettings):
    """`num_chains` ladders on one schedule. A scan moves every rung, and then swaps neighbours.

    Attributes:
        num_temperatures: The rungs of a ladder, with the prior and the posterior.
        gradients: Whether the rungs move by HMC if the model has a gradient. Otherwise they take slice steps.
        num_steps: For each draw, the scans of one trajectory each, or else the slice steps of its one scan.
        num_leapfrog: The steps of a trajectory. None means 3 times the fourth root of the dimension.
        planned_evals: The calls at which a plan ends the run, if its slice steps cost more than usual.
    """

    num_temperatures: Annotated[int, Field(ge=3)]
    gradients: bool = True
    num_steps: PositiveInt | None
    num_leapfrog: PositiveInt | None = None
    planned_evals: int | None = Field(None, exclude=True)

    def resolve(self, model: Model) -> Self:
        gradients = self.gradients and has_gradient(model)
        if gradients:
            try:
                check_gradient_values(model)
            except UsageError:
                gradients = False
        resolved = super().resolve(model).model_copy(update={"gradients": gradients})
        return resolved.model_copy(update={"num_steps": resolved.chain_length(model.dimension)})

    def moves_unconstrained(self, model: Model) -> bool:
        return self.gradients or model.is_fragile

    def for_device(self, model: Model, batch_size: int) -> Self:
        if self.gradients:
            return self.model_copy(update={"slice_form": "auto"})
        num_chains = batch_size * self.num_chains * (self.num_temperatures - 1)
        return self.model_copy(update={"slice_form": self.chosen_form(model, num_chains)})

    def chain_length(self, dimension: int) -> int:
        """Returns `num_steps` in this dimension."""
        return self.num_steps or (NUM_TRAJECTORIES if self.gradients else max(MIN_STEPS, dimension // 2))

    def trajectory_length(self, dimension: int) -> int:
        """Returns `num_leapfrog` in this dimension."""
        return self.num_leapfrog or round(3 * dimension**0.25)

    def scans_per_draw(self, dimension: int) -> int:
        """Returns the scans between two draws."""
        return self.chain_length(dimension) if self.gradients else 1

    def evals_per_move(self, dimension: int) -> int:
        """Returns the calls of one chain in one scan. For slice steps it is a rough figure."""
        if self.gradients:
            return self.trajectory_length(dimension)
        return self.chain_length(dimension) * EVALS_PER_SLICE_STEP

    def expected_evals(self, dimension: int, nats: float) -> float:
        moves = self.stored_points() * self.scans_per_draw(dimension) * self.num_temperatures
        return moves * self.evals_per_move(dimension) * (GRADIENT_COST if self.gradients else 1)

    def planned(self, model: Model, evals: int) -> Self:
        dimension, before = self.space(model).dimension, NUM_PRIOR_DRAWS + set_aside(model)
        price = self.evals_per_move(dimension)
        # The scans that a point takes to cross a ladder grow with its rungs, so the cost is their square.
        check_enough(evals, before + SCANS_PER_RUNG * price * MIN_RUNGS**2, f"in {dimension} dimensions")
        doublings = math.floor(math.log2((evals - before) / (SCANS_PER_RUNG * price)))
        # A second ladder shows modes that the first never leaves, and comes before more rungs than 16.
        num_chains = 1 + (2**doublings > (2 * MIN_RUNGS) ** 2)
        num_rungs = min(round(math.sqrt(2**doublings / num_chains)), 2 * self.num_temperatures)
        per_ladder = (num_rungs - 1) * price + 1
        most_scans = AMPLE_DRAWS * self.scans_per_draw(dimension)
        num_chains = max(num_chains, (evals - before) // (per_ladder * most_scans))
        # The first gradients take one batch, and `sample` keeps two in hand.
        left = evals - before - 3 * num_chains * num_rungs
        scans = left // (num_chains * per_ladder)
        thinning = min(self.scans_per_draw(dimension), math.ceil(scans / AMPLE_DRAWS))
        num_warmup = round(WARMUP_SHARE * scans / thinning)
        sizes = {"num_temperatures": num_rungs, "num_chains": num_chains, "num_warmup": num_warmup}
        sizes |= {"num_draws": scans // thinning - num_warmup, "planned_evals": evals}
        return self.model_copy(update=sizes | ({"num_steps": thinning} if self.gradients else {}))

    def sample(self, model: Model, key: Array, control: Control) -> Result:
        if not self.planned_evals:
            return super().sample(model, key, control)
        last = last_batch(self.for_device(self.space(model), 1), self.num_chains * self.num_temperatures)
        limit = self.planned_evals - set_aside(model) - last
        result = super().sample(model, key, control._replace(max_evals=min(limit, control.max_evals)))
        if result.status == "budget" and limit <= min(result.likelihood_evals or 0, control.max_evals):
            # After their warm-up, chains are as good at any length as if they had been set to it.
            if len(result.samples) < self.num_chains * self.num_warmup:
                raise CannotPlan(
                    f"planned_evals={self.planned_evals} is too few: the slice steps cost over twice the "
                    "usual calls. Leave width at its default, or raise planned_evals."
                )
            result.status = "ok"
        return result

    def build(self, model: Model) -> Algorithm:
        shape, num_scans = (self.num_temperatures - 1, self.num_chains), self.scans_per_draw(model.dimension)
        moves: Slices | Trajectories = Trajectories(model, self.trajectory_length(model.dimension))
        if not self.gradients:
            num_steps = self.chain_length(model.dimension)
            moves = Slices(model, self.slice_kernel(model, num_steps, math.prod(shape)), num_steps)
        # Rounds grow longer, as the first have far to go and the last must be precise.
        round_ends = np.ceil(self.num_warmup * np.linspace(0, 1, NUM_ROUNDS + 1) ** 2).astype(np.int32)

        def init(key: Array) -> tuple[State, Counts]:
            draws, counts = model.draw(key, NUM_PRIOR_DRAWS)
            finite = jnp.isfinite(draws.log_likelihood)
            turns = jnp.arange(math.prod(shape)).reshape(shape) % jnp.maximum(finite.sum(), 1)
            chains, gradients = moves.start(draws.take(jnp.flatnonzero(finite, size=NUM_PRIOR_DRAWS)[turns]))
            betas = ladder.initial_betas(draws.log_likelihood, self.num_temperatures)[1:]
            factors = jnp.tile(fit_cloud(draws.position).factor, (shape[0], 1, 1))
            rungs = Rungs(betas, factors, jnp.full_like(betas, 0.5))
            seen = jnp.zeros(
                (shape[0], NUM_KEPT, shape[1], (1 + self.gradients) * model.dimension), model.dtype
            )
            journeys, first = jnp.full(shape, UNSEEN, jnp.int32), Round(betas, seen, jnp.int32(0)).afresh()
            counts["likelihood_evals"] += gradients
            counts["gradient_evals"] = jnp.int32(gradients)
            return State(chains, journeys, rungs, first, jnp.int32(0)), counts

        def step(key: Array, state: State) -> Loop:
            key, cut_key, choice_key = jax.random.split(key, 3)
            arcs = model.arcs.at_random(cut_key)
            # The step sizes settle within each round, and stay as they are after the last.
            rate = (state.num_draws < self.num_warmup) / jnp.sqrt(
                (4 + num_scans * state.round.num_draws).astype(model.dtype)
            )

            def scan(index: Any, before: _Scanning) -> Loop:
                draw_key, move_key, swap_key = jax.random.split(jax.random.fold_in(key, index), 3)
                drawing = moves.draw(draw_key, jax.tree.map(lambda column: column[0], before.chains))
                moving = moves.move(
                    move_key, before.chains, state.rungs._replace(step_sizes=before.step_sizes), arcs
                )
                return _both(drawing, moving).then(lambda made: swap(swap_key, index, before, *made))

            def swap(key: Array, index: Any, before: _Scanning, drawn: Any, moved: Moved) -> _Scanning:
                (fresh, is_nan), (log_likelihood, rejections, trips) = drawn, before.scans
                every = jax.tree.map(
                    lambda low, rest: jnp.concatenate([low[None], rest]), fresh, moved.chains
                )
                betas, turn = jnp.pad(state.rungs.betas, (1, 0)), state.num_draws * num_scans + index
                sources, rejection = ladder.swap(key, betas, every.points.log_likelihood, turn)
                ladders = jnp.arange(self.num_chains)
                journeys = jnp.pad(before.journeys, [(1, 0), (0, 0)], constant_values=RISING)[
                    sources, ladders
                ]
                journeys = journeys.at[-1].set(jnp.where(journeys[-1] == UNSEEN, UNSEEN, RETURNING))
                scans = Scans(
                    log_likelihood.at[index].set(every.points.log_likelihood),
                    rejections + rejection / num_scans,
                    trips + jnp.sum(journeys[0] == RETURNING, dtype=jnp.int32),
                )
                step_sizes = before.step_sizes
                if moved.acceptance is not None:
                    step_sizes *= jnp.exp(rate * (moved.acceptance - TARGET_ACCEPTANCE))
                counts = {
                    name: before.counts.get(name, 0) + jnp.sum(count, dtype=jnp.int32)
                    for name, count in moved.counts.items()
                }
                counts["nan_evals"] += is_nan.sum(dtype=jnp.int32)
                chains = jax.tree.map(lambda column: column[sources[1:], ladders], every)
                return _Scanning(
                    chains, journeys[1:], jnp.minimum(step_sizes, MAX_STEP_SIZE), moved.seen, scans, counts
                )

            def end(last: _Scanning) -> tuple[State, Draw, Counts]:
                rungs, this_round = jax.lax.cond(
                    jnp.any(state.num_draws + 1 == round_ends),
                    lambda rungs, seen: (seen.tuned(rungs, moves), seen.afresh()),
                    lambda rungs, seen: (rungs, seen),
                    state.rungs._replace(step_sizes=last.step_sizes),
                    state.round.record(last.scans.rejection, last.seen),
                )
                # Points go round the rungs at β = 1. Taken in turn, their autocorrelation would go unseen.
                rows = jax.random.randint(choice_key, shape[1:], jnp.argmax(state.rungs.betas), shape[0])
                taken = last.chains.points.take((rows, jnp.arange(self.num_chains)))
                draw = Draw(jax.vmap(model.to_sample)(taken.position), taken.log_likelihood, last.scans)
                return (
                    State(last.chains, last.journeys, rungs, this_round, state.num_draws + 1),
                    draw,
                    last.counts,
                )

            chains, zero = state.chains._replace(points=state.chains.points.fold(arcs)), jnp.int32(0)
            log_likelihood = jnp.zeros((num_scans, self.num_temperatures, self.num_chains), model.dtype)
            blank = Scans(log_likelihood, jnp.zeros(shape[0], model.dtype), zero)
            counts = {"nan_evals": zero, "accepted_moves": zero}
            first = _Scanning(
                chains, state.journeys, state.rungs.step_sizes, state.round.seen[:, 0], blank, counts
            )
            return (repeat(num_scans, scan, first) if num_scans > 1 else scan(0, first)).then(end)

        def done(state: State) -> Array:
            return state.num_draws >= self.num_warmup + self.num_draws

        return Algorithm(init, step, done, functools.partial(self._finish, model), pauses=True)

    def _finish(self, model: Model, state: State, draws: Draw) -> Result:
        if (count := int(state.num_draws)) < self.num_warmup + MIN_DRAWS:
            samples, log_likelihood = draws.samples, draws.log_likelihood
            if not count:
                samples = samples_of(model, state.chains.points.position[-1])[None]
                log_likelihood = state.chains.points.log_likelihood[-1:]
            result = summarise_draws(samples[count // 2 :], log_likelihood[count // 2 :])
            text = "The run ended in its warm-up, so there is no ln Z. Lower num_warmup."
            result.warnings.append(Notice("warmup_only", text))
            return result
        samples, log_likelihood, kept = jax.tree.map(lambda column: column[self.num_warmup :], draws)
        result = summarise_draws(samples, log_likelihood)
        betas = np.pad(state.rungs.betas, (1, 0))
        result.log_z, result.log_z_error = stepping_stones(betas, np.concatenate(kept.log_likelihood))
        rejection, round_trips = kept.rejection.mean(axis=0), int(kept.round_trips.sum())
        barrier = float(rejection.sum())
        top = int(np.argmax(betas))
        result.arrays |= {"betas": betas[: top + 1], "swap_rejection": rejection[:top]}
        result.diagnostics |= {"round_trips": round_trips, "communication_barrier": barrier}
        if round_trips < MIN_ROUND_TRIPS:
            too_coarse = self.num_temperatures < 2 * barrier
            remedy = f"num_temperatures above {2 * barrier:.0f}" if too_coarse else "num_draws or num_steps"
            text = (
                f"Only {round_trips} round trips joined the prior and the posterior, so the modes' weights, "
                f"ln Z and its error are unreliable. Raise {remedy}."
            )
            result.warnings.append(Notice("few_round_trips", text))
        return result


def _both(first: Loop, second: Loop) -> Loop:
    """The loop that runs one and then the other, and has both their values."""

    def run(carry: tuple[Any, Any], limit: Array | None) -> Outcome:
        one = first.run(carry[0], limit)
        other = second.run(carry[1], None if limit is None else limit - one.cost[0])
        is_over, cost = one.is_over & other.is_over, one.cost + other.cost
        return Outcome((one.carry, other.carry), is_over, cost, (one.value, other.value))

    return Loop((first.start, second.start), run)
