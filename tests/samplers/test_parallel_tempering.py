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
from nssbench.config.options import DEFAULTS
from nssbench.model.arcs import NO_ARCS
from nssbench.model.model import Model, Points
from nssbench.runners.api import prepare
from nssbench.samplers.parallel_tempering import ladder
from nssbench.samplers.parallel_tempering.evidence import stepping_stones
from nssbench.samplers.parallel_tempering.moves import Rungs, Trajectories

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
def run(seed, max_evals=None, gradients=False):
    return nssbench.run(
        TARGET, "parallel_tempering", seed, max_evals=max_evals, gradients=gradients, **SETTINGS
    )


def assert_calibrated(scores):
    """Errors in units of the stated error have mean 0 and a scatter near 1."""
    assert abs(np.mean(scores)) < 4 / np.sqrt(len(scores))
    low, high = np.sqrt(stats.chi2.interval(0.999, len(scores)) / np.float64(len(scores)))
    # An error that is itself estimated, from 16 batches, widens the scatter by a few percent.
    assert 0.85 * low < np.sqrt(np.mean(np.square(scores))) < 1.1 * high


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [False, True])
def test_ln_z_and_its_error_are_right_and_the_modes_get_their_weights(gradients):
    results = [run(seed, gradients=gradients) for seed in range(NUM_SEEDS)]
    assert_calibrated([(result.log_z - LOG_Z) / result.log_z_error for result in results])
    assert results[0].log_z_error < 0.3
    assert (results[0].gradient_evals > 0) == gradients
    # One run's ESS can miss a rare long stay in a mode, so the error comes from the scatter between seeds.
    weights = [np.mean(result.samples[:, 0] < 0) for result in results]
    assert abs(np.mean(weights) - MINOR_WEIGHT) < 4 * stats.sem(weights) < 0.1
    samples = np.concatenate([result.samples for result in results])
    assert samples[samples[:, 0] > 0].std() == pytest.approx(0.1, rel=0.03)
    assert samples[samples[:, 0] < 0].std() == pytest.approx(0.3, rel=0.05)


@pytest.mark.slow
def test_the_schedule_equalises_rejections_and_they_bound_the_round_trips():
    result = run(0)
    rejection = result.arrays["swap_rejection"]
    assert np.ptp(rejection) < 0.15
    # Syed et al.'s rate needs local moves that forget the mode, so here it is only a ceiling.
    assert result.diagnostics["round_trips"] < len(result.samples) / (
        2 + 2 * np.sum(rejection / (1 - rejection))
    )
    assert result.status == "ok" and not any("round trips" in warning for warning in result.warnings)


@pytest.mark.slow
def test_with_no_rejections_each_ladder_ends_a_round_trip_every_other_scan():
    flat = nssbench.Target(TARGET.prior, lambda x: -3.0)
    result = nssbench.run(flat, "parallel_tempering", num_draws=120, num_warmup=60, num_temperatures=6)
    assert result.diagnostics["round_trips"] == len(result.samples) * result.settings["num_steps"] / 2
    assert result.log_z == pytest.approx(-3, abs=1e-6)


@pytest.mark.slow
def test_a_funnel_is_sampled_to_both_ends_with_no_warning():
    def log_density(x):
        normal = jax.scipy.stats.norm.logpdf
        return normal(x[0], 0, 3) + normal(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    result = nssbench.run(
        nssbench.Target.from_log_density(log_density, dimension=6, scale=4.0), "parallel_tempering"
    )
    assert result.warnings == [] and abs(result.log_z) < 4 * result.log_z_error
    assert stats.kstest(result.samples[:, 0], stats.norm(0, 3).cdf).statistic < 2 / np.sqrt(result.ess)


def test_a_trajectory_leaves_each_rung_invariant(quick_compilation):
    """Its step shortens with the gradient. Uncorrected, that would push the points away from the peak."""
    model = Model(2, np.dtype("float32"), None, lambda x: -(x @ x) / 2, lambda x: -4 * (x @ x))
    betas, moves, count = np.float32([0.1, 1]), Trajectories(model, 2), 20_000
    sds = (1 + 8 * betas[:, None, None]) ** -0.5
    rungs = Rungs(betas, np.tile(np.eye(2, dtype="float32"), (2, 1, 1)), np.float32([0.7, 0.4]))

    @jax.jit
    def walk(starts):
        def move(chains, key):
            return moves.move(key, chains, rungs, NO_ARCS).whole().chains, None

        first, _ = moves.start(Points(starts, starts[..., 0], None))
        return jax.lax.scan(move, first, jax.random.split(jax.random.key(0), 8))[0].points.position

    starts = np.float32(sds * np.random.default_rng(0).normal(size=(2, count, 2)))
    ends = np.asarray(walk(starts))
    assert np.mean(ends != starts) > 0.95
    np.testing.assert_allclose((ends / sds).var(axis=(1, 2)), 1, atol=4 / np.sqrt(count))


def test_the_rungs_that_a_schedule_can_spare_stand_at_the_posterior():
    betas, _ = jax.jit(ladder.equalise, static_argnums=2)(np.linspace(0, 1, 21), np.full(20, 0.06), 3)
    np.testing.assert_allclose(betas, np.minimum(np.arange(21) / 5, 1), atol=1e-6)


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


def test_a_gradient_that_is_nan_leaves_the_slice_steps():
    target = nssbench.Target(stats.norm(np.zeros(2)), lambda x: jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0))
    assert not prepare(target, "parallel_tempering", {}, DEFAULTS).sampler.gradients
