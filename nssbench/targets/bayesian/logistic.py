"""Logistic regression on a stored table: three under a standard normal prior, and one with no prior."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from pydantic import PositiveFloat
from tensorflow_probability.substrates.jax import distributions as tfd

from nssbench.targets.one_point import of_one_point
from nssbench.targets.stored import stored_reference, stored_table, stored_truth
from nssbench.targets.target import Target

FACTORS_PER_LOG = 25
"""Each factor lies in [1, 2], so a product cannot overflow."""


def signed_features(name: str) -> np.ndarray:
    """Returns a table's z-scored features and a bias, signed so that P(label) = sigmoid(row · weights)."""
    features, labels = _features_and_labels(name)
    sds = features.std(axis=0)
    standardised = (features - features.mean(axis=0)) / np.where(sds > 0, sds, 1)
    # Inference Gym puts the bias last, and the neural-sampler papers first.
    bias_column = len(sds) if name == "german_credit" else 0
    return (2 * labels - 1) * np.insert(standardised, bias_column, 1, axis=1)


def elbo_credit_features() -> np.ndarray:
    """Returns German credit's signed features as Blessing et al. (2024) have them.

    The features are divided by their sd and not centred, the bias is first, and a good credit is positive.
    """
    features, is_bad = _features_and_labels("german_credit")
    return (1 - 2 * is_bad) * np.insert(features / features.std(axis=0), 0, 1, axis=1)


def _features_and_labels(name: str) -> tuple[np.ndarray, np.ndarray]:
    table = structured_to_unstructured(stored_table(name), dtype=np.float64)
    return table[:, :-1], table[:, -1:]


@jax.custom_jvp
def _sum_log_sigmoid(margins: jax.Array) -> jax.Array:
    """Σ ln sigmoid(margin). Logarithms are the main cost on a CPU, so many terms share one."""
    factors = 1 + jnp.exp(-jnp.abs(margins))
    if missing := -len(factors) % FACTORS_PER_LOG:
        factors = jnp.pad(factors, (0, missing), constant_values=1)
    return jnp.minimum(margins, 0).sum() - jnp.log(factors.reshape(FACTORS_PER_LOG, -1).prod(axis=0)).sum()


def _change_of_sum(tangent: jax.Array, _: jax.Array, margins: jax.Array) -> jax.Array:
    """The slopes are sigmoid(-margin), written so that they share their exponentials with the value."""
    odds = jnp.exp(-jnp.abs(margins))
    return jnp.sum(tangent * (jnp.where(margins > 0, odds, 1) / (1 + odds)))


# Automatic differentiation is slow through the products, and wrong where a margin is exactly 0.
_sum_log_sigmoid.defjvps(_change_of_sum)


def _log_likelihood(features: np.ndarray) -> Callable[[jax.Array], jax.Array]:
    def log_likelihood(weights: jax.Array) -> jax.Array:
        # A GPU would otherwise round the factors of this product to 10 bits.
        margins = jnp.matmul(weights, features.T.astype(weights.dtype), precision="highest")
        return _sum_log_sigmoid(margins)

    return of_one_point(log_likelihood, features.shape[1])


def _logistic_regression(name: str) -> Target:
    features = signed_features(name)
    prior = tfd.Sample(tfd.Normal(np.float32(0), np.float32(1)), features.shape[1])
    truth, reference = stored_truth(name), stored_reference(name)
    parameters = {"signed_features": features}
    return Target(
        prior, _log_likelihood(features), name, truth, reference, parameters=parameters, precision="float32"
    )


def german_credit() -> Target:
    """Builds Inference Gym's regression of 1000 credit risks, d = 25."""
    return _logistic_regression("german_credit")


def sonar() -> Target:
    """Builds the regression of 208 sonar echoes, d = 61."""
    return _logistic_regression("sonar")


def ionosphere() -> Target:
    """Builds the regression of 351 radar returns, d = 35. The second feature is constant, and stays."""
    return _logistic_regression("ionosphere")


def elbo_credit(scale: PositiveFloat) -> Target:
    """Builds the German credit target of Blessing et al. (2024), a likelihood with no prior term, d = 25.

    Args:
        scale: The standard deviation of the starting distribution.
    """
    features = elbo_credit_features()
    return Target.from_log_density(
        _log_likelihood(features),
        dimension=features.shape[1],
        scale=scale,
        name="elbo_credit",
        truth=stored_truth("elbo_credit"),
        reference=stored_reference("elbo_credit"),
        parameters={"signed_features": features},
        precision="float32",
    )
