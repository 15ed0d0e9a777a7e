"""The time and accuracy of NSS against the batch size k and the population m."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import cell_notes, device_notes
from nssbench.reports.figures.palette import TRUTH, look, target_name
from nssbench.reports.figures.quantities import complete, mean_of_known, numbers
from nssbench.reports.stored import Run, Study


class Sweep(NamedTuple):
    """`parallel_power` is how the number of outer steps grows with the setting."""

    setting: str
    label: str
    parallel_power: int


SWEEPS = {
    "batch": Sweep("settings.num_delete", "Batch size k", -1),
    "population": Sweep("settings.num_live", "Population m", 0),
}


def german_credit(study: Study) -> Figure:
    return _scaling(study, "german_credit")


def airline(study: Study) -> Figure:
    return _scaling(study, "gp_airline")


def _scaling(study: Study, target: str) -> Figure:
    figure, rows = sheet.grid(len(SWEEPS), 3, 2.1)
    for panels, (tag, sweep) in zip(rows, SWEEPS.items(), strict=True):
        for panel, label in zip(panels, ("Sampling time (s)", "ln Z", "Stated error of ln Z"), strict=True):
            panel.set(xlabel=sweep.label, ylabel=label)
        if runs := complete(run for cell in study.select(target=target, tag=tag) for run in cell.runs):
            _row(panels, sweep, sorted(runs, key=lambda run: numbers([run], sweep.setting)[0]))
    cells = study.select(target=target)
    notes = [f"NSS on {target_name(cell.plan)}; each point is one run." for cell in cells[:1]]
    notes += device_notes(run for cell in cells for run in cell.runs)
    return sheet.finish(figure, notes + cell_notes(cells))


def _row(panels: np.ndarray, sweep: Sweep, runs: list[Run]) -> None:
    time, estimate, error = panels
    style, size = look("nss"), numbers(runs, sweep.setting)
    seconds, errors = numbers(runs, "seconds.sampling"), numbers(runs, "log_z_error")
    time.plot(size, seconds, label="NSS", **style)
    if np.ptp(size):
        # A step's k chains take the time of one if they run in parallel, and k times that in series.
        for name, power, line in [("Ideal parallel scaling", 0, "--"), ("Serial scaling", 1, "-.")]:
            guide = seconds[0] * (size / size[0]) ** (sweep.parallel_power + power)
            time.plot(size, guide, line, color="0.45", linewidth=0.8, zorder=1, label=name)
    estimate.errorbar(size, numbers(runs, "log_z"), errors, **style)
    if (truth := mean_of_known(numbers(runs, "truth.log_z"))) is not None:
        estimate.axhline(truth, **TRUTH, label="True value")
    error.plot(size, errors, **style)
    error.set_ylim(0, 1.1 * errors.max())
    time.set_yscale("log")
    settings = runs[0].record["settings"]
    live, share = settings["num_live"], settings["num_delete"] / settings["num_live"]
    for panel in panels:
        panel.set(xscale="log", title=f"m = {live}" if sweep.parallel_power else f"k / m = {share:g}")
