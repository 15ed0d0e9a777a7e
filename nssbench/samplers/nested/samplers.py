"""The nested samplers: one outer loop, each with its own inner kernel."""

import math
from typing import Literal, Self

from pydantic import PositiveFloat, PositiveInt, model_validator

from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.samplers.driver.algorithm import Algorithm
from nssbench.samplers.kernels import reflective
from nssbench.samplers.kernels.chain_settings import InnerChains
from nssbench.samplers.kernels.kernel import Kernel, check_cloud_size
from nssbench.samplers.kernels.metropolis import random_walk_kernel
from nssbench.samplers.kernels.slice_settings import EVALS_PER_SLICE_STEP, SliceSettings
from nssbench.samplers.nested.loop import nested_sampling
from nssbench.samplers.nested.settings import NestedSettings, check_survivors
from nssbench.samplers.planning import Sizing

# A plan replaces this share of the live points at a step. It wastes 1% of the calls, and fills the batches.
PLANNED_DELETIONS = 0.25


class InBatches(NestedSettings):
    """A nested sampler on our driver, which replaces a batch of points at each step.

    Attributes:
        num_delete: The points that one outer step replaces, the paper's k.
        replay: Whether to run a pilot, and then take the result from a fresh run of the same length.
    """

    num_delete: PositiveInt
    replay: bool

    @model_validator(mode="after")
    def _leaves_survivors(self) -> Self:
        check_survivors(self.num_live, self.num_delete)
        return self

    def forewarnings(self, model: Model) -> list[Notice]:
        return check_cloud_size("num_live", self.num_live, model.dimension)


class Nested(InnerChains, InBatches):  # type: ignore[misc]
    """A nested sampler of ours. A subclass supplies the `kernel` that moves the copies of survivors."""

    thrift = 0.35

    def build(self, model: Model) -> Algorithm:
        sizes = self.num_live, self.num_delete, self.termination
        return nested_sampling(model, self.chains(model), *sizes, self.as_published)

    def sizing(self, dimension: int, nats: float) -> Sizing:
        # The run goes on past the bulk of the posterior, which is about √d nats wide.
        depth = nats + math.sqrt(dimension) + max(-self.termination, 0)
        steps = depth / -math.log1p(-PLANNED_DELETIONS)
        return self.sizing_of_chains(dimension, steps, PLANNED_DELETIONS * self.evals_per_step)

    def sized(self, population: int) -> Self:
        sizes = {"num_live": population, "num_delete": round(PLANNED_DELETIONS * population)}
        return self.model_copy(update=sizes | {"is_paced": self.chooses_length})


class NSS(Nested, SliceSettings):  # type: ignore[misc]
    """Nested Slice Sampling, whose inner steps are hit-and-run slice steps."""

    evals_per_step = EVALS_PER_SLICE_STEP
    has_batches = True

    def for_device(self, model: Model, batch_size: int) -> Self:
        return self.model_copy(update={"slice_form": self.chosen_form(model, batch_size * self.num_delete)})

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        return self.slice_kernel(model, num_steps, self.num_delete, not self.as_published)


class RandomWalk(Nested):
    """Nested sampling with a Gaussian random walk.

    Attributes:
        covariance_scale: The proposal's covariance over that of the live points. None means 2.38²/d.
    """

    covariance_scale: PositiveFloat | None
    published_steps_per_dimension = 5
    has_batches = True

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        return random_walk_kernel(model, num_steps, self.covariance_scale, not self.as_published)


class Reflective(Nested):
    """Nested sampling whose inner steps are trajectories that reflect off the contour.

    Attributes:
        rule: The function in `nssbench.samplers.kernels.reflective` that takes a trajectory one stride on.
        trajectory_length: The strides in a trajectory. Each trajectory has a fresh velocity.
    """

    rule: Literal["galilean", "galilean_2019", "reflective_slice"]
    trajectory_length: PositiveInt
    published_steps_per_dimension = 25
    needs_gradient = True
    has_batches = True
    # Eight strides, each with two to four probes and a gradient.
    evals_per_step = 32

    def moves_unconstrained(self, model: Model) -> bool:
        # The gradient only turns a stride, so a trajectory can stay in the prior's own coordinates.
        return model.is_fragile

    def forewarnings(self, model: Model) -> list[Notice]:
        # Its velocities are isotropic, so it needs no covariance.
        return []

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        rule = getattr(reflective, self.rule)
        return reflective.reflective_kernel(model, rule, num_steps, self.trajectory_length)
