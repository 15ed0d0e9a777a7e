"""The last stage: windows of posterior chains, each longer than the last, until ln Z has settled."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from nssbench.metrics.weights import systematic
from nssbench.samplers.plus.engine import FIT_DRAWS_PER_CHAIN, Account, Engine
from nssbench.samplers.plus.mixture import Mixture
from nssbench.samplers.plus.start import Start
from nssbench.samplers.plus.windows import Window, read_window

WINDOW_MOVES = (4, 12, 12, 24, 48, 96)
# Until then a mode's weight may be far off, so every mode gets its share of the chains.
EXPLORING_WINDOWS = 2
MIN_CHAINS_IN_MODE = 4
WANTED_ERROR = 0.03
HOPELESS_ERROR = 1.0
# Each chain must give about three independent draws before its start counts as forgotten.
MAX_MEMORY = 0.35
# Slow chains underexplore a tail, which neither scatter nor drift shows. This allowance is empirical.
BIAS_IF_FROZEN = 0.15


class Refinement(NamedTuple):
    """`error` adds to the last window's own its drift from the one before, and an allowance for slowness."""

    window: Window
    error: float

    @property
    def has_mixed(self) -> bool:
        return self.window.memory < MAX_MEMORY


def refine(engine: Engine, account: Account, start: Start, rounds: int) -> Refinement:
    positions, weights, scale, mixture, *_ = start
    previous = np.nan
    for index, moves in enumerate(WINDOW_MOVES):
        modes = engine.modes_of(mixture, positions)
        if index < EXPLORING_WINDOWS:
            totals = np.bincount(modes, weights)
            odds = weights + weights / totals[modes] / np.count_nonzero(totals)
        else:
            mixture = _without_slivers(mixture, np.bincount(modes, weights) * engine.num_chains)
            modes = engine.modes_of(mixture, positions)
            odds = weights * np.bincount(modes, weights)[modes] ** -0.25
        starts = positions[_choose(account.rng, odds, modes, engine.num_chains)]
        trace = account.run(engine.window, starts, mixture, np.int32(rounds), np.int32(moves), start.arcs)
        window = read_window(trace.state, trace.outputs, np.bincount(modes, weights, len(mixture.weights)))
        drift = np.nan_to_num(window.log_z - previous, nan=np.inf)
        rounding = np.finfo(scale.dtype).eps * (abs(np.nan_to_num(window.log_z)) + 10)
        slowness = BIAS_IF_FROZEN * max(window.memory - 2 / len(window.positions), 0)
        refinement = Refinement(window, math.hypot(window.error, drift, slowness, rounding))
        is_hopeless = index > EXPLORING_WINDOWS and window.error > HOPELESS_ERROR
        if is_hopeless or (refinement.error < WANTED_ERROR and refinement.has_mixed):
            break
        rows = np.linspace(0, len(window.positions) - 1, FIT_DRAWS_PER_CHAIN).round().astype(int)
        positions = np.concatenate(window.positions[rows])
        weights = softmax(window.log_weights[rows]).ravel()
        mixture, previous = engine.fit(positions, scale, engine.num_chains / window.memory), window.log_z
    return refinement


def _without_slivers(mixture: Mixture, num_chains: np.ndarray) -> Mixture:
    """Drops the modes that earn too few chains to be bridged. Their space and mass fall to the others."""
    kept = np.flatnonzero(num_chains >= min(MIN_CHAINS_IN_MODE, num_chains.max()))
    rows = np.resize(kept, len(mixture.weights))
    columns: Any = [np.int32(len(kept)), *(column[rows] for column in mixture[1:])]
    return Mixture(*columns)


def _choose(rng: np.random.Generator, odds: np.ndarray, modes: np.ndarray, size: int) -> np.ndarray:
    """Rows in proportion to their odds, which each mode gets to within one."""
    order = np.lexsort([rng.random(len(modes)), modes])
    return order[systematic(rng, odds[order], size)]
