"""Tempered SMC with HMC steps, which takes the place of the nested run in many dimensions.

The live points are reweighted and resampled, so they give ln Z, but lose their variety where a barrier rises.
The scouts go their own ways, and keep it. The mass matrix is fitted to the scouts alone.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from nssbench.metrics.weights import systematic
from nssbench.model.model import Points
from nssbench.result import Result
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import LogZ
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.explorer import Coverage, distance_to_go, weighted_result
from nssbench.samplers.plus.explore.prior import Prior
from nssbench.samplers.plus.kernels.hmc import Hamiltonian, Sloped, adapted
from nssbench.samplers.plus.kernels.moves import join
from nssbench.samplers.plus.proposals.domain import Chart
from nssbench.samplers.plus.proposals.gaussian import Gaussian, fit_mass_matrix


@dataclass
class TemperedExplorer:
    """A tempered run in progress.

    Attributes:
        rounds: How many times as long as seems needed the chains are.
        max_evals: The run's count of calls by which it should end. Its chains shorten to that end.
        populations, betas, log_zs: The live points at each inverse temperature so far, and ln Z there.
        ancestors: Each live point's prior draw.
        scouts, scout_log_weights: The points that keep the variety, and their importance weights.
        mass_matrix, step_size: Those of the next HMC step.
    """

    name: ClassVar[str] = "tempered"
    is_trial: ClassVar[bool] = False
    uses_gradients: ClassVar[bool] = True

    rounds: int
    max_evals: float
    populations: list[Points]
    betas: list[float]
    log_zs: list[float]
    ancestors: np.ndarray
    scouts: Points
    scout_log_weights: np.ndarray
    mass_matrix: Gaussian
    step_size: float = tuning.FIRST_STEP_SIZE
    is_done: bool = False

    @classmethod
    def start(
        cls, rng: np.random.Generator, device: Device, rounds: int, max_evals: float
    ) -> "TemperedExplorer":
        """Draws one batch of live points and one of scouts from the prior."""
        size = device.gradient_size
        live, scouts = map(Prior.drawn(rng, device, 2 * size).points.take, np.split(np.arange(2 * size), 2))
        mass_matrix = Gaussian.of(np.median(scouts.position, axis=0), device.scale, device.dtype)
        return cls(
            rounds, max_evals, [live], [0.0], [0.0], np.arange(size), scouts, np.zeros(size), mass_matrix
        )

    def step(self, rng: np.random.Generator, device: Device) -> None:
        """Goes to the next temperature, and moves the points there."""
        live, size = self.populations[-1], len(self.ancestors)
        beta = next_beta(self.betas[-1], live.log_likelihood, tuning.KEPT_ESS)
        log_weights = (beta - self.betas[-1]) * live.log_likelihood.astype(float)
        parents = systematic(rng, softmax(log_weights), size)
        scouts = self._pruned_scouts(rng, beta - self.betas[-1]) or live.take(parents)

        hmc = Hamiltonian(device, [self.mass_matrix], [slice(None)], beta)
        start = states = hmc.at(join(live.take(parents), scouts).position)
        visited, num_steps = list[Sloped](), self.rounds * tuning.MAX_TEMPERED_STEPS
        spent, share = device.counts["likelihood_evals"], self._share_of_calls(device, beta)
        max_leaps = int(np.clip(share / (2 * size), tuning.LEAST_LEAPS, tuning.MAX_LEAPFROG_STEPS // 2))
        while len(visited) < num_steps and (not visited or device.counts["likelihood_evals"] < spent + share):
            states, acceptance = hmc.step(rng, states, self.step_size, max_leaps)
            self.step_size = float(adapted(self.step_size, acceptance))
            visited.append(states.take(np.arange(size, 2 * size)))
            if (
                _rank_correlation(start.points.log_likelihood, states.points.log_likelihood)
                < tuning.MAX_RANK_CORRELATION
            ):
                num_steps = min(num_steps, self.rounds * max(len(visited), 2))
        chart = Chart.around(device.periods, states.points.position)
        positions = np.array([chart.wrap(each.points.position) for each in visited])
        self.mass_matrix = fit_mass_matrix(positions, np.array([each.slopes for each in visited]))
        self.scouts, self.ancestors = visited[-1].points, self.ancestors[parents]
        self.populations.append(states.points.take(np.arange(size)))
        self.betas.append(beta)
        self.log_zs.append(self.log_zs[-1] + float(logsumexp(log_weights)) - math.log(size))
        self.is_done = beta == 1
        if self.is_done and device.dimension <= tuning.MAX_DIMENSION_FOR_DETAIL:
            self._quench(rng, device, hmc)

    def _share_of_calls(self, device: Device, beta: float) -> float:
        """The calls for this temperature, if as many are to come as under a Gaussian likelihood."""
        num_left = 1 - math.log(beta) * math.sqrt(device.dimension) / tuning.GAUSSIAN_RISE
        return (self.max_evals - device.counts["likelihood_evals"]) / num_left

    def _quench(self, rng: np.random.Generator, device: Device, hmc: Hamiltonian) -> None:
        """Moves prior draws at the last temperature, and adds to the scouts those that end above them all.

        Tempering passes by a phase that gains its weight only at the end, such as a hierarchy's wide one.
        """
        starts, leaps = self.populations[0].position, tuning.MAX_LEAPFROG_STEPS // 4
        if device.counts["likelihood_evals"] + len(starts) * tuning.QUENCHING_STEPS * leaps >= self.max_evals:
            return
        states = hmc.at(starts)
        for shrinkage in np.geomspace(0.1, 1, tuning.QUENCHING_STEPS):
            states, _ = hmc.step(rng, states, shrinkage * self.step_size, leaps)
        higher = states.points.take(states.points.log_likelihood > self.scouts.log_likelihood.max())
        self.scouts = join(self.scouts, higher)

    def log_z(self) -> LogZ:
        """The error is that from the points' ancestry (Chan and Lai 2013), which never exceeds 1.

        So short a run is low by more than that shows. The error of a nested run that goes as deep with as
        many points covers it. An unfinished run is reweighted the rest of the way.
        """
        last, rest, size = self.populations[-1], 1 - self.betas[-1], len(self.ancestors)
        log_weights = rest * last.log_likelihood.astype(float) if rest else np.zeros(size)
        log_z = self.log_zs[-1] + float(logsumexp(log_weights) - math.log(size))
        points, posterior = self._importance_sample()
        depth = float(np.exp(posterior) @ points.log_likelihood) - log_z
        error = max(
            float(np.linalg.norm(np.bincount(self.ancestors, softmax(log_weights)))),
            depth / math.sqrt(len(posterior)),
        )
        return LogZ(
            log_z, math.hypot(error, rest * distance_to_go(last.log_likelihood, last.position.shape[1]))
        )

    def coverage(self, rng: np.random.Generator, device: Device) -> Coverage:
        return Coverage(join(self.populations[-1], self.scouts), self.scouts.take(slice(0)))

    def result(self, device: Device) -> Result:
        return weighted_result(device, *self._importance_sample(), self.log_z())

    def _importance_sample(self) -> tuple[Points, np.ndarray]:
        """The points of all populations, and their normalised log weights."""
        points = join(*self.populations)
        points = points.take(np.isfinite(points.log_likelihood))
        values = points.log_likelihood.astype(float)
        return points, log_softmax(values - logsumexp(np.outer(values, self.betas) - self.log_zs, axis=1))

    def _pruned_scouts(self, rng: np.random.Generator, rise: float) -> Points | None:
        """Resamples only the hopeless scouts. There may be none that the likelihood allows."""
        log_weights = self.scout_log_weights + rise * self.scouts.log_likelihood.astype(float)
        if not (is_allowed := np.isfinite(log_weights)).any():
            return None
        log_odds = np.minimum(log_weights - np.median(log_weights[is_allowed]) + tuning.HOPELESS_NATS, 0)
        rows = systematic(rng, np.exp(log_odds), len(log_odds))
        self.scout_log_weights = (log_weights - log_odds)[rows]
        return self.scouts.take(rows)


def next_beta(beta: float, log_ratios: np.ndarray, kept_ess: float) -> float:
    """The power, at most 1, to which raising these ratios keeps that share of the effective sample size."""
    values = log_ratios[np.isfinite(log_ratios)].astype(float)
    values -= values.max(initial=-np.inf)

    def is_kept(rise: float) -> bool:
        weights = np.exp(rise * values)
        return bool(weights.sum() ** 2 >= kept_ess * len(values) * (weights @ weights))

    if is_kept(1 - beta):
        return 1.0
    # The search is in the log, as a wide prior's first steps are tiny.
    low, high = math.log(max(1e-12 * beta, 1e-300)), math.log(1 - beta)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if is_kept(math.exp(middle)) else (low, middle)
    return beta + math.exp(low)


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first.argsort().argsort(), second.argsort().argsort())[0, 1])
