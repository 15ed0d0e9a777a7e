"""Results in pandas, ArviZ and anesthetic, checked with those libraries."""

import dataclasses
import math
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import nssbench
from nssbench.errors import MissingPackage, UsageError
from nssbench.metrics.evidence import NestedRun, evidence, live_counts
from nssbench.metrics.weights import kish_ess
from nssbench.result import Result

NAMES = ["mu", "z[0]", "z[1]"]
NUM_LIVE, NUM_DELETE, RATE = 500, 50, 200.0


def perfect_run(allowed=1.0, outside=-np.inf):
    """Exact nested sampling of ln L = -RATE u for a uniform u, and ln L = `outside` beyond `allowed`."""
    rng = np.random.default_rng(0)

    def log_likelihood(u):
        return np.where(u < allowed, -RATE * u, outside)

    live, births, dead = rng.random(NUM_LIVE), np.full(NUM_LIVE, -np.inf), []
    for _ in range(100):
        doomed = np.argsort(-live)[:NUM_DELETE]
        dead.append([live[doomed], births[doomed]])
        edge = live[doomed].min()
        live[doomed], births[doomed] = min(edge, allowed) * rng.random(NUM_DELETE), log_likelihood(edge)
    u, birth = np.concatenate([*dead, [live, births]], axis=1)
    run = NestedRun(log_likelihood(u), birth, NUM_LIVE)
    estimate = evidence(run)
    arrays = {"log_likelihood": run.death, "log_likelihood_birth": birth, "num_initial": np.array(NUM_LIVE)}
    samples, ess = np.outer(u, [1, 2, 3]), kish_ess(estimate.log_weights)
    return run, Result(samples, estimate.log_weights, ess, *estimate[:2], names=NAMES, arrays=arrays)


RUN, RESULT = perfect_run()
MEANS = np.exp(RESULT.log_weights) @ RESULT.samples


def test_pandas():
    frame = RESULT.to_pandas()
    assert list(frame) == [*NAMES, "log_weight"]
    assert_allclose(np.average(frame[NAMES], axis=0, weights=np.exp(frame.log_weight)), MEANS)


@pytest.mark.parametrize(("allowed", "outside"), [(1.0, -np.inf), (0.1, -np.inf), (0.1, -1e30), (0.3, -99.0)])
def test_anesthetic_finds_our_ln_z(allowed, outside):
    run, result = perfect_run(allowed, outside)
    samples = result.to_anesthetic()
    assert result.log_z == approx(-math.log(RATE), abs=4 * result.log_z_error)
    assert_array_equal(samples.nlive, live_counts(run))
    assert_array_equal(samples.recompute().nlive, live_counts(run))
    # It shrinks the volume by n / (n + 1) where we take exp(-1 / n). That is the whole difference.
    counts = live_counts(run)
    gaps = np.cumsum(1 / counts - np.log1p(1 / counts))
    gap = np.exp(result.log_weights[np.argsort(run.death)]) @ gaps
    assert samples.logZ() == approx(result.log_z, abs=gap + 1 / NUM_LIVE)
    assert samples.logZ() == approx(result.log_z, abs=result.log_z_error / 10)
    assert_allclose(samples[NAMES].mean(), np.exp(result.log_weights) @ result.samples, rtol=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {"arrays": {}},
        {"arrays": RESULT.arrays | {"nested_samples": -RESULT.samples}},
        {"diagnostics": {"first_stage": "tempered"}},
        {"log_z": RESULT.log_z + 1},
    ],
    ids=["no births", "a bridge", "births that were laid out", "another estimate"],
)
def test_an_export_of_any_other_run_gives_its_own_ln_z_or_refuses(changes):
    result = dataclasses.replace(RESULT, **changes)
    samples = pickle.loads(pickle.dumps(result.to_anesthetic()))
    assert list(samples) == NAMES
    assert_allclose(samples.mean(), MEANS)
    assert samples.logZ() == result.log_z
    np.random.seed(0)
    draws = samples.logZ(10_000)
    assert [draws.mean(), draws.std()] == approx(
        [result.log_z, result.log_z_error], abs=result.log_z_error / 25
    )
    for refused in (result.nested_run, samples.stats, lambda: samples.logZ(beta=0.5)):
        with pytest.raises(UsageError, match=r"no nested run.*nss"):
            refused()


def test_anesthetic_gets_no_ln_z_from_a_run_that_has_none():
    assert not hasattr(dataclasses.replace(RESULT, arrays={}, log_z=None).to_anesthetic(), "logZ")


@pytest.mark.parametrize(
    ("names", "exported"),
    [
        (["a/x", "a/y", "[Fe/H]"], ["a.x", "a.y", "[Fe.H]"]),
        (["a/x", "a.x", "a.x_"], ["a.x__", "a.x", "a.x_"]),
        (["chain", "draw", "."], ["chain_", "draw_", "._"]),
        (["z[0]", "z_dim_0", "z"], ["z", "z_dim_0_", "z_"]),
    ],
)
def test_arviz_gets_every_parameter_whatever_its_name(names, exported):
    samples = np.arange(60.0).reshape(20, 3)
    posterior = Result(samples, np.zeros(20), 1.0, names=names).to_arviz().posterior
    assert set(posterior.data_vars) == set(exported)
    assert_array_equal([posterior[name].values.ravel() for name in exported], samples.T)


def test_a_parameter_does_not_take_the_place_of_a_library_s_own_column():
    result = dataclasses.replace(RESULT, names=["logL", "nlive", "log_weight"])
    assert_array_equal(result.to_pandas()[["logL", "nlive", "log_weight_"]], RESULT.samples)
    assert_array_equal(result.to_pandas()["log_weight"], RESULT.log_weights)
    assert_array_equal(
        result.to_anesthetic()[["logL_", "nlive_", "log_weight"]], RESULT.to_anesthetic()[NAMES]
    )


def test_arviz_gets_equally_weighted_draws():
    import arviz

    data = RESULT.to_arviz()
    assert data.posterior["z"].shape == (1, round(RESULT.ess), 2)
    summary = arviz.summary(data, kind="stats", round_to="none")
    assert list(summary.index) == NAMES
    # An exponential's standard deviation is its mean.
    assert_allclose(summary["mean"], MEANS, rtol=4 / math.sqrt(RESULT.ess))


def test_arviz_gets_chains_in_their_order():
    samples = np.arange(60.0).reshape(20, 3)
    chains = Result(
        samples, np.full(20, -np.log(20)), 1.0, names=["a[1]", "a[2]", "b"], settings={"num_chains": 2}
    )
    assert_array_equal(chains.to_arviz().posterior["a[2]"], samples[:, 1].reshape(2, 10))


@pytest.mark.parametrize("package", ["pandas", "arviz", "anesthetic"])
def test_a_missing_library_is_named(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(MissingPackage, match=f"pip install {package}"):
        getattr(RESULT, f"to_{package}")()


def test_a_result_gives_its_nested_run():
    assert evidence(RESULT.nested_run()).log_z == RESULT.log_z


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
def test_arviz_sees_the_correlation_within_the_default_sampler_s_chains():
    import arviz

    result = nssbench.run("eight_schools", tolerance=0.003)
    data = result.to_arviz()
    assert min(data.posterior.sizes["chain"], data.posterior.sizes["draw"]) >= 12
    # As one chain, neighbouring rows were independent, and the ESS came out up to four times too high.
    assert 0.5 < float(arviz.ess(data).to_array().min()) / result.ess < 2
