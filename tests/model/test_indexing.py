"""A GPU's forms of indexing by data give the values and derivatives of JAX's own, and need no order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nssbench
from nssbench.config.options import Options
from nssbench.model.indexing import Groups, may_sort
from nssbench.model.scope import jax_scope
from nssbench.model.tracing import trace
from nssbench.model.widening import nested_equations
from nssbench.runners import api

pytestmark = pytest.mark.usefixtures("quick_compilation")

GROUP, WEIGHTS = np.array([2, 0, 2, 2, 5, 0, 2, 2, 2, 2, 2, 2]), np.linspace(1, 2, 12)
POINTS = np.random.default_rng(0).normal(size=(3, 6))
INDEXINGS = {
    "by group": lambda x: x[GROUP] * WEIGHTS,
    "rows, from the end": lambda x: x.reshape(3, 2)[GROUP % 3 - 3],
    "out of range": lambda x: jnp.take(x, GROUP + 1, fill_value=2.0),
    "along an axis": lambda x: jnp.take_along_axis(x.reshape(2, 3), GROUP.reshape(2, 6) % 3, axis=1),
    "sums by group": lambda x: jax.ops.segment_sum(jnp.tile(x, 2) ** 2 * WEIGHTS, GROUP, 4),
    "a triangle": lambda x: (x[0] * jnp.ones((3, 3))).at[np.tril_indices(3)].set(x),
}


def orders_a_sum(function, *arguments):
    steps = nested_equations(jax.make_jaxpr(function)(*arguments).jaxpr.eqns)
    return any(
        step.primitive.name == "sort" or (step.primitive.name != "gather" and may_sort(step))
        for step in steps
    )


@pytest.mark.parametrize("name", INDEXINGS)
def test_values_and_derivatives_are_jaxs_own_with_no_sort(name, card):
    def log_likelihood(x):
        values = INDEXINGS[name](x).ravel()
        return jnp.sum(jnp.sin(values) * np.arange(1, len(values) + 1))

    def derivatives(function):
        def at(x):
            return jax.jvp(jax.value_and_grad(function), [x], [POINTS[0]])

        return jax.vmap(at)

    with jax_scope("float64", (card,)):
        # With this least size, as for a prior, the indices are part of the code.
        traced, _ = trace(log_likelihood, POINTS[0], min_size=100 * (name == "a triangle"))
        assert orders_a_sum(derivatives(log_likelihood), POINTS)
        assert not orders_a_sum(derivatives(traced), POINTS)
        found, expected = jax.jit(lambda x: (derivatives(traced)(x), derivatives(log_likelihood)(x)))(POINTS)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


def test_other_groups_share_the_code_and_indices_that_move_are_left_alone(card):
    def likelihood_for(group):
        return lambda x: jnp.sum(x[group] ** 2) + x[jnp.argsort(x)[:2]].sum()

    with jax_scope("float64", (card,)):
        first, second = (trace(likelihood_for(group), POINTS[0])[0] for group in (GROUP, 0 * GROUP))
        assert first.code == second.code
        expected = 24 * POINTS[0, 0] * np.eye(6)[0] + (POINTS[0] <= np.sort(POINTS[0])[1])
        np.testing.assert_allclose(jax.jit(jax.grad(second))(POINTS[0]), expected)


def test_a_function_applied_at_indices_is_kept(card):
    def log_likelihood(x):
        return x.at[np.array([0, 2])].apply(jnp.exp).sum()

    with jax_scope("float64", (card,)):
        traced, _ = trace(log_likelihood, POINTS[0])
        np.testing.assert_allclose(jax.jit(traced)(POINTS[0]), log_likelihood(jnp.asarray(POINTS[0])))


@jax.jit
def sums_by_place(places, entries):
    return Groups.of(places, 5).sums(entries)


@settings(max_examples=50)
@given(st.lists(st.integers(-1, 5), min_size=1, max_size=7), st.sampled_from([1.0, np.inf]))
def test_each_place_gets_its_own_entries_and_no_others(pattern, first):
    places, entries = np.resize(np.int32(pattern), 70), np.append(first, np.arange(69))
    expected = [entries[places == place].sum() for place in range(5)]
    np.testing.assert_array_equal(sums_by_place(places, entries), expected)


@pytest.mark.parametrize("name", ["brownian", pytest.param("alanine_dipeptide", marks=pytest.mark.slow)])
def test_the_built_in_targets_that_index_have_the_same_gradient_with_no_sort(name, card):
    target, found = nssbench.load_target(name), []
    points = target.reference(np.random.default_rng(0), 3)
    for device in ("cpu", "gpu"):
        prepared = api.prepare(target, "nss", {}, Options(device=device, precision="float64"))
        with prepared.scope():
            gradients = jax.vmap(jax.grad(prepared.model.traced.log_posterior))
            assert orders_a_sum(gradients, points) == (device == "cpu")
            found.append(np.asarray(jax.jit(gradients)(points)))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-9)
