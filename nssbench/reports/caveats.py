"""What a reader must be told before trusting the seeds of one setting."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from nssbench.notices import Notice
from nssbench.reports.estimates import plural, significant
from nssbench.reports.groups import grouped
from nssbench.store.records import RunRecord
from nssbench.store.released import UNCODED
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, Study

# The chance of a false alarm in one row. It is small because a table has many rows, and because a stated
# error is itself an estimate.
SCATTER_SIGNIFICANCE = 0.001


def warnings_of(runs: Sequence[Run]) -> list[Notice]:
    """Returns one warning for each kind that the seeds gave, and for what only their scatter shows."""

    def share(count: int) -> str:
        return f"{count} of {len(runs)} seeds" if len(runs) > 1 else "the one run"

    failures = [_cause(run.record) for run in runs if run.failed]
    warnings = [
        Notice(code, f"Not installed. {same[0]}")
        if code.startswith("missing ")
        else Notice(code, f"Failed, and left out of every column: {share(len(same))}. {same[0]}")
        for code, same in by_code(failures).items()
    ]
    records = [run.record for run in runs if not run.failed]
    if partial := sum(record.status == "budget" for record in records):
        text = "Such a run stays out of ln Z; the other columns show what it had reached."
        warnings.append(Notice("partial_seeds", f"A budget ended {share(partial)} early. {text}"))
    once_a_run = (
        Notice(code, " ".join(dict.fromkeys(same)))
        for record in records
        for code, same in by_code(record.warnings).items()
    )
    warnings += [
        Notice(code, f"Warning in {share(len(same))}: {same[0]}")
        for code, same in by_code(once_a_run).items()
    ]
    return warnings + _excess_scatter(records)


def briefly(runs: Sequence[Run]) -> list[str]:
    """Returns the facts in `warnings_of` that a paper's reader needs, without the advice."""
    records = [run.record for run in runs if not run.failed]
    codes = sorted({warning.code for record in records for warning in record.warnings} - {"budget"})
    named = ", ".join(code.replace("_", " ") for code in codes if code != UNCODED)
    partial, failed = sum(record.status == "budget" for record in records), len(runs) - len(records)
    refused = sum(run.record.is_refused for run in runs)
    facts = {
        f"The sampler cannot run within these calls: {refused} of {plural(len(runs), 'seed')}.": refused,
        f"Failed, and left out: {failed - refused} of {plural(len(runs), 'seed')}.": failed - refused,
        f"Cut short by a budget: {partial} of {plural(len(runs), 'seed')}.": partial,
        f"A run's own checks gave a warning{named and f' ({named})'}.": codes,
        "The seeds scatter more than their stated errors allow.": _excess_scatter(records),
    }
    return [fact for fact, holds in facts.items() if holds]


def by_code(warnings: Iterable[Notice]) -> dict[str, list[Notice]]:
    """Groups warnings by their code. One that has none is grouped with its equals, under its own text."""
    return grouped(warnings, lambda warning: str(warning) if warning.code == UNCODED else warning.code)


def _cause(record: RunRecord) -> Notice:
    """Returns all that a failed run said, under a code that joins those of its parts."""
    said = [*([Notice(UNCODED, record.error)] if record.error else []), *record.warnings]
    kind = "missing" if record.missing_package else "failed"
    return Notice(f"{kind} {' '.join(by_code(said))}", " ".join(dict.fromkeys(said)))


def _excess_scatter(records: Sequence[RunRecord]) -> list[Notice]:
    """Tests the χ² of the seeds' ln Z about their weighted mean, which needs no true value."""
    seeds = [
        (record.log_z, record.log_z_error)
        for record in records
        if record.status == "ok" and record.log_z is not None and record.log_z_error
    ]
    if (dof := len(seeds) - 1) < 1:
        return []
    log_z, errors = np.transpose(seeds)
    # Taken relative to the most precise seed, no weight overflows and no large offset costs digits.
    offsets, weights = log_z - log_z[errors.argmin()], (errors.min() / errors) ** 2
    with np.errstate(over="ignore"):
        chi_squared = min(np.sum(((offsets - np.average(offsets, weights=weights)) / errors) ** 2), 1e300)
    if special.chdtrc(dof, chi_squared) >= SCATTER_SIGNIFICANCE:
        return []
    text = (
        "Warning: the seeds scatter more than their error bars allow, by a factor of "
        f"{significant((chi_squared / dof) ** 0.5, 2)} in ln Z. Go by the scatter, and try longer chains."
    )
    return [Notice("excess_scatter", text)]


def reductions(cell: Cell) -> list[str]:
    """Returns what a profile changed in a study's cell, fewer seeds included."""
    seeds, full = len(cell.plan.folders), cell.plan.seeds
    return cell.plan.reduced + [f"{plural(seeds, 'seed')} for {full}"] * (0 < seeds < full)


def absent_measurements(study: Study) -> list[str]:
    """Returns notes on the measurements that the profile leaves out, and on those that are not stored."""
    planned = len(study.manifest.measurements)
    counts = {
        "Not run in this profile": study.manifest.num_measurements - planned,
        "Not run yet": planned - len(study.measurements),
    }
    return [f"{cause}: {count} of the measurements." for cause, count in counts.items() if count > 0]
