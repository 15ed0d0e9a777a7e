"""Parallel tempering against exact answers."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.samplers.parallel_tempering import ladder
from nssbench.samplers.parallel_tempering.evidence import stepping_stones

SETTINGS = {"num_draws": 1000, "num_warmup": 300, "num_temperatures": 12}
NUM_SEEDS = 12
MINOR_WEIGHT = 0.2


def log_likelihood(x):
    """Two modes of unequal weight and width, far apart. A quarter of the prior is NaN."""
    minor = jnp.log(MINOR_WEIGHT) + jax.scipy.stats.norm.logpdf(x, -4, 0.3).sum()
    major = jnp.log(1 - MINOR_WEIGHT) + jax.scipy.stats.norm.logpdf(x, 4, 0.1).sum()
    return jnp.where((x[0] > 0) & (x[1] < 0), jnp.nan, jnp.logaddexp(minor, major))


TARGET = nssbench.Target(tfd.Uniform(np.full(2, -10, np.float32), 10), log_likelihood)
LOG_Z = -2 * np.log(20)


@cache
def run(seed, max_evals=None):
    return nssbench.run(TARGET, "parallel_tempering", seed, max_evals=max_evals, **SETTINGS)


def assert_calibrated(scores):
    """Errors in units of the stated error have mean 0 and a scatter near 1."""
    assert abs(np.mean(scores)) < 4 / np.sqrt(len(scores))
    low, high = np.sqrt(stats.chi2.interval(0.999, len(scores)) / np.float64(len(scores)))
    # An error that is itself estimated, from 16 batches, widens the scatter by a few percent.
    assert 0.85 * low < np.sqrt(np.mean(np.square(scores))) < 1.1 * high


@pytest.mark.slow
def test_ln_z_is_unbiased_and_its_error_calibrated():
    assert_calibrated([(run(seed).log_z - LOG_Z) / run(seed).log_z_error for seed in range(NUM_SEEDS)])
    assert run(0).log_z_error < 0.3


def test_the_modes_get_their_weights():
    results = [run(seed) for seed in range(NUM_SEEDS)]
    # One run's ESS can miss a rare long stay in a mode, so the error comes from the scatter between seeds.
    weights = [np.mean(result.samples[:, 0] < 0) for result in results]
    assert abs(np.mean(weights) - MINOR_WEIGHT) < 4 * stats.sem(weights) < 0.1
    samples = np.concatenate([result.samples for result in results])
    assert samples[samples[:, 0] > 0].std() == pytest.approx(0.1, rel=0.03)
    assert samples[samples[:, 0] < 0].std() == pytest.approx(0.3, rel=0.05)


def test_the_schedule_equalises_rejections_and_they_bound_the_round_trips():
    result = run(0)
    rejection = result.arrays["swap_rejection"]
    assert np.ptp(rejection) < 0.15
    # Syed et al.'s rate needs local moves that forget the mode, so here it is only a ceiling.
    assert result.diagnostics["round_trips"] < len(result.samples) / (
        2 + 2 * np.sum(rejection / (1 - rejection))
    )
    assert result.status == "ok" and not any("round trips" in warning for warning in result.warnings)


def test_with_no_rejections_each_ladder_ends_a_round_trip_every_other_scan():
    flat = nssbench.Target(TARGET.prior, lambda x: -3.0)
    result = nssbench.run(flat, "parallel_tempering", num_draws=120, num_warmup=60, num_temperatures=6)
    assert result.diagnostics["round_trips"] == len(result.samples) / 2
    assert result.log_z == pytest.approx(-3, abs=1e-6)


def test_a_short_run_warns_of_too_few_round_trips():
    result = run(0, max_evals=int(0.26 * run(0).likelihood_evals))
    assert result.status == "budget" and result.log_z is not None
    assert any("round trips" in warning for warning in result.warnings)


def test_a_run_that_ends_in_its_warm_up_gives_no_ln_z():
    result = run(0, max_evals=2000)
    assert result.status == "budget" and result.log_z is None and len(result.samples)


def test_stepping_stones_allow_for_autocorrelation():
    """Exact but sticky chains on the prior N(0, 1) times exp(-8x²) to each power."""
    betas, scores = np.linspace(0, 1, 6) ** 2, []
    for seed in range(100):
        noise = np.random.default_rng(seed).standard_normal((1100, 1, 4))
        chains = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], noise, axis=0)[100:]
        log_z, error = stepping_stones(betas, -8 * chains**2 / (1 + 16 * betas[:, None]))
        scores.append((log_z + np.log(17) / 2) / error)
    assert_calibrated(scores)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(0, 1, width=32), min_size=5, max_size=5))
def test_a_schedule_always_rises_from_0_to_1(rejection):
    betas, _ = jax.jit(ladder.equalise)(np.float32([0, 1e-20, 1e-8, 0.1, 0.5, 1]), np.float32(rejection))
    assert betas[0] == 0 and betas[-1] == 1 and (np.diff(betas) > 0).all()
