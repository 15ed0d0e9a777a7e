"""The chains' length that a run chooses, the folds that shape its moves, and the error that it states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.config import catalog, studies
from nssbench.model.model import Points
from nssbench.samplers.kernels.forgetting import TARGET_MEMORY, Length
from nssbench.samplers.kernels.kernel import Cloud, fit_clouds_apart
from nssbench.samplers.smc.tempering import check_forgetting

SIGMAS, NUM_CHAINS = 4, 20_000
UNIT = Cloud(np.zeros(1, "f"), np.eye(1, dtype="f"))


def stops(memory, gap=0.0):
    """The starts, middles and ends of autoregressive chains, in two modes that none of them leaves."""
    noise = np.random.default_rng(0).normal(size=(3, NUM_CHAINS))
    for row in (1, 2):
        noise[row] = memory * noise[row - 1] + np.sqrt(1 - memory**2) * noise[row]
    values = np.float32(noise + gap * (np.arange(NUM_CHAINS) % 2))
    return tuple(Points(row[:, None], np.zeros_like(row), row) for row in values)


@pytest.mark.parametrize("gap", [0, 100])
@pytest.mark.parametrize("memory", [0.0, 0.15, 0.5, 0.9])
def test_chains_grow_only_if_they_remember_within_their_mode(memory, gap):
    after = Length.shortest("float32")._replace(half=np.float32(3)).after(stops(memory, gap), UNIT, 100)
    # For the ranks of normal values, the jumps' sizes give this in place of the autocorrelation.
    of_ranks = [6 / np.pi * np.arcsin(value / 2) for value in (memory, memory**2)]
    expected = (1 - of_ranks[1]) / (1 - of_ranks[0]) - 1
    # Ranks come in 32 steps, which adds a little noise that is forgotten at once.
    assert after.memory == pytest.approx(expected, abs=SIGMAS * 2 / np.sqrt(NUM_CHAINS) + 0.1 * memory)
    assert (after.half > 3) == (memory > TARGET_MEMORY)


def test_chains_that_never_move_grow_to_the_limit():
    after = Length.shortest("float32").after(stops(1.0), UNIT, 3)
    assert (after.rounds, after.memory, after.is_longest) == (3, 1, True)


@settings(max_examples=6)
@given(st.integers(1, 23), st.integers(0, 99))
def test_no_chain_is_shaped_by_its_own_start(num_chains, seed):
    rng = np.random.default_rng(seed)
    positions, parents = rng.normal(size=(40, 2)), np.sort(rng.integers(0, 40, num_chains))
    chain, rows = rng.integers(num_chains), np.ones((num_chains, 2), "f")
    shaped = jax.jit(lambda positions: fit_clouds_apart(positions, jnp.asarray(parents)).colour(rows))
    moved = positions + 50 * (np.arange(40) == parents[chain])[:, None]
    np.testing.assert_allclose(shaped(moved)[chain], shaped(positions)[chain], rtol=1e-4)
    assert not np.allclose(shaped(2 * positions)[chain], shaped(positions)[chain])


def two_modes():
    """The narrow mode holds half of Z, and few of the points for much of a run."""
    centres, sds = np.float32([[-3], [3]]), np.float32([[0.3], [0.15]])

    def log_likelihood(x):
        return jax.nn.logsumexp(tfd.Normal(centres, sds).log_prob(x).sum(axis=1))

    prior = tfd.Sample(tfd.Uniform(-6.0, 6.0), 4)
    return nssbench.Target(prior, log_likelihood, precision="float32"), np.log(2 / 12**4)


@pytest.mark.parametrize(
    ("name", "sizes"), [("nss", {"num_live": 300, "num_delete": 60}), ("smc_rw", {"num_particles": 300})]
)
@pytest.mark.slow
def test_the_stated_error_matches_the_scatter_between_far_modes(name, sizes):
    (target, log_z), num_seeds = two_modes(), 30
    results = [nssbench.run(target, name, seed, **sizes) for seed in range(num_seeds)]
    scores = np.array([(result.log_z - log_z) / result.log_z_error for result in results])
    assert {result.settings["num_steps"] for result in results} == {None}
    assert abs(np.log(np.sqrt(np.mean(scores**2)))) < SIGMAS / np.sqrt(2 * num_seeds)
    ratios = np.exp([result.log_z - log_z for result in results])
    assert abs(ratios.mean() - 1) < SIGMAS * stats.sem(ratios) < 0.3


@pytest.mark.slow
def test_the_error_grows_to_the_scatter_of_chains_that_are_too_short():
    centre, num_seeds = np.full(6, 2.0, "f"), 30
    target = nssbench.Target(
        tfd.Sample(tfd.Normal(0.0, 1.0), 6), lambda x: -2 * jnp.sum((x - centre) ** 2), precision="float32"
    )
    results = [nssbench.run(target, "nss", seed, num_steps=4) for seed in range(num_seeds)]
    scatter = np.std([result.log_z for result in results], ddof=1)
    stated, of_volumes = np.mean([(r.log_z_error, r.diagnostics["volume_error"]) for r in results], axis=0)
    assert abs(np.log(scatter / stated)) < SIGMAS / np.sqrt(2 * num_seeds) < np.log(scatter / of_volumes)


def test_tempering_that_cannot_reach_a_funnels_neck_says_so():
    result = nssbench.run("neal_funnel10", "smc_irmh")
    assert result.log_z < -0.3 and "slow_chains" in [warning.code for warning in result.warnings]


@pytest.mark.slow
def test_a_mode_that_dies_out_for_want_of_moves_is_a_warning():
    result = nssbench.run("mog10", "smc_irmh", 1)
    assert result.log_z < nssbench.load_target("mog10").truth.log_z - 0.3
    assert "stuck_chains" in [warning.code for warning in result.warnings]


@pytest.mark.slow
def test_a_replay_of_the_temperatures_finds_the_evidence():
    target = nssbench.Target(tfd.Normal(0.0, 1.0), lambda x: -50 * x**2)
    result = nssbench.run(target, "smc_irmh", replay=True)
    assert abs(result.log_z + np.log(101) / 2) < SIGMAS * result.log_z_error < 0.3


def test_chains_that_forget_only_after_a_long_lag_are_a_warning():
    lagging, healthy = np.repeat([0.1, 0.5, 0.2], [10, 10, 3]), np.repeat([0.9, 0.2], [3, 20])
    assert [warning.code for warning in check_forgetting(lagging, True)] == ["slow_chains"]
    assert check_forgetting(healthy, True) == check_forgetting(lagging, False) == []


def test_the_published_algorithm_has_its_lengths_and_no_error_for_tempering():
    target, _ = two_modes()
    results = [nssbench.run(target, name, as_published=True, max_evals=1) for name in ("nss", "smc_rw")]
    assert [result.settings["num_steps"] for result in results] == [4, 20]
    assert results[1].log_z_error is None
    assert special.logsumexp(results[1].log_weights) == pytest.approx(0)


def test_the_papers_studies_run_the_published_algorithms():
    for name in studies.study_names(None):
        for cell in studies.load_study(name, "paper").manifest.cells:
            if "max_rounds" in catalog.entry("sampler", cell.sampler).defaults:
                assert cell.settings["as_published"], (name, cell.sampler)
