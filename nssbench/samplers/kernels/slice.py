"""Hit-and-run slice sampling (Neal 2003) as one loop of batched likelihood calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.model.model import Counts, Model, Points
from nssbench.samplers.kernels.forms import ChosenForm
from nssbench.samplers.kernels.kernel import Cloud, Density, Kernel
from nssbench.samplers.kernels.slice_ticks import Brackets, Caps, Line, Packed, probe_ahead, probe_once


class TickPlan(NamedTuple):
    """How a form runs its ticks.

    A loop of known length needs no test, so an accelerator runs it without waiting for the host.

    Attributes:
        tick: Advances every chain by one batched likelihood call.
        untested_per_step: The ticks for each step that are run before the first test.
        ticks_per_test: The ticks between two later tests of whether every chain is done.
    """

    tick: Callable[..., Brackets]
    untested_per_step: int
    ticks_per_test: int


# A step takes at least two ticks that look ahead. With single probes it takes about five, and at least three.
SCHEDULES: dict[ChosenForm, TickPlan] = {
    "flat": TickPlan(probe_once, 0, 1),
    "blocks": TickPlan(probe_once, 5, 8),
    "ahead": TickPlan(probe_ahead, 2, 1),
}


def slice_kernel(model: Model, num_steps: int, width: float, caps: Caps, form: ChosenForm = "flat") -> Kernel:
    """Returns the kernel that takes slice steps along random directions, in the population's metric.

    Args:
        model: The prior and the likelihood.
        num_steps: The steps of each chain in one move.
        width: The Mahalanobis length of the first bracket.
        caps: The limits on widening and on shrinking.
        form: How the likelihood calls are laid out. It does not change the Markov kernel.
    """

    def move(key: Array, points: Points, density: Density, cloud: Cloud, tuning: Any) -> Any:
        direction_key, slice_key = jax.random.split(key)
        noise = jax.random.normal(
            direction_key, (len(points.position) + num_steps, model.dimension), model.dtype
        )
        directions = width * (noise @ cloud.factor.T) / jnp.linalg.norm(noise, axis=1, keepdims=True)
        points, counts = slice_along(slice_key, model, density, points, directions, num_steps, caps, form)
        return points, tuning, counts

    return Kernel(move)


def slice_along(
    key: Array,
    model: Model,
    density: Density,
    points: Points,
    directions: Array,
    num_steps: int,
    caps: Caps,
    form: ChosenForm = "flat",
) -> tuple[Points, Counts]:
    """Takes `num_steps` slice steps with each chain, along given directions.

    Chain i takes step j along row i + j of `directions`. It meets no row twice, and a step along
    any fixed line leaves the density invariant, so sharing rows costs the chains no independence.

    Returns:
        The moved points, and the counts. For each chain, `likelihood_evals` is what the algorithm needs and
        `spare_evals` is what was computed besides. For the batch, `sequential_calls` is the number of batched
        likelihood calls and `loop_tests` the number of tests of the loop's condition.
    """
    schedule, size = SCHEDULES[form], len(points.position)
    step_key, tick_key = jax.random.split(key)
    # With the chains along the last axis, a CPU draws and reads these in vectors.
    offsets, splits, heights = jax.random.uniform(step_key, (3, num_steps * size), model.dtype)
    choices = jnp.stack([offsets, -jnp.floor(caps.max_widths * splits), jnp.log1p(-heights)])

    def tick(carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
        brackets, ticks, chains = carry[0].unpacked(), carry[1], jnp.arange(size)
        offset, leftmost, depth = jnp.take(choices, brackets.step * size + chains, axis=1, mode="clip")
        line = Line(
            active=brackets.step < num_steps,
            direction=jnp.take(directions, brackets.step + chains, axis=0, mode="clip"),
            offset=offset,
            leftmost=leftmost,
            level=density(brackets.points) + depth,
        )
        brackets = schedule.tick(jax.random.fold_in(tick_key, ticks), model, density, caps, line, brackets)
        return brackets.packed(), ticks + 1

    def repeat(times: int, carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
        return tick(carry) if times == 1 else jax.lax.fori_loop(0, times, lambda _, carry: tick(carry), carry)

    carry, untested = (Brackets.start(points).packed(), jnp.int32(0)), schedule.untested_per_step * num_steps
    packed, ticks = jax.lax.while_loop(
        lambda carry: carry[0].unpacked().step.min() < num_steps,
        lambda carry: repeat(schedule.ticks_per_test, carry),
        repeat(untested, carry) if untested else carry,
    )
    brackets, computed = packed.unpacked(), ticks * (caps.probes_ahead if form == "ahead" else 1)
    return brackets.points, brackets.counts | {
        "slice_steps": brackets.step,
        "spare_evals": computed - brackets.counts["likelihood_evals"],
        "sequential_calls": ticks,
        "loop_tests": (ticks - untested) // schedule.ticks_per_test + 1,
    }
