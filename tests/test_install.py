"""The package as a new user gets it: in an empty environment, outside the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_reproduces_and_reports(source, tmp_path):
    def call(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    call(sys.executable, "-m", "venv", "env")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call("env/bin/pip", "wheel", "--quiet", "--no-deps", requirement)
        (requirement,) = tmp_path.glob("*.whl")
    call("env/bin/pip", "install", "--quiet", requirement)
    call("env/bin/nssbench", "run", "target=german_credit", "out=single")
    call("env/bin/nssbench", "report", "out=single")
    call("env/bin/nssbench", "reproduce", "profile=smoke")
    assert (tmp_path / "single/index.html").exists()
    assert len(list(tmp_path.glob("results/smoke/tables/*.tex"))) == 11
    assert len(list(tmp_path.glob("results/smoke/figures/*.png"))) == 13
