"""Finds the jobs that are not stored yet, checks them, and puts the cheapest first."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from nssbench.errors import UsageError
from nssbench.runners.jobs import Cost, Header, Job, RunJob
from nssbench.store import runs as store

# Of one sampler for one target, roughly, with nothing cached.
SECONDS_TO_COMPILE = 6.0

Skipped = tuple[type[UsageError], ...]


class Task(NamedTuple):
    """A job that has to be done.

    Attributes:
        header: As it was when the job was planned. A failure is recorded under it.
        source_digest: That of the job's code at the same time.
        refusal: Why the job cannot be done, if that is no reason to stop the others.
        batch_size: How many seeds its batch has room for.
    """

    job: Job
    header: Header
    source_digest: str
    cost: Cost
    refusal: UsageError | None = None
    batch_size: int = 1


class Findings(NamedTuple):
    """What has to be done for some jobs.

    Attributes:
        tasks: Those of the jobs that are not stored.
        disproved: Stored runs whose fingerprints match, but whose probes or input files no longer do.
    """

    tasks: list[Task]
    disproved: list[tuple[Path, Header]]

    def make_room(self) -> None:
        """Moves aside every result that is not the one asked for, and tells the user where it is now."""
        for folder, header in self.disproved:
            store.make_room(folder, header.model_copy(update={"fingerprint": None}))
        for task in self.tasks:
            store.make_room(task.job.folder, task.header)


def examine(jobs: Sequence[Job], skipped: Skipped = (), checks_device: bool = True) -> Findings:
    """Looks which jobs are stored, and checks the others. It writes nothing, but loads their code and JAX.

    Args:
        jobs: In any order.
        skipped: The kinds of error that are noted in the task, in place of being raised.
        checks_device: False if the jobs will run on other hosts.

    Raises:
        UsageError: A job that is not stored has bad input.
    """
    findings, groups = Findings([], []), dict[str, list[Job]]()
    for job in jobs:
        groups.setdefault(job.group, []).append(job)
    for first, *others in groups.values():
        shared, asked_for = first.header(), {job.folder: job for job in (first, *others)}
        # Another seed's outdated result may look like the new ones, and would be averaged with them.
        beside = {job.folder: job for job in first.other_seeds()} if first.has_users_code else {}
        pending = []
        for folder, job in (asked_for | beside).items():
            if job.is_stored(header := job.header(shared)):
                continue
            if store.is_stored(folder, header) and (folder in asked_for or not job.stands_apart()):
                findings.disproved.append((folder, header))
            if folder in asked_for:
                pending.append((job, header))
        if pending:
            outlook = first.source_digest(), *_check(first, skipped, checks_device)
            findings.tasks.extend(Task(job, header, *outlook) for job, header in pending)
    return findings


def _check(job: Job, skipped: Skipped, checks_device: bool) -> tuple[Cost, UsageError | None]:
    if not checks_device and isinstance(job, RunJob):
        job = replace(job, spec=job.spec.with_options(device=None, num_devices=1))
    try:
        return job.check(), None
    except skipped as error:
        return Cost(0.0), error


def in_order(tasks: Sequence[Task], studies: Sequence[Sequence[Path]]) -> list[Task]:
    """Puts the cheapest study first, so that it is complete early.

    A lone study or sweep starts with its cheapest job, which shows a fault soon. Among several, each starts
    with its costliest, so that no core idles through a long last job.

    Args:
        tasks: What has to be done.
        studies: The folders of each study's jobs. Studies may share some.

    Returns:
        The tasks. The first of each group has the time to compile added to its cost.
    """
    by_folder = {task.job.folder: task for task in tasks}
    members = [[by_folder[folder] for folder in study if folder in by_folder] for study in studies]
    ordered: dict[Path, Task] = {}
    compiled: set[str] = set()
    for study in sorted(members, key=lambda study: sum(task.cost.seconds for task in study)):
        for task in sorted(study, key=lambda task: task.cost.seconds, reverse=len(studies) > 1):
            seconds = task.cost.seconds + SECONDS_TO_COMPILE * (task.job.group not in compiled)
            ordered.setdefault(task.job.folder, task._replace(cost=task.cost._replace(seconds=seconds)))
            compiled.add(task.job.group)
    return list(ordered.values())
