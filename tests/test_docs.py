"""The commands, code and links of the README and the manual."""

import ast
import contextlib
import importlib
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import nssbench
from nssbench import cli
from nssbench.cli import report, rescore
from nssbench.runners.dispatch.dispatcher import Dispatcher
from nssbench.runners.jobs import RunJob
from nssbench.store.released import UNCODED

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
MODEL = """
import nssbench
from tensorflow_probability.substrates.jax import distributions as tfd

def make_target(width):
    return nssbench.Target(tfd.Uniform([-1.0, -1.0], 1.0), lambda x: -x @ x / width**2 / 2)
"""


def commands_in(text):
    """Those of two walk-throughs need their files, and have tests of their own."""
    code = "".join(re.findall(r"(?s)```.*?```", text))
    lines = re.findall(r"^nssbench (?!.*(?:results/compare|rings))(.*)", code, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


with_commands = pytest.mark.parametrize("page", [page for page, text in PAGES.items() if commands_in(text)])


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch, code_blocks):
    """The files that the pages take a reader to have."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for seed, name in enumerate(["my_draws", "seed0", "seed1"]):
        np.savez(name, samples=np.random.default_rng(seed).normal(0, 20, (50, 2)))
    Path("mine.py").write_text(code_blocks("docs/own_sampler.md", "python")[0])
    Path("spectrum.py").write_text(code_blocks("docs/tutorial_model.md", "python")[0])
    for block in code_blocks("docs/configs.md", "yaml"):
        path = Path(block.splitlines()[0].removeprefix("# "))
        path.parent.mkdir(parents=True)
        path.write_text(block)
    Path("DIR/model.py").write_text(MODEL)


class Accepted(BaseException):
    """The command has read its arguments, and would now start its work."""


@with_commands
def test_the_commands_are_accepted(page, monkeypatch):
    def accept(*arguments, **keywords):
        raise Accepted

    for owner, work in [(Dispatcher, "plan"), (RunJob, "execute"), (report, "write_reports")]:
        monkeypatch.setattr(owner, work, accept)
    monkeypatch.setattr(rescore, "run_folders", accept)
    # As on a cluster's login node.
    monkeypatch.setattr(shutil, "which", lambda name: name)
    for arguments in commands_in(PAGES[page]):
        with contextlib.suppress(Accepted):
            assert cli.main(arguments) == 0, arguments


@pytest.mark.slow
@with_commands
def test_the_commands_run(page):
    """`reproduce` runs at toy size and on the CPU, and Slurm is left to test_slurm.py."""
    for arguments in commands_in(PAGES[page]):
        if "hydra/launcher=submitit_slurm" not in arguments:
            on_cpu = [word for word in arguments if word != "device=gpu"]
            assert cli.main(on_cpu + ["profile=smoke"] * (arguments[0] == "reproduce")) == 0, arguments


def test_make_has_each_target_that_is_named_and_its_help_lists_them():
    makefile = (ROOT / "Makefile").read_text()
    targets = set(re.search(r"^\.PHONY: (.*)", makefile, re.MULTILINE)[1].split())
    assert set(re.findall(r'@echo "make (\S+)', makefile)) == targets - {"help"}
    named = {name for text in PAGES.values() for name in re.findall(r"(?m)(?:^|`)make ([\w-]+)", text)}
    assert {"reproduce", "test"} <= named <= targets


def test_the_readme_s_example_finds_the_evidence(run_examples):
    result = run_examples("README.md")["result"]
    truth = 5 * (stats.norm.logpdf(1, 0, np.sqrt(1.01)) + np.log(2 * np.pi * 0.01) / 2)
    assert result.log_z == pytest.approx(truth, abs=4 * result.log_z_error)


def test_the_walk_through_of_a_model_finds_and_prints_both_evidences(run_examples):
    names = run_examples("docs/tutorial_model.md")
    # The level is integrated exactly, and the height and the centre by the midpoint rule.
    noise = stats.multivariate_normal(np.ones(60), 1 + names["noise"] ** 2 * np.eye(60))
    heights, centres = np.arange(0.005, 2, 0.01), np.arange(0.025, 10, 0.05)
    lines = heights[:, None, None] * np.exp(-2 * (names["channels"] - centres[:, None]) ** 2)
    masses = stats.halfnorm.pdf(heights)[:, None] * 0.01 / len(centres)
    line = special.logsumexp(noise.logpdf(names["counts"] - lines), b=masses)
    flat = noise.logpdf(names["counts"])

    result, second = names["result"], names["ranking"].loc["flat"]
    assert result.warnings == [] and second.error < 0.02
    assert result.log_z == pytest.approx(line, abs=4 * result.log_z_error)
    assert second.log_bayes_factor == pytest.approx(flat - line, abs=4 * second.error)
    printed = re.search(r"ln Z = (\d\S+) ± (\S+)", PAGES["docs/tutorial_model.md"])
    assert float(printed[1]) == pytest.approx(line, abs=4 * float(printed[2]))


def test_the_example_of_new_data_finds_each_evidence_and_compiles_once(run_examples):
    names = run_examples("docs/fast_starts.md")
    for observed, result in zip(names["data_sets"], names["results"], strict=True):
        truth = stats.multivariate_normal.logpdf(observed, cov=1 + np.eye(20)) + 10 * np.log(2 * np.pi)
        assert result.log_z == pytest.approx(truth, abs=4 * result.log_z_error)
    assert [result.seconds.compile for result in names["results"][1:]] == [0, 0]


def test_the_example_of_a_checkpoint_ends_as_an_unbroken_run(run_examples):
    names = run_examples("docs/long_runs.md")
    assert (names["partial"].status, names["whole"].status) == ("budget", "ok")
    assert names["whole"].log_z == nssbench.run(names["target"], "nss").log_z


def test_the_example_of_many_seeds_finds_the_evidence(run_examples):
    results = run_examples("docs/gpu.md")["results"]
    error = results[0].log_z_error / np.sqrt(len(results))
    truth = nssbench.load_target("mog40").truth.log_z
    assert np.mean([result.log_z for result in results]) == pytest.approx(truth, abs=4 * error)


def test_the_example_of_merging_finds_the_tempered_evidence(run_examples):
    names = run_examples("docs/samplers.md")
    # Each of the two factors is a normal density of variance 0.02, up to its constant.
    truth = 2 * (stats.norm.logpdf(0, 0, np.sqrt(1.02)) + np.log(2 * np.pi * 0.02) / 2)
    assert names["log_z"] == pytest.approx(truth, abs=4 * names["error"])


def test_the_example_of_scoring_finds_the_evidence(run_examples):
    proposal = stats.multivariate_normal(cov=30**2 * np.eye(2))
    draws = proposal.rvs(20_000, random_state=0)
    given = {"nssbench": nssbench, "draws": draws, "log_q": proposal.logpdf(draws)}
    result = run_examples("docs/compare.md", **given)["result"]
    assert result.log_z == pytest.approx(0, abs=4 * result.log_z_error)


def test_the_example_of_reading_a_result_finds_the_bayes_factor(run_examples):
    names = run_examples("docs/results.md")
    designs = [np.vander(names["times"], size) for size in (2, 3)]
    line, parabola = (
        stats.multivariate_normal.logpdf(names["heights"], cov=each @ each.T + 0.04 * np.eye(20))
        for each in designs
    )
    found = names["ranking"].loc["parabola"]
    assert found.log_bayes_factor == pytest.approx(parabola - line, abs=4 * found.error)
    mean, covariance = designs[0].sum(axis=1) / 2, designs[0] @ designs[0].T / 4 + 0.04 * np.eye(20)
    exact, narrow = stats.multivariate_normal.logpdf(names["heights"], mean, covariance), names["narrow"]
    assert (narrow.log_z, narrow.warnings) == (pytest.approx(exact, abs=4 * narrow.log_z_error), [])


def test_the_example_of_a_costly_likelihood_meets_its_tolerance(run_examples):
    names = run_examples("docs/costly_likelihoods.md")
    result, times = names["result"], names["times"]
    truth = stats.multivariate_normal.logpdf(names["heights"], cov=np.outer(times, times) + 1 + np.eye(3))
    assert result.log_z_error <= 0.1
    assert result.log_z == pytest.approx(truth, abs=4 * result.log_z_error)


def test_the_walk_throughs_script_finds_the_shown_lines_whose_numbers_have_changed():
    stale_lines = runpy.run_path(str(ROOT / "scripts/walk_throughs.py"))["stale_lines"]
    page = "Of 7 seeds:\n```text\nln Z = -1.25\nESS 4e3\n```\n| NSS | 0.5 |\n| SMC | 0.25 |\n"
    assert stale_lines(page, "ln Z = 1.25, ESS 4e3, 0.5") == ["ln Z = -1.25", "| SMC | 0.25 |"]


def test_the_example_of_hints_and_exchangeable_blocks_finds_the_evidence(run_examples):
    result = run_examples("docs/nss_plus.md")["result"]
    exact = np.log(2 * np.pi / 50) + stats.norm.logpdf([-1, 2], 0, np.hypot(3, 0.1)).sum()
    assert (result.log_z, result.diagnostics["copies"]) == (
        pytest.approx(exact, abs=4 * result.log_z_error),
        2,
    )


def test_every_page_with_code_has_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    for page, text in PAGES.items():
        assert "```python" not in text or f'run_examples("{page}"' in tests, page


def warning_codes(path):
    """The codes that a module gives to `Notice`, or to a `_warn` of its own, as text or as a constant."""
    nodes = list(ast.walk(ast.parse(path.read_bytes())))
    module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        position = {"Notice": 0, "_warn": 1}.get(ast.unparse(call.func))
        match None if position is None else call.args[position]:
            case ast.Constant(code):
                yield code
            case ast.Name(name) if name.isupper():
                yield getattr(importlib.import_module(module), name)


def test_the_page_of_warnings_lists_every_code_and_no_other():
    codes = {code for path in ROOT.glob("nssbench/**/*.py") for code in warning_codes(path)}
    cells = re.findall(r"^\| (`.*?`) \|", PAGES["docs/diagnostics.md"], re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(cells))) == codes - {UNCODED}


def test_the_api_reference_has_every_public_name():
    assert set(re.findall(r"^::: nssbench\.(\w+)$", PAGES["docs/api.md"], re.MULTILINE)) == {
        *nssbench.__all__
    }


def anchors(text):
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", text), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere_and_the_readme_and_the_menu_link_to_the_page(page):
    assert page == "README.md" or f"]({page})" in PAGES["README.md"]
    assert page == "README.md" or f": {Path(page).name}\n" in (ROOT / "mkdocs.yml").read_text()
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT / page).parent / name if name else ROOT / page
        assert path.exists(), name
        assert not anchor or anchor in anchors(path.read_text(encoding="utf-8")), f"{name}#{anchor}"
