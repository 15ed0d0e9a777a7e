"""A sampler's settings, checked, and the way from them to a result."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
from jax import Array
from pydantic import BaseModel, ConfigDict

from nssbench.errors import UsageError
from nssbench.model.compiling import compile_seconds
from nssbench.model.gradients import check_gradient_exists, check_gradient_values
from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.driver.algorithm import Algorithm, Control
from nssbench.samplers.driver.program import Program

# A gradient costs about this many likelihood calls.
GRADIENT_COST = 3
# A step holds its population on the host, as a call's argument, as its result, and in temporary arrays.
COPIES_OF_A_POPULATION = 4
# Of points, draws or steps. Compiled loops count in 32 bits.
MAX_COUNT = 10**9
POPULATIONS = ("num_live", "num_particles", "num_chains", "num_scouts", "num_walkers")
COSTS = ("likelihood_evals", "gradient_evals", "spare_evals", "device_calls")


class Sampler(BaseModel):
    """The base of every sampler. A subclass declares its settings as fields, and implements `build`.

    The settings' defaults are in the sampler's YAML file.

    Attributes:
        needs_gradient: Whether it differentiates the likelihood.
        has_checkpoints: Whether its runs can be saved and resumed.
        has_batches: Whether several seeds can be run as one batch.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    needs_gradient: ClassVar[bool] = False
    has_checkpoints: ClassVar[bool] = True
    has_batches: ClassVar[bool] = False

    def space(self, model: Model) -> Model:
        """Returns the model in the coordinates that this sampler moves in."""
        model = (model.unconstrained or model) if self.moves_unconstrained(model) else model
        return model.unrolled or model

    def moves_unconstrained(self, model: Model) -> bool:
        """Returns whether it leaves the prior's own coordinates for those that have no bounds."""
        return self.needs_gradient or model.is_fragile

    def build(self, model: Model) -> Algorithm:
        """Returns the algorithm on a model that `space` gave. While JAX traces it, the data are abstract."""
        raise NotImplementedError

    def expected_evals(self, dimension: int, nats: float) -> float:
        """Returns a rough cost in likelihood calls, for a posterior that lies `nats` deep in its prior."""
        raise NotImplementedError

    def stored_points(self) -> float:
        """Returns the fewest points that a whole run keeps in memory, where the settings tell."""
        return 0

    def points_in_memory(self, has_budget: bool) -> float:
        """Returns the fewest points that a run holds at once. A budget can end it before it stores many."""
        population = max(getattr(self, name, None) or 0 for name in POPULATIONS)
        return max(COPIES_OF_A_POPULATION * population, 0 if has_budget else self.stored_points())

    def resolve(self, model: Model) -> Self:
        """Returns these settings made definite for a model. Raises UsageError if the two do not fit."""
        for key, value in self:
            if key.startswith(("num_", "max_", "steps_")) and isinstance(value, int) and value > MAX_COUNT:
                raise UsageError(f"{key}={value} is over the limit of {MAX_COUNT:,}. Lower it.")
        if self.needs_gradient:
            check_gradient_exists(model)
        return self

    def own_microseconds(self) -> float:
        """Returns roughly what its own work adds to each of the `expected_evals`, where that is much."""
        return 0.0

    def planned(self, model: Model, evals: int) -> "Sampler":
        """Returns these settings sized to finish within `evals` calls. Raises UsageError if they cannot be.

        A call is one value of the likelihood, with or without its gradient.
        """
        raise UsageError("This sampler cannot size itself to planned_evals. Use max_evals to cut it short.")

    def with_flat_points(self, flatten: Callable[[str, Any], list[float]]) -> Self:
        """Returns these settings with each point that they hold made flat. `flatten` also gets its name."""
        return self

    def forewarnings(self, model: Model) -> list[Notice]:
        """Returns what is known to be unsound about these settings on this model, before any sampling."""
        return []

    def can_batch(self, model: Model) -> bool:
        """Returns whether seeds are run as one batch on this model.

        A replay's length differs from seed to seed. A host function would be called for seeds that are over.
        """
        return self.has_batches and not model.calls_host and not getattr(self, "replay", False)

    def prefers_cpu(self, model: Model) -> bool:
        """Returns whether it runs this model on the CPU even if it is offered an accelerator."""
        return False

    def for_device(self, model: Model, batch_size: int) -> Self:
        """Returns these settings with the choices made that depend on the current device and its load."""
        return self

    def compile(self, model: Model, batch_size: int = 1) -> tuple[Program, float]:
        """Returns the compiled program, and the seconds that it took: 0 if this process already had it."""
        before, space = compile_seconds(), self.space(model)
        if self.needs_gradient:
            check_gradient_values(model)
        program = Program(self.for_device(space, batch_size), space, batch_size=batch_size)
        return program, compile_seconds() - before

    def sample(self, model: Model, key: Array, control: Control) -> Result:
        """Runs on the driver, and returns the result unscored. A sampler with its own loop overrides this."""
        if getattr(self, "replay", False):
            return self._sample_with_replay(model, key, control)
        program, seconds = self.compile(model)
        result = program.analyse(program.run(key, control))
        result.seconds.compile = seconds
        return result

    def _sample_with_replay(self, model: Model, key: Array, control: Control) -> Result:
        """A pilot run finds the schedule, and the result is that of a second run that follows it.

        The costs cover both runs, and `diagnostics["replay_seconds"]` is the second's time. If the budget
        does not cover the second run, the result is the pilot's.
        """
        before = compile_seconds()
        program, _ = self.model_copy(update={"replay": False}).compile(model)
        pilot_key, replay_key = jax.random.split(key)
        pilot = program.run(pilot_key, control)
        trace, evals, diagnostics = pilot._replace(finished=False), pilot.counts["likelihood_evals"], {}
        if pilot.finished and 2 * evals <= control.max_evals and 2 * pilot.seconds <= control.max_seconds:
            replay = program.replay(replay_key, pilot, control.max_evals - evals)
            costs = {name: replay.counts[name] + pilot.counts[name] for name in COSTS if name in pilot.counts}
            trace = replay if replay.finished else trace
            trace = trace._replace(counts=trace.counts | costs, seconds=replay.seconds + pilot.seconds)
            diagnostics["replay_seconds"] = replay.seconds
        seconds, result = compile_seconds() - before, program.analyse(trace)
        result.diagnostics |= diagnostics
        result.seconds.compile = seconds
        return result
