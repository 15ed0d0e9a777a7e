"""Finds the stored truths of the built-in targets with `nssbench.certify`, and their reference draws.

A stored ln Z gives way only to a more precise one that agrees with it. Published scores rest on the
reference draws, so those are stored only if their file has been deleted. A run that was ended goes on from
its checkpoint.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import nssbench
from nssbench import Target, Truth
from nssbench.certify.verdict import LOG_Z_LIMIT
from nssbench.metrics.torsions import in_positive_basin
from nssbench.targets.molecules import alanine
from nssbench.targets.molecules.molecule import Backbone
from nssbench.targets.stored import reference_path, store_reference, store_truth, stored_truth

# The arguments of `certify` for each stored truth, the cheapest first.
CASES = {
    "german_credit": {"tolerance": 0.007, "precision": "float64"},
    "elbo_credit": {"tolerance": 0.007, "precision": "float64"},
    "ionosphere": {"tolerance": 0.007, "precision": "float64"},
    "sonar": {"tolerance": 0.01, "precision": "float64"},
    "crowder_seeds": {},
    "dw4": {},
    "robot1": {"tolerance": 0.1},
    "robot4": {"tolerance": 0.1},
    "lj13_factor1": {"target": "lj13", "pair_factor": 1},
    "phi4": {"tolerance": 0.1},
    "gp_airline": {"tolerance": 0.1},
    "lj13": {"tolerance": 0.1},
    "sp500": {"precision": "float64"},
    alanine.NAME: {
        "tolerance": 0.06,
        "num_draws": alanine.NUM_TORSIONS,
        "regions": {"basin": lambda samples: in_positive_basin(samples[:, 0])},
    },
    "gp_mauna_loa": {"tolerance": 0.1},
    "lgcp": {"tolerance": 0.1},
    "lj55": {"tolerance": 0.2},
}
# The first makes its own exact draws, and the others are scored on held-out data.
WITHOUT_DRAWS = {"dw4", "gp_airline", "gp_mauna_loa"}
# One byte a number moves their mean log density by under 0.1, against an sd of 10 and of 28.
SMOOTH = {"phi4", "lgcp"}
NUM_STORED, MAX_SECONDS = 2000, 24 * 3600


def make(name: str, tolerance: float | None, is_changed: bool) -> None:
    arguments = CASES[name] | ({"tolerance": tolerance} if tolerance else {})
    target, checkpoint = arguments.pop("target", name), Path(tempfile.gettempdir(), f"certify_{name}.npz")
    if name == alanine.NAME:
        # The built-in target cannot be loaded while its draws are missing.
        target = alanine.density(Backbone(alanine.BACKBONE))
    found = nssbench.certify(target, max_seconds=MAX_SECONDS, checkpoint=checkpoint, **arguments)
    checkpoint.unlink()
    estimates = [Truth(each.log_z, each.error, each.method) for each in found.certificate.estimates]
    offer(name, found.truth, estimates, is_changed)
    draws = found.reference(np.random.default_rng(0), arguments.get("num_draws", NUM_STORED))
    files = {} if name in WITHOUT_DRAWS else {name: draws[:NUM_STORED]}
    if name == alanine.NAME:
        offer(alanine.BASIN, *basin_truth(found), is_changed)
        files[alanine.TORSIONS] = draws[:, :2]
    for stem, rows in files.items():
        if is_changed or not reference_path(stem).exists():
            store_reference(stem, rows, np.uint8 if name in SMOOTH else np.uint16)


def offer(name: str, new: Truth, estimates: list[Truth], is_changed: bool) -> None:
    """Prints a truth beside the stored one, and stores it if it is the better."""
    old = stored_truth(name)
    print(f"{name}: {old.log_z:.4f} ± {old.error:.4f} is stored.")
    for log_z, error, method in (*estimates, new):
        print(f"  {log_z:.4f} ± {error:.4f} by {method}", flush=True)
    if not is_changed and abs(new.log_z - old.log_z) > LOG_Z_LIMIT * np.hypot(new.error, old.error):
        sys.exit(
            f"{name}: the two disagree, so nothing is stored. If its density has changed, add --changed."
        )
    if is_changed or new.error < old.error:
        store_truth(name, new, estimates)


def basin_truth(found: Target) -> tuple[Truth, list[Truth]]:
    """The ln Z of the region "basin" alone, and each method's estimate of it."""
    estimates = []
    for each in found.certificate.estimates:
        share, error = each.regions["basin"]
        estimates.append(Truth(found.truth.log_z + np.log(share), error / share, each.method))
    log_zs, errors, _ = map(np.array, zip(*estimates, strict=True))
    # As in a certificate, each method is checked only as far as the other reaches.
    log_z, error = np.average(log_zs, weights=errors**-2), max(*errors, np.ptp(log_zs) / 2)
    return found.truth._replace(log_z=log_z, error=error), estimates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--tolerance", type=float, help="in place of each target's own")
    parser.add_argument(
        "--changed", action="store_true", help="the density is new: replace all that is stored"
    )
    given = parser.parse_args()
    if unknown := set(given.targets) - set(CASES):
        parser.error(f"no truth is stored for {', '.join(sorted(unknown))}")
    for name in given.targets:
        make(name, given.tolerance, given.changed)
