"""Single runs' estimates of ln Z, against the true value."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import cell_notes
from nssbench.reports.figures.palette import TRUTH, look, sampler_name, target_name
from nssbench.reports.figures.quantities import complete, log_z_errors, numbers, true_value
from nssbench.reports.groups import grouped
from nssbench.reports.paper.merged import merged_evidence
from nssbench.reports.tables import columns as c
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, Study

BARS_NOTE = "Bars are each run's own stated error, where it gives one."
ARROW_NOTE = "An arrow at the foot of a panel is a run that failed or was ended by its budget."


def by_seed(study: Study) -> Figure:
    """Draws each seed's ln Z, and that of the merged seeds of NSS, in a panel for each target."""
    targets = grouped(study.cells, lambda cell: cell.plan.target)
    figure, panels = sheet.flow(len(targets), 2, 2.8)
    for panel, cells in zip(panels, targets.values(), strict=False):
        panel.set(title=target_name(cells[0].plan), xlabel="Seed", ylabel="ln Z")
        runs = [run for cell in cells for run in cell.runs]
        if (truth := true_value(runs)) is not None:
            panel.axhline(truth, **TRUTH, label="True value")
        for cell, shift in zip(cells, _shifts(len(cells), 0.6), strict=True):
            places = numbers(cell.runs, lambda record: record.seed) + shift
            _estimates(panel, [cell], places, numbers(cell.runs, c.LOG_Z.read))
            if cell.plan.sampler == "nss":
                _merged(panel, complete(cell.runs))
        seeds = max(len(cell.plan.folders) for cell in cells)
        panel.set(xlim=(-0.6, seeds - 0.4), xticks=range(0, seeds, 1 + seeds // 12))
    return sheet.finish(figure, _notes(study.cells))


def _merged(panel: Axes, runs: list[Run]) -> None:
    if len(runs) < 2:
        return
    merged = merged_evidence(runs)
    log_z, error = merged.log_z, merged.log_z_error
    colour = look("nss")["color"]
    panel.axhspan(
        log_z - error, log_z + error, color=colour, alpha=0.3, lw=0.5, label="NSS* (merged) ± stated error"
    )


def by_kernel(study: Study) -> Figure:
    """Draws each kernel's error of ln Z against the target's α, in a panel for each dimension."""
    planned = [cell for cell in study.cells if cell.plan.folders]
    dimensions = grouped(planned, lambda cell: cell.plan.target_settings["dimension"])
    figure, panels = sheet.flow(len(dimensions), 3, 2.3)
    for panel, (dimension, cells) in zip(panels, dimensions.items(), strict=False):
        panel.set(title=f"d = {dimension}", xlabel="α", ylabel="ln Z − true ln Z", xlim=(-0.12, 1.12))
        samplers = grouped(cells, lambda cell: cell.plan.sampler)
        spacing = np.diff(np.unique([_alpha(cell) for cell in cells])).min(initial=0.2)
        for sweep, shift in zip(samplers.values(), _shifts(len(samplers), 0.7 * spacing), strict=True):
            alphas = np.array([_alpha(cell) for cell in sweep for _ in cell.runs])
            _estimates(
                panel, sweep, alphas + shift, log_z_errors([run for cell in sweep for run in cell.runs])
            )
        if any(complete(cell.runs) for cell in cells):
            panel.axhline(0, **TRUTH, label="True value")
    note = (
        "α = 1 is one Gaussian peak and α = 0 a lattice of peaks. Points are shifted sideways. "
        "They share their seeds across α, so their errors are correlated."
    )
    return sheet.finish(figure, [note, *_notes(study.cells)])


def _alpha(cell: Cell) -> float:
    return cell.plan.target_settings["alpha"]


def _estimates(panel: Axes, cells: Sequence[Cell], positions: np.ndarray, values: np.ndarray) -> None:
    """Draws one sampler's runs, in the order of the cells."""
    runs = [run for cell in cells for run in cell.runs]
    if not runs:
        return
    plan, errors = cells[0].plan, numbers(runs, c.STATED_ERROR.read)
    whole = np.array([run.record.status == "ok" for run in runs])
    style = look(plan.sampler)
    panel.errorbar(
        positions[whole], values[whole], errors[whole], ls="none", label=sampler_name(plan), **style
    )
    for position in positions[~whole]:
        panel.annotate(
            "",
            (position, 0),
            (position, 0.09),
            xycoords=panel.get_xaxis_transform(),
            arrowprops={"arrowstyle": "-|>", "color": style["color"], "shrinkA": 0, "shrinkB": 0},
        )


def _shifts(count: int, span: float) -> np.ndarray:
    return span * (np.arange(count) - (count - 1) / 2) / count


def _notes(cells: Sequence[Cell]) -> list[str]:
    has_arrows = any(len(complete(cell.runs)) < len(cell.runs) for cell in cells)
    return [BARS_NOTE, *[ARROW_NOTE] * has_arrows, *cell_notes(cells)]
