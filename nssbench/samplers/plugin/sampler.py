"""A user's function of (problem, seed), run with the same seeding, counting, timing and budgets."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import jax
import numpy as np

from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.result import Result, Seconds
from nssbench.samplers.driver.algorithm import Control
from nssbench.samplers.driver.meter import Meter
from nssbench.samplers.plugin.problem import Problem, to_samples
from nssbench.samplers.plugin.returned import read_returned
from nssbench.samplers.plugin.tally import Tally
from nssbench.samplers.sampler import Sampler

# Nothing is known of a user's sampler, so a sweep orders its jobs as if it took this many.
ASSUMED_EVALS = 1e6


class Plugin(Sampler):
    """A user's sampler.

    Attributes:
        function: Takes a `Problem` and the run's seed. It has the settings bound already.
        settings: Those settings, for the record.
        planned_evals: The run's, which the function finds on its problem.
    """

    function: Callable[[Problem, int], Any]
    settings: dict[str, Any]
    planned_evals: int | None = None
    has_checkpoints = False

    def model_dump(self, **options: Any) -> dict[str, Any]:
        return dict(self.settings)

    def expected_evals(self, dimension: int, nats: float) -> float:
        return ASSUMED_EVALS

    def planned(self, model: Model, evals: int) -> Self:
        return self.model_copy(update={"planned_evals": evals})

    def sample(self, model: Model, key: jax.Array, control: Control) -> Result:
        with _seeded_globals(control.seed), Meter(control) as meter:
            tally = Tally(meter)
            problem = Problem(model, tally, planned_evals=self.planned_evals)
            # JAX may still be computing what was returned.
            returned = jax.block_until_ready(self.function(problem, control.seed))
            counts, elapsed = tally.settle(), meter.elapsed()
        result, stated = read_returned(returned, problem)
        result.samples = np.asarray(to_samples(model, result.samples))
        # A sampler may call its own copy of the density too, but it cannot disown the calls of ours.
        result.likelihood_evals, result.gradient_evals = (
            max(counts[name], round(stated.get(name, 0))) for name in ("likelihood_evals", "gradient_evals")
        )
        result.diagnostics = {"nan_evals": counts["nan_evals"]}
        # Training that took longer than the run was done before it.
        training = stated.get("training_seconds", 0.0)
        sampling = stated.get("sampling_seconds", elapsed - training if training < elapsed else elapsed)
        result.seconds = Seconds(meter.seconds().compile, sampling)
        if "training_seconds" in stated:
            result.diagnostics["training_seconds"] = training
        if tally.was_told_to_stop:
            result.status = "budget"
        elif result.likelihood_evals > control.max_evals or elapsed > control.max_seconds:
            text = (
                f"The sampler overran the budget, with {result.likelihood_evals:,} evaluations in "
                f"{elapsed:.3g} s. Make it stop when problem.exhausted is true."
            )
            result.warnings.append(Notice("budget_overrun", text))
        return result


@contextmanager
def _seeded_globals(seed: int) -> Iterator[None]:
    """Much code draws from the global generators. They get their own states back afterwards."""
    generators: list[Any] = [
        (random.seed, random.getstate, random.setstate),
        (np.random.seed, np.random.get_state, np.random.set_state),
    ]
    if torch := sys.modules.get("torch"):
        generators.append((torch.manual_seed, torch.get_rng_state, torch.set_rng_state))
    with ExitStack() as stack:
        for set_seed, get_state, set_state in generators:
            stack.callback(set_state, get_state())
            set_seed(seed)
        yield
