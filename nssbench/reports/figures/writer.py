"""Writes a figure's files, unless they already show the same inputs drawn by the same code.

A drawing is named by its import path, as "module:function", since its module imports matplotlib.
"""

import functools
import hashlib
import json
import pkgutil
import string
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from nssbench.errors import UsageError, unknown_name
from nssbench.reports.figures.contests import Contest, caption, contests_on, within_room
from nssbench.reports.figures.quantities import complete, has_budget
from nssbench.reports.groups import ProblemRuns
from nssbench.reports.tables import escape
from nssbench.reports.tables.columns import LOG_Z
from nssbench.store.files import write_text
from nssbench.store.records import Stored
from nssbench.store.runs import Run
from nssbench.store.studies import Manifest, Study

FIGURES_FOLDER = "figures"
FORMATS = ("png", "pdf")
# What any study may list under `figures`.
DRAWINGS = {
    "accuracy": f"{__package__}.cost:error_against_cost",
    "mode_weights": f"{__package__}.mode_weights:error_against_distance",
}
# What the page calls a figure whose label starts so.
TITLES = {
    "accuracy": "The error of ln Z against cost",
    "budget": "Quality against cost, on every target with a budget",
    "corner": "The posterior",
    "cost_": "Quality against cost",
    "curves_": "Quality against likelihood calls",
    "energies_": "Energies, over the reference's",
    "evidence": "The evidence against prior volume",
    "mode_weights": "The error of a mode's weight",
    "pair_distances_": "Distances between particles, over the reference's",
    "ramachandran_": "Ramachandran plots, beside the reference's",
    "samples_": "Samples, beside the reference",
    "targets_solved": "Targets solved against the budget of calls",
}
# Each view in `side_by_side`, and the stored array that it needs.
VIEWS = {
    "samples": "reference",
    "energies": "reference_energies",
    "pair_distances": "pair_distance_edges",
    "ramachandran": "ramachandran",
}
FLOAT = string.Template(r"""% Needs \usepackage{graphicx}, and $label.pdf in a folder named figures.
\begin{figure*}[tp]\centering
\includegraphics{figures/$label.pdf}
\caption{$caption}\label{fig:$label}
\end{figure*}
""")


def write_study_figures(out: Path, study: Study, drawings: Mapping[str, str]) -> Iterator[Path]:
    """Brings `out/figures/LABEL.{png,pdf}` up to date for each of a study's figures, and yields the files.

    Args:
        out: The folder of the reproduction.
        study: Its manifest lists the labels.
        drawings: By label, the functions that take a study and return a figure.

    Raises:
        UsageError: A label is unknown, or the study's runs lack what its figure needs.
    """
    measured = (measurement.record for measurement in study.measurements)
    stamp = _stamp(study.runs, _before_merging(study.manifest), *measured)
    for label in study.manifest.figures:
        if label not in drawings:
            raise unknown_name("figure", label, drawings)
        try:
            yield from _write(out, study.manifest.own(label), drawings[label], study, stamp)
        except KeyError as error:
            raise UsageError(
                f"The figure {label} needs {error}, which this study's runs lack. Take it out of `figures`."
            ) from error


def write_budget_figure(out: Path, problems: Sequence[ProblemRuns]) -> Iterator[Path]:
    """Does the same for `budget`: quality against cost, on the problems where a run has a budget."""
    limited = [problem for problem in problems if any(has_budget(run.record) for run in problem.runs)]
    # With nothing to judge the runs by, it still shows their ln Z and what they spent.
    by_problem = [contests_on(problem) or [Contest(problem, LOG_Z)] for problem in limited]
    yield from _write_contests(out, "budget", "with_notes", within_room(by_problem))


def write_paper_figure(out: Path, label: str, contests: Sequence[Contest]) -> list[Path]:
    """Does the same for a paper's figure of quality against cost. Its caption goes in `LABEL.tex`."""
    if paths := _write_contests(out, label, "for_a_paper", contests):
        paths.append(paths[0].with_suffix(".tex"))
        write_text(
            paths[-1], FLOAT.substitute(label=label, caption=escape.latex(" ".join(caption(contests)))), out
        )
    return paths


def write_run_figures(out: Path, run: Run) -> Iterator[Path]:
    """Does the same for one run: `corner`, and for a nested run `evidence`. A job that raised has neither."""
    if run.record.has_result:
        stamp = _stamp([run])
        yield from _write(out, "corner", f"{__package__}.one_run:corner", run, stamp)
        if _carry(figure_files(out, "evidence"), stamp) or "log_likelihood_birth" in run.array_names():
            yield from _write(out, "evidence", f"{__package__}.one_run:evidence_against_volume", run, stamp)


def write_side_by_side(out: Path, problem: ProblemRuns, name: str) -> Iterator[Path]:
    """Does the same for the methods on one problem: `VIEW_NAME` for each view that its runs allow."""
    stamp = _stamp(problem.runs, names=_names(problem))
    arrays = {
        array for each in problem.variants for run in complete(each.runs)[:1] for array in run.array_names()
    }
    for view, array in VIEWS.items():
        if array in arrays or _carry(figure_files(out, f"{view}_{name}"), stamp):
            yield from _write(out, f"{view}_{name}", f"{__package__}.side_by_side:{view}", problem, stamp)
    yield from _write_contests(out, f"cost_{name}", "with_notes", within_room([contests_on(problem)]))


def write_figure(
    out: Path,
    label: str,
    drawing: str,
    source: Any,
    runs: Sequence[Run],
    names: Sequence[str],
    formats: Sequence[str] = FORMATS,
) -> list[Path]:
    """Does the same for any drawing of a source, which depends only on these runs and names."""
    return _write(out, label, drawing, source, _stamp(runs, names=names), formats)


def _write_contests(out: Path, label: str, drawing: str, contests: Sequence[Contest]) -> list[Path]:
    runs = [run for problem, _ in contests for run in problem.runs]
    names = [name for problem, quality in contests for name in [quality.key, *_names(problem)]]
    return write_figure(out, label, f"{__package__}.cost:{drawing}", contests, runs, names) if runs else []


def _names(problem: ProblemRuns) -> list[str]:
    return [problem.name, *(variant.name for variant in problem.variants)]


def _write(
    out: Path, label: str, drawing: str, source: Any, stamp: str, formats: Sequence[str] = FORMATS
) -> list[Path]:
    """Each file carries the stamp in its own metadata, so the two can never fall out of step."""
    paths, with_code = figure_files(out, label, formats), stamp + _code_digest()
    if not _carry(paths, with_code):
        from nssbench.reports.figures.sheet import render

        try:
            render(functools.partial(pkgutil.resolve_name(drawing), source), paths, with_code, out)
        except UsageError:
            # Records may be passed on without their samples. What other code drew from those still holds.
            if not _carry(paths, stamp):
                raise
    return paths


def figure_files(out: Path, label: str, formats: Sequence[str] = FORMATS) -> list[Path]:
    """Returns the files of a figure, one for each format."""
    return [out / FIGURES_FOLDER / f"{label}.{suffix}" for suffix in formats]


def _carry(paths: Sequence[Path], stamp: str) -> bool:
    return all(path.is_file() and stamp.encode() in path.read_bytes() for path in paths)


def _before_merging(manifest: Manifest) -> Manifest:
    """A merge moves a study's runs under the name of their machine, which changes none of its figures."""

    def unmoved(folder: str) -> str:
        return f"{Path(folder).parts[0]}/{Path(folder).name}"

    stated = manifest.stated()
    stated.pop("machine", None)
    for cell in stated.get("cells", []):
        cell["folders"] = [unmoved(folder) for folder in cell.get("folders", [])]
    for measurement in stated.get("measurements", []):
        measurement["folder"] = unmoved(measurement["folder"])
    return Manifest.model_validate(stated)


def _stamp(runs: Sequence[Run], *others: Stored, names: Sequence[str] = ()) -> str:
    """A record holds its run's timings, so it changes whenever the arrays beside it do."""
    records = [record.stated() for record in [*(run.record for run in runs), *others]]
    return hashlib.sha256(json.dumps([records, names], sort_keys=True).encode()).hexdigest()


@functools.cache
def _code_digest() -> str:
    package = Path(__file__).parents[2]
    patterns = ("reports/**/*.py", "metrics/**/*.py", "presets/sampler/*.yaml")
    code = b"".join(path.read_bytes() for pattern in patterns for path in sorted(package.glob(pattern)))
    return hashlib.sha256(code + metadata.version("matplotlib").encode()).hexdigest()
