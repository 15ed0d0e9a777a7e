"""The two ways to advance a batch of slice chains by one batched likelihood call, which is a tick.

Each chain is a small state machine. It finds the left end of its bracket, then the right, then shrinks the
bracket, then starts its next step. So no chain waits for another's phase.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.model.model import Counts, Model, Points
from nssbench.samplers.kernels.forms import PROBES_AHEAD
from nssbench.samplers.kernels.kernel import Density

# A chain's phase. Each failed shrink adds one to it.
LEFT, RIGHT, SHRINK = 0, 1, 2
EVENTS = ("likelihood_evals", "nan_evals", "capped_brackets", "long_sides", "null_moves")
# A side that needs this step out counts among the `long_sides`. It is the cap in the paper's text.
LONG_SIDE = 10


class Caps(NamedTuple):
    """The most widths that a bracket may span, and the most shrinks before a null move."""

    max_widths: int
    max_shrinks: int

    @property
    def probes_ahead(self) -> int:
        """The probes of one chain in a tick that looks ahead. They cover all possible ends of a bracket."""
        return max(PROBES_AHEAD, self.max_widths + 1)


class Brackets(NamedTuple):
    """Where each chain is in its walk.

    `left` and `right` are in widths: from the first bracket's left end while widening, then from the point.
    """

    points: Points
    step: Array
    phase: Array
    left: Array
    right: Array
    counts: Counts

    @classmethod
    def start(cls, points: Points) -> "Brackets":
        """Returns chains that are about to take their first step from these points."""
        zeros, left = jnp.zeros(len(points.position), jnp.int32), jnp.zeros_like(points.log_prior)
        return cls(points, zeros, zeros + LEFT, left, left + 1, dict.fromkeys(EVENTS, zeros))

    def packed(self) -> "Packed":
        """Returns the same in three arrays. A loop launches a kernel for each array that it carries."""
        position, *log_densities = self.points
        integers = [self.step, self.phase, *(self.counts[name] for name in EVENTS)]
        return Packed(position, jnp.stack([*log_densities, self.left, self.right]), jnp.stack(integers))

    def advanced(
        self, points: Points, restart: Array, phase: Array, left: Array, right: Array, *events: Array
    ) -> "Brackets":
        """Returns the state after a tick, with its `EVENTS` counted. Chains that `restart` begin a step."""
        return Brackets(
            points,
            self.step + restart,
            jnp.where(restart, LEFT, phase),
            jnp.where(restart, 0, left),
            jnp.where(restart, 1, right),
            {name: self.counts[name] + event for name, event in zip(EVENTS, events, strict=True)},
        )


class Packed(NamedTuple):
    """`Brackets`, with its vectors of one type as the rows of one array."""

    position: Array
    reals: Array
    integers: Array

    def unpacked(self) -> Brackets:
        (*log_densities, left, right), (step, phase, *counts) = self.reals, self.integers
        points = Points(self.position, *log_densities)
        return Brackets(points, step, phase, left, right, dict(zip(EVENTS, counts, strict=True)))


class Line(NamedTuple):
    """The random choices of the step that each chain is taking.

    Attributes:
        active: Whether the chain has a step left.
        direction: The line's direction, one width long.
        offset: The point's place in the first bracket, between 0 and 1.
        leftmost: The furthest that the bracket's left end may go, which is a whole number up to 0. The
            right end may reach `leftmost + max_widths`. The random split keeps a capped step reversible.
        level: The log density that defines the slice.
    """

    active: Array
    direction: Array
    offset: Array
    leftmost: Array
    level: Array


def probe_once(
    key: Array, model: Model, density: Density, caps: Caps, line: Line, brackets: Brackets
) -> Brackets:
    """Advances each chain by the one probe that it needs next."""
    points, _, phase, left, right, _ = brackets
    at_left, at_right, shrinking = phase == LEFT, phase == RIGHT, phase >= SHRINK
    fraction = jax.random.uniform(key, left.shape, model.dtype)
    probe = jnp.where(at_left, left, jnp.where(at_right, right, left + fraction * (right - left)))
    distance = probe - jnp.where(shrinking, 0, line.offset)
    trial, is_nan = model.evaluate(points.position + distance[:, None] * line.direction, line.active)
    inside = line.active & (density(trial) >= line.level)

    has_room = jnp.where(at_left, left > line.leftmost, right < line.leftmost + caps.max_widths)
    widen = inside & ~shrinking & has_room
    accept = inside & shrinking
    give_up = line.active & ~inside & (phase == SHRINK + caps.max_shrinks - 1)
    is_long = inside & ~shrinking & _is_far_end(probe)
    shift = jnp.where(at_right & ~widen, line.offset, 0)
    return brackets.advanced(
        trial.where(accept, points),
        accept | give_up,
        phase + ~widen,
        jnp.where(shrinking & (probe < 0), probe, left - (widen & at_left) - shift),
        jnp.where(shrinking & (probe >= 0), probe, right + (widen & at_right) - shift),
        *(line.active, line.active & is_nan, inside & ~shrinking & ~has_room, is_long, give_up),
    )


def probe_ahead(
    key: Array, model: Model, density: Density, caps: Caps, line: Line, brackets: Brackets
) -> Brackets:
    """Advances each chain through all of its widening, or through `caps.probes_ahead` shrinks.

    The probes are known before any is evaluated. A bracket's ends lie on a grid, and a shrink that follows a
    miss depends only on which side of the point the miss was. Only the probes that `probe_once` would have
    made have any effect, and only they are counted.
    """
    points, _, phase, left, right, _ = brackets
    shrinking, index = phase >= SHRINK, jnp.arange(caps.probes_ahead, dtype=jnp.int32)[:, None]
    grid = line.leftmost + index.astype(model.dtype)
    shrinks = []
    for fraction in jax.random.uniform(key, grid.shape, model.dtype):
        shrinks.append(probe := left + fraction * (right - left))
        left, right = jnp.where(probe < 0, probe, left), jnp.where(probe < 0, right, probe)
    distances = jnp.where(shrinking, jnp.stack(shrinks), grid - line.offset)
    positions = points.position + distances[..., None] * line.direction
    trials, is_nan = model.evaluate(positions.reshape(-1, model.dimension))
    inside = density(trials).reshape(grid.shape) >= line.level

    at_cap = (index == 0) | (index == caps.max_widths)
    is_end = ~inside | at_cap
    left_end = jnp.where(is_end & (grid <= 0), grid, -jnp.inf).max(axis=0)
    right_end = jnp.where(is_end & (grid > 0), grid, jnp.inf).min(axis=0)

    last_allowed = SHRINK + caps.max_shrinks - 1 - phase
    first_inside = jnp.where(inside, index, len(index)).min(axis=0)
    last = jnp.minimum(first_inside, last_allowed)
    restart = line.active & shrinking & (last < len(index))
    accept = restart & (last == first_inside)
    chosen = trials.take(jnp.where(accept, last, 0) * len(phase) + jnp.arange(len(phase)))

    used = line.active & jnp.where(shrinking, index <= last, (left_end <= grid) & (grid <= right_end))
    widens = used & ~shrinking & inside
    counted = (used, used & is_nan.reshape(grid.shape), widens & at_cap, widens & _is_far_end(grid))
    return brackets.advanced(
        chosen.where(accept, points),
        restart,
        jnp.where(shrinking, phase + len(index), SHRINK),
        jnp.where(shrinking, left, left_end - line.offset),
        jnp.where(shrinking, right, right_end - line.offset),
        *(events.sum(axis=0, dtype=jnp.int32) for events in counted),
        restart & ~accept,
    )


def _is_far_end(end: Array) -> Array:
    """Whether a bracket's end is one step short of `LONG_SIDE` steps out. The first ends are at 0 and 1."""
    return (end == 1 - LONG_SIDE) | (end == LONG_SIDE)
