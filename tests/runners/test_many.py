"""Many seeds in one batch: each is an ordinary run, with its own budget and checkpoint."""

import re
import threading
from contextlib import contextmanager

import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.config.options import Options
from nssbench.runners import api, many
from nssbench.samplers.driver import memory, program
from nssbench.samplers.kernels import forms

pytestmark = pytest.mark.usefixtures("quick_compilation")

TARGET = nssbench.Target(tfd.Normal([0.0, 0.0], 1.0), lambda x: -12 * jnp.sum(x**2))
LOG_Z = -np.log(25)
NSS = {"num_live": 60, "num_delete": 6, "num_steps": 6}
SETTINGS = {"nss": NSS, "smc_rw": {"num_particles": 200}}
BATCH = 24


def run_many(seeds, sampler="nss", **options):
    return nssbench.run_many(TARGET, sampler, seeds, **{"batch_size": BATCH} | SETTINGS[sampler] | options)


def assert_identical(result, other):
    np.testing.assert_array_equal(result.samples, other.samples)
    for name in ("status", "log_z", "likelihood_evals", "diagnostics"):
        assert getattr(result, name) == getattr(other, name)


@pytest.mark.parametrize("sampler", SETTINGS)
def test_the_seeds_of_a_batch_are_right_and_independent_of_their_companions(sampler):
    results = run_many(range(BATCH), sampler)
    log_z = np.array([result.log_z for result in results])
    # The information is 2.3 nats. Each of ten temperatures adds a variance of 0.11 / m.
    error = np.sqrt(2.3 / 60) if sampler == "nss" else np.sqrt(10 * 0.11 / 200)
    assert abs(log_z.mean() - LOG_Z) < 4 * error / np.sqrt(BATCH)
    assert log_z.std(ddof=1) == pytest.approx(error, rel=4 / np.sqrt(2 * BATCH))
    assert len({result.diagnostics["steps"] for result in results}) > 1 or sampler != "nss"
    assert {(result.status, result.environment["shared_by"]) for result in results} == {("ok", BATCH)}
    seventh, _, third = run_many([7, 1000, 3], sampler)
    assert_identical(seventh, results[7])
    assert_identical(third, results[3])
    assert third.environment["shared_by"] == 3


def test_a_batch_of_one_is_a_single_run_and_its_time_is_its_own():
    alone = run_many([4, 2], batch_size=1)[1]
    assert_identical(alone, nssbench.run(TARGET, "nss", 2, **NSS))
    assert "shared_by" not in alone.environment


def test_each_seed_has_its_own_budget_and_goes_on_from_its_own_checkpoint(tmp_path):
    unbroken = run_many(range(3))
    partial = run_many([2, 0], max_evals=3000, checkpoint=tmp_path)
    assert [result.status for result in partial] == ["budget", "budget"]
    # One outer step takes about 200 evaluations.
    assert all(3000 <= result.likelihood_evals < 3400 for result in partial)
    assert sorted(path.name for path in tmp_path.glob("*.zip")) == ["seed0.zip", "seed2.zip"]
    for resumed, whole in zip(run_many(range(3), checkpoint=tmp_path), unbroken, strict=True):
        assert_identical(resumed, whole)
        assert resumed.warnings == []


def test_a_resume_in_another_batch_keeps_the_work_and_says_that_it_may_differ(tmp_path, caplog):
    (partial,) = run_many([0], max_evals=3000, checkpoint=tmp_path)
    path, num_dead = tmp_path / "seed0.zip", len(partial.samples) - NSS["num_live"]
    nssbench.run(TARGET, "nss", **NSS, checkpoint=path, max_evals=4000)
    assert f"in a batch of {BATCH}" in caplog.text
    # The file remembers it, though this last resume is exact.
    resumed = nssbench.run(TARGET, "nss", **NSS, checkpoint=path)
    assert [warning.code for warning in resumed.warnings] == ["inexact_resume"]
    np.testing.assert_array_equal(resumed.samples[:num_dead], partial.samples[:num_dead])


def test_a_batch_is_halved_until_it_fits(monkeypatch):
    def fits_one_run(compiled, device):
        if len(getattr(compiled.out_info, "taken", np.int32(0)).shape):
            raise memory.OutOfMemory("too large")

    monkeypatch.setattr(program, "check_compiled", fits_one_run)
    monkeypatch.setattr(many, "MAX_BATCH_SIZE", 2)
    assert ["shared_by" in result.environment for result in run_many(range(3), batch_size=None)] == [
        False
    ] * 3


def test_a_host_likelihood_runs_in_turn_and_each_seed_counts_its_own_calls():
    target = nssbench.Target(TARGET.prior, nssbench.host_likelihood(lambda x: -(x**2).sum(axis=1)))
    settings = {"num_live": 30, "num_delete": 15}
    results = nssbench.run_many(target, "nss", [0, 1], **settings)
    assert_identical(results[1], nssbench.run(target, "nss", 1, **settings))
    assert "shared_by" not in results[1].environment


def test_a_batch_is_in_float64_as_single_runs_would_be():
    target = nssbench.Target(TARGET.prior, lambda x: jnp.log(jnp.exp(-200 - x**2 / 2).mean()))
    for result in nssbench.run_many(target, "nss", [0, 1], **NSS):
        assert result.environment["precision"] == "float64"
        assert result.log_z == pytest.approx(-200 - np.log(2) / 2, abs=4 * np.sqrt(0.2 / 60))


def test_a_plug_in_gets_each_seed_in_turn():
    seen = []

    def sampler(problem, seed):
        seen.append(seed)
        return np.random.default_rng(seed).normal(size=(50, 2))

    assert len(nssbench.run_many(TARGET, sampler, [3, 1])) == 2
    assert seen == [3, 1]


def test_on_an_accelerator_a_batch_is_scored_while_the_next_is_sampled(monkeypatch):
    turns, second_turn, waits = [], threading.Event(), []

    @contextmanager
    def turn():
        turns.append(threading.current_thread())
        if len(turns) == 2:
            second_turn.set()
        yield

    monkeypatch.setattr(many, "_can_overlap", lambda prepared: True)
    monkeypatch.setattr(api.Prepared, "_analyse", lambda *arguments: waits.append(second_turn.wait(20)))
    prepared = api.prepare(TARGET, "nss", NSS, Options())
    results = list(many.execute_many(prepared, [5, 6], batch_size=1, turn=turn))
    assert waits == [True, True]
    assert_identical(results[1], nssbench.run(TARGET, "nss", 6, **NSS))


@pytest.mark.parametrize(("batch_size", "form"), [(2, "ahead"), (100_000, "blocks")])
def test_the_load_that_chooses_the_form_counts_every_seed(batch_size, form, monkeypatch):
    monkeypatch.setattr(forms, "current_platform", lambda: "gpu")
    prepared = api.prepare(TARGET, "nss", NSS, Options())
    with prepared.scope():
        assert prepared.sampler.for_device(prepared.model, batch_size).slice_form == form


@pytest.mark.parametrize("form", ["blocks", "ahead"])
@pytest.mark.slow
def test_a_batch_in_each_form_for_a_gpu_lowers_for_cuda_and_never_calls_the_host(form):
    prepared = api.prepare(TARGET, "nss", NSS | {"slice_form": form}, Options())
    with prepared.scope():
        text = prepared.sampler.compile(prepared.model, 3)[0].export("cuda").mlir_module()
    # With deterministic operations, XLA may make a serial loop of any other scatter.
    assert set(re.findall(r"unique_indices = (\w+)", text)) == {"true"}
    assert not re.search("callback|stablehlo.(send|recv|infeed|outfeed)|lapack", text)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": 32}, r"seeds=range\(32\)"),
        ({"seeds": [1, 1]}, "a seed twice"),
        ({"seeds": [-1]}, "seed=-1"),
        ({"seed": 3}, "takes no seed"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"checkpoint": True}, "path of a folder"),
        ({"seeds": range(10**4), "num_live": 10**7}, "would need"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(nssbench.UsageError, match=message):
        nssbench.run_many(TARGET, "nss", **arguments)
