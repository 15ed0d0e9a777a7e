"""A study's manifest, which lists what it asked for, and the study as it stands on disk."""

# Pydantic copies a mutable default for each instance.
# ruff: noqa: RUF012

from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import Field

from nssbench.store.files import MEASUREMENT_FILE, STUDIES_FOLDER
from nssbench.store.records import MeasurementRecord, Named, Settings, Stored
from nssbench.store.runs import Run, load_runs


class CellPlan(Named):
    """One target, sampler and setting of a study.

    Attributes:
        tag: The study's own name for this variant.
        target_settings: As the study has them, before a profile scales it. So too `settings` and `seeds`.
        planned_evals: The calls within which its sampler is to finish, if the study gives those.
        reduced: What the profile changed, as in "num_live 60 for 500".
        folders: One for each seed that the profile runs, relative to the reproduction's folder.
    """

    tag: str | None = None
    target_settings: Settings = Field({}, alias="paper_target_settings")
    settings: Settings = Field({}, alias="paper_settings")
    seeds: int = Field(1, alias="paper_seeds")
    planned_evals: int | None = None
    reduced: list[str] = []
    folders: list[str] = []


class MeasurementPlan(Stored):
    """One measurement of a study: where it is stored, and what the profile changed."""

    name: str
    folder: str
    reduced: list[str] = []


class Manifest(Stored):
    """What a study asked for at one profile.

    Attributes:
        tables: The labels of the tables that it writes. So too `figures`.
        is_board: Whether its cells are rows of a leaderboard.
        num_measurements: How many the study has before the profile skips any.
        machine: Set in a merged folder where another machine's runs of this study take the lead. It then
            ends the names of this one's files.
    """

    kind: Literal["study"] = "study"
    study: str
    summary: str
    profile: str
    tables: list[str] = []
    figures: list[str] = []
    is_board: bool = Field(False, alias="board")
    cells: list[CellPlan] = []
    measurements: list[MeasurementPlan] = []
    num_measurements: int = Field(0, alias="paper_measurements")
    machine: str = ""

    @property
    def name(self) -> str:
        """What tells it from the other studies of its folder."""
        return self.own(self.study)

    def own(self, label: str) -> str:
        """Returns the name of the files of one of its tables or figures."""
        return f"{label}-{self.machine}" if self.machine else label

    def path(self, out: Path) -> Path:
        """Returns its file among the studies of the reproduction in `out`."""
        return out / STUDIES_FOLDER / f"{self.name}.json"

    def save(self, out: Path) -> None:
        """Writes it there."""
        self.write(self.path(out), out)


class Cell(NamedTuple):
    """A cell's plan with its stored seeds.

    Attributes:
        outdated: How many more are stored, and left out as they are of another model, code or truth.
    """

    plan: CellPlan
    runs: list[Run]
    outdated: int = 0

    @property
    def finished(self) -> list[Run]:
        """The seeds that did not fail."""
        return [run for run in self.runs if not run.failed]


class Measurement(NamedTuple):
    """A measurement's plan with its stored record."""

    plan: MeasurementPlan
    record: MeasurementRecord


class Study(NamedTuple):
    """A manifest with all of its cells, and those of its measurements that are stored."""

    manifest: Manifest
    cells: list[Cell]
    measurements: list[Measurement]

    @property
    def title(self) -> str:
        """What heads its tables."""
        return f"{self.manifest.summary} (profile {self.manifest.profile})"

    @property
    def runs(self) -> list[Run]:
        """The stored seeds of all its cells."""
        return [run for cell in self.cells for run in cell.runs]

    def select(
        self, target: str | None = None, sampler: str | None = None, tag: str | None = None
    ) -> list[Cell]:
        """Returns the cells that have the given target, sampler and tag. None matches any."""
        return [
            cell
            for cell in self.cells
            if target in (None, cell.plan.target)
            and sampler in (None, cell.plan.sampler)
            and tag in (None, cell.plan.tag)
        ]


def load_study(out: Path, name: str) -> Study | None:
    """Returns a study of the reproduction in `out`, or None if it has no readable manifest."""
    manifest = Manifest.read(out / STUDIES_FOLDER / f"{name}.json")
    if manifest is None:
        return None
    measurements = [
        Measurement(plan, record)
        for plan in manifest.measurements
        if (record := MeasurementRecord.read(out / plan.folder / MEASUREMENT_FILE))
    ]
    return Study(manifest, [_load_cell(out, plan) for plan in manifest.cells], measurements)


def load_studies(out: Path) -> dict[str, Study]:
    """Returns every study of the reproduction in `out`, by name."""
    names = sorted(path.stem for path in (out / STUDIES_FOLDER).glob("*.json"))
    return {name: study for name in names if (study := load_study(out, name))}


def _load_cell(out: Path, plan: CellPlan) -> Cell:
    stored = load_runs(out / folder for folder in plan.folders)
    # Studies share runs, and each starts at seed 0, so the first seed is one that was run last.
    latest = next((run.record.provenance for run in stored if run.record.has_result), None)
    runs = [run for run in stored if run.record.provenance == latest or not run.record.has_result]
    return Cell(plan, runs, len(stored) - len(runs))
