"""The built-in densities, against their published formulas written out again in SciPy."""

from functools import partial

import jax
import numpy as np
import pytest
from inference_gym import using_jax as gym
from scipy import optimize, spatial, special, stats

from nssbench import UsageError, load_target
from nssbench.targets.bayesian.pines import prior_covariance
from nssbench.targets.stored import stored_table
from nssbench.targets.synthetic.rastrigin import ripple

pytestmark = pytest.mark.usefixtures("quick_compilation")


def mixture(name, noise, x):
    locations = load_target(name, **({} if x.shape[1] == 2 else {"dimension": x.shape[1]})).modes.means
    return special.logsumexp(noise.logpdf(x[:, None] - locations).sum(2), 1, b=1 / len(locations))


def logistic(name):
    *features, labels = np.array(stored_table(name).tolist()).T
    design = np.vstack([np.ones(len(labels)), *(stats.zscore(f) if f.std() else 0 * f for f in features)])
    return lambda x: (
        stats.norm.logpdf(x).sum(1) + np.sum(labels * (x @ design) - np.logaddexp(0, x @ design), 1)
    )


def gym_brownian(x):
    model = gym.targets.BrownianMotionUnknownScalesMissingMiddleObservations(use_markov_chain=True)
    x = x.astype(np.float32)
    return jax.jit(model.unnormalized_log_prob)(type(model.dtype)(x[:, 0], x[:, -1], x[:, 1:-1]))


def many_well(x):
    a, b = x[:, ::2], x[:, 1::2]
    return np.sum(-(a**4) + 6 * a**2 + a / 2 - b**2 / 2, axis=1)


def log_gamma(x):
    half = x.shape[1] // 2
    skewed, normal = (
        np.array([family(peak, 1 / 30).logpdf(x) for peak in (1 / 3, 2 / 3)])
        for family in (partial(stats.loggamma, 1), stats.norm)
    )
    mixed = special.logsumexp([skewed[..., 0], normal[..., 1]], axis=1, b=0.5).sum(0)
    return mixed + skewed[1, :, 2 : half + 1].sum(1) + normal[1, :, half + 1 :].sum(1)


def crowder_seeds(x):
    germinated = [10, 23, 23, 26, 17, 5, 53, 55, 32, 46, 10, 8, 10, 8, 23, 0, 3, 22, 15, 32, 3]
    sown = [39, 62, 81, 51, 39, 6, 74, 72, 51, 79, 13, 16, 30, 28, 45, 4, 12, 41, 30, 51, 7]
    plate = np.arange(1, 22)
    seed, extract = plate >= 12, ((plate >= 6) & (plate <= 11)) | (plate >= 17)
    a0, a1, a12, a2, effects, log_tau = np.hsplit(x, [1, 2, 3, 4, 25])
    chances = special.expit(a0 + a1 * seed + a2 * extract + a12 * seed * extract + effects)
    terms = [
        stats.gamma.logpdf(np.exp(log_tau), 0.01, scale=100) + log_tau,
        stats.norm.logpdf(x[:, :4], 0, 10),
        stats.norm.logpdf(effects, 0, np.exp(-log_tau / 2)),
        stats.binom.logpmf(germinated, sown, chances),
    ]
    return np.hstack(terms).sum(1)


def elbo_credit(x):
    *features, is_bad = np.array(stored_table("german_credit").tolist()).T
    margins = x[:, :1] + x[:, 1:] @ [feature / feature.std() for feature in features]
    return special.log_expit(np.where(is_bad, -margins, margins)).sum(1)


def lgcp(x):
    trees = stored_table("finnish_pines")
    rows, columns = (
        np.floor(40 * share).astype(int) for share in [(trees["x"] + 5) / 10, (trees["y"] + 8) / 10]
    )
    cells = np.array(list(np.ndindex(40, 40)))
    factor = np.linalg.cholesky(1.91 * np.exp(-33 * spatial.distance.cdist(cells, cells) / 40))
    prior = stats.multivariate_normal(
        np.full(1600, np.log(126) - 1.91 / 2), stats.Covariance.from_cholesky(factor)
    )
    return prior.logpdf(x) + x[:, 40 * rows + columns].sum(1) - np.exp(x).sum(1) / 1600


def robot(goals, x):
    tips = np.exp(1j * x.cumsum(1)).sum(1)
    misses = tips[:, None] - goals
    log_likelihoods = stats.norm.logpdf([misses.real, misses.imag], 0, 0.01).sum(0)
    return stats.norm.logpdf(x, 0, [1] + 9 * [0.2]).sum(1) + log_likelihoods.max(1)


def phi4(x):
    field = x.reshape(-1, 14, 14)
    neighbours = sum(np.roll(field, shift, axis) for shift in (-1, 1) for axis in (1, 2))
    return -np.sum(field * (4 * field - neighbours) - 4.75 * field**2 + 5.1 * field**4, axis=(1, 2))


DEFINITIONS = {
    "crowder_seeds": crowder_seeds,
    "elbo_credit": elbo_credit,
    "lgcp": lgcp,
    "phi4": phi4,
    "robot1": partial(robot, [7]),
    "robot4": partial(robot, [7, -7, 7j, -7j]),
    "brownian": gym_brownian,
    "double_well5": lambda x: -np.sum((x**2 - 4) ** 2, 1),
    "double_well50": lambda x: -np.sum((x[:, :5] ** 2 - 2) ** 2, 1) - np.sum(x[:, 5:] ** 2, 1) / 2,
    "elbo_gmm40": partial(mixture, "elbo_gmm40", stats.norm()),
    "elbo_gmm40:dimension=50": partial(mixture, "elbo_gmm40", stats.norm()),
    "fab_gmm40": partial(mixture, "fab_gmm40", stats.norm(0, np.log1p(np.e))),
    "ionosphere": lambda x: logistic("ionosphere")(x),
    "log_gamma": log_gamma,
    "log_gamma:dimension=30": log_gamma,
    "many_well:dimension=6": many_well,
    "many_well32": many_well,
    "rosenbrock10": lambda x: -optimize.rosen(x.T) - 10 * np.log(10),
    "neal_funnel10": lambda x: (
        stats.norm.logpdf(x[:, 0], 0, 3) + stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1] / 2)).sum(1)
    ),
    "sonar": lambda x: logistic("sonar")(x),
    "student_mixture": partial(mixture, "student_mixture", stats.t(2)),
    "student_mixture:dimension=50": partial(mixture, "student_mixture", stats.t(2)),
}


@pytest.mark.parametrize("case", DEFINITIONS)
def test_prior_times_likelihood_is_the_published_density(case, built_in):
    # Stretched further, its draws would leave the unit cube.
    stretch, draws = 1.1 if "log_gamma" in case else 1.5, built_in(case).draws
    rows = np.concatenate([draws[:50], stretch * draws[50:100]])
    np.testing.assert_allclose(
        built_in(case).log_density(rows), DEFINITIONS[case](rows), rtol=1e-4, atol=2e-3
    )


def test_whitening_the_cox_process_changes_its_coordinates_alone(built_in):
    plain, whitened = built_in("lgcp"), built_in("lgcp:whitened=true")
    factor = np.linalg.cholesky(prior_covariance())
    expected = plain.log_density(plain.draws[:50]) + np.log(np.diag(factor)).sum()
    np.testing.assert_allclose(whitened.log_density(whitened.draws[:50]), expected, atol=5e-3)
    assert whitened.target.truth == plain.target.truth


def test_stored_locations_are_the_published_instances():
    np.testing.assert_allclose(load_target("fab_gmm40").modes.means[0], [-0.2995, 21.4577], atol=1e-4)
    np.testing.assert_allclose(load_target("elbo_gmm40").modes.means[0], [-15.7582, 18.1165], atol=1e-4)
    assert load_target("student_mixture", dimension=50).modes.means.shape == (10, 50)


def test_the_starting_scale_moves_the_prior_and_not_the_density(built_in):
    wide, point = load_target("double_well5", scale=7.0), built_in("double_well5").draws[:1]
    assert wide.prior.log_prob(point[0]) == pytest.approx(stats.norm.logpdf(point, 0, 7).sum(), abs=1e-4)
    found = wide.prior.log_prob(point[0]) + wide.log_likelihood(point[0].astype(np.float32))
    assert found == pytest.approx(built_in("double_well5").log_density(point)[0], abs=1e-4)


@pytest.mark.parametrize(("name", "noise"), [("elbo_gmm40", stats.norm()), ("student_mixture", stats.t(2))])
def test_a_mixture_takes_the_user_s_own_means(name, noise, tmp_path):
    means = np.random.default_rng(0).uniform(-30, 30, (4, 3))
    np.save(tmp_path / "my means.npy", means)
    for given in (means, means.tolist(), str(tmp_path / "my means.npy")):
        target = load_target(name, dimension=3, means=given)
        np.testing.assert_array_equal(target.modes.means, means)
    draws = target.reference(np.random.default_rng(0), 20).astype(np.float32)
    found = jax.jit(jax.vmap(lambda x: target.prior.log_prob(x) + target.log_likelihood(x)))(draws)
    expected = special.logsumexp(noise.logpdf(draws[:, None] - means).sum(2), 1, b=1 / 4)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert np.median(expected) > -10


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("elbo_gmm40", {"dimension": 3}, "dimension=3 should be 2 or 50"),
        ("elbo_gmm40", {"means": np.zeros((40, 50))}, "set dimension to the number of columns"),
        ("elbo_gmm40", {"means": [[0, 1], [2]]}, "Cannot read the means"),
        ("elbo_gmm40", {"means": "missing.npy"}, "Cannot read the means.*missing.npy"),
        ("student_mixture", {"means": [[0, np.nan]]}, "NaN"),
        ("many_well", {"dimension": 5}, "multiple of 2"),
        ("log_gamma", {"dimension": 5}, "multiple of 2"),
        ("lj13", {"pair_factor": 3}, "1 or 2"),
    ],
)
def test_an_impossible_setting_is_refused(name, settings, message):
    with pytest.raises(UsageError, match=message):
        load_target(name, **settings)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_lattice_s_polynomial_and_its_slope_are_the_cosine_s_to_rounding(dtype):
    x = np.r_[np.random.default_rng(0).uniform(-6, 6, 5000), np.arange(-6, 6, 0.25)].astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(ripple)))(x)
    angle, rounding = 2 * np.pi * (x - np.round(x)).astype(float), 8 * np.finfo(dtype).eps
    np.testing.assert_allclose(value, np.cos(angle) - 1, rtol=0, atol=rounding)
    np.testing.assert_allclose(slope, -2 * np.pi * np.sin(angle), rtol=0, atol=2 * np.pi * rounding)
