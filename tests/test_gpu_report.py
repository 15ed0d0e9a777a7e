"""`make gpu-report`, on the CPU at toy size."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from nssbench.config import catalog, studies
from nssbench.store.runs import load_result
from nssbench.store.studies import load_studies

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "benchmarks/gpu"
REPORT = runpy.run_path(str(FOLDER / "report.py"))
# What each part adds to the summary.
SHOWN = {
    "samplers": ["1 of 1 runs agree with the truth and repeat"],
    "scaling": ["the time for 2× the population"],
    "peers": ["× against UltraNest"],
    "kernel": ["× | `mog10` ", " s | `sp500` "],
    "seeds": [" | `mog10` "],
    "large": ["× | `lgcp` "],
    "hard": ["`nss_plus` on `phi4`: "],
    "neural": ["`flow_vi` on `many_well32`: "],
}


def report(out, *words):
    command = [sys.executable, FOLDER / "report.py", "--device=cpu", "--profile=toy", f"--out={out}", *words]
    return subprocess.run(command, capture_output=True, text=True)


def plan_of(study, profile):
    with catalog.user_folder(str(FOLDER)):
        return studies.load_study(study, profile)


@pytest.mark.parametrize("study", sorted({step.study for step in REPORT["STEPS"].values()}))
def test_each_study_has_runs_and_only_the_toy_ones_are_reduced(study):
    assert not any(cell.reduced for cell in plan_of(study, "gpu").manifest.cells)
    assert 0 < len(plan_of(study, "toy").specs) <= len(plan_of(study, "gpu").specs)


def test_the_first_part_has_every_sampler_of_ours():
    ours = {
        name for name in catalog.names("sampler") if ".peers." not in catalog.entry("sampler", name).factory
    }
    assert {spec.sampler.name for spec in plan_of("gpu_samplers", "gpu").specs} == ours


@pytest.mark.slow
@pytest.mark.parametrize("part", REPORT["PARTS"])
def test_a_part_stands_alone_and_its_records_can_be_published(part, tmp_path):
    done = report(tmp_path / "gpu", part)
    assert done.returncode == 0, done.stdout + done.stderr
    summary = (tmp_path / "gpu/summary.md").read_text(encoding="utf-8")
    assert summary in done.stdout and all(text in summary for text in SHOWN[part]), summary
    assert summary.count("not measured") == 4 - {"kernel": 2, "seeds": 1, "large": 1}.get(part, 0)
    folders = sorted(tmp_path.glob("gpu/[a-z]*/"))
    runpy.run_path(str(ROOT / "scripts/publish.py"))["publish"](folders, tmp_path / "published")
    published = load_studies(tmp_path / "published").values()
    assert len(published) == len(folders) and all(study.runs for study in published)
    if part == "samplers":
        assert_each_fault_is_found(tmp_path / "gpu")


def assert_each_fault_is_found(out):
    def fault_after(change, folder):
        def load(path):
            result = load_result(path)
            if path.parents[1].name == folder:
                change(result)
            return result

        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(REPORT["fault_of"].__globals__, "load_result", load)
            return str(*REPORT["check_samplers"](out).values())

    def shift(amount):
        return lambda result: setattr(result, "samples", result.samples + amount * result.samples.std(0))

    assert "missed ln Z" in fault_after(lambda result: setattr(result, "log_z", result.log_z + 2), "samplers")
    assert "missed a mean" in fault_after(shift(1), "samplers")
    assert "second process" in fault_after(shift(1e-4), ".again")


@pytest.mark.slow
def test_a_part_is_stopped_at_its_time_limit_and_a_missing_gpu_is_an_error(tmp_path, monkeypatch):
    done = report(tmp_path, "seeds", "--seconds=0.1")
    assert done.returncode == 1 and "Repeat it to go on" in done.stderr
    assert done.stdout.count("not measured") == 4
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    done = report(tmp_path, "seeds", "--device=gpu")
    assert done.returncode == 1 and "JAX finds none" in done.stderr
