"""The settings that our nested samplers share with those of other libraries."""

from typing import ClassVar

from pydantic import PositiveInt

from nssbench.samplers.sampler import MovesInChains


class NestedSettings(MovesInChains):
    """`num_live` is the paper's m.

    A run stops when ln of the live points' mean likelihood times the remaining volume, less ln Z
    so far, falls below `termination`.
    """

    num_live: PositiveInt
    termination: float
    # A step's rough cost in likelihood calls, the sampler's own overhead included.
    evals_per_step: ClassVar[float] = 1

    def stored_points(self) -> float:
        return fewest_points(self.num_live, self.termination)

    def expected_evals(self, dimension: int, nats: float) -> float:
        return self.num_live * (nats - self.termination) * self.chain_length(dimension) * self.evals_per_step


def fewest_points(num_live: int, termination: float) -> float:
    """Even on a flat likelihood the volume must shrink by e to the power `termination`."""
    return num_live * (1 + max(-termination, 0))


def check_survivors(num_live: int, num_delete: int) -> None:
    if num_delete >= num_live:
        raise ValueError(
            f"num_delete={num_delete} leaves no survivor among num_live={num_live}; "
            "lower num_delete, to a tenth of num_live for example"
        )
