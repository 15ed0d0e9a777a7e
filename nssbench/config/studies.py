"""A study's grid of runs, scaled by a profile, and the manifest that tells the reports about it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, Field

from nssbench.config import catalog, limits
from nssbench.config.catalog import Choice, settings_in
from nssbench.config.options import Options, read_options
from nssbench.config.specs import MeasurementSpec, RunSpec, Spec
from nssbench.errors import UsageError, unknown_name, validated
from nssbench.store.files import BUDGETS, RUNS_FOLDER
from nssbench.store.records import Labels
from nssbench.store.studies import CellPlan, Manifest, MeasurementPlan

# What a profile's `scale` multiplies.
SIZES = ("num_live", "num_delete", "num_particles", "num_draws")
CELL_KEYS = {"target", "sampler", "seeds", "tag", *Options.model_fields} - {"seed"}
# These fit a run to its machine, and do not reduce it.
HOST_KEYS = ("device", "num_devices", "chunk_size", "checkpoint_seconds")

FlatCell = dict[str, Any]
"""Keys as on the command line ("target", "sampler.num_live"), and "seeds" and "tag"."""


class StudyPlan(NamedTuple):
    """The jobs that a study asks for at one profile, and its manifest."""

    specs: list[Spec]
    manifest: Manifest


class _MeasurementSizes(BaseModel):
    dimension: Annotated[int, Field(gt=0, le=limits.MAX_MEASURED_DIMENSION, strict=True)] = 1
    num_chains: Annotated[int, Field(gt=1, le=limits.MAX_MEASURED_CHAINS, strict=True)]


def study_names(requested: Sequence[str] | None) -> list[str]:
    """Returns the studies that are meant by names, or by the labels of their tables and figures.

    With none requested, they are all but those marked `default: false`.
    """
    configs = {name: catalog.read("study", name) for name in catalog.names("study")}
    if not requested:
        return [name for name, config in configs.items() if config.get("default", True)]
    owners = {
        label: name
        for name, config in configs.items()
        for label in config.get("tables", []) + config.get("figures", [])
    } | {name: name for name in configs}
    for name in requested:
        if name not in owners:
            raise unknown_name("study", name, configs)
    return list(dict.fromkeys(owners[name] for name in requested))


def load_study(name: str, profile: str, **host_options: Any) -> StudyPlan:
    """Expands a study's grid, and scales it.

    Args:
        name: The study's.
        profile: The profile whose rules reduce it.
        **host_options: Options that hold for every run, whatever the study or the profile says.
    """
    config, rules = catalog.read("study", name), catalog.read("profile", profile).get("rules", [])
    if not config.get("runs") and not config.get("measurements"):
        raise UsageError(f"The study {name} has nothing to run. List its cells under `runs`.")
    specs: list[Spec] = []
    cells, measurements = [], []
    for full in _grid(config.get("runs", []), name):
        _check_run(full, name)
        full.setdefault("seeds", 1)
        cell = _apply(rules, name, full)
        _check_seeds(cell, f"the profile {profile}")
        limits.check_jobs(len(specs) + cell["seeds"], f"The study {name}")
        options = {key: cell[key] for key in Options.model_fields if key in cell} | host_options
        first = RunSpec(_choice(cell, "target"), _choice(cell, "sampler"), read_options(**options))
        seeds = [first.with_options(seed=seed) for seed in range(cell["seeds"])]
        specs += seeds
        cells.append(
            CellPlan(
                target=full["target"],
                sampler=full["sampler"],
                tag=full.get("tag"),
                labels=Labels(target=first.target.about["label"], sampler=first.sampler.about["label"]),
                paper_target_settings=settings_in(full, "target"),
                paper_settings=settings_in(full, "sampler"),
                paper_seeds=full["seeds"],
                reduced=_changes(full, cell) if seeds else [],
                folders=[f"{RUNS_FOLDER}/{spec.name}" for spec in seeds],
                **({"planned_evals": planned} if (planned := first.options.planned_evals) else {}),
            )
        )
    all_measurements = list(_grid(config.get("measurements", []), name))
    for full in all_measurements:
        if full.get("measurement") not in catalog.names("measurement"):
            raise unknown_name("measurement", full.get("measurement"), catalog.names("measurement"))
        if not (cell := _apply(rules, name, full)).get("skip"):
            specs.append(spec := MeasurementSpec(_choice(cell, "measurement")))
            _check_measurement(spec.measurement)
            folder, reduced = f"{RUNS_FOLDER}/{spec.name}", _changes(full, cell)
            measurements.append(MeasurementPlan(name=cell["measurement"], folder=folder, reduced=reduced))
    # A key that is left out keeps the manifests of earlier releases, and so their figures, up to date.
    board: dict[str, Any] = {"board": True} if config.get("board") else {}
    manifest = Manifest(
        study=name,
        summary=catalog.summary("study", name),
        profile=profile,
        tables=config.get("tables", []),
        figures=config.get("figures", []),
        cells=cells,
        measurements=measurements,
        paper_measurements=len(all_measurements),
        **board,
    )
    return StudyPlan(specs, manifest)


def _check_run(cell: FlatCell, study: str) -> None:
    for key in cell:
        if key not in CELL_KEYS and not str(key).startswith(("target.", "sampler.")):
            raise unknown_name(f"key in the study {study}:", key, CELL_KEYS)
    if not ("target" in cell and "sampler" in cell):
        raise UsageError(f"Each run of the study {study} needs a target, a sampler and a count of seeds.")
    if not isinstance(cell.get("tag"), str | int | float | None) or isinstance(cell.get("tag"), bool):
        raise UsageError(f"`tag` in the study {study} is {cell['tag']!r:.60}. Give a word, in quotes.")


def _check_seeds(cell: FlatCell, origin: str) -> None:
    if not isinstance(seeds := cell.get("seeds", 1), int) or seeds < 0:
        raise UsageError(f"`seeds` in {origin} is {seeds!r:.60}. Give a count: 3 runs the seeds 0, 1 and 2.")


def _check_measurement(choice: Choice) -> None:
    sizes = validated(_MeasurementSizes, choice.settings, f"setting of {choice.name}")
    if sizes.dimension * sizes.num_chains > limits.MAX_MEASURED_COORDINATES:
        raise UsageError(
            f"Impossible setting of {choice.name}: dimension × num_chains should be at most "
            f"{limits.MAX_MEASURED_COORDINATES:,}."
        )


def _grid(blocks: list[FlatCell], study: str) -> Iterator[FlatCell]:
    """Each block sweeps its lists, as `run -m` does; `each` lists settings that change together."""
    if not (isinstance(blocks, list) and all(isinstance(block, dict) for block in blocks)):
        raise UsageError(f"The study {study} must list its cells, as in `- {{target: mog10, sampler: nss}}`.")
    grids, num_jobs = [], 0
    for block in blocks:
        _check_seeds(block, f"the study {study}")
        grids.append({key: value if isinstance(value, list) else [value] for key, value in block.items()})
        together = grids[-1].get("each", [{}])
        if not all(isinstance(each, dict) for each in together):
            raise UsageError(f"`each` in the study {study} must list settings, as in `- {{target: mog10}}`.")
        others = math.prod(len(values) for key, values in grids[-1].items() if key != "each")
        for each in together:
            _check_seeds(each, f"the study {study}")
            num_jobs += others * max(each.get("seeds", block.get("seeds", 1)), 1)
    limits.check_jobs(num_jobs, f"The study {study}")
    for axes in grids:
        for values in itertools.product(*axes.values()):
            cell = dict(zip(axes, values, strict=True))
            cell |= cell.pop("each", {})
            cell = {catalog.SHORTHANDS.get(key, key): value for key, value in cell.items()}
            for group in ("target", "sampler", "measurement"):
                if group in cell:
                    settings = _choice(cell, group).settings
                    cell |= {f"{group}.{key}": value for key, value in settings.items()}
            yield cell


def _apply(rules: list[dict[str, Any]], study: str, full: FlatCell) -> FlatCell:
    """Applies in order the rules whose `where` matches the full cell. They set only its own settings."""
    cell, facts = dict(full), full | {"study": study}
    for rule in rules:
        if all(key in facts and facts[key] in values for key, values in rule.get("where", {}).items()):
            if "scale" in rule:
                sizes = [key for size in SIZES if _is_size(full.get(key := f"sampler.{size}"))]
                cell |= {key: max(1, round(full[key] * rule["scale"])) for key in sizes}
            cell |= {
                key: value for key, value in rule.get("set", {}).items() if key in cell or "." not in key
            }
    return cell


def _is_size(value: Any) -> bool:
    """Any other value is left for the sampler to refuse."""
    return isinstance(value, int | float) and 0 < value < 2**63


def _choice(cell: FlatCell, group: str) -> Choice:
    if not isinstance(cell[group], str):
        raise UsageError(f"A study's `{group}` is {cell[group]!r:.60}. Give a name from `nssbench list`.")
    return catalog.choose(group, cell[group], settings_in(cell, group))


def _changes(full: FlatCell, cell: FlatCell) -> list[str]:
    """What a profile has reduced. A budget does not count, as a run that reaches it says so itself."""
    return [
        f"{key.rpartition('.')[2]} {value}" + (f" for {full[key]}" if full.get(key) is not None else "")
        for key, value in cell.items()
        if key not in ("seeds", *BUDGETS, *HOST_KEYS) and value != full.get(key)
    ]
