"""The particle systems of the neural-sampler papers, at temperature 1."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import PositiveFloat

from nssbench.targets.quadrature import GridDensity
from nssbench.targets.stored import stored_reference, stored_truth
from nssbench.targets.target import Target

# The double well is deepest at the distances 4 ± √(20/9), and 170 higher at 0 and at 8.
LEAST_WELL_ENERGY = -40 / 9
MAX_WELL_DISTANCE = 8.0
PROPOSALS_PER_ROUND = 100_000
# The papers' code adds this to each squared distance in a Lennard-Jones cluster.
SOFTENING = 1e-6
# The names of the stored truths and draws, by the number of particles and the pair factor.
STORED_CLUSTERS = {(13, 2): "lj13", (13, 1): "lj13_factor1", (55, 2): "lj55"}

PairFunction = Callable[[jax.Array], jax.Array]


def dw4(scale: PositiveFloat) -> Target:
    """Builds DW-4: four particles in a plane, with a double well in each pair's distance, d = 6.

    Args:
        scale: The standard deviation of the starting distribution.
    """
    # The tiny term keeps the gradient finite where two particles coincide.
    energy = partial(_sum_over_pairs, lambda squared: _double_well(jnp.sqrt(squared + 1e-30)))
    return Target.from_energy(
        energy,
        4,
        2,
        scale=scale,
        name="dw4",
        truth=stored_truth("dw4"),
        reference=_draw_dw4,
        precision="float32",
    )


def lj13(pair_factor: Literal[1, 2], scale: PositiveFloat) -> Target:
    """Builds LJ-13: thirteen Lennard-Jones particles in a harmonic trap, d = 36.

    Args:
        pair_factor: Multiplies the sum over pairs. It is 2 in iDEM, ASBS and PTSD, and 1 in bgflow.
        scale: The standard deviation of the starting distribution. At 1 that is the trap.
    """
    return _lennard_jones(13, pair_factor, scale)


def lj55(pair_factor: Literal[1, 2], scale: PositiveFloat) -> Target:
    """Builds LJ-55, as `lj13` with 55 particles, d = 162. It has a truth and draws only at a factor of 2."""
    return _lennard_jones(55, pair_factor, scale)


def _lennard_jones(count: int, pair_factor: int, scale: float) -> Target:
    def pair_energy(squared: jax.Array) -> jax.Array:
        inverse_sixth = (1 / (squared + SOFTENING)) ** 3
        return inverse_sixth * (inverse_sixth - 2)

    def energy(positions: jax.Array) -> jax.Array:
        return pair_factor * _sum_over_pairs(pair_energy, positions) + jnp.sum(positions**2) / 2

    stored = STORED_CLUSTERS.get((count, pair_factor))
    return Target.from_energy(
        energy,
        count,
        3,
        scale=scale,
        name=f"lj{count}",
        truth=stored_truth(stored) if stored else None,
        reference=stored_reference(stored) if stored else None,
        precision="float32",
    )


def _double_well(distance: Any) -> Any:
    # Factored, so that an overflow gives inf and never inf - inf.
    squared_offset = (distance - 4) ** 2
    return squared_offset * (0.9 * squared_offset - 4)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_over_pairs(pair_energy: PairFunction, positions: jax.Array) -> jax.Array:
    """Sums a function of the squared distance over the pairs i < j.

    It works on the whole matrix of pairs, as the gradient of a list of pairs would be a scatter, which is
    slow on a CPU and not repeatable on a GPU.
    """
    return _over_pairs(pair_energy, positions).sum() / 2


@_sum_over_pairs.defjvp
def _(
    pair_energy: PairFunction, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """One matrix product gives all the forces, over twice as fast as automatic differentiation."""
    (positions,), (tangent,) = primals, tangents
    slopes = _over_pairs(
        lambda squared: jax.jvp(pair_energy, (squared,), (jnp.ones_like(squared),))[1], positions
    )
    sums = jnp.matmul(slopes, jnp.pad(positions, [(0, 0), (0, 1)], constant_values=1), precision="highest")
    gradient = 2 * (positions * sums[:, -1:] - sums[:, :-1])
    return _sum_over_pairs(pair_energy, positions), jnp.sum(gradient * tangent)


def _over_pairs(function: PairFunction, positions: jax.Array) -> jax.Array:
    """The matrix of a function of the squared distances, with zeros on its diagonal."""
    is_self = np.eye(len(positions), dtype=bool)
    squared = sum((axis[:, None] - axis) ** 2 for axis in positions.T)
    return jnp.where(is_self, 0, function(jnp.where(is_self, 1, squared)))


def _draw_dw4(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draws exact positions by rejection, which accepts about one proposal in 400.

    Three particles are placed around the first by the density of their pair with it. The three pairs among
    them then decide.
    """
    radius = GridDensity(lambda r: np.log(r) - _double_well(r), 1e-3, MAX_WELL_DISTANCE)
    accepted = np.empty((0, 3), complex)
    while len(accepted) < count:
        shape = (PROPOSALS_PER_ROUND, 3)
        others = radius.draw(rng, shape) * np.exp(2j * np.pi * rng.random(shape))
        excess = _double_well(np.abs(others - np.roll(others, 1, axis=1))) - LEAST_WELL_ENERGY
        accepted = np.vstack([accepted, others[excess.sum(axis=1) < rng.exponential(size=len(others))]])
    points = np.pad(accepted[:count], [(0, 0), (1, 0)])
    return np.stack([points.real, points.imag], axis=-1)
