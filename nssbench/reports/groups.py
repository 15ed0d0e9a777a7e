"""Which runs belong together, and the names that tell them apart.

A `Variant` is the seeds of one sampler and setting, and `ProblemRuns` are the variants that ran on one model.
Runs of different models, code or truths are never in one variant, so nothing averages them.
"""

import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from nssbench.reports.estimates import plural
from nssbench.store.fingerprint import digest
from nssbench.store.records import RunHeader, RunRecord, Settings
from nssbench.store.runs import Run
from nssbench.store.studies import Cell

# A run fills these in from its target, so they tell two variants apart only on one target.
FROM_THE_TARGET = ("num_steps", "precision")
DIGEST_LETTERS = 6

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


@dataclass
class Variant:
    """The seeds of one sampler and setting on one problem.

    Attributes:
        header: What they were asked to do.
        details: What tells the variant from the others of its sampler, as in "num_live=200".
        cell: The study's cell that it stands for, if any. It may then have no runs.
    """

    header: RunHeader
    runs: list[Run]
    details: list[str] = field(default_factory=list)
    cell: Cell | None = None

    @property
    def name(self) -> str:
        """The sampler's label, with the details."""
        return with_details(self.header.labels.sampler, self.details)

    @property
    def settings(self) -> Settings:
        """The sampler's settings and the run's options."""
        settings = self.header.settings | self.header.options
        return {
            key: value for key, value in settings.items() if value is not None or key not in FROM_THE_TARGET
        }

    @property
    def settings_as_run(self) -> Settings:
        """The same, with the value that a plan has put in the place of each."""
        facts = representative(self.runs).diagnostics if self.runs else {}
        planned = {key: facts.get(f"planned_{key}", value) for key, value in self.settings.items()}
        return {
            key: value if value is None or planned[key] == value else f"{value} (planned as {planned[key]})"
            for key, value in self.settings.items()
        }


class ProblemRuns(NamedTuple):
    """One model: a target at one setting. No two problems of a report have the same `name`."""

    name: str
    variants: list[Variant]

    @property
    def header(self) -> RunHeader:
        """The header of one of its runs, which describes the target."""
        return self.variants[0].header

    @property
    def runs(self) -> list[Run]:
        """The seeds of all its variants."""
        return [run for variant in self.variants for run in variant.runs]

    def short_name(self, variant: Variant) -> str:
        """Returns a variant's name, less its details if it is its sampler's only one here."""
        label = variant.header.labels.sampler
        is_alone = sum(other.header.labels.sampler == label for other in self.variants) == 1
        return label if is_alone else variant.name


def problems_of_runs(out: Path, runs: Iterable[Run]) -> list[ProblemRuns]:
    """Sorts any runs into problems and variants. Where only its folder under `out` can, that names one."""
    by_group = grouped(runs, lambda run: run.record.group or run.folder)
    variants = [
        variant
        for same in by_group.values()
        for alike in _by_provenance(same)
        for variant in _with_distinct_seeds(out, alike)
    ]

    def order(variant: Variant) -> tuple[object, ...]:
        labels, target_settings = variant.header.labels, variant.header.target_settings
        return labels.target, _order(target_settings), labels.sampler, _order(variant.settings)

    return _problems(sorted(variants, key=order))


def problems_of_cells(cells: Iterable[Cell]) -> list[ProblemRuns]:
    """Sorts a study's cells into problems, in their own order."""

    def variant(cell: Cell) -> Variant:
        plan = cell.plan
        asked = RunHeader(**plan.model_dump(include={"target", "sampler", "labels", "settings"}))
        header = representative(cell.runs) if cell.runs else asked
        names = {"labels": plan.labels, "target_settings": plan.target_settings}
        return Variant(header.model_copy(update=names), cell.runs, [plan.tag] if plan.tag else [], cell)

    return _problems([variant(cell) for cell in cells])


def _by_provenance(runs: list[Run]) -> list[list[Run]]:
    """Splits seeds by their model, code and scoring. A job that raised may lack those digests."""
    parts = grouped((run for run in runs if run.record.has_result), lambda run: run.record.provenance)
    for run in runs:
        if not run.record.has_result:
            own = run.record.provenance
            parts.setdefault(own if own in parts else next(iter(parts), own), []).append(run)
    return list(parts.values())


def _with_distinct_seeds(out: Path, runs: list[Run]) -> list[Variant]:
    """Splits copies of one seed by their folders, and seeds whose distances have different floors."""
    places: list[Callable[[Run], Path | None]] = [
        lambda run: None,
        lambda run: run.folder.parent,
        lambda run: run.folder,
    ]
    for place in places:
        parts = grouped(runs, lambda run: (place(run), run.record.num_draws))  # noqa: B023
        if all(len({run.record.seed for run in part}) == len(part) for part in parts.values()):
            break
    return [
        Variant(representative(part), part, [f"in {os.path.relpath(folder, out)}"] if folder else [])
        for (folder, _), part in parts.items()
    ]


def _problems(variants: Sequence[Variant]) -> list[ProblemRuns]:
    usual = {sampler: _usual(same) for sampler, same in _by_sampler(variants).items()}
    by_target = grouped(variants, lambda variant: variant.header.target)
    labels = Counter(label for same in by_target.values() for label in {v.header.labels.target for v in same})
    problems = []
    for target, on_target in by_target.items():
        keys = _differing(variant.header.target_settings for variant in on_target)
        for same in grouped(on_target, lambda variant: setting_key(variant.header.target_settings)).values():
            for edition, rivals in _by_edition(same).items():
                header = rivals[0].header
                details = [target] * (labels[header.labels.target] > 1)
                details += [*_shown(header.target_settings, keys), *edition]
                _add_details(rivals, usual)
                problems.append(ProblemRuns(with_details(header.labels.target, details), rivals))
    return problems


def _by_edition(variants: list[Variant]) -> dict[tuple[str, ...], list[Variant]]:
    """Splits the variants on a user's model that was edited between them, under a name for each edition."""
    headers = [v.header for v in variants if any(run.record.has_result for run in v.runs)]
    # One model has another digest at another precision, or on another device.
    alike = grouped(headers, lambda header: (header.kind, header.precision, header.requested_device))
    is_edited = any(header.is_users_target for header in headers) and any(
        len({header.model_digest for header in same}) > 1 for same in alike.values()
    )
    by_model = grouped(variants, lambda v: (_digest_name("model", v.header.model_digest),) * is_edited)
    return {
        model + truth: each for model, same in by_model.items() for truth, each in _by_truth(same).items()
    }


def _by_truth(variants: list[Variant]) -> dict[tuple[str, ...], list[Variant]]:
    """Splits those that were scored against different truths. A variant with no result joins the first."""
    records = {id(v): run.record for v in variants for run in v.runs if run.record.has_result}
    users = [record for record in records.values() if record.is_users_target]
    digests, values = {each.truth_digest for each in users} - {None}, {each.true_log_z for each in users}
    if len(digests) < 2 and (len(values) < 2 or all(each.truth_digest for each in users)):
        return {(): variants}

    def name(record: RunRecord) -> tuple[str]:
        return (_digest_name("truth", record.truth_digest or digest(record.true_log_z)),)

    return grouped(variants, lambda variant: name(records.get(id(variant), users[0])))


def _add_details(rivals: list[Variant], usual: dict[str, dict[str, str]]) -> None:
    """Names the settings that vary on this problem, or that depart from the sampler's usual ones."""
    for sampler, same in _by_sampler(rivals).items():
        varied = _differing(variant.settings for variant in _telling(same))
        varied += _differing(variant.header.options for variant in same)
        has_other_code = len({v.header.code_digest for v in same if v.runs and not v.cell}) > 1
        for variant in same:
            settings, header = variant.settings, variant.header
            unusual = {key for key in settings if usual[sampler].get(key) != repr(settings[key])}
            twins = [v.header for v in same if v.runs and not v.cell and v.header.group == header.group]
            scorings = {each.scoring_digest for each in twins if each.code_digest == header.code_digest}
            telling = {*varied, *unusual.difference(FROM_THE_TARGET)}
            variant.details = [
                *_shown(variant.settings_as_run, [key for key in settings if key in telling]),
                *variant.details,
                *[_digest_name("code", header.code_digest)] * has_other_code,
                *[_digest_name("scoring", header.scoring_digest)] * (len(scorings) > 1),
                *[f"{header.num_draws} draws"] * bool(header.num_draws),
            ]


def _digest_name(noun: str, letters: str | None) -> str:
    return f"{noun} {letters[:DIGEST_LETTERS] if letters else 'not recorded'}"


def _by_sampler(variants: Iterable[Variant]) -> dict[str, list[Variant]]:
    return grouped(variants, lambda variant: variant.header.sampler)


def _telling(variants: Sequence[Variant]) -> Sequence[Variant]:
    """Leaves out the plans that were refused, whose defaults were never filled in."""

    def is_refused(variant: Variant) -> bool:
        has_failed = variant.runs and not any(run.record.has_result for run in variant.runs)
        return bool(variant.header.planned_evals and has_failed)

    return [variant for variant in variants if not is_refused(variant)] or variants


def _usual(variants: Sequence[Variant]) -> dict[str, str]:
    """Returns the settings that over half of the variants share. Cells that were not run have no say."""
    variants = _telling([variant for variant in variants if variant.runs] or variants)
    counts = Counter((key, repr(value)) for variant in variants for key, value in variant.settings.items())
    return {key: value for (key, value), count in counts.items() if 2 * count > len(variants)}


def _shown(settings: Settings, keys: Iterable[str]) -> list[str]:
    return [f"{key}={settings[key]}" for key in keys if settings.get(key) is not None]


def _differing(all_settings: Iterable[Settings]) -> list[str]:
    values = defaultdict(set)
    for settings in all_settings:
        for key, value in settings.items():
            values[key].add(repr(value))
    return [key for key, seen in values.items() if len(seen) > 1]


def _order(settings: Settings) -> list[tuple[str, float, str]]:
    """Returns a key by which numbers sort by their value, and all else as text."""
    return [
        (key, value if isinstance(value, int | float) else 0.0, str(value))
        for key, value in sorted(settings.items())
    ]


def setting_key(settings: Settings) -> str:
    """Returns a text that is equal for equal settings. A setting of None counts as one that is absent."""
    return json.dumps({key: value for key, value in settings.items() if value is not None}, sort_keys=True)


def with_details(label: str, details: Sequence[str]) -> str:
    """Returns a label with any details in brackets after it."""
    return f"{label} ({', '.join(details)})" if details else label


def file_name(text: str) -> str:
    """Returns a text with only the characters that are safe in a file's name and in a LaTeX label."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", text)


def representative(runs: Iterable[Run]) -> RunRecord:
    """Returns the record that best says what seeds ran: a finished one has its defaults filled in."""
    return min(runs, key=lambda run: (run.failed, not run.record.has_result)).record


def command_line_settings(header: RunHeader) -> Settings:
    """Returns the target's and the sampler's settings, under their keys on the command line."""
    stated = {"as_published": True} if header.is_as_published else {}
    groups = {"target": header.target_settings | header.scoring_settings, "sampler": header.settings | stated}
    return {f"{group}.{key}": value for group, own in groups.items() for key, value in own.items()}


def hardware(runs: Iterable[Run]) -> list[str]:
    """Returns a description of each device, with its number of cores, that the runs had."""

    def describe(record: RunRecord) -> str:
        if not record.device:
            return "an unknown device"
        device = f"{record.device.upper()} ({record.device_name})"
        if record.num_devices > 1:
            device = f"{record.num_devices} × {device}"
        return f"{device}, {plural(len(record.cores), 'core')} a run" if record.cores else device

    return sorted({describe(run.record) for run in runs if run.record.has_result})


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Returns the items by their key, in order of first appearance."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)
