"""The package as a new user gets it: the last commit, in an empty environment outside the checkout."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Python runs this first in every process. It ends the process, as a library might swallow an exception.
NO_NETWORK = """
import os, sys

def refuse(event, arguments):
    if event == "socket.getaddrinfo" or (event == "socket.connect" and isinstance(arguments[1], tuple)):
        print("It used the network:", event, arguments, file=sys.stderr, flush=True)
        os._exit(99)

sys.addaudithook(refuse)
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("version", ["3.11", "3.12"])
def test_an_installed_package_runs_reproduces_and_reports_offline(version, source, tmp_path, monkeypatch):
    # The tests' own flags are for their version of JAX.
    monkeypatch.delenv("XLA_FLAGS", raising=False)

    def call(*command, **variables):
        subprocess.run(command, cwd=tmp_path, env=os.environ | variables, check=True)

    def nssbench(*arguments):
        call("env/bin/nssbench", *arguments, PYTHONPATH=str(tmp_path / "offline"))

    python = shutil.which(f"python{version}")
    if not python or subprocess.run([python, "--version"]).returncode:
        pytest.skip(f"needs python{version} on the PATH")
    call(python, "-m", "venv", "env")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call("env/bin/pip", "wheel", "--quiet", "--no-deps", requirement)
        (requirement,) = tmp_path.glob("*.whl")
    call("env/bin/pip", "install", "--quiet", requirement)
    (tmp_path / "offline").mkdir()
    (tmp_path / "offline/sitecustomize.py").write_text(NO_NETWORK)

    nssbench("run", "target=german_credit")
    (record,) = (json.loads(path.read_text()) for path in tmp_path.glob("results/runs/*/run.json"))
    assert record["versions"]["python"].startswith(f"{version}.")
    assert abs(record["log_z"] - record["truth"]["log_z"]) < 4 * record["log_z_error"]
    nssbench("reproduce", "profile=smoke")
    assert len(list(tmp_path.glob("results/smoke/tables/*.tex"))) == 11
    assert len(list(tmp_path.glob("results/smoke/figures/*.png"))) == 13
    (tmp_path / "results/smoke/index.html").unlink()
    nssbench("report")
    assert (tmp_path / "results/smoke/index.html").exists()
