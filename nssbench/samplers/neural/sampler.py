"""What all neural samplers share: their settings, the training loop, the budgets and the sizing."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from nssbench.errors import UsageError
from nssbench.model.compiling import compile_seconds, compiled
from nssbench.model.model import Counts, Model, Points
from nssbench.result import Result, Seconds
from nssbench.samplers.driver.algorithm import Algorithm, Control
from nssbench.samplers.neural import report, start
from nssbench.samplers.neural.report import Draws
from nssbench.samplers.neural.whitening import Point, Whitened
from nssbench.samplers.sampler import GRADIENT_COST, Sampler

NUM_PRIOR_DRAWS = 256
# The draws are made in at least so many independent batches, of at most this size.
NUM_BATCHES, MAX_BATCH = 20, 1000
# The share of the training over which the learning rate rises, and the share of that rate that it ends with.
WARM_UP, LAST_RATE = 0.03, 0.01
# A draw that lies further than this below the best of its batch pulls ever less, as one clash of two atoms
# would otherwise be the whole gradient.
OUTLIER_NATS = 100.0
# What the final draws may take of a budget in calls, and in seconds.
DRAWS_SHARE, DRAWS_SECONDS_SHARE = 0.2, 0.05
# A plan gives the start at most this share, and leaves some calls for the checks of a host function.
START_SHARE, SPARE_EVALS = 0.25, 300
# A plan that cannot pay for these is refused.
FEWEST = {
    "num_gaussians": 8,
    "num_start_iterations": 150,
    "batch_size": 16,
    "num_iterations": 50,
    "num_draws": 400,
}


class Learner(NamedTuple):
    """What training changes. The memory is whatever a method keeps beside its parameters."""

    parameters: Any
    optimiser: Any
    memory: Any


class State(NamedTuple):
    """A run after so many iterations, those of the start included."""

    taken: Array
    fit: start.Fit
    learner: Learner


class Neural(Sampler):
    """A sampler that is trained and then drawn from. A size that is not given is the preset's.

    Attributes:
        preset: `paper` has the published sizes, which need a GPU.
        num_iterations: The length of the training.
        batch_size: The fresh draws of each iteration.
        width: That of the networks' hidden layers.
        learning_rate: The highest of Adam's, which then falls along a cosine.
        num_draws: The final draws, which give the samples, ln Z and the ELBO.
        num_gaussians: How many Gaussians fit the start.
        num_start_iterations: The length of that fit. With 0 the start has the prior's centre and spread.
        reweight: Whether the samples carry their importance weights. ln Z uses them either way.
        presets: The sizes of each preset.
        claim: The scorer's name for the log weights of its draws.
        draws_need_gradient: Whether the final draws use the score.
    """

    preset: Literal["default", "paper"] = "default"
    num_iterations: NonNegativeInt
    batch_size: Annotated[int, Field(ge=2)]
    width: PositiveInt
    learning_rate: PositiveFloat
    num_draws: Annotated[int, Field(ge=NUM_BATCHES)] = 10_000
    num_gaussians: PositiveInt = 32
    num_start_iterations: NonNegativeInt = 1000
    reweight: bool = True
    needs_gradient = True
    presets: ClassVar[dict[str, dict[str, Any]]]
    claim: ClassVar[str]
    draws_need_gradient: ClassVar[bool]

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, settings: dict[str, Any]) -> dict[str, Any]:
        sizes = cls.presets["default"] | cls.presets.get(str(settings.get("preset")), {})
        return settings | {name: size for name, size in sizes.items() if settings.get(name) is None}

    @property
    def evals_per_draw(self) -> int:
        """The calls that one final draw takes."""
        raise NotImplementedError

    @property
    def evals_per_training_draw(self) -> int:
        """The calls that one draw of an iteration takes."""
        return self.evals_per_draw

    @property
    def num_updates(self) -> int:
        """The steps of the optimiser in a whole training."""
        return self.num_iterations

    def untrained(self, key: Array, space: Whitened) -> Any:
        """Returns the first parameters, under which the draws follow the start."""
        raise NotImplementedError

    def first_memory(self, space: Whitened) -> Any:
        """Returns what the method keeps beside its parameters."""
        return ()

    def train(self, key: Array, learner: Learner, space: Whitened) -> tuple[Learner, Draws]:
        """Takes one iteration, and returns its fresh draws too."""
        raise NotImplementedError

    def draw(self, key: Array, learner: Learner, space: Whitened, size: int) -> Draws:
        """Returns draws whose mean weight is an unbiased estimate of the whitened density's integral."""
        raise NotImplementedError

    def log_weights_at(self, key: Array, parameters: Any, space: Whitened, z: Array) -> Array:
        """Returns the log weights at draws from the target, whose mean is the EUBO."""
        raise NotImplementedError

    def descend(self, learner: Learner, gradient: Any) -> Learner:
        """Returns the learner after one step of the optimiser. An entry that is not finite counts as 0."""
        gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)
        change, optimiser = self._optimiser().update(gradient, learner.optimiser)
        return learner._replace(
            parameters=optax.apply_updates(learner.parameters, change), optimiser=optimiser
        )

    def space(self, model: Model) -> Model:
        # An unrolled periodic parameter would repeat its mass for ever.
        return model.unconstrained or model

    def build(self, model: Model) -> Algorithm:
        def init(key: Array, draws: Points) -> tuple[State, Counts]:
            fit = start.first_fit(draws, self.num_gaussians)
            space = Whitened(model, fit.frame)
            parameters = self.untrained(key, space)
            learner = Learner(parameters, self._optimiser().init(parameters), self.first_memory(space))
            return State(jnp.int32(0), fit, learner), {}

        def step(key: Array, state: State) -> tuple[State, Array, Counts]:
            def fit_start(fit: start.Fit, *_: Array) -> tuple[start.Fit, Array, Array]:
                progress = state.taken.astype(model.dtype) / max(self.num_start_iterations, 1)
                fit, log_likelihood = start.improve(key, fit, model, progress)
                return fit, fit.frame.level, jnp.isnan(log_likelihood).sum()

            def train(learner: Learner, *_: Array) -> tuple[Learner, Array, Array]:
                learner, draws = self.train(key, learner, Whitened(model, fit.frame))
                return learner, draws.elbo + fit.frame.level, jnp.isnan(draws.log_likelihood).sum()

            is_starting = state.taken < self.num_start_iterations
            fit, *notes = _when(is_starting, fit_start, state.fit, state.fit.frame.level, jnp.asarray(0, int))
            learner, elbo, nans = _when(~is_starting, train, state.learner, *notes)
            evals = jnp.where(is_starting, 2 * self.num_gaussians, self._evals_per_iteration)
            counts = {"likelihood_evals": evals, "gradient_evals": evals, "nan_evals": nans}
            return State(state.taken + 1, fit, learner), elbo, counts

        def done(state: State) -> Array:
            return state.taken >= self.num_start_iterations + self.num_iterations

        return Algorithm(init, step, done, num_draws=NUM_PRIOR_DRAWS)

    def sample(self, model: Model, key: Array, control: Control) -> Result:
        """Trains on the driver, and then draws. A budget keeps a share for the draws."""
        before, (program, _) = compile_seconds(), self.compile(model)
        training_key, draws_key, reference_key = jax.random.split(key, 3)
        kept = min(self._sampling_evals, DRAWS_SHARE * control.max_evals)
        seconds = (1 - DRAWS_SECONDS_SHARE) * control.max_seconds
        limits = control._replace(max_seconds=seconds, max_evals=np.floor(control.max_evals - kept))
        trace = program.run(training_key, limits)
        learner, frame = jax.device_put((trace.state.learner, trace.state.fit.frame))
        space = Whitened(self.space(model).traced, frame)
        draw = compiled(_Batch(self), draws_key, np.int32(0), learner, space)

        size, count = self._batches
        trained, batches, started = trace.counts["likelihood_evals"], list[Any](), time.perf_counter()
        for index in range(count):
            evals = trained + (index + 1) * size * self.evals_per_draw
            seconds = trace.seconds + time.perf_counter() - started
            if batches and (evals > control.max_evals or seconds >= control.max_seconds):
                break
            batches.append(jax.device_get(draw(draws_key, np.int32(index), learner, space)))
            control.progress(evals)
        seconds, drawn = time.perf_counter() - started, len(batches) * size * self.evals_per_draw
        if (saved := control.checkpoint) and trace.finished and len(batches) < count:
            # The driver saves only a stage that it was made to break off.
            saved.update(lambda: saved.stages[-1], is_finished=True, is_out_of_budget=True)

        draws, z = jax.tree.map(lambda *each: np.stack(each), *batches)
        result = self.summarise(draws, float(space.frame.level))
        if self.num_start_iterations and trace.finished and np.isfinite(result.ess):
            result.warnings += report.lost_modes(
                trace.state.fit, np.concatenate(z), draws.log_weights.ravel()
            )
        if result.claims and (weigh := report.at_reference(self, reference_key, learner, space, model)):
            result.claims[f"reference_{self.claim}"] = weigh
        result.status = "ok" if trace.finished and len(batches) == count else "budget"
        result.likelihood_evals = trained + drawn
        result.gradient_evals = trace.counts.get("gradient_evals", 0) + drawn * self.draws_need_gradient
        result.seconds = Seconds(compile_seconds() - before, seconds)
        result.arrays["learning_curve"] = self._learning_curve(trace.outputs)
        result.diagnostics["nan_evals"] += trace.counts["nan_evals"]
        result.diagnostics |= {"training_seconds": trace.seconds, "training_evals": trained}
        result.diagnostics["device_calls"] = trace.counts["device_calls"] + len(batches)
        return result

    def summarise(self, draws: Draws, level: float) -> report.PluginResult:
        """Returns the result of the final draws, whose first axis is that of their batches."""
        return report.of_independent_draws(draws, level, self.reweight, self.claim)

    def planned(self, model: Model, evals: int) -> Self:
        smallest = self._resized(0.0).model_copy(update=FEWEST)
        if evals < (needed := smallest.total_evals + SPARE_EVALS):
            raise UsageError(
                f"planned_evals={evals:,} is too few to train this sampler. Give it at least {needed:,}, "
                "or use a sampler that needs no training, such as nss_plus."
            )
        # Each part has its least, and a share of what is left over.
        spare, sized = evals - needed, self._resized(evals / self.total_evals)
        pairs = (smallest._start_evals + START_SHARE * spare - NUM_PRIOR_DRAWS) / 2
        gaussians = int(np.clip(pairs / 500, FEWEST["num_gaussians"], max(self.num_gaussians, 8)))
        sizes = {
            "num_gaussians": gaussians,
            "num_start_iterations": min(self.num_start_iterations, int(pairs / gaussians)),
        }
        for candidate in (sized, self._resized(0.0)):
            draws = (smallest._sampling_evals + DRAWS_SHARE * spare) / candidate.evals_per_draw
            sizes["num_draws"] = int(min(self.num_draws, draws)) // NUM_BATCHES * NUM_BATCHES
            plan = candidate.model_copy(update=sizes | {"num_iterations": 0})
            iterations = (evals - SPARE_EVALS - plan.total_evals) // plan._evals_per_iteration
            if iterations >= FEWEST["num_iterations"] and draws >= FEWEST["num_draws"]:
                break
        return plan.model_copy(update={"num_iterations": iterations})

    def smaller(self, share: float) -> dict[str, int]:
        """Returns the method's own sizes for a training with this share of its calls, which is at most 1."""
        return {}

    @property
    def total_evals(self) -> int:
        """The calls of a whole run."""
        return self._start_evals + self.num_iterations * self._evals_per_iteration + self._sampling_evals

    def expected_evals(self, dimension: int, nats: float) -> float:
        return GRADIENT_COST * self.total_evals

    def own_microseconds(self) -> float:
        return 3.0

    def stored_points(self) -> float:
        return self.num_draws

    def _resized(self, share: float) -> Self:
        """Few calls go furthest in many small iterations, and many calls are quickest in large ones."""
        batch_size = max(FEWEST["batch_size"], 8 * round(self.batch_size * share**0.5 / 8))
        return self.model_copy(update={"batch_size": batch_size} | self.smaller(min(share, 1)))

    @property
    def _batches(self) -> tuple[int, int]:
        """The size and the number of the batches of final draws."""
        size = int(np.clip(self.num_draws // NUM_BATCHES, 2, MAX_BATCH))
        return size, math.ceil(self.num_draws / size)

    @property
    def _start_evals(self) -> int:
        return NUM_PRIOR_DRAWS + 2 * self.num_gaussians * self.num_start_iterations

    @property
    def _evals_per_iteration(self) -> int:
        return self.batch_size * self.evals_per_training_draw

    @property
    def _sampling_evals(self) -> int:
        return math.prod(self._batches) * self.evals_per_draw

    def _optimiser(self) -> optax.GradientTransformation:
        warm_up, rate = math.ceil(WARM_UP * self.num_updates), self.learning_rate
        length = max(self.num_updates, warm_up + 1)
        rates = optax.warmup_cosine_decay_schedule(0.0, rate, warm_up, length, LAST_RATE * rate)
        # The first clip keeps the second's norm from overflowing.
        return optax.flatten(optax.chain(optax.clip(1e12), optax.clip_by_global_norm(1.0), optax.adam(rates)))

    def _learning_curve(self, elbos: np.ndarray) -> np.ndarray:
        elbos = elbos[self.num_start_iterations :]
        evals = self._start_evals + self._evals_per_iteration * np.arange(1, len(elbos) + 1)
        return report.learning_curve(evals, elbos)


def draws_at(point: Point, log_weights: Array) -> Draws:
    """Returns independent draws, with the mean of their finite log weights as the ELBO."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    elbo = jnp.mean(log_weights, where=jnp.isfinite(log_weights))
    return Draws(point.z, log_weights, point.log_likelihood, elbo)


def softened(log_weights: Array) -> Array:
    """Returns the log weights as a loss should see them: finite, and with their outliers drawn in.

    The last axis is a batch. A draw with no weight gets its batch's mean, and so has no gradient.
    """
    is_finite = jnp.isfinite(log_weights)
    best = jax.lax.stop_gradient(jnp.max(log_weights, -1, keepdims=True, where=is_finite, initial=-1e30))
    depths = jnp.where(is_finite, best - log_weights, 0) / OUTLIER_NATS
    depths = jnp.where(depths > 1, 1 + jnp.log(jnp.maximum(depths, 1)), depths)
    mean = depths.sum(-1, keepdims=True) / jnp.maximum(is_finite.sum(-1, keepdims=True), 1).astype(
        depths.dtype
    )
    return best - OUTLIER_NATS * jnp.where(is_finite, depths, jax.lax.stop_gradient(mean))


@dataclass(frozen=True)
class _Batch:
    """One batch of final draws in the prior's own coordinates, and their whitened ones."""

    sampler: Neural

    def __call__(self, key: Array, index: Array, learner: Learner, space: Whitened) -> tuple[Draws, Array]:
        draws = self.sampler.draw(jax.random.fold_in(key, index), learner, space, self.sampler._batches[0])
        return draws._replace(
            rows=jax.vmap(space.model.to_sample)(space.frame.position(draws.rows))
        ), draws.rows


def _when(condition: Array, function: Callable[..., Any], *values: Any) -> Any:
    """Applies the function if the condition holds. `lax.cond` would copy a replay buffer every time."""
    return jax.lax.fori_loop(0, condition.astype(jnp.int32), lambda _, values: function(*values), values)
