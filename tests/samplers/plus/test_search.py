"""What the default sampler finds with no setting, and with what the user tells it, against closed forms."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.samplers.plus.modes.hints import locate_hints
from nssbench.samplers.plus.proposals.domain import Chart, Symmetry

pytestmark = pytest.mark.usefixtures("quick_compilation")
SMALL = {"num_live": 300}


def run_and_check(target, log_z, **settings):
    run = nssbench.run(target, **SMALL | settings)
    assert run.warnings == []
    assert abs(run.log_z - log_z) < 4 * run.log_z_error < 0.1
    return run


def log_mean_exp(values):
    return special.logsumexp(values) - math.log(len(values))


def linear_log_z(design, y, scale):
    covariance = np.eye(len(y)) + scale**2 * design @ np.swapaxes(design, -1, -2)
    squares = np.linalg.solve(covariance, y[:, None])[..., 0] @ y
    return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def test_a_badly_scaled_regression_takes_only_the_ascent():
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(60, 1)) + 0.02 * rng.normal(size=(60, 12))) * rng.lognormal(0, 1.5, 12)
    y = design.sum(axis=1) + rng.normal(size=60)
    target = nssbench.Target(stats.norm(np.zeros(12), 100), lambda w: norm.logpdf(y, design @ w).sum())
    run = run_and_check(target, linear_log_z(design, y, 100))
    assert run.diagnostics["first_stage"] == "ascent"
    assert run.likelihood_evals < 100_000


def test_a_model_with_a_gradient_needs_no_large_population(caplog):
    prior = tfd.JointDistributionNamed(
        {"s": tfd.HalfNormal(1.0), "x": lambda s: tfd.Sample(tfd.Normal(0.0, s), 80)}
    )
    nssbench.run(nssbench.Target(prior, lambda point: norm.logpdf(point["x"], 1).sum()), max_evals=1, **SMALL)
    assert "too few" not in caplog.text


def test_a_tolerance_leaves_the_search_as_wide():
    target = nssbench.Target(stats.norm(np.zeros(2)), lambda x: norm.logpdf(x, 1, 0.1).sum())
    whole, loose = (nssbench.run(target, tolerance=each).diagnostics for each in (None, 0.2))
    assert [loose[key] for key in ("num_ascents", "num_scanned")] == [750, whole["num_scanned"]]
    assert loose["search"].startswith("750 ascents from the prior, which miss a basin of 0.4% of it")
    assert loose["num_chains"] < whole["num_chains"] / 5


def test_a_change_point_has_no_gradient_and_its_levels_have():
    rng, times = np.random.default_rng(0), np.arange(20)
    y = rng.normal(size=(17, 20)) + rng.normal(size=(17, 1)) * (times > 6)
    is_early = times < np.arange(40)[:, None] + 0.5
    log_z = log_mean_exp(sum(linear_log_z(np.stack([is_early, ~is_early], -1) * 1.0, row, 2) for row in y))

    def log_likelihood(point):
        return norm.logpdf(y, jnp.where(times < point["when"], *point["levels"][..., None])).sum()

    prior = {"when": stats.uniform(0, 40), "levels": stats.norm(np.zeros((2, 17)), 2)}
    run = run_and_check(nssbench.Target(prior, log_likelihood), log_z)
    assert (run.diagnostics["first_stage"], run.diagnostics["num_smooth"]) == ("tempered", 34)


@pytest.fixture(scope="module")
def tone():
    rng = np.random.default_rng(1)
    times = rng.choice(400, 20, replace=False) - 200 + rng.normal(0, 0.08, 20)
    y = 4 * np.sin(2 * np.pi * 3.3127 * times + 1) + rng.normal(size=20)
    # Only the tone and its daily aliases have any mass.
    grid = (np.add.outer(np.arange(6), [0.3127, 0.6873])[..., None] + np.arange(-200, 200) * 5e-6).ravel()
    angles = 2 * np.pi * grid[:, None] * times
    log_z = special.logsumexp(linear_log_z(np.stack([np.sin(angles), np.cos(angles)], -1), y, 3))

    def log_likelihood(point):
        angle = 2 * np.pi * point["f"] * times
        return norm.logpdf(y, point["a"] * jnp.sin(angle) + point["b"] * jnp.cos(angle)).sum()

    prior = {"f": stats.uniform(0, 6), "a": stats.norm(0, 3), "b": stats.norm(0, 3)}
    return nssbench.Target(prior, log_likelihood), log_z + math.log(5e-6 / 6)


@pytest.mark.parametrize("settings", [{}, {"gradients": False}, {"tolerance": 0.02}])
def test_a_tone_is_found_among_its_aliases(tone, settings):
    assert run_and_check(*tone, **settings).diagnostics["num_rugged"] == 1


@pytest.mark.parametrize("budget", [1, 3000, 20_000, 60_000, 150_000])
def test_a_run_that_is_cut_short_states_a_wide_error(budget):
    target = nssbench.Target(stats.norm(np.zeros(8), 10), lambda x: norm.logpdf(x, 1, 0.01).sum())
    run = nssbench.run(target, max_evals=budget, gradients=False)
    assert run.status == "budget"
    miss = abs(run.log_z - 8 * stats.norm.logpdf(1, 0, 10))
    assert miss < run.log_z_error < 30 * miss


def lines(count):
    """Unordered lines, each with a place and a height whose sign is lost. Copies do not overlap."""
    places, heights = 3 * np.arange(count) - 3.0, 1 + np.arange(count) / 2

    def log_likelihood(point):
        pairs = norm.logpdf(places[:, None], point["place"], 0.1) + norm.logpdf(
            heights[:, None], abs(point["height"]), 0.1
        )
        return jax.nn.logsumexp(pairs, axis=1).sum()

    log_z = stats.norm.logpdf([places, heights], 0, np.hypot([[5], [2]], 0.1)).sum()
    prior = {"place": stats.norm(np.zeros(count), 5), "height": stats.norm(np.zeros(count), 2)}
    return nssbench.Target(prior, log_likelihood), log_z + math.log(math.factorial(count) * 2**count)


@pytest.mark.parametrize("settings", [{}, pytest.param({"gradients": False}, marks=pytest.mark.slow)])
def test_one_copy_is_weighed_and_the_samples_cover_all(settings):
    run = run_and_check(*lines(4), **settings)
    assert run.diagnostics["copies"] == 384
    assert list(run.modes()["copies"]) == [384]
    cells = np.column_stack([run.samples[:, :4] > 0, run.samples[:, 4:].argsort(axis=1)])
    assert len(np.unique(cells, axis=0)) > 370
    values = jax.vmap(lambda row: lines(4)[0].log_likelihood({"height": row[:4], "place": row[4:]}))(
        run.samples[:50]
    )
    np.testing.assert_allclose(values, run.log_likelihood[:50], atol=1e-3)


def test_the_weights_of_a_mixture_swap_with_its_means():
    y = np.repeat([-10.0, 0, 10], [2, 3, 5])

    def log_likelihood(point):
        return jax.nn.logsumexp(jnp.log(point["w"]) + norm.logpdf(y[:, None], point["m"]), axis=1).sum()

    log_z = linear_log_z((y[:, None] == np.unique(y)) * 1.0, y, 10) + math.log(
        2 * 2 * 6 * 120 / math.factorial(12)
    )
    target = nssbench.Target(
        {"w": stats.dirichlet(np.ones(3)), "m": stats.norm(np.zeros(3), 10)}, log_likelihood
    )
    assert run_and_check(target, log_z + math.log(6)).diagnostics["copies"] == 6


def test_a_symmetry_that_is_only_near_is_not_folded():
    target, log_z = lines(2)
    tilted = dataclasses.replace(
        target, log_likelihood=lambda p: target.log_likelihood(p) + (p["place"][0] < p["place"][1])
    )
    assert run_and_check(tilted, log_z + math.log((1 + math.e) / 2)).diagnostics["copies"] == 4


@pytest.mark.parametrize("settings", [{"seed": 1}, {"seed": 9}, {"gradients": False}])
def test_a_lone_peak_on_a_flat_line_is_found_and_has_no_mirror_image(settings):
    def log_likelihood(point):
        return jnp.logaddexp(0, 30 + norm.logpdf(point[0], 312, 0.02)) + norm.logpdf(point[1], 1, 0.1)

    target = nssbench.Target(stats.uniform([-1000, 0], [2000, 2]), log_likelihood)
    assert run_and_check(target, 30 - math.log(4000), **settings).diagnostics["copies"] == 1


@pytest.mark.parametrize("place", [-6.0, 6.0])
def test_a_hinted_peak_breaks_the_symmetry_of_the_other_modes(place):
    means, widths = np.array([[3, 0, 0], [-3, 0, 0], [place, 5, -4]]), np.array([[0.5], [0.5], [0.003]])
    target = nssbench.Target(
        stats.uniform(np.full(3, -10), 20),
        lambda x: jax.nn.logsumexp(norm.logpdf(x, means, widths).sum(axis=1)),
    )
    run_and_check(target, math.log(3 / 20**3), hints=[means[2] + 0.01])


def test_exchangeable_is_checked():
    target, log_z = lines(2)
    blocks = [["place[0]", "height[0]"], ["place[1]", "height[1]"]]
    assert run_and_check(dataclasses.replace(target, exchangeable=blocks), log_z).diagnostics["copies"] == 8
    with pytest.raises(nssbench.UsageError, match="Swapping the blocks"):
        nssbench.run(dataclasses.replace(target, exchangeable=["place[0]", "place[1]"]))


@pytest.mark.parametrize(
    "blocks", ["place", [["place"]], [[0, 1], [2]], [[0, 1], [1, 2]], [["width"], [0]], 3]
)
def test_blocks_that_cannot_swap_are_refused_at_once(blocks):
    with pytest.raises(nssbench.UsageError, match="exchangeable"):
        dataclasses.replace(lines(2)[0], exchangeable=blocks)


def far_phase():
    centre = np.array([1.5, 1.5, -1.5, 1.5, 1.5])

    def log_likelihood(point):
        x = jnp.append(point["x"], point["y"])
        return jnp.logaddexp(
            math.log(0.1) + norm.logpdf(x).sum(), math.log(0.9) + norm.logpdf(x, centre, 0.005).sum()
        )

    prior = {"x": stats.uniform(np.full(4, -10), 20), "y": stats.norm(0, 1000)}
    return nssbench.Target(prior, log_likelihood), stats.norm.logpdf(0, 0, 1000) - 4 * math.log(20)


@pytest.mark.parametrize("settings", [{}, {"gradients": False}])
def test_a_hint_adds_a_phase_that_nothing_else_would_find(settings):
    run_and_check(*far_phase(), hints=[{"y": 1.51, "x": [1.5, 1.49, -1.5, 1.5]}, [3, 3, 3, 3, 3]], **settings)


@pytest.mark.parametrize(
    ("hint", "message"),
    [
        ({"x": [0, 0, 0, 11], "y": 0}, "outside the prior"),
        ({"x": [0, 0, 0, 0]}, "not shaped"),
        ([0, 0], "not shaped"),
    ],
)
def test_a_bad_hint_is_refused(hint, message):
    with pytest.raises(nssbench.UsageError, match=rf"hints\[0\] .*{message}"):
        nssbench.run(far_phase()[0], hints=[hint])


@pytest.mark.parametrize("prior", [stats.randint(1, 3001), stats.poisson(400), stats.binom(12, 0.5)])
def test_any_integer_of_the_prior_can_be_hinted(prior):
    target = nssbench.Target({"n": prior, "x": stats.norm(0, 1)}, lambda point: -(point["x"] ** 2))
    hints = [{"n": n, "x": 0.3} for n in prior.ppf([0.0005, 0.123, 0.377, 0.81, 0.9995])]
    seen = []
    with pytest.MonkeyPatch.context() as patch:

        def spy(device, *arguments):
            positions = locate_hints(device, *arguments)
            seen.extend(device.to_samples(positions))
            return positions

        patch.setattr("nssbench.samplers.plus.run.locate_hints", spy)
        nssbench.run(target, hints=hints, max_evals=5000)
    assert np.array(seen) == pytest.approx(np.array([list(hint.values()) for hint in hints]), abs=1e-4)
    with pytest.raises(nssbench.UsageError, match="outside the prior"):
        nssbench.run(target, hints=[{"n": -7, "x": 0.3}])


def neighbours(dimension, gap, weight, narrowing=1.0):
    """Two Gaussians, `gap` standard deviations apart along a diagonal, with ln Z and the second's mean."""
    weights, scales = np.array([1 - weight, weight]), 0.1 * np.array([[1.0], [narrowing]])
    means = 0.2 + np.outer([0, 0.1 * gap], np.full(dimension, dimension**-0.5))

    def log_likelihood(x):
        return jax.nn.logsumexp(norm.logpdf(x, means, scales).sum(axis=1), b=weights)

    log_z = special.logsumexp(stats.norm.logpdf(means, 0, np.hypot(1, scales)).sum(axis=1), b=weights)
    return nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), dimension), log_likelihood), log_z, means[1]


@pytest.mark.parametrize(("dimension", "gap", "weight"), [(20, 8, 0.5), (30, 5.5, 0.1), (150, 16, 0.8)])
def test_a_mode_is_weighed_though_it_is_no_farther_from_another_than_that_one_s_draws(dimension, gap, weight):
    target, log_z, _ = neighbours(dimension, gap, weight)
    assert run_and_check(target, log_z).diagnostics["num_peaks"] == 2


def test_a_hinted_mode_is_weighed_beside_one_that_was_fitted_to_draws():
    target, log_z, hint = neighbours(20, 8, 0.5, narrowing=0.6)
    run_and_check(target, log_z, gradients=False, hints=[hint])


@pytest.mark.parametrize(("dimension", "distance"), [(30, 2), (50, 1.5), (100, 0.1)])
def test_modes_of_unlike_shapes_are_both_weighed_however_near_they_are(dimension, distance):
    # The lighter one has a peak of its own only in the first case, and no valley there is a nat deep.
    target = nssbench.load_target("two_modes", dimension=dimension, distance=distance)
    run_and_check(target, target.truth.log_z)


def test_a_broad_mode_is_weighed_though_a_narrow_one_hides_its_peak():
    run_and_check(*neighbours(40, 4, 0.5, narrowing=0.6)[:2], seed=1)


def test_countless_shallow_wells_are_one_mode():
    def log_wells(x):
        return -((x**2 - 1) ** 2) / 2

    target = nssbench.Target(
        tfd.Sample(tfd.Normal(0.0, 2.0), 50), lambda x: log_wells(x[:16]).sum() + norm.logpdf(x[16:]).sum()
    )
    one_well = stats.norm(0, 2).expect(lambda x: np.exp(log_wells(x)))
    run = run_and_check(target, 16 * math.log(one_well) + 34 * stats.norm.logpdf(0, 0, math.sqrt(5)))
    assert run.diagnostics["num_peaks"] == 1


def test_a_ridge_that_wraps_round_two_angles_is_one_mode():
    prior = stats.uniform(np.zeros(2), 2 * np.pi)
    target = nssbench.Target(prior, lambda x: 400 * (jnp.cos(x[0] + x[1] - 1) - 1), periodic=[0, 1])
    run = run_and_check(target, math.log(special.i0e(400)))
    assert run.likelihood_evals < 500_000


def test_both_phases_of_a_centred_hierarchy_are_weighed():
    y = np.random.default_rng(0).normal(size=12)
    y *= np.sqrt(2.6 / np.mean(y**2))
    spreads = np.exp(np.linspace(-9, 2, 4001)[1::2, None])
    prior = tfd.JointDistributionNamed(
        {"s": tfd.Uniform(-9.0, 2.0), "means": lambda s: tfd.Sample(tfd.Normal(0.0, jnp.exp(s)), 12)}
    )
    log_z = log_mean_exp(stats.norm.logpdf(y, 0, np.hypot(1, spreads)).sum(axis=1))
    run_and_check(nssbench.Target(prior, lambda point: norm.logpdf(y, point["means"]).sum()), log_z)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_all_copies_of_a_point_fold_to_the_same_one(seed, count):
    rng, periods = np.random.default_rng(seed), np.tile([0, 0, 2.0], count)
    symmetry = Symmetry.of(np.arange(3 * count).reshape(-1, 3), np.array([[1, 1, 1], [-1, -1, 1]]), periods)
    points = rng.normal(size=(40, 3 * count))
    fit = symmetry.fitted(points, points[0])
    np.testing.assert_array_equal(fit.fold(fit.scatter(rng, points)), fit.fold(points))


@given(st.integers(0, 1000), st.sampled_from([-1, 1]))
def test_all_turns_of_a_point_wrap_to_the_same_one_and_a_ridge_stays_whole(seed, sign):
    rng, periods = np.random.default_rng(seed), np.array([3.0, 0, 3])
    points = rng.uniform(0, 3, (300, 3))
    points[:, 2] = (sign * points[:, 0] + rng.uniform(0, 3) + rng.normal(0, 0.05, 300)) % 3
    chart = Chart.around(periods, points)
    wrapped = chart.wrap(points + periods * rng.integers(-3, 4, points.shape))
    np.testing.assert_allclose(wrapped, chart.wrap(points), atol=1e-9)
    assert np.std(wrapped[:, 2] - sign * wrapped[:, 0]) < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_no_mode_is_lost_where_heavy_tails_reach_into_one_another(seed):
    result = nssbench.run(nssbench.load_target("student_mixture", dimension=50), seed=seed)
    assert abs(result.log_z) < 4 * result.log_z_error < 0.08
    assert result.diagnostics["num_modes"] > 9.9
