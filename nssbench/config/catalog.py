"""The YAML files under `presets/` and in the user's folder: which names exist, and their settings.

Imports neither JAX nor NumPy.
"""

import functools
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from nssbench.config.interpolation import interpolate
from nssbench.config.limits import MAX_DEPTH
from nssbench.config.sources import is_reference, locate, sampled_code
from nssbench.config.user_yaml import read_yaml
from nssbench.errors import UsageError, unknown_name

PRESETS = Path(__file__).parents[1] / "presets"
DEFAULT_SAMPLER = "nss_plus"
GROUPS = {"target": "Targets", "sampler": "Samplers", "study": "Studies", "profile": "Profiles"}
# Settings that a command line or a study may give without their group.
SHORTHANDS = {"tolerance": "sampler.tolerance"}
# In the environment, so that worker processes see the folder too.
FOLDER_VARIABLE = "NSSBENCH_CONFIG_DIR"
# What an `_about_` says of the code, and so holds for every file that names it, with the values to assume.
# `nats` is a target's depth and `microseconds` its cost; `library` is the optional package that a peer runs.
ABOUT_CODE = {"nats": 30, "microseconds": 1.0, "library": None}


class Definition(NamedTuple):
    """What a YAML file says of a target, a sampler or a measurement.

    Attributes:
        factory: What builds it: a dotted path in this package, or the user's `file.py:name` or `module:name`.
        about: Its `_about_`, which always has a label.
        defaults: Its settings.
    """

    factory: str
    about: dict[str, Any]
    defaults: dict[str, Any]


@dataclass(frozen=True)
class Choice:
    """An entry as it was asked for: by this name, and with these values of all its settings."""

    name: str
    factory: str
    about: dict[str, Any]
    settings: dict[str, Any]

    @property
    def is_users(self) -> bool:
        """Whether the user's own code builds it."""
        return is_reference(self.factory)

    @functools.cached_property
    def model_settings(self) -> dict[str, Any]:
        """A target's settings, less those that its code uses only to say how samples are scored."""
        spare: Collection[str] = ()
        # A file that is missing is reported when the target is loaded.
        with suppress(UsageError):
            spare = sampled_code(locate(self.factory)).settings if self.is_users and self.settings else ()
        return {key: value for key, value in self.settings.items() if key not in spare}


@contextmanager
def user_folder(folder: str | None) -> Iterator[None]:
    """Adds the files under a folder's target/, sampler/, study/ and profile/ to the built-in ones."""
    before = os.environ.get(FOLDER_VARIABLE, "")
    os.environ[FOLDER_VARIABLE] = os.path.abspath(os.path.expanduser(folder)) if folder else before
    try:
        if (root := _user_root()) and not sum(len(_user_files(group)) for group in GROUPS):
            raise UsageError(f"{root} holds no configuration. Put yours in {root / 'target' / 'NAME.yaml'}.")
        yield
    finally:
        os.environ[FOLDER_VARIABLE] = before


def names(group: str) -> list[str]:
    """Returns the names in a group such as "target", both ours and the user's."""
    return sorted(_built_in_files(group) | _user_files(group))


def is_built_in(group: str, name: str) -> bool:
    """Returns whether the name's file comes with the package."""
    return name in _built_in_files(group)


def path(group: str, name: str) -> Path:
    """Returns a name's file, or raises UsageError with the nearest known name."""
    if found := _built_in_files(group).get(name) or _user_files(group).get(name):
        return found
    raise unknown_name(group, name, names(group))


def read(group: str, name: str) -> dict[str, Any]:
    """Returns the content of a name's file, with what it inherits. The caller must not change it."""
    return _read_built_in(path(group, name)) if is_built_in(group, name) else _read_users(group, name, (), {})


def summary(group: str, name: str) -> str:
    """Returns a name's description in one line, or else its file's path."""
    config = read(group, name)
    return str((config.get("_about_") or config).get("summary", path(group, name)))


def entry(group: str, name: str) -> Definition:
    """Returns what is known of a name. Code that is named directly has no file, and so no defaults."""
    about = ABOUT_CODE | {"label": name}
    if is_reference(name):
        return Definition(name, about, {})
    defaults = dict(read(group, name))
    own_about, factory = defaults.pop("_about_", None) or {}, defaults.pop("_target_", None)
    if not isinstance(factory, str):
        raise UsageError(f"{path(group, name)} does not say what builds it. Add `_target_: file.py:name`.")
    if not is_built_in(group, name):
        factory = _users_factory(factory)
        # A copy of an earlier release's file lacks the settings that have been added since.
        if original := _original(group, factory, defaults):
            defaults = original.defaults | defaults
            about |= {key: original.about[key] for key in ABOUT_CODE}
    return Definition(factory, about | own_about, defaults)


def choose(group: str, name: str, settings: Mapping[str, Any]) -> Choice:
    """Resolves a name and some of its settings.

    Args:
        group: "target", "sampler" or "measurement".
        name: One of the group's names, or the user's `file.py:name` or `module:name`.
        settings: Those that differ from the defaults.

    Raises:
        UsageError: The name or a setting is unknown, or a value in the user's file cannot be resolved.
    """
    choice = merge(group, name, settings)
    if is_built_in(group, name) or is_reference(name):
        return choice
    return replace(choice, settings=interpolate({group: choice.settings}, path(group, name))[group])


def merge(group: str, name: str, settings: Mapping[str, Any]) -> Choice:
    """Does as `choose`, but leaves values such as `${.width}` for `interpolate`."""
    factory, about, defaults = entry(group, name)
    # The settings of code that is named directly are checked when it is loaded.
    if not is_reference(name) and (unknown := settings.keys() - defaults.keys()):
        raise unknown_name(f"{name} setting", min(unknown), defaults)
    # A chain's length is `num_steps` if that is set, so a default must not hide the user's other choice.
    if "steps_per_dimension" in settings and "num_steps" in defaults:
        defaults["num_steps"] = None
    return Choice(name, factory, about, defaults | dict(settings))


def given_scoring_settings(target: Choice) -> dict[str, Any]:
    """Returns the rest of a target's settings, but for those that its YAML file has and may yet change."""
    defaults = entry("target", target.name).defaults
    return {
        key: value
        for key, value in target.settings.items()
        if key not in target.model_settings and (key, value) not in defaults.items()
    }


def settings_in(cell: Mapping[str, Any], group: str) -> dict[str, Any]:
    """Returns one group's settings from among flat keys such as "sampler.num_live"."""
    return {key.partition(".")[2]: value for key, value in cell.items() if key.startswith(f"{group}.")}


def _original(group: str, factory: str, settings: dict[str, Any]) -> Definition | None:
    """Of the built-in entries with this factory, returns the one that has most of these settings."""
    entries = (entry(group, name) for name in sorted(_built_in_files(group)))
    return max(
        (each for each in entries if each.factory == factory),
        key=lambda each: sum(item in each.defaults.items() for item in settings.items()),
        default=None,
    )


@functools.cache
def _built_in_files(group: str) -> dict[str, Path]:
    return {file.stem: file for file in (PRESETS / group).glob("*.yaml")}


@functools.cache
def _read_built_in(file: Path) -> dict[str, Any]:
    return yaml.safe_load(file.read_bytes())


def _user_root() -> Path | None:
    return Path(folder) if (folder := os.environ.get(FOLDER_VARIABLE)) else None


def _user_files(group: str) -> dict[str, Path]:
    root = _user_root()
    found = (root / group).glob("[!.]*") if root else ()
    files = {file.stem: file for file in found if file.suffix in (".yaml", ".yml")}
    if clashes := files.keys() & _built_in_files(group):
        raise UsageError(f"{files[min(clashes)]} is named like a built-in {group}. Rename it.")
    return files


def _read_users(
    group: str, name: str, children: tuple[str, ...], known: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """As in Hydra, `defaults` lists the files of the same group to start from. Each is read once."""
    file = path(group, name)
    if name in children or len(children) > MAX_DEPTH:
        raise UsageError(
            f"`defaults` in {file} must list other files to start from, in a chain of at most {MAX_DEPTH}."
        )
    config, inherited = read_yaml(file, group), dict[str, Any]()
    for parent in config.pop("defaults", []):
        if is_built_in(group, parent):
            inherited |= read(group, parent)
        elif parent != "_self_":
            if parent not in known:
                known[parent] = _read_users(group, parent, (*children, name), known)
            inherited |= known[parent]
    # Under its parent's label a variant would pass for the parent in a table.
    inherited.pop("_about_", None)
    return inherited | config


def _users_factory(factory: str) -> str:
    """Takes Hydra's `module.name` too. A file or module beside the groups' folders comes first."""
    if factory.startswith("nssbench.") and not is_reference(factory):
        return factory
    where, _, attribute = factory.rpartition(":" if is_reference(factory) else ".")
    if not where:
        raise UsageError(f"`_target_: {factory}` names no code. Write `_target_: file.py:name`.")
    file = (_user_root() or Path()) / (where if where.endswith(".py") else f"{where}.py")
    return f"{file if os.path.isfile(file) else where}:{attribute}"
