"""The evaluations that a sampler reports, against a count kept by the likelihood itself."""

import jax.numpy as jnp
import pytest
from tensorflow_probability.substrates import jax as tfp

import nssbench

pytestmark = pytest.mark.usefixtures("quick_compilation")

NESTED = {"num_live": 12, "termination": 0.0}


@pytest.fixture(autouse=True)
def no_check_of_rounding(monkeypatch):
    """That check evaluates the likelihood after the run, and is no part of it."""
    monkeypatch.setattr("nssbench.runners.api.rounding_faults", lambda *arguments: [])


@pytest.fixture(scope="module")
def run_and_count(counted):
    likelihood = counted(lambda x: -2 * jnp.sum(x**2))
    target = nssbench.Target(tfp.distributions.Normal([0.0, 0.0], 1.0), likelihood)

    def run(name, **settings):
        likelihood.take_count()
        return nssbench.run(target, name, **settings), likelihood.take_count()

    return run


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("nss", NESTED | {"num_delete": 1}),
        pytest.param("smc_rw", {"num_particles": 10, "num_steps": 3, "replay": True}, marks=pytest.mark.slow),
        ("smc_hmc", {"num_particles": 10}),
        pytest.param("smc_waste_free", {"num_particles": 4, "num_steps": 2}, marks=pytest.mark.slow),
        pytest.param("adjusted_mclmc", {"num_draws": 10, "num_warmup": 10}, marks=pytest.mark.slow),
        pytest.param("nuts", {"num_draws": 10, "num_warmup": 10}, marks=pytest.mark.slow),
    ],
)
def test_every_evaluation_is_counted(name, settings, run_and_count, monkeypatch):
    # The counter is compiled once for each row of a batch.
    monkeypatch.setattr("nssbench.samplers.chains.loop.NUM_PRIOR_DRAWS", 10)
    # The check of the gradient is no part of a run.
    monkeypatch.setattr("nssbench.samplers.sampler.check_gradient_values", lambda model: None)
    result, calls = run_and_count(name, **settings)
    assert result.likelihood_evals == calls


def test_idle_lanes_of_a_batch_are_counted_apart(run_and_count):
    result, calls = run_and_count("nss", **NESTED, num_delete=4)
    assert calls == result.diagnostics["lane_evals"]
    # A slice step needs both ends of its bracket and a point between.
    assert 3 * result.diagnostics["slice_steps"] < result.likelihood_evals < calls
