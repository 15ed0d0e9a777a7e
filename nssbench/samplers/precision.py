"""A TFP prior at another precision than it was written in."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tensorflow_probability.substrates import jax as tfp


def precision_of(prior: Any) -> str:
    """The widest floating-point type among the prior's parts."""
    # A joint prior learns its types by tracing a draw, which a float64 one survives only in 64-bit mode.
    with jax.enable_x64():
        wide = any(np.dtype(dtype) == np.float64 for dtype in jax.tree.leaves(prior.dtype))
    return "float64" if wide else "float32"


def cast(value: Any, dtype: np.dtype) -> Any:
    """Rebuilds a distribution with every floating-point parameter, however deep, as `dtype`."""
    if isinstance(value, tfp.distributions.JointDistribution):
        return value.copy(model=_cast_model(value.parameters["model"], dtype))
    if isinstance(value, tfp.distributions.Distribution | tfp.bijectors.Bijector):
        return value.copy(**{name: cast(item, dtype) for name, item in value.parameters.items()})
    if isinstance(value, list | tuple) and any(isinstance(item, float) for item in jax.tree.leaves(value)):
        numbers = all(isinstance(item, int | float) for item in jax.tree.leaves(value))
        return np.asarray(value, dtype) if numbers else [cast(item, dtype) for item in value]
    if isinstance(value, list):
        return [cast(item, dtype) for item in value]
    if isinstance(value, float):
        return np.asarray(value, dtype)
    if isinstance(value, np.ndarray | np.generic | jax.Array) and np.issubdtype(value.dtype, np.floating):
        return value.astype(dtype)
    return value


def _cast_model(model: Any, dtype: np.dtype) -> Any:
    """The parts of a joint distribution: distributions, or functions that return or yield them."""
    if isinstance(model, dict):
        return type(model)((name, _cast_model(part, dtype)) for name, part in model.items())
    if isinstance(model, list | tuple):
        parts = [_cast_model(part, dtype) for part in model]
        return getattr(model, "_make", type(model))(parts)
    if inspect.isgeneratorfunction(model):
        return _cast_coroutine(model, dtype)
    if not inspect.isfunction(model):
        return cast(model, dtype)

    def part(*args: Any, **kwargs: Any) -> Any:
        return cast(model(*args, **kwargs), dtype)

    # TFP reads a part's parents from the names of its arguments.
    part.__signature__ = inspect.signature(model)  # type: ignore[attr-defined]
    return part


def _cast_coroutine(model: Callable[[], Any], dtype: np.dtype) -> Callable[[], Any]:
    root = tfp.distributions.JointDistribution.Root

    @functools.wraps(model)
    def coroutine() -> Any:
        parts, value = model(), None
        while True:
            try:
                part = parts.send(value)
            except StopIteration:
                return
            value = (
                yield root(cast(part.distribution, dtype)) if isinstance(part, root) else cast(part, dtype)
            )

    return coroutine
