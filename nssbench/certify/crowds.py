"""Posteriors with too many peaks to list: ridges, symmetries, walls, and modes that combine.

Tempering weighs such a crowd with no list. It starts from one broad component, which is never split. Pieces
that fit parts of a curved ridge would leave the rest for the end of the path, where the chains are slow.

The peaks then serve as a test of that tempering. The mass about each is measured on the spot, and a peak gets
a component only if the tempered chains lack that mass.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from nssbench.certify.ascent import (
    DRAWS_A_PEAK,
    MAX_COMPONENTS,
    MISSED,
    NEGLIGIBLE_MASS,
    Points,
    separate_peaks,
)
from nssbench.certify.component import Component
from nssbench.certify.density import Density
from nssbench.certify.mixture import MAX_SPLIT_COMPONENTS, Mixture

# A list that this many searches in a row have added to is not going to close.
MAX_OPEN_SEARCHES = 4
# A place lacks chains if it should have this many independent ones, and has less than this share of them.
# With more, the two methods get there often enough for their errors to show it.
LEAST_EXPECTED, LEAST_VISITS = 12, 0.2
# A ridge that was missed needs only a few components, as chains spread along it from those. The number
# doubles with each search that still finds mass lacking.
LEAST_ROOM = 4
# This many of a peak's weights are cut down to the next, so that no lucky draw inflates its mass.
NUM_CLIPPED = 4


class Pilot(NamedTuple):
    """What a tempering has found: draws of the posterior, ln Z, and the draws' effective number."""

    draws: Points
    log_z: float
    worth: float

    def gaps(self, mixture: Mixture, points: Points) -> np.ndarray:
        """The log of the posterior over the mixture."""
        return points[1] - mixture.log_density(points[0]) - self.log_z


class Surroundings(NamedTuple):
    """The ellipsoid about a peak, less those of the peaks before it.

    Attributes:
        log_mass: The log of its mass, as a share of the pilot's Z.
        visits: The share of the pilot's draws that lie in it.
        is_beyond: Whether the mixture is thinner there, against the posterior, than at any of those draws.
    """

    component: Component
    log_mass: float
    visits: float
    is_beyond: bool


def is_crowd(mixture: Mixture, pilot: Pilot, missed: float, open_searches: int) -> bool:
    """Whether a list of peaks is full, or is long and either keeps growing or still fails the pilot's draws.

    `missed` is the share of the mixture that the pilot's Z lacks.
    """
    if len(mixture) <= MAX_SPLIT_COMPONENTS:
        return False
    is_poor = np.quantile(pilot.gaps(mixture, pilot.draws), 0.75) + np.log1p(-missed) > MISSED
    return bool(is_poor or open_searches >= MAX_OPEN_SEARCHES or len(mixture) >= MAX_COMPONENTS)


def with_unreached_peaks(
    mixture: Mixture, found: list[Surroundings], worth: float, open_searches: int
) -> tuple[Mixture, float]:
    """Adds a component at the heaviest peaks that lack their chains, alone or with all those before them.

    A peak that is too light for that to show counts if it is beyond the chains.

    Returns:
        The new mixture, and the share of the mass that was missed, even if there is no room for it.
    """
    log_masses, visits, is_beyond = np.reshape([each[1:] for each in found], (-1, 3)).T
    masses, least = np.exp(np.minimum(log_masses, 0)), min(LEAST_EXPECTED / worth, 0.5)
    is_lacking = (masses.cumsum() > least) & (visits.cumsum() < LEAST_VISITS * masses.cumsum())
    is_shown = (masses > least) | np.logical_or.accumulate(is_lacking[::-1])[::-1] | (is_beyond > 0)
    missed = np.flatnonzero(is_shown & (visits < LEAST_VISITS * masses) & (masses > NEGLIGIBLE_MASS))
    room = min(LEAST_ROOM * 2**open_searches, MAX_COMPONENTS - len(mixture))
    added = missed[np.argsort(-log_masses[missed])[:room]]
    weights = special.softmax(np.append(np.log(mixture.weights), log_masses[added]))
    components = (*mixture.components, *(found[index].component for index in added))
    share = special.expit(np.logaddexp.reduce(log_masses[missed], initial=-np.inf))
    return Mixture(components, np.maximum(weights, 1e-200)), float(share)


def surroundings(
    rng: np.random.Generator,
    density: Density,
    mixture: Mixture,
    pilot: Pilot,
    peaks: Points,
    scale: np.ndarray,
) -> list[Surroundings]:
    """Those of the peaks that lie furthest above the mixture, in that order, by importance sampling."""
    x, gaps, found = peaks[0], pilot.gaps(mixture, peaks), list[Surroundings]()
    is_open, radius = gaps > MISSED, density.dimension + 2 * np.sqrt(2 * density.dimension)
    chains, reach = pilot.draws[0], pilot.gaps(mixture, pilot.draws).max()
    for component in separate_peaks(density, x, gaps, is_open, scale):
        draws = component.draw(rng, DRAWS_A_PEAK)
        draws = draws[component.squares(draws) < radius]
        for earlier in found:
            draws = draws[earlier.component.squares(draws) >= radius]
        heights = density.log_posterior(draws)
        draws, heights = draws[np.isfinite(heights)], heights[np.isfinite(heights)]
        if len(draws) <= NUM_CLIPPED:
            continue
        log_weights = heights - component.log_density(draws) - pilot.log_z - np.log(DRAWS_A_PEAK)
        log_weights = np.minimum(log_weights, np.sort(log_weights)[-1 - NUM_CLIPPED])
        is_beyond = special.softmax(log_weights) @ pilot.gaps(mixture, (draws, heights)) > reach
        is_inside = component.squares(chains) < radius
        chains, visits = chains[~is_inside], is_inside.sum() / len(pilot.draws[0])
        found.append(Surroundings(component, special.logsumexp(log_weights), visits, is_beyond))
    return found
