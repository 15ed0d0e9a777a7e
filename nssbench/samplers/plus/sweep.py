"""The compiled move of `nss_plus`: slice steps along the axes of each chain's mode."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.arcs import AnyArcs
from nssbench.model.keys import make_key
from nssbench.model.model import Model, Points

# In standard deviations. A slice is about 3.2 long, and a bracket that is too wide costs only its log.
WIDTH = 8.0
# A multiple of every form's probes, so that all forms give up at the same point.
MAX_SHRINKS = 96
# A NaN this far down the prior goes uncounted, as the map from ℝᵈ overflows there.
NEGLIGIBLE_NATS = 15.0
MAX_ROUNDING_NATS = 0.1
# For each form of the step: a chain's probes in one likelihood call, and the calls between two tests.
LAYOUTS = {"flat": (1, 1), "blocks": (1, 8), "ahead": (12, 4)}
COUNTERS = ("likelihood_evals", "nan_evals", "null_moves")


class Level(NamedTuple):
    """The prior times the likelihood to the power `beta`, where the likelihood is above `threshold`."""

    threshold: Any
    beta: Any

    def __call__(self, points: Points) -> Any:
        """The log density at these points, on the host or on the device."""
        where: Any = np.where if isinstance(points.log_prior, np.ndarray) else jnp.where
        is_above = points.log_likelihood > self.threshold
        return where(
            is_above, points.log_prior + self.beta * where(is_above, points.log_likelihood, 0), -np.inf
        )


POSTERIOR = Level(-np.inf, 1.0)


def evaluate(model: Model, arcs: AnyArcs, positions: Array, needed: Array) -> tuple[Points, Array]:
    """`Model.evaluate`, with a prior that vanishes outside one turn of each periodic coordinate.

    It also vanishes so far out that rounding swamps it. A bare density's prior and likelihood cancel there,
    and what remains of their sum would look like mass.
    """
    points, is_nan = model.evaluate(positions, needed)
    is_resolved = points.log_prior * np.finfo(model.dtype).eps > -MAX_ROUNDING_NATS
    log_prior = arcs.restrict(positions, jnp.where(is_resolved, points.log_prior, -jnp.inf))
    return points._replace(log_prior=log_prior), is_nan & needed


def differentiate(model: Model, arcs: AnyArcs, positions: Array, power: Array) -> Array:
    """The gradient of the log prior plus `power` times ln L, then those two, flat for one quick transfer."""

    def total(positions: Array) -> tuple[Array, Points]:
        points, _ = evaluate(model, arcs, positions, jnp.ones(len(positions), bool))
        return jnp.sum(points.log_prior + power * points.log_likelihood), points

    slopes, points = jax.grad(total, has_aux=True)(positions)
    return jnp.concatenate([jnp.where(jnp.isfinite(slopes), slopes, 0).ravel(), *points[1:]])


class _Lanes(NamedTuple):
    """Slice steps in progress. `left` and `right` are the bracket that remains if all `probes` fail."""

    points: Points
    step: Array
    shrinks: Array
    left: Array
    right: Array
    height: Array
    probes: Array
    counts: tuple[Array, ...]
    ticks: Array


@dataclass(frozen=True)
class Sweep:
    """Slice steps along successive axes, each in a wide bracket that only shrinks.

    Each step is reversible (Neal 2003). A chain starts at a random axis and goes up or down the list, so
    an order is as likely as its reverse, and the sweep is reversible too. Where a probe falls depends only
    on the signs of those before it, so a call can evaluate several ahead and keep the first success.

    Attributes:
        form: A key of `LAYOUTS`. Every form is the same Markov kernel.
    """

    form: str

    def __call__(
        self, model: Model, arcs: AnyArcs, level: Level, axes: Array, start: Points, plan: Array, seed: Array
    ) -> tuple[Points, tuple[Array, ...], Array]:
        """Moves a batch of chains.

        Args:
            model: The traced model.
            arcs: The turns that periodic coordinates stay within.
            level: The density to leave invariant.
            axes: The d axes of each mode in turn, one a row, in units of a standard deviation.
            start: Where the chains are.
            plan: Four rows, with each chain's mode, first axis, direction (±1) and number of steps.
            seed: An integer that fixes the random numbers.

        Returns:
            The moved chains, each chain's `COUNTERS`, and the points a chain that were computed.
        """
        size, dimension = start.position.shape
        num_probes, num_calls = LAYOUTS[self.form]
        modes, first_axis, stride, num_steps = plan
        key = make_key(seed)

        # Aiming ends a tick, so that XLA stores the probes and does not work them out for each coordinate.
        def aim(lanes: _Lanes) -> _Lanes:
            shape = (2 + num_probes, size)
            offset, depth, *fractions = jax.random.uniform(
                jax.random.fold_in(key, lanes.ticks), shape, model.dtype
            )
            is_new = lanes.shrinks == 0
            left, right = jnp.where(is_new, -offset, lanes.left), jnp.where(is_new, 1 - offset, lanes.right)
            height = jnp.where(is_new, level(lanes.points) + jnp.log1p(-depth), lanes.height)
            probes = []
            for fraction in fractions:
                probes.append(probe := left + fraction * (right - left))
                left, right = jnp.where(probe < 0, probe, left), jnp.where(probe < 0, right, probe)
            return lanes._replace(left=left, right=right, height=height, probes=jnp.stack(probes))

        def tick(lanes: _Lanes) -> _Lanes:
            points, active = lanes.points, lanes.step < num_steps
            row = modes * dimension + jax.lax.rem(
                first_axis + stride * lanes.step + dimension, jnp.int32(dimension)
            )
            positions = points.position + WIDTH * lanes.probes[..., None] * axes.at[row].get(mode="clip")
            trials, is_nan = evaluate(
                model, arcs, positions.reshape(-1, dimension), jnp.tile(active, num_probes)
            )
            evals, nans, nulls = lanes.counts
            moved, is_open = points, active
            for index in range(num_probes):
                rows = slice(index * size, (index + 1) * size)
                trial = Points(*(column[rows] for column in trials))
                accept = is_open & (level(trial) >= lanes.height)
                evals += is_open
                nans += is_open & is_nan[rows] & (trial.log_prior > points.log_prior - NEGLIGIBLE_NATS)
                moved, is_open = trial.where(accept, moved), is_open & ~accept
            gives_up = is_open & (lanes.shrinks + num_probes >= MAX_SHRINKS)
            is_open &= ~gives_up
            return aim(
                lanes._replace(
                    points=moved,
                    step=lanes.step + (active & ~is_open),
                    shrinks=jnp.where(is_open, lanes.shrinks + num_probes, 0),
                    counts=(evals, nans, nulls + gives_up),
                    ticks=lanes.ticks + 1,
                )
            )

        def block(lanes: _Lanes) -> _Lanes:
            # An accelerator runs a loop of known length without asking the host.
            return (
                tick(lanes)
                if num_calls == 1
                else jax.lax.fori_loop(0, num_calls, lambda _, now: tick(now), lanes)
            )

        zeros, unset = jnp.zeros(size, jnp.int32), jnp.zeros(size, model.dtype)
        lanes = aim(_Lanes(start, zeros, zeros, unset, unset, unset, unset, (zeros,) * 3, jnp.int32(0)))
        lanes = jax.lax.while_loop(lambda lanes: jnp.any(lanes.step < num_steps), block, lanes)
        return lanes.points, lanes.counts, lanes.ticks * num_probes
