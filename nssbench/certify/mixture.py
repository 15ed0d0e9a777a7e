"""A normalised mixture that is close to the posterior, and its fit to points by stochastic EM."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from nssbench.certify.component import Component, fit_component

# This share of the draws goes to all components alike, so that a light mode is weighed well too.
EVEN_SHARE = 0.3
NEGLIGIBLE_WEIGHT = 1e-7
# In nats a row. A split must gain this much, since every component costs time at every call.
SPLIT_GAIN = 0.08
MAX_SPLIT_COMPONENTS = 24
# In nats. A component stays beside a joint fit that is this much lower at its rows.
OWN_GAIN = 1.0


@dataclass(frozen=True)
class Mixture:
    """Components, and the share of the posterior that each is thought to hold."""

    components: tuple[Component, ...]
    weights: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, period: np.ndarray) -> "Mixture":
        """One component, fitted to these rows."""
        return cls((fit_component(x, period)[0],), np.ones(1))

    def __len__(self) -> int:
        return len(self.components)

    @property
    def shares(self) -> np.ndarray:
        """The share of the draws that each component gets."""
        return (1 - EVEN_SHARE) * self.weights + EVEN_SHARE / len(self)

    def log_parts(self, x: np.ndarray) -> np.ndarray:
        """The log density of each component, in a column of its own."""
        parts = np.column_stack([component.log_density(x) for component in self.components])
        return np.where(parts > -1e300, parts, -1e300)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return log_sum(self.log_parts(x), self.weights)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent draws in the proportions of `shares`. A lost one is NaN."""
        counts = rng.multinomial(count, self.shares)
        draws = [each.draw(rng, size) for each, size in zip(self.components, counts, strict=True)]
        return rng.permutation(np.concatenate(draws))

    def labels(self, rng: np.random.Generator, log_parts: np.ndarray) -> np.ndarray:
        """For each row, a component that may have drawn it."""
        odds = np.cumsum(np.exp(log_parts - log_parts.max(axis=1, keepdims=True)) * self.shares, axis=1)
        return np.sum(odds < odds[:, -1:] * rng.random((len(odds), 1)), axis=1)

    def groups(self, labels: np.ndarray) -> Iterator[tuple[Component, np.ndarray | slice]]:
        """Each component that has rows, with those rows."""
        for label in np.flatnonzero(np.bincount(labels)):
            yield self.components[label], np.flatnonzero(labels == label) if len(self) > 1 else slice(None)

    def each(self, labels: np.ndarray, function: Callable[..., np.ndarray], *rows: np.ndarray) -> np.ndarray:
        """Applies a function of a component and of rows, with each row's own component."""
        result = np.empty_like(rows[0])
        for component, own in self.groups(labels):
            result[own] = function(component, *(array[own] for array in rows))
        return result

    def refitted(
        self, x: np.ndarray, labels: np.ndarray, masses: np.ndarray, is_thorough: bool, may_split: bool
    ) -> "Mixture":
        """Fits each component to its rows, and splits it where that describes them better.

        Args:
            x: Draws from the posterior, in any proportions between the components.
            labels: The component of each.
            masses: The posterior's mass under each component, up to a factor.
            is_thorough: Whether to spend time on bends and on splits that overlap.
            may_split: Whether to try any split.
        """
        masses, period = masses / masses.sum(), self.components[0].period
        parts = list[tuple[Component, float]]()
        for label in np.flatnonzero(masses > NEGLIGIBLE_WEIGHT):
            component, own = self.components[label], x[labels == label]
            fits = [(component, 1.0, float(component.log_density(own).mean()) if len(own) else 0.0)]
            if len(own) > 10:
                fitted, score = fit_component(own, period, is_thorough)
                fits = [(fitted, 1.0, score)] if score > fits[0][2] else fits
            if may_split and len(parts) + len(self) - label < MAX_SPLIT_COMPONENTS:
                fits = _split(own, fits[0][0], fits[0][2], is_thorough) or fits
            parts += [(each, masses[label] * share) for each, share, _ in fits]
        components, weights = zip(*parts, strict=True)
        return Mixture(components, np.array(weights) / sum(weights))

    def joined(self, rng: np.random.Generator, x: np.ndarray) -> "Mixture":
        """One component in place of all that it describes as well, such as the pieces of a funnel.

        Args:
            rng: The source of random numbers.
            x: Draws from the posterior, with related rows as neighbours.
        """
        whole, score = fit_component(x, self.components[0].period)
        if not score > self.log_density(x).mean() - SPLIT_GAIN:
            return self
        parts = []
        for component, weight in zip(self.components, self.weights, strict=True):
            own = component.draw(rng, 64)
            gains = np.log(weight) + component.log_density(own) - whole.log_density(own)
            if not np.nanmedian(gains) < OWN_GAIN:
                parts.append((component, weight))
        components, weights = zip(
            (whole, max(1 - sum(weight for _, weight in parts), 0.1)), *parts, strict=True
        )
        return Mixture(components, np.array(weights) / sum(weights))


def log_sum(log_parts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log of the weighted sum over the columns."""
    if len(weights) == 1:
        return log_parts[:, 0]
    top = log_parts.max(axis=1)
    return top + np.log(np.exp(log_parts - top[:, None]) @ weights)


def _split(
    x: np.ndarray, whole: Component, score: float, is_thorough: bool
) -> list[tuple[Component, float, float]]:
    """Two components, each with its share and its score, if they beat the whole."""
    least = 20 + 2 * x.shape[1]
    if len(x) < 3 * least:
        return []
    best = []
    for is_first in _cuts(x, whole)[: 1 + is_thorough]:
        for _ in range(1 + is_thorough):
            if not least <= is_first.sum() <= len(x) - least:
                break
            sides, shares = (is_first, ~is_first), np.array([is_first.mean(), 1 - is_first.mean()])
            fits = [fit_component(x[side], whole.period, is_thorough) for side in sides]
            log_parts = np.column_stack([component.log_density(x) for component, _ in fits])
            optimism = sum(log_parts[sides[i], i].sum() / len(x) - shares[i] * fits[i][1] for i in (0, 1))
            gain = log_sum(log_parts, shares).mean() - optimism - score
            if gain > SPLIT_GAIN:
                score, best = score + gain - SPLIT_GAIN, [(fits[i][0], shares[i], fits[i][1]) for i in (0, 1)]
            if gain < -SPLIT_GAIN:
                break
            is_first = np.argmax(log_parts + np.log(shares), axis=1) == 0
    return best


def _cuts(x: np.ndarray, whole: Component) -> list[np.ndarray]:
    """Two ways to halve the rows: across the axis that shows two clumps most, and into core and halo."""
    u = np.clip(whole.standardised(x), -5, 5)
    u -= u.mean(axis=0)
    views = np.hstack([u @ np.linalg.eigh(u.T @ u)[1][:, -3:], u])
    ordered, before = np.sort(views, axis=0), np.arange(1, len(x))[:, None]
    between = np.cumsum(ordered, axis=0)[:-1] ** 2 / (before * before[::-1]) / (views.var(axis=0) + 1e-300)
    # A principal axis has the advantage, as tables describe the clumps of a single coordinate already.
    between[:, : -x.shape[1]] *= 1.15
    row, view = np.unravel_index(np.argmax(between), between.shape)
    radii = np.linalg.norm(whole.residuals(x)[0], axis=1)
    return [views[:, view] <= ordered[row, view], radii < np.median(radii)]
