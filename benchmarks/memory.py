"""Peak memory of whole runs, each in a process of its own.

    python benchmarks/memory.py

The first rows are the largest runs at the paper's settings. The last take ten times `num_live`, and set the
growth of the peak against that of the points that the run stores.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

LARGE = [
    ("radon_indiana", "nss", {"num_delete": 500, "steps_per_dimension": 3, "termination": -5.0}),
    ("radon_indiana", "smc_hmc", {"num_steps": 15, "num_leapfrog": 10}),
    ("radon_indiana", "nss_plus", {}),
    # Its memory is in one batch of likelihoods, so the first steps show it.
    ("gp_mauna_loa", "smc_hmc", {"num_particles": 500, "num_leapfrog": 10, "max_evals": 20_000}),
]
GROWING = [("gaussian20", "nss", {"num_live": size, "num_delete": size // 10}) for size in (1000, 10_000)]


def megabytes(target, sampler, settings):
    """The process's peak, and the size of the result's arrays."""
    import nssbench

    result = nssbench.run(target, sampler, **settings)
    stored = sum(array.nbytes for array in (result.samples, result.log_weights, *result.arrays.values()))
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, stored / 1e6


def main():
    print("| target | sampler | settings | peak MB | stored MB |\n" + "| --- " * 5 + "|")
    rows = []
    for target, sampler, settings in LARGE + GROWING:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(megabytes, target, sampler, settings).result())
        shown = ", ".join(f"{key}={value}" for key, value in settings.items())
        print(f"| {target} | {sampler} | {shown} | {rows[-1][0]:.0f} | {rows[-1][1]:.0f} |", flush=True)
    (small_peak, small_stored), (peak, stored) = rows[-2:]
    print(f"Ten times num_live: peak {peak / small_peak:.2f}×, stored points {stored / small_stored:.1f}×.")


if __name__ == "__main__":
    main()
