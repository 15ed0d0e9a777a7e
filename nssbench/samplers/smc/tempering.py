"""What every tempering loop needs: the next β, resampling, and the checks of a finished run."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.kernels.forgetting import TARGET_MEMORY

# With n effective ancestors the error of ln Z can reach 1/√n (Chan and Lai 2013), and more if n is tiny.
MIN_ANCESTORS = 16
# They narrow the widest range of ln Δβ, which is 700 in float64, to less than a thousandth.
NUM_BISECTIONS = 20
# The memory of the last chains is averaged over this many temperatures.
LAST_TEMPERATURES = 3

TemperatureRule = Literal["ess", "reversed_ess"]


def next_beta(
    beta: Array, log_weights: Array, log_likelihood: Array, target_ess: float, rule: TemperatureRule = "ess"
) -> Array:
    """Returns the β at which the conditional ESS (Zhou, Johansen and Aston 2016) falls to its target.

    Args:
        beta: The present inverse temperature.
        log_weights: The particles' weights at `beta`, up to a constant.
        log_likelihood: Their ln L, up to a constant.
        target_ess: The share of the effective sample size that the step keeps.
        rule: `reversed_ess` takes the ESS of L to the power −Δβ, as BlackJAX once did by mistake.
    """
    # Points of zero likelihood go at any step, however small, so the target is a share of the rest.
    is_finite = log_likelihood > -jnp.inf
    log_weights = jax.nn.log_softmax(jnp.where(is_finite, log_weights, -jnp.inf))
    slopes = log_likelihood if rule == "ess" else jnp.where(is_finite, -log_likelihood, -jnp.inf)
    slopes -= slopes.max()

    def bisect(index: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        # The first trial is the whole way to β = 1.
        trial = jnp.where(index == 0, ends[1], (ends[0] + ends[1]) / 2)
        increments = jnp.exp(trial) * slopes
        log_ess = 2 * logsumexp(log_weights + increments) - logsumexp(log_weights + 2 * increments)
        keeps_ess = log_ess > np.log(target_ess).item()
        return jnp.where(keeps_ess, trial, ends[0]), jnp.where(keeps_ess, ends[1], trial)

    # Searching in the log finds the tiny first steps that a wide prior needs.
    precision = jnp.finfo(beta.dtype)
    smallest = jnp.log(jnp.maximum(2 * precision.eps * beta, 10 * precision.tiny))
    largest = jnp.log1p(-beta)
    # A fixed number of trials spares an accelerator the tests of a condition.
    log_step, _ = jax.lax.fori_loop(0, 1 + NUM_BISECTIONS, bisect, (smallest, largest))
    return jnp.where(log_step >= largest, 1.0, jnp.minimum(beta + jnp.exp(log_step), 1.0))


def expected_temperatures(dimension: int, nats: float, target_ess: float) -> float:
    """Returns the steps of β. It is exact for a Gaussian that narrows alike in every direction."""
    return 1 + nats * math.sqrt(2 / dimension / (1 / target_ess - 1))


def resampled_rows(key: Array, log_weights: Array, size: int) -> Array:
    """Returns the `size` rows, in order, that systematic resampling keeps. The weights sum to 1."""
    dtype = log_weights.dtype
    teeth = (jnp.arange(size, dtype=dtype) + jax.random.uniform(key, (), dtype)) / size
    rows = jnp.minimum(jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights)), teeth), len(log_weights) - 1)
    # Rounding in the cumulative sum can select a row of zero weight.
    return jnp.where(log_weights[rows] > -jnp.inf, rows, jnp.argmax(log_weights))


def check_tempering(result: Result, family_weights: np.ndarray, max_temperatures: int) -> None:
    """Marks a run that stopped short of β = 1, and warns if few prior draws have descendants.

    Args:
        result: Its `arrays["betas"]` lists the inverse temperatures, from 0.
        family_weights: The share of the posterior that descends from each prior draw.
        max_temperatures: The most steps of β that the run was allowed.
    """
    beta, num_temperatures = result.arrays["betas"][-1], len(result.arrays["betas"]) - 1
    ancestors = result.diagnostics["effective_ancestors"] = float(1 / np.sum(family_weights**2))
    if beta < 1:
        result.status = "budget" if num_temperatures < max_temperatures else "failed"
        remedy = "the budget" if result.status == "budget" else "max_temperatures"
        text = (
            f"Tempering stopped at β = {beta:.3g} after {num_temperatures} temperatures, so "
            f"ln Z is unreliable. Raise {remedy}, or lower target_ess."
        )
        result.warnings.append(Notice("tempering_unfinished", text))
    elif ancestors < MIN_ANCESTORS:
        text = (
            f"The particles descend from about {ancestors:.0f} of the prior draws, so ln Z and the "
            "weights of modes may be far off. Compare seeds, and raise num_particles or num_steps."
        )
        result.warnings.append(Notice("few_ancestors", text))


def check_forgetting(memories: np.ndarray, is_longest: Any) -> list[Notice]:
    """Returns a warning if the last chains were as long as allowed, and still remembered their starts.

    The population then lags behind the density. No error can show the mass that it never reached. A mode
    that was lost on the way leaves the last chains an easier task, so the later half of the run counts too.
    """
    stretches = memories[-LAST_TEMPERATURES:], memories[len(memories) // 2 :]
    if not (is_longest and max(map(np.mean, stretches)) > TARGET_MEMORY):
        return []
    text = (
        "The chains were as long as max_rounds allows, and still did not forget their starts. The particles "
        "may have missed a narrow region, which makes ln Z too low by more than its error. Raise max_rounds, "
        "or compare with nss."
    )
    return [Notice("slow_chains", text)]
