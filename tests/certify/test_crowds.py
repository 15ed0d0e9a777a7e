"""Posteriors whose peaks are too many to list, and those of too many dimensions for the chains."""

from contextlib import contextmanager

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nssbench
from nssbench import NotCertified, Target
from nssbench.certify import ascent, campaign, crowds, survey, variational
from nssbench.certify.cells import Cells
from nssbench.certify.crowds import Pilot, Surroundings
from nssbench.certify.density import Density
from nssbench.certify.mixture import Mixture
from nssbench.runners.models import opened

pytestmark = pytest.mark.usefixtures("quick_compilation")

RADIUS, WIDTH, NEEDLE, NEEDLE_SD = 2.0, 0.02, np.array([0.3, 0.0]), 1e-3
BROAD = Mixture.of(np.random.default_rng(0).standard_normal((100, 2)), np.zeros(2))


@contextmanager
def density_of(target):
    with opened(target, None, 1) as model:
        yield Density(model)


def ring(share):
    """A ring that holds a mass of 1, and a needle within it that holds `share` more."""

    def log_density(x):
        radius = jnp.linalg.norm(x)
        on_ring = -(((radius - RADIUS) / WIDTH) ** 2) / 2 - np.log((2 * np.pi) ** 1.5 * RADIUS * WIDTH)
        on_needle = -jnp.sum((x - NEEDLE) ** 2) / (2 * NEEDLE_SD**2) - np.log(2 * np.pi * NEEDLE_SD**2)
        return jnp.logaddexp(on_ring, np.log(share) + on_needle)

    return Target.from_log_density(log_density, dimension=2, scale=2.0)


def on_circle(rng, radii):
    angles = rng.uniform(0, 2 * np.pi, len(radii))
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(("share", "is_reached"), [(0.25, True), (0.25, False), (0.001, False)])
def test_only_a_peak_that_the_chains_lack_gets_a_component(share, is_reached):
    rng = np.random.default_rng(0)
    x = on_circle(rng, rng.normal(RADIUS, WIDTH, 4000))
    if is_reached:
        x = np.vstack([x, rng.normal(NEEDLE, NEEDLE_SD, (int(4000 * share), 2))])
    tops = np.vstack([on_circle(rng, np.full(200, RADIUS)), NEEDLE])
    with density_of(ring(share)) as density:
        pilot = Pilot((x, density.log_posterior(x)), np.log1p(share * is_reached), 1000)
        peaks = tops, density.log_posterior(tops)
        found = crowds.surroundings(rng, density, BROAD, pilot, peaks, np.full(2, 2.0))
    mixture, missed = crowds.with_unreached_peaks(BROAD, found, pilot.worth, 0)
    assert len(found) > 3
    if is_reached:
        assert (len(mixture), missed) == (1, 0)
    else:
        assert [each.centre.tolist() for each in mixture.components[1:]] == [NEEDLE.tolist()]
        # The ellipse holds 95% of the needle, and 512 draws measure that to 3%.
        assert missed / (1 - missed) == pytest.approx(0.95 * share, rel=0.12)


@given(st.integers(30, 150), st.integers(0, 6))
def test_light_peaks_that_lack_their_chains_count_together(count, open_searches):
    def found(visits):
        return [Surroundings(BROAD.components[0], np.log(0.001), visits, False)] * count

    mixture, missed = crowds.with_unreached_peaks(BROAD, found(0.0), 500, open_searches)
    assert missed / (1 - missed) == pytest.approx(0.001 * count)
    assert len(mixture) == min(1 + count, 1 + 4 * 2**open_searches, ascent.MAX_COMPONENTS)
    assert crowds.with_unreached_peaks(BROAD, found(0.001), 500, open_searches)[1] == 0
    assert crowds.with_unreached_peaks(BROAD, found(0.0)[:20], 500, open_searches)[1] == 0


def test_a_crowd_is_weighed_by_its_nearest_draws_and_by_its_height():
    sites, thresholds = np.array([[2.0, 0], [-2, 0]]), np.outer([-1, 0, 1], [1.0, 1.0])
    cells = Cells((), (), np.zeros((0, 2)), thresholds, sites, np.array([-50.0, -5, 50]))
    with density_of(ring(0.25)) as density:
        held = cells.holding(density, {}, np.array([[2.0, 0], [-2.1, 0]]))
    assert held[:, 6:].tolist() == [[1, 0, 0, 0, 1], [0, 1, 0, 1, 1]]
    assert [cells.describe(cell) for cell in (7, 9)] == [
        "the points about (-2, 0)",
        "the points whose log posterior is below -5.0",
    ]


@pytest.mark.slow
def test_a_ridge_is_certified_with_no_list_of_its_peaks(monkeypatch):
    monkeypatch.setattr(survey, "is_crowd", lambda *_: True)
    found = nssbench.certify(ring(1e-30), tolerance=0.1)
    for each in found.certificate.estimates:
        assert abs(each.log_z) < 4 * each.error
    x, y = found.reference(np.random.default_rng(0), 2000).T
    assert stats.kstest(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    assert stats.kstest(np.hypot(x, y), stats.norm(RADIUS, WIDTH).cdf).pvalue > 1e-3


def needles(count):
    """Half of Z = 1 is in a wide mode, and half in far, narrow ones that only ascent finds."""
    means = np.random.default_rng(0).normal(0, 4, (count, 8))
    height = stats.multivariate_t(shape=1e-6 * np.eye(8), df=2).logpdf(np.zeros(8)) - np.log(count)

    def log_density(x):
        narrow = height - 5 * jnp.log1p(jnp.sum((x - means) ** 2, axis=1).min() / 2e-6)
        return jnp.logaddexp(narrow, -jnp.sum(x**2) / 2 - 4 * np.log(2 * np.pi)) - np.log(2)

    return Target.from_log_density(log_density, dimension=8, scale=3.0)


@pytest.mark.slow
def test_modes_that_tempering_misses_join_a_crowd(monkeypatch):
    monkeypatch.setattr(survey, "is_crowd", lambda *_: True)
    found = nssbench.certify(needles(6), tolerance=0.1)
    for each in found.certificate.estimates:
        assert abs(each.log_z) < 4 * each.error


@pytest.mark.slow
def test_more_such_modes_than_the_mixture_can_hold_are_refused(monkeypatch):
    for module in (ascent, campaign, crowds, survey):
        monkeypatch.setattr(module, "MAX_COMPONENTS", 3)
    monkeypatch.setattr(crowds, "MAX_SPLIT_COMPONENTS", 2)
    with pytest.raises(NotCertified, match=r"over 3 peaks that tempering does not reach.*would not help"):
        nssbench.certify(needles(30))


def test_gradients_give_a_covariance_that_the_draws_are_too_few_for():
    rng, dimension = np.random.default_rng(0), variational.LEAST_DIMENSION
    factor = np.logspace(-1, 0, dimension)[:, None] * stats.ortho_group.rvs(dimension, random_state=rng)
    whitener, exact = np.linalg.inv(factor), stats.multivariate_normal(np.ones(dimension), factor.T @ factor)
    target = Target.from_log_density(
        lambda x: -jnp.sum(((x - 1) @ whitener) ** 2) / 2, dimension=dimension, scale=1.0
    )
    x, fresh = np.split(exact.rvs(1200, rng), [200])
    rough = Mixture.of(x, np.zeros(dimension))
    with density_of(target) as density:
        fitted = variational.with_gaussians(rng, density, rough, x)
    before, after = (np.mean(exact.logpdf(fresh) - each.log_density(fresh)) for each in (rough, fitted))
    assert before > 20 and after < 0.5


def test_a_mode_counts_even_if_the_curvature_at_its_peak_hides_its_mass():
    """Draws at the curvature of φ⁴'s peak find e⁻¹⁹ of its mode, which holds half of Z by symmetry."""
    target, rng = nssbench.load_target("phi4"), np.random.default_rng(0)
    with density_of(target) as density:
        scale = np.ones(density.dimension)
        peaks = ascent.ascend(density, np.array([scale, -scale]), scale)
        known = variational.fit_gaussian(rng, density, ascent.laplace(density, peaks[0][0], scale))
        reach = ascent.Reach(gap=50.0, height=np.inf)
        mixture, _ = ascent.with_peaks(
            rng, density, Mixture((known,), np.ones(1)), target.truth.log_z - np.log(2), peaks, scale, reach
        )
    assert [np.sign(each.centre.mean()) for each in mixture.components] == [1, -1]
