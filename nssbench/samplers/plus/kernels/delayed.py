"""Delayed acceptance: a chain walks far on the emulator, and only its end meets the real likelihood.

The walk is reversible under the emulated density, as its moves read the same backwards. So one
Metropolis-Hastings test makes it leave the real density invariant, however poor the emulator (Liu 2001).
"""

import math

import numpy as np

from nssbench.model.model import Points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.kernels.moves import Chains, Mover
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.proposals.emulator import Emulator

# The chains, the mode that each one's last sweep ended in, and which walks were accepted.
Walked = tuple[Chains, np.ndarray, np.ndarray]


def walk(
    rng: np.random.Generator, mover: Mover, chains: Chains, num_roaming: int = 0, length: int = 1
) -> Walked:
    """Moves each chain for one real call. The first `num_roaming` may change their mode.

    The walk is `length` times as long as usual.
    """
    real, emulator = mover.device, mover.device.emulator
    assert emulator
    device = real.emulated(surrogate := emulator.surrogate(mover.level))
    guide, start = Mover(device, POSTERIOR, mover.mixture), device.evaluate(chains.points.position)[0]
    end, hits, reached = _wander(rng, guide, chains._replace(points=start), emulator, num_roaming, length)

    points, is_nan = real.evaluate(end.points.position)
    gain = mover.level(points) - POSTERIOR(end.points) - (mover.level(chains.points) - POSTERIOR(start))
    is_accepted = gain > -rng.standard_exponential(len(gain))
    emulator.remember(points)
    emulator.measure(
        real.emulated(surrogate.bare()).evaluate(points.position)[0].log_likelihood, points.log_likelihood
    )
    emulator.acceptance = float(is_accepted.mean())
    emulator.num_sweeps = math.ceil(tuning.WALK_SWEEPS * np.mean(hits <= length))
    real.counts.update(
        nan_evals=int(is_nan.sum()),
        emulated_evals=device.counts["likelihood_evals"],
        device_calls=device.counts["device_calls"] + 1,
    )
    return end._replace(points=points).where(is_accepted, chains), reached, is_accepted


def posterior_walk(rng: np.random.Generator, mover: Mover, chains: Chains) -> Walked:
    """The longer walk of chains whose draws count."""
    return walk(rng, mover, chains, length=tuning.POSTERIOR_WALK)


def fit_and_walk(rng: np.random.Generator, mover: Mover, chains: Chains) -> Walked:
    """Fits the emulator about posterior chains and walks them, again and again while few walks pass."""
    emulator = mover.device.emulator
    assert emulator
    for _ in range(tuning.POSTERIOR_FITS):
        emulator.positions = mover.mixture.domain.fold(emulator.positions)
        level = float(np.quantile(chains.points.log_likelihood, tuning.POSTERIOR_LEVEL))
        emulator.fit(rng, mover.device.periods, chains.points, level, tuning.POSTERIOR_TRAINING_STEPS)
        chains, reached, is_accepted = posterior_walk(rng, mover, chains)
        if emulator.acceptance >= tuning.POOR_WALKS:
            break
    return chains, reached, is_accepted


def renew_stuck(
    rng: np.random.Generator,
    mover: Mover,
    chains: Chains,
    reached: np.ndarray,
    hits: np.ndarray,
    is_heavy: np.ndarray,
) -> tuple[Chains, np.ndarray]:
    """Walks again in each heavy mode whose chains have had few `hits`, and at last sweeps it with real calls.

    Returns:
        The chains, and `reached` as the sweeps have changed it.
    """
    emulator = mover.device.emulator
    assert emulator
    for attempt in range(1, tuning.MAX_ATTEMPTS + 1):
        is_stuck = is_heavy & (mover.mixture.tally(chains.mode, hits - tuning.LEAST_RENEWALS) < 0)
        if not len(rows := np.flatnonzero(is_stuck[chains.mode])):
            break
        if attempt < tuning.MAX_ATTEMPTS:
            moved, _, is_accepted = posterior_walk(rng, mover, chains.take(rows))
            hits[rows] += is_accepted
        else:
            moved, reached[rows] = mover.sweep(rng, chains.take(rows), mover.device.dimension)
            emulator.remember(moved.points)
        chains = chains.with_rows(rows, moved)
    return chains, reached


def emulated_draws(rng: np.random.Generator, mover: Mover, chains: Chains, count: int) -> list[Points]:
    """So many more states of each chain, for no real call. They may shape a proposal, and weigh nothing."""
    emulator, states = mover.device.emulator, []
    assert emulator
    guide = Mover(mover.device.emulated(emulator.surrogate(mover.level)), POSTERIOR, mover.mixture)
    chains = chains._replace(points=guide.device.evaluate(chains.points.position)[0])
    for _ in range(count):
        chains, _, _ = _wander(rng, guide, chains, emulator, 0, 1)
        states.append(chains.points)
    mover.device.counts.update(
        emulated_evals=guide.device.counts["likelihood_evals"],
        device_calls=guide.device.counts["device_calls"],
    )
    return states


def _wander(
    rng: np.random.Generator, guide: Mover, chains: Chains, emulator: Emulator, num_roaming: int, length: int
) -> tuple[Chains, np.ndarray, np.ndarray]:
    """The chains after a walk on the emulator, their first acceptances, and the modes that they reached."""
    chains, hits, _ = guide.independence(rng, chains, length * tuning.WALK_PROPOSALS, num_roaming)
    for _ in range(1 + length * emulator.num_sweeps):
        chains, reached = guide.sweep(rng, chains, guide.device.dimension)
    return guide.independence(rng, chains, length * tuning.WALK_PROPOSALS, num_roaming)[0], hits, reached
