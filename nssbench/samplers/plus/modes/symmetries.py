"""Finds the swaps of blocks and the changes of sign that leave the posterior exactly as it is.

It uses no names. At a point where all coordinates with one prior have one value, those that may swap give
equal changes of the posterior. Whatever that suggests is then tested at many random points.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.prior import Prior
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.clusters import connected
from nssbench.samplers.plus.proposals.domain import Domain, Symmetry


def find_symmetries(
    rng: np.random.Generator,
    device: Device,
    prior: Prior,
    draws: Points,
    guesses: np.ndarray,
    declared: np.ndarray,
) -> list[Symmetry]:
    """The symmetries that hold at draws of the prior and the posterior, and at guesses. Swaps come first.

    Args:
        rng: The random numbers.
        device: Evaluates the posterior.
        prior, draws, guesses: The three sets of points.
        declared: The blocks that the user has given, one a row. There may be none.
    """
    tests = np.vstack(
        [rng.choice(each.position, tuning.NUM_TESTS) for each in (prior.allowed, draws)]
    ).astype(float)
    is_alike, is_even = _compare_priors(prior.positions)
    is_free, found = np.ones(device.dimension, bool), list[Symmetry]()
    swaps = _swaps(rng, device, prior.positions, is_alike, tests[0])
    for columns in itertools.chain([declared] * bool(declared.size), swaps):
        plain = Symmetry.of(columns, np.ones((1, columns.shape[1])), device.periods)
        if not (is_free[columns].all() and holds(rng, device, plain, tests)):
            continue
        is_free[columns] = False
        if columns is declared or not _is_separate(device, columns[0], tests):
            places = np.flatnonzero(is_even[columns[0]])
            sizes = range(1, len(places) + 1) if len(places) <= tuning.MAX_SIGNS else [1, len(places)]
            flips = [list(each) for size in sizes for each in itertools.combinations(places, size)]
            signs = plain.signs
            for flip in _flips(device, [columns[0, each] for each in flips], tests):
                change = np.where(np.isin(columns[0], flip), -1, 1)
                signs = (
                    np.unique(np.vstack([signs, signs * change]), axis=0)[::-1]
                    if len(signs) < 2**tuning.MAX_SIGNS
                    else signs
                )
            found.append(plain._replace(signs=signs))
    even, is_free = np.flatnonzero(is_even), np.ones(device.dimension, bool)
    pairs = itertools.combinations(even, 2) if len(even) <= tuning.MAX_BLOCKS else []
    for flip in _flips(device, [*even[:, None], *map(np.array, pairs), *[even] * (len(even) > 2)], tests):
        if is_free[flip].all():
            is_free[flip] = False
            found.append(Symmetry.of(flip[None], np.outer([1, -1], np.ones(len(flip))), device.periods))
    tests = np.vstack([tests, np.tile(guesses, (tuning.NUM_TESTS, 1))])
    return [each for each in found if holds(rng, device, each, tests)]


def domain_for(rng: np.random.Generator, device: Device, symmetries: list[Symmetry], draws: Points) -> Domain:
    """The domain that folds those symmetries whose copies lie apart, as far as they share no coordinate."""
    positions, folded = draws.position.astype(float), list[Symmetry]()
    for symmetry in symmetries:
        if any(np.isin(symmetry.columns, each.columns).any() for each in folded):
            continue
        copies = symmetry.scatter(rng, positions)
        fit = symmetry.fitted(copies, positions[POSTERIOR(draws).argmax()])
        if fit.log_volume(copies) - fit.log_volume(fit.fold(copies)) > tuning.LEAST_GAIN * math.log(
            fit.num_copies
        ):
            folded.append(fit)
    return Domain(device.periods, folded)


def holds(rng: np.random.Generator, device: Device, symmetry: Symmetry, positions: np.ndarray) -> bool:
    """Whether random copies of these positions have the same posterior."""
    heights = device.log_posterior(np.array([positions, symmetry.scatter(rng, positions)]))
    return bool(_are_equal(device, *heights).all())


def breaches(rng: np.random.Generator, device: Device, domain: Domain, peaks: np.ndarray) -> np.ndarray:
    """The peaks that some copy does not repeat. Draws that miss such a peak suggest a false symmetry."""
    if not (domain.symmetries and len(peaks)):
        return peaks[:0]
    count = max(tuning.NUM_TESTS // len(peaks), 1)
    copies = [domain.fold(peaks), *(domain.scatter(rng, peaks) for _ in range(count))]
    heights = device.log_posterior(np.array([peaks, *copies]))
    return peaks[~_are_equal(device, heights[:1], heights[1:]).all(axis=0)]


def _are_equal(device: Device, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    slack = (
        tuning.ROUNDINGS
        * np.finfo(device.dtype).eps
        * (np.minimum(np.abs(first), np.abs(second)) + device.dimension)
    )
    return (first == second) | (np.abs(first - second) < slack)


def _compare_priors(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pairs of coordinates have about one prior, and which coordinates' prior is about even."""
    draws = np.sort(draws, axis=0)
    quantiles = draws[(np.linspace(0.1, 0.9, 5) * len(draws)).astype(int)]
    levels = np.array([np.searchsorted(column, quantiles) for column in draws.T]) / len(draws)
    mirrored = np.array([np.searchsorted(*pair) for pair in zip(draws.T, -quantiles.T, strict=True)]) / len(
        draws
    )
    is_alike = np.abs(levels - np.linspace(0.1, 0.9, 5)[:, None]).max(axis=1) < tuning.LIKE_PRIORS
    return is_alike, np.abs(mirrored - np.linspace(0.9, 0.1, 5)).max(axis=1) < tuning.LIKE_PRIORS


def _swaps(
    rng: np.random.Generator, device: Device, draws: np.ndarray, is_alike: np.ndarray, draw: np.ndarray
) -> Iterator[np.ndarray]:
    """Yields guesses at blocks that may swap, with a row of coordinates for each block."""
    kinds = connected(is_alike)
    if kinds.max() + 1 == device.dimension:
        return
    levels = rng.permutation(np.array([0.3, 0.42, 0.62, 0.75]))[:3] + rng.uniform(
        -0.03, 0.03, (kinds.max() + 1, 3)
    )
    anchor, first, second = np.array(
        [np.quantile(draws[:, kinds == kind], each) for kind, each in enumerate(levels)]
    )[kinds].T
    is_moved = np.eye(device.dimension, dtype=bool)
    heights = device.log_posterior(np.array([np.where(is_moved, each, anchor) for each in (first, second)]))
    orbits = connected(
        _are_equal(device, heights[:, None], heights[:, :, None]).all(axis=0) & (kinds == kinds[:, None])
    )
    waiting = [np.flatnonzero(orbits == orbit) for orbit in range(orbits.max() + 1)]
    waiting = [orbit for orbit in waiting if 1 < len(orbit) <= tuning.MAX_BLOCKS]
    for orbit in waiting:
        # Coordinates that have no effect at the anchor look alike, so single ones are tried at a draw too.
        first_of_pair, second_of_pair = is_moved[orbit][:, None], is_moved[orbit]
        swapped = np.where(
            second_of_pair, draw[orbit][:, None, None], np.where(first_of_pair, draw[orbit][:, None], draw)
        )
        heights = device.log_posterior(swapped)
        parts = connected(_are_equal(device, heights, heights[0, 0]))
        yield from (orbit[parts == part, None] for part in np.flatnonzero(np.bincount(parts) > 1))
    while waiting:
        # Two coordinates of one block act together in another way than two of different blocks do.
        linked = [waiting.pop(0)]
        for orbit in linked:
            for other in [each for each in waiting if len(each) == len(orbit)]:
                moved = np.where(is_moved[other], second, np.where(is_moved[orbit][:, None], first, anchor))
                table = device.log_posterior(moved)
                is_odd = ~_are_equal(device, table, np.sort(table, axis=None)[table.size // 2])
                if np.all(is_odd.sum(axis=0) == 1) and np.all(is_odd.sum(axis=1) == 1):
                    linked.append(other[is_odd.argmax(axis=1)])
                    waiting = [each for each in waiting if each is not other]
        yield np.transpose(linked)


def _flips(device: Device, candidates: list[np.ndarray], tests: np.ndarray) -> list[np.ndarray]:
    """The sets of coordinates whose joint change of sign keeps the posterior at a first and a last point."""
    signs = np.ones((len(candidates) + 1, 1, device.dimension))
    for row, columns in zip(signs, candidates, strict=False):
        row[0, columns] = -1
    heights = device.log_posterior(signs * tests[[0, -1]]) if candidates else np.zeros((1, 2))
    return [
        candidates[row] for row in np.flatnonzero(_are_equal(device, heights[:-1], heights[-1]).all(axis=1))
    ]


def _is_separate(device: Device, block: np.ndarray, tests: np.ndarray) -> bool:
    """Whether a block is independent of the rest. A product of densities fits that better than any fold."""
    is_in_block, others = np.isin(np.arange(device.dimension), block), np.roll(tests, 1, axis=0)
    mixed = np.where(is_in_block, tests, others), np.where(is_in_block, others, tests)
    heights = device.log_posterior(np.array([tests, others, *mixed]))
    return bool(_are_equal(device, heights[0] + heights[1], heights[2] + heights[3]).all())
