"""Reads the numbers of a text table with NumPy, a block of lines at a time."""

import csv
import io
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

import charset_normalizer
import numpy as np

from nssbench.errors import UsageError
from nssbench.submissions.reading.header import Head, has_content, read_head
from nssbench.submissions.reading.limits import check_size
from nssbench.submissions.reading.tools import WarmUp

# In order of preference. Which of them looks most like a language says nothing about a table of numbers.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
BLOCK_CHARACTERS = 2**23
MAX_LINE_CHARACTERS = 2**25
# The size is first judged from one block, which may have shorter numbers than the rest.
ESTIMATE_MARGIN = 0.9


def read_table(
    file: IO[bytes], is_known: Callable[[str], bool], dimension: int, warnings: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Returns the columns that hold numbers, and their headings if there are any."""
    head, first_line, blocks = None, 1, list[np.ndarray]()
    for lines in _blocks(file):
        try:
            head = head or read_head(lines, is_known, dimension, warnings)
            rows = {
                number: line
                for number, line in enumerate(lines, first_line)
                if number > head.start and has_content(line) and not _repeats_header(line, head)
            }
            blocks.append(_read_rows(rows, head) if rows else np.empty((0, len(head.columns))))
        except csv.Error:
            raise UsageError("Its quotation marks do not pair up. Remove them.") from None
        first_line += len(lines)
        num_values = sum(block.size for block in blocks)
        check_size(
            max(num_values, ESTIMATE_MARGIN * num_values * os.fstat(file.fileno()).st_size / file.tell())
        )
    if head is None:
        raise UsageError("It is empty. Save the samples again.")
    return np.concatenate(blocks), [head.header[column] for column in head.columns if head.header]


def _blocks(file: IO[bytes]) -> Iterator[list[str]]:
    # The last bytes may be part of a character.
    start = file.read(2**16).rstrip(bytes(range(128, 256)))
    matches = charset_normalizer.from_bytes(start, threshold=math.inf, cp_isolation=ENCODINGS)
    encoding = min((match.encoding for match in matches), key=ENCODINGS.index, default=ENCODINGS[0])
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="replace")
    block, size, warm_up = [], 0, WarmUp()
    while line := text.readline(MAX_LINE_CHARACTERS):
        if "\0" in line:
            raise UsageError("It is neither text nor an array. Save the samples as .npz, .npy or CSV.")
        if len(line) == MAX_LINE_CHARACTERS:
            raise UsageError(f"A line has over {MAX_LINE_CHARACTERS:,} characters. Save one sample a row.")
        # Files that were joined end to end keep their byte-order marks.
        block.append(warm_up.blank(line.replace("\ufeff", "").removesuffix("\n")))
        if (size := size + len(block[-1])) > BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def _repeats_header(line: str, head: Head) -> bool:
    """Files that were joined end to end have it again."""
    names = list(filter(None, head.header))
    return bool(names) and names[0] in line[:200] and list(filter(None, head.dialect.split(line))) == names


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
    if len(cells) <= head.columns[-1] or any(cells[head.width :]):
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
