"""The way from the settings of `nss_plus` to a result."""

import functools
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from nssbench.errors import UsageError
from nssbench.model.compiling import compile_seconds
from nssbench.model.gradients import has_gradient
from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.result import Result, Seconds
from nssbench.samplers.driver.algorithm import Control
from nssbench.samplers.driver.host_loop import run_on_host
from nssbench.samplers.driver.ledger import Ledger
from nssbench.samplers.kernels.forms import choose_form
from nssbench.samplers.kernels.kernel import check_cloud_size
from nssbench.samplers.nested.settings import fewest_points
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.advice import Adviser
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.explorer import Sizes
from nssbench.samplers.plus.kernels.slice import LAYOUTS
from nssbench.samplers.plus.report import has_estimate, report
from nssbench.samplers.plus.run import Run
from nssbench.samplers.plus.settings import Settings


class NSSPlus(Settings):
    """The default sampler: it explores, finds the modes, and weighs each by bridge sampling."""

    def space(self, model: Model, noncentred: tuple[int, ...] = ()) -> Model:
        """A uniform prior keeps its own coordinates, as a map to ℝᵈ would only bend the likelihood."""
        space = model if model.is_box and not self._may_temper(model) else model.unconstrained or model
        space = model.recasting(space, noncentred) if model.recasting else space
        return space.unrolled or space

    def with_flat_points(self, flatten: Callable[[str, Any], list[float]]) -> Self:
        hints = [flatten(f"hints[{number}]", hint) for number, hint in enumerate(self.hints or [])]
        return self.model_copy(update={"hints": hints or None})

    def resolve(self, model: Model) -> Self:
        num_delete = self.num_delete or 2 * self.num_live // 3
        num_scouts = self.num_live // 3 if self.num_scouts is None else self.num_scouts
        return self.model_copy(update={"num_delete": num_delete, "num_scouts": num_scouts})

    def planned(self, model: Model, evals: int) -> Self:
        size = min(model.dimension, tuning.MAX_DIMENSION_FOR_SLICES)
        if evals < (least := tuning.LEAST_PLAN * (size + 2)):
            raise UsageError(
                f"planned_evals={evals} is too few for nss_plus in {model.dimension} dimensions. "
                f"Give at least {least:,}."
            )
        if not self.refine:
            raise UsageError("planned_evals needs refine=true, as the last stage is what uses up the plan.")
        plan = self.model_copy(update={"planned_evals": evals})
        emulates = plan.is_tight(model.dimension) and not plan._may_temper(model)
        return plan.model_copy(update={"costly": self.costly or emulates})

    def forewarnings(self, model: Model) -> list[Notice]:
        return [] if self._may_temper(model) else check_cloud_size("num_live", self.num_live, model.dimension)

    def stored_points(self) -> float:
        return fewest_points(self.num_live, self.termination) + self.num_live * tuning.MAX_KEPT_MOVES / 2

    def expected_evals(self, dimension: int, nats: float) -> float:
        # With gradients, the calls hardly grow beyond the dimension at which tempering takes over.
        size = (
            min(dimension, tuning.MAX_DIMENSION_FOR_SLICES) if self.gradients and self.refine else dimension
        )
        return self.num_live * (nats + 20) * 4 * size

    def sample(self, model: Model, key: Array, control: Control) -> Result:
        compiled_before = compile_seconds()

        @functools.cache
        def device_for(sizes: Sizes, noncentred: tuple[int, ...]) -> Device:
            space, size = (
                self.space(model, noncentred),
                max(sizes.num_delete + sizes.num_scouts, tuning.MIN_BATCH),
            )
            parts = model.recasting.centred_parts if model.recasting else np.full(space.dimension, -1)
            form = choose_form(self.slice_form, space, size, LAYOUTS["ahead"][0])
            return Device(space, size, form, np.where(np.isin(parts, noncentred), -1, parts))

        run = Run(self, device_for, self.first_sizes(model.dimension))
        trace = run_on_host(
            run, self._control(control, run.first_sizes, model), saves_the_end=bool(self.goal)
        )
        started, rng = time.perf_counter() - compile_seconds(), np.random.default_rng(control.seed)
        device, evals = run.device(trace.state), trace.counts["likelihood_evals"]
        is_plan_over = (
            not trace.finished and evals < control.max_evals and trace.seconds < control.max_seconds
        )
        is_finished = trace.finished or (is_plan_over and has_estimate(trace.state))
        device.ledger = Ledger()
        result = report(rng, device, trace.state, is_finished, self.tolerance, bool(self.planned_evals))
        if is_plan_over and not is_finished:
            text = f"planned_evals={self.planned_evals} was too few, so the result is partial. Raise it."
            result.warnings.append(Notice("budget", text))
        trace.counts["device_calls"] += device.counts["device_calls"]
        analysis = time.perf_counter() - compile_seconds() - started
        result.seconds = Seconds(compile_seconds() - compiled_before, trace.seconds, analysis)
        result.status = "ok" if is_finished else "budget"
        result.likelihood_evals = trace.counts.pop("likelihood_evals")
        result.gradient_evals = trace.counts.pop("gradient_evals", 0)
        if result.diagnostics["first_stage"] == "nested" and self._may_temper(model):
            result.warnings += check_cloud_size("num_live", self.num_live, model.dimension)
        if result.diagnostics["estimator"] == "bridge":
            # A poor covariance in the nested run has no part in the bridge's estimate.
            trace.counts.pop("thin_steps", None)
        trace.counts.pop("host_leaps", None)
        result.diagnostics |= trace.counts
        return result

    def _control(self, control: Control, sizes: Sizes, model: Model) -> Control:
        """The runner's, with what a plan or a costly likelihood adds to it."""
        if self.costly and model.calls_host and control.checkpoint:
            control.checkpoint.interval = 0
        if model.calls_host and not (self.costly or self.planned_evals):
            control = control._replace(progress=Adviser(control.progress))
        # A run stops after the batch that reaches its limit, and a host function was also called to check it.
        batch = max(sizes.num_delete + sizes.num_scouts, tuning.MIN_GRADIENT_BATCH)
        margin = (
            batch * LAYOUTS[choose_form(self.slice_form, model, batch, LAYOUTS["ahead"][0])][0]
            + tuning.PLAN_MARGIN
        )
        return control._replace(max_evals=min(control.max_evals, self.allowance(1) - margin))

    def _may_temper(self, model: Model) -> bool:
        return self.gradients and self.refine and self.tempers(model.dimension) and has_gradient(model)
