"""A last check: did the climbers reach mass that the bridge's chains never held?"""

import numpy as np
from scipy.special import logsumexp

from nssbench.samplers.plus.engine import Account, Engine
from nssbench.samplers.plus.start import Start

# Offsets in units of the prior's interquartile range, each half of the last.
LADDER = 2.0 ** np.arange(-30, 1)
# A Gaussian's peak is about d/2 above its draws, and a heavy-tailed one's about d.
GAP_BEYOND_DIMENSION = 5.0
MAX_PEAKS = 16


def log_missed_mass(engine: Engine, account: Account, start: Start, draws: np.ndarray) -> float:
    """A rough lower bound on the mass about a peak that is far above the draws, or across a valley."""
    peaks = start.peaks[:MAX_PEAKS]
    if not len(peaks):
        return -np.inf
    heights = engine.log_posterior(account, peaks)
    gaps = heights - engine.log_posterior(account, draws).max()
    spread = np.maximum(draws.std(axis=0, dtype=float), np.finfo(draws.dtype).tiny)
    nearest = draws[[np.linalg.norm((draws - peak) / spread, axis=1).argmin() for peak in peaks]]
    is_cut_off = engine.log_posterior(account, (peaks + nearest) / 2) < start.floor
    is_missed = is_cut_off | (gaps > len(start.scale) + GAP_BEYOND_DIMENSION)
    masses = [
        height + _log_widths(engine, account, peak, start.scale).sum()
        for peak, height in zip(peaks[is_missed], heights[is_missed], strict=True)
    ]
    return max(masses, default=-np.inf)


def _log_widths(engine: Engine, account: Account, peak: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The integral over the greatest density, along each coordinate through the peak.

    For a Gaussian their product is at most its whole volume, whatever its correlations (Hadamard).
    """
    offsets = np.concatenate([-LADDER[::-1], [0], LADDER])
    widths = []
    for axis, unit in enumerate(scale):
        line = np.tile(peak, (len(offsets), 1))
        line[:, axis] += unit * offsets
        heights = engine.log_posterior(account, line).astype(float)
        # The peak itself gets no length: a funnel's neck is narrower than the precision resolves.
        lengths = np.where(line[:, axis] == peak[axis], 0, np.gradient(line[:, axis].astype(float)))
        top = heights.max()
        widths.append(logsumexp(heights - top, b=lengths) if np.isfinite(top) else -np.inf)
    return np.array(widths)
