"""What the page tells about the runs behind a row."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from nssbench.reports.caveats import warnings_of
from nssbench.reports.estimates import Estimate, significant
from nssbench.reports.groups import command_line_settings, hardware, representative
from nssbench.reports.page.rerun import run_commands
from nssbench.reports.tables import columns as c
from nssbench.reports.tables.formats import DASH, Entry, Footnotes, Grid
from nssbench.store.records import RunRecord
from nssbench.store.runs import Run

SEED_COLUMNS = [c.LOG_Z, c.PARTIAL_LOG_Z, c.STATED_ERROR, c.ESS, c.EVALS, c.SAMPLING]


class Details:
    """The text of the pop-up on one setting's seeds.

    `anchor` is its id on the page, and `record_link` gives the URL of a run's record.
    """

    def __init__(self, runs: Sequence[Run], anchor: str, record_link: Callable[[Run], str]) -> None:
        record, runs = representative(runs), sorted(runs, key=lambda run: run.record.seed or 0)
        options = {key: value for key, value in record.options.items() if value is not None}
        self.anchor = anchor
        self.title = f"{record.labels.sampler} on {record.labels.target}"
        self.warnings = warnings_of(runs)
        self.commands = run_commands(runs)
        self.is_scored = record.kind == "scored"
        self.seeds = _seeds(runs, record_link)
        self.settings = {
            key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            for key, value in (command_line_settings(record) | options).items()
        }
        self.devices = hardware(runs)
        self.versions = ", ".join(f"{name} {number}" for name, number in record.versions.items())


def diagnostics(record: RunRecord) -> dict[str, str]:
    """Returns a run's diagnostics as text, with nested ones under dotted keys."""
    return dict(_flat(record.diagnostics))


def link(out: Path, path: Path) -> str:
    """Returns a file's URL: relative, so that the folder can move, and quoted, so that names stay names."""
    return quote(os.fsencode(path.relative_to(out).as_posix()))


def _seeds(runs: Sequence[Run], record_link: Callable[[Run], str]) -> Grid:
    columns = [column for column in SEED_COLUMNS if any(column.read(run.record) is not None for run in runs)]
    footnotes = Footnotes()

    def line(run: Run) -> list[Entry]:
        record = run.record
        values = ((column, column.read(record)) for column in columns)
        return [
            Entry(str(record.seed), link=record_link(run)),
            # The row's warnings quote one of each kind, which for a lone run is all that there is.
            Entry(record.status, footnotes.marks(record.warnings) if runs[1:] else ""),
            *(
                Entry(DASH if value is None else column.show(Estimate(value)), is_number=True)
                for column, value in values
            ),
        ]

    headings = ["Seed", "Status", *(column.heading for column in columns)]
    return Grid("seeds", "Seeds", headings, [*map(line, runs)], footnotes=footnotes)


def _flat(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return significant(value, 6)
    return f"{value:,}" if type(value) is int else str(value)
