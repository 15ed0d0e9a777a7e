"""Sizes a nested or SMC sampler to a number of likelihood calls.

How deep the posterior lies, and how long a chain must be, are unknown beforehand. One batch of prior draws
gives a guess at the depth, a small pilot measures both, and the population of the main run follows. That
run's chains then take up what the grid of populations leaves over, and grow shorter if it outlasts the pilot.
"""

import itertools
import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from pydantic import Field
from scipy import special

from nssbench.errors import CannotPlan, UsageError
from nssbench.model.compiling import call, compile_seconds
from nssbench.model.keys import make_key
from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.driver.algorithm import Control, Trace
from nssbench.samplers.driver.memory import check_stored_points
from nssbench.samplers.driver.program import check_prior_draws
from nssbench.samplers.driver.steps import Draw
from nssbench.samplers.kernels.pace import RESERVE, Pace
from nssbench.samplers.kernels.slice_ticks import Caps
from nssbench.samplers.sampler import COSTS, Sampler

# A run is repeated on a larger scale until this share of the calls is spent.
MIN_SHARE = 0.4
# What the pilot costs at the likely depth, unless the smallest run costs more.
PILOT_SHARE = 0.07
# Where most of the prior has zero likelihood, up to so many draws look for the rest.
MAX_SURVEYED = 10_000
# The survey's keys follow this one, so that they are not those of the usual seeds.
SURVEY_SEED = 2**30
# With s times the calls of the smallest run, the chains are s to this power times as long.
LENGTH_POWER = 1 / 3
# A likelihood on the host is also charged for the checks before and after a run.
HOST_CHECKS = 400
# A run warns if more of its steps had starved chains.
MAX_STARVED_SHARE = 0.1


class Sizing(NamedTuple):
    """What a plan must know of a sampler on a model. Lengths are in the unit of its `Pace`.

    Attributes:
        smallest: The least population that gives an honest error.
        steps: The outer steps of a run.
        price: The calls of one step, for each point of the population and each unit of length.
        shortest: The least length of a chain that gives an honest error.
        longest: The length beyond which the calls are better spent on more points.
    """

    smallest: int
    steps: float
    price: float
    shortest: float = 1.0
    longest: float = 1.0

    def cost(self, length: float) -> float:
        """Returns the calls of the smallest population, with the one step that a `Pace` keeps in hand."""
        return self.smallest * (1 + (self.steps + 1) * self.price * length)


class Sizable(Sampler):
    """A sampler with a population, which a plan may replace.

    Attributes:
        is_paced: Whether its state holds a `Pace`, which sets the length of the chains.
        thrift: The share of the length that chains ask for at which a call does most.
    """

    is_paced: bool = Field(False, exclude=True)
    thrift: ClassVar[float] = 0.5

    def sizing(self, dimension: int, nats: float) -> Sizing:
        """Returns the rough figures for a posterior that lies `nats` deep."""
        raise NotImplementedError

    def sized(self, population: int) -> Self:
        """Returns these settings with this population, and paced unless the chains' length is fixed."""
        raise NotImplementedError

    def planned(self, model: Model, evals: int) -> Sampler:
        if getattr(self, "replay", False):
            raise UsageError("A replay cannot keep to planned_evals. Leave one of the two out.")
        dimension = self.space(model).dimension
        shallow = self.sizing(dimension, likely_depth(dimension))
        check_enough(evals, shallow.cost(shallow.shortest) + set_aside(model), f"in {dimension} dimensions")
        return Planned(sampler=self, evals=evals, smallest=shallow.smallest)


class Planned(Sampler):
    """A `Sizable` sampler that finishes within `evals` calls, with a population of `smallest` or more."""

    sampler: Sizable
    evals: int
    smallest: int

    def model_dump(self, **options: Any) -> dict[str, Any]:
        return self.sampler.model_dump(**options)

    def sample(self, model: Model, key: Array, control: Control) -> Result:
        before, started = compile_seconds(), time.perf_counter()
        evals = self.evals - set_aside(model)
        sizing, spent = self._survey(self.sampler.space(model), self.smallest)
        costs, seconds = Counter(likelihood_evals=spent), time.perf_counter() - started
        seconds -= compile_seconds() - before
        for attempt in itertools.count():
            share = 1 / RESERVE if attempt else PILOT_SHARE
            population, length = self._split(sizing, share * (evals - spent))
            sized = self.sampler.sized(population)
            check_stored_points(sized.stored_points(), model.dimension * model.dtype.itemsize)
            program, _ = sized.compile(model)
            left = evals - spent - last_batch(program.recipe, population)
            # The pilot's chains are no longer than they ask to be. Later ones take all that there is.
            bounds = (math.inf, math.inf) if attempt else (sizing.shortest, length)
            pace = Pace(left - population, sizing.steps, sizing.price * population, sizing.shortest, *bounds)
            own_control = _remainder(control, spent, seconds, left)
            trace = program.run(jax.random.fold_in(key, attempt), own_control, pace.as_state(model.dtype))
            costs.update(
                {name: trace.counts[name] for name in (*COSTS, "device_calls") if name in trace.counts}
            )
            spent, seconds = costs["likelihood_evals"], seconds + trace.seconds
            if not trace.finished or spent >= MIN_SHARE * self.evals:
                break
            sizing = self._measured(sizing, trace, population)
        if not trace.finished and spent < control.max_evals and seconds < control.max_seconds:
            raise CannotPlan(
                f"planned_evals={self.evals} is too few for this posterior, which lies so deep that "
                f"{population} points had not reached it when the calls ran out. Try four times as many."
            )
        result = program.analyse(trace._replace(counts=trace.counts | costs, seconds=seconds))
        result.seconds.compile = compile_seconds() - before
        changed = sized.model_dump().items() - self.model_dump().items()
        result.diagnostics |= {f"planned_{name}": value for name, value in sorted(changed)}
        result.diagnostics["pilot_evals"] = spent - trace.counts["likelihood_evals"]
        result.warnings += _check_pace(trace)
        return result

    def _survey(self, model: Model, size: int) -> tuple[Sizing, int]:
        """Returns the sizing that some prior draws suggest, and their number. Every seed gets the same."""
        counts, values = Counter[str](), list[float]()
        while 2 * len(values) < size and counts["prior_draws"] < min(PILOT_SHARE * self.evals, MAX_SURVEYED):
            key = make_key(SURVEY_SEED + counts["prior_draws"])
            points, drawn = jax.device_get(call(Draw(size), model.traced, key, once=True))
            counts.update({name: int(count) for name, count in drawn.items()})
            values += points.log_likelihood[np.isfinite(points.log_likelihood)].tolist()
        check_prior_draws(counts)
        sizing = self.sampler.sizing(model.dimension, likely_depth(model.dimension, values))
        # Points of zero likelihood are lost at the first step.
        widening = 2 ** math.floor(math.log2(counts["prior_draws"] / len(values)))
        sizing = sizing._replace(smallest=widening * sizing.smallest)
        check_enough(self.evals, sizing.cost(sizing.shortest) + set_aside(model), "on this posterior")
        return sizing, counts["prior_draws"]

    def _split(self, sizing: Sizing, calls: float) -> tuple[int, float]:
        """Returns a population on the grid, and the length of chain that it was chosen for."""
        surplus = max(calls / sizing.cost(sizing.shortest), 1)
        length = min(sizing.shortest * surplus**LENGTH_POWER, sizing.longest)
        doublings = math.log2(calls / sizing.cost(length))
        if self.sampler.sized(sizing.smallest).is_paced:
            # The nearest population, unless its chains would fall well short of the shortest.
            doublings = math.floor(min(doublings + 0.5, math.log2(surplus) + 0.25))
        else:
            # Chains of a fixed length take up nothing, so their grid is finer and their reserve larger.
            doublings = math.floor(2 * doublings - 0.5) / 2
        return round(sizing.smallest * 2 ** max(doublings, 0)), length

    def _measured(self, sizing: Sizing, trace: Trace, population: int) -> Sizing:
        if not (steps := trace.counts["steps"]):
            # The likelihood was flat at every draw, but more draws may yet find a peak.
            return sizing._replace(price=sizing.price / 8)
        lengths = float(steps)
        if pace := _pace_of(trace):
            lengths, wish = float(pace.lengths), float(pace.wishes) / steps
            sizing = sizing._replace(longest=max(self.sampler.thrift * wish, sizing.shortest))
        return sizing._replace(
            steps=steps, price=(trace.counts["likelihood_evals"] / population - 1) / lengths
        )


def _remainder(control: Control, spent: int, seconds: float, left: int) -> Control:
    """What holds for a run that follows others, and has `left` calls of the plan."""
    return control._replace(
        max_evals=min(left, control.max_evals - spent),
        max_seconds=control.max_seconds - seconds,
        progress=lambda evals: control.progress(spent + evals),
    )


def last_batch(recipe: Any, population: int) -> int:
    """Returns a bound on the calls by which a run can pass its limit, from its settings for the device."""
    looks_ahead = getattr(recipe, "slice_form", None) == "ahead"
    return population * (Caps(recipe.max_widths, recipe.max_shrinks).probes_ahead if looks_ahead else 2)


def set_aside(model: Model) -> int:
    """Returns the calls that a run is charged besides its sampler's."""
    return HOST_CHECKS * model.calls_host


def likely_depth(dimension: int, prior_log_likelihood: Sequence[float] = (0.0,)) -> float:
    """Returns the nats from the prior to a Gaussian whose ln L spreads so, and at least a shallow one's."""
    median, high = np.quantile(prior_log_likelihood, [0.5, 0.9])
    # Over a normal prior, a likelihood that is s times as precise has an sd of s √(d/2) in its logarithm.
    sharpness = (high - median) / special.ndtri(0.9) / math.sqrt(dimension / 2)
    return max(dimension / 2 * math.log1p(sharpness), dimension + 2)


def check_enough(evals: int, needed: float, where: str) -> None:
    """Raises CannotPlan, with a round number of calls that would do, if `evals` are fewer than needed."""
    if evals < needed:
        unit = 10 ** (math.floor(math.log10(needed)) - 1)
        raise CannotPlan(
            f"planned_evals={evals} is too few for this sampler {where}. "
            f"It needs at least {math.ceil(needed / unit) * unit:,}."
        )


def _pace_of(trace: Trace) -> Pace | None:
    parts = jax.tree.leaves(trace.state, is_leaf=lambda part: isinstance(part, Pace))
    return next((part for part in parts if isinstance(part, Pace)), None)


def _check_pace(trace: Trace) -> list[Notice]:
    if not ((pace := _pace_of(trace)) and pace.starved > MAX_STARVED_SHARE * pace.taken):
        return []
    text = (
        f"To finish within planned_evals, {pace.starved / pace.taken:.0%} of the steps had very short "
        "chains. ln Z may be off by more than its error. Raise planned_evals."
    )
    return [Notice("short_chains", text)]
