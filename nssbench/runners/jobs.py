"""A unit of work whose outcome is stored: a sampler's run, or a measurement of a kernel.

Nothing here imports JAX until a job is checked or executed, so finding it already done is quick.
"""

import functools
import hashlib
import json
import pkgutil
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from nssbench.records import MEASUREMENT_FILE, RUN_FILE, Record, read_record, write_record
from nssbench.runners import catalog, store
from nssbench.runners.components import load_target, user_file
from nssbench.runners.options import Options

if TYPE_CHECKING:
    from nssbench.runners.api import Prepared

PACKAGE = Path(__file__).parents[1]
# For the cost of a user's target, and for what a kernel adds to each evaluation in each dimension.
DEFAULT_COST = {"nats": 30, "microseconds": 1.0}
MICROSECONDS_PER_DIMENSION = 0.005
SECONDS_TO_SCORE = 0.6


class Job(ABC):
    record_file: ClassVar[str]

    @property
    @abstractmethod
    def name(self) -> str:
        """A folder name that differs between jobs that ask for different things."""

    @property
    def group(self) -> str:
        """Jobs of one group share their compiled code."""
        return self.name

    @abstractmethod
    def header(self) -> Record:
        """What was asked for, with a `fingerprint` that also covers the code and the data."""

    @abstractmethod
    def check(self) -> float:
        """Raises UsageError for bad input. Returns a rough time in seconds on one CPU core."""

    @abstractmethod
    def execute(self, folder: Path, progress: Callable[[int], object] = ...) -> None: ...

    def is_stored(self, folder: Path) -> bool:
        record = read_record(folder / self.record_file) or {"error": "missing"}
        return "error" not in record and record.get("fingerprint") == self.header()["fingerprint"]

    def record_failure(self, folder: Path, error: str, missing_package: bool = False) -> None:
        """Keeps the job in the tables as failed. The next run tries it again."""
        failure = {
            "status": "failed",
            "error": error,
            "missing_package": missing_package,
            "warnings": [error],
        }
        write_record(folder / self.record_file, self.header() | failure)


@dataclass(frozen=True)
class RunJob(Job):
    target: str
    target_settings: dict[str, Any]
    sampler: str
    settings: dict[str, Any]
    options: Options
    record_file = RUN_FILE

    @functools.cached_property
    def group(self) -> str:
        request = self._request()
        target = re.sub(r"[^\w.]+", "_", Path(self.target).name)[:60]
        return f"{target}-{self.sampler}-{_digest([request, self.options.model_dump(exclude={'seed'})])[:8]}"

    @property
    def name(self) -> str:
        return f"{self.group}-seed{self.options.seed}"

    def _request(self) -> Record:
        is_builtin = not user_file(self.target)
        return {
            "target": self.target,
            "sampler": self.sampler,
            "target_settings": (
                catalog.with_defaults("target", self.target, self.target_settings)
                if is_builtin
                else self.target_settings
            ),
            "settings": catalog.with_defaults("sampler", self.sampler, self.settings),
        }

    def header(self) -> Record:
        request = self._request() | self.options.model_dump()
        target_code = user_file(self.target) or _source_of(catalog.entry("target", self.target).factory)
        sampler_code = _source_of(catalog.entry("sampler", self.sampler).factory)
        data = [] if user_file(self.target) else [PACKAGE / "targets" / "data"]
        labels = {"target": self.target_about().get("label", self.target), "sampler": self.sampler_label()}
        fingerprint = _fingerprint(request, target_code, sampler_code, *data)
        return request | {"labels": labels, "group": self.group, "fingerprint": fingerprint}

    def target_about(self) -> dict[str, Any]:
        return DEFAULT_COST if user_file(self.target) else catalog.entry("target", self.target).about

    def sampler_label(self) -> str:
        return catalog.entry("sampler", self.sampler).about["label"]

    def is_stored(self, folder: Path) -> bool:
        return super().is_stored(folder) and store.has_samples(folder)

    def check(self) -> float:
        prepared, about = self._prepare(), self.target_about()
        dimension = prepared.model.dimension
        evals = min(prepared.sampler.expected_evals(dimension, about["nats"]), self.options.max_evals or 1e30)
        seconds = evals * (about["microseconds"] + MICROSECONDS_PER_DIMENSION * dimension) / 1e6
        return min(seconds, self.options.max_seconds or seconds) + SECONDS_TO_SCORE

    def execute(self, folder: Path, progress: Callable[[int], object] = lambda evals: None) -> None:
        header, prepared = self.header(), self._prepare()
        result = prepared.execute(progress)
        truth = prepared.target.truth
        header |= {
            "truth": truth._asdict() if truth else None,
            "floor": _floor(self._target_key(), self.options.seed),
        }
        store.save_result(folder, header, result)

    def _target_key(self) -> str:
        path = user_file(self.target)
        return json.dumps([self.target, self.target_settings, path and _digest_files(path)], sort_keys=True)

    def _prepare(self) -> "Prepared":
        from nssbench.runners.api import prepare

        return prepare(_target(self._target_key()), self.sampler, self.settings, self.options)


@dataclass(frozen=True)
class MeasurementJob(Job):
    measurement: str
    settings: dict[str, Any]
    record_file = MEASUREMENT_FILE

    @property
    def name(self) -> str:
        return f"{self.measurement}-{_digest(self._request())[:8]}"

    def _request(self) -> Record:
        settings = catalog.with_defaults("measurement", self.measurement, self.settings)
        return {"measurement": self.measurement, "settings": settings}

    def header(self) -> Record:
        code = _source_of(catalog.entry("measurement", self.measurement).factory)
        return self._request() | {"fingerprint": _fingerprint(self._request(), code)}

    def check(self) -> float:
        return catalog.entry("measurement", self.measurement).about["seconds"]

    def execute(self, folder: Path, progress: Callable[[int], object] = lambda evals: None) -> None:
        header = self.header()
        measure = pkgutil.resolve_name(catalog.entry("measurement", self.measurement).factory)
        write_record(
            folder / self.record_file, header | {"status": "ok", "values": measure(**header["settings"])}
        )


# A target holds its compiled samplers, so keeping few bounds a worker's memory.
@functools.lru_cache(maxsize=2)
def _target(key: str) -> Any:
    name, settings, _ = json.loads(key)
    return load_target(name, **settings)


@functools.cache
def _floor(target_key: str, seed: int) -> dict[str, float]:
    from nssbench.runners.scoring import floor

    return floor(_target(target_key), seed)


def _source_of(factory: str) -> Path:
    """The module, or the package, that defines a factory of ours."""
    path = PACKAGE.parent.joinpath(*factory.split(".")[:-1])
    return path if path.is_dir() else path.with_suffix(".py")


def _fingerprint(request: Record, *sources: Path) -> str:
    return _digest([request, _version(), [_digest_files(source) for source in sources]])


@functools.cache
def _version() -> str:
    return metadata.version("nssbench")


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _digest_files(source: Path) -> str:
    paths = sorted(path for path in source.iterdir() if path.is_file()) if source.is_dir() else [source]
    return _digest([_digest_file(path, path.stat().st_mtime_ns) for path in paths if path.suffix != ".md"])


@functools.cache
def _digest_file(path: Path, modified: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
