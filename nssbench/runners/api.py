"""One run: from a target, a sampler's name and a seed to a scored result."""

import math
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from nssbench.errors import UsageError
from nssbench.result import Result
from nssbench.runners.catalog import DEFAULT_SAMPLER
from nssbench.runners.components import load_sampler, load_target
from nssbench.runners.environment import describe_environment, disk_cache_hits, jax_scope
from nssbench.runners.options import Options, read_options
from nssbench.runners.scoring import score
from nssbench.runners.user_code import explain
from nssbench.samplers.callbacks import callback_errors
from nssbench.samplers.driver import Control, make_key
from nssbench.samplers.flatten import check_prior, flatten
from nssbench.samplers.health import check_health
from nssbench.samplers.model import Model
from nssbench.samplers.plugin import Plugin
from nssbench.samplers.precision import precision_of
from nssbench.samplers.sampler import Sampler
from nssbench.targets.derived import derive
from nssbench.targets.target import Target

# A model holds its compiled samplers, which therefore live as long as their target does.
_models: weakref.WeakKeyDictionary[Target, dict[str, tuple[Model, list[str]]]] = weakref.WeakKeyDictionary()


def run(
    target: Target | str,
    sampler: str | Callable[..., Any] = DEFAULT_SAMPLER,
    seed: int = 0,
    *,
    precision: str | None = None,
    max_seconds: float | None = None,
    max_evals: int | None = None,
    **settings: Any,
) -> Result:
    """Samples a target and scores the result. On one machine a seed fixes the result.

    Args:
        target: A Target, or a name for `load_target`.
        sampler: One of the names that `nssbench list` shows, or your own: a function of
            (problem, seed), a class with such a `sample` method, or "mine.py:name".
        precision: "float32" or "float64"; by default the prior's.
        max_seconds: Stops sampling after about this long, with the status "budget".
        max_evals: The same for likelihood evaluations.
        **settings: The sampler's, such as `num_live`.

    Raises:
        UsageError: The input is bad. Nothing has been sampled.
    """
    options = read_options(seed=seed, precision=precision, max_seconds=max_seconds, max_evals=max_evals)
    target = load_target(target) if isinstance(target, str) else target
    return prepare(target, sampler, settings, options).execute()


class Prepared(NamedTuple):
    """A run whose input has passed every check that needs no sampling."""

    target: Target
    model: Model
    names: list[str]
    sampler: Sampler
    options: Options

    def execute(self, progress: Callable[[int], object] = lambda evals: None) -> Result:
        precision = self.model.dtype.name
        control = Control(self.options.max_seconds or math.inf, self.options.max_evals or math.inf, progress)
        with jax_scope(precision):
            with disk_cache_hits() as hits, callback_errors():
                result = self.sampler.sample(self.model, make_key(self.options.seed), control)
            started = time.perf_counter()
            check_health(result)
            if math.isfinite(result.ess):
                self._analyse(result)
        result.seconds.analysis += time.perf_counter() - started
        result.names = list(self.names)
        result.settings = self.sampler.model_dump()
        result.environment = describe_environment(precision) | {"compile_cache_hit": bool(hits)}
        return result

    def _analyse(self, result: Result) -> None:
        try:
            derived = derive(self.target, result.samples)
            result.arrays |= {f"derived/{name}": values for name, values in derived.items()}
            score(result, self.target)
        except Exception as error:
            # The samples may have taken days.
            result.status = "failed"
            result.warnings.append(f"The samples are kept, but analysing them raised {explain(error)}")


def prepare(
    target: Target, chosen: str | Callable[..., Any], settings: Mapping[str, Any], options: Options
) -> Prepared:
    if not isinstance(target, Target):
        raise UsageError(f"The target is a {type(target).__name__}. Pass a name or an nssbench.Target.")
    sampler = load_sampler(chosen, settings)
    if isinstance(sampler, Plugin):
        # It gets the run's own seed, and not a JAX key.
        sampler = sampler.model_copy(update={"seed": options.seed})
    precision = choose_precision(target, options.precision)
    model, names = model_of(target, precision)
    with jax_scope(precision):
        return Prepared(target, model, names, sampler.resolve(model), options)


def choose_precision(target: Target, requested: str | None) -> str:
    check_prior(target.prior)
    return requested or precision_of(target.prior)


def model_of(target: Target, precision: str) -> tuple[Model, list[str]]:
    """The model that samplers see, and the names of a sample's columns."""
    models = _models.setdefault(target, {})
    if precision not in models:
        with jax_scope(precision):
            model, names = flatten(target.prior, target.log_likelihood, precision)
        models[precision] = model, list(target.names or names)
    return models[precision]
