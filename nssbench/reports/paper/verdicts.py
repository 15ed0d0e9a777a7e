"""Whether two numbers differ by more than their errors allow."""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from scipy import special

from nssbench.reports.estimates import Estimate, root_mean_square

# The chance that two equal things are said to differ.
SIGNIFICANCE = 0.01
# With one degree of freedom a difference would have to exceed 64 errors.
MIN_DOF = 2
# Errors too wide to tell apart two values this far from each other prove nothing.
CLOSE_RATIO = 1.5
CLOSE_NATS = 1.0


class Verdict(StrEnum):
    """How one of the paper's numbers or claims stands against our runs."""

    AGREES = "agrees"
    DIFFERS = "differs"
    PAPER_MISSES = "paper differs from the truth"
    NOT_COMPARABLE = "not comparable"

    @property
    def tone(self) -> str:
        """How the page colours it."""
        return dict(zip(Verdict, ("good", "bad", "odd", "neutral"), strict=True))[self]


class Error(NamedTuple):
    """A standard error, and the degrees of freedom behind it: infinite if it is known."""

    size: float
    dof: float = math.inf

    def times(self, factor: float) -> "Error":
        """Returns the error of a value that is multiplied by this factor."""
        return Error(self.size * factor, self.dof)


def scatter(*estimates: Estimate) -> Error | None:
    """Returns the scatter of one run, pooled: if the estimates are of the same thing, they share it.

    With too few seeds, the errors that the runs state stand in.
    """
    known = [(estimate.sd, estimate.size - 1) for estimate in estimates if estimate.sd is not None]
    dof = sum(dof for _, dof in known)
    if dof >= MIN_DOF:
        return Error(math.hypot(*(sd * math.sqrt(share / dof) for sd, share in known)), dof)
    stated = [estimate.stated for estimate in estimates if estimate.stated is not None]
    return Error(root_mean_square(stated)) if stated else None


def difference_error(first: Estimate, second: Estimate) -> Error | None:
    """Returns the standard error of the difference of two means, or None if their scatter is unknown."""
    pooled = scatter(first, second)
    return pooled and pooled.times(math.sqrt(1 / first.size + 1 / second.size))


def tolerance(*errors: Error, sides: int = 2) -> float:
    """Returns how far chance takes a difference with these independent errors, by Satterthwaite's t."""
    total = math.hypot(*(error.size for error in errors))
    if total == 0:
        return 0.0
    inverse_dof = sum((error.size / total) ** 4 / error.dof for error in errors)
    dof = 1 / inverse_dof if inverse_dof else math.inf
    return float(special.stdtrit(dof, 1 - SIGNIFICANCE / sides)) * total


def is_close(first: float, second: float) -> bool:
    """Returns whether two values are within a factor of CLOSE_RATIO."""
    return abs(first - second) <= (CLOSE_RATIO - 1) * min(abs(first), abs(second))


def misses(estimate: Estimate, spread: Error | None, truth: Estimate, rounding: float = 0.0) -> bool | None:
    """Returns whether a mean of runs with this scatter is off the truth, or None with no scatter."""
    if spread is None:
        return None
    limit = tolerance(spread.times(estimate.size**-0.5), Error(truth.stated or 0.0)) + rounding
    return abs(estimate.mean - truth.mean) > limit


def chance_of(scaled_misses: Sequence[float]) -> float:
    """Returns the p-value of a χ² test of misses, each in units of its stated error."""
    return float(special.chdtrc(len(scaled_misses), sum(miss**2 for miss in scaled_misses)))


def within_errors(scaled_misses: Sequence[float]) -> bool:
    """Returns whether such misses pass that test."""
    return chance_of(scaled_misses) > SIGNIFICANCE
