"""The map from the unit cube to a prior, which other nested sampling libraries take in place of a density.

It has two halves: `ndtri` takes the cube to standard normal scores, and `Model.from_normal` takes those
to the prior. The first half is always in float64, as a float32 cube ends 5.3 standard deviations out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from nssbench.errors import UsageError, first_line
from nssbench.model.arcs import Arcs
from nssbench.model.batching import in_blocks
from nssbench.model.compiling import current_options
from nssbench.model.model import Model

BLOCK = 1024


def check_unit_cube(model: Model) -> None:
    """Raises UsageError if some part of the prior has no quantile function."""
    try:
        jax.eval_shape(model.from_normal, jax.ShapeDtypeStruct((model.dimension,), model.dtype))
    except Exception as error:
        raise UsageError(
            f"This sampler needs a map from the unit cube to the prior, and there is none "
            f"({first_line(error)[:120]}). Build the prior from distributions that have a quantile "
            "function, or use a sampler that needs no map, such as nss."
        ) from error


def periodic_axes(model: Model) -> np.ndarray:
    """Whether each axis of the cube belongs to a periodic parameter, so that its two faces are the same."""
    arcs = model.unrolled and model.unrolled.arcs
    return np.asarray(arcs.period) > 0 if isinstance(arcs, Arcs) else np.zeros(model.dimension, bool)


def log_likelihood_at(model: Model, scores: Array) -> Array:
    """The log likelihood for one vector of scores. A quantile that overflows has zero likelihood."""
    position = model.from_normal(scores)
    return jnp.where(jnp.isfinite(position).all(), model.log_likelihood(position), -jnp.inf)


def samples_at(model: Model, units: np.ndarray) -> np.ndarray:
    """Rows of the unit cube in the prior's own coordinates."""
    of_rows = jax.vmap(lambda row: model.to_sample(model.from_normal(row)))
    to_samples = jax.jit(of_rows, compiler_options=current_options())
    return in_blocks(model.cached(samples_at, lambda: to_samples), ndtri(units).astype(model.dtype), BLOCK)
