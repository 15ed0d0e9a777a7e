"""The YAML files under `conf/`: which names exist, and their defaults. Imports no JAX."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from nssbench.errors import unknown_name

CONF = Path(__file__).parents[1] / "conf"
DEFAULT_SAMPLER = "nss"
GROUPS = {"target": "Targets", "sampler": "Samplers", "study": "Studies", "profile": "Profiles"}


class Entry(NamedTuple):
    """A target, sampler or measurement: the dotted path of what builds it, its description and its defaults."""

    factory: str
    about: dict[str, Any]
    defaults: dict[str, Any]


def names(group: str) -> list[str]:
    return sorted(file.stem for file in (CONF / group).glob("*.yaml"))


def path(group: str, name: str) -> Path:
    return CONF / group / f"{name}.yaml"


@functools.cache
def read(group: str, name: str) -> dict[str, Any]:
    if name not in names(group):
        raise unknown_name(group, name, names(group))
    return yaml.safe_load(path(group, name).read_text(encoding="utf-8"))


def entry(group: str, name: str) -> Entry:
    config = dict(read(group, name))
    return Entry(config.pop("_target_"), config.pop("_about_"), config)


def with_defaults(group: str, name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    defaults = entry(group, name).defaults
    for setting in settings:
        if setting not in defaults:
            raise unknown_name(f"{name} setting", setting, defaults)
    merged = defaults | dict(settings)
    if "steps_per_dimension" in settings and "num_steps" not in settings:
        merged["num_steps"] = None
    return merged
