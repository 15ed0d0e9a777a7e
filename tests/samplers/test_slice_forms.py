"""The forms of the slice step are one Markov kernel. `test_kernels.py` holds each to exact draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.config.components import load_sampler
from nssbench.model.keys import make_key
from nssbench.model.model import Model
from nssbench.runners.api import model_of
from nssbench.samplers.driver.algorithm import Control
from nssbench.samplers.kernels import forms
from nssbench.samplers.kernels.kernel import Tempered
from nssbench.samplers.kernels.slice_ticks import EVENTS, Brackets, Caps, Line, probe_ahead

pytestmark = pytest.mark.usefixtures("quick_compilation")

FORMS = ("flat", "blocks", "ahead")
NUM_CHAINS = 300


def comb(x):
    """Its slices have gaps, and it is NaN on a strip."""
    return jnp.where(jnp.abs(x[0] - 1.5) < 0.1, jnp.nan, 4 * jnp.cos(9 * x[0]))


COMB = Model(1, np.dtype("float32"), jax.random.normal, lambda x: -0.5 * x[0] ** 2, comb)


def textbook_step(x, line, fractions, caps):
    """One step of Neal (2003), figures 3 and 5, one probe at a time. Returns the point and `EVENTS`."""
    events = dict.fromkeys(EVENTS, 0)

    def is_inside(distance):
        trial = x + distance * line.direction[0]
        is_nan = abs(trial - 1.5) < 0.1
        events["likelihood_evals"] += 1
        events["nan_evals"] += is_nan
        return not is_nan and 4 * np.cos(9 * trial) - 0.5 * trial**2 >= line.level

    ends = []
    for end, stride, cap in [(0, -1, line.leftmost), (1, 1, line.leftmost + caps.max_widths)]:
        while is_inside(end - line.offset):
            events["long_sides"] += end in (-9, 10)
            if end == cap:
                events["capped_brackets"] += 1
                break
            end += stride
        ends.append(end - line.offset)
    for fraction in fractions[: caps.max_shrinks]:
        probe = ends[0] + fraction * (ends[1] - ends[0])
        if is_inside(probe):
            return x + probe * line.direction[0], events
        ends[int(probe >= 0)] = probe
    return x, events | {"null_moves": 1}


@pytest.mark.parametrize(
    ("width", "caps"),
    [(0.05, Caps(3, 100)), (0.02, Caps(20, 1)), (300.0, Caps(10, 100)), (300.0, Caps(1, 18))],
)
def test_looking_ahead_takes_the_textbook_step_for_the_same_random_numbers(width, caps):
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 6)
    start, _ = COMB.evaluate(np.float32(rng.uniform(-1, 1, (NUM_CHAINS, 1))))
    offset, split, height = np.float32(rng.random((3, NUM_CHAINS)))
    direction, level = np.full((NUM_CHAINS, 1), width, np.float32), Tempered(1.0)(start) + np.log(height)
    line = Line(None, direction, offset, -np.floor(caps.max_widths * split), np.asarray(level))

    def tick(brackets, key):
        return probe_ahead(
            key, COMB, Tempered(1.0), caps, line._replace(active=brackets.step < 1), brackets
        ), ()

    end, _ = jax.device_get(jax.lax.scan(tick, Brackets.start(start), keys))
    # The first tick finds the bracket.
    fractions = np.concatenate([jax.random.uniform(key, (caps.probes_ahead, NUM_CHAINS)) for key in keys[1:]])
    for chain, x in enumerate(np.asarray(start.position)[:, 0]):
        own = jax.tree.map(lambda column, chain=chain: column[chain], line)
        position, events = textbook_step(x, own, fractions[:, chain], caps)
        assert end.points.position[chain, 0] == pytest.approx(position, abs=1e-4)
        assert {name: end.counts[name][chain] for name in EVENTS} == events
    assert (end.step == 1).all()
    # Each case is there for a cap that binds, or for a step that needs a second tick of shrinks.
    needs_more_ticks = end.counts["likelihood_evals"] > caps.probes_ahead + 4
    assert (end.counts["capped_brackets"] + end.counts["null_moves"] + needs_more_ticks).any()


BALL = nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 10), lambda x: -2 * jnp.sum(x**2))


@pytest.fixture(scope="module", params=["nss", pytest.param("smc_ss", marks=pytest.mark.slow)])
def runs(request):
    settings = {"nss": {"num_live": 300}, "smc_ss": {"num_particles": 300}}[request.param]
    return {
        form: nssbench.run(BALL, request.param, as_published=True, slice_form=form, **settings)
        for form in FORMS
    }


def test_blocks_give_the_flat_loops_result_with_far_fewer_tests(runs):
    flat, blocks = runs["flat"], runs["blocks"]
    # The compiler rounds the two forms otherwise, which may part them late in a run.
    np.testing.assert_allclose(blocks.samples[:600], flat.samples[:600], atol=1e-5)
    assert blocks.likelihood_evals == pytest.approx(flat.likelihood_evals, rel=0.1)
    assert blocks.diagnostics["loop_tests"] < flat.diagnostics["loop_tests"] / 10


def test_looking_ahead_needs_two_calls_a_step_and_counts_only_what_it_uses(runs):
    flat, ahead = runs["flat"], runs["ahead"]
    counts, steps = ahead.diagnostics, ahead.diagnostics["steps"] * ahead.settings["num_steps"]
    assert counts["slice_form"] == "ahead"
    assert 2 <= counts["sequential_calls"] / steps <= 2.3
    assert counts["loop_tests"] < 2 * counts["steps"]
    # A step's cost has a standard deviation below 2, and there are more than 20,000 steps.
    costs = [(run.likelihood_evals - 300) / run.diagnostics["slice_steps"] for run in (flat, ahead)]
    assert costs[1] == pytest.approx(costs[0], abs=4 * 2 * np.sqrt(2 / 20_000))
    assert counts["lane_evals"] > 5 * ahead.likelihood_evals
    # The information is 4 nats, and 1.5 allows for short chains.
    assert ahead.log_z == pytest.approx(-5 * np.log(5), abs=4 * 1.5 * np.sqrt(4 / 300))


def test_the_form_follows_the_device_and_the_load(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(1000, 10))
    regression = nssbench.Target(BALL.prior, lambda x: -jnp.logaddexp(0, rows @ x).sum())
    on_host = nssbench.Target(BALL.prior, nssbench.host_likelihood(lambda x: -(x**2).sum(axis=1)))
    light, heavy, host = (model_of(target, "float32")[0] for target in (BALL, regression, on_host))
    monkeypatch.setattr(forms, "current_platform", lambda: "cpu")
    assert forms.choose_form("auto", light, 100) == "flat"
    monkeypatch.setattr(forms, "current_platform", lambda: "gpu")
    assert [forms.choose_form("auto", light, chains) for chains in (100, 3200)] == ["ahead", "ahead"]
    assert [forms.choose_form("auto", heavy, chains) for chains in (100, 3200)] == ["ahead", "blocks"]
    assert [forms.choose_form(form, heavy, 3200) for form in FORMS] == list(FORMS)
    assert [forms.choose_form(form, host, 100) for form in ("auto", "ahead")] == ["flat", "flat"]


@pytest.mark.parametrize("form", ["flat", "blocks"])
@pytest.mark.slow
def test_a_host_function_gets_only_the_points_that_are_needed(form):
    sizes = []

    def log_likelihood(x):
        sizes.append(len(x))
        return -(x**2).sum(axis=1)

    target = nssbench.Target(tfd.Normal([0.0, 0.0], 1.0), nssbench.host_likelihood(log_likelihood))
    model, _ = model_of(target, "float32")
    sizes.clear()
    sampler = load_sampler("nss", {"num_live": 40, "num_delete": 20, "slice_form": form})
    result = sampler.sample(model, make_key(0), Control())
    assert sum(sizes) == result.likelihood_evals < result.diagnostics["lane_evals"]
