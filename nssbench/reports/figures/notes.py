"""What a reader must know about the runs behind a figure."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from nssbench.reports.caveats import absent_measurements, reductions
from nssbench.reports.estimates import plural
from nssbench.reports.figures.palette import target_name
from nssbench.reports.groups import hardware
from nssbench.reports.tables.columns import SAMPLING
from nssbench.store.records import RunRecord
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, CellPlan, Study

MAX_LISTED_CHANGES = 6


def cell_notes(cells: Sequence[Cell], seeds_matter: bool = True) -> list[str]:
    """Returns what was reduced, left out, failed or cut short. Seeds do not matter to a figure of one."""
    planned = [cell for cell in cells if cell.plan.folders]
    notes = _reductions(planned, seeds_matter)
    if skipped := len(cells) - len(planned):
        absent = _distinct(
            cell.plan.labels.sampler
            for cell in cells
            if all(cell.plan.sampler != other.plan.sampler for other in planned)
        )
        among = f", with all of {absent}" if absent else ""
        notes.append(f"Not run in this profile: {skipped} of {len(cells)} settings{among}.")
    missing = [cell.plan for cell in planned for _ in cell.plan.folders[len(cell.runs) :]]
    notes += _tally("Not run yet", missing)
    # Two sweeps share the run at which they cross.
    return notes + run_notes([*{run.folder: run for cell in cells for run in cell.runs}.values()])


def run_notes(runs: Sequence[Run]) -> list[str]:
    """Returns how many runs of each sampler failed, were cut short or gave warnings."""
    kinds: dict[str, Callable[[RunRecord], object]] = {
        "Not installed": lambda record: record.missing_package,
        "Failed": lambda record: record.status == "failed" and not record.missing_package,
        "Ended by the budget": lambda record: record.status == "budget",
        "With warnings": lambda record: record.status == "ok" and record.warnings,
    }
    records = [run.record for run in runs]
    return [note for title, applies in kinds.items() for note in _tally(title, [*filter(applies, records)])]


def measurement_notes(study: Study) -> list[str]:
    """Returns which of a study's measurements were reduced, failed or are absent."""
    changes = _distinct(change for plan, _ in study.measurements for change in plan.reduced)
    notes = [f"Reduced: {changes}."] if changes else []
    if failed := sum(record.status == "failed" for _, record in study.measurements):
        notes.append(f"Failed: {failed} of the measurements.")
    return notes + absent_measurements(study)


def device_notes(runs: Iterable[Run]) -> list[str]:
    """Returns where the runs of a figure with times were made, and whether any shared the device."""
    stored = list(runs)
    devices, shared = "; ".join(hardware(stored)), _distinct(SAMPLING.caveat(r) or "" for _, r in stored)
    return [f"Times exclude compilation. Run on {devices}. {shared}".strip()] if devices else []


def _reductions(cells: Sequence[Cell], seeds_matter: bool) -> list[str]:
    def changes(cell: Cell) -> list[str]:
        return reductions(cell) if seeds_matter else cell.plan.reduced

    reduced = [cell for cell in cells if changes(cell)]
    if not reduced:
        return []
    listed = list(dict.fromkeys(change for cell in reduced for change in changes(cell)))
    if len(listed) > MAX_LISTED_CHANGES:
        listed[MAX_LISTED_CHANGES:] = ["and more"]
    targets = _distinct(target_name(cell.plan) for cell in reduced)
    scope = "" if len(reduced) == len(cells) else f" in {len(reduced)} of {len(cells)} settings, on {targets}"
    return [f"Reduced{scope}: {', '.join(listed)}."]


def _tally(title: str, runs: Iterable[CellPlan] | Iterable[RunRecord]) -> list[str]:
    counts = [
        f"{name} ({plural(count, 'run')})" for name, count in Counter(r.labels.sampler for r in runs).items()
    ]
    return [f"{title}: {', '.join(counts)}."] if counts else []


def _distinct(words: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(filter(None, words)))
