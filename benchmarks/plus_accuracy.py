"""The accuracy of `nss_plus` at its defaults, on every built-in target with a known ln Z and on random ones.

    python benchmarks/plus_accuracy.py [NAME ...]

The sampler was developed on seeds and instances below 300, so both start there.
A run is flagged if it has any warning, and fell back if it gave the nested estimate.
"""

import argparse
import dataclasses
from functools import partial

import numpy as np
import trial_targets as trials

import nssbench
from nssbench.config import catalog
from nssbench.metrics.modes import mode_weight_error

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


def row(target, num_seeds):
    bare = dataclasses.replace(target, reference=None, paper_reference=None, modes=None, assess=None)
    runs = [nssbench.run(bare, "nss_plus", FIRST_SEED + seed) for seed in range(num_seeds)]
    errors = np.array([run.log_z - target.truth.log_z for run in runs])
    stated = np.array([run.log_z_error for run in runs])
    scores = np.abs(errors) / np.hypot(stated, target.truth.error)
    modes = [mode_weight_error(run.samples, run.log_weights, *target.modes) for run in runs if target.modes]
    return [
        f"{np.sqrt(np.mean(errors**2)):.3f}",
        f"{np.median(stated):.3f}",
        f"{np.sum(scores <= 2)}, {np.sum(scores <= 3)} of {num_seeds}",
        sum(bool(run.warnings) for run in runs),
        sum(run.diagnostics["estimator"] == "nested" for run in runs),
        f"{np.mean(modes):.3f}" if modes else "",
        f"{np.median([run.likelihood_evals for run in runs]) / 1e6:.1f}",
        f"{np.median([run.seconds.sampling for run in runs]):.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--instance", type=int, default=300, help="picks the random targets")
    options = parser.parse_args()
    columns = ["target", "RMS error", "median stated error", "within 2, 3 errors", "flagged", "fell back"]
    columns += ["mode-weight error", "10⁶ evaluations", "sampling s"]
    print("|", " | ".join(columns), "|\n" + "| --- " * len(columns) + "|")
    known = cases(options.instance)
    for name in options.names or [name for name in known if name not in COSTLY]:
        if (target := known[name]()).truth:
            cells = row(target, options.seeds)
            print(f"| `{name}` |", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
