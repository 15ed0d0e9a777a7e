"""Models in dynesty's form, and frozen SciPy distributions as priors."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import nssbench
from nssbench import Target, UsageError

pytestmark = pytest.mark.usefixtures("quick_compilation")
SIGMAS = 4
SMALL = {"sampler": "nss", "num_live": 300, "num_delete": 150, "num_steps": 6}
DATE, ODDS = 2_459_000.0, np.array([1.0, 5.0, 2.0])


def transform(units):
    """A date and a whole number. It writes into its argument, as dynesty's examples do."""
    assert units.dtype == np.float64 and (units > 0).all() and (units < 1).all()
    units[..., 0] = DATE + special.ndtri(units[..., 0])
    units[..., 1] = np.floor(3 * units[..., 1])
    return units


def log_likelihood(x):
    return -(((x[..., 0] - DATE - 0.5) / 0.1) ** 2) / 2 + np.log(ODDS[x[..., 1].astype(int)])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_prior_transform_gives_physical_samples(vectorized):
    target = Target.from_prior_transform(
        transform,
        log_likelihood,
        2,
        ["date", "kind"],
        vectorized,
        derived=lambda x: {"day": np.array(x[0]) - DATE},
    )
    result = nssbench.run(target, **({"tolerance": 0.05} if vectorized else SMALL))
    log_z = math.log(ODDS.mean() * 0.1 * math.sqrt(2 * math.pi)) + stats.norm.logpdf(0.5, 0, math.sqrt(1.01))
    assert (result.warnings, result.names) == ([], ["date", "kind"])
    assert abs(result.log_z - log_z) < SIGMAS * result.log_z_error < 0.5
    weights, error = np.exp(result.log_weights), SIGMAS / math.sqrt(result.ess)
    assert abs(weights @ result.arrays["derived/day"] - 0.5 / 1.01) < 0.1 * error
    assert set(result.samples[:, 1]) == {0, 1, 2}
    assert abs(weights @ (result.samples[:, 1] == 1) - 5 / 8) < 0.5 * error


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ((lambda u: u[:1], np.sum), r"prior transform returned the shape \(1,\)"),
        ((lambda u: np.where(u < 0.5, np.nan, u), np.sum), "prior transform is not finite at"),
        ((lambda u: 7 + 0 * u, lambda x: 1 // 0), r"raised ZeroDivisionError.* at the point \[7.0, 7.0\]"),
        ((lambda u: u, lambda x: x), "Return one for each point"),
        ((2, np.sum), "takes two functions"),
    ],
)
def test_a_broken_function_gets_one_line(functions, message):
    with pytest.raises(UsageError, match=message):
        nssbench.run(Target.from_prior_transform(*functions, 2), **SMALL)


def test_scipy_s_distributions_are_priors_and_a_discrete_one_gives_integers():
    skewed = stats.skewnorm(4, 1, 2)
    prior = {"kind": stats.randint(0, 3), "level": skewed, "rate": stats.gamma(2, scale=0.5)}

    def likelihood(point):
        return jnp.log(jnp.asarray(ODDS)[point["kind"]]) - (point["level"] - 9) ** 2 / 2 - point["rate"]

    result = nssbench.run(Target(prior, likelihood))
    level = integrate.quad(lambda x: skewed.pdf(x) * math.exp(-((x - 9) ** 2) / 2), -5, 20)[0]
    assert result.warnings == []
    assert abs(result.log_z - math.log(ODDS.mean() * level / 1.5**2)) < SIGMAS * result.log_z_error < 0.1
    assert set(result.samples[:, 0]) == {0, 1, 2}


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_the_cube_is_made_in_float64_with_no_warning():
    cube = Target.from_prior_transform(transform, log_likelihood, 2).prior.walk(lambda name, law: law)
    assert cube.dtype == np.float64
