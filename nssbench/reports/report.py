"""Writes the tables, comparisons, figures and summary of a folder of stored runs."""

import os
from collections.abc import Sequence
from pathlib import Path

from nssbench.errors import UsageError
from nssbench.records import RUN_FILE, write_text
from nssbench.reports import stored
from nssbench.reports.comparisons import Comparison, compare, comparison_grid, comparison_records
from nssbench.reports.formats import as_csv, as_latex, as_markdown, as_terminal
from nssbench.reports.generic_tables import runs_table, study_table
from nssbench.reports.paper_tables import LAYOUTS
from nssbench.reports.run_summary import summarise_run
from nssbench.reports.summary import COMPARISONS_FOLDER, TABLES_FOLDER, claims_grid, counts_grid
from nssbench.reports.table import Table

__all__ = ["summarise_run", "write_reports", "write_study_tables"]

MAIN_TABLE = "synthetic"
SUMMARY_FILE = "summary.md"


def write_study_tables(out: Path, study: str) -> list[Path]:
    """Writes one study's tables, without importing matplotlib. Returns the Markdown files."""
    found = stored.load_study(out, study)
    tables = study_tables(found) if found else []
    for table in tables:
        _write_comparison(out, table)
    return [_write_table(out, table) for table in tables]


def write_reports(out: Path, studies: Sequence[str] | None = None) -> str:
    """Writes everything for the named studies, or for all that is under `out`. Returns what to print.

    The summary always covers every stored study, so the tables that it links to are all kept current.
    """
    found = stored.load_studies(out)
    named = [study for name, study in found.items() if studies is None or name in studies]
    tables = {table.label: table for study in found.values() for table in study_tables(study)}
    shown = [label for study in named for label in study.manifest["tables"]]
    if studies is None and (table := _runs_table(out)):
        tables[table.label] = table
        # Runs that no study asked for are the user's own, and what they came to see.
        planned = {run.folder for study in named for cell in study.cells for run in cell.runs}
        is_own = any(run.folder not in planned for row in table.rows for run in row.runs)
        shown.insert(0 if is_own else len(shown), table.label)
    if not (found or tables):
        raise UsageError(
            f"{out} holds no stored runs. Name the out= of an earlier `nssbench run` or `nssbench reproduce`."
        )

    for table in tables.values():
        _write_table(out, table)
    comparisons = {label: _write_comparison(out, tables[label]) for label in LAYOUTS if label in tables}
    places = {"Tables": out / TABLES_FOLDER} if tables else {}
    if comparisons:
        places["Comparisons"] = out / COMPARISONS_FOLDER
    if found:
        grids = [claims_grid(found), *([counts_grid(comparisons)] if comparisons else [])]
        write_text(out / SUMMARY_FILE, "\n".join(["# Verdicts\n", *(as_markdown(grid, 2) for grid in grids)]))
        places["Verdicts"] = out / SUMMARY_FILE
    if figures := _write_figures(out, named):
        places["Figures"] = Path(os.path.commonpath([path.parent for path in figures]))

    main = [as_terminal(tables[MAIN_TABLE if MAIN_TABLE in shown else shown[0]].grid()), ""] if shown else []
    return "\n".join([*main, *(f"{name + ':':13}{path}" for name, path in places.items())])


def study_tables(study: stored.Study) -> list[Table]:
    return [LAYOUTS.get(label, study_table)(label, study) for label in study.manifest["tables"]]


def _runs_table(out: Path) -> Table | None:
    folders = stored.run_folders(out)
    runs = stored.load_runs(folders)
    damaged = sorted(set(folders) - {run.folder for run in runs})
    names = ", ".join(os.path.relpath(folder, out) for folder in damaged)
    notes = [f"Left out, as their {RUN_FILE} cannot be read: {names}."] if damaged else []
    return runs_table(out, runs, notes) if runs else None


def _write_table(out: Path, table: Table) -> Path:
    grid, folder = table.grid(), out / TABLES_FOLDER
    texts = {"md": as_markdown(grid), "csv": as_csv(table.records()), "tex": as_latex(grid)}
    for suffix, text in texts.items():
        write_text(folder / f"{table.label}.{suffix}", text)
    return folder / f"{table.label}.md"


def _write_comparison(out: Path, table: Table) -> list[Comparison]:
    comparisons, folder = compare(table), out / COMPARISONS_FOLDER
    if table.label in LAYOUTS:
        write_text(folder / f"{table.label}.md", as_markdown(comparison_grid(table, comparisons)))
        write_text(folder / f"{table.label}.csv", as_csv(comparison_records(table, comparisons)))
    return comparisons


def _write_figures(out: Path, studies: Sequence[stored.Study]) -> list[Path]:
    illustrated = [study for study in studies if study.manifest["figures"]]
    if not illustrated:
        return []
    from nssbench.reports.figures import write_figures

    return [path for study in illustrated for path in write_figures(out, study)]
