"""Each sampler's colour, marker and name, the same in every figure.

A built-in sampler's YAML file gives its `colour` and `marker`. The hues there and here come from Okabe and
Ito's and Paul Tol's palettes for colour-blind readers.
"""

import functools
import itertools
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from nssbench.reports.baselines import SUFFIX
from nssbench.reports.groups import grouped, with_details
from nssbench.reports.presets import presets
from nssbench.store.records import Named
from nssbench.store.studies import CellPlan

BLUE, SKY, INDIGO, MAGENTA, CHARCOAL, GREY = "#0072B2", "#56B4E9", "#332288", "#EE3377", "#444444", "#B4B4B4"
# Stars, by their points and angle. No YAML file has one, so a user's sampler is never taken for ours.
SPARE_MARKERS = ((4, 1, 0), (6, 1, 0), (3, 1, 0), (4, 1, 45), (3, 1, 180), (8, 1, 0), (5, 1, 180))
SPARE_COLOURS = ("#AA4499", "#000000", "#44AA99", "#664400", "#117733", "#CC6677", INDIGO)
# Stars look smaller than other markers of their size.
MARKER_SIZE, STAR_SIZE = 4.0, 7.0
DASHES, FILLS = ("-", "--", "-.", ":"), ("full", "none", "left", "right", "top")
NUMERIC_SETTING = re.compile(r"[\w.]+ ?= ?-?[\d.]+(e[+-]?\d+)?")

TRUTH: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.0, "zorder": 1.5}


def look(sampler: str) -> dict[str, Any]:
    """Returns a sampler's keywords for `plot` and `errorbar`. With no look of its own, its name picks one."""
    spares = list(itertools.product(SPARE_COLOURS, SPARE_MARKERS))
    return _keywords(*stated_looks().get(sampler) or spares[zlib.crc32(sampler.encode()) % len(spares)])


def distinct_looks(samplers: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Returns the same for samplers that share a panel. Those with no look of their own take one in turn."""
    families = {name: without_sizes(name.removesuffix(SUFFIX)) for name in samplers}
    taken = {stated_looks()[each][0] for each in families.values() if each in stated_looks()}
    spares = itertools.cycle(zip(sorted(SPARE_COLOURS, key=taken.__contains__), SPARE_MARKERS, strict=True))
    looks = {each: stated_looks().get(each) or next(spares) for each in sorted(set(families.values()))}
    return {name: _keywords(*looks[family]) for name, family in families.items()}


def line_looks(samplers: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """Returns each line's keywords, given its sampler. Lines of one sampler differ in dashes and fill."""
    looks = distinct_looks(samplers.values())
    return {
        name: looks[samplers[name]] | {"linestyle": dashes, "fillstyle": fill}
        for names in grouped(samplers, lambda name: str(looks[samplers[name]])).values()
        for name, dashes, fill in zip(names, itertools.cycle(DASHES), itertools.cycle(FILLS))
    }


@functools.cache
def stated_looks() -> dict[str, tuple[str, str]]:
    """Returns the colour and marker of each built-in sampler that has them, by its name."""
    abouts = {name: preset["_about_"] for name, preset in presets("sampler").items()}
    return {name: (about["colour"], about["marker"]) for name, about in abouts.items() if "colour" in about}


def _keywords(colour: str, marker: object) -> dict[str, Any]:
    is_star = marker == "*" or isinstance(marker, tuple)
    return {"color": colour, "marker": marker, "markersize": STAR_SIZE if is_star else MARKER_SIZE}


def sampler_name(named: Named) -> str:
    """Returns the sampler's label in a record or a cell's plan, on one line, with the cell's tag."""
    tags = [named.tag] if isinstance(named, CellPlan) and named.tag else []
    return one_line(with_details(named.labels.sampler, tags))


def target_name(named: Named) -> str:
    """Returns the target's label in a record or a cell's plan, on one line."""
    return one_line(named.labels.target)


def without_sizes(name: str) -> str:
    """Returns a name such as "NSS (num_live=200, kernel=slice)" less its settings that are numbers."""

    def rest(brackets: re.Match[str]) -> str:
        return with_details(
            "", [each for each in brackets[1].split(", ") if not NUMERIC_SETTING.fullmatch(each)]
        )

    return re.sub(r" \(([^()]*)\)", rest, name)


def one_line(text: str) -> str:
    """Returns the text with each stretch of white space as one space."""
    return " ".join(text.split())
