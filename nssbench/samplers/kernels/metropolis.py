"""Metropolis-Hastings kernels with Gaussian proposals shaped by the population."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nssbench.samplers.kernels.kernel import Cloud, Density, Kernel
from nssbench.samplers.model import Counts, Model, Points

OPTIMAL_WALK_SCALE = 2.38


def random_walk_kernel(model: Model, num_steps: int, covariance_scale: float | None) -> Kernel:
    """Proposes with the population's covariance times `covariance_scale`; None means 2.38²/d."""
    scale = (covariance_scale or OPTIMAL_WALK_SCALE**2 / model.dimension) ** 0.5

    def move(key: Array, points: Points, density: Density, cloud: Cloud, tuning: Any) -> Any:
        def propose(position: Array, noise: Array) -> tuple[Array, Array]:
            return position + noise @ (scale * cloud.factor.T), no_correction

        no_correction = jnp.zeros_like(points.log_prior)
        points, counts = _metropolis(key, model, density, points, no_correction, propose, num_steps)
        return points, tuning, counts

    return Kernel(move)


def independence_kernel(model: Model, num_steps: int) -> Kernel:
    """Proposes from the Gaussian fitted to the population, wherever the chain is."""

    def move(key: Array, points: Points, density: Density, cloud: Cloud, tuning: Any) -> Any:
        def propose(position: Array, noise: Array) -> tuple[Array, Array]:
            return cloud.mean + noise @ cloud.factor.T, -0.5 * jnp.sum(noise**2, axis=1)

        whitened = solve_triangular(cloud.factor, (points.position - cloud.mean).T, lower=True)
        log_proposal = -0.5 * jnp.sum(whitened**2, axis=0)
        points, counts = _metropolis(key, model, density, points, log_proposal, propose, num_steps)
        return points, tuning, counts

    return Kernel(move)


def _metropolis(
    key: Array,
    model: Model,
    density: Density,
    points: Points,
    log_proposal: Array,
    propose: Callable[[Array, Array], tuple[Array, Array]],
    num_steps: int,
) -> tuple[Points, Counts]:
    """`propose` turns standard normal noise into positions and their log proposal densities."""
    zeros = jnp.zeros(len(log_proposal), jnp.int32)

    def step(carry: tuple[Points, Array, Array, Array], keys: Array) -> Any:
        points, log_proposal, accepted, nans = carry
        noise = jax.random.normal(keys[0], points.position.shape, model.dtype)
        position, trial_log_proposal = propose(points.position, noise)
        trial, is_nan = model.evaluate(position)
        log_ratio = density(trial) - density(points) + log_proposal - trial_log_proposal
        accept = jnp.log(jax.random.uniform(keys[1], zeros.shape, model.dtype)) < log_ratio
        log_proposal = jnp.where(accept, trial_log_proposal, log_proposal)
        return (trial.where(accept, points), log_proposal, accepted + accept, nans + is_nan), None

    keys = jax.random.split(key, (num_steps, 2))
    (points, _, accepted, nans), _ = jax.lax.scan(step, (points, log_proposal, zeros, zeros), keys)
    return points, {"likelihood_evals": zeros + num_steps, "nan_evals": nans, "accepted_moves": accepted}
