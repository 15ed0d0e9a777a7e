import os
import re
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def quick_compilation():
    """For modules of toy runs, whose time would nearly all go into optimising their code."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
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
