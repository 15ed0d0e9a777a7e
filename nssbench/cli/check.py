"""Tries a target on draws from its prior, and says what would spoil a run. A fault gives the exit code 1.

keys:
  target, target.KEY   the target, and its settings
  precision            float32 or float64; by default the one that a run would use

examples:
  nssbench check target=model.py:line
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from nssbench.config.overrides import Overrides
from nssbench.config.user_code import explain
from nssbench.errors import BadPriorDraws, UsageError
from nssbench.model.callbacks import callback_errors
from nssbench.model.flatten import COARSE_PRIOR
from nssbench.model.keys import make_key
from nssbench.model.model import Model
from nssbench.model.precision import rounding_errors
from nssbench.model.priors.checks import check_parts
from nssbench.model.priors.parts import Parts
from nssbench.model.rounded_data import RoundedData
from nssbench.model.scope import jax_scope
from nssbench.runners.models import layout_of, model_of, start_of
from nssbench.runners.named_targets import target_of
from nssbench.targets.target import Draws, Target

# A costly likelihood gets as many draws as fit in this time.
SECONDS_PER_BATCH = 0.3
MIN_DRAWS, MAX_DRAWS = 20, 1000
NUM_BEST = 10
# Rounding matters when it is both this many nats and this share of the spread among the best draws.
MAX_ROUNDING, MAX_ROUNDING_SHARE = 0.1, 0.01


class Diagnosis(NamedTuple):
    """One line of the report."""

    level: Literal["ok", "warning", "FAULT"]
    topic: str
    text: str


def check(arguments: Sequence[str]) -> int:
    """Prints a line for each finding, and returns the exit code: 1 if there is a fault."""
    given = Overrides(arguments, ["target", "precision"])
    choice, levels = given.target(), []
    for finding in examine(target_of(choice), given.options().precision):
        print(f"{finding.level:8} {finding.topic:12} {finding.text}", flush=True)
        levels.append(finding.level)
    print(f"{choice.name}: {levels.count('FAULT')} fault(s), {levels.count('warning')} warning(s).")
    return int("FAULT" in levels)


def examine(target: Target, precision: str | None = None) -> Iterator[Diagnosis]:
    """Yields what is found about a target, at the given precision or at the one that a run would use."""
    try:
        model, names, notes = start_of(target, precision)
    except UsageError as error:
        topic = {BadPriorDraws: "prior", RoundedData: "precision"}.get(type(error), "shapes")
        yield Diagnosis("FAULT", topic, str(error))
        return
    shown = ", ".join(names if len(names) <= 6 else [*names[:4], "…", names[-1]])
    yield Diagnosis("ok", "shapes", f"{len(names)} parameter(s) in {model.dtype}: {shown}.")
    try:
        with jax_scope(model.dtype.name, model.batching.devices), callback_errors():
            findings = [_check_prior(target, model)]
            trial = _Trial(target, model)
            findings.append(trial.values())
            if np.isfinite(trial.log_likelihood).any():
                findings += [trial.determinism(), trial.gradients(), trial.rounding(notes), trial.cost()]
        yield from findings
    except Exception as error:
        yield Diagnosis("FAULT", "values", explain(error))
    if target.reference:
        yield _check_reference(target.reference, len(names))


def _check_prior(target: Target, model: Model) -> Diagnosis:
    try:
        check_parts(Parts(target.prior), everything=True)
    except UsageError as error:
        return Diagnosis("FAULT", "prior", str(error))
    if coarse := [each for each in model.warnings if getattr(each, "code", "") == COARSE_PRIOR]:
        return Diagnosis("FAULT", "prior", coarse[0])
    return Diagnosis("ok", "prior", "Each part's draws follow its density.")


def _space(model: Model) -> Model:
    """The model in the coordinates that our samplers without gradients move in."""
    return model.unconstrained if model.is_fragile and model.unconstrained else model


def _check_reference(reference: Draws, columns: int) -> Diagnosis:
    try:
        rows = np.asarray(reference(np.random.default_rng(0), MIN_DRAWS), float)
    except Exception as error:
        return Diagnosis("FAULT", "reference", explain(error))
    if rows.shape != (MIN_DRAWS, columns) or not np.isfinite(rows).all():
        advice = f"They must be finite, with shape ({MIN_DRAWS}, {columns})."
        return Diagnosis("FAULT", "reference", f"{MIN_DRAWS} draws have shape {rows.shape}. {advice}")
    return Diagnosis("ok", "reference", "Its draws are finite, and have the right shape.")


def _batched(function: Callable[[Any], Any]) -> Callable[[Any], np.ndarray]:
    compiled = jax.jit(jax.vmap(function))
    return lambda rows: np.asarray(compiled(rows))


def _seconds(function: Callable[[Any], Any], rows: np.ndarray) -> float:
    """The time of a call that has been compiled by the one before it."""
    function(rows)
    started = time.perf_counter()
    function(rows)
    return time.perf_counter() - started


class _Trial:
    """The log likelihood on draws from the prior."""

    def __init__(self, target: Target, model: Model) -> None:
        model = _space(model)
        self.target, self.model = target, model
        self.evaluate = _batched(model.log_likelihood)
        draws = _batched(model.sample_prior)(jax.random.split(make_key(0), MAX_DRAWS))
        count = np.clip(SECONDS_PER_BATCH / _seconds(self.evaluate, draws[:1]), MIN_DRAWS, MAX_DRAWS)
        self.draws = draws[: int(count)]
        self.log_likelihood = self.evaluate(self.draws)
        self.finite = np.isfinite(self.log_likelihood)

    def values(self) -> Diagnosis:
        values = self.log_likelihood
        nan, above, below = np.isnan(values).mean(), np.isposinf(values).mean(), np.isneginf(values).mean()
        shares = f"ln L on {len(values)} prior draws: {nan:.1%} NaN, {below:.1%} -inf, {above:.1%} +inf."
        if above:
            return Diagnosis("FAULT", "values", f"{shares} Bound it, or narrow the prior.")
        if not self.finite.any():
            return Diagnosis("FAULT", "values", f"{shares} None is finite: check it, or narrow the prior.")
        if nan:
            return Diagnosis("warning", "values", f"{shares} NaN counts as zero likelihood.")
        finite = values[self.finite]
        return Diagnosis("ok", "values", f"{shares} The rest span {finite.min():.4g} to {finite.max():.4g}.")

    def determinism(self) -> Diagnosis:
        # Reading the likelihood again shows a random number that tracing has frozen.
        model, _ = model_of(self.target, self.model.dtype.name)
        again = _batched(_space(model).log_likelihood)(self.draws)
        if np.array_equal(again, self.log_likelihood, equal_nan=True):
            return Diagnosis("ok", "determinism", "The same points give the same values.")
        change = np.abs(again[self.finite] - self.log_likelihood[self.finite]).max()
        return Diagnosis(
            "FAULT",
            "determinism",
            f"The same points give values that differ by up to {change:.2g}. Fix its random numbers.",
        )

    def gradients(self) -> Diagnosis:
        gradient = jax.grad(self.model.log_likelihood)
        try:
            jax.eval_shape(gradient, self.draws[0])
        except Exception:
            return Diagnosis(
                "ok", "gradients", "JAX can take none, so use samplers that need none, such as nss."
            )
        if bad := np.mean(np.isnan(_batched(gradient)(self.draws)[self.finite]).any(axis=1)):
            return Diagnosis(
                "FAULT",
                "gradients",
                f"NaN on {bad:.1%} of the draws where ln L is finite, which breaks gradient samplers. "
                "Look for a `where` whose unused branch is NaN.",
            )
        return Diagnosis("ok", "gradients", "Defined wherever ln L is finite.")

    def rounding(self, notes: Sequence[str]) -> Diagnosis:
        """Compares the precisions on the best draws, as the error far from the posterior is harmless."""
        if notes:
            return Diagnosis("warning", "precision", " ".join(notes))
        if self.model.dtype == np.float64:
            return Diagnosis(
                "ok", "precision", "It runs in float64, and no data are seen to have been rounded."
            )
        if self.model.calls_host:
            return Diagnosis("ok", "precision", "A function on the host gets float64.")
        best = np.flatnonzero(self.finite)[np.argsort(self.log_likelihood[self.finite])[-NUM_BEST:]]
        samples = _batched(self.model.to_sample)(self.draws)[best]
        errors = rounding_errors(self.target.log_likelihood, layout_of(self.target, "float32"), samples)
        error = np.abs(errors).max()
        text = f"On the best draws, ln L in float32 and in float64 differ by up to {error:.2g}."
        if error <= max(MAX_ROUNDING, MAX_ROUNDING_SHARE * np.ptp(self.log_likelihood[best])):
            return Diagnosis("ok", "precision", text)
        return Diagnosis("FAULT", "precision", f"{text} Use precision=float64.")

    def cost(self) -> Diagnosis:
        microseconds = 1e6 * _seconds(self.evaluate, self.draws) / len(self.draws)
        return Diagnosis(
            "ok", "cost", f"{microseconds:,.2f} µs an evaluation, in a batch of {len(self.draws)}."
        )
