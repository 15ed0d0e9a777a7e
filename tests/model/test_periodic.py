"""Periodic parameters, with a narrow peak on the bounds of their prior."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.model.arcs import Arcs
from nssbench.runners.models import model_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

NUM_ANGLES, SHARPNESS, SIGMAS = 6, 50.0, 4
TURN = tfd.Uniform(0.0, 2 * math.pi)
# The phase is periodic and free, and the rate is bounded and not periodic.
PRIOR = tfd.JointDistributionNamed(
    {"angles": tfd.Sample(TURN, NUM_ANGLES), "phase": tfd.Uniform(-1.0, 0.5), "rate": tfd.Exponential(1.0)}
)
TARGET = nssbench.Target(
    PRIOR, lambda x: SHARPNESS * (jnp.cos(x["angles"]) - 1).sum() - x["rate"], periodic=["angles", "phase"]
)
LOG_Z = NUM_ANGLES * math.log(special.i0e(SHARPNESS)) + math.log(0.5)


@pytest.mark.parametrize(
    ("sampler", "settings"),
    [
        ("nss", {"num_steps": 16, "num_live": 500, "num_delete": 250}),
        pytest.param("smc_irmh", {"num_steps": 30}, marks=pytest.mark.slow),
        ("nss_plus", {}),
        pytest.param("smc_hmc", {}, marks=pytest.mark.slow),
        pytest.param("nuts", {"num_draws": 2000}, marks=pytest.mark.slow),
        pytest.param("slice", {"num_draws": 200_000}, marks=pytest.mark.slow),
        pytest.param("parallel_tempering", {}, marks=pytest.mark.slow),
    ],
)
def test_a_peak_across_the_bounds_is_one_mode(sampler, settings):
    """Undeclared, it would be 64 modes."""
    result = nssbench.run(TARGET, sampler, **settings)
    assert result.warnings == []
    if result.log_z is not None:
        error = result.log_z_error or math.sqrt(result.diagnostics["steps"] * 0.11 / 1000)
        assert abs(result.log_z - LOG_Z) < SIGMAS * error < 1
    assert result.diagnostics.get("num_modes", 1) < 1.1
    angles, (phase, rate) = result.samples[:, :NUM_ANGLES], result.samples[:, NUM_ANGLES:].T
    assert 0 <= angles.min() <= angles.max() <= np.float32(2 * math.pi)
    assert -1 <= phase.min() <= phase.max() <= 0.5
    weights, tolerance = np.exp(result.log_weights), SIGMAS / math.sqrt(min(result.ess, 1000))
    for values, exact in [
        *((column, stats.bernoulli(0.5)) for column in (angles < math.pi).T),
        (phase, stats.uniform(-1, 1.5)),
        (rate, stats.expon(scale=0.5)),
    ]:
        assert abs(weights @ values - exact.mean()) < tolerance * exact.std()


def test_the_unconstrained_twin_has_the_priors_density_on_every_turn():
    prior = {"angle": tfd.VonMises(1.0, 2.0), "shares": tfd.Dirichlet([1.0, 1.0, 1.0]), "time": TURN}
    model, _ = model_of(nssbench.Target(prior, lambda x: 0.0, periodic=["angle", "time"]), "float32")
    base = jnp.array([0.3, 0.1, -0.2, 5.0])
    for angle, turns in [(0.3, 1), (-3.0, -2), (2.0, 0)]:
        point = base.at[0].set(angle) + 2 * math.pi * turns * jnp.array([1, 0, 0, 1])
        change = model.unrolled.log_prior(point) - model.unrolled.log_prior(base)
        assert change == pytest.approx(2 * (math.cos(angle - 1) - math.cos(0.3 - 1)), abs=1e-4)
        np.testing.assert_allclose(model.unrolled.to_sample(point)[::4], [angle, 5.0], atol=1e-4)


@given(strategies.floats(-1e3, 1e3), strategies.floats(0.1, 100), strategies.floats(0, 1))
def test_a_cluster_is_folded_into_one_piece_inside_its_arc(start, period, centre):
    arcs = Arcs(np.float32([start, 0]), np.float32([period, 0]))
    turns = (centre + np.linspace(-0.1, 0.1, 9)) % 1
    positions = np.float32(np.stack([start + period * turns, 1e3 * turns], axis=1))
    cut = jax.device_get(arcs.around(positions))
    folded = cut.fold(positions)
    assert np.ptp(folded[:, 0]) == pytest.approx(0.2 * period, abs=0.01 * period)
    np.testing.assert_array_equal(folded[:, 1], positions[:, 1])
    assert (cut.restrict(folded, 0.0) == 0).all()
    assert np.isneginf(cut.restrict(folded + arcs.period, 0.0)).all()


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        (["angels"], "Did you mean 'angles"),
        ("phase", "Give a list"),
        ([8], "columns from 0 to 7"),
        ([True], "Give names"),
        (["rate"], "rate is declared periodic, but its prior has no two fixed bounds"),
    ],
)
def test_a_bad_declaration_is_refused(periodic, message):
    with pytest.raises(nssbench.UsageError, match=message):
        nssbench.run(nssbench.Target(PRIOR, TARGET.log_likelihood, periodic=periodic), "nss")


def test_periodic_entries_may_share_an_array_with_entries_of_any_bounds():
    low, high = np.array([0, 0, -np.inf, -np.inf, 1.0]), np.array([6, np.inf, 2, np.inf, 3.0])
    prior = tfd.Independent(tfd.TruncatedNormal(np.ones(5), 1.5 * np.ones(5), low, high), 1)
    result = nssbench.run(nssbench.Target(prior, lambda x: -x[1:].sum(), periodic=[0]))
    laws = [stats.truncnorm((a - 1) / 1.5, (b - 1) / 1.5, 1, 1.5) for a, b in zip(low, high, strict=True)]
    expected = sum(math.log(law.expect(lambda x: math.exp(-max(x, -50)))) for law in laws[1:])
    assert abs(result.log_z - expected) < SIGMAS * result.log_z_error < 0.1
