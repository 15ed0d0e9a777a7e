"""The statistics behind a verdict, and that each verdict can come out either way."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nssbench.config import catalog, studies
from nssbench.reports.estimates import Estimate, average
from nssbench.reports.page.writer import Chapter, Drawn
from nssbench.reports.paper import printed as paper
from nssbench.reports.paper.claims import claims
from nssbench.reports.paper.comparisons import compare
from nssbench.reports.paper.summary import write_verdicts
from nssbench.reports.paper.tables import LAYOUTS
from nssbench.reports.paper.verdicts import Error, Verdict, difference_error, tolerance, within_errors
from nssbench.store.records import MeasurementRecord, RunRecord
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, Measurement, Study

AGREES, DIFFERS, PAPER_MISSES, NOT_COMPARABLE = Verdict


def make_study(name, fields=lambda plan, wobble: {}, profile="paper", values=None):
    """The real study, whose runs have `fields`. `wobble` has mean 0 and a spread near 1 over five seeds."""
    manifest = studies.load_study(name, profile).manifest

    def run(plan, seed):
        wobble = (seed % 5 - 2) / 1.6
        floor = dict.fromkeys(["mmd", "mmd_paper", "sliced_w2_paper"], 0.02 + 0.002 * wobble)
        record = {"status": "ok", "log_z": 0.0, "floor": floor, "settings": plan.settings}
        return Run(
            Path(),
            RunRecord(target=plan.target, sampler=plan.sampler, seed=seed, **record | fields(plan, wobble)),
        )

    cells = [Cell(plan, [run(plan, seed) for seed in range(len(plan.folders))]) for plan in manifest.cells]
    measurements = [
        Measurement(
            plan.model_copy(update={"reduced": []}),
            MeasurementRecord(
                measurement=plan.name, settings={"dimension": size}, status="ok", values=values
            ),
        )
        for plan, size in zip(manifest.measurements, (10, 50, 100), strict=False)
    ]
    return Study(manifest, cells, measurements)


def comparison(label, row, column, fields, profile="paper"):
    items = compare(LAYOUTS[label](label, make_study(label, fields, profile)))
    (item,) = [item for item in items if (item.row.key, item.column.key) == (row, column)]
    return item


def evidence(mean, sd, truth):
    return lambda plan, wobble: {"log_z": mean + sd * wobble, "truth": {"log_z": truth, "error": 0.0}}


def walks(slice_counts):
    return {"slice": slice_counts, "random_walk": [0, 50, 50]}


@pytest.mark.parametrize("sizes", [(5, 5), (2, 5), (1, 5), (10, 10)])
def test_equal_things_are_said_to_differ_once_in_a_hundred(sizes):
    rng, trials, alarms = np.random.default_rng(0), 3000, 0
    for _ in range(trials):
        first, second = (
            Estimate(draws.mean(), draws.std(ddof=1) if len(draws) > 1 else None, len(draws))
            for draws in map(rng.standard_normal, sizes)
        )
        alarms += abs(first.mean - second.mean) > tolerance(difference_error(first, second))
    assert abs(alarms - 0.01 * trials) < 4 * np.sqrt(0.01 * trials)


def test_tolerances_equal_scipys_intervals():
    first, second = [0.1, 0.9, 0.4], [1.0, 3.5, 2.2, 0.3, 1.9]
    pooled = tolerance(difference_error(average(first), average(second)))
    apart = tolerance(*(Error(stats.sem(values), len(values) - 1) for values in (first, second)))
    for limit, equal_var in ((pooled, True), (apart, False)):
        low, high = stats.ttest_ind(first, second, equal_var=equal_var).confidence_interval(0.99)
        assert limit == pytest.approx((high - low) / 2)


def test_stated_errors_stand_in_only_where_seeds_are_too_few():
    assert difference_error(Estimate(0.0, 1.0, 2), Estimate(0.0)) is None
    assert difference_error(Estimate(0.0, stated=3.0), Estimate(0.0, stated=4.0)).size == pytest.approx(5.0)
    assert difference_error(Estimate(0.0, 2.0, 5, stated=0.1), Estimate(0.0)).size > 2.0
    assert within_errors([1.0] * 10)
    assert not within_errors([2.0] * 10)


@pytest.mark.parametrize(("text", "half_unit"), [("-9.20 ± 0.04", 0.005), ("1.5e6", 5e4), ("0.79e6", 5e3)])
def test_rounding_follows_the_printed_digits(text, half_unit):
    assert paper.Printed(text).rounding == pytest.approx(half_unit)


@pytest.mark.parametrize("label", LAYOUTS)
def test_every_printed_number_meets_one_of_ours(label):
    study = make_study(label, evidence(0.0, 1.0, 0.0), values=walks([0, 50, 50]))
    items = compare(LAYOUTS[label](label, study))
    found = {(item.row.key.removesuffix("/old rule"), item.column.key) for item in items}
    rows = [row for block in paper._data()["blocks"] if label in block["tables"] for row in block["rows"]]
    if label == "synthetic":
        rows = [row for row in rows if row.endswith(("/truth", "/nss", "/smc_rw", "/smc_hmc"))]
    elif label in ("mog40", "mog10", "funnel"):
        rows = [row for row in rows if row.startswith(label)]
    assert found == {(row, column) for row in rows for column in paper.printed_row(label, row)}


@pytest.mark.parametrize(
    ("row", "ours", "truth", "verdict", "ours_misses"),
    [
        ("german_credit/nss", (-529.2, 0.2), -529.177, AGREES, False),
        ("german_credit/nss", (-527.0, 0.2), -529.177, DIFFERS, True),
        ("german_credit/nss", (-524.0, 9.0), -529.177, NOT_COMPARABLE, False),
        ("sp500/nss", (-573.8, 0.2), -573.83, PAPER_MISSES, False),
        ("sp500/nss", (-571.3, 0.2), -573.83, PAPER_MISSES, True),
    ],
)
def test_verdicts_on_ln_z(row, ours, truth, verdict, ours_misses):
    item = comparison("gym_all", row, "log_z", evidence(*ours, truth))
    assert item.verdict == verdict
    assert ("ours misses the truth" in item.remark) == ours_misses


@pytest.mark.parametrize(
    ("ours", "standing"), [((-2585.8, 0.3), "within its error of"), ((-2591.1, 3.9), "too scattered to tell")]
)
def test_a_wide_scatter_does_not_pass_for_being_right(ours, standing):
    assert standing in comparison("gym_all", "radon_indiana/nss", "log_z", evidence(*ours, -2585.73)).remark


def verdicts_of(out, fields, *names):
    chapters = [
        Chapter(study, [LAYOUTS[name](name, study)], Drawn())
        for name in names
        for study in [make_study(name, fields)]
    ]
    return write_verdicts(out, chapters)


def test_a_printed_number_counts_once_however_many_rows_repeat_it(tmp_path):
    labels = ["mog40", "mog10", "funnel"]
    blocks = [block for block in paper._data()["blocks"] if "mog40" in block["tables"]]
    total = sum(len(paper.printed_row("mog40", row)) for block in blocks for row in block["rows"])
    opening = verdicts_of(tmp_path, evidence(0.0, 1.0, 0.0), "synthetic", *labels).opening
    assert f" of the {total} numbers" in " ".join(opening)


def test_only_a_verdict_against_the_paper_says_how_our_runs_may_depart_from_it(tmp_path):
    holds, fails = (verdicts_of(tmp_path, case, "dimension_scaling").points[-1] for case in CASES[4])
    assert "The cause" not in holds.facts and "isotropic" in fails.facts["The cause"]
    assert (holds.cause, fails.cause.partition("#")[0]) == ("", "differences.md")
    assert fails.facts["The cause"] in (tmp_path / "summary.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("mmd", "verdict"), [(0.035, AGREES), (0.05, NOT_COMPARABLE), (0.3, DIFFERS)])
def test_verdicts_on_a_distance(mmd, verdict):
    def fields(plan, wobble):
        return {"metrics": {"mmd_paper": mmd + 0.005 * wobble}}

    assert comparison("mog40", "mog40/nss", "mmd_paper", fields).verdict == verdict


@pytest.mark.parametrize(("evals", "verdict"), [(1_500_000, AGREES), (2_000_000, DIFFERS)])
def test_counts_are_compared_with_every_call_counted(evals, verdict):
    def fields(plan, wobble):
        return {"likelihood_evals": evals, "diagnostics": {"slice_steps": 250_000}}

    assert comparison("mog10", "mog10/nss", "likelihood_evals", fields).verdict == verdict


def test_smc_under_the_old_rule_is_compared_too_and_decides_no_claim():
    def fields(plan, wobble):
        is_old = plan.tag == "old rule"
        mmd = 1.9 if is_old else 0.2
        return {
            "likelihood_evals": 2_700_000 if is_old else 10**6,
            "metrics": {"mmd_paper": mmd + wobble / 99},
        }

    rows = ("mog10/smc_rw", "mog10/smc_rw/old rule")
    assert [comparison("mog10", row, "likelihood_evals", fields).verdict for row in rows] == [DIFFERS, AGREES]
    finding = claims()[0].examine({"mog10": make_study("mog10", fields)})
    assert (finding.verdict, "1.9" in finding.detail) == (DIFFERS, True)
    assert not [
        row
        for row in LAYOUTS["mog10"]("mog10", make_study("mog10", profile="quick")).rows
        if "old" in row.key
    ]


@pytest.mark.parametrize(
    ("row", "column", "changes", "profile", "reason"),
    [
        ("nss", "log_z", {}, "smoke", "reduced"),
        ("smc_rw", "log_z", {}, "smoke", "not run"),
        ("nss", "log_z", {"status": "budget"}, "paper", "budget"),
        ("nss", "log_z", {"status": "failed"}, "paper", "failed"),
        ("nss", "sampling_seconds", {}, "paper", "hardware"),
        ("nuts", "ess", {}, "paper", "defines"),
    ],
)
def test_matching_numbers_may_still_not_be_comparable(row, column, changes, profile, reason):
    def fields(plan, wobble):
        return {"log_z": 24.72, "ess": 1000, "seconds": {"sampling": 32}} | (changes if wobble <= 0 else {})

    item = comparison("gp", f"gp_airline/{row}", column, fields, profile)
    assert (item.verdict, reason in item.remark) == (NOT_COMPARABLE, True)


def test_the_paper_is_not_held_to_the_truth_of_a_series_that_it_may_not_have_used():
    items = [
        comparison("gp", f"{name}/nss", "log_z", evidence(900, 1, 900))
        for name in ("gp_airline", "gp_mauna_loa")
    ]
    assert [(item.paper_misses, item.ours_misses) for item in items] == [(True, False), (None, False)]


def off_by(miss):
    """Runs that state an error of 1, and miss the truth by that and by `miss(plan)`."""
    return lambda plan, wobble: evidence(miss(plan), 1.0, 0.0)(plan, wobble) | {"log_z_error": 1.0}


def quality(mmd):
    return lambda plan, wobble: {"metrics": {"mmd_paper": mmd(plan) * (1 + 0.05 * wobble)}}


def timed(seconds, device="gpu"):
    return lambda plan, wobble: {"seconds": {"sampling": seconds(plan)}, "device": device}


def capped(**counts):
    return lambda plan, wobble: {"diagnostics": {"slice_steps": 1000} | counts}


def width(best):
    return {"best_width": best, "best_width_error": 0.02, "optimal_ratio": 1.0, "optimal_mean_ratio": 1.0}


def setting(plan, name):
    return plan.settings.get(name) or 1


def nss_or(value, otherwise):
    return lambda plan: value if plan.sampler == "nss" else otherwise


# For each claim in turn: runs or measured values on which it holds, and on which it fails.
CASES = [
    (quality(nss_or(0.2, 1.9)), quality(nss_or(0.2, 0.2))),
    (walks([0, 0, 0, 120, 230, 300, 230, 120]), walks([0, 0, 0, 0, 0, 1000])),
    (width(1.38), width(1.5)),
    (capped(capped_brackets=130, long_sides=0), capped(long_sides=1)),
    (off_by(lambda plan: 0), off_by(lambda plan: 2)),
    (quality(lambda p: 1 / min(7, setting(p, "num_steps"))), quality(lambda p: 1 / setting(p, "num_steps"))),
    (
        off_by(lambda p: 9 * (setting(p, "num_delete") > 500)),
        off_by(lambda p: 9 * (setting(p, "num_delete") > 250)),
    ),
    (timed(lambda plan: 9000 + setting(plan, "num_live")), timed(lambda plan: setting(plan, "num_live"))),
    (off_by(nss_or(0, -9)), off_by(nss_or(0, 0))),
    (timed(nss_or(1, 20)), timed(nss_or(1, 3))),
]


def examine(claim, case, profile="paper"):
    name = claim.studies[0]
    source = {"fields": case} if callable(case) else {"values": case}
    return claim.examine({name: make_study(name, profile=profile, **source)})


@pytest.mark.parametrize(("claim", "cases"), list(zip(claims(), CASES, strict=True)))
def test_each_claim_can_hold_and_can_fail(claim, cases):
    assert [examine(claim, case).verdict for case in cases] == [AGREES, DIFFERS]
    assert claim.examine({}).verdict == NOT_COMPARABLE


def test_a_reduced_study_or_a_cpu_gives_no_verdict_but_shows_what_was_measured():
    reduced = examine(claims()[4], CASES[4][0], "smoke")
    on_cpu = examine(claims()[9], timed(nss_or(1, 20), "cpu"))
    assert (reduced.verdict, on_cpu.verdict) == (NOT_COMPARABLE, NOT_COMPARABLE)
    assert "2 of 2 runs on mog10 and 1 of 1" in reduced.ours and "RMS error" in reduced.detail
    assert "20× against" in on_cpu.ours and "20× against JAXNS" in on_cpu.detail


def test_a_claim_on_three_dimensions_gets_no_verdict_from_one():
    finding = examine(claims()[1], CASES[1][0], "smoke")
    assert (finding.verdict, finding.remark) == (NOT_COMPARABLE, "dimensions are missing")


def test_runs_that_studies_share_count_once():
    stored = {name: make_study(name, CASES[0][0]) for name in ("synthetic", "mog10", "dimension_scaling")}
    assert "over 10 seeds" in claims()[0].examine(stored).ours


def test_each_claim_is_shown_in_a_figure_or_a_table_of_its_own_studies():
    for claim in claims():
        configs = [catalog.read("study", name) for name in claim.studies]
        assert any(claim.shown_in in each.get("figures", []) + each.get("tables", []) for each in configs)
