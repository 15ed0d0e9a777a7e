"""UltraNest, with each of the two step samplers that the paper ran."""

import logging
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from pydantic import PositiveInt
from scipy.special import expit

from nssbench.model.model import Model
from nssbench.model.unit_cube import periodic_axes
from nssbench.samplers.driver.meter import Meter
from nssbench.samplers.peers.metered_likelihood import MeteredLikelihood
from nssbench.samplers.peers.peer import LOG_ZERO, CubeRun, SlicePeer

# The defaults of UltraNest 4's `run`, and the chain length in its tutorial on step samplers.
NUM_LIVE, REGION, STEPS_PER_DIMENSION = 400, "MLFriends", 2
# Its own check of the chain length fails if fewer chains than this end far from their starts.
MIN_FAR_ENOUGH = 0.5
MAX_CALLS = sys.maxsize // 2
# No other goal adds live points, and only an exact plateau ends the run before its remainder is small.
FIXED_POPULATION = {
    "max_num_improvement_loops": 0,
    "cluster_num_live_points": 0,
    "min_ess": 0,
    "dlogz": math.inf,
    "dKL": math.inf,
    "Lepsilon": sys.float_info.min,
}


class UltraNest(SlicePeer):
    """UltraNest with its `SliceSampler` and the directions that its manual recommends, one point a call.

    Attributes:
        region: The class that it fits to the live points.
    """

    region: Literal["SimpleRegion", "RobustEllipsoidRegion", "MLFriends"]
    library = "UltraNest"
    takes_single_points = True

    def default_num_live(self, dimension: int) -> int:
        return NUM_LIVE

    def default_steps(self, dimension: int) -> int:
        return STEPS_PER_DIMENSION * dimension

    def departures(self, dimension: int) -> list[str]:
        found = [
            *super().departures(dimension),
            *self.departure("slice steps", self.chain_length(dimension), self.default_steps(dimension)),
            *self.departure("region", self.region, REGION),
        ]
        if self.termination is not None:
            rule = f"termination={self.termination:g} of nss, with a fixed population,"
            found += self.departure("stopping rule", rule, "goals, for which it adds live points")
        return found

    def batch_sizes(self, dimension: int) -> list[int]:
        """Returns the sizes of batch to compile the likelihood for."""
        return [1]

    def step_sampler(self, dimension: int) -> Any:
        """Returns the library's object that makes new points."""
        from ultranest.stepsampler import SliceSampler, generate_mixture_random_direction

        return SliceSampler(self.chain_length(dimension), generate_mixture_random_direction)

    def far_enough_share(self, step_sampler: Any) -> float:
        """Returns the share of chains that passed the library's check of their length, or NaN."""
        return float(step_sampler.far_enough_fraction)

    def explore(self, model: Model, seed: int, meter: Meter) -> CubeRun:
        from ultranest import ReactiveNestedSampler, mlfriends

        num_live, sampler = self.live_points(model.dimension), None
        likelihood = MeteredLikelihood(model, meter, num_live, self.batch_sizes(model.dimension))

        def log_likelihood(units: np.ndarray) -> np.ndarray:
            values = likelihood(units)
            if meter.exhausted and sampler:
                # It has no time limit, but winds up cleanly at its limit on calls.
                sampler.ncall = MAX_CALLS
            return _finite_and_untied(values, units)

        goals = (
            {} if self.termination is None else FIXED_POPULATION | {"frac_remain": expit(self.termination)}
        )
        with _global_seed(seed), _no_logging():
            # The map to the prior is compiled into the likelihood, which saves a call a point.
            names = [f"u{axis}" for axis in range(model.dimension)]
            wrapped = periodic_axes(model).tolist()
            sampler = ReactiveNestedSampler(names, log_likelihood, wrapped_params=wrapped, vectorized=True)
            sampler.stepsampler = self.step_sampler(model.dimension)
            found = sampler.run(
                min_num_live_points=num_live,
                region_class=getattr(mlfriends, self.region),
                max_ncalls=MAX_CALLS,
                show_status=False,
                viz_callback=False,
                **goals,
            )
        diagnostics: dict[str, Any] = {"num_initial": len(sampler.root.children)}
        if np.isfinite(share := self.far_enough_share(sampler.stepsampler)):
            diagnostics["far_enough_share"] = share
        if share < MIN_FAR_ENOUGH:
            message = f"only {share:.0%} of its chains moved far enough, so ln Z may be biased."
            warnings.warn(f"{message} Double num_steps.", stacklevel=1)
        points = found["weighted_samples"]
        log_weights, estimate = points["logw"] + points["logl"], (found["logz"], found["logzerr"])
        return CubeRun(points["upoints"], log_weights, points["logl"], *estimate, diagnostics)


class UltraNestPopulation(UltraNest):
    """UltraNest with its `PopulationSliceSampler`, whose chains share each likelihood call.

    Attributes:
        num_walkers: The chains, for which the library has no default. None means a tenth of `num_live`.
    """

    num_walkers: PositiveInt | None
    takes_single_points = False

    def batch_sizes(self, dimension: int) -> list[int]:
        # Walkers that have finished, or have left the cube, drop out of a call.
        return [math.ceil(self._population(dimension) * quarters / 4) for quarters in (1, 2, 3, 4)]

    def step_sampler(self, dimension: int) -> Any:
        from ultranest.popstepsampler import PopulationSliceSampler, generate_mixture_random_direction

        return PopulationSliceSampler(
            self._population(dimension), self.chain_length(dimension), generate_mixture_random_direction
        )

    def far_enough_share(self, step_sampler: Any) -> float:
        # This one's check measures single steps, so it says nothing about the length of the chains.
        return math.nan

    def _population(self, dimension: int) -> int:
        return self.num_walkers or math.ceil(self.live_points(dimension) / 10)


def _finite_and_untied(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """UltraNest loses a live point at each tie, so float32 values are spread within their rounding error."""
    jitter = np.spacing(values) * (units[:, 0] - 0.5) if values.dtype == np.float32 else 0.0
    return np.where(np.isfinite(values), values + jitter, LOG_ZERO)


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """UltraNest draws from NumPy's global generator."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


@contextmanager
def _no_logging() -> Iterator[None]:
    """UltraNest gives its logger a handler that prints, unless it has one already."""
    logger = logging.getLogger("ultranest")
    before = logger.handlers, logger.disabled
    logger.handlers, logger.disabled = [logging.NullHandler()], True
    try:
        yield
    finally:
        logger.handlers, logger.disabled = before
