"""All that a sampler sees of a target: a prior and a likelihood over flat vectors."""

import hashlib
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.arcs import NO_ARCS, AnyArcs
from nssbench.model.batching import Batching
from nssbench.model.compiling import current_device
from nssbench.model.keys import make_key
from nssbench.model.tracing import Traced, trace

# A prior's smaller constants stay in its code, where the compiler simplifies them.
MIN_PRIOR_DATA = 4096
# Where the log prior is rounded by more nats than this, no likelihood may make up for it.
MAX_ROUNDING_NATS = 0.1

Flat = Callable[[Array], Array]
Made = TypeVar("Made")
Counts = dict[str, Array]
"""Counters by name. The driver adds them up over chains and steps."""


class Points(NamedTuple):
    """A batch of evaluated points, one row each, as JAX arrays on the device or NumPy arrays on the host."""

    position: Any
    log_prior: Any
    log_likelihood: Any

    def take(self, rows: Any) -> "Points":
        return Points(*(column[rows] for column in self))

    def fold(self, arcs: AnyArcs) -> "Points":
        return self._replace(position=arcs.fold(self.position))

    def where(self, mask: Array, other: "Points") -> "Points":
        """These points where `mask` holds, and the other's elsewhere."""
        return Points(
            jnp.where(mask[:, None], self.position, other.position),
            jnp.where(mask, self.log_prior, other.log_prior),
            jnp.where(mask, self.log_likelihood, other.log_likelihood),
        )


def _no_map(scores: Array) -> Array:
    raise NotImplementedError("the model was built without one")


def _unchanged(position: Array) -> Array:
    return position


def _flat_likelihood(sample: Array) -> Array:
    return jnp.zeros((), sample.dtype)


@dataclass(frozen=True, eq=False)
class Model:
    """A prior and a likelihood, as functions of one flat position.

    A position is in the coordinates that a sampler moves in, and a sample is in the prior's own. To compile
    a function of a model, pass `traced` as an argument to `nssbench.model.compiling.call`.

    Attributes:
        dimension: The length of a position.
        dtype: The run's precision.
        sample_prior: Maps a random key to a position that follows the prior.
        log_prior: The prior's density at a position, which is -inf outside its support.
        likelihood: The user's ln L at a sample. It may be NaN, which `evaluate` makes -inf.
        to_sample: Maps a position to its sample.
        to_support: The same, but it gives some sample within the support for a position outside. None if
            `to_sample` does so already.
        from_normal: Maps standard normal scores to a position that follows the prior. Only peers use it,
            and it raises if the prior has no such map.
        unconstrained: The same model over all of ℝᵈ, with the Jacobian in its prior.
        unrolled: If some parameters are periodic, the same model with them going on past their bounds.
        arcs: In that one, a turn of each periodic coordinate.
        recasting: A `Recasting`, which gives it in further coordinates, if a part of the prior has any.
        exchangeable: The blocks of a sample's columns that are declared to swap.
        warnings: What is amiss with every run on it.
        is_box: Whether the prior is uniform in a box, in these coordinates.
        is_fragile: Whether these coordinates lose a part of the prior, so that our samplers must move in
            `unconstrained`.
        is_bare: Whether the prior is only the starting distribution of a bare density.
        min_prior_data: The size from which the prior's constants are data, and not code.
        batching: How a batch of likelihood calls is carried out.
        calls_host: Whether the likelihood calls Python. It is then spared the points that nobody needs.
        likelihood_digest: A digest of the likelihood's code and data.
    """

    dimension: int
    dtype: np.dtype
    sample_prior: Flat
    log_prior: Flat
    likelihood: Flat = _flat_likelihood
    to_sample: Flat = _unchanged
    to_support: Flat | None = None
    from_normal: Flat = _no_map
    unconstrained: "Model | None" = None
    unrolled: "Model | None" = None
    arcs: AnyArcs = NO_ARCS
    recasting: Any = None
    exchangeable: tuple[tuple[int, ...], ...] = ()
    warnings: tuple[str, ...] = ()
    is_box: bool = False
    is_fragile: bool = False
    is_bare: bool = False
    min_prior_data: int = MIN_PRIOR_DATA
    batching: Batching = field(default_factory=Batching)
    calls_host: bool = False
    likelihood_digest: str = ""
    _made: dict[Hashable, Any] = field(default_factory=dict, init=False)
    _traces: dict[Hashable, tuple[Traced, str]] = field(default_factory=dict)

    def with_fields(self, keep_cache: bool = False, **fields: Any) -> "Model":
        """A copy with these fields changed, here and in its other coordinates."""
        others = {name: getattr(self, name) for name in ("unconstrained", "unrolled")}
        others = {name: other and other.with_fields(keep_cache, **fields) for name, other in others.items()}
        changed = replace(self, **others, **fields)
        if keep_cache:
            object.__setattr__(changed, "_made", self._made)
        return changed

    @property
    def has_own_coordinates(self) -> bool:
        """Whether a position is a sample."""
        return self.to_sample is _unchanged

    @property
    def traced(self) -> "Model":
        """This model as a pytree whose leaves are its data. It lacks other coordinates and `from_normal`."""
        if isinstance(self.log_prior, Traced):
            return self
        return self.cached(Traced, self._trace)

    @property
    def digest(self) -> str:
        """Equal for two models, in any process, only if they have the same code and the same data."""
        parts = [digest for _, digest in self._prior_traces().values()]
        return hashlib.sha256("".join([*parts, self.likelihood_digest]).encode()).hexdigest()

    @property
    def is_opaque(self) -> bool:
        """Whether its prior or its likelihood calls code that tracing cannot see."""
        parts = [self.traced.likelihood, *(traced for traced, _ in self._prior_traces().values())]
        return any(part.code.is_opaque for part in parts)  # type: ignore[attr-defined]

    def cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` gave for this key before. It is kept for later runs with the same data only."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def timed(self, key: Hashable, make: Callable[[], Made]) -> tuple[Made, float]:
        """`cached`, and the seconds that making it took: 0 if the model already had it."""
        is_new, started = key not in self._made, time.perf_counter()
        return self.cached(key, make), is_new * (time.perf_counter() - started)

    def log_likelihood(self, position: Array, is_needed: Array | bool = True) -> Array:
        """ln L at one position. The user's function never sees a sample outside the prior's support."""
        sample = (self.to_support or self.to_sample)(position)
        if not self.calls_host:
            return self.batching.call(self.likelihood, sample)
        is_needed &= self.log_prior(position) > -jnp.inf
        if isinstance(self.likelihood, Traced) and self.likelihood.code.skips_nan:
            sample = jnp.where(is_needed, sample, jnp.nan)
        return jnp.where(is_needed, self.batching.call(self.likelihood, sample), -jnp.inf)

    def evaluate(self, positions: Array, needed: Array | None = None) -> tuple[Points, Array]:
        """One batched likelihood call.

        Args:
            positions: One row a point.
            needed: Which rows matter; by default all. A host function is spared the others, whose values
                the caller must ignore.

        Returns:
            The points, and where the likelihood gave NaN inside the prior's support.
        """
        log_prior = jax.vmap(self.log_prior)(positions)
        log_likelihood = jax.vmap(self.log_likelihood)(positions, *(() if needed is None else (needed,)))
        supported, is_nan = log_prior > -jnp.inf, jnp.isnan(log_likelihood)
        log_likelihood = jnp.where(supported & ~is_nan, log_likelihood, -jnp.inf)
        return Points(positions, log_prior, log_likelihood), supported & is_nan

    def resolves(self, log_prior: Array) -> Array:
        """Whether rounding leaves this log prior its meaning.

        Far out, a bare density's prior and likelihood cancel, and what remains would look like mass.
        """
        return log_prior * jnp.finfo(self.dtype).eps > -MAX_ROUNDING_NATS

    def draw(self, key: Array, size: int) -> tuple[Points, Counts]:
        """Evaluated draws from the prior. None is filtered out, as that would change the prior."""
        points, is_nan = self.evaluate(jax.vmap(self.sample_prior)(jax.random.split(key, size)))
        return points, {
            "likelihood_evals": jnp.asarray(size),
            "nan_evals": is_nan,
            "supported_prior_draws": jnp.isfinite(points.log_prior),
            "finite_prior_draws": jnp.isfinite(points.log_likelihood),
            "infinite_prior_draws": jnp.isposinf(points.log_likelihood),
        }

    def log_posterior(self, position: Array, beta: Array | float = 1.0) -> Array:
        """The unnormalised tempered posterior at one point, for gradient samplers."""
        return self.log_prior(position) + beta * self.log_likelihood(position)

    def _prior_traces(self) -> dict[str, tuple[Traced, str]]:
        """The prior is read once on each device, for all the likelihoods that it is joined to."""
        key, position = (
            jax.eval_shape(lambda: make_key(0)),
            jax.ShapeDtypeStruct((self.dimension,), self.dtype),
        )
        traces = {}
        for name in ("sample_prior", "log_prior", "to_sample", "to_support"):
            if function := getattr(self, name):
                if (reading := (function, key.dtype, current_device())) not in self._traces:
                    example = key if name == "sample_prior" else position
                    self._traces[reading] = trace(function, example, self.min_prior_data)
                traces[name] = self._traces[reading]
        return traces

    def _trace(self) -> "Model":
        functions: dict[str, Any] = {name: traced for name, (traced, _) in self._prior_traces().items()}
        likelihood = self.likelihood
        if not isinstance(likelihood, Traced):
            sample = jax.eval_shape(
                functions["to_sample"], jax.ShapeDtypeStruct((self.dimension,), self.dtype)
            )
            likelihood, _ = trace(likelihood, sample)
        return Model(
            **{name: getattr(self, name) for name in _STATIC},
            **functions,
            likelihood=likelihood,
            arcs=self.arcs,
        )


_STATIC = ("dimension", "dtype", "batching", "calls_host")
_DYNAMIC = ("sample_prior", "log_prior", "likelihood", "to_sample", "to_support", "arcs")
jax.tree_util.register_pytree_node(
    Model,
    lambda model: (
        [getattr(model, name) for name in _DYNAMIC],
        tuple(getattr(model, name) for name in _STATIC),
    ),
    lambda static, dynamic: Model(**dict(zip(_STATIC + _DYNAMIC, (*static, *dynamic), strict=True))),
)
