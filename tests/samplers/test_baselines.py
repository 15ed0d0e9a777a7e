"""Tempering, replays and plain chains, beyond the contract."""

from functools import cache

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats
from tensorflow_probability.substrates import jax as tfp

import nssbench
from nssbench.config.components import load_sampler
from nssbench.metrics.weights import kish_ess
from nssbench.model.keys import make_key
from nssbench.runners.api import model_of
from nssbench.samplers.chains.adaptation import window_adaptation
from nssbench.samplers.chains.loop import summarise_draws
from nssbench.samplers.driver.program import Control

tfd = tfp.distributions
pytestmark = pytest.mark.usefixtures("quick_compilation")

SD, NUM_PARTICLES, NUM_SEEDS, SIGMAS = 0.1, 300, 16, 4


def half_gaussian(x):
    """Narrow, and zero on half of the prior."""
    return jnp.where(x[0] > 0, -0.5 * jnp.sum(x**2) / SD**2, -jnp.inf)


TARGET = nssbench.Target(tfd.Normal([0.0, 0.0], 1.0), half_gaussian)
VARIANCE = SD**2 / (1 + SD**2)
LOG_Z = np.log(VARIANCE / 2)


@cache
def tempered_runs(name):
    settings = {"num_particles": NUM_PARTICLES, "num_steps": 10}
    return [nssbench.run(TARGET, name, seed, **settings) for seed in range(NUM_SEEDS)]


def assert_mean(values, expected, resolution):
    assert abs(np.mean(values) - expected) < SIGMAS * stats.sem(values) < resolution


@pytest.mark.parametrize("name", ["smc_rw", "ais"])
@pytest.mark.slow
def test_tempering_is_unbiased_where_half_the_prior_is_excluded(name):
    results = tempered_runs(name)
    # The Pareto k of 300 weights scatters by about 0.2, so it now and then passes its limit by chance.
    codes = [warning.code for result in results for warning in result.warnings]
    assert codes in [["heavy_tailed_weights"] * count for count in range(1 + 3 * (name == "ais"))]
    assert_mean([result.log_z for result in results], LOG_Z, 0.2)
    assert_mean(
        [np.exp(result.log_weights) @ result.samples[:, 1] ** 2 for result in results], VARIANCE, VARIANCE / 3
    )


def test_each_temperature_keeps_the_target_share_of_the_ess():
    # For a Gaussian in two dimensions whose precision grows by the factor r, that share is (2r - 1)/r².
    precisions = [1 + result.arrays["betas"][:-1] / SD**2 for result in tempered_runs("smc_rw")]
    ratios = np.concatenate([row[1:] / row[:-1] for row in precisions])
    assert np.mean((2 * ratios - 1) / ratios**2) == pytest.approx(0.9, abs=0.005)


def test_the_reversed_rule_keeps_that_share_of_the_ess_of_the_inverse_likelihood():
    result = nssbench.run(TARGET, "smc_rw", num_steps=10, temperature_rule="reversed_ess")
    precisions = 1 + result.arrays["betas"][:-1] / SD**2
    # The inverse weights would lower the precision by as much as the step raises it.
    ratios = 2 - precisions[1:] / precisions[:-1]
    shares = (2 * ratios - 1) / ratios**2
    assert abs(np.mean(shares) - 0.9) < SIGMAS * stats.sem(shares) < 0.03


def test_the_pooled_ess_matches_the_scatter_of_the_mean_when_chains_mix():
    results = tempered_runs("smc_rw")
    scores = [np.exp(run.log_weights) @ run.samples[:, 1] * np.sqrt(run.ess / VARIANCE) for run in results]
    assert results[0].ess == pytest.approx(kish_ess(results[0].log_weights))
    assert abs(np.log(np.std(scores))) < SIGMAS / np.sqrt(2 * NUM_SEEDS)


@cache
def hobbled_run(**options):
    settings = {"num_particles": NUM_PARTICLES, "num_steps": 1, "covariance_scale": 1e4}
    return nssbench.run(TARGET, "smc_rw", **settings, **options)


def test_tempering_with_chains_that_cannot_move_is_warned_about():
    warnings = " ".join(hobbled_run().warnings)
    assert "descend from about" in warnings
    assert "never moved" in warnings


def test_tempering_that_stops_short_fails():
    result = hobbled_run(max_temperatures=2)
    assert result.status == "failed"
    assert any("stopped at β" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [("nss", {"num_live": 200, "num_delete": 20}), ("smc_irmh", {"num_particles": NUM_PARTICLES})],
)
def test_a_replay_follows_its_pilot_with_fresh_randomness(name, settings):
    model, _ = model_of(nssbench.Target(TARGET.prior, half_gaussian), "float32")
    program, _ = load_sampler(name, settings).compile(model)
    trace = program.run(make_key(0), Control())
    replays = [program.replay(make_key(seed), trace) for seed in range(2)]
    pilot, same, fresh = map(program.analyse, [trace, *replays])
    assert same.log_z == pytest.approx(pilot.log_z, abs=1e-4)
    assert same.likelihood_evals == pilot.likelihood_evals
    assert fresh.log_z != pilot.log_z
    assert fresh.diagnostics["steps"] == pilot.diagnostics["steps"]
    np.testing.assert_array_equal(fresh.arrays.get("betas"), pilot.arrays.get("betas"))
    error = fresh.log_z_error or np.std([result.log_z for result in tempered_runs("smc_rw")])
    assert abs(fresh.log_z - LOG_Z) < SIGMAS * error


def autoregressive(correlations):
    """Draws by chains by parameters."""
    noise = np.random.default_rng(0).normal(size=(len(correlations), 10_000, 2))
    series = [
        signal.lfilter([1], [1, -rho], part, axis=0) for rho, part in zip(correlations, noise, strict=True)
    ]
    return np.stack(series, axis=-1).astype(np.float32)


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25, 0])
def test_a_chains_ess_is_that_of_its_slowest_free_parameter(scale):
    draws = autoregressive([0.8, 0.0]) * np.float32([scale or 1, scale])
    result = summarise_draws(draws, np.zeros(draws.shape[:2]))
    # Over seeds, this estimate scatters by about 6%.
    assert result.ess == pytest.approx(20_000 * (1 - 0.8) / (1 + 0.8), rel=SIGMAS * 0.06)
    assert result.warnings == []
    assert special.logsumexp(result.log_weights) == pytest.approx(0)


@pytest.mark.parametrize("fault", ["apart", "one stuck", "all stuck"])
def test_chains_that_have_not_mixed_are_warned_about(fault):
    draws = autoregressive([0.0, 0.0])
    if fault == "apart":
        draws[:, 1, 0] += 3
    else:
        draws[:, 0 if fault == "one stuck" else slice(None)] = 0
    result = summarise_draws(draws, np.zeros(draws.shape[:2]))
    assert result.ess < 10
    assert "not mixed" in result.warnings[0]


def test_the_microcanonical_sampler_refuses_one_dimension():
    with pytest.raises(nssbench.UsageError, match="Use nuts"):
        nssbench.run(nssbench.Target(tfd.Normal(0.0, 1.0), lambda x: -(x**2)), "adjusted_mclmc")


def test_the_stepwise_warm_up_tunes_as_blackjaxs_own():
    num_warmup = 200

    def log_density(x):
        return -jnp.sum((x / jnp.array([1.0, 10.0])) ** 2) / 2

    (_, tuned), history = blackjax.window_adaptation(blackjax.nuts, log_density).run(
        make_key(0), jnp.ones(2), num_warmup
    )
    adaptation = window_adaptation(num_warmup, 0.8)
    steps = jnp.arange(num_warmup), history.state.position, history.info.acceptance_rate
    ours, _ = jax.lax.scan(
        lambda tuning, step: (adaptation.update(tuning, *step), None), adaptation.init(jnp.ones(2)), steps
    )
    np.testing.assert_allclose(ours.metric.inverse_mass_matrix, tuned["inverse_mass_matrix"], rtol=1e-4)
    np.testing.assert_allclose(ours.step_size, tuned["step_size"], rtol=1e-3)
    assert adaptation.update(ours, num_warmup, jnp.ones(2), 0.0).step_size == ours.step_size
