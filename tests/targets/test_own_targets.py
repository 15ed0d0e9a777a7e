"""The forms that a user's own Target may take."""

import math

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import distributions as npd
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import Modes, Target, Truth, UsageError, host_likelihood
from nssbench.config.components import load_sampler
from nssbench.model.callbacks import callback_errors
from nssbench.model.keys import make_key
from nssbench.runners import models
from nssbench.targets.derived import derive

pytestmark = pytest.mark.usefixtures("quick_compilation")

PLANE = tfd.Normal(np.zeros(2, np.float32), 1)
JOINT = tfd.JointDistributionNamed({"sd": tfd.Exponential(np.float32(1)), "mean": tfd.Independent(PLANE, 1)})


def constant(point):
    return 0.0


def model_of(target, precision="float32"):
    return models.model_of(target, precision)[0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"prior": "normal"}, "not a TFP distribution"),
        ({"prior": stats.gamma}, "gamma is not frozen"),
        ({"prior": npd.Gamma(np.inf)}, "concentration that is not a finite number"),
        ({"prior": {"a": None}}, "part 'a', NoneType is not"),
        ({"prior": {"a": lambda b: PLANE}}, "do not fit together"),
        ({"prior": npd.Poisson(1.0)}, "Poisson is discrete"),
        ({"prior": distrax.Bernoulli(0.5)}, "Bernoulli is discrete"),
        ({"prior": npd.ImproperUniform(npd.constraints.real, (), ())}, "Use a proper prior"),
        ({"log_likelihood": None}, "log_likelihood is a NoneType"),
        ({"reference": np.zeros((5, 2))}, r"function of \(rng, count\)"),
        ({"name": 3}, "name is 3"),
        ({"truth": "-3"}, "finite number"),
        ({"truth": math.nan}, "finite number"),
        ({"truth": Truth(0.0, -1.0)}, "finite number"),
        ({"modes": 2}, "not two arrays"),
        ({"modes": Modes(np.zeros((2, 3)), [0.5, 0.5])}, "a row of 2"),
        ({"modes": Modes(np.zeros((2, 2)), [1, 1])}, "sum to 2"),
        ({"names": "ab"}, "Give a list"),
        ({"names": {"a", "b"}}, "Give a list"),
        ({"names": ["a"]}, "1 names for 2"),
        ({"names": ["a", "a"]}, "'a' is repeated"),
        ({"prior": JOINT, "names": list("abc")}, "for a vector prior"),
        ({"derived": lambda x: x[0]}, "Return a dict"),
        ({"derived": lambda x: {"a": "text"}}, "'a' is a str"),
        ({"derived": lambda x: {"a": 1 // 0}}, "raised ZeroDivisionError"),
    ],
)
def test_a_bad_field_gets_one_line(fields, message):
    with pytest.raises(UsageError, match=message) as caught:
        Target(**{"prior": PLANE, "log_likelihood": constant} | fields)
    assert "\n" not in str(caught.value)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False) | st.integers(-1000, 1000))
def test_a_plain_number_is_a_truth(log_z):
    assert Target(PLANE, constant, truth=log_z).truth[:2] == (log_z, 0)


@pytest.mark.parametrize("xp", [jnp, np])
def test_derived_quantities_have_a_row_for_each_sample(xp):
    def derived(point):
        return {"scores": xp.asarray(point["mean"]) / point["sd"], "log_sd": xp.log(point["sd"]), "one": 1}

    samples = np.random.default_rng(0).uniform(1, 2, (1500, 3))
    found = derive(Target(JOINT, constant, derived=derived), samples)
    np.testing.assert_allclose(found["scores"], samples[:, :2] / samples[:, 2:], rtol=1e-12)
    np.testing.assert_allclose(found["log_sd"], np.log(samples[:, 2]), rtol=1e-12)
    assert found["one"].tolist() == [1] * 1500
    assert derive(Target(JOINT, constant), samples) == {}


@pytest.mark.parametrize(
    "start",
    [
        {"dimension": 2, "scale": 0.7},
        {"start": tfd.StudentT(3.0, np.zeros(2, np.float32), 1.0)},
        {"start": npd.Laplace(0.0, 0.3).expand([2])},
    ],
)
def test_a_bare_density_keeps_its_value_at_either_precision(start):
    target = Target.from_log_density(lambda x: -jnp.sum(x**4), **start)
    for precision, tolerance in (("float32", 1e-5), ("float64", 1e-13)):
        with jax.enable_x64(precision == "float64"):
            found = model_of(target, precision).log_posterior(np.array([0.3, -1.1], precision))
        assert float(found) == pytest.approx(-(0.3**4) - 1.1**4, abs=tolerance)


@pytest.mark.parametrize(
    "start",
    [
        {},
        {"dimension": 2},
        {"start": PLANE, "scale": 2},
        {"dimension": 0, "scale": 1},
        {"dimension": 2, "scale": -1},
    ],
)
def test_a_bare_density_needs_one_valid_start(start):
    with pytest.raises(UsageError, match=r"start=|dimension is 0"):
        Target.from_log_density(constant, **start)


def test_a_likelihood_s_data_keep_their_digits_after_a_float32_run():
    data = np.array([1 + 1e-10, 1])
    target, made = Target(PLANE, lambda x: jnp.sum(data - x)), []
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            made.append(model_of(target, precision))
            value = float(made[-1].log_likelihood(np.ones(2, precision)))
    assert value == pytest.approx(1e-10, rel=1e-5)


SIMPLEX = np.array([2, 3, 4], np.float32)
# A prior of two degrees of freedom, the mean of its first two columns, and a point outside its support.
PRIORS = {
    "numpyro batch": (lambda: npd.Gamma(jnp.array([2.0, 3.0]), 2.0).to_event(1), [1, 1.5], [-1, 1]),
    "numpyro simplex": (lambda: npd.Dirichlet(SIMPLEX), [2 / 9, 3 / 9], None),
    "numpyro dependent": (
        lambda: {"a": npd.Uniform(1.0, 3.0), "b": lambda a: npd.Uniform(0.0, a)},
        [2, 1],
        [2, 2.5],
    ),
    "distrax dict": (
        lambda: {"a": distrax.Beta(2.0, 3.0), "b": distrax.Uniform(-1.0, 5.0)},
        [0.4, 2],
        [0.5, 6],
    ),
    "distrax simplex": (lambda: distrax.Dirichlet(SIMPLEX), [2 / 9, 3 / 9], None),
    "distrax transformed": (
        lambda: distrax.Transformed(
            distrax.MultivariateNormalDiag(jnp.zeros(2), jnp.full(2, 0.5)),
            distrax.Block(distrax.Lambda(jnp.exp), 1),
        ),
        [math.exp(1 / 8)] * 2,
        [1, -1],
    ),
    "mixed tuple": (
        lambda: (npd.HalfNormal(1.0), tfd.Normal(1.0, 1.0)),
        [math.sqrt(2 / math.pi), 1],
        [-1, 0],
    ),
    "tfp dependent": (
        lambda: {"a": tfd.Uniform(1.0, 3.0), "b": lambda a: tfd.Uniform(0.0, a)},
        [2, 1],
        [2, 2.5],
    ),
    "tfp simplex": (lambda: {"shares": tfd.Dirichlet(SIMPLEX)}, [2 / 9, 3 / 9], None),
}


@pytest.mark.parametrize(
    ("name", "precision"),
    [(name, "float32") for name in PRIORS] + [("numpyro dependent", "float64"), ("distrax dict", "float64")],
)
def test_a_prior_is_normalised_with_the_right_mean_in_the_unconstrained_space(name, precision):
    make, mean, outside = PRIORS[name]
    target = Target(make(), constant)
    axis, step = np.linspace(-12, 12, 121, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2).astype(precision)
    with jax.enable_x64(precision == "float64"):
        model = model_of(target, precision)
        free = model.unconstrained
        log_prior, samples = jax.jit(jax.vmap(lambda x: (free.log_prior(x), free.to_sample(x))))(grid)
        assert jax.eval_shape(model.sample_prior, make_key(0)).dtype == log_prior.dtype == precision
        assert outside is None or model.log_prior(np.array(outside, precision)) == -np.inf
    assert special.logsumexp(np.asarray(log_prior), b=step**2) == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(
        special.softmax(np.asarray(log_prior)) @ np.asarray(samples)[:, :2], mean, atol=2e-3
    )


def test_foreign_priors_give_draws_and_numpyro_s_give_quantiles():
    model = model_of(Target({"a": npd.Exponential(2.0).expand([2]), "b": distrax.Normal(3.0, 1.0)}, constant))
    draws = np.asarray(jax.jit(jax.vmap(model.sample_prior))(jax.random.split(make_key(0), 2000)))
    for column, law in zip(draws.T, [stats.expon(0, 0.5)] * 2 + [stats.norm(3)], strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-4
    medians = model_of(Target(npd.Exponential(2.0).expand([2]), constant)).from_normal(
        np.zeros(2, np.float32)
    )
    np.testing.assert_allclose(medians, math.log(2) / 2, rtol=1e-5)


def test_a_host_likelihood_gets_one_whole_batch_inside_the_prior_at_full_precision():
    calls = []

    def likelihood(point):
        calls.append(point)
        return point["mean"].sum(axis=1) * point["sd"]

    rows = np.random.default_rng(0).uniform(1, 2, (3, 4, 3))
    rows[0, 0, 2] = -1
    with jax.enable_x64():
        model = model_of(Target(JOINT, host_likelihood(likelihood)), "float64")
        calls.clear()
        found = np.asarray(jax.jit(jax.vmap(model.evaluate))(rows)[0].log_likelihood)
    (point,) = calls
    assert point["mean"].shape == (11, 2) and point["sd"].shape == (11,) and (point["sd"] > 0).all()
    np.testing.assert_array_equal(
        found, np.where(rows[..., 2] > 0, rows[..., :2].sum(2) * rows[..., 2], -np.inf)
    )


class TensorWithGradient:
    """Like PyTorch's, it becomes an array only once detached."""

    def __init__(self, values, attached=True):
        self.values, self.attached = values, attached

    def detach(self):
        return TensorWithGradient(self.values, attached=False)

    def cpu(self):
        return self

    def __array__(self, dtype=None, copy=None):
        assert not self.attached
        return self.values


def test_a_host_likelihood_may_return_a_tensor_and_has_no_gradient():
    model = model_of(Target(PLANE, host_likelihood(lambda x: TensorWithGradient(x[:, 1]))))
    assert model.log_likelihood(np.float32([1, 2])) == 2
    for sampler in ("nuts", "smc_hmc"):
        with pytest.raises(UsageError, match=r"host likelihood has no gradient.*such as nss"):
            load_sampler(sampler, {}).resolve(model)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x["a"], "raised IndexError"),
        (lambda x: x.sum(), r"shape \(\) for 16 points"),
        (lambda x: x[:, :1], r"shape \(16, 1\)"),
        (lambda x: [None] * len(x), "returned object"),
    ],
)
def test_a_broken_host_likelihood_gets_one_line_before_any_sampling(function, message, caplog):
    with pytest.raises(UsageError, match=message) as caught:
        nssbench.run(Target(PLANE, host_likelihood(function)))
    assert "\n" not in str(caught.value) and not caplog.records


def test_a_host_likelihood_that_fails_later_gets_the_same_line():
    model = model_of(Target(PLANE, host_likelihood(lambda x: [math.sqrt(9 - row[0]) for row in x])))
    with pytest.raises(UsageError, match="host likelihood raised ValueError"), callback_errors():
        model.log_likelihood(np.float32([10, 0])).block_until_ready()


def test_the_manual_s_examples_run(run_examples):
    scope = run_examples("docs/own_target.md") | run_examples("docs/priors.md")
    examples = [value for value in scope.values() if isinstance(value, Target)]
    assert len(examples) == 6
    for model in map(model_of, examples):
        assert np.isfinite(jax.jit(model.log_posterior)(np.full(model.dimension, 0.5, np.float32)))
