"""One HMC transition of a batch, on a density that a neural sampler anneals through."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Carried = TypeVar("Carried")
# The acceptance rate that a step size is tuned to in training, and the pace of that tuning.
TARGET_ACCEPTANCE, TUNING_RATE = 0.65, 0.2
FIRST_STEP = 0.5


def transition(
    key: Array,
    z: Array,
    state: Carried,
    evaluate: Callable[[Array], Carried],
    density: Callable[[Carried], tuple[Array, Array]],
    step: Array,
    num_leapfrog: int,
) -> tuple[Carried, Array]:
    """Returns the new state of each row, and the change that would tune the log of the step size.

    Args:
        key: For the momenta and the test.
        z: The positions.
        state: What `evaluate` gave for them.
        evaluate: Is called once for each leapfrog step.
        density: Gives a state's log density and score.
        step: The step size along each coordinate. Each row jitters it, so that no orbit closes.
        num_leapfrog: The length of the trajectory.
    """
    momentum_key, jitter_key, test_key = jax.random.split(key, 3)
    momentum = jax.random.normal(momentum_key, z.shape, z.dtype)
    step = step * jax.random.uniform(jitter_key, (len(z), 1), z.dtype, 0.3, 1.0)

    def leapfrog(_: Array, carry: tuple[Array, Array, Carried]) -> tuple[Array, Array, Carried]:
        z, momentum, state = carry
        momentum += step / 2 * density(state)[1]
        z += step * momentum
        state = evaluate(z)
        return z, momentum + step / 2 * density(state)[1], state

    _, last, proposed = jax.lax.fori_loop(0, num_leapfrog, leapfrog, (z, momentum, state))
    log_ratio = density(proposed)[0] - density(state)[0] + jnp.sum(momentum**2 - last**2, 1) / 2
    chance = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    is_accepted = jax.random.uniform(test_key, chance.shape, z.dtype) < chance
    state = jax.tree.map(lambda new, old: jax.vmap(jnp.where)(is_accepted, new, old), proposed, state)
    return state, TUNING_RATE * (chance.mean() - TARGET_ACCEPTANCE)
