"""The stored truths that are deterministic integrals, which only these targets' structure allows.

Each is computed on two grids, and its error is the difference.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pytest
from scipy import signal, special, stats

from nssbench.targets.bayesian import crowder
from nssbench.targets.stored import stored_truth
from nssbench.targets.target import Truth

# The terms of the robots' Fourier series. A joint damps the last by e⁻⁴⁰.
ORDERS = np.arange(-45, 46)


def _on_two_grids(log_z_at: Callable[[float], float], step: float, method: str) -> Truth:
    fine, coarse = log_z_at(step), log_z_at(1.5 * step)
    return Truth(float(fine), float(abs(fine - coarse)), method)


def dw4() -> Truth:
    """With two particles held on an axis, the integral over the other two is a convolution."""

    def pair(distance: np.ndarray) -> np.ndarray:
        return np.exp(-0.9 * (distance - 4) ** 4 + 4 * (distance - 4) ** 2)

    def log_z_at(step: float) -> float:
        # No distance beyond 7.5 has any weight.
        axis = step * np.arange(-round(7.5 / step), round(7.5 / step) + 1)
        points = axis[:, None] + 1j * axis
        around_first, total = pair(np.abs(points)), 0.0
        for gap in axis[axis > 0]:
            around_both = around_first * pair(np.abs(points - gap))
            others = np.sum(around_both * signal.fftconvolve(around_both, around_first, mode="same"))
            total += 2 * np.pi * gap * pair(gap) * others * step**5
        # Positions relative to one particle have N^(D/2) times the volume of orthonormal coordinates.
        return np.log(total / 4)

    return _on_two_grids(log_z_at, 0.06, "quadrature over one distance, and a convolution")


def crowder_seeds() -> Truth:
    """Given τ, the likelihood is a product over the four treatments, each a function of its own logit."""
    treatments, treatment_of = np.unique(crowder.DESIGN, axis=0, return_inverse=True)
    prior = stats.multivariate_normal(cov=100 * treatments @ treatments.T)

    def log_z_at(step: float) -> float:
        logits, log_taus = np.arange(-3.5, 3.5, step), np.arange(-3, 9, 2 * step)
        scores = np.arange(-8, 8, step / 2)
        grid = np.stack(np.meshgrid(logits, logits, logits, indexing="ij"), axis=-1)
        likelihoods = np.empty((4, len(log_taus), len(logits)))
        for index, log_tau in enumerate(log_taus):
            chances = special.expit(logits[:, None] + np.exp(-log_tau / 2) * scores)[..., None]
            binomials = chances**crowder.GERMINATED * (1 - chances) ** (crowder.SOWN - crowder.GERMINATED)
            plates = stats.norm.pdf(scores) @ binomials * step / 2
            likelihoods[:, index] = [plates[:, treatment_of == kind].prod(axis=1) for kind in range(4)]
        given_tau = 0.0
        for first, logit in enumerate(logits):
            slab = prior.pdf(np.insert(grid, 0, logit, axis=-1))
            rest = np.einsum("jkl,tj,tk,tl->t", slab, *likelihoods[1:], optimize="optimal")
            given_tau += likelihoods[0, :, first] * rest * step**4
        tau_masses = stats.gamma.pdf(np.exp(log_taus), 0.01, scale=100) * np.exp(log_taus) * 2 * step
        return np.log(given_tau @ tau_masses) + np.log(special.comb(crowder.SOWN, crowder.GERMINATED)).sum()

    return _on_two_grids(log_z_at, 0.1, "5-d quadrature over products of 1-d ones")


def robot(goal_angles: np.ndarray) -> Truth:
    """Z is the density of the tip's position, blurred by the likelihood and summed over the goals.

    The tip's characteristic function is built link by link, as a Fourier series in the wave's direction.
    A turn damps each term of the series, and a link multiplies by a plane wave, which mixes the terms
    by Bessel functions. The goals are so far apart that their largest Gaussian equals their sum.
    """
    phases = np.exp(1j * ORDERS * (goal_angles[:, None] - np.pi / 2)).sum(axis=0)
    return _on_two_grids(
        lambda step: np.log((_tip_density_series(step) @ phases).real),
        1.0,
        "Fourier quadrature of the tip's density",
    )


@cache
def _tip_density_series(step: float) -> np.ndarray:
    """The Fourier coefficients of the tip's blurred density around the circle of radius 7."""
    lags = np.arange(-2 * ORDERS[-1], 2 * ORDERS[-1] + 1)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    total = np.zeros(len(ORDERS), complex)
    # The blur is e⁻¹⁸ at the last wave number.
    for start, (node, weight) in itertools.product(np.arange(0, 600, step), zip(nodes, weights, strict=True)):
        wave = start + step * (node + 1) / 2
        link = (1j**lags * special.jv(lags, wave))[ORDERS[:, None] - ORDERS - lags[0]]
        series = (ORDERS == 0).astype(complex)
        for sd in [0.2] * 9 + [1.0]:
            series = np.exp(-((sd * ORDERS) ** 2) / 2) * (link @ series)
        total += weight * wave * np.exp(-((0.01 * wave) ** 2) / 2) * series * special.jv(ORDERS, 7 * wave)
    return total * step / 2 / (2 * np.pi)


INTEGRALS = {
    "dw4": dw4,
    "crowder_seeds": crowder_seeds,
    "robot1": partial(robot, np.zeros(1)),
    "robot4": partial(robot, np.arange(4) * np.pi / 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INTEGRALS)
def test_the_stored_truth_is_the_integral(name):
    found, stored = INTEGRALS[name](), stored_truth(name)
    assert found.method == stored.method
    assert found[:2] == pytest.approx(stored[:2], abs=1e-9)
