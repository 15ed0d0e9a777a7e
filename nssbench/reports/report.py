"""Writes the tables, comparisons, figures and summary of a folder of stored runs."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from nssbench.errors import UsageError
from nssbench.records import RUN_FILE, write_text
from nssbench.reports import stored
from nssbench.reports.claims import claims
from nssbench.reports.comparisons import Comparison, compare, comparison_grid, comparison_records
from nssbench.reports.figures import write_budget_figure, write_figures
from nssbench.reports.formats import as_csv, as_latex, as_markdown, as_terminal
from nssbench.reports.generic_tables import RUNS, runs_table, study_table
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
    shown = [label for study in named for label in _labels(study)]
    folders = stored.run_folders(out) if studies is None else []
    if runs := stored.load_runs(folders):
        table = runs_table(out, runs, _damage_notes(out, folders, runs))
        tables[table.label] = table
        # Runs that no study asked for are the user's own, and what they came to see.
        planned = {run.folder for study in named for cell in study.cells for run in cell.runs}
        is_own = any(run.folder not in planned for run in runs)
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
    if comparisons or any(name in found for claim in claims() for name in claim.studies):
        grids = [claims_grid(found), *([counts_grid(comparisons)] if comparisons else [])]
        write_text(out / SUMMARY_FILE, "\n".join(["# Verdicts\n", *(as_markdown(grid, 2) for grid in grids)]))
        places["Verdicts"] = out / SUMMARY_FILE
    figures, problems = _write_figures(out, named, runs)
    if figures:
        places["Figures"] = figures[0].parent

    main = [as_terminal(tables[MAIN_TABLE if MAIN_TABLE in shown else shown[0]].grid()), ""] if shown else []
    return "\n".join([*main, *(f"{name + ':':13}{path}" for name, path in places.items()), *problems])


def study_tables(study: stored.Study) -> list[Table]:
    return [LAYOUTS.get(label, study_table)(label, study) for label in _labels(study)]


def _labels(study: stored.Study) -> list[str]:
    """A user's study gets a table even if it names none, and never takes the place of one of ours."""
    name, taken = study.manifest["study"], {*LAYOUTS, RUNS}
    labels = study.manifest["tables"] or ([] if study.manifest["figures"] else [name])
    labels = [re.sub(r"[^A-Za-z0-9_-]", "_", str(label)) for label in labels]
    return [
        f"{label}_own" if label in taken and (label != name or label == RUNS) else label for label in labels
    ]


def _damage_notes(out: Path, folders: Sequence[Path], runs: Sequence[stored.Run]) -> list[str]:
    damaged = sorted(set(folders) - {run.folder for run in runs})
    names = ", ".join(os.path.relpath(folder, out) for folder in damaged)
    return [f"Left out, as their {RUN_FILE} cannot be read: {names}."] if damaged else []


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


def _write_figures(
    out: Path, studies: Sequence[stored.Study], runs: list[stored.Run]
) -> tuple[list[Path], list[str]]:
    """The files, and why any are missing. One study's damaged samples do not stop the others' figures."""
    paths, problems = write_budget_figure(out, runs), []
    for study in studies:
        try:
            paths += write_figures(out, study)
        except UsageError as error:
            problems.append(f"Figures of {study.manifest['study']} are missing or out of date. {error}")
    return paths, problems
