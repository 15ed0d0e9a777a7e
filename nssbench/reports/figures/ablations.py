"""The quality of a run against the length of its inner chains."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import cell_notes
from nssbench.reports.figures.palette import TRUTH, look, sampler_name, target_name
from nssbench.reports.figures.quantities import complete, mean_and_error, mean_of_known, numbers
from nssbench.reports.stored import Cell, Study, grouped

# Each column's label, where a record holds its value, and where the ideal one.
COLUMNS = [
    ("ln Z", "log_z", "truth.log_z"),
    ("MMD²", "metrics.mmd_paper", "floor.mmd_paper"),
    ("Sliced W₂", "metrics.sliced_w2_paper", "floor.sliced_w2_paper"),
]


def chain_lengths(study: Study) -> Figure:
    sweeps = grouped(study.cells, lambda cell: cell.plan["sampler"])
    figure, rows = sheet.grid(len(sweeps), len(COLUMNS), 1.9, sharey="col")
    runs = [run for cell in study.cells for run in cell.runs]
    for panels, cells in zip(rows, sweeps.values(), strict=False):
        for panel, (label, path, ideal) in zip(panels, COLUMNS, strict=True):
            panel.set(title=sampler_name(cells[0].plan), xlabel="Steps per chain, p", ylabel=label)
            if any(complete(cell.runs) for cell in cells):
                _sweep(panel, cells, path)
                if (level := mean_of_known(numbers(runs, ideal))) is not None:
                    panel.axhline(level, **TRUTH, label="True ln Z, or exact draws")
    rows[0, 1].set_yscale("log")
    rows[0, 2].set_ylim(bottom=0)
    note = (
        f"{target_name(study.cells[0].plan)}. Faint points are seeds; lines join their means, with standard "
        "errors. Distances are between sets of 200 draws, as in the paper's tables."
    )
    return sheet.finish(figure, [note, *cell_notes(study.cells)])


def _sweep(panel: Axes, cells: list[Cell], path: str) -> None:
    style, points = look(cells[0].plan["sampler"]), []
    for runs in filter(None, (complete(cell.runs) for cell in cells)):
        steps, values = numbers(runs, "settings.num_steps"), numbers(runs, path)
        panel.plot(steps, values, ".", color=style["color"], alpha=0.35, markersize=4, markeredgewidth=0)
        points.append((steps[0], *mean_and_error(values)))
    panel.errorbar(*np.transpose(sorted(points)), **style)
    panel.update_datalim([(0, 0)], updatey=False)
    panel.locator_params(axis="x", integer=True, nbins=6, steps=[1, 2, 5, 10])
