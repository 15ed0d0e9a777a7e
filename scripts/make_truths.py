"""Computes the true ln Z of the targets where that is too slow for load time, and stores it.

Usage: python scripts/make_truths.py [TARGET ...]

Only quadrature and plain importance sampling are used, so no benchmarked sampler has a hand in the values.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, special, stats
from target_names import chosen_targets

from nssbench.targets.bayesian.logistic import signed_features
from nssbench.targets.bayesian.sp500 import NUM_DAYS, centred_returns
from nssbench.targets.stored import store_truth
from nssbench.targets.target import Truth


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray], proposal: stats.rv_continuous, num_batches: int
) -> tuple[float, float]:
    """The log of a density's integral and its standard error, from batches of 1000 draws."""
    rng = np.random.default_rng(0)
    batches = (proposal.rvs(1000, random_state=rng) for _ in range(num_batches))
    log_weights = np.concatenate([log_density(points) - proposal.logpdf(points) for points in batches])
    log_z = special.logsumexp(log_weights) - np.log(len(log_weights))
    return float(log_z), float(stats.sem(np.exp(log_weights - log_z)))


def logistic_posterior(
    name: str, num_refits: int
) -> tuple[Callable[[np.ndarray], np.ndarray], stats.rv_continuous]:
    """The unnormalised log posterior, and a Student-t close to it."""
    features = signed_features(name)
    dimension = features.shape[1]

    def log_density(weights: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(weights).sum(axis=-1) + special.log_expit(weights @ features.T).sum(axis=-1)

    mode = optimize.minimize(lambda weights: -log_density(weights), np.zeros(dimension)).x
    fitted = special.expit(features @ mode)
    curvature = np.eye(dimension) + (features.T * fitted * (1 - fitted)) @ features
    proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=20)
    # With few rows for each weight the posterior is skewed, and its mean lies far from its mode.
    rng = np.random.default_rng(1)
    for _ in range(num_refits):
        points = proposal.rvs(50_000, random_state=rng)
        weights = special.softmax(log_density(points) - proposal.logpdf(points))
        shape = (proposal.shape + np.cov(points.T, aweights=weights)) / 2
        proposal = stats.multivariate_t(weights @ points, shape, df=20)
    return log_density, proposal


def logistic_regression(name: str, num_refits: int) -> Truth:
    log_z, error = importance_sample(*logistic_posterior(name, num_refits), num_batches=500)
    place = "fitted to the posterior's moments" if num_refits else "at the mode"
    return Truth(log_z, error, f"importance sampling from a Student-t {place}")


def sp500() -> Truth:
    """The daily log variances are a Markov chain, which a filter on a grid integrates out."""
    grid, step = np.linspace(0, 16, 161, retstep=True)
    daily_likelihoods = stats.norm.pdf(centred_returns()[:, None], scale=np.exp(grid / 2))

    def likelihood(mean: float, persistence: float, shock_scale: float) -> float:
        # The grid cannot resolve smaller shocks, and the posterior all but excludes them.
        if shock_scale < step or abs(persistence) == 1:
            return 0.0
        forecasts = mean + persistence * (grid[:, None] - mean)
        transition = np.exp(-0.5 * ((grid - forecasts) / shock_scale) ** 2)
        transition *= step / (np.sqrt(2 * np.pi) * shock_scale)
        belief = step * stats.norm.pdf(grid, mean, shock_scale / np.sqrt(1 - persistence**2))
        # The product of all 100 days is near e⁻⁵⁷⁰, which float64 holds with no rescaling.
        for today in daily_likelihoods[:-1]:
            belief = (belief * today) @ transition
        return belief @ daily_likelihoods[-1]

    def log_density(points: np.ndarray) -> np.ndarray:
        """In the coordinates (standardised mean, logit of the persistence's Beta variate, ln shock scale)."""
        score, logit, log_scale = np.atleast_2d(points).T
        fraction, shock_scale = special.expit(logit), np.exp(log_scale)
        persistence = 2 * fraction - 1
        # The mean's sd given a whole path. It grows without bound as the persistence nears 1, and dividing
        # it out removes a funnel that no Student-t would cover.
        gap = 2 * special.expit(-logit)
        width = shock_scale / np.sqrt(gap * (1 + persistence + (NUM_DAYS - 1) * gap))
        mean = grid.mean() + width * score
        log_prior = (
            stats.cauchy.logpdf(mean, scale=5)
            + stats.beta.logpdf(fraction, 20, 1.5)
            + stats.halfcauchy.logpdf(shock_scale, scale=2)
        )
        log_jacobian = np.log(width) + special.log_expit(logit) + special.log_expit(-logit) + log_scale
        with np.errstate(divide="ignore"):
            return log_prior + log_jacobian + np.log(np.vectorize(likelihood)(mean, persistence, shock_scale))

    fit = optimize.minimize(lambda point: -log_density(point)[0], [0, 3, -1])
    proposal = stats.multivariate_t(fit.x, fit.hess_inv, df=4)
    log_z, error = importance_sample(log_density, proposal, num_batches=40)
    return Truth(log_z, error, "a grid filter over the volatility, importance sampling over the rest")


METHODS = {
    "german_credit": partial(logistic_regression, "german_credit", num_refits=0),
    "ionosphere": partial(logistic_regression, "ionosphere", num_refits=4),
    "sonar": partial(logistic_regression, "sonar", num_refits=4),
    "sp500": sp500,
}


def main() -> None:
    for name in chosen_targets(METHODS, __doc__):
        truth = METHODS[name]()
        print(f"{name}: ln Z = {truth.log_z:.4f} ± {truth.error:.4f}")
        store_truth(name, truth)


if __name__ == "__main__":
    main()
