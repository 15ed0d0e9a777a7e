"""Host code is reused, resumed or averaged only if what it read is unchanged, whatever probes show."""

import functools
import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import cli
from nssbench.config.overrides import RUN_KEYS, Overrides
from nssbench.reports.groups import problems_of_runs
from nssbench.runners.dispatch import batches, schedule
from nssbench.runners.held_data import held_by
from nssbench.runners.jobs import job_for
from nssbench.runners.loading import forget_targets
from nssbench.store.runs import load_run, load_runs, run_folders

pytestmark = pytest.mark.usefixtures("quick_compilation")

HEAD = """
import functools, os, subprocess, warnings
from pathlib import Path
import h5py, numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd
import nssbench
def read():
    return float(Path("y.txt").read_text())
def spike(height):
    # It is so narrow that neither a prior draw nor a sample falls on it.
    function = lambda x: np.array([height() if abs(row - 0.25) < 1e-9 else 0.0 for row in x[:, 0]])
    return nssbench.Target(tfd.Uniform([0.0], 1.0), nssbench.host_likelihood(function))
"""
SAMPLER = """
import numpy as np
def draw(problem, seed):
    return {"samples": np.full((50, 1), 0.5), "log_z": problem.log_likelihood(np.full((2, 1), 0.25))[0]}
"""
READINGS = {
    "at import": "y = read()\ntarget = spike(lambda: y)",
    "in the factory": "def target():\n    y = read()\n    return spike(lambda: y)",
    "at each call": "target = spike(read)",
    "at the first call": "target = spike(functools.cache(read))",
    "natively at import": "with h5py.File('y.h5') as f: y = f['y'][:]\ntarget = spike(lambda: y[0])",
    "natively at each call": "target = spike(lambda: h5py.File('y.h5')['y'][0])",
    "by a search": "target = spike(lambda: max(float(path.suffix[1:]) for path in Path().glob('is.*')))",
    "by a program": "target = spike(lambda: float(subprocess.check_output(['cat', 'y.txt'])))",
}
SMALL = {"sampler": "nss", "num_live": 40, "num_delete": 20, "max_evals": 300, "checkpoint": "run.zip"}
UNIT = tfd.Uniform([0.0], 1.0)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    Path("mine.py").write_text(SAMPLER)
    set_data(1)


def set_data(value):
    Path("y.txt").write_text(str(value))
    Path(f"is.{value}").touch()
    with h5py.File("y.h5", "w") as file:
        file["y"] = [float(value), 0.0]


@pytest.fixture
def is_reused(capsys):
    def run(seed=0, *words):
        capsys.readouterr()
        given = ["target=model.py:target", "sampler=mine.py:draw", f"seed={seed}", f"out=out/{seed}"]
        assert cli.main(["run", *given, *words]) == 0
        return "Reusing" in capsys.readouterr().err

    return run


def seeds_of_each_row():

    problems = problems_of_runs(Path("out"), load_runs(run_folders(Path("out"))))
    variants = [variant for problem in problems for variant in problem.variants]
    return sorted(sorted(run.record.seed for run in variant.runs) for variant in variants)


@pytest.mark.parametrize(
    "reading",
    [pytest.param(name, marks=() if name == "at each call" else pytest.mark.slow) for name in READINGS],
)
def test_a_run_on_other_data_is_neither_averaged_nor_reused(reading, is_reused):
    Path("model.py").write_text(HEAD + READINGS[reading])
    assert [is_reused(0), is_reused(0), is_reused(1)] == [False, True, False]
    set_data(4)
    is_reused(2)
    assert seeds_of_each_row() == [[0, 1], [2]]
    assert not is_reused(0) and nssbench.load_result("out/0").log_z == 4
    assert seeds_of_each_row() == [[0, 2], [1]]


def test_a_file_that_only_the_workers_read_counts(is_reused):
    Path("model.py").write_text(HEAD + "target = spike(read)")
    assert [is_reused(0, "processes=2"), is_reused(0, "processes=2")] == [False, True]
    set_data(4)
    assert not is_reused(0, "processes=2")


def test_a_sweep_keeps_a_seed_of_the_old_data_in_a_row_of_its_own():
    Path("model.py").write_text(HEAD + READINGS["at import"])
    for seed, value in enumerate([1, 4]):
        set_data(value)
        forget_targets()
        spec = Overrides(["target=model.py:target", "sampler=mine.py:draw", f"seed={seed}"], RUN_KEYS).run()
        findings = schedule.examine([job_for(spec, Path("out", spec.name))])
        findings.make_room()
        batches.run(findings.tasks)
    assert seeds_of_each_row() == [[0], [1]]


def test_seeds_of_a_sampler_with_other_weights_are_neither_averaged_nor_reused(is_reused):
    Path("model.py").write_text(HEAD + "target = nssbench.Target(tfd.Uniform([0.0], 1.0), lambda x: x[0])")
    Path("mine.py").write_text(SAMPLER.replace("[0]}", "[0] + h5py.File('y.h5')['y'][0]}") + "import h5py")
    assert [is_reused(0), is_reused(0), is_reused(1)] == [False, True, False]
    set_data(4)
    assert not is_reused(1)
    assert seeds_of_each_row() == [[0], [1]]


def test_a_module_is_imported_again_when_its_data_have_changed(is_reused):
    Path("spiked.py").write_text(HEAD + READINGS["at import"])
    assert [is_reused(seed, "target=spiked:target") for seed in (0, 1, 1)] == [False, False, True]
    set_data(4)
    assert not is_reused(1, "target=spiked:target") and nssbench.load_result("out/1").log_z == 4


def test_a_transformed_model_is_tried_at_the_parameters_of_its_samples(is_reused, monkeypatch):
    Path("mine.py").write_text(SAMPLER.replace("0.25", "0.5"))
    Path("model.py").write_text(
        HEAD + "peak = lambda x: (abs(x[0] - 0.05) < 1e-6) * float(os.environ['HEIGHT'])\n"
        "target = nssbench.Target.from_prior_transform(lambda u: u / 10, peak, 1)"
    )
    monkeypatch.setenv("HEIGHT", "1")
    assert [is_reused(), is_reused()] == [False, True]
    monkeypatch.setenv("HEIGHT", "4")
    assert not is_reused() and nssbench.load_result("out/0").log_z == 4


def test_what_a_likelihood_keeps_for_itself_does_not_count(is_reused):
    own = """
calls, total, start = [], np.zeros(1), __import__("time").time()
def height():
    calls.append(np.random.random(2))
    total[0] += np.random.random() + start
    with open("calls.log", "a") as log:
        log.write(Path("/proc/self/stat").read_text() if os.path.exists("/proc") else "called")
    subprocess.run("date +%N > scratch.txt", shell=True)
    Path("scratch.txt").read_text()
    if not os.path.exists("cache.npy"):
        np.save("cache.npy", read())
    return np.load("cache.npy")
target = spike(height)
"""
    Path("model.py").write_text(HEAD + own)
    assert [is_reused(seed) for seed in (0, 1, 0, 1)] == [False, False, True, True]
    assert seeds_of_each_row() == [[0, 1]]


def bowl(reading):
    """Its value depends on the data only at a point that no run tries."""

    def log_likelihood(x):
        return -40 * x[:, 0] ** 2 + reading() * (x[:, 0] == 0.25)

    return nssbench.Target(UNIT, nssbench.host_likelihood(log_likelihood))


def test_a_checkpoint_serves_only_the_files_that_its_likelihood_read():
    target = bowl(lambda: np.loadtxt("y.txt"))
    first, second = (nssbench.run(target, **SMALL | {"max_evals": evals}) for evals in (300, 600))
    assert first.status == "budget" and second.likelihood_evals > first.likelihood_evals
    set_data(4)
    with pytest.raises(nssbench.UsageError, match=r"the file y\.txt has changed"):
        nssbench.run(target, **SMALL | {"max_evals": 900})


def test_the_command_goes_on_only_with_the_same_files_and_keeps_the_other_checkpoint(caplog):
    lazy = "lambda x: -40 * x[:, 0] ** 2 + read() * (x[:, 0] == 0.25)"
    Path("model.py").write_text(
        f"{HEAD}target = nssbench.Target(tfd.Uniform([0.0], 1.0), nssbench.host_likelihood({lazy}))"
    )
    words = ["run", "target=model.py:target", "sampler=nss", "sampler.num_live=40", "sampler.num_delete=20"]
    for evals in (300, 600):
        assert cli.main([*words, f"max_evals={evals}", "out=out"]) == 0
    assert "Going on" in caplog.text
    assert [name for name in load_run(Path("out")).record.inputs if "<memory>" not in name] == [
        "target:y.txt"
    ]
    caplog.clear()
    set_data(4)
    assert cli.main([*words, "max_evals=600", "out=out"]) == 0
    assert "y.txt has changed" in caplog.text and "Going on" not in caplog.text
    assert list(Path("out/.superseded").glob("checkpoint-*.zip"))


def test_a_checkpoint_serves_a_file_that_has_only_moved():
    nssbench.run(bowl(lambda: np.loadtxt("y.txt")), **SMALL)
    os.mkdir("elsewhere")
    shutil.move("y.txt", "elsewhere")
    nssbench.run(bowl(lambda: np.loadtxt("elsewhere/y.txt")), **SMALL)


def test_a_checkpoint_serves_only_the_arrays_that_its_likelihood_held():
    heights, calls = np.ones(3), []
    target = bowl(lambda: calls.append(np.random.random(2)) or heights[1])
    for _ in range(2):
        nssbench.run(target, **SMALL)
    heights[1] = 4
    with pytest.raises(nssbench.UsageError, match="the array 'heights' has changed"):
        nssbench.run(target, **SMALL)


def test_a_checkpoint_serves_only_the_numbers_in_the_traced_part_of_its_likelihood():
    on_host = bowl(lambda: 0).log_likelihood

    def with_height(height):
        return nssbench.Target(UNIT, lambda x: on_host(x) + height * (x[0] == 0.25))

    for _ in range(2):
        nssbench.run(with_height(1.5), **SMALL)
    with pytest.raises(nssbench.UsageError, match="another likelihood"):
        nssbench.run(with_height(2.5), **SMALL)


class Fit:
    def __init__(self, data):
        self.data, self.result = data, np.random.random(3)

    def log_likelihood(self, x):
        return self._misfit(x)

    def _misfit(self, x):
        return x - self.data


@pytest.mark.parametrize(
    "holder",
    [
        lambda y: Fit(y).log_likelihood,
        lambda y: Fit({"night": [y, y + 1]}).log_likelihood,
        lambda y: Fit(y.tolist()).log_likelihood,
        lambda y: Fit(pd.DataFrame({"name": list("abc"), "y": y})).log_likelihood,
        lambda y: Fit(interpolate.interp1d([0, 1, 2], y)).log_likelihood,
        lambda y: lambda x, y=y: x - y,
        lambda y: functools.partial(np.subtract, y),
        lambda y: eval("lambda x: [x - y for _ in range(1)]", {"y": y, "unused": np.random.random(2)}),
    ],
)
def test_an_array_is_seen_however_it_is_held_and_its_rounding_is_not(holder):
    y = np.array([0.3, -1.7, 2.9])
    held = held_by(holder(y)).arrays
    assert held == held_by(holder(np.nextafter(y, 9))).arrays
    assert held != held_by(holder(y + np.array([0, 1e-5, 0]))).arrays
