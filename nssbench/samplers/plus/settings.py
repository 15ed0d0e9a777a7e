"""The settings of `nss_plus`."""

import math
from typing import Any, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from nssbench.samplers.kernels.forms import Form
from nssbench.samplers.nested.settings import check_survivors
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.explore.explorer import Sizes
from nssbench.samplers.plus.modes.search import Thrift
from nssbench.samplers.sampler import Sampler


class Settings(Sampler):
    """What the user may set.

    Attributes:
        num_live: The live points, the paper's m. The numbers of chains and ascents grow with it.
        num_delete: How many of them each step replaces, the paper's k; by default two thirds.
        num_scouts: The points that keep small modes alive; by default a third of `num_live`.
        termination: The nested run stops when ln(remaining evidence / evidence so far) is below this.
        jumps, climbers, refine, gradients: False leaves that part out.
        max_passes: The most passes through all stages, each with longer chains than the last.
        tolerance: The error of ln Z to stop at, with no more points than that needs.
        slice_form: How a slice step's likelihood calls are laid out on the device.
        hints: Known peaks, or guesses at them, each shaped like a draw from the prior.
        costly: Whether to spend the sampler's own time to save calls, by walking on an emulator.
        planned_evals: The calls to finish within, which `planned` sets.
    """

    num_live: PositiveInt
    num_delete: PositiveInt | None
    num_scouts: NonNegativeInt | None
    termination: float
    jumps: bool
    climbers: bool
    refine: bool
    max_passes: PositiveInt
    # Like a budget, it is no part of a checkpoint's identity, which is made from the repr.
    tolerance: PositiveFloat | None = Field(None, repr=False)
    slice_form: Form = "auto"
    gradients: bool = True
    hints: list[Any] | None = None
    costly: bool = False
    planned_evals: PositiveInt | None = Field(None, exclude=True)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        check_survivors(self.num_live, self.num_delete or 1)
        if self.tolerance and not self.refine:
            raise ValueError("tolerance needs refine=true, as bridge sampling is what reaches it")
        if self.hints and not self.refine:
            raise ValueError("hints needs refine=true, as bridge sampling is what weighs them")
        if self.costly and not self.refine:
            raise ValueError("costly needs refine=true, as bridge sampling is what keeps ln Z exact")
        return self

    @property
    def goal(self) -> float | None:
        """The error of ln Z to stop at, if that does not depend on the run."""
        return self.tolerance or (tuning.COSTLY_TOLERANCE if self.costly else None)

    def allowance(self, share: float, spent: int = 0) -> float:
        """The count of calls at which that share of what `spent` leaves is gone, or infinity."""
        return spent + share * ((self.planned_evals or math.inf) - spent)

    def is_tight(self, dimension: int) -> bool:
        """Whether the plan is too small for a usual nested run."""
        return self.allowance(1) < tuning.TIGHT_PLAN * min(dimension, tuning.MAX_DIMENSION_FOR_SLICES)

    def tempers(self, num_smooth: int) -> bool:
        """Whether the first stage is tempered SMC, if so many coordinates have a gradient."""
        is_hurried = self.is_tight(num_smooth) and not self.costly
        return num_smooth > (tuning.MAX_EMULATED_IN_PLAN if is_hurried else tuning.MAX_DIMENSION_FOR_SLICES)

    def first_sizes(self, dimension: int) -> Sizes:
        """The first stage only has to find the posterior, so a run that saves calls needs few points."""
        size, wanted = min(dimension, tuning.MAX_DIMENSION_FOR_SLICES), float(self.num_live)
        if self.costly and not self.planned_evals:
            wanted = (
                max(tuning.COSTLY_LIVE, tuning.LIVE_PER_DIMENSION * dimension)
                * self.num_live
                / tuning.DEFAULT_LIVE
            )
        elif self.tolerance:
            wanted = tuning.LIVE_AT_A_TENTH * math.sqrt(max(0.1 / self.tolerance, 1))
            wanted = max(wanted, tuning.LIVE_PER_DIMENSION * dimension) * self.num_live / tuning.DEFAULT_LIVE
        # The depth of a posterior in nats, and the calls for a new point, are both about 10 + 3d.
        cost = (10 + 3 * size) * (tuning.EMULATED_CALLS if self.costly else 10 + 3 * size)
        affordable = self.allowance(tuning.EXPLORING_SHARE / 2) / cost
        return self.sizes.shrunk_to(max(min(wanted, affordable), tuning.LIVE_AT_A_TENTH, 3 * size))

    def thrift(self, dimension: int) -> Thrift:
        """How the search saves calls."""
        if not self.planned_evals:
            return Thrift(tuning.COSTLY_SEARCH, tuning.COSTLY_ASCENT_EVALS) if self.costly else Thrift()
        whole = tuning.PLAN_FOR_WHOLE_SEARCH * min(dimension, tuning.MAX_DIMENSION_FOR_SLICES)
        share = min(max(self.planned_evals / whole, tuning.COSTLY_SEARCH / 2), 1)
        return Thrift(share, self.allowance(tuning.ASCENDING_SHARE), self.allowance(tuning.SEARCHING_SHARE))

    @property
    def sizes(self) -> Sizes:
        """The largest that a run may have, once the settings are resolved."""
        assert self.num_delete is not None and self.num_scouts is not None
        return Sizes(self.num_live, self.num_delete, self.num_scouts)
