"""What is unsound about a run of our nested and SMC samplers is said, and where it can be, before the run."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.samplers.driver import memory
from nssbench.samplers.sampler import Sampler

pytestmark = pytest.mark.usefixtures("quick_compilation")


def observed_at(value, dimension=2, noise=0.1):
    """A standard normal prior with one observation of each parameter, and the true ln Z."""
    prior = tfd.Sample(tfd.Normal(0.0, 1.0), dimension)
    target = nssbench.Target(prior, lambda x: jnp.sum(tfd.Normal(x, noise).log_prob(value)))
    return target, dimension * stats.norm.logpdf(value, 0, np.hypot(1, noise))


def codes(result):
    return [warning.code for warning in result.warnings]


class Reached(Exception):
    """The run was about to compile."""


@pytest.fixture
def no_compiling(monkeypatch):
    def stop(*arguments):
        raise Reached

    monkeypatch.setattr(Sampler, "compile", stop)


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("sampler", "dimension", "settings", "message"),
    [
        ("nss", 100, {"num_live": 200}, "num_live=200 is too few for 100 dimensions"),
        ("nss", 1600, {}, "Use at least 6400"),
        ("smc_rw", 100, {"num_particles": 200}, "num_particles=200 is too few"),
        ("nss", 100, {}, ""),
    ],
)
def test_too_small_a_population_is_logged_before_anything_is_compiled(
    sampler, dimension, settings, message, caplog
):
    with pytest.raises(Reached):
        nssbench.run(observed_at(0.0, dimension)[0], sampler, **settings)
    assert message in caplog.text
    assert bool(message) == bool(caplog.text)


def test_that_warning_is_on_the_result_too():
    assert "small_population" in codes(nssbench.run(observed_at(0.0)[0], "nss", num_live=7, num_delete=1))


@pytest.mark.slow
def test_data_far_in_the_priors_tail_get_a_warning_until_the_chains_are_long_enough():
    small = {"num_live": 200, "num_delete": 20}
    far, log_z = observed_at(15.0)
    assert "prior_tail" in codes(nssbench.run(far, "nss", **small, as_published=True))
    assert codes(nssbench.run(observed_at(1.0)[0], "nss", **small)) == []
    result = nssbench.run(far, "nss", **small)
    assert codes(result) == []
    # The information is about 225 nats.
    assert result.log_z == pytest.approx(log_z, abs=4 * np.sqrt(225 / 200))


def test_annealed_importance_sampling_warns_of_weights_with_a_heavy_tail():
    target, _ = observed_at(2.0, dimension=6)
    result = nssbench.run(target, "ais", target_ess=0.01, num_steps=1)
    assert "heavy_tailed_weights" in codes(result)


@pytest.mark.usefixtures("no_compiling")
def test_a_budget_does_not_let_through_a_population_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: 32e9)
    with pytest.raises(nssbench.UsageError, match="Use a smaller population"):
        nssbench.run(observed_at(0.0)[0], "nss", num_live=10**8, max_seconds=5)


@pytest.mark.parametrize(
    ("groups", "limit_file"),
    [
        ("0::/job/step\n", "job/memory.max"),
        ("4:memory:/job/step\n3:cpu,cpuacct:/\n0::/\n", "memory/job/memory.limit_in_bytes"),
        # A container sees its own group as the root, under the name that the host gave it.
        ("4:memory:/docker/abc\n", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_or_of_its_parent_is_the_memory(
    groups, limit_file, tmp_path, monkeypatch
):
    for name, text in {"own": groups, "job/step/memory.max": "max\n", limit_file: "5000\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    assert memory.host_bytes() == 5000
