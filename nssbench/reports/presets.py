"""What the YAML files of the built-in samplers and targets say of them."""

import functools
from importlib import resources
from typing import Any

import yaml


@functools.cache
def presets(group: str) -> dict[str, dict[str, Any]]:
    """Returns the content of each file of a group, such as "sampler", by its name."""
    files = (resources.files("nssbench.presets") / group).iterdir()
    return {file.name.removesuffix(".yaml"): yaml.safe_load(file.read_bytes()) for file in files}


def summary_of(group: str, name: str) -> str:
    """Returns the line that `nssbench list` prints for a name, or nothing if that is not built in."""
    return presets(group).get(name, {}).get("_about_", {}).get("summary", "")
