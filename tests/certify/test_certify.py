"""`nssbench.certify` against closed forms, and what it does when it cannot give a truth."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import NotCertified, Target, UsageError
from nssbench.certify import campaign, density, mixture, screening, survey

pytestmark = pytest.mark.usefixtures("quick_compilation")

LIGHT, SD = 0.01, 0.3
RIGHT = {"right": lambda x: x[:, 0] > 0}


def two_modes(light=LIGHT):
    """Z is 1, and the mode at the right has the weight `light`."""

    def log_density(x):
        squares = [jnp.sum((x - mean) ** 2) / (2 * SD**2) for mean in (-3, 3)]
        return jnp.logaddexp(np.log(1 - light) - squares[0], np.log(light) - squares[1]) - 3 * np.log(SD)

    return Target.from_log_density(
        lambda x: log_density(x) - 1.5 * np.log(2 * np.pi), dimension=3, scale=3.0, name="two"
    )


def normal(centre=0.0):
    return Target(tfd.Normal([0.0], 1.0), lambda x: -((x[0] - centre) ** 2) / 2)


@pytest.fixture(scope="module")
def certified():
    return nssbench.certify(two_modes(), regions=RIGHT, num_draws=3000, tolerance=0.1)


@pytest.fixture
def calls_allowed(monkeypatch):
    """Makes the time run out after a number of calls, so that no test depends on the clock."""
    count = density.Density._count

    def allow(most):
        def counting(self, calls):
            if self._deadline < np.inf and self.calls > most:
                raise density.OutOfTime
            count(self, calls)

        monkeypatch.setattr(density.Density, "_count", counting)

    return allow


def test_both_methods_find_ln_z_and_the_share_of_a_light_mode(certified):
    truth, estimates = certified.truth, certified.certificate.estimates
    assert abs(truth.log_z) < 4 * truth.error <= 0.16
    assert [each.method for each in estimates] == ["importance sampling", "replica exchange"]
    for each in estimates:
        share = each.regions["right"]
        assert abs(each.log_z) < 4 * each.error
        assert abs(share.value - LIGHT) < 4 * share.error <= 0.16 * share.value


def test_the_draws_are_distinct_and_follow_the_posterior(certified):
    draws = certified.reference(np.random.default_rng(0), 3000)
    assert len(np.unique(draws, axis=0)) == 3000
    assert stats.binomtest(int((draws[:, 0] > 0).sum()), 3000, LIGHT).pvalue > 1e-3
    squares = np.sum((np.abs(draws) - 3) ** 2, axis=1) / SD**2
    assert stats.kstest(squares, stats.chi2(3).cdf).pvalue > 1e-3
    with pytest.raises(UsageError, match="has 3000 reference draws"):
        certified.reference(np.random.default_rng(0), 3001)


@pytest.mark.slow
def test_quadrature_takes_a_host_likelihood_with_a_period_and_a_wall():
    def log_likelihood(x):
        return np.where(x[:, 1] > 2, 8 * np.cos(x[:, 0]), -np.inf)

    prior = tfd.Uniform([0.0, 0.0], 2 * np.pi)
    found = nssbench.certify(Target(prior, nssbench.host_likelihood(log_likelihood), periodic=[0]))
    assert found.truth.method == "quadrature, and replica exchange"
    for each in found.certificate.estimates:
        assert abs(each.log_z - np.log(special.i0(8) * (1 - 1 / np.pi))) < 4 * each.error
    angles, others = found.reference(np.random.default_rng(0), 2000).T
    assert 0 <= angles.min() < angles.max() <= 2 * np.pi and others.min() > 2
    assert stats.kstest((angles + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(8).cdf).pvalue > 1e-3


def test_annealing_and_a_ladder_are_right_from_a_poor_mixture(monkeypatch):
    # The mixture stays the prior's, so all the work falls to the two paths.
    monkeypatch.setattr(mixture.Mixture, "refitted", lambda self, *_, **__: self)
    monkeypatch.setattr(survey, "with_peaks", lambda rng, density, mixture, *_: (mixture, 0.0))
    target = Target(tfd.Normal([0.0] * 3, 1.0), lambda x: -jnp.sum((x - 1) ** 2) / (2 * 0.1))
    found = nssbench.certify(target, tolerance=0.1)
    assert found.truth.method == "annealing, and replica exchange"
    for each in found.certificate.estimates:
        assert abs(each.log_z - 1.5 * (np.log(0.1 / 1.1) - 1 / 1.1)) < 4 * each.error


def test_a_mode_that_one_side_misses_is_named_and_no_truth_is_given(monkeypatch):
    path = campaign.Campaign._path

    def blind(self, density, side):
        found = path(self, density, side)
        if side == 0:
            found.__dict__["density"] = Blind(density)
        return found

    class Blind:
        def __init__(self, density):
            self.__dict__.update(vars(density), seeing=density, gradient=density.gradient)

        def values(self, x):
            log_prior, log_likelihood = self.seeing.values(x)
            return log_prior, np.where(x[:, 0] > 0, -np.inf, log_likelihood)

    monkeypatch.setattr(campaign.Campaign, "_path", blind)
    monkeypatch.setattr(campaign, "MAX_SEARCHES", 1)
    monkeypatch.setattr(screening, "FOR_SEVERAL_PEAKS", 1)
    with pytest.raises(NotCertified, match=r"disagree.*ln Z is -0\.[23].*the weight of.*not help") as refusal:
        nssbench.certify(two_modes(0.25))
    assert [each.log_z for each in refusal.value.estimates] == pytest.approx([np.log(0.75), 0], abs=0.05)


def test_work_that_was_cut_short_goes_on_to_the_same_result(tmp_path, calls_allowed, caplog):
    options = {"checkpoint": tmp_path / "past", "regions": RIGHT}
    whole = nssbench.certify(normal(), regions=RIGHT)
    calls_allowed(whole.certificate.calls // 3)
    with pytest.raises(NotCertified, match=r"still .* in survey . of 2\. With more time"):
        nssbench.certify(normal(), **options)
    calls_allowed(np.inf)
    resumed = nssbench.certify(normal(), **options)
    assert "Going on from" in caplog.text
    assert (resumed.truth, resumed.certificate) == (whole.truth, whole.certificate)
    assert np.array_equal(*(each.reference(np.random.default_rng(0), 2000) for each in (whole, resumed)))

    calls_allowed(0)
    with pytest.raises(NotCertified, match=r"has an error of .* About \d+ more seconds"):
        nssbench.certify(normal(), tolerance=0.001, **options)
    before = options["checkpoint"].read_bytes()
    for target, changes in [
        (normal(0.01), {}),
        (normal(), {"seed": 1}),
        (normal(), {"regions": {"right": lambda x: x[:, 0] > 0.1}}),
    ]:
        with pytest.raises(UsageError, match="is of another target, region, seed or version"):
            nssbench.certify(target, **options | changes)
    assert options["checkpoint"].read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance=0 should be greater"),
        ({"num_draws": 100}, "num_draws=100 should be greater"),
        ({"regions": [len]}, "regions must map names to functions"),
        ({"regions": {"a": lambda x: x}}, r"'a' gave float64 of shape \(128, 1\)"),
        ({"regions": {"a": lambda x: x[:, 5] > 0}}, "'a' raised IndexError"),
        ({"checkpoint": __file__}, "is no checkpoint of certify"),
        ({"checkpoint": f"{__file__}/below"}, "Cannot write"),
        ({"processes": 2}, "for a likelihood that runs on the host"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(UsageError, match=message):
        nssbench.certify(normal(), **options)


@pytest.mark.parametrize(
    ("log_likelihood", "message"),
    [
        (lambda x, rng=np.random.default_rng(0): rng.random(len(x)), "other values each time"),  # noqa: B008
        (lambda x: np.where(x[:, 0] > 3, np.inf, 0), r"\+inf at some points"),
    ],
)
def test_a_likelihood_that_defines_no_z_is_refused(log_likelihood, message):
    with pytest.raises(UsageError, match=message):
        nssbench.certify(Target(tfd.Normal([0.0], 1.0), nssbench.host_likelihood(log_likelihood)))


def test_one_lucky_pilot_run_sets_no_lower_bound():
    assert survey.Survey(bounds=(2.0,)).least_log_z == -np.inf
    assert survey.Survey(bounds=(-1.0, 2.0, -0.5)).least_log_z == -0.5
