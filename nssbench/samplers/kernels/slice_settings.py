"""The settings of the slice kernel, for every sampler that uses it."""

from typing import Literal

from pydantic import BaseModel, PositiveFloat, PositiveInt

from nssbench.model.model import Model
from nssbench.samplers.kernels.forms import ChosenForm, Form, choose_form
from nssbench.samplers.kernels.kernel import Kernel
from nssbench.samplers.kernels.slice import slice_kernel
from nssbench.samplers.kernels.slice_theory import optimal_whitened_width
from nssbench.samplers.kernels.slice_ticks import Caps

# Two ends, about one widening and two shrinks.
EVALS_PER_SLICE_STEP = 5


class SliceSettings(BaseModel):
    """The group of settings that a sampler with slice steps adds to its own.

    Attributes:
        width: The Mahalanobis length of the first bracket, or "optimal" for the cheapest in an ellipsoid.
        max_widths: The most widths that a bracket may span.
        max_shrinks: The most shrinks in a step, after which the move is null.
        slice_form: How the likelihood calls are laid out; see `nssbench.samplers.kernels.forms`.
    """

    width: PositiveFloat | Literal["optimal"]
    max_widths: PositiveInt
    max_shrinks: PositiveInt
    slice_form: Form = "auto"

    def chosen_form(self, model: Model, num_chains: int) -> ChosenForm:
        """Returns the form for this many chains that move together on the current device."""
        probes = Caps(self.max_widths, self.max_shrinks).probes_ahead
        return choose_form(self.slice_form, model, num_chains, probes)

    def slice_kernel(
        self, model: Model, num_steps: int, num_chains: int = 1, along_axes: bool = False
    ) -> Kernel:
        """Returns the kernel that takes `num_steps` steps with each of `num_chains` chains."""
        width = optimal_whitened_width(model.dimension) if self.width == "optimal" else self.width
        caps = Caps(self.max_widths, self.max_shrinks)
        return slice_kernel(model, num_steps, width, caps, self.chosen_form(model, num_chains), along_axes)
