"""Writes the tables, figures and page of a folder of stored runs, and any verdicts on the paper."""

import os
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from nssbench.errors import UsageError
from nssbench.reports.baselines import is_shipped, with_baselines
from nssbench.reports.board.writer import write_board
from nssbench.reports.figures import writer as figures
from nssbench.reports.groups import ProblemRuns, file_name, grouped, problems_of_runs
from nssbench.reports.page.writer import PAGE_FILE, Chapter, Contents, Drawn, write_page
from nssbench.reports.paper import figures as paper_figures
from nssbench.reports.paper import summary as paper
from nssbench.reports.paper.claims import claims
from nssbench.reports.paper.tables import LAYOUTS
from nssbench.reports.tables.bayes_factors import BAYES_FACTORS, bayes_factors
from nssbench.reports.tables.formats import TERMINAL_WIDTH, as_terminal
from nssbench.reports.tables.generic import RUNS, runs_table, study_table
from nssbench.reports.tables.leaderboards import leaderboards
from nssbench.reports.tables.table import TABLES_FOLDER, Table
from nssbench.store.files import RUN_FILE
from nssbench.store.ownership import refuse_occupied
from nssbench.store.runs import Run, load_runs, run_folders
from nssbench.store.studies import Manifest, Study, load_studies, load_study

DRAWINGS = figures.DRAWINGS | paper_figures.DRAWINGS
# Each problem's figures take seconds to draw.
MAX_PROBLEMS_DRAWN = 6


def table_files(out: Path, label: str, folder: str = TABLES_FOLDER) -> list[Path]:
    """Returns the files of a table, one for each format."""
    return [out / folder / f"{label}.{suffix}" for suffix in ("md", "csv", "tex")]


def check_room(out: Path, planned: Sequence[Manifest] = ()) -> None:
    """Raises Occupied if a file of the user's lies where `write_reports` is sure to write.

    Which other files there are depends on the results. Each of those is checked as it is written.

    Args:
        out: The folder to be reported on.
        planned: The studies that are about to be run, if the command is `reproduce`.
    """
    manifests = {name: study.manifest for name, study in load_studies(out).items()}
    manifests |= {manifest.name: manifest for manifest in planned}
    paths = [out / PAGE_FILE, *([manifest.path(out) for manifest in planned] or table_files(out, RUNS))]
    tables = [manifest.own(label) for manifest in manifests.values() for label in _labels(manifest)]
    compared = [label for label in tables if label in LAYOUTS]
    paths += [path for label in tables for path in table_files(out, label)]
    paths += [path for label in compared for path in table_files(out, label, paper.COMPARISONS_FOLDER)]
    drawn = [manifest.own(label) for manifest in manifests.values() for label in manifest.figures]
    paths += [path for label in drawn for path in figures.figure_files(out, label)]
    if compared or (manifests and any(manifests.keys() & {*claim.studies} for claim in claims())):
        paths.append(out / paper.SUMMARY_FILE)
    refuse_occupied(paths, out)


def write_study_tables(out: Path, name: str) -> list[Path]:
    """Writes one study's tables, without importing matplotlib. Returns the Markdown files."""
    study = load_study(out, name)
    tables = study_tables(study) if study else []
    paper.write_comparisons(out, tables)
    return [table.write(out) for table in tables]


def write_study_figures(out: Path, name: str) -> None:
    """Draws one study's figures, which `write_reports` then finds up to date."""
    if study := load_study(out, name):
        list(figures.write_study_figures(out, study, DRAWINGS))


def write_reports(
    out: Path, names: Sequence[str] | None = None, published_as: Path | None = None, baselines: bool = False
) -> str:
    """Writes the reports on all that is stored under a folder.

    Args:
        out: The folder of a run, a sweep, scored files or a reproduction.
        names: The studies that were just run, if the command was `reproduce`. The summary and the page
            still cover every stored study, so all that they show is kept current.
        published_as: Where a published copy of the folder is going to be. The page's links are for that.
        baselines: Whether the shipped runs join the figures that compare methods.

    Returns:
        What to print: a lone study's table, the runs of no study, any verdicts, and where the files are.

    Raises:
        UsageError: The folder holds nothing to report on.
    """
    studies, folders = load_studies(out), run_folders(out)
    runs = load_runs(folders)
    if not (studies or runs):
        raise UsageError(
            f"{out} holds no stored runs. Name the out= of an earlier `nssbench run` or `nssbench reproduce`."
        )
    problems, notes = problems_of_runs(out, runs), damage_notes(out, folders, runs)
    planned = {run.folder for study in studies.values() for run in study.runs}
    own_problems = [problem for problem in problems if any(run.folder not in planned for run in problem.runs)]

    by_study = {
        name: study_tables(study) + paper.claim_tables(name, study) for name, study in studies.items()
    }
    tables = {table.label: table for same in by_study.values() for table in same}
    if runs and names is None:
        tables[RUNS] = replace(runs_table(problems, studies.values()), notes=notes)
    if factors := bayes_factors(problems):
        tables[BAYES_FACTORS] = factors
    for table in tables.values():
        table.write(out)
    if studies and all(study.manifest.is_board for study in studies.values()) and not own_problems:
        found = write_board(out, list(studies.values()), published_as)
        return "\n".join(
            [*notes, *(textwrap.fill(each, TERMINAL_WIDTH) for each in found), f"Page: {out / PAGE_FILE}"]
        )

    chapters = [
        Chapter(study, by_study[name], _draw(figures.write_study_figures(out, study, DRAWINGS), name))
        for name, study in paper.in_order(studies)
    ]
    commentary = paper.write_verdicts(out, chapters)
    rivals, absent = problems, list[str]()
    if baselines:
        joined, absent = with_baselines(runs)
        rivals = problems_of_runs(out, joined)
        for problem in rivals:
            # A figure that lacks room for all must keep the user's own.
            problem.variants.sort(key=lambda variant: is_shipped(variant.runs))
    budget = _draw(figures.write_budget_figure(out, rivals if names is None else []), "the budgets")
    own_run = next((run for run in runs if run.folder == out and run.record.kind == "run"), None)
    run_figures = _draw(figures.write_run_figures(out, own_run), "the run") if own_run else Drawn()
    compared = _side_by_side(out, rivals if baselines else [] if runs == [own_run] else own_problems)
    boards = [
        (board, [each for target, each in compared if target == board.rows[-1].runs[0].record.target])
        for board in leaderboards(problems, list(studies.values()))
    ]
    contents = Contents(runs, notes, chapters, commentary, factors, boards, budget, own_run, run_figures)
    page = write_page(out, contents, published_as)

    drawn = [budget, run_figures, *(each for _, each in compared), *(chapter.figures for chapter in chapters)]
    places = {
        "Tables": tables and out / TABLES_FOLDER,
        "Comparisons": commentary.tally and out / paper.COMPARISONS_FOLDER,
        "Verdicts": commentary.points and out / paper.SUMMARY_FILE,
        "Figures": next((path.parent for each in drawn for path in each.paths), None),
        "Page": page,
    }
    asked = [table for name in studies if names is None or name in names for table in by_study[name]]
    # The verdicts sum up several studies better than any one of their tables would.
    printed = [] if commentary.points and asked[1:] else asked[:1]
    if RUNS in tables and (own_problems or not (printed or commentary.points)):
        own_names = {problem.name for problem in own_problems or problems}
        printed.append(replace(tables[RUNS], rows=[r for r in tables[RUNS].rows if r.names[0] in own_names]))
    return "\n".join(
        [
            *(as_terminal(table.grid()) + "\n" for table in [*printed, factors] if table),
            *paper.terminal_lines(commentary),
            *(fault for each in drawn for fault in each.faults),
            *absent,
            *(f"{name + ':':13}{path}" for name, path in places.items() if path),
        ]
    )


def study_tables(study: Study) -> list[Table]:
    """Returns a study's tables, in the paper's layout where it has one."""
    tables = (LAYOUTS.get(label, study_table)(label, study) for label in _labels(study.manifest))
    return [replace(table, label=study.manifest.own(table.label)) for table in tables]


def table_labels(studies: Iterable[Study]) -> set[str]:
    """Returns the labels of all the tables that `write_reports` may write for a folder with these studies."""
    studies = list(studies)
    claimed = (table.label for study in studies for table in paper.claim_tables(study.manifest.name, study))
    return {RUNS, BAYES_FACTORS, *claimed, *(label for study in studies for label in _labels(study.manifest))}


def _labels(manifest: Manifest) -> list[str]:
    """A user's study gets a table even if it names none, and never takes the place of one of ours."""
    name, taken = manifest.study, {RUNS, BAYES_FACTORS, *LAYOUTS.keys() - {manifest.study}}
    labels = map(file_name, manifest.tables or ([] if manifest.figures else [name]))
    return [f"{label}_own" if label in taken else label for label in labels]


def damage_notes(out: Path, folders: Sequence[Path], runs: Sequence[Run]) -> list[str]:
    """Returns a note on those of the folders that gave no run, if there are any."""
    damaged = sorted(set(folders) - {run.folder for run in runs})
    names = ", ".join(os.path.relpath(folder, out) for folder in damaged)
    return [f"Left out, as their {RUN_FILE} cannot be read: {names}."] if damaged else []


def _side_by_side(out: Path, problems: Sequence[ProblemRuns]) -> list[tuple[str, Drawn]]:
    """Draws the methods on each problem side by side, and returns the figures with their target's name."""
    stems = grouped(problems[:MAX_PROBLEMS_DRAWN], lambda p: file_name(Path(p.header.target).name)[-60:])
    drawn = [
        (
            problem,
            _draw(
                figures.write_side_by_side(out, problem, stem + f"-{number}" * (len(same) > 1)), problem.name
            ),
        )
        for stem, same in stems.items()
        for number, problem in enumerate(same, start=1)
    ]
    no_room = Drawn(
        faults=[f"Only the first {MAX_PROBLEMS_DRAWN} problems of a folder are drawn side by side."]
    )
    drawn += [(problem, no_room) for problem in problems[MAX_PROBLEMS_DRAWN:][:1]]
    return [(problem.header.target, each) for problem, each in drawn]


def _draw(written: Iterable[Path], name: str) -> Drawn:
    """Runs one of the figures' writers. Damaged samples stop neither the other figures nor the page."""
    paths = []
    try:
        for path in written:
            paths.append(path)
    except UsageError as error:
        return Drawn(paths, [f"Figures of {name} are missing or out of date. {error}"])
    return Drawn(paths)
