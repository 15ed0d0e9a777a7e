"""What a figure of quality against cost shows, and its caption. Nothing here needs matplotlib."""

from collections.abc import Sequence
from typing import NamedTuple

from nssbench.reports.estimates import plural
from nssbench.reports.figures.notes import device_notes
from nssbench.reports.figures.palette import one_line, without_sizes
from nssbench.reports.figures.quantities import complete, mean_of
from nssbench.reports.groups import ProblemRuns, Variant, grouped
from nssbench.reports.tables import columns as c
from nssbench.reports.tables.generic import floor_rows
from nssbench.reports.tables.rows import EXTRAPOLATED

COSTS = {c.EVALS: "Likelihood calls", c.TOTAL_TIME: "Time (s)"}
# More would not fit a page, or could not be told apart.
MAX_CONTESTS, MAX_LINES = 6, 24


class Contest(NamedTuple):
    """The methods on one problem, judged by one measure."""

    problem: ProblemRuns
    quality: c.Column


def contests_on(problem: ProblemRuns, wanted: Sequence[c.Column] = ()) -> list[Contest]:
    """Returns a contest in each measure of quality that a run with a stated cost has.

    They are among the wanted columns, or if none of those will do, among the usual ones.
    """
    runs = [run for run in problem.runs if any(cost.read(run.record) for cost in COSTS)]
    costs = {column.key for column in [*c.COSTS, *COSTS]}
    for columns in ([column for column in wanted if column.better and column.key not in costs], c.QUALITIES):
        if found := [
            Contest(problem, column) for column in columns if mean_of(runs, column.read) is not None
        ]:
            return found
    return []


def within_room(by_problem: Sequence[Sequence[Contest]]) -> list[Contest]:
    """Returns the contests that fit a page: as many problems as do, with as many measures each."""
    kept = [contests for contests in by_problem if contests][:MAX_CONTESTS]
    return [contest for contests in kept for contest in contests[: min(MAX_CONTESTS // len(kept), 3)]]


def lines_of(problem: ProblemRuns) -> dict[str, list[Variant]]:
    """Returns the variants by their line's name. Those that differ only in numbers are one method's sizes."""
    lines = grouped(problem.variants, lambda variant: one_line(without_sizes(variant.name)))
    return dict([*lines.items()][:MAX_LINES])


def is_finished(variant: Variant) -> bool:
    """Returns whether all its seeds finished. Leaving out those that did not would flatter the rest."""
    return bool(variant.runs) and complete(variant.runs) == variant.runs


def caption(contests: Sequence[Contest]) -> list[str]:
    """Returns what the figure shows, and what it leaves out."""
    variants = [variant for problem, _ in contests for variant in problem.variants]
    seeds = sorted({len(variant.runs) for variant in filter(is_finished, variants)}) or [1]
    span = f"{seeds[0]} to " * (len(seeds) > 1) + plural(seeds[-1], "seed")
    absent: dict[str, dict[str, dict[str, None]]] = {}
    for contest in contests:
        for variant in contest.problem.variants:
            if reason := _why_absent(variant, contest):
                absent.setdefault(reason, {}).setdefault(variant.name, {})[contest.problem.name] = None
    extrapolated = dict.fromkeys(
        problem.name
        for problem, quality in contests
        if any(
            EXTRAPOLATED in row.caveats.get(quality.key, [])
            for row in floor_rows(problem, [quality]).values()
        )
    )
    return [
        f"Quality against cost. A line joins one method's sizes or budgets. A point stands for {span}"
        + (", and its bar spans them." if seeds[-1] > 1 else "."),
        "A call with a gradient counts once, and time includes any training.",
        *(
            f"Left out, as {reason}: {'; '.join(f'{name} on ' + ', '.join(names[name]) for name in names)}."
            for reason, names in absent.items()
        ),
        *(f"The floor on {name} is extrapolated from smaller sets." for name in extrapolated),
        *device_notes(run for variant in variants for run in variant.runs if run.record.device),
    ]


def _why_absent(variant: Variant, contest: Contest) -> str:
    scored = [contest.quality.read(run.record) is not None for run in variant.runs]
    reasons = {
        "the sampler cannot run within so few calls": any(run.record.is_refused for run in variant.runs),
        "a seed failed or was cut short": not is_finished(variant),
        "no cost is stated": not any(mean_of(variant.runs, cost.read) for cost in COSTS),
        "a seed has no finite score": any(scored) and not all(scored),
        "there is no room": one_line(without_sizes(variant.name)) not in lines_of(contest.problem),
    }
    return next((reason for reason, holds in reasons.items() if holds and variant.runs), "")
