"""Times the GP likelihood in its Toeplitz form against GPJax's, under `vmap`.

    taskset -c 0 python benchmarks/gp_likelihood.py

Both forms are compiled and run once before the clock starts. They then take turns, so that a change in the
machine's load falls on both. The figures are medians over the turns.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import nssbench

TURN_SECONDS = 0.5


def take_turn(function: Callable[[Any], Any], points: Any) -> float:
    """The median time of repeated calls. The first pays for freeing the other form's gigabytes."""
    clock = [time.perf_counter()]
    while clock[-1] - clock[0] < TURN_SECONDS:
        jax.block_until_ready(function(points))
        clock.append(time.perf_counter())
    return float(np.median(np.diff(clock)))


def seconds_per_call(functions: list[Callable[[Any], Any]], points: Any, num_turns: int) -> np.ndarray:
    """A row for each turn and a column for each function."""
    batched = [jax.jit(jax.vmap(function)) for function in functions]
    jax.block_until_ready([function(points) for function in batched])
    return np.array([[take_turn(function, points) for function in batched] for _ in range(num_turns)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--batch", type=int, default=100, help="points in one call")
    parser.add_argument("--turns", type=int, default=5)
    options = parser.parse_args()

    print(f"{'target':<14}{'computes':<20}{'GPJax µs':>10}{'Toeplitz µs':>13}{'ratio':>8}")
    for name in ("gp_airline", "gp_mauna_loa"):
        targets = [nssbench.load_target(name, form=form) for form in ("gpjax", "auto")]
        points = targets[0].prior.sample(options.batch, seed=jax.random.key(0))
        values = [target.log_likelihood for target in targets]
        gradients = [jax.value_and_grad(function) for function in values]
        for label, functions in (("value", values), ("value and gradient", gradients)):
            seconds = seconds_per_call(functions, points, options.turns)
            dense, toeplitz = 1e6 * np.median(seconds, axis=0) / options.batch
            ratio = np.median(seconds[:, 0] / seconds[:, 1])
            print(f"{name:<14}{label:<20}{dense:>10.0f}{toeplitz:>13.1f}{ratio:>8.1f}", flush=True)


if __name__ == "__main__":
    with jax.enable_x64():
        main()
