"""The default sampler on seeded problems with independent truths, beside the last stored figures.

    python benchmarks/proving_ground.py [--first 2000] [--count 6] [--costly] [--store] [FAMILY ...]

Its constants are set on seeds below 2000. The others are for reporting, so set nothing on them.
"""

import argparse
import dataclasses
import json
import math
import multiprocessing
import time
from pathlib import Path

import numpy as np
from problems import FAMILIES

import nssbench

STORED = Path(__file__).with_suffix(".json")
# A run is wrong if it misses by more than both of these. It is ended after this many calls.
WRONG_NATS, WRONG_ERRORS, MAX_EVALS = 0.1, 4, 50_000_000
# With --costly it has no gradient, as a real costly likelihood seldom has, and only the smaller problems.
COSTLY, MAX_COSTLY_DIMENSION = {"costly": True, "gradients": False}, 15
COLUMNS = ("runs", "silent misses", "within two errors", "false alarms", "RMS miss", "10⁶ calls", "seconds")


def attempt(job):
    family, seed, settings = job
    target = family(seed)
    if settings and nssbench.problem(target).dimension > MAX_COSTLY_DIMENSION:
        return None
    bare, started = dataclasses.replace(target, truth=None, reference=None, modes=None), time.process_time()
    run = nssbench.run(bare, seed=seed, max_evals=MAX_EVALS, **settings)
    row = {
        "family": family.__name__,
        "seed": seed,
        "miss": run.log_z - target.truth.log_z,
        "error": math.hypot(run.log_z_error, target.truth.error),
        "warnings": [warning.code for warning in run.warnings if warning.code != "not_emulated"],
        "calls": run.likelihood_evals,
        "seconds": time.process_time() - started,
    }
    print(
        "{family} {seed}: {miss:+.3f} ± {error:.3f}, {calls:,} calls, {seconds:.0f} s".format(**row),
        *row["warnings"],
        flush=True,
    )
    return row


def figures(rows):
    misses, errors, calls, seconds = (
        np.array([row[key] for row in rows]) for key in ("miss", "error", "calls", "seconds")
    )
    is_right = np.abs(misses) <= np.maximum(WRONG_NATS, WRONG_ERRORS * errors)
    is_warned = np.array([bool(row["warnings"]) for row in rows])
    counts = [
        len(rows),
        np.sum(~is_right & ~is_warned),
        np.sum(np.abs(misses) <= 2 * errors),
        np.sum(is_right & is_warned),
    ]
    return [
        *map(str, counts),
        f"{np.sqrt(np.mean(misses**2)):.3f}",
        f"{np.median(calls) / 1e6:.1f}",
        f"{np.median(seconds):.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", help=", ".join(family.__name__ for family in FAMILIES))
    parser.add_argument("--first", type=int, default=2000, help="the first seed")
    parser.add_argument("--count", type=int, default=6, help="the seeds of each family")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--costly", action="store_true", help="runs with costly=True")
    parser.add_argument("--store", action="store_true", help=f"writes {STORED.name}")
    options = parser.parse_args()
    families = [family for family in FAMILIES if family.__name__ in options.families or not options.families]
    settings, path = (COSTLY, STORED.with_stem(f"{STORED.stem}_costly")) if options.costly else ({}, STORED)
    jobs = [
        (family, options.first + number, settings) for number in range(options.count) for family in families
    ]
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        rows = list(filter(None, pool.map(attempt, jobs, 1)))
    stored = json.loads(path.read_text()) if path.exists() else []
    names = list(dict.fromkeys(row["family"] for row in rows))
    print("\n| family |", " | ".join(COLUMNS), "|\n| --- " + "| --: " * len(COLUMNS) + "|")
    for label, members in [*((f"`{name}`", [name]) for name in names), ("all", names)]:
        now, before = ([row for row in each if row["family"] in members] for each in (rows, stored))
        cells = map("{} ({})".format, figures(now), figures(before)) if before else figures(now)
        print(f"| {label} |", " | ".join(cells), "|")
    print("\nCalls and seconds are medians." + " The stored figures are in brackets." * bool(stored))
    if options.store:
        path.write_text("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")


if __name__ == "__main__":
    main()
