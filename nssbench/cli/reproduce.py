"""Makes the paper's tables and figures.

keys:
  profile   how far the studies are reduced: smoke, quick (the default), large or paper
  study     names of studies, tables or figures; by default all the paper's
  out       the folder; by default results/PROFILE
  device, num_devices, chunk_size, checkpoint_seconds, workers, batch, time_limit, hydra/launcher
            as in `nssbench run --help`

examples:
  nssbench reproduce profile=quick study=mog10 workers=2 out=DIR
  nssbench reproduce profile=paper device=gpu hydra/launcher=submitit_slurm
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from tqdm import tqdm

from nssbench.cli.report import RESULTS, conclude, sole_reporter
from nssbench.config import studies
from nssbench.config.overrides import DISPATCH_KEYS, Overrides
from nssbench.reports.report import check_room, write_study_figures, write_study_tables
from nssbench.runners.dispatch.dispatcher import Dispatcher
from nssbench.runners.dispatch.settings import read_settings
from nssbench.runners.jobs import Job
from nssbench.store.files import RUNS_FOLDER
from nssbench.store.runs import refuse_published

DEFAULT_PROFILE = "quick"


def reproduce(arguments: Sequence[str]) -> int:
    """Does the studies' jobs that are not stored, and writes their reports. Returns the exit code."""
    given = Overrides(arguments, ["profile", "study", "out", *studies.HOST_KEYS, *DISPATCH_KEYS])
    settings, profile = read_settings(given), given.text("profile") or DEFAULT_PROFILE
    options = given.options().model_dump(exclude_unset=True)
    plans = {
        name: studies.load_study(name, profile, **options)
        for name in studies.study_names(given.texts("study"))
    }
    out = given.out or RESULTS / profile
    refuse_published(out)
    check_room(out, [plan.manifest for plan in plans.values()])
    with Dispatcher(settings, [plan.specs for plan in plans.values()], out / RUNS_FOLDER) as dispatcher:
        tasks = dispatcher.plan(is_reproduction=True)
        for plan in plans.values():
            plan.manifest.save(out)
        pending = {task.job.folder.name for task in tasks}
        waiting = {name: {spec.name for spec in plan.specs} & pending for name, plan in plans.items()}

        def write_finished_tables(job: Job) -> None:
            # Figures wait until the end, as drawing them would take a core from a timed run.
            for name, awaited in waiting.items():
                if awaited == {job.folder.name}:
                    # A table that cannot be written must not stop the runs. It raises again at the end.
                    with suppress(Exception), sole_reporter(out):
                        for path in write_study_tables(out, name):
                            tqdm.write(f"Wrote {path}", sys.stderr)
                awaited.discard(job.folder.name)

        failures = dispatcher.execute(tasks, write_finished_tables)
        drawn = [name for name, plan in plans.items() if plan.manifest.figures]
        dispatcher.hasten([partial(write_study_figures, out, name) for name in drawn])
    return conclude(out, list(plans), failures)
