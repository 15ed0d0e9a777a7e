"""The regions in which two methods must find the same share of the posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import distance

from nssbench.certify.density import Density
from nssbench.certify.mixture import Mixture
from nssbench.certify.survey import Survey
from nssbench.errors import UsageError, first_line

Regions = Mapping[str, Callable[[np.ndarray], Any]]
QUANTILES = (0.05, 0.5, 0.95)
SITES_A_SURVEY = 16


@dataclass(frozen=True)
class Cells:
    """The caller's regions, the domain of each component of both mixtures, and half-spaces of each column.

    A mode that only one survey has found is a component's domain. The half-spaces weigh the wells of one
    column, which are too many to list when they combine, and the tails. A crowd has no component
    for each mode, so its draws make the partition: by the nearest of some of them, and by the log posterior,
    which no symmetry changes.

    Attributes:
        names: Those of the caller's regions.
        centres: A point of each component, in the target's columns.
        thresholds: One row for each of `QUANTILES`.
        sites: For a crowd, some draws of each survey, in the target's columns.
        levels: For a crowd, the `QUANTILES` of the log posterior.
    """

    names: tuple[str, ...]
    mixtures: tuple[Mixture, ...]
    centres: np.ndarray
    thresholds: np.ndarray
    sites: np.ndarray | None = None
    levels: np.ndarray | None = None

    @classmethod
    def of(cls, density: Density, surveys: Sequence[Survey], regions: Regions) -> "Cells":
        mixtures = tuple(survey.mixture for survey in surveys if survey.mixture and len(survey.mixture) > 1)
        centres = [each.centre for mixture in mixtures for each in mixture.components]
        draws = [survey.run.stages[-1].x for survey in surveys if survey.run]
        pooled = np.concatenate(draws)
        thresholds = np.quantile(density.samples(pooled), QUANTILES, axis=0)
        cells = cls(
            tuple(regions), mixtures, density.samples(np.reshape(centres, (-1, pooled.shape[1]))), thresholds
        )
        if not any(survey.is_crowded for survey in surveys):
            return cells
        sites = density.samples(np.concatenate([each[:SITES_A_SURVEY] for each in draws]))
        return replace(cells, sites=sites, levels=np.quantile(density.log_posterior(pooled), QUANTILES))

    def holding(self, density: Density, regions: Regions, x: np.ndarray) -> np.ndarray:
        """Whether each cell holds each point, with one row a point."""
        samples = density.samples(x)
        columns = [held_by(name, regions[name], samples)[:, None] for name in self.names]
        for mixture in self.mixtures:
            nearest = np.argmax(mixture.log_parts(x) + np.log(mixture.weights), axis=1)
            columns.append(nearest[:, None] == np.arange(len(mixture)))
        columns += [samples < row for row in self.thresholds]
        if self.sites is not None:
            widths = np.ptp(self.thresholds, axis=0) + 1e-100
            nearest = distance.cdist(samples / widths, self.sites / widths).argmin(axis=1)
            columns.append(nearest[:, None] == np.arange(len(self.sites)))
            columns.append(density.log_posterior(x)[:, None] < self.levels)
        return np.hstack(columns)

    def describe(self, cell: int) -> str:
        if cell < len(self.names):
            return f"the region {self.names[cell]!r}"
        if (cell := cell - len(self.names)) < len(self.centres):
            return f"the mode near {_point(self.centres[cell])}"
        if (cell := cell - len(self.centres)) < self.thresholds.size:
            row, column = divmod(cell, self.thresholds.shape[1])
            return f"the points whose column {column} is below {self.thresholds[row, column]:.3g}"
        assert self.sites is not None and self.levels is not None
        if (cell := cell - self.thresholds.size) < len(self.sites):
            return f"the points about {_point(self.sites[cell])}"
        return f"the points whose log posterior is below {self.levels[cell - len(self.sites)]:.1f}"


def _point(sample: np.ndarray) -> str:
    return f"({', '.join([f'{value:.3g}' for value in sample[:4]] + ['…'] * (len(sample) > 4))})"


def held_by(name: str, region: Callable[[np.ndarray], Any], samples: np.ndarray) -> np.ndarray:
    """Calls a region's predicate, and checks its answer."""
    advice = "Give a function that takes samples, one a row, and returns True or False for each."
    try:
        held = np.asarray(region(samples.copy()))
    except Exception as error:
        raise UsageError(f"The region {name!r} raised {first_line(error)}. {advice}") from error
    if held.shape != samples.shape[:1] or held.dtype != bool:
        raise UsageError(f"The region {name!r} gave {held.dtype} of shape {held.shape}. {advice}")
    return held
