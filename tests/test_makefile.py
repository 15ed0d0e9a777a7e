"""The Makefile, against stand-ins for Python and nssbench that only record their arguments."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

PYTHON = """#!/bin/sh
case "$*" in
  "-m venv .venv") mkdir -p .venv/bin; for name in python pip nssbench; do cp "$0" .venv/bin/$name; done ;;
  *peers*) echo peers >> log; test ! -e no_peers ;;
  "-m pip"*) echo core >> log ;;
  reproduce*) printf '%s\\n' "$@" >> log ;;
esac
"""


@pytest.fixture
def make(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "Makefile", tmp_path)
    (tmp_path / "pyproject.toml").touch()
    (tmp_path / "python").write_text(PYTHON)
    (tmp_path / "python").chmod(0o755)

    def run(*arguments):
        (tmp_path / "log").write_text("")
        command = ["make", "reproduce", "PYTHON=./python", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env={"PATH": os.environ["PATH"]}, capture_output=True)
        return done.returncode, (tmp_path / "log").read_text().splitlines(), done.stderr.decode()

    return run


def test_it_installs_once_and_again_when_the_project_changes(make, tmp_path):
    assert make() == (0, ["peers", "reproduce", "profile=quick"], "")
    out = 'my "results" $HOME `pwd` it\'s'
    assert make("STUDY=a,b", f"OUT={out}")[1] == ["reproduce", "profile=quick", "study=a,b", f"out={out}"]
    os.utime(tmp_path / ".venv" / "installed", (0, 0))
    assert make("PROFILE=smoke")[1] == ["peers", "reproduce", "profile=smoke"]


def test_overrides_are_split_at_spaces_and_stay_text(make):
    words = ["hydra/launcher=submitit_slurm", "hydra.launcher.comment=$HOME;`pwd`'$(shell,x)", "*"]
    assert make(f"OVERRIDES={' '.join(words)}")[1][-4:] == ["profile=quick", *words]
    for stray in ("device=gpu", words[0]):
        code, log, errors = make(stray)
        assert (code, log) == (2, [])
        assert "Write OVERRIDES=" in errors


def test_the_core_works_when_the_peers_do_not_install(make, tmp_path):
    (tmp_path / "no_peers").touch()
    code, log, errors = make()
    assert (code, log[:3]) == (0, ["peers", "core", "reproduce"])
    assert "without the peers" in errors


def test_an_old_python_gets_a_clear_message(make):
    code, log, errors = make("PYTHON=false")
    assert (code, log) == (2, [])
    assert "needs Python 3.11 or later" in errors
