"""Failures, time limits, launchers and GPUs, on stub jobs. test_slurm.py has the real Slurm."""

import importlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import nssbench
from nssbench import cli
from nssbench.config import studies
from nssbench.config.options import Options
from nssbench.config.overrides import DISPATCH_KEYS, RUN_KEYS, Overrides
from nssbench.errors import UsageError
from nssbench.reports.report import write_reports, write_study_figures
from nssbench.runners.dispatch import batches, dispatcher, launcher, pool, schedule, slots, slurm
from nssbench.runners.dispatch.cores import available_cores
from nssbench.runners.dispatch.settings import read_settings

pytestmark = pytest.mark.usefixtures("quick_compilation")

SWEEP = ["run", "-m", "target=mog10", "device=cpu", "out=out"]
LOCAL, SLURM = "hydra/launcher=submitit_local", "hydra/launcher=submitit_slurm"


@pytest.fixture(autouse=True)
def stubs(stub_project, monkeypatch):
    # `stub_jobs.main` replaces it.
    monkeypatch.setattr(dispatcher, "job_for", dispatcher.job_for)
    return importlib.import_module("stub_jobs")


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(slots, "_default_devices", lambda: ("gpu", 2))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")


def gpus_seen():
    return {each[-1]["environment"]["CUDA_VISIBLE_DEVICES"] for each in starts().values()}


def fates(*names):
    return "sampler=" + ",".join(f"fate.py:{name}" for name in names)


def tasks_of(stubs, *words):
    specs = Overrides(["target=mog10", fates("ok"), *words], RUN_KEYS).runs()
    return schedule.examine([stubs.StubJob(spec, Path("out", spec.name)) for spec in specs]).tasks


def starts():
    return {
        path.name: list(map(json.loads, path.read_text().splitlines())) for path in Path("starts").iterdir()
    }


def counts():
    return {name: len(each) for name, each in starts().items()}


def records(out="out"):
    return [json.loads(path.read_text()) for path in sorted(Path(out).glob("*/run.json"))]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] in ("", "Z")


def test_a_sweep_survives_jobs_that_raise_hang_or_are_killed(stubs, capsys):
    command = [*SWEEP, fates("hangs", "killed", "raises", "ok")]
    assert stubs.main([*command, "time_limit=8"]) == 1
    lines = [line for line in capsys.readouterr().err.splitlines() if line.startswith("nssbench: ")]
    causes = {"hangs": "time limit of 8 seconds. Raise", "killed": "SIGKILL", "raises": "KeyError: 'oops'"}
    errors = {record["sampler"].partition(":")[2]: record.get("error") for record in records()}
    assert len(lines) == 3 and errors["ok"] is None
    for fate, cause in causes.items():
        assert cause in errors[fate]
        assert any(f"_{fate}-" in line and cause in line for line in lines)
    wait_for(lambda: is_gone(starts()["hangs0"][0]["pid"]) and is_gone(Path("child").read_text()))
    Path("mended").touch()
    assert stubs.main(command) == 0
    assert counts() == {"hangs0": 2, "killed0": 2, "raises0": 2, "ok0": 1}


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere a worker needs the interpreter to notice.")
@pytest.mark.parametrize(("more", "number"), [([], signal.SIGKILL), ([LOCAL], signal.SIGTERM)])
def test_nothing_outlives_a_killed_sweep(stubs, more, number):
    with subprocess.Popen([*stubs.COMMAND, *SWEEP, fates("hangs"), *more]) as process:
        try:
            wait_for(lambda: Path("child").exists() and Path("child").read_text())
        finally:
            process.send_signal(number)
    wait_for(lambda: is_gone(starts()["hangs0"][0]["pid"]) and is_gone(Path("child").read_text()))


@pytest.mark.slow
def test_two_commands_share_one_folder(stubs):
    Path("study").mkdir()
    Path("study/a.yaml").write_text(
        "tables: [a]\nruns: [{target: mog10, sampler: 'fate.py:waits', seeds: 30}]"
    )
    command = [*stubs.COMMAND, "reproduce", "-cd", ".", "study=a", "device=cpu", "workers=1", "out=out"]
    processes = [subprocess.Popen(command) for _ in range(2)]
    try:
        wait_for(lambda: Path("starts/waits0").exists() and counts()["waits0"] == 2)
    finally:
        Path("mended").touch()
        assert [process.wait(120) for process in processes] == [0, 0]
    (cell,) = json.loads(Path("out/studies/a.json").read_text())["cells"]
    for seed, folder in zip(range(30), cell["folders"], strict=True):
        result = nssbench.load_result(Path("out", folder))
        assert result.log_z == seed and np.array_equal(result.samples, np.full((2000, 1), seed))
    assert not [*Path("out").rglob("*.partial"), *Path("out").rglob(".superseded")]
    tables = {path: path.read_text() for path in Path("out/tables").glob("a.*")}
    assert len(tables) == 3 and cli.main(["report", "out=out"]) == 0
    assert tables == {path: path.read_text() for path in tables}


def test_a_full_disk_leaves_the_finished_result_on_the_terminal(stubs, capsys, monkeypatch):
    def fail(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(dispatcher, "save_failure", fail)
    assert stubs.main([*SWEEP, fates("fills_disk"), "seed=7"]) != 0
    assert "ln Z 7, its error 0.1" in capsys.readouterr().err


def test_the_process_that_hands_out_jobs_imports_no_jax_and_quotes_no_time_for_users_code():
    Path("model.py").write_text(
        "import nssbench\n"
        "from tensorflow_probability.substrates.jax import distributions as tfd\n"
        "target = nssbench.Target(tfd.Uniform([0.0], 1.0), lambda x: -3 * x[0], name='slope')\n"
        "def draw(problem, seed):\n"
        "    return problem.sample_prior(5, seed)\n"
    )
    code = (
        "import sys; from nssbench.cli import main\n"
        "assert main(['run', '-m', 'target=model.py:target', 'sampler=model.py:draw', 'out=out']) == 0\n"
        "assert 'jax' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "1 jobs on 1 worker(s)." in done.stderr and "slope" in done.stdout


def test_a_worker_stays_with_its_group_and_its_target():
    # Four targets with two groups each, and two seeds a group, in the worst order.
    names = [(f"{target}{group}", target) for _ in range(2) for group in "12" for target in "abcd"]
    workers = pool.Pool([slots.on_the_cpu()] * 2)
    try:
        pids = dict(workers.run([pool.Work(os.getpid, *pair) for pair in names]))
    finally:
        workers.stop()
    # Only the last target may be shared, by a worker that has nothing else to do.
    assert len({(target, pids[index]) for index, (_, target) in enumerate(names)}) <= 5


@pytest.mark.slow
def test_the_local_launcher_requeues_and_reports_failures(stubs, two_gpus, capsys):
    assert stubs.main(["run", "-m", "target=mog10", fates("times_out", "killed"), "out=out", LOCAL]) == 1
    assert gpus_seen() == {"5", "3"}
    assert "SIGKILL" in capsys.readouterr().err
    assert counts() == {"times_out0": 2, "killed0": 1}
    assert [record["status"] for record in records()] == ["failed", "ok"]
    assert starts()["killed0"][0]["environment"]["SUBMITIT_EXECUTOR"] == "local"
    assert is_gone(starts()["times_out0"][0]["pid"])


@pytest.mark.slow
def test_a_real_run_of_the_users_own_files_goes_through_the_local_launcher():
    Path("conf/target").mkdir(parents=True)
    Path("conf/target/own.yaml").write_text("_target_: model.py:target")
    Path("model.py").write_text(
        "import nssbench\n"
        "from tensorflow_probability.substrates.jax import distributions as tfd\n"
        "target = nssbench.Target(tfd.Uniform([0.0], 1.0), lambda x: -3 * x[0])\n"
        "def draw(problem, seed):\n"
        "    return {'samples': problem.sample_prior(5, seed), 'log_z': problem.log_likelihood([0.5])}\n"
    )
    assert (
        cli.main(["run", "-m", "-cd", "conf", "target=own", "sampler=model.py:draw", "out=out", LOCAL]) == 0
    )
    assert [record["log_z"] for record in records()] == [-1.5]
    assert "completed successfully" in next(Path("out/.submitit").glob("*/*_log.out")).read_text()


def test_reproduce_passes_host_options_on_without_reducing_cells(stubs):
    Path("study").mkdir()
    Path("study/a.yaml").write_text("runs: [{target: mog10, sampler: 'fate.py:ok', chunk_size: 9}]")
    options = ["device=cpu", "chunk_size=7", "checkpoint_seconds=5"]
    assert stubs.main(["reproduce", "-cd", ".", "study=a", "out=out", *options]) == 0
    assert [(run["chunk_size"], run["requested_device"]) for run in records("out/runs")] == [(7, "cpu")]
    assert json.loads(Path("out/studies/a.json").read_text())["cells"][0]["reduced"] == []


@pytest.mark.parametrize(
    ("devices", "visible", "runs", "workers", "expected"),
    [
        (("cpu", 1), None, [{}], None, [([core], None) for core in (1, 2, 4, 6, 7)]),
        (("cpu", 1), None, [{}], 2, [([1, 2], None), ([4, 6], None)]),
        (("cpu", 2), None, [{"num_devices": 2}], None, [([1, 2], None), ([4, 6], None)]),
        (("cpu", 1), None, [{}, {"processes": 2}], None, [([1, 2], None), ([4, 6], None)]),
        (("gpu", 2), None, [{"processes": 4}], None, [([1, 2, 4, 6, 7], "0")]),
        (("gpu", 2), None, [{}], None, [([1, 2], "0"), ([4, 6], "1")]),
        (("gpu", 2), None, [], None, [([1, 2], "0"), ([4, 6], "1")]),
        (("gpu", 2), "3,GPU-ab,-1,0", [{"device": "gpu"}], None, [([1, 2], "3"), ([4, 6], "GPU-ab")]),
        (("gpu", 5), None, [{}, {"num_devices": 2}], None, [([1, 2], "0,1"), ([4, 6], "2,3")]),
        (("gpu", 6), None, [{}], None, list(zip([[1], [2], [4], [6], [7], [1]], "012345", strict=True))),
        (("gpu", 2), None, [{}], 3, [([1], "0"), ([2], "1"), ([4], "0")]),
        (("gpu", 2), None, [{"device": "cpu"}], None, [([core], None) for core in (1, 2, 4, 6, 7)]),
        (("gpu", 1), None, [{"device": "cpu"}, {"device": "gpu"}], None, [([1, 2, 4, 6, 7], "0")]),
        (("tpu", 4), None, [{}], None, [([1, 2, 4, 6, 7], None)]),
    ],
)
def test_workers_share_the_cores_and_the_gpus(devices, visible, runs, workers, expected, monkeypatch):
    monkeypatch.setattr(slots, "available_cores", lambda: [1, 2, 4, 6, 7])
    monkeypatch.setattr(slots, "_default_devices", lambda: devices)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    shares = slots.share([Options(**run) for run in runs], workers)
    assert [(slot.cores, slot.environment.get("CUDA_VISIBLE_DEVICES")) for slot in shares] == expected


def test_each_job_sees_its_own_gpu(stubs, two_gpus):
    assert stubs.main(["run", "-m", "target=mog10", fates("ok"), "seed=0,1", "out=out"]) == 0
    assert gpus_seen() == {"5", "3"}


@pytest.mark.parametrize(("mode", "workers"), [("Default", 2), ("Exclusive_Process", 1)])
def test_two_workers_take_turns_on_a_gpu_that_admits_them(stubs, mode, workers, monkeypatch, tmp_path):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho {mode}")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), os.pathsep)
    monkeypatch.setattr(slots, "_default_devices", lambda: ("gpu", 1))
    monkeypatch.setattr(slots, "available_cores", lambda: available_cores()[:1] * 2)
    assert stubs.main(["run", "-m", "target=mog10", fates("takes_turns"), "seed=range(0,6)", "out=out"]) == 0
    assert len({each[0]["pid"] for each in starts().values()}) == workers


@pytest.mark.parametrize(
    ("words", "is_reproduction", "expected"),
    [
        (["device=gpu"], False, [(5, [0, 1, 2, 3, 4])]),
        (["device=gpu"], True, [(1, [0]), (4, [1, 2, 3, 4])]),
        (["device=gpu", "batch=4"], False, [(3, [0, 1, 2]), (3, [3, 4])]),
        (["device=cpu"], False, [(1, [seed]) for seed in range(5)]),
    ],
)
def test_seeds_are_batched_on_a_gpu(stubs, words, is_reproduction, expected, monkeypatch):
    monkeypatch.setattr(dispatcher, "job_for", stubs.BatchingJob)
    given = Overrides(["target=mog10", fates("ok"), "seed=range(0,5)", *words], [*RUN_KEYS, *DISPATCH_KEYS])
    settings = read_settings(given)._replace(launcher=launcher.Launcher("slurm", {}))
    with dispatcher.Dispatcher(settings, [given.runs()], Path("out")) as planner:
        formed = batches.form(planner.plan(is_reproduction))
    assert [(batch[0].batch_size, [task.job.options.seed for task in batch]) for batch in formed] == expected


@pytest.mark.slow
def test_a_batch_stores_ordinary_runs_that_are_independent_and_resume():
    words = [
        "run",
        "-m",
        "target=model.py:target",
        "sampler=nss",
        "sampler.num_live=100",
        "sampler.num_delete=20",
    ]
    words += ["seed=0,1,2", "batch=3", "workers=1", "device=cpu"]
    Path("model.py").write_text(
        "import nssbench\n"
        "from tensorflow_probability.substrates.jax import distributions as tfd\n"
        "target = nssbench.Target(tfd.Uniform([0.0], 1.0), lambda x: -30 * x[0])\n"
    )
    assert cli.main([*words, "out=out"]) == 0
    first = records()
    assert [(run["seed"], run["shared_by"]) for run in first] == [(0, 3), (1, 3), (2, 3)]
    assert len({run["log_z"] for run in first}) == 3
    for run in first:
        assert run["log_z"] == pytest.approx(-np.log(30), abs=4 * run["log_z_error"])
    # Seed 1 is done again without its companions, and goes on from a run that a budget has stopped.
    shutil.rmtree(next(Path("out").glob("*seed1")))
    assert cli.main([*words, "max_evals=1000,null", "out=out"]) == 0
    again = [run for run in records() if run["status"] == "ok"]
    assert [run["log_z"] for run in again] == [run["log_z"] for run in first]
    assert [run["shared_by"] for run in again] == [3, 1, 3]


SBATCH = """#!/bin/sh
if grep -q partition=nowhere "$1"; then
    printf 'sbatch: error: %s\\n' 'invalid partition' 'submission failed' >&2; exit 1
fi
if grep -q comment=interrupt "$1"; then kill -INT $PPID; fi
id=$(($(ls scripts | wc -l) + 1)); cp "$1" scripts/$id; env > variables
echo "Submitted batch job $id"
"""


@pytest.fixture
def sbatch_scripts(tmp_path, monkeypatch):
    """A Slurm that runs nothing. Its queue is the file `queue`, and it takes arrays of three."""
    programs = {
        "sbatch": SBATCH,
        "srun": "",
        "squeue": "#!/bin/sh\ncat queue",
        "scontrol": "#!/bin/sh\necho 'MaxArraySize            = 3'",
        "scancel": '#!/bin/sh\necho "$@" >> cancelled',
    }
    (tmp_path / "bin").mkdir()
    for name, text in programs.items():
        (tmp_path / "bin" / name).write_text(text)
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), os.pathsep)
    Path("scripts").mkdir()
    Path("queue").touch()
    return lambda: [path.read_text() for path in sorted(Path("scripts").iterdir())]


def test_slurm_gets_arrays_that_fit_with_the_resources_of_their_runs(stubs, sbatch_scripts, capsys):
    settings = [
        "partition=a,b",
        "exclude=n[1-3]",
        "array_parallelism=8",
        "additional_parameters.mail-type=END",
    ]
    command = [*SWEEP, fates("ok"), "seed=range(0,4)", "device=cpu,gpu", "num_devices=2", SLURM]
    assert stubs.main([*command, *(f"hydra.launcher.{setting}" for setting in settings)]) == 1
    assert capsys.readouterr().err.count("ended with no result (no longer in the queue)") == 8
    scripts = sbatch_scripts()
    assert ["--array=0-2%3" in script for script in scripts] == [True, False, True, False]
    on_gpus = ["--gpus-per-node=2" in script for script in scripts]
    assert sum(on_gpus) == 2 and on_gpus == ["--cpus-per-task=2" not in script for script in scripts]
    flags = ["partition=a,b", "exclude='n[1-3]'", "mail-type=END", "mem=4GB", "time=60", "signal=USR2@120"]
    flags.append("requeue")
    assert all(f"#SBATCH --{flag}\n" in script for flag in flags for script in scripts)


def test_a_resource_is_not_asked_for_in_two_ways():
    given = {"gres": "gpu:a100:1", "mem_per_cpu": "2G", "cpus_per_gpu": 4}
    settings = launcher.Launcher("slurm", given).settings(Options(device="gpu"))
    assert [settings[key] for key in ("gpus_per_node", "mem_gb", "cpus_per_task")] == [None] * 3


def test_a_job_gets_a_core_for_each_process_and_the_users_choice_of_requeuing():
    given = {"additional_parameters": {"no-requeue": True}, "setup": ["module load cuda"]}
    settings = launcher.Launcher("slurm", given).settings(Options(device="gpu", processes=6))
    assert (settings["cpus_per_task"], settings["additional_parameters"]) == (6, {"no-requeue": True})
    assert settings["setup"][-1] == "module load cuda"


def test_a_submission_from_inside_a_job_passes_on_only_the_users_own_variables(
    stubs, sbatch_scripts, monkeypatch
):
    of_the_job = {"SLURM_JOB_ID": "9", "SLURM_MEM_PER_CPU": "1", "SRUN_CPUS_PER_TASK": "8"}
    own = {"SLURM_CONF": "their.conf", "SBATCH_ACCOUNT": "physics"}
    for name, value in (of_the_job | own).items():
        monkeypatch.setenv(name, value)
    slurm.submit(tasks_of(stubs), launcher.Launcher("slurm", {}), 60, batches.form)
    seen = {line.partition("=")[0] for line in Path("variables").read_text().splitlines()}
    assert seen & {*of_the_job, *own} == set(own) and os.environ["SLURM_JOB_ID"] == "9"


def test_a_second_command_takes_over_the_jobs_in_the_queue(stubs, sbatch_scripts):
    def submit():
        queued = slurm.submit(tasks_of(stubs, "seed=0,1,2"), launcher.Launcher("slurm", {}), 60, batches.form)
        return {task.job.options.seed: job.job_id for (task,), job in queued}

    assert submit() == {0: "1_0", 1: "1_1", 2: "1_2"}
    Path("queue").write_text("1_0 RUNNING\n1_1 CANCELLED\n1_2 PENDING\n")
    assert submit() == {0: "1_0", 1: "2", 2: "1_2"}
    assert not Path("cancelled").exists()
    Path("fate.py").write_text("edited = True")
    assert submit() == {0: "3_0", 1: "3_1", 2: "3_2"}
    assert Path("cancelled").read_text().split() == ["1_0", "1_2"]


def test_ctrl_c_during_a_submission_loses_no_ticket(stubs, sbatch_scripts, request):
    # A shell starts a background job with SIGINT ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    assert (
        stubs.main([*SWEEP, fates("ok"), "seed=range(0,5)", SLURM, "hydra.launcher.comment=interrupt"]) == 130
    )
    assert len(sbatch_scripts()) == 1 and len(list(Path("out").glob("*/.slurm.json"))) == 3


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("hydra.launcher.partition=nowhere", "Slurm refused the jobs (invalid partition; submission failed)"),
        ("hydra.launcher.comment=a\nreboot", "break a line"),
        ("workers=1", "array_parallelism"),
        ("out=100%", "submitit_folder"),
    ],
)
def test_what_slurm_cannot_take_gets_one_line(stubs, sbatch_scripts, override, message, capsys):
    assert stubs.main([*SWEEP, fates("ok"), SLURM, override]) == 2
    *before, last = capsys.readouterr().err.splitlines()
    assert message in last and not any("error" in line for line in before)
    assert not sbatch_scripts()


def test_a_controller_that_is_down_for_a_while_loses_no_job(stubs, sbatch_scripts, monkeypatch, capsys):
    answers = [{}, UsageError("Down."), UsageError("Down."), {"1": "REQUEUED"}, {"1": "OUT_OF_MEMORY"}]

    def states():
        if isinstance(answer := answers.pop(0), UsageError):
            raise answer
        return answer

    monkeypatch.setattr(slurm, "_states", states)
    monkeypatch.setattr(slurm, "LONGEST_POLL_SECONDS", 0)
    assert stubs.main([*SWEEP, fates("ok"), SLURM]) == 1
    errors = capsys.readouterr().err
    assert errors.count("Down. Still waiting.") == 1 and "Raise hydra.launcher.mem_gb" in errors


def test_idle_workers_draw_the_figures_that_the_report_then_keeps():
    out, names = Path("out").absolute(), ["ablation_mcmc_steps", "dimension_scaling"]
    for name in names:
        studies.load_study(name, "smoke").manifest.save(out)
    with dispatcher.Dispatcher(read_settings(Overrides([], [])), [], out) as idle:
        idle._pool = pool.Pool([slots.on_the_cpu()] * 2)
        idle.hasten([partial(int, "it fails"), *(partial(write_study_figures, out, name) for name in names)])
    drawn = {path: path.stat().st_mtime_ns for path in out.glob("figures/*")}
    write_reports(out)
    assert len(drawn) == 4 and drawn == {path: path.stat().st_mtime_ns for path in out.glob("figures/*")}
