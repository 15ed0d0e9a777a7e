"""dynesty's static and dynamic nested samplers. Both take one point a call."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from pydantic import PositiveInt

from nssbench.model.model import Model
from nssbench.model.unit_cube import periodic_axes
from nssbench.samplers.driver.meter import Meter
from nssbench.samplers.peers.metered_likelihood import MeteredLikelihood
from nssbench.samplers.peers.peer import CubeRun, Peer, SlicePeer

Bound = Literal["multi", "single", "balls", "cubes", "none"]
# The defaults of dynesty 3, from the docstrings of its two samplers.
NUM_LIVE, BOUND, MIN_ESS, EXTRA_SLICES = 500, "multi", 10_000, 3


class Dynesty(SlicePeer):
    """dynesty's `NestedSampler`.

    It chooses its method by the dimension. A chain length makes that `rslice`, with so many slices.

    Attributes:
        bound: The shape that it fits to the live points.
    """

    bound: Bound
    library = "dynesty"
    takes_single_points = True

    def default_num_live(self, dimension: int) -> int:
        return NUM_LIVE

    def default_steps(self, dimension: int) -> None:
        return None

    def departures(self, dimension: int) -> list[str]:
        found = super().departures(dimension) + self.departure("bound", self.bound, BOUND)
        if slices := self.chain_length(dimension):
            method = "unif" if dimension < 10 else "rwalk" if dimension <= 20 else "rslice"
            found += self.departure("method", "rslice", method)
            found += self.departure("slices", slices, dimension + EXTRA_SLICES)
        if self.termination is not None:
            found += self.departure("stopping rule", f"termination={self.termination:g} of nss", "dlogz")
        return found

    def explore(self, model: Model, seed: int, meter: Meter) -> CubeRun:
        import dynesty

        slices, num_live = self.chain_length(model.dimension), self.live_points(model.dimension)
        method = {"sample": "rslice", "slices": slices} if slices else {}
        sampler = _start(dynesty.NestedSampler, model, seed, meter, num_live, bound=self.bound, **method)

        def is_deep_enough(dead: Any) -> bool:
            if self.termination is None:
                return False
            log_remainder = np.logaddexp.reduce(sampler.live_logl) - np.log(num_live) + dead.logvol
            return log_remainder - dead.logz < self.termination

        def watch(dead: Any, *counts: int, **progress: Any) -> None:
            if not sampler.added_live and (meter.exhausted or is_deep_enough(dead)):
                raise _Stop

        with suppress(_Stop):
            sampler.run_nested(dlogz=None if self.termination is None else 0, print_func=watch)
        return _finish(sampler)


class DynamicDynesty(Peer):
    """dynesty's `DynamicNestedSampler`, which adds batches of live points where the posterior is.

    Attributes:
        bound: The shape that it fits to the live points.
        min_ess: It adds batches until the effective sample size is this. None means its default.
    """

    bound: Bound
    min_ess: PositiveInt | None
    library = "dynesty"
    takes_single_points = True

    def default_num_live(self, dimension: int) -> int:
        return NUM_LIVE

    def departures(self, dimension: int) -> list[str]:
        min_ess = max(MIN_ESS, dimension**2)
        return [
            *super().departures(dimension),
            *self.departure("bound", self.bound, BOUND),
            *self.departure("effective sample size", self.min_ess or min_ess, min_ess),
        ]

    def explore(self, model: Model, seed: int, meter: Meter) -> CubeRun:
        import dynesty

        num_live = self.live_points(model.dimension)
        sampler = _start(dynesty.DynamicNestedSampler, model, seed, meter, num_live, bound=self.bound)

        def watch(dead: Any, *counts: int, nbatch: int, **progress: Any) -> None:
            if meter.exhausted and (nbatch or not sampler.sampler.added_live):
                raise _Stop

        with suppress(_Stop):
            sampler.run_nested(n_effective=self.min_ess, print_func=watch)
        # A budget drops an unfinished batch. If it ends the first run, that static one is all there is.
        return _as_run(sampler.results) if sampler.sampler.added_live else _finish(sampler.sampler)


class _Stop(Exception):
    """Leaves dynesty's loop from the function that it calls after each iteration to show its progress."""


def _start(
    kind: Callable[..., Any], model: Model, seed: int, meter: Meter, num_live: int, **settings: Any
) -> Any:
    likelihood = MeteredLikelihood(model, meter, num_live)
    return kind(
        lambda unit: float(likelihood(unit[None])[0]),
        # The map to the prior is compiled into the likelihood, which saves a call a point.
        lambda unit: unit,
        model.dimension,
        nlive=num_live,
        periodic=np.flatnonzero(periodic_axes(model)).tolist() or None,
        rstate=np.random.default_rng(seed),
        **settings,
    )


def _finish(static_sampler: Any) -> CubeRun:
    if not static_sampler.added_live:
        static_sampler.add_final_live(print_progress=False)
    return _as_run(static_sampler.results)


def _as_run(found: Any) -> CubeRun:
    return CubeRun(found.samples_u, found.logwt, found.logl, found.logz[-1], found.logzerr[-1], {})
