"""Inference Gym's logistic regression on the German credit data, d = 25."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from tensorflow_probability.substrates.jax import distributions as tfd

from nssbench.targets.stored import stored_reference, stored_table, stored_truth
from nssbench.targets.target import Target

FACTORS_PER_LOG = 25
"""Divides the number of applicants. Each factor lies in (1, 2], so a product cannot overflow."""


def signed_features() -> np.ndarray:
    """The z-scored features and a bias, negated for good credits: P(label) = sigmoid(row · weights)."""
    table = structured_to_unstructured(stored_table("german_credit"), dtype=np.float64)
    features, labels = table[:, :-1], table[:, -1:]
    standardised = (features - features.mean(axis=0)) / features.std(axis=0)
    return (2 * labels - 1) * np.column_stack([standardised, np.ones(len(table))])


@jax.custom_jvp
def _sum_log_sigmoid(margins: jax.Array) -> jax.Array:
    """Σ ln sigmoid(margin). Logarithms are the main cost on a CPU, so many terms share one."""
    factors = 1 + jnp.exp(-jnp.abs(margins))
    return jnp.minimum(margins, 0).sum() - jnp.log(factors.reshape(FACTORS_PER_LOG, -1).prod(axis=0)).sum()


# Automatic differentiation is slow through the products, and wrong where a margin is exactly 0.
_sum_log_sigmoid.defjvps(lambda tangent, _, margins: jnp.sum(tangent * jax.nn.sigmoid(-margins)))


def german_credit() -> Target:
    features = signed_features()

    def log_likelihood(weights: jax.Array) -> jax.Array:
        # A GPU would otherwise round the factors of this product to 10 bits.
        margins = jnp.matmul(weights, features.T.astype(weights.dtype), precision="highest")
        return _sum_log_sigmoid(margins)

    return Target(
        prior=tfd.Sample(tfd.Normal(np.float32(0), np.float32(1)), features.shape[1]),
        log_likelihood=log_likelihood,
        name="german_credit",
        truth=stored_truth("german_credit"),
        reference=stored_reference("german_credit"),
    )
