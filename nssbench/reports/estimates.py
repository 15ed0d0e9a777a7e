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
    """Returns the values' mean, with their standard deviation if there are several."""
    return Estimate(statistics.mean(values), statistics.stdev(values) if values[1:] else None, len(values))


def largest(values: Sequence[float]) -> Estimate:
    """Returns the largest value."""
    return Estimate(max(values), size=len(values))


def tally(values: Sequence[float]) -> Estimate:
    """Returns how many values there are."""
    return Estimate(len(values), size=len(values))


def root_mean_square(values: Sequence[float]) -> float:
    """Returns the root of the mean square, without overflow."""
    return math.hypot(*values) / math.sqrt(len(values))


def plural(count: int, noun: str) -> str:
    """Returns a count with its noun, as in "1 seed" and "2 seeds"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(parts: Sequence[str]) -> str:
    """Returns the parts as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def significant(value: float, digits: int = 3) -> str:
    """Returns a number to this many digits, with an exponent only if it is very large or small."""
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 <= int(exponent) < 4:
        return f"{float(f'{mantissa}e{exponent}'):.{max(0, digits - 1 - int(exponent))}f}"
    return f"{mantissa}e{int(exponent)}"


def show_mean(estimate: Estimate) -> str:
    """Returns the mean alone, to three digits."""
    return significant(estimate.mean)


def show_roughly(estimate: Estimate) -> str:
    """Returns the mean alone, to two digits."""
    return significant(estimate.mean, 2)


def show_with_scatter(estimate: Estimate) -> str:
    """Returns the mean to three digits, and any sd to two."""
    return significant(estimate.mean) + ("" if estimate.sd is None else f" ± {significant(estimate.sd, 2)}")


def show_score(estimate: Estimate) -> str:
    """Returns mean ± sd, with the sd to two digits, or to one where the mean then has three or more."""
    size = max(abs(estimate.mean), estimate.sd or 0.0)
    if estimate.sd is None or not 1e-4 <= size < 1e5:
        return show_with_scatter(estimate)
    sd = estimate.sd or size
    return _fixed(
        estimate, sorted([_decimals(size, 3), _decimals(max(sd, size / 1e4), 1), _decimals(sd, 2)])[1]
    )


def show_nats(estimate: Estimate) -> str:
    """Returns mean ± sd of a logarithm such as ln Z, whose decimals matter however large it is."""
    error = estimate.stated if estimate.sd is None else estimate.sd
    if abs(estimate.mean) >= 1e9 or (error or 0.0) >= 1e3:
        return show_score(estimate)
    if error is None or error >= 0.02:
        return _fixed(estimate, 2)
    return _fixed(estimate, 4 if 0 < (estimate.sd or 0) < 0.002 else 3)


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(value)))


def _fixed(estimate: Estimate, decimals: int) -> str:
    scatter = "" if estimate.sd is None else f" ± {estimate.sd:.{decimals}f}"
    return f"{estimate.mean:z.{decimals}f}{scatter}"
