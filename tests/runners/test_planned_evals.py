"""`planned_evals` from a command or a study to the sampler, the record, the table and the figure."""

from pathlib import Path

import pytest

import nssbench
from nssbench import cli
from nssbench.config import catalog
from nssbench.config.overrides import RUN_KEYS, Overrides
from nssbench.config.studies import load_study
from nssbench.errors import UsageError
from nssbench.reports.figures.contests import lines_of
from nssbench.reports.groups import problems_of_runs
from nssbench.runners.jobs import OUTSIDE_LINEAGE
from nssbench.store.runs import load_runs, run_folders

pytestmark = pytest.mark.usefixtures("quick_compilation")

MINE = """
def importance(problem, seed):
    points = problem.sample_prior(problem.unconstrained.planned_evals, seed)
    return {"samples": points, "log_weights": problem.log_likelihood(points)}
"""
MODEL = """
import nssbench, scipy.stats
target = nssbench.Target(scipy.stats.norm(), lambda x: -(x**2).sum())
"""


def test_a_sweep_keeps_budgets_apart_and_goes_on_past_a_refusal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    Path("model.py").write_text(MODEL)
    words = ["target=model.py:target", "sampler=slice,mine.py:importance", "planned_evals=300,1e3", "out=out"]
    assert cli.main(["run", "-m", *words, "workers=1"]) == 1
    said = capsys.readouterr().err
    assert said.index("is left out. This sampler cannot size itself") < said.index("2 jobs on")

    (problem,) = problems_of_runs(Path("out"), load_runs(run_folders(Path("out"))))
    rows = {variant.name: variant.runs[0].record for variant in problem.variants}
    for evals in (300, 1000):
        record = next(
            record for name, record in rows.items() if f"importance (planned_evals={evals})" in name
        )
        assert (record.planned_evals, record.likelihood_evals, record.warnings) == (evals, evals, [])
    assert sum("planned_evals" in (record.error or "") for record in rows.values()) == 2
    assert [len(line) for line in lines_of(problem).values()] == [2, 2]


def test_a_sampler_that_takes_more_than_planned_is_told_so():
    def greedy(problem, seed):
        points = problem.sample_prior(problem.planned_evals + 1, seed)
        return {"samples": points, "log_weights": problem.log_likelihood(points)}

    exec(MODEL, names := {})
    assert "budget_overrun" in [
        each.code for each in nssbench.run(names["target"], greedy, planned_evals=50).warnings
    ]
    with pytest.raises(UsageError, match="planned_evals=0"):
        nssbench.run(names["target"], planned_evals=0)


def test_no_run_or_checkpoint_serves_another_plan(tmp_path, monkeypatch):
    monkeypatch.setenv(catalog.FOLDER_VARIABLE, str(tmp_path))
    (study := tmp_path / "study" / "equal_cost.yaml").parent.mkdir()
    study.write_text("runs: [{target: mog10, sampler: nss, planned_evals: [1e5, 200000, null]}]")
    swept = Overrides(["target=mog10", "sampler=nss", "planned_evals=1e5,2e5,null"], RUN_KEYS).runs()
    assert [spec.name for spec in load_study("equal_cost", "paper").specs] == [spec.name for spec in swept]
    assert len({repr(spec.content(without=OUTSIDE_LINEAGE)) for spec in swept}) == 3
