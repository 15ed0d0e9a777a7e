"""Compiled code is kept between processes, within a bound, unless the user says no."""

import os
import subprocess
import sys

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.model import disk_cache

pytestmark = pytest.mark.usefixtures("quick_compilation")

PROGRAM = """
import sys, nssbench
from tensorflow_probability.substrates.jax import distributions as tfd
target = nssbench.Target(tfd.Uniform(-1.0, 1.0), lambda x: -((x - float(sys.argv[1])) ** 2))
result = nssbench.run(target, tolerance=0.1)
print(result.environment["compile_cache_hit"], result.log_z < -5)
"""


def run_in_a_new_process(home, centre, **variables):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = inherited | {"HOME": str(home)} | variables
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, centre], env=environment, capture_output=True, text=True
    )
    assert done.stderr == ""
    return done.stdout.split()


def test_a_second_process_uses_the_code_of_the_first_with_its_own_data(tmp_path):
    assert run_in_a_new_process(tmp_path, "0.5") == ["False", "False"]
    assert list(tmp_path.glob("**/nssbench/*-cache"))
    assert run_in_a_new_process(tmp_path, "4.0") == ["True", "True"]


@pytest.mark.parametrize("choice", ["off", "a file/cache"])
@pytest.mark.slow
def test_nothing_is_kept_if_the_cache_is_off_or_cannot_be_written(tmp_path, choice):
    (tmp_path / "a file").touch()
    chosen = choice if choice == "off" else str(tmp_path / choice)
    assert run_in_a_new_process(tmp_path, "0.5", NSSBENCH_CACHE=chosen)[0] == "False"
    assert not list(tmp_path.glob("**/*-cache"))


def cache_flags():
    return {name: value for name, value in jax.config.values.items() if "cache" in name}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Our cache's folder, in a process that has set up none of its own."""
    before = cache_flags()
    monkeypatch.setenv("NSSBENCH_CACHE", str(tmp_path / "ours"))
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    yield tmp_path / "ours"
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def compile_power(power):
    """Compiles anew, and returns whether the code came from the disk."""
    with disk_cache.disk_cache_hits() as hits:
        jax.jit(lambda x: x**power).lower(1.0).compile()
    return bool(hits)


def test_a_run_leaves_jax_s_cache_to_the_user(folder, tmp_path):
    def failing(problem, seed):
        compile_power(2)
        assert jax.config.values["jax_compilation_cache_max_size"] > 0
        raise KeyboardInterrupt

    before = cache_flags()
    with pytest.raises(KeyboardInterrupt):
        nssbench.run(nssbench.Target(tfd.Normal(0.0, 1.0), lambda x: -(x**2)), failing)
    ours = set(folder.glob("*-cache"))
    assert ours and cache_flags() == before
    compile_power(3)
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "theirs"))
    with disk_cache.keeping_compiled_code():
        compile_power(4)
    assert set(folder.glob("*-cache")) == ours and list(tmp_path.glob("theirs/*-cache"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", ["cut short", "no time of use"])
def test_a_damaged_entry_heals_and_other_files_stay(damage, folder, monkeypatch):
    with disk_cache.keeping_compiled_code():
        compile_power(2)
    (entry,), (used,) = folder.glob("*-cache"), folder.glob("*-atime")
    os.truncate(entry, entry.stat().st_size // 2) if damage == "cut short" else used.unlink()
    # As in a new process.
    monkeypatch.setattr(disk_cache, "_mended", set())
    (folder / "notes.txt").touch()
    with disk_cache.keeping_compiled_code():
        assert [compile_power(power) for power in (3, 2, 3, 2)] == [False, False, True, True]
    assert (folder / "notes.txt").exists()
