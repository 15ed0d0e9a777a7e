"""Bridge sampling (Meng and Wong 1996): a normalising constant from draws of a density and of a proposal."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

MAX_NEWTON_STEPS = 200


class Bridge(NamedTuple):
    """ln Z and its error, which is infinite where the two sets of draws never meet."""

    log_z: float
    error: float


def bridge(own: np.ndarray, proposed: np.ndarray) -> Bridge:
    """Estimates ln Z by the optimal bridge between a density and a proposal.

    Args:
        own: ln(unnormalised density / proposal density) at draws of the density, with a column a chain.
        proposed: The same ratio at the proposal's draws, in as many columns.

    Returns:
        ln Z and its error. That comes from the scatter between chains, so it allows for correlation in one.
    """
    own, proposed = own.astype(np.float64), proposed.astype(np.float64)
    if own.shape[1] < 2 or np.isnan(own).any() or not np.isfinite(proposed.max()):
        return Bridge(np.nan, np.inf)
    offset = np.log(own.size / proposed.size)
    log_z = logsumexp(proposed) - np.log(proposed.size)
    for _ in range(MAX_NEWTON_STEPS):
        # Each draw's chance of having come from the other side. The two totals agree at the true ln Z.
        from_density, from_proposal = expit(proposed + offset - log_z), expit(log_z - offset - own)
        ahead, behind = from_density.sum() + 1e-300, from_proposal.sum() + 1e-300
        slopes = np.sum(from_density * (1 - from_density)), np.sum(from_proposal * (1 - from_proposal))
        step = (np.log(ahead) - np.log(behind)) / max(slopes[0] / ahead + slopes[1] / behind, 0.5)
        log_z += step
        if abs(step) < 1e-5:
            break
    overlap = sum(slopes) + 1e-300
    imbalance = from_density.sum(axis=0) - from_proposal.sum(axis=0)
    # Where the two sides hardly meet, the scatter that was seen is too small to believe.
    error = np.hypot(np.sqrt(len(imbalance) * imbalance.var(ddof=1)), 1) / overlap
    return Bridge(float(log_z), float(error))


def asymmetry(own: np.ndarray, proposed: np.ndarray, log_z: float) -> np.ndarray:
    """Tests whether the chains follow the density, from the arguments and the result of `bridge`.

    If they do, the odds that a ratio r is a chain's and not a proposal's are in proportion to eʳ. This is the
    score for the slope of that line (Shirts 2013).

    Returns:
        Each column's part of the score. Their mean is zero, or negative if the chains lack high ratios.
    """
    offset = np.log(own.size / proposed.size) - log_z
    own, proposed = (np.nan_to_num(np.clip(ratios + offset, -50, 50)) for ratios in (own, proposed))
    centre = sum(np.sum(each * expit(each) * expit(-each)) for each in (own, proposed)) / sum(
        np.sum(expit(each) * expit(-each)) for each in (own, proposed)
    )
    return np.sum((own - centre) * expit(-own), axis=0) - np.sum(
        (proposed - centre) * expit(proposed), axis=0
    )
