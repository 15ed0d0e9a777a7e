"""The scores that follow from what an outside sampler says of its own density, each only where it is valid.

A scored file and a plug-in sampler may both give these claims:

- `log_q` or `path_log_weights`, at their samples, for the ELBO, the reverse ESS and ln Z;
- `reference_log_q` or `reference_path_log_weights`, at our reference draws, for the EUBO and the forward ESS;
- `log_density`, at their samples, which is checked against ours.

Our own flows have worked out ln p − ln q already, and give it as `log_ratios` and `reference_log_ratios`.

`score_claims` takes them in once, while the sampler is at hand. `score_bounds` does what needs the truth, and
can do it again for a stored result.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from nssbench.config.user_code import explain
from nssbench.errors import UsageError
from nssbench.metrics import importance
from nssbench.metrics.agreement import compare_log_densities
from nssbench.model.callbacks import as_numpy
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.plugin.returned import PluginResult
from nssbench.scoring.densities import Density
from nssbench.scoring.scorer import exported_reference
from nssbench.store.records import RunRecord
from nssbench.targets.target import Target, Truth

ROWS_SPOT_CHECKED = 2000
ROWS_CHECKED_FOR_COPIES = 5000
MAX_SHARE_OF_COPIES = 0.1
# A smaller weight may have been rounded or have underflowed when it was saved.
LOWEST_COMPARED_LOG_WEIGHT = -20.0
# A bound is broken only beyond this many standard errors, and this many nats for rounding.
BOUND_ERRORS, BOUND_NATS = 5.0, 0.02
# These metrics owe nothing to what the target knows. Those after them need its reference draws.
OF_OWN_DRAWS, OF_REFERENCE_DRAWS = ("reverse_ess", "importance_log_z", "elbo"), ("eubo", "forward_ess")
# A result's diagnostic that names the claim and the draws that it was made at, and the array of ln p − ln q.
REFERENCE_CLAIM, REFERENCE_RATIOS = "reference_claim", "reference_log_ratios"
# The array of ln p − ln q at the sampler's own draws, shuffled. No protocol takes more than so many.
OWN_RATIOS, NUM_OWN_RATIOS = "own_log_ratios", 50_000
NO_REFERENCE = "no reference draws, which the EUBO and the forward ESS need"
NEEDS_SAMPLER = Notice(
    "eubo_needs_sampler",
    "No EUBO or forward ESS: only the sampler can give its density at the reference draws, which are newer "
    "than these samples. Delete the run and repeat it, or give that density to `nssbench score`.",
)


def score_claims(
    result: Result, claims: Mapping[str, Any], target: Target, density: Density, num_dropped: int = 0
) -> None:
    """Adds to the result the metrics, diagnostics and warnings that follow from the claims.

    Args:
        result: The sampler's samples and weights.
        claims: Arrays by name. One for the reference draws may be a function that takes those draws.
            `our_log_density` may hold the density at the samples, if that has been computed already.
        target: The target that was sampled.
        density: Its density.
        num_dropped: How many of the sampler's draws are missing from the result. They count as zero weights.

    Raises:
        UsageError: A file's claims contradict each other, or have the wrong form. Those of a plug-in are left
            out with a warning, as are any for which the target lacks the means.
    """
    claims = dict(claims)
    for name in list(claims):
        if name.startswith("reference_") and not target.reference:
            del claims[name]
            result.diagnostics[REFERENCE_CLAIM] = {"name": name, "draws": None}
        elif name in ("log_q", "reference_log_q", "log_density") and not density.exists:
            del claims[name]
            text = (
                f"{name} was left out, as the target has no density in the coordinates of its samples, as "
                "when its prior lies on a surface; path_log_weights need none."
            )
            _warn(result, "unused_claim", text)
    for prefix in ("", "reference_"):
        if f"{prefix}log_q" in claims and f"{prefix}path_log_weights" in claims:
            with _sparing(result, f"{prefix}path_log_weights"):
                raise UsageError(f"Both {prefix}log_q and {prefix}path_log_weights are given. Leave one out.")
    if "log_density" in claims:
        _check_density(result, claims["log_density"], density)

    if "log_q" in claims:
        ours = claims["our_log_density"] if "our_log_density" in claims else density(result.samples)
        _score_own_draws(result, ours - claims["log_q"], num_dropped)
    elif "log_ratios" in claims:
        _score_own_draws(result, claims["log_ratios"], num_dropped)
    elif "path_log_weights" in claims:
        if keys := _score_own_draws(result, claims["path_log_weights"], num_dropped):
            result.diagnostics["path_bounds"] = keys
    elif result.log_z is not None and np.any(result.log_weights != result.log_weights[0]):
        _check_tail(result, result.log_weights)

    if "reference_log_q" in claims:
        with _sparing(result, "reference_log_q"):
            reference, log_q = _at_reference(claims, "reference_log_q", target, impossible=np.inf)
            _keep_ratios(result, "reference_log_q", reference, density(reference) - log_q)
    else:
        for name in claims.keys() & {"reference_path_log_weights", "reference_log_ratios"}:
            with _sparing(result, name):
                _keep_ratios(result, name, *_at_reference(claims, name, target, -np.inf))


def score_bounds(result: Result, target: Target, has_same_draws: bool = True) -> None:
    """Checks the ELBO against the truth, and adds the EUBO and the forward ESS.

    Args:
        result: One whose claims, if it had any, have been scored.
        target: The target that was sampled.
        has_same_draws: Whether its reference draws are those that the claims were made at.
    """
    notes, truth = result.diagnostics, target.truth
    # Release 0.2.0 kept only the error of ln Z from the same draws.
    elbo, error = result.metrics.get("elbo"), notes.get("elbo_error", notes.get("importance_log_z_error", 0))
    if truth and elbo is not None and _is_significant(elbo - truth.log_z, error, truth):
        text = (
            "The ELBO is above the true ln Z, which cannot be. Check that the sampler's densities are "
            "normalised, and that these are its own draws."
        )
        _warn(result, "elbo_above_truth", text)
    if not (claim := notes.get(REFERENCE_CLAIM)):
        return
    from_paths = [key for key in notes.pop("path_bounds", ()) if key not in OF_REFERENCE_DRAWS]
    if not target.reference:
        _warn(result, "unused_claim", f"{claim['name']} was left out, as the target has {NO_REFERENCE}.")
    elif not has_same_draws:
        result.warnings.append(NEEDS_SAMPLER)
    else:
        keys = _score_reference_draws(result, result.arrays[REFERENCE_RATIOS], truth)
        from_paths += keys * (claim["name"] == "reference_path_log_weights")
    if from_paths:
        notes["path_bounds"] = from_paths


def has_same_draws(result: Result, target: Target) -> bool:
    """Whether a stored result's sampler gave its density at the reference draws that the target has now."""
    stored = result.diagnostics.get(REFERENCE_CLAIM, {}).get("draws")
    return bool(stored and target.reference and stored == _digest(exported_reference(target)))


def is_its(warning: Notice) -> bool:
    """Whether `score_bounds` gave this warning."""
    codes = ("elbo_above_truth", "eubo_below_truth", "infinite_eubo", NEEDS_SAMPLER.code)
    return warning.code in codes or NO_REFERENCE in warning


def carry_over(result: Result, record: RunRecord, still_holds: bool) -> None:
    """Gives a result the EUBO of a record that lacks the values behind it, or else says why it has none."""
    if still_holds:
        result.metrics |= {key: record.metrics[key] for key in OF_REFERENCE_DRAWS if key in record.metrics}
        result.warnings += [each for each in record.warnings if "eubo" in each.code]
    else:
        result.diagnostics[REFERENCE_CLAIM] = {"name": "reference_log_q", "draws": None}
        result.warnings.append(NEEDS_SAMPLER)


def _keep_ratios(result: Result, name: str, reference: np.ndarray, log_ratios: np.ndarray) -> None:
    result.arrays[REFERENCE_RATIOS] = log_ratios
    result.diagnostics[REFERENCE_CLAIM] = {"name": name, "draws": _digest(reference)}


def _digest(draws: Any) -> str:
    """Two machines compute the same draws to more digits than float32 has."""
    return hashlib.sha256(as_numpy(draws, np.float32).tobytes()).hexdigest()


def spot_check(num_rows: int) -> slice:
    """Selects a few evenly spaced rows, since a likelihood may be too dear for a million."""
    return slice(None, None, math.ceil(num_rows / ROWS_SPOT_CHECKED))


@contextmanager
def _sparing(result: Result, name: str) -> Iterator[None]:
    """A file can be scored again, but a plug-in's training cannot be had back, so its run goes on."""
    try:
        yield
    except Exception as error:
        if not isinstance(result, PluginResult):
            raise
        _warn(result, "unused_claim", f"{name} was left out. {explain(error)}")


def _score_own_draws(result: Result, log_ratios: np.ndarray, num_dropped: int) -> list[str]:
    """Adds the ELBO, the reverse ESS and ln Z, and returns the keys that it has set."""
    if reason := _why_not_own_draws(result, log_ratios):
        _warn(result, "no_elbo", f"No ELBO, reverse ESS or importance-sampled ln Z: {reason}.")
        return []
    # The sampler did make the dropped rows. Leaving them out would flatter it.
    log_ratios = np.pad(log_ratios, (0, num_dropped), constant_values=-np.inf)
    result.arrays[OWN_RATIOS] = np.random.default_rng(0).permutation(log_ratios)[:NUM_OWN_RATIOS].copy()
    log_z, share = importance.importance_log_z(log_ratios), importance.reverse_ess(log_ratios)
    result.ess = share * len(log_ratios)
    result.diagnostics |= {"importance_log_z": log_z.value, "importance_log_z_error": log_z.error}
    metrics, is_only_estimate = {"reverse_ess": share}, result.log_z is None
    if is_only_estimate:
        result.log_z, result.log_z_error = log_z
    else:
        metrics["importance_log_z"] = log_z.value
    if result.ess < importance.MIN_IMPORTANCE_ESS:
        text = f"The importance-sampled ln Z has an ESS of {result.ess:.1f}, so its error is unreliable."
        _warn(result, "low_importance_ess", text)
    _check_tail(result, log_ratios)

    if np.isfinite(log_ratios).all():
        metrics["elbo"], result.diagnostics["elbo_error"] = importance.evidence_bound(log_ratios)
    else:
        text = "The ELBO is -inf: the rows that are dropped or outside the support have no weight."
        _warn(result, "infinite_elbo", text)
    result.metrics |= metrics
    return [*metrics, *["log_z"] * is_only_estimate]


def _score_reference_draws(result: Result, log_ratios: np.ndarray, truth: Truth | None) -> list[str]:
    """Adds the EUBO and the forward ESS, and returns the keys that it has set."""
    if np.isposinf(log_ratios).any():
        result.metrics["forward_ess"] = 0.0
        _warn(result, "infinite_eubo", "The EUBO is +inf: q is zero at some reference draws.")
        return ["forward_ess"]
    result.metrics["eubo"], error = importance.evidence_bound(log_ratios)
    result.metrics["forward_ess"] = importance.forward_ess(log_ratios, truth.log_z if truth else None)
    if truth and _is_significant(truth.log_z - result.metrics["eubo"], error, truth):
        text = (
            "The EUBO is below the true ln Z, which cannot be. The sampler's densities must be normalised, "
            "at the draws that `nssbench export` writes, and from a model that was not trained on them."
        )
        _warn(result, "eubo_below_truth", text)
    return ["eubo", "forward_ess"]


def _at_reference(
    claims: Mapping[str, Any], name: str, target: Target, impossible: float
) -> tuple[np.ndarray, np.ndarray]:
    """The reference draws, and the claim's value at each."""
    reference, claim = exported_reference(target), claims[name]
    assert reference is not None
    values = as_numpy(claim(reference.copy()) if callable(claim) else claim, np.float64).ravel()
    num_bad = np.sum(np.isnan(values) | (values == impossible))
    if len(values) != len(reference) or num_bad:
        raise UsageError(
            f"{name} has {len(values):,} values, of which {num_bad:,} are NaN or {impossible:+}. "
            f"Give one for each of the {len(reference):,} reference draws that `nssbench export` writes."
        )
    return reference, values


def _why_not_own_draws(result: Result, log_ratios: np.ndarray) -> str | None:
    if not np.isfinite(log_ratios).any():
        return "every row is outside the support"
    log_weights = result.log_weights - result.log_weights.max()
    if log_weights.any():
        ratios = log_ratios - log_ratios.max()
        rows = np.maximum(log_weights, ratios) > LOWEST_COMPARED_LOG_WEIGHT
        if compare_log_densities(ratios[rows], log_weights[rows]).verdict == "different":
            return "the weights are not the target's density over q, so the rows may not be draws from q"
    first = result.samples[:ROWS_CHECKED_FOR_COPIES]
    if len(np.unique(first, axis=0)) < (1 - MAX_SHARE_OF_COPIES) * len(first):
        return "many rows repeat, as after resampling or MCMC, so they are not draws from q"
    return None


def _check_tail(result: Result, log_ratios: np.ndarray) -> None:
    k = result.diagnostics["pareto_k"] = importance.pareto_k(log_ratios)
    if importance.pareto_limit(len(log_ratios)) < k < math.inf:
        text = (
            f"The importance weights have a heavy tail (Pareto k = {k:.2f}), so ln Z is likely too low and "
            "its error too small. Train for longer, or give the sampler wider tails than the target's."
        )
        _warn(result, "heavy_tailed_weights", text)


def _check_density(result: Result, theirs: np.ndarray, density: Density) -> None:
    rows = spot_check(len(theirs))
    agreement = compare_log_densities(density(result.samples[rows]), theirs[rows])
    result.diagnostics["density_check"] = agreement._asdict()
    if agreement.verdict == "different":
        text = (
            f"This is not the same target: the given log densities differ from ours by more than a "
            f"constant at {agreement.share_off:.1%} of the samples. Try the probes of `nssbench export`."
        )
        _warn(result, "different_target", text)
    elif agreement.verdict == "constant":
        text = f"The given log densities differ from ours by a constant, {agreement.offset:+.4f}."
        if result.log_z is not None:
            text += (
                f" Its ln Z is shown as given; with our constant it is {result.log_z - agreement.offset:.4f}."
            )
        _warn(result, "density_offset", text)


def _is_significant(excess: float, error: float, truth: Truth) -> bool:
    return excess > BOUND_NATS + BOUND_ERRORS * math.hypot(error, truth.error)


def _warn(result: Result, code: str, text: str) -> None:
    result.warnings.append(Notice(code, text))
