"""The moves of nss_plus leave a density invariant, however badly the mixture fits it."""

from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from nssbench.metrics.bridge import bridge
from nssbench.model.model import Model, Points
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.estimate.bridge import is_believed
from nssbench.samplers.plus.kernels.moves import Chains, Mover
from nssbench.samplers.plus.kernels.slice import LAYOUTS, Level, Sweep
from nssbench.samplers.plus.modes.clusters import find_groups
from nssbench.samplers.plus.proposals.autoregressive import autoregressive_fits
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.mixture import Mixture, fit_mixture

NUM_CHAINS, NUM_MOVES, MIN_P_VALUE = 20_000, 10, 1e-4
DENSITIES = {"constrained": Level(-2.0, 0.0), "tempered": Level(-np.inf, 0.5)}


def log_prior(point):
    return -0.5 * (point[0] ** 2 + point[1] ** 2)


def log_likelihood(point):
    return -((point[0] - 0.5) ** 2) - 3 * (point[1] - 0.6 * point[0] ** 2) ** 2


MODEL = Model(2, np.dtype("float32"), lambda key: jax.random.normal(key, (2,)), log_prior, log_likelihood)
# Two unlike modes whose border cuts through the density, so that every correction matters.
PLANE = Domain(np.zeros(2), [])
AXES = np.array([[[0.6, 0.3], [0.0, 0.5]], [[0.15, -0.1], [0.0, 0.3]]])
MIXTURE = Mixture.of_gaussians(
    np.array([0.7, 0.3]),
    np.array([[0, 0], [0.6, 0.3]]),
    AXES,
    np.full(2, 100),
    [PLANE.chart(AXES[0])] * 2,
    PLANE,
)._replace(log_radius_means=np.array([0.2, 0.0]), log_radius_sds=np.array([0.6, 0.8]))


def funnel_and_valley(rng, size):
    """Draws, and their exact log density. The scale comes last, so the given order fits badly."""
    log_scale, a, b, c, e = rng.normal(size=(5, size))
    draws = np.column_stack([a, a**2 + 0.2 * b, np.exp(log_scale) * c, np.exp(log_scale) * e, log_scale])
    return draws, stats.norm.logpdf([log_scale, a, b, c, e]).sum(axis=0) - np.log(0.2) - 2 * log_scale


def fits_to(draws):
    return list(autoregressive_fits(draws, np.arange(len(draws)) % 2 == 0, 1.0))


def shaped_mixture():
    """Its first mode has a triangular density that was fitted to something else."""
    draws, _ = funnel_and_valley(np.random.default_rng(0), 500)
    return MIXTURE._replace(
        shapes=[
            fits_to(
                draws[:, :2] * [0.7, 0.5] + [0, -0.2] + np.random.default_rng(1).normal(0, 0.3, (500, 2))
            )[0],
            None,
        ]
    )


@cache
def exact_draws(name, size, seed):
    rng, density = np.random.default_rng(seed), DENSITIES[name]
    positions = rng.normal(size=(6 * size, 2)).astype(np.float32)
    points = Points(positions, log_prior(positions.T), log_likelihood(positions.T))
    kept = np.log(rng.random(6 * size)) < density(points) - points.log_prior
    return points.take(np.flatnonzero(kept)[:size])


def roaming_jump(rng, mover, chains):
    return mover.independence(rng, chains, 2, num_roaming=NUM_CHAINS)[0]


def confined_jump(rng, mover, chains):
    return mover.independence(rng, chains, 2)[0]


def axis_sweep(rng, mover, chains):
    return mover.sweep(rng, chains, 2)[0]


def sweep_never_undone(rng, mover, chains):
    """Takes its mode's axes, but may end in the other mode."""
    return Chains.at(mover.device.sweep(rng, mover.level, AXES, chains.points, chains.mode, 2), MIXTURE)


def run(move, name, form="flat", mixture=MIXTURE):
    # The batches do not divide the chains evenly.
    mover, rng = (
        Mover(Device(MODEL, 7000, form, np.full(2, -1)), DENSITIES[name], mixture),
        np.random.default_rng(0),
    )
    start = end = Chains.at(exact_draws(name, NUM_CHAINS, 0), mixture)
    for _ in range(NUM_MOVES):
        end = move(rng, mover, end)
    ours, exact = (np.column_stack(points) for points in (end.points, exact_draws(name, 10 * NUM_CHAINS, 1)))
    return start, end, stats.ks_2samp(ours, exact, method="asymp").pvalue.min(), mover.device.counts


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize(
    ("move", "form", "is_shaped"),
    [(move, "flat", is_shaped) for move in (roaming_jump, confined_jump) for is_shaped in (False, True)]
    + [(axis_sweep, form, False) for form in LAYOUTS],
)
def test_the_density_is_invariant_and_the_chains_move(move, form, is_shaped, name):
    start, end, p_value, _ = run(move, name, form, shaped_mixture() if is_shaped else MIXTURE)
    assert p_value > MIN_P_VALUE
    assert stats.pearsonr(start.points.position, end.points.position).statistic.max() < 0.7
    assert np.any(start.mode != end.mode) == (move is roaming_jump)


def test_a_sweep_that_may_change_mode_would_be_caught():
    assert run(sweep_never_undone, "tempered")[2] < MIN_P_VALUE


def test_looking_ahead_counts_the_algorithms_calls_and_all_that_were_computed():
    flat, ahead = (run(axis_sweep, "tempered", form)[3] for form in ("flat", "ahead"))
    # A step's cost has a standard deviation of under three calls.
    assert abs(flat["likelihood_evals"] - ahead["likelihood_evals"]) < 4 * 3 * np.sqrt(
        2 * flat["slice_steps"]
    )
    assert ahead["lane_evals"] >= LAYOUTS["ahead"][0] * ahead["slice_steps"]


@pytest.mark.parametrize("form", LAYOUTS)
def test_the_sweep_lowers_for_cuda_and_never_calls_the_host(form):
    level, points = Level(*np.float32([0, 1])), exact_draws("tempered", 8, 0)
    arguments = (
        MODEL.traced,
        level,
        np.eye(2, dtype="f4"),
        np.ones((4, 8), "i4"),
        np.uint32(0),
        Sweep(form).start(points),
        np.int32(1),
    )
    text = jax.export.export(jax.jit(Sweep(form)), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.parametrize("mode", [0, 1])
def test_a_height_is_the_weight_times_the_density_of_the_draws(mode):
    mixture, centre = shaped_mixture(), [[-0.4, 0.0], [0.6, 0.3]][mode]
    draws = mixture.draw(np.random.default_rng(0), np.full(10 * NUM_CHAINS, mode))
    modes, heights = mixture.locate(draws)
    # Importance sampling measures the area of a ring that lies within the mode.
    radii = np.linalg.norm(draws - centre, axis=1)
    ring = (radii > 0.03) & (radii < 0.15)
    assert (modes[ring] == mode).all()
    areas = np.where(ring, mixture.weights[mode] * np.exp(-heights), 0)
    assert areas.mean() == pytest.approx(np.pi * (0.15**2 - 0.03**2), abs=4 * stats.sem(areas))


def test_a_triangular_density_fits_a_funnel_beside_a_curved_valley():
    rng = np.random.default_rng(0)
    (draws, _), (fresh, exact) = funnel_and_valley(rng, 4000), funnel_and_valley(rng, 20_000)
    divergences = [np.mean(exact - shape.log_density(fresh)) for shape in fits_to(draws)]
    # The best Gaussian is 4 nats away.
    assert 0 < min(divergences) < 0.2


def fit(positions):
    positions = np.float32(positions)
    return fit_mixture(positions, find_groups(positions.astype(float), 40)[0], Domain(np.zeros(10), []))


@given(st.lists(st.integers(1, 60), max_size=4), st.integers(0, 1000))
def test_every_far_group_becomes_a_mode_however_small(small_sizes, seed):
    rng, sizes = np.random.default_rng(seed), [600 - sum(small_sizes), *small_sizes]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    positions = 60 * np.eye(10)[groups] + rng.normal(size=(600, 10))
    modes, _ = fit(positions).nearest(positions)
    assert all(len(set(groups[modes == mode])) == 1 for mode in set(modes))
    assert np.bincount(modes).max() > 0.95 * sizes[0]


def test_the_axes_follow_a_thin_ridge():
    rng = np.random.default_rng(0)
    positions = rng.normal(size=(600, 10))
    positions[:, 7] = positions[:, 2] + 0.01 * positions[:, 7]
    mixture = fit(positions)
    scores = (positions - positions.mean(axis=0)) @ mixture.whiteners[np.argmax(mixture.weights)]
    # A sample covariance's eigenvalues lie within (1 ± √(d/n))² of the truth; twice that is allowed.
    assert np.abs(np.sqrt(np.linalg.eigvalsh(np.cov(scores.T))) - 1).max() < 2 * np.sqrt(10 / 600)


@pytest.mark.parametrize("repeats", [1, 5])
def test_the_bridge_is_unbiased_and_its_error_allows_for_correlated_draws(repeats):
    rng, log_z, num_trials = np.random.default_rng(0), 1000.0, 400

    def log_ratio(draws):
        return log_z + stats.norm.logpdf(draws, 2.0, 0.5) - stats.norm.logpdf(draws)

    scores = []
    for _ in range(num_trials):
        own = np.repeat(rng.normal(2.0, 0.5, (10 // repeats, 200)), repeats, axis=0)
        estimate = bridge(log_ratio(own), log_ratio(rng.normal(size=(20, 200))))
        scores.append((estimate.log_z - log_z) / estimate.error)
    assert abs(np.mean(scores)) < 4 / np.sqrt(num_trials)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * num_trials)


def test_rounding_a_draw_does_not_take_it_out_of_its_density():
    rng = np.random.default_rng(0)
    shape = fits_to(rng.normal(10, 1, (500, 2)).astype(np.float32))[0]
    # The second coordinate's scale falls to e⁻⁶⁰ at two standard deviations of the first.
    shape.log_scales[1, 2] = -15
    draws = shape.draw(rng, 5000)
    assert np.quantile(shape.log_density(draws) - shape.log_density(draws.astype(np.float32)), 0.99) < 1


def test_one_chain_far_out_in_a_tail_leaves_a_fit_that_proposes_well():
    rng = np.random.default_rng(0)
    draws, fresh = rng.standard_t(2, (2, 3000, 30))
    draws[:40] = rng.uniform(-20, 20, 30) + rng.standard_t(2, (40, 30))
    draws[:40, 0] = 1000
    divergences = [
        np.mean(stats.t.logpdf(fresh, 2).sum(axis=1) - fit.log_density(fresh)) for fit in fits_to(draws)
    ]
    assert min(divergences) < 1


@pytest.mark.parametrize(
    ("gain", "error", "is_frozen", "holds"),
    [(-5, 0.1, False, True), (-5, 0.8, False, False), (-5, 0.1, True, False), (-0.5, 0.8, True, True)],
)
def test_only_a_sure_bridge_may_write_off_a_mode(gain, error, is_frozen, holds):
    shares = np.array([0.6, 0.4])
    log_masses, errors = 100 + np.log(shares) + [gain, 0], np.array([error, 0.1])
    assert list(is_believed(log_masses, errors, np.array([is_frozen, False]), shares)) == [holds, True]


@pytest.mark.parametrize("proposed", [-np.inf, -200.0])
def test_a_bridge_between_sides_that_never_meet_says_so(proposed):
    assert bridge(np.zeros((5, 10)), np.full((5, 10), proposed)).error > 1e6


@given(st.floats(-1e6, 1e6))
def test_a_constant_factor_shifts_the_bridge(shift):
    own, proposed = special.logit(np.random.default_rng(0).random((2, 5, 20)))
    plain, shifted = bridge(own, proposed), bridge(own + shift, proposed + shift)
    assert shifted == pytest.approx((plain.log_z + shift, plain.error), abs=1e-4)
