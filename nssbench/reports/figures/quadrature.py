"""How nested sampling works, shown on a two-dimensional run."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nssbench.metrics.evidence import NestedRun, evidence
from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import cell_notes
from nssbench.reports.figures.quantities import arrays, complete
from nssbench.reports.stored import Run, Study


def contours_and_quadrature(study: Study) -> Figure:
    figure, ((plane, integral),) = sheet.grid(1, 2, 2.9, width_ratios=[1, 1.25])
    plane.set(title="Successive likelihood constraints", xlabel="x0", ylabel="x1")
    integral.set(
        title="The quadrature for Z", xlabel="ln X, the log prior volume", ylabel="L X = dZ / d ln X"
    )
    notes = []
    for run in complete(run for cell in study.cells for run in cell.runs)[:1]:
        _draw(plane, integral, run)
        record = run.record
        notes.append(
            f"One run with m = {record['settings']['num_live']}. Each shade spans one unit of ln X, in both "
            f"panels. The shaded area is Z: ln Z = {record['log_z']:.2f} ± {record['log_z_error']:.2f}, and "
            f"the true value is {record['truth']['log_z']:.2f}.".replace("-", "−")
        )
    return sheet.finish(figure, notes + cell_notes(study.cells))


def _draw(plane: Axes, integral: Axes, run: Run) -> None:
    stored = arrays(run)
    points = NestedRun(stored["log_likelihood"], stored["log_likelihood_birth"], int(stored["num_initial"]))
    order = np.argsort(points.death)
    log_likelihood, positions = points.death[order], stored["samples"][order]
    log_volume = evidence(points).log_volumes[order]
    edges = np.arange(0, log_volume[-1] - 1, -1.0)
    shades = colormaps["Blues"](np.linspace(0.12, 1, len(edges) - 1))

    # Near a peak this grows in proportion to the distance, so it interpolates well between points.
    distance = np.sqrt(log_likelihood[-1] - log_likelihood)
    levels = np.interp(-edges, -log_volume, distance)
    for level, shade in zip(levels, shades, strict=False):
        if level > 0:
            plane.tricontourf(*positions.T, distance, [-1, level], colors=[shade])
    plane.scatter(*positions.T, s=1.2, color="black", linewidths=0, rasterized=True, label="dead points")
    reach = np.quantile(np.abs(positions[log_volume < -1]), 0.999) * 1.15
    plane.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")

    height = np.exp(log_likelihood + log_volume)
    for outer, inner, shade in zip(edges, edges[1:], shades, strict=False):
        band = np.linspace(inner, outer, 100)
        integral.fill_between(band, np.interp(-band, -log_volume, height), color=shade, linewidth=0)
    integral.plot(log_volume, height, color="black", linewidth=0.7)
    integral.set(xlim=(edges[-1], 0), ylim=(0, None))
