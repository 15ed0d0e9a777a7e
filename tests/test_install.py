"""The package as a new user gets it: the last commit, in an empty environment outside the checkout."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nssbench.reports.paper.tables import LAYOUTS

ROOT = Path(__file__).parents[1]
EXAMPLE_LOG_Z = 5 * (stats.norm.logpdf(1, 0, np.sqrt(1.01)) + np.log(2 * np.pi * 0.01) / 2)
# Python runs this first in every process. It ends the process, as a library might swallow an exception.
NO_NETWORK = """
import os, sys

def refuse(event, arguments):
    if event == "socket.getaddrinfo" or (event == "socket.connect" and isinstance(arguments[1], tuple)):
        print("It used the network:", event, arguments, file=sys.stderr, flush=True)
        os._exit(99)

sys.addaudithook(refuse)
"""


def is_on_the_path(version):
    """pyenv has a shim for every version, which fails unless that one is chosen."""
    return shutil.which(f"python{version}") and not subprocess.run([f"python{version}", "-V"]).returncode


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("versions", [["3.11"], ["3.15", "3.14", "3.13", "3.12"]], ids=["oldest", "newest"])
def test_an_installed_package_works_offline(versions, source, tmp_path, monkeypatch, code_blocks):
    # The tests' own flags are for their version of JAX.
    monkeypatch.delenv("XLA_FLAGS", raising=False)

    def call(*command, **variables):
        subprocess.run(command, cwd=tmp_path, env=os.environ | variables, check=True)

    def nssbench(*arguments):
        call("env/bin/nssbench", *arguments, PYTHONPATH=str(tmp_path / "offline"))

    if not (version := next(filter(is_on_the_path, versions), None)):
        pytest.skip(f"needs python{versions[0]} on the PATH")
    call(f"python{version}", "-m", "venv", "env")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call("env/bin/pip", "wheel", "--quiet", "--no-deps", requirement)
        (requirement,) = tmp_path.glob("*.whl")
    call("env/bin/pip", "install", "--quiet", requirement)
    (tmp_path / "offline").mkdir()
    (tmp_path / "offline/sitecustomize.py").write_text(NO_NETWORK)

    (example,) = code_blocks("README.md", "python")
    check = f"assert abs(result.log_z - {EXAMPLE_LOG_Z}) < 4 * result.log_z_error"
    call("env/bin/python", "-c", example + check, PYTHONPATH=str(tmp_path / "offline"))
    nssbench("run", "target=german_credit")
    (record,) = (json.loads(path.read_text()) for path in tmp_path.glob("results/runs/*/run.json"))
    assert record["versions"]["python"].startswith(f"{version}.")
    assert abs(record["log_z"] - record["truth"]["log_z"]) < 4 * record["log_z_error"]
    nssbench("reproduce", "profile=smoke")
    assert {path.stem for path in tmp_path.glob("results/smoke/tables/*.tex")} >= set(LAYOUTS)
    assert len(list(tmp_path.glob("results/smoke/figures/*.png"))) == 13
    (tmp_path / "results/smoke/index.html").unlink()
    nssbench("report")
    assert (tmp_path / "results/smoke/index.html").exists()
