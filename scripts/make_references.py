"""Makes the stored reference draws, with long float64 NUTS runs.

Usage: python scripts/make_references.py [TARGET ...]

Nothing is stored unless the chains have mixed and agree with independent moments: Inference Gym's ground
truth where it has one, and otherwise importance sampling.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from blackjax.mcmc.hmc import HMCState
from inference_gym.targets.ground_truth import (
    german_credit_numeric_logistic_regression as german_credit_truth,
)
from inference_gym.targets.ground_truth import stochastic_volatility_sp500_small as sp500_truth
from jax.flatten_util import ravel_pytree
from make_truths import logistic_posterior
from scipy import special, stats
from target_names import chosen_targets

from nssbench.targets.bayesian import logistic
from nssbench.targets.bayesian.sp500 import NUM_DAYS, log_variances, sp500
from nssbench.targets.stored import reference_path

NUM_CHAINS = 4
NUM_WARMUP = 2000
NUM_STORED = 2000
MAX_R_HAT = 1.01
MAX_Z_SCORE = 4.5
"""A correct run exceeds this in one of 200 comparisons about once in 700 times."""


class Problem(NamedTuple):
    """A posterior in coordinates that suit NUTS, and independent moments of it.

    Attributes:
        to_columns: Maps a position to the target's own columns.
        to_summaries: Maps a position to the quantities whose moments are known.
    """

    log_density: Callable[[jax.Array], jax.Array]
    start: np.ndarray
    to_columns: Callable[[jax.Array], jax.Array]
    to_summaries: Callable[[jax.Array], jax.Array]
    mean: np.ndarray
    mean_error: np.ndarray
    sd: np.ndarray
    thinning: int


def logistic_problem(
    name: str, mean: np.ndarray, mean_error: np.ndarray, sd: np.ndarray, thinning: int
) -> Problem:
    log_likelihood = getattr(logistic, name)().log_likelihood
    return Problem(
        log_density=lambda weights: log_likelihood(weights) - weights @ weights / 2,
        start=np.zeros_like(mean),
        to_columns=lambda weights: weights,
        to_summaries=lambda weights: weights,
        mean=mean,
        mean_error=mean_error,
        sd=sd,
        thinning=thinning,
    )


def german_credit_problem() -> Problem:
    return logistic_problem(
        "german_credit",
        german_credit_truth.IDENTITY_MEAN,
        german_credit_truth.IDENTITY_MEAN_STANDARD_ERROR,
        german_credit_truth.IDENTITY_STANDARD_DEVIATION,
        thinning=20,
    )


def importance_checked_problem(name: str) -> Problem:
    log_density, proposal = logistic_posterior(name, num_refits=4)
    points = proposal.rvs(100_000, random_state=np.random.default_rng(0))
    weights = special.softmax(log_density(points) - proposal.logpdf(points))
    mean = weights @ points
    squares = (points - mean) ** 2
    return logistic_problem(
        name, mean, np.sqrt(weights**2 @ squares), np.sqrt(weights @ squares), thinning=10
    )


def sp500_problem() -> Problem:
    """A position is the first day's log variance, atanh of the persistence, ln shock scale, and the shocks.

    The first of these replaces the mean, which runs off along a thin ridge as the persistence nears 1.
    That is a shear, with a Jacobian of 1.
    """
    log_likelihood = sp500().log_likelihood
    scalars = ["mean_log_volatility", "persistence_of_volatility", "white_noise_shock_scale"]

    def to_point(position: jax.Array) -> dict[str, jax.Array]:
        shock_scale, shocks = jnp.exp(position[2]), position[3:]
        mean = position[0] - shock_scale * jnp.cosh(position[1]) * shocks[0]
        values = [mean, jnp.tanh(position[1]), shock_scale]
        return dict(zip(scalars, values, strict=True), std_log_volatility=shocks)

    def log_density(position: jax.Array) -> jax.Array:
        point = to_point(position)
        mean, persistence, shock_scale = (point[name] for name in scalars)
        log_prior = (
            jax.scipy.stats.cauchy.logpdf(mean, scale=5)
            + jax.scipy.stats.beta.logpdf(persistence, 20, 1.5, loc=-1, scale=2)
            + jax.scipy.stats.cauchy.logpdf(shock_scale, scale=2)
            + jax.scipy.stats.norm.logpdf(point["std_log_volatility"]).sum()
        )
        return log_prior + jnp.log((1 - persistence**2) * shock_scale) + log_likelihood(point)

    # Not the mean: Gym's moments of it miss its heavy tails, and make its sd about a fifth too small.
    compared = scalars[1:]

    def to_summaries(position: jax.Array) -> jax.Array:
        point = to_point(position)
        return jnp.hstack([*(point[name] for name in compared), log_variances(point)])

    def stored(statistic: str) -> np.ndarray:
        names = [*compared, "log_volatility"]
        return np.hstack([getattr(sp500_truth, f"IDENTITY_{name.upper()}_{statistic}") for name in names])

    return Problem(
        log_density=log_density,
        start=np.concatenate([[8, 1, -1], np.zeros(NUM_DAYS)]),
        to_columns=lambda position: ravel_pytree(to_point(position))[0],
        to_summaries=to_summaries,
        mean=stored("MEAN"),
        mean_error=stored("MEAN_STANDARD_ERROR"),
        sd=stored("STANDARD_DEVIATION"),
        thinning=20,
    )


PROBLEMS = {
    "german_credit": german_credit_problem,
    "ionosphere": partial(importance_checked_problem, "ionosphere"),
    "sonar": partial(importance_checked_problem, "sonar"),
    "sp500": sp500_problem,
}


def run_chain(problem: Problem, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One chain's positions after warm-up, and whether each transition diverged."""
    start_key, warmup_key, sampling_key = jax.random.split(key, 3)
    warmup = blackjax.window_adaptation(
        blackjax.nuts,
        problem.log_density,
        target_acceptance_rate=0.99,
        adaptation_info_fn=get_filter_adapt_info_fn(),
    )
    start = problem.start + jax.random.uniform(start_key, problem.start.shape, minval=-1, maxval=1)
    (state, parameters), _ = warmup.run(warmup_key, start, NUM_WARMUP)
    nuts = blackjax.nuts(problem.log_density, **parameters)

    def step(state: HMCState, key: jax.Array) -> tuple[HMCState, tuple[jax.Array, jax.Array]]:
        state, info = nuts.step(key, state)
        return state, (state.position, info.is_divergent)

    num_draws = problem.thinning * NUM_STORED // NUM_CHAINS
    return jax.lax.scan(step, state, jax.random.split(sampling_key, num_draws))[1]


def split_r_hat(chains: np.ndarray) -> float:
    """The worst rank-normalised split R-hat (Vehtari et al. 2021), which heavy tails do not upset."""
    halves = chains.reshape(2 * len(chains), -1, chains.shape[-1])
    ranks = stats.rankdata(halves.reshape(-1, halves.shape[-1]), axis=0)
    scores = stats.norm.ppf((ranks - 0.5) / len(ranks)).reshape(halves.shape)
    return float(potential_scale_reduction(scores).max())


def worst_z_score(chains: np.ndarray, expected: np.ndarray, expected_error: np.ndarray) -> float:
    """The largest gap between a column's mean and its expected value, in standard errors."""
    error = chains.std(axis=(0, 1)) / np.sqrt(effective_sample_size(chains))
    return float(np.max(np.abs(chains.mean(axis=(0, 1)) - expected) / np.hypot(error, expected_error)))


def make_reference(name: str) -> None:
    problem = PROBLEMS[name]()
    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)
    positions, diverged = jax.lax.map(lambda key: run_chain(problem, key), keys)
    columns = np.asarray(jax.vmap(jax.vmap(problem.to_columns))(positions))
    summaries = np.asarray(jax.vmap(jax.vmap(problem.to_summaries))(positions))

    r_hat = split_r_hat(columns)
    mean_z = worst_z_score(summaries, problem.mean, problem.mean_error)
    # An sd comes with no error. This is that of a Gaussian's variance, at the same ESS as its mean.
    variance_error = np.sqrt(2) * problem.sd * problem.mean_error
    variance_z = worst_z_score((summaries - problem.mean) ** 2, problem.sd**2, variance_error)
    print(
        f"{name}: {diverged.size} draws, {diverged.sum()} divergent, R-hat {r_hat:.4f}, "
        f"least ESS {effective_sample_size(columns).min():.0f}; "
        f"means within {mean_z:.1f} and variances within {variance_z:.1f} standard errors"
    )
    if not (r_hat < MAX_R_HAT and mean_z < MAX_Z_SCORE and variance_z < MAX_Z_SCORE):
        sys.exit(f"{name}: not stored. R-hat must be below {MAX_R_HAT}, and the gaps below {MAX_Z_SCORE}.")
    samples = columns[:, :: problem.thinning].reshape(NUM_STORED, -1)
    np.savez_compressed(reference_path(name), samples=samples.astype(np.float32))


def main() -> None:
    with jax.enable_x64():
        for name in chosen_targets(PROBLEMS, __doc__):
            make_reference(name)


if __name__ == "__main__":
    main()
