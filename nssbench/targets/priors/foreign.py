"""A NumPyro or Distrax distribution behind TFP's interface. Its own library draws and evaluates it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tensorflow_probability.substrates.jax import distributions as tfd

from nssbench.errors import UsageError, first_line
from nssbench.samplers.precision import cast
from nssbench.targets.priors.supports import distrax_support, numpyro_support


def library_of(distribution: Any) -> str | None:
    """Told by the base class's name, so that neither library has to be installed."""
    homes = {
        base.__module__.partition(".")[0]
        for base in type(distribution).__mro__
        if base.__name__ == "Distribution"
    }
    return next(iter(homes & {"numpyro", "distrax"}), None)


def adapt(source: Any, dtype: Any = None) -> "Foreign":
    """By default at the precision of the source's own draws."""
    # A product is taken over every batch axis anyway, and the bare factors keep their quantiles.
    while library_of(source) == "numpyro" and type(source).__name__ == "Independent":
        source = source.base_dist
    # Refuses a discrete or unknown support by name.
    _support(source)
    try:
        draw = jax.eval_shape(lambda key: _draw(source, key, ()), jax.random.key(0))
    except Exception as error:
        raise UsageError(
            f"The prior {type(source).__name__} cannot be sampled ({first_line(error)}). Use a proper prior."
        ) from error
    return Foreign(source, np.zeros((), dtype or draw.dtype))


class Foreign(tfd.Distribution):
    """Works at the precision of `zero`, which `cast` changes as it would any other parameter."""

    def __init__(self, source: Any, zero: np.ndarray) -> None:
        self._source = jax.tree.map(lambda leaf: _cast_array(leaf, zero.dtype), source)
        self._is_numpyro = library_of(source) == "numpyro"
        super().__init__(
            dtype=zero.dtype.type,
            reparameterization_type=tfd.NOT_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=True,
            parameters={"source": source, "zero": zero},
            name=type(source).__name__,
        )

    def _batch_shape(self) -> tuple[int, ...]:
        return tuple(self._source.batch_shape)

    def _event_shape(self) -> tuple[int, ...]:
        return tuple(self._source.event_shape)

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _sample_n(self, n: int, seed: Array) -> Array:
        return _draw(self._source, seed, (int(n),)).astype(self.dtype)

    def _log_prob(self, value: Array) -> Array:
        # Both libraries have densities that stay finite outside their support.
        if self._is_numpyro:
            inside = self._source.support(value)
        else:
            free = _support(self._source).inverse(value)
            inside = ~jnp.isnan(free).any(axis=range(-len(self._event_shape()), 0))
        return jnp.where(inside, self._source.log_prob(value), -jnp.inf).astype(self.dtype)

    def _cdf(self, value: Array) -> Array:
        return self._elementwise().cdf(value).astype(self.dtype)

    def _quantile(self, level: Array) -> Array:
        return self._elementwise().icdf(level).astype(self.dtype)

    def _elementwise(self) -> Any:
        """Only NumPyro has quantiles. Its `expand` hides them."""
        if not self._is_numpyro:
            raise NotImplementedError("Distrax has no quantile functions")
        return (
            self._source.base_dist if type(self._source).__name__ == "ExpandedDistribution" else self._source
        )

    def _default_event_space_bijector(self) -> Any:
        return _support(self._source)


def _cast_array(leaf: Any, dtype: np.dtype) -> Any:
    """A Python number follows the precision of whatever it meets."""
    return leaf if isinstance(leaf, float) and not isinstance(leaf, np.generic) else cast(leaf, dtype)


def _support(source: Any) -> Any:
    return numpyro_support(source) if library_of(source) == "numpyro" else distrax_support(source)


def _draw(source: Any, key: Array, shape: tuple[int, ...]) -> Array:
    if library_of(source) == "numpyro":
        return source.sample(key, shape)
    return source.sample(seed=key, sample_shape=shape)
