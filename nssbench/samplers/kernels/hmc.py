"""BlackJAX's HMC on a tempered density, tuned from the population (Buchholz, Chopin and Jacob 2021)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.model.model import Model, Points
from nssbench.samplers.kernels.kernel import Cloud, Kernel, Tempered
from nssbench.samplers.kernels.metropolis import count_moves

# The standard deviation of ln of the factor that each redrawn step size is multiplied by.
STEP_SIZE_JITTER = 0.6
# A third of the trajectories are rejected and the others can overshoot the mean, and a wider covariance draws
# neither kind inwards. So a move is a diffusion only if it keeps clearly more correlation than a third.
MIN_DIFFUSIVE_MEMORY = 0.5


def hmc_kernel(model: Model, num_chains: int, num_steps: int, num_leapfrog: int) -> Kernel:
    """Returns the kernel that takes `num_steps` HMC transitions of `num_leapfrog` leapfrog steps each.

    The inverse mass matrix is the population's covariance, and each of `num_chains` has its own step size.
    After a move the step sizes are resampled in proportion to the root of the expected squared jump
    that each achieved, and jittered. They never depend on where the chain that gets one is. The root and
    a wide jitter keep a few long jumps from driving out the short steps that a narrow mode needs.
    """

    # BlackJAX takes long to import, and the other SMC samplers do without it.
    import blackjax

    def initial_step_sizes(key: Array) -> Array:
        return 10 ** jax.random.uniform(key, (num_chains,), model.dtype, -2.0, 0.0)

    def move(key: Array, points: Points, density: Tempered, cloud: Cloud, step_sizes: Array) -> Any:
        def chain(keys: Array, position: Array, step_size: Array) -> tuple[Array, Array, Array]:
            # Whitening about the start is that mass matrix, with nothing to invert.
            def log_density(whitened: Array) -> Array:
                return model.log_posterior(position + cloud.factor @ whitened, density.beta)

            hmc = blackjax.hmc(log_density, step_size, jnp.ones_like(position), num_leapfrog)

            def step(state: Any, key: Array) -> Any:
                moved, info = hmc.step(key, state)
                jump = info.acceptance_rate * jnp.sum((info.proposal.position - state.position) ** 2)
                return moved, (jnp.where(jnp.isfinite(jump), jump, 0.0), info.is_accepted)

            state, (jumps, accepted) = jax.lax.scan(step, hmc.init(jnp.zeros_like(position)), keys)
            return position + cloud.factor @ state.position, jnp.sqrt(jumps.mean()), accepted.sum()

        move_key, choice_key, jitter_key = jax.random.split(key, 3)
        keys = jax.random.split(move_key, (num_chains, num_steps))
        positions, jumps, accepted = jax.vmap(chain)(keys, points.position, step_sizes)
        moved, is_nan = model.evaluate(positions)

        best = jax.random.choice(choice_key, step_sizes, (num_chains,), p=jumps / jumps.sum())
        jitter = jnp.exp(STEP_SIZE_JITTER * jax.random.normal(jitter_key, (num_chains,), model.dtype))
        step_sizes = jnp.where(jumps.sum() > 0, best * jitter, step_sizes / 10)
        gradients = num_chains * (num_steps * num_leapfrog + 1)
        counts = {
            "likelihood_evals": jnp.asarray(gradients + num_chains),
            "gradient_evals": jnp.asarray(gradients),
            "nan_evals": is_nan,
        }
        return moved, step_sizes, counts | count_moves(accepted)

    return Kernel(move, initial_step_sizes, MIN_DIFFUSIVE_MEMORY)
