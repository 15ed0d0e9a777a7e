"""A job's folder. A run writes `samples.npz` and then `run.json`, whose presence says that it is whole."""

import dataclasses
import math
import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nssbench.errors import UsageError
from nssbench.result import Result, Seconds
from nssbench.store.editions import told_apart
from nssbench.store.files import (
    PUBLISHED_FILE,
    RUN_FILE,
    SAMPLES_FILE,
    as_json,
    folder_lock,
    output_file,
    packed_files,
    remove_partials,
)
from nssbench.store.ownership import (
    SUPERSEDED_FOLDER,
    Occupied,
    Standing,
    keep_copy,
    refuse,
    refuse_occupied,
    standing,
)
from nssbench.store.records import Environment, MeasurementHeader, MeasurementRecord, RunHeader, RunRecord

Header = RunHeader | MeasurementHeader

ARRAY_FIELDS = ("samples", "log_weights", "log_likelihood", "arrays")
# The array `log_likelihood` is that of a nested run, whose points need not be the samples.
SAMPLE_LOG_LIKELIHOOD = "sample_log_likelihood"
SCALAR_FIELDS = [
    field.name for field in dataclasses.fields(Result) if field.name not in (*ARRAY_FIELDS, "origin")
]
ORIGIN_FIELDS = {*RunHeader.model_fields, "truth", "floor"} - {*SCALAR_FIELDS}
SCORED_FIELDS = ("status", "warnings", "metrics", "diagnostics", "names")
# What reading a missing or damaged archive can raise. A damaged flag makes a member look encrypted.
UNREADABLE = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)


class DamagedSamples(UsageError):
    """A run has its record, but its arrays cannot be read."""


class NotStored(UsageError, OSError):
    """A finished run could not be written. The message holds its main numbers."""


class Run(NamedTuple):
    """A stored run: its record, and the folder from which its arrays are read on demand."""

    folder: Path
    record: RunRecord

    @property
    def failed(self) -> bool:
        """Whether its numbers are to be left out of every table."""
        return self.record.status == "failed"

    def array_names(self) -> list[str]:
        """Returns the names of its arrays without reading them, or none if its archive cannot be opened."""
        try:
            with zipfile.ZipFile(self.folder / SAMPLES_FILE) as archive:
                return [name.removesuffix(".npy") for name in archive.namelist()]
        except UNREADABLE:
            return []

    def arrays(self) -> dict[str, np.ndarray]:
        """Returns the run's arrays by name, or raises DamagedSamples."""
        if fault := _fault_of_samples(self.folder):
            raise DamagedSamples(f"{fault}. Repeat the command that made the run.")
        with np.load(self.folder / SAMPLES_FILE) as archive:
            return dict(archive)


def is_published(folder: Path) -> bool:
    """Returns whether the folder carries the marker of a published copy."""
    return os.path.isfile(folder / PUBLISHED_FILE)


def refuse_published(path: Path, key: str = "out") -> None:
    """Raises UsageError for a path in a published copy, which lacks the samples to be redrawn from.

    Args:
        path: Where a command means to write.
        key: The option that gave the path.
    """
    for folder in filter(is_published, (path.absolute(), *path.absolute().parents)):
        raise UsageError(
            f"{folder} is a published copy without samples, so nothing is written in it. "
            f"Open its index.html, or choose another {key}=."
        )


def make_folder(path: Path, key: str = "out") -> None:
    """Makes a folder, and raises UsageError before any sampling if it cannot be written in."""
    refuse_published(path, key)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise UsageError(f"Cannot write in {path} ({error.strerror}). Choose another {key}=.") from None


def save_run(
    folder: Path,
    header: RunHeader,
    result: Result,
    truth: Any = None,
    floor: Mapping[str, float] | None = None,
) -> Run:
    """Stores a result. Another result that is in the folder is moved aside, and the user is told.

    Args:
        folder: The run's own folder.
        header: What was asked for. The result's settings and precision take the place of its own.
        result: What came of it.
        truth: The target's `Truth` or its stored form, if it has one.
        floor: The metrics of exact draws.

    Returns:
        The run as it was stored.

    Raises:
        NotStored: The folder could not be written in, as when its disk is full, or a file of the user's
            has come in the way.
    """
    scalars = {name: getattr(result, name) for name in SCALAR_FIELDS}
    scalars |= scalars.pop("environment") | {"seconds": dataclasses.asdict(result.seconds)}
    known = {
        "truth": truth if isinstance(truth, dict | None) else truth._asdict(),
        "floor": dict(floor or {}),
    }
    record = RunRecord.model_validate(as_json(header.stated() | scalars | known))
    try:
        _write_run(folder, record, result)
    except OSError as error:
        cause = error if isinstance(error, Occupied) else f"{error.strerror or error}."
        raise NotStored(
            f"Cannot store the run in {folder}: {cause} {_main_numbers(result)} {_rescue(record, result)}"
        ) from error
    return Run(folder, record)


def _write_run(folder: Path, record: RunRecord, result: Result) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # The lock keeps one process's samples from ending up beside another's record.
    with folder_lock(folder):
        _set_aside_other(folder, record)
        (folder / RUN_FILE).unlink(missing_ok=True)
        _write_arrays(folder, result)
        record.write(folder / RUN_FILE)


def _write_arrays(folder: Path, result: Result) -> None:
    remove_partials(folder / SAMPLES_FILE)
    with output_file(folder / SAMPLES_FILE) as file:
        arrays = {"samples": result.samples, "log_weights": result.log_weights} | result.arrays
        if result.log_likelihood is not None:
            arrays[SAMPLE_LOG_LIKELIHOOD] = result.log_likelihood
        np.savez(file, allow_pickle=False, **arrays)


def save_scores(run: Run, changes: Mapping[str, Any], result: Result | None = None) -> None:
    """Gives a stored run other scores or labels. Its earlier record is kept in `.superseded`.

    The folder holds a whole run at every moment. The record is replaced last, so after a kill it still says
    that the scores are out of date.

    Args:
        run: As `load_run` gave it.
        changes: Fields of its record.
        result: Its own samples with their new scores, if they were scored anew.

    Raises:
        UsageError: The run has been edited, or replaced by another process.
    """
    folder, scores = run.folder, {name: getattr(result, name) for name in SCORED_FIELDS} if result else {}
    stated = {key: value for key, value in run.record.stated().items() if key != "warning_codes"}
    record = RunRecord.model_validate(
        as_json(stated | {"warnings": run.record.warnings} | scores | {**changes})
    )
    with folder_lock(folder):
        if load_run(folder) != run:
            raise UsageError("Another process has replaced it meanwhile. Repeat this command.")
        refuse_occupied(_files(folder, record))
        keep_copy(folder / RUN_FILE)
        if result:
            _write_arrays(folder, result)
        record.write(folder / RUN_FILE)


def _main_numbers(result: Result) -> str:
    numbers = {"ln Z": result.log_z, "its error": result.log_z_error, "ESS": result.ess} | result.metrics
    numbers |= {"evaluations": result.likelihood_evals}
    listed = ", ".join(f"{name} {value:.10g}" for name, value in numbers.items() if isinstance(value, Real))
    return " ".join([f"It ended with the status {result.status}: {listed}.", *result.warnings])


def _rescue(record: RunRecord, result: Result) -> str:
    """Tries the system's temporary folder, which is often on another disk. Returns what to tell the user."""
    try:
        place = Path(tempfile.mkdtemp(prefix="nssbench-run-"))
        _write_run(place, record, result)
    except OSError:
        return "Its samples could not be kept. Make room, and repeat the command."
    return f"The whole run is in {place}. Make room, and move its files."


def save_measurement(folder: Path, header: MeasurementHeader, values: dict[str, Any]) -> None:
    """Stores the values that a measurement's function returned."""
    record = MeasurementRecord(**header.stated(), status="ok", values=as_json(values))
    record.write(folder / record.file_name)


def save_failure(folder: Path, header: Header, error: str, missing_package: bool = False) -> None:
    """Records that a job raised or died, so that tables show it as failed and the next run tries again.

    A result that another process has stored in the folder meanwhile is left as it is.

    Args:
        folder: The job's own folder.
        header: What was asked for.
        error: The cause, in one line.
        missing_package: Whether the cause is an optional package that is not installed.
    """
    failure = {"status": "failed", "error": error, "missing_package": missing_package, "warnings": [error]}
    record = _record_type(header).model_validate(header.stated() | failure)
    folder.mkdir(parents=True, exist_ok=True)
    with folder_lock(folder):
        stored = _stored_record(folder, header)
        if not (stored and stored.has_result):
            record.write(folder / record.file_name)


def is_stored(folder: Path, header: Header) -> bool:
    """Returns whether the folder holds this header's result, whole and undamaged."""
    stored = _stored_record(folder, header)
    if not (stored and stored.has_result and stored.fingerprint == header.fingerprint):
        return False
    return stored.kind == "measurement" or not _fault_of_samples(folder)


def make_room(folder: Path, header: Header) -> None:
    """Moves aside a stored result that is not the one asked for, and tells the user where it is now.

    Raises:
        Occupied: A file of the user's lies where the job's would go.
    """
    if any(map(os.path.lexists, _files(folder, header))):
        with folder_lock(folder):
            _set_aside_other(folder, header)


def _files(folder: Path, header: Header) -> list[Path]:
    return [folder / header.file_name, *[folder / SAMPLES_FILE] * (header.kind != "measurement")]


def _set_aside_other(folder: Path, header: Header) -> None:
    """Leaves at the job's names only what may be replaced. Our damaged or edited files are moved."""
    found = {path: standing(path) for path in _files(folder, header)}
    path, samples = folder / header.file_name, folder / SAMPLES_FILE
    refuse({file: each for file, each in found.items() if each is Standing.FOREIGN})
    stored = _stored_record(folder, header)
    has_failed = bool(stored and not stored.has_result)
    # Samples that we cannot vouch for move only with their result, and not if a whole archive has taken
    # their place.
    if found.get(samples) is Standing.UNLISTED and has_failed:
        refuse({samples: Standing.FOREIGN})
    if samples in found and (found[path] is Standing.ABSENT or has_failed or not _fault_of_samples(folder)):
        refuse({samples: found[samples]})
    is_unedited = {*found.values()} <= {Standing.OURS, Standing.ABSENT}
    if found[path] is Standing.ABSENT or (is_unedited and (has_failed or is_stored(folder, header))):
        return
    attic, prefix, held = folder / SUPERSEDED_FOLDER, "", "a result of other settings or code"
    if has_failed or is_stored(folder, header):
        held = "a record that may have been edited"
    elif not stored or stored.fingerprint == header.fingerprint:
        held = "a damaged result"
    elif isinstance(stored, RunRecord) and isinstance(header, RunHeader):
        if (stored.target, stored.sampler) != (header.target, header.sampler):
            # Another sampler's or target's result is one to compare with, so it stays where reports look.
            attic, prefix, held = folder, "earlier-", f"a result of {stored.sampler} on {stored.target}"
        elif stored.status == "budget" and stored.lineage == header.lineage:
            held = "a partial result"
    attic.mkdir(exist_ok=True)
    place = Path(tempfile.mkdtemp(dir=attic, prefix=prefix))
    for file in filter(Path.exists, found):
        file.rename(place / file.name)
    print(f"{folder} held {held}. It is now in {place}.", file=sys.stderr)


def _record_type(header: Header) -> type[RunRecord] | type[MeasurementRecord]:
    return MeasurementRecord if header.kind == "measurement" else RunRecord


def _stored_record(folder: Path, header: Header) -> RunRecord | MeasurementRecord | None:
    return _record_type(header).read(folder / header.file_name)


def _fault_of_samples(folder: Path) -> str | None:
    """Returns what is wrong with a run's archive, if anything, having checked every array's checksum."""
    path = folder / SAMPLES_FILE
    try:
        with zipfile.ZipFile(path) as archive:
            member = archive.testzip()
    except FileNotFoundError:
        return f"{path} is missing"
    except UNREADABLE as error:
        return f"{path} is damaged or cut short ({error})"
    return member and f"{path} is damaged: the array {member.removesuffix('.npy')} fails its checksum"


def load_run(folder: Path) -> Run | None:
    """Returns the run in a folder, or None if its record is missing or damaged."""
    record = RunRecord.read(folder / RUN_FILE)
    return Run(folder, record) if record else None


def load_runs(folders: Iterable[Path]) -> list[Run]:
    """Returns the runs of those folders that have a readable record, with their digests `told_apart`."""
    runs = [run for folder in folders if (run := load_run(folder))]
    records = told_apart([run.record for run in runs])
    return [Run(run.folder, record) for run, record in zip(runs, records, strict=True)]


def run_folders(out: Path) -> list[Path]:
    """Returns every folder under `out` that has a run's record. Links are followed, to each place once."""
    folders, seen = [], set()
    for folder, children, files in os.walk(out, followlinks=True):
        place = os.path.realpath(folder)
        children[:] = [] if place in seen else sorted(set(children) - {SUPERSEDED_FOLDER})
        if place not in seen:
            paths = (Path(folder, name) for name in [*files, *packed_files(Path(folder))])
            folders += [path.parent for path in paths if path.name == RUN_FILE]
        seen.add(place)
    return list(dict.fromkeys(folders))


def load_result(folder: str | Path) -> Result:
    """Reads back a result that `Result.save`, or `nssbench run`, `reproduce` or `score`, stored.

    Args:
        folder: The folder of one run, which holds `run.json` and `samples.npz`.

    Returns:
        The result, with its samples and every other array.

    Raises:
        UsageError: The folder holds no finished run, or one of its files is damaged.
    """
    run = load_run(Path(folder))
    try:
        if not run:
            raise UsageError(f"Its {RUN_FILE} is missing or damaged. Name the folder of one run.")
        if not run.record.has_result:
            raise UsageError(f"Its job failed: {run.record.error}")
        arrays = run.arrays()
    except UsageError as error:
        raise UsageError(f"{folder} holds no finished run. {error}") from None
    record, fields = run.record, dict(run.record)
    scalars = {name: fields[name] for name in SCALAR_FIELDS if name in fields}
    of_environment = [*Environment.model_fields, *(record.model_extra or {}).keys() - scalars.keys()]
    scalars |= {
        "ess": math.nan if record.ess is None else record.ess,
        "seconds": Seconds(**dict(record.seconds)),
        "origin": {key: value for key, value in record.stated().items() if key in ORIGIN_FIELDS},
        "environment": {key: fields[key] for key in of_environment if key in record.model_fields_set},
    }
    # Earlier releases kept ln L only for a nested run.
    of_nested_run = None if "nested_samples" in arrays else arrays.get("log_likelihood")
    scalars["log_likelihood"] = arrays.pop(SAMPLE_LOG_LIKELIHOOD, of_nested_run)
    return Result(arrays.pop("samples"), arrays.pop("log_weights"), arrays=arrays, **scalars)
