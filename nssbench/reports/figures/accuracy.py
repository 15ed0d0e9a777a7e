"""The error of ln Z against what it cost, for each sampler at several sizes."""

import json

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import cell_notes, device_notes
from nssbench.reports.figures.palette import GREY, look, sampler_name, target_name
from nssbench.reports.figures.quantities import complete, grouped, log_z_errors, mean_of_known, numbers, rms
from nssbench.reports.stored import Cell, Study

COSTS = {"seconds.sampling": "Sampling time (s)", "likelihood_evals": "Likelihood evaluations"}
UNFINISHED_NOTE = (
    "A hollow marker on the top edge is a size at which a seed failed or ran out of budget: it shows the cost "
    "spent, and no error."
)


def error_against_cost(study: Study) -> Figure:
    targets = grouped(
        study.cells, lambda cell: json.dumps([cell.plan["target"], cell.plan["paper_target_settings"]])
    )
    figure, rows = sheet.grid(len(COSTS), len(targets), 2.4, sharey="col")
    for panels, (cost, label) in zip(rows, COSTS.items(), strict=True):
        panels[0].set_ylabel("RMS error of ln Z")
        for panel, cells in zip(panels, targets.values(), strict=False):
            panel.set(xlabel=label, xscale="log", yscale="log")
            for variants in grouped(cells, lambda cell: cell.plan["sampler"]).values():
                for index, sizes in enumerate(grouped(variants, _name).values()):
                    _line(panel, sizes, cost, sheet.dashes(index))
    for column, cells in zip(rows.T, targets.values(), strict=False):
        column[0].set_title(target_name(cells[0].plan))
        _frame(column, cells)
    seeds = sorted({len(cell.runs) for cell in study.cells if _is_result(cell)})
    notes = [
        f"Each point is one size of a sampler, over {' or '.join(map(str, seeds)) or 'its'} seed(s), at their "
        "mean cost. An evaluation with a gradient counts once.",
        *[UNFINISHED_NOTE] * any(_is_unfinished(cell) for cell in study.cells),
        *device_notes(run for cell in study.cells for run in cell.runs),
    ]
    return sheet.finish(figure, notes + cell_notes(study.cells))


def _is_result(cell: Cell) -> bool:
    """Leaving out the seeds that did not finish would flatter the rest."""
    return bool(cell.runs) and complete(cell.runs) == cell.runs


def _is_unfinished(cell: Cell) -> bool:
    return not _is_result(cell) and any("seconds" in run.record for run in cell.runs)


def _name(cell: Cell) -> str:
    tag = cell.plan["tag"]
    return sampler_name(cell.plan) + ("" if tag in (None, "ours") else f", {tag}")


def _line(panel: Axes, cells: list[Cell], cost: str, line: str) -> None:
    style = look(cells[0].plan["sampler"])
    points = [
        (numbers(cell.runs, cost).mean(), rms(log_z_errors(cell.runs))) for cell in filter(_is_result, cells)
    ]
    spent = [
        value for cell in filter(_is_unfinished, cells) if (value := mean_of_known(numbers(cell.runs, cost)))
    ]
    if points or spent:
        costs, errors = np.reshape(sorted(points), (-1, 2)).T
        panel.plot(costs, errors, linestyle=line, label=sheet.legend_label(_name(cells[0])), **style)
    if spent:
        edge = panel.get_xaxis_transform()
        panel.plot(spent, np.ones(len(spent)), ls="none", mfc="white", transform=edge, clip_on=False, **style)


def _frame(column: np.ndarray, cells: list[Cell]) -> None:
    """Keeps results clear of the top edge, and shades errors that the true value cannot resolve."""
    runs = [run for cell in filter(_is_result, cells) for run in cell.runs]
    if not runs:
        for panel in column:
            panel.tick_params(axis="y", which="both", left=False, labelleft=False)
        return
    low, high = column[0].get_ylim()
    column[0].set_ylim(low, high * (high / low) ** 0.08)
    if (resolution := mean_of_known(numbers(runs, "truth.error")) or 0) > low:
        for panel in column:
            panel.axhspan(low, resolution, color=GREY, alpha=0.4, lw=0, label="Below the true value's error")
