"""A grid as LaTeX that needs booktabs alone, and fits an ICML or NeurIPS page.

We share out the columns by their numbers of letters. TeX then measures each tabular, and sets it in the
largest type that fits the line.
"""

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from nssbench.reports.tables import escape
from nssbench.reports.tables.formats import DASH, GAP, Entry, Grid, panels, sections

# The letters of 7 pt type across NeurIPS's 5.5 inches, and of 8 pt type across a column of ICML.
PAGE_LETTERS, COLUMN_LETTERS = 106, 62
# The lines of one tabular's body, and of a whole float, that fit the 9 inches of either page.
BODY_LINES, FLOAT_LINES = 36, 55
# LaTeX can hold only so many floats until it has room for them.
MAX_WAITING = 10
# A longer text or heading is broken over lines.
TEXT_LETTERS, HEADING_LETTERS = 32, 11
NUMBER = re.compile(r"-?[\d.]+(e-?\d+)?( ± [\d.]+(e-?\d+)?)?")
PREAMBLE = r"""% Needs \usepackage{booktabs}. \fitted sets a tabular in the largest type that fits the line.
\providecommand{\fitted}[1]{{\def\at##1##2{\ifdim\wd0>\linewidth\sbox0{\fontsize{##1}{##2}\selectfont
  \tabcolsep=.4em #1}\fi}\sbox0{\hspace{2\linewidth}}\at9{11}\at8{10}\at78\at67\at56\usebox0\par\medskip}}
"""


class Cell(NamedTuple):
    """Some LaTeX, with the number of letters across it and of lines down it."""

    latex: str
    width: int = 0
    height: int = 1


def as_latex(grid: Grid) -> str:
    """Returns a `table` if the grid fits a column, and else a `table*`. A long one goes on in more floats."""
    name = grid.num_names - 1
    headings = [_heading(heading, HEADING_LETTERS) for heading in grid.headings]
    widths = [
        max([heading.width, *(_cell(line[index], index == name).width for line in grid.lines)])
        for index, heading in enumerate(headings)
    ]
    for title, same in _spans(grid, range(name + 1, len(widths))):
        title_width = _heading(title, _width(widths, same)).width
        widths[same[0]] += max(title_width - _width(widths, same), 0)
    groups = panels(grid, widths, PAGE_LETTERS)
    is_narrow = max(_width(widths, panel) for panel in groups) <= COLUMN_LETTERS
    blocks = [tabular for panel in groups for tabular in _tabulars(grid, panel, headings, widths)]
    letters = COLUMN_LETTERS if is_narrow else PAGE_LETTERS
    notes = [(_marks(mark) + " ", note) for mark, note in grid.footnotes.items()]
    for mark, note in [*notes, *(("", note) for note in grid.notes)]:
        text = rf"{{\scriptsize\raggedright {mark}{escape.latex(note)}\par}}"
        blocks.append(Cell(text, height=1 + len(note) // letters))

    # A caption is in larger type, of which two thirds as many letters fit a line.
    caption = rf"\caption{{{escape.latex(grid.title)}}}\label{{tab:{grid.label}}}\medskip"
    floats = [[Cell(caption, height=2 + 3 * len(grid.title) // (2 * letters))]]
    for block in blocks:
        if floats[-1][1:] and sum(each.height for each in [*floats[-1], block]) > FLOAT_LINES:
            floats.append([Cell(r"\addtocounter{table}{-1}\caption{Continued.}\medskip", height=2)])
        floats[-1].append(block)
    kind = "table" if is_narrow else "table*"
    output = []
    for number, each in enumerate(floats, start=1):
        output += [rf"\begin{{{kind}}}[tp]\centering", *(block.latex for block in each), rf"\end{{{kind}}}"]
        output += [r"\clearpage"] * (number % MAX_WAITING == 0)
    return PREAMBLE + "\n".join(output) + "\n"


def _tabulars(grid: Grid, panel: list[int], headings: list[Cell], widths: list[int]) -> Iterator[Cell]:
    """Yields the tabular of some columns, in several pieces if it is too long for a page."""
    head = [_row([headings[index] for index in panel])]
    if grid.spans:
        titles, rules = [Cell("")], ""
        for title, same in _spans(grid, panel[1:]):
            text, _, height = _heading(title, _width(widths, same))
            titles.append(Cell(rf"\multicolumn{{{len(same)}}}{{c}}{{{text}}}", height=height))
            rules += rf"\cmidrule(lr){{{panel.index(same[0]) + 1}-{panel.index(same[-1]) + 1}}}"
        head[:0] = [_row(titles), Cell(rules, height=0)]
    pieces: list[list[Cell]] = [[]]
    for section, lines in sections(grid):
        text, _, height = _stack(textwrap.wrap(section, _width(widths, panel)), "l")
        title_row = rf" \multicolumn{{{len(panel)}}}{{@{{}}l@{{}}}}{{\itshape {text}}} \\" * bool(section)
        for number, line in enumerate(line for line in lines if _belongs(line, panel)):
            if sum(row.height for row in pieces[-1]) >= BODY_LINES:
                pieces.append([])
            if not (number and pieces[-1]):
                pieces[-1].append(Cell(r"\midrule" + title_row, height=1 + height * bool(section)))
            pieces[-1].append(_row([_cell(line[index], index == panel[0]) for index in panel]))
    begin = rf"\fitted{{\begin{{tabular}}{{@{{}}l{'c' * len(panel[1:])}@{{}}}}\toprule"
    for piece in pieces:
        rows = [Cell(begin), *head, *piece, Cell(r"\bottomrule\end{tabular}}")]
        yield Cell("\n".join(row.latex for row in rows), height=sum(row.height for row in rows))


def _belongs(line: Sequence[Entry], panel: Sequence[int]) -> bool:
    """A line is left out where it is empty, unless it is so everywhere and only its name says why."""
    filled = {
        index for index, each in enumerate(line) if index > panel[0] and each.text.strip(DASH) + each.marks
    }
    return not filled or not filled.isdisjoint(panel)


def _spans(grid: Grid, columns: Sequence[int]) -> list[tuple[str, list[int]]]:
    runs = itertools.groupby(columns, grid.spans.__getitem__) if grid.spans else []
    return [(title, list(same)) for title, same in runs]


def _width(widths: Sequence[int], columns: Sequence[int]) -> int:
    return sum(widths[index] + len(GAP) for index in columns) - len(GAP)


def _row(cells: Sequence[Cell]) -> Cell:
    return Cell(" & ".join(cell.latex for cell in cells) + r" \\", height=max(cell.height for cell in cells))


def _heading(text: str, letters: int) -> Cell:
    # The arrow at a heading's end stays with its last word, and "d = 5" stays whole.
    joined = re.sub(" (?=[↓↑]$|= )|(?<= =) ", "\N{NO-BREAK SPACE}", text)
    return _stack(textwrap.wrap(joined, max(letters, HEADING_LETTERS)), "c")


def _cell(entry: Entry, is_name: bool) -> Cell:
    if is_name or not NUMBER.fullmatch(entry.text):
        cell = _stack(
            textwrap.wrap(entry.text, TEXT_LETTERS, subsequent_indent="  ", break_on_hyphens=False), "l"
        )
    else:
        cell = _number(entry)
    return Cell(
        cell.latex + (entry.marks and rf"\,{_marks(entry.marks)}"), cell.width + len(entry.marks), cell.height
    )


def _stack(lines: Sequence[str], alignment: str) -> Cell:
    text = r"\\".join(re.sub("^  ", r"\\quad ", escape.latex(line)) for line in lines)
    if lines[1:]:
        text = rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{text}\end{{tabular}}"
    return Cell(text, max(map(len, lines), default=0), max(len(lines), 1))


def _number(entry: Entry) -> Cell:
    """Returns mean ± sd, with the sd as a subscript, and any power of ten shared between them."""
    mean, _, sd = entry.text.partition(" ± ")
    power = ""
    if "e" in entry.text:
        exponent = Decimal(mean if float(mean) else sd or mean).adjusted()
        mean, power = f"{Decimal(mean).scaleb(-exponent):f}", str(exponent)
        sd = sd and f"{Decimal(sd).scaleb(-exponent).normalize():f}"
    text = rf"\mathbf{{{mean}}}" if entry.is_best else mean
    text += (sd and rf"_{{\pm {sd}}}") + (power and rf"{{\times}}10^{{{power}}}")
    return Cell(f"${text}$", len(mean + (sd and f"±{sd}") + (power and f"×10{power}")))


def _marks(marks: str) -> str:
    return rf"$^\mathrm{{{marks}}}$"
