"""The outer loop and the evidence, with an exact constrained sampler in place of a Markov chain.

A point is the prior volume X that its contour encloses, in a unit ball of six dimensions.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from nssbench.metrics.evidence import NestedRun, evidence, live_counts, log_live_share, merge
from nssbench.metrics.weights import kish_ess, resample
from nssbench.model.keys import make_key
from nssbench.model.model import Model
from nssbench.samplers.driver.loop import cost_of, once
from nssbench.samplers.driver.program import Control, Program
from nssbench.samplers.kernels.kernel import Kernel
from nssbench.samplers.nested.loop import nested_sampling

pytestmark = pytest.mark.usefixtures("quick_compilation")

NUM_LIVE, NUM_RUNS, TERMINATION = 100, 120, -3.0
DIMENSION, SD = 6, 0.15
SIGMAS = 4


class Gaussian:
    def log_likelihood(self, volume):
        return -0.5 * volume ** (2 / DIMENSION) / SD**2

    def volume_above(self, level):
        return (-2 * SD**2 * level) ** (DIMENSION / 2)

    def log_z(self, beta=1.0):
        half, rate = DIMENSION / 2, beta / (2 * SD**2)
        return special.gammaln(half + 1) - half * np.log(rate) + np.log(special.gammainc(half, rate))


class Excluded(Gaussian):
    """Zero likelihood on 80% of the prior, which leaves the evidence nearly whole."""

    def log_likelihood(self, volume):
        return jnp.where(volume < 0.2, super().log_likelihood(5 * volume), -jnp.inf)

    def volume_above(self, level):
        return jnp.minimum(super().volume_above(level), 1.0) / 5

    def log_z(self, beta=1.0):
        return super().log_z(beta) - np.log(5)


class Terraces:
    """Five plateaus, each enclosing a third of the last one's volume. Every point is tied."""

    def log_likelihood(self, volume):
        return 2 * jnp.minimum(jnp.floor(-jnp.log(volume) / np.log(3).item()), 4)

    def volume_above(self, level):
        return 3 ** -(level / 2 + 1)

    def log_z(self):
        steps = np.arange(5)
        return np.log(np.exp(2 * steps) @ -np.diff(3.0**-steps, append=0))


@cache
def exact_runs(problem_type, num_delete):
    problem = problem_type()
    model = Model(
        dimension=1,
        dtype=np.dtype("float32"),
        sample_prior=lambda key: 1 - jax.random.uniform(key, (1,)),
        log_prior=lambda point: jnp.zeros(()),
        likelihood=lambda point: problem.log_likelihood(point[0]),
    )

    def move(model, key, parents, density, cloud, tuning):
        # Clear of the edge, where rounding could put a point on the wrong side.
        fractions = jax.random.uniform(key, parents.position.shape, minval=1e-7, maxval=1 - 1e-5)
        positions = fractions * problem.volume_above(density.threshold)
        loop = once(lambda _: model.evaluate(positions)[0], cost_of(num_delete), parents)
        return loop.then(lambda children: (children, tuning, {}))

    class Exact:
        def build(self, model):
            return nested_sampling(
                model, Kernel(partial(move, model)), NUM_LIVE, num_delete, TERMINATION, False
            )

    program = Program(Exact(), model)
    return [program.analyse(program.run(make_key(seed), Control())) for seed in range(NUM_RUNS)]


def as_run(result):
    arrays = result.arrays
    return NestedRun(arrays["log_likelihood"], arrays["log_likelihood_birth"], int(arrays["num_initial"]))


def assert_unbiased_and_calibrated(estimates, truth):
    log_z, errors = np.transpose(estimates)
    scatter = log_z.std(ddof=1)
    assert abs(log_z.mean() - truth) < SIGMAS * scatter / np.sqrt(len(log_z))
    assert abs(np.log(scatter / errors.mean())) < SIGMAS / np.sqrt(2 * len(log_z))


@pytest.mark.parametrize(
    ("problem", "num_delete"),
    [(Gaussian, 1), (Gaussian, 10), (Gaussian, 50), (Excluded, 10), (Terraces, 10), (Terraces, 50)],
)
@pytest.mark.slow
def test_log_z_is_unbiased_and_its_error_calibrated(problem, num_delete):
    results = exact_runs(problem, num_delete)
    assert {result.status for result in results} == {"ok"}
    assert_unbiased_and_calibrated([(run.log_z, run.log_z_error) for run in results], problem().log_z())


@pytest.mark.parametrize(("problem", "num_delete"), [(Gaussian, 1), (Gaussian, 50), (Excluded, 10)])
def test_a_run_stops_at_the_first_step_that_meets_the_termination(problem, num_delete):
    shares = np.array([log_live_share(as_run(result)) for result in exact_runs(problem, num_delete)])
    # One step shrinks the volume by this much. The last live points' own volumes are uncertain by 5%.
    one_step = -np.log1p(-num_delete / NUM_LIVE)
    assert shares.max() < TERMINATION + 0.05
    assert shares.min() > TERMINATION - one_step - 0.1


def test_weights_give_the_posterior_mean():
    # Under the posterior, -2 ln L is χ² with DIMENSION degrees of freedom.
    means = [np.exp(run.log_weights) @ run.arrays["log_likelihood"] for run in exact_runs(Gaussian, 50)]
    assert abs(np.mean(means) + DIMENSION / 2) < SIGMAS * np.std(means) / np.sqrt(NUM_RUNS)


@pytest.mark.parametrize("problem", [Gaussian, Excluded, Terraces])
def test_merged_runs_are_as_good_as_one_large_run(problem):
    results = exact_runs(problem, 10)
    merged = evidence(merge([as_run(result) for result in results]))
    assert abs(merged.log_z - problem().log_z()) < SIGMAS * merged.error
    # An error from 100 paths is itself uncertain by 7%.
    expected = np.mean([result.log_z_error for result in results]) / np.sqrt(NUM_RUNS)
    assert merged.error == pytest.approx(expected, rel=SIGMAS * 0.07)


@pytest.mark.parametrize(("problem", "beta"), [(Gaussian, 0.2), (Gaussian, 1.5), (Excluded, 0.5)])
def test_reweighting_matches_the_closed_form(problem, beta):
    tempered = evidence(merge([as_run(result) for result in exact_runs(problem, 10)]), beta)
    assert tempered.error < 0.03
    assert abs(tempered.log_z - problem().log_z(beta)) < SIGMAS * tempered.error


def test_at_zero_beta_the_evidence_is_the_prior_mass_of_positive_likelihood():
    prior = evidence(merge([as_run(result) for result in exact_runs(Excluded, 10)]), beta=0.0)
    assert abs(prior.log_z - np.log(0.2)) < SIGMAS * prior.error < 0.1


def test_agrees_with_anesthetic():
    anesthetic = pytest.importorskip("anesthetic")
    run = merge([as_run(result) for result in exact_runs(Gaussian, 50)[:10]])
    theirs = anesthetic.NestedSamples(logL=run.death.astype(float), logL_birth=run.birth.astype(float))
    ours, counts = evidence(run), live_counts(run)
    np.testing.assert_array_equal(counts, theirs.nlive)
    # It shrinks by n/(n + 1) at a death, and we by exp(-1/n): apart by 1/2n for each of about five nats.
    assert ours.log_z == pytest.approx(theirs.logZ(), abs=5 / counts.mean())
    np.random.seed(0)
    assert ours.error == pytest.approx(theirs.logZ(200).std(), rel=SIGMAS * 0.09)


def test_a_float32_run_gets_a_float64_evidence():
    run = as_run(exact_runs(Gaussian, 10)[0])
    narrow = run._replace(death=run.death + np.float32(1e4), birth=run.birth + np.float32(1e4))
    wide = narrow._replace(death=narrow.death.astype(float), birth=narrow.birth.astype(float))
    assert narrow.death.dtype == np.float32
    found = evidence(narrow)
    assert found.log_z == evidence(wide).log_z != float(np.float32(found.log_z))
    assert special.logsumexp(found.log_weights) == pytest.approx(0, abs=1e-10)


def test_live_counts_unroll_a_batch_and_a_plateau():
    # Of four points, two die together at 2; one child and an older point then tie at 3.
    run = NestedRun(np.array([1.0, 2, 3, 5, 3, 4]), np.array([-np.inf] * 4 + [2.0, 2]), 4)
    assert live_counts(run).tolist() == [4, 3, 4, 3, 2, 1]


@st.composite
def small_runs(draw):
    """Runs over whole-number levels, so with many ties, and zero likelihood in place of the lowest."""
    num_live = draw(st.integers(2, 6))
    live = [
        (level, -np.inf)
        for level in draw(st.lists(st.integers(0, 4), min_size=num_live - 1, max_size=num_live - 1))
    ]
    live, dead = [(level or -np.inf, birth) for level, birth in [*live, (5, -np.inf)]], []
    for rise in draw(st.lists(st.integers(1, 4), max_size=12)):
        live.sort()
        dead.append(live.pop(0))
        live.append((max(dead[-1][0], 0) + rise, dead[-1][0]))
    return NestedRun(*np.array(dead + live, float).T, num_live)


@settings(max_examples=25)
@given(small_runs(), st.integers(-(10**7), 10**7))
def test_shifting_the_likelihood_shifts_log_z_only(run, shift):
    plain, shifted = evidence(run), evidence(run._replace(death=run.death + shift, birth=run.birth + shift))
    assert shifted.log_z - shift == pytest.approx(plain.log_z, abs=1e-7)
    assert shifted.error == pytest.approx(plain.error, abs=1e-7)
    np.testing.assert_allclose(shifted.log_weights, plain.log_weights, atol=1e-7)


@settings(max_examples=25)
@given(small_runs(), small_runs(), small_runs())
def test_the_order_of_merging_changes_nothing(first, second, third):
    flat, nested = merge([first, second, third]), merge([third, merge([second, first])])
    assert live_counts(flat).min() >= 1
    assert evidence(flat)[:2] == evidence(nested)[:2]


@settings(max_examples=15)
@given(st.integers(1, 50), st.floats(-1e3, 1e3))
def test_a_constant_likelihood_is_its_own_evidence(size, level):
    found = evidence(NestedRun(np.full(size, level), np.full(size, -np.inf), size))
    assert found.log_z == pytest.approx(level, abs=1e-9)
    assert found.error < 1e-9


def test_kish_ess():
    assert kish_ess(np.log([1, 1, 2]) + 1000) == pytest.approx(16 / 6)
    assert kish_ess(np.array([0, 0, -np.inf])) == pytest.approx(2)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=20).filter(any), st.integers(1, 200))
def test_resampling_repeats_each_row_as_its_weight_demands(weights, size):
    with np.errstate(divide="ignore"):
        rows = resample(np.random.default_rng(0), np.arange(len(weights)), np.log(weights), size)
    repeats = np.bincount(rows.astype(int), minlength=len(weights))
    assert np.abs(repeats - size * np.array(weights) / sum(weights)).max() < 1


def test_leaving_out_negligible_points_does_not_change_the_error(monkeypatch):
    volumes = np.exp(-np.cumsum(np.random.default_rng(0).exponential(1 / NUM_LIVE, 1200)))
    death = 10 * Gaussian().log_likelihood(volumes)
    run = NestedRun(death, np.append(np.full(NUM_LIVE, -np.inf), death[:-NUM_LIVE]), NUM_LIVE)
    estimate = evidence(run)
    assert np.mean(death < estimate.log_z - 40) > 0.2
    monkeypatch.setattr("nssbench.metrics.evidence.NEGLIGIBLE_NATS", np.inf)
    assert estimate.error == pytest.approx(evidence(run).error, rel=1e-10)
