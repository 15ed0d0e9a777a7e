"""What XLA makes of our samplers for an H100. It can compile for one on any x86-64 Linux, with no card.

uv makes an environment for each version of JAX, with its CUDA plug-in. That is a download of about 700 MB.
"""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# JAX's version, and the oldest Python that it runs on. The plug-in's version must be jaxlib's.
VERSIONS = {"0.10.2": "3.11", "0.12.1": "3.12"}
UV = shutil.which("uv", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs x86-64 Linux"
    ),
    pytest.mark.skipif(not UV, reason="needs uv, which make test-slow installs"),
]


@pytest.fixture(scope="module", params=VERSIONS)
def examine(request, tmp_path_factory):
    """Gives what compile_for_h100.py finds in each program of a case."""
    version, folder = request.param, tmp_path_factory.mktemp("h100")
    # pyenv shows only the Python that is named, and the tests' own flags are for their version of JAX.
    environment = os.environ | {"PYENV_VERSION": VERSIONS[version], "XLA_FLAGS": "", "PYTHONPATH": str(ROOT)}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}

    def call(*command):
        return subprocess.check_output(command, env=environment, cwd=ROOT)

    python, of_jax = folder / "bin/python", ("jax", "jaxlib", "jax-cuda13-plugin")
    call(UV, "venv", "--quiet", f"--python=>={VERSIONS[version]}", folder)
    packages = [*(f"{name}=={version}" for name in of_jax), "nvidia-cuda-nvcc<14", "nvidia-nvvm<14", "pytest"]
    call(UV, "pip", "install", "--quiet", f"--python={python}", "-r", "pyproject.toml", *packages)
    yield lambda case: json.loads(call(python, "tests/compile_for_h100.py", case))
    shutil.rmtree(folder)


@pytest.mark.parametrize("case", ["nss", "nss_batch", "smc_hmc", "nss_plus", "dds"])
def test_no_program_of_a_sampler_would_be_slow_or_wrong(examine, case):
    programs = examine(case)
    assert {name: found["faults"] for name, found in programs.items() if found["faults"]} == {}
    # The checks had something to look at.
    assert any(found["library products"] and found["loops"] for found in programs.values())
    if case in ("smc_hmc", "nss_plus", "dds"):
        assert any(found["library products"] and found["gradient loops"] for found in programs.values())


def test_each_check_can_fail(examine):
    programs = examine("planted")
    planted = {name: name.partition(":")[0] for name in programs}
    assert len(set(planted.values())) == 5
    assert [name for name, fault in planted.items() if fault not in programs[name]["faults"]] == []
