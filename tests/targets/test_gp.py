import math
import subprocess
import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from nssbench import UsageError, load_target
from nssbench.metrics.predictive import mixture_nll, mixture_quantile, mixture_rmse
from nssbench.targets import gp
from nssbench.targets.gp import definition, prediction, toeplitz
from nssbench.targets.gp.prediction import predict
from nssbench.targets.gp.prior import hyperparameter_prior, hyperparameters_at, point_from_row
from nssbench.targets.gp.schur import MAX_BLOCK, prediction_filter
from nssbench.targets.gp.series import prepare_series
from nssbench.targets.stored import stored_table, stored_truth

TIMES = 2000 + np.arange(30) / 4
UNEVEN_TIMES = TIMES + np.random.default_rng(0).uniform(0, 0.2, 30)
VALUES = 50 + 3 * (TIMES - 2000) + 4 * np.sin(2 * np.pi * TIMES) + np.random.default_rng(1).normal(size=30)

# Rounded draws from the posteriors, where the noise is small and the covariance ill-conditioned.
POSTERIOR_ROWS = {
    "gp_airline": [0.19, 3.43, 7.0, -1.76, 1.37, 2.43, 3.1, -1.67, -2.38, -1.67, -1.98, -0.5],
    "gp_mauna_loa": [0.45, 13.24, 26.62, 1.77, -0.46, 3.17, 3.6, -0.09, -4.2, -4.76, -2.36, -2.87],
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def random_rows(count, max_frequency=4.0):
    rng = np.random.default_rng(2)
    frequencies = np.sort(rng.uniform(0, max_frequency, (count, 3)))
    return np.column_stack([frequencies, rng.normal(size=(count, 9))])


def of_row(target):
    return lambda row: target.log_likelihood(point_from_row(row))


def dense_log_likelihood(row, inputs, outputs, noise_power=2):
    """The model written out again, in SciPy."""
    frequency, constant, lengthscale, linear, noise, weight = (
        row[:3],
        *np.split(np.exp(row[3:]), [1, 4, 5, 6]),
    )
    lag = np.subtract.outer(inputs, inputs)[..., None]
    spectral = (
        np.exp(-2 * np.pi**2 * lag**2 / lengthscale**2) * np.cos(2 * np.pi * frequency * lag)
    ) @ weight
    diagonal = (noise**noise_power + 1e-6) * np.eye(len(inputs))
    covariance = constant + linear * np.outer(inputs, inputs) + spectral + diagonal
    return stats.multivariate_normal(cov=covariance).logpdf(outputs)


def test_prior_is_sorted_uniform_times_standard_normal():
    prior = hyperparameter_prior(20.0)
    draws = jax.jit(lambda key: prior.sample(4000, seed=key))(jax.random.key(0))
    rows = np.column_stack([draws[name] for name in sorted(draws)])

    assert rows.shape == (4000, 12)
    jax.tree.map(np.testing.assert_array_equal, jax.vmap(point_from_row)(rows), draws)
    marginals = [stats.beta(rank, 4 - rank, scale=20) for rank in (1, 2, 3)] + 9 * [stats.norm()]
    for column, marginal in zip(rows.T, marginals, strict=True):
        assert stats.kstest(column, marginal.cdf).pvalue > 1e-4
    expected = math.log(6 / 20**3) + stats.norm.logpdf(rows[:, 3:]).sum(axis=1)
    np.testing.assert_allclose(jax.jit(prior.log_prob)(draws), expected, atol=1e-9)


def test_prior_has_no_density_off_its_support():
    rows = np.zeros((5, 12))
    rows[:, :3] = [[1, 2, 3], [2, 1, 3], [1, 3, 2], [-1, 2, 3], [1, 2, 21]]
    log_probs = jax.jit(hyperparameter_prior(20.0).log_prob)(jax.vmap(point_from_row)(rows))
    assert np.isfinite(log_probs[0])
    assert not np.any(log_probs[1:] > -np.inf)


def test_prior_is_float64_outside_64_bit_mode_too():
    with jax.enable_x64(False):
        prior = hyperparameter_prior(20.0)
        assert not jax.config.jax_enable_x64
        assert all(dtype == np.float64 for dtype in prior.dtype.values())


def test_default_bijector_maps_twelve_free_numbers_onto_the_support():
    prior = hyperparameter_prior(20.0)
    bijector = prior.experimental_default_event_space_bijector()
    ranks = jax.tree.map(jnp.ndim, point_from_row(np.zeros(12)))

    def flatten(point):
        return jnp.hstack(jax.tree.leaves(point))

    def constrain(free):
        return flatten(bijector.forward(point_from_row(free)))

    @jax.jit
    @jax.vmap
    def check(free):
        point = point_from_row(constrain(free))
        log_det = bijector.forward_log_det_jacobian(point_from_row(free), ranks)
        return prior.log_prob(point), flatten(bijector.inverse(point)), log_det, jax.jacfwd(constrain)(free)

    free = np.random.default_rng(0).normal(scale=2, size=(20, 12))
    log_prob, recovered, log_det, jacobian = check(free)
    assert np.isfinite(log_prob).all()
    np.testing.assert_allclose(recovered, free, atol=1e-8)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobian).logabsdet, atol=1e-8)


@pytest.mark.parametrize("size", [2, MAX_BLOCK + 1, MAX_BLOCK + 2, 3 * MAX_BLOCK - 1])
def test_schur_recursion_agrees_with_dense_algebra(size):
    lags = np.arange(size)
    column = 3 * np.exp(-((lags / 150) ** 2)) * np.cos(0.4 * lags) + 0.1 * (lags == 0)
    matrix = linalg.toeplitz(column)
    forward, variances = jax.jit(prediction_filter)(column)
    np.testing.assert_allclose(variances, np.diag(linalg.cholesky(matrix)) ** 2, rtol=1e-10)
    np.testing.assert_allclose(forward, linalg.solve(matrix, variances[-1] * (lags == 0)), atol=1e-10)


@cache
def compiled_value_and_gradient(name, form):
    return jax.jit(jax.value_and_grad(of_row(load_target(name, form=form))))


@pytest.mark.parametrize("name", POSTERIOR_ROWS)
def test_toeplitz_form_equals_gpjax_in_value_and_gradient(name):
    rows = np.vstack([random_rows(4, max_frequency=20), POSTERIOR_ROWS[name]])
    values_alone = jax.jit(jax.vmap(of_row(load_target(name))))(rows)
    for row, value_alone in zip(rows, values_alone, strict=True):
        value, gradient = compiled_value_and_gradient(name, "auto")(row)
        expected_value, expected_gradient = compiled_value_and_gradient(name, "gpjax")(row)
        assert np.isfinite(expected_value)
        np.testing.assert_allclose([value, value_alone], expected_value, rtol=0, atol=1e-6)
        assert np.linalg.norm(gradient - expected_gradient) < 1e-6 * np.linalg.norm(expected_gradient)


@pytest.mark.parametrize("form", ["auto", "gpjax"])
@pytest.mark.parametrize("log_weight", [16.0, 40.0, 1000.0, np.nan])
def test_a_covariance_too_near_singular_gives_nan(form, log_weight):
    row = np.array([1, 2, 3, 0, 3, 3, 3, 0, -10, 0, 0, log_weight])
    value, _ = compiled_value_and_gradient("gp_airline", form)(row)
    assert np.isnan(value)


def test_an_indefinite_covariance_gives_nan_even_if_its_determinant_is_positive():
    column = np.array([1.0, 0.0, 2.0, 0.0])
    assert np.linalg.det(linalg.toeplitz(column)) > 0
    log_det, _ = jax.jit(toeplitz._factor)(column)
    assert np.isnan(log_det)


def test_gradient_of_a_large_batch_needs_little_memory():
    gradient = jax.jit(jax.vmap(jax.grad(of_row(load_target("gp_mauna_loa")))))
    assert gradient.lower(random_rows(500)).compile().memory_analysis().temp_size_in_bytes < 200e6


@pytest.mark.parametrize(
    ("times", "settings", "noise_power", "basis"),
    [
        (UNEVEN_TIMES, {}, 2, 30),
        (TIMES, {"noise_prior": "log_variance", "standardise_on": "train"}, 1, 21),
    ],
)
def test_any_series_gives_the_model_as_written(times, settings, noise_power, basis):
    inputs, outputs = (stats.zmap(column, column[:basis])[:21] for column in (times, VALUES))
    row = random_rows(1)[0]
    value = jax.jit(of_row(gp.gp_regression(times, VALUES, **settings)))(row)
    assert value == pytest.approx(dense_log_likelihood(row, inputs, outputs, noise_power), abs=1e-8)


def test_airline_trains_on_its_first_hundred_months():
    inputs, outputs = stats.zscore(np.arange(144))[:100], stats.zscore(stored_table("airline")["passengers"])
    row = np.array(POSTERIOR_ROWS["gp_airline"])
    value, _ = compiled_value_and_gradient("gp_airline", "auto")(row)
    assert value == pytest.approx(dense_log_likelihood(row, inputs, outputs[:100]), abs=1e-6)

    nyquist = 100 / (2 * np.ptp(inputs))
    expected = math.log(6 / nyquist**3) + stats.norm.logpdf(row[3:]).sum()
    assert jax.jit(load_target("gp_airline").prior.log_prob)(point_from_row(row)) == pytest.approx(expected)


def test_even_spacing_does_not_import_gpjax():
    code = (
        "import sys; from nssbench.targets.gp import gp_regression;"
        "gp_regression(range(9), range(9)); assert 'gpjax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("times", [TIMES, UNEVEN_TIMES])
def test_predictions_equal_gpjax_posterior(times):
    series = prepare_series(times, VALUES, 0.7, "whole")
    rows = random_rows(3)
    data = definition.gpjax.Dataset(*(jnp.asarray(column[:, None]) for column in series.train))

    def gpjax_moments(row):
        model = definition.gpjax_model(hyperparameters_at(point_from_row(row), "log_sd"))
        predictive = model.likelihood(model.condition(data)(jnp.asarray(series.inputs[:, None])))
        return predictive.mean, predictive.variance

    expected = jax.jit(jax.vmap(gpjax_moments))(rows)
    np.testing.assert_allclose(predict(rows, series, "log_sd"), expected, atol=1e-9)


def test_assessment_scores_in_standardised_units_and_draws_in_original_ones():
    row = random_rows(1)
    with jax.enable_x64(False):
        metrics, arrays = gp.gp_regression(TIMES, VALUES).assess(np.repeat(row, 1000, axis=0))

    # With one distinct draw the predictive is a Gaussian, which the band gives back.
    mean = arrays["predictive_mean"]
    sd = (arrays["predictive_high"] - mean) / stats.norm.ppf(0.975)
    np.testing.assert_allclose(arrays["predictive_low"], stats.norm.ppf(0.025, mean, sd))
    np.testing.assert_array_equal([arrays["time"], arrays["observed"]], [TIMES, VALUES])
    assert arrays["num_train"] == 21
    errors, sds = (VALUES - mean)[21:] / VALUES.std(), sd[21:] / VALUES.std()
    assert metrics == pytest.approx(
        {"test_nll": -stats.norm.logpdf(errors, scale=sds).sum(), "test_rmse": np.sqrt(np.mean(errors**2))}
    )


def test_thinning_draws_on_all_parts_of_the_samples(monkeypatch):
    monkeypatch.setattr(prediction, "MAX_ENTRIES", 0)
    assess, rows = gp.gp_regression(TIMES, VALUES).assess, random_rows(2)
    assert assess(np.repeat(rows, 500, axis=0)).metrics == pytest.approx(assess(rows).metrics)


def test_mixture_scores_agree_with_scipy():
    rng = np.random.default_rng(0)
    observed, means, sds = rng.normal(size=4), rng.normal(0, 3, (5, 4)), rng.uniform(0.1, 2, (5, 4))
    mixtures = [
        stats.Mixture([stats.Normal(mu=mean, sigma=sd) for mean, sd in zip(*columns, strict=True)])
        for columns in zip(means.T, sds.T, strict=True)
    ]
    pairs = list(zip(mixtures, observed, strict=True))

    assert mixture_nll(observed, means, sds**2) == pytest.approx(-sum(mix.logpdf(y) for mix, y in pairs))
    errors = [mix.mean() - y for mix, y in pairs]
    assert mixture_rmse(observed, means) == pytest.approx(math.hypot(*errors) / math.sqrt(len(errors)))
    for probability in (0.025, 0.5, 0.975):
        quantiles = mixture_quantile(probability, means, sds**2)
        reached = [mix.cdf(quantile) for mix, quantile in zip(mixtures, quantiles, strict=True)]
        np.testing.assert_allclose(reached, probability, atol=1e-7)


def test_nll_of_a_far_outlier_does_not_underflow():
    nll = mixture_nll(np.array([100.0]), np.zeros((3, 1)), np.ones((3, 1)))
    assert nll == pytest.approx(-stats.norm.logpdf(100))


def test_split_is_not_cut_short_by_rounding():
    assert prepare_series(range(90), range(90), 0.7, "whole").num_train == 63


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": VALUES[1:]}, "30 times but 29 values"),
        ({"values": VALUES[:, None]}, "one-dimensional"),
        ({"values": np.append(VALUES[1:], np.nan)}, "NaN"),
        ({"values": np.ones(30)}, "all equal"),
        ({"times": 30 * ["May"]}, "not numbers"),
        ({"times": TIMES[::-1]}, "sort"),
        ({"times": [0, 1, 2], "values": [1, 3, 2]}, "longer series"),
        ({"train_fraction": 1.0}, "between 0 and 1"),
        ({"noise_prior": "log_var"}, "Did you mean 'log_variance'"),
        ({"standardise_on": "training"}, "Did you mean 'train'"),
        ({"form": "GPJax"}, "Unknown form"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(UsageError, match=message):
        gp.gp_regression(**{"times": TIMES, "values": VALUES} | arguments)


def test_more_months_than_are_stored_are_refused():
    with pytest.raises(UsageError, match="has 729"):
        load_target("gp_mauna_loa", num_months=820)


@pytest.mark.parametrize(
    "change",
    [
        {"num_months": 120},
        {"train_fraction": 0.6},
        {"noise_prior": "log_variance"},
        {"standardise_on": "train"},
    ],
)
def test_only_the_default_series_has_a_truth(change):
    assert load_target("gp_airline", **change).truth is None
    assert load_target("gp_airline").truth == stored_truth("gp_airline")
    assert load_target("gp_mauna_loa").truth == stored_truth("gp_mauna_loa")
