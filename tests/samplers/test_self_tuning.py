"""The bias of a kernel that is tuned on its own particles, and the samplers that are free of it."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.samplers.smc.waste_free import Tuning, fit_metric
from nssbench.targets.synthetic.gaussians import conjugate_gaussian

pytestmark = pytest.mark.usefixtures("quick_compilation")

SIGMAS = 4


def test_short_moves_raise_log_z_by_about_what_the_warning_says():
    target = conjugate_gaussian("gaussian", np.ones(20), np.full(20, 0.01))
    settings = {"as_published": True, "num_particles": 120, "num_steps": 20}
    results = [nssbench.run(target, "smc_rw", seed, **settings) for seed in range(6)]
    assert all("self_tuning" in [warning.code for warning in result.warnings] for result in results)
    errors = [result.log_z - target.truth.log_z for result in results]
    expected = np.mean([result.diagnostics["self_tuning_bias"] for result in results])
    # The estimate is of first order in d/m, and leaves out the noise that lowers the mean of ln Z.
    assert abs(np.mean(errors) - expected) < SIGMAS * stats.sem(errors) + expected / 6 < expected * 2 / 3


@pytest.mark.parametrize(
    ("name", "sizes"), [("smc_rw", {"num_particles": 120}), ("nss", {"num_live": 120, "num_delete": 30})]
)
@pytest.mark.slow
def test_the_same_short_moves_are_unbiased_when_other_points_shape_them(name, sizes):
    target = conjugate_gaussian("gaussian", np.ones(20), np.full(20, 0.01))
    results = [nssbench.run(target, name, seed, num_steps=20, **sizes) for seed in range(12)]
    errors = [result.log_z - target.truth.log_z for result in results]
    assert {result.settings["num_steps"] for result in results} == {20}
    # An unbiased Z has a mean ln Z that is too low by half its variance. The paper's moves give +2 or more.
    assert abs(np.mean(errors) + np.var(errors) / 2) < SIGMAS * stats.sem(errors) < 1.2


@pytest.mark.slow
def test_waste_free_smc_is_unbiased_on_far_modes_of_unlike_scales_beside_a_forbidden_region():
    sds, weights, centres = np.geomspace(0.03, 0.3, 4, dtype="f"), np.float32([0.7, 0.3]), np.float32([1, -1])

    def log_likelihood(x):
        modes = tfd.Normal(centres[:, None], sds).log_prob(x[1:]).sum(axis=1) + np.log(weights)
        return jnp.where(x[0] > 0, jnp.logaddexp(*modes), -jnp.inf)

    target = nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 5), log_likelihood)
    results = [nssbench.run(target, "smc_waste_free", seed, num_particles=200) for seed in range(8)]
    log_z = stats.norm.logpdf(1, 0, np.hypot(1, sds)).sum() - np.log(2)
    ratios = [np.exp(result.log_z - log_z) for result in results]
    shares = [np.exp(result.log_weights) @ (result.samples[:, 1] > 0) for result in results]
    assert abs(np.mean(ratios) - 1) < SIGMAS * stats.sem(ratios) < 0.4
    assert abs(np.mean(shares) - weights[0]) < SIGMAS * stats.sem(shares) < 0.15


def test_the_metric_learns_the_curvature_and_stays_bounded_where_there_is_none():
    rng, precision = np.random.default_rng(0), np.array([[1e4, 990, 0], [990, 100, 0], [0, 0, 0]])
    tuning = Tuning(jnp.eye(3), None, None, jnp.full(3, 10.0))
    for _ in range(6):
        gradients = rng.multivariate_normal(np.zeros(3), precision, (8, 500))
        tuning = tuning._replace(factor=fit_metric(gradients @ tuning.factor, tuning))
    _, *curved = np.linalg.eigvalsh(tuning.factor.T @ precision @ tuning.factor)
    # Each of the two is a variance from 4000 draws.
    assert curved[1] / curved[0] == pytest.approx(1, abs=SIGMAS * 2 / np.sqrt(4000))
    assert np.linalg.norm(tuning.factor[2]) == pytest.approx(10, rel=0.01)
