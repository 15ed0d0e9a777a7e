"""A run that is killed, or stopped by its budget, goes on to the very result of an unbroken one."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import cli
from nssbench.config.overrides import RUN_KEYS, Overrides
from nssbench.model.host import HostCalls
from nssbench.runners import resume
from nssbench.runners.inputs import TargetInputs
from nssbench.runners.jobs import Execution, RunJob
from nssbench.runners.loading import forget_targets
from nssbench.samplers.driver import checkpoint
from nssbench.samplers.driver import program as driver

MODEL = """
import jax.numpy as jnp
from tensorflow_probability.substrates.jax import distributions as tfd
import nssbench
target = nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 4), lambda x: -50 * jnp.sum((x - 1) ** 2))
"""
SMALL = ["target=model.py:target", "sampler=nss", "sampler.num_live=100", "sampler.num_delete=10"]
TARGET = nssbench.Target(tfd.Normal([0.0, 0.0], 1.0), lambda x: -50 * jnp.sum((x - 1) ** 2))
NESTED = {"num_live": 100, "num_delete": 10}


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    forget_targets()
    return tmp_path


def assert_identical(result, unbroken):
    for name in ("samples", "log_weights"):
        assert getattr(result, name).tobytes() == getattr(unbroken, name).tobytes()
    for name in ("status", "log_z", "log_z_error", "likelihood_evals", "diagnostics", "warnings"):
        assert getattr(result, name) == getattr(unbroken, name)


def saved_evals(folder):
    summaries = [checkpoint.read_summary(path) for path in folder.glob("checkpoint-*.zip")]
    return max((summary.spent.evals for summary in summaries), default=0)


@pytest.mark.slow
def test_real_kills_at_random_moments_change_nothing(project):
    arguments = ["run", *SMALL, "sampler.num_steps=2000", "checkpoint_seconds=0.2"]
    assert cli.main([*arguments, "out=unbroken"]) == 0
    unbroken, folder, rng = nssbench.load_result("unbroken"), project / "killed", np.random.default_rng(0)
    for _ in range(2):
        before = saved_evals(folder)
        with subprocess.Popen([sys.executable, "-m", "nssbench", *arguments, "out=killed"]) as process:
            while saved_evals(folder) <= before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, unbroken.seconds.sampling / 8))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        assert not (folder / "run.json").exists()
    assert 0 < saved_evals(folder) < unbroken.likelihood_evals
    assert cli.main([*arguments, "out=killed"]) == 0
    assert_identical(nssbench.load_result(folder), unbroken)
    assert sorted(os.listdir(folder)) == sorted(os.listdir("unbroken"))


def test_the_command_continues_a_single_run_and_a_sweeps_run(project, caplog):
    def execute(*budget, folder=None):
        spec = Overrides([*SMALL, *budget], RUN_KEYS).run()
        job = RunJob(spec, project / (folder or spec.name))
        caplog.clear()
        job.execute(job.header(), Execution())
        return nssbench.load_result(job.folder)

    unbroken = execute(folder="unbroken")
    for folder in ("single", None):
        assert execute("max_evals=5000", folder=folder).status == "budget"
        assert_identical(execute(folder=folder), unbroken)
        assert "Going on from" in caplog.text
    assert not list((project / "single").glob("checkpoint*"))
    # A checkpoint that has come further than a budget is not used for it.
    assert execute("max_evals=2000").likelihood_evals < 3000


@pytest.mark.parametrize(
    ("saved", "wanted", "is_used"),
    [(0.3, 0.1, True), (1e-5, 1e-5, True), (None, None, True), (0.1, 0.3, False), (None, 0.1, False)],
)
def test_a_run_goes_on_from_a_looser_tolerance_but_not_from_a_tighter(saved, wanted, is_used, tmp_path):
    def checkpoint_for(tolerance, fingerprint):
        header = SimpleNamespace(lineage="a" * 64, fingerprint=fingerprint * 64)
        path = resume.checkpoint_path(tmp_path, header)
        return checkpoint.Checkpoint(path, header.lineage, checkpoint.Spending(), 0, tolerance)

    checkpoint_for(saved, "b")._save()
    assert bool(resume.resume_stored(checkpoint_for(wanted, "c"), HostCalls(), TargetInputs(), [])) == is_used


def test_saves_are_no_further_apart_than_was_asked_however_slow_they_are(tmp_path, monkeypatch):
    clock, gaps = SimpleNamespace(now=0.0, saved=0.0), []
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: clock.now))
    saving = checkpoint.Checkpoint(tmp_path / "run.zip", "a", checkpoint.Spending(), 10)

    def slow_stage():
        gaps.append(clock.now - clock.saved)
        clock.now = clock.saved = clock.now + 5
        return checkpoint.Stage("one", {"likelihood_evals": 1}, False, 0.0, [])

    saving.begin_stage("one")
    for _ in range(12):
        clock.now += 3
        saving.update(slow_stage, False, False)
    assert gaps == [9, 9, 9, 9]


def test_raising_the_budget_that_was_not_reached_keeps_the_checkpoint(project):
    for seconds in (100, 1000):
        assert cli.main(["run", *SMALL, "max_evals=3000", f"max_seconds={seconds}", "out=run"]) == 0
        assert saved_evals(project / "run") >= 3000


def test_a_checkpoint_of_other_code_or_a_damaged_one_is_not_used(project, caplog):
    assert cli.main(["run", *SMALL, "max_evals=5000", "out=run"]) == 0
    (saved,) = (project / "run").glob("checkpoint-*.zip")
    content = bytearray(saved.read_bytes())
    content[len(content) // 2] ^= 1
    for damaged in (content, content[:-30]):
        saved.write_bytes(damaged)
        caplog.clear()
        assert cli.main(["run", *SMALL, "out=run"]) == 0
        assert "damaged" in caplog.text
        assert "Going on" not in caplog.text
        (project / "run" / "run.json").unlink()
    assert cli.main(["run", *SMALL, "max_evals=5000", "out=run"]) == 0
    (project / "model.py").write_text(MODEL.replace("-50", "-49"))
    assert cli.main(["run", *SMALL, "out=run"]) == 0
    assert "Going on" not in caplog.text
    assert "of other code or settings" in caplog.text
    assert json.loads((project / "run" / "run.json").read_text())["status"] == "ok"


@pytest.mark.usefixtures("quick_compilation")
def test_a_full_disk_keeps_the_earlier_checkpoint_and_the_run(tmp_path, caplog, monkeypatch):
    # Each batch of the last run is saved.
    path, brief = tmp_path / "run.zip", NESTED | {"num_delete": 50, "num_steps": 2}
    unbroken = nssbench.run(TARGET, "nss", **brief)
    nssbench.run(TARGET, "nss", **brief, max_evals=2000, checkpoint=path)
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    save = checkpoint.Checkpoint._save

    def save_on_a_full_disk(self):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) // 2, limits[1]))
        try:
            save(self)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(checkpoint.Checkpoint, "_save", save_on_a_full_disk)
    assert_identical(nssbench.run(TARGET, "nss", **brief, checkpoint=path, checkpoint_seconds=0), unbroken)
    assert "Cannot save" in caplog.text
    assert path.read_bytes() == earlier
    assert not list(tmp_path.glob(".*partial"))


@pytest.mark.usefixtures("quick_compilation")
def test_a_named_file_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.zip"
    nssbench.run(TARGET, "nss", **NESTED, max_evals=2000, checkpoint=path)
    saved = path.read_bytes()
    other = nssbench.Target(TARGET.prior, lambda x: -50 * jnp.sum((x - 1.001) ** 2))
    for target, changes in [(other, {}), (TARGET, {"seed": 1}), (TARGET, {"max_evals": 500})]:
        with pytest.raises(nssbench.UsageError, match="name another file"):
            nssbench.run(target, "nss", **NESTED, **changes, checkpoint=path)
    assert path.read_bytes() == saved
    path.write_text("notes")
    with pytest.raises(nssbench.UsageError, match="no checkpoint"):
        nssbench.run(TARGET, "nss", **NESTED, checkpoint=path)


@pytest.mark.usefixtures("quick_compilation")
def test_how_steps_are_grouped_into_calls_does_not_move_the_end_of_a_budget(monkeypatch):
    grouped = nssbench.run(TARGET, "nss", **NESTED, max_evals=3000)
    monkeypatch.setattr(driver, "SECONDS_PER_CALL", 0)
    assert_identical(nssbench.run(TARGET, "nss", **NESTED, max_evals=3000), grouped)
