"""Where the last stage starts: the nested posterior, the scouts, and any new peak that climbers find."""

from typing import NamedTuple

import numpy as np

from nssbench.metrics.weights import kish_ess, resample
from nssbench.samplers.nested.loop import Dead
from nssbench.samplers.plus.engine import Account, Engine
from nssbench.samplers.plus.mixture import Mixture

# Where there are two modes there may be more, so the search is then this many times as large.
BATCHES_IF_MULTIMODAL = 8
# A mode whose peak is this far below the posterior's median density would have to be very wide to matter.
FLOOR_NATS = 10.0
HINT_WEIGHT = 1e-9


class Start(NamedTuple):
    """Weighted positions and their mixture.

    Attributes:
        sample_size: How many independent draws the positions are worth.
        floor: The log density below which a peak does not matter.
        is_crowded: Whether there are more modes than a mixture can hold.
    """

    positions: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    mixture: Mixture
    sample_size: float
    floor: float
    is_crowded: bool = False


def find_start(
    engine: Engine,
    account: Account,
    points: Dead,
    log_weights: np.ndarray,
    hints: np.ndarray,
    scale: np.ndarray,
) -> Start:
    """`hints` are positions of no weight, such as scouts, that may mark modes which the live points lost."""
    rows = resample(account.rng, np.arange(len(log_weights)), log_weights, engine.num_fitted).astype(int)
    positions, weights = points.sample[rows], np.full(len(rows), 1 / len(rows))
    floor = np.median(engine.log_prior(positions) + points.death[rows]) - FLOOR_NATS
    hints = account.rng.permutation(hints)[: len(rows) // 2]
    positions[: len(hints)], weights[: len(hints)] = hints, HINT_WEIGHT
    sample_size = kish_ess(log_weights)
    return Start(positions, weights, scale, engine.fit(positions, scale, sample_size), sample_size, floor)


def add_new_peaks(engine: Engine, account: Account, start: Start) -> Start:
    peaks = _new_peaks(engine, account, start.mixture, start.floor, start.scale)
    if not len(peaks):
        return start
    slots = len(start.mixture.weights)
    is_crowded, peaks = bool(start.mixture.size + len(peaks) > slots), peaks[:slots]
    positions = np.concatenate([start.positions[: -len(peaks)], peaks])
    weights = np.concatenate([start.weights[: -len(peaks)], np.full(len(peaks), HINT_WEIGHT)])
    mixture = engine.fit(positions, start.scale, start.sample_size)
    return start._replace(positions=positions, weights=weights, mixture=mixture, is_crowded=is_crowded)


def _new_peaks(
    engine: Engine, account: Account, known: Mixture, floor: float, scale: np.ndarray
) -> np.ndarray:
    """One position for each new peak whose log density is above `floor`, highest first."""
    size, dimension = int(known.size), len(scale)
    whiteners = np.asarray(known.whiteners)
    centres = list(zip(np.asarray(known.means)[:size], whiteners[:size], strict=True))
    typical = whiteners[np.argmax(known.weights)]

    def is_far(positions: np.ndarray, centre: np.ndarray, whitener: np.ndarray) -> np.ndarray:
        return np.linalg.norm((positions - centre) @ whitener, axis=1) > 1.5 * np.sqrt(dimension) + 2

    for _ in range(BATCHES_IF_MULTIMODAL):
        climbers = account.run(engine.climbing, scale).state
        peaks = climbers.position[np.argsort(-climbers.height)[: np.sum(climbers.height > floor)]]
        for centre in centres:
            peaks = peaks[is_far(peaks, *centre)]
        while len(peaks):
            centres.append((peaks[0], typical))
            peaks = peaks[1:][is_far(peaks[1:], *centres[-1])]
        if len(centres) == 1:
            break
    return np.array([centre for centre, _ in centres[size:]], scale.dtype).reshape(-1, dimension)
