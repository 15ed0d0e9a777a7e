"""The compiled move of `nss_plus`: slice steps along the axes of each chain's mode."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.keys import make_key
from nssbench.model.model import Model, Points
from nssbench.samplers.plus import tuning

# For each form of the step: a chain's probes in one likelihood call, and the calls between two tests.
LAYOUTS = {"flat": (1, 1), "blocks": (1, 8), "ahead": (12, 4)}
COUNTERS = ("slice_steps", "likelihood_evals", "nan_evals", "null_moves")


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


def evaluate(model: Model, positions: Array, needed: Array) -> tuple[Points, Array]:
    """`Model.evaluate`, with a prior that vanishes so far out that rounding swamps it."""
    points, is_nan = model.evaluate(positions, needed)
    log_prior = jnp.where(model.resolves(points.log_prior), points.log_prior, -jnp.inf)
    return points._replace(log_prior=log_prior), is_nan & needed


def differentiate(model: Model, positions: Array, needed: Array, power: Array) -> tuple[Points, Array]:
    """The points, and the gradient of the log prior plus `power` times ln L, or 0 if that is not finite."""

    def total(positions: Array) -> tuple[Array, Points]:
        points, _ = evaluate(model, positions, needed)
        return jnp.sum(points.log_prior + power * points.log_likelihood), points

    slopes, points = jax.grad(total, has_aux=True)(positions)
    return points, jnp.where(jnp.isfinite(slopes), slopes, 0)


class Lanes(NamedTuple):
    """A sweep between two calls, in few arrays, as each takes time to send.

    Attributes:
        position: Where the chains are.
        reals: A column for each chain: its ln prior and ln L, then its bracket, slice height and probes.
        integers: The same for its shrinks so far, and then its `COUNTERS`.
        ticks: The batched likelihood calls so far.
    """

    position: Any
    reals: Any
    integers: Any
    ticks: Any

    @property
    def points(self) -> Points:
        return Points(self.position, self.reals[0], self.reals[1])

    def costs(self) -> dict[str, int]:
        """The `COUNTERS` of all chains together."""
        return dict(zip(COUNTERS, self.integers[1:].sum(axis=1).tolist(), strict=True))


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

    @classmethod
    def of(cls, lanes: Lanes) -> "_Lanes":
        (left, right, height), (shrinks, step, *counts) = lanes.reals[2:5], lanes.integers
        return cls(
            lanes.points, step, shrinks, left, right, height, lanes.reals[5:], tuple(counts), lanes.ticks
        )

    def packed(self) -> Lanes:
        position, *log_densities = self.points
        reals = jnp.vstack([*log_densities, self.left, self.right, self.height, self.probes])
        return Lanes(position, reals, jnp.stack([self.shrinks, self.step, *self.counts]), self.ticks)

    def where(self, condition: Array, other: "_Lanes") -> "_Lanes":
        return jax.tree.map(functools.partial(jnp.where, condition), self, other)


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

    @property
    def num_probes(self) -> int:
        """A chain's probes in one batched likelihood call, which is a tick."""
        return LAYOUTS[self.form][0]

    def start(self, points: Points) -> Lanes:
        """Chains that are about to take their first step from these points, on the host."""
        size = len(points.position)
        reals = np.vstack([*points[1:], np.zeros((3 + self.num_probes, size), points.position.dtype)])
        return Lanes(points.position, reals, np.zeros((1 + len(COUNTERS), size), np.int32), np.int32(0))

    def __call__(
        self,
        model: Model,
        level: Level,
        axes: Array,
        plan: Array,
        seed: Array,
        start: Lanes,
        num_ticks: Array,
    ) -> tuple[Array, ...]:
        """Takes a batch of chains further. Where it pauses has no effect on where they end.

        Args:
            model: The traced model.
            level: The density to leave invariant.
            axes: The d axes of each mode in turn, one a row, in units of a standard deviation.
            plan: Four rows, with each chain's mode, first axis, direction (±1) and number of steps.
            seed: An integer that fixes the random numbers.
            start: How far the chains have come.
            num_ticks: It pauses after so many.

        Returns:
            The fields of `Lanes`, and whether the sweep has ended.
        """
        size, dimension = start.position.shape
        num_probes, num_calls = LAYOUTS[self.form]
        modes, first_axis, stride, num_steps = plan
        key, last_tick = make_key(seed), start.ticks + num_ticks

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

        def tick(lanes: _Lanes, is_due: Array | bool = True) -> _Lanes:
            points, active = lanes.points, is_due & (lanes.step < num_steps)
            row = modes * dimension + jax.lax.rem(
                first_axis + stride * lanes.step + dimension, jnp.int32(dimension)
            )
            positions = points.position + tuning.SLICE_WIDTH * lanes.probes[..., None] * axes.at[row].get(
                mode="clip"
            )
            trials, is_nan = evaluate(model, positions.reshape(-1, dimension), jnp.tile(active, num_probes))
            evals, nans, nulls = lanes.counts
            moved, is_open = points, active
            for index in range(num_probes):
                rows = slice(index * size, (index + 1) * size)
                trial = Points(*(column[rows] for column in trials))
                accept = is_open & (level(trial) >= lanes.height)
                evals += is_open
                nans += is_open & is_nan[rows] & (trial.log_prior > points.log_prior - tuning.NEGLIGIBLE_NATS)
                moved, is_open = trial.where(accept, moved), is_open & ~accept
            gives_up = is_open & (lanes.shrinks + num_probes >= tuning.MAX_SHRINKS)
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

        def tick_in_block(index: Array, lanes: _Lanes) -> _Lanes:
            is_due = (lanes.ticks % num_calls == index) & (lanes.ticks < last_tick)
            return tick(lanes, is_due).where(is_due, lanes)

        def block(lanes: _Lanes) -> _Lanes:
            # An accelerator runs a loop of known length without asking the host.
            return tick(lanes) if num_calls == 1 else jax.lax.fori_loop(0, num_calls, tick_in_block, lanes)

        def has_ended(lanes: _Lanes) -> Array:
            return jnp.all(lanes.step >= num_steps) & (lanes.ticks % num_calls == 0)

        lanes = _Lanes.of(start)
        lanes = aim(lanes).where(start.ticks == 0, lanes)
        lanes = jax.lax.while_loop(lambda lanes: ~has_ended(lanes) & (lanes.ticks < last_tick), block, lanes)
        return *lanes.packed(), has_ended(lanes)
