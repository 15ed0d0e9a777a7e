"""A file's arrays by name. Its first bytes tell its format, whatever it is called. Nothing is unpickled."""

import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from nssbench.errors import UsageError, first_line
from nssbench.scoring.submissions.reading import tools
from nssbench.scoring.submissions.reading.chains import with_chain_conventions
from nssbench.scoring.submissions.reading.limits import check_size
from nssbench.scoring.submissions.reading.text import read_table

REMEDY = "Save plain arrays of numbers with numpy.save, with numpy.savez or as CSV."
OTHER_FORMATS = {
    b"\x80": "a pickle, which is never loaded, as it could run code",
    b"\x1f\x8b": "compressed with gzip",
    b"CDF\x01": "a netCDF 3 file, which cannot hold ArviZ's groups",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
}
DAMAGE = (ValueError, EOFError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


def read_file(
    path: Path, is_known: Callable[[str], bool], dimension: int, warnings: list[str]
) -> dict[str, np.ndarray]:
    """Reads a file as `sources.named_arrays` describes, or raises UsageError with the cause."""
    try:
        check_size(num_bytes=path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(8)
            file.seek(0)
            if start.startswith(npy.MAGIC_PREFIX):
                check_size(_count_values(file))
                file.seek(0)
                return {"samples": npy.read_array(file, allow_pickle=False)}
            if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                return _read_archive(file)
            if start.startswith(b"\x89HDF"):
                return tools.read_netcdf(path)
            if start.startswith(b"PAR1"):
                return tools.read_parquet(path, is_known)
            for signature, kind in OTHER_FORMATS.items():
                if start.startswith(signature):
                    raise UsageError(f"It is {kind}. {REMEDY}")
            return with_chain_conventions(path, read_table(file, is_known, dimension, warnings), is_known)
    except UsageError:
        raise
    except OSError as error:
        raise UsageError(f"It cannot be read ({error.strerror or error}). Check its permissions.") from None
    except DAMAGE as error:
        raise UsageError(f"It is damaged or cut short ({first_line(error)}). Save it again.") from None


def existing_file(name: str | Path) -> Path:
    """Returns the path of a file that the user named, or raises UsageError if there is none."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise UsageError(f"There is no file {name}. Name a .npz, .npy or CSV file.")
    return path


def _read_archive(file: IO[bytes]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise UsageError(f"It is an archive with no arrays, as from torch.save or Excel. {REMEDY}")
        check_size(sum(_count_values(archive.open(name)) for name in members))
        return {
            name.removesuffix(".npy"): npy.read_array(archive.open(name), allow_pickle=False)
            for name in members
        }


def _count_values(file: IO[bytes]) -> int:
    """Counts from the header alone, so that nothing large is read before it is refused."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise UsageError(
            f"It holds pickled objects, which are never loaded, as they could run code. {REMEDY}"
        )
    return abs(math.prod(shape)) * max(1, math.ceil(dtype.itemsize / 8))
