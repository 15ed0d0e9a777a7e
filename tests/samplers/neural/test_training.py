"""Whole runs at toy size, against true values of ln Z, and the plans for a number of calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nssbench
from nssbench.config.components import load_sampler
from nssbench.errors import UsageError
from nssbench.samplers.neural import report
from nssbench.samplers.neural.start import Fit
from nssbench.samplers.neural.whitening import Frame

pytestmark = pytest.mark.usefixtures("quick_compilation")

NAMES = ["flow_vi", "fab", "pis", "dds", "cmcd", "scld"]
TOY = {"num_iterations": 400, "batch_size": 32, "width": 16, "num_draws": 2000, "learning_rate": 0.01}
OWN = {
    "flow_vi": {"num_layers": 4},
    "fab": {"num_layers": 4, "num_temperatures": 1, "num_replays": 2},
    "scld": {"num_steps": 8, "num_pieces": 2},
}
SIGMAS = 4
EXACT = stats.multivariate_normal([1.0, -0.5], [[0.3, 0.15], [0.15, 0.2]])


def run(target, name, **settings):
    return nssbench.run(target, name, **TOY | OWN.get(name, {"num_steps": 16}) | settings)


def slow_but(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in NAMES]


def gaussian(x):
    return jax.scipy.stats.multivariate_normal.logpdf(x, EXACT.mean, EXACT.cov)


GAUSSIAN = nssbench.Target.from_log_density(
    gaussian, dimension=2, scale=1.0, truth=0.0, reference=lambda rng, count: EXACT.rvs(count, rng)
)
# The ELBO of the starting distribution is this far below ln Z.
FIRST_GAP = -EXACT.logpdf([0, 0]) + np.trace(np.linalg.inv(EXACT.cov)) / 2 - 2 * stats.norm.entropy()


def assert_closes_the_gap(result):
    notes, curve = result.diagnostics, result.arrays["learning_curve"]
    assert FIRST_GAP > 9 and curve[0, 1] < -1
    assert -0.3 < result.metrics["elbo"] < SIGMAS * notes["elbo_error"]
    assert curve[-20:, 1].mean() == pytest.approx(result.metrics["elbo"], abs=0.1)
    assert result.log_z == pytest.approx(0, abs=SIGMAS * result.log_z_error)
    assert curve[-1, 0] == notes["training_evals"] < result.likelihood_evals
    assert notes["training_seconds"] > 0


@pytest.mark.parametrize("name", slow_but("fab"))
def test_training_alone_closes_the_gap_on_a_gaussian(name):
    result = run(GAUSSIAN, name, num_start_iterations=0)
    assert_closes_the_gap(result)
    assert ("eubo" in result.metrics) == (name != "scld")
    assert -0.01 < result.metrics.get("eubo", 0) < 0.5
    assert ("elbo" in result.diagnostics.get("path_bounds", ())) == (name not in ("flow_vi", "fab"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dds", "cmcd"])
def test_the_log_variance_closes_it_too(name):
    assert_closes_the_gap(run(GAUSSIAN, name, num_start_iterations=0, objective="log_variance"))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_calls_are_counted_exactly(name, counted):
    likelihood = counted(lambda x: -jnp.sum(x**2))
    target = nssbench.Target(stats.norm([0, 0], 1), likelihood)
    sizes = {"batch_size": 4, "num_start_iterations": 2, "num_gaussians": 2}
    counts = []
    for iterations, draws in ((1, 40), (1, 40), (3, 80)):
        result = run(target, name, num_iterations=iterations, num_draws=draws, **sizes)
        counts.append(likelihood.take_count() - result.likelihood_evals)
    # The checks of a model cost the same at any size, once it has been read.
    assert counts[1] == counts[2]


@pytest.mark.slow
def test_the_start_fits_a_narrow_posterior_and_covers_separate_modes():
    widths, signs = np.array([1e-3, 1.0, 0.05]), np.array([[-1.0], [1.0]])
    narrow = nssbench.Target(
        stats.norm(np.zeros(3), 30), lambda x: -jnp.sum(((x.cumsum() - 2) / widths) ** 2) / 2
    )
    assert run(narrow, "flow_vi", num_iterations=0).metrics["reverse_ess"] > 0.99
    pair = nssbench.Target(
        stats.norm(np.zeros(3), 5), lambda x: jax.nn.logsumexp(-jnp.sum((x - 4 * signs) ** 2, 1))
    )
    draws = run(pair, "flow_vi", num_iterations=0, reweight=False)
    assert np.ptp(draws.log_weights) == 0
    assert np.all(draws.samples.std(axis=0) > 2)
    assert "low_importance_ess" in [warning.code for warning in draws.warnings]


@pytest.mark.slow
def test_a_bounded_prior_gets_an_eubo():
    exact = stats.beta([3, 9], [5, 2])
    target = nssbench.Target(
        stats.uniform([0, 0], 1),
        lambda x: jax.scipy.stats.beta.logpdf(x, *map(np.array, exact.args)).sum(),
        truth=0.0,
        reference=lambda rng, count: exact.rvs((count, 2), rng),
    )
    metrics = run(target, "flow_vi").metrics
    assert -0.05 < metrics["elbo"] < 0.01 and -0.01 < metrics["eubo"] < 0.1


@pytest.mark.slow
def test_a_periodic_parameter_has_the_mass_of_one_turn():
    prior = {"angle": stats.uniform(0, 2 * np.pi), "other": stats.norm()}
    target = nssbench.Target(prior, lambda point: jnp.cos(point["angle"] - 2), periodic=["angle"])
    result = run(target, "dds")
    assert result.log_z == pytest.approx(np.log(np.i0(1)), abs=SIGMAS * result.log_z_error)


def test_the_manual_s_diffusion_finds_the_evidence(run_examples, code_blocks):
    assert len(code_blocks("docs/neural.md", "python")[0].splitlines()) < 60
    result, truth = run_examples("docs/neural.md")["result"], nssbench.load_target("eight_schools").truth
    assert result.log_z == pytest.approx(truth.log_z, abs=SIGMAS * result.log_z_error)
    assert truth.log_z - 3 < result.metrics["elbo"] < truth.log_z < result.metrics["eubo"]


@pytest.mark.parametrize("name", NAMES)
@given(exponent=st.floats(2, 9), preset=st.sampled_from(["default", "paper"]))
def test_a_plan_uses_most_of_its_calls_or_is_refused(name, exponent, preset):
    evals, sampler = int(10**exponent), load_sampler(name, {"preset": preset})
    try:
        plan = sampler.planned(None, evals)
    except UsageError as error:
        assert evals < 30_000 and "at least" in str(error)
    else:
        assert 0.9 * evals < plan.total_evals <= evals
        assert type(plan)(**plan.model_dump()) == plan and plan.num_iterations >= 50


def test_a_setting_overrides_the_preset_and_pieces_must_divide_the_path():
    sampler = load_sampler("cmcd", {"preset": "paper", "batch_size": 500})
    assert (sampler.num_iterations, sampler.num_steps, sampler.batch_size) == (40_000, 128, 500)
    with pytest.raises(UsageError, match="multiple"):
        load_sampler("scld", {"num_steps": 10}).resolve(None)


@pytest.mark.parametrize(("scatter", "codes"), [(0.05, []), (3.0, ["low_importance_ess"])])
def test_even_weights_cannot_hide_populations_that_disagree(scatter, codes):
    estimates = np.random.default_rng(0).normal(0, scatter, (20, 1))
    draws = report.Draws(
        np.zeros((20, 500, 1)), estimates + np.zeros(500), np.zeros((20, 500)), estimates[:, 0]
    )
    result = report.of_populations(draws, 0.0, reweight=True)
    assert [warning.code for warning in result.warnings] == codes
    assert result.log_z_error == pytest.approx(stats.sem(np.exp(estimates[:, 0] - result.log_z)))


@pytest.mark.parametrize(
    ("centres", "height", "codes"), [([-1, 1], 0, []), ([1], 0, ["lost_modes"]), ([1], -20, [])]
)
def test_draws_that_avoid_a_heavy_mode_of_the_start_are_warned_of(centres, height, codes):
    frame = Frame(np.zeros(3), 10 * np.eye(3), np.full(3, 0.1), 0.0)
    fit = Fit(np.outer([-10, 10], np.ones(3)), np.eye(3), np.array([height, 0]), None, frame)
    z = np.random.default_rng(0).normal(np.resize(centres, (1000, 1)), 0.1, (1000, 3))
    assert [warning.code for warning in report.lost_modes(fit, z, np.zeros(1000))] == codes
