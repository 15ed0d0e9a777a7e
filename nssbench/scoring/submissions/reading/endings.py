"""Whether a text table that has no final line end was cut short inside its last number."""

import re
from collections.abc import Sequence

NUMBER = re.compile(r"[^\w.,]?(\d*)(?:[.,](\d*))?(?:[eEdD][+\-−]?(\d+))?")
MIN_OTHERS = 3
# Formats such as %g and repr leave out final zeros, so by chance a number may lack this many digits.
CHANCE_ZEROS = 2


def is_cut(last: str, others: Sequence[str]) -> bool:
    """Whether a cell is written as the start of a number like the others of its column, and not as one."""
    matches = [match.groups("") for cell in (*others, last) if (match := NUMBER.fullmatch(cell)) and cell]
    if not NUMBER.fullmatch(last) or not last or len(matches) <= MIN_OTHERS:
        return False
    *rest, (whole, decimals, exponent) = matches
    exponents = {len(each) for _, _, each in rest}
    if len(exponent) < min(exponents):
        return True
    if exponent:
        # No format that uses exponents only at need writes 1.5e-1.
        return exponent in ("0", "1", "2", "3") and 1 not in exponents
    places = {len(each) for _, each, _ in rest}
    if len(places) == 1 and any(each.endswith("0") for _, each, _ in rest):
        return len(decimals) < min(places)
    digits = min(len((first + second).lstrip("0")) for first, second, _ in rest)
    return len((whole + decimals).lstrip("0")) < digits - CHANCE_ZEROS
