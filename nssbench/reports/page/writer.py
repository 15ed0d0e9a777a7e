"""Fills the page's template. Everything that goes into it is escaped."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from nssbench.reports.groups import hardware
from nssbench.reports.page.details import Details, diagnostics, link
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
    "The leaderboard on the neural-sampler targets": Path("leaderboard", PAGE_FILE),
    "The race on likelihood calls": Path("call_race", "call_race.png"),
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
        place: The kind ("figure" or "table") and the label of what shows it, if that is on the page.
        details: Sentences that are folded away, with the `warnings` of its runs.
    """

    number: int
    statement: str
    verdict: Remark
    facts: Mapping[str, str]
    place: tuple[str, str] | None
    details: Sequence[str]
    warnings: Sequence[str]


class Commentary(NamedTuple):
    """What a source outside the runs, such as a publication, adds to the page.

    Attributes:
        opening: What was found, in a few sentences. Beside them goes the `picture`: a file and its caption.
        tally: A table that follows the points.
        remarks: What goes under a value, by the `id` of its row and the key of its column.
        key: A sentence on those remarks, and then a sample of each tone.
        appendices: By the label of a table, the title and the grid of one that folds out below it.
    """

    title: str = ""
    opening: Sequence[str] = ()
    picture: tuple[Path, str] | None = None
    points: Sequence[Point] = ()
    tally: Grid | None = None
    remarks: Mapping[tuple[int, str], Sequence[Remark]] = {}
    key: Sequence[Remark] = ()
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
    """Writes `out/index.html`, and returns its path. A published copy is read elsewhere, and is packed."""
    home = published_as or out

    def record_link(run: Run) -> str:
        is_packed = published_as or not (run.folder / RUN_FILE).exists()
        return link(out, out / RUNS_FOLDER / RECORDS_FILE if is_packed else run.folder / RUN_FILE)

    # Tables share runs, whose details are on the page once. The template lists them after the last table.
    all_details: dict[frozenset[Path], Details] = {}

    def details(seeds: Sequence[Run]) -> Details:
        key = frozenset(run.folder for run in seeds)
        if key not in all_details:
            all_details[key] = Details(seeds, f"runs-{len(all_details)}", record_link)
        return all_details[key]

    rows = [row for board, _ in contents.boards for row in board.rows if row.runs]
    html = _template().render(
        contents._asdict(),
        name=home.resolve().name,
        statuses=Counter(run.record.status for run in contents.runs),
        num_warned=sum(bool(row.warnings) for row in rows),
        is_comparison=len(rows) > 1 or not contents.own_run or any(drawn for _, drawn in contents.boards),
        details=details,
        all_details=all_details.values(),
        remarks=lambda entry: contents.commentary.remarks.get((id(entry.row), entry.column), ()),
        link=functools.partial(link, out),
        neighbours={
            text: path for text, path in NEIGHBOURS.items() if (home.resolve().parent / path).exists()
        },
    )
    # A name from a command line may hold bytes that are no Unicode.
    write_text(out / PAGE_FILE, html.encode(errors="replace").decode())
    return out / PAGE_FILE


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = [as_latex, diagnostics, hardware, sections, study_command]
    environment.globals |= {helper.__name__: helper for helper in helpers}  # type: ignore[attr-defined]
    return environment.get_template(PAGE_FILE)
