"""A density for a mode that no ellipsoid fits: a funnel, a curved valley, or a product of wells.

The coordinates come one after another. Each has a centre and a log scale that are quadratic in a few of those
before it, and a free-form law about that centre. It is a small autoregressive flow, fitted by regression.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.proposals.marginals import draw_marginals, fit_marginals, log_marginals

# A normal's standard deviation over its mean absolute deviation, and over its median one.
NORMAL_SPREAD, NORMAL_MEDIAN_SPREAD = np.sqrt(np.pi / 2), 1.4826


class Autoregressive(NamedTuple):
    """An autoregressive density.

    Attributes:
        order: The coordinates, in the order in which they are drawn. The other fields follow it.
        shift, unit: These standardise the coordinates.
        low, high: Terms are held constant beyond these standardised values.
        centres, log_scales: A row of coefficients for each coordinate, of the terms 1, x₀, x₀², x₁, x₁², ….
        shares: The law of each coordinate about its centre, as `fit_marginals` gives it.
        rounding: The relative precision of a position.
    """

    order: np.ndarray
    shift: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centres: np.ndarray
    log_scales: np.ndarray
    shares: np.ndarray
    rounding: float

    @property
    def num_bends(self) -> int:
        """The coordinates whose centre follows a parabola."""
        return int(self.centres[:, 2::2].any(axis=1).sum())

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """The normalised log density at each row."""
        values = (positions.T[self.order] - self.shift) / self.unit
        terms = _terms(np.clip(values, self.low, self.high))
        centres, scales = self._laws(slice(None), terms)
        return log_marginals(self.shares, (values - centres) / scales) - np.log(scales * self.unit).sum(
            axis=0
        )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` independent rows."""
        values, terms = draw_marginals(rng, self.shares, count), np.ones((2 * len(self.order) + 1, count))
        for index, row in enumerate(values):
            known = 2 * index + 1
            centres, scales = self._laws(index, terms[:known])
            row[:] = centres + scales * row
            terms[known] = np.clip(row, self.low[index], self.high[index])
            terms[known + 1] = terms[known] ** 2
        return (values * self.unit + self.shift)[np.argsort(self.order)].T

    def _laws(self, rows: int | slice, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres and scales of these coordinates, from the terms before them.

        No scale is finer than rounding resolves. A draw would else be rounded to where the density is far
        lower, and its huge weight would trap a chain there.
        """
        centres, log_scales = (each[rows, : len(terms)] @ terms for each in (self.centres, self.log_scales))
        sizes = np.abs(centres) + np.abs(self.shift / self.unit)[rows]
        return centres, np.maximum(np.exp(log_scales), tuning.MIN_RESOLVED_STEPS * self.rounding * sizes)


def autoregressive_fits(
    positions: np.ndarray, is_first_half: np.ndarray, efficiency: float
) -> Iterator[Autoregressive]:
    """Yields a fit for each of a few orders of the coordinates, and one in which they are independent.

    Args:
        positions: Draws of one mode, one a row.
        is_first_half: Splits the rows into two independent sets.
        efficiency: How many independent draws a row is worth.
    """
    shift = positions.mean(axis=0, dtype=float)[:, None]
    unit = NORMAL_SPREAD * np.abs(positions.T - shift).mean(axis=1, keepdims=True)
    if not (unit > 0).all():
        return
    values, sample_size = (positions.T - shift) / unit, efficiency * len(positions)
    given, rounding = np.arange(len(values)), float(np.finfo(positions.dtype).eps)
    for order in dict.fromkeys(map(tuple, (given, given[::-1], _hubs_first(values, sample_size)))):
        rows = np.array(order)
        centres, log_scales, scores = _regress(values[rows], sample_size)
        if np.isfinite(scores).all():
            low, high = (
                tuning.REACH * extreme(values[rows], axis=1, keepdims=True) for extreme in (np.min, np.max)
            )
            shares = fit_marginals(scores, is_first_half, efficiency)
            yield Autoregressive(
                rows, shift[rows], unit[rows], low, high, centres, log_scales, shares, rounding
            )
    # One chain far out in a heavy tail makes up terms for all those fits. It hardly moves a median.
    shift = np.median(positions.astype(float), axis=0)[:, None]
    unit = NORMAL_MEDIAN_SPREAD * np.median(np.abs(positions.T - shift), axis=1, keepdims=True)
    if (unit > 0).all():
        shares = fit_marginals((positions.T - shift) / unit, is_first_half, efficiency)
        no_terms = np.zeros((len(given), 2 * len(given) + 1))
        yield Autoregressive(given, shift, unit, 0 * unit, 0 * unit, no_terms, no_terms, shares, rounding)


def _terms(values: np.ndarray) -> np.ndarray:
    terms = np.ones((2 * len(values) + 1, values.shape[1]))
    terms[1::2], terms[2::2] = values, values**2
    return terms


def _hubs_first(values: np.ndarray, sample_size: float) -> np.ndarray:
    """The given order, but for the coordinates that set the spread of others, as a hierarchy's scales do."""
    leftovers = np.linalg.pinv(values @ values.T, hermitian=True) @ values
    spreads = np.log(np.abs(leftovers) + 0.01 * leftovers.std(axis=1, keepdims=True))
    links = np.corrcoef(values, spreads)[: len(values), len(values) :] ** 2
    np.fill_diagonal(links, 0)
    is_link = links * sample_size > tuning.HUB_SIGNIFICANCE**2
    strengths = np.sum(links * is_link, axis=1) * (is_link.sum(axis=1) >= min(2, len(values) - 1))
    # A coordinate that leans on many others, as a hierarchy's mean does, comes next.
    ties = np.sum(np.corrcoef(values) ** 2, axis=-1) - 1
    leads = np.where(ties > 3 * np.median(ties), ties, 0)
    return np.lexsort([-np.atleast_1d(leads), -np.where(strengths > strengths.max() / 3, strengths, 0)])


def _regress(values: np.ndarray, sample_size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients of each coordinate's centre and log scale, and its standardised residuals."""
    terms = _terms(values)
    centres, log_scales = np.zeros((2, len(values), len(terms)))
    scores, gram = np.empty_like(values), terms @ terms.T
    for index, row in enumerate(values):
        known = 2 * index + 1
        earlier, plain_gram = terms[:known], gram[:known, :known]
        weighted, weighted_gram = (earlier, row), plain_gram
        # The second round weighs each point by the scale that the first found, and discounts outliers.
        for is_last in (False, True):
            centre = _select(weighted_gram, *weighted, sample_size)
            residuals = row - centre @ earlier
            log_scale = _select(plain_gram, earlier, np.log(np.abs(residuals) + 1e-9), sample_size)
            precisions = np.exp(-log_scale @ earlier)
            offset = np.mean(residuals * precisions) if is_last and not log_scale[1:].any() else 0.0
            spread = NORMAL_SPREAD * np.abs(residuals * precisions - offset).mean()
            scores[index] = (residuals * precisions - offset) / spread
            if not is_last:
                roots = precisions / np.sqrt(1 + scores[index] ** 2 / 9)
                weighted = earlier * roots, row * roots
                weighted_gram = weighted[0] @ weighted[0].T
        centre[0] += offset * np.exp(log_scale[0])
        log_scale[0] += np.log(spread)
        centres[index, :known], log_scales[index, :known] = centre, log_scale
    return centres, log_scales, scores


def _select(gram: np.ndarray, terms: np.ndarray, response: np.ndarray, sample_size: float) -> np.ndarray:
    """Least squares on the first term, and on as many more as are significant, the best first."""
    products, left_over = terms @ response, response @ response
    least_gain = -np.expm1(-(2 * np.log(len(terms)) + tuning.EXTRA_EVIDENCE) / sample_size)
    # Orthogonalising against each chosen term leaves what the others could still add.
    unexplained, norms = products.copy(), np.diag(gram).copy()
    basis, chosen, best = np.zeros((tuning.MAX_TERMS, len(terms))), [], 0
    for count in range(tuning.MAX_TERMS):
        chosen.append(best)
        basis[count] = (gram[best] - basis[:count, best] @ basis[:count]) / np.sqrt(norms[best])
        explained = unexplained[best] / np.sqrt(norms[best])
        unexplained -= explained * basis[count]
        norms -= basis[count] ** 2
        left_over -= explained**2
        gains = unexplained**2 / np.where(norms > 1e-10 * np.diag(gram), norms, np.inf)
        best = int(gains.argmax())
        if not gains[best] > least_gain * abs(left_over):
            break
    coefficients = np.zeros(len(terms))
    coefficients[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], products[chosen])
    return coefficients
