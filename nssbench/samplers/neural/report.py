"""From a trained sampler's draws to a result, with the claims that the scorer makes its bounds from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist
from scipy.special import chdtri, log_softmax, logsumexp

from nssbench.metrics import importance
from nssbench.metrics.weights import kish_ess
from nssbench.model.batching import in_blocks
from nssbench.model.compiling import call
from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.samplers.neural.start import MAX_DENSE, Fit
from nssbench.samplers.neural.whitening import Whitened
from nssbench.samplers.plugin.returned import PluginResult

CURVE_POINTS = 200
BLOCK = 500
# Below this share of effective batches, their scatter no longer gives the error of ln Z.
MIN_BATCH_ESS = 0.5
# Newton's method finds a sample's position. It has arrived once its step is this share of the start's spread.
NEWTON_STEPS, NEWTON_TOLERANCE = 100, 1e-2
# A Gaussian of the start is missed if its mass should have got this many draws, and none is in its bulk.
EXPECTED_DRAWS, BULK = 30, 0.999


class Draws(NamedTuple):
    """A batch of weighted draws, and the ELBO that it estimates."""

    rows: Any
    log_weights: Any
    log_likelihood: Any
    elbo: Any


def of_independent_draws(draws: Draws, level: float, reweight: bool, claim: str) -> PluginResult:
    """Returns the samples. The scorer adds ln Z, the ELBO and their warnings, as it does for any sampler."""
    result, log_weights = _samples(draws, level, reweight)
    if np.isfinite(result.ess):
        result.claims[claim] = log_weights
    return result


def of_populations(draws: Draws, level: float, reweight: bool) -> PluginResult:
    """Returns the samples, ln Z and ELBO of resampled batches, which are independent only as wholes."""
    result, _ = _samples(draws, level, reweight)
    if not np.isfinite(result.ess):
        return result
    count, size = draws.log_weights.shape
    estimates = logsumexp(draws.log_weights.astype(float), axis=1) - np.log(size) + level
    result.log_z = importance.log_mean_exp(estimates)
    if count > 1:
        result.log_z_error = importance.importance_log_z(estimates).error
    if not np.isfinite(draws.elbo).all():
        result.warnings.append(Notice("infinite_elbo", "The ELBO is -inf: some draws have no weight."))
    elif count > 1:
        bound = importance.evidence_bound(draws.elbo.astype(float) + level)
        result.metrics["elbo"], result.diagnostics["elbo_error"] = bound
        result.diagnostics["path_bounds"] = ["elbo"]
    # Resampling evens the weights, so only the scatter of the batches shows how few draws are independent.
    variance = 1 / importance.reverse_ess(estimates) - 1
    result.ess = min(result.ess, count / max(variance, 1 / size))
    if 1 / (1 + variance) < MIN_BATCH_ESS or result.ess < importance.MIN_IMPORTANCE_ESS:
        text = (
            f"The {count} populations disagree as if ln Z had an ESS of {result.ess:.1f}, so it is likely "
            "too low and its error too small. Train for longer, or raise num_draws."
        )
        result.warnings.append(Notice("low_importance_ess", text))
    return result


def _samples(draws: Draws, level: float, reweight: bool) -> tuple[PluginResult, np.ndarray]:
    """The result of the draws that have any weight, and their log weights. If none has, its ESS is NaN."""
    rows, log_weights, log_likelihood = (np.concatenate(column) for column in draws[:3])
    is_kept = (log_weights > -np.inf) & np.isfinite(rows).all(axis=1)
    log_weights = log_weights[is_kept].astype(float) + level
    result = PluginResult(rows[is_kept], log_weights, np.nan, num_dropped=int(np.sum(~is_kept)))
    if is_kept.any() and np.isfinite(log_weights).all():
        result.log_weights, result.ess = log_softmax(log_weights * reweight), kish_ess(log_weights)
    result.log_likelihood = log_likelihood[is_kept]
    result.diagnostics["nan_evals"] = int(np.isnan(log_likelihood).sum())
    return result, log_weights


def lost_modes(fit: Fit, z: np.ndarray, log_weights: np.ndarray) -> list[Notice]:
    """Returns a warning if the draws avoid a mode that the start had found. Their weights cannot show that.

    Args:
        fit: The start's Gaussians, on the host. The ELBO of each is a lower bound of its mode's mass.
        z: The final draws, whitened.
        log_weights: Theirs.
    """
    frame, dimension = fit.frame, z.shape[1]
    log_shares = fit.heights - fit.heights.max() - importance.log_mean_exp(log_weights)
    # A height is a running mean, and this is two of its standard errors.
    log_shares -= np.sqrt(dimension) / 3
    offsets = fit.means[log_shares > np.log(EXPECTED_DRAWS / len(z))] - frame.centre
    if not len(offsets):
        return []
    means = offsets / frame.factor if frame.factor.ndim == 1 else np.linalg.solve(frame.factor, offsets.T).T
    nearest = cdist(means / frame.width, z / frame.width, "sqeuclidean").min(axis=1)
    if not (count := np.sum(nearest > chdtri(dimension, 1 - BULK))):
        return []
    text = (
        f"No draw lies near {count} of the {len(fit.means)} Gaussians that fitted the start, so training has "
        "lost a mode and ln Z is too low. Train for longer; fab and scld keep modes best."
    )
    return [Notice("lost_modes", text)]


def learning_curve(evals: np.ndarray, elbos: np.ndarray) -> np.ndarray:
    """Returns rows of the calls so far and the mean ELBO since the row before, denser at the beginning."""
    ends = np.unique(np.ceil(len(elbos) * np.linspace(0, 1, CURVE_POINTS + 1) ** 2).astype(int))
    means = [part.mean(dtype=float) for part in np.split(elbos, ends)[1:-1]]
    return np.column_stack([evals[ends[1:] - 1], means])


def at_reference(
    sampler: Any, key: Array, learner: Any, space: Whitened, model: Model
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Returns the function that gives the scorer the log weights at samples of its own, if there can be one.

    A likelihood on the host may take seconds a call, and a sample must tell which position it came from.
    """
    is_own = (model.unconstrained or model).has_own_coordinates
    is_invertible = model.has_own_coordinates and model.dimension == space.model.dimension <= MAX_DENSE
    if model.calls_host or not (is_own or is_invertible):
        return None

    def log_weights(samples: np.ndarray) -> np.ndarray:
        keys = iter(jax.random.split(key, len(samples) // BLOCK + 1))

        def of_block(block: np.ndarray) -> Array:
            return call(_AtSamples(sampler, is_own), next(keys), learner.parameters, space, block)

        return in_blocks(of_block, samples.astype(model.dtype), BLOCK).astype(float) + float(
            space.frame.level
        )

    return log_weights


@dataclass(frozen=True)
class _AtSamples:
    sampler: Any
    is_own: bool

    def __call__(self, key: Array, parameters: Any, space: Whitened, samples: Array) -> Array:
        z = space.frame.whiten(samples if self.is_own else jax.vmap(_inverse, (None, 0))(space, samples))
        return jnp.where(jnp.isnan(z).any(1), jnp.nan, self.sampler.log_weights_at(key, parameters, space, z))


def _inverse(space: Whitened, sample: Array) -> Array:
    """The position of a sample, or NaN if it is not found. A prior's maps only go forwards."""
    to_sample, spread = space.model.to_sample, jnp.linalg.norm(space.frame.factor, axis=1)
    # A map bends within about one unit, and a longer step could land where it is flat.
    reach, rounding = jnp.maximum(spread, 1), 4 * jnp.finfo(sample.dtype).eps * jnp.abs(sample)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, position, _ = carry
        miss = to_sample(position) - sample
        step = jnp.linalg.solve(jax.jacfwd(to_sample)(position), jnp.where(jnp.abs(miss) > rounding, miss, 0))
        return count + 1, position - jnp.clip(step, -reach, reach), jnp.max(jnp.abs(step) / spread)

    first = jnp.int32(0), space.frame.centre, jnp.ones((), sample.dtype)
    _, position, length = jax.lax.while_loop(
        lambda carry: (carry[0] < NEWTON_STEPS) & (carry[2] > NEWTON_TOLERANCE), newton, first
    )
    return jnp.where(length <= NEWTON_TOLERANCE, position, jnp.nan)
