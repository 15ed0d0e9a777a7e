"""Budgets and checkpoints act between any two batches of likelihood calls, whatever the stage."""

import itertools
import time

import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.samplers.driver import ledger
from nssbench.samplers.driver.checkpoint import Checkpoint, Spending, read_summary

pytestmark = pytest.mark.usefixtures("quick_compilation")

BATCH = 48
SMALL = {"num_live": BATCH}
# The rows with which a host function is tried before a run.
PROBES = 64


class Counted:
    """A host likelihood that notes the rows it has got, and is the clock: each row takes a millisecond."""

    def __init__(self, monkeypatch=None):
        self.rows, self.watch = 0, lambda: None
        self.target = nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 6), nssbench.host_likelihood(self))
        if monkeypatch:
            monkeypatch.setattr(time, "perf_counter", self.now)
            monkeypatch.setattr(time, "monotonic", self.now)
        self._readings = itertools.count()

    def now(self):
        return self.rows / 1000 + next(self._readings) * 1e-9

    def __call__(self, points):
        self.watch()
        self.rows += len(points)
        return -8 * np.square(points - 0.3).sum(axis=1)


def assert_same(resumed, whole):
    for field in ("status", "samples", "log_weights", "log_z", "log_z_error", "diagnostics"):
        np.testing.assert_equal(getattr(resumed, field), getattr(whole, field))


def budgets_within(whole, count):
    return np.sort(np.random.default_rng(0).integers(1, 0.97 * whole.likelihood_evals, count)).tolist()


def test_a_host_function_gets_at_most_one_batch_beyond_max_evals():
    for budget in [1, *budgets_within(nssbench.run(Counted().target, **SMALL), 8)]:
        counted = Counted()
        result = nssbench.run(counted.target, max_evals=budget, **SMALL)
        assert (result.status, result.likelihood_evals) == ("budget", counted.rows)
        assert budget <= counted.rows < budget + BATCH + PROBES
        assert np.isfinite(result.summary().to_numpy()).all()


@pytest.mark.parametrize("seconds", [0.2, 3.0, 6.5])
def test_max_seconds_holds_to_one_batch(seconds, monkeypatch):
    result = nssbench.run(Counted(monkeypatch).target, max_seconds=seconds, **SMALL)
    assert result.status == "budget"
    assert seconds <= result.seconds.sampling <= seconds + BATCH / 1000


def test_a_run_that_is_killed_loses_only_the_work_of_checkpoint_seconds(tmp_path, monkeypatch):
    counted, path, unsaved = Counted(monkeypatch), tmp_path / "run.zip", []
    counted.watch = lambda: unsaved.append(
        counted.rows - (saved.spent.evals if (saved := read_summary(path)) else 0)
    )
    nssbench.run(counted.target, checkpoint=path, checkpoint_seconds=0.2, max_evals=6000, **SMALL)
    assert max(unsaved) < 200 * 1.5 + BATCH + PROBES


def rotated_wells(x):
    # No fitted density is close to this, so the run goes on to annealed paths.
    mixed = (x + jnp.roll(x, 1) - jnp.roll(x, 5) + jnp.roll(x, 11)) / 2
    return -2 * jnp.sum((mixed**2 - 1.5) ** 2)


@pytest.mark.parametrize(
    ("dimension", "likelihood", "settings", "batch"),
    [
        (4, lambda x: -8 * jnp.sum((jnp.abs(x) - 1) ** 2), {}, BATCH),
        (4, lambda x: -8 * x @ x, {"slice_form": "blocks"}, BATCH),
        (4, lambda x: -8 * x @ x, {"slice_form": "ahead"}, 12 * BATCH),
        (34, lambda x: -8 * x @ x, {}, BATCH),
        pytest.param(34, rotated_wells, {"tolerance": 0.2}, BATCH, marks=pytest.mark.slow),
    ],
    ids=["modes", "blocks", "ahead", "tempered", "paths"],
)
def test_a_run_that_is_cut_anywhere_goes_on_to_the_same_result(
    dimension, likelihood, settings, batch, tmp_path
):
    target, options = (
        nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), dimension), likelihood),
        SMALL | settings,
    )
    whole = nssbench.run(target, **options)
    options["checkpoint"] = tmp_path / "run.zip"
    for budget in budgets_within(whole, 12):
        partial = nssbench.run(target, max_evals=budget, **options)
        assert partial.status == "budget"
        assert budget <= partial.likelihood_evals < max(budget + batch, 7 * BATCH)
        assert np.isfinite([partial.log_z, partial.log_z_error, partial.ess]).all()
    assert_same(nssbench.run(target, **options), whole)


def test_a_resumed_run_pays_for_no_batch_twice(tmp_path):
    unbroken, broken, options = Counted(), Counted(), SMALL | {"checkpoint": tmp_path / "run.zip"}
    whole = nssbench.run(unbroken.target, **SMALL)
    # This is nearly all of the first step.
    nssbench.run(broken.target, max_evals=900, **options)
    assert_same(nssbench.run(broken.target, **options), whole)
    assert broken.rows - unbroken.rows < 3 * PROBES


def test_a_step_whose_journal_is_full_still_resumes_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "MAX_JOURNAL_BYTES", 1)
    target, options = Counted().target, SMALL | {"checkpoint": tmp_path / "run.zip"}
    nssbench.run(target, max_evals=900, **options)
    assert_same(nssbench.run(target, **options), nssbench.run(target, **SMALL))


def test_an_answer_is_not_taken_for_that_of_another_request():
    """A machine that rounds otherwise asks for other points."""

    def doubled(books, rows):
        return books.ask("any", rows, lambda *_: ledger.Answer([2 * rows], {"likelihood_evals": 1}, True))[0]

    control = ledger.Control(checkpoint=Checkpoint(None, "", Spending(), 60.0))
    first, second = ledger.Ledger(control), ledger.Ledger(control)
    first.begin_step()
    doubled(first, np.ones(3))
    second.begin_step(first.journal)
    np.testing.assert_array_equal(doubled(second, np.arange(3.0)), [0, 2, 4])


CHAINS = {"num_draws": 20, "num_warmup": 20, "num_chains": 2}


@pytest.mark.parametrize(
    ("sampler", "settings", "batch"),
    [
        ("slice", {}, 2),
        ("nuts", {}, 1),
        ("adjusted_mclmc", {}, 2),
        ("parallel_tempering", {"num_temperatures": 4}, 6),
    ],
)
@pytest.mark.slow
def test_chains_pause_within_a_step_and_go_on_to_the_same_result(sampler, settings, batch, tmp_path):
    target = nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 3), lambda x: -jnp.array([1, 30, 900]) @ x**2)
    options = CHAINS | settings
    whole = nssbench.run(target, sampler, **options)
    options["checkpoint"] = tmp_path / "run.zip"
    first = nssbench.run(target, sampler, max_evals=1, **options)
    assert (first.status, first.samples.shape) == ("budget", (2, 3))
    for budget in (
        np.linspace(first.likelihood_evals + 3, whole.likelihood_evals - 10, 7).astype(int).tolist()
    ):
        partial = nssbench.run(target, sampler, max_evals=budget, **options)
        assert partial.status == "budget"
        assert budget <= partial.likelihood_evals < budget + batch
    resumed = nssbench.run(target, sampler, **options)
    assert_same(resumed, whole)
    assert (resumed.likelihood_evals, resumed.gradient_evals) == (
        whole.likelihood_evals,
        whole.gradient_evals,
    )


@pytest.mark.slow
def test_a_paused_scan_of_parallel_tempering_calls_a_host_function_no_further():
    counted = Counted()
    nssbench.run(counted.target, "parallel_tempering", max_evals=1500)
    assert 1500 <= counted.rows < 1500 + 31 * 4 + PROBES
