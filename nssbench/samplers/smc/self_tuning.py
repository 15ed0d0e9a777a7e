"""How far ln Z rises because a kernel is shaped by the covariance of the particles that it moves.

Each of m particles widens that covariance by the share d/m along the line from the mean to itself. So it
leaves its place faster than others arrive there, and the population contracts. A diffusive move that keeps
the correlation ρ with its start leaves the variance too small by the share (d/m) ρ² ln(1/ρ²) / (1 − ρ²). That
runs from d/m for short moves to 0 for moves that forget.
The estimate is no correction, and it misses the bias of very short chains of independent proposals.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import special

from nssbench.notices import Notice
from nssbench.samplers.kernels.kernel import Cloud

# One nat is a whole step on the usual scales for Bayes factors.
MAX_BIAS = 1.0


def memory_of_move(before: Array, after: Array, cloud: Cloud) -> Array:
    """Returns ρ, the correlation of positions across a move, averaged over the cloud's whitened axes."""
    jumps = solve_triangular(cloud.factor, (after - before).T, lower=True)
    return jnp.clip(1 - jnp.mean(jumps**2) / 2, 0, 1)


def expected_bias(memories: np.ndarray, kept_ess: np.ndarray, dimension: int, num_particles: int) -> float:
    """Returns the rise of ln Z, to first order in d/m, if every tempered density were Gaussian.

    A variance that is too small by the share s raises the mean of ln L by s √(d/2) of its standard deviation.

    Args:
        memories: The `memory_of_move` that made each population.
        kept_ess: The share of its ESS that each population kept at the next step of β.
        dimension: The number of parameters.
        num_particles: The size of the population.
    """
    squared = np.minimum(np.asarray(memories, np.float64) ** 2, 1 - 1e-9)
    contractions = dimension / num_particles * special.entr(squared) / (1 - squared)
    log_weight_sds = np.sqrt(-np.log(np.minimum(kept_ess, 1)))
    return float(np.sqrt(dimension / 2) * contractions @ log_weight_sds)


def check_bias(bias: float) -> list[Notice]:
    """Returns a warning if the `expected_bias` matters."""
    if not bias > MAX_BIAS:
        return []
    text = (
        "The moves are short, and are shaped by the covariance of the particles that they move. That makes "
        f"the population contract, which would raise ln Z of a Gaussian by about {bias:.1f}. Raise num_steps "
        "or num_particles, or use smc_waste_free."
    )
    return [Notice("self_tuning", text)]
