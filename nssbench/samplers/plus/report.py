"""What a run of `nss_plus` reports: which estimate it gives, with what error, and what it warns of."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from nssbench.metrics.weights import kish_ess
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import LogZ
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.estimate.bridge import Window
from nssbench.samplers.plus.run import Pass, State, best_explored, best_pass, is_confirmed, rugged_error


@np.errstate(all="ignore")
def report(
    rng: np.random.Generator,
    device: Device,
    state: State,
    is_finished: bool,
    tolerance: float | None,
    is_planned: bool,
) -> Result:
    """The best bridge, unless a first stage has clearly found more mass. Both estimates are kept.

    Args:
        rng: Spreads the samples over the copies of a symmetric posterior.
        device: Maps positions to samples.
        state: The run.
        is_finished: False if a budget ended it.
        tolerance: The error of ln Z that the user asked for.
        is_planned: Whether `planned_evals` has sized the run, so that no other setting would help it.
    """
    passes = _cut_short(state)
    if not passes:
        result = state.prior.result(device)
        result.diagnostics = {"estimator": "nested", "first_stage": "prior"}
        return result
    best, (first, explored) = best_pass(passes), _first_stage(passes)
    excess = explored.excess(best.estimate) if best and best.estimate else 0.0
    result, used = first.explorer.result(device), None if excess else best
    result.diagnostics = _diagnostics(result, passes, first, best or first, bool(used))
    result.diagnostics["num_smooth"] = int(device.is_smooth.sum())
    if used and used.weighing and used.estimate:
        _take_the_bridge(rng, result, device, used.weighing.window)
        result.log_z, result.log_z_error = used.estimate
    assert result.log_z is not None
    own = LogZ(result.log_z, result.log_z_error or 0)
    errors = _doubt(own, passes, used, is_finished) / 2, excess / 2, 0 if used else rugged_error(passes)
    result.log_z_error = math.hypot(own.error, *errors)
    if (emulator := state.emulator) and emulator.num_moves:
        result.diagnostics["emulated_share"] = share = 1 - emulator.num_failures / emulator.num_moves
        if share < tuning.MIN_EMULATED_SHARE:
            text = (
                f"The likelihood could not be emulated in {1 - share:.0%} of the moves, as happens with "
                "steps, noise, holes or many narrow peaks. Those were made without the emulator, which cost "
                "calls and no accuracy."
            )
            result.warnings.append(Notice("not_emulated", text))
    if is_finished:
        overruled = (explored, best.estimate) if best and excess else None
        doubts = _warnings(passes, used, device.max_modes, overruled)
        if tolerance and result.log_z_error > tolerance and not doubts:
            text = (
                f"The error of ln Z is {result.log_z_error:.2g}, above tolerance={tolerance:g}, and more "
                "moves would not bring it there in reasonable time. Raise num_live or the tolerance, or use "
                "precision=float64."
            )
            doubts.append(Notice("tolerance_missed", text))
        advice = " Under a plan, first raise planned_evals." * is_planned
        result.warnings += [Notice(each.code, each + advice) for each in doubts]
    return result


@np.errstate(all="ignore")
def has_estimate(state: State) -> bool:
    """Whether a first stage has come all the way, or the last has an estimate that is of use."""
    is_explored = any(each.explorer.is_done and not each.explorer.is_trial for each in state.passes)
    return is_explored or bool(best_pass(_cut_short(state)))


def _cut_short(state: State) -> list[Pass]:
    return [replace(each, weighing=each.weighing and each.weighing.cut_short()) for each in state.passes]


def _first_stage(passes: list[Pass]) -> tuple[Pass, LogZ]:
    """The best that has ended. An unfinished one that has found more mass takes the place of a trial."""
    last, ended = passes[-1], best_explored(passes)
    if ended and (
        last.explored or not ended[0].explorer.is_trial or ended[1].value > last.explorer.log_z().value
    ):
        return ended
    return last, last.explorer.log_z()


def _doubt(own: LogZ, passes: list[Pass], used: Pass | None, is_finished: bool) -> float:
    """The largest gap to another of the run's estimates that the result has not been shown to overrule."""
    if used and used.weighing and used.weighing.is_settled and is_finished:
        return 0.0
    others = [each.estimate for each in passes if each.estimate]
    if not (used and is_finished):
        others += [each.explored for each in passes if each.explored and not each.explorer.is_trial]
        others += [
            LogZ(each.findings.log_z, 0)
            for each in passes
            if each.findings and each.findings.log_z > own.value and not used
        ]
    gaps = [abs(other.value - own.value) for other in others if is_finished or not other.agrees_with(own)]
    return max(filter(math.isfinite, gaps), default=0.0)


def _diagnostics(
    result: Result, passes: list[Pass], first: Pass, last: Pass, is_bridge: bool
) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "estimator": "bridge" if is_bridge else "nested",
        "first_stage": first.explorer.name,
        "nested_log_z": result.log_z,
        "nested_log_z_error": result.log_z_error,
        "pass_log_z": [each.value for each in _estimates(passes)],
    }
    if last.findings:
        facts |= last.findings.breadth._asdict() | {"search": str(last.findings.breadth)}
    if last.weighing and (reading := last.weighing.window.reading) and (log_z := last.weighing.log_z):
        facts |= {
            "bridge_log_z": log_z.value,
            "bridge_log_z_error": log_z.error,
            "num_modes": kish_ess(np.log(reading.shares)),
        }
    return facts


def _estimates(passes: list[Pass]) -> list[LogZ]:
    """That of each pass, less a trial that was given up."""
    kept = [each for each in passes if each.estimate or not each.explorer.is_trial]
    return [log_z for each in kept if (log_z := each.estimate or each.explored)]


def _take_the_bridge(rng: np.random.Generator, result: Result, device: Device, window: Window) -> None:
    assert window.reading
    (kept, weights), domain = window.draws(), window.mixture.domain
    if "log_likelihood_birth" in result.arrays:
        result.arrays["nested_samples"] = result.samples
    positions = np.concatenate([points.position for points in kept])
    result.samples = device.to_samples(domain.scatter(rng, positions))
    if domain.symmetries:
        result.arrays["one_copy"] = device.to_samples(positions)
    result.log_likelihood = np.concatenate([points.log_likelihood for points in kept])
    result.log_weights = np.tile(np.log(weights / weights.sum() / len(kept)), len(kept))
    result.arrays["group_error"] = np.tile(window.reading.errors[window.chains.mode], len(kept))
    result.ess = kish_ess(result.log_weights) / max(window.reading.autocorrelation * len(kept), 1)
    result.diagnostics |= {"num_chains": len(weights), "copies": domain.num_copies, **window.diagnostics()}


def _warnings(
    passes: list[Pass], used: Pass | None, max_modes: int, overruled: tuple[LogZ, LogZ | None] | None
) -> list[Notice]:
    last, warnings = passes[-1], []
    findings = (used or last).findings
    if findings and findings.is_crowded:
        text = (
            "ln Z and the samples are unreliable: there are more separated modes than nss_plus can follow "
            f"here, which is {max_modes} at most. If they are copies of one another, declare that with "
            "exchangeable."
        )
        return [Notice("too_many_modes", text)]
    if overruled:
        text = (
            f"ln Z is unreliable: the first stage gives {overruled[0]} and bridge sampling only "
            f"{overruled[1]}. Either the bridge lacks a mode, or the prior's density does not match its "
            "draws. Try `nssbench check`, and raise max_passes or num_live."
        )
        return [Notice("estimates_disagree", text)]
    if findings and findings.is_unsaturated:
        text = (
            "Modes may be missing: a peak with mass was reached by only one ascent, or a coordinate has more "
            "peaks than a scan resolves. Give hints, narrow the prior, or compare seeds."
        )
        warnings.append(Notice("modes_unsaturated", text))
    if last.weighing and not used:
        text = (
            "Bridge sampling did not settle, as no fitted density is close to the posterior. So ln Z and the "
            "samples are the first stage's."
        )
        warnings.append(Notice("bridge_unsettled", text))
    estimates = _estimates(passes)
    if not (
        is_confirmed(passes, used)
        if used
        else len(estimates) > 1 and estimates[-1].agrees_with(estimates[-2])
    ):
        text = (
            "ln Z is unreliable: no second estimate confirms it (the passes gave "
            f"{', '.join(map(str, estimates))}). Raise max_passes or num_live."
        )
        warnings.append(Notice("unconfirmed", text))
    return warnings
