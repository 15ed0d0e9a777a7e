"""One run on its own: its posterior, and how its evidence built up."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nssbench.metrics.evidence import quadrature
from nssbench.reports.figures import sheet
from nssbench.reports.figures.notes import run_notes
from nssbench.reports.figures.palette import BLUE, GREY, TRUTH
from nssbench.reports.figures.quantities import nested_run
from nssbench.result.corner import draw_corner
from nssbench.result.periodic import best_turns, on_turns
from nssbench.result.posterior import Posterior
from nssbench.store.runs import Run

# More panels would be too small to read.
MAX_PARAMETERS = 6
# Early on ln Z climbs through thousands of nats, which would flatten all that matters.
VISIBLE_NATS = 10


def corner(run: Run) -> Figure:
    """Draws the marginals of the run's first few parameters, alone and in pairs."""
    stored = run.arrays()
    dimension = stored["samples"].shape[1]
    size = min(dimension, MAX_PARAMETERS)
    samples, log_weights = stored["samples"][:, :size], stored["log_weights"]
    # A failed run's arrays may hold anything.
    usable = np.isfinite(samples).all(axis=1) & np.isfinite(log_weights)
    names = run.record.names or [f"x{index}" for index in range(size)]
    posterior = Posterior(names[:size], samples[usable], log_weights[usable])
    reference = stored.get("reference", np.empty((0, 0)))[:, :size]
    if "periodic_bounds" in stored and usable.any():
        turns = best_turns(posterior.values, posterior.weights, stored["periodic_bounds"][:, :size])
        posterior = posterior._replace(values=on_turns(posterior.values, turns))
        reference = on_turns(reference, turns[:, : reference.shape[1]])
    exact = list(reference.T)
    figure, panels = sheet.grid(size, size, sheet.PAGE_WIDTH / max(size, 2), sharex="col")
    figure.set_figwidth(sheet.PAGE_WIDTH)
    draw_corner(panels, posterior, exact)
    for panel in panels[-1]:
        panel.tick_params(axis="x", labelrotation=45 * (size > 3))
    notes = [
        *["The shaded regions hold 68% and 95% of the posterior, lightly smoothed."] * (size > 1),
        *[f"These are the first {size} of {dimension} parameters."] * (size < dimension),
        *[f"A run keeps the reference draws of only its first {len(exact)} parameters."]
        * (0 < len(exact) < size),
    ]
    return _finish(figure, notes, run)


def evidence_against_volume(run: Run) -> Figure:
    """Draws how a nested run's ln Z built up as the prior volume shrank, and where its posterior lies."""
    figure, ((total, bulk),) = sheet.grid(1, 2, 2.7, sharex=True)
    total.set(title="The evidence so far", xlabel="ln X, the log prior volume", ylabel="ln Z")
    bulk.set(title="Where the posterior lies", xlabel="ln X, the log prior volume", ylabel="L X / Z")
    points = nested_run(run.arrays())
    with np.errstate(invalid="ignore"):
        log_z, log_weights, log_volumes = quadrature(points)
    if np.isfinite(log_z):
        order = np.argsort(-log_volumes)
        log_volumes, so_far = log_volumes[order], log_z + np.logaddexp.accumulate(log_weights[order])
        total.plot(log_volumes, so_far, color=BLUE, label="The nested run")
        bulk.fill_between(
            log_volumes, np.exp(points.death[order] + log_volumes - log_z), color=BLUE, alpha=0.6
        )
        _levels(total, run, log_z)
        total.set_xlim(0, log_volumes[-1])
        bulk.set_ylim(bottom=0)
    notes = ["The run goes from left to right. If it went far enough, ln Z levels off and L X falls away."]
    if run.record.estimator not in (None, "nested"):
        notes.append(f"The reported ln Z is the {run.record.estimator} estimate, made after the nested run.")
    return _finish(figure, notes, run)


def _finish(figure: Figure, notes: list[str], run: Run) -> Figure:
    if run.record.status == "budget":
        figure.suptitle("Cut short: this shows where the run stood, and is no estimate")
    return sheet.finish(figure, notes + run_notes([run]))


def _levels(panel: Axes, run: Run, log_z: float) -> None:
    reported, error, truth = np.array(
        [run.record.log_z, run.record.log_z_error, run.record.true_log_z], float
    )
    if run.record.status == "ok" and np.isfinite(reported + error):
        panel.axhspan(reported - error, reported + error, color=GREY, lw=1, label="Reported, ± its error")
    if np.isfinite(truth):
        panel.axhline(truth, **TRUTH, label="True value")
    levels = [log_z, reported + error, truth]
    panel.set_ylim(np.nanmin(levels) - VISIBLE_NATS, np.nanmax(levels) + 1)
