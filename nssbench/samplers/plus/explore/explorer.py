"""What every first stage gives."""

import math
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from nssbench.metrics.weights import kish_ess
from nssbench.model.model import Points
from nssbench.result import Result
from nssbench.samplers.plus.controller import LogZ
from nssbench.samplers.plus.device import Device


class Sizes(NamedTuple):
    """The paper's m and k, and the number of scouts."""

    num_live: int
    num_delete: int
    num_scouts: int

    def shrunk_to(self, num_live: float) -> "Sizes":
        """The same proportions with about so many live points, or these sizes if they are smaller."""
        share = min(num_live / self.num_live, 1)
        live = math.ceil(share * self.num_live)
        return Sizes(live, min(math.ceil(share * self.num_delete), live - 1), round(share * self.num_scouts))


class Coverage(NamedTuple):
    """Points that cover the posterior.

    Attributes:
        draws: Equally weighted ones.
        others: Points with no weight, which may lie in modes that the draws lack.
        efficiency: How many independent draws a row of `draws` is worth.
    """

    draws: Points
    others: Points
    efficiency: float = 1.0


class Explorer(Protocol):
    """A way from the prior to the posterior.

    Attributes:
        name: What a result's diagnostics call it.
        is_trial: Whether it only suits a simple posterior, so that the search must first show that.
        uses_gradients: Whether the later stages should use them too.
        is_done: Whether it has reached the posterior, or given up.
    """

    name: ClassVar[str]
    is_trial: ClassVar[bool]
    uses_gradients: ClassVar[bool]
    is_done: bool

    def step(self, rng: np.random.Generator, device: Device) -> None:
        """Goes a little further."""

    def log_z(self) -> LogZ:
        """The estimate so far. Its error covers the way that is left."""

    def coverage(self, rng: np.random.Generator, device: Device) -> Coverage:
        """What the search starts from."""

    def result(self, device: Device) -> Result:
        """The samples and ln Z so far."""


def weighted_result(device: Device, points: Points, log_weights: np.ndarray, log_z: LogZ) -> Result:
    """The result of an importance sample, whose weights need no normalising."""
    is_kept = np.isfinite(log_weights)
    points, log_weights = (
        points.take(is_kept),
        log_weights[is_kept] - np.logaddexp.reduce(log_weights[is_kept]),
    )
    samples = device.to_samples(points.position)
    return Result(samples, log_weights, kish_ess(log_weights), *log_z, log_likelihood=points.log_likelihood)


def distance_to_go(log_likelihoods: np.ndarray, dimension: int) -> float:
    """About how far below its peak ln L is at points that fill one contour, as it would be for a Gaussian."""
    low, high = np.quantile(log_likelihoods[np.isfinite(log_likelihoods)].astype(float), [0.5, 1])
    return float((high - low) * max(dimension / 4, 1))
