"""The errors that bad input raises."""

import difflib
from collections.abc import Iterable


class UsageError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class MissingPackage(UsageError):
    """An optional package is not installed. A study leaves that row empty, and says why."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> UsageError:
    """The error for a misspelt name, with the nearest known one."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return UsageError(f"Unknown {kind} '{name}'. {hint}Known: {', '.join(names) or 'none'}.")


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
