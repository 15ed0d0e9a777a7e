"""The Makefile, against stand-ins for Python, nssbench and nvidia-smi."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

PYTHON = """#!/bin/sh
case "$*" in
  "-m venv .venv") mkdir -p .venv/bin; for name in python pip nssbench; do cp "$0" .venv/bin/$name; done ;;
  *peers*) echo peers >> log; test ! -e no_peers ;;
  *uninstall*) shift 6; echo "remove $*" >> log ;;
  *"[cuda"*) for last; do :; done; echo "$last" >> log; test ! -e no_cuda ;;
  "-m pip"*) echo core >> log ;;
  reproduce*) printf '%s\\n' "$@" >> log ;;
esac
"""


@pytest.fixture
def make(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "Makefile", tmp_path)
    (tmp_path / "pyproject.toml").touch()
    for name, script in {"python": PYTHON, "nvidia-smi": "#!/bin/sh\ncat gpus\n"}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)

    def run(*arguments, goal="reproduce"):
        (tmp_path / "log").write_text("")
        command = ["make", goal, "PYTHON=./python", *arguments]
        path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(command, cwd=tmp_path, env={"PATH": path}, capture_output=True)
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


@pytest.mark.parametrize(
    ("gpus", "version"),
    [
        ("580.65.06, 9.0\n", 13),
        ("570.124.06, 9.0\n", 12),
        ("580.65.06, 7.0\n580.65.06, 8.0\n", 12),
        ("NVIDIA-SMI has failed because it couldn't communicate with the NVIDIA driver.\n", 12),
    ],
)
def test_device_gpu_installs_the_cuda_build_that_the_driver_and_every_card_can_run(
    make, tmp_path, gpus, version
):
    (tmp_path / "gpus").write_text(gpus)
    assert make("OVERRIDES=device=cpu")[1] == ["peers", "reproduce", "profile=quick", "device=cpu"]
    code, log, errors = make("OVERRIDES=workers=2 device=gpu")
    assert (code, log[1:3]) == (0, [f".[cuda{version}]", "reproduce"])
    assert ("shows no GPU" in errors) == ("failed" in gpus)
    assert make("OVERRIDES=device=gpu")[1][0] == "reproduce"


def test_a_named_cuda_build_replaces_the_other_and_stays_on_a_login_node(make, tmp_path):
    make("OVERRIDES=device=gpu")
    log = make("OVERRIDES=device=gpu", "CUDA=13")[1]
    assert log[:2] == ["remove jax-cuda12-plugin jax-cuda12-pjrt", ".[cuda13]"]
    assert make("OVERRIDES=device=gpu")[1][0] == "reproduce"
    os.utime(tmp_path / ".venv" / "installed-cuda", (0, 0))
    assert make("OVERRIDES=device=gpu")[1][1] == ".[cuda13]"
    code, log, errors = make("CUDA=11")
    assert (code, log) == (2, [])
    assert "must be 12 or 13" in errors


def test_nothing_is_run_if_the_cuda_build_does_not_install(make, tmp_path):
    (tmp_path / "no_cuda").touch()
    for _ in range(2):
        code, log, _ = make("OVERRIDES=device=gpu")
        assert (code, log[-1]) == (2, ".[cuda12]")


def test_the_gpu_report_installs_nothing(make, tmp_path):
    (tmp_path / "python3").write_text("#!/bin/sh\nprintf '%s\\n' \"$@\" >> log\n")
    (tmp_path / "python3").chmod(0o755)
    log = make("PART=kernel seeds", "OUT=my results", goal="gpu-report")[1]
    assert log == ["benchmarks/gpu/report.py", "--out=my results", "kernel", "seeds"]
