"""How close a normalised density q is to the target, from log ratios: ln(unnormalised target) - ln q."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nssbench.metrics.weights import kish_ess


class Estimate(NamedTuple):
    value: float
    error: float


def evidence_bound(log_ratios: np.ndarray) -> Estimate:
    """The ELBO from draws of q, or the EUBO from draws of the target, with its standard error."""
    return Estimate(float(log_ratios.mean()), float(log_ratios.std(ddof=1) / np.sqrt(len(log_ratios))))


def importance_log_z(log_ratios: np.ndarray) -> Estimate:
    """From draws of q. The error is the delta method's, and cannot see mass that q never visits."""
    variance = max(1 / reverse_ess(log_ratios) - 1, 0) / (len(log_ratios) - 1)
    return Estimate(_log_mean_exp(log_ratios), float(np.sqrt(variance)))


def reverse_ess(log_ratios: np.ndarray) -> float:
    """The effective share of the draws of q, estimated from those draws."""
    return kish_ess(log_ratios) / len(log_ratios)


def forward_ess(log_ratios: np.ndarray, log_z: float | None = None) -> float:
    """The same share, estimated from draws of the target, so that a lost mode shows.

    Without the true `log_z` the same draws estimate it, and miss what q spends where the target has no mass.
    """
    if log_z is None:
        log_z = -_log_mean_exp(-log_ratios)
    return float(np.exp(log_z - _log_mean_exp(log_ratios)))


def _log_mean_exp(values: np.ndarray) -> float:
    return float(logsumexp(values) - np.log(len(values)))
