"""Targets and samplers, built from their names and settings."""

import pkgutil
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic

from nssbench.errors import UsageError, first_line, unknown_name
from nssbench.runners import catalog
from nssbench.targets.target import Target

if TYPE_CHECKING:
    from nssbench.samplers.sampler import Sampler


def load_target(name: str, /, **settings: Any) -> Target:
    """A built-in target, or with "model.py:name" a Target in a file, or a function that returns one."""
    if user_file(name):
        return _load_from_file(name, settings)
    factory = pydantic.validate_call(pkgutil.resolve_name(catalog.entry("target", name).factory))
    return _build(name, factory, catalog.with_defaults("target", name, settings))


def load_sampler(name: str, settings: Mapping[str, Any]) -> "Sampler":
    factory = pkgutil.resolve_name(catalog.entry("sampler", name).factory)
    return _build(name, factory, catalog.with_defaults("sampler", name, settings))


def user_file(name: str) -> Path | None:
    """The file that a target's name points to, or None for a built-in one."""
    if name.endswith(".py"):
        raise UsageError(f"Say which target in {name} to use, as in target={name}:my_target.")
    path, colon, _ = name.rpartition(":")
    if colon and not Path(path).is_file():
        raise UsageError(f"There is no file {path}. Name a target of your own as target=model.py:my_target.")
    return Path(path) if colon else None


def _load_from_file(name: str, settings: dict[str, Any]) -> Target:
    path, _, attribute = name.rpartition(":")
    try:
        members = runpy.run_path(path)
        if attribute not in members:
            candidates = [
                key for key, value in members.items() if isinstance(value, Target) or callable(value)
            ]
            raise unknown_name(f"name in {path}:", attribute, candidates)
        found = members[attribute]
        target = found(**settings) if callable(found) else found
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(
            f"Loading {name} raised {first_line(error)}. Fix the file or the settings."
        ) from error
    if not isinstance(target, Target):
        raise UsageError(f"{name} gives a {type(target).__name__}. It must give an nssbench.Target.")
    if settings and not callable(found):
        raise UsageError(f"{name} is a Target and takes no settings. Make it a function that returns one.")
    return target


def _build(name: str, factory: Callable[..., Any], settings: dict[str, Any]) -> Any:
    try:
        return factory(**settings)
    except pydantic.ValidationError as error:
        raise UsageError(f"Impossible setting of {name}: {describe(error)}.") from None


def describe(error: pydantic.ValidationError) -> str:
    """The first fault as one line. A union reports each of its options, which are joined."""
    first, *_ = faults = error.errors()
    if not first["loc"]:
        return first["msg"].removeprefix("Value error, ")
    demands = [
        fault["msg"].removeprefix("Input ") for fault in faults if fault["loc"][:1] == first["loc"][:1]
    ]
    return f"{first['loc'][0]}={first['input']!r} {' or '.join(demands)}"
