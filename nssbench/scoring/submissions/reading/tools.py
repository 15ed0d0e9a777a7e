"""The conventions of other programs' output: Stan, ArviZ, pandas, anesthetic and Parquet."""

import importlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nssbench.errors import MissingPackage, UsageError, first_line
from nssbench.scoring.submissions.reading.limits import check_size
from nssbench.scoring.submissions.reading.vocabulary import CHAIN_STARTS, FIELDS, WEIGHTS_SCALE, plain

STAN_SETTING = re.compile(r"#\s*(?:num_)?(warmup|save_warmup|thin|method|algorithm)\s*=\s*(\w+)")
# anesthetic keeps these beside the parameters.
ANESTHETIC_COLUMNS = ("logL", "logL_birth", "nlive")


class WarmUp:
    """Follows the lines of a Stan CSV, or of several joined, to tell the rows that are not draws."""

    def __init__(self) -> None:
        self._settings: dict[str, str] = {}
        self._remaining = 0

    def blank(self, line: str) -> str:
        """Returns the file's next line, or an empty one in place of such a row."""
        if line.startswith("#"):
            if setting := STAN_SETTING.match(line):
                self._settings[setting[1]] = setting[2]
            # Someone may have cut the warm-up out, and left the settings as they were.
            self._remaining *= not line.startswith("# Adaptation terminated")
        elif line.startswith(("lp__", '"lp__"', "lp_approx__")):
            self._remaining, self._settings = self._count_rows(), {}
        elif self._remaining and line.strip():
            self._remaining -= 1
            return ""
        return line

    def _count_rows(self) -> int:
        settings = self._settings
        if settings.get("method") == "optimize":
            raise UsageError("It holds the steps of Stan's optimiser, not draws. Use the method sample.")
        if settings.get("method") == "variational":
            # The first row is the approximation's mean.
            return 1
        if settings.get("save_warmup") not in ("1", "true") or settings.get("algorithm") == "fixed_param":
            return 0
        if "warmup" not in settings:
            raise UsageError(
                "It says that its warm-up was saved, but not how long that is. Restore num_warmup."
            )
        return math.ceil(int(settings["warmup"]) / int(settings.get("thin", 1)))


def read_netcdf(path: Path) -> dict[str, np.ndarray]:
    """Reads the `posterior` group of ArviZ's file, with xarray, as ArviZ does."""
    _require("h5netcdf", "a NetCDF file")
    xarray = _require("xarray", "a NetCDF file")
    try:
        with xarray.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
            return from_posterior(posterior)
    except (OSError, KeyError) as error:
        raise UsageError(
            f"It is an HDF5 or NetCDF file, but its group 'posterior' cannot be read ({first_line(error)}). "
            "Save it with ArviZ's to_netcdf, or as .npz."
        ) from None


def from_posterior(posterior: Any) -> dict[str, np.ndarray]:
    """Lays out ArviZ's posterior as a table, chain after chain, with a column for each scalar."""
    variables = dict(posterior.data_vars)
    if not variables or not all({"chain", "draw"} <= set(variable.dims) for variable in variables.values()):
        raise UsageError("Its posterior lacks the dimensions chain and draw. Give each variable both.")
    check_size(sum(variable.size for variable in variables.values()))
    blocks, names = [], []
    for name, variable in variables.items():
        values = variable.transpose("chain", "draw", ...).to_numpy()
        entries = list(np.ndindex(values.shape[2:]))
        blocks.append(values.reshape(-1, len(entries)))
        names += [f"{name}{list(entry) or ''}".replace(", ", ",") for entry in entries]
    starts = np.arange(posterior.sizes["chain"]) * posterior.sizes["draw"]
    return {"samples": np.hstack(blocks), "names": np.array(names), CHAIN_STARTS: starts}


def from_frame(frame: Any, values: np.ndarray, is_known: Callable[[str], bool]) -> dict[str, np.ndarray]:
    """Names a data frame's values. anesthetic has weights in the index, and a label below each name."""
    names = [str(name[0] if isinstance(name, tuple) else name) for name in frame.columns]
    if len(set(names)) < len(names):
        names = [str(name) for name in frame.columns]
    levels = [name for name in getattr(getattr(frame, "index", None), "names", ()) if isinstance(name, str)]
    arrays = {name: frame.index.get_level_values(name).to_numpy() for name in levels if plain(name) in FIELDS}
    if "weights" in arrays:
        arrays[WEIGHTS_SCALE] = np.array("linear")
        names = ["skip" if name in ANESTHETIC_COLUMNS and not is_known(name) else name for name in names]
    return arrays | {"samples": values, "names": np.array(names)}


def read_parquet(path: Path, is_known: Callable[[str], bool]) -> dict[str, np.ndarray]:
    """Reads the columns of numbers of a Parquet file. One that we expect must be such a column."""
    with _require("pyarrow.parquet", "a Parquet file").ParquetFile(path) as file:
        check_size(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read().to_pandas()
    numeric = table.select_dtypes("number")
    for name in filter(is_known, map(str, table.columns.difference(numeric.columns))):
        raise UsageError(f"Its column {name!r} does not hold plain numbers. Convert it to float64.")
    return from_frame(numeric, numeric.to_numpy(np.float64, na_value=np.nan), is_known)


def _require(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingPackage(
            f"It is {kind}, which needs {package} ({error}). Run: pip install {package}"
        ) from None
