"""The typed records of runs and measurements.

A header says what was asked for, and is known before the work starts. A record is a header with its
outcome. The fields are the keys of the JSON files, of which docs/format.md gives an outline.
"""

from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, computed_field, model_validator

from nssbench.notices import Notice
from nssbench.store.files import MEASUREMENT_FILE, RUN_FILE, read_json, write_json
from nssbench.store.released import ONCE_AS_PUBLISHED, with_code

Settings = dict[str, Any]
Count = int | float


class Stored(BaseModel):
    """A frozen value that is kept as JSON."""

    model_config = ConfigDict(
        frozen=True, arbitrary_types_allowed=True, coerce_numbers_to_str=True, populate_by_name=True
    )

    def stated(self) -> dict[str, Any]:
        """Returns the keys of its JSON form: its kind, and every field that was given a value."""
        return self.model_dump(include={"kind"}) | self.model_dump(by_alias=True, exclude_unset=True)

    def write(self, path: Path, out: Path | None = None) -> None:
        """Writes it as an `output_file`."""
        write_json(path, self.stated(), out)

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """Returns what `write` wrote, or None if the file is missing or damaged."""
        if (content := read_json(path)) is None:
            return None
        del content["format_version"]
        try:
            return cls.model_validate(content)
        except ValidationError:
            return None


class Labels(Stored):
    """The names that tables and figures show."""

    target: str
    sampler: str


class Named(Stored):
    """A target and a sampler, as they were asked for. Where no label is given, the name serves."""

    target: str
    sampler: str
    labels: Labels

    @model_validator(mode="before")
    @classmethod
    def _label_by_name(cls, fields: dict[str, Any]) -> dict[str, Any]:
        given = dict(fields.get("labels") or {})
        return fields | {"labels": {key: given.get(key) or fields.get(key) for key in Labels.model_fields}}


class RunHeader(Named):
    """What a run was asked to do.

    Attributes:
        kind: "run" if one of our runners drove the sampler, and "scored" for samples made elsewhere.
        is_users_target: Whether the target is the user's own model and not a built-in one.
        group: Shared by runs that differ only in their seed.
        fingerprint: A digest of all that decides the samples. A stored run is reused only if it is equal.
        lineage: The same without the budgets. A run may go on from any checkpoint of its lineage.
        model_digest: A digest of the target's model and data, whatever the seed and the sampler.
        code_digest: A digest of our code, the sampler's and the libraries' versions. Runs that differ in
            this digest or the one before are never averaged.
        inputs: A digest of each file that the user's code read, by its path.
        probes: What the user's likelihood on the host gave at some of the samples. These two also decide
            whether the run is reused.
        package_digest: A digest of our own code and libraries. Only one version's model digests compare.
        scoring_settings: The target's settings that only say how samples are scored.
        truth_digest: A digest of the truth, reference draws and modes of a user's target.
        scoring_digest: A digest of all that decides the scores. Runs that differ in it are never averaged.
        scoring_probes: What the target's `derived` and `assess` gave at some of the samples. These two decide
            whether the samples are scored anew.
        protocol: The papers' protocols under which it is scored too.
        source: The path of a scored file.
        samples_digest: The SHA-256 of a scored file's samples.
        num_draws: How many of its draws were scored, if fewer than usual.
    """

    model_config = ConfigDict(extra="forbid")
    file_name: ClassVar[str] = RUN_FILE

    kind: Literal["run", "scored"] = "run"
    is_users_target: bool = False
    target_settings: Settings = {}
    settings: Settings = {}
    seed: int | None = None
    precision: str | None = None
    max_seconds: float | None = None
    max_evals: Count | None = None
    planned_evals: int | None = None
    requested_device: str | None = None
    num_devices: int = 1
    chunk_size: int | None = None
    processes: int = 1
    costly_metrics: bool | None = None
    protocol: tuple[str, ...] = ()
    group: str | None = None
    fingerprint: str | None = None
    lineage: str | None = None
    model_digest: str | None = None
    code_digest: str | None = None
    inputs: dict[str, str] = {}
    probes: list[float] = []
    package_digest: str | None = None
    scoring_settings: Settings = {}
    truth_digest: str | None = None
    scoring_digest: str | None = None
    scoring_probes: list[float] = []
    source: str | None = None
    samples_digest: str | None = None
    num_draws: int | None = None

    @property
    def options(self) -> Settings:
        """The options that change a result or its times. One that the run made no use of is None."""
        return {
            "precision": self.precision,
            "max_seconds": self.max_seconds,
            "max_evals": self.max_evals,
            "planned_evals": self.planned_evals,
            "requested_device": self.requested_device,
            "num_devices": self.num_devices if self.num_devices > 1 else None,
            "chunk_size": self.chunk_size,
            "processes": self.processes if self.processes > 1 else None,
            "costly_metrics": self.costly_metrics,
        }

    @property
    def is_as_published(self) -> bool:
        """Whether the run is of the paper's algorithm to the letter, where that is not the default."""
        return bool(self.settings.get("as_published", self.sampler.partition(" ")[0] in ONCE_AS_PUBLISHED))

    @property
    def provenance(self) -> tuple[str | None, ...]:
        """The digests that seeds must share if they are to be averaged."""
        return self.model_digest, self.code_digest, self.scoring_digest


class MeasurementHeader(Stored):
    """What a measurement of a kernel was asked to do."""

    file_name: ClassVar[str] = MEASUREMENT_FILE

    kind: Literal["measurement"] = "measurement"
    measurement: str
    settings: Settings = {}
    fingerprint: str | None = None


class Outcome(Stored):
    """How a job ended.

    Attributes:
        error: Why the job raised or died, if it did. It then has no result, and is tried again.
        missing_package: Whether that was for want of an optional package.
    """

    status: Literal["ok", "budget", "failed"]
    error: str | None = None
    missing_package: bool = False
    warnings: list[Notice] = []

    @computed_field  # type: ignore[prop-decorator]
    @property
    def warning_codes(self) -> list[str]:
        """The warnings' codes, which JSON keeps beside their texts."""
        return [warning.code for warning in self.warnings]

    @property
    def has_result(self) -> bool:
        """Whether the job came to its end, whatever its status."""
        return self.error is None

    @model_validator(mode="before")
    @classmethod
    def _join_codes(cls, fields: dict[str, Any]) -> dict[str, Any]:
        fields = dict(fields)
        texts, codes = fields.get("warnings") or [], fields.pop("warning_codes", None) or []
        notices = map(Notice, codes, texts) if len(codes) == len(texts) else map(with_code, texts)
        return fields | {"warnings": list(notices)}


class Times(Stored):
    """A run's wall-clock times in seconds. Those of a scored file may be unknown."""

    compile: float | None = None
    sampling: float | None = None
    analysis: float | None = None


class KnownTruth(Stored):
    """A target's true ln Z, its error, and how it was found."""

    log_z: float | None
    error: float | None = 0.0
    method: str | None = None


class Environment(Stored):
    """Where and with what a run was made.

    Attributes:
        compile_cache_hit: Whether compiled code came from the disk, which shortens the compile time.
        shared_by: How many seeds ran as one batch, and so share the times.
        batch_size: How many seeds that batch had room for. It computes for all of them.
    """

    device: str | None = None
    device_name: str | None = None
    cores: list[int] = []
    precision: str | None = None
    versions: dict[str, str | None] = {}
    compile_cache_hit: bool = False
    shared_by: int = 1
    batch_size: int = 1

    @property
    def ran_alone(self) -> bool:
        """Whether its times are those of one run that had the device to itself."""
        return self.shared_by == self.batch_size == 1


class RunRecord(Environment, Outcome, RunHeader):
    """All of a run but its arrays. The fields that it shares with `Result` mean the same.

    Attributes:
        floor: The metrics of exact draws.
    """

    # A key that a later version adds is kept, and does not make the record unreadable.
    model_config = ConfigDict(extra="allow")

    log_z: float | None = None
    log_z_error: float | None = None
    ess: float | None = None
    likelihood_evals: Count | None = None
    gradient_evals: Count | None = None
    seconds: Times = Times()
    names: list[str] = []
    density_digest: str | None = None
    metrics: dict[str, Any] = {}
    diagnostics: dict[str, Any] = {}
    truth: KnownTruth | None = None
    floor: dict[str, Any] = {}

    def metric(self, key: str) -> float | None:
        """Returns a metric's value, or None if the run has no finite one."""
        return _number(self.metrics.get(key))

    def floor_of(self, key: str) -> float | None:
        """Returns what exact draws score in a metric, or None if that is unknown."""
        return _number(self.floor.get(key))

    def diagnostic(self, key: str) -> float | None:
        """Returns one of the sampler's own counters or figures, or None if it is no finite number."""
        return _number(self.diagnostics.get(key))

    @property
    def is_refused(self) -> bool:
        """Whether the sampler said that it could not keep to `planned_evals`."""
        return bool(self.planned_evals) and "planned_evals" in (self.error or "")

    @property
    def true_log_z(self) -> float | None:
        """The target's true ln Z, if it is known."""
        return self.truth.log_z if self.truth else None

    @property
    def path_bounds(self) -> list[str]:
        """The metrics, and "log_z", that came from the weights of whole paths and not from a density."""
        return list(self.diagnostics.get("path_bounds") or [])

    @property
    def estimator(self) -> str | None:
        """Which estimate is `log_z`, for a sampler that makes several."""
        return self.diagnostics.get("estimator")

    @property
    def departures(self) -> list[str]:
        """A sentence on each setting in which another package's sampler departs from its defaults."""
        return list(self.diagnostics.get("departures") or [])

    @model_validator(mode="before")
    @classmethod
    def _state_kind(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Release 0.1.0 stated neither a record's kind nor whose target it is."""
        if "kind" in fields:
            return fields
        kind = "scored" if fields.get("samples_digest") else "run"
        return {"kind": kind, "is_users_target": ":" in str(fields.get("target"))} | fields


class MeasurementRecord(Outcome, MeasurementHeader):
    """A measurement, with the `values` that its function returned."""

    values: dict[str, Any] = {}


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) else None
