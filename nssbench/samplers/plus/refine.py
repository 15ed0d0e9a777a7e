"""The last stage: windows of posterior chains, each longer than the last, until ln Z has settled."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from nssbench.metrics.weights import resample
from nssbench.result import Result
from nssbench.samplers.plus.engine import Account, Engine
from nssbench.samplers.plus.windows import Window, read_window

WINDOW_MOVES = (4, 12, 12, 24, 48, 96)
WANTED_ERROR = 0.03
# Each chain must give about three independent draws before its start counts as forgotten.
MAX_MEMORY = 0.35


class Refinement(NamedTuple):
    """`error` adds to the last window's own the drift from the window before."""

    window: Window
    error: float

    @property
    def has_mixed(self) -> bool:
        return self.window.memory < MAX_MEMORY


def refine(
    engine: Engine, account: Account, nested: Result, scouts: np.ndarray, scale: np.ndarray, rounds: int
) -> Refinement:
    """Starts from a nested run's posterior, and from scouts, whose modes it may have lost."""
    scouts = account.rng.permutation(scouts)[: engine.num_fitted // 2]
    draws = resample(account.rng, nested.samples, nested.log_weights, engine.num_fitted - len(scouts))
    positions = np.concatenate([draws, scouts], dtype=scale.dtype)
    weights = np.concatenate([np.ones(len(draws)), np.full(len(scouts), 1e-6)])
    sample_size, previous = nested.ess, np.inf
    for moves in WINDOW_MOVES:
        mixture, modes = engine.fit(positions, scale, sample_size)
        starts = positions[_share_out(account.rng, modes, weights, engine.num_chains)]
        trace = account.run(engine.window, starts, mixture, np.int32(rounds), np.int32(moves))
        window = read_window(trace.state, trace.outputs)
        refinement = Refinement(window, float(np.hypot(window.error, window.log_z - previous)))
        if DEBUG: print("   ", moves, np.round(window[2:], 3), trace.state.pace, round(trace.counts["accepted_jumps"]/max(1,trace.counts["jumps"]),3), round(account.seconds,2))
        if refinement.error < WANTED_ERROR and refinement.has_mixed:
            break
        rows = np.linspace(0, len(window.positions) - 1, engine.num_fitted // engine.num_chains).round().astype(int)
        positions, weights = np.concatenate(window.positions[rows]), softmax(window.log_weights[rows]).ravel()
        sample_size, previous = engine.num_chains / window.memory, window.log_z
    return refinement


def _share_out(rng: np.random.Generator, modes: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Rows to start chains at: half by weight, and half shared equally between the modes."""
    weights = weights + 1e-300
    totals = np.bincount(modes, weights)[modes]
    odds = weights / weights.sum() + weights / totals / len(np.unique(modes))
    order = np.lexsort([rng.random(len(modes)), modes])
    edges = np.cumsum(odds[order])
    return order[np.searchsorted(edges / edges[-1], (rng.random() + np.arange(size)) / size, side="right")]
import os; DEBUG = os.environ.get("DEBUG")
