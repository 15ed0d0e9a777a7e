"""The parts of nss_plus that use gradients: HMC, annealed paths, the fits, and whole runs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import integrate, special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.metrics.bridge import asymmetry, bridge
from nssbench.metrics.modes import mode_weight_error
from nssbench.model.model import Model
from nssbench.samplers.driver.ledger import Ledger
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.estimate.annealed import AnnealedWindow
from nssbench.samplers.plus.estimate.bridge import no_counts
from nssbench.samplers.plus.estimate.schedule import Schedule
from nssbench.samplers.plus.kernels.hmc import Hamiltonian
from nssbench.samplers.plus.kernels.moves import Chains, Mover, Pace
from nssbench.samplers.plus.kernels.slice import POSTERIOR
from nssbench.samplers.plus.modes.known import KnownModes
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.gaussian import Gaussian, fit_reference
from nssbench.samplers.plus.proposals.mixture import Mixture
from nssbench.targets.synthetic.mixtures import gaussian_mixture

NUM_CHAINS, MIN_P_VALUE, FLOAT = 8000, 1e-4, np.dtype("float32")
SMALL = {"num_live": 200}


def log_prior(point):
    return -0.5 * (point[0] ** 2 + point[1] ** 2)


def log_likelihood(point):
    return -((point[0] - 0.5) ** 2) - 3 * (point[1] - 0.6 * point[0] ** 2) ** 2


DEVICE = Device(
    Model(2, FLOAT, lambda key: jax.random.normal(key, (2,)), log_prior, log_likelihood),
    4 * NUM_CHAINS,
    "flat",
    np.full(2, -1),
)
# Two unlike modes whose border cuts through the density, and whose Gaussians fit it badly.
PLANE = Domain(np.zeros(2), [])
AXES = np.array([[[0.6, 0.3], [0.0, 0.5]], [[0.25, -0.1], [0.0, 0.3]]])
MIXTURE = Mixture.of_gaussians(
    np.array([0.7, 0.3]),
    np.array([[0, 0], [0.6, 0.3]]),
    AXES,
    np.full(2, 100),
    [PLANE.chart(AXES[0])] * 2,
    PLANE,
)
FRAME = Gaussian.of_mode(MIXTURE, 0, FLOAT)._replace(stiffness=np.array([1.0, 9.0]))


def exact_draws(size, seed, log_density=lambda x: log_prior(x.T) + log_likelihood(x.T)):
    """By rejection from the prior, which bounds each of the densities here."""
    rng = np.random.default_rng(seed)
    positions = rng.normal(size=(12 * size, 2)).astype(FLOAT)
    return positions[np.log(rng.random(12 * size)) < log_density(positions) - log_prior(positions.T)][:size]


def p_value(positions, *log_density):
    exact = exact_draws(10 * NUM_CHAINS, 1, *log_density)
    return stats.ks_2samp(positions, exact, method="asymp").pvalue.min()


def exact_chains():
    chains = Chains.at(DEVICE.evaluate(exact_draws(NUM_CHAINS, 0))[0], MIXTURE)
    return chains.take(np.argsort(chains.mode, kind="stable"))


@pytest.mark.parametrize(
    ("is_smooth", "on_host"), [([True, True], True), ([True, True], False), ([False, True], False)]
)
@pytest.mark.parametrize(("power", "blend"), [(0.5, 1.0), (1.0, 0.4)])
def test_hmc_leaves_a_tempered_or_a_blended_density_invariant(power, blend, is_smooth, on_host, monkeypatch):
    monkeypatch.setattr(tuning, "LEAPS_BEFORE_COMPILING", math.inf if on_host else 0)
    monkeypatch.setattr(DEVICE, "is_smooth", np.array(is_smooth))

    def log_density(x):
        gaussian = -np.square(FRAME.scores(x)).sum(axis=1) / 2
        return blend * (log_prior(x.T) + power * log_likelihood(x.T)) + (1 - blend) * gaussian

    hmc, rng = Hamiltonian(DEVICE, [FRAME], [slice(None)], power), np.random.default_rng(0)
    start = end = hmc.at(exact_draws(NUM_CHAINS, 0, log_density))
    for _ in range(10):
        end, acceptance = hmc.step(rng, end, 2.0 if all(is_smooth) else 6.0, 8, blend)
    # Many steps are refused at this step size, so the test of Metropolis matters.
    assert 0.2 < acceptance < 0.9
    assert p_value(end.points.position, log_density) > MIN_P_VALUE
    assert abs(np.corrcoef(start.points.position[:, 0], end.points.position[:, 0])[0, 1]) < 0.3


def test_compiled_trajectories_end_in_the_same_place_wherever_they_pause(monkeypatch):
    def fly(evals):
        monkeypatch.setattr(DEVICE, "ledger", Ledger())
        monkeypatch.setattr(DEVICE.ledger, "_next_evals", lambda kind: evals)
        hmc, blends = Hamiltonian(DEVICE, [FRAME], [slice(None)]), np.array([0.2, 0.6, 0.9])
        end, _, log_ratios = hmc.anneal(np.random.default_rng(0), hmc.at(exact_draws(100, 0)), blends, blends)
        np.testing.assert_allclose(log_ratios[-1], hmc.log_ratios(end), atol=1e-4)
        return end.points.position, DEVICE.counts["gradient_evals"]

    np.testing.assert_equal(fly(1), fly(10**6))
    assert fly(300)[1] == 100 * (1 + 8 + 4 + 3)


def test_hmc_steps_that_are_confined_to_modes_leave_the_posterior_invariant():
    mover, rng, chains = Mover(DEVICE, POSTERIOR, MIXTURE), np.random.default_rng(0), exact_chains()
    steps = mover.hmc(rng, chains, 0.8)
    for _ in range(10):
        chains, reached, _ = next(steps)
    assert 0.02 < np.mean(reached != chains.mode) < 0.9
    assert p_value(chains.points.position) > MIN_P_VALUE


def test_jumps_along_paths_leave_the_posterior_invariant_and_their_bridge_is_right(monkeypatch):
    monkeypatch.setattr(tuning, "MIN_HMC_STEPS", 1)
    gaussians = [Gaussian.of_mode(MIXTURE, mode, FLOAT) for mode in (0, 0, 1, 1)]
    schedule, rng = Schedule.of(np.array([0, 0.2, 0.6, 1]), np.full(4, 1.0)), np.random.default_rng(0)
    parts = MIXTURE, exact_chains(), Pace(1, 0, 0.01), np.full(2, 0.5), 6
    window = AnnealedWindow(
        *parts, *no_counts(MIXTURE, parts[1]), gaussians=gaussians, num_fitted=1, schedule=schedule
    )
    while not window.reading:
        window.move(rng, DEVICE, 1)
    mass, _ = integrate.dblquad(
        lambda y, x: math.exp(log_prior((x, y)) + log_likelihood((x, y))), -6, 6, -6, 6
    )
    assert 0.2 < window.acceptance < 0.9
    assert p_value(window.chains.points.position) > MIN_P_VALUE
    assert abs(window.reading.log_z.value - math.log(mass)) < 4 * window.reading.log_z.error < 0.05


@pytest.mark.parametrize(("shortfall", "is_seen"), [(0.0, False), (1.0, True)])
def test_chains_that_lag_are_seen(shortfall, is_seen):
    rng = np.random.default_rng(0)
    own, proposed = rng.normal(2 - shortfall, 2, (4, 500)), rng.normal(-2, 2, (4, 500))
    parts = asymmetry(own, proposed, bridge(own, proposed).log_z)
    assert (abs(stats.ttest_1samp(parts, 0).statistic) > 4) == is_seen


@given(st.integers(0, 2**32 - 1), st.integers(2, 12))
def test_a_gaussian_is_fitted_exactly_from_points_that_do_not_follow_it(seed, dimension):
    rng = np.random.default_rng(seed)
    axes = stats.ortho_group.rvs(dimension, random_state=rng) * rng.lognormal(0, 1, (dimension, 1))
    exact = Gaussian.of(rng.normal(size=dimension), axes, np.dtype(float))
    # The chains that choose between the fits follow it, and those that they are fitted to are off its centre.
    scores = rng.normal(size=(40, 12, dimension)) + (np.arange(12) >= 2)[:, None]
    gaussian = fit_reference(exact.mean + scores @ axes, -scores @ exact.whitener.T)
    np.testing.assert_allclose(
        gaussian.log_density(exact.mean + scores[0] @ axes),
        exact.log_density(exact.mean + scores[0] @ axes),
        atol=0.05,
    )


DIMENSION = 36
OBSERVED = np.linspace(-1, 1, DIMENSION, dtype=FLOAT)
NORMAL_PRIOR = tfd.Sample(tfd.Normal(0.0, 1.0), DIMENSION)
NORMAL_LOG_Z = stats.norm.logpdf(OBSERVED, 0, math.hypot(1, 0.2)).sum()


def normal_likelihood(x):
    return norm.logpdf(OBSERVED, x, 0.2).sum()


def test_many_dimensions_are_tempered_and_no_births_are_made_up():
    run = nssbench.run(nssbench.Target(NORMAL_PRIOR, normal_likelihood), climbers=False, **SMALL)
    assert (run.warnings, run.diagnostics["first_stage"]) == ([], "tempered")
    assert abs(run.log_z - NORMAL_LOG_Z) < 4 * run.log_z_error < 0.05
    assert 0 < run.gradient_evals < run.likelihood_evals
    assert "log_likelihood_birth" not in run.arrays
    assert run.to_anesthetic().logZ() == run.log_z


def test_a_tempered_run_that_a_budget_ends_gives_its_own_estimate_and_weighted_samples():
    run = nssbench.run(
        nssbench.Target(NORMAL_PRIOR, normal_likelihood), max_evals=20_000, climbers=False, **SMALL
    )
    assert (run.status, run.diagnostics["estimator"]) == ("budget", "nested")
    # The stated error of a run that was cut short is several nats, which alone would let any estimate pass.
    assert abs(run.log_z - NORMAL_LOG_Z) < min(run.log_z_error, 3.0)
    misses = (run.summary()["mean"] - OBSERVED / 1.04) / (0.2 / math.sqrt(1.04))
    assert np.abs(misses).max() < 4.5 / math.sqrt(run.ess)


with_zero_gradient = jax.custom_jvp(normal_likelihood)
with_zero_gradient.defjvps(lambda tangent, value, x: 0 * tangent[0])


@pytest.mark.parametrize(
    ("likelihood", "settings"),
    [(with_zero_gradient, {}), (normal_likelihood, {"gradients": False})],
)
def test_a_gradient_that_is_useless_or_unwanted_leaves_the_nested_run(likelihood, settings):
    run = nssbench.run(nssbench.Target(NORMAL_PRIOR, likelihood), tolerance=0.1, **settings)
    assert run.diagnostics["first_stage"] == "nested"
    assert (run.gradient_evals == 0) == bool(settings)
    assert abs(run.log_z - NORMAL_LOG_Z) < 4 * run.log_z_error < 0.4


def unlike_modes(count):
    rng = np.random.default_rng(0)
    variances = rng.lognormal(0, 0.4, (count, DIMENSION, 1)) * np.eye(DIMENSION)
    return gaussian_mixture(
        "modes", rng.uniform(-30, 30, (count, DIMENSION)), variances, rng.dirichlet([3] * count)
    )


@pytest.mark.slow
def test_climbers_find_every_mode_in_many_dimensions():
    target = unlike_modes(4)
    run = nssbench.run(nssbench.Target(target.prior, target.log_likelihood), **SMALL)
    assert run.warnings == []
    assert abs(run.log_z - target.truth.log_z) < 4 * run.log_z_error < 0.06
    assert mode_weight_error(run.samples, run.log_weights, *target.modes) < 4 * run.log_z_error


@pytest.mark.slow
def test_a_search_that_ends_while_it_still_finds_modes_is_a_warning(monkeypatch):
    monkeypatch.setattr(
        KnownModes, "visits", property(lambda known: np.ones(len(known.tops)), lambda *_: None), False
    )
    monkeypatch.setattr(tuning, "MAX_BATCHES", 1)
    target = unlike_modes(4)
    run = nssbench.run(nssbench.Target(target.prior, target.log_likelihood), tolerance=0.1, **SMALL)
    assert [warning.code for warning in run.warnings] == ["modes_unsaturated"]


def two_phases(offset, width):
    centre = offset * np.eye(DIMENSION, dtype=FLOAT)[0]
    log_masses = [
        stats.norm.logpdf(mean, 0, math.hypot(1, sd)).sum()
        for mean, sd in ((0 * centre, 0.3), (centre, width))
    ]

    def likelihood(x):
        return jnp.logaddexp(norm.logpdf(x, 0, 0.3).sum(), norm.logpdf(x, centre, width).sum())

    return nssbench.Target(NORMAL_PRIOR, likelihood), special.logsumexp(log_masses)


def a_peak_behind_a_wall():
    """Three modes, of which the middle one has its peak where the likelihood is zero."""
    means, sds = np.zeros((3, DIMENSION), FLOAT), np.float32([0.1] + [0.3] * (DIMENSION - 1))
    means[:, :2] = [[-1.5, 1], [0, -0.3], [1.5, 1]]
    log_masses = stats.norm.logpdf(means, 0, np.hypot(1, sds)).sum(axis=1)
    log_masses += stats.norm.logcdf(means[:, 1] / 0.3 / math.hypot(1, 0.3))

    def likelihood(x):
        return jnp.where(
            x[1] > 0, jax.nn.logsumexp(norm.logpdf(x, means, sds).sum(axis=1) - log_masses), -jnp.inf
        )

    return nssbench.Target(NORMAL_PRIOR, likelihood), math.log(3)


def circles():
    prior = tfd.Sample(tfd.Uniform(0.0, 2 * np.pi), DIMENSION)
    target = nssbench.Target(prior, lambda x: jnp.cos(x).sum(), periodic=list(range(DIMENSION)))
    return target, DIMENSION * math.log(special.i0(1))


def ordered():
    """The likelihood allows one in 24 of the prior's draws."""

    def likelihood(x):
        return jnp.where(jnp.all(jnp.diff(x[:4]) > 0), norm.logpdf(x, 0, 2.0).sum(), -jnp.inf)

    return nssbench.Target(NORMAL_PRIOR, likelihood), DIMENSION * stats.norm.logpdf(
        0, 0, math.sqrt(5)
    ) - math.log(24)


def cauchy_priors():
    target = nssbench.Target(tfd.Sample(tfd.Cauchy(0.0, 1.0), DIMENSION), lambda x: norm.logpdf(x[:20]).sum())
    return target, 20 * math.log(special.voigt_profile(0, 1, 1))


HARD = {
    "phase at the centre": lambda: two_phases(0.0, 0.03),
    "phase near the centre": lambda: two_phases(0.02, 0.003),
    "peak behind a wall": a_peak_behind_a_wall,
    "circles": circles,
    "ordered": ordered,
}


@pytest.mark.parametrize(
    "make",
    [*HARD.values(), pytest.param(cauchy_priors, marks=pytest.mark.slow)],
    ids=[*HARD, "Cauchy priors"],
)
@pytest.mark.slow
def test_hard_cases_in_many_dimensions(make):
    target, log_z = make()
    run = nssbench.run(
        target, seed=1, max_evals=6_000_000, **({} if make is cauchy_priors else SMALL | {"tolerance": 0.05})
    )
    assert run.warnings == []
    assert abs(run.log_z - log_z) < 4 * run.log_z_error <= 0.2


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("german_credit", 300),
        *(pytest.param(name, 4000, marks=pytest.mark.slow) for name in ("sp500", "lj13")),
    ],
)
def test_the_host_seldom_waits_for_the_device(name, most):
    assert 0 < nssbench.run(name, costly_metrics=False).diagnostics["device_calls"] <= most


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "seed"), [("sp500", {}, 300), ("student_mixture", {"dimension": 50}, 301)]
)
def test_chains_that_start_badly_or_lose_a_modes_mass_end_within_their_error(name, settings, seed):
    target = nssbench.load_target(name, **settings)
    run = nssbench.run(nssbench.Target(target.prior, target.log_likelihood, precision="float32"), seed=seed)
    assert (
        abs(run.log_z - target.truth.log_z) < 3 * math.hypot(run.log_z_error, target.truth.error or 0) < 0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 310])
def test_rounding_between_close_particles_is_not_taken_for_a_step(seed):
    run = nssbench.run("lj55", seed=seed, max_evals=6000, costly_metrics=False)
    assert run.diagnostics["num_smooth"] == 162


def rotated_wells():
    axes = np.float32(stats.ortho_group.rvs(DIMENSION, random_state=0))

    def log_well(x):
        return 0.3 * x - (x**2 - 1.5) ** 2

    log_z = DIMENSION * math.log(integrate.quad(lambda x: math.exp(log_well(x)), -5, 5)[0])
    return nssbench.Target.from_log_density(
        lambda x: log_well(x @ axes).sum(), dimension=DIMENSION, scale=2.0
    ), log_z


def test_paths_measure_wells_that_no_density_fits_and_resume_to_the_same_result(tmp_path):
    (target, log_z), options = rotated_wells(), {"tolerance": 0.15, "num_live": 100}
    whole = nssbench.run(target, **options)
    assert (whole.warnings, whole.diagnostics["estimator"], whole.diagnostics["num_rungs"] > 1) == (
        [],
        "bridge",
        True,
    )
    assert abs(whole.log_z - log_z) < 4 * whole.log_z_error < 0.6
    options["checkpoint"] = tmp_path / "run.zip"
    assert nssbench.run(target, max_evals=int(0.9 * whole.likelihood_evals), **options).status == "budget"
    assert nssbench.run(target, **options).log_z == whole.log_z


@pytest.mark.parametrize("dimension", [20, pytest.param(60, marks=pytest.mark.slow)])
def test_a_tight_plan_gets_to_the_end_of_a_rugged_posterior(dimension):
    """Without shorter chains, the first stage would spend the whole plan far from the posterior."""

    def wells(x):
        return x / 2 - 12 * (x**2 - 0.8) ** 2

    one, _ = integrate.quad(lambda x: np.exp(wells(x)) * stats.norm.pdf(x), -5, 5)
    target = nssbench.Target(stats.norm(np.zeros(dimension), 1), lambda x: wells(x).sum())
    run = nssbench.run(target, planned_evals=100_000)
    assert (run.status, run.diagnostics["first_stage"]) == ("ok", "tempered")
    assert 40_000 < run.likelihood_evals <= 100_000
    assert abs(run.log_z - dimension * np.log(one)) < 3 * run.log_z_error
    assert run.log_z_error < 0.4 * np.sqrt(dimension)


def test_a_window_too_long_to_keep_whole_is_not_taken_for_a_slow_one():
    target = nssbench.Target(stats.norm(np.zeros(4), 1), lambda x: -50 * x @ x)
    run = nssbench.run(target, planned_evals=500_000, num_live=60)
    assert abs(run.log_z + 2 * np.log(101)) < 4 * run.log_z_error < 0.008
