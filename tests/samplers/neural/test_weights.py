"""The weights are right whatever the networks hold. Every parameter here is random."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import nssbench
from nssbench.config.components import load_sampler
from nssbench.model.model import Model
from nssbench.runners.models import opened
from nssbench.samplers.neural.paths import Paths
from nssbench.samplers.neural.sampler import Learner, softened
from nssbench.samplers.neural.whitening import Frame, Whitened

pytestmark = pytest.mark.usefixtures("quick_compilation")

SIZES = {"flow_vi": {"num_layers": 3}, "scld": {"num_steps": 4, "num_pieces": 2, "num_leapfrog": 2}}
FRAME = Frame(*map(np.float32, ([0.2, -0.1], [[0.9, 0], [0.3, 0.8]], [0.8, 0.6], 0.7)))
MEAN, WIDTH, WALL, COUNT, SIGMAS = np.float32([0.3, 0.1]), 0.7, 0.1, 40_000, 4


def space_of(log_density):
    functions = map(jax.tree_util.Partial, [lambda x: jnp.float32(0), log_density, lambda x: x])
    return Whitened(Model(2, np.dtype("float32"), None, *functions), FRAME)


def gaussian(x):
    return jax.scipy.stats.norm.logpdf(x, MEAN, WIDTH).sum()


def walled(x):
    return jnp.where(x[0] > WALL, gaussian(x), -jnp.inf)


def at_random(name, space, key):
    sampler = load_sampler(name, {"width": 8} | SIZES.get(name, {"num_steps": 4}))
    flat, unflatten = ravel_pytree(sampler.untrained(key, space))
    parameters = unflatten(flat + 0.04 * np.random.default_rng(0).standard_normal(flat.shape, np.float32))
    return sampler, Learner(parameters, (), sampler.first_memory(space))


def assert_mean_is(expected, values):
    values = values.astype(float)
    error = stats.sem(values)
    assert error < 0.01 * expected
    assert values.mean() == pytest.approx(expected, abs=SIGMAS * error)


@pytest.mark.parametrize("name", ["flow_vi", "pis", "dds", "cmcd", "scld"])
def test_z_and_the_mean_are_unbiased_beside_a_wall(name):
    space, size = space_of(walled), 8

    @jax.jit
    def batches(key):
        sampler, learner = at_random(name, space, key)
        return jax.vmap(lambda key: sampler.draw(key, learner, space, size))(
            jax.random.split(key, COUNT // 2)
        )

    draws = jax.device_get(batches(jax.random.key(0)))
    weights, first = np.exp(draws.log_weights + FRAME.level), FRAME.position(draws.rows)[..., 0]
    exact = stats.truncnorm((WALL - MEAN[0]) / WIDTH, np.inf, MEAN[0], WIDTH)
    mass = stats.norm.sf(WALL, MEAN[0], WIDTH)
    assert_mean_is(mass, weights.mean(1))
    assert_mean_is(mass * exact.mean(), (weights * first).mean(1))


@pytest.mark.parametrize("name", ["flow_vi", "cmcd"])
def test_the_weights_at_exact_draws_mirror_those_at_the_samplers_own(name):
    space = space_of(gaussian)

    @jax.jit
    def both(key, exact):
        sampler, learner = at_random(name, space, key)
        own = sampler.draw(jax.random.fold_in(key, 1), learner, space, COUNT).log_weights
        return own, sampler.log_weights_at(key, learner.parameters, space, FRAME.whiten(exact))

    exact = np.random.default_rng(1).normal(MEAN, WIDTH, (COUNT, 2)).astype(np.float32)
    own, reference = (np.asarray(each) + FRAME.level for each in both(jax.random.key(0), exact))
    assert own.mean() < -0.02 and reference.mean() > 0.02
    # Bennett's identity for Z = 1. Its terms are bounded, unlike the inverse weights.
    assert_mean_is(1, 1 + special.expit(own) - special.expit(-reference))


def test_stored_paths_get_the_weights_that_they_were_drawn_with():
    space = space_of(gaussian)

    @jax.jit
    def both(key):
        sampler, learner = at_random("pis", space, key)
        paths = Paths.of(sampler, learner.parameters, space)
        _, log_ratio, points = paths.walk(key, paths.begin(jax.random.fold_in(key, 1), 20)[0])
        return log_ratio, jnp.subtract(*paths.log_kernels(points))

    np.testing.assert_allclose(*both(jax.random.key(0)), atol=1e-4)


def test_a_difference_of_scores_gives_the_second_derivative():
    def log_density(x):
        return jnp.sin(x[0] * x[1]) - x[1] ** 4 / 4

    def exact(z):
        values, scores = jax.vmap(jax.value_and_grad(lambda z: log_density(FRAME.position(z))))(z)
        return jnp.sum(values + jnp.sin(scores).sum(1))

    def ours(z):
        point = space_of(log_density).evaluate(z, through_score=True)
        return jnp.sum(point.log_density + jnp.sin(point.score).sum(1))

    z = np.random.default_rng(0).standard_normal((20, 2), np.float32)
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(z), jax.jit(jax.grad(exact))(z), rtol=0.02, atol=0.02)


def test_a_loss_sees_ordinary_weights_as_they_are_and_no_pull_from_the_worst():
    log_weights = jnp.array([1.0, -20.0, -1e12, -jnp.inf])
    values, pull_back = jax.vjp(jax.jit(softened), log_weights)
    np.testing.assert_allclose(values[:2], log_weights[:2], rtol=1e-6)
    assert np.isfinite(values).all()
    np.testing.assert_allclose(pull_back(jnp.ones(4))[0], [1, 1, 0, 0], atol=1e-6)


def test_the_rounding_of_a_bare_density_far_out_is_not_taken_for_mass():
    """In float32, the start's density and the ratio to it add up to 0 there, where the truth is −37."""
    target = nssbench.Target.from_log_density(lambda x: -jnp.log1p(x @ x) * 1.5, dimension=2, scale=1.0)
    with opened(target, "float32", 1) as model:
        point = Whitened(model.traced, FRAME).evaluate(np.float32([[2e5, 0]]))
    assert point.log_density[0] < -37 and point.score[0, 0] < 0
