"""Writes the verdicts on the paper's claims and numbers, as files and for the page."""

import textwrap
from collections import Counter
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from nssbench.reports.caveats import reductions
from nssbench.reports.estimates import listed, show_nats
from nssbench.reports.groups import hardware
from nssbench.reports.page.writer import Chapter, Commentary, Point, Remark
from nssbench.reports.paper.claims import Claim, Finding, claims
from nssbench.reports.paper.comparisons import (
    METHOD,
    Comparison,
    compare,
    comparison_grid,
    comparison_records,
)
from nssbench.reports.paper.figures import TITLES
from nssbench.reports.paper.tables import LAYOUTS, RECONSTRUCTED
from nssbench.reports.paper.verdicts import Verdict
from nssbench.reports.tables import escape
from nssbench.reports.tables.formats import DASH, TERMINAL_WIDTH, Entry, Footnotes, Grid, as_markdown
from nssbench.reports.tables.generic import study_table
from nssbench.reports.tables.latex import as_latex
from nssbench.reports.tables.table import TABLES_FOLDER, Table, write_formats
from nssbench.store.files import write_text
from nssbench.store.studies import Study

COMPARISONS_FOLDER = "comparisons"
SUMMARY_FILE = "summary.md"
CLAIM_TABLE = "claim_{}"
TITLE = "Does “Nested Slice Sampling” reproduce?"
LEAD = "This is an independent reproduction of the paper by Yallup, Kroupa and Handley (TMLR 2026)."
KEY = "Under each of our numbers is the paper’s, with its verdict:"
WARNED = " (its runs have warnings)"
COUNTED = (
    "These counts leave out the repeats of SMC under the old rule. A number in two tables counts in both."
)
APPENDIX = "Each number against the paper’s, with its tolerance and verdict"

Comparisons = Mapping[str, Sequence[Comparison]]


def in_order(studies: Mapping[str, Study]) -> list[tuple[str, Study]]:
    """Returns the studies with their names: first those of the paper's tables, in its order."""
    places = {label: place for place, label in enumerate(LAYOUTS)}
    return sorted(studies.items(), key=lambda item: places.get(item[1].manifest.study, len(places)))


def write_comparisons(out: Path, tables: Iterable[Table]) -> Comparisons:
    """Writes `out/comparisons/LABEL.{md,csv,tex}` for the paper's tables, and returns their contents."""
    by_label, comparisons = {table.label: table for table in tables}, {}
    for table in (by_label[label] for label in LAYOUTS if label in by_label):
        items = comparisons[table.label] = compare(table)
        grid = comparison_grid(table, items)
        write_formats(out, grid, comparison_records(table, items), as_latex(grid), COMPARISONS_FOLDER)
    return comparisons


def claim_tables(name: str, study: Study) -> list[Table]:
    """Returns a table of the cells behind each claim on a study of which the paper has only a figure."""
    if study.manifest.tables:
        return []
    return [
        replace(
            study_table(CLAIM_TABLE.format(number), study._replace(cells=cells)),
            title=f"The runs behind claim {number}: {claim.statement}",
        )
        for number, claim in enumerate(claims(), start=1)
        if [*claim.studies] == [name]
        and (cells := [cell for cell in claim.examine({name: study}).cells if cell.runs])
    ]


def write_verdicts(out: Path, chapters: Sequence[Chapter]) -> Commentary:
    """Writes the comparisons and `out/summary.md`, unless nothing here bears on the paper.

    Args:
        out: The folder of the reproduction.
        chapters: All of its studies. The page must be given these same objects.

    Returns:
        What the page says of the paper.
    """
    studies = {chapter.study.manifest.name: chapter.study for chapter in chapters}
    tables = {table.label: table for chapter in chapters for table in chapter.tables}
    figures = {path.stem: path.with_suffix(".png") for chapter in chapters for path in chapter.figures.paths}
    comparisons = write_comparisons(out, tables.values())
    places: dict[str, Container[str]] = {"figure": figures, "table": tables}
    points = [
        _point(number, claim, studies, places)
        for number, claim in enumerate(claims(), start=1)
        if studies.keys() & {*claim.studies}
    ]
    if not (points or comparisons):
        return Commentary()
    opening = [LEAD, *_on_claims(points), *_on_numbers(comparisons), _on_runs(studies.values())]
    grids = [_claims_grid(points)] * bool(points)
    grids += [_counts_grid(comparisons, "{folder}/{label}.md")] * bool(comparisons)
    text = ["# Verdicts\n", escape.markdown(" ".join(opening)) + "\n", *(as_markdown(g, 2) for g in grids)]
    write_text(out / SUMMARY_FILE, "\n".join(text))
    pictures = (
        (figures[point.places["figure"]], f"The figure of claim {point.number}: {point.statement}.")
        for point in points
        if "figure" in point.places
    )
    return Commentary(
        TITLE,
        opening,
        next(pictures, None) or next(((path, "") for path in figures.values()), None),
        points,
        _counts_grid(comparisons, "#{folder}-{label}") if comparisons else None,
        {(id(item.row), item.column.key): _remarks(item) for items in comparisons.values() for item in items},
        [Remark(KEY), *(Remark(verdict, verdict.tone) for verdict in Verdict)] if comparisons else [],
        TITLES,
        {label: (APPENDIX, comparison_grid(tables[label], items)) for label, items in comparisons.items()},
    )


def terminal_lines(commentary: Commentary) -> list[str]:
    """Returns what was found, with a line for each claim's verdict, or nothing if there are no verdicts."""
    if not commentary.opening:
        return []
    verdicts = (
        f"{point.number:3}  {point.verdict.text:16}{point.statement}" + WARNED * bool(point.warnings)
        for point in commentary.points
    )
    return [textwrap.fill(escape.plain(" ".join(commentary.opening[1:])), TERMINAL_WIDTH), "", *verdicts, ""]


def examine(claim: Claim, studies: Mapping[str, Study]) -> Finding:
    """Tests a claim on one machine's runs: in a merged folder, the machine of its first stored study.

    Another machine's runs have the same seeds, and so are no further evidence.
    """
    homes = {
        name: {run.folder.parent for run in studies[name].runs} for name in claim.studies if name in studies
    }
    first = next(filter(None, homes.values()), set())
    return claim.examine({name: studies[name] for name, home in homes.items() if home <= first})


def _point(
    number: int, claim: Claim, studies: Mapping[str, Study], places: Mapping[str, Container[str]]
) -> Point:
    finding = examine(claim, studies)
    facts = {"We find": finding.ours, "The paper": claim.paper}
    differs = finding.verdict == Verdict.DIFFERS and bool(claim.doubt)
    facts |= {"The cause": claim.doubt} if differs else {"Why": finding.remark}
    if len(hardware(run for study in studies.values() for run in study.runs)) > 1:
        facts["Run on"] = "; ".join(hardware(run for cell in finding.cells for run in cell.runs))
    candidates = [claim.shown_in, *claim.studies, CLAIM_TABLE.format(number)]
    shown = {kind: next(filter(labels.__contains__, candidates), "") for kind, labels in places.items()}
    shown = {kind: label for kind, label in shown.items() if label}
    verdict, details = Remark(finding.verdict, finding.verdict.tone), [finding.detail] * bool(finding.detail)
    return Point(
        number, claim.statement, verdict, facts, shown, claim.cause * differs, details, finding.warnings
    )


def _on_claims(points: Sequence[Point]) -> list[str]:
    counts = Counter(point.verdict.text for point in points)
    outcomes = {
        "confirm": counts[Verdict.AGREES],
        "contradict": counts[Verdict.DIFFERS],
        "cannot settle": counts[Verdict.NOT_COMPARABLE],
        "leave untested": len(claims()) - len(points),
    }
    said = listed([f"{verb} {count}" for verb, count in outcomes.items() if count])
    differing = listed([f"“{point.statement}”" for point in points if point.verdict.text == Verdict.DIFFERS])
    sentence = f"Of the paper’s {len(claims())} main claims, our runs {said}."
    return [f"{sentence} They contradict {differing}." if differing else sentence]


def _on_numbers(comparisons: Comparisons) -> list[str]:
    # The table `synthetic` prints rows of three other tables again.
    distinct = {
        (item.row.key, item.column.key, item.paper.text): item
        for items in comparisons.values()
        for item in items
        if not item.is_repeat
    }
    counts = Counter(item.verdict for item in distinct.values())
    if not (compared := counts.total() - counts[Verdict.NOT_COMPARABLE]):
        return []
    outcomes = {
        "we match {}": counts[Verdict.AGREES],
        "we differ on {}": counts[Verdict.DIFFERS],
        "in {} the paper’s ln Z misses the true value": counts[Verdict.PAPER_MISSES],
    }
    said = listed([text.format(count) for text, count in outcomes.items() if count])
    inferred = sum(
        i.verdict == Verdict.PAPER_MISSES and i.row.target in RECONSTRUCTED for i in distinct.values()
    )
    return [
        f"{compared} of the {counts.total()} numbers in its tables here can be compared with ours: {said}."
        + f" Targets that we had to reconstruct account for {inferred} of those misses." * bool(inferred)
    ]


def _on_runs(studies: Collection[Study]) -> str:
    profiles = listed(sorted({study.manifest.profile for study in studies}))
    devices = "; ".join(hardware(run for study in studies for run in study.runs))
    is_reduced = any(reductions(cell) for study in studies for cell in study.cells)
    sentences = [
        f"The runs are of the profile {profiles}" + f", on {devices}" * bool(devices),
        "Some are smaller than the paper’s, and are marked as reduced" * is_reduced,
    ]
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def _remarks(item: Comparison) -> list[Remark]:
    """Returns the paper's number and the true one, which the page puts under ours."""
    hint = ": ".join(filter(None, [item.verdict, item.remark]))
    truths = [Remark(f"truth {show_nats(item.truth)}")] if item.truth and item.row.runs else []
    return [Remark(f"paper {item.paper.text}", item.verdict.tone, hint), *truths]


def _claims_grid(points: Sequence[Point]) -> Grid:
    lines, footnotes = [], Footnotes()
    for point in points:
        ours, paper, remark, *devices = point.facts.values()
        name = Entry(f"{point.number}. {point.statement}")
        for kind, label in [*point.places.items()][:1]:
            name = name._replace(link=f"{kind}s/{label}.{'png' if kind == 'figure' else 'md'}")
        marks = footnotes.marks([*point.details, *(f"Run on {d}." for d in devices if d), *point.warnings])
        lines.append(
            [name, Entry(paper), Entry(ours or DASH, marks), Entry(point.verdict.text), Entry(remark)]
        )
    headings = ["Claim", "Paper", "Ours", "Verdict", "Remark"]
    return Grid("claims", "The paper’s claims", headings, lines, footnotes=footnotes)


def _counts_grid(comparisons: Comparisons, link: str) -> Grid:
    """Counts each table's verdicts. `link` is the pattern of the links to a table and to its comparison."""

    def line(label: str, items: Sequence[Comparison]) -> list[Entry]:
        verdicts = Counter(item.verdict for item in items)
        counts = [
            *(verdicts[verdict] for verdict in Verdict),
            sum(bool(item.ours_misses) for item in items),
            sum(bool(item.row.warnings) for item in items),
        ]
        return [
            Entry(label, link=link.format(folder=TABLES_FOLDER, label=label)),
            *(Entry(str(count), is_number=True) for count in counts),
            Entry("comparison", link=link.format(folder=COMPARISONS_FOLDER, label=label)),
        ]

    headings = ["Table", *map(str.capitalize, Verdict), "Ours misses the truth", "With warnings", "Details"]
    lines = [line(label, [i for i in items if not i.is_repeat]) for label, items in comparisons.items()]
    return Grid("verdicts", "The numbers in the paper’s tables", headings, lines, notes=[METHOD, COUNTED])
