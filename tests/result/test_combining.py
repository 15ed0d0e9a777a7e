"""Pooled runs, each of exact draws from some of the peaks of one posterior."""

import dataclasses

import numpy as np
import pytest

import nssbench
from nssbench import UsageError

SIGMAS, ERROR = 4, 0.004
MEANS = [[0, 0], [20, 0], [0, 20]]


def codes(result):
    return [warning.code for warning in result.warnings]


def test_runs_that_agree_have_the_error_of_their_weighted_mean(peaks):
    runs = [
        peaks(seed, MEANS, [5, 3, 2], error=error, likelihood_evals=7)
        for seed, error in enumerate([0.003, 0.004])
    ]
    for run in runs:
        run.arrays["derived/sum"] = run.samples.sum(axis=1)
    pooled = nssbench.combine(runs)
    assert pooled.log_z == pytest.approx(0.64 * runs[0].log_z + 0.36 * runs[1].log_z, abs=1e-4)
    assert pooled.log_z_error == pytest.approx(0.0024, rel=0.01)
    assert (pooled.warnings, pooled.likelihood_evals) == ([], 14)
    assert pooled.ess == pytest.approx(1500 / (0.64**2 + 0.36**2), rel=0.01)
    np.testing.assert_array_equal(pooled.log_likelihood, np.concatenate([run.log_likelihood for run in runs]))
    np.testing.assert_array_equal(pooled.arrays["derived/sum"], pooled.samples.sum(axis=1))
    assert np.all(pooled.modes().log_z_error < runs[0].modes().log_z_error)


def test_modes_that_a_run_missed_are_added_and_reported(peaks):
    runs = [peaks(0, MEANS, [5, 3, 1e-9], error=ERROR), peaks(1, MEANS, [5, 1e-9, 2], error=ERROR)]
    # A few strays are no find.
    runs.append(peaks(2, MEANS, [5, 0.02, 1e-9], error=ERROR))
    pooled = nssbench.combine(runs)
    assert abs(pooled.log_z - np.log(10)) < SIGMAS * pooled.log_z_error < 0.06
    assert (codes(pooled), pooled.diagnostics["found_by"]) == (["mode_missed"], [[0, 1, 2], [0], [1]])
    table = pooled.modes()
    assert np.all(np.abs(table.log_z - np.log([5, 3, 2])) < SIGMAS * table.log_z_error)
    assert pooled.summary().loc["x0", "mean"] == pytest.approx(6, abs=SIGMAS * 9.2 / np.sqrt(pooled.ess))


def test_runs_with_no_mode_in_common_add_up(peaks):
    runs = [peaks(seed, [mean], [1], error=ERROR) for seed, mean in enumerate(MEANS)]
    pooled = nssbench.combine(runs)
    assert pooled.log_z == pytest.approx(np.log(sum(np.exp(run.log_z) for run in runs)))
    assert pooled.log_z_error == pytest.approx(ERROR / np.sqrt(3), rel=0.01)


@pytest.mark.parametrize("copy", [0, 29])
def test_copies_count_once_whichever_one_each_run_was_folded_into(with_copies, copy):
    runs = [with_copies(0, [3, 1e-9]), with_copies(1, [3, 1], copy)]
    pooled = nssbench.combine(runs)
    assert abs(pooled.log_z - np.log(4)) < SIGMAS * pooled.log_z_error < 0.06
    assert (codes(pooled), pooled.diagnostics["found_by"]) == (["mode_missed"], [[0, 1], [1]])
    table = pooled.modes()
    assert table.copies.tolist() == [48, 48]
    np.testing.assert_array_equal(table.iloc[1, 4:], runs[1].modes().iloc[1, 4:])


@pytest.mark.parametrize("second", [[10, 30, 20, 20, 30, 10, 0], [10, 10, 20, 20, 30, -30, 0]])
def test_modes_that_differ_only_in_a_relative_sign_or_a_pairing_add_up(with_copies, second):
    pooled = nssbench.combine([with_copies(0, [1, 1e-9], 0, second), with_copies(1, [1e-9, 1], 29, second)])
    assert abs(pooled.log_z - np.log(2)) < SIGMAS * pooled.log_z_error < 0.06
    assert len(pooled.modes()) == 2


@pytest.mark.parametrize("is_known_to_both", [False, True])
def test_copies_that_cannot_be_lined_up_are_modes_of_their_own(peaks, is_known_to_both):
    runs = [peaks(seed, [[0, 0], [20, 0]], [1, 1], error=ERROR) for seed in range(2)]
    for run, side in zip(runs[: 1 + is_known_to_both], [1, -1], strict=False):
        run.diagnostics["copies"] = 2
        run.arrays["one_copy"] = run.samples * [0, 1] + (10 + side * np.abs(run.samples - 10)) * [1, 0]
    pooled = nssbench.combine(runs)
    assert abs(pooled.log_z - np.log(2)) < SIGMAS * pooled.log_z_error < 0.02
    assert (codes(pooled), pooled.modes().copies.tolist()) == ([], [1, 1])


def test_runs_that_differ_on_one_mode_widen_its_error_and_warn(peaks):
    pooled = nssbench.combine([peaks(seed, MEANS[:2], [6, z], error=ERROR) for seed, z in enumerate([1, 3])])
    assert codes(pooled) == ["runs_disagree"]
    assert "mode(s) [1]" in pooled.warnings[0]
    assert (np.exp(pooled.log_z), pooled.log_z_error) == pytest.approx((8, 1 / 8), rel=0.2)
    assert pooled.modes().log_z_error.tolist() == pytest.approx([0.01, 0.5], abs=0.05)


def test_totals_that_differ_are_seen_through_the_noise_of_the_modes(peaks):
    pooled = nssbench.combine([peaks(seed, MEANS, [z] * 3, error=ERROR) for seed, z in enumerate([1, 1.05])])
    assert codes(pooled) == ["runs_disagree"]
    assert pooled.log_z_error == pytest.approx(0.025, abs=2 * ERROR)


def test_the_pooled_error_is_honest(peaks):
    scores, alarms = [], 0
    for trial in range(40):
        evidences = [[3, 2], [3, 1e-9], [3, 2]]
        runs = [
            peaks([trial, run], [[0], [30]], each, size=150, error=ERROR)
            for run, each in enumerate(evidences)
        ]
        pooled = nssbench.combine(runs)
        scores.append((pooled.log_z - np.log(5)) / pooled.log_z_error)
        alarms += "runs_disagree" in codes(pooled)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=3 / np.sqrt(2 * 40))
    assert alarms <= 3


def test_runs_that_state_no_error_get_that_of_their_scatter(peaks):
    runs = [
        dataclasses.replace(peaks(z, [[0]], [1], size=50), log_z=z / 100, log_z_error=None) for z in range(4)
    ]
    assert nssbench.combine(runs).log_z_error == pytest.approx(np.std(range(4), ddof=1) / 200, rel=0.01)


def test_what_cannot_be_pooled_is_refused(peaks):
    origin = {"sampler": "nss", "seed": 0, "target": "a"}
    one, other, third = (peaks(seed, [[0]], [1], size=50, density_digest="a") for seed in range(3))
    one.origin = origin
    for changes, message in [
        ({"density_digest": "b"}, "not of one model: their priors"),
        ({"density_digest": None, "origin": {"target": "b"}}, "not of one model: their targets"),
        ({"names": ["y"]}, "not of one model: their parameters"),
        ({"origin": origin, "settings": {"tolerance": 0.1}}, "the same run"),
        ({"samples": one.samples}, "the same run"),
        ({"log_z": None}, r"results\[1\] has no ln Z"),
        ({"status": "failed"}, "failed"),
    ]:
        with pytest.raises(UsageError, match=message):
            nssbench.combine([one, dataclasses.replace(other, **changes)])
    with pytest.raises(UsageError, match="the same run"):
        nssbench.combine([nssbench.combine([one, other]), third, one])
    for results in ([], one, {"a": one}):
        with pytest.raises(UsageError, match="takes a list"):
            nssbench.combine(results)
