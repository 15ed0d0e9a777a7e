"""Quality against the budget spent, for a sweep over `max_evals` or `max_seconds`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import device_notes, run_notes
from nssbench.reports.figures.palette import TRUTH, distinct_looks, one_line
from nssbench.reports.figures.quantities import complete, floor_of, has_budget, numbers, rms_error, true_value
from nssbench.reports.groups import ProblemRuns, Variant, grouped, with_details
from nssbench.reports.tables import columns as c
from nssbench.store.runs import Run

# For each budget, what it limits and that axis's label.
SPENT = {
    "max_evals": (c.EVALS, "Likelihood evaluations spent"),
    "max_seconds": (c.SAMPLING, "Sampling time spent (s)"),
}
# More could not be read, and would take minutes to lay out.
MAX_ROWS, MAX_LINES = 8, 24
DISTANCES = {c.MMD: "MMD²", c.SLICED_W2: "Sliced W₂"}
NO_TRUTH = "ln Z (true value unknown)"
NOTE = (
    "Each point is one budget, averaged over its seeds. It is hollow where the budget ended a run, whose "
    "result is then partial. Failed runs are left out. A perfect sampler scatters about the dotted line."
)


Score = Callable[[list[Run]], float]


def quality_against_budget(problems: Sequence[ProblemRuns]) -> Figure:
    """Draws the error of ln Z and two distances against what was spent, in a row for each problem."""
    problems = [problem._replace(variants=_with_budgets(problem)) for problem in problems]
    rows = [(problem, budget) for problem in problems for budget in _budgets(problem)][:MAX_ROWS]
    styles = _styles([variant for problem, _ in rows for variant in problem.variants])
    figure, axes = sheet.grid(len(rows), 1 + len(DISTANCES), 2.3)
    for panels, (problem, budget) in zip(axes, rows, strict=True):
        has_truth = true_value(problem.runs) is not None
        scores: dict[str, Score] = (
            {"RMS error of ln Z": rms_error} if has_truth else {NO_TRUTH: _mean(lambda r: r.log_z)}
        )
        scores |= {label: _mean(metric.read) for metric, label in DISTANCES.items()}
        spent, spent_label = SPENT[budget]
        for panel, (label, score) in zip(panels, scores.items(), strict=True):
            panel.set(title=one_line(problem.name), xlabel=spent_label, ylabel=label, xscale="log")
            for name, line in grouped(problem.variants, _line_name).items():
                if (
                    name in styles
                    and _line(panel, line, spent, score, styles[name]) > 0
                    and label != NO_TRUTH
                ):
                    panel.set_yscale("log")
            # Minor ticks are most of the cost of a log axis.
            panel.minorticks_off()
        for panel, metric in zip(panels[1:], DISTANCES, strict=True):
            if floor := floor_of(problem.runs, metric):
                panel.axhline(floor, **TRUTH, label="Exact draws")
    runs = [run for problem in problems for run in problem.runs]
    shown = {id(run) for p, _ in rows for v in p.variants if _line_name(v) in styles for run in v.runs}
    cut = [f"There is room for {len(shown)} of the {len(runs)} runs. The tables have them all."]
    timed = device_notes(run for problem, budget in rows if budget == "max_seconds" for run in problem.runs)
    return sheet.finish(figure, [NOTE, *cut * (len(shown) < len(runs)), *timed, *run_notes(runs)])


def _line_name(variant: Variant) -> str:
    """Returns a variant's name less its budgets, which it shares with the other points of its line."""
    details = [detail for detail in variant.details if detail.partition("=")[0] not in SPENT]
    return one_line(with_details(variant.header.labels.sampler, details))


def _with_budgets(problem: ProblemRuns) -> list[Variant]:
    """Returns the variants on lines that have a budget. One with none is then the end of its line."""
    lines = grouped(problem.variants, _line_name).values()
    return [variant for line in lines if any(has_budget(each.header) for each in line) for variant in line]


def _budgets(problem: ProblemRuns) -> list[str]:
    """Returns the budgets that a problem's runs vary, or else the first that they have."""
    limits = {key: {variant.header.options[key] for variant in problem.variants} - {None} for key in SPENT}
    return [key for key in SPENT if len(limits[key]) > 1] or [key for key in SPENT if limits[key]][:1]


def _styles(variants: Sequence[Variant]) -> dict[str, dict[str, Any]]:
    """Returns the keywords of each line by its name, for as many as there is room."""
    samplers = {_line_name(variant): variant.header.sampler for variant in variants}
    looks = distinct_looks(samplers.values())
    return {
        name: looks[sampler] | {"label": sheet.legend_label(name), "linestyle": sheet.dashes(index)}
        for sampler, names in grouped([*samplers][:MAX_LINES], samplers.__getitem__).items()
        for index, name in enumerate(names)
    }


def _line(
    panel: Axes, variants: list[Variant], spent: c.Column, score: Score, style: dict[str, Any]
) -> float:
    """Draws a score at each of a line's budgets, and returns the largest, or 0 if there is none."""
    points = []
    for seeds in filter(None, ([run for run in variant.runs if not run.failed] for variant in variants)):
        value, cost = score(seeds), numbers(seeds, spent.read).mean()
        if np.isfinite(value) and cost > 0:
            points.append((cost, value, complete(seeds) != seeds))
    if not points:
        return 0.0
    costs, values, partial = np.transpose(sorted(points))
    panel.plot(costs, values, **style)
    hollow: dict[str, Any] = style | {"label": None, "linestyle": "none", "markerfacecolor": "white"}
    panel.plot(costs[partial > 0], values[partial > 0], **hollow)
    return values.max()


def _mean(read: c.Reader) -> Score:
    return lambda runs: numbers(runs, read).mean()
