"""The errors that bad input raises."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from pydantic import ValidationError

Made = TypeVar("Made")


class UsageError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class MissingPackage(UsageError):
    """An optional package is not installed. A study leaves that row empty, and says why."""


class CannotPlan(UsageError):
    """A sampler cannot finish within `planned_evals`. A sweep leaves that row empty, and says why."""


class BadPriorDraws(UsageError):
    """A sampler cannot start from its draws of the prior. The precision, or one part, may be the cause."""


class NotCertified(RuntimeError):
    """`certify` gives no truth. The message says what differs, and what more time would do.

    Attributes:
        estimates: Those of the two methods, if they have got so far.
    """

    def __init__(self, message: str, estimates: tuple[Any, ...] = ()) -> None:
        super().__init__(message)
        self.estimates = estimates


def unknown_name(kind: str, name: object, known: Iterable[str]) -> UsageError:
    """The error for a misspelt name, with the nearest known one."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return UsageError(f"Unknown {kind} '{name}'. {hint}Known: {', '.join(names) or 'none'}.")


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def validated(make: Callable[..., Made], values: Mapping[str, Any], kind: str = "option") -> Made:
    """Returns `make(**values)`. If pydantic refuses a value, raises UsageError and calls it this `kind`."""
    from pydantic import ValidationError

    try:
        return make(**values)
    except ValidationError as error:
        raise UsageError(f"Impossible {kind}: {describe(error)}.") from None


def describe(error: "ValidationError") -> str:
    """The first fault as one line. A union reports each of its options, which are joined."""
    first, *_ = faults = error.errors()
    if not first["loc"]:
        return first["msg"].removeprefix("Value error, ")
    if first["type"].startswith("missing"):
        return f"{first['loc'][0]} needs a value"
    demands = [
        fault["msg"].removeprefix("Input ") for fault in faults if fault["loc"][:1] == first["loc"][:1]
    ]
    return f"{first['loc'][0]}={first['input']!r} {' or '.join(demands)}"
