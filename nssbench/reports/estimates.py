"""A number with its scatter, and how many digits of it are worth showing."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple


class Estimate(NamedTuple):
    """The mean and sample standard deviation of `size` values, and the error that one value states."""

    mean: float
    sd: float | None = None
    size: int = 1
    stated: float | None = None


def average(values: Sequence[float]) -> Estimate:
    return Estimate(statistics.mean(values), statistics.stdev(values) if values[1:] else None, len(values))


def largest(values: Sequence[float]) -> Estimate:
    return Estimate(max(values), size=len(values))


def root_mean_square(values: Sequence[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))


def significant(value: float, digits: int = 3) -> str:
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 <= int(exponent) < 5:
        return f"{float(f'{mantissa}e{exponent}'):.{max(0, digits - 1 - int(exponent))}f}"
    return f"{mantissa}e{int(exponent)}"


def show_mean(estimate: Estimate) -> str:
    return significant(estimate.mean)


def show_roughly(estimate: Estimate) -> str:
    return significant(estimate.mean, 2)


def show_score(estimate: Estimate) -> str:
    """The scatter to two digits, unless that would give the mean more than three."""
    size = max(abs(estimate.mean), estimate.sd or 0.0)
    if estimate.sd is None or not 1e-4 <= size < 1e5:
        return significant(estimate.mean) + (
            "" if estimate.sd is None else f" ± {significant(estimate.sd, 2)}"
        )
    return _fixed(estimate, min(_decimals(estimate.sd or size, 2), _decimals(size, 3)))


def show_nats(estimate: Estimate) -> str:
    """A log density, where decimals matter and leading digits do not."""
    error = estimate.sd or estimate.stated
    if max(abs(estimate.mean), error or 0.0) >= 1e9:
        return show_score(estimate)
    return _fixed(estimate, min(4, max(2, _decimals(error / 2, 1))) if error else 2)


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(value)))


def _fixed(estimate: Estimate, decimals: int) -> str:
    scatter = "" if estimate.sd is None else f" ± {estimate.sd:.{decimals}f}"
    return f"{estimate.mean:z.{decimals}f}{scatter}"
