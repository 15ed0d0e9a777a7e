"""What the samples look like: two-dimensional marginals, and the Gaussian processes' predictions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nssbench.metrics.weights import resample
from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import cell_notes
from nssbench.reports.figures.palette import CHARCOAL, GREY, MAGENTA, look, sampler_name, target_name
from nssbench.reports.figures.quantities import complete
from nssbench.reports.figures.side_by_side import dots, name_axes
from nssbench.reports.paper.tables import OLD_RULE
from nssbench.reports.tables.columns import MODE_ERROR
from nssbench.store.runs import Run
from nssbench.store.studies import Study

OBSERVABLES = {"gp_mauna_loa": "CO₂ concentration (ppm)", "gp_airline": "Monthly passengers (thousands)"}


def marginals(study: Study) -> Figure:
    """Draws the reference draws, then each sampler's first complete run over them."""
    meant = [cell for cell in study.cells if cell.plan.tag != OLD_RULE]
    cells = [cell for cell in meant if cell.plan.folders]
    cells.sort(key=lambda cell: not cell.plan.sampler.startswith("nss"))
    figure, (first, *panels) = sheet.flow(1 + len(cells), 4, 2.1, sharex=True, sharey=True)
    first.set_title("Exact posterior draws")
    notes: list[str] = []
    for panel, cell in zip(panels, cells, strict=True):
        panel.set_title(sampler_name(cell.plan))
        for run in complete(cell.runs)[:1]:
            stored = run.arrays()
            reference = stored["reference"]
            draws = resample(
                np.random.default_rng(0), stored["samples"], stored["log_weights"], len(reference)
            )
            dots(panel, reference, GREY)
            dots(panel, draws, look(cell.plan.sampler)["color"])
            if (error := MODE_ERROR.read(run.record)) is not None:
                panel.set_title(f"{sampler_name(cell.plan)}: TV {error:.2f}")
            if not notes:
                dots(first, reference, CHARCOAL)
                name_axes([first, *panels], run.record.names)
                notes = [
                    f"{target_name(cell.plan)}. {len(reference)} draws from each sampler's first complete "
                    "run, over the exact draws in grey.",
                    *["TV is that run's error in the modes' weights, in total variation."]
                    * (error is not None),
                ]
    return sheet.finish(figure, notes + cell_notes(meant, seeds_matter=False))


def gp_predictions(study: Study) -> Figure:
    """Draws each series with the prediction of the first complete run of NSS."""
    cells = study.select(sampler="nss")
    figure, panels = sheet.flow(len(cells), 2, 2.7)
    for panel, cell in zip(panels, cells, strict=False):
        observable = OBSERVABLES.get(cell.plan.target, "Value")
        panel.set(title=target_name(cell.plan), xlabel="Year", ylabel=observable)
        for run in complete(cell.runs)[:1]:
            _prediction(panel, run)
    note = "The first complete NSS run. The interval is for a new observation, and includes its noise."
    return sheet.finish(figure, [note, *cell_notes(cells, seeds_matter=False)])


def _prediction(panel: Axes, run: Run) -> None:
    stored, colour = run.arrays(), look(run.record.sampler)["color"]
    time, observed, split = stored["time"], stored["observed"], int(stored["num_train"])
    low, high = stored["predictive_low"], stored["predictive_high"]
    panel.plot(time, stored["predictive_mean"], color=colour, linewidth=0.7, label="Predictive mean")
    panel.fill_between(time, low, high, color=colour, alpha=0.25, linewidth=0, label="95% interval")
    panel.plot(time[:split], observed[:split], "o", ms=1.6, mew=0, color="black", label="Training data")
    panel.plot(time[split:], observed[split:], "o", ms=1.6, mew=0, color=MAGENTA, label="Test data")
    panel.axvline(time[split - 1 : split + 1].mean(), color=GREY, linewidth=0.8, zorder=0)
    covered = np.mean(((low <= observed) & (observed <= high))[split:])
    panel.text(
        0.03,
        0.97,
        f"{covered:.0%} of test data\nin the interval",
        transform=panel.transAxes,
        va="top",
        size=7,
    )
    panel.locator_params(axis="x", integer=True, nbins=6)
