"""`sampler="nssbench"` in the real bilby, by the installed entry point, against closed forms."""

import multiprocessing.pool
import subprocess
import sys
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core import prior
from scipy import special, stats

from nssbench import UsageError
from nssbench.bilby.cube import ConstrainedLikelihood, CubePriors

NOISE = -7.0
# The peak of a and b lies six standard deviations inside the disc that the constraint allows.
LOG_Z = np.log(special.i0(4) / (16 * np.pi))


@pytest.fixture(autouse=True)
def no_pip(monkeypatch, caplog):
    """bilby would list the packages with pip, which looks for a newer pip on the network."""
    monkeypatch.setattr(bilby.core.sampler, "env_package_list", lambda as_dataframe: None)
    monkeypatch.setattr(bilby.core.utils.logger, "handlers", [caplog.handler])


class Peak(bilby.Likelihood):
    """It holds the priors, as bilby's likelihoods of gravitational waves do."""

    def __init__(self, priors):
        super().__init__()
        self.priors, self.calls = priors, 0

    def log_likelihood(self, parameters):
        a, b, phase, width = (parameters[key] for key in ("a", "b", "phase", "width"))
        assert np.all(np.hypot(a, b) < self.priors["radius"].maximum)
        self.calls += 1
        return 4 * np.cos(phase) - ((a - 1) ** 2 + b**2) / width**2 / 2 - np.log(2 * np.pi * width**2)

    def noise_log_likelihood(self):
        return NOISE


def with_radius(sample, likelihood=None, priors=None):
    sample["radius"] = np.hypot(sample["a"], sample["b"])
    return sample


def in_a_disc(radius=4):
    parts = {
        "a": prior.Uniform(-5, 5),
        "width": 0.5,
        "b": prior.Uniform(-5, 5),
        "phase": prior.Uniform(0, 2 * np.pi, boundary="periodic"),
        "radius": prior.Constraint(0, radius),
    }
    return prior.PriorDict(parts, conversion_function=with_radius)


def run(**keywords):
    """Returns the result, and the number of calls that the likelihood got in this process."""
    likelihood = Peak(priors := in_a_disc())
    keywords = {"sampler": "nssbench", "tolerance": 0.1, "conversion_function": with_radius} | keywords
    return bilby.run_sampler(likelihood, priors, **keywords), likelihood.calls


def cube_of(priors):
    return CubePriors(priors, priors.non_fixed_keys, {key: priors[key].peak for key in priors.fixed_keys})


def joint(**keywords):
    both = prior.MultivariateGaussianDist(["x", "y"], **keywords)
    return {name: prior.MultivariateGaussian(both, name) for name in both.names}


@pytest.mark.parametrize("use_ratio", [True, False])
def test_the_stored_result_has_the_evidence_of_the_normalised_prior(use_ratio, runs, caplog):
    _, calls = run(use_ratio=use_ratio, sampling_seed=1, nlive=1000, walks=10)
    result = bilby.read_in_result(outdir="outdir", label="label")
    assert result.log_evidence_err < 0.12 and result.meta_data["nssbench"]["warnings"] == []
    assert result.log_evidence == pytest.approx(LOG_Z, abs=4 * result.log_evidence_err)
    assert result.log_noise_evidence == NOISE
    assert result.log_bayes_factor == pytest.approx(result.log_evidence - NOISE)
    assert (result.sampler, result.sampler_kwargs["seed"], result.sampler_kwargs["num_live"]) == (
        "nssbench",
        1,
        1000,
    )
    assert runs[0].target.periodic == (2,) and "'walks' not an argument" in caplog.text
    # bilby times the likelihood with a hundred calls of its own.
    assert calls < result.num_likelihood_evaluations + 105 and not [*Path().rglob("*.zip")]

    rows = result.posterior
    values = Peak(in_a_disc()).log_likelihood(rows) - NOISE * use_ratio
    np.testing.assert_allclose(rows.log_likelihood, values)
    np.testing.assert_allclose(rows.radius, np.hypot(rows.a, rows.b))
    # Resampling to the ESS at most doubles the variance.
    error = 4 * np.sqrt(2 / len(rows))
    assert rows.a.mean() == pytest.approx(1, abs=0.5 * error)
    assert np.mean(rows.phase < np.pi) == pytest.approx(0.5, abs=0.5 * error)
    information = 4 * special.i1(4) / special.i0(4) - 1 - np.log(np.pi / 2) - LOG_Z
    assert result.information_gain == pytest.approx(
        information, abs=1.3 * error + 4 * result.log_evidence_err
    )


@pytest.mark.slow
def test_a_run_with_no_seed_resumes_and_only_a_finished_one_is_reused(runs, caplog):
    bilby.core.utils.random.seed(0)
    partial, _ = run(max_evals=8000)
    assert partial.meta_data["nssbench"]["status"] == "budget"
    assert partial.meta_data["nssbench"]["warnings"][-1] in caplog.messages
    resumed, later_calls = run()
    assert resumed.meta_data["nssbench"]["status"] == "ok" and not [*Path().rglob("*.zip")]
    assert run()[0].log_evidence == resumed.log_evidence and len(runs) == 2
    whole, calls = run(label="whole", seed=partial.sampler_kwargs["seed"])
    assert whole.log_evidence == resumed.log_evidence and later_calls < calls - 4000
    assert np.array_equal(whole.samples, resumed.samples)


def test_resume_false_starts_afresh_and_a_changed_prior_is_not_resumed():
    bilby.core.utils.random.seed(0)
    first, _ = run(max_evals=1, save=False)
    second, _ = run(max_evals=1, save=False, resume=False)
    assert (
        first.sampler_kwargs["seed"] != second.sampler_kwargs["seed"] and len([*Path().rglob("*.zip")]) == 1
    )
    priors = in_a_disc()
    priors["a"] = prior.Uniform(-4, 5)
    with pytest.raises(UsageError, match="is of another"):
        bilby.run_sampler(Peak(priors), priors, sampler="nssbench", tolerance=0.1)


def test_the_example_finds_the_evidence(run_examples):
    names = run_examples("docs/frameworks.md")
    result, times = names["result"], names["times"]
    truth = stats.multivariate_normal.logpdf(names["heights"], cov=np.outer(times, times) + 1 + np.eye(3))
    assert result.log_evidence == pytest.approx(truth, abs=4 * result.log_evidence_err)


@pytest.mark.parametrize("radius", [0.3, 4, 8])
def test_the_share_that_a_constraint_allows_is_within_its_error(radius):
    log_share, error = cube_of(in_a_disc(radius)).log_allowed_share(np.random.default_rng(0), 0.1 / radius**2)
    assert error <= 0.1 / radius**2
    assert log_share == pytest.approx(min(np.log(np.pi * radius**2 / 100), 0), abs=4 * error)


def hierarchy():
    """A conditional prior before its parent, and a bounded joint one of two modes in another order."""
    pair = joint(
        nmodes=2,
        mus=[[-2, 10], [2, 10]],
        covs=[[[1, 0.5], [0.5, 1]]] * 2,
        weights=[0.25, 0.75],
        bounds=[(-np.inf, 2), (-np.inf, np.inf)],
    )
    child = prior.ConditionalGaussian(lambda own, parent, gap: own | {"mu": parent + gap}, mu=0, sigma=1)
    parts = {"y": pair["y"], "child": child, "x": pair["x"], "parent": prior.Normal(0, 1), "gap": 3.0}
    return prior.ConditionalPriorDict(parts)


def test_the_cube_follows_conditional_and_joint_priors():
    cube, rng = cube_of(hierarchy()), np.random.default_rng(0)
    rows = dict(zip(cube.names, np.transpose([*map(cube.transform, rng.random((2000, 5)))]), strict=True))
    centres = 4 * rows["mode of x"] - 2
    for scores in [
        rows["parent"],
        rows["child"] - rows["parent"] - 3,
        rows["x"] - centres,
        (rows["y"] - 10 - (rows["x"] - centres) / 2) / np.sqrt(0.75),
    ]:
        assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert stats.binomtest(int(rows["mode of x"].sum()), 2000, 0.75).pvalue > 1e-3
    log_share, error = cube.log_allowed_share(rng, 0.01)
    assert log_share == pytest.approx(np.log(0.25 * stats.norm.cdf(4) + 0.75 / 2), abs=4 * error)


def test_a_plain_dict_of_priors_keeps_a_joint_prior_s_values_apart():
    pair = joint(mus=[1, 2], covs=np.eye(2))
    cube = cube_of(prior.PriorDict({"y": pair["y"], "z": prior.Uniform(2, 4), "x": pair["x"]}))
    assert cube.parameters(cube.transform(np.full(3, 0.5))) == {"x": 1, "y": 2, "z": 3}


class Noisy(prior.Uniform):
    def rescale(self, value):
        return value + bilby.core.utils.random.rng.random()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"a": 1.0}, "Every parameter is fixed"),
        ({"a": Noisy(0, 1)}, "a draws random numbers"),
        (joint(mus=[1, 2], covs=np.eye(2)) | {"y": 1.0}, "y is part of a joint prior"),
        (
            {
                "a": prior.Normal(0, 1),
                "b": prior.ConditionalDeltaFunction(lambda own, a: {"peak": a}, peak=0),
            },
            "b is a ConditionalDeltaFunction",
        ),
    ],
)
def test_a_prior_that_cannot_be_honoured_is_refused(parts, message):
    with pytest.raises(UsageError, match=message):
        cube_of(prior.ConditionalPriorDict(parts))


def test_the_lowest_float_is_a_likelihood_of_zero():
    class Nowhere(bilby.Likelihood):
        def log_likelihood(self, parameters):
            return np.nan_to_num(-np.inf)

    assert ConstrainedLikelihood(Nowhere(), cube_of(in_a_disc()), False)(np.ones(3)) == -np.inf


def test_a_pool_of_threads_is_refused():
    with multiprocessing.pool.ThreadPool(1) as pool, pytest.raises(UsageError, match="pool of processes"):
        run(pool=pool)


@pytest.mark.slow
def test_the_evidence_under_conditional_and_joint_priors():
    class Measured(bilby.Likelihood):
        def log_likelihood(self, parameters):
            return -((parameters["child"] - 4) ** 2 + parameters["x"] ** 2) / 2 - np.log(2 * np.pi)

    result = bilby.run_sampler(
        Measured(), hierarchy(), sampler="nssbench", tolerance=0.03, seed=0, save=False
    )
    weights, centres = np.array([0.25, 0.75]), np.array([-2, 2])
    of_x = weights @ (stats.norm.pdf(centres, 0, np.sqrt(2)) * stats.norm.cdf(2, centres / 2, np.sqrt(0.5)))
    truth = stats.norm.logpdf(4, 3, np.sqrt(3)) + np.log(of_x / (weights @ stats.norm.cdf(2, centres)))
    assert result.log_evidence == pytest.approx(truth, abs=4 * result.log_evidence_err)
    assert result.posterior.x.max() <= 2 and np.isfinite(result.posterior.log_prior).all()


SCRIPT = """
import os, signal, sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
import bilby

class Line(bilby.Likelihood):
    calls = 0
    def log_likelihood(self, parameters):
        self.calls += 1
        if self.calls == 3000 and sys.argv[1] == "alarm":
            os.kill(os.getpid(), signal.SIGALRM)
        return -50 * parameters["x"] ** 2

def run(label, **keywords):
    line, priors = Line(), {"x": bilby.prior.Uniform(-1, 1)}
    result = bilby.run_sampler(line, priors, label, sampler="nssbench", tolerance=0.1, seed=0, **keywords)
    return result.log_evidence, line.calls

if __name__ == "__main__":
    resumed, later_calls = run("alarm", check_point_delta_t=0, exit_code=77)
    ours, our_calls = run("npool", npool=2)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        theirs, their_calls = run("pool", pool=pool)
    assert resumed == ours == theirs and max(our_calls, their_calls) < 200 < later_calls
"""


@pytest.mark.slow
def test_a_script_that_an_alarm_ends_resumes_and_pools_change_nothing(monkeypatch):
    monkeypatch.setenv("PIP_DISABLE_PIP_VERSION_CHECK", "1")
    Path("script.py").write_text(SCRIPT)
    assert subprocess.run([sys.executable, "script.py", "alarm"]).returncode == 77
    assert Path("outdir/nssbench_alarm/seed-0.zip").exists()
    subprocess.run([sys.executable, "script.py", "again"], check=True)
    assert bilby.read_in_result("outdir/pool_result.json").sampler_kwargs["executor"] is None
