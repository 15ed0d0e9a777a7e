import pkgutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import rc_context
from matplotlib.markers import MarkerStyle
from scipy import stats

from nssbench.config import catalog, studies
from nssbench.errors import UsageError
from nssbench.metrics.evidence import NestedRun, evidence
from nssbench.reports.figures import cost, palette, sheet, writer
from nssbench.reports.figures.contests import caption, contests_on, within_room
from nssbench.reports.figures.one_run import corner, evidence_against_volume
from nssbench.reports.figures.quantities import nested_run
from nssbench.reports.figures.side_by_side import samples as side_by_side
from nssbench.reports.groups import problems_of_runs
from nssbench.reports.report import DRAWINGS
from nssbench.store.records import MeasurementRecord, RunRecord
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, CellPlan, Manifest, Measurement, Study

OWNERS = {
    label: name for name in catalog.names("study") for label in catalog.read("study", name).get("figures", [])
}
BODY = {"theory_width": 1.0, "best_width": 1.1, "best_width_error": 0.1, "sd": 1.4, "sd_error": 0.1}
MEASURED = {
    "walk_lengths": {"slice": [0, 0, 0, 1, 2, 1], "random_walk": [0, 3, 0, 0, 0, 1]},
    "cost_on_a_chord": BODY
    | {"ratios": [1, 2], "mean": [3, 4], "error": [0.1, 0.1], "optimal_ratio": 1.36}
    | {"curve": {"ratios": [1, 2], "cost": [3, 4]}},
    "cost_in_bodies": {
        "bodies": [BODY | {"shape": shape, "short_axis": 0.1} for shape in ("ellipsoid", "cube")]
    },
}
# Of a likelihood exp(-r²/2) under a uniform prior on a disc of this radius.
RADIUS = 10.0
TRUE_LOG_Z = float(np.log(2 / RADIUS**2))


@cache
def perfect_run(seed, num_live=50):
    """Nested sampling with exact draws, as threads of one live point each."""
    rng = np.random.default_rng(seed)
    radii = RADIUS * np.sqrt(np.cumprod(rng.random((num_live, 25)), axis=1))
    death = -(radii**2) / 2
    birth = np.hstack([np.full((num_live, 1), -np.inf), death[:, :-1]])
    samples = radii.reshape(-1, 1) * stats.uniform_direction(2).rvs(radii.size, rng)
    points = NestedRun(death.ravel(), birth.ravel(), num_live)
    time = np.arange(10.0)
    return {
        "samples": samples,
        "log_weights": evidence(points).log_weights,
        "reference": rng.standard_normal((50, 2)),
        **dict(zip(["log_likelihood", "log_likelihood_birth", "num_initial"], points, strict=True)),
        **{"time": time, "observed": time, "num_train": 7, "predictive_mean": time},
        **{"predictive_low": time - 1, "predictive_high": np.minimum(time + 1, 8.5)},
    }


class MadeUpRun(Run):
    def arrays(self):
        return perfect_run(self.record.seed)


def make_run(sampler="nss", seed=0, error=0.1, status="ok", evals=1000, **changes):
    header = {"target": "disc", "sampler": sampler, "seed": seed, "status": status, "warnings": []}
    header |= {"settings": {"num_live": 50, "num_delete": 10, "num_steps": 3}, "target_settings": {}}
    header["group"] = repr([sampler, changes])
    distances = ["mmd", "sliced_w2", "mmd_paper", "sliced_w2_paper", "mode_weight_error"]
    result = {
        "log_z": TRUE_LOG_Z + error,
        "log_z_error": 0.2,
        "truth": {"log_z": TRUE_LOG_Z, "error": 0.0},
        "metrics": dict.fromkeys(distances, abs(error)),
        "floor": dict.fromkeys(distances, 0.01),
        "likelihood_evals": evals,
        "seconds": {"sampling": evals / 500},
        "names": ["a", "b"],
        **{"device": "cpu", "device_name": "Abacus", "cores": [0]},
    }
    return MadeUpRun(
        Path(f"{sampler}-{evals}-{seed}"),
        RunRecord(**header | ({"error": "Killed."} if status == "failed" else result) | changes),
    )


def make_cell(*runs, **changes):
    plan = {"target": "disc", "sampler": runs[0].record.sampler, "tag": None}
    plan |= {"folders": [str(run.folder) for run in runs], "seeds": len(runs), "reduced": []}
    return Cell(CellPlan(**plan | changes), list(runs))


def make_study(label, *cells):
    return Study(Manifest(study="", summary="", profile="", figures=[label]), list(cells), [])


def write_figures(out, study):
    return list(writer.write_study_figures(out, study, DRAWINGS))


@cache
def smoke_manifest(name):
    return studies.load_study(name, "smoke").manifest


def smoke_study(label, status):
    """The real plan of the sparsest profile, with made-up results. With no status, nothing is stored."""
    manifest = smoke_manifest(OWNERS[label])
    cells = [
        Cell(
            plan,
            [make_run(plan.sampler, seed, status=status) for seed in range(len(plan.folders)) if status],
        )
        for plan in manifest.cells
    ]
    measurements = [
        Measurement(
            plan,
            MeasurementRecord(
                measurement=plan.name,
                settings={"dimension": 10},
                status=status,
                **{"values": MEASURED[plan.name]} if status == "ok" else {"error": "Killed."},
            ),
        )
        for plan in manifest.measurements
        if status
    ]
    return Study(manifest, cells, measurements)


def draw(label, study):
    return pkgutil.resolve_name(DRAWINGS[label])(study)


def problems(runs):
    return problems_of_runs(Path(), runs)


def contests(runs):
    return within_room([contests_on(problem) for problem in problems(runs)])


def notes(figure):
    return " ".join(figure.get_supxlabel().split())


def texts(panel):
    return [text.get_text() for text in panel.texts]


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def line(panel, label):
    (found,) = [line for line in panel.lines if line.get_label() == label]
    return found.get_xydata()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("label", OWNERS)
def test_every_figure_draws_sparse_data(label):
    with rc_context(sheet.STYLE):
        figure = draw(label, smoke_study(label, "ok"))
        figure.set_layout_engine("none")
        figure.draw_without_rendering()
    shown = [panel for panel in figure.axes if "no result" not in texts(panel)]
    assert shown
    assert all(panel.get_xlabel() for panel in shown)
    assert all(panel.get_ylabel() for panel in shown if panel.get_subplotspec().is_first_col())
    assert "Reduced" in notes(figure)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("label", OWNERS)
@pytest.mark.parametrize(("status", "note"), [(None, "Not run yet"), ("failed", "Failed")])
def test_every_figure_says_why_it_is_empty(label, status, note):
    figure = draw(label, smoke_study(label, status))
    assert note in notes(figure)
    assert all("no result" in texts(panel) for panel in figure.axes)


@pytest.mark.parametrize(
    "label", [label for label, study in OWNERS.items() if "runs" in catalog.read("study", study)]
)
def test_no_figure_of_a_study_draws_runs_that_were_cut_short(label):
    figure = draw(label, smoke_study(label, "budget"))
    assert "Ended by the budget" in notes(figure)
    for panel in figure.axes:
        drawn = (each.get_ydata() for each in panel.lines if each.get_label() != "True value")
        assert not any(np.isfinite(np.asarray(values, float)).any() for values in drawn)
        assert not (panel.patches or panel.images or any(each.get_paths() for each in panel.collections))


def test_no_other_figure_draws_a_run_that_was_cut_short_as_an_estimate():
    whole, cut = make_run(planned_evals=2000), make_run("smc_rw", status="budget", planned_evals=2000)
    for drawing in (cost.for_a_paper, cost.with_notes):
        assert legend(drawing(contests([whole, cut]))) == ["nss", "Floor"]
    (problem,) = problems([whole, cut])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MadeUpRun, "array_names", lambda run: list(run.arrays()))
        assert [panel.get_title() for panel in side_by_side(problem).axes] == ["Reference", "nss"]
    assert "Reported, ± its error" in set(legend(evidence_against_volume(whole))) - set(
        legend(evidence_against_volume(cut))
    )
    for drawing in (corner, evidence_against_volume):
        assert "no estimate" in drawing(cut).get_suptitle() and not drawing(whole).get_suptitle()


def test_a_figure_counts_the_measurements_that_its_profile_leaves_out():
    figure = draw("walk_length", smoke_study("walk_length", "ok"))
    assert "Not run in this profile: 2 of the measurements." in notes(figure)


@pytest.mark.parametrize("name", sorted(set(OWNERS.values())))
def test_a_studys_samplers_differ_in_colour_and_marker(name):
    looks = palette.distinct_looks(plan.sampler for plan in smoke_manifest(name).cells).values()
    assert len({look["color"] for look in looks}) == len({look["marker"] for look in looks}) == len(looks)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.text("nsmc_.:$é名").filter(lambda name: name not in palette.stated_looks()))
def test_a_users_sampler_has_a_marker_that_no_built_in_one_has(name):
    marker = MarkerStyle(palette.look(name)["marker"]).get_marker()
    assert marker not in [marker for _, marker in palette.stated_looks().values()]


def test_the_quadratures_area_is_the_evidence():
    log_volume, height = draw("ns", make_study("ns", make_cell(make_run()))).axes[1].lines[0].get_data()
    estimate = evidence(nested_run(perfect_run(0)))
    assert np.log(-np.trapezoid(height, log_volume)) == pytest.approx(estimate.log_z, abs=0.01)


def test_a_runs_evidence_rises_to_its_ln_z_and_its_posterior_mass_is_one():
    total, bulk = evidence_against_volume(make_run()).axes
    log_volume, so_far = line(total, "The nested run").T
    assert so_far[-1] == pytest.approx(evidence(nested_run(perfect_run(0))).log_z)
    # Half of a unit Gaussian's mass lies within r² = 2 ln 2.
    half = np.interp(np.log(0.5), so_far - so_far[-1], log_volume)
    assert half == pytest.approx(np.log(2 * np.log(2) / RADIUS**2), abs=0.7)
    assert area(bulk.collections[0]) == pytest.approx(1, abs=0.01)


def area(shape):
    x, y = shape.get_paths()[0].vertices.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def run_with(samples, log_weights):
    class Given(Run):
        def arrays(self):
            return {"samples": samples, "log_weights": log_weights}

    return Given(Path(), make_run(names=list("abcdefgh")).record)


def test_the_corner_plots_regions_follow_the_weights():
    samples = np.random.default_rng(0).uniform(-5, 5, (100_000, 2))
    _, joint, _ = corner(run_with(samples * [1, 3] + [0, 100], -(samples**2).sum(axis=1) / 2)).axes
    assert (joint.get_xlabel(), joint.get_ylabel()) == ("a", "b")
    assert np.mean(joint.get_ylim()) == pytest.approx(100, abs=1)
    for region, share in zip(joint.collections, (0.95, 0.68), strict=True):
        assert area(region) == pytest.approx(3 * np.pi * stats.chi2(2).ppf(share), rel=0.07)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("samples", "panels", "is_empty"),
    [(np.full((1, 8), 1e9), 21, False), (np.zeros((9, 1)), 1, False), (np.full((9, 2), np.nan), 3, True)],
)
def test_the_corner_plot_takes_any_samples(samples, panels, is_empty):
    figure = corner(run_with(samples, np.zeros(len(samples))))
    assert ["no result" in texts(panel) for panel in figure.axes] == [is_empty] * panels
    assert ("first 6 of 8" in notes(figure)) == (panels == 21)


def test_unfinished_seeds_are_arrows_and_stay_out_of_the_merged_run():
    runs = [make_run(seed=seed) for seed in range(4)] + [make_run(seed=4, error=-50, status="budget")]
    figure = draw("dimension_scaling", make_study("dimension_scaling", make_cell(*runs)))
    (panel,) = figure.axes
    assert list(panel.containers[0].lines[0].get_xdata()) == [0, 1, 2, 3]
    assert [arrow.xy[0] for arrow in panel.texts] == [4]
    (band,) = panel.patches
    error = band.get_height() / 2
    assert error == pytest.approx(np.sqrt((-TRUE_LOG_Z - 1) / (4 * 50)), rel=0.2)
    assert abs(band.get_y() + error - TRUE_LOG_Z) < 4 * error
    assert "Ended by the budget: nss (1 run)." in notes(figure)


def test_scaling_names_the_device_and_draws_both_limits():
    cells = [
        make_cell(make_run(settings={"num_live": 100, "num_delete": k}), target="gp_airline", tag="batch")
        for k in (50, 10)
    ]
    figure = draw("gpu_scaling", make_study("gpu_scaling", *cells))
    assert "CPU (Abacus), 1 core" in notes(figure)
    assert line(figure.axes[0], "Ideal parallel scaling") == pytest.approx(np.array([[10, 2], [50, 0.4]]))
    assert line(figure.axes[0], "Serial scaling") == pytest.approx(np.array([[10, 2], [50, 2]]))


def test_a_caption_counts_a_shared_run_once_and_no_run_under_the_old_rule():
    warned = make_run(warnings=["Beware."])
    sweeps = [make_cell(warned, target="gp_airline", tag=tag) for tag in ("batch", "population")]
    rules = [make_cell(warned), make_cell(make_run(seed=1, warnings=["Beware."]), tag="old rule")]
    for label, cells in [("gpu_scaling", sweeps), ("mog", rules)]:
        assert "With warnings: nss (1 run)." in notes(draw(label, make_study(label, *cells)))


def test_a_prediction_counts_the_test_data_inside_its_interval():
    figure = draw("gp_prediction", make_study("gp_prediction", make_cell(make_run())))
    assert texts(figure.axes[0]) == ["67% of test data\nin the interval"]


def test_accuracy_shows_the_rms_error_of_whole_cells_only():
    study = make_study(
        "accuracy",
        make_cell(make_run(error=0.3, evals=3000), make_run(error=-0.4, evals=5000)),
        make_cell(make_run(error=1.0), make_run(error=-1.0)),
        make_cell(make_run(error=1e-3, evals=9000), make_run(error=1e-3, evals=9000, status="budget")),
        make_cell(make_run("nss_plus", error=0.01), tag="ours"),
        make_cell(make_run("jaxns", status="failed", missing_package=True)),
    )
    figure = draw("accuracy", study)
    evals, time = figure.axes
    assert line(evals, "nss") == pytest.approx(np.array([[1000, 1.0], [4000, 0.125**0.5]]))
    assert line(time, "nss")[:, 0] == pytest.approx([2, 8])
    assert evals.get_ylim()[0] > 1e-3
    assert legend(figure) == ["nss", "nss_plus (ours)"]
    for note in ("Abacus", "Ended by the budget: nss (1 run).", "Not installed: jaxns (1 run)."):
        assert note in notes(figure)


def test_a_line_joins_a_methods_finished_sizes_and_a_run_that_was_cut_short_is_no_estimate():
    runs = [
        make_run(error=3.0, status="budget", evals=110, max_evals=100),
        make_run(error=-4.0, evals=90, max_evals=100, seed=1),
        make_run(error=0.5, evals=700, max_evals=1000),
        make_run(error=-0.3, evals=900, max_evals=1000, seed=1),
        make_run(error=0.2, evals=5000, settings={"num_live": 700, "num_delete": 10, "num_steps": 3}),
        *(make_run("ais", error=0.7, settings={"is_exact": choice}) for choice in (True, False)),
        *(make_run(f"flow (steps={steps})", error=1 / steps, evals=steps) for steps in (10, 20)),
        make_run("nuts", log_z=None),
        make_run("smc_rw", status="failed"),
    ]
    figure = cost.for_a_paper(contests(runs))
    error, distance, _, timed, *_ = figure.axes
    assert line(error, "nss") == pytest.approx(np.array([[800, 0.4], [5000, 0.2]]))
    assert line(timed, "nss") == pytest.approx(np.array([[1.6, 0.4], [10, 0.2]]))
    assert line(error, "flow") == pytest.approx(np.array([[10, 0.1], [20, 0.05]]))
    bars = [bar for each in error.collections for bar in each.get_segments() if bar[0, 0] == 800]
    assert bars[0][:, 1] == pytest.approx([0.3, 0.5])
    assert max(value for panel in figure.axes for each in panel.lines for value in each.get_ydata()) < 1
    assert line(distance, "Floor")[:, 1] == pytest.approx(0.01)
    assert sorted(legend(figure)) == [
        "Floor",
        "ais (is_exact=False)",
        "ais (is_exact=True)",
        "flow",
        "nss",
        "nuts",
    ]
    assert not notes(figure) and legend(figure)[-1] == "Floor"
    assert "cut short: nss (num_live=50, max_evals=100) on disc; smc_rw on disc." in " ".join(
        caption(contests(runs))
    )


@pytest.mark.filterwarnings("error")
def test_one_fixed_cost_fills_the_figure():
    runs = [make_run(seed=seed, seconds={}, metrics={}) for seed in range(2)]
    figure = cost.with_notes(contests(runs))
    figure.draw_without_rendering()
    (panel,) = figure.axes
    assert panel.get_xlim() == pytest.approx((500, 2000))


def test_the_figure_says_what_it_has_no_room_for(monkeypatch):
    monkeypatch.setattr("nssbench.reports.figures.contests.MAX_LINES", 2)
    figure = cost.with_notes(contests([make_run(s, target=t) for t in "xyz" for s in "abc"]))
    assert (len(figure.axes), sorted(legend(figure))) == (12, ["Floor", "a", "b"])
    assert "there is no room: c on x, y, z." in notes(figure)


def test_a_users_sampler_never_takes_the_colour_of_one_beside_it():
    for name in palette.stated_looks():
        looks = palette.distinct_looks([name, f"{name} (shipped)", "mine"])
        assert looks[name] == looks[f"{name} (shipped)"] and looks[name]["color"] != looks["mine"]["color"]


def test_mode_weights_are_drawn_against_the_distance_in_each_dimension():
    cells = [
        make_cell(
            make_run(error=far / size, status="ok" if far < 9 else "budget"),
            target_settings={"dimension": size, "distance": far},
        )
        for size in (16, 4)
        for far in (2, 1, 9)
    ]
    small, large = draw("mode_weights", make_study("mode_weights", *cells)).axes
    assert (small.get_title(), large.get_title()) == ("d = 4", "d = 16")
    assert line(small, "nss") == pytest.approx(np.array([[1, 0.25], [2, 0.5], [9, np.nan]]), nan_ok=True)


@pytest.mark.filterwarnings("error")
def test_users_names_stay_text_whatever_their_matplotlibrc(tmp_path):
    name = r"_my$\undefined{$" + "/long" * 30
    runs = [make_run(name, target=name, max_evals=1000)]
    assert "".join(legend(cost.with_notes(contests(runs)))[0].split()) == name
    with rc_context({"text.usetex": True}):
        png, pdf = writer.write_budget_figure(tmp_path, problems(runs))
    assert (png, pdf) == (tmp_path / "figures" / "budget.png", tmp_path / "figures" / "budget.pdf")
    assert png.read_bytes().startswith(b"\x89PNG") and pdf.read_bytes().startswith(b"%PDF")
    assert b"/Type3" not in pdf.read_bytes()


def test_a_figure_is_redrawn_only_when_it_is_missing_or_stale(tmp_path):
    study = make_study("gp_prediction", make_cell(make_run()))
    png, pdf = write_figures(tmp_path, study)
    first = pdf.read_bytes()
    plan, (run,), _ = study.cells[0]
    script = f"""
import sys
from pathlib import Path
from nssbench.reports.figures import writer
from nssbench.reports.report import DRAWINGS
from nssbench.store.records import RunRecord
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, CellPlan, Manifest, Study
out, runs = Path(sys.argv[1]), [Run(Path(), RunRecord(**{run.record.stated()!r}))]
study = Study(Manifest(**{study.manifest.stated()!r}), [Cell(CellPlan(**{plan.stated()!r}), runs)], [])
assert len([*writer.write_study_figures(out, study, DRAWINGS), *writer.write_budget_figure(out, [])]) == 2
assert not {{"matplotlib", "jax"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)

    pdf.unlink()
    write_figures(tmp_path, study)
    assert pdf.read_bytes() == first
    write_figures(tmp_path, make_study("gp_prediction", make_cell(make_run(error=0.2))))
    assert pdf.read_bytes() != first
    assert sorted(png.parent.iterdir()) == [pdf, png]


def test_bad_input_names_its_cause(tmp_path):
    with pytest.raises(UsageError, match="Did you mean 'mog'"):
        write_figures(tmp_path, make_study("mogg"))
    with pytest.raises(UsageError, match="needs 'dimension'"):
        write_figures(tmp_path, make_study("evidence-different-samplers", make_cell(make_run())))
    (tmp_path / "samples.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(UsageError, match="damaged or cut short"):
        write_figures(tmp_path, make_study("mog", make_cell(Run(tmp_path, make_run().record))))
    assert not (tmp_path / "figures").exists()
