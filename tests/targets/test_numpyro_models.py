"""NumPyro model functions as targets, against closed forms and against NumPyro's own density and NUTS."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import CircularReparam, LocScaleReparam
from numpyro.infer.util import log_density
from scipy import special, stats

import nssbench
from nssbench import Target, UsageError, cli

pytestmark = pytest.mark.usefixtures("quick_compilation")
SIGMAS = 4
X = np.linspace(-1, 1, 12)
Y = np.random.default_rng(0).normal(0.5 + X, 0.4)
EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def regression(x, y=None):
    """The data enter the prior too, through the slope's scale."""
    variance = sample("variance", dist.InverseGamma(3.0, 1.0))
    offset = sample("offset", dist.Normal(0.0, jnp.sqrt(variance)))
    slope = sample("slope", dist.Normal(0.0, jnp.sqrt(variance) / x.std()))
    mean = numpyro.deterministic("mean", offset + slope * x)
    with plate("data", len(x)):
        sample("y", dist.Normal(mean, jnp.sqrt(variance)), obs=y)


def regression_log_z(x, y):
    shape = (np.eye(len(x)) + 1 + np.outer(x, x) / x.var()) / 3
    return stats.multivariate_t(np.zeros(len(x)), shape, df=6).logpdf(y)


def schools():
    mean, spread = sample("mean", dist.Normal(0, 5)), sample("spread", dist.HalfCauchy(5))
    with plate("schools", 8), handlers.reparam(config={"effect": LocScaleReparam(0)}):
        sample("seen", dist.Normal(sample("effect", dist.Normal(mean, spread)), ERRORS), obs=EFFECTS)


def constrained():
    shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
    factor = sample("factor", dist.LKJCholesky(2, 2.0))
    scales = sample("scales", dist.Exponential(1.0), sample_shape=(2,))
    sample("counts", dist.Multinomial(6, shares), obs=np.array([1, 2, 3]))
    sample("pair", dist.MultivariateNormal(scale_tril=scales[:, None] * factor), obs=np.array([0.3, -0.2]))


def masked():
    mean = sample("mean", dist.Normal())
    with handlers.scale(scale=2.0):
        spread = sample("spread", dist.LogNormal())
    with plate("data", len(Y)), handlers.mask(mask=X < 0.5), handlers.scale(scale=0.5):
        sample("y", dist.Normal(mean, spread), obs=np.where(X < 0.5, Y, np.nan))
    numpyro.factor("penalty", -jnp.abs(mean))


def autoregression():
    weight = sample("weight", dist.Uniform(-1, 1))

    def step(last, seen):
        return sample("y", dist.Normal(weight * last, 0.5), obs=seen), None

    scan(step, jnp.zeros(()), jnp.asarray(Y))


def mixture():
    weight = sample("weight", dist.Beta(2.0, 2.0))
    numpyro.deterministic("odds", weight / (1 - weight))
    with plate("data", len(Y)):
        which = sample("which", dist.Bernoulli(weight))
        sample("y", dist.Normal(numpyro.deterministic("centre", 1.0 * which), 0.4), obs=Y)


def pair():
    a = sample("a", dist.Normal(0.0, 2.0))
    b = sample("b", dist.Normal(a + numpyro.param("shift", 0.2)))
    sample("y", dist.Normal(b, 0.5), obs=0.3)


def with_delta():
    sample("twice", dist.Delta(2 * sample("a", dist.Normal()), log_density=-1.5))


def local_level(reverse=False):
    def step(last, seen):
        level = sample("level", dist.Normal(last, 0.5))
        sample("y", dist.Normal(level, 0.3), obs=seen)
        return level, None

    scan(step, 0.0, Y, reverse=reverse)


def coupled():
    """Each of the two states depends on the other, and one is positive."""
    spread = sample("spread", dist.HalfNormal(1.0))

    def step(last, seen):
        with plate("pair", 2):
            rate = sample("rate", dist.Gamma(4.0, 4 + jnp.tanh(last)))
            with handlers.reparam(config={"level": LocScaleReparam(0)}):
                level = sample("level", dist.Normal(last / 2, spread * rate))
        sample("y", dist.Normal(level.sum(), 1.0), obs=seen)
        return level, None

    scan(step, jnp.zeros(2), Y[:3], reverse=True)


def branching():
    def branch(width):
        return lambda _: sample("b", dist.Uniform(0.0, width))

    b = cond(sample("a", dist.Normal()) > 0, branch(1.0), branch(3.0), None)
    sample("y", dist.Normal(b), obs=0.3)


ANGLES = np.random.default_rng(1).vonmises(-3.1, 2.0, (20, 2))


@handlers.reparam(config={"angle": CircularReparam()})
def directions():
    with plate("pair", 2):
        angle = sample("angle", dist.VonMises(1.0, 0.7))
        with plate("data", len(ANGLES)):
            sample("seen", dist.VonMises(angle, 2.0), obs=ANGLES)


JOINT = {
    **{each.__name__: each for each in (schools, constrained, masked, autoregression, with_delta)},
    **{each.__name__: each for each in (local_level, coupled, branching)},
    "directions": directions,
    "substitute": handlers.substitute(pair, {"a": 1.5}),
    "substitute, scaled": handlers.scale(handlers.substitute(pair, {"b": 1.5}), 0.5),
    "substitute in scan": handlers.substitute(coupled, {"rate": jnp.linspace(0.5, 2, 6).reshape(3, 2)}),
    "replay": handlers.replay(
        pair, {"a": {"type": "sample", "is_observed": False, "value": 1.5, "infer": {}}}
    ),
    "condition": handlers.condition(pair, {"a": 1.5}),
    "do": handlers.do(pair, {"a": 1.5}),
    "block": handlers.block(handlers.substitute(pair, {"a": 1.5}), hide=["a"]),
    "lift": handlers.lift(pair, {"shift": dist.Exponential(1.0)}),
}


def assert_right(result, log_z):
    assert (result.status, result.warnings) == ("ok", [])
    assert abs(result.log_z - log_z) < SIGMAS * result.log_z_error < 0.1


def test_a_regression_is_right_and_its_refit_compiles_nothing(compilations):
    first = nssbench.run(Target.from_numpyro(regression, X, y=Y))
    assert_right(first, regression_log_z(X, Y))
    assert first.names == ["offset", "slope", "variance"]
    offset, slope, _ = first.samples.T[..., None]
    np.testing.assert_allclose(first.arrays["derived/mean"], offset + slope * X, atol=1e-5)
    compilations.clear()
    x, y = 3 * X + 0.2, Y[::-1] + 0.3
    assert_right(nssbench.run(Target.from_numpyro(regression, x, y=y)), regression_log_z(x, y))
    assert compilations == []


@pytest.mark.parametrize("model", JOINT.values(), ids=list(JOINT))
def test_prior_times_likelihood_is_numpyro_s_joint_density(model):
    target = Target.from_numpyro(model)

    @jax.jit
    def both(key):
        point = target.prior.sample(seed=key)
        return target.prior.log_prob(point) + target.log_likelihood(point), log_density(model, (), {}, point)[
            0
        ]

    ours, theirs = map(float, both(jax.random.key(0)))
    assert np.isfinite(ours) and ours == pytest.approx(theirs, rel=1e-4)


def local_level_log_z():
    steps = np.arange(1, len(Y) + 1)
    return stats.multivariate_normal(
        cov=0.25 * np.minimum.outer(steps, steps) + 0.09 * np.eye(len(Y))
    ).logpdf(Y)


def test_a_walk_inside_scan_has_its_evidence():
    result = nssbench.run(Target.from_numpyro(local_level))
    assert_right(result, local_level_log_z())
    assert result.names == [f"level[{step}]" for step in range(len(Y))]


@pytest.mark.slow
def test_a_long_random_walk_of_a_vague_scale_has_its_evidence():
    steps, rng = np.arange(1, 51), np.random.default_rng(2)
    seen = np.cumsum(rng.normal(0, 0.1, 50)) + rng.normal(size=50)

    def model():
        walk = dist.GaussianRandomWalk(sample("scale", dist.LogUniform(1e-4, 1.0)), 50)
        sample("y", dist.Normal(sample("walk", walk)).to_event(1), obs=seen)

    scales = 1e-4 ** ((np.arange(100) + 0.5) / 100)
    covariances = [scale**2 * np.minimum.outer(steps, steps) + np.eye(50) for scale in scales]
    terms = [stats.multivariate_normal(cov=each).logpdf(seen) for each in covariances]
    assert_right(nssbench.run(Target.from_numpyro(model)), special.logsumexp(terms, b=1 / len(terms)))


def test_an_angle_under_circular_reparam_has_the_evidence_of_one_turn():
    lengths = np.abs(0.7 * np.exp(1j) + 2 * np.exp(1j * ANGLES).sum(0))
    log_z = np.log(special.i0(lengths) / special.i0(0.7)).sum() - ANGLES.size * np.log(
        2 * np.pi * special.i0(2)
    )
    result = nssbench.run(Target.from_numpyro(directions))
    assert_right(result, log_z)
    np.testing.assert_allclose(result.arrays["derived/angle"], result.samples, atol=1e-5)


@pytest.mark.parametrize("model", [coupled, pytest.param(branching, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_sites_inside_control_flow_have_the_evidence_of_numpyro_s_own_draws(model):
    def likelihood(key):
        site = handlers.trace(handlers.seed(model, key)).get_trace()["y"]
        return jnp.exp(site["fn"].log_prob(site["value"]).sum())

    terms = np.asarray(jax.jit(jax.vmap(likelihood))(jax.random.split(jax.random.key(0), 20_000)))
    result = nssbench.run(Target.from_numpyro(model), "nss", num_live=1000, num_delete=250)
    error = np.hypot(result.log_z_error, terms.std() / terms.mean() / math.sqrt(len(terms)))
    assert abs(result.log_z - np.log(terms.mean())) < SIGMAS * error < 0.3


def test_a_discrete_site_with_a_value_counts_and_is_not_summed_out():
    def model():
        sample("coin", dist.Bernoulli(0.2))
        mixture()

    point, labels = {"weight": jnp.asarray(0.3)}, np.arange(len(Y)) % 2
    terms = stats.norm.logpdf(Y[:, None], [0, 1], 0.4) + np.log([0.7, 0.3])
    for given, exact in [
        ({"coin": 1}, np.log(0.2) + special.logsumexp(terms, axis=1).sum()),
        ({"which": labels}, terms[np.arange(len(Y)), labels].sum()),
    ]:
        target = Target.from_numpyro(handlers.substitute(model, given))
        assert float(jax.jit(target.log_likelihood)(point)) == pytest.approx(exact, rel=1e-5)


def test_a_walk_and_labels_in_one_scan_each_count_once():
    def model():
        def step(last, seen):
            level = sample("level", dist.Normal(last))
            sample("y", dist.Normal(level + sample("label", dist.Bernoulli(0.3))), obs=seen)
            return level, None

        scan(step, 0.0, jnp.asarray(Y))

    exact = special.logsumexp(stats.norm.logpdf((Y - X)[:, None], [0, 1]), b=[0.7, 0.3], axis=1).sum()
    found = jax.jit(Target.from_numpyro(model).log_likelihood)({"level": jnp.asarray(X)})
    assert float(found) == pytest.approx(exact, rel=1e-5)


def test_a_discrete_site_is_summed_out():
    target = Target.from_numpyro(mixture)
    point = {"weight": jnp.asarray(0.3)}
    exact = special.logsumexp(stats.norm.logpdf(Y[:, None], [0, 1], 0.4), b=[0.7, 0.3], axis=1).sum()
    assert float(jax.jit(target.log_likelihood)(point)) == pytest.approx(exact, rel=1e-5)
    assert list(jax.eval_shape(target.derived, point)) == ["odds"]


@pytest.mark.slow
def test_a_hierarchy_has_the_posterior_that_numpyro_s_nuts_finds():
    result = nssbench.run(Target.from_numpyro(schools))
    chain = MCMC(NUTS(schools), num_warmup=500, num_samples=8000, progress_bar=False)
    chain.run(jax.random.key(0))
    ours = {name: result.samples[:, result.names.index(name)] for name in ("mean", "spread")}
    for name, values in (ours | {"effect": result.arrays["derived/effect"]}).items():
        theirs = np.asarray(chain.get_samples()[name])
        error = theirs.std(0) * np.sqrt(
            1 / result.ess + 1 / numpyro.diagnostics.effective_sample_size(theirs[None])
        )
        assert (np.abs(np.exp(result.log_weights) @ values - theirs.mean(0)) < SIGMAS * error).all()


def subsampled():
    mean = sample("mean", dist.Normal())
    with plate("data", 12, subsample_size=3) as rows:
        sample("y", dist.Normal(mean), obs=jnp.asarray(Y)[rows])


def hidden_walk(last=0.0):
    return scan(lambda last, _: (sample("level", dist.Normal(last)), None), last, None, length=3)


def switching_walk():
    def step(last, _):
        return sample("level", dist.Normal(last + sample("jump", dist.Bernoulli(0.5)))), None

    scan(step, 0.0, None, length=3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda: sample("count", dist.Poisson(3.0)),
            "'count', Poisson is discrete, and NumPyro cannot enumerate",
        ),
        (
            lambda: sample("a", dist.ImproperUniform(dist.constraints.real, (), ())),
            "'a', ImproperUniform is improper",
        ),
        (lambda: sample("a", dist.Normal().mask(False)), "'a', Normal is masked out"),
        (
            lambda: sample("a", dist.Normal(sample("k", dist.Bernoulli(0.5)))),
            "'a', Normal depends on a discrete",
        ),
        (subsampled, "plate 'data' subsamples"),
        (handlers.scope(hidden_walk, "a"), "'a/level' is inside scan or cond, and a handler outside"),
        (
            lambda: scan(lambda last, _: hidden_walk(last), 0.0, None, length=2),
            "'level' is in a scan that is",
        ),
        (switching_walk, "'level', Normal depends on a discrete"),
        (handlers.block(pair, hide=["a"]), "'b' depends on random numbers"),
        (lambda: sample("y", dist.Normal(), obs=1.0), "no continuous latent site"),
        (regression, "missing 1 required positional argument"),
        (3, "Give it the model function"),
    ],
)
def test_what_has_no_evidence_is_refused_by_name(model, message):
    with pytest.raises(UsageError, match=message):
        Target.from_numpyro(model)


MODELS = """
import numpy as np, numpyro, numpyro.distributions as dist, nssbench
from scipy import special, stats

def model(seen):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1.0), obs=seen)

def as_numpyro(seen=1.0):
    return nssbench.Target.from_numpyro(model, seen)

def as_transform(seen=1.0):
    return nssbench.Target.from_prior_transform(
        special.ndtri, lambda x: stats.norm.logpdf(seen, x[:, 0]), 1, names=["mean"], vectorized=True
    )

def as_scipy(seen=1.0):
    return nssbench.Target({"mean": stats.norm()}, lambda p: dist.Normal(p["mean"]).log_prob(seen))
"""


@pytest.mark.parametrize(
    "form", ["as_numpyro", "as_transform", pytest.param("as_scipy", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_model_in_a_file_is_checked_and_swept(form, tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    target = f"target={tmp_path}/models.py:{form}"
    assert cli.main(["check", target]) == 0
    settings = ["sampler=nss", "sampler.num_live=200", "sampler.num_delete=100", "workers=1"]
    assert cli.main(["run", "-m", target, "target.seen=0.0,2.0", *settings, f"out={tmp_path}/out"]) == 0
    results = [nssbench.load_result(path.parent) for path in (tmp_path / "out").rglob("samples.npz")]
    for result, seen in zip(sorted(results, key=lambda result: -result.log_z), (0, 2), strict=True):
        assert result.names == ["mean"]
        assert (
            abs(result.log_z - stats.norm.logpdf(seen, 0, math.sqrt(2))) < SIGMAS * result.log_z_error < 0.5
        )
        assert abs(np.exp(result.log_weights) @ result.samples[:, 0] - seen / 2) < SIGMAS / math.sqrt(
            result.ess
        )


LEVELS, IS_KEPT = np.array([-2.0, -1.5, 2.0, 2.5, 2.1]), np.arange(5) < 3


def labelled(share, level):
    label = sample("label", dist.Bernoulli(share))
    sample("level", dist.Normal(4.0 * label - 2), obs=level)
    return label


def mask_in_plate():
    share = sample("share", dist.Uniform())
    with plate("data", 5), handlers.mask(mask=IS_KEPT):
        labelled(share, LEVELS)


def plate_in_mask():
    share = sample("share", dist.Uniform())
    with handlers.mask(mask=IS_KEPT), plate("data", 5):
        labelled(share, LEVELS)


def mask_in_scan():
    share = sample("share", dist.Uniform())

    def step(last, row):
        with handlers.mask(mask=row[1]):
            return labelled(share, row[0]), None

    scan(step, 0, (jnp.asarray(LEVELS), jnp.asarray(IS_KEPT)))


@pytest.mark.parametrize("model", [mask_in_plate, plate_in_mask, mask_in_scan])
def test_masked_discrete_entries_add_nothing_to_the_likelihood(model):
    expected = np.log(0.3 * stats.norm.pdf(LEVELS[:3], 2) + 0.7 * stats.norm.pdf(LEVELS[:3], -2)).sum()
    assert jax.jit(Target.from_numpyro(model).log_likelihood)({"share": 0.3}) == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize("size", [2, 5])
def test_a_discrete_model_with_no_plate_is_refused_by_the_name_of_the_site(size):
    with pytest.raises(UsageError, match="'level' has an axis with no plate"):
        Target.from_numpyro(lambda: labelled(sample("share", dist.Uniform()), LEVELS[:size]))


def test_a_sum_over_a_discrete_site_is_no_derived_quantity():
    def model():
        share = sample("share", dist.Uniform())
        with plate("data", 5):
            labels = labelled(share, LEVELS)
        numpyro.deterministic("count", labels.sum())
        numpyro.deterministic("odds", share / (1 - share))

    assert set(Target.from_numpyro(model).derived({"share": 0.3})) == {"odds"}
