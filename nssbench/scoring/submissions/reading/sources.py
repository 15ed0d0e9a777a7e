"""Named arrays from whatever holds them: a file, a mapping, a data frame, a result, a tensor or an array."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nssbench.errors import UsageError
from nssbench.model.callbacks import as_numpy
from nssbench.scoring.submissions.reading.files import existing_file, read_file
from nssbench.scoring.submissions.reading.tools import from_frame, from_posterior
from nssbench.scoring.submissions.reading.vocabulary import FIELDS, PER_SAMPLE, WEIGHTS_SCALE, plain


def is_path(source: Any) -> bool:
    """Whether the source names a file."""
    return isinstance(source, str | os.PathLike)


def is_result(source: Any) -> bool:
    """Whether it is a sampler's result that holds its samples, as ours, GetDist's and dynesty's do."""
    return hasattr(getattr(source, "samples", None), "shape")


def named_arrays(source: Any, names: Sequence[str], warnings: list[str]) -> dict[str, np.ndarray]:
    """Reads a source. A lone array or a table is called `samples`, and a table's header `names`.

    Args:
        source: A path, ArviZ data, a mapping, a data frame, a result, a tensor or an array.
        names: The target's parameters, by which a text table's header is told from a title.
        warnings: Gains a line for what may have been misread.
    """
    known = {*map(plain, names), *(key for key, field in FIELDS.items() if field in PER_SAMPLE)}

    def is_known(heading: str) -> bool:
        return plain(heading) in known

    if is_path(source):
        arrays = read_file(existing_file(source), is_known, len(names), warnings)
    elif hasattr(source, "posterior") and hasattr(source.posterior, "data_vars"):
        arrays = from_posterior(source.posterior)
    elif isinstance(source, Mapping):
        arrays = {str(name): _as_array(value) for name, value in source.items() if value is not None}
    elif (frame := _frame_of(source)) is not None:
        arrays = from_frame(frame, _as_array(frame), is_known)
    elif is_result(source):
        arrays = _from_result(source)
    else:
        arrays = {"samples": _as_array(source)}
    if "samples" in arrays and (header := arrays["samples"].dtype.names):
        columns = [numbers(arrays["samples"][name], name) for name in header]
        arrays |= {"samples": np.column_stack(columns), "names": np.array(header)}
    return arrays


def numbers(values: np.ndarray, name: str) -> np.ndarray:
    """Returns the values as float32 or float64, with no copy if they are so already."""
    if values.dtype.kind not in "fiu":
        raise UsageError(f"{name!r} has the type {values.dtype}, not real numbers. Convert it to float64.")
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def _frame_of(source: Any) -> Any:
    """The data frame that the source is, or that holds a series' weights or a collection of Cobaya's."""
    if hasattr(source, "to_frame") and getattr(getattr(source, "index", None), "nlevels", 1) > 1:
        return source.to_frame()
    frames = (source, getattr(source, "data", None))
    return next((frame for frame in frames if hasattr(frame, "columns")), None)


def _from_result(result: Any) -> dict[str, np.ndarray]:
    found = {name: getattr(result, name, None) for name in ("samples", "weights", "log_weights", "names")}
    found |= {name: getattr(result, name, None) for name in ("log_z", "log_z_error")}
    if hasattr(result, "getParamNames"):
        found["names"] = result.getParamNames().list()
    if hasattr(result, "logwt"):
        found |= {"log_weights": result.logwt, "log_z": result.logz[-1], "log_z_error": result.logzerr[-1]}
    arrays = {name: _as_array(value) for name, value in found.items() if value is not None}
    return {name: values for name, values in arrays.items() if values.size} | {
        WEIGHTS_SCALE: np.array("linear")
    }


def _as_array(value: Any) -> np.ndarray:
    try:
        return as_numpy(value)
    except (ValueError, TypeError):
        raise UsageError("The values do not form an array. Give rows of equal length.") from None
