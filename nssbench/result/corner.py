"""A corner plot of weighted samples."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from nssbench.errors import UsageError
from nssbench.result.posterior import Posterior

MAX_COLUMNS = 8
NUM_BINS = 40
# A nested run's first samples span the whole prior, so the axes go by weight, and leave out this much a side.
TAIL = 0.002
MASSES, SHADES, LINE = (0.95, 0.68), ("#B5D6EA", "#4D9CCA"), "#0072B2"


def plot_corner(posterior: Posterior, names: Sequence[str] | None) -> Figure:
    """Draws each column's histogram, and each pair's regions that hold 68% and 95% of the mass.

    Args:
        posterior: The samples.
        names: The columns to show. None means the first `MAX_COLUMNS` of those that are finite and vary.
    """
    # The reports draw corner plots too, and need no window for them.
    import matplotlib.pyplot as plt

    posterior, note = posterior.without_weightless(), ""
    is_finite = np.isfinite(posterior.values).all(axis=0)
    if names is None:
        varies = (posterior.values != posterior.values[0]).any(axis=0)
        names = list(itertools.compress(posterior.names, is_finite & varies))
        if len(names) > MAX_COLUMNS:
            note = f"The first {MAX_COLUMNS} of {len(names)} quantities; choose others with names=[…]"
        names = names[:MAX_COLUMNS]
    shown = posterior.select(names)
    if not shown.names or not np.isfinite(shown.values).all():
        raise UsageError("There is nothing to plot, or some values are not finite. Give other names.")
    size = len(shown.names)
    figure, grid = plt.subplots(
        size, size, sharex="col", squeeze=False, figsize=(1.2 + 1.6 * size,) * 2, layout="constrained"
    )
    draw_corner(grid, shown)
    figure.align_labels()
    if note:
        figure.suptitle(note, fontsize=9)
    return figure


def draw_corner(grid: np.ndarray, posterior: Posterior, references: Sequence[np.ndarray] = ()) -> None:
    """Draws a corner plot in the lower half of a square grid of axes, and removes the upper half.

    Args:
        grid: A row and a column of axes for each of the posterior's columns.
        posterior: Finite samples. With none, the axes stay empty.
        references: Exact draws of the first columns. The axes span them too, so that a lost mode is in view.
    """
    for axes in grid[np.triu_indices(len(grid), 1)]:
        axes.remove()
    if not len(posterior.values):
        return
    weights, columns = posterior.weights, posterior.values.T.astype(np.float64)
    bulks = posterior.quantiles([TAIL, 1 - TAIL]).T
    edges = [_bin_edges(*each) for each in itertools.zip_longest(columns, bulks, references)]
    for row, column in np.transpose(np.tril_indices(len(grid))).tolist():
        axes = grid[row, column]
        if column == row:
            masses, _ = np.histogram(columns[row], edges[row], weights=weights)
            axes.stairs(masses, edges[row], fill=True, facecolor=SHADES[0], edgecolor=LINE, linewidth=1)
            if row < len(references):
                masses = np.histogram(references[row], edges[row])[0] / len(references[row])
                axes.stairs(masses, edges[row], color="black", linestyle=":", label="Reference draws")
            axes.set_yticks([])
        else:
            _draw_regions(axes, columns[[column, row]], (edges[column], edges[row]), weights)
            axes.set_ylim(edges[row][[0, -1]])
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=_is_whole(columns[row])))
            axes.set_ylabel(posterior.names[row], parse_math=False)
        axes.set_xlim(edges[column][[0, -1]])
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=_is_whole(columns[column])))
        # The padding leaves a line for the offset that is written under large numbers.
        axes.set_xlabel(posterior.names[column], parse_math=False, labelpad=12)
        axes.tick_params(labelsize=8)
        axes.label_outer()


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def _bin_edges(values: np.ndarray, bulk: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """Whole numbers get bins of a whole width, and an empty one on each side."""
    if reference is not None:
        values, bulk = np.append(values, reference), np.append(bulk, np.quantile(reference, [TAIL, 1 - TAIL]))
    low, high = float(bulk.min()), float(bulk.max())
    if _is_whole(values) or low == high:
        # A huge value that never moved still needs bins that its precision can tell apart.
        width = np.ceil(max((high - low) / NUM_BINS, 1e-12 * abs(low), 1))
        return np.arange(low - 0.5 - width, high + 2 * width, width)
    margin = (high - low) / 20
    return np.linspace(max(low - margin, values.min()), min(high + margin, values.max()), NUM_BINS + 1)


def _draw_regions(
    axes: Axes, pair: np.ndarray, edges: tuple[np.ndarray, np.ndarray], weights: np.ndarray
) -> None:
    masses, *_ = np.histogram2d(pair[0], pair[1], edges, weights=weights)
    masses = gaussian_filter(masses, [0 if _is_whole(values) else 1 for values in pair])
    descending = np.sort(masses, axis=None)[::-1]
    ranks = np.searchsorted(np.cumsum(descending), MASSES)
    # The outer bins' values are repeated at the edges, so that a region reaches a bound of the prior.
    centres = [np.concatenate([each[:1], (each[1:] + each[:-1]) / 2, each[-1:]]) for each in edges]
    padded = np.pad(masses, 1, mode="edge").T
    for rank, shade in zip(ranks, SHADES, strict=True):
        # Halfway to the next bin's value, a region is drawn even if it is one bin.
        level = descending[min(rank, masses.size - 2) :][:2].mean()
        axes.contourf(*centres, padded, [level, np.inf], colors=[shade])
