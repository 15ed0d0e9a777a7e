"""The settings of the inner chains, which the paper's nested and SMC samplers share."""

import math
from typing import Annotated, ClassVar, Self

from pydantic import Field, PositiveInt

from nssbench.model.model import Model
from nssbench.samplers.kernels.forgetting import until_forgotten
from nssbench.samplers.kernels.kernel import MIN_POINTS_PER_DIMENSION, Kernel
from nssbench.samplers.planning import Sizable, Sizing

# For estimates of cost only.
USUAL_ROUNDS = 4
# A planned chain runs in pieces, and the shortest has about this many of them, and as many steps or more.
PIECES = 3
# With fewer points than this, the stated errors do not hold in any dimension.
MIN_POPULATION = 32


class InnerChains(Sizable):
    """A sampler that moves its population by chains. A subclass supplies their `kernel`.

    Attributes:
        as_published: Whether to run the paper's algorithm to the letter, with its faults.
        num_steps: The length of a chain, the paper's p.
        steps_per_dimension: Where `num_steps` is None, it is this multiple of the dimension.
        max_rounds: Where both are None the run chooses the length, as 2 to this many times the paper's.
    """

    as_published: bool = False
    num_steps: PositiveInt | None
    steps_per_dimension: PositiveInt | None
    max_rounds: Annotated[int, Field(ge=2)] = 6
    published_steps_per_dimension: ClassVar[int] = 1

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        """Returns the kernel that moves each chain by `num_steps` steps."""
        raise NotImplementedError

    def published_length(self, dimension: int) -> int:
        """Returns the steps of the paper's chains in this dimension."""
        return self.published_steps_per_dimension * dimension

    @property
    def chooses_length(self) -> bool:
        """Whether the run chooses the length of its chains."""
        return not (self.as_published or self.num_steps or self.steps_per_dimension)

    def chain_length(self, dimension: int) -> int:
        """Returns the steps of a chain in this dimension, or of one round of it if the run chooses."""
        return (
            self.num_steps or (self.steps_per_dimension or 0) * dimension or self.published_length(dimension)
        )

    def expected_length(self, dimension: int) -> int:
        """Returns the rough number of steps in a whole chain."""
        return self.chain_length(dimension) * (USUAL_ROUNDS if self.chooses_length else 1)

    def shortest_length(self, dimension: int) -> int:
        """Returns the steps of the shortest chain that a plan chooses."""
        return max(self.published_length(dimension), PIECES)

    def piece_length(self, dimension: int) -> int:
        """Returns the steps by which a pace lengthens or shortens a chain."""
        return math.ceil(self.shortest_length(dimension) / PIECES)

    def sizing_of_chains(self, dimension: int, steps: float, evals_per_step: float) -> Sizing:
        """Returns the `sizing` of so many outer steps, given what a kernel step costs for each point."""
        one_round = self.chain_length(dimension)
        lengths = (
            (self.shortest_length(dimension) / one_round, self.max_rounds) if self.chooses_length else ()
        )
        smallest = max(MIN_POPULATION, MIN_POINTS_PER_DIMENSION * dimension)
        return Sizing(smallest, steps, one_round * evals_per_step, *lengths)

    def resolve(self, model: Model) -> Self:
        num_steps = None if self.chooses_length else self.chain_length(model.dimension)
        return super().resolve(model).model_copy(update={"num_steps": num_steps})

    def chains(self, model: Model) -> Kernel:
        """Returns the kernel of a whole chain."""
        num_steps = self.chain_length(model.dimension)
        if self.is_paced:
            piece = self.piece_length(model.dimension)
            return until_forgotten(self.kernel(model, piece), model.dtype, self.max_rounds, piece / num_steps)
        kernel = self.kernel(model, num_steps)
        return until_forgotten(kernel, model.dtype, self.max_rounds) if self.chooses_length else kernel
