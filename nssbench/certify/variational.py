"""The Gaussian of the highest ELBO, for more dimensions than the chains can give a covariance for.

At that Gaussian the mean gradient of the log posterior is zero, and its mean curvature is the precision
(Opper and Archambeau 2009). Regressing gradients on draws gives both, exactly so for a Gaussian posterior.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from nssbench.certify.component import ROWS_FOR_SHAPES, Component, with_bases
from nssbench.certify.density import Density
from nssbench.certify.mixture import Mixture

# From this dimension on, the noise in the covariance of 8192 chains costs over a nat.
LEAST_DIMENSION = 128
# The first steps go all the way, and the later ones average out the noise.
RATES = (1, 1, 1, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5)
LEAST_PAIRS, PAIRS_A_DIMENSION = 1024, 2
# The bounds on the factor by which one step changes the precision along an axis.
LEAST_CHANGE, MOST_CHANGE = 0.1, 1e4


def fits_by_gradient(density: Density) -> bool:
    return density.has_gradient and density.dimension >= LEAST_DIMENSION


def with_gaussians(rng: np.random.Generator, density: Density, mixture: Mixture, x: np.ndarray) -> Mixture:
    """Replaces each component by its Gaussian, if that describes its share of these draws better."""
    if not fits_by_gradient(density):
        return mixture
    labels, components = mixture.labels(rng, mixture.log_parts(x)), list(mixture.components)
    for label in np.flatnonzero(np.bincount(labels) >= ROWS_FOR_SHAPES):
        old, own = components[label], x[labels == label]
        fits = with_bases(fit_gaussian(rng, density, old), own, 0)
        components[label], _ = max([(old, old.log_density(own).mean()), *fits], key=lambda fit: fit[1])
    return Mixture(tuple(components), mixture.weights)


def fit_gaussian(rng: np.random.Generator, density: Density, start: Component) -> Component:
    """Natural-gradient steps from a component. The result keeps its base, and has no bends."""
    fit, unit = replace(start, bends=None), np.eye(density.dimension)
    for rate in RATES:
        z = rng.standard_normal((max(LEAST_PAIRS, PAIRS_A_DIMENSION * len(unit)), len(unit)))
        # Opposite draws cancel the gradient's quadratic term, which is most of the regression's noise.
        offsets = fit.stretch(z)
        above, below = density.gradient(fit.centre + offsets), density.gradient(fit.centre - offsets)
        try:
            curvature = linalg.solve(z.T @ z, z.T @ fit.stretch_force(below - above) / 2, assume_a="pos")
            changes, axes = linalg.eigh((1 - rate) * unit + rate * (curvature + curvature.T) / 2)
            root = axes / np.sqrt(np.clip(changes, LEAST_CHANGE, MOST_CHANGE))
            step = rate * fit.stretch_force((above + below).mean(axis=0) / 2) @ root @ root.T
            factor = fit.stretch(root.T) / fit.scale
            fit = replace(fit, centre=fit.centre + fit.stretch(step)).correlated(factor.T @ factor)
        except (linalg.LinAlgError, ValueError):
            break
    return fit
