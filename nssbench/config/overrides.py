"""The `key=value` words of a command line, and the runs that they ask for."""

import itertools
import math
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import RangeSweep
from hydra.errors import HydraException

from nssbench.config import catalog
from nssbench.config.catalog import Choice
from nssbench.config.interpolation import interpolate
from nssbench.config.limits import MAX_JOBS, check_jobs
from nssbench.config.options import DEFAULTS, Options, read_options
from nssbench.config.specs import RunSpec
from nssbench.errors import UsageError, unknown_name

GROUPS = ("target", "sampler")
RUN_KEYS = (*GROUPS, *Options.model_fields, *catalog.SHORTHANDS, "out")
DISPATCH_KEYS = ("workers", "batch", "time_limit", "hydra/launcher")


class Overrides:
    """A command's `key=value` words. The command says how each value is read: as text, or as Hydra does.

    Args:
        arguments: The words. Of two with one key, the later holds.
        keys: Those that the command takes. "target" and "sampler" admit their dotted settings too, and
            "hydra/launcher" admits the launcher's.

    Raises:
        UsageError: A word sets nothing, or its key is not one of these.
    """

    def __init__(self, arguments: Sequence[str], keys: Collection[str]) -> None:
        self._texts: dict[str, str] = {}
        for argument in arguments:
            key, _, text = argument.lstrip("+").partition("=")
            if not text:
                raise UsageError(
                    f"'{argument}' sets nothing. Write key=value; the keys are {', '.join(keys)}."
                )
            _check_key(key, keys)
            self._texts[catalog.SHORTHANDS.get(key, key)] = text

    def __contains__(self, key: str) -> bool:
        return key in self._texts

    def starting_with(self, prefix: str) -> dict[str, str]:
        """Returns the words whose keys start so, as they were written."""
        return {key: text for key, text in self._texts.items() if key.startswith(prefix)}

    def text(self, key: str) -> str | None:
        """Returns a path or a name as it stands, less any outer quotes, or None if it was not given."""
        text = self._texts.get(key)
        return text[1:-1] if text and len(text) > 2 and text[0] == text[-1] in "'\"" else text

    def flag(self, key: str, default: bool = False) -> bool:
        """Returns whether a key is true, or raises UsageError if it is neither true nor false."""
        text = (self.text(key) or str(default)).lower()
        if text not in ("true", "false"):
            raise UsageError(f"{key}={text} is neither true nor false.")
        return text == "true"

    def texts(self, key: str) -> list[str]:
        """Returns paths or names. Commas part them, but not in quotes, in a file's name or as in w[0,1]."""
        if (text := self.text(key)) is None:
            return []
        return (
            [text] if text != self._texts[key] or os.path.isfile(text) else re.split(r",(?![\d,]*\])", text)
        )

    def values(self, key: str) -> list[Any]:
        """Returns what Hydra's grammar makes of a key that was given: one value, or those of a sweep."""
        if key == "protocol":
            # They are no axis, as one run is scored under them all.
            return [None if self.text(key) == "null" else self.text(key)]
        try:
            values = self.texts(key) if key in GROUPS else hydra_values(self._texts[key])
        except UsageError:
            raise
        except (HydraException, ValueError, ArithmeticError, RecursionError):
            raise UsageError(
                f"Cannot read {key}={self._texts[key]:.200}. Give a value, a list a,b,c or range(a,b)."
            ) from None
        if not values:
            raise UsageError(f"{key} has no value, so the sweep is empty. Give it at least one.")
        return values

    @property
    def out(self) -> Path | None:
        """The folder that the user named, if any."""
        return Path(text).expanduser() if (text := self.text("out")) else None

    def options(self) -> Options:
        """Returns the options, for a command that cannot sweep them."""
        texts = {key: self.text(key) for key in Options.model_fields if key in self}
        return read_options(**{key: None if text == "null" else text for key, text in texts.items()})

    def target(self) -> Choice:
        """Returns the one target that was named, with its settings."""
        words = [f"{key}={text}" for key, text in self.starting_with("target").items()]
        return Overrides(words, ["target"]).run().target

    def run(self) -> RunSpec:
        """Returns the one run that the words ask for."""
        for key in self._axes():
            if len(self.values(key)) > 1:
                raise UsageError(f"{key} has several values. Give one, or sweep with `nssbench run -m`.")
        return self.runs()[0]

    def runs(self) -> list[RunSpec]:
        """Returns a run for each combination of the values."""
        if "target" not in self:
            raise UsageError("Name a target, as in target=mog10. `nssbench list` shows them all.")
        axes = {key: self.values(key) for key in self._axes()}
        check_jobs(math.prod(map(len, axes.values())), "The sweep")
        seeds = axes.pop("seed", [DEFAULTS.seed])
        cells = (_resolve(dict(zip(axes, cell, strict=True))) for cell in itertools.product(*axes.values()))
        specs = (cell.with_options(seed=seed) for cell in cells for seed in seeds)
        return list({spec.name: spec for spec in specs}.values())

    def _axes(self) -> list[str]:
        return [key for key in self._texts if key.partition(".")[0] in (*GROUPS, *Options.model_fields)]


def hydra_values(text: str) -> list[Any]:
    """Returns the value that a text has in Hydra's grammar, or the values of the sweep that it describes."""
    (override,) = OverridesParser.create().parse_overrides([f"key={text}"])
    if not override.is_sweep_override():
        return [override.value()]
    if isinstance(sweep := override.value(), RangeSweep):
        check_jobs(sum(1 for _ in itertools.islice(sweep.range(), MAX_JOBS + 1)), text)
    # Hydra leaves the strings of a sweep in a form of its own, which only parsing them alone undoes.
    pairs = zip(override.sweep_iterator(), override.sweep_string_iterator(), strict=True)
    return [value if isinstance(value, int | float) else hydra_values(each)[0] for value, each in pairs]


def _check_key(key: str, keys: Collection[str]) -> None:
    group, dot, setting = key.partition(".")
    if group in DISPATCH_KEYS or key.startswith(("hydra.", "hydra/")):
        if "hydra/launcher" not in keys:
            raise UsageError(
                f"{key} applies to sweeps. Use it with `nssbench run -m` or `nssbench reproduce`."
            )
        if key.startswith("hydra"):
            return
    if group not in keys or (dot and group not in GROUPS):
        entries = [catalog.entry("sampler", name) for name in catalog.names("sampler")]
        settings = dict.fromkeys(f"sampler.{name}" for entry in entries for name in entry.defaults)
        raise unknown_name("key", key, [*keys, *(settings if "sampler" in keys else [])])
    if "." in setting:
        raise UsageError(f"Cannot set {key} alone. Give all of {key.rpartition('.')[0]}, as {{key:value}}.")


def _resolve(cell: dict[str, Any]) -> RunSpec:
    """One value may refer to another, as in sampler.num_steps=${target.dimension}."""
    cell.setdefault("sampler", catalog.DEFAULT_SAMPLER)
    choices = {group: catalog.merge(group, cell[group], catalog.settings_in(cell, group)) for group in GROUPS}
    tree = {name: cell.get(name, default) for name, default in DEFAULTS}
    tree = interpolate(tree | {group: choices[group].settings for group in GROUPS}, "the overrides")
    target, sampler = (replace(choices[group], settings=tree.pop(group)) for group in GROUPS)
    return RunSpec(target, sampler, read_options(**tree))
