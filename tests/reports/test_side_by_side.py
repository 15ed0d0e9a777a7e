"""The figures of several methods on one problem, and when a report draws them."""

import re

import numpy as np
import pytest
from scipy import stats

from nssbench import Result, Truth, cli
from nssbench.reports import baselines
from nssbench.reports.figures import cost, side_by_side
from nssbench.reports.figures.contests import contests_on
from nssbench.reports.groups import problems_of_runs
from nssbench.reports.report import write_reports
from nssbench.result import Seconds
from nssbench.store.records import RunHeader
from nssbench.store.runs import load_runs, run_folders, save_run

EDGES = np.linspace(0, 4, 201)


def store(folder, method, scale=1.0, seed=0, dimension=2, evals=1000, **header):
    """Draws of a standard normal posterior that are too wide by `scale`, as `score` stores them."""
    rng = np.random.default_rng(seed)
    samples, reference = (
        scale * rng.normal(size=(1000, dimension)),
        np.random.default_rng(9).normal(size=(1000, dimension)),
    )
    arrays = {
        "reference": reference,
        "energies": np.append((samples**2).sum(axis=1)[1:] / 2, np.inf),
        "reference_energies": (reference**2).sum(axis=1) / 2,
        "pair_distance_edges": EDGES,
        "pair_distance_shares": np.full(200, 1 / 400),
        "reference_pair_distance_shares": np.full(200, 1 / 200),
    }
    result = Result(
        samples,
        np.full(1000, -np.log(1000)),
        1000.0,
        likelihood_evals=evals,
        seconds=Seconds(None, evals and 2.0),
        metrics={"w2": scale + seed},
        names=["a", "b"][:dimension],
        diagnostics={"training_seconds": evals and 60.0},
        arrays=arrays,
    )
    fields = {"kind": "scored", "target": "disc", "sampler": method, "group": method, "seed": seed} | header
    save_run(folder, RunHeader(**fields), result, Truth(0.0, 0.0, "exact"), {"w2": 0.25})


def problem_in(out):
    (problem,) = problems_of_runs(out, load_runs(run_folders(out)))
    return problem


@pytest.fixture
def problem(tmp_path):
    for seed in (0, 1):
        store(tmp_path / f"good{seed}", "good", seed=seed)
    store(tmp_path / "hot", "hot", scale=10.0, evals=None)
    return problem_in(tmp_path)


def texts(panel):
    return [text.get_text() for text in panel.texts]


def test_samples_stand_beside_the_reference_and_what_is_out_of_view_is_counted(problem):
    reference, good, hot = side_by_side.samples(problem).axes
    assert [panel.get_title() for panel in (reference, good, hot)] == ["Reference", "good", "hot"]
    assert [np.std(dots.get_offsets()) for dots in hot.collections] == pytest.approx([1, 10], rel=0.1)
    inside = np.prod([np.diff(stats.norm(0, 10).cdf(limits)) for limits in (hot.get_xlim(), hot.get_ylim())])
    assert float(texts(hot)[0].removesuffix("% outside")) == pytest.approx(100 * (1 - inside), abs=6)
    assert not texts(good)


def test_energy_histograms_are_densities_of_all_the_draws(problem):
    def mass(stairs):
        values, edges, _ = stairs.get_data()
        return values @ np.diff(edges)

    good, hot = side_by_side.energies(problem).axes
    assert [mass(stairs) for stairs in good.patches] == pytest.approx([1, 0.999])
    # The energy of the hot draws is exponential, with a mean of 100.
    top = hot.patches[1].get_data().edges[-1]
    assert mass(hot.patches[1]) == pytest.approx(1 - np.exp(-top / 100), abs=0.05)
    assert texts(hot) == [f"{1 - mass(hot.patches[1]):.0%} outside"]


def test_pair_distances_keep_their_stored_shares(problem):
    panel = side_by_side.pair_distances(problem).axes[0]
    reference, own = panel.patches
    assert texts(panel) == ["50% outside"]
    assert (reference.get_data().values[0], own.get_data().values[0]) == pytest.approx((0.25, 0.125))


def test_quality_is_drawn_against_calls_and_against_the_time_with_training(problem):
    figure = cost.with_notes(contests_on(problem))
    for panel, spent in zip(figure.axes, (1000, 62), strict=True):
        point, floor = panel.lines
        assert (point.get_label(), point.get_xydata().tolist()) == ("good", [[spent, 1.5]])
        assert floor.get_ydata()[0] == 0.25
    assert "no cost is stated: hot" in " ".join(figure.get_supxlabel().split())


def test_shipped_runs_enter_every_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(baselines, "BASELINES_FILE", tmp_path / "records.jsonl")
    monkeypatch.setattr(baselines, "DRAWS_FOLDER", tmp_path / "draws")
    (tmp_path / "draws/outdated").mkdir(parents=True)
    store(tmp_path / "ours", "nss", scale=2.0, kind="run")
    store(tmp_path / "out", "mine")
    (run,) = load_runs([tmp_path / "ours"])
    ours = [run._replace(record=run.record.model_copy(update={"versions": {"nssbench": "9"}}))]
    baselines.write_baselines(ours, baselines.BASELINES_FILE)
    baselines.write_draws(ours)
    assert len([*(tmp_path / "draws").iterdir()]) == 1

    figures = {}
    monkeypatch.setattr(
        "nssbench.reports.figures.sheet.render",
        lambda draw, paths, *_: figures.update({paths[0].stem: draw()}),
    )
    assert cli.main(["report", f"out={tmp_path / 'out'}", "baselines=true"]) == 0
    for view in ("samples", "energies", "pair_distances"):
        assert [panel.get_title() for panel in figures[f"{view}_disc"].axes[-2:]] == ["mine", "nss (shipped)"]
    assert np.std(figures["samples_disc"].axes[-1].collections[1].get_offsets()) == pytest.approx(2, rel=0.1)
    assert [line.get_label() for line in figures["cost_disc"].axes[0].lines] == [
        "mine",
        "nss (shipped)",
        "Floor",
    ]
    assert "cost_disc.png" in (tmp_path / "out/index.html").read_text(encoding="utf-8")


def test_one_parameter_gets_a_histogram(tmp_path):
    store(tmp_path, "good", dimension=1)
    (panel,) = side_by_side.samples(problem_in(tmp_path)).axes
    assert (panel.get_xlabel(), len(panel.patches)) == ("a", 2)


@pytest.mark.filterwarnings("error")
def test_a_folder_of_scored_seeds_is_a_comparison_from_its_first_file_on(tmp_path):
    def figures():
        write_reports(tmp_path)
        page = (tmp_path / "index.html").read_text(encoding="utf-8")
        assert "Rankings" in page and 'id="run"' not in page
        return re.findall(r'<img src="figures/(.*?)\.png"', page)

    store(tmp_path, "flow", target="my models/a b.py:dw4", labels={"target": "$\\dw4"})
    views = [f"{view}_a_b_py_dw4" for view in ("samples", "energies", "pair_distances", "cost")]
    assert figures() == views
    (tmp_path / "samples.npz").unlink()
    assert figures() == views
