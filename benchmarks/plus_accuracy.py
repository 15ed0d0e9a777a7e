"""The accuracy of `nss_plus` at its defaults, on every built-in target with a known ln Z and on random ones.

    python benchmarks/plus_accuracy.py [NAME ...]
    python benchmarks/plus_accuracy.py --stored results/leaderboard

The sampler was developed on seeds and instances below 300, so both start there.
"""

import argparse
import dataclasses
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import trial_targets as trials

import nssbench
from nssbench.config import catalog
from nssbench.metrics.modes import mode_weight_error
from nssbench.store.runs import load_runs, run_folders

FIRST_SEED = 300
# These take about a minute a run, or more. They run only when they are named.
COSTLY = ("lj13", "lj55", "lgcp", "phi4", "many_well")


def cases(instance):
    built_in = {name: partial(nssbench.load_target, name) for name in catalog.names("target")}
    return built_in | {
        "random_gaussian20": partial(trials.gaussian, instance),
        "random_mixture10": partial(trials.mixture, instance, 10),
        "random_unequal10": partial(trials.mixture, instance + 1, 10, equal=False),
        "random_mixture20": partial(trials.mixture, instance + 2, 20),
        "random_unequal20": partial(trials.mixture, instance + 3, 20, equal=False),
        "random_bananas10": partial(trials.bananas, instance),
        "random_rosenbrock4": partial(trials.rosenbrock, instance),
        "random_heavy_tails10": partial(trials.heavy_tails, instance),
        "random_unequal40": partial(trials.mixture, instance + 4, 40, 25, equal=False),
        "random_wells48": partial(trials.rotated_wells, instance),
        "random_hierarchy602": partial(trials.hierarchy, instance),
    }


def new_runs(target, num_seeds):
    bare = dataclasses.replace(target, reference=None, paper_reference=None, modes=None, assess=None)
    runs = [nssbench.run(bare, "nss_plus", FIRST_SEED + seed) for seed in range(num_seeds)]
    for run in runs if target.modes else []:
        run.metrics["mode_weight_error"] = mode_weight_error(run.samples, run.log_weights, *target.modes)
    return runs


def stored_cases(folder):
    """The records of each target in a folder, which have the fields of a result that a row needs."""
    groups = defaultdict(list)
    for _, record in load_runs(run_folders(folder)):
        if record.sampler == "nss_plus" and not record.planned_evals:
            groups[record.target, len(record.names)].append(record)
    return [(name, runs[0].truth, runs) for (name, _), runs in sorted(groups.items())]


def scores(truth, runs):
    """Each run's miss in its own errors, with that of the truth."""
    return np.array(
        [abs(run.log_z - truth.log_z) / np.hypot(run.log_z_error, truth.error or 0) for run in runs]
    )


def row(name, truth, runs):
    modes = [run.metrics["mode_weight_error"] for run in runs if "mode_weight_error" in run.metrics]
    return [
        f"`{name}`",
        len(runs[0].names),
        f"{np.sqrt(np.mean([(run.log_z - truth.log_z) ** 2 for run in runs])):.3f}",
        f"{np.median([run.log_z_error for run in runs]):.3f}",
        f"{np.sum(scores(truth, runs) <= 1)}, {np.sum(scores(truth, runs) <= 2)} of {len(runs)}",
        sum(bool(run.warnings) for run in runs),
        f"{np.mean(modes):.3f}" if modes else "",
        f"{np.median([run.likelihood_evals for run in runs]) / 1e6:.1f}",
        f"{np.median([run.seconds.sampling for run in runs]):.0f}",
        f"{np.median([run.diagnostics.get('device_calls', np.nan) for run in runs]):,.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--instance", type=int, default=300, help="picks the random targets")
    parser.add_argument("--stored", type=Path, help="takes the runs from this folder, and makes none")
    options = parser.parse_args()
    columns = ["target", "d", "RMS error", "median stated error", "within 1, 2 errors", "warned"]
    columns += ["mode-weight error", "10⁶ calls", "sampling s", "device calls"]
    print("|", " | ".join(columns), "|\n| --- " + "| --: " * (len(columns) - 1) + "|")
    known, all_scores = cases(options.instance), []
    targets = (
        (name, known[name]()) for name in options.names or [name for name in known if name not in COSTLY]
    )
    made = ((name, target.truth, new_runs(target, options.seeds)) for name, target in targets if target.truth)
    for name, truth, runs in stored_cases(options.stored) if options.stored else made:
        print("|", " | ".join(map(str, row(name, truth, runs))), "|", flush=True)
        all_scores.extend(scores(truth, runs))
    within = [np.sum(np.array(all_scores) <= errors) for errors in (1, 2, 3)]
    print("\nWithin one, two and three errors: {}, {} and {} of {} runs.".format(*within, len(all_scores)))


if __name__ == "__main__":
    main()
