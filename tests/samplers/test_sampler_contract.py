"""What every sampler promises. A new YAML file under presets/sampler is covered with no further code."""

import re
import socket
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates import jax as tfp

import nssbench
from nssbench.config import catalog
from nssbench.config.components import load_sampler
from nssbench.errors import MissingPackage
from nssbench.runners.api import model_of
from nssbench.samplers.driver.checkpoint import Checkpoint, read_summary
from nssbench.samplers.nested.samplers import InBatches
from nssbench.samplers.sampler import Sampler

tfd = tfp.distributions

SAMPLERS = catalog.names("sampler")
SIZES = {"num_live": 100, "num_delete": 10, "num_particles": 400, "num_draws": 2000, "num_warmup": 200}
# Further settings: a peer's own goals would take long, and R-hat needs an ESS of some hundreds.
OWN_SIZES = {
    "adjusted_mclmc": {"num_draws": 4000},
    "dynesty_dynamic": {"min_ess": 600},
    "jaxns": {"num_live": 100},
    "nautilus": {"min_ess": 600, "num_networks": 0},
    "parallel_tempering": {"num_temperatures": 8, "num_draws": 600, "num_steps": 2},
    "smc_waste_free": {"num_steps": 2},
    "slice": {"num_chains": 4, "num_draws": 4000},
}
TRAINING = {
    "num_iterations": 150,
    "batch_size": 16,
    "width": 8,
    "num_start_iterations": 50,
    "num_gaussians": 8,
}
NEURAL = {name: {"num_layers": 2} for name in ("flow_vi", "fab")}
NEURAL |= {name: {"num_steps": 4} for name in ("pis", "dds", "cmcd", "scld")}
OWN_SIZES |= {name: TRAINING | sizes for name, sizes in NEURAL.items()}
# These take long to compile or to run, and all but JAXNS share their loop with a sampler that is tested.
SLOW = ("fab", "pis", "dds", "cmcd", "scld", "jaxns", "dynesty_dynamic", "ultranest_population", "ns_gmc2019")
SIGMAS = 4

# A normal mean seen once, and a Poisson rate. Without its Jacobian the rate's mean is low by 0.45 sd.
OBSERVED, NOISE, EVENTS, EXPOSURE = np.array([1.0, -0.5]), 0.5, 2, 3.0
POSTERIOR = [
    *(stats.norm(value / (1 + NOISE**2), NOISE / np.hypot(1, NOISE)) for value in OBSERVED),
    stats.gamma(EVENTS + 1, scale=1 / (EXPOSURE + 1)),
]
LOG_Z = (
    stats.norm.logpdf(OBSERVED, 0, np.hypot(1, NOISE)).sum()
    + special.gammaln(EVENTS + 1)
    - (EVENTS + 1) * np.log(EXPOSURE + 1)
)
# H, the Kullback-Leibler divergence of the posterior from the prior.
INFORMATION = sum(
    -exact.entropy() - exact.expect(prior.logpdf)
    for exact, prior in zip(POSTERIOR, [stats.norm, stats.norm, stats.expon], strict=True)
)


def log_likelihood(point):
    normal = jax.scipy.stats.norm.logpdf(OBSERVED, point["mean"], NOISE).sum(axis=-1)
    return normal + EVENTS * jnp.log(point["rate"]) - EXPOSURE * point["rate"]


PRIOR = tfd.JointDistributionNamed(
    {"rate": tfd.Exponential(1.0), "mean": tfd.Sample(tfd.Normal(0.0, 1.0), 2)}
)
TARGET = nssbench.Target(PRIOR, log_likelihood)

pytestmark = pytest.mark.usefixtures("quick_compilation")
CASES = {name: pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in SAMPLERS}
every_sampler = pytest.mark.parametrize("name", CASES.values())
on_our_driver = pytest.mark.parametrize(
    "name", [CASES[n] for n in CASES if load_sampler(n, {}).has_checkpoints]
)


def run(name, seed=0, **options):
    defaults = catalog.entry("sampler", name).defaults
    sizes = {setting: size for setting, size in SIZES.items() if defaults.get(setting)}
    try:
        return nssbench.run(TARGET, name, seed, **sizes | OWN_SIZES.get(name, {}), **options)
    except MissingPackage as error:
        pytest.skip(str(error))


first_run = cache(run)


def assert_well_formed(result):
    assert result.names == ["mean[0]", "mean[1]", "rate"]
    assert result.samples.shape == (len(result.log_weights), 3)
    assert np.isfinite(result.samples).all()
    assert (result.samples[np.isfinite(result.log_weights), 2] > 0).all()
    assert special.logsumexp(result.log_weights) == pytest.approx(0, abs=1e-9)
    weighty = np.isfinite(result.log_weights)
    with jax.enable_x64():
        exact = log_likelihood({"mean": result.samples[weighty, :2], "rate": result.samples[weighty, 2]})
    np.testing.assert_allclose(result.log_likelihood[weighty], exact, rtol=1e-6, atol=1e-6)
    assert result.ess > 0
    assert result.likelihood_evals >= result.gradient_evals
    assert result.likelihood_evals > 0
    assert result.seconds.sampling > 0


@every_sampler
def test_the_result_is_well_formed(name):
    result = first_run(name)
    # A toy network has Gaussian tails, and that of the rate's coordinate is exponential.
    warnings = [
        each for each in result.warnings if not (name in NEURAL and each.code == "heavy_tailed_weights")
    ]
    assert (result.status, warnings) == ("ok", [])
    assert_well_formed(result)
    assert (result.gradient_evals > 0) == (
        load_sampler(name, {}).needs_gradient or name in ("nss_plus", "parallel_tempering")
    )
    assert result.settings.keys() == catalog.entry("sampler", name).defaults.keys()


@every_sampler
def test_the_posterior_moments_are_right(name):
    result = first_run(name)
    assert result.ess > 150
    # Kish's ESS does not see the correlation between a particle and its copies.
    independent = min(result.ess, SIZES["num_particles"])
    for column, exact in zip(result.samples.T, POSTERIOR, strict=True):
        scores, weights = (column - exact.mean()) / exact.std(), np.exp(result.log_weights)
        assert abs(weights @ scores) < SIGMAS / np.sqrt(independent)
        assert abs(weights @ scores**2 - 1) < SIGMAS * np.sqrt((2 + exact.stats("k")) / independent)


@every_sampler
def test_log_z_is_right(name):
    result = first_run(name)
    if result.log_z is None:
        assert "no ln Z" in catalog.entry("sampler", name).about["summary"]
        return
    error = result.log_z_error
    # A nested run's error is √(H / m), and no other here is larger. None may pass by stating more.
    nested_error = np.sqrt(INFORMATION / SIZES["num_live"])
    # UltraNest states the largest deviation among its bootstraps, which is about two errors.
    assert error < (3 if "ultranest" in name else 1.5) * nested_error
    assert abs(result.log_z - LOG_Z) < SIGMAS * min(error, nested_error)


@every_sampler
def test_a_seed_fixes_the_result_and_a_run_leaves_no_trace(name, tmp_path, monkeypatch, capfd):
    first, attempts = first_run(name), []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket.socket, "connect", lambda self, address: attempts.append(address))
    np.random.seed(1)
    capfd.readouterr()
    again = run(name)
    np.testing.assert_array_equal(again.samples, first.samples)
    np.testing.assert_array_equal(again.log_weights, first.log_weights)
    assert (again.log_z, again.log_z_error) == (first.log_z, first.log_z_error)
    assert again.likelihood_evals == first.likelihood_evals
    assert (attempts, list(tmp_path.iterdir()), *capfd.readouterr()) == ([], [], "", "")
    assert np.random.random() == np.random.RandomState(1).random()
    assert jnp.zeros(()).dtype == np.float32


@every_sampler
def test_another_seed_gives_another_result_and_compiles_nothing(name, compilations):
    first = first_run(name)
    compilations.clear()
    other = run(name, seed=1)
    assert not np.array_equal(other.samples[-10:], first.samples[-10:])
    assert bool(compilations) == bool(other.seconds.compile)
    # JAXNS compiles for each size that its buffers grow to.
    assert compilations == [] or name == "jaxns"


def test_compilations_are_seen(compilations):
    jax.jit(lambda value: value + 1)(1.0)
    assert compilations


@every_sampler
@pytest.mark.parametrize("limit", ["max_evals", "max_seconds"])
def test_a_budget_gives_a_partial_result_that_says_so(name, limit):
    whole = first_run(name).likelihood_evals
    partial = run(name, **{limit: whole // 3 if limit == "max_evals" else 1e-9})
    assert partial.status == "budget"
    assert any(f"budget {limit}=" in warning for warning in partial.warnings)
    assert partial.likelihood_evals < 0.8 * whole
    assert_well_formed(partial)


@on_our_driver
def test_a_raised_budget_goes_on_to_the_result_of_an_unbroken_run(name, tmp_path, monkeypatch):
    unbroken, path, resumes = first_run(name), tmp_path / "run.zip", []
    begin_stage = Checkpoint.begin_stage

    def noted(self, signature):
        saved = begin_stage(self, signature)
        resumes.append(saved.counts["likelihood_evals"] if saved else 0)
        return saved

    monkeypatch.setattr(Checkpoint, "begin_stage", noted)
    for share in (0.3, 0.7):
        partial = run(name, max_evals=int(share * unbroken.likelihood_evals), checkpoint=path)
        assert partial.status == "budget"
    seconds = read_summary(path).spent.seconds
    resumed = run(name, checkpoint=path)
    assert (resumes[0], resumes[2]) == (
        0,
        partial.diagnostics.get("training_evals", partial.likelihood_evals),
    )
    assert resumed.diagnostics.get("training_seconds", resumed.seconds.sampling) >= seconds
    for field in ("samples", "log_weights", "log_z", "log_z_error", "likelihood_evals"):
        np.testing.assert_equal(getattr(resumed, field), getattr(unbroken, field))
    np.testing.assert_equal(*(each.diagnostics | {"training_seconds": 0} for each in (resumed, unbroken)))


@on_our_driver
@pytest.mark.slow
def test_the_steps_lower_for_cuda_and_never_call_the_host(name):
    sampler = load_sampler(name, first_run(name).settings)
    if type(sampler).build is Sampler.build:
        pytest.skip("Its loop runs on the host, and its own tests lower its moves.")
    exported = sampler.compile(model_of(TARGET, "float32")[0])[0].export("cuda")
    assert exported.platforms == ("cuda",)
    assert not re.search("callback|stablehlo.(send|recv|infeed|outfeed)|lapack", exported.mlir_module())


@pytest.mark.parametrize("name", [n for n in SAMPLERS if isinstance(load_sampler(n, {}), InBatches)])
def test_nested_samplers_stop_by_the_same_rule(name):
    result = first_run(name)
    order = np.argsort(log_likelihood({"mean": result.samples[:, :2], "rate": result.samples[:, 2]}))
    dead, live = np.split(result.log_weights[order], [-SIZES["num_live"]])
    beyond = result.settings["termination"] - (special.logsumexp(live) - special.logsumexp(dead))
    assert -0.1 < beyond < 0.6
    assert result.arrays["num_initial"] == SIZES["num_live"]
