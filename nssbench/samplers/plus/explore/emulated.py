"""A nested run for a costly likelihood, whose new points come from walks on an emulator."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.explore.nested import NestedExplorer
from nssbench.samplers.plus.kernels.delayed import walk
from nssbench.samplers.plus.kernels.moves import Chains, Mover, join


@dataclass
class EmulatedExplorer(NestedExplorer):
    """A nested run in which a point costs one or two calls.

    The emulator is fitted to the parents, and only the chains that were refused try again. So the new points
    lean a little to where the emulator is high, which the error allows for and the last stage does not share.

    Attributes:
        refusals: The shares of first walks that were refused, summed over the steps.
    """

    name: ClassVar[str] = "emulated"

    refusals: float = 0.0

    def _hidden_error(self) -> float:
        return math.hypot(super()._hidden_error(), tuning.EMULATED_BIAS * self.refusals)

    def _moved(self, rng: np.random.Generator, mover: Mover, chains: Chains, num_roaming: int) -> Chains:
        emulator, waiting = mover.device.emulator, np.arange(len(chains.mode))
        assert emulator
        cloud = join(self.live, self.scouts.take(np.isfinite(self.scouts.log_likelihood)))
        emulator.num_moves += 1
        for attempt in range(tuning.MAX_ATTEMPTS):
            # Where a network is wrong, the calls that it has wasted teach it most.
            if not attempt or emulator.acceptance < tuning.POOR_WALKS:
                emulator.fit(
                    rng, mover.device.periods, cloud, float(mover.level.threshold), tuning.TRAINING_STEPS
                )
            moved, _, is_accepted = walk(rng, mover, chains.take(waiting), int(np.sum(waiting < num_roaming)))
            chains, waiting = chains.with_rows(waiting, moved), waiting[~is_accepted]
            self.refusals += 0 if attempt else (1 - emulator.acceptance) / self.rounds**2
            if len(waiting) <= tuning.UNMOVED_SHARE * len(chains.mode):
                return chains
        emulator.num_failures += 1
        moved = super()._moved(rng, mover, chains.take(waiting), int(np.sum(waiting < num_roaming)))
        emulator.remember(moved.points)
        return chains.with_rows(waiting, moved)
