"""Scans along each coordinate, as finely as it takes to resolve the posterior there.

A period or a frequency has thousands of narrow peaks, which no ascent and no population can search.
"""

from typing import NamedTuple

import numpy as np

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device


class Segments(NamedTuple):
    """Stretches of coordinates, whose ends are given as shares of the prior."""

    column: np.ndarray
    left: np.ndarray
    width: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Segments":
        return Segments(*(field[rows] for field in self))

    def halved(self) -> "Segments":
        column, left, width = self
        return Segments(np.tile(column, 2), np.append(left, left + width / 2), np.tile(width / 2, 2))


class Maxima(NamedTuple):
    """Local maxima of lines: the point, its log posterior, the line's coordinate, and its points' spacing."""

    position: np.ndarray
    height: np.ndarray
    column: np.ndarray
    spacing: np.ndarray

    @classmethod
    def joined(cls, parts: list["Maxima"]) -> "Maxima":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def best(self, count: int) -> "Maxima":
        """So many, with each coordinate's highest before any coordinate's next."""
        order = np.lexsort([-self.height, self.column])
        ranks = np.arange(len(order)) - np.searchsorted(self.column[order], self.column[order])
        rows = order[np.lexsort([-self.height[order], ranks])[:count]]
        return Maxima(*(field[rows] for field in self))


class Scanner:
    """Scans lines over the whole range of the prior, of which `draws` are a sample.

    It has `share` of the usual points, and few enough for the run's calls to stay under `max_evals`.

    Attributes:
        rugged: The segments of the coordinates that needed more than the first points.
        num_points: The points that were scanned.
        is_exhausted: Whether some segment was still not resolved at the limit.
    """

    def __init__(
        self, rng: np.random.Generator, device: Device, draws: np.ndarray, share: float, max_evals: float
    ) -> None:
        self._rng, self._device, self._is_combed = rng, device, False
        left = (max_evals - device.counts["likelihood_evals"]) / (2 + tuning.NUM_BASES)
        self._max_points, self._comb_points = (
            min(share * tuning.MAX_SCAN_POINTS, left),
            min(share * tuning.COMB_POINTS, left),
        )
        self._knots = np.quantile(draws.astype(float), np.linspace(0, 1, tuning.SEGMENT_POINTS + 1), axis=0)
        # The prior goes on beyond its outermost draws.
        self._knots[[0, -1]] += (self._knots[[0, -1]] - self._knots[[1, -2]]) / 2
        self.rugged, self.num_points, self.is_exhausted = Segments(*np.zeros((3, 0), int)), 0, False

    def resolve(self, base: np.ndarray, count: int, is_brief: bool) -> Maxima:
        """Scans every coordinate through a point, sets `rugged`, and returns the best maxima.

        A brief scan only shows which coordinates are rugged.
        """
        columns, places = np.divmod(np.arange(len(base) * tuning.FIRST_SEGMENTS), tuning.FIRST_SEGMENTS)
        pending = Segments(
            columns, places / tuning.FIRST_SEGMENTS, np.full(len(places), 1 / tuning.FIRST_SEGMENTS)
        )
        resolved, found = list[Segments](), list[Maxima]()
        while len(pending.column):
            maxima, is_rough = self.scan(base, pending, count)
            total = sum(len(each.column) for each in resolved) + len(is_rough) + is_rough.sum()
            self.is_exhausted = bool(is_rough.any() and total * tuning.SEGMENT_POINTS > self._max_points)
            is_rough &= not (self.is_exhausted or (is_brief and bool(resolved)))
            found.append(maxima)
            resolved.append(pending.take(~is_rough))
            pending = pending.take(is_rough).halved()
        segments = Segments(*map(np.concatenate, zip(*resolved, strict=True)))
        self.rugged = segments.take(np.bincount(segments.column)[segments.column] > tuning.FIRST_SEGMENTS)
        return Maxima.joined(found).best(count)

    def comb(self, base: np.ndarray, count: int) -> list[Maxima]:
        """Scans finely, and only once, the coordinates along which the likelihood is flat.

        A lone peak there, such as a transit's time, has no turns or slopes that would lead to it.
        """
        if self._is_combed:
            return []
        self._is_combed, is_moved = True, np.eye(len(base), dtype=bool)
        positions = np.where(is_moved, self._knots[1:-1:4, None], base)
        values = self._device.evaluate(positions.reshape(-1, len(base)))[0].log_likelihood
        values = values.reshape(-1, len(base))
        is_level = np.abs(values - np.median(values, axis=0)) < tuning.LEAST_BREAK
        flat = np.flatnonzero(np.sum(~is_level, axis=0) <= 1)
        if not len(flat):
            return []
        size = max(int(self._comb_points) // tuning.SEGMENT_POINTS // len(flat), 1)
        lefts = np.tile(np.arange(size) / size, len(flat))
        return [self.scan(base, Segments(np.repeat(flat, size), lefts, 0 * lefts + 1 / size), count)[0]]

    def scan(self, base: np.ndarray, segments: Segments, count: int) -> tuple[Maxima, np.ndarray]:
        """The best maxima in these segments through a point, and which segments need more points."""
        firsts = range(0, len(segments.column), tuning.SEGMENTS_AT_ONCE)
        parts = [
            self._scan(base, segments.take(slice(i, i + tuning.SEGMENTS_AT_ONCE)), count) for i in firsts
        ]
        maxima, is_rough = zip(*parts, strict=True)
        return Maxima.joined(list(maxima)).best(count), np.concatenate(is_rough)

    def _scan(self, base: np.ndarray, segments: Segments, count: int) -> tuple[Maxima, np.ndarray]:
        columns, left, width = (field[:, None] for field in segments)
        # The points are jittered, as an even grid could beat with a periodic likelihood.
        places = np.arange(tuning.SEGMENT_POINTS) + self._rng.random((len(left), tuning.SEGMENT_POINTS))
        knot, share = np.divmod(left * tuning.SEGMENT_POINTS + width * places, 1)
        low, high = (self._knots[knot.astype(int) + end, columns] for end in (0, 1))
        values, spacings = low + share * (high - low), (high - low) * width
        positions = np.where(np.arange(len(base)) == columns[..., None], values[..., None], base)
        heights = self._device.log_posterior(positions)
        self.num_points += heights.size

        rises = np.diff(heights, axis=1)
        least = tuning.LEAST_TURN + tuning.ROUNDINGS * np.finfo(self._device.dtype).eps * np.abs(
            heights[:, 1:]
        )
        signs = np.sign(rises) * (np.abs(rises) > least)
        is_rough = np.mean(signs[:, 1:] * signs[:, :-1] < 0, axis=1) >= tuning.TURNING_SHARE
        padded = np.pad(heights, [(0, 0), (1, 1)], constant_values=-np.inf)
        is_top = (heights > padded[:, :-2]) & (heights >= padded[:, 2:])
        # The end of a segment that only rises or only falls is no maximum.
        is_top[:, [0, -1]] &= (np.abs(signs).sum(axis=1) > np.abs(signs.sum(axis=1)))[:, None]
        is_top &= np.abs(values - base[columns]) > spacings
        maxima = Maxima(positions[is_top], heights[is_top], (columns + 0 * is_top)[is_top], spacings[is_top])
        return maxima.best(count), is_rough
