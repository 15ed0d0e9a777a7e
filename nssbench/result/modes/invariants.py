"""Coordinates in which all the copies of a mode coincide, under swaps of labels and changes of sign.

Two runs may fold their samples into different copies. Taken as they are, those would be two modes, each
missed by one run, and the pooled Z would be twice the truth.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

NUM_ROWS = 100
# A value that went through a transform and back in float32 is still the same to this share of its range.
ROUNDING = 1e-5


def invariants(points: np.ndarray, folded: np.ndarray) -> np.ndarray | None:
    """Sorts each row within each set of columns that swap, and drops the signs that change.

    That forgets which values of two sets belong together, and their relative signs. So where two sets move as
    one, their scalar product is a further coordinate.

    Args:
        points: Samples of all the copies.
        folded: The same rows, each in one copy. The pairs show which columns swap and which signs change.

    Returns:
        The new coordinates, or None if swaps and signs alone do not take the rows to their folded forms.
    """
    rounding = ROUNDING * np.ptp(points, axis=0)
    is_moved = (np.abs(points - folded) > rounding).any(axis=0)
    # A column takes each value of its set in some share of the rows, and another's only by chance.
    same, opposite = np.zeros((2, is_moved.sum(), is_moved.sum()))
    for row in np.random.default_rng(0).integers(len(points), size=NUM_ROWS):
        after, before = points[row, is_moved, None], folded[row, is_moved]
        same += np.abs(after - before) <= rounding[is_moved]
        opposite += np.abs(after + before) <= rounding[is_moved]
    sets = connected_components((same > 1) | (opposite > 1), directed=False)[1]
    pair = np.array([points, folded])
    members = [np.flatnonzero(is_moved)[sets == each] for each in np.unique(sets)]
    partners = (_products(pair, columns, members[:index]) for index, columns in enumerate(members))
    kept = [product for each in partners for product in itertools.islice(each, 1)]
    for each, columns in zip(np.unique(sets), members, strict=True):
        values = pair[..., columns]
        pair[..., columns] = np.sort(np.abs(values) if (opposite[sets == each] > 1).any() else values)
    return np.column_stack([pair[0], *kept]) if (np.abs(pair[0] - pair[1]) <= rounding).all() else None


def _products(pair: np.ndarray, columns: np.ndarray, others: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yields the scalar product of these columns with each other set that moves with them."""
    for other in others:
        if len(other) == len(columns):
            before, after = np.sum(pair[..., columns] * pair[..., other], axis=2)
            if np.abs(before - after).max() <= ROUNDING * np.abs(before).max():
                yield before
