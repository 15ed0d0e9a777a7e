"""Computes the true ln Z of the targets where that is too slow for load time, and stores it.

Usage: python scripts/make_truths.py [TARGET ...]

Only quadrature and plain importance sampling are used, so no benchmarked sampler has a hand in the values.
"""

import argparse
import json
from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from nssbench.targets.german_credit import signed_features
from nssbench.targets.stored import TRUTHS
from nssbench.targets.target import Truth


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray], proposal: stats.rv_continuous, num_batches: int
) -> tuple[float, float]:
    """The log of a density's integral and its standard error, from batches of 1000 draws."""
    rng = np.random.default_rng(0)
    batches = (proposal.rvs(1000, random_state=rng) for _ in range(num_batches))
    log_weights = np.concatenate([log_density(points) - proposal.logpdf(points) for points in batches])
    log_z = special.logsumexp(log_weights) - np.log(len(log_weights))
    return float(log_z), float(stats.sem(np.exp(log_weights - log_z)))


def german_credit() -> Truth:
    features = signed_features()
    dimension = features.shape[1]

    def log_density(weights: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(weights).sum(axis=-1) + special.log_expit(weights @ features.T).sum(axis=-1)

    mode = optimize.minimize(lambda weights: -log_density(weights), np.zeros(dimension)).x
    fitted = special.expit(features @ mode)
    curvature = np.eye(dimension) + (features.T * fitted * (1 - fitted)) @ features
    proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=20)
    log_z, error = importance_sample(log_density, proposal, num_batches=500)
    return Truth(log_z, error, "importance sampling from a Student-t at the mode")


METHODS = {"german_credit": german_credit}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("targets", nargs="*", default=list(METHODS), help=f"any of {', '.join(METHODS)}")
    names = parser.parse_args().targets
    if unknown := set(names) - set(METHODS):
        parser.error(f"no method for {', '.join(sorted(unknown))}")
    truths = json.loads(TRUTHS.read_text()) if TRUTHS.exists() else {}
    for name in names:
        truth = METHODS[name]()
        print(f"{name}: ln Z = {truth.log_z:.4f} ± {truth.error:.4f}")
        truths[name] = truth._asdict()
        TRUTHS.write_text(json.dumps(truths, indent=2, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
