"""What each command of the command line does. Each returns its exit code."""

import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from nssbench.errors import UsageError
from nssbench.reports.report import summarise_run, write_reports, write_study_tables
from nssbench.runners import overrides, schedule, studies
from nssbench.runners.options import Options
from nssbench.runners.store import load_result

RESULTS = Path("results")
DEFAULT_PROFILE = "quick"


def run(arguments: Sequence[str], multirun: bool) -> int:
    request = overrides.parse(arguments, ["target", "sampler", *Options.model_fields, "out", "workers"])
    if not multirun and (swept := [key for key, values in request.choices.items() if len(values) != 1]):
        raise UsageError(f"{swept[0]} has several values. For a sweep, use `nssbench run -m`.")
    jobs = overrides.run_jobs(request.choices)
    if not jobs:
        raise UsageError("The sweep is empty. Give every key at least one value.")
    if multirun:
        out = request.out or RESULTS / "sweep"
        tasks = schedule.plan([jobs], out)
        _make_folder(out)
        failures = schedule.execute(tasks, request.workers)
        print(write_reports(out))
        return _report_failures(failures)

    (job,) = jobs
    folder = request.out or RESULTS / "runs" / job.name
    if job.is_stored(folder):
        print("Reusing the stored run.", file=sys.stderr)
    else:
        job.check()
        _make_folder(folder)
        schedule.make_room(job, folder)
        with tqdm(unit=" evaluations", unit_scale=True, leave=False, disable=None) as bar:
            job.execute(folder, lambda evals: bar.update(evals - bar.n))
    print(summarise_run(folder))
    return int(load_result(folder).status == "failed")


def reproduce(arguments: Sequence[str]) -> int:
    request = overrides.parse(arguments, ["profile", "study", "out", "workers"])
    profile = ",".join(request.choices.get("profile", [DEFAULT_PROFILE]))
    chosen = [studies.load_study(name, profile) for name in studies.study_names(request.choices.get("study"))]
    out = request.out or RESULTS / profile
    tasks = schedule.plan([study.jobs for study in chosen], out / studies.RUNS_FOLDER, skip_missing=True)
    _make_folder(out)
    for study in chosen:
        study.write_manifest(out)

    waiting = {task.job.name for task in tasks}
    members = {study.name: {job.name for job in study.jobs} for study in chosen}

    def write_finished_tables(task: schedule.Task) -> None:
        # Figures wait until the end, as drawing them would take a core from a timed run.
        waiting.remove(task.job.name)
        for name, jobs in members.items():
            if task.job.name in jobs and not jobs & waiting:
                for path in write_study_tables(out, name):
                    tqdm.write(f"Wrote {path}", sys.stderr)

    failures = schedule.execute(tasks, request.workers, write_finished_tables)
    print(write_reports(out, [study.name for study in chosen]))
    return _report_failures(failures)


def report(arguments: Sequence[str]) -> int:
    print(write_reports(overrides.parse(arguments, ["out"]).out or RESULTS / DEFAULT_PROFILE))
    return 0


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot make the folder {path} ({error.strerror}). Choose another out=.") from None


def _report_failures(failures: dict[str, str]) -> int:
    for name, error in failures.items():
        print(f"nssbench: {name} failed: {error}", file=sys.stderr)
    if failures:
        print(
            f"nssbench: {len(failures)} job(s) failed. The same command tries only those again.",
            file=sys.stderr,
        )
    return int(bool(failures))
