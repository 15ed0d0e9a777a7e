import gc
import os
import re
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Most of the tests' time goes into compiling small programs, which XLA's older code generator does in half
# the time, and in one piece. The processes that tests start inherit this. Later XLA lacks the choice.
if jax.__version_info__ < (0, 11):
    QUICK_XLA = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", QUICK_XLA)
# By default Python spends an eighth of that time in looking for garbage among JAX's objects.
gc.set_threshold(100_000)
# A worker takes whole files in this order, so that no long one is left for the end.
LONGEST_FIRST = [
    "test_sampler_contract",
    "test_hard_cases",
    "test_runs",
    "test_cli",
    "test_docs",
    "test_compare_example",
    "test_kernels",
    "test_target_contract",
    "test_parallel_tempering",
    "test_peers",
    "test_sweeps",
    "test_devices",
    "test_every_distribution",
]


@pytest.fixture(scope="module", autouse=True)
def collect_garbage():
    """Compiled code that is not let go would pass Linux's limit on memory maps."""
    yield
    gc.collect()


@pytest.fixture(scope="module")
def quick_compilation():
    """For modules of toy runs, whose time would nearly all go into optimising their code."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def compilations():
    """A list that gains the name of each function that JAX compiles."""
    names = []

    def listen(event, seconds, fun_name="", **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def card(monkeypatch):
    """The default device, which passes for a GPU."""
    monkeypatch.syspath_prepend(Path(__file__).parent)
    import stand_in_gpu

    with stand_in_gpu.as_default_device() as device:
        yield device


class CountedLikelihood:
    """Counts the points at which a likelihood is really evaluated, whatever the sampler says."""

    def __init__(self, log_likelihood):
        self._log_likelihood, self._calls = log_likelihood, 0

    def __call__(self, point):
        jax.debug.callback(self._count, point)
        return self._log_likelihood(point)

    def _count(self, point):
        self._calls += 1

    def take_count(self):
        jax.effects_barrier()
        calls, self._calls = self._calls, 0
        return calls


@pytest.fixture(scope="session")
def counted():
    return CountedLikelihood


@pytest.fixture(scope="session")
def code_blocks():
    def find(page, language):
        text = (Path(__file__).parents[1] / page).read_text(encoding="utf-8")
        return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)

    return find


@pytest.fixture(scope="session")
def run_examples(code_blocks):
    """Runs a page's Python from top to bottom, and returns the names that it has then."""

    def run(page, **names):
        exec("".join(code_blocks(page, "python")), names)
        return names

    return run


@pytest.fixture
def stub_project(tmp_path, monkeypatch):
    """A working folder for stub_jobs.py, whose name means something to shells and to Slurm."""
    folder = tmp_path / "my 'runs' $HOME #1 [é]"
    (folder / "starts").mkdir(parents=True)
    (folder / "fate.py").touch()
    monkeypatch.chdir(folder)
    tests = str(Path(__file__).parent)
    monkeypatch.syspath_prepend(tests)
    monkeypatch.setenv("PYTHONPATH", tests, os.pathsep if "PYTHONPATH" in os.environ else None)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out unless --slow is given")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    places = {name: place for place, name in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))
    # What has been imported by now stays, and need not be searched for garbage again.
    gc.freeze()
