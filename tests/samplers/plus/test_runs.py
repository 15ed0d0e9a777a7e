"""Whole runs of nss_plus, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.metrics.evidence import NestedRun, evidence, first_order_error
from nssbench.metrics.modes import mode_weight_error
from nssbench.runners.models import model_of
from nssbench.samplers.plus import device, tuning
from nssbench.samplers.plus.estimate import bridge as windows
from nssbench.targets.synthetic.mixtures import gaussian_mixture

DIMENSION, SIZE = 6, {"num_live": 300}
# The narrow mode holds half the mass. Early in a run it has 1/15,000 of each broad one's volume.
MEANS = np.array([[-25.0] * 6, [25.0, -25.0] * 3, [35.0] * 6])
SDS, MASSES = np.array([2.0, 2.0, 0.4]), np.array([0.4, 0.1, 0.5])
MIXTURE = gaussian_mixture("three", MEANS, SDS[:, None, None] ** 2 * np.eye(DIMENSION), MASSES)


@jax.custom_jvp
def without_gradient(position):
    return MIXTURE.log_likelihood(position)


@without_gradient.defjvp
def refuse(primals, tangents):
    raise TypeError("this likelihood has no gradient")


TARGET = nssbench.Target(MIXTURE.prior, without_gradient)
LOG_Z = MIXTURE.truth.log_z


@pytest.fixture(scope="module")
def runs():
    return [nssbench.run(TARGET, seed=seed, **SIZE) for seed in range(10)]


def test_the_default_sampler_finds_a_narrow_mode_and_weighs_it(runs):
    for run in runs:
        assert (run.status, run.warnings, run.diagnostics["estimator"]) == ("ok", [], "bridge")
        assert abs(run.log_z - LOG_Z) < 4 * run.log_z_error < 0.06
        assert mode_weight_error(run.samples, run.log_weights, *MIXTURE.modes) < 4 * run.log_z_error


def test_the_modes_own_errors_are_neither_too_small_nor_too_large(runs):
    tables = [run.modes() for run in runs]
    misses = np.array(
        [(table.log_z - LOG_Z - np.log(np.sort(MASSES)[::-1])) / table.log_z_error for table in tables]
    )
    # The errors are 1.2 times the Monte Carlo ones.
    assert abs(np.sqrt(np.mean(misses**2)) - 1 / 1.2) < 4 / np.sqrt(2 * misses.size)


def test_pooled_runs_know_each_mode_better_than_one_does(runs):
    assert np.all(nssbench.combine(runs[:3]).modes().log_z_error < runs[0].modes().log_z_error)


def test_the_samples_have_the_narrow_modes_spread(runs):
    for run in runs:
        narrow = np.linalg.norm(run.samples - MEANS[2], axis=1) < 10
        squares = ((run.samples[narrow] - MEANS[2]) / SDS[2]) ** 2
        assert abs(
            np.average(squares.mean(axis=1), weights=np.exp(run.log_weights[narrow])) - 1
        ) < 4 * np.sqrt(2 / DIMENSION / (run.ess * MASSES[2]))


def test_without_climbers_the_narrow_mode_is_lost():
    errors = [nssbench.run(TARGET, seed=seed, climbers=False, **SIZE).log_z - LOG_Z for seed in range(3)]
    assert np.median(errors) == pytest.approx(np.log(1 - MASSES[2]), abs=0.1)


def test_the_record_keeps_the_nested_run_and_both_estimates(runs):
    run = runs[0]
    nested = NestedRun(run.arrays["log_likelihood"], run.arrays["log_likelihood_birth"], SIZE["num_live"])
    estimate = evidence(nested)
    assert (run.diagnostics["nested_log_z"], run.diagnostics["bridge_log_z"]) == (estimate.log_z, run.log_z)
    # The 100 simulated paths leave their own spread uncertain by 7%.
    assert first_order_error(nested) == pytest.approx(estimate.error, rel=4 * 0.07)
    recomputed = jax.vmap(TARGET.log_likelihood)(run.arrays["nested_samples"])
    np.testing.assert_allclose(recomputed, nested.death, rtol=1e-4, atol=1e-2)
    assert run.to_anesthetic().logZ() == run.log_z
    with pytest.raises(nssbench.UsageError, match="no nested run"):
        run.nested_run()


def codes(run):
    return [warning.code for warning in run.warnings]


def spoil_bridges(monkeypatch, spoil):
    bridge = windows.bridge
    monkeypatch.setattr(windows, "bridge", lambda *ratios: spoil(*bridge(*ratios)))


def normal_target(observed, noise):
    observed = np.float32(observed)
    truth = stats.norm.logpdf(observed, 0, np.hypot(1, noise)).sum()
    prior = tfd.Sample(tfd.Normal(0.0, 1.0), len(observed))
    return nssbench.Target(prior, lambda x: norm.logpdf(observed, x, noise).sum(), truth=truth)


PLAIN = normal_target([1.0, -0.5], 0.1)
NESTED = {"gradients": False}


def test_a_rough_bridge_gives_way_to_the_nested_run_and_says_so(monkeypatch):
    spoil_bridges(monkeypatch, lambda log_z, error: (log_z, 5.0))
    run = nssbench.run(PLAIN, max_passes=2, **SIZE, **NESTED)
    assert (run.diagnostics["estimator"], run.log_z) == ("nested", run.diagnostics["nested_log_z"])
    assert codes(run) == ["bridge_unsettled"]
    assert len(run.samples) == len(run.arrays["log_likelihood"])
    assert len(run.diagnostics["pass_log_z"]) == 2


def test_a_bridge_that_stays_below_the_first_stage_is_a_warning(monkeypatch):
    spoil_bridges(monkeypatch, lambda log_z, error: (log_z - 1.7, error))
    run = nssbench.run(PLAIN, **SIZE)
    assert (codes(run), run.diagnostics["estimator"]) == (["estimates_disagree"], "nested")
    assert abs(run.log_z - PLAIN.truth.log_z) < run.log_z_error < 1.7


def test_more_modes_than_a_mixture_holds_are_a_warning(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_MODES", 2)
    assert codes(nssbench.run(TARGET, **SIZE)) == ["too_many_modes"]


def test_a_budget_that_ends_in_the_last_stage_keeps_the_nested_run():
    nested = nssbench.run(TARGET, refine=False, max_passes=1, **SIZE)
    partial = nssbench.run(TARGET, max_evals=nested.likelihood_evals + 100, **SIZE)
    assert (partial.status, partial.log_z, codes(nested)) == ("budget", nested.log_z, ["unconfirmed"])
    assert partial.to_anesthetic().logZ() == pytest.approx(partial.log_z, abs=partial.log_z_error / 2)


@pytest.mark.parametrize(
    "settings",
    [
        {"num_live": 1},
        {"num_live": 100, "num_delete": 100},
        {"max_passes": 0},
        {"tolerance": 0},
        {"refine": False, "tolerance": 0.1},
        {"refine": False, "hints": [[0.0] * DIMENSION]},
    ],
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(nssbench.UsageError, match=list(settings)[-1]):
        nssbench.run(dataclasses.replace(TARGET), **settings)


@pytest.mark.parametrize(
    ("centre", "width", "mass"),
    [(0.03, 0.01, 19.0), (-0.02, 0.02, 1.0), (0.0, 1e-3, 100.0), (0.01, 0.003, 0.3)],
)
def test_a_narrow_phase_beyond_the_stopping_rule_is_found_and_weighed(centre, width, mass):
    def log_likelihood(x):
        return jnp.logaddexp(norm.logpdf(x, 0, 0.1).sum(), np.log(mass) + norm.logpdf(x, centre, width).sum())

    run = nssbench.run(nssbench.Target(tfd.Sample(tfd.Uniform(-0.5, 0.5), 10), log_likelihood))
    assert run.warnings == []
    assert abs(run.log_z - np.log1p(mass)) < 4 * run.log_z_error < 0.06


def test_data_far_in_the_priors_tail():
    target = normal_target([15.0, 15.0], 0.1)
    run = nssbench.run(target, **SIZE)
    assert run.warnings == []
    assert abs(run.log_z - target.truth.log_z) < 4 * run.log_z_error < 0.06


@pytest.mark.parametrize("sampler", ["nss", "nss_plus"])
@pytest.mark.parametrize("last_precision", [0.0, 1.0])
@pytest.mark.slow
def test_a_bare_density_with_no_finite_integral_is_a_warning(sampler, last_precision):
    precisions = np.float32([1, 1, last_precision, last_precision])
    target = nssbench.Target.from_log_density(lambda x: -0.5 * precisions @ x**2, dimension=4, scale=3.0)
    run = nssbench.run(target, sampler, max_evals=3_000_000, **SIZE)
    assert ("posterior_at_edge" in codes(run)) == (last_precision == 0)


@pytest.mark.slow
def test_the_stated_error_covers_as_a_standard_error_does_and_healthy_runs_are_quiet():
    runs = [nssbench.run(PLAIN, seed=seed, tolerance=0.1) for seed in range(60)]
    scores = np.array([(run.log_z - PLAIN.truth.log_z) / run.log_z_error for run in runs])
    assert abs(scores.mean()) < 4 / np.sqrt(len(scores))
    assert abs(scores.std() - 1) < 4 / np.sqrt(2 * len(scores))
    assert sum(bool(run.warnings) for run in runs) <= len(runs) / 20


def test_a_tighter_tolerance_goes_on_from_the_checkpoint(tmp_path):
    options = {"checkpoint": tmp_path / "run.zip"} | NESTED
    loose, again, tight = (nssbench.run(PLAIN, tolerance=each, **options) for each in (0.1, 0.1, 0.002))
    assert loose.likelihood_evals < nssbench.run(PLAIN, **NESTED).likelihood_evals / 2
    assert (again.log_z, again.likelihood_evals) == (loose.log_z, loose.likelihood_evals)
    np.testing.assert_array_equal(tight.arrays["nested_samples"], loose.arrays["nested_samples"])
    assert tight.log_z_error <= 0.002 < loose.log_z_error <= 0.1
    assert abs(tight.log_z - PLAIN.truth.log_z) < 4 * tight.log_z_error


def test_a_run_with_no_tolerance_does_not_inherit_a_checkpoints_small_search(tmp_path):
    runs = [
        nssbench.run(PLAIN, tolerance=each, checkpoint=tmp_path / "run.zip", **NESTED) for each in (0.1, None)
    ]
    assert [run.arrays["num_initial"] for run in runs] == [60, 750]


def test_a_bare_density_gains_no_mass_from_rounding_far_out():
    target = nssbench.Target.from_log_density(lambda x: -jnp.sum(jnp.log1p(x**2)), dimension=2, scale=3.0)
    model, _ = model_of(target, "float32")
    heights = device.Device(model, 32, "flat", np.full(2, -1)).log_posterior(
        np.array([[1.0, 0.0], [1e9, 0.0]])
    )
    assert heights[0] == pytest.approx(-np.log(2), abs=1e-5)
    assert heights[1] < -np.log(1e18) + 1


@pytest.mark.parametrize(("half_width", "is_cut"), [(1.5, True), (6.0, False)])
@pytest.mark.slow
def test_a_box_that_cuts_a_bare_density_is_a_warning(half_width, is_cut):
    start = tfd.Sample(tfd.Uniform(-half_width, half_width), 2)
    run = nssbench.run(nssbench.Target.from_log_density(lambda x: -x @ x / 2, start), "nss", **SIZE)
    assert codes(run) == ["posterior_at_edge"] * is_cut


def test_a_budget_that_ends_within_a_window_keeps_the_bridge():
    whole = nssbench.run(PLAIN, **SIZE)
    partial = nssbench.run(PLAIN, max_evals=whole.likelihood_evals - 6000, **SIZE)
    assert (partial.status, partial.diagnostics["estimator"]) == ("budget", "bridge")
    assert abs(partial.log_z - PLAIN.truth.log_z) < 4 * partial.log_z_error < 0.1


def test_one_dimension_is_one_mode_and_costs_little():
    target = normal_target([0.7], 0.01)
    for seed in range(5):
        run = nssbench.run(target, seed=seed, tolerance=0.1, **NESTED)
        assert (run.warnings, run.arrays["num_initial"]) == ([], 60)
        assert abs(run.log_z - target.truth.log_z) < 4 * run.log_z_error <= 0.4


@pytest.mark.parametrize(("num_modes", "starts_again"), [(3, False), (16, True)])
def test_a_loose_tolerance_starts_again_only_for_many_modes(num_modes, starts_again):
    means = 24.0 * np.array(list(np.ndindex(4, 4)))[:num_modes] - 36
    target = gaussian_mixture(
        "grid", means, np.tile(np.eye(2), (num_modes, 1, 1)), np.ones(num_modes) / num_modes
    )
    run = nssbench.run(nssbench.Target(target.prior, target.log_likelihood), tolerance=0.1, **NESTED)
    assert (run.warnings, run.arrays["num_initial"] > 60) == ([], starts_again)
    assert abs(run.log_z - target.truth.log_z) < 4 * run.log_z_error <= 0.4


def test_the_slices_of_a_curved_mode_are_joined_and_need_no_paths():
    def log_likelihood(position):
        x, y = jnp.split(position, 2)
        return jnp.sum(norm.logpdf(x) + norm.logpdf(y, x**2 - 1, 0.3))

    target = nssbench.Target(tfd.Sample(tfd.Uniform(-30.0, 30.0), 8), log_likelihood, precision="float32")
    for seed in range(3):
        run = nssbench.run(target, seed=seed, **SIZE)
        assert run.warnings == []
        assert "num_rungs" not in run.diagnostics
        assert run.diagnostics["num_modes"] < 3
        assert abs(run.log_z + 8 * np.log(60)) < 4 * run.log_z_error < 0.2


@pytest.mark.slow
def test_heavy_tailed_modes_that_sweeps_cross_between_stay_apart():
    means = np.float32(np.random.default_rng(0).uniform(-6, 6, (3, 16)))

    def log_density(x):
        return jax.nn.logsumexp(jax.scipy.stats.t.logpdf(x - means, 2).sum(axis=1))

    run = nssbench.run(nssbench.Target.from_log_density(log_density, dimension=16, scale=12.0))
    assert run.diagnostics["num_modes"] == pytest.approx(3, abs=0.3)
    assert abs(run.log_z - np.log(3)) < 4 * run.log_z_error < 0.2


@pytest.mark.parametrize("settings", [{"jumps": False}, {"num_scouts": 0}, {"num_live": 12}])
def test_it_is_right_without_each_part(settings):
    run = nssbench.run(PLAIN, **SIZE | settings)
    assert abs(run.log_z - PLAIN.truth.log_z) < 4 * run.log_z_error < 0.1
