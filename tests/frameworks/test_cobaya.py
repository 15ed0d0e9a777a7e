"""`nssbench.cobaya.NSSPlus` in the real Cobaya, against closed forms."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import cobaya
import getdist
import numpy as np
import pytest
import yaml
from cobaya.log import LoggedError
from scipy import special, stats

from nssbench.cobaya.calls import Calls

NAME = "nssbench.cobaya.NSSPlus"
# The three terms are those of `a`, of `b` with its external prior, and of `phase`.
LOG_Z = (
    stats.norm.logpdf(1, 0, np.sqrt(1.25))
    + np.log(3 / 20 * np.sqrt(2 * np.pi * np.e) * stats.norm.sf(1))
    + np.log(special.i0(4))
)
POSTERIOR_OF_B = stats.truncnorm(1, np.inf, loc=-1)


def model(seen=None, **options):
    """A normal prior, a cut, a peak across a periodic bound, and every kind of parameter."""

    def first(a, width):
        return -(((a - 1) / width) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * width), {"square": a**2}

    def second(b, phase):
        if seen is not None:
            seen.append(b)
        return 4 * np.cos(phase) - b**2 / 2

    return {
        "likelihood": {"first": {"external": first, "output_params": ["square"]}, "second": second},
        "prior": {"positive": "lambda b: np.log(3) - b if b > 0 else -np.inf"},
        "params": {
            "a": {"prior": {"dist": "norm", "loc": 0, "scale": 1}},
            "b": {"prior": [-10, 10]},
            "phase": {"prior": [0, 2 * np.pi], "periodic": True},
            "width": 0.5,
            "square": None,
            "total": {"derived": "lambda a, b: a + b"},
        },
        "sampler": {NAME: {"tolerance": 0.1} | options},
        "output": "chains/run",
    }


def check_columns(rows):
    """The file has eight digits."""
    for name, expected in {
        "square": rows["a"] ** 2,
        "total": rows["a"] + rows["b"],
        "chi2__first": -2 * stats.norm.logpdf(rows["a"], 1, 0.5),
        "chi2__second": rows["b"] ** 2 - 8 * np.cos(rows["phase"]),
        "minuslogprior__0": np.log(40 * np.pi) - stats.norm.logpdf(rows["a"]),
        "minuslogprior__positive": rows["b"] - np.log(3),
    }.items():
        np.testing.assert_allclose(rows[name], expected, atol=1e-5, err_msg=name)


def test_the_evidence_and_the_chain_are_right_and_a_run_resumes_with_no_call_repeated(runs, caplog):
    seen = []
    whole = cobaya.run(model(seen, seed=[1, 2]), output=False)[1]
    products = whole.products()
    assert products["warnings"] == [] and products["logZstd"] <= 0.1
    assert products["logZ"] == pytest.approx(LOG_Z, abs=4 * products["logZstd"])
    assert runs[0].target.periodic == (2,) and min(seen) > 0 and not [*Path().iterdir()]
    assert "does not support" not in caplog.text
    check_columns(products["sample"].data)

    early, late = [], []
    cobaya.run(model(early, seed=[1, 2], max_evals=whole.result.likelihood_evals // 2))
    partial = yaml.safe_load(Path("chains/run.logZ").read_text())
    assert partial["status"] == "budget" and partial["warnings"][-1] in caplog.messages
    with pytest.raises(LoggedError, match="previous output"):
        cobaya.run(model(seed=[1, 2]))
    cobaya.run(model(late, seed=[1, 2]), resume=True)
    assert yaml.safe_load(Path("chains/run.logZ").read_text())["logZ"] == products["logZ"]
    # Resuming tries the likelihood again at some dozens of points.
    assert len(early) + len(late) < len(seen) + 200

    chain = getdist.loadMCSamples("chains/run", no_cache=True)
    assert chain.sampler == "nested" and chain.numrows == len(products["sample"])
    check_columns(chain)
    error = 4 / np.sqrt(whole.result.ess)
    assert chain.mean("a") == pytest.approx(0.8, abs=error * np.sqrt(0.2))
    assert chain.mean("b") == pytest.approx(POSTERIOR_OF_B.mean(), abs=error * POSTERIOR_OF_B.std())
    assert cobaya.load_samples("chains/run")[0].mean()[0] == pytest.approx(chain.mean("a"))
    assert whole.products(to_getdist=True)["sample"].mean("total") == pytest.approx(chain.mean("total"))


def test_only_a_point_with_no_whole_record_costs_a_call(tmp_path):
    seen, points = [], np.random.default_rng(0).uniform(0, 1, (6, 3))
    built = cobaya.get_model({key: value for key, value in model(seen).items() if key != "sampler"})
    Calls(built, tmp_path)(points[:5])
    (path,) = tmp_path.glob("calls-*")
    path.write_bytes(path.read_bytes()[:-11])
    built.logposterior([2.0, 2.0, 2.0])
    built.set_cache_size(1)
    seen.clear()
    found = [*Calls(built, tmp_path).at(points[::-1], 1, None)]
    assert seen == [points[5, 1], points[4, 1]]
    for point, (same, log_posterior) in zip(points[::-1], found, strict=True):
        assert np.array_equal(same, point) and log_posterior.logpost == pytest.approx(built.logpost(point))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tolerence": 0.1}, "did you mean 'tolerance'"), ({"num_live": -1}, "num_live=-1")],
)
def test_a_bad_option_gets_cobaya_s_own_error(options, message):
    with pytest.raises(LoggedError, match=message):
        cobaya.run(model(**options))


@pytest.mark.slow
def test_the_example_finds_the_evidence(code_blocks):
    products = cobaya.run(code_blocks("docs/frameworks.md", "yaml")[0])[1].products()
    truth = stats.norm.logpdf(1, 0, np.sqrt(1.25)) - np.log(10)
    assert products["logZ"] == pytest.approx(truth, abs=4 * products["logZstd"])


@pytest.mark.slow
def test_the_likelihood_one_gives_the_normalisation_of_an_external_prior():
    info = model(seed=0) | {"likelihood": {"one": None}}
    del info["params"]["square"]
    products = cobaya.run(info)[1].products()
    assert products["logZ"] == pytest.approx(np.log(-3 / 20 * np.expm1(-10)), abs=4 * products["logZstd"])


@pytest.mark.slow
def test_workers_make_the_calls_and_change_nothing():
    alone, shared = (cobaya.run(model(seed=3, processes=count), force=True)[1] for count in (1, 2))
    assert shared.logZ == alone.logZ and len([*Path("chains/run_nssbench_raw").glob("calls-*")]) == 3
    check_columns(shared.collection.data)


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("mpiexec") and importlib.util.find_spec("mpi4py")), reason="needs MPI")
def test_under_mpi_the_other_processes_make_the_calls(code_blocks):
    Path("peak.yaml").write_text(code_blocks("docs/frameworks.md", "yaml")[0])
    subprocess.run(["mpiexec", "-n", "3", sys.executable, "-m", "cobaya", "run", "peak.yaml"], check=True)
    alone = cobaya.run("peak.yaml", output=False, no_mpi=True)[1]
    assert yaml.safe_load(Path("chains/peak.logZ").read_text())["logZ"] == pytest.approx(alone.logZ)
    assert len([*Path("chains/peak_nssbench_raw").glob("calls-*")]) == 3
