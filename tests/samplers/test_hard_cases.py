"""Priors and likelihoods that have broken samplers. Each must get the right ln Z, with a small error.

A case names the one warning that it may get, so a sampler that always warns fails. Its error is capped, so
one that inflates its error fails too. Cases that share a function differ only in data, and compile once.
"""

import gc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import integrate, special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench

pytestmark = pytest.mark.usefixtures("quick_compilation")
SIGMAS = 4
# The default sampler is asked for this error. Nested sampling's is √(H/n), and no case has H above 30 nats.
TOLERANCE, MAX_NESTED_ERROR = 0.02, math.sqrt(30 / 1000)


class Case(NamedTuple):
    prior: object
    log_likelihood: object
    log_z: float
    warning: str = ""

    def run(self, sampler, **settings):
        return nssbench.run(nssbench.Target(self.prior, self.log_likelihood), sampler, **settings)


def box(low, high, dimension=None):
    low, high = (np.broadcast_to(bound, dimension or np.shape(low)).tolist() for bound in (low, high))
    return tfd.Uniform(low, high)


def gaussian_in_box(centre, sd, offset=0.0, **fields):
    centre, sd = np.broadcast_arrays(np.array(centre, float), np.array(sd, float))
    log_z = offset + len(sd) * math.log(math.sqrt(2 * math.pi) / 20)
    prior = box(centre - 10 * sd, centre + 10 * sd)
    return Case(prior, lambda x: offset - jnp.sum(((x - centre) / sd) ** 2) / 2, log_z, **fields)


def excluded(value):
    return Case(
        box(0.0, 1.0, 2), lambda x: jnp.where(x[0] < 0.1, norm.logpdf(x[1], 0.5, 0.05), value), math.log(0.1)
    )


LEVELS = np.arange(10)
CAP_AND_SKIRT = math.exp(-2) * 4 / 3 * math.pi * 2**3 + (2 * math.pi) ** 1.5 * stats.chi(3).sf(2)
LIKELIHOODS = {
    "constant": Case(box(0.0, 1.0, 3), lambda x: -3.0, -3.0),
    "terraces": Case(
        box(-1.0, 1.0, 4),
        lambda x: -3 * jnp.floor(10 * jnp.abs(x).max()),
        special.logsumexp(-3.0 * LEVELS, b=((LEVELS + 1) ** 4 - LEVELS**4) / 1e4),
    ),
    "capped peak": Case(
        box(-10.0, 10.0, 3), lambda x: jnp.minimum(-jnp.sum(x**2) / 2, -2), math.log(CAP_AND_SKIRT / 20**3)
    ),
    "90% excluded": excluded(-jnp.inf),
    "sentinel": excluded(-1e30),
    "NaN on half": Case(
        box(-1.0, 1.0, 2),
        lambda x: jnp.log(1.5 * jnp.sqrt(x[0])) + norm.logpdf(x[1], 0, 0.1),
        math.log(0.25),
        warning="nan_likelihood",
    ),
    "offset": gaussian_in_box([0, 0, 0], 1, offset=1e7),
    "mixed scales": gaussian_in_box(0, [1e-8, 1e8]),
    "GPS time": gaussian_in_box([1126259462.4, 0], [0.01, 1]),
    "one dimension": gaussian_in_box([0], 1),
    "peak in a corner": Case(box(0.0, 1.0, 3), lambda x: -100 * x.sum(), 3 * math.log(0.01)),
    "wrapped peak": Case(
        box(0.0, 2 * math.pi, 3), lambda x: 50 * jnp.cos(x).sum(), 3 * math.log(special.i0(50))
    ),
    "Cauchy prior": Case(
        tfd.Cauchy([0.0, 0.0], 1.0),
        lambda x: norm.logpdf(x, 100, 1).sum(),
        2 * math.log(integrate.quad(lambda x: stats.cauchy.pdf(x) * stats.norm.pdf(x, 100), 90, 110)[0]),
    ),
    "thin ridge": Case(
        tfd.Normal([0.0, 0.0], 1.0),
        lambda x: norm.logpdf(x[0] - x[1], 0, 1e-4),
        stats.norm.logpdf(0, 0, math.sqrt(2 + 1e-8)),
    ),
    "thinner ridge": Case(
        tfd.Normal([3.0, 3.0], 1.0),
        lambda x: norm.logpdf(x[0] - x[1], 0, 1e-9),
        stats.norm.logpdf(0, 0, math.sqrt(2)),
    ),
    "peak far from zero": Case(
        tfd.Normal([1e6, 0.0], 1.0),
        lambda x: norm.logpdf(x[0], 1e6, 0.01),
        stats.norm.logpdf(0, 0, math.hypot(1, 0.01)),
    ),
}


def log_mean(density, likelihood, low, high):
    return math.log(integrate.quad(lambda x: density(x) * likelihood(x), low, high, limit=200)[0])


def sinusoid(start):
    """Two amplitudes, fitted to data whose times are days since `start`."""
    rng = np.random.default_rng(0)
    times = start + rng.uniform(0, 20, 60)
    basis = np.stack([np.sin(2 * np.pi * times / 1.3), np.cos(2 * np.pi * times / 1.3)], 1)
    seen = basis @ [1.0, -0.5] + rng.normal(0, 0.2, 60)

    def log_likelihood(x):
        phases = 2 * jnp.pi * jnp.asarray(times) / 1.3
        return norm.logpdf(seen, x[0] * jnp.sin(phases) + x[1] * jnp.cos(phases), 0.2).sum()

    log_z = stats.multivariate_normal(cov=basis @ basis.T + 0.04 * np.eye(60)).logpdf(seen)
    return Case(tfd.Normal([0.0, 0.0], 1.0), log_likelihood, log_z)


def ticks_to_pass_twenty(step):
    """It never returns for a step of 0 or less."""
    return jax.lax.while_loop(
        lambda sums: sums[0] <= 20, lambda sums: (sums[0] + step, sums[1] + 1), (0 * step, 0)
    )[1]


def vague_hierarchy():
    prior = {
        "precision": tfd.Gamma(0.001, 0.001),
        "effect": lambda precision: tfd.Normal(0.0, precision**-0.5),
    }
    # As a scale mixture, the effect is Student's t with 0.002 degrees of freedom.
    log_z = log_mean(stats.t(0.002).pdf, stats.norm(2, 0.5).pdf, -3, 7)
    return Case(prior, lambda p: norm.logpdf(2, p["effect"], 0.5), log_z)


STEPS = np.arange(4, 101)
PIECES = [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 3.0)]
PRIORS = {
    "vague Gamma": Case(tfd.Gamma(0.001, 0.001), lambda x: -5 * x, 0.001 * math.log(0.001 / 5.001)),
    "vague hierarchy": vague_hierarchy(),
    "Beta at its edges": Case(
        tfd.Beta(0.1, 0.1), lambda x: 20 * jnp.log(x), special.betaln(20.1, 0.1) - special.betaln(0.1, 0.1)
    ),
    "correlation matrix": Case(
        tfd.LKJ(3, 2.0),
        lambda x: 5 * x[2, 1],
        log_mean(stats.beta(2.5, 2.5, -1, 2).pdf, lambda r: math.exp(5 * r), -1, 1),
    ),
    "covariance matrix": Case(
        tfd.WishartTriL(4.0, np.eye(2, dtype="f")), lambda x: -jnp.trace(x), -4 * math.log(3)
    ),
    "sphere": Case(tfd.SphericalUniform(3), lambda x: 20 * x[2], math.log(math.sinh(20) / 20)),
    "pieces apart": Case(
        dist.MixtureGeneral(dist.Categorical(np.float32([0.5, 0.5])), PIECES),
        lambda x: norm.logpdf(x, 2.5, 0.7),
        math.log(np.diff(stats.norm(2.5, 0.7).cdf([0, 1, 2, 3]))[::2].mean()),
    ),
    "far truncation": Case(
        tfd.TruncatedNormal(1.4, 0.05, -1.0, 1.0),
        lambda x: norm.logpdf(x, 0.97, 0.01),
        log_mean(stats.truncnorm(-48, -8, 1.4, 0.05).pdf, stats.norm(0.97, 0.01).pdf, 0.9, 1),
    ),
    "fixed parts": Case(
        {"mean": tfd.Normal(0.0, 1.0), "noise": 0.5, "seen": dist.Delta(1.0)},
        lambda p: norm.logpdf(p["seen"], p["mean"], p["noise"]),
        stats.norm.logpdf(1, 0, math.sqrt(1.25)),
    ),
    "endless outside the prior": Case(
        tfd.Uniform(0.2, 5.0),
        lambda x: -0.1 * ticks_to_pass_twenty(x),
        math.log(np.exp(-0.1 * (STEPS[:-1] + 1)) @ -np.diff(20 / STEPS) / 4.8),
    ),
    "recent dates": sinusoid(0),
    "Julian dates": sinusoid(2_460_000),
    "dates on the host": Case(
        box(0.0, 1.0, 2),
        nssbench.host_likelihood(lambda x: stats.norm.logpdf(2_459_000 + 10 * x[:, 0], 2_459_005.1, 0.02)),
        math.log(0.1),
    ),
}
CASES = LIKELIHOODS | PRIORS
QUICK_FOR_NSS = [
    "terraces",
    "NaN on half",
    "vague Gamma",
    "sphere",
    "far truncation",
    "endless outside the prior",
]
NEED_NO_GRADIENT = ["endless outside the prior", "dates on the host"]


@pytest.fixture(autouse=True)
def forget_compiled_code():
    """A hundred samplers' code in one process would pass Linux's limit on memory maps."""
    yield
    gc.collect()


def codes(result):
    return [warning.code for warning in result.warnings]


def assert_right(case, result, error, max_error):
    assert (result.status, codes(result)) == ("ok", [case.warning] * bool(case.warning)), result.warnings
    assert abs(result.log_z - case.log_z) <= SIGMAS * error + 1e-6
    assert error <= max_error
    assert result.environment["precision"] == result.samples.dtype == "float64"


@pytest.mark.parametrize("name", CASES)
def test_the_default_sampler_is_right(name):
    result = CASES[name].run("nss_plus", tolerance=TOLERANCE)
    assert_right(CASES[name], result, result.log_z_error, 1.5 * TOLERANCE)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK_FOR_NSS else pytest.mark.slow) for name in CASES]
)
@pytest.mark.slow
def test_nested_slice_sampling_is_right(name):
    result = CASES[name].run("nss", num_steps=20)
    assert_right(CASES[name], result, result.log_z_error, MAX_NESTED_ERROR)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("Julian dates", "rounded_likelihood"),
        ("offset", "rounded_likelihood"),
        ("peak far from zero", "coarse_prior"),
    ],
)
def test_float32_is_blamed_where_it_was_asked_for(name, code):
    result = CASES[name].run("nss_plus", precision="float32", tolerance=TOLERANCE, max_evals=10**6)
    assert result.environment["precision"] == "float32"
    assert "precision=float64" in result.warnings[codes(result).index(code)]


def test_a_likelihood_that_still_changes_where_the_prior_underflows_is_flagged():
    result = (
        PRIORS["vague Gamma"]
        ._replace(log_likelihood=lambda x: 0.002 * jnp.log(x))
        .run("nss", precision="float32")
    )
    assert codes(result) == ["unresolved_edge"]


def test_a_part_that_its_parent_does_not_always_suit_is_refused_by_name():
    prior = {"spread": tfd.Normal(2.0, 1.0), "effect": lambda spread: tfd.Normal(0.0, spread)}
    with pytest.raises(nssbench.UsageError, match="part 'effect', Normal has no density at"):
        Case(prior, lambda p: -(p["effect"] ** 2), 0.0).run("nss")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        (name, sampler)
        for name in PRIORS
        for sampler in ("smc_rw", "smc_hmc", "parallel_tempering")
        if not (name in NEED_NO_GRADIENT and sampler == "smc_hmc") and name != "vague hierarchy"
    ],
)
def test_the_baselines_are_right_on_the_hard_priors(name, sampler):
    result = CASES[name].run(sampler, **({} if sampler == "parallel_tempering" else {"num_steps": 20}))
    # SMC states no error. With n effective ancestors it can reach 1/√n (Chan and Lai 2013).
    error = result.log_z_error or result.diagnostics["effective_ancestors"] ** -0.5
    assert_right(CASES[name], result, error, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["ns_rw", "smc_ss", "smc_irmh", "ais"])
def test_the_other_samplers_lose_no_share_of_a_prior_that_piles_up_at_its_edges(sampler):
    case = PRIORS["Beta at its edges"]
    result = case.run(sampler, num_steps=20)
    error = result.log_z_error or result.diagnostics["effective_ancestors"] ** -0.5
    assert_right(case, result, error, 0.07)


@pytest.mark.slow
def test_a_reflective_sampler_is_right_on_such_a_prior_and_says_that_it_moves_slowly():
    case = PRIORS["Beta at its edges"]
    result = case.run("ns_gmc", num_steps=20)
    assert [warning.code for warning in result.warnings] == ["stuck_chains"]
    assert abs(result.log_z - case.log_z) < SIGMAS * result.log_z_error < 0.28


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "slice"])
def test_a_chain_has_the_right_mean_though_a_column_is_fixed(sampler):
    result = PRIORS["fixed parts"].run(sampler, num_draws=4000)
    assert result.warnings == [] and (result.samples[:, 1:] == [0.5, 1]).all()
    assert abs(result.samples[:, 0].mean() - 0.8) < SIGMAS * math.sqrt(0.2 / result.ess) < 0.1


@pytest.mark.slow
def test_a_stricter_termination_finds_a_spike_on_a_slab():
    def log_likelihood(x):
        return jnp.logaddexp(norm.logpdf(x, 0, 0.1).sum(), math.log(100) + norm.logpdf(x, 0, 1e-4).sum())

    target = nssbench.Target(box(-0.5, 0.5, 4), log_likelihood)
    for termination, log_z in [(-3, 0.0), (-30, math.log(101))]:
        result = nssbench.run(target, "nss", termination=termination, num_steps=12, precision="float64")
        assert abs(result.log_z - log_z) < SIGMAS * result.log_z_error < 1
