"""docs/tutorial_sampler.md from top to bottom, as a new user would follow it."""

import csv
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import nssbench
from nssbench.cli import main
from nssbench.store.runs import load_runs, run_folders

PAGE, ROOT = "docs/tutorial_sampler.md", Path(__file__).parents[1]
ICML = (
    r"\documentclass{article}\usepackage{booktabs,graphicx}\textheight=9in\textwidth=6.75in\columnsep=.25in"
    r"\twocolumn\begin{document}\input{tables/main}\input{figures/main_cost}\end{document}"
)


def test_its_sampler_keeps_to_its_plan_and_finds_the_evidence(run_examples, quick_compilation):
    result = nssbench.run(
        "fab_gmm40", run_examples("docs/tutorial_sampler.md")["anneal"], planned_evals=30_000
    )
    assert 29_000 < result.likelihood_evals <= 30_000
    assert abs(result.log_z) < 4 / result.ess**0.5


@pytest.mark.slow
def test_two_commands_give_the_table_and_the_figure(tmp_path, monkeypatch, code_blocks):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(code_blocks(PAGE, "python")[0])
    for command in code_blocks(PAGE, "sh")[:2]:
        assert main(shlex.split(command)[1:]) == 0

    out = Path("results/compare")
    records = [run.record for run in load_runs(run_folders(out))]
    assert len(records) == 2 * 5 * 2 * 3
    for record in records:
        assert record.status == "ok" and 0.4 <= record.likelihood_evals / record.planned_evals <= 1
    with (out / "tables/main.csv").open(encoding="utf-8") as file:
        assert len(list(csv.reader(file))) == 1 + 5 * 2 + 1
    assert "Left out" not in (out / "figures/main_cost.tex").read_text(encoding="utf-8")
    if shutil.which("pdflatex"):
        log = subprocess.run(["pdflatex", "-halt-on-error", ICML], cwd=out, capture_output=True, check=True)
        assert not re.findall(rb"Overfull.*|Float too large.*", log.stdout)


@pytest.mark.slow
def test_an_exported_target_trains_a_flow_whose_file_is_scored(tmp_path, monkeypatch, code_blocks):
    monkeypatch.chdir(tmp_path)
    for program, *arguments in map(shlex.split, code_blocks(PAGE, "sh")[2].splitlines()):
        if program == "python":
            monkeypatch.setattr(sys, "argv", arguments)
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
        else:
            assert main(arguments) == 0
    metrics = nssbench.load_result("results/compare/flow").metrics
    # Untrained, the flow has an ELBO near -210 and a reverse ESS near 0.05.
    assert -20 < metrics["elbo"] < 0 < metrics["eubo"] and metrics["reverse_ess"] > 0.15
