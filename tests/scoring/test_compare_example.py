"""The worked example of docs/compare.md."""

import runpy
from pathlib import Path

import pytest

from nssbench.store.runs import load_runs, run_folders

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_diffusion_example_ends_with_a_table_and_figures(tmp_path):
    script = ROOT / "examples/diffusion.py"
    assert len(script.read_text(encoding="utf-8").splitlines()) <= 80
    assert runpy.run_path(str(script))["main"](tmp_path, training_steps=10, draws=100) == 0

    records = [run.record for run in load_runs(run_folders(tmp_path))]
    assert sorted((record.target, record.seed) for record in records) == [
        (target, seed) for target in ("dw4", "many_well32") for seed in range(3)
    ]
    for record in records:
        assert record.metrics["elbo"] < record.true_log_z < record.metrics["eubo"]
        assert (record.likelihood_evals, record.gradient_evals) == (10 * 128 + 100, 10 * 128)
    latex = (tmp_path / "tables/main.tex").read_text(encoding="utf-8")
    assert all(words in latex for words in ("Diffusion", "DW-4", "ELBO"))
    assert all(any((tmp_path / "figures").rglob(f"*{target}*.png")) for target in ("dw4", "many_well32"))
