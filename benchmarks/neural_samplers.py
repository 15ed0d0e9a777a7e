"""The neural samplers at their defaults, against true values of ln Z.

    python benchmarks/neural_samplers.py [--seeds 3] [--show] [TARGET:SAMPLER ...]

Each run is added to neural_samplers.json as it ends, and is not made again. So delete that file to measure
afresh. No constant of these samplers was set on any of these targets.
"""

import argparse
import functools
import json
import math
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import nssbench
from nssbench.metrics.modes import mode_shares, modes_covered

STORED = Path(__file__).with_suffix(".json")
CELLS = [
    "fab_gmm40:fab",
    *(f"{name}:flow_vi" for name in ("sonar", "neal_funnel10", "crowder_seeds", "ionosphere", "elbo_credit")),
    *(f"logistic12:{name}" for name in ("flow_vi", "fab", "pis", "dds", "cmcd", "scld")),
]


@functools.cache
def logistic12(count=200, size=12, scale=2.0):
    """A regression on correlated features. Its truth is importance sampling from a fitted Student t."""
    rng = np.random.default_rng(2012)
    features = rng.normal(size=(count, size)) @ (np.eye(size) + 0.3 * rng.normal(size=(size, size)))
    is_positive = rng.random(count) < special.expit(features @ rng.normal(size=size))
    signed = np.where(is_positive[:, None], features, -features)

    def log_density(weights):
        return special.log_expit(weights @ signed.T).sum(-1) + stats.norm.logpdf(weights, 0, scale).sum(-1)

    peak = optimize.minimize(lambda weights: -log_density(weights), np.zeros(size)).x
    chances = special.expit(signed @ peak)
    curvature = signed.T * chances * (1 - chances) @ signed + np.eye(size) / scale**2
    pilot = stats.multivariate_t(peak, np.linalg.inv(curvature), df=6, seed=rng)
    x = pilot.rvs(50_000)
    shares = special.softmax(log_density(x) - pilot.logpdf(x))
    proposal = stats.multivariate_t(shares @ x, np.cov(x.T, aweights=shares), df=30, seed=rng)
    draws = (proposal.rvs(20_000) for _ in range(50))
    estimates = [special.logsumexp(log_density(x) - proposal.logpdf(x), b=1 / len(x)) for x in draws]
    truth = nssbench.Truth(special.logsumexp(estimates, b=1 / len(estimates)), stats.sem(estimates))
    prior = stats.norm(np.zeros(size), scale)
    return nssbench.Target(prior, lambda weights: jax.nn.log_sigmoid(signed @ weights).sum(), truth=truth)


def attempt(cell, seed):
    name, sampler = cell.split(":")
    target = logistic12() if name == "logistic12" else nssbench.load_target(name)
    started = time.process_time()
    run = nssbench.run(target, sampler, seed)
    seconds, truth, metrics = time.process_time() - started, target.truth, run.metrics
    row = {
        "cell": cell,
        "seed": seed,
        "elbo_gap": truth.log_z - metrics["elbo"] if "elbo" in metrics else None,
        "eubo_gap": metrics["eubo"] - truth.log_z if "eubo" in metrics else None,
        "miss": run.log_z - truth.log_z,
        "error": math.hypot(run.log_z_error, truth.error),
        "ess": run.ess,
        "calls": run.likelihood_evals,
        "cpu_seconds": seconds,
        "warnings": [warning.code for warning in run.warnings],
    }
    if target.modes:
        shares = mode_shares(run.samples, np.zeros(len(run.samples)), target.modes.means)
        row |= {"modes": metrics["modes_covered"], "unweighted": modes_covered(shares, target.modes.weights)}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=CELLS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--show", action="store_true", help="print the stored runs, and make none")
    options = parser.parse_args()
    rows = json.loads(STORED.read_text()) if STORED.exists() else []
    for seed in range(0 if options.show else options.seeds):
        for cell in options.cells:
            if not any((row["cell"], row["seed"]) == (cell, seed) for row in rows):
                rows.append(attempt(cell, seed))
                print(rows[-1], flush=True)
                STORED.write_text("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")
    print(pd.DataFrame(rows).sort_values(["cell", "seed"]).round(3).to_string(index=False, na_rep=""))


if __name__ == "__main__":
    main()
