"""A nested or tempered run stops between any two batches, and goes on as if it had not."""

import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench

pytestmark = pytest.mark.usefixtures("quick_compilation")

PRIOR = tfd.Sample(tfd.Normal(0.0, 1.0), 3)
TARGET = nssbench.Target(PRIOR, lambda x: -3 * jnp.sum((x - 0.5) ** 2))
NESTED, TEMPERED = {"num_live": 40, "num_delete": 10}, {"num_particles": 40}
# The settings, and the most evaluations of one batch after the first draws.
CASES = [
    ("nss", NESTED, 10),
    ("nss", NESTED | {"as_published": True, "slice_form": "blocks"}, 10),
    ("smc_hmc", TEMPERED, 40),
    pytest.param("ns_gmc", NESTED, 20, marks=pytest.mark.slow),
    pytest.param("smc_rw", TEMPERED, 40, marks=pytest.mark.slow),
    pytest.param("smc_waste_free", TEMPERED, 45, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("name", "settings", "batch"), CASES)
@pytest.mark.slow
def test_a_budget_holds_to_one_batch_and_changes_nothing_once_it_is_raised(name, settings, batch, tmp_path):
    unbroken, path = nssbench.run(TARGET, name, **settings), tmp_path / "run.zip"
    budgets = np.random.default_rng(0).integers(400, unbroken.likelihood_evals - batch, 12)
    for budget in np.sort(budgets).tolist():
        partial = nssbench.run(TARGET, name, max_evals=budget, checkpoint=path, **settings)
        assert partial.status == "budget" and budget <= partial.likelihood_evals < budget + batch
    resumed = nssbench.run(TARGET, name, checkpoint=path, **settings)
    for field in ("samples", "log_z", "log_z_error", "likelihood_evals", "gradient_evals", "diagnostics"):
        np.testing.assert_equal(getattr(resumed, field), getattr(unbroken, field))


@pytest.mark.parametrize("name", ["nss", "smc_ss"])
@pytest.mark.parametrize("budget", [1000, 1500])
def test_a_host_function_gets_no_more_than_its_budget_and_one_batch(name, budget):
    rows = []

    def log_likelihood(x):
        rows.append(len(x))
        return -(x**2).sum(axis=1)

    target = nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 10), nssbench.host_likelihood(log_likelihood))
    result = nssbench.run(target, name, max_evals=budget)
    assert result.status == "budget" and np.isfinite(result.log_z)
    assert budget <= sum(rows) == result.likelihood_evals <= budget + (100 if name == "nss" else 1000) + 64


def test_a_replay_keeps_to_the_budget_too():
    settings = NESTED | {"as_published": True, "replay": True}
    whole = nssbench.run(TARGET, "nss", **settings)
    for budget in (int(0.7 * whole.likelihood_evals), whole.likelihood_evals - 20):
        partial = nssbench.run(TARGET, "nss", max_evals=budget, **settings)
        assert (whole.status, partial.status) == ("ok", "budget")
        assert partial.likelihood_evals < budget + 10
