"""Runs a sampler on a target, or with -m a sweep over comma-separated values.

keys:
  target, sampler         a name from `nssbench list`, or your own as file.py:name
  target.KEY, sampler.KEY their settings, which `nssbench list NAME` shows
  seed, precision         a whole number; float32 or float64
  planned_evals           the likelihood calls within which the sampler sizes itself to finish
  max_seconds, max_evals  budgets, which end a run with a partial result
  device, num_devices, chunk_size, checkpoint_seconds
                          how a long or large run uses the machine
  tolerance               the error of ln Z at which the default sampler stops
  processes               how many processes share the calls of a likelihood that runs on the host
  costly_metrics          true or false; by default they are taken on particle systems only
  protocol                elbos, idem, asbs or fab, or several: adds the metrics of that paper's protocol
  out                     the folder of the run, or of a sweep's runs and their table

keys of a sweep:
  workers                 how many processes share this host
  batch                   the most seeds that are sampled together; by default 32 on a GPU and 1 on a CPU
  time_limit              the seconds after which a job is killed
  hydra/launcher          submitit_slurm or submitit_local, with its settings as hydra.launcher.KEY

examples:
  nssbench run target=mog10 sampler=nss sampler.num_live=2000 seed=0 out=DIR
  nssbench run target=model.py:my_target max_seconds=60
  nssbench run target=mog10 sampler=mine.py:my_sampler sampler.num_draws=5000
  nssbench run -m target=mog10,funnel sampler=nss,smc_hmc seed=0,1,2 out=DIR
  nssbench run -m target=mog10 seed=0,1,2 time_limit=600 hydra/launcher=submitit_slurm
"""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from tqdm import tqdm

from nssbench.cli.report import RESULTS, SINGLE_RUNS, conclude, print_failures
from nssbench.config.overrides import DISPATCH_KEYS, RUN_KEYS, Overrides
from nssbench.reports.report import check_room
from nssbench.reports.tables.run_summary import summarise_run
from nssbench.runners import jobs, outdated
from nssbench.runners.dispatch import schedule
from nssbench.runners.dispatch.dispatcher import Dispatcher
from nssbench.runners.dispatch.settings import read_settings
from nssbench.runners.loading import forget_targets
from nssbench.store.runs import load_runs, make_folder, refuse_published


def run(arguments: Sequence[str]) -> int:
    """Does one run in this process unless it is stored, and prints it. Returns the exit code."""
    given = Overrides(arguments, RUN_KEYS)
    spec = given.run()
    job = jobs.job_for(spec, given.out or SINGLE_RUNS / spec.name)
    # A notebook may call this again after changing the target's data.
    forget_targets()
    findings = schedule.examine([job])
    unscored = {}
    if findings.tasks:
        make_folder(job.folder)
        findings.make_room()
        with tqdm(unit=" evaluations", unit_scale=True, leave=False, disable=None) as bar:
            job.execute(
                findings.tasks[0].header, jobs.Execution(progress=lambda evals: bar.update(evals - bar.n))
            )
    else:
        print("Reusing the stored run.", file=sys.stderr)
        for requests in outdated.requests_for([job.folder], [spec.target], [spec]):
            unscored = jobs.update_scores(requests)
    print(summarise_run(job.folder))
    return print_failures(_failed_results([job.folder]) | unscored)


def sweep(arguments: Sequence[str]) -> int:
    """Does a run for each combination of the values, and writes their tables. Returns the exit code."""
    given = Overrides(arguments, [*RUN_KEYS, *DISPATCH_KEYS])
    settings, specs, out = read_settings(given), given.runs(), given.out or RESULTS / "sweep"
    refuse_published(out)
    check_room(out)
    with Dispatcher(settings, [specs], out) as dispatcher:
        failures = dispatcher.execute(dispatcher.plan())
    return conclude(out, None, _failed_results(out / spec.name for spec in specs) | failures)


def _failed_results(folders: Iterable[Path]) -> dict[str, str]:
    """Why each run whose result has the status "failed" has it, be it new or reused."""
    return {run.folder.name: " ".join(run.record.warnings) for run in load_runs(folders) if run.failed}
