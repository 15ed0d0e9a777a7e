"""A job is a resolved run or measurement with its folder. It knows whether it is stored, and does itself.

JAX is imported only to check or do a job, or to look into a user's target. So the process that hands jobs
out never starts a GPU, and finds stored runs of built-in targets at once.
"""

import glob
import pkgutil
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from nssbench.config import catalog
from nssbench.config.catalog import Choice
from nssbench.config.options import Options
from nssbench.config.specs import MeasurementSpec, RunSpec, Spec
from nssbench.errors import UsageError
from nssbench.result import Result
from nssbench.runners.inputs import TargetInputs, first_change
from nssbench.runners.loading import code_digest, files_read_by, label_of, load_once
from nssbench.runners.outdated import Request
from nssbench.store import runs as store
from nssbench.store.files import BUDGETS
from nssbench.store.fingerprint import digest, sampling_code_digest
from nssbench.store.records import Labels, MeasurementHeader, RunHeader

if TYPE_CHECKING:
    from nssbench.runners.api import Prepared

Header = RunHeader | MeasurementHeader

# These say how far a run goes, or who does the calls. A checkpoint serves whatever their values.
OUTSIDE_LINEAGE = (*BUDGETS, "tolerance", "processes", "device", "chunk_size")
# Rough costs on one CPU core, which only order jobs and estimate their time: what a kernel adds to an
# evaluation in each dimension, and the metrics of one run.
MICROSECONDS_PER_DIMENSION = 0.005
SECONDS_TO_SCORE = 0.6

# The files that each user's sampler read when it was loaded. A module reads them only at its first import.
_read_on_loading: dict[str, dict[str, str]] = {}
_floors: dict[tuple[Any, ...], dict[str, float]] = {}


class Cost(NamedTuple):
    """A job's rough time on one CPU core, and whether its seeds can run as one batch."""

    seconds: float
    can_batch: bool = False


class Execution(NamedTuple):
    """How a job is carried out.

    Attributes:
        companions: Other seeds of its group, with their headers, which are sampled in one batch with it.
        batch_size: The seeds that this batch has room for.
        turn: Makes a context within which the job has the device to itself.
        progress: Is told the number of likelihood evaluations so far.
    """

    companions: Sequence[tuple[Any, Any]] = ()
    batch_size: int = 1
    turn: Callable[[], AbstractContextManager[Any]] = nullcontext
    progress: Callable[[int], object] = lambda evals: None


class Job(ABC):
    """What sweeps and studies need of any job.

    Attributes:
        folder: Where its result is stored.
        group: Jobs of one group differ only in their seed, and so share their compiled code.
        subject: Jobs with one subject share their target.
        has_users_code: Whether its target or its sampler is the user's own.
    """

    folder: Path

    @property
    def group(self) -> str:
        return self.folder.name

    @property
    def subject(self) -> str:
        return self.group

    @property
    def has_users_code(self) -> bool:
        return False

    @property
    def options(self) -> Options:
        """The options that say what it needs of a machine."""
        return Options()

    @abstractmethod
    def header(self, of_another_seed: Any = None) -> Header:
        """Returns what is asked for, with digests of the code and the data that this process would run.

        Args:
            of_another_seed: A header of the same group, whose digests need not be taken again.
        """

    @abstractmethod
    def check(self) -> Cost:
        """Raises UsageError for bad input, as far as it shows without sampling, and returns the cost."""

    @abstractmethod
    def execute(self, header: Any, how: Execution) -> None:
        """Does the job and stores it under the header, which must be of this process."""

    def source_digest(self) -> str:
        """Returns a digest of the code that the job would run if it started now. None of it is loaded."""
        return sampling_code_digest()

    def is_stored(self, header: Header) -> bool:
        """Returns whether the folder holds a whole result of the very code and data that the header is of."""
        return store.is_stored(self.folder, header)

    def stands_apart(self) -> bool:
        """Returns whether tables will tell its outdated result from those that are made now."""
        return False

    def other_seeds(self) -> list["Job"]:
        """Returns the jobs of its group that have a folder beside its own."""
        return []


@dataclass(frozen=True)
class MeasurementJob(Job):
    """Measures a kernel's cost, with a function of `nssbench.runners.measurements`."""

    spec: MeasurementSpec
    folder: Path

    def header(self, of_another_seed: None = None) -> MeasurementHeader:
        name, settings = self.spec.measurement.name, self.spec.measurement.settings
        fingerprint = digest([name, settings, self.source_digest()])
        return MeasurementHeader(measurement=name, settings=settings, fingerprint=fingerprint)

    def check(self) -> Cost:
        return Cost(self.spec.measurement.about["seconds"])

    def execute(self, header: MeasurementHeader, how: Execution) -> None:
        measure = pkgutil.resolve_name(self.spec.measurement.factory)
        with how.turn():
            values = measure(**header.settings)
        store.save_measurement(self.folder, header, values)


@dataclass(frozen=True)
class RunJob(Job):
    """Runs a sampler on a target, from a checkpoint if there is one."""

    spec: RunSpec
    folder: Path

    @property
    def group(self) -> str:
        return self.spec.group

    @property
    def subject(self) -> str:
        return subject_of(self.spec.target)

    @property
    def has_users_code(self) -> bool:
        return self.spec.target.is_users or self.spec.sampler.is_users

    @property
    def options(self) -> Options:
        return self.spec.options

    def header(self, of_another_seed: RunHeader | None = None) -> RunHeader:
        shared = of_another_seed or self._header_of_group()
        digests = [shared.model_digest, shared.code_digest]
        return shared.model_copy(
            update={
                "seed": self.options.seed,
                "fingerprint": digest([self.spec.content(), digests]),
                "lineage": digest([self.spec.content(without=OUTSIDE_LINEAGE), digests]),
            }
        )

    def _header_of_group(self) -> RunHeader:
        target, sampler = self.spec.target, self.spec.sampler
        label, model_digest = target.about["label"], digest(target.factory)
        if target.is_users:
            from nssbench.runners import probes

            loaded = load_once(target)
            with self._watching():
                model_digest = probes.model_digest(loaded, self.options.precision)
            label = label_of(target, loaded.target)
        return RunHeader(
            target=target.name,
            sampler=sampler.name,
            labels=Labels(target=label, sampler=sampler.about["label"]),
            is_users_target=not catalog.is_built_in("target", target.name),
            target_settings=target.model_settings,
            scoring_settings=catalog.given_scoring_settings(target),
            settings=sampler.settings,
            requested_device=self.options.device,
            group=self.group,
            model_digest=model_digest,
            package_digest=sampling_code_digest(),
            code_digest=digest([super().source_digest(), code_digest(sampler)]),
            **self.options.model_dump(include=set(RunHeader.model_fields)),
        )

    def source_digest(self) -> str:
        return digest(
            [super().source_digest(), code_digest(self.spec.target), code_digest(self.spec.sampler)]
        )

    def is_stored(self, header: Header) -> bool:
        is_stored = super().is_stored(header)
        if not (is_stored and self.has_users_code and (run := store.load_run(self.folder))):
            return is_stored
        # Probing comes first, as it makes host code read what it needs at the run's samples.
        if run.record.probes:
            from nssbench.runners.probes import agree

            found = self._probe(store.load_result(self.folder))
            if not agree(run.record.probes, found, run.record.precision):
                return False
        return not first_change(run.record.inputs, self._inputs.digests())

    def stands_apart(self) -> bool:
        run, found = store.load_run(self.folder), self._inputs.digests()
        return bool(run and any(found.get(name, old) != old for name, old in run.record.inputs.items()))

    @property
    def _inputs(self) -> TargetInputs:
        return load_once(self.spec.target).inputs

    def _watching(self) -> AbstractContextManager[None]:
        """What a target reads for one run it may keep for the next, so all of it counts for each."""
        return self._inputs.watching() if self.spec.target.is_users else nullcontext()

    def other_seeds(self) -> list[Job]:
        folders = self.folder.parent.glob(f"{glob.escape(self.group)}-seed*")
        seeds = {folder: folder.name.rpartition("seed")[2] for folder in folders if folder != self.folder}
        return [
            replace(self, spec=self.spec.with_options(seed=seed), folder=folder)
            for folder, seed in seeds.items()
            if seed.isdecimal()
        ]

    def check(self) -> Cost:
        prepared, about = self._prepare(), self.spec.target.about
        dimension = prepared.model.dimension
        evals = self.options.planned_evals or prepared.sampler.expected_evals(dimension, about["nats"])
        evals = min(evals, self.options.max_evals or evals)
        own = MICROSECONDS_PER_DIMENSION * dimension + prepared.sampler.own_microseconds()
        seconds = evals * (about["microseconds"] + own) / 1e6
        return Cost(
            min(seconds, self.options.max_seconds or seconds) + SECONDS_TO_SCORE,
            prepared.sampler.can_batch(prepared.model),
        )

    def execute(self, header: RunHeader, how: Execution) -> None:
        from nssbench.runners import many, resume

        prepared, seeds = self._prepare(), [(self, header), *how.companions]
        checkpoints, origins = [], []
        for job, its in seeds:
            path = resume.checkpoint_path(job.folder, its)
            checkpoints.append(prepared.checkpoint(path, str(its.lineage)))
            with prepared.scope(), self._watching():
                origins.append(
                    resume.resume_stored(checkpoints[-1], prepared.host, self._inputs, job._neighbours())
                )
        numbers = [job.options.seed for job, _ in seeds]
        results = many.execute_many(
            prepared, numbers, checkpoints, batch_size=how.batch_size, progress=how.progress, turn=how.turn
        )
        num_lost = 0
        for (job, its), checkpoint, origin in zip(seeds, checkpoints, origins, strict=True):
            watching = self._watching() if prepared.model.calls_host else nullcontext()
            with files_read_by(self.spec.sampler) as read, watching:
                if self.spec.sampler.is_users:
                    read.note_named(prepared.sampler, "__init__", "sample")
                result = next(results)
            try:
                job._save(its, prepared, result, read.digests())
            except store.NotStored as error:
                if not how.companions:
                    raise
                print(error, file=sys.stderr)
                num_lost += 1
            else:
                # A tighter tolerance goes on from the checkpoint of a looser one.
                resume.tidy(
                    checkpoint, origin, result.status != "budget" and not its.settings.get("tolerance")
                )
        if num_lost:
            raise UsageError(f"{num_lost} seed(s) of its batch could not be stored. Their numbers are above.")

    def _neighbours(self) -> list[Path]:
        """In a sweep, the same run with a smaller budget has a folder beside this one."""
        pattern = f"{self.spec.prefix}-*-seed{self.options.seed}"
        return list(self.folder.parent.glob(pattern)) if self.folder.name == self.spec.name else []

    def _save(self, header: RunHeader, prepared: "Prepared", result: Result, read: dict[str, str]) -> None:
        from nssbench.runners.stamps import Stamper

        probes, loaded = self._probe(result), load_once(self.spec.target)
        with self._watching():
            stamper = Stamper(
                prepared.target, self.spec.target, loaded.source_digest, prepared.model.dtype.name
            )
            stamp = stamper.stamp(result)
        inputs = _read_on_loading.get(self.spec.sampler.factory, {}) | read | self._inputs.digests()
        header = header.model_copy(update={"inputs": inputs, "probes": probes} | stamp)
        floor = {} if result.status == "failed" else self._floor(header, prepared)
        store.save_run(self.folder, header, result, prepared.target.truth, floor)

    def _floor(self, header: RunHeader, prepared: "Prepared") -> dict[str, float]:
        """It is the same for every sampler, and may take longer than a run."""
        from nssbench.scoring.analysis import floor_of

        key = (
            self.subject,
            header.model_digest,
            header.scoring_digest,
            *header.probes,
            *header.scoring_probes,
            *header.inputs.values(),
            header.seed,
            prepared.model.dtype,
            header.costly_metrics,
            header.protocol,
        )
        if key not in _floors:
            with prepared.on_cpu.scope():
                _floors[key] = floor_of(prepared.scorer, self.options.seed)
        return _floors[key]

    def _probe(self, result: Result) -> list[float]:
        if not self.spec.target.is_users:
            return []
        from nssbench.runners.probes import probe

        target = load_once(self.spec.target).target
        with self._watching():
            return probe(target, self.options.precision, result)

    def _prepare(self) -> "Prepared":
        from nssbench.runners.api import prepare
        from nssbench.runners.named_targets import certified_once

        target = certified_once(self.spec.target)
        with files_read_by(self.spec.sampler) as read:
            prepared = prepare(target, self.spec.sampler, {}, self.options)
        # Preparing a run also calls its target.
        of_sampler = {name: each for name, each in read.digests().items() if name not in self._inputs}
        _read_on_loading.setdefault(self.spec.sampler.factory, {}).update(of_sampler)
        return prepared


def subject_of(target: Choice) -> str:
    """Returns what jobs share if they load the same target."""
    return digest([target.factory, target.settings])


def job_for(spec: Spec, folder: Path) -> Job:
    """Returns the job that stores a run or a measurement in this folder."""
    return RunJob(spec, folder) if isinstance(spec, RunSpec) else MeasurementJob(spec, folder)


def update_scores(requests: Sequence[Request]) -> dict[str, str]:
    """Scores anew the stored runs that need it. One of another model is left as it is, with its own row.

    Returns:
        Why each run that could not be scored anew could not, by the name of its folder.
    """
    from nssbench.runners.rescoring import OtherModel, rescore_each

    faults = rescore_each(requests, is_lazy=True).faults
    return {
        folder.name: f"It keeps its earlier scores. {fault}"
        for folder, fault in faults.items()
        if not isinstance(fault, OtherModel)
    }
