import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import nssbench
from nssbench import cli
from nssbench.config import catalog, studies
from nssbench.config.overrides import RUN_KEYS, Overrides
from nssbench.runners.dispatch.cores import available_cores

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[2]
FILES = {
    "model.py": """
from pathlib import Path
import nssbench
from tensorflow_probability.substrates.jax import distributions as tfd
from shapes.peak import peak

def make_target(width=1.0):
    offset = float((Path(__file__).parent / "data" / "offset.txt").read_text())
    return nssbench.Target(tfd.Uniform([-1.0, -1.0], 1.0), lambda x: offset + peak(x / width))

target = make_target()
""",
    "shapes/peak.py": "from .height import HEIGHT\ndef peak(x):\n    return HEIGHT - x @ x / 2\n",
    "shapes/height.py": "HEIGHT = 0.0\n",
    "data/offset.txt": "0.0",
    "mine.py": """
import os, sys, time

def probe(problem, seed, fate="ok"):
    with open(os.path.join(os.environ["CALLS"], f"{fate}{seed}"), "a") as log:
        log.write("x")
    if fate == "raises":
        raise KeyError("oops")
    if fate == "exits":
        sys.exit(3)
    if fate == "dies":
        os._exit(9)
    if seed == 1 and os.environ.get("HANG"):
        time.sleep(600)
    log_z = float("nan") if fate == "diverges" else problem.log_likelihood([0.5, 0.0])
    return {"samples": problem.sample_prior(5, seed), "log_z": log_z}
""",
    "broken.py": "x = 1\nraise KeyError('oops')\n",
    "unparsable.py": "def f(:\n",
}
SLURM = "run -m target=mog10 hydra/launcher=submitit_slurm hydra.launcher."
OWN = ["target=model.py:target", "sampler=mine.py:probe"]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """A user's working folder, whose name means something to shells, globs and Hydra."""
    folder = tmp_path / "my 'models' [é] ${x}=(1): *"
    write(folder, FILES)
    (tmp_path / "calls").mkdir()
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(folder)
    return folder


def calls():
    return {path.name: len(path.read_text()) for path in Path(os.environ["CALLS"]).iterdir()}


def records(out):
    return [json.loads(path.read_text()) for path in sorted(Path(out).glob("*/run.json"))]


def test_help_and_list_import_nothing_heavy(project):
    write(project, {"conf/target/mine.yaml": "_target_: model.py:target"})
    code = (
        "import sys; from nssbench.cli import main\n"
        "assert [main([]), main(['list', '--config-dir', 'conf']), main(['list', 'nss'])] == [0, 0, 0]\n"
        "assert [main(['--version']), main(['score', '-h']), main(['check', '--help'])] == [0, 0, 0]\n"
        "assert not {'jax', 'numpy', 'submitit', 'matplotlib', 'tensorflow_probability'} & set(sys.modules)\n"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert all(text in out for text in ("nssbench score", "mine.yaml", "smc_hmc", "num_live: 1000"))
    assert re.search(r"^nssbench \d+\.\d+", out, re.MULTILINE) and "usage: nssbench score" in out


@pytest.mark.parametrize("command", ["run", "reproduce", "report", "table", "score", "export", "check"])
def test_a_commands_help_names_each_of_its_keys(command, capsys):
    assert cli.main([command, "nothing", *["-m"] * (command == "run")]) == 2
    keys = capsys.readouterr().err.strip(".\n").partition("the keys are ")[2].split(", ")
    assert cli.main([command, "-h"]) == 0
    words = set(re.findall(r"[\w/]+", capsys.readouterr().out))
    assert set(keys) <= words


def test_the_package_shows_only_its_public_names():
    assert {name for name in dir(nssbench) if name[0] != "_"} == set(nssbench.__all__)


def test_numbers_may_be_written_as_powers_and_refer_to_one_another():
    words = ["target=ill_conditioned_gaussian", "sampler=nss", "sampler.num_steps=${target.dimension}"]
    specs = Overrides([*words, "target.dimension=3,5", "seed=1e3", "max_evals=1e6"], RUN_KEYS).runs()
    assert [spec.sampler.settings["num_steps"] for spec in specs] == [3, 5]
    assert {(spec.options.seed, spec.options.max_evals) for spec in specs} == {(1000, 10**6)}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("rnu", "Did you mean 'run'"),
        ("run --seed 1", "key=value"),
        ("run", "Name a target"),
        ("run mog10", "sets nothing"),
        ("run target=mog1", "Did you mean 'mog10'"),
        ("run target=mog10 sampler=nsss", "Did you mean 'nss'"),
        ("run target=mog10 sampler=nss sampler.num_liv=3", "Did you mean 'num_live'"),
        ("run target=mog10 num_live=3", "Did you mean 'sampler.num_live'"),
        ("run target=mog10 sampler=nss sampler.num_delete=1000", "leaves no survivor"),
        ("run target=mog10 sampler=nss sampler.num_steps=0", "num_steps=0 should be greater than 0"),
        ("run target=mog10 sampler=nss sampler.num_live=[", "Cannot read"),
        ("run target=mog10 sampler=nss sampler.num_live=${x}", "Cannot resolve"),
        ("run target=mog10 sampler=nss sampler.width.x=1", "Give all of sampler.width"),
        ("run target=ill_conditioned_gaussian target.dimension=many", "dimension='many'"),
        ("run target=mog10 seed=-1", "seed="),
        ("run target=mog10 seed=1.5", "seed="),
        ("run target=mog10 sampler=nss tolerance=0.1", "Unknown nss setting 'tolerance'"),
        ("run -m target=mog10 batch=0", "not a count"),
        ("run target=mog10 precision=float16", "precision="),
        ("run target=mog10 max_evals=0", "max_evals="),
        ("run target=mog10 seed=0,1", "run -m"),
        ("run target=model.py:target sampler=nss out=model.py/x", "Cannot write in"),
        ("run -m target=model.py:target sampler=nss sampler.num_live=2000,50", "leaves no survivor"),
        ("run -m target=mog10 seed=range(0,0)", "empty"),
        ("run -m target=mog10 workers=100000", "Lower it"),
        ("run -m target=mog10 time_limit=0", "number of seconds"),
        ("run -m target=mog10 time_limit=1h", "number of seconds"),
        ("run target=mog10 time_limit=5", "run -m"),
        ("run target=mog10 hydra/launcher=submitit_slurm", "run -m"),
        ("run -m target=mog10 hydra/launcher=submitit_slrum", "Did you mean 'submitit_slurm'"),
        ("run -m target=mog10 hydra/lancher=submitit_slurm", "only hydra/launcher"),
        ("run -m target=mog10 hydra.launcher.partition=a", "Add hydra/launcher"),
        (f"{SLURM}partiton=a", "Did you mean 'partition'"),
        (f"{SLURM}timeout_min=soon", "Cannot set hydra.launcher.timeout_min"),
        (f"{SLURM}timeout_min=1,2", "takes one value"),
        (f"{SLURM}timeout_min=0", "at least 1"),
        (f"{SLURM}nodes=2", "must be 1"),
        (f"{SLURM}signal_delay_s=3600", "as it starts"),
        (f"{SLURM}partition=a", "no sbatch"),
        ("reproduce device=gpu,cpu", "device="),
        ("reproduce chunk_size=0", "chunk_size="),
        ("run target=model.py", "model.py:my_name"),
        ("run target=modle.py:target", "no file modle.py"),
        ("run target=no_such.module:target", "no module no_such.module"),
        ("run target=model.py:traget", "Did you mean 'target'"),
        ("run target=model.py:target target.width=2", "takes no settings"),
        ("run target=model.py:make_target target.widht=2", "Did you mean 'width'"),
        ("run target=shapes/height.py:HEIGHT", "must give an nssbench.Target"),
        ("run target=broken.py:x", "'oops' (broken.py, line 2)"),
        ("run target=unparsable.py:f", "SyntaxError"),
        ("run target=model.py:target sampler=mine.py:probe sampler.fat=1", "Did you mean 'fate'"),
        ("reproduce study=mog1", "Did you mean 'mog10'"),
        ("reproduce profile=quik", "Did you mean 'quick'"),
        ("reproduce -m", "Only `run` sweeps"),
        ("report out=nowhere", "no stored runs"),
        ("list nsss", "Did you mean 'nss'"),
        ("list --config-dir data", "holds no configuration"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(command, message, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert cli.main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("target/mog10", "_target_: model.py:target", "named like a built-in target"),
        ("target/a", "width: [1", "Fix its YAML"),
        ("target/a", "- 1", "Fix its YAML"),
        ("target/a", "width: 1", "Add `_target_"),
        ("target/a", "defaults: [a]", "other files"),
        ("target/a", "_target_: nssbench.targets.nope", "Check the `_target_`"),
        ("target/a", "_target_: model.make_target\nwidth: ???", "Set that value"),
        ("study/a", "summary: nothing", "nothing to run"),
        ("study/a", "runs: {target: mog10}", "must list its cells"),
        ("study/a", "runs: [{target: mog10}]", "needs a target, a sampler"),
        ("study/a", "runs: [{target: mog10, sampler: nss, seed: 3}]", "Did you mean 'seeds'"),
        ("study/a", "runs: [{target: mog10, sampler: nss, seeds: [1, 2]}]", "Give a count"),
    ],
)
def test_bad_yaml_gets_one_line(project, file, text, message, capsys):
    write(project, {f"conf/{file}.yaml": text})
    command = ["reproduce", "study=a"] if file.startswith("study") else ["run", "target=a"]
    assert cli.main([*command, "--config-dir", "conf"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_run_is_reused_until_its_settings_code_or_data_change(project):
    out = project / "out, here"

    def log_z(*more):
        target = f"target={project}/model.py:make_target"
        assert cli.main(["run", target, "sampler=mine.py:probe", f"out={out}", *more]) == 0
        return nssbench.load_result(out).log_z

    assert log_z() == log_z() == -0.125
    write(project, {"broken.py": "", "data/other.txt": ""})
    assert (log_z(), calls()) == (-0.125, {"ok0": 1})
    write(project, {"shapes/height.py": "HEIGHT = 1.0\n"})
    assert log_z() == 0.875
    write(project, {"data/offset.txt": "2.0"})
    assert log_z() == 2.875
    write(project, {"model.py": FILES["model.py"].replace("offset +", "-offset +")})
    assert log_z() == -1.125
    write(project, {"mine.py": FILES["mine.py"].replace("0.5", "0.75")})
    assert log_z() == -1.28125
    assert log_z("target.width=0.5") == -2.125
    (out / "samples.npz").write_bytes(b"cut short")
    assert log_z("target.width=0.5") == -2.125
    kept = sorted(record["log_z"] for record in records(out / ".superseded"))
    assert kept == [-2.125, -1.28125, -1.125, -0.125, 0.875, 2.875]


def test_files_keep_their_own_neighbours_and_leave_jax_s_precision(project):
    wide = "import jax\njax.config.update('jax_enable_x64', True)\n"
    model = (
        FILES["model.py"]
        .replace("[-1.0, -1.0]", "-jnp.ones(2)")
        .replace("import nssbench", "import nssbench, jax.numpy as jnp")
    )
    write(project / "a", FILES | {"model.py": wide + model, "shapes/height.py": "HEIGHT = 1.0"})
    write(project / "b", FILES | {"model.py": model, "shapes/height.py": "HEIGHT = 2.0"})
    results = [nssbench.run(f"{name}/model.py:make_target", "mine.py:probe") for name in "ab"]
    found = [(result.log_z, result.environment["precision"]) for result in results]
    assert found == [(0.875, "float64"), (1.875, "float64")]
    assert not jax.enable_x64.value
    assert jax.numpy.ones(1).dtype == np.float32


def test_a_bare_report_takes_the_latest_results_but_never_the_published(capsys):
    assert cli.main(["report"]) == 2
    assert "Name a folder of runs with out=" in capsys.readouterr().err
    folders = ["sweep/a", "runs/b", "published/c"]
    write(Path("results"), {"published/.nssbench-published": ""})
    for age, folder in enumerate(folders):
        run = shutil.copytree(ROOT / "tests/data/run_v1", Path("results", folder))
        os.utime(run / "run.json", (age, age))
    assert cli.main(["report"]) == 0
    assert [*Path("results").rglob("index.html")] == [Path("results/runs/b/index.html")]
    Path("results/sweep/a/run.json").touch()
    assert cli.main(["report"]) == 0
    assert Path("results/sweep/index.html").exists()


def test_a_single_run_that_fails_says_why(capsys):
    assert cli.main(["run", *OWN, "sampler.fate=raises"]) == 1
    assert capsys.readouterr().err == "nssbench: KeyError: 'oops' (mine.py, line 8)\n"
    assert cli.main(["run", *OWN, "sampler.fate=diverges"]) == 1
    assert "not finite" in capsys.readouterr().err


@pytest.mark.slow
def test_failing_jobs_leave_the_others_and_only_they_are_tried_again(capsys):
    command = ["run", "-m", *OWN, "workers=1", "out=sweep"]
    assert cli.main([*command, "sampler.fate=ok,raises,exits,diverges,dies"]) == 1
    errors = capsys.readouterr().err
    assert all(cause in errors for cause in ("mine.py, line 8", "SystemExit", "not finite", "process died"))
    statuses = {record["settings"]["fate"]: record["status"] for record in records("sweep")}
    assert statuses == dict.fromkeys(["raises", "exits", "diverges", "dies"], "failed") | {"ok": "ok"}
    assert cli.main([*command, "sampler.fate=ok,diverges"]) == 1
    assert cli.main([*command, "sampler.fate=ok"]) == 0
    assert set(calls().values()) == {1}
    assert sorted(run["settings"]["fate"] for run in records("sweep") if run.get("error")) == [
        "dies",
        "exits",
        "raises",
    ]


@pytest.mark.slow
def test_an_interrupted_sweep_goes_on():
    command = ["run", "-m", *OWN, "seed=range(0,3)", "workers=1", "out=sweep"]
    # A shell starts a background job with SIGINT ignored.
    code = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('nssbench', run_name='__main__')"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code, *command],
        env=os.environ | {"HANG": "1"},
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            while not calls().get("ok1") and process.poll() is None:
                time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            # The pipe closes only once the worker has gone too.
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert cli.main(command) == 0
    assert calls() == {"ok0": 1, "ok1": 2, "ok2": 1}
    (folder,) = Path("sweep").glob("*seed2")
    direct = nssbench.run("model.py:target", "mine.py:probe", seed=2)
    assert np.array_equal(nssbench.load_result(folder).samples, direct.samples)


@pytest.mark.slow
def test_the_documented_yaml_runs_as_a_study(project, tmp_path, monkeypatch, capsys):
    blocks = re.findall(
        r"```yaml\n# DIR/(\S+)\n(.*?)```", (ROOT / "docs" / "configs.md").read_text(), re.DOTALL
    )
    write(project, dict(blocks))
    # One width, as each costs a compilation.
    write(project, {"study/widths.yaml": dict(blocks)["study/widths.yaml"].replace("0.1, ", "")})
    monkeypatch.chdir(tmp_path)
    command = ["reproduce", "--config-dir", str(project), "study=widths", "workers=1", "out=out"]
    assert cli.main(command) == 0
    runs = records("out/runs")
    assert [(run["seed"], run["settings"]["num_live"]) for run in runs] == [(0, 200), (1, 200)]
    for run in runs:
        assert run["log_z"] == pytest.approx(np.log(2 * np.pi * 0.3**2 / 4), abs=4 * run["log_z_error"])
        assert run["cores"] == available_cores()
    assert "Narrow peak" in Path("out/tables/widths.md").read_text()
    capsys.readouterr()
    assert cli.main(command) == 0
    assert "jobs" not in capsys.readouterr().err
    assert records("out/runs") == runs
    assert "narrow" not in catalog.names("target")


def test_a_missing_peer_is_an_error_in_a_run_and_a_marked_row_in_a_study(project, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "dynesty", None)
    # Workers take this process's search path.
    write(project, {"absent/dynesty.py": "raise ModuleNotFoundError(name='dynesty')"})
    monkeypatch.syspath_prepend(project / "absent")
    assert cli.main(["run", "target=model.py:target", "sampler=dynesty"]) == 2
    assert "peers extra" in capsys.readouterr().err
    write(project, {"study/a.yaml": "tables: [a]\nruns: [{target: 'model.py:target', sampler: dynesty}]"})
    assert cli.main(["reproduce", "--config-dir", ".", "study=a", "out=out"]) == 0
    assert [run["missing_package"] for run in records("out/runs")] == [True]
    assert "peers extra" in Path("out/tables/a.md").read_text()


def test_yaml_values_are_read_as_hydra_reads_them(project):
    write(project, {"target/a.yaml": "_target_: model.make_target\nwidth: 1e-3\ncopy: ${.width}"})
    with catalog.user_folder("."):
        assert catalog.choose("target", "a", {}).settings == {"width": 0.001, "copy": 0.001}
        assert Overrides(["target=a", "target.width=2"], RUN_KEYS).target().settings == {
            "width": 2,
            "copy": 2,
        }


def test_a_file_that_names_our_code_gets_the_defaults_that_it_lacks(project):
    factory = catalog.entry("sampler", "parallel_tempering").factory
    write(project, {"sampler/a.yaml": f"_target_: {factory}\nwidth: 1"})
    with catalog.user_folder("."):
        choice = catalog.choose("sampler", "a", {"num_chains": 2})
    original = catalog.choose("sampler", "parallel_tempering", {"num_chains": 2, "width": 1})
    assert (choice.settings, choice.about["label"]) == (original.settings, "a")


def test_a_tolerance_needs_no_prefix_in_a_sweep_or_a_study(project):
    specs = Overrides(["target=mog10", "tolerance=0.3,0.1"], RUN_KEYS).runs()
    assert [spec.sampler.settings["tolerance"] for spec in specs] == [0.3, 0.1]
    write(project, {"study/a.yaml": "runs: [{target: mog10, sampler: nss_plus, tolerance: [0.3, 0.1]}]"})
    with catalog.user_folder("."):
        assert studies.load_study("a", "paper").specs == specs


def test_a_budget_alone_does_not_mark_a_cell_as_reduced():
    study = studies.load_study("gp_ultranest", "large")
    assert any(job.options.max_seconds for job in study.specs)
    assert not any(cell.reduced for cell in study.manifest.cells)


def test_a_study_can_stay_out_of_the_default(project):
    runs = "runs: [{target: mog10, sampler: nss}]\n"
    write(project, {"study/usual.yaml": runs, "study/extra.yaml": runs + "default: false"})
    with catalog.user_folder("."):
        assert {"usual", "extra"} & set(studies.study_names(None)) == {"usual"}
        assert studies.study_names(["extra", "mog"]) == ["extra", "mog40"]


@pytest.mark.parametrize("profile", catalog.names("profile"))
def test_every_study_loads(profile):
    for name in catalog.names("study"):
        manifest = studies.load_study(name, profile).manifest
        assert manifest.cells or manifest.measurements
