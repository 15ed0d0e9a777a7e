"""Hit-and-run slice sampling (Neal 2003) as one flat loop.

Each chain is a small state machine: it tests the left end of its bracket, then the right, then
shrinks, then starts its next step. A tick advances every chain by one likelihood evaluation, in
one batched call, so no chain waits for another's phase. The Markov kernel is the usual one.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.samplers.kernels.kernel import Cloud, Density, Kernel
from nssbench.samplers.model import Counts, Model, Points

# A chain's phase. Each failed shrink adds one to it.
LEFT, RIGHT, SHRINK = 0, 1, 2
TICKS_PER_DRAW = 32
MAX_DIRECTION_VALUES = 1 << 22


class Caps(NamedTuple):
    """The most widths that a bracket may span, and the most shrinks before a null move."""

    max_widths: int
    max_shrinks: int


class Chains(NamedTuple):
    """Brackets are in multiples of the step's direction, with the chain's point at 0."""

    points: Points
    step: Array
    phase: Array
    left: Array
    right: Array
    left_limit: Array
    level: Array
    counts: Counts


def slice_kernel(model: Model, num_steps: int, width: float, caps: Caps) -> Kernel:
    """`num_steps` steps along random directions of Mahalanobis length `width`."""

    def move(key: Array, points: Points, density: Density, cloud: Cloud, tuning: Any) -> Any:
        # Directions are drawn in bulk; blocks of steps bound their memory.
        num_blocks = min(num_steps, math.ceil(num_steps * points.position.size / MAX_DIRECTION_VALUES))
        block_steps = math.ceil(num_steps / num_blocks)

        def block(points: Points, inputs: tuple[Array, Array]) -> tuple[Points, Counts]:
            keys, steps_left = inputs
            noise = jax.random.normal(keys[0], (block_steps, *points.position.shape), model.dtype)
            directions = width * (noise @ cloud.factor.T) / jnp.linalg.norm(noise, axis=-1, keepdims=True)
            steps = jnp.minimum(steps_left, block_steps)
            return slice_along(keys[1], model, density, points, directions, steps, caps)

        steps_left = num_steps - block_steps * jnp.arange(num_blocks)
        points, counts = jax.lax.scan(block, points, (jax.random.split(key, (num_blocks, 2)), steps_left))
        return points, tuning, {name: count.sum(axis=0) for name, count in counts.items()}

    return Kernel(move)


def slice_along(
    key: Array,
    model: Model,
    density: Density,
    points: Points,
    directions: Array,
    num_steps: Array | int,
    caps: Caps,
) -> tuple[Points, Counts]:
    """Steps each chain along its directions (step × chain × dimension). The counts are per chain."""
    max_steps, size, _ = directions.shape
    lanes = jnp.arange(size)
    step_key, tick_key = jax.random.split(key)
    offsets, splits, heights = jax.random.uniform(step_key, (3, max_steps, size), model.dtype)
    # One budget of widths, split at random between the two sides, keeps a capped step reversible.
    openings = jnp.stack([-offsets, -offsets - jnp.floor(caps.max_widths * splits), jnp.log1p(-heights)], -1)

    def tick(chains: Chains, uniform: Array) -> Chains:
        points, step, phase, left, right, left_limit, level, counts = chains
        active = step < num_steps
        at_left, at_right, shrinking = phase == LEFT, phase == RIGHT, phase >= SHRINK
        offset = jnp.where(at_left, left, jnp.where(at_right, right, left + uniform * (right - left)))
        direction = directions.at[step, lanes].get(mode="clip")
        trial, is_nan = model.evaluate(points.position + offset[:, None] * direction)
        inside = active & (density(trial) >= level)

        has_room = jnp.where(at_left, left > left_limit + 0.5, right < left_limit + caps.max_widths - 0.5)
        widen = inside & ~shrinking & has_room
        accept = inside & shrinking
        give_up = active & ~inside & (phase == SHRINK + caps.max_shrinks - 1)
        left = jnp.where(shrinking & (offset < 0), offset, left - (widen & at_left))
        right = jnp.where(shrinking & (offset >= 0), offset, right + (widen & at_right))

        points = trial.where(accept, points)
        restart = accept | give_up
        step = step + restart
        new_left, new_limit, depth = openings.at[step, lanes].get(mode="clip").T
        events = {
            "likelihood_evals": active,
            "nan_evals": active & is_nan,
            "capped_brackets": inside & ~shrinking & ~has_room,
            "null_moves": give_up,
        }
        return Chains(
            points,
            step,
            jnp.where(restart, LEFT, phase + ~widen),
            jnp.where(restart, new_left, left),
            jnp.where(restart, new_left + 1, right),
            jnp.where(restart, new_limit, left_limit),
            jnp.where(restart, density(points) + depth, level),
            {name: counts[name] + events[name] for name in counts},
        )

    def unfinished(carry: tuple[Chains, Array]) -> Array:
        return carry[0].step.min() < num_steps

    def draw_and_tick(carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
        first_tick = carry[1]
        uniforms = jax.random.uniform(jax.random.fold_in(tick_key, first_tick), (TICKS_PER_DRAW, size), model.dtype)
        return jax.lax.while_loop(
            lambda carry: unfinished(carry) & (carry[1] < first_tick + TICKS_PER_DRAW),
            lambda carry: (tick(carry[0], uniforms[carry[1] - first_tick]), carry[1] + 1),
            carry,
        )

    zeros = jnp.zeros(size, jnp.int32)
    left, left_limit, depth = openings[0].T
    counts = dict.fromkeys(["likelihood_evals", "nan_evals", "capped_brackets", "null_moves"], zeros)
    chains = Chains(points, zeros, zeros + LEFT, left, left + 1, left_limit, density(points) + depth, counts)
    chains, ticks = jax.lax.while_loop(unfinished, draw_and_tick, (chains, jnp.int32(0)))
    return chains.points, chains.counts | {"slice_steps": chains.step, "lane_evals": zeros + ticks}
