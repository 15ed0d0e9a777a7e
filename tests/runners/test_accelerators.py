"""What a run does on a GPU, with a second CPU client that passes for one.

Our code then takes every choice that it takes for a GPU. tests/test_h100.py has what XLA makes of them.
"""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nssbench
from nssbench import cli
from nssbench.config.options import Options
from nssbench.config.overrides import RUN_KEYS, Overrides
from nssbench.model import compiling, gpu_options
from nssbench.runners import api
from nssbench.runners.dispatch import slots
from nssbench.runners.jobs import Execution, RunJob
from nssbench.runners.loading import forget_targets
from nssbench.samplers.driver import memory, program

pytestmark = pytest.mark.usefixtures("quick_compilation")

MODEL = """
import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd
import nssbench
GROUP = np.arange(24) % 2
target = nssbench.Target(
    tfd.Normal([0.0, 0.0], 1.0),
    lambda x: -jnp.sum(x[GROUP] ** 2),
    reference=lambda rng, count: rng.normal(0, 0.2, (count, 2)),
)
"""
exec(MODEL, names := {})
TARGET, LOG_Z = names["target"], -np.log(25)
NSS = {"num_live": 60, "num_delete": 6, "num_steps": 6, "as_published": True}


@pytest.fixture
def compiled(card, monkeypatch):
    """Gains the kind of device and the options of each compilation."""
    found, options_for = [], jax._src.compiler.get_compile_options

    def note(*arguments, **settings):
        found.append(
            ("gpu" if settings["backend"] is card.client else "cpu", settings["env_options_overrides"])
        )
        return options_for(*arguments, **settings)

    monkeypatch.setattr(jax._src.compiler, "get_compile_options", note)
    return found


def test_a_run_on_the_cpu_compiles_nothing_for_the_gpu(compiled):
    assert nssbench.run("eight_schools", "nss", device="cpu", max_evals=500, **NSS).metrics
    assert {kind for kind, _ in compiled} == {"cpu"}


def test_a_run_on_the_gpu_is_scored_on_the_cpu(compiled, monkeypatch, tmp_path):
    run_batch = program.Program.run_batch

    def sample(*arguments):
        traces = run_batch(*arguments)
        assert ("gpu", gpu_options.GPU_OPTIONS) in compiled
        compiled.clear()
        return traces

    monkeypatch.setattr(program.Program, "run_batch", sample)
    (result,) = nssbench.run_many(TARGET, "nss", [0], out=tmp_path, **NSS)
    assert (result.environment["device"], result.diagnostics["slice_form"]) == ("gpu", "ahead")
    assert "energy_w2" in result.metrics
    assert {kind for kind, _ in compiled} == {"cpu"}


@pytest.mark.parametrize("devices", [("gpu", "cpu"), ("cpu", "gpu")])
@pytest.mark.parametrize("sampler", ["nss", pytest.param("nss_plus", marks=pytest.mark.slow)])
def test_a_run_resumes_on_another_device(card, sampler, devices, tmp_path):
    settings = (NSS if sampler == "nss" else {"gradients": False}) | {"checkpoint": tmp_path / "run.zip"}
    partial = nssbench.run(TARGET, sampler, device=devices[0], max_evals=5001, **settings)
    result = nssbench.run(TARGET, sampler, device=devices[1], **settings)
    assert (partial.status, result.status) == ("budget", "ok")
    assert partial.density_digest == result.density_digest
    (warning,) = result.warnings
    assert warning.code == "inexact_resume" and "was saved on" in warning
    assert result.log_z == pytest.approx(LOG_Z, abs=4 * result.log_z_error)
    if sampler == "nss":
        num_dead = len(partial.samples) - NSS["num_live"]
        np.testing.assert_array_equal(result.samples[:num_dead], partial.samples[:num_dead])


@pytest.mark.slow
def test_the_command_resumes_on_another_device_but_not_from_its_neighbour_in_a_sweep(
    card, tmp_path, monkeypatch, caplog
):
    def goes_on(*words, folder=None):
        settings = [f"sampler.{key}={value}" for key, value in NSS.items()]
        spec = Overrides(["target=model.py:target", "sampler=nss", *settings, *words], RUN_KEYS).run()
        job = RunJob(spec, tmp_path / (folder or spec.name))
        caplog.clear()
        job.execute(job.header(), Execution())
        return "Going on from" in caplog.text

    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    forget_targets()
    for folder in ("single", None):
        assert not goes_on("device=gpu", "max_evals=2000", folder=folder)
        assert goes_on("device=cpu", folder=folder) == bool(folder)
    assert goes_on("device=gpu")


def test_a_models_digest_is_the_same_on_every_device(card):
    def identity(target, device):
        return api.prepare(target, "nss", NSS, Options(device=device)).identity()

    on_host = nssbench.Target(TARGET.prior, nssbench.host_likelihood(lambda x: -(x**2).sum(axis=1)))
    assert identity(on_host, "gpu") == identity(on_host, "cpu") != identity(TARGET, "cpu")
    assert identity(TARGET, "gpu") == identity(TARGET, "cpu")


@pytest.mark.parametrize(
    ("sampler", "num_rows", "device"),
    [
        ("dynesty", 1000, "cpu"),
        ("dynesty_dynamic", 1000, "cpu"),
        ("ultranest", 1000, "cpu"),
        ("dynesty", 10**6, "gpu"),
        ("ultranest_population", 1000, "gpu"),
        ("nautilus", 1000, "gpu"),
    ],
)
def test_a_peer_takes_single_points_to_the_gpu_only_for_a_large_likelihood(card, sampler, num_rows, device):
    pytest.importorskip(sampler.partition("_")[0])
    data = np.linspace(0, 1, num_rows)
    target = nssbench.Target(TARGET.prior, lambda x: -jnp.mean((data - x[0]) ** 2))
    prepared = api.prepare(target, sampler, {}, Options(device="gpu"))
    assert [each.platform for each in (*prepared.devices, *prepared.model.batching.devices)] == [device] * 2


def test_a_peers_likelihood_is_compiled_with_our_options(compiled):
    pytest.importorskip("nautilus")
    prepared = api.prepare(TARGET, "nautilus", {}, Options(device="gpu", max_evals=100))
    with prepared.scope():
        key = jax.random.key(0)
        jax.random.key_data(key)
        compiled.clear()
        prepared.sampler.sample(prepared.model, key, prepared.control(lambda evals: None, None))
    assert compiled == [("gpu", gpu_options.GPU_OPTIONS)] * 2


@pytest.mark.parametrize("has_plugin", [False, True])
def test_a_command_gives_the_options_to_code_that_others_compile(has_plugin, tmp_path, monkeypatch):
    given = "--xla_gpu_autotune_level=2"
    monkeypatch.setenv("XLA_FLAGS", given)
    monkeypatch.setattr(gpu_options.importlib.util, "find_spec", lambda name: has_plugin)
    assert cli.main(["list", "nss"]) == 0
    ours = "--xla_gpu_deterministic_ops=true --xla_gpu_enable_triton_gemm=false "
    assert os.environ["XLA_FLAGS"] == ours * has_plugin + given


def test_importing_the_package_keeps_jax_from_taking_the_gpus_memory(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    code = "import nssbench; from jaxlib import xla_client as c; print(c.generate_pjrt_gpu_plugin_options())"
    assert "'preallocate': False" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize(
    ("workers", "given", "expected"),
    [(2, None, [None, None]), (3, None, ["0.375", None, "0.375"]), (4, "0.2", [None] * 4)],
)
def test_the_workers_of_one_gpu_divide_its_memory(workers, given, expected, monkeypatch):
    monkeypatch.setattr(slots, "_default_devices", lambda: ("gpu", 2))
    for name in (slots.GPU_VARIABLE, *slots.MEMORY_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    if given:
        monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", given)
    shares = slots.share([Options()], workers)
    assert [slot.environment.get("XLA_PYTHON_CLIENT_MEM_FRACTION") for slot in shares] == expected


def test_a_run_is_checked_against_its_workers_share_of_the_memory():
    made = compiling.compiled(jnp.negative, np.zeros(1000, np.float32), once=True)
    memory.check_compiled(made, SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 9000}))
    with pytest.raises(memory.OutOfMemory, match="workers=1"):
        memory.check_compiled(
            made, SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 7000})
        )


@pytest.mark.parametrize("steps_per_call", [2048, pytest.param(10, marks=pytest.mark.slow)])
def test_device_calls_are_those_that_a_run_makes_if_the_clock_never_pauses_it(steps_per_call, monkeypatch):
    calls, device_get = [], jax.device_get
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    monkeypatch.setattr("nssbench.samplers.driver.steps.MAX_STEPS_PER_CALL", steps_per_call)
    monkeypatch.setattr(program._Run, "next_evals", lambda run: program.MAX_EVALS_PER_CALL)
    prepared = api.prepare(TARGET, "nss", NSS, Options())
    monkeypatch.setattr(jax, "device_get", lambda arrays: calls.append(1) or device_get(arrays))
    result = prepared.sample(prepared.control(lambda evals: None, None))
    assert (
        result.diagnostics["device_calls"] == len(calls) >= 2 + result.diagnostics["steps"] / steps_per_call
    )
