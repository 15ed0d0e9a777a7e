"""The page that every figure shares: a grid of panels, one legend above them, and notes below."""

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from nssbench.reports.tables.generic import FLOOR
from nssbench.store.files import output_file

# In inches: the width of a page's text, and the least that keeps a panel legible.
PAGE_WIDTH, MIN_PANEL_WIDTH = 7.0, 1.7
NOTE_POINTS, LEGEND_POINTS, TITLE_POINTS = 6.5, 7.5, 8.0
# A letter's mean width and a line's height, in font sizes.
LETTER_WIDTH, LINE_HEIGHT = 0.55, 1.4
STYLE = {
    # With no mathtext anywhere, users' names stay text. Symbols are Unicode.
    "text.parse_math": False,
    "font.size": 8,
    "axes.titlesize": TITLE_POINTS,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": LEGEND_POINTS,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.hspace": 0.05,
    "lines.linewidth": 1.1,
    "savefig.dpi": 200,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
}
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def render(draw: Callable[[], Figure], paths: Sequence[Path], stamp: str, out: Path | None = None) -> None:
    """Draws a figure in our style, whatever the user's matplotlibrc says, and saves it to each path.

    The stamp goes in each file's metadata. The same inputs give the same bytes. `out` has their ledger.
    """
    with style.context(["default", STYLE]):
        figure = draw()
        # The page shows the caption as text, and cuts its lines off the picture.
        lines = figure.get_supxlabel().splitlines()
        inches = len(lines) and (len(lines) * NOTE_POINTS * 1.2 + 5) / 72
        caption = {"Description": " ".join(lines), "Caption inches": f"{inches:.3f}"}
        for path in paths:
            kind = path.suffix[1:]
            own: dict[str, Any] = {"CreationDate": None} if kind == "pdf" else caption
            with output_file(path, out) as file:
                figure.savefig(file, format=kind, metadata={"Keywords": stamp} | own)
            # Laying out is half the cost of saving.
            figure.set_layout_engine("none")


def grid(
    rows: int, columns: int, panel_height: float, width: float = PAGE_WIDTH, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """Returns a figure and its panels: at least one, so that a figure with nothing to show can say so."""
    rows, columns = max(rows, 1), max(columns, 1)
    width = max(width, MIN_PANEL_WIDTH * columns)
    figure = Figure((width, rows * panel_height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def flow(count: int, max_columns: int, panel_height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """Returns a figure with `count` panels, in rows of even length."""
    count = max(count, 1)
    rows = math.ceil(count / max_columns)
    figure, axes = grid(rows, math.ceil(count / rows), panel_height, **sharing)
    for spare in axes.flat[count:]:
        spare.remove()
    panels = list(axes.flat[:count])
    for panel in panels:
        panel.tick_params(labelbottom=True)
    return figure, panels


def finish(figure: Figure, notes: Sequence[str]) -> Figure:
    """Adds the legend and the notes, growing the page to hold them, and marks the empty panels."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        # A colour bar has no place in the grid.
        if panel.get_gridspec():
            _tidy(panel)
        for axis in (panel.xaxis, panel.yaxis):
            if axis.get_scale() == "log":
                _plain_log_ticks(axis)
        if not panel.get_legend():
            handles, labels = panel.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
    # The floor is no method, so it goes last.
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0].startswith(FLOOR)))
    width, height = figure.get_size_inches()
    points = 0.0
    if entries:
        points += _add_legend(figure, entries) * LEGEND_POINTS * LINE_HEIGHT
    unbroken = re.sub(" ([=±]) ", "\N{NO-BREAK SPACE}\\1\N{NO-BREAK SPACE}", " ".join(notes))
    if lines := textwrap.wrap(unbroken, _letters(width, NOTE_POINTS), break_on_hyphens=False):
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=NOTE_POINTS, color="0.25")
        points += len(lines) * NOTE_POINTS * LINE_HEIGHT
    figure.set_size_inches(width, height + points / 72)
    return figure


def legend_label(name: str) -> str:
    """Returns a name as a legend's label. Matplotlib would drop one that starts with an underscore."""
    return f" {name}" if name.startswith("_") else name


def _add_legend(figure: Figure, entries: dict[str, Any]) -> int:
    """Returns how many lines it takes."""
    room, handle = _letters(figure.get_figwidth(), LEGEND_POINTS), 8
    labels = [textwrap.fill(label, room - handle, drop_whitespace=False) for label in entries]

    def fits(rows: int) -> bool:
        columns = np.array_split([len(label) for label in labels], math.ceil(len(labels) / rows))
        return sum(column.max() + handle for column in columns) <= room

    rows = next(filter(fits, range(1, len(labels))), len(labels))
    figure.legend(entries.values(), labels, loc="outside upper center", ncols=math.ceil(len(labels) / rows))
    return rows + sum(label.count("\n") for label in labels)


def _tidy(panel: Axes) -> None:
    columns = panel.get_gridspec().ncols  # type: ignore[union-attr]
    room = _letters(panel.figure.get_figwidth() / columns - 0.3, TITLE_POINTS)  # type: ignore[union-attr]
    panel.title.set_text("\n".join(textwrap.fill(line, room) for line in panel.get_title().splitlines()))
    if not _shows_data(panel):
        panel.text(0.5, 0.5, "no result", transform=panel.transAxes, ha="center", color="0.4")
        panel.tick_params(which="both", left=False, bottom=False, labelleft=False, labelbottom=False)


def _shows_data(panel: Axes) -> bool:
    paths = (path for collection in panel.collections for path in collection.get_paths())
    shapes = [*panel.patches, *panel.images, *paths]
    return bool(shapes) or any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in panel.lines)


def _plain_log_ticks(axis: Axis) -> None:
    low, high = axis.axes.get_xlim() if axis is axis.axes.xaxis else axis.axes.get_ylim()
    decades = math.log10(high / low)
    # Labels side by side need more room than labels above each other.
    between = (1, 3) if axis is axis.axes.xaxis else (1, 2, 5)
    mantissas = (1,) if decades > 2.3 else between if decades > 0.9 else (1, 2, 3, 5)
    axis.set_major_locator(ticker.LogLocator(subs=mantissas) if decades > 0.6 else ticker.MaxNLocator(4))
    axis.set_major_formatter(lambda value, position: _number(value))
    axis.set_minor_formatter(ticker.NullFormatter())


def _number(value: float) -> str:
    if value <= 0 or 1e-4 <= value < 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    power = "10" + str(int(exponent)).translate(SUPERSCRIPTS)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}"


def _letters(inches: float, points: float) -> int:
    return int(inches * 72 / (points * LETTER_WIDTH))
