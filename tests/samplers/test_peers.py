"""What the peers promise beyond the contract. Few tests run JAXNS, as it is slow to compile."""

import inspect
import pkgutil
import subprocess
import sys
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates import jax as tfp

import nssbench
from nssbench.config.components import load_sampler
from nssbench.errors import MissingPackage

tfd = tfp.distributions
pytestmark = pytest.mark.usefixtures("quick_compilation")

PACKAGES = {
    "dynesty": "dynesty",
    "dynesty_dynamic": "dynesty",
    "nautilus": "nautilus",
    "ultranest": "ultranest",
    "ultranest_population": "ultranest",
    "jaxns": "jaxns",
}
LIKE_NSS = {"termination": -1.0, "steps_per_dimension": 2}
# Those that loop in Python, with settings that keep a run short.
PYTHON_LOOPS = {
    "dynesty": {},
    "dynesty_dynamic": {"min_ess": 300},
    "nautilus": {"min_ess": 300, "num_networks": 0},
    "ultranest": LIKE_NSS,
    "ultranest_population": LIKE_NSS,
}
SIGMAS = 4
SQUARE = tfd.Sample(tfd.Uniform(0.0, 1.0), 2)
BOWL = nssbench.Target(SQUARE, lambda x: -50 * jnp.sum((x - 0.5) ** 2))
needs_peers = pytest.mark.skipif(not all(map(find_spec, PACKAGES.values())), reason="needs the peers extra")

IMPORT_THE_PEERS = """
import logging, sys
import jax
from nssbench.config.components import load_sampler

def refuse_the_network(event, details):
    assert event not in ("socket.connect", "socket.getaddrinfo", "socket.sendto"), details

sys.addaudithook(refuse_the_network)
logging.root.addHandler(handler := logging.NullHandler())
before = dict(jax.config.values)
for name in sys.argv[1:]:
    load_sampler(name, {}).import_package()
assert logging.root.handlers == [handler]
assert {name: jax.config.values[name] for name in before} == before
"""


def run(target, name, **settings):
    try:
        return nssbench.run(target, name, **PYTHON_LOOPS.get(name, {}) | settings)
    except MissingPackage as error:
        pytest.skip(str(error))


def holed_gaussian(x):
    """NaN on a quarter of the square and zero on another, so Z = 1/2."""
    inside = -0.5 * ((x[1] - 0.5) / 0.1) ** 2 - np.log(0.1 * np.sqrt(2 * np.pi))
    return jnp.where(x[0] < 0.5, inside, jnp.where(x[0] < 0.75, jnp.nan, -jnp.inf))


@pytest.mark.parametrize("name", PYTHON_LOOPS)
@pytest.mark.slow
def test_zero_likelihood_keeps_its_prior_mass(name):
    num_live = 150
    result = run(nssbench.Target(SQUARE, holed_gaussian), name, num_live=num_live)
    # Nested sampling's variance is H/m, and counting the half that is not zero adds at most 1/m.
    information = np.log(2) - stats.norm(0, 0.1).entropy()
    error = np.sqrt((information + 1) / num_live)
    assert result.status == "ok"
    assert abs(result.log_z - np.log(0.5)) < SIGMAS * error
    # UltraNest states the largest deviation among its bootstraps, which is about two errors.
    assert 0 < result.log_z_error < (3 if "ultranest" in name else 1.5) * error
    assert np.exp(result.log_weights[result.samples[:, 0] >= 0.5]).sum() < 1e-9
    assert any("NaN" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", PYTHON_LOOPS)
def test_the_counts_are_true(name, counted, monkeypatch):
    likelihood = counted(BOWL.log_likelihood)
    target = nssbench.Target(SQUARE, likelihood)
    peer, explore = type(load_sampler(name, {})), type(load_sampler(name, {})).explore

    def explore_from_zero(*arguments):
        likelihood.take_count()
        found = explore(*arguments)
        counts.append(likelihood.take_count())
        return found

    counts = []
    monkeypatch.setattr(peer, "explore", explore_from_zero)
    result = run(target, name, num_live=20, max_evals=500)
    assert counts == [result.likelihood_evals + result.diagnostics.get("padding_evals", 0)]


@pytest.mark.parametrize(
    ("name", "library_class", "keyword", "expected"),
    [
        ("dynesty", "dynesty.NestedSampler", "periodic", [0]),
        ("nautilus", "nautilus.Sampler", "periodic", [0]),
        ("ultranest_population", "ultranest.ReactiveNestedSampler", "wrapped_params", [True, False]),
        pytest.param(
            "jaxns", "jaxns.priors.Prior.realise", "periodic", True, marks=[pytest.mark.slow, needs_peers]
        ),
    ],
)
def test_a_library_is_told_of_periodic_parameters(name, library_class, keyword, expected, monkeypatch):
    """The fixed part has a column of the samples, and no axis of the cube."""
    prior = {"gain": 20.0, "phase": tfd.Uniform(0.0, 2 * np.pi), "shift": tfd.Normal(0.0, 1.0)}
    target = nssbench.Target(
        prior, lambda p: p["gain"] * (jnp.cos(p["phase"]) - 1) + p["shift"], periodic=["phase"]
    )
    if find_spec(PACKAGES[name]):
        load_sampler(name, {}).import_package()
        original, told = pkgutil.resolve_name(library_class), []

        def spy(*arguments, **keywords):
            told.append(keywords[keyword])
            return original(*arguments, **keywords)

        monkeypatch.setattr(library_class, spy)
    result = run(target, name, num_live=100)
    assert np.array_equal(told[-1], expected)
    assert result.log_z == pytest.approx(np.log(special.i0e(20)) + 0.5, abs=SIGMAS * result.log_z_error)
    weights, (_, phase, shift) = np.exp(result.log_weights), result.samples.T
    assert weights @ np.cos(phase) > 0.9 and weights @ shift == pytest.approx(1, abs=SIGMAS / np.sqrt(100))


def test_a_host_function_gets_no_padding():
    batches = []

    def bowl(rows):
        batches.append(rows)
        return -50 * np.sum((rows - 0.5) ** 2, axis=1)

    target = nssbench.Target(SQUARE, nssbench.host_likelihood(bowl))
    result = run(target, "ultranest_population", num_live=40, num_walkers=16, max_evals=500)
    assert result.likelihood_evals == sum(map(len, batches))
    assert all(len(np.unique(rows, axis=0)) == len(rows) for rows in batches)


@pytest.mark.parametrize("name", ["dynesty", "ultranest", "ultranest_population"])
def test_a_constant_likelihood_ends_at_once(name):
    result = run(nssbench.Target(SQUARE, lambda x: 0 * x[0] - 3), name, num_live=20, max_evals=5000)
    assert result.status == "ok"
    # The end points' shells, each 1/m of the prior, may be left out.
    assert result.log_z == pytest.approx(-3, abs=2 / 20)


@pytest.mark.parametrize("name", PYTHON_LOOPS)
@pytest.mark.parametrize(("value", "message"), [(-np.inf, "on all 20 prior draws"), (np.inf, r"\+inf")])
def test_a_likelihood_with_no_finite_value_is_refused(name, value, message, capfd):
    with pytest.raises(nssbench.UsageError, match=message):
        run(nssbench.Target(SQUARE, lambda x: x[0] + value), name, num_live=20)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["dynesty", "ultranest", "ultranest_population"])
def test_termination_gives_the_stopping_rule_of_nss(name):
    result = run(BOWL, name, num_live=100, termination=-2.0, steps_per_dimension=2)
    order = np.argsort(-np.sum((result.samples - 0.5) ** 2, axis=1))
    dead, live = np.split(result.log_weights[order], [-100])
    assert special.logsumexp(live) - special.logsumexp(dead) == pytest.approx(-2.25, abs=0.35)
    # UltraNest adds live points unless it is told not to.
    assert name == "dynesty" or result.diagnostics["num_initial"] == 100
    assert any("termination=-2" in sentence for sentence in result.diagnostics["departures"])


def test_ultranest_s_own_check_of_its_chains_is_passed_on():
    ball = nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 12), lambda x: -x @ x)
    result = run(ball, "ultranest", num_live=40, num_steps=1, region="SimpleRegion")
    assert result.diagnostics["far_enough_share"] < 0.5
    assert any(warning.code == "peer_warning" and "far enough" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", PACKAGES)
@pytest.mark.parametrize("dimension", [2, 15, 200])
def test_a_peer_departs_from_nothing_by_default(name, dimension):
    assert load_sampler(name, {}).departures(dimension) == []


def test_each_departure_is_a_sentence():
    assert load_sampler("dynesty", {"num_live": 1000, "steps_per_dimension": 1}).departures(11) == [
        "dynesty: live points 1000 in place of the default 500.",
        "dynesty: method rslice in place of the default rwalk.",
        "dynesty: slices 11 in place of the default 14.",
    ]
    assert load_sampler("jaxns", {"num_steps": 11}).departures(11) == [
        "JAXNS: slices 11 in place of the default 55."
    ]
    assert "advises 22" in load_sampler("blackjax_nss", {}).departures(11)[-1]


@needs_peers
def test_our_defaults_are_those_in_the_libraries_signatures():
    import nautilus
    import ultranest

    def defaults(function, *names):
        return [inspect.signature(function).parameters[name].default for name in names]

    ours = load_sampler("nautilus", {})
    assert [ours.num_live, ours.num_networks] == defaults(nautilus.Sampler, "n_live", "n_networks")
    assert [ours.min_ess, ours.discard_exploration] == defaults(
        nautilus.Sampler.run, "n_eff", "discard_exploration"
    )
    ours = load_sampler("ultranest", {})
    num_live, region = defaults(ultranest.ReactiveNestedSampler.run, "min_num_live_points", "region_class")
    assert (ours.num_live, ours.region) == (num_live, region.__name__)


def with_seed_noted(name, monkeypatch):
    """The run of a peer at its defaults, with the likelihood and the seed that its library got."""
    from nssbench.model.unit_cube import log_likelihood_at

    peer, noted = type(load_sampler(name, {})), []
    explore = peer.explore

    def noting(self, model, seed, meter):
        noted.extend([jax.jit(lambda scores: log_likelihood_at(model, scores)), model, seed])
        return explore(self, model, seed, meter)

    monkeypatch.setattr(peer, "explore", noting)
    return nssbench.run(BOWL, name), *noted


@needs_peers
def test_dynesty_at_its_defaults_is_dynesty_itself(monkeypatch):
    import dynesty

    result, of_scores, _, seed = with_seed_noted("dynesty", monkeypatch)
    with jax.enable_x64():
        own = dynesty.NestedSampler(
            lambda unit: float(of_scores(special.ndtri(unit))),
            lambda unit: unit,
            2,
            rstate=np.random.default_rng(seed),
        )
        own.run_nested(print_progress=False)
    assert len(result.samples) == len(own.results.logwt)
    assert result.log_z == pytest.approx(own.results.logz[-1], abs=1e-5)


@needs_peers
@pytest.mark.slow
def test_jaxns_at_its_defaults_is_jaxns_itself_with_or_without_a_budget(monkeypatch):
    result, _, model, seed, *_ = with_seed_noted("jaxns", monkeypatch)
    from jaxns.core import NestedSampler

    with jax.enable_x64():
        own = NestedSampler(model.cached(type(load_sampler("jaxns", {})), None)).run(jax.random.PRNGKey(seed))
        assert result.log_z == pytest.approx(float(own.to_result().log_Z_mean), abs=1e-9)
    assert nssbench.run(BOWL, "jaxns", max_evals=10**9).log_z == pytest.approx(result.log_z, abs=1e-9)


@pytest.mark.parametrize("name", PACKAGES)
def test_a_missing_package_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, PACKAGES[name], None)
    with pytest.raises(MissingPackage, match=f"needs {PACKAGES[name]}.*peers"):
        nssbench.run(BOWL, name)


def test_too_few_live_points_are_refused():
    with pytest.raises(nssbench.UsageError, match="more than 3"):
        run(BOWL, "dynesty", num_live=3)


@needs_peers
def test_importing_the_peers_changes_nothing(tmp_path):
    command = [sys.executable, "-c", IMPORT_THE_PEERS, *PACKAGES]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr, list(tmp_path.iterdir())) == (0, "", "", [])
