"""What a user's sampler sees of a target: batched densities that count their own evaluations."""

import functools
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from nssbench.errors import UsageError, first_line
from nssbench.model.callbacks import callback_errors
from nssbench.model.keys import make_key
from nssbench.model.model import Model
from nssbench.samplers.plugin.tally import Tally

# Each batch size compiles anew, so after this many the rest are padded to a power of two.
MAX_BATCH_SIZES = 8

OfPoints = Callable[..., Any]
"""A JAX function of a model and of points with any leading axes, which treats each point on its own."""


class Problem:
    """A prior and a likelihood over flat points.

    Each density takes points of shape (..., dimension) and gives values of shape (...), of the same kind. A
    JAX array works under jit, vmap, scan and grad. A PyTorch tensor keeps its device, its type and its graph.
    Anything else gives a NumPy array.

    Attributes:
        dimension: The length of a point.
        dtype: The precision of the calculation. JAX's arrays in its 32-bit mode get the `narrow` model.
        planned_evals: The likelihood calls within which the sampler is asked to finish, or None.
    """

    def __init__(
        self,
        model: Model,
        tally: Tally,
        narrow: Callable[[], Model | None] = lambda: None,
        planned_evals: int | None = None,
    ) -> None:
        self.dimension, self.dtype, self.planned_evals = model.dimension, model.dtype, planned_evals
        self._model, self._tally, self._narrow = model, tally, functools.cache(narrow)
        self._batch_sizes: set[int] = set()

    def sample_prior(self, count: int, seed: int | np.random.Generator | Array) -> Any:
        """Draws `count` rows. A JAX key gives a JAX array, and an integer or a generator a NumPy one."""
        if isinstance(seed, Array):
            return _compiled(_draw, self._model_for_jax())(jax.random.split(seed, count))
        with jax.enable_x64(self.dtype == np.float64):
            key = make_key(int(np.random.default_rng(seed).integers(2**31)))
            return np.array(self.sample_prior(self._padded(count), key))[:count]

    def log_prior(self, points: Any) -> Any:
        """The prior's normalised log density, which is -inf outside its support. It is not counted."""
        return self._call(_log_prior, points)

    def log_likelihood(self, points: Any) -> Any:
        """The log likelihood, which is -inf where it is NaN and outside the prior's support."""
        return self._counted(_log_likelihood, points)

    def log_density(self, points: Any) -> Any:
        """The unnormalised posterior, log prior + log likelihood, whose integral is Z."""
        return self._counted(_log_density, points)

    def log_density_and_gradient(self, points: Any) -> tuple[Any, Any]:
        """`log_density` and its gradient. Each point counts as one evaluation and one gradient."""
        return self._with_gradient(_log_density, points)

    @property
    def likelihood_evals(self) -> int:
        """The number of points at which the likelihood has been evaluated so far."""
        return self._tally.settle()["likelihood_evals"]

    @property
    def gradient_evals(self) -> int:
        """The number of points at which its gradient has been taken so far."""
        return self._tally.settle()["gradient_evals"]

    @property
    def exhausted(self) -> bool:
        """Whether `max_evals` or `max_seconds` is used up. Read it between compiled calls, not inside."""
        self._tally.settle()
        is_exhausted = bool(self._tally.meter and self._tally.meter.exhausted)
        self._tally.was_told_to_stop |= is_exhausted
        return is_exhausted

    @functools.cached_property
    def unconstrained(self) -> "Problem":
        """The same problem over all of ℝᵈ, with the Jacobian in its prior. `constrain` maps it back."""
        free = self._model.unconstrained
        # A prior on a surface is given in its free coordinates already.
        if free is None or not self._model.has_own_coordinates:
            return self
        return Problem(
            free, self._tally, lambda: (narrow := self._narrow()) and narrow.unconstrained, self.planned_evals
        )

    def constrain(self, points: Any) -> Any:
        """Maps points of `unconstrained` to points of this problem."""
        return self.unconstrained._call(_unchanged if self.unconstrained is self else to_samples, points)

    def _counted(self, density: OfPoints, points: Any) -> Any:
        def evaluate(points: Any) -> Any:
            values, is_nan = self._call(density, points)
            self._tally.add(is_nan, with_gradient=False)
            return values

        def differentiate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            values, gradients = self._with_gradient(density, *primals)
            return values, (gradients * tangents[0]).sum(-1).astype(values.dtype)

        if is_tensor(points):
            from nssbench.samplers.plugin import torch_bridge

            if torch_bridge.is_recording(points):
                return self._of_tensor(density, points, with_gradient=False)[0]
            return torch_bridge.to_tensor(evaluate(torch_bridge.to_array(points, self.dtype)), points)
        if not isinstance(points, Tracer):
            return evaluate(points)
        traced = jax.custom_jvp(evaluate)
        traced.defjvp(differentiate)
        return traced(points)

    def _with_gradient(self, density: OfPoints, points: Any) -> tuple[Any, Any]:
        if is_tensor(points):
            return self._of_tensor(density, points, with_gradient=True)
        values, gradients, is_nan = self._call(_differentiated(density), points)
        self._tally.add(is_nan, with_gradient=True)
        return values, gradients

    def _of_tensor(self, density: OfPoints, points: Any, with_gradient: bool) -> tuple[Any, Any]:
        """Computes the gradient with the values, as that is cheaper. It is counted once it is used."""
        from nssbench.samplers.plugin import torch_bridge

        rows = torch_bridge.to_array(points, self.dtype)
        values, gradients, is_nan = self._call(_differentiated(density), rows)
        self._tally.add(is_nan, with_gradient)
        uncounted = [] if with_gradient else [is_nan.size]

        def gradient_at(points: Any) -> Any:
            if not torch_bridge.is_recording(points):
                return torch_bridge.to_tensor(gradients, points)
            return self._attach(_gradient(density), gradients, points)

        def pull_back(points: Any, cotangent: Any) -> tuple[Any]:
            self._tally.count(0, uncounted.pop() if uncounted else 0)
            return (cotangent[..., None] * gradient_at(points),)

        return torch_bridge.attach([values], pull_back, points)[0], gradient_at(
            points
        ) if with_gradient else None

    def _attach(self, function: OfPoints, outputs: Any, *tensors: Any) -> Any:
        """Turns the function's NumPy outputs at these tensors into tensors, with derivatives of any order."""
        from nssbench.samplers.plugin import torch_bridge

        arrays, structure = jax.tree.flatten(outputs)
        pull_back = functools.partial(self._call, _pulled_back(function, len(tensors)))
        return jax.tree.unflatten(structure, torch_bridge.attach(arrays, pull_back, *tensors))

    def _call(self, function: OfPoints, points: Any, *others: Any) -> Any:
        """Applies the function in compiled form. `others` have the same leading axes as the points."""
        if is_tensor(points):
            from nssbench.samplers.plugin.torch_bridge import to_array

            arrays = [to_array(tensor, self.dtype) for tensor in (points, *others)]
            return self._attach(function, self._call(function, *arrays), points, *others)
        points = points if isinstance(points, Array) else np.asarray(points, self.dtype)
        if points.shape[-1:] != (self.dimension,):
            raise UsageError(
                f"The sampler passed points of shape {points.shape}. Their last axis must be the "
                f"dimension, {self.dimension}."
            )
        if isinstance(points, np.ndarray):
            return self._call_padded(function, points, *others)
        model = self._model_for_jax()
        return _compiled(function, model)(points.astype(model.dtype))

    def _call_padded(self, function: OfPoints, *arrays: np.ndarray) -> Any:
        leading, count = arrays[0].shape[:-1], arrays[0].size // self.dimension
        size = self._padded(count)

        def unpad(output: Array) -> Any:
            # Inside the user's jit even constant points give traced values.
            kept = (output if isinstance(output, Tracer) else np.array(output))[:count]
            return kept.reshape(leading + kept.shape[1:])

        fit: Any = np.reshape if size == count else np.resize
        padded = [fit(array, (size, *array.shape[len(leading) :])) for array in arrays]
        if self._model.calls_host and size > count:
            # A host function is spared a row of NaN.
            padded[0][count:] = np.nan
        errors = callback_errors() if self._model.calls_host else nullcontext()
        with jax.enable_x64(True) if self.dtype == np.float64 else nullcontext(), errors:
            return jax.tree.map(unpad, _compiled(function, self._model)(*padded))

    def _padded(self, size: int) -> int:
        if len(self._batch_sizes) < MAX_BATCH_SIZES:
            self._batch_sizes.add(size)
        return size if size in self._batch_sizes else 1 << max(size - 1, 0).bit_length()

    def _model_for_jax(self) -> Model:
        model = self._model if jax.dtypes.canonicalize_dtype(self.dtype) == self.dtype else self._narrow()
        if model is None or model.has_own_coordinates != self._model.has_own_coordinates:
            raise UsageError(
                "This problem is in float64, and JAX is in 32-bit mode. Call "
                'jax.config.update("jax_enable_x64", True), or ask for precision="float32".'
            )
        return model


def is_tensor(value: Any) -> bool:
    """Whether it is a PyTorch tensor. This does not import PyTorch."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def to_samples(model: Model, points: Array | np.ndarray) -> Array:
    """Maps points with any leading axes to the prior's own coordinates."""
    return jnp.vectorize(model.to_sample, signature="(d)->(n)")(points)


def _compiled(function: OfPoints, model: Model) -> Callable[..., Any]:
    def of_points(*arrays: Array) -> Any:
        # A GPU would otherwise round matrix products.
        with jax.default_matmul_precision("highest"):
            return function(model, *arrays)

    return model.cached(function, lambda: jax.jit(of_points))


def _draw(model: Model, keys: Array) -> Array:
    return jax.vmap(model.sample_prior)(keys)


def _unchanged(model: Model, points: Array) -> Array:
    return points


def _log_prior(model: Model, points: Array) -> Array:
    return jnp.vectorize(model.log_prior, signature="(d)->()")(points)


def _log_likelihood(model: Model, points: Array) -> tuple[Array, Array]:
    evaluated, is_nan = model.evaluate(points.reshape(-1, model.dimension))
    return evaluated.log_likelihood.reshape(points.shape[:-1]), is_nan.reshape(points.shape[:-1])


def _log_density(model: Model, points: Array) -> tuple[Array, Array]:
    log_likelihood, is_nan = _log_likelihood(model, points)
    return _log_prior(model, points) + log_likelihood, is_nan


@functools.cache
def _differentiated(density: OfPoints) -> OfPoints:
    def with_gradient(model: Model, points: Array) -> tuple[Array, Array, Array]:
        try:
            values, pull_back, is_nan = jax.vjp(functools.partial(density, model), points, has_aux=True)
            (gradients,) = pull_back(jnp.ones_like(values))
        except Exception as error:
            raise UsageError(
                f"The sampler asked for a gradient, which JAX cannot take of this target "
                f"({first_line(error)}). Use a sampler that needs none, or detach a PyTorch tensor."
            ) from error
        # A NaN here would spoil a loss that masks these points out.
        return values, jnp.where(values[..., None] > -jnp.inf, gradients, 0), is_nan

    return with_gradient


@functools.cache
def _gradient(density: OfPoints) -> OfPoints:
    return lambda model, points: _differentiated(density)(model, points)[1]


@functools.cache
def _pulled_back(function: OfPoints, num_inputs: int) -> OfPoints:
    """The vector-Jacobian product, as a function of the inputs and then of a cotangent for each output."""

    def product(model: Model, *arguments: Array) -> Any:
        inputs, cotangents = arguments[:num_inputs], list(arguments[num_inputs:])
        return jax.vjp(lambda *inputs: jax.tree.leaves(function(model, *inputs)), *inputs)[1](cotangents)

    return product
