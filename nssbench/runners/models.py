"""The model that samplers see of a target, with its data as they are now, and the precision of a run."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import jax
import numpy as np

from nssbench.errors import BadPriorDraws, UsageError
from nssbench.model.batching import Batching
from nssbench.model.callbacks import callback_errors
from nssbench.model.compiling import cpu_device, current_platform
from nssbench.model.flatten import COARSE_PRIOR, flatten
from nssbench.model.host import HostCalls
from nssbench.model.layout import Layout
from nssbench.model.likelihood import read_likelihood, tried_on_the_host, with_likelihood
from nssbench.model.model import Model
from nssbench.model.precision import needs_float64
from nssbench.model.priors.parts import Parts
from nssbench.model.rounded_data import Float32Data
from nssbench.model.scope import jax_scope, scope_of
from nssbench.runners.environment import choose_devices
from nssbench.scoring.densities import Density
from nssbench.targets.target import Target

MAY_BE_ROUNDED = (
    "Some data have been rounded to float32, perhaps by enough to move ln Z. A run is refused if its "
    "posterior shows that. Keep the data in float64 NumPy arrays."
)


class _Prior(NamedTuple):
    digest: str
    model: Model
    layout: Layout


# The latest reading of each target's prior at each precision, which is checked and traced only once.
_priors: weakref.WeakKeyDictionary[Target, dict[str, _Prior]] = weakref.WeakKeyDictionary()


class Start(NamedTuple):
    """How a run starts.

    Attributes:
        names: Those of a sample's columns.
        notes: What only the posterior can settle.
    """

    model: Model
    names: list[str]
    notes: tuple[str, ...] = ()


def start_of(target: Target, requested: str | None, batching: Batching | None = None) -> Start:
    """The model for a run: in the precision that was asked for, or else in float64 if it can be traced so.

    Raises:
        UsageError: The target cannot be read, or its data have plainly been rounded too far.
    """
    model, names = model_of(target, requested or target.precision, batching)
    with scope_of(model):
        data = float32_data(target, model)
        if not (data and model.cached(data.check_on_prior_draws, data.check_on_prior_draws)):
            return Start(model, names)
    return Start(model, names, (MAY_BE_ROUNDED,))


def cpu_model_of(target: Target, model: Model) -> Model | None:
    """The same model on the CPU, or None if it is there already or may not run there."""
    with scope_of(model):
        # Native code may be for a GPU alone, and a host function would pay for a second reading.
        if current_platform() == "cpu" or model.is_opaque:
            return None
    with suppress(UsageError):
        return model_of(target, model.dtype.name, model.batching._replace(devices=(cpu_device(),)))[0]
    return None


def density_of(target: Target) -> Density:
    """The target's density with its data as they are now, in float64 wherever the target allows that."""
    try:
        start = start_of(target, "float64")
    except UsageError:
        start = start_of(target, None)
    return Density(start.model, start.names)


@contextmanager
def opened(target: Target, precision: str | None, processes: int = 1) -> Iterator[Model]:
    """Yields a target's model, in the scope in which `certify` calls it."""
    with (host := HostCalls()).collecting():
        model = start_of(target, precision).model
    host.check_workers(processes, None)
    # Infinities are part of the arithmetic here: a point of zero density has a log weight of -inf.
    with scope_of(model), host.running(processes), callback_errors(), np.errstate(all="ignore"):
        yield model


def float32_data(target: Target, model: Model) -> Float32Data | None:
    """The data to check for rounding, or None if float32 is known to be enough. Call it in `scope_of`."""
    if target.precision == "float32":
        return None
    return model.cached(Float32Data, lambda: Float32Data(target.prior, target.log_likelihood, model))


def in_float32(target: Target) -> Model | None:
    """The model for a user's own JAX code in 32-bit mode, or None if float32 is seen not to be enough."""
    # The first use may be inside the user's `jit`.
    with jax.core.eval_context(), suppress(UsageError):
        model, _ = model_of(target, "float32")
        if model.calls_host or any(getattr(each, "code", "") == COARSE_PRIOR for each in model.warnings):
            return None
        with jax_scope("float32", model.batching.devices):
            return (
                None if needs_float64(model, layout_of(target, "float32"), target.log_likelihood) else model
            )
    return None


def prior_of(target: Target, precision: str) -> tuple[Model, Layout]:
    """The model of the prior alone, and the layout of a sample. The CPU reads it, whatever samples it."""
    priors = _priors.setdefault(target, {})
    with jax_scope(precision):
        digest = Parts(target.prior).digest()
        if precision not in priors or priors[precision].digest != digest:
            prior, layout = flatten(target.prior, precision, target.periodic, target.names)  # type: ignore[arg-type]
            priors[precision] = _Prior(
                digest, prior.with_fields(is_bare=target.is_bare, exchangeable=target.exchangeable), layout
            )
    return priors[precision].model, priors[precision].layout


def layout_of(target: Target, precision: str) -> Layout:
    """The layout of a sample, from the latest reading of the prior."""
    return _priors[target][precision].layout


def model_of(
    target: Target, precision: str | None, batching: Batching | None = None
) -> tuple[Model, list[str]]:
    """The model that samplers see, and the columns' names. With no precision, it is the best that works."""
    batching = batching or Batching(None, choose_devices(None, 1))
    try:
        model, layout = _read(target, precision or "float64", batching)
    except UsageError as error:
        if precision or isinstance(error, BadPriorDraws):
            raise
        # The model's own types may clash with float64, as those of a `scan` with a float32 carry do.
        try:
            model, layout = _read(target, "float32", batching)
        except UsageError:
            raise error from error.__cause__
    try:
        with scope_of(model):
            return tried_on_the_host(model), list(target.names or layout.names)
    except jax.errors.JaxRuntimeError as error:
        # So does a callback that promises float32, and returns the type that it gets.
        if precision or "Expected: float32, Actual: float64" not in str(error):
            raise
        return model_of(target, "float32", batching)


def _read(target: Target, precision: str, batching: Batching) -> tuple[Model, Layout]:
    prior, layout = prior_of(target, precision)
    with jax_scope(precision, batching.devices):
        reading = read_likelihood(target.log_likelihood, layout, prior.dtype)
        return with_likelihood(prior, reading, batching), layout
