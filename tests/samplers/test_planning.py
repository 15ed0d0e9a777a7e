"""Samplers that size themselves to `planned_evals` keep to it, use it, and are right."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import nssbench
from nssbench.config.components import load_sampler
from nssbench.errors import CannotPlan
from nssbench.reports.board.standings import TOO_FEW
from nssbench.samplers.kernels.pace import Pace
from nssbench.samplers.planning import MIN_SHARE, Planned, likely_depth

pytestmark = pytest.mark.usefixtures("quick_compilation")

POPULATIONS = ["nss", "ns_rw", "smc_rw", "smc_ss", "smc_hmc", "smc_irmh", "ais", "smc_waste_free"]
PRIOR, CENTRE, EVALS = stats.norm(np.zeros(2), 1), np.array([1.0, -0.5]), 30_000


def gaussian(width, on_the_host=False):
    def log_likelihood(x):
        return -((x - CENTRE) ** 2).sum(axis=-1) / 2 / width**2

    log_z = np.sum(stats.norm.logpdf(CENTRE, 0, np.hypot(1, width)) + np.log(2 * np.pi * width**2) / 2)
    return nssbench.Target(
        PRIOR, nssbench.host_likelihood(log_likelihood) if on_the_host else log_likelihood, truth=log_z
    )


TARGET = gaussian(0.1)


def assert_kept(result, evals=EVALS, target=TARGET):
    assert result.status == "ok"
    assert MIN_SHARE * evals <= result.likelihood_evals <= evals
    assert abs(result.log_z - target.truth.log_z) < 4 * result.log_z_error < 3


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nss", {}),
        *(slow(name, {}) for name in [*POPULATIONS[1:], "parallel_tempering"]),
        slow("parallel_tempering", {"gradients": False, "width": 40.0}),
        slow("nss", {"as_published": True}),
    ],
)
def test_every_seed_keeps_to_the_plan_and_their_errors_hold(name, options):
    results = [nssbench.run(TARGET, name, seed, planned_evals=EVALS, **options) for seed in range(8)]
    for result in results:
        assert_kept(result)
        assert options.items() <= result.settings.items()
        assert result.settings.get("num_live", 1000) == 1000 > result.diagnostics.get("planned_num_live", 0)
    scores = [(result.log_z - TARGET.truth.log_z) / result.log_z_error for result in results]
    assert stats.chi2.sf(np.sum(np.square(scores)), len(scores)) > 1e-3


def test_a_guard_still_cuts_a_plan_short_and_its_checkpoint_goes_on(tmp_path):
    options = {"planned_evals": EVALS, "checkpoint": tmp_path / "run.zip"}
    whole = nssbench.run(TARGET, "nss", planned_evals=EVALS)
    assert 0 < whole.diagnostics["pilot_evals"] < MIN_SHARE * EVALS
    for evals in (whole.diagnostics["pilot_evals"] // 2, whole.likelihood_evals // 2):
        partial = nssbench.run(TARGET, "nss", max_evals=evals, **options)
        assert partial.status == "budget" and evals <= partial.likelihood_evals < evals + 100
    resumed = nssbench.run(TARGET, "nss", **options)
    assert (resumed.log_z, resumed.likelihood_evals) == (whole.log_z, whole.likelihood_evals)


@pytest.mark.parametrize("name", [*POPULATIONS, "ns_gmc", "parallel_tempering"])
def test_too_few_calls_are_refused_before_any_is_made(name, compilations):
    with pytest.raises(CannotPlan, match=r"planned_evals=300 is too few .* needs at least [\d,]+") as refusal:
        nssbench.run(TARGET, name, planned_evals=300)
    assert TOO_FEW.search(str(refusal.value))
    assert "Draw" not in compilations


def test_a_deep_posterior_is_refused_after_one_batch_of_prior_draws(compilations):
    with pytest.raises(CannotPlan, match="too few for this sampler on this posterior"):
        nssbench.run(gaussian(1e-6), "nss", planned_evals=6000)
    assert "Advance" not in compilations


@pytest.mark.slow
def test_a_posterior_whose_depth_the_prior_draws_hide_gives_no_partial_estimate():
    hidden = nssbench.Target(PRIOR, lambda x: -2 * jnp.log(x @ x + 1e-80))
    with pytest.raises(CannotPlan, match="when the calls ran out"):
        nssbench.run(hidden, "nss", planned_evals=5000)


@pytest.mark.slow
def test_the_checks_of_a_host_function_fit_in_the_plan():
    target = gaussian(0.1, on_the_host=True)
    assert_kept(nssbench.run(target, "smc_rw", planned_evals=8000), 8000)


@pytest.mark.slow
def test_a_prior_that_is_mostly_of_zero_likelihood_gets_more_points():
    target = nssbench.Target(PRIOR, lambda x: jnp.where(x[0] > 2, 0.0, -jnp.inf), truth=stats.norm.logsf(2))
    assert_kept(nssbench.run(target, "smc_rw", planned_evals=300_000), 300_000, target)


def test_the_depth_of_a_gaussian_follows_from_the_prior_draws():
    draws = np.random.default_rng(0).normal(size=(4000, 20))
    # The information is (d/2) (ln 10⁴ − 1), and a nested run goes somewhat deeper.
    assert likely_depth(20, -1e4 * (draws**2).sum(axis=1) / 2) == pytest.approx(10 * math.log(1e4), rel=0.05)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.sampled_from(POPULATIONS), st.integers(1, 500), st.floats(1, 3000), st.floats(1, 1e5))
def test_a_population_lies_on_the_grid_and_its_chains_can_be_paid(name, dimension, nats, surplus):
    sampler = load_sampler(name, {})
    sizing = sampler.sizing(dimension, nats)
    calls = surplus * sizing.cost(sizing.shortest)
    population, length = Planned(sampler=sampler, evals=1, smallest=1)._split(sizing, calls)
    assert math.log2(population / sizing.smallest) % 1 == 0
    assert sizing.shortest <= length <= max(sizing.longest, sizing.shortest)
    assert population / sizing.smallest * sizing.cost(length) > 0.59 * calls
    assert population / sizing.smallest * sizing.cost(sizing.shortest) < 1.19 * calls


@pytest.mark.parametrize("steps", [40, 70, 400])
def test_a_pace_never_spends_its_last_calls(steps):
    pace, lengths = Pace(1e6, 40, 100, 1, math.inf, math.inf).as_state(np.float32), []
    for _ in range(steps):
        lengths.append(pace.length(1.0))
        pace = pace.after(lengths[-1], np.array([100 * lengths[-1]]), 1.0)
    assert 0 < pace.calls < 0.25e6
    np.testing.assert_allclose(lengths[:40], lengths[0], rtol=1e-4)
