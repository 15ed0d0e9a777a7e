"""How much faster worker processes make a run whose likelihood takes 3 ms of CPU time for each point.

    python benchmarks/workers.py [--processes 2] [--calls 10000]

It needs that many idle cores. Both runs are the same seed of the default sampler, with its code compiled
already, and the time is all of `nssbench.run`, with the start of the workers.
"""

import argparse
import sys
import time

import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench

SECONDS_PER_POINT = 0.003
REQUIRED_SHARE_OF_IDEAL = 0.85


def target(seconds_per_point):
    def log_likelihood(rows):
        until = time.thread_time() + seconds_per_point * len(rows)
        while time.thread_time() < until:
            pass
        return -np.sum((rows - 0.3) ** 2, axis=1) / 0.02

    return nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 4), nssbench.host_likelihood(log_likelihood))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--calls", type=int, default=10_000, help="the budget of each run")
    options = parser.parse_args()
    nssbench.run(target(0), max_evals=options.calls)
    seconds, samples = [], []
    for processes in (1, options.processes):
        started = time.perf_counter()
        result = nssbench.run(target(SECONDS_PER_POINT), max_evals=options.calls, processes=processes)
        seconds.append(time.perf_counter() - started)
        samples.append(result.samples)
        print(f"processes={processes}: {result.likelihood_evals:,} calls in {seconds[-1]:.1f} s", flush=True)
    np.testing.assert_array_equal(*samples)
    speed_up, required = seconds[0] / seconds[1], REQUIRED_SHARE_OF_IDEAL * options.processes
    print(f"{speed_up:.2f}× as fast, with the same samples; {required:g}× is required.")
    sys.exit(speed_up < required)


if __name__ == "__main__":
    main()
