"""costly=True and planned_evals: few calls, and the truth whatever the emulator does."""

import logging
import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import special, stats

import nssbench
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.modes.known import KnownModes, Top
from nssbench.samplers.plus.modes.peaks import Peak, refined
from nssbench.samplers.plus.proposals import emulator
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.gaussian import Gaussian
from nssbench.samplers.plus.proposals.mixture import fit_mixture
from nssbench.samplers.plus.proposals.network import Network

BOX = stats.uniform(np.full(3, -10), 20)
MEANS, WIDTHS, MASSES = np.array([[-4.0, 0, 2], [5, 3, -3]]), np.array([[0.6], [0.3]]), np.array([0.7, 0.3])
LOG_Z = -3 * math.log(20)


class Peaks:
    """Two normal peaks on the host, which count their calls and may fail at one."""

    def __init__(self, fails_at=math.inf):
        self.calls, self.fails_at = 0, fails_at

    def __call__(self, rows):
        if self.calls + len(rows) > self.fails_at:
            raise KeyboardInterrupt
        self.calls += len(rows)
        return special.logsumexp(
            stats.norm.logpdf(rows[:, None], MEANS, WIDTHS).sum(axis=2), axis=1, b=MASSES
        )


def on_host(function):
    return nssbench.Target(BOX, nssbench.host_likelihood(function))


def codes(run):
    return [warning.code for warning in run.warnings]


@pytest.fixture(scope="module", autouse=True)
def brief_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "TRAINING_STEPS", 100)
        yield


@pytest.fixture(scope="module")
def whole():
    return nssbench.run(on_host(peaks := Peaks()), costly=True), peaks.calls


def test_a_costly_run_weighs_both_modes_in_few_real_calls(whole):
    run, calls = whole
    assert (run.status, run.warnings, run.diagnostics["first_stage"]) == ("ok", [], "emulated")
    assert abs(run.log_z - LOG_Z) < 4 * run.log_z_error <= 4 * tuning.COSTLY_TOLERANCE
    modes = run.modes()
    assert np.all(np.abs(modes.log_z - LOG_Z - np.log(MASSES)) < 4 * modes.log_z_error)
    assert run.likelihood_evals == calls < 30_000
    np.testing.assert_allclose(run.log_likelihood, Peaks()(run.samples))


@pytest.mark.slow
def test_an_interrupted_run_pays_for_no_call_twice(whole, tmp_path):
    peaks, options = Peaks(whole[1] // 2), {"costly": True, "checkpoint": tmp_path / "run.zip"}
    with pytest.raises(KeyboardInterrupt):
        nssbench.run(target := on_host(peaks), **options)
    peaks.fails_at = math.inf
    assert nssbench.run(target, **options).log_z == whole[0].log_z
    # The function is checked again, at fewer points than one batch has.
    assert peaks.calls - whole[1] < tuning.PLAN_MARGIN


def test_an_emulator_that_is_wrong_costs_calls_and_not_the_truth(whole, monkeypatch):
    def misled(network, inputs, values, num_steps):
        return network._replace(biases=[*network.biases[:-1], jnp.full_like(network.biases[-1], 0.7)])

    monkeypatch.setattr(emulator, "train", misled)
    run = nssbench.run(on_host(Peaks()), costly=True)
    assert codes(run) == ["not_emulated"]
    assert abs(run.log_z - LOG_Z) < 4 * run.log_z_error <= 4 * tuning.COSTLY_TOLERANCE
    assert run.likelihood_evals > whole[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["steps", "holes", "angles"])
def test_likelihoods_that_are_hard_to_emulate(kind):
    if kind == "angles":
        prior = stats.uniform(np.zeros(3), 2 * np.pi)
        target = nssbench.Target(prior, lambda x: 30 * (jnp.cos(x) - 1).sum(), periodic=[0, 1, 2])
        log_z = 3 * math.log(special.i0e(30))
    elif kind == "steps":
        target = nssbench.Target(BOX, lambda x: norm.logpdf(jnp.round(x)).sum())
        log_z = LOG_Z + 3 * math.log(stats.norm.pdf(np.arange(-9, 10)).sum())
    else:
        target = nssbench.Target(
            BOX, lambda x: jnp.where(jnp.sin(9 * x[0]) > 0, norm.logpdf(x).sum(), -jnp.inf)
        )
        log_z = LOG_Z - math.log(2)
    run = nssbench.run(target, costly=True, gradients=False)
    assert set(codes(run)) <= {"not_emulated"}
    assert abs(run.log_z - log_z) < 4 * run.log_z_error <= 4 * tuning.COSTLY_TOLERANCE


def test_a_likelihood_that_forbids_most_of_the_prior():
    target = nssbench.Target(
        BOX, lambda x: jnp.where(jnp.all(jnp.diff(x) > 0), norm.logpdf(x).sum(), -jnp.inf)
    )
    run = nssbench.run(target, costly=True, gradients=False, tolerance=0.1)
    assert abs(run.log_z - LOG_Z + math.log(6)) < 4 * run.log_z_error < 0.4


def test_a_correlated_peak_gets_its_whole_volume_with_no_gradient():
    law = stats.multivariate_normal(np.ones(4), 0.95 + 0.05 * np.eye(4))
    device = SimpleNamespace(dimension=4, dtype=np.dtype(float))
    device.log_posterior = lambda rows: np.atleast_1d(law.logpdf(rows))
    narrow = Gaussian.of(np.zeros(4), np.full(4, 0.25), device.dtype)
    height = law.logpdf(narrow.mean)
    peak = Peak(narrow, height, height - narrow.log_density(narrow.mean[None])[0])
    assert refined(np.random.default_rng(0), device, peak).log_mass == pytest.approx(0, abs=1e-8)


def test_screening_picks_the_starts_that_lie_in_an_unknown_modes_basin():
    rng, widths = np.random.default_rng(0), np.array([1.0, 1.3, 0.6])[:, None, None]
    means, domain = rng.uniform(-30, 30, (3, 1, 8)), Domain(np.zeros(8), [])

    def heights(rows):
        return stats.norm.logpdf(rows, means, widths).sum(axis=2)

    known = KnownModes(SimpleNamespace(log_posterior=lambda rows: heights(rows).max(axis=0)), domain, None)
    draws = (means + widths * rng.normal(size=(3, 100, 8)))[:2]
    known.mixture = fit_mixture(np.vstack(draws), np.repeat([0, 1], 100), domain)
    known.tops = [Top(rows[0], heights(rows[:1]).max(), 0) for rows in draws]
    candidates = rng.uniform(-40, 40, (4000, 8))
    everywhere, picked = (
        np.sum(heights(rows).argmax(axis=0) == 2) for rows in (candidates, known.strangest(candidates, 250))
    )
    assert picked > 0.8 * everywhere > 5


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_network_keeps_its_values_in_a_new_frame(seed):
    rng = np.random.default_rng(seed)
    network, matrix, shift, rows = (
        Network.random(rng, 3),
        *(rng.normal(size=each) for each in [(3, 3), 3, (5, 3)]),
    )
    np.testing.assert_allclose(network.after(matrix, shift)(rows), network(rows @ matrix + shift), 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("evals", "first_stage"), [(16_000, "emulated"), pytest.param(150_000, "nested", marks=pytest.mark.slow)]
)
def test_a_plan_is_kept_and_a_tight_one_uses_the_emulator(evals, first_stage):
    run = nssbench.run(on_host(peaks := Peaks()), planned_evals=evals)
    assert (run.status, run.warnings, run.diagnostics["first_stage"]) == ("ok", [], first_stage)
    assert 0.4 * evals < peaks.calls <= evals
    assert abs(run.log_z - LOG_Z) < 4 * run.log_z_error < 0.3


def test_too_small_a_plan_is_refused_before_sampling():
    with pytest.raises(nssbench.UsageError, match="Give at least 7,500"):
        nssbench.run(on_host(Peaks(tuning.PLAN_MARGIN)), planned_evals=4000)


@pytest.mark.parametrize(("seconds", "count"), [(0, 0), (2e-3, 1)])
def test_a_slow_likelihood_gets_one_line_of_advice(seconds, count, monkeypatch, caplog):
    def slow(rows):
        clock[0] += seconds * len(rows)
        return Peaks()(rows)

    clock = [0.0]
    monkeypatch.setattr("nssbench.samplers.plus.advice._now", lambda: clock[0])
    with caplog.at_level(logging.WARNING):
        nssbench.run(on_host(slow), max_evals=5000)
    assert caplog.text.count("costly=True") == count
