"""Delayed acceptance: a chain walks far on the emulator, and only its end meets the real likelihood.

The walk is reversible under the emulated density, as its moves read the same backwards. So one
Metropolis-Hastings test makes it leave the real density invariant, however poor the emulator (Liu 2001).
"""

import math

import numpy as np

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.kernels.moves import Chains, Mover
from nssbench.samplers.plus.kernels.slice import POSTERIOR


def walk(
    rng: np.random.Generator, mover: Mover, chains: Chains, num_roaming: int = 0, length: int = 1
) -> tuple[Chains, np.ndarray, np.ndarray]:
    """Moves each chain for one real call. The first `num_roaming` may change their mode.

    The walk is `length` times as long as usual.

    Returns:
        The chains, the mode that each one's last sweep ended in, and which walks were accepted.
    """
    real, emulator = mover.device, mover.device.emulator
    assert emulator
    device = real.emulated(surrogate := emulator.surrogate(mover.level))
    guide, start = Mover(device, POSTERIOR, mover.mixture), device.evaluate(chains.points.position)[0]
    end, hits, _ = guide.independence(
        rng, chains._replace(points=start), length * tuning.WALK_PROPOSALS, num_roaming
    )
    for _ in range(1 + length * emulator.num_sweeps):
        end, reached = guide.sweep(rng, end, device.dimension)
    end, _, _ = guide.independence(rng, end, length * tuning.WALK_PROPOSALS, num_roaming)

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
