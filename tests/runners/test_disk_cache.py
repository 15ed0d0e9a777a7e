"""Compiled code is kept between processes, within a bound, unless the user says no."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.usefixtures("quick_compilation")

PROGRAM = """
import sys, jax, nssbench
from tensorflow_probability.substrates.jax import distributions as tfd
target = nssbench.Target(tfd.Uniform(-1.0, 1.0), lambda x: -((x - float(sys.argv[1])) ** 2))
result = nssbench.run(target, tolerance=0.1)
is_bounded = jax.config.jax_compilation_cache_max_size > 0
print(result.environment["compile_cache_hit"], is_bounded, result.log_z < -5)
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
    assert run_in_a_new_process(tmp_path, "0.5") == ["False", "True", "False"]
    assert list(tmp_path.glob("**/nssbench/*-cache"))
    assert run_in_a_new_process(tmp_path, "4.0") == ["True", "True", "True"]


@pytest.mark.parametrize("choice", ["off", "a file/cache"])
def test_nothing_is_kept_if_the_cache_is_off_or_cannot_be_written(tmp_path, choice):
    (tmp_path / "a file").touch()
    chosen = choice if choice == "off" else str(tmp_path / choice)
    assert run_in_a_new_process(tmp_path, "0.5", NSSBENCH_CACHE=chosen)[0] == "False"
    assert not list(tmp_path.glob("**/*-cache"))
