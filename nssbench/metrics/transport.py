"""Optimal transport between equally weighted draws and reference draws, at squared Euclidean cost."""

from typing import NamedTuple

import numpy as np
import ot
from scipy.spatial.distance import cdist

REGULARISATION = 0.1
"""Sinkhorn's ε, as a share of the mean squared distance between reference draws."""
MARGINAL_TOLERANCE = 2e-3
NEGLIGIBLE_COST = 50.0
MAX_SINKHORN_ITERATIONS = 2000
MAX_SIMPLEX_ITERATIONS = 10**8


class Transport(NamedTuple):
    """The exact 2-Wasserstein distance, and the Sinkhorn divergence, which is NaN if it did not converge."""

    w2: float
    sinkhorn: float


def transport(draws: np.ndarray, reference: np.ndarray) -> Transport:
    """The divergence is debiased: the plain entropic cost would reward draws that are too narrow."""
    within_reference = cdist(reference, reference, "sqeuclidean")
    # In units of ε, since the solvers' tolerances are absolute.
    epsilon = REGULARISATION * within_reference.mean() or 1.0
    cost = cdist(draws, reference, "sqeuclidean") / epsilon
    plan, duals = ot.emd([], [], cost, numItermax=MAX_SIMPLEX_ITERATIONS, log=True)
    exact = np.vdot(plan, cost)

    # Less the exact potentials, every row and column holds a zero: nothing underflows, and few steps remain.
    reduced = np.where(plan > 0, 0, np.maximum(cost - duals["u"][:, None] - duals["v"], 0))
    own_costs = (cdist(draws, draws, "sqeuclidean") / epsilon, within_reference / epsilon)
    divergence = exact + _entropic_cost(reduced) - sum(map(_entropic_cost, own_costs)) / 2
    return Transport(float(np.sqrt(epsilon * exact)), float(epsilon * np.maximum(divergence, 0)))


def _entropic_cost(cost: np.ndarray) -> float:
    """The least of ⟨P, cost⟩ + KL(P ‖ uniform) over couplings P. The dual converges to it sooner."""
    threshold = MARGINAL_TOLERANCE / np.sqrt(cost.shape[1])
    # Single precision halves the time, and is far finer than the tolerance.
    capped = np.minimum(cost, NEGLIGIBLE_COST).astype(np.float32)
    _, log = ot.sinkhorn(
        [], [], capped, 1.0, numItermax=MAX_SINKHORN_ITERATIONS, stopThr=threshold, log=True, warn=False
    )
    if not log["err"] or log["err"][-1] > threshold:
        return np.nan
    return sum(np.log(log[side], dtype=np.float64).mean() for side in "uv") + np.log(cost.size)
