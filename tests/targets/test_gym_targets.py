"""The four Inference Gym targets, against Gym's own densities and stored moments."""

from functools import cache
from importlib import import_module

import jax
import numpy as np
import pytest
from inference_gym import using_jax as gym
from jax.flatten_util import ravel_pytree
from scipy import stats

from nssbench.errors import UsageError
from nssbench.targets.bayesian.eight_schools import eight_schools
from nssbench.targets.bayesian.logistic import german_credit
from nssbench.targets.bayesian.radon import radon_indiana
from nssbench.targets.bayesian.sp500 import log_variances, sp500
from nssbench.targets.stored import stored_table

pytestmark = pytest.mark.usefixtures("quick_compilation")

FACTORIES = {factory.__name__: factory for factory in (eight_schools, german_credit, sp500, radon_indiana)}
GYM_MOMENTS = {
    "eight_schools": "eight_schools",
    "german_credit": "german_credit_numeric_logistic_regression",
    "sp500": "stochastic_volatility_sp500_small",
    "radon_indiana": "radon_contextual_effects_indiana",
}
NUM_DRAWS = 2000

every_target = pytest.mark.parametrize("name", FACTORIES)


@cache
def load(name):
    return FACTORIES[name]()


@cache
def gym_model(name):
    """Gym's named German and radon classes download their data, so build its generic ones on ours."""
    if name == "eight_schools":
        return gym.targets.EightSchools()
    if name == "sp500":
        return gym.targets.VectorizedStochasticVolatilitySP500Small()
    table = stored_table(name)
    if name == "german_credit":
        features = np.column_stack([table[column] for column in table.dtype.names[:-1]])
        return gym.targets.LogisticRegression(stats.zscore(features), table["bad_credit"].astype(np.int32))
    counties, county = np.unique(table["county"], return_inverse=True)
    mean_floor = np.array([table["floor"][county == index].mean() for index in county])
    return gym.targets.RadonContextualEffects(
        num_counties=len(counties),
        train_log_uranium=np.log(table["uranium"]).astype(np.float32),
        train_floor=table["floor"].astype(np.int32),
        train_county=county.astype(np.int32),
        train_floor_by_county=mean_floor.astype(np.float32),
        train_log_radon=np.log(np.where(table["activity"] > 0, table["activity"], 0.1)).astype(np.float32),
    )


@cache
def prior_draws(name):
    return jax.jit(lambda key: load(name).prior.sample(200, seed=key))(jax.random.key(0))


@cache
def posterior_draws(name):
    """The reference's rows, as a batch of float32 points."""
    _, unravel = ravel_pytree(jax.tree.map(lambda part: part[0], prior_draws(name)))
    return jax.jit(jax.vmap(unravel))(load(name).reference(np.random.default_rng(0), NUM_DRAWS))


def batched(function, points):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(points))


def as_float64(points):
    return jax.tree.map(lambda part: np.asarray(part, np.float64), points)


@every_target
def test_densities_equal_gyms(name):
    target, model = load(name), gym_model(name)

    def densities(point):
        gym_point = type(model.dtype)(**point) if name == "sp500" else point
        ours = target.prior.log_prob(point), target.log_likelihood(point)
        return ours, (model.prior_distribution().log_prob(gym_point), model.log_likelihood(gym_point))

    points = jax.tree.map(lambda *parts: np.concatenate(parts), prior_draws(name), posterior_draws(name))
    (prior, likelihood), (gym_prior, gym_likelihood) = batched(densities, points)
    assert prior.dtype == likelihood.dtype == np.float32
    np.testing.assert_allclose(prior, gym_prior, rtol=1e-5)
    # Gym's float32 volatilities overflow on some draws from the Cauchy priors.
    finite = np.isfinite(gym_likelihood)
    assert finite[:-NUM_DRAWS].mean() > 0.7
    np.testing.assert_allclose(likelihood[finite], gym_likelihood[finite], rtol=2e-4)
    np.testing.assert_allclose(likelihood[-NUM_DRAWS:], gym_likelihood[-NUM_DRAWS:], rtol=5e-6)
    assert not np.any(likelihood[~finite] > likelihood[-NUM_DRAWS:].min() - 1000)


@every_target
def test_float32_is_accurate_in_the_posterior(name):
    log_likelihood, points = load(name).log_likelihood, posterior_draws(name)
    with jax.enable_x64():
        precise = batched(log_likelihood, as_float64(points))
    assert precise.dtype == np.float64
    np.testing.assert_allclose(batched(log_likelihood, points), precise, rtol=1e-6)


@every_target
def test_gradient_matches_finite_differences(name):
    with jax.enable_x64():
        start, unravel = ravel_pytree(as_float64(jax.tree.map(lambda part: part[0], posterior_draws(name))))
        value_and_gradient = jax.value_and_grad(lambda row: load(name).log_likelihood(unravel(row)))
        steps = 1e-6 * np.eye(len(start))
        values, gradients = batched(value_and_gradient, np.vstack([start + steps, start - steps, start]))
    above, below = np.split(values[:-1], 2)
    np.testing.assert_allclose(gradients[-1], (above - below) / 2e-6, rtol=1e-5, atol=1e-5)


def test_german_credit_gradient_at_the_origin():
    """Every margin is 0 there, on the kinks of the absolute value and the minimum."""
    origin = np.zeros((1, 25), np.float32)
    gradient = batched(jax.grad(load("german_credit").log_likelihood), origin)
    # 300 of the 1000 credits are bad, and each applicant pulls the bias by a half.
    assert gradient[0, -1] == pytest.approx((300 - 700) / 2)


def test_sp500_overflow_is_zero_likelihood():
    extremes = np.meshgrid([-3e38, -1e4, 0, 1e4, 3e38], [-1, 0.9, 1], [1e-30, 1e4, 3e38])
    mean, persistence, scale = (axis.ravel().astype(np.float32) for axis in extremes)
    points = {
        "mean_log_volatility": mean,
        "persistence_of_volatility": persistence,
        "std_log_volatility": prior_draws("sp500")["std_log_volatility"][: len(mean)],
        "white_noise_shock_scale": scale,
    }
    assert not np.any(batched(load("sp500").log_likelihood, points) > -1e4)


@pytest.mark.parametrize(
    ("name", "log_z", "error"),
    [
        ("eight_schools", -36.130816, 3e-7),
        ("german_credit", -529.177, 0.002),
        ("sp500", -573.83, 0.02),
        ("radon_indiana", -2585.738615, 3e-7),
    ],
)
def test_truth_matches_an_independent_calculation(name, log_z, error):
    truth = load(name).truth
    assert truth.error <= error
    assert truth.log_z == pytest.approx(log_z, abs=3 * np.hypot(error, truth.error))


def gym_quantities(name):
    """Our draws of each quantity whose moments Gym stores, by the prefix of their names."""
    points = posterior_draws(name)
    if name == "german_credit":
        return {"IDENTITY": points}
    if name == "sp500":
        # Gym's moments of the mean miss its heavy tails. That column has a test of its own.
        points = {
            "persistence_of_volatility": points["persistence_of_volatility"],
            "white_noise_shock_scale": points["white_noise_shock_scale"],
            "log_volatility": batched(log_variances, points),
        }
    return {f"IDENTITY_{part.upper()}": draws for part, draws in points.items()}


@every_target
def test_reference_has_gyms_moments(name):
    module = import_module(f"inference_gym.targets.ground_truth.{GYM_MOMENTS[name]}")
    for prefix, draws in as_float64(gym_quantities(name)).items():
        mean, mean_error, sd = (
            getattr(module, f"{prefix}_{statistic}")
            for statistic in ("MEAN", "MEAN_STANDARD_ERROR", "STANDARD_DEVIATION")
        )
        # Gym gives no error for an sd: take that of a Gaussian's variance, at the same ESS as its mean.
        moments = [(draws, mean, mean_error), ((draws - mean) ** 2, sd**2, np.sqrt(2) * sd * mean_error)]
        for values, expected, expected_error in moments:
            z_scores = (values.mean(axis=0) - expected) / np.hypot(stats.sem(values), expected_error)
            # Over some 500 comparisons, correct draws pass 99.7% of the time.
            assert np.abs(z_scores).max() < 4.5, prefix


def test_sp500_reference_has_the_exact_conditional_of_the_mean():
    """Given the daily log variances, the mean's density is its Cauchy prior times a Gaussian."""
    points = as_float64(posterior_draws("sp500"))
    path = batched(log_variances, posterior_draws("sp500"))
    persistence, scale = points["persistence_of_volatility"], points["white_noise_shock_scale"]
    innovations = path[:, 1:] - persistence[:, None] * path[:, :-1]
    precision = 1 - persistence**2 + 99 * (1 - persistence) ** 2
    centre = ((1 - persistence**2) * path[:, 0] + (1 - persistence) * innovations.sum(axis=1)) / precision
    scores = np.linspace(-7, 7, 1400)[:, None]
    means = centre + scores * scale / np.sqrt(precision)
    density = stats.norm.pdf(scores) * stats.cauchy.pdf(means, scale=5)
    quantiles = np.sum(density * (means < points["mean_log_volatility"]), axis=0) / density.sum(axis=0)
    assert stats.kstest(quantiles, "uniform").pvalue > 1e-3


@every_target
def test_reference_draws_are_distinct_and_follow_the_seed(name):
    first, again, other = (load(name).reference(np.random.default_rng(seed), 500) for seed in (1, 1, 2))
    assert len(np.unique(first, axis=0)) == 500
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("name", ["german_credit", "sp500"])
def test_stored_reference_refuses_more_draws_than_it_has(name):
    with pytest.raises(UsageError, match="2000 reference draws, not 2001"):
        load(name).reference(np.random.default_rng(0), 2001)
