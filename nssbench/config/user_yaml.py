"""Reads a user's YAML file, within the limits on its size, and checks the types of its fields."""

import copy
import functools
import io
import json
import re
from pathlib import Path
from typing import Annotated, Any

import yaml
from omegaconf import OmegaConf
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nssbench.config.limits import MAX_CHARACTERS, MAX_DEPTH, MAX_REFERENCES, MAX_VALUES
from nssbench.errors import UsageError

TOO_DEEP = f"it nests over {MAX_DEPTH} deep, which is the limit, or refers to itself"

Name = Annotated[str, Field(min_length=1)]
Size = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Cost = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Values = Annotated[list[Any], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]


class _Fields(BaseModel):
    """The keys that mean something to us. Any other is a setting, or holds an anchor."""

    model_config = ConfigDict(extra="allow", coerce_numbers_to_str=True)


class _About(_Fields):
    label: Name = "unset"
    summary: str = ""
    nats: Cost = 0
    microseconds: Cost = 0
    library: str | None = None


class _File(_Fields):
    defaults: list[Name] = []
    about_the_file: _About | None = Field(None, alias="_about_")


class _Study(_File):
    summary: str = ""
    default: bool = True
    board: bool = False
    tables: list[Name] = []
    figures: list[Annotated[str, Field(pattern=r"^[^/\\]+$")]] = []


class _Rule(_Fields):
    where: dict[str, Values] = {}
    set: dict[str, Any] = {}
    scale: Annotated[Size, Field(le=1e9)] = 1


class _Profile(_File):
    summary: str = ""
    rules: list[_Rule] = []


SCHEMAS: dict[str, type[_File]] = {"study": _Study, "profile": _Profile}


def read_yaml(file: Path, group: str) -> dict[str, Any]:
    """Returns the content of a file of a group such as "target", or raises UsageError.

    As in Hydra, 1e-3 is a number. Values such as `${.width}` are left as they are.
    """
    try:
        with file.open("rb") as stream:
            return copy.deepcopy(_parse(stream.read(MAX_CHARACTERS + 1), group))
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        demand = "should hold `key: value` lines" if fault["type"] == "model_type" else fault["msg"]
        demand = re.sub("^(Input|String) ", "", demand)
        found = "empty" if fault["input"] in (None, "") else f"{fault['input']!r:.60}"
        cause = f"{place or 'it'} is {found}, but {demand}"
    except RecursionError:
        cause = TOO_DEEP
    # PyYAML and OmegaConf let all sorts of errors through.
    except Exception as error:
        cause = " ".join(str(error).split())
    raise UsageError(f"Cannot read {file} ({cause:.500}). Fix its YAML.")


@functools.lru_cache(maxsize=256)
def _parse(content: bytes, group: str) -> dict[str, Any]:
    if len(content) > MAX_CHARACTERS:
        raise UsageError(f"it has over {MAX_CHARACTERS:,} bytes, which is the limit")
    _check_size(yaml.compose(content, yaml.SafeLoader))
    config = OmegaConf.to_container(OmegaConf.load(io.BytesIO(content)))
    # Settings are stored, and digested, as JSON.
    json.dumps(config, sort_keys=True, ensure_ascii=False).encode()
    return SCHEMAS.get(group, _File).model_validate(config).model_dump(by_alias=True, exclude_unset=True)


def _check_size(root: yaml.Node | None) -> None:
    """Walks the document with its aliases written out, as OmegaConf would, but no further than the limits."""
    waiting, values, characters, references = [(root, 0)], 1, 0, 0
    while waiting:
        node, depth = waiting.pop()
        children = []
        if isinstance(node, yaml.ScalarNode):
            characters, references = characters + len(node.value), references + node.value.count("${")
        elif isinstance(node, yaml.MappingNode):
            children = [part for pair in node.value for part in pair]
        elif node:
            children = node.value
        if depth > MAX_DEPTH:
            raise UsageError(TOO_DEEP)
        values += len(children)
        for count, limit, unit in [
            (values, MAX_VALUES, "keys and values"),
            (characters, MAX_CHARACTERS, "characters"),
            (references, MAX_REFERENCES, "references"),
        ]:
            if count > limit:
                raise UsageError(
                    f"with any aliases written out it has over {limit:,} {unit}, which is the limit"
                )
        waiting += [(child, depth + 1) for child in children]
