"""Fills the page's template. Everything that goes into it is escaped."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from nssbench.reports.figures.writer import TITLES
from nssbench.reports.groups import hardware
from nssbench.reports.page.details import Details, diagnostics, link
from nssbench.reports.page.pictures import picture_of
from nssbench.reports.page.rerun import study_command
from nssbench.reports.tables.formats import Grid, sections
from nssbench.reports.tables.latex import as_latex
from nssbench.reports.tables.table import Table
from nssbench.store.files import RECORDS_FILE, RUN_FILE, RUNS_FOLDER, write_text
from nssbench.store.runs import Run
from nssbench.store.studies import Study

PAGE_FILE = "index.html"
# What a checkout publishes beside a reproduction. A page links to those that lie beside its folder.
NEIGHBOURS = {
    "The leaderboard on the neural-sampler targets": f"leaderboard/{PAGE_FILE}",
    "The race on likelihood calls": "call_race/README.md",
}


class Drawn(NamedTuple):
    """Figures' files, and a sentence on any that are missing."""

    paths: Sequence[Path] = ()
    faults: Sequence[str] = ()


class Chapter(NamedTuple):
    """A study with its tables and figures."""

    study: Study
    tables: list[Table]
    figures: Drawn


class Remark(NamedTuple):
    """A short text in one of an Entry's tones, with a `hint` that shows under the pointer."""

    text: str
    tone: str = ""
    hint: str = ""


class Point(NamedTuple):
    """One of the numbered claims near the top of the page.

    Attributes:
        facts: Short texts that always show, by their headings.
        places: The labels of the "figure" and the "table" on the page that show it.
        cause: The place in the manual that seeks the cause of its verdict, if any.
        details: Sentences that are folded away, with the `warnings` of its runs.
    """

    number: int
    statement: str
    verdict: Remark
    facts: Mapping[str, str]
    places: Mapping[str, str]
    cause: str
    details: Sequence[str]
    warnings: Sequence[str]


class Commentary(NamedTuple):
    """What a source outside the runs, such as a publication, adds to the page.

    Attributes:
        opening: What was found, in a few sentences. Beside them goes the `picture`: a file and its caption.
        tally: A table that follows the points.
        remarks: What goes under a value, by the `id` of its row and the key of its column.
        key: A sentence on those remarks, and then a sample of each tone.
        titles: Of its figures, by their labels.
        appendices: By the label of a table, the title and the grid of one that folds out below it.
    """

    title: str = ""
    opening: Sequence[str] = ()
    picture: tuple[Path, str] | None = None
    points: Sequence[Point] = ()
    tally: Grid | None = None
    remarks: Mapping[tuple[int, str], Sequence[Remark]] = {}
    key: Sequence[Remark] = ()
    titles: Mapping[str, str] = {}
    appendices: Mapping[str, tuple[str, Grid]] = {}


class Contents(NamedTuple):
    """All that the page shows.

    Attributes:
        notes: On the folder as a whole.
        boards: Each target's leaderboard, with the figures of its methods side by side.
        budget: The figure of quality against budget.
        own_run: The run that is stored straight in the folder, with its `run_figures`.
    """

    runs: list[Run]
    notes: list[str]
    chapters: list[Chapter]
    commentary: Commentary
    bayes_factors: Table | None
    boards: list[tuple[Table, list[Drawn]]]
    budget: Drawn
    own_run: Run | None
    run_figures: Drawn


def write_page(out: Path, contents: Contents, published_as: Path | None = None) -> Path:
    """Writes `out/index.html` for any runs, and returns its path."""
    rows = [row for board, _ in contents.boards for row in board.rows if row.runs]
    return write_template(
        out,
        PAGE_FILE,
        published_as,
        **contents._asdict(),
        name=(published_as or out).resolve().name,
        statuses=Counter(run.record.status for run in contents.runs),
        num_warned=sum(bool(row.warnings) for row in rows),
        is_comparison=len(rows) > 1 or not contents.own_run or any(drawn for _, drawn in contents.boards),
        neighbours=NEIGHBOURS,
    )


def write_template(out: Path, template: str, published_as: Path | None, **values: Any) -> Path:
    """Writes `out/index.html` from a template. A published copy is read elsewhere, and is packed."""
    commentary, parent = values.setdefault("commentary", Commentary()), (published_as or out).resolve().parent
    titles = {**TITLES, **commentary.titles}
    # Tables share runs, whose details are on the page once. The template lists them after the last table.
    all_details: dict[frozenset[Path], Details] = {}

    def record_link(run: Run) -> str:
        is_packed = published_as or not (run.folder / RUN_FILE).exists()
        return link(out, out / RUNS_FOLDER / RECORDS_FILE if is_packed else run.folder / RUN_FILE)

    def details(seeds: Sequence[Run]) -> Details:
        key = frozenset(run.folder for run in seeds)
        if key not in all_details:
            all_details[key] = Details(seeds, f"runs-{len(all_details)}", record_link)
        return all_details[key]

    def title_of(stem: str) -> str:
        """A file's name may go on after the label, with a target or a machine."""
        return titles.get(max(filter(stem.startswith, titles), key=len, default=""), "Figure")

    html = (
        _environment()
        .get_template(template)
        .render(
            values,
            details=details,
            all_details=all_details.values(),
            remarks=lambda entry: commentary.remarks.get((id(entry.row), entry.column), ()),
            link=functools.partial(link, out),
            beside=lambda url: f"../{url}" * (parent / url.partition("#")[0]).exists(),
            title_of=title_of,
        )
    )
    # A name from a command line may hold bytes that are no Unicode.
    write_text(out / PAGE_FILE, html.encode(errors="replace").decode())
    return out / PAGE_FILE


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = [as_latex, diagnostics, hardware, picture_of, sections, study_command]
    environment.globals |= {helper.__name__: helper for helper in helpers}  # type: ignore[attr-defined]
    return environment
