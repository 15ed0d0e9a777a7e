"""Targets and samplers, built from their names and settings."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pydantic

from nssbench.config import catalog
from nssbench.config.catalog import Choice
from nssbench.config.user_code import bind_settings, loaded
from nssbench.errors import UsageError, first_line, validated
from nssbench.targets.target import Target

if TYPE_CHECKING:
    from nssbench.samplers.sampler import Sampler


def build_target(choice: Choice) -> Target:
    """Returns the target of a resolved choice, running the user's code if it names any."""
    name, settings = choice.name, choice.settings
    if choice.is_users:
        with loaded(choice.factory) as found:
            if callable(found):
                bind_settings(name, found, settings)
            elif settings:
                raise UsageError(f"{name} takes no settings. Make it a function that returns a Target.")
            target = found(**settings) if callable(found) else found
    else:
        from nssbench.model.compiling import on_the_cpu

        make = _built_in(choice.factory, _is_targets_factory)
        checked = pydantic.validate_call(config={"allow_inf_nan": False})(make)
        # Its data are then the same on every machine, and a run on the CPU leaves a GPU alone.
        with on_the_cpu():
            target = validated(checked, settings, f"setting of {name}")
    if not isinstance(target, Target):
        raise UsageError(f"{name} gives a {type(target).__name__}. It must give an nssbench.Target.")
    return target


def load_sampler(sampler: str | Callable[..., Any] | Choice, settings: Mapping[str, Any]) -> "Sampler":
    """Builds a sampler.

    Args:
        sampler: A name, the user's function or class, or a choice that is resolved already.
        settings: Those that differ from the defaults. A choice has its own.
    """
    if callable(sampler):
        return _users_sampler(getattr(sampler, "__name__", "The sampler"), sampler, dict(settings))
    if not isinstance(sampler, str | Choice):
        raise UsageError(f"The sampler is a {type(sampler).__name__}. Pass a name, a function or a class.")
    choice = sampler if isinstance(sampler, Choice) else catalog.choose("sampler", sampler, settings)
    if not choice.is_users:
        from nssbench.samplers.sampler import Sampler

        make = _built_in(choice.factory, lambda found: inspect.isclass(found) and issubclass(found, Sampler))
        return validated(make, choice.settings, f"setting of {choice.name}")
    with loaded(choice.factory) as found:
        return _users_sampler(choice.name, found, choice.settings)


def _users_sampler(name: str, found: Any, settings: dict[str, Any]) -> "Sampler":
    from nssbench.samplers.plugin.sampler import Plugin
    from nssbench.samplers.sampler import Sampler

    if inspect.isclass(found):
        if issubclass(found, Sampler):
            return validated(found, settings, f"setting of {name}")
        if not _takes(getattr(found, "sample", None), "self", "problem", "seed"):
            raise UsageError(f"{name} cannot sample. Give the class a method sample(self, problem, seed).")
        make: Callable[..., Any] = found
        return Plugin(
            function=lambda problem, seed: make(**settings).sample(problem, seed),
            settings=bind_settings(name, found, settings),
        )
    if not _takes(found, "problem", "seed"):
        raise UsageError(f"{name} cannot sample. Make it a function of (problem, seed) and its settings.")
    return Plugin(
        function=lambda problem, seed: found(problem, seed, **settings),
        settings=bind_settings(name, found, settings, skip=2),
    )


def _takes(function: Any, *arguments: str) -> bool:
    try:
        inspect.signature(function).bind_partial(*arguments)
    except (TypeError, ValueError):
        return False
    return True


def _is_targets_factory(found: Any) -> bool:
    function = getattr(found, "func", found)
    return inspect.isfunction(function) and inspect.get_annotations(function).get("return") is Target


def _built_in(factory: str, fits: Callable[[Any], bool]) -> Any:
    try:
        found = pkgutil.resolve_name(factory)
    except (ImportError, AttributeError, ValueError) as error:
        raise UsageError(f"Cannot load {factory} ({first_line(error)}). Check the `_target_`.") from error
    if not fits(found):
        raise UsageError(f"{factory} is not of this file's group. Check the `_target_`.")
    return found
