"""Scoring someone else's samples, and exporting a target for them."""

import dataclasses
import json
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import Target, Truth, UsageError
from nssbench.cli import main
from nssbench.runners.models import density_of
from nssbench.scoring.scorer import Scorer, _disjoint_sets, exported_reference
from nssbench.store.runs import load_runs, run_folders

pytestmark = pytest.mark.usefixtures("quick_compilation")

LOG_Z = math.log(2 * math.pi / 400)
# A unit normal in a box. With no reference draws it is quick to score.
BOXED = Target(tfd.Sample(tfd.Uniform(-10.0, 10.0), 2), lambda x: -(x @ x) / 2, "boxed", Truth(LOG_Z))
WITH_REFERENCE = dataclasses.replace(BOXED, reference=lambda rng, count: rng.standard_normal((count, 2)))
Q = stats.multivariate_normal([0.5, 0])
DRAWS = Q.rvs(20_000, random_state=0)
LOG_Q = Q.logpdf(DRAWS)
LOG_DENSITY = LOG_Z + stats.norm.logpdf(DRAWS).sum(axis=1)
# A log ratio is normal with variance 1/4.
TOLERANCE = 4 * 0.5 / math.sqrt(len(DRAWS))
DISTANCES = ["mmd", "sliced_w2", "mmd_paper", "sliced_w2_paper", "w2", "sinkhorn"]


@pytest.fixture(scope="module")
def gmm40():
    return nssbench.load_target("fab_gmm40")


def records(out):
    return [json.loads((run.folder / "run.json").read_bytes()) for run in load_runs(run_folders(out))]


@pytest.mark.parametrize("size", [1000, 150])
def test_exact_draws_score_at_the_floor_and_half_the_modes_do_not(gmm40, size, tmp_path):
    rng = np.random.default_rng(10)
    left = gmm40.modes.means[np.argsort(gmm40.modes.means[:, 0])[:20]]
    nssbench.score(gmm40, gmm40.reference(rng, size), method="exact", out=tmp_path, costly_metrics=False)
    (record,) = records(tmp_path)
    half = nssbench.score(
        gmm40, rng.choice(left, size) + rng.normal(0, 1.3, (size, 2)), costly_metrics=False
    ).metrics
    scorer = Scorer(gmm40, density_of(gmm40), num_rows=size)
    floors = pd.DataFrame([scorer.floor(seed) for seed in range(1, 6)] + [record["floor"]])
    assert record.get("num_draws") == (None if size == 1000 else size)
    for key in [*DISTANCES, "entropic_mode_coverage"]:
        logs = np.log(floors[key])
        # An exact sample's score is one more floor, so this is Student's prediction interval.
        reach = stats.t.ppf(0.995, len(logs) - 1) * logs.std() * math.sqrt(1 + 1 / len(logs))
        assert abs(math.log(record["metrics"][key]) - logs.mean()) < reach, key
        assert abs(math.log(half[key]) - logs.mean()) > reach, key
    assert record["metrics"]["modes_covered"] >= 38 and half["modes_covered"] <= 23


def test_a_small_file_is_scored_on_each_draw_once():
    seen = []
    target = dataclasses.replace(BOXED, assess=lambda draws: (seen.append(draws) or {"size": len(draws)}, {}))
    nssbench.score(target, DRAWS[:300])
    assert_array_equal(np.sort(seen[0], axis=0), np.sort(DRAWS[:300], axis=0))


def test_scores_from_log_q():
    reference = exported_reference(WITH_REFERENCE)
    result = nssbench.score(
        WITH_REFERENCE, DRAWS, log_q=LOG_Q, reference_log_q=Q.logpdf(reference), costly_metrics=False
    )
    loose = 4 * 0.5 / math.sqrt(len(reference))
    assert result.metrics["elbo"] == approx(np.mean(LOG_DENSITY - LOG_Q))
    assert result.metrics["eubo"] == approx(LOG_Z + 1 / 8, abs=loose)
    assert result.metrics["reverse_ess"] == approx(math.exp(-1 / 4), abs=TOLERANCE)
    assert result.metrics["forward_ess"] == approx(math.exp(-1 / 4), abs=loose)
    assert result.log_z == approx(LOG_Z, abs=4 * result.log_z_error)
    assert result.log_z_error == approx(math.sqrt(math.expm1(1 / 4) / len(DRAWS)), rel=0.05)
    # The distances judge the draws as q made them, and those of the reweighted draws are far smaller.
    reweighted = nssbench.score(WITH_REFERENCE, DRAWS, log_weights=LOG_DENSITY - LOG_Q, costly_metrics=False)
    assert result.metrics["mmd"] > 5 * reweighted.metrics["mmd"]
    assert not result.warnings


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_metrics_of_other_papers_and_the_targets_own_have_floors(tmp_path):
    target = dataclasses.replace(WITH_REFERENCE, assess=lambda draws: {"spread": draws.std()})
    draws = 2 * np.random.default_rng(5).standard_normal((2000, 2))
    metrics = nssbench.score(target, draws.clip(-10, 10), out=tmp_path).metrics
    floor = records(tmp_path)[0]["floor"]
    assert floor.keys() == metrics.keys()
    # An exact draw's energy is exponential, plus a constant. These draws have four times as much.
    assert (
        metrics["energy_w2"] == approx(3 * math.sqrt(2), abs=4 * 4 / math.sqrt(1000))
        and floor["energy_w2"] < 0.4
    )
    assert (metrics["spread"], floor["spread"]) == approx((2, 1), rel=4 / math.sqrt(4000))
    assert floor["mmd_elbos"] == approx(math.sqrt(2 / 2000), rel=0.5) and metrics["mmd_elbos"] > 0.15
    assert metrics["sinkhorn_elbos"] > 20 * floor["sinkhorn_elbos"] > 0


def test_a_run_gets_the_costly_metrics_only_on_request():
    def exact(problem, seed):
        return np.random.default_rng(seed).standard_normal((1000, 2))

    usual, full = (nssbench.run(WITH_REFERENCE, exact, costly_metrics=choice) for choice in (None, True))
    assert full.metrics.keys() - usual.metrics.keys() == {"mmd_elbos", "sinkhorn_elbos"}
    assert usual.metrics.items() <= full.metrics.items() and usual.metrics["energy_w2"] < 0.4
    assert usual.arrays["reference_energies"].mean() == approx(1 + math.log(400), abs=4 / math.sqrt(1000))


def test_two_sets_from_few_stored_draws_share_none():
    first, second = _disjoint_sets(
        lambda rng, count: rng.permutation(DRAWS[:count]), np.random.default_rng(0)
    )
    assert len(first) == len(second) == 1000 and len(np.unique([first, second])) == 4000


def test_path_weights_give_bounds_that_are_marked():
    """A path's log weight is its end's log ratio, plus the log of a lognormal factor of mean 1."""
    rng = np.random.default_rng(4)

    def backward(reference):
        log_ratios = LOG_Z + stats.norm.logpdf(reference).sum(axis=1) - Q.logpdf(reference)
        return log_ratios + rng.normal(1 / 8, 0.5, len(reference))

    forward = LOG_DENSITY - LOG_Q + rng.normal(-1 / 8, 0.5, len(DRAWS))
    given = {"path_log_weights": forward, "reference_path_log_weights": backward}
    scored = nssbench.score(WITH_REFERENCE, DRAWS, costly_metrics=False, **given)
    plugged = nssbench.run(WITH_REFERENCE, lambda problem, seed: {"samples": DRAWS, **given})
    tight, loose = (4 * math.sqrt(0.5 / count) for count in (len(DRAWS), 2000))
    for result in (scored, plugged):
        assert result.metrics["elbo"] == approx(LOG_Z - 1 / 4, abs=tight)
        assert result.metrics["eubo"] == approx(LOG_Z + 1 / 4, abs=loose)
        assert result.metrics["reverse_ess"] == approx(math.exp(-1 / 2), abs=tight)
        assert result.metrics["forward_ess"] == approx(math.exp(-1 / 2), abs=loose)
        assert result.log_z == approx(LOG_Z, abs=4 * result.log_z_error) and not result.warnings
        assert set(result.diagnostics["path_bounds"]) == {
            "elbo",
            "eubo",
            "reverse_ess",
            "forward_ess",
            "log_z",
        }


def test_a_plug_in_may_return_all_that_a_file_may_hold():
    def sampler(problem, seed):
        costs = {"training_seconds": 1e4, "sampling_seconds": 2, "likelihood_evals": 7, "gradient_evals": 9}
        densities = {"log_q": LOG_Q, "reference_log_q": Q.logpdf, "log_density": problem.log_density(DRAWS)}
        return {"samples": DRAWS, "method": "mine", "seed": seed} | costs | densities

    result = nssbench.run(WITH_REFERENCE, sampler)
    assert result.metrics["elbo"] == approx(np.mean(LOG_DENSITY - LOG_Q), abs=1e-5) and not result.warnings
    assert result.metrics["eubo"] == approx(LOG_Z + 1 / 8, abs=4 * 0.5 / math.sqrt(2000))
    assert (result.likelihood_evals, result.gradient_evals, result.seconds.sampling) == (len(DRAWS), 9, 2)
    assert result.diagnostics["training_seconds"] == 1e4 and "path_bounds" not in result.diagnostics
    assert result.diagnostics["density_check"]["verdict"] == "same"


def test_a_q_with_too_light_a_tail_is_warned_of():
    narrow = stats.multivariate_normal([0, 0], 0.25)
    draws = narrow.rvs(20_000, random_state=0)
    result = nssbench.score(BOXED, draws, log_q=narrow.logpdf(draws))
    assert codes(result) == ["heavy_tailed_weights"]
    assert result.diagnostics["pareto_k"] == approx(0.75, abs=4 * 1.75 / math.sqrt(424))


def test_particles_score_alike_in_every_form_and_hot_ones_do_not(tmp_path):
    def exact(rng, count):
        return rng.standard_normal((count, 3, 2))

    springs = Target.from_energy(
        lambda x: ((x - x.mean(axis=0)) ** 2).sum() / 2, 3, 2, scale=2.0, reference=exact
    )
    positions = exact(np.random.default_rng(6), 100)
    centred = positions - positions.mean(axis=1, keepdims=True)
    first = nssbench.score(springs, positions)
    assert first.metrics.keys() == {"aligned_w2", "distance_tvd", "energy_w2"} and not first.warnings
    for form in (centred.reshape(-1, 6), positions[:, ::-1] + 50, first.samples):
        assert nssbench.score(springs, form).metrics == approx(first.metrics)
    hot = nssbench.score(springs, 2 * positions, out=tmp_path).metrics
    floor = records(tmp_path)[0]["floor"]
    assert all(hot[key] > 1.5 * max(floor[key], first.metrics[key]) for key in ("aligned_w2", "energy_w2"))

    def log_q(positions):
        return -(positions**2).sum(axis=(1, 2)) / 2 - 2 * math.log(2 * math.pi)

    options = {"log_q": log_q(centred), "reference_log_q": log_q, "costly_metrics": False}
    metrics = nssbench.score(springs, centred, **options).metrics
    assert (metrics["elbo"], metrics["eubo"]) == approx([2 * math.log(2 * math.pi)] * 2)
    assert "uncentred_positions" in codes(nssbench.score(springs, positions, **options))
    with pytest.raises(UsageError, match=r"positions as \(n, 3, 2\) or \(n, 6\)"):
        nssbench.score(springs, positions.reshape(-1, 6)[:, :5])


def test_nothing_is_made_up(tmp_path):
    result = nssbench.score(BOXED, DRAWS, log_weights=LOG_DENSITY - LOG_Q, out=tmp_path)
    (record,) = records(tmp_path)
    assert record["metrics"] == {} and record["ess"] == approx(len(DRAWS) * math.exp(-1 / 4), rel=0.02)
    for key in ("log_z", "log_z_error", "likelihood_evals", "gradient_evals"):
        assert record[key] is None
    assert record["seconds"]["sampling"] is record["seconds"]["compile"] is None
    assert record["diagnostics"]["training_seconds"] is None and "device" not in record
    assert_array_equal(nssbench.load_result(tmp_path).log_weights, result.log_weights)


def test_log_q_counts_only_for_draws_from_q():
    importance = nssbench.score(BOXED, DRAWS, log_q=LOG_Q, log_weights=LOG_DENSITY - LOG_Q + 7)
    assert importance.metrics["elbo"] == approx(LOG_Z - 1 / 8, abs=TOLERANCE)
    rows = np.arange(len(DRAWS)) // 2
    for result in (
        nssbench.score(BOXED, DRAWS, log_q=LOG_Q, log_weights=LOG_DENSITY),
        nssbench.score(BOXED, DRAWS[rows], log_q=LOG_Q[rows]),
    ):
        assert result.log_z is None and not result.metrics and "No ELBO" in result.warnings[0]


def test_a_q_that_is_not_normalised_breaks_the_bounds():
    reference_log_q = Q.logpdf(exported_reference(WITH_REFERENCE))
    result = nssbench.score(
        WITH_REFERENCE, DRAWS[:99], log_q=LOG_Q[:99] - 1, reference_log_q=reference_log_q + 1
    )
    assert "ELBO is above" in str(result.warnings) and "EUBO is below" in str(result.warnings)


def test_a_chain_gets_no_ess():
    assert nssbench.score(BOXED, DRAWS).ess == approx(len(DRAWS))
    chain = (DRAWS[1:] + DRAWS[:-1]) / math.sqrt(2)
    assert math.isnan(nssbench.score(BOXED, chain).ess)
    assert math.isnan(nssbench.score(BOXED, {"samples": chain, "weights": 1 + np.arange(len(chain)) % 3}).ess)


@pytest.mark.parametrize("choice", ["keep", "drop"])
def test_draws_outside_the_support_still_count_against_ln_z(choice):
    wide = stats.multivariate_normal([0, 0], 64)
    draws = wide.rvs(50_000, random_state=0)
    with pytest.raises(UsageError, match=r"outside the target's support.*outside=keep or outside=drop"):
        nssbench.score(BOXED, draws)
    result = nssbench.score(BOXED, draws, log_q=wide.logpdf(draws), outside=choice)
    assert len(result.samples) == (len(draws) if choice == "keep" else np.sum(abs(draws).max(axis=1) <= 10))
    assert result.log_z == approx(LOG_Z, abs=4 * result.log_z_error) and result.log_z_error < 0.03
    assert "elbo" not in result.metrics


def test_the_likelihood_can_limit_the_support():
    half = dataclasses.replace(BOXED, log_likelihood=lambda x: x[0] ** 0.5)
    with pytest.raises(UsageError, match=f"{np.sum(DRAWS[:, 0] < 0):,} of 20,000"):
        nssbench.score(half, DRAWS)
    assert nssbench.score(half, DRAWS, log_weights=np.where(DRAWS[:, 0] < 0, -np.inf, 0)).status == "ok"


@pytest.mark.parametrize(
    ("theirs", "verdict", "message"),
    [
        (LOG_DENSITY.astype(np.float32), "same", ""),
        (
            LOG_DENSITY + 2,
            "constant",
            "by a constant, +2.0000. Its ln Z is shown as given; with our constant it is 3.",
        ),
        (LOG_Q, "different", "not the same target"),
    ],
)
def test_their_log_densities_are_checked(theirs, verdict, message):
    result = nssbench.score(BOXED, {"samples": DRAWS, "log_density": theirs, "log_z": 5})
    assert result.diagnostics["density_check"]["verdict"] == verdict and message in result.warnings[0]
    assert (result.log_z, result.log_z_error) == (5, None)


def test_no_run_is_lost_or_pooled_with_a_stranger(tmp_path):
    def score(part, **options):
        nssbench.score(BOXED, DRAWS[part::10], out=tmp_path, **options)
        return sorted((record["sampler"], record["seed"]) for record in records(tmp_path))

    assert score(0, method="a") == [("a", 0)]
    first = (tmp_path / "run.json").read_bytes()
    assert score(1, method="../b") == [("../b", 0), ("a", 0)]
    assert score(2, method="a") == [("../b", 0), ("a", 0), ("a", 1)]
    assert score(2, method="a", sampling_seconds=2) == [("../b", 0), ("a", 0), ("a", 1)]
    with pytest.raises(UsageError, match="already holds seed 1"):
        score(3, method="a", seed=1)
    score(4), score(5)
    assert len({record["group"] for record in records(tmp_path)}) == 4
    assert (tmp_path / "run.json").read_bytes() == first


def test_the_users_own_samples_file_is_not_overwritten(tmp_path):
    np.savez(tmp_path / "samples.npz", samples=DRAWS, log_q=LOG_Q)
    before = (tmp_path / "samples.npz").read_bytes()
    nssbench.score(BOXED, tmp_path / "samples.npz", out=tmp_path)
    assert (tmp_path / "samples.npz").read_bytes() == before and len(records(tmp_path)) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logq": LOG_Q}, "Did you mean 'log_q'"),
        ({"log_z_error": 0.1}, "Give log_z too"),
        ({"log_weights": np.full(len(DRAWS), -np.inf)}, "Every weight is zero"),
        ({"reference_log_q": LOG_Q}, "20,000 values.*2,000 reference draws"),
        ({"log_q": LOG_Q, "path_log_weights": LOG_Q}, "Leave one out"),
        ({"outside": "clip"}, "'drop' or 'keep'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(UsageError, match=message):
        nssbench.score(WITH_REFERENCE, DRAWS, **options)


def test_an_export_rebuilds_the_target_and_its_files_score(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    target = ["target=elbo_gmm40", "target.dimension=50"]
    assert main(["export", *target, "out=export"]) == 0
    exported = np.load("export/target.npz")

    def log_density(points):
        parts = stats.norm.logpdf(points[:, None], exported["mode_means"]).sum(axis=2)
        return special.logsumexp(parts, axis=1, b=exported["mode_weights"])

    assert_allclose(exported["probe_log_density"], log_density(exported["probes"]), rtol=1e-10)
    assert json.loads((tmp_path / "export/target.json").read_text())["dimension"] == 50
    reference_log_q = log_density(exported["reference"])
    pd.Series(reference_log_q).to_csv("q (1).csv")
    for seed in (0, 1):
        table = pd.DataFrame(exported["reference"][seed::10], columns=exported["names"])
        table["log_q"] = table["log_p"] = reference_log_q[seed::10]
        table.to_csv(f"exact seed{seed}.csv", sep=";", decimal=",")

    arguments = ["samples=exact seed0.csv,exact seed1.csv", "reference_log_q=q (1).csv,q (1).csv"]
    assert (
        main(
            [
                "score",
                *target,
                *arguments,
                "training_seconds=3,4",
                "gradient_evals=1e6",
                "costly_metrics=false",
                "out=runs",
            ]
        )
        == 0
    )
    assert "log densities agree" in capsys.readouterr().out
    first, second = records(tmp_path / "runs")
    assert first["group"] == second["group"] and (first["seed"], second["seed"]) == (0, 1)
    assert (second["sampler"], second["diagnostics"]["training_seconds"]) == ("exact", 4)
    assert (first["gradient_evals"], first["target_settings"]["dimension"]) == (10**6, 50)
    scores = [first["metrics"][key] for key in ("elbo", "eubo", "reverse_ess", "forward_ess")]
    assert scores == approx([0, 0, 1, 1], abs=1e-9)

    assert main(["export", "target=fab_gmm40", "out=export"]) == 2
    assert main(["score", *target, "samples=missing.npy"]) == 2
    assert main(["score", *target, "samples=exact seed0.csv,exact seed1.csv", "log_z=0"]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 3


def test_exported_parameters_rebuild_a_mixtures_likelihood(tmp_path):
    assert main(["export", "target=mog10", f"out={tmp_path}"]) == 0
    exported = np.load(tmp_path / "target.npz")
    components = zip(exported["parameter_means"], exported["parameter_covariances"], strict=True)
    parts = [stats.multivariate_normal(*component).logpdf(exported["probes"]) for component in components]
    expected = special.logsumexp(np.transpose(parts), axis=1, b=exported["parameter_masses"])
    assert_allclose(exported["probe_log_density"] - exported["probe_log_prior"], expected, rtol=1e-5)


def test_a_run_into_a_scored_files_folder_leaves_it_in_the_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("draws.npy", np.random.default_rng(0).uniform(-40, 40, (200, 2)))
    (tmp_path / "mine.py").write_text(
        "def guess(problem, seed):\n    return problem.sample_prior(200, seed)\n"
    )
    assert main(["score", "target=mog40", "samples=draws.npy", "method=Scored", "out=runs"]) == 0
    assert main(["run", "target=mog40", "sampler=mine.py:guess", "out=runs"]) == 0
    assert main(["report", "out=runs"]) == 0
    table = (tmp_path / "runs/tables/runs.md").read_text()
    assert "Scored" in table
    assert "guess" in table
