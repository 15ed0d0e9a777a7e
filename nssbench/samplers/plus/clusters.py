"""Finds the separated groups in a set of points: cut it into many cells, then join those that touch."""

import jax
import jax.numpy as jnp
from jax import Array

LLOYD_STEPS = 2
# Neighbouring cells of a uniform density lie √12 of their own standard deviations apart.
SEPARATION = 4.5


def find_groups(points: Array, num_cells: int) -> tuple[Array, Array]:
    """Each point's group, numbered from 0 with no gaps, and its cell."""
    points = points - points.mean(axis=0)

    def lloyd(_: Array, cells: Array) -> Array:
        centres, sizes = _centres(points, cells, num_cells)
        distances = jnp.sum(centres**2, axis=1) - 2 * points @ centres.T
        return jnp.argmin(jnp.where(sizes > 0, distances, jnp.inf), axis=1).astype(cells.dtype)

    cells = jax.lax.fori_loop(0, LLOYD_STEPS, lloyd, _farthest_first(points, num_cells))
    reach = _touching(points, cells, num_cells).astype(points.dtype)
    reach = jax.lax.fori_loop(0, num_cells.bit_length(), lambda _, reach: jnp.sign(reach @ reach), reach)
    is_first = (jnp.argmax(reach, axis=1) == jnp.arange(num_cells)) & (jnp.diag(reach) > 0)
    return (jnp.cumsum(is_first, dtype=jnp.int32) - 1)[jnp.argmax(reach, axis=1)][cells], cells


def _farthest_first(points: Array, num_cells: int) -> Array:
    """Seeds each cell at the point farthest from all seeds so far, so that a small group gets one."""
    columns = points.T

    def add(cell: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, nearest = carry
        distances = jnp.sum((columns - points[jnp.argmax(nearest)][:, None]) ** 2, axis=0)
        return jnp.where(distances < nearest, jnp.int32(cell), cells), jnp.minimum(distances, nearest)

    start = jnp.zeros(len(points), jnp.int32), jnp.full(len(points), jnp.inf, points.dtype)
    return jax.lax.fori_loop(0, num_cells, add, start)[0]


def _centres(points: Array, cells: Array, num_cells: int) -> tuple[Array, Array]:
    members = jax.nn.one_hot(cells, num_cells, dtype=points.dtype, axis=0)
    sizes = members.sum(axis=1)
    return members @ points / jnp.maximum(sizes, 1)[:, None], sizes


def _touching(points: Array, cells: Array, num_cells: int) -> Array:
    """Whether two cells' centres are close, for the cells' spread along the line between them."""
    centres, sizes = _centres(points, cells, num_cells)
    members = jax.nn.one_hot(cells, num_cells, dtype=points.dtype, axis=0)
    residuals = points - centres[cells]
    squares = jnp.sum(residuals**2, axis=1)
    gaps = jnp.sum((centres[:, None] - centres) ** 2, axis=2)
    projections = residuals @ centres.T - jnp.sum(residuals * centres[cells], axis=1, keepdims=True)
    along = members @ projections**2 / jnp.where(gaps > 0, gaps, 1)

    # Each cell has one more point of typical spread, as a cell may hold a single point.
    def pooled(sums: Array, typical: Array) -> Array:
        return (sums + sums.T + 2 * typical) / (sizes[:, None] + sizes)

    spread = pooled(along, squares.mean() / points.shape[1])
    noise = pooled((members @ squares)[:, None], squares.mean()) * (1 / sizes[:, None] + 1 / sizes)
    return (gaps <= SEPARATION**2 * spread + 2 * noise) & (sizes[:, None] * sizes > 0)
