"""Scores files of samples, and stores each as a run.

keys:
  target, target.KEY   what the samples are of
  samples              a file; several, with commas, are several seeds
  out                  the folder; by default results/scores
  method, seed         the row's name in tables, and each file's seed
  log_weights, log_q, reference_log_q, path_log_weights, reference_path_log_weights, log_density
                       files of arrays that the samples' own file lacks
  log_z, log_z_error, training_seconds, sampling_seconds, likelihood_evals, gradient_evals
                       your estimate and your costs
  key, columns, transpose, pool, weights, nan, outside
                       how to read an ambiguous file; its refusal names the one to give
  burn_in              the share of each chain's first rows to leave out; 0.3 for GetDist's and Cobaya's
  costly_metrics       false leaves out aligned_w2, mmd_elbos and sinkhorn_elbos
  protocol             elbos, idem, asbs or fab, or several: adds the metrics of that paper's protocol

examples:
  nssbench score target=fab_gmm40 samples=seed0.npz,seed1.npz method="My flow" out=DIR
"""

from collections.abc import Sequence
from pathlib import Path

from nssbench.cli.report import print_failures
from nssbench.config.overrides import Overrides
from nssbench.errors import UsageError
from nssbench.reports.tables.run_summary import summarise_run
from nssbench.runners import jobs, outdated
from nssbench.runners.loading import forget_targets
from nssbench.runners.scored.api import score_each
from nssbench.scoring.submissions.submission import OPTIONS
from nssbench.store.runs import run_folders

SCORES = Path("results/scores")
OWN_KEYS = ("samples", *OPTIONS)
# The others hold one value, or one for each file.
NEVER_SPLIT = ("method", "key")
VERDICT_SAME = "The file's log densities agree with ours."


def score(arguments: Sequence[str]) -> int:
    """Scores and prints each file. Returns the exit code."""
    given = Overrides(arguments, ["target", "out", *OWN_KEYS])
    target = given.target()
    options = {
        key: [given.text(key)] if key in NEVER_SPLIT else given.texts(key) for key in OWN_KEYS if key in given
    }
    if "samples" not in options:
        raise UsageError(
            "Name the samples, as in samples=draws.npz. Several files, with commas, are several seeds."
        )
    sources, out = options.pop("samples"), given.out or SCORES
    for result, run in score_each(target.name, target.settings, sources, options, out):
        print(summarise_run(run or out))
        if result.diagnostics.get("density_check", {}).get("verdict") == "same":
            print(f"  {VERDICT_SAME}")
        del result
    # Runs that were stored before the target had its present truth share a table with these.
    forget_targets()
    stale = outdated.requests_for(run_folders(out), [target])
    return print_failures({name: why for each in stale for name, why in jobs.update_scores(each).items()})
