"""Reads the numbers of a text table with NumPy, a block of lines at a time."""

import csv
import io
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, NamedTuple

import charset_normalizer
import numpy as np

from nssbench.errors import UsageError
from nssbench.scoring.submissions.reading.endings import is_cut
from nssbench.scoring.submissions.reading.header import Head, has_content, later_head, read_head
from nssbench.scoring.submissions.reading.limits import check_size
from nssbench.scoring.submissions.reading.tools import WarmUp

BLOCK_CHARACTERS = 2**23
MAX_LINE_CHARACTERS = 2**25
# The size is first judged from one block, which may have shorter numbers than the rest.
ESTIMATE_MARGIN = 0.9
ROWS_COMPARED_WITH_LAST = 1000


class Table(NamedTuple):
    """The columns of a text table that hold numbers.

    Attributes:
        header: Their headings, if there are any.
        starts: The first row of each of the files that were joined to make it.
    """

    values: np.ndarray
    header: list[str]
    starts: list[int]


def read_table(
    file: IO[bytes], is_known: Callable[[str], bool], dimension: int, warnings: list[str]
) -> Table:
    """Reads a table. The columns of joined files come in the order of the first."""
    first = head = None
    number, num_rows, line, blocks, starts = 0, 0, "\n", list[np.ndarray](), [0]
    recent, rows = deque[str](maxlen=ROWS_COMPARED_WITH_LAST), dict[int, str]()

    def read_rows(head: Head) -> None:
        blocks.append(_read_rows(rows, head) if rows else np.empty((0, len(head.columns))))
        rows.clear()

    try:
        for ended in _blocks(file):
            lines, line = [each.removesuffix("\n") for each in ended], ended[-1]
            first = first or read_head(lines, is_known, dimension, warnings)
            head = head or first
            for text in lines:
                if (number := number + 1) <= head.start:
                    continue
                if later := later_head(number, text, head, is_known):
                    read_rows(head)
                    starts.append(num_rows)
                    head = later
                    recent.clear()
                elif has_content(text):
                    rows[number], num_rows = text, num_rows + 1
                    recent.append(text)
            read_rows(head)
            num_values = sum(block.size for block in blocks)
            share_read = file.tell() / os.fstat(file.fileno()).st_size
            check_size(max(num_values, ESTIMATE_MARGIN * num_values / share_read))
    except csv.Error:
        raise UsageError("Its quotation marks do not pair up. Remove them.") from None
    if not (first and head):
        raise UsageError("It is empty. Save the samples again.")
    if recent and line == recent[-1] == line.rstrip():
        *others, last = (head.dialect.split(row)[-1] for row in recent)
        if head.width - 1 in head.columns and is_cut(last, others):
            raise UsageError(
                f"It seems cut short: line {number} is not ended, and its last number, {last[:40]!r}, is "
                "unlike those above it. Save it again or remove that line; if it is whole, end it."
            )
    header = [first.header[column] for column in first.columns if first.header]
    return Table(np.concatenate(blocks), header, starts)


def _blocks(file: IO[bytes]) -> Iterator[list[str]]:
    # The last bytes may be part of a character. Numbers are in no language, which would tell a code page.
    start = file.read(2**16).rstrip(bytes(range(128, 256)))
    matches = charset_normalizer.from_bytes(
        start, threshold=math.inf, cp_isolation=["utf_8", "utf_16", "utf_32", "cp1252"]
    )
    found = max(matches, key=lambda match: match.multi_byte_usage, default=None)
    file.seek(0)
    text = io.TextIOWrapper(file, found.encoding if found else "utf_8", errors="replace")
    block, size, warm_up = [], 0, WarmUp()
    while line := text.readline(MAX_LINE_CHARACTERS):
        if "\0" in line:
            raise UsageError("It is neither text nor an array. Save the samples as .npz, .npy or CSV.")
        if len(line) == MAX_LINE_CHARACTERS:
            raise UsageError(f"A line has over {MAX_LINE_CHARACTERS:,} characters. Save one sample a row.")
        # Files that were joined end to end keep their byte-order marks.
        block.append(warm_up.blank(line.replace("\ufeff", "")))
        if (size := size + len(block[-1])) > BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def _read_rows(rows: dict[int, str], head: Head) -> np.ndarray:
    """Reads lines, given by their numbers in the file. Those that NumPy refuses are read cell by cell."""
    marks = str.maketrans(",.", ".,") if head.dialect.decimal == "," else {}
    with suppress(ValueError):
        values = np.loadtxt(
            [line.translate(marks) for line in rows.values()] if marks else list(rows.values()),
            delimiter=head.dialect.delimiter.translate(marks).strip(" ") or None,
            converters={column: lambda text: 0 for column in range(head.width) if column not in head.columns},
            comments=None,
            quotechar='"',
            ndmin=2,
        )
        if values.shape == (len(rows), head.width):
            return values[:, head.columns]
    return np.array([_read_row(number, line, head) for number, line in rows.items()], np.float64)


def _read_row(number: int, line: str, head: Head) -> list[float | None]:
    cells, remedy = head.dialect.split(line), "Mend it, or begin the line with #."
    if line.count('"') % 2:
        raise UsageError(f"The quotation marks of line {number} do not pair up. {remedy}")
    if len(cells) <= max(head.columns) or any(cells[head.width :]):
        raise UsageError(
            f"Line {number} has {len(cells)} cell(s), and the others {head.width}: {line[:60]!r}. {remedy}"
        )
    values = [head.dialect.number(cells[column]) for column in head.columns]
    if None in values:
        cell, mark = cells[head.columns[values.index(None)]][:40], head.dialect.decimal
        raise UsageError(
            f"Line {number} has {cell!r}, not a plain number with the decimal mark '{mark}'. {remedy}"
        )
    return values
