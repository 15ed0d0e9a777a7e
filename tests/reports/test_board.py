"""The leaderboard, on made-up records of the real study, and the profile that fills it."""

import html
import json
import math
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nssbench.config import catalog, studies
from nssbench.config.components import load_sampler
from nssbench.reports.board.figures import targets_solved
from nssbench.reports.board.findings import cautions, findings
from nssbench.reports.board.standings import Entrant, Outcome, standings_of
from nssbench.reports.report import write_reports
from nssbench.store.files import write_json
from nssbench.store.records import RunRecord
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, CellPlan, Manifest, Study

ROOT = Path(__file__).parents[2]
REAL = json.loads((ROOT / "tests/data/run_v1/run.json").read_bytes())
PUBLISH = runpy.run_path(str(ROOT / "scripts/publish.py"))
REFUSAL = "planned_evals=1000000 is too few for this sampler in 60 dimensions."
SPENT = "planned_evals=1000000 was too few, so the result is partial."


def record(plan, seed, miss, **changes):
    names = plan.model_dump(include={"target", "sampler", "labels", "planned_evals", "target_settings"})
    outcome = {"log_z": miss, "truth": {"log_z": 0.0, "error": 0.0}, "log_z_error": abs(miss) + 1e-3}
    calls = {"likelihood_evals": int(0.9 * (plan.planned_evals or 5e6))}
    return (
        REAL
        | names
        | {"seed": seed, "group": str(names), "settings": {"as_published": False}}
        | outcome
        | calls
        | changes
    )


def cell(sampler, planned, misses, target="dw4", seeds=3, **changes):
    """The last seed gets the changes."""
    folders = [f"runs/{target}-{sampler}-{planned}-{seed}" for seed in range(seeds)]
    plan = CellPlan(target=target, sampler=sampler, planned_evals=planned, seeds=3, folders=folders)
    records = [record(plan, seed, miss) for seed, miss in enumerate(misses)]
    records[-1:] = [each | changes for each in records[-1:]]
    return Cell(plan, [Run(Path(f), RunRecord(**r)) for f, r in zip(folders, records, strict=False)])


def study(*cells, name="board", **fields):
    plans = [each.plan for each in cells]
    manifest = Manifest(study=name, summary="", profile="paper", board=True, cells=plans, **fields)
    return Study(manifest, list(cells), [])


def board(*cells):
    return standings_of([study(*cells)])


def store(out, made):
    made.manifest.save(out)
    rng = np.random.default_rng(0)
    for folder, stored in made.runs:
        write_json(out / folder / "run.json", stored.stated())
        draws = {name: rng.normal(size=(50, 2)) for name in ("samples", "reference")}
        np.savez(out / folder / "samples.npz", log_weights=np.zeros(50), **draws)
    return out


def test_a_sampler_is_judged_by_its_costliest_cell_within_the_budget_and_not_by_its_best():
    lucky = [cell("nss", 10**5, [0.01] * 3), cell("nss", 10**6, [0.3, -0.4, 0.0])]
    (dw4,) = board(*lucky, cell("smc_hmc", 10**5, [0.1] * 3), cell("nss_plus", None, [0.2] * 3))

    def ranking(budget):
        return [(each.sampler, each.row.values["rms_error"].mean) for each in dw4.ranking(budget)]

    assert [name for name, _ in ranking(1e5)] == ["nss", "smc_hmc"]
    assert ranking(1e6) == [("smc_hmc", pytest.approx(0.1)), ("nss", pytest.approx(0.5 / math.sqrt(3)))]
    assert [name for name, _ in ranking(1e7)] == ["smc_hmc", "nss_plus", "nss"]


def test_a_cell_that_overruns_its_plan_counts_at_the_calls_that_it_took():
    (dw4,) = board(cell("nss", 10**5, [0.01] * 3, likelihood_evals=10**6))
    assert (len(dw4.ranking(1e5)), len(dw4.ranking(1e6))) == (0, 1)


@pytest.mark.parametrize(
    ("made", "outcome", "falls_back"),
    [
        (cell("nss", 10**6, [0.0] * 3, status="failed", warnings=["Lost."]), Outcome.FAILED, False),
        (cell("nss", 10**6, [0.0] * 3, log_z=None), Outcome.FAILED, False),
        (cell("nss", 10**6, [0.0] * 3, status="failed", warnings=[REFUSAL]), Outcome.SHORT, False),
        (cell("nss", 10**6, [0.0] * 3, status="budget", warnings=[SPENT]), Outcome.SHORT, False),
        (cell("nss", 10**6, [0.0] * 3, status="budget", max_seconds=1200), Outcome.STOPPED, True),
        (cell("nss", 10**6, [], seeds=0), Outcome.SPARED, True),
        (cell("nss", 10**6, [0.0] * 2), Outcome.PENDING, True),
    ],
)
def test_a_cell_with_a_lost_seed_is_never_ranked_and_a_failure_is_not_hidden(made, outcome, falls_back):
    (dw4,) = board(cell("nss", 10**5, [0.5] * 3), made)
    assert dw4.entrants[1].outcome is outcome
    assert dw4.ranking(1e6) == dw4.entrants[:1] * falls_back


@settings(max_examples=3, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_of_two_equal_samplers_one_is_behind_the_other_once_in_twenty(seed):
    # The critical ratio is found by bisection, and then tried on many made-up pairs.
    low, high, leader = 1.0, 10.0, Entrant(cell("nss", None, [1.0] * 3))
    for _ in range(12):
        middle = (low + high) / 2
        is_behind = Entrant(cell("nss", None, [middle] * 3)).is_behind(leader)
        low, high = (low, middle) if is_behind else (middle, high)
    first, second = np.linalg.norm(np.random.default_rng(seed).normal(size=(2, 20_000, 3)), axis=-1)
    assert np.mean(first > high * second) == pytest.approx(0.05, abs=5 * math.sqrt(0.05 * 0.95 / 20_000))


def test_errors_below_the_truths_own_give_no_clear_lead():
    def is_clear(truth_error):
        truth = {"log_z": 0.0, "error": truth_error}
        cells = [cell(name, 10**5, [miss], seeds=1, truth=truth) for name, miss in [("a", 1e-4), ("b", 0.01)]]
        return board(*cells)[0].has_clear_leader(1e5)

    assert (is_clear(0.0), is_clear(0.02)) == (True, False)


def test_the_opening_follows_the_records(monkeypatch):
    monkeypatch.setattr(
        Entrant, "family", property(lambda e: "neural" if e.sampler == "pis" else "classical")
    )

    def opening(ours):
        made = board(
            *(cell("nss_plus", 10**7, [ours] * 3, target) for target in ("dw4", "lj13", "sonar", "lgcp")),
            *(cell("pis", None, [miss] * 3, t) for t, miss in [("dw4", 0.05), ("lj13", 2.0), ("sonar", 0.2)]),
            cell("nss", 10**7, [], "lgcp", seeds=0),
        )
        return " ".join([*findings(made), *cautions(made)])

    text = opening(0.1)
    for part in (
        "Within 10⁷ calls, nss_plus has the smallest error on 2 of 3 contested targets and pis on 1.",
        "Whoever leads, that is more than chance on 1 of those targets.",
        "beats every classical one on 1 of 3 targets: pis on dw4, with 4.5×10⁶ calls against 9×10⁶.",
        "That is more than chance on none.",
        "a median factor of 11, and by 20 on lj13.",
        "also wrote nss_plus, which leads most often.",
        "take 2,200 (pis) times as many calls",
        "Of 8 cells on 4 targets, 7 finished, with 1 too costly. On 1 target only one sampler has run.",
    ):
        assert part in text
    assert "pis has the smallest error on 3 of 3" in opening(3.0)
    assert "also wrote nss_plus. " in opening(3.0)


def test_nobody_leads_within_a_budget_whose_cells_have_not_all_run():
    (dw4,) = board(
        cell("nss", 10**5, [0.1] * 3), cell("smc_hmc", 10**5, [1.0] * 3), cell("smc_hmc", 10**6, [])
    )
    assert (dw4.leader(1e5).sampler, dw4.leader(1e6), dw4.leader(math.inf)) == ("nss", None, None)


def test_the_picture_gives_no_credit_for_a_target_without_a_rival():
    made = board(
        *(cell("nss", 10**5, [miss] * 3, target) for target, miss in [("a", 0.01), ("b", 1.0), ("c", 0.01)]),
        *(cell("smc_hmc", 10**6, [0.01] * 3, target) for target in "ab"),
    )
    shares = {line.get_label(): [*line.get_ydata()] for line in targets_solved(made).axes[0].lines}
    assert shares == {"nss": [0.5, 0.5], "smc_hmc": [1.0]}


def test_a_row_is_added_to_a_published_board_whose_figures_of_samples_stay(tmp_path, monkeypatch):
    ours = study(
        cell("nss", 10**5, [0.1] * 3),
        cell("smc_hmc", 10**5, [0.2] * 3, status="failed", error="Too few <calls>.", warnings=[]),
        cell("nss", 10**6, [0.1] * 3, status="budget", max_seconds=1200),
        cell("nss", 10**7, [], seeds=0),
        cell("smc_hmc", 10**7, []),
    )
    copy, mine = tmp_path / "leaderboard", study(cell("mine", 10**5, [0.01] * 3), name="mine")

    def published(*sources):
        PUBLISH["publish"](sources, copy)
        return (copy / "index.html").read_text(encoding="utf-8")

    first = published(store(tmp_path / "runs", ours))
    for part in (
        "Failed:</b> smc_hmc at 10⁵. 1 of 3 seeds. Too few &lt;calls&gt;.",
        "Too costly, and stopped:</b> nss at 10⁶. A seed reached its limit of 20 minutes.",
        "Too costly, and not started:</b> nss at 10⁷.",
        "Not run yet:</b> smc_hmc at 10⁷.",
        "<code>target=dw4</code>",
    ):
        assert part in first
    drawn = (copy / "figures/samples_board_dw4.png").read_bytes()
    second = published(copy, store(tmp_path / "mine", mine))
    assert "1. mine at 10⁵" in second and "2. nss at 10⁵" in second
    assert (copy / "figures/samples_board_dw4.png").read_bytes() == drawn
    assert {"figures/samples_board_dw4.png", "figures/samples_mine_dw4.png"} < {
        *re.findall(r'src="(.*?)"', second)
    }
    assert len({re.search(r"edition <code>(\w+)", page)[1] for page in (first, second)}) == 2

    # The study that the page shows is one that the package takes.
    shown = [
        html.unescape(text) for text in re.findall(r'(?s)<div class="command"><code>(.*?)</code>', second)
    ]
    (tmp_path / "mine/study").mkdir()
    (tmp_path / "mine/study/mine.yaml").write_text(shown[0])
    (tmp_path / "mine.py").write_text("def sample(problem, seed): ...")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NSSBENCH_CONFIG_DIR", shlex.split(shown[1])[3])
    plan = studies.load_study("mine", "leaderboard")
    assert (plan.manifest.is_board, len(plan.specs)) == (True, 18)


def test_a_board_on_which_nothing_has_run_says_so(tmp_path):
    assert "0 finished, with 1 not run yet" in write_reports(store(tmp_path, study(cell("nss", 10**5, []))))


def test_of_two_machines_copies_of_a_cell_the_one_that_ran_is_ranked():
    halves = [
        study(cell("nss", 10**5, [0.1] * 3), cell("nss", 10**6, [])),
        study(cell("nss", 10**5, [0.2] * 3), cell("nss", 10**6, [0.3] * 3), machine="earlier"),
    ]
    (dw4,) = standings_of(halves)
    assert [each.cell for each in dw4.entrants] == [halves[0].cells[0], halves[1].cells[1]]


def test_the_profile_spares_cells_by_their_cost_alone_and_reduces_none():
    plan = studies.load_study("neural_baselines", "leaderboard")
    assert {spec.options.max_seconds for spec in plan.specs} == {1200}
    for each in plan.manifest.cells:
        calls = each.planned_evals or getattr(load_sampler(each.sampler, {}), "total_evals", 0)
        seconds = calls * catalog.entry("target", each.target).about["microseconds"] / 1e6
        assert (len(each.folders), each.reduced) == (3 * (seconds <= 40), [])
