"""A grid of text as Markdown, as LaTeX and for a terminal, and records as CSV."""

import csv
import io
import itertools
import re
import string
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from nssbench.reports.tables import escape
from nssbench.reports.tables.rows import Row

DASH = "–"
TERMINAL_WIDTH = 110
# The characters of \scriptsize that fit a line 6.5 inches long, as a journal's is.
LATEX_WIDTH = 118
# The lines that fit its page, and the rows that do so even if each has a section title.
LATEX_LINES, LATEX_ROWS = 66, 30
GAP = "  "


class Entry(NamedTuple):
    """One cell of a grid.

    Attributes:
        marks: The letters of its footnotes, joined by commas.
        link: Where it leads, in the formats that have links.
        row: The row that it comes from. With it goes the key of a `column`, unless it is the row's name.
        tone: How the page colours it: "good", "bad", "odd" or "neutral".
        is_best: Whether it is in bold.
    """

    text: str
    marks: str = ""
    is_number: bool = False
    link: str = ""
    row: Row | None = None
    column: str = ""
    tone: str = ""
    is_best: bool = False


class Grid(NamedTuple):
    """A table as raw text, which each format escapes. Its first `num_names` columns say what a line is."""

    label: str
    title: str
    headings: Sequence[str]
    lines: Sequence[Sequence[Entry]]
    num_names: int = 1
    notes: Sequence[str] = ()
    footnotes: Mapping[str, str] = {}


class Footnotes(dict[str, str]):
    """A grid's footnotes by their letters. A note gets its letters when it is first used."""

    def marks(self, notes: Iterable[str]) -> str:
        """Returns the letters of these notes, joined by commas."""
        known = {note: mark for mark, note in self.items()}
        marks = {known.setdefault(note, _letters(len(known))) for note in notes}
        self.update({mark: note for note, mark in known.items()})
        return ",".join(sorted(marks))

    def notes(self, marks: str) -> list[str]:
        """Returns the notes that `marks` gave these letters for."""
        return [self[mark] for mark in marks.split(",")]


def _letters(number: int) -> str:
    """Counts from 0 as a, b, … z, aa, ab, …"""
    rounds, last = divmod(number, len(string.ascii_lowercase))
    return (_letters(rounds - 1) if rounds else "") + string.ascii_lowercase[last]


def as_markdown(grid: Grid, level: int = 1) -> str:
    """Returns the grid as Markdown, under a heading of this level."""

    def entry_text(entry: Entry) -> str:
        text = f"**{escape.markdown(entry.text)}**" if entry.is_best else escape.markdown(entry.text)
        return (f"[{text}]({entry.link})" if entry.link else text) + superscript(entry.marks)

    def superscript(marks: str) -> str:
        return marks and f"<sup>{marks}</sup>"

    rules = ["--:" if _is_numeric(grid, index) else "---" for index in range(len(grid.headings))]
    lines: list[list[str]] = [
        [*map(escape.markdown, grid.headings)],
        rules,
        *([*map(entry_text, line)] for line in grid.lines),
    ]
    parts = [
        f"{'#' * level} {escape.markdown(grid.title)}",
        "\n".join(f"| {' | '.join(line)} |" for line in lines),
        "\n".join(f"- {superscript(mark)} {escape.markdown(note)}" for mark, note in grid.footnotes.items()),
        *map(escape.markdown, grid.notes),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def as_csv(records: Sequence[Mapping[str, object]]) -> str:
    """Returns CSV with a line for each record, and a column for each key that any of them has."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    lines: list[Sequence[object]] = [keys, *([record.get(key) for key in keys] for record in records)]
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(
        [escape.spreadsheet(value) if isinstance(value, str) else value for value in line] for line in lines
    )
    return file.getvalue()


def as_terminal(grid: Grid) -> str:
    """Returns the grid as aligned text. Columns that do not fit go on in further panels below."""

    def wrap(text: str, indent: str = "") -> str:
        return textwrap.fill(escape.plain(text), TERMINAL_WIDTH, subsequent_indent=indent)

    widths = _widths(grid)

    def aligned(texts: Sequence[str], panel: Sequence[int]) -> str:
        return GAP.join(
            (str.rjust if index >= grid.num_names else str.ljust)(texts[index], widths[index])
            for index in panel
        ).rstrip()

    output = [wrap(grid.title)]
    for panel in _panels(grid, TERMINAL_WIDTH):
        heading = aligned([escape.plain(text) for text in grid.headings], panel)
        output += ["", heading, "-" * len(heading)]
        for section, lines in sections(grid):
            output += [wrap(section)] * bool(section)
            output += [aligned([_plain_entry(entry) for entry in line], panel) for line in lines]
    footnotes = [wrap(f"[{mark}] {note}", "    ") for mark, note in grid.footnotes.items()]
    footnotes[:0] = ["* stands for bold."] * any(entry.is_best for line in grid.lines for entry in line)
    return "\n".join([*output, "", *footnotes, *(wrap(note, GAP) for note in grid.notes)]).rstrip()


def as_latex(grid: Grid) -> str:
    """Returns the grid as LaTeX that needs the booktabs package alone."""
    tabulars = [
        _tabular(grid._replace(lines=grid.lines[start : start + LATEX_ROWS]), panel)
        for panel in _panels(grid, LATEX_WIDTH)
        for start in range(0, len(grid.lines), LATEX_ROWS)
    ]
    return latex_floats(grid, tabulars, LATEX_LINES)


def latex_floats(grid: Grid, tabulars: Sequence[list[str]], max_lines: int) -> str:
    """Returns LaTeX with the grid's title, these tabulars and its notes, in floats of `max_lines` each."""
    blocks = [[rf"\caption{{{escape.latex(grid.title)}}}\label{{tab:{grid.label}}}\medskip"], *tabulars]
    notes = [rf"$^\mathrm{{{mark}}}$ {escape.latex(note)}" for mark, note in grid.footnotes.items()]
    for note in [*notes, *map(escape.latex, grid.notes)]:
        # A line of the source stands for a line on the page.
        text = rf"{{\raggedright {note}\par}}"
        blocks.append(textwrap.wrap(text, LATEX_WIDTH, break_long_words=False, break_on_hyphens=False))

    pages: list[list[str]] = [[]]
    for block in blocks:
        if len(pages[-1]) + len(block) > max_lines and len(pages[-1]) > 1:
            pages.append([])
        pages[-1] += block
    begin = r"\begin{table}[htbp]\centering\scriptsize\setlength{\tabcolsep}{3.5pt}"
    floats = ["\n".join([begin, *page, "\\end{table}\n"]) for page in pages]
    return "% Needs \\usepackage{booktabs}.\n" + "\\clearpage\n".join(floats)


def _tabular(grid: Grid, panel: Sequence[int]) -> list[str]:
    heading = " & ".join(escape.latex(grid.headings[index]) for index in panel)
    body = [rf"\begin{{tabular}}{{l{'r' * (len(panel) - 1)}}}\toprule", rf"{heading} \\"]
    for section, lines in sections(grid):
        title = rf" \multicolumn{{{len(panel)}}}{{l}}{{\textit{{{escape.latex(section)}}}}} \\"
        body.append(r"\midrule" + title * bool(section))
        body += [" & ".join(_latex_entry(line[index]) for index in panel) + r" \\" for line in lines]
    return [*body, r"\bottomrule\end{tabular}\par\medskip"]


def _latex_entry(entry: Entry) -> str:
    if entry.is_number and entry.text != DASH:
        text = "$" + re.sub(r"e(-?\d+)", r"\\times 10^{\1}", entry.text).replace("±", r"\pm") + "$"
    else:
        text = escape.latex(entry.text)
    return text + (entry.marks and rf"\,$^\mathrm{{{entry.marks}}}$")


def _plain_entry(entry: Entry) -> str:
    return "*" * entry.is_best + escape.plain(entry.text) + (entry.marks and f" [{entry.marks}]")


def _is_numeric(grid: Grid, index: int) -> bool:
    return all(line[index].is_number for line in grid.lines)


def _widths(grid: Grid) -> list[int]:
    return [
        max([len(heading), *(len(_plain_entry(line[index])) for line in grid.lines)])
        for index, heading in enumerate(grid.headings)
    ]


def sections(grid: Grid) -> Iterator[tuple[str, Iterator[Sequence[Entry]]]]:
    """Groups the lines by all their names but the last, which on a narrow page stand above them."""
    return itertools.groupby(grid.lines, lambda line: ": ".join(e.text for e in line[: grid.num_names - 1]))


def _panels(grid: Grid, page_width: int) -> list[list[int]]:
    """Returns the columns in groups that fit the page, each led by the lines' last name."""
    widths, name = _widths(grid), grid.num_names - 1
    panels = [[name]]
    for index in range(grid.num_names, len(widths)):
        if panels[-1][1:] and sum(widths[i] + len(GAP) for i in panels[-1]) + widths[index] > page_width:
            panels.append([name])
        panels[-1].append(index)
    return panels
