"""Which columns of a table are the target's parameters, and what the others are."""

import math
import re
from collections.abc import Sequence

import numpy as np

from nssbench.errors import UsageError
from nssbench.notices import Notice
from nssbench.scoring.submissions.options import ReadingOptions
from nssbench.scoring.submissions.reading.vocabulary import BOOKKEEPING, FIELDS, NEVER_COORDINATES, plain

SHOWN_NAMES = 6
NAME_THEM = (
    "name every column, as in columns=skip,samples,log_weights, where `samples` stands for all the parameters"
)
# A plain name's stem and its indices.
NUMBERED = re.compile(r"(.*?)(\d+(?:_\d+)*)")


def split_columns(
    values: np.ndarray,
    header: list[str] | None,
    names: Sequence[str],
    reading: ReadingOptions,
    warnings: list[str],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Returns the samples with their columns in the order of `names`, and the other columns by field.

    Args:
        values: A table, or any array with the columns along its last axis.
        header: The columns' names, if they have any.
        names: The target's parameters.
        reading: The user's word on what is ambiguous.
        warnings: Gains a line for each guess, and for the columns that are left out.

    Raises:
        UsageError: The columns do not fit the target, or could be matched in several ways.
    """
    values = _as_matrix(values, len(names), reading)
    if reading.transpose:
        if header and len(header) == values.shape[1] != len(values):
            values, header = (values if plain(header[0]) else values[:, 1:]), None
        values = values.T
    if reading.columns:
        header = [name for given in reading.columns for name in (names if given == "samples" else [given])]
    if header and len(header) != values.shape[1]:
        raise UsageError(f"It has {values.shape[1]} columns but {len(header)} names. Mend that: {NAME_THEM}.")

    found = _find_parameters(header or [], names)
    fields: dict[str, np.ndarray] = {}
    unknown, unused = [], []
    for column in sorted(set(range(values.shape[1])) - set(found.values())):
        name = plain(header[column]) if header else None
        if header and header[column].endswith("__"):
            # Stan names the sampler's own columns so.
            continue
        if name in FIELDS:
            if FIELDS[name] in fields:
                raise UsageError(f"Two columns hold {FIELDS[name]}. Remove one, or {NAME_THEM}.")
            fields[FIELDS[name]] = values[:, column].copy()
        elif name is not None and NEVER_COORDINATES.fullmatch(name):
            unused.append(column)
        elif name is None or not _is_bookkeeping(name, values[:, column]):
            unknown.append(column)
    if unknown[:1] == [0] and _has_index(values):
        del unknown[0]

    if header and len(found) == len(names) and not _continues(header, unknown, names):
        order, unused = [found[name] for name in names], unused + unknown
    else:
        order = sorted([*found.values(), *unknown])
        _check_shape((len(values), len(order)), len(names), reading)
        if header:
            order = _order_without_names(header, order, found, names, warnings)
    if header and unused:
        text = f"These columns were not used: {listed([header[column] for column in unused])}."
        warnings.append(Notice("unused_columns", text))
    return values if order == list(range(values.shape[1])) else values[:, order], fields


def listed(names: Sequence[str]) -> str:
    """The first few names, quoted for a message."""
    return ", ".join(repr(name[:40]) for name in names[:SHOWN_NAMES]) + ", …" * (len(names) > SHOWN_NAMES)


def _as_matrix(values: np.ndarray, dimension: int, reading: ReadingOptions) -> np.ndarray:
    if values.ndim < 2:
        return values.reshape(-1, 1)
    if values.ndim > 2 and sum(length > 1 for length in values.shape[:-1]) > 1 and not reading.pool:
        raise UsageError(
            f"The samples have shape {values.shape}, not (n, {dimension}). If the leading axes are chains or "
            "batches, add pool=true. Save several seeds as one file each."
        )
    return values.reshape(np.prod(values.shape[:-1]), values.shape[-1])


def _find_parameters(header: list[str], names: Sequence[str]) -> dict[str, int]:
    """Each parameter's column: by its exact name, or else by its plain one if no other shares that."""
    plain_names = [plain(name) for name in names]
    meanings = {
        key: name for key, name in zip(plain_names, names, strict=True) if plain_names.count(key) == 1
    }
    from_one, found = _counted_from_one(header, names), dict[str, int]()
    for column, heading in enumerate(header):
        if heading.endswith("__") and heading not in names:
            continue
        name = from_one.get(heading) or (heading if heading in names else meanings.get(plain(heading)))
        if name in found:
            raise UsageError(f"Two columns are called {heading!r}. Remove one, or {NAME_THEM}.")
        if name:
            found[name] = column
    return found


def _counted_from_one(header: list[str], names: Sequence[str]) -> dict[str, str]:
    """The parameters of those headings that count a whole array from 1, as Stan and R do, and not from 0."""
    meanings, theirs = dict[str, str](), _arrays(header)
    for stem, ours in _arrays(names).items():
        shifted = {tuple(index + 1 for index in indices): name for indices, name in ours.items()}
        if min(map(min, ours)) == 0 and shifted.keys() == theirs.get(stem, {}).keys():
            meanings |= {theirs[stem][indices]: name for indices, name in shifted.items()}
    return meanings


def _arrays(names: Sequence[str]) -> dict[str, dict[tuple[int, ...], str]]:
    """The names that end in indices, by their stem and then by those indices."""
    arrays: dict[str, dict[tuple[int, ...], str]] = {}
    for name in names:
        if match := NUMBERED.fullmatch(plain(name)):
            arrays.setdefault(match[1], {})[tuple(map(int, match[2].split("_")))] = name
    return arrays


def _is_bookkeeping(name: str, values: np.ndarray) -> bool:
    return name in ("skip", "") or bool(BOOKKEEPING.fullmatch(name) and np.all(values == np.round(values)))


def _has_index(values: np.ndarray) -> bool:
    """Whether the first column numbers the rows, in any order, and the others do not look alike."""
    first, others = values[:, 0], values[:100, 1:]
    is_counting = np.all((first == np.round(first)) & (first >= 0) & (first <= 1000 * len(first)))
    return bool(
        is_counting and len(np.unique(first)) == len(first) > 2 and np.any(others != np.round(others))
    )


def _continues(header: list[str], unknown: list[int], names: Sequence[str]) -> bool:
    """Whether a further column, such as `x2` after `x0` and `x1`, shows another dimension."""
    return bool(_arrays(names).keys() & _arrays([header[column] for column in unknown]).keys())


def _check_shape(shape: tuple[int, int], dimension: int, reading: ReadingOptions) -> None:
    problem = f"The samples have shape {shape} and the target has dimension {dimension}"
    if shape[0] == dimension > 1 and reading.transpose is None:
        remedy = "transpose=false if each row is a sample, or " * (shape[1] == dimension)
        raise UsageError(
            f"{problem}, so they may be transposed. Add {remedy}transpose=true if each column is a sample."
        )
    if shape[1] != dimension:
        remedy = f", or {NAME_THEM}" * (shape[1] > dimension)
        raise UsageError(
            f"{problem}, so it needs {dimension} column(s). Check target= and its settings{remedy}."
        )


def _order_without_names(
    header: list[str], order: list[int], found: dict[str, int], names: Sequence[str], warnings: list[str]
) -> list[int]:
    """Orders headings that are not the target's: by index if they are one array's, or as they stand."""
    columns = {header[column]: column for column in order}
    for entries in _arrays(list(columns)).values():
        first, last = min(entries), max(entries)
        size = math.prod(high - low + 1 for low, high in zip(first, last, strict=False))
        if len(entries) == len(order) == size and set(first) in ({0}, {1}):
            return [columns[entries[indices]] for indices in sorted(entries)]
    headings = listed([header[column] for column in order])
    if any(found.get(name, column) != column for name, column in zip(names, order, strict=True)):
        raise UsageError(
            f"The columns {headings} are only in part the target's {listed(names)}, and in another order. "
            f"Rename them, or {NAME_THEM}."
        )
    text = f"The columns {headings} were taken, in that order, for {listed(names)}."
    warnings.append(Notice("columns_by_order", text))
    return order
