"""Finds where a text table's numbers start, and which line above them names the columns."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple

from nssbench.errors import UsageError
from nssbench.notices import Notice
from nssbench.scoring.submissions.reading.vocabulary import plain

HEAD_LINES, TRIED_LINES, TRIED_CHARACTERS = 200, 20, 2000
SPREADSHEET_ERROR = r"#(?:N/A|NV\b|NUM!|DIV/0!|VALUE!|NAME\?|REF!)"
COMMENT = re.compile(rf'[\s"]*(?!{SPREADSHEET_ERROR})#')
BLANK = re.compile(r'[\s,;|"\x1a]*$')
MISSING = re.compile(rf"|n/?a|none|null|missing|<na>|{SPREADSHEET_ERROR}", re.IGNORECASE)
# A cell that is meant as a fraction, readable or not: 1.5, (1.5), 1.234,5. A time of day is none.
FRACTION = re.compile(r"(?=.*\d[.,]\d)(?!.*:)[\deE\W]*")
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "∞": "inf", "d": "e", "D": "e", "'": " "})


class Dialect(NamedTuple):
    """How a table parts its cells and writes its numbers. A space stands for any run of white space."""

    delimiter: str
    decimal: str

    def split(self, line: str) -> list[str]:
        """The cells of one line."""
        line = " ".join(line.split()) if self.delimiter == " " else line
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        ]

    def number(self, cell: str) -> float | None:
        """A cell's value: NaN if it is missing, and None for text. The other decimal mark is text."""
        if MISSING.fullmatch(cell := cell.partition(" #")[0].strip()):
            return math.nan
        try:
            is_plain = "_" not in cell and not (self.decimal == "," and "." in cell)
            return float(cell.translate(TYPOGRAPHY).replace(self.decimal, ".")) if is_plain else None
        except ValueError:
            return None

    def is_number(self, cell: str) -> bool:
        """Whether the cell is filled, and not with text."""
        return bool(cell) and self.number(cell) is not None


class Head(NamedTuple):
    """What the first lines say of a table.

    Attributes:
        start: The number of lines above the first row.
        width: The number of cells in a row.
        columns: Those of them that hold numbers.
        header: A name for each cell, or none at all.
        labels: The header, or else a comment's word for each cell, which a joined file may repeat.
    """

    dialect: Dialect
    start: int
    width: int
    columns: list[int]
    header: list[str]
    labels: list[str]


def has_content(line: str) -> bool:
    """Whether the line is neither blank nor a comment."""
    return not (BLANK.match(line) or COMMENT.match(line))


def read_head(lines: list[str], is_known: Callable[[str], bool], dimension: int, warnings: list[str]) -> Head:
    """Reads a table's first lines. `is_known` tells the names that we expect of its columns."""
    content = [index for index, line in enumerate(lines) if has_content(line)][:HEAD_LINES]
    # Titles are at the top, so the lower half says most about the numbers.
    body = [lines[index] for index in content[len(content) // 2 :]]
    dialect = _best_dialect([line[:TRIED_CHARACTERS] for line in body[-TRIED_LINES:]], dimension)
    numeric = [row for row in map(dialect.split, body) if any(map(dialect.is_number, row))]
    if not numeric:
        raise UsageError("It holds no rows of numbers. Save one sample a row, as .npz, .npy or CSV.")
    width = Counter(map(len, numeric)).most_common(1)[0][0]
    cells = list(zip(*(row for row in numeric if len(row) == width), strict=True))
    filled = max(column for column in range(width) if any(cells[column])) + 1
    columns = [
        column
        for column in range(width)
        if any(dialect.is_number(cell) or FRACTION.fullmatch(cell) for cell in cells[column])
    ]

    def is_data(row: list[str]) -> bool:
        values = [row[column] for column in columns if column < len(row)]
        is_whole = len(row) >= filled and all(dialect.number(cell) is not None for cell in values)
        return is_whole and any(map(dialect.is_number, values)) and not _counts_columns(row)

    rows = {index: dialect.split(lines[index]) for index in content}
    start = next((index for index, row in rows.items() if is_data(row)), content[-1])
    # R gives its column of row names no heading.
    has_row_names = len(set(cells[0])) == len(cells[0]) and not any(map(FRACTION.fullmatch, cells[0]))
    line, header = _find_header(lines[:start], dialect, range(filled, width + 1), has_row_names, is_known)
    for index in content:
        is_row = index < line and sum(map(dialect.is_number, rows[index])) >= max(dimension, 2)
        if is_row and _has_fractions(rows[index]):
            raise _other_columns(line + 1)
    # A damaged first row must be refused, not taken for a title.
    between = [index for index in content if line < index < start]
    start = next((each for each in between if _is_no_title(rows[each], filled)), start)
    if header:
        columns = [column for column in range(width) if column in columns or is_known(header[column])]
    elif between and between[-1] < start and sum(map(bool, rows[between[-1]])) > 1:
        text = (
            f"Line {between[-1] + 1} was taken for a title, as it has no name for each of {filled} columns."
        )
        warnings.append(Notice("header_as_title", text))
    comments = (words for each in lines[:start] if COMMENT.match(each) for words in _spellings(each, dialect))
    labels = header or [[], *(words for words in comments if len(words) == filled)][-1]
    # Among whole numbers, pandas' 0,1,2 cannot be told from a row.
    if labels and _counts_columns(labels) and all(re.fullmatch(r"-?\d*", cell) for cell in rows[start]):
        labels = []
    return Head(dialect, start, width, columns, header, labels)


def later_head(number: int, line: str, head: Head, is_known: Callable[[str], bool]) -> Head | None:
    """The head of the rows below this line, if it is the header of a further file, joined to the first.

    Raises:
        UsageError: It names other columns than the first.
    """
    places = [place for place, label in enumerate(head.labels) if label]
    is_comment = COMMENT.match(line)
    if not is_comment and not (places and head.labels[places[0]] in line):
        return None
    spellings = _spellings(line, head.dialect) if is_comment else [head.dialect.split(line)]
    for names in ([name for name in each if name] for each in spellings if places):
        # Two names may differ only in their letter case.
        for key in (str, plain) if is_comment else (str,):
            old, new = [key(head.labels[place]) for place in places], [key(name) for name in names]
            if sorted(old) == sorted(new):
                pairs = [sorted(zip(each, places, strict=True)) for each in (old, new)]
                moved = {before: after for (_, before), (_, after) in zip(*pairs, strict=True)}
                labels = dict(zip(places, names, strict=True))
                return head._replace(
                    columns=[moved.get(column, column) for column in head.columns],
                    labels=[labels.get(place, "") for place in range(len(head.labels))],
                )
    widths = (head.width, len(places), len(head.columns))
    if is_comment and any(len(names) in widths and any(map(is_known, names)) for names in spellings):
        raise _other_columns(number)
    return None


def _other_columns(number: int) -> UsageError:
    return UsageError(
        f"Line {number} is a header, and the rows above it have other columns or none that are named. "
        "Give joined files the same columns, or begin lines that are no samples with #."
    )


def _spellings(comment: str, dialect: Dialect) -> list[list[str]]:
    """The two ways to read a comment as names."""
    text = COMMENT.sub("", comment, count=1)
    return [dialect.split(text), _words(text)]


def _words(text: str) -> list[str]:
    """numpy.savetxt writes a header as it was typed, whatever the delimiter of the numbers."""
    return re.split(r"[\s,;|]+(?![\d,]*\])", text.rpartition(":")[2].strip(" \t,;"))


def _best_dialect(lines: list[str], dimension: int) -> Dialect:
    """The dialect under which most characters are in numbers. `1,5` is two numbers, unless one is wanted."""
    # Split at its decimal commas, a row with semicolons or tabs would give false numbers.
    delimiters = ";\t| " if all(re.search(r"\d[;\t|]-?\d", line) for line in lines) else ",;\t| "

    def fit(dialect: Dialect) -> tuple[bool, int]:
        numbers = [cell for line in lines for cell in dialect.split(line) if dialect.is_number(cell)]
        is_lone_pair = dialect.decimal == "," and dimension > 1 and len(numbers) <= len(lines)
        return not (is_lone_pair and "," in delimiters), sum(len(cell.strip(",")) for cell in numbers)

    return max((Dialect(delimiter, decimal) for delimiter in delimiters for decimal in ".,"), key=fit)


def _find_header(
    lines: list[str], dialect: Dialect, widths: range, has_row_names: bool, is_known: Callable[[str], bool]
) -> tuple[int, list[str]]:
    """The last line that names a column we know, a comment included, or else the last of the right width."""
    fallback: tuple[int, list[str]] = (-1, [])
    for index, line in reversed(list(enumerate(lines))):
        text = COMMENT.sub("", line, count=1) if COMMENT.match(line) else line
        if BLANK.match(text) or _has_fractions(cells := dialect.split(text)):
            continue
        while len(cells) > widths[0] and not cells[-1]:
            cells.pop()
        if has_row_names and len(cells) == widths[0] - 1 and cells[0] and has_content(line):
            cells = ["", *cells]
        words = _words(text)
        for names in (words if ":" in text else cells, cells, words):
            if len(names) in widths and any(map(is_known, names)):
                names = names + [""] * (widths[-1] - len(names))
                if not names[widths[0] - 1] and has_content(line):
                    # pandas names an index on a line of its own, below columns that have several levels.
                    above = _find_header(lines[:index], dialect, widths, False, is_known)[1]
                    names = [own or other for own, other in zip_longest(names, above, fillvalue="")]
                return index, names
        if sum(map(is_known, words)) > max(1, len(words) / 2):
            raise UsageError(
                f"Line {index + 1} names {len(words)} columns, but the rows have {widths[0]}. Mend it."
            )
        could_be = len(cells) in widths and all(cells[1:]) and not any(map(FRACTION.fullmatch, cells))
        if could_be and has_content(line) and fallback[0] < 0:
            fallback = index, cells + [""] * (widths[-1] - len(cells))
    return fallback


def _is_no_title(row: list[str], width: int) -> bool:
    is_damaged = len(row) >= width and any(map(FRACTION.fullmatch, row))
    return is_damaged or _has_fractions(row) or _counts_columns(row)


def _counts_columns(row: list[str]) -> bool:
    """Whether it is the header that pandas gives unnamed columns: 0, 1, 2, …"""
    labels = row if row[0] else row[1:]
    return set(labels) == set(map(str, range(len(labels))))


def _has_fractions(row: list[str]) -> bool:
    """Whether the row is more like numbers than like a title."""
    return 2 * sum(bool(FRACTION.fullmatch(cell)) for cell in row) >= max(1, sum(map(bool, row)))
