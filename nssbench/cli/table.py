"""Writes a paper's table, with a row a method, and its figure of quality against calls and time.

keys:
  out         the folder of runs and scored files; by default the one under results that was written last
  metrics     such as w2, energy_w2, aligned_w2, elbo, absolute_error (of ln Z), likelihood_evals, seconds
  targets     the targets, in order; by default all
  methods     the samplers and scored methods, in order; by default all
  labels      what to call methods, as in mine.py:anneal=Ours,nss=Slices
  name        the files are OUT/tables/NAME.* and OUT/figures/NAME_cost.*; by default main
  baselines   true adds the runs that ship with the package, with no sampling
  protocol    elbos, idem, asbs or fab: shows the metrics of that paper's protocol
  literature  true adds the published figures that we ship, under the protocol; a CSV file adds your own
  footnotes   false leaves the footnotes of our own rows out of the LaTeX
  figure      false draws no figure

examples:
  nssbench table out=DIR metrics=w2,elbo name=main
  nssbench table out=DIR metrics=absolute_error,likelihood_evals targets=mog10 baselines=true
  nssbench table out=DIR protocol=asbs literature=true,published.csv
"""

from collections.abc import Callable, Sequence
from pathlib import Path

from nssbench.cli.report import latest_results
from nssbench.config import catalog
from nssbench.config.overrides import Overrides
from nssbench.errors import UsageError, unknown_name
from nssbench.reports import baselines
from nssbench.reports.figures.contests import contests_on, within_room
from nssbench.reports.figures.writer import figure_files, write_paper_figure
from nssbench.reports.groups import ProblemRuns, file_name, problems_of_runs
from nssbench.reports.report import damage_notes, table_files, table_labels
from nssbench.reports.tables.by_method import MethodTable
from nssbench.reports.tables.formats import as_terminal
from nssbench.reports.tables.literature import SHIPPED_FILE, Quote, read_quotes
from nssbench.store.ownership import refuse_occupied
from nssbench.store.records import Labels, RunRecord, Settings
from nssbench.store.runs import Run, load_runs, make_folder, refuse_published, run_folders
from nssbench.store.studies import load_studies

KEYS = (
    "out",
    "metrics",
    "targets",
    "methods",
    "labels",
    "name",
    "baselines",
    "protocol",
    "literature",
    "footnotes",
    "figure",
)
DEFAULT_NAME = "main"


def table(arguments: Sequence[str]) -> int:
    """Writes and prints the table that the `key=value` words ask for, and returns the exit code."""
    given = Overrides(arguments, KEYS)
    out = given.out or latest_results()
    refuse_published(out)
    folders, studies = run_folders(out), load_studies(out).values()
    if not (runs := load_runs(folders)):
        raise UsageError(
            f"{out} holds no stored runs. Name the out= of an earlier `nssbench score` or `run`."
        )
    name = given.text("name") or DEFAULT_NAME
    if name != file_name(name):
        raise UsageError(f"name={name} cannot name a file and a LaTeX label. Use letters, digits, - and _.")
    if name in table_labels(studies):
        raise UsageError(f"`nssbench report` writes the table {name} in this folder. Choose another name=.")
    has_footnotes, has_figure = given.flag("footnotes", True), given.flag("figure", True)
    drawn = figure_files(out, f"{name}_cost")
    drawn.append(drawn[0].with_suffix(".tex"))
    refuse_occupied([*table_files(out, name), *drawn * has_figure], out, "name=")

    notes, targets, methods = damage_notes(out, folders, runs), given.texts("targets"), given.texts("methods")
    runs = _select(_relabelled(runs, given.texts("labels")), "target", targets, _target_names)
    if given.flag("baselines"):
        runs, absent = baselines.with_baselines(runs)
        notes += absent
    problems = problems_of_runs(out, _select(runs, "method", methods, baselines.names_of))
    if targets:
        problems.sort(key=lambda p: min(map(targets.index, _target_names(p.runs[0].record) & {*targets})))
    quotes = _quotes(given, problems)
    made = MethodTable(
        name, problems, given.texts("metrics"), studies, methods, given.text("protocol"), quotes
    )

    make_folder(out)
    path = made.write(out, has_footnotes)
    print(as_terminal(made.grid()), *notes, *made.omissions, sep="\n")
    print(f"\nWrote {path.with_suffix('')}.{{md,csv,tex}}")
    if has_figure:
        print(_draw(out, made))
    return 0


def _draw(out: Path, made: MethodTable) -> str:
    """Draws the table's measures of quality against cost, and returns what to tell the user."""
    by_problem = [contests_on(block.problem, block.columns) for block in made.blocks]
    contests, total = within_room(by_problem), sum(map(len, by_problem))
    if not (paths := write_paper_figure(out, f"{made.label}_cost", contests)):
        return "There is no figure, as no run has both a measure of quality and a cost."
    cut = f", with {len(contests)} of the {total} columns. Choose them with targets= and metrics=."
    return f"Wrote {paths[0].with_suffix('')}.{{pdf,png,tex}}" + cut * (len(contests) < total)


def _quotes(given: Overrides, problems: Sequence[ProblemRuns]) -> list[Quote]:
    def with_defaults(target: str, settings: Settings) -> Settings:
        is_ours = catalog.is_built_in("target", target)
        return catalog.choose("target", target, settings).settings if is_ours else settings

    if not (files := [file for file in given.texts("literature") if file.lower() != "false"]):
        return []
    if "protocol" not in given:
        raise UsageError("A published figure is shown only under the protocol that made it. Add protocol=.")
    paths = [SHIPPED_FILE if file.lower() == "true" else Path(file).expanduser() for file in files]
    quotes = [quote for path in paths for quote in read_quotes(path, with_defaults)]
    for quote in quotes:
        met = [problem for problem in problems if quote.is_on(problem.header)]
        if met[1:] and any(problem.header.is_users_target for problem in met):
            raise UsageError(
                f"In the literature, {quote.target} may be {met[0].name} or {met[1].name}. "
                "Add a column target.KEY."
            )
    return quotes


def _relabelled(runs: list[Run], pairs: Sequence[str]) -> list[Run]:
    """Returns the runs with the labels that `NAME=LABEL` gives their methods. Nothing stored changes."""
    labels = {name: label for name, _, label in (pair.rpartition("=") for pair in pairs)}
    if not all([*labels, *labels.values()]):
        raise UsageError("labels takes each method's name and its label, as in labels=mine.py:anneal=Ours.")
    _select(runs, "method", list(labels), lambda record: {record.sampler})

    def relabelled(record: RunRecord) -> RunRecord:
        shown = Labels(target=record.labels.target, sampler=labels.get(record.sampler, record.labels.sampler))
        return record.model_copy(update={"labels": shown})

    return [run._replace(record=relabelled(run.record)) for run in runs]


def _target_names(record: RunRecord) -> set[str]:
    return {record.target, record.labels.target}


def _select(
    runs: list[Run], kind: str, wanted: Sequence[str], names_of: Callable[[RunRecord], set[str]]
) -> list[Run]:
    """Returns the runs that have one of the wanted names, or all if none is given."""
    known = {name for run in runs for name in names_of(run.record)}
    for name in wanted:
        if name not in known:
            raise unknown_name(kind, name, known)
    return [run for run in runs if not wanted or names_of(run.record) & {*wanted}]
