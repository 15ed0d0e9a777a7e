"""Runs the jobs that are not stored yet, side by side and cheapest first."""

import multiprocessing
import queue
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from nssbench.errors import MissingPackage
from nssbench.records import read_record
from nssbench.runners.cores import available_cores
from nssbench.runners.jobs import Job
from nssbench.runners.store import make_folder, set_aside
from nssbench.runners.worker import Worker

SECONDS_TO_COMPILE = 9.0
BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, about {remaining} left"


class Task(NamedTuple):
    job: Job
    folder: Path
    seconds: float


def plan(batches: Sequence[Sequence[Job]], root: Path, skip_missing: bool = False) -> list[Task]:
    """Checks every job that is not stored under `root`, and orders them.

    The cheapest batch comes first, so that it is complete early, and in it the cheapest job.
    With `skip_missing`, a job whose optional package is missing is recorded as such.
    """
    pending = {job.name: job for batch in batches for job in batch if not job.is_stored(root / job.name)}
    seconds: dict[str, float] = {}
    missing: dict[str, str] = {}
    for job in sorted(pending.values(), key=lambda job: job.name):
        if job.group not in seconds and job.group not in missing:
            try:
                seconds[job.group] = job.check()
            except MissingPackage as error:
                if not skip_missing:
                    raise
                missing[job.group] = str(error)
    make_folder(root)
    for job in pending.values():
        make_room(job, root / job.name)
        if job.group in missing:
            job.record_failure(root / job.name, missing[job.group], missing_package=True)

    def cost(job: Job) -> float:
        return seconds.get(job.group, 0.0) if job.name in pending else 0.0

    tasks: dict[str, Task] = {}
    compiled: set[str] = set()
    for batch in sorted(batches, key=lambda batch: sum(map(cost, batch))):
        for job in sorted(filter(cost, batch), key=cost):
            compiling = 0.0 if job.group in compiled else SECONDS_TO_COMPILE
            tasks.setdefault(job.name, Task(job, root / job.name, cost(job) + compiling))
            compiled.add(job.group)
    return list(tasks.values())


def make_room(job: Job, folder: Path) -> None:
    """A stored result that is not the one asked for is kept, and the user is told where."""
    path = folder / job.record_file
    stored, wanted = read_record(path) or {}, job.header
    if path.exists() and "error" not in stored and not job.is_stored(folder):
        # Another sampler's or target's result is one to compare with.
        is_outdated = not stored or all(stored.get(key) == wanted.get(key) for key in ("target", "sampler"))
        print(
            f"{folder} held a result of other settings or code, or a damaged one. "
            f"It is now in {set_aside(path, is_outdated)}.",
            file=sys.stderr,
        )


def share_cores(workers: int | None, num_tasks: int) -> list[list[int]]:
    """An equal number of cores for each worker: by default one each, or all for the one that drives a GPU."""
    import jax

    cores = available_cores()
    count = workers or (len(cores) if jax.default_backend() == "cpu" else 1)
    each = len(cores) // count
    return [cores[index * each : (index + 1) * each] for index in range(min(count, num_tasks))]


def execute(
    tasks: Sequence[Task], workers: int | None, on_finish: Callable[[Task], object] = lambda task: None
) -> dict[str, str]:
    """Returns why each failed job failed, by name. The others run on regardless."""
    if not tasks:
        return {}
    shares = share_cores(workers, len(tasks))
    total = sum(task.seconds for task in tasks)
    estimate = _duration(max(total / len(shares), *(task.seconds for task in tasks)))
    print(f"{len(tasks)} jobs on {len(shares)} worker(s): roughly {estimate} on a CPU.", file=sys.stderr)
    failures = {}
    # A log file gets a line a minute, where a terminal gets a live bar.
    interval = 0.1 if sys.stderr.isatty() else 60
    bar = tqdm(total=total, bar_format=BAR, smoothing=0, mininterval=interval, maxinterval=60, miniters=0)
    with bar, closing(_outcomes(tasks, shares)) as outcomes:
        for count, (task, error) in enumerate(outcomes, 1):
            if error:
                failures[task.job.name] = error
                task.job.record_failure(task.folder, error)
            bar.set_description_str(f"{count}/{len(tasks)} jobs", refresh=False)
            bar.update(min(task.seconds, total - bar.n))
            on_finish(task)
    return failures


def _outcomes(
    tasks: Sequence[Task], shares: list[list[int]]
) -> Generator[tuple[Task, str | None], None, None]:
    waiting, lock = list(tasks), threading.Lock()
    groups: dict[int, str] = {}
    finished: queue.SimpleQueue[tuple[Task, str | None]] = queue.SimpleQueue()

    def take(index: int) -> Task | None:
        """A task that this worker has compiled for, else one that no other worker has."""
        with lock:
            if not waiting:
                return None
            own, taken = groups.get(index), set(groups.values())
            task = min(waiting, key=lambda task: (task.job.group != own, task.job.group in taken))
            waiting.remove(task)
            groups[index] = task.job.group
            return task

    def serve(index: int, worker: Worker) -> None:
        while task := take(index):
            finished.put((task, worker.execute(task.job, task.folder)))

    others = set(multiprocessing.active_children())
    workers = [Worker(cores) for cores in shares]
    for index, worker in enumerate(workers):
        threading.Thread(target=serve, args=(index, worker), daemon=True).start()
    try:
        for _ in tasks:
            yield finished.get()
    finally:
        with lock:
            waiting.clear()
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} seconds"
