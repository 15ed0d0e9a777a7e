"""The rungs of a path from a Gaussian to the posterior, and how they are spaced."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from nssbench.metrics.weights import systematic
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.explore.tempered import next_beta
from nssbench.samplers.plus.kernels.hmc import Hamiltonian, Sloped, adapted


@dataclass
class Schedule:
    """The densities Gaussian^(1 − β) × posterior^β that a path goes through.

    Attributes:
        betas: They rise from 0 to 1.
        step_sizes: HMC's at each β. No step is taken at either end.
        acceptances, visits: The sum of the acceptance rates at each β, and the steps that were taken there.
        gaps: The sum of the spreads of the log weight that each rise of β has added.
    """

    betas: np.ndarray
    step_sizes: np.ndarray
    acceptances: np.ndarray
    visits: np.ndarray
    gaps: np.ndarray

    @classmethod
    def of(cls, betas: np.ndarray, step_sizes: np.ndarray) -> "Schedule":
        return cls(betas, step_sizes, np.zeros_like(betas), np.zeros_like(betas), np.zeros(len(betas) - 1))

    @classmethod
    def from_pilot(cls, rng: np.random.Generator, hmc: Hamiltonian, count: int) -> "Schedule":
        """Anneals draws of the Gaussians, and chooses each rung as it goes."""
        states, betas, step_sizes = hmc.draw(rng, count), [0.0], [tuning.FIRST_STEP_SIZE]
        members = [np.arange(count)[rows] for rows in hmc.rows]
        while len(betas) < tuning.MAX_PILOT_RUNGS:
            log_ratios = _centred(hmc.log_ratios(states), hmc.rows)
            if (beta := next_beta(betas[-1], log_ratios, tuning.PILOT_ESS)) == 1:
                break
            # Without resampling, the chains that lag would hold the step size down, and then all would lag.
            weights = np.exp(np.clip((beta - betas[-1]) * log_ratios, -100, 100))
            parents = [rows[systematic(rng, weights[rows], len(rows))] for rows in members]
            states = states.take(np.concatenate(parents))
            step_size = step_sizes[-1]
            for _ in range(tuning.PILOT_STEPS):
                states, acceptance = hmc.step(rng, states, step_size, tuning.RUNG_LEAPFROG_STEPS, beta)
                step_size = float(adapted(step_size, acceptance))
            betas.append(beta)
            step_sizes.append(step_size)
        # Two rungs between the ends are the fewest that can be spaced again.
        added = np.linspace(betas[-1], 1, 4)[1:]
        return cls.of(np.append(betas, added), np.append(step_sizes, np.full(3, step_sizes[-1])))

    @property
    def size(self) -> int:
        """The number of rises of β."""
        return len(self.gaps)

    def climb(
        self, rng: np.random.Generator, hmc: Hamiltonian, states: Sloped, rungs: np.ndarray, is_down: bool
    ) -> tuple[Sloped, np.ndarray]:
        """Moves paths at each of these inner rungs. Returns them, and what their log weights have gained."""
        states, acceptances, log_ratios = hmc.anneal(rng, states, self.step_sizes[rungs], self.betas[rungs])
        self.acceptances[rungs] += acceptances
        self.visits[rungs] += 1
        rises = [self.rise(rung, hmc, row) for rung, row in zip(rungs - is_down, log_ratios, strict=True)]
        return states, np.sum(rises, axis=0)

    def rise(self, rung: int, hmc: Hamiltonian, log_ratios: np.ndarray) -> np.ndarray:
        """Returns what the rise from this rung to the next adds to the paths' log weights, and notes it."""
        added = (self.betas[rung + 1] - self.betas[rung]) * log_ratios
        offsets = _centred(added, hmc.rows)
        if len(finite := offsets[np.isfinite(offsets)]):
            # A stray path counts for no more than a nat.
            self.gaps[rung] += math.sqrt(np.mean(np.minimum(np.square(finite), 1)))
        return added

    def respaced(self, size: int) -> "Schedule":
        """A schedule of this size, on which each rise adds as much spread, by what this one has seen."""
        lengths = np.append(0, np.cumsum(self.gaps + tuning.INERTIA * self.gaps.mean() + 1e-12))
        wanted, inner = np.linspace(0, lengths[-1], size + 1), slice(1, -1)
        # Between rungs, β goes geometrically near either end.
        betas = np.where(
            (wanted > lengths[1]) & (wanted < lengths[-2]),
            expit(np.interp(wanted, lengths[inner], logit(self.betas[inner]))),
            np.interp(wanted, lengths, self.betas),
        )
        step_sizes = adapted(self.step_sizes[inner], self.acceptances[inner] / self.visits[inner])
        return Schedule.of(betas, np.exp(np.interp(wanted, lengths[inner], np.log(step_sizes))))


def _centred(values: np.ndarray, groups: Sequence[slice | np.ndarray]) -> np.ndarray:
    """The values less their group's upper median, as the groups are in modes of different masses."""
    middles = [np.sort(values[rows])[len(values[rows]) // 2] for rows in groups]
    offsets = np.concatenate([values[rows] - middle for rows, middle in zip(groups, middles, strict=True)])
    return np.where(np.isfinite(offsets), offsets, -np.inf)
