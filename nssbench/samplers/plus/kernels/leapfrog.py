"""Compiled HMC: a call takes many whole trajectories, each under a density of its own.

The chains are laid out in tiles. Those of one tile share a mass matrix, so one product serves them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.keys import make_key
from nssbench.model.model import Model, Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.kernels.slice import Level, differentiate


class Metric(NamedTuple):
    """A Gaussian for each tile, as `Gaussian` has it. Chains move only along the axes that are free."""

    axes: Any
    stiffness: Any
    is_free: Any


class Plan(NamedTuple):
    """The trajectories of a call. Each leaves density^blend × Gaussian^(1 − blend) invariant.

    Attributes:
        step_sizes, lengths, blends: For each, its longest leapfrog step, their number, and its blend.
        count: How many there are. The rows after those are padding.
        power: That of the likelihood in the density.
    """

    step_sizes: Any
    lengths: Any
    blends: Any
    count: Any
    power: Any


class Place(NamedTuple):
    """Tiles of chains. `scores` are their positions, and `pulls` their slopes, in the Gaussian's terms."""

    position: Any
    log_prior: Any
    log_likelihood: Any
    slopes: Any
    scores: Any
    pulls: Any

    def where(self, mask: Array, other: "Place") -> "Place":
        masks = {mask.ndim: mask, mask.ndim + 1: mask[..., None]}
        return jax.tree.map(lambda ours, theirs: jnp.where(masks[ours.ndim], ours, theirs), self, other)


class Flight(NamedTuple):
    """A plan's trajectories between two calls.

    Attributes:
        chains: Where the last whole trajectory has left them.
        tip, momenta: How far the next has come.
        draws, energy: Its uniform numbers, for the step and for Metropolis's test, and its first energy.
        step, leap: The whole trajectories so far, and the leapfrog steps of the next.
        chances: Each trajectory's chance of acceptance, which is NaN for a chain of zero density.
        log_ratios: ln(density / the Gaussian) after each, but for the Gaussian's normalisation.
    """

    chains: Place
    tip: Place
    momenta: Any
    draws: Any
    energy: Any
    step: Any
    leap: Any
    chances: Any
    log_ratios: Any

    @classmethod
    def starting(cls, rng: np.random.Generator, chains: Place) -> "Flight":
        shape, dtype = chains.log_prior.shape, chains.log_prior.dtype
        momenta, draws = rng.standard_normal(chains.scores.shape, dtype), rng.random((2, *shape), dtype)
        records = np.zeros((tuning.HMC_STEPS_AT_ONCE, *shape), dtype)
        return cls(chains, chains, momenta, draws, records[0], np.int32(0), np.int32(0), records, records)


def fly(
    model: Model, metric: Metric, plan: Plan, needed: Array, seed: Array, flight: Flight, num_leaps: Array
) -> Flight:
    """Takes at most so many more leapfrog steps. Where it pauses has no effect on where the chains end."""
    key, shape = make_key(seed), flight.momenta.shape

    def times(rows: Array, transposed: bool) -> Array:
        if metric.axes.ndim == 2:
            return rows * metric.axes[:, None]
        return jnp.einsum("tce,tde->tcd" if transposed else "tcd,tde->tce", rows, metric.axes)

    def height(place: Place) -> Array:
        return Level(-jnp.inf, plan.power)(Points(*place[:3]))

    def advance(carry: tuple[Flight, Array]) -> tuple[Flight, Array]:
        (chains, tip, momenta, draws, energy, step, leap, chances, log_ratios), left = carry
        blend, length = plan.blends[step], plan.lengths[step]
        curvatures = 1 - blend + blend * metric.stiffness
        scales = metric.is_free * jnp.sqrt(curvatures.min(axis=1, keepdims=True) / curvatures)
        sizes = plan.step_sizes[step] * jnp.sqrt(draws[0])[..., None] * scales[:, None]

        def force(place: Place) -> Array:
            return blend * place.pulls - (1 - blend) * place.scores

        def energy_of(place: Place, momenta: Array) -> Array:
            return jnp.sum(momenta**2 + (1 - blend) * place.scores**2, axis=2) / 2 - blend * height(place)

        def leapfrog(index: Array, state: tuple[Place, Array]) -> tuple[Place, Array]:
            place, momenta = state
            momenta += jnp.where(index, 1, 0.5).astype(model.dtype) * sizes * force(place)
            position = place.position + times(sizes * momenta, False)
            points, slopes = differentiate(model, position.reshape(-1, shape[2]), needed.ravel(), plan.power)
            slopes, values = slopes.reshape(shape), (each.reshape(shape[:2]) for each in points[1:])
            moved = Place._make(
                [position, *values, slopes, place.scores + sizes * momenta, times(slopes, True)]
            )
            return moved, momenta

        energy = jnp.where(leap == 0, energy_of(tip, momenta), energy)
        last = jnp.minimum(length, leap + left)
        tip, momenta = jax.lax.fori_loop(leap, last, leapfrog, (tip, momenta))
        gain = energy - energy_of(tip, momenta + sizes / 2 * force(tip))
        chance, is_over = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0))), last == length
        chains = tip.where(is_over & (draws[1] < chance), chains)
        chances = chances.at[step].set(jnp.where(energy < jnp.inf, chance, jnp.nan))
        log_ratios = log_ratios.at[step].set(height(chains) + jnp.sum(chains.scores**2, axis=2) / 2)
        # Drawing comes last, so that XLA stores the numbers and does not work them out for each use.
        first, second = jax.random.split(jax.random.fold_in(key, step))
        momenta = jnp.where(is_over, jax.random.normal(first, shape, jnp.float32), momenta)
        draws = jnp.where(is_over, jax.random.uniform(second, draws.shape, model.dtype), draws)
        tip = chains.where(jnp.full(shape[:2], is_over), tip)
        following = chains, tip, momenta, draws, energy, step + is_over, last * ~is_over, chances, log_ratios
        return Flight(*following), left - (last - leap)

    def goes_on(carry: tuple[Flight, Array]) -> Array:
        return (carry[0].step < plan.count) & (carry[1] > 0)

    return jax.lax.while_loop(goes_on, advance, (flight, num_leaps))[0]
