"""The target in coordinates where a fitted Gaussian is standard, and roughly normalised."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.model.model import Model

# The length of a difference of two scores, in widths of a mode. It balances rounding against curvature.
DIFFERENCE = {"float32": 1e-2, "float64": 1e-5}


class Normal(NamedTuple):
    """Independent normal coordinates. The mean may have a row for each draw."""

    mean: Array | float = 0.0
    scale: Array | float = 1.0

    def log_prob(self, rows: Array) -> Array:
        return self.log_prob_of_noise((rows - self.mean) / self.scale)

    def log_prob_of_noise(self, noise: Array) -> Array:
        """The density at `mean + scale * noise`."""
        constants = (jnp.log(self.scale) + math.log(2 * math.pi) / 2) * jnp.ones(noise.shape[-1], noise.dtype)
        return -jnp.sum(noise**2, -1) / 2 - jnp.sum(constants, -1)


class Point(NamedTuple):
    """Evaluated points, one row each.

    Attributes:
        z: The whitened coordinates.
        log_density: The target's density in them, over `exp(Frame.level)`. It is -inf where it has none.
        score: Its gradient, or 0 where that is not finite.
        log_likelihood: As the user's function gave it, which may be NaN.
    """

    z: Array
    log_density: Array
    score: Array
    log_likelihood: Array


class Frame(NamedTuple):
    """The map from whitened coordinates z to positions, `centre + factor z`.

    Attributes:
        factor: A lower triangular matrix, or in many dimensions only its diagonal.
        width: That of one mode along each z. It is about 1 unless the Gaussian covers several.
        level: A rough ln Z, which is taken out of the density.
    """

    centre: Array
    factor: Array
    width: Array
    level: Array

    @property
    def log_volume(self) -> Array:
        return jnp.log(jnp.diag(self.factor) if self.factor.ndim == 2 else self.factor).sum()

    def position(self, z: Array) -> Array:
        return self.centre + (z @ self.factor.T if self.factor.ndim == 2 else z * self.factor)

    def whiten(self, positions: Array) -> Array:
        offsets = positions - self.centre
        if self.factor.ndim == 1:
            return offsets / self.factor
        return jax.scipy.linalg.solve_triangular(self.factor, offsets.T, lower=True).T


class Whitened(NamedTuple):
    """A model in a frame."""

    model: Model
    frame: Frame

    def noise(self, key: Array, *shape: int) -> Array:
        """Standard normal rows."""
        return jax.random.normal(key, (*shape, self.model.dimension), self.model.dtype)

    def evaluate(self, z: Array, through_score: bool = False) -> Point:
        """One call for each row. The density can be differentiated, at no further call.

        The score counts as a constant, unless `through_score`. Its derivative is then a difference of two
        scores, which costs one more call a row, and so needs no second derivative of the likelihood.
        """
        return _differentiable(through_score, self, z)

    def evaluate_values(self, z: Array) -> Point:
        """The same with no gradient, so the scores are 0."""
        values, log_likelihood = jax.vmap(self._log_posterior)(self.frame.position(z))
        return self._point(z, values, jnp.zeros_like(z), log_likelihood)

    def _evaluate(self, z: Array) -> Point:
        with_gradient = jax.vmap(jax.value_and_grad(self._log_posterior, has_aux=True))
        (values, log_likelihood), gradients = with_gradient(self.frame.position(z))
        factor = self.frame.factor
        return self._point(
            z, values, gradients @ factor if factor.ndim == 2 else gradients * factor, log_likelihood
        )

    def _log_posterior(self, position: Array) -> tuple[Array, Array]:
        log_prior, log_likelihood = self.model.log_prior(position), self.model.log_likelihood(position)
        is_resolved = self.model.resolves(log_prior)
        log_likelihood = jnp.where(is_resolved, log_likelihood, jnp.minimum(log_likelihood, 0))
        return log_prior + log_likelihood, jnp.where(log_prior > -jnp.inf, log_likelihood, -jnp.inf)

    def _point(self, z: Array, values: Array, score: Array, log_likelihood: Array) -> Point:
        values = jnp.where(jnp.isnan(values), -jnp.inf, values + (self.frame.log_volume - self.frame.level))
        score = jnp.where(jnp.isfinite(score) & jnp.isfinite(values)[:, None], score, 0)
        return Point(z, values, score, log_likelihood)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _differentiable(through_score: bool, space: Whitened, z: Array) -> Point:
    return space._evaluate(z)


def _forward(through_score: bool, space: Whitened, z: Array) -> tuple[Point, tuple[Whitened, Array, Array]]:
    point = space._evaluate(z)
    return point, (space, z, point.score)


def _backward(through_score: bool, kept: tuple[Whitened, Array, Array], slope: Point) -> tuple[None, Array]:
    space, z, score = kept
    total = slope.z + slope.log_density[:, None] * score
    if through_score:
        # The Hessian is symmetric, so its product with a cotangent is the score's change along that.
        length = jnp.linalg.norm(slope.score / space.frame.width, axis=1, keepdims=True)
        length /= DIFFERENCE[z.dtype.name]
        nearby = space._evaluate(z + slope.score / jnp.where(length > 0, length, 1))
        total += (nearby.score - score) * length
    return None, total


_differentiable.defvjp(_forward, _backward)
