"""The leaderboard's own figures. They are narrow, so that a phone shows them whole."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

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
    """Draws on how many targets each sampler's ranked cell is accurate, against the budget."""
    figure, ((panel,),) = sheet.grid(1, 1, 2.7, WIDTH)
    finished = ranked(entrants_of(board))
    budgets = [b if b < math.inf else max(each.cost for each in finished) for b in budgets_of(board)]
    contestants = [[each for standings in board for each in standings.contestants(b)] for b in budgets]
    looks = _looks(entrants_of(board))
    for place, (name, look) in enumerate(looks.items()):
        own = [by_sampler(same).get(name, []) for same in contestants]
        counts = [sum(each.value(ERROR) < GOOD_ERROR for each in ranked(same)) for same in own]
        # Equal counts would hide each other.
        shift = 1.03 ** (place - len(looks) / 2)
        if points := [
            (b * shift, count) for b, count, same in zip(budgets, counts, own, strict=True) if same
        ]:
            panel.plot(*np.transpose(points), label=sheet.legend_label(name), clip_on=False, **look)
    panel.set(xscale="log", xlim=(budgets[0] / 2, budgets[-1] * 2), ylim=(0, len(board)))
    panel.set(xlabel="Budget of likelihood calls", ylabel=f"Targets solved, of {len(board)}")
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    note = (
        f"A sampler solves a target if its error of ln Z is below {GOOD_ERROR:g} within the budget. "
        "A target on which it did not run counts as unsolved."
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
