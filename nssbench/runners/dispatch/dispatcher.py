"""Plans a command's jobs, hands them to the pool or to a launcher, and records their failures."""

import functools
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from tqdm import tqdm

from nssbench.config.options import Options
from nssbench.config.specs import RunSpec, Spec
from nssbench.errors import CannotPlan, MissingPackage, UsageError
from nssbench.runners import outdated
from nssbench.runners.dispatch import batches, schedule, slots
from nssbench.runners.dispatch.batches import Batch
from nssbench.runners.dispatch.pool import Pool, Work
from nssbench.runners.dispatch.schedule import Task
from nssbench.runners.dispatch.settings import DispatchSettings
from nssbench.runners.dispatch.worker import Call, Failure
from nssbench.runners.jobs import Job, job_for, subject_of, update_scores
from nssbench.store.runs import is_stored, make_folder, refuse_published, run_folders, save_failure

BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, about {remaining} left"


class Dispatcher:
    """Does the jobs of one command. Its workers last until the end of its `with` block.

    Workers check the jobs as well as run them, so this process runs no user's code and never starts a GPU.

    Args:
        settings: Where and for how long jobs run.
        studies: The jobs of each study. A sweep is one study.
        root: The folder that holds a folder for each job.
    """

    def __init__(self, settings: DispatchSettings, studies: Sequence[Sequence[Spec]], root: Path) -> None:
        self._settings, self._root = settings, root
        self._studies = [[root / spec.name for spec in study] for study in studies]
        specs: dict[str, Spec] = {}
        for spec in (spec for study in studies for spec in study):
            specs[spec.name] = _with_all_metrics(spec, specs.get(spec.name, spec))
        self._runs = [spec for spec in specs.values() if isinstance(spec, RunSpec)]
        self._failures: dict[str, str] = {}
        self._jobs = [job_for(spec, root / name) for name, spec in specs.items()]
        self._pool = Pool([])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.stop()

    def plan(self, is_reproduction: bool = False) -> list[Task]:
        """Checks every job that is not stored, and only then makes room for their results.

        The stored runs on its targets are then scored anew where they need it. A job whose sampler cannot
        keep to its `planned_evals` is recorded as failed, and left out.

        Args:
            is_reproduction: If so, a job that lacks an optional package is recorded as such and left out, and
                each cell's first seed is timed alone.

        Returns:
            The tasks to do, in order.

        Raises:
            UsageError: A job has bad input. Nothing has been written.
        """
        refuse_published(self._root)
        subjects: dict[str, list[Job]] = {}
        for job in self._jobs:
            if job.has_users_code or not job.is_stored(job.header()):
                subjects.setdefault(job.subject, []).append(job)
        skipped = (CannotPlan, MissingPackage) if is_reproduction else (CannotPlan,)
        findings = list(self._examine(subjects, skipped)) if subjects else []
        make_folder(self._root)
        for each in findings:
            each.make_room()
        self._rescore()
        tasks = [task for each in findings for task in each.tasks]
        self._record_refusals([task for task in tasks if task.refusal])
        num_seeds = Counter(job.group for job in self._jobs)
        sized = [
            task._replace(
                batch_size=batches.size_for(
                    task, num_seeds[task.job.group], self._batch_limit(task.job), is_reproduction
                )
            )
            for task in tasks
            if not task.refusal
        ]
        return schedule.in_order(sized, self._studies)

    def _record_refusals(self, tasks: Sequence[Task]) -> None:
        said = {}
        for task in tasks:
            cause, is_missing = str(task.refusal), isinstance(task.refusal, MissingPackage)
            save_failure(task.job.folder, task.header, cause, missing_package=is_missing)
            if not is_missing:
                said[task.job.group] = self._failures[task.job.folder.name] = cause
        for group, cause in said.items():
            print(f"{group} is left out. {cause}", file=sys.stderr)

    def _batch_limit(self, job: Job) -> int:
        has_gpus = any(slots.GPU_VARIABLE in worker.slot.environment for worker in self._pool.workers)
        is_on_gpu = job.options.device == "gpu" or (job.options.device is None and has_gpus)
        return self._settings.batch or (batches.ON_A_GPU if is_on_gpu else 1)

    def _make_pool(self, runs: Sequence[Options]) -> None:
        # A job's time limit would run on while it waited for its turn.
        turns = self._root if self._settings.time_limit == math.inf else None
        is_remote, workers = self._settings.is_remote, self._settings.workers
        self._pool = Pool([slots.on_the_cpu()] if is_remote else slots.share(runs, workers, turns))

    def _rescore(self) -> None:
        stale = outdated.requests_for(run_folders(self._root), (run.target for run in self._runs), self._runs)
        if stale and not self._pool.workers:
            self._make_pool([run.options for run in self._runs])
        subjects = [subject_of(requests[0].target) for requests in stale]
        work = [
            Work(functools.partial(update_scores, requests), subject, subject)
            for requests, subject in zip(stale, subjects, strict=True)
        ]
        for index, faults in self._pool.run(work):
            if isinstance(faults, Failure):
                faults = {f"Scoring the stored runs on {stale[index][0].target.name}": faults.cause}
            self._failures |= faults

    def _examine(
        self, subjects: dict[str, list[Job]], skipped: schedule.Skipped
    ) -> Iterator[schedule.Findings]:
        self._make_pool([job.options for jobs in subjects.values() for job in jobs])
        examine = functools.partial(
            schedule.examine, skipped=skipped, checks_device=not self._settings.is_remote
        )
        work = [
            Work(functools.partial(examine, jobs), subject, subject) for subject, jobs in subjects.items()
        ]
        for _, findings in self._pool.run(work):
            if isinstance(findings, Failure):
                raise UsageError(findings.cause)
            yield findings

    def execute(
        self, tasks: Sequence[Task], on_finish: Callable[[Job], object] = lambda job: None
    ) -> dict[str, str]:
        """Does the tasks, and shows their progress. One that fails leaves the others running.

        Args:
            tasks: As `plan` gave them.
            on_finish: Is called with each job that has ended, however it did.

        Returns:
            Why each job failed or could not be scored anew, by the name of its folder.
        """
        if not tasks:
            return self._failures
        outcomes, failures, done = self._start(tasks), dict(self._failures), 0
        total = sum(task.cost.seconds for task in tasks)
        # A log file gets a line a minute, where a terminal gets a live bar.
        interval = 0.1 if sys.stderr.isatty() else 60
        with tqdm(
            total=total, bar_format=BAR, smoothing=0, mininterval=interval, maxinterval=60, miniters=0
        ) as bar:
            for batch, outcome in outcomes:
                for task in batch:
                    if isinstance(outcome, Failure) and not is_stored(task.job.folder, task.header):
                        failures[task.job.folder.name] = outcome.cause
                        # On a full disk the cause holds the run's numbers, and must reach the terminal.
                        with suppress(OSError):
                            save_failure(task.job.folder, task.header, outcome.cause)
                    bar.set_description_str(f"{(done := done + 1)}/{len(tasks)} jobs", refresh=False)
                    bar.update(min(task.cost.seconds, total - bar.n))
                    on_finish(task.job)
        return failures

    def hasten(self, calls: Sequence[Call]) -> None:
        """Has the workers make calls that the command would repeat anyway, if there are several workers.

        A call that fails is passed over, as the command then meets the same fault.
        """
        if self._pool.workers[1:] and calls[1:]:
            list(self._pool.run([Work(call, str(number), str(number)) for number, call in enumerate(calls)]))

    def _start(self, tasks: Sequence[Task]) -> Iterator[tuple[Batch, Any]]:
        launcher, time_limit = self._settings.launcher, self._settings.time_limit
        run: Callable[[Batch], object] = batches.run
        if launcher:
            from nssbench.runners.dispatch import launched_job, slurm

            # A worker that has checked jobs on a GPU would keep it from the process that runs them.
            self._pool.stop()
            print(f"Logs: {launcher.folder(self._root)}".removesuffix("%j"), file=sys.stderr)
            if self._settings.is_remote:
                print(f"{len(tasks)} jobs for Slurm{_estimate(tasks, 1)}.", file=sys.stderr)
                return slurm.outcomes(slurm.submit(tasks, launcher, time_limit, batches.form))
            run, time_limit = functools.partial(launched_job.run_locally, launcher, time_limit), math.inf
        formed = batches.form(tasks)
        workers = min(len(self._pool.workers), len(formed))
        print(f"{len(tasks)} jobs on {workers} worker(s){_estimate(tasks, workers)}.", file=sys.stderr)
        work = [
            Work(
                functools.partial(run, batch),
                batch[0].job.group,
                batch[0].job.subject,
                time_limit * len(batch),
            )
            for batch in formed
        ]
        return ((formed[index], outcome) for index, outcome in self._pool.run(work))


def _with_all_metrics(spec: Spec, twin: Spec) -> Spec:
    """Studies that share a run may ask for different metrics, and it gets them all."""
    if not (isinstance(spec, RunSpec) and isinstance(twin, RunSpec)) or spec is twin:
        return spec
    costly = max(spec.options.costly_metrics, twin.options.costly_metrics, key=[False, None, True].index)
    return spec.with_options(costly_metrics=costly, protocol=spec.options.protocol + twin.options.protocol)


def _estimate(tasks: Sequence[Task], workers: int) -> str:
    """Nothing is known of what a user's code costs to compile or to run, so it gets no figure."""
    if any(task.job.has_users_code for task in tasks):
        return ""
    costs = [task.cost.seconds for task in tasks]
    seconds = max(sum(costs) / workers, *costs)
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("seconds", 1))
    return f": roughly {seconds / size:.0f} {unit} on a CPU, compiling included"
