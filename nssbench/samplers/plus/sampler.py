"""`nss_plus`: passes of nested sampling, each refined by bridge sampling, until two estimates agree."""

import dataclasses
import time
from typing import NamedTuple, Self

import numpy as np
from jax import Array
from pydantic import NonNegativeInt, PositiveInt, model_validator

from nssbench.result import Result, Seconds
from nssbench.samplers.driver import Control, Trace
from nssbench.samplers.model import Model
from nssbench.samplers.nested.samplers import check_survivors
from nssbench.samplers.plus.engine import Account, Engine, OutOfBudget
from nssbench.samplers.plus.mixture import max_modes
from nssbench.samplers.plus.refine import Refinement, refine, DEBUG
from nssbench.samplers.sampler import Sampler

GROWTH = 3
AGREEMENT = 3.0


class Pass(NamedTuple):
    nested: Result
    refinement: Refinement | None = None

    @property
    def refined(self) -> Refinement | None:
        """The refinement, if it can be trusted."""
        assert self.nested.log_z_error is not None
        is_better = self.refinement and self.refinement.error < max(self.nested.log_z_error, 0.1)
        return self.refinement if is_better else None

    @property
    def estimate(self) -> tuple[float, float]:
        if refined := self.refined:
            return refined.window.log_z, refined.error
        return self.nested.log_z, self.nested.log_z_error


def agree(first, second) -> bool:
    return abs(first[0] - second[0]) <= AGREEMENT * np.hypot(first[1], second[1])


class NSSPlus(Sampler):
    num_live: PositiveInt
    num_delete: PositiveInt | None
    num_scouts: NonNegativeInt | None
    termination: float
    jumps: bool
    refine: bool
    max_passes: PositiveInt

    @model_validator(mode="after")
    def _leaves_survivors(self) -> Self:
        check_survivors(self.num_live, self.num_delete or 1)
        return self

    def resolve(self, model: Model) -> Self:
        num_scouts = self.num_live // 4 if self.num_scouts is None else self.num_scouts
        return self.model_copy(update={"num_delete": self.num_delete or self.num_live // 2, "num_scouts": num_scouts})

    def expected_evals(self, dimension: int, nats: float) -> float:
        return self.num_live * (nats + 20) * 4 * dimension

    def sample(self, model: Model, key: Array, control: Control) -> Result:
        started = time.perf_counter()
        sizes = (self.num_live, self.num_delete, self.num_scouts, self.termination, self.jumps)
        is_new = (Engine, sizes) not in model.compiled
        if is_new:
            model.compiled[Engine, sizes] = Engine(model, *sizes)
        engine, compile_seconds = model.compiled[Engine, sizes], (time.perf_counter() - started) * is_new
        account, passes = Account(key, control), []
        for index in range(self.max_passes):
            rounds = GROWTH**index
            trace = account.run(engine.nested, np.int32(rounds))
            nested = engine.nested.algorithm.finish(trace.state, trace.outputs)
            guide = trace.state.tuning
            c = trace.counts
            if DEBUG: print("  nested", round(nested.log_z,3), round(nested.log_z_error,3), "steps",c["steps"], "evals",c["likelihood_evals"], "jumps", c["jumps"], round(c["accepted_jumps"]/max(c["jumps"],1),3), "slices", c["slice_steps"], "modes", guide.most_modes, round(trace.seconds,2), round(account.seconds,2))
            now = Pass(nested, refine(engine, account, nested, guide.scouts.position, guide.scale, rounds))
            passes.append(now)
            if now.refined and now.refined.has_mixed and agree(now.estimate, (nested.log_z, nested.log_z_error)):
                break
            if index and agree(now.estimate, passes[-2].estimate):
                break
        result = dataclasses.replace(nested)
        if now.refined:
            w = now.refined.window
            result = Result(np.concatenate(w.positions), w.log_weights.ravel(), w.ess, *now.estimate)
        result.samples = engine.to_samples(result.samples)
        result.likelihood_evals = account.counts.pop("likelihood_evals")
        result.diagnostics = dict(account.counts) | {"nested_log_z": nested.log_z, "nested_log_z_error": nested.log_z_error, "passes": len(passes), "refined": bool(now.refined)}
        result.seconds = Seconds(compile_seconds, account.seconds)
        return result
