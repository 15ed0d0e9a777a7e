"""A table of estimates, and its layout as a grid of text."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nssbench.reports.estimates import average
from nssbench.reports.groups import command_line_settings, hardware, representative
from nssbench.reports.tables.columns import Column
from nssbench.reports.tables.formats import DASH, Entry, Footnotes, Grid, as_csv, as_markdown
from nssbench.reports.tables.latex import as_latex
from nssbench.reports.tables.rows import Row
from nssbench.store.files import write_text
from nssbench.store.runs import Run

TABLES_FOLDER = "tables"
SCATTER = "Values are means over {seeds}; ± is their standard deviation, not the error of the mean."
FLOOR = "Truth gives the true ln Z, and the floor: what a second set of reference draws scores."


class Pivot(NamedTuple):
    """Spreads the rows' name number `name` across the page, with these columns under each of its values."""

    name: int
    columns: Sequence[Column]


@dataclass
class Table:
    """Rows of estimates, which can be laid out as a grid or as CSV records.

    Attributes:
        label: The name of its files.
        headings: One for each of a row's names.
        columns: All that was measured. The CSV file has them all, with one line for each row.
        notes: What goes under it, before the columns' own notes.
        pivot: How it is spread across the page, if it is not shown with one line for each row.
    """

    label: str
    title: str
    headings: tuple[str, ...]
    columns: Sequence[Column]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    pivot: Pivot | None = None

    def row(self, key: str) -> Row | None:
        """Returns the first row with this key, if there is one."""
        return next((row for row in self.rows if row.key == key), None)

    def filled(self, columns: Iterable[Column]) -> list[Column]:
        """Returns those of the columns in which some row has a value."""
        return [column for column in columns if any(column.key in row.values for row in self.rows)]

    def records(self) -> list[dict[str, object]]:
        """Returns the lines of its CSV file, with each number unrounded in a field of its own."""
        columns, records = self.filled(self.columns), []
        for row in self.rows:
            record: dict[str, object] = dict(zip(map(str.lower, self.headings), row.names, strict=True))
            record["seeds"] = sum(not run.failed for run in row.runs) if row.runs else None
            record["failed_seeds"] = sum(run.failed for run in row.runs) if row.runs else None
            record["true_log_z"] = row.truth and row.truth.mean
            for column in columns:
                value = row.values.get(column.key)
                record.setdefault(column.key, value and value.mean)
                if column.combine is average:
                    record[f"{column.key}_sd"] = value and value.sd
            caveats = [
                f"{column.key}: {note}" for column in columns for note in row.caveats.get(column.key, [])
            ]
            notes = " ".join([*row.notes, *row.warnings, *caveats])
            record |= {"device": "; ".join(hardware(row.runs)), "notes": notes}
            records.append(record | (_request(row.runs) if row.runs else {}))
        return records

    def grid(self) -> Grid:
        """Returns the table as text, with its footnotes and notes."""
        footnotes = Footnotes()
        if self.pivot:
            columns = self.filled(self.pivot.columns) or self.pivot.columns
            index = self.pivot.name
            by_names = {(row.names[1 - index], row.names[index]): row for row in self.rows}
            down, across = (list(dict.fromkeys(names[side] for names in by_names)) for side in (0, 1))
            headings, lines = [self.headings[1 - index]], [[Entry(name)] for name in down]
            for column, name in itertools.product(columns, across):
                headings.append(f"{name}: {column.heading}" if columns[1:] else name)
                for line in lines:
                    row = by_names.get((line[0].text, name), Row("", ()))
                    line.append(entry(row, column, footnotes, self._notes(row)))
        else:
            columns = self.filled(self.columns)
            headings = [*self.headings, *(column.heading for column in columns)]
            lines = [
                [
                    *map(Entry, row.names[:-1]),
                    Entry(row.names[-1], footnotes.marks(self._notes(row)), row=row),
                ]
                + [entry(row, column, footnotes) for column in columns]
                for row in self.rows
            ]
        return Grid(
            self.label,
            self.title,
            headings,
            lines,
            num_names=1 if self.pivot else len(self.headings),
            notes=self._general_notes(columns),
            footnotes=footnotes,
        )

    def write(self, out: Path) -> Path:
        """Writes `out/tables/LABEL` as Markdown, CSV and LaTeX, and returns the first of these files."""
        grid = self.grid()
        return write_formats(out, grid, self.records(), as_latex(grid))

    def _runs(self) -> list[Run]:
        return [run for row in self.rows for run in row.runs]

    def _notes(self, row: Row) -> list[str]:
        """Where the hardware varies, each row names its own."""
        varies = len(self._hardware) > 1
        return [*row.notes, *row.warnings, *(f"Run on {name}." for name in hardware(row.runs) if varies)]

    @functools.cached_property
    def _hardware(self) -> list[str]:
        return hardware(self._runs())

    def _general_notes(self, columns: Sequence[Column]) -> list[str]:
        notes = self.notes + [column.note for column in columns]
        notes.append(seeds_note(self.rows))
        if any(row.is_truth and len(row.values) > 1 for row in self.rows):
            notes.append(FLOOR)
        if len(self._hardware) == 1:
            notes.append(f"Run on {self._hardware[0]}.")
        precisions = sorted({run.record.precision or "" for run in self._runs()} - {""})
        notes += [f"Precision: {' and '.join(precisions)}."] * bool(precisions)
        return list(dict.fromkeys(filter(None, notes)))


def seeds_note(rows: Iterable[Row]) -> str:
    """Returns a sentence on how many seeds stand behind the values, or nothing if there are none."""
    sizes = sorted({sum(not run.failed for run in row.runs) for row in rows} - {0})
    if sizes in ([], [1]):
        return "Each value is from one run." * len(sizes)
    return SCATTER.format(seeds=f"{sizes[0]} to {sizes[-1]} seeds" if sizes[1:] else f"{sizes[0]} seeds")


def entry(row: Row, column: Column, footnotes: Footnotes, notes: Sequence[str] = ()) -> Entry:
    """Returns a row's value in a column as text, marked with its own caveats and with any `notes`."""
    value = row.values.get(column.key)
    marks = footnotes.marks([*notes, *row.caveats.get(column.key, [])])
    return Entry(DASH if value is None else column.show(value), marks, True, row=row, column=column.key)


def write_formats(
    out: Path, grid: Grid, records: Sequence[dict[str, object]], latex: str, folder: str = TABLES_FOLDER
) -> Path:
    """Writes a table's three files in a folder of `out`, and returns the Markdown one."""
    for suffix, text in {"md": as_markdown(grid), "csv": as_csv(records), "tex": latex}.items():
        write_text(out / folder / f"{grid.label}.{suffix}", text, out)
    return out / folder / f"{grid.label}.md"


def _request(runs: Sequence[Run]) -> dict[str, object]:
    record = representative(runs)
    return (
        {"target": record.target, "sampler": record.sampler} | record.options | command_line_settings(record)
    )
