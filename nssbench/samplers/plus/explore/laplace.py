"""The cheap first stage: gradient ascent from the prior, and Laplace's approximation at the highest peak."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from nssbench.metrics.weights import kish_ess
from nssbench.model.model import Points
from nssbench.result import Result
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import LogZ
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.explorer import Coverage, distance_to_go, weighted_result
from nssbench.samplers.plus.explore.prior import Prior
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.ascent import ascend
from nssbench.samplers.plus.modes.peaks import measure_peak
from nssbench.samplers.plus.proposals.gaussian import Gaussian


@dataclass
class LaplaceExplorer:
    """An ascent in progress.

    Attributes:
        ends: How far each start has come.
        gaussian: The approximation at the highest of them, which is also the ascent's metric.
        draws, log_weights: The best importance sample so far.
        num_metrics: The steps so far.
    """

    name: ClassVar[str] = "ascent"
    is_trial: ClassVar[bool] = True
    uses_gradients: ClassVar[bool] = True

    ends: Points
    gaussian: Gaussian
    draws: Points
    log_weights: np.ndarray
    num_metrics: int = 0
    is_done: bool = False
    has_given_up: bool = False

    @classmethod
    def start(cls, device: Device, prior: Prior) -> "LaplaceExplorer":
        starts = prior.allowed.take(slice(device.gradient_size))
        metric = Gaussian.of(np.zeros(device.dimension), device.scale, device.dtype)
        return cls(starts, metric, prior.points, prior.points.log_likelihood.astype(float))

    def step(self, rng: np.random.Generator, device: Device) -> None:
        ends = ascend(device, self.gaussian, self.ends.position, max_trials=tuning.TRIALS_PER_METRIC)
        peak = measure_peak(device, ends.take(np.argmax(ends.height, keepdims=True)), self.gaussian)
        self.ends, self.gaussian = device.evaluate(ends.position)[0], peak.gaussian
        self.num_metrics += 1
        self.has_given_up = not math.isfinite(peak.log_mass) and self.num_metrics == tuning.MAX_METRICS
        self.is_done = math.isfinite(peak.log_mass) or self.has_given_up
        if not self.is_done:
            return
        scores = rng.standard_normal((device.size, device.dimension))
        draws = device.evaluate(peak.gaussian.mean + peak.gaussian.stride(scores))[0]
        log_weights = POSTERIOR(draws) - peak.gaussian.log_density(draws.position)
        # The posterior repeats along a periodic coordinate, and only one turn of it is mass.
        is_beyond = (device.periods > 0) & (np.abs(draws.position - peak.gaussian.mean) > device.periods / 2)
        log_weights[is_beyond.any(axis=1)] = -np.inf
        if np.isfinite(log_weights).sum() > 1:
            self.draws, self.log_weights = draws, np.where(np.isfinite(log_weights), log_weights, -np.inf)

    def log_z(self) -> LogZ:
        """That of the best peak alone."""
        value = float(logsumexp(self.log_weights)) - math.log(len(self.log_weights))
        return LogZ(value, 2 / math.sqrt(kish_ess(self.log_weights)))

    def coverage(self, rng: np.random.Generator, device: Device) -> Coverage:
        return Coverage(
            self.draws.take(np.isfinite(self.log_weights)).take(slice(device.gradient_size)), self.ends
        )

    def result(self, device: Device) -> Result:
        """Other modes are not known yet, so the error is at least a nat."""
        value, error = self.log_z()
        rest = distance_to_go(self.log_weights, device.dimension) if error > 1 else 1.0
        return weighted_result(device, self.draws, self.log_weights, LogZ(value, math.hypot(error, rest)))
