"""Files that are written whole or not at all, and JSON that is read with its format version checked."""

import functools
import glob
import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from filelock import FileLock

from nssbench.errors import UsageError
from nssbench.store.ownership import claim, refuse_occupied

FORMAT_VERSION = 1
RUN_FILE = "run.json"
SAMPLES_FILE = "samples.npz"
MEASUREMENT_FILE = "measurement.json"
# A published copy keeps the JSON files of all its runs as the lines of this one.
RECORDS_FILE = "records.jsonl"
PUBLISHED_FILE = ".nssbench-published"
RUNS_FOLDER = "runs"
STUDIES_FOLDER = "studies"
BUDGETS = ("max_evals", "max_seconds")


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file for writing that takes the name `path` only once all of it is on the disk.

    It replaces whatever is there, or what a link there points to. A command's output needs `output_file`.
    """
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def output_file(path: Path, out: Path | None = None) -> Iterator[IO[bytes]]:
    """Does as `atomic_file`, but raises Occupied in place of replacing a file that is not ours.

    `out` is the folder whose ledger lists the file, if that is not its own.
    """
    refuse_occupied([path], out)
    with atomic_file(path) as file:
        yield file
        file.flush()
        claim(path, Path(file.name), out)


def folder_lock(folder: Path, subject: str = "run") -> FileLock:
    """Returns the lock on a run's result and checkpoints, or on another subject of a folder.

    Taking it twice in one process deadlocks. Taking it may empty its file, so no user would choose its name.
    """
    return FileLock(folder / f".nssbench-{subject}.lock")


def remove_partials(path: Path) -> None:
    """Deletes what killed writers of this file left behind. Hold a lock that keeps living ones out."""
    path = Path(os.path.realpath(path))
    for partial in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str, out: Path | None = None) -> None:
    """Writes a whole file of text in UTF-8, as an `output_file`."""
    with output_file(path, out) as file:
        # Under an ASCII locale, Python holds the other bytes of a command line as surrogates.
        file.write(text.encode(errors="surrogateescape"))


def write_json(path: Path, content: dict[str, Any], out: Path | None = None) -> None:
    """Writes a whole JSON file, with the format's version as its first key."""
    write_text(path, json.dumps(as_json({"format_version": FORMAT_VERSION} | content), indent=1) + "\n", out)


def read_json(path: Path) -> dict[str, Any] | None:
    """Returns what `write_json` wrote, or None if the file is missing or damaged.

    A file that is not there may be a line of the `records.jsonl` of a folder above it.

    Raises:
        UsageError: The file is of a later format than this package knows.
    """
    try:
        content = json.loads(_stored_text(path), parse_constant=lambda name: None)
        version = int(content["format_version"])
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise UsageError(
            f"{path} has format version {version}, newer than {FORMAT_VERSION}. Upgrade nssbench."
        )
    return content


def write_records(folder: Path, contents: Mapping[str, dict[str, Any]]) -> None:
    """Packs what `read_json` gave into the folder's `records.jsonl`. The keys are paths from that folder."""
    lines = (json.dumps({"file": name} | contents[name], separators=(",", ":")) for name in sorted(contents))
    with atomic_file(folder / RECORDS_FILE) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def packed_files(folder: Path) -> Mapping[str, str]:
    """Returns the JSON of each file in the folder's `records.jsonl`, by its path from that folder."""
    path = folder / RECORDS_FILE
    if not os.path.isfile(path):
        return {}
    status = path.stat()
    return _unpacked(path.resolve(), status.st_ctime_ns, status.st_size)


@functools.lru_cache(maxsize=4)
def _unpacked(path: Path, *version: int) -> dict[str, str]:
    files = {}
    for line in path.read_bytes().splitlines():
        # A damaged line is a missing record, and a file of the user's with this name holds none.
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            content = json.loads(line)
            name = Path(content.pop("file"))
            if "format_version" in content and not name.is_absolute() and ".." not in name.parts:
                files[name.as_posix()] = json.dumps(content)
    return files


def _stored_text(path: Path) -> bytes | str:
    if not os.path.lexists(path):
        for folder in path.parents:
            if text := packed_files(folder).get(path.relative_to(folder).as_posix()):
                return text
    return path.read_bytes()


def as_json(value: Any) -> Any:
    """Returns the value in JSON's own types, with None for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
