"""The leaderboard's own figures. They are narrow, so that a phone shows them whole."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from nssbench.reports.board.findings import entrants_of
from nssbench.reports.board.standings import CALLS, ERROR, Entrant, Standings, budgets_of, by_sampler, ranked
from nssbench.reports.figures import sheet
from nssbench.reports.figures.palette import GREY, TRUTH, line_looks
from nssbench.reports.figures.quantities import floor_of
from nssbench.reports.tables.generic import FLOOR

WIDTH = 3.9
# An error of ln Z below this changes no conclusion that is drawn from a Bayes factor.
GOOD_ERROR = 0.1


def targets_solved(board: Sequence[Standings]) -> Figure:
    """Draws the share of its contested targets on which each sampler is accurate, against the budget."""
    figure, ((panel,),) = sheet.grid(1, 1, 2.7, WIDTH)
    contested = [standings for standings in board if standings.is_contested(math.inf)]
    finished = ranked(entrants_of(contested))
    budgets = [b if b < math.inf else max(each.cost for each in finished) for b in budgets_of(contested)]
    *within, tried = (
        by_sampler(each for standings in contested for each in standings.contestants(budget))
        for budget in [*budgets, math.inf]
    )
    looks = _looks(entrants_of(board))
    for place, (name, look) in enumerate(looks.items()):
        # Equal shares would hide each other.
        shift = 1.03 ** (place - len(looks) / 2)
        points = [
            (budget * shift, sum(e.value(ERROR) < GOOD_ERROR for e in ranked(cells[name])) / len(tried[name]))
            for budget, cells in zip(budgets, within, strict=True)
            if name in cells
        ]
        if points:
            panel.plot(*np.transpose(points), label=sheet.legend_label(name), clip_on=False, **look)
    panel.set(xscale="log", xlim=(budgets[0] / 2, budgets[-1] * 2), ylim=(0, 1))
    panel.set(xlabel="Budget of likelihood calls", ylabel="Targets solved")
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    note = (
        f"A sampler solves a target if its error of ln Z is below {GOOD_ERROR:g} within the budget. "
        f"Its share is of the contested targets on which it ran, which are at most {len(contested)}."
    )
    return sheet.finish(figure, [note])


def curves(standings: Standings) -> Figure:
    """Draws each sampler's error of ln Z, and the distance of its samples, against the calls that it took."""
    columns = [ERROR, *filter(None, [standings.distance])]
    figure, panels = sheet.grid(len(columns), 1, 1.9, WIDTH, sharex=True)
    finished, looks = ranked(standings.entrants), _looks(standings.entrants)
    calls = [each.value(CALLS) for each in finished]
    for panel, column in zip(panels.flat, columns, strict=True):
        for name, look in looks.items():
            own = by_sampler(finished).get(name, [])
            if points := sorted((each.value(CALLS), each.value(column)) for each in own):
                panel.plot(*np.transpose(points), label=sheet.legend_label(name), **look)
        if floor := floor_of(standings.runs, column):
            panel.axhline(floor, label=FLOOR, **TRUTH)
        panel.set(ylabel=column.heading, xscale="log", xlim=(np.nanmin(calls) / 2, np.nanmax(calls) * 2))
        if shown := [value for line in panel.lines for value in np.ravel(line.get_ydata()) if value > 0]:
            panel.set(yscale="log", ylim=(min(shown) / 1.5, max(shown) * 1.5))
        panel.minorticks_off()
    top, truth = panels.flat[0], finished[0].row.truth
    notes = ["A point is one cell, all of whose seeds finished."]
    if truth and truth.stated and truth.stated > (low := top.get_ylim()[0]):
        top.axhspan(low, truth.stated, color=GREY, alpha=0.4, linewidth=0)
        notes.append("The grey band is below the truth's own error.")
    panels.flat[-1].set_xlabel("Likelihood calls")
    return sheet.finish(figure, notes)


def _looks(entrants: Iterable[Entrant]) -> dict[str, dict[str, Any]]:
    return line_looks({each.sampler: each.cell.plan.sampler for each in entrants})
