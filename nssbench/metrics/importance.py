"""How close a normalised density q is to the target, from log ratios: ln(unnormalised target) - ln q."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nssbench.metrics.weights import kish_ess

# Weights have no variance above a Pareto k of 0.5, and even smoothing fails above 0.7 (Vehtari et al. 2024).
FINITE_VARIANCE_K, MAX_PARETO_K = 0.5, 0.7
# With fewer effective draws, the error of ln Z is itself unreliable.
MIN_IMPORTANCE_ESS = 100
# Where the largest log ratios agree this well, their tail is rounding.
FLAT_TAIL_NATS = 0.01


class MeanWithError(NamedTuple):
    """An estimate and its standard error."""

    value: float
    error: float


def evidence_bound(log_ratios: np.ndarray) -> MeanWithError:
    """The ELBO from draws of q, or the EUBO from draws of the target, with its standard error."""
    return MeanWithError(float(log_ratios.mean()), float(log_ratios.std(ddof=1) / np.sqrt(len(log_ratios))))


def importance_log_z(log_ratios: np.ndarray) -> MeanWithError:
    """ln Z from draws of q. The error is the delta method's, and cannot see mass that q never visits."""
    variance = max(1 / reverse_ess(log_ratios) - 1, 0) / (len(log_ratios) - 1)
    return MeanWithError(log_mean_exp(log_ratios), float(np.sqrt(variance)))


def reverse_ess(log_ratios: np.ndarray) -> float:
    """The effective share of the draws of q, estimated from those draws."""
    return kish_ess(log_ratios) / len(log_ratios)


def forward_ess(log_ratios: np.ndarray, log_z: float | None = None) -> float:
    """The same share, estimated from draws of the target, so that a lost mode shows.

    Without the true `log_z` the same draws estimate it, and miss what q spends where the target has no mass.
    """
    if log_z is None:
        log_z = -log_mean_exp(-log_ratios)
    return float(np.exp(log_z - log_mean_exp(log_ratios)))


def pareto_k(log_ratios: np.ndarray) -> float:
    """The shape of the weights' upper tail, by BlackJAX's fit. It is not finite if too few can be fitted."""
    import jax
    from blackjax.diagnostics import psis_weights

    tail = np.sort(log_ratios)[-_tail_size(len(log_ratios)) :]
    if tail[-1] - tail[0] < FLAT_TAIL_NATS:
        return 0.0
    with jax.enable_x64(True):
        return float(jax.jit(psis_weights)(log_ratios.astype(np.float64))[1])


def pareto_limit(count: int) -> float:
    """The largest fitted k at which the mean of so many weights, and its error, can be believed.

    That is the k whose own standard error, (1 + k)/√(tail size), still reaches down to a finite variance.
    """
    return min(MAX_PARETO_K, FINITE_VARIANCE_K + (1 + FINITE_VARIANCE_K) / np.sqrt(_tail_size(count)))


def _tail_size(count: int) -> int:
    """How many of the largest weights are fitted, as in Vehtari et al. (2024)."""
    return max(2, min(int(3 * np.sqrt(count)), count // 5))


def log_mean_exp(values: np.ndarray) -> float:
    """The logarithm of the mean of their exponentials."""
    return float(logsumexp(values) - np.log(len(values)))
