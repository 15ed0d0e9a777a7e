"""The ladder of inverse temperatures: swaps between its rungs, and how the warm-up tunes it.

Rung 0 is the prior, at β = 0, and the last rung the posterior. Arrays have the axes (rung, ladder).
"""

import jax
import jax.numpy as jnp
from jax import Array

# Keeps the cumulative rejection increasing, so that it has an inverse.
MIN_REJECTION = 1e-3
# Rungs any closer than this would speed up the round trips by a third at most.
AMPLE_REJECTION = 0.25


def initial_betas(prior_log_likelihood: Array, num_rungs: int) -> Array:
    """Returns geometric βs. The least leaves the better half of the prior's draws nearly equal weights."""
    finite = jnp.where(jnp.isfinite(prior_log_likelihood), prior_log_likelihood, jnp.nan)
    spread = jnp.nanmax(finite) - jnp.nanmedian(finite)
    log_first = -jnp.log(jnp.fmax(spread, num_rungs))
    return _from_logs(log_first * jnp.linspace(1, 0, num_rungs - 1, dtype=finite.dtype))


def equalise(betas: Array, rejection: Array, min_steps: int | None = None) -> tuple[Array, Array]:
    """Returns new βs with equal rejection rates between neighbours, and the old rung nearest to each.

    This is the schedule of Syed et al. (2022), interpolated in ln β, as the rungs may span many decades.
    If it may rise in as few as `min_steps`, the rungs that it can spare stand at β = 1, where they move the
    points that the hotter rungs never take.
    """
    barrier = jnp.cumsum(jnp.maximum(rejection, MIN_REJECTION))
    most = len(rejection)
    num_steps = jnp.clip(jnp.ceil(barrier[-1] / AMPLE_REJECTION), min(min_steps or most, most), most)
    shares = jnp.arange(1, most + 1, dtype=betas.dtype) / num_steps
    levels = barrier[-1] * jnp.minimum(shares, 1)
    below_first = jnp.log(jnp.minimum(levels / barrier[0], 1))
    log_betas = jnp.interp(levels, barrier, jnp.log(betas[1:])) + below_first
    log_betas = jnp.where(jnp.arange(1, most + 1) < num_steps, log_betas, 0)
    return _from_logs(log_betas), jnp.abs(levels[:, None] - barrier).argmin(axis=1)


def _from_logs(log_betas: Array) -> Array:
    return jnp.pad(jnp.maximum(jnp.exp(log_betas), jnp.finfo(log_betas.dtype).tiny).at[-1].set(1), (1, 0))


def swap(key: Array, betas: Array, log_likelihood: Array, scan: Array) -> tuple[Array, Array]:
    """Returns the rung whose point each rung takes, and each pair's mean chance of rejection.

    Even pairs try on even scans and odd pairs on odd ones, so a point keeps its direction until rejected.
    """
    lower, upper = log_likelihood[:-1], log_likelihood[1:]
    acceptance = jnp.exp(jnp.minimum(jnp.diff(betas)[:, None] * (lower - upper), 0))
    has_turn = (jnp.arange(len(lower)) + scan) % 2 == 0
    swapped = has_turn[:, None] & (jax.random.uniform(key, lower.shape, betas.dtype) < acceptance)
    rungs = jnp.arange(len(betas))[:, None]
    sources = rungs + jnp.pad(swapped, [(0, 1), (0, 0)]) - jnp.pad(swapped, [(1, 0), (0, 0)])
    # A prior draw of zero likelihood is rejected at any β, so it says nothing about the spacing.
    return sources, jnp.where(lower > -jnp.inf, 1 - acceptance, 0).mean(axis=1)
