"""A stored run or a checkpoint is reused only for the same model, data, code and libraries."""

import json
import sys
from pathlib import Path

import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import cli
from nssbench.config.overrides import RUN_KEYS, Overrides
from nssbench.runners import jobs
from nssbench.runners.dispatch import batches, schedule
from nssbench.runners.loading import forget_targets
from nssbench.store import fingerprint

pytestmark = pytest.mark.usefixtures("quick_compilation")

HEAD = """
import glob, os
from pathlib import Path
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd
import nssbench
HERE, prior = Path(__file__).parent, tfd.Uniform([0.0], 1.0)
def read():
    return np.loadtxt(sorted(HERE.glob("data/*.csv"))[-1])
"""
SAMPLER = """
import numpy as np
def draw(problem, seed):
    samples = np.full((50, 1), 0.5)
    return {"samples": samples, "log_z": problem.log_likelihood(samples[0])}
"""
WORDS = ["target=model.py:target", "sampler=mine.py:draw"]


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("TRIAL", "y")
    forget_targets()
    write({"data/y.csv": "1", "mine.py": SAMPLER})


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def model(*lines):
    write({"model.py": HEAD + "\n".join(lines)})


@pytest.fixture
def is_reused(capsys):
    def run(*words):
        capsys.readouterr()
        assert cli.main(["run", *WORDS, "out=out", *words]) == 0
        return "Reusing" in capsys.readouterr().err

    return run


def run_each(tasks):
    for task in tasks:
        batches.run([task])


def stored_log_z(folder="out"):
    return nssbench.load_result(folder).log_z


def examined(*words):
    specs = Overrides([*WORDS, *words], RUN_KEYS).runs()
    return schedule.examine([jobs.job_for(spec, Path("sweep", spec.name)) for spec in specs])


@pytest.mark.parametrize(
    "reading",
    [
        'np.loadtxt(HERE / "data" / "y.csv")',
        'np.loadtxt(glob.glob("data/*.csv")[0])',
        """np.loadtxt(f"data/{os.environ['TRIAL']}.csv")""",
        'float(os.popen("cat data/y.*").read())',
    ],
)
def test_new_data_are_seen_however_they_are_found(reading, is_reused):
    model(f"y = {reading}", "target = nssbench.Target(prior, lambda x: y * x[0])")
    assert [is_reused(), is_reused()] == [False, True]
    write({"data/y.csv": "4"})
    assert not is_reused() and stored_log_z() == 2


@pytest.mark.parametrize(
    "lines",
    [
        ["target = nssbench.Target.from_prior_transform(lambda u: read() * u, lambda x: -x[0], 1)"],
        [
            "import numpyro, numpyro.distributions as dist",
            "def line(y):",
            "    numpyro.sample('y', dist.Normal(numpyro.sample('x', dist.Uniform(0, 1))), obs=y)",
            "target = nssbench.Target.from_numpyro(line, read())",
        ],
    ],
)
@pytest.mark.slow
def test_new_data_are_seen_in_a_model_of_another_form(lines, is_reused):
    model(*lines)
    assert [is_reused(), is_reused()] == [False, True]
    write({"data/y.csv": "4"})
    assert not is_reused()


def test_another_file_with_other_data_counts_and_one_with_the_same_does_not(is_reused):
    model("target = nssbench.Target(prior, lambda x: read() * x[0])")
    is_reused()
    write({"data/y2.csv": "1.0"})
    assert is_reused()
    # float32 cannot tell these apart, but the run may come to be made in float64.
    write({"data/y3.csv": "1.000000001"})
    assert not is_reused()


# Prior draws do not come as near to 0.5 as the run's own points.
SPIKE = "nssbench.host_likelihood(lambda x: (abs(x[:, 0] - 0.5) < 1e-6) * float(os.environ['HEIGHT']))"


def test_a_host_likelihood_is_tried_where_the_stored_runs_have_points(monkeypatch):
    monkeypatch.setenv("HEIGHT", "1")
    model(f"target = nssbench.Target(prior, {SPIKE})")
    run_each(examined("seed=0,1").tasks)
    assert examined("seed=0,1") == ([], [])
    monkeypatch.setenv("HEIGHT", "4")
    findings = examined("seed=1,2")
    findings.make_room()
    run_each(findings.tasks)
    # Seed 0 was not asked for, and must not stay to be averaged with the others.
    assert [stored_log_z(path.parent) for path in Path("sweep").glob("*/run.json")] == [4, 4]
    assert len(list(Path("sweep").glob("*/.superseded/*/run.json"))) == 2


@pytest.mark.parametrize(
    ("sampler", "settings"),
    [
        ("nss", {"num_live": 100, "num_delete": 50, "max_evals": 4000, "termination": -30}),
        ("smc_rw", {"num_particles": 100, "max_evals": 4000, "target_ess": 0.7}),
        pytest.param("slice", {"max_evals": 2000}, marks=pytest.mark.slow),
        pytest.param("parallel_tempering", {"max_evals": 50_000}, marks=pytest.mark.slow),
        pytest.param("nss_plus", {"max_evals": 30_000}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_host_likelihood_is_tried_where_a_checkpoint_has_points(sampler, settings):
    peak = {"height": 0.0}

    def log_likelihood(x):
        return -1e6 * (x[:, 0] - 0.5) ** 2 + peak["height"] * (abs(x[:, 0] - 0.5) < 2e-3)

    target = nssbench.Target(tfd.Uniform([0.0], 1.0), nssbench.host_likelihood(log_likelihood))
    for _ in range(2):
        assert nssbench.run(target, sampler, checkpoint="run.zip", **settings).status == "budget"
    peak["height"] = 0.1
    with pytest.raises(nssbench.UsageError, match="another likelihood"):
        nssbench.run(target, sampler, checkpoint="run.zip", **settings)


def test_a_worker_stores_a_run_under_the_digest_of_the_data_that_it_holds():
    model("y = read()", "target = nssbench.Target(prior, lambda x: y * x[0])")
    run_each(examined("seed=0").tasks)
    planned = examined("seed=1,2").tasks
    write({"data/y.csv": "4"})
    run_each(planned[:1])
    # As a worker that starts only now.
    forget_targets()
    run_each(planned[1:])
    records = [json.loads(path.read_text()) for path in sorted(Path("sweep").glob("*/run.json"))]
    assert [record["log_z"] for record in records] == [0.5, 0.5, 2]
    assert records[0]["model_digest"] == records[1]["model_digest"] != records[2]["model_digest"]
    assert [task.job.options.seed for task in examined("seed=0,1,2").tasks] == [0, 1]


@pytest.mark.parametrize(
    ("line", "edited"),
    [
        ("from helpers.scale import VALUE as value", "helpers/scale.py"),
        ("from their_library import VALUE as value", "elsewhere/their_library.py"),
        ("value = __import__('their_' + 'library').VALUE", "elsewhere/their_library.py"),
        ("value = float(open('weights' + '.txt').read()[8:])", "weights.txt"),
    ],
)
@pytest.mark.slow
def test_what_a_users_sampler_imports_or_reads_counts(line, edited, is_reused, monkeypatch, tmp_path):
    model("target = nssbench.Target(prior, lambda x: x[0])")
    write({edited: "VALUE = 1", "mine.py": SAMPLER.replace("    samples =", f"    {line}\n    samples =")})
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    monkeypatch.delitem(sys.modules, "their_library", raising=False)
    assert [is_reused(), is_reused()] == [False, True]
    write({edited: "VALUE = 22"})
    assert not is_reused()


def test_a_samplers_own_scratch_file_does_not_count(is_reused):
    model("target = nssbench.Target(prior, lambda x: x[0])")
    scratch = "    np.save('scratch', seed); np.load('scratch.npy')\n    samples ="
    write({"mine.py": SAMPLER.replace("    samples =", scratch)})
    is_reused()
    Path("scratch.npy").unlink()
    assert is_reused()


def test_a_module_that_was_edited_is_imported_again(is_reused, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    code = HEAD + "from .slope import SLOPE\ntarget = nssbench.Target(prior, lambda x: SLOPE * x[0])"
    write({"theirs/__init__.py": "", "theirs/model.py": code})
    for slope in (2, 40):
        write({"theirs/slope.py": f"SLOPE = {slope}"})
        assert not is_reused("target=theirs.model:target") and stored_log_z() == slope / 2


@pytest.mark.parametrize(
    ("sampler", "package", "counts"),
    [
        ("nss", "jaxlib", True),
        ("nss", "dynesty", False),
        ("dynesty", "dynesty", True),
        ("mine.py:draw", "PyYAML", True),
        ("mine.py:draw", "pytest", False),
    ],
)
def test_the_versions_of_the_libraries_that_a_run_uses_count(sampler, package, counts, monkeypatch):
    write({"mine.py": "import yaml" + SAMPLER})
    job = jobs.job_for(Overrides(["target=mog10", f"sampler={sampler}"], RUN_KEYS).run(), Path("out"))
    before, version = job.header(), fingerprint._version
    monkeypatch.setattr(fingerprint, "_version", lambda name: "99" if name == package else version(name))
    after = job.header()
    assert {
        getattr(before, key) != getattr(after, key) for key in ("fingerprint", "lineage", "code_digest")
    } == {counts}
    assert before.model_digest == after.model_digest


def test_a_result_that_another_sampler_stored_meanwhile_stays_in_sight(capsys):
    model("target = nssbench.Target(prior, lambda x: x[0])")
    write({"mine.py": SAMPLER + "other = draw"})
    specs = Overrides([*WORDS, "sampler=mine.py:draw,mine.py:other"], RUN_KEYS).runs()
    run_each(schedule.examine([jobs.job_for(spec, Path("out")) for spec in specs]).tasks)
    (earlier,) = Path("out").glob("earlier-*/run.json")
    assert str(earlier.parent) in capsys.readouterr().err
