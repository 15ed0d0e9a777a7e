"""The posterior predictive distribution: its scores on the test part, and its band for the figure."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from nssbench.metrics.predictive import mixture_nll, mixture_quantile, mixture_rmse
from nssbench.targets.gp.kernel import JITTER, stationary_covariance
from nssbench.targets.gp.prior import NoisePrior, hyperparameters_at, point_from_row
from nssbench.targets.gp.series import Series
from nssbench.targets.target import Assessment

MAX_ENTRIES = 50_000_000
"""Each draw costs a dense covariance matrix. This many entries in all take under three seconds."""

MIN_DRAWS = 100


def assess(samples: np.ndarray, series: Series, noise_prior: NoisePrior) -> Assessment:
    """Test NLL and RMSE in standardised units, and the 95% predictive band in the original units."""
    means, variances = predict(_thin(samples, series), series, noise_prior)
    test = slice(series.num_train, None)
    return Assessment(
        metrics={
            "test_nll": mixture_nll(series.outputs[test], means[:, test], variances[:, test]),
            "test_rmse": mixture_rmse(series.outputs[test], means[:, test]),
        },
        arrays={
            "time": series.times,
            "observed": series.values,
            "num_train": np.asarray(series.num_train),
            "predictive_mean": series.to_original_units(means.mean(axis=0)),
            "predictive_low": series.to_original_units(mixture_quantile(0.025, means, variances)),
            "predictive_high": series.to_original_units(mixture_quantile(0.975, means, variances)),
        },
    )


def _thin(samples: np.ndarray, series: Series) -> np.ndarray:
    """As many evenly spread rows as we can afford: the NLL is noisy, as a few wide draws decide it."""
    affordable = max(MIN_DRAWS, MAX_ENTRIES // (series.num_train * len(series.inputs)))
    return samples[np.linspace(0, len(samples), min(len(samples), affordable), endpoint=False, dtype=int)]


def predict(samples: np.ndarray, series: Series, noise_prior: NoisePrior) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a new, noisy output at every input: one row for each row of samples."""
    train_inputs, train_outputs = series.train
    # On a grid few lags are distinct, and the kernel's cosines would cost more than the factorisation.
    lags, lag_index = np.unique(np.abs(train_inputs[:, None] - series.inputs), return_inverse=True)
    with jax.enable_x64():
        data = jax.device_put((series.inputs, train_outputs, lags, lag_index))
        moments = [_moments(row, *data, noise_prior) for row in np.asarray(samples, np.float64)]
    means, variances = np.stack(moments, axis=1)
    return means, variances


@partial(jax.jit, static_argnames="noise_prior")
def _moments(
    row: jax.Array,
    inputs: jax.Array,
    train_outputs: jax.Array,
    lags: jax.Array,
    lag_index: jax.Array,
    noise_prior: NoisePrior,
) -> jax.Array:
    hyper = hyperparameters_at(point_from_row(row), noise_prior)
    num_train, noise = len(train_outputs), hyper.noise_variance + JITTER
    stationary = stationary_covariance(hyper, lags)
    cross = stationary[lag_index] + hyper.linear_variance * jnp.outer(inputs[:num_train], inputs)
    factor = jnp.linalg.cholesky(cross[:, :num_train] + noise * jnp.eye(num_train))
    whiten = partial(jax.scipy.linalg.solve_triangular, factor, lower=True)
    whitened = whiten(cross)
    prior_variance = stationary[0] + hyper.linear_variance * inputs**2 + noise
    return jnp.stack([whiten(train_outputs) @ whitened, prior_variance - (whitened**2).sum(axis=0)])
