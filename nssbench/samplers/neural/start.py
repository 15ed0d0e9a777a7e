"""The Gaussian that a neural sampler starts from, in place of a scale that is tuned for each target.

Several Gaussians with one covariance climb the ELBO from prior draws, by natural gradients. On a target with
one mode they meet, and the start is the variational fit. Otherwise it is widened to cover them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nssbench.model.model import Model, Points
from nssbench.samplers.neural.whitening import Frame, Whitened

# Above this the covariance is diagonal. A dense one would take too many iterations to learn.
MAX_DENSE = 128
# The share of the prior's spread that they start with. Wider ones would all merge before they found a mode.
FIRST_WIDTH = 0.05
# The share of a whole natural-gradient step, and the largest relative change of the factor in one step.
RATE, MAX_CHANGE = 0.4, 0.5
# While a mean climbs, it keeps this share of its last step, which takes it along a curved ridge, and its step
# may grow by this factor. Once it has overshot, both numbers are the brake.
MOMENTUM, GROWTH, BRAKE = 0.95, 1.5, 0.5
# No draw counts for more than this multiple of the typical one.
MAX_PULL = 10.0
# The weight of an iteration in a mean's running log density.
FORGETTING = 0.1
# A Gaussian this far below the best, and by a further d/2 for the volume of its mode, is left out.
NEGLIGIBLE_NATS = 10.0


class Fit(NamedTuple):
    """The Gaussians, one row each.

    Attributes:
        factor: That of their covariance.
        heights: The running mean of the log density at their draws.
        steps: The last step of each mean, in standard deviations.
        frame: The Gaussian that covers them. Before the first step it has the prior's centre and spread.
    """

    means: Array
    factor: Array
    heights: Array
    steps: Array
    frame: Frame


def first_fit(draws: Points, count: int) -> Fit:
    """Returns so many Gaussians at prior draws of finite likelihood."""
    low, centre, high = jnp.quantile(draws.position, jnp.array([0.16, 0.5, 0.84]), axis=0)
    spread = jnp.where(high > low, (high - low) / 2, 1)
    factor = jnp.diag(spread) if len(spread) <= MAX_DENSE else spread
    is_finite = jnp.isfinite(draws.log_likelihood)
    starts = draws.take(jnp.argsort(~is_finite)[jnp.arange(count) % jnp.maximum(is_finite.sum(), 1)])
    frame = Frame(centre, factor, jnp.ones_like(centre), draws.log_likelihood.max())
    heights = starts.log_prior + starts.log_likelihood
    means = starts.position
    return Fit(means, FIRST_WIDTH * factor, heights, jnp.zeros_like(means), frame)


def improve(key: Array, fit: Fit, model: Model, progress: Array) -> tuple[Fit, Array]:
    """Takes one step, with a pair of opposite draws for each Gaussian. `progress` goes from 0 to 1.

    Returns:
        The new fit, and the log likelihoods of the draws.
    """
    count, dimension = fit.means.shape
    own = fit.frame._replace(centre=jnp.tile(fit.means, (2, 1)), factor=fit.factor)
    space = Whitened(model, own._replace(level=own.log_volume))
    noise = space.noise(key, count)
    point = space.evaluate(jnp.concatenate([noise, -noise]))
    rate = RATE * jnp.minimum(1, 2 * (1 - progress)) ** 2

    values = point.log_density.reshape(2, count)
    is_finite = jnp.isfinite(values)
    seen = jnp.where(is_finite, values, fit.heights).mean(0)
    # A height rises at once, so that it forgets how low it began.
    heights = jnp.maximum(fit.heights + FORGETTING * (seen - fit.heights), seen - dimension)
    is_kept = heights >= heights.max() - NEGLIGIBLE_NATS - dimension / 2

    # Less the Gaussian's own score, these vanish where the fit is exact. A draw with no density repels.
    ahead, behind = jnp.where(is_finite.reshape(-1, 1), point.score + point.z, -point.z).reshape(2, count, -1)
    headings = (ahead + behind) / 2
    is_steady = jnp.sum(headings * fit.steps, 1) >= 0
    steps = rate * headings + jnp.where(is_steady, MOMENTUM, BRAKE)[:, None] * fit.steps
    reaches = jnp.maximum(_lengths(fit.steps) * jnp.where(is_steady, GROWTH, BRAKE), 1)
    steps *= jnp.minimum(1, reaches / _lengths(steps))[:, None]
    means = own._replace(centre=fit.means).position(steps)

    factor = _reshaped(fit.factor, (ahead - behind) / 2, noise, is_kept | (progress < 0.3), rate)
    frame = _covering(means, factor, is_kept, heights.max())
    return Fit(means, factor, heights, steps, frame), point.log_likelihood


def _reshaped(factor: Array, pulls: Array, noise: Array, counts: Array, rate: Array) -> Array:
    """The factor after a natural-gradient step. By Stein's lemma, E[pull noiseᵀ] is 1 less the curvature."""
    lengths = _lengths(pulls)
    typical = jnp.exp(jnp.average(jnp.log(lengths), weights=counts))
    pulls *= (counts * jnp.minimum(1, MAX_PULL * typical / lengths) / counts.sum())[:, None]
    if factor.ndim == 1:
        return factor * jnp.exp(jnp.clip(rate * jnp.sum(pulls * noise, 0), -MAX_CHANGE, MAX_CHANGE) / 2)
    change = pulls.T @ noise
    # With fewer draws than dimensions, a whole step would be mostly noise.
    change = (change + change.T) / 2 * rate / (1 + len(factor) / len(noise) / 2)
    change *= jnp.minimum(1, 2 * MAX_CHANGE / _lengths(change.ravel()))
    return factor @ (jnp.tril(change, -1) + jnp.diag(jnp.exp(jnp.diag(change) / 2)))


def _covering(means: Array, factor: Array, is_kept: Array, height: Array) -> Frame:
    """The Gaussian with the mean of the kept ones, and their spread along each whitened axis."""
    centre = jnp.mean(means, 0, where=is_kept[:, None])
    one = Frame(centre, factor, jnp.ones_like(centre), height)
    widening = jnp.sqrt(1 + jnp.mean(one.whiten(means) ** 2, 0, where=is_kept[:, None]))
    entropy = one.log_volume + len(centre) * math.log(2 * math.pi * math.e) / 2
    return Frame(centre, factor * widening, 1 / widening, height + entropy)


def _lengths(rows: Array) -> Array:
    """Euclidean lengths that are never 0, and whose squares do not overflow."""
    largest = jnp.maximum(jnp.abs(rows).max(-1), 1e-15)
    return largest * jnp.maximum(jnp.linalg.norm(rows / largest[..., None], axis=-1), 1)
