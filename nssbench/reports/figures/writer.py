"""Writes a figure's files, unless they already show the same inputs drawn by the same code."""

import functools
import hashlib
import json
import pkgutil
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from nssbench.errors import UsageError, unknown_name
from nssbench.reports.figures.quantities import arrays, has_budget
from nssbench.reports.stored import Run, Study

FIGURES_FOLDER = "figures"
FORMATS = ("png", "pdf")
# Named, not imported, as their modules import matplotlib.
DRAWINGS = {
    "ns": "quadrature:contours_and_quadrature",
    "mog": "posteriors:marginals",
    "mog10d_app": "posteriors:marginals",
    "funnel_app": "posteriors:marginals",
    "gp_prediction": "posteriors:gp_predictions",
    "walk_length": "kernel_costs:walk_lengths",
    "number_of_steps": "kernel_costs:best_widths",
    "std-number-of-steps": "kernel_costs:cost_spreads",
    "dimension_scaling": "evidences:by_seed",
    "evidence-different-samplers": "evidences:by_kernel",
    "ablation_mcmc_steps": "ablations:chain_lengths",
    "scaling_credit": "scaling:german_credit",
    "gpu_scaling": "scaling:airline",
    "accuracy": "accuracy:error_against_cost",
}


class Drawn(NamedTuple):
    """Figures' files, and why any are missing."""

    paths: Sequence[Path] = ()
    problems: Sequence[str] = ()


def write_figures(out: Path, study: Study) -> list[Path]:
    """Brings `out/figures/LABEL.{png,pdf}` up to date for each of the study's figures, and lists them."""
    runs = [run for cell in study.cells for run in cell.runs]
    stamp = _stamp(runs, study.manifest, study.measurements)
    paths = []
    for label in study.manifest["figures"]:
        if label not in DRAWINGS:
            raise unknown_name("figure", label, DRAWINGS)
        try:
            paths += _write(out, label, DRAWINGS[label], study, stamp)
        except KeyError as error:
            raise UsageError(
                f"The figure {label} needs {error}, which this study's runs lack. Take it out of `figures`."
            ) from error
    return paths


def write_budget_figure(out: Path, runs: list[Run]) -> list[Path]:
    """The same for `budget`: quality against `max_evals` or `max_seconds`, if any run has one."""
    if not any(map(has_budget, runs)):
        return []
    runs = sorted(runs, key=lambda run: run.folder)
    return _write(out, "budget", "budget:quality_against_budget", runs, _stamp(runs))


def write_run_figures(out: Path, run: Run) -> list[Path]:
    """The same for one run: `corner`, and for a nested run `evidence`. A job that raised has neither."""
    if "error" in run.record:
        return []
    stamp = _stamp([run])
    paths = _write(out, "corner", "one_run:corner", run, stamp)
    if _carry(_paths(out, "evidence"), stamp) or "log_likelihood_birth" in arrays(run):
        paths += _write(out, "evidence", "one_run:evidence_against_volume", run, stamp)
    return paths


def _write(out: Path, label: str, drawing: str, source: Any, stamp: str) -> list[Path]:
    """Each file carries the stamp in its own metadata, so the two can never fall out of step."""
    paths, with_code = _paths(out, label), stamp + _code_digest()
    if not _carry(paths, with_code):
        from nssbench.reports.figures.sheet import render

        try:
            draw = functools.partial(pkgutil.resolve_name(f"{__package__}.{drawing}"), source)
            render(draw, paths, with_code)
        except UsageError:
            # Records may be passed on without their samples. What other code drew from those still holds.
            if not _carry(paths, stamp):
                raise
    return paths


def _paths(out: Path, label: str) -> list[Path]:
    return [out / FIGURES_FOLDER / f"{label}.{suffix}" for suffix in FORMATS]


def _carry(paths: Sequence[Path], stamp: str) -> bool:
    return all(path.is_file() and stamp.encode() in path.read_bytes() for path in paths)


def _stamp(runs: list[Run], *others: Any) -> str:
    """A record holds its run's timings, so it changes whenever the arrays beside it do."""
    inputs = json.dumps([[run.record for run in runs], others], sort_keys=True)
    return hashlib.sha256(inputs.encode()).hexdigest()


@functools.cache
def _code_digest() -> str:
    package = Path(__file__).parents[2]
    sources = sorted(path for part in ("reports", "metrics") for path in (package / part).rglob("*.py"))
    code = b"".join(path.read_bytes() for path in sources)
    return hashlib.sha256(code + metadata.version("matplotlib").encode()).hexdigest()
