"""No command replaces a file that it did not write, or one that has been edited since."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nssbench import Result, UsageError, cli, load_result
from nssbench.config import studies
from nssbench.store import runs as store
from nssbench.store.files import PUBLISHED_FILE, atomic_file, output_file, write_text
from nssbench.store.records import RunHeader

ROOT = Path(__file__).parents[2]
RELEASED_RUN = ROOT / "tests/data/run_v1"
RELEASED_REPORTS = ROOT / "tests/data/reports_0.2.0"
HEADER = RunHeader(target="disc", sampler="one", seed=0, fingerprint="a")
RESULT = Result(np.zeros((4, 2)), np.full(4, -np.log(4)), 4.0, -3.25, 0.125)
SAMPLER = """
from pathlib import Path

def sample(problem, seed):
    Path("sampled").touch()
    return problem.sample_prior(5, seed)
"""
RUN = "run target=mog40 sampler=mine.py:sample"
STUDY = "reproduce profile=smoke study=mog10,constrained_stats"


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(SAMPLER)
    Path("out").mkdir()
    return Path("out")


def contents(folder):
    return {
        path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"
    }


@pytest.mark.parametrize("kind", ["file", "link", "broken link", "folder"])
@pytest.mark.parametrize(
    ("command", "name"),
    [
        (RUN, "samples.npz"),
        (RUN, "run.json"),
        (f"{RUN} -m", "index.html"),
        (f"{RUN} -m", "tables/runs.csv"),
        (STUDY, "summary.md"),
        (STUDY, "studies/mog10.json"),
        (STUDY, "tables/mog10.tex"),
        (STUDY, "comparisons/mog10.md"),
        (STUDY, "figures/walk_length.pdf"),
        ("report", "index.html"),
        ("table", "tables/main.tex"),
        ("table", "tables/main.md"),
        ("export target=mog40", "target.npz"),
        ("export target=mog40", "target.json"),
    ],
)
def test_a_users_file_is_refused_by_name_before_any_sampling(command, name, kind, out, capsys):
    shutil.copytree(RELEASED_RUN, out / "stored")
    path, elsewhere = out / name, Path("elsewhere").absolute()
    path.parent.mkdir(exist_ok=True)
    if kind == "folder":
        path.mkdir()
    elif kind != "file":
        path.symlink_to(elsewhere)
    if kind in ("file", "link"):
        path.write_text("# Mine")
    before = contents(Path())
    assert cli.main([*command.split(), "out=out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{path} was not written by nssbench" in line and "Move or delete it" in line
    assert contents(Path()) == before and path.is_symlink() == ("link" in kind)


def test_our_table_is_replaced_until_it_is_edited(out, capsys):
    shutil.copytree(RELEASED_RUN, out / "stored")
    table = out / "tables/main.tex"
    assert cli.main(["table", "out=out", "metrics=absolute_error"]) == 0
    first = table.read_bytes()
    assert cli.main(["table", "out=out", "metrics=likelihood_evals"]) == 0
    assert table.read_bytes() != first and not list(out.rglob(".superseded"))
    table.write_bytes(first + b"% My remark.")
    before = contents(out)
    assert cli.main(["table", "out=out"]) == 2
    assert f"{table} has been changed" in capsys.readouterr().err
    assert contents(out) == before
    table.unlink()
    assert cli.main(["table", "out=out"]) == 0


def test_a_figure_that_the_results_decide_on_spares_a_users_file(out, capsys):
    shutil.copytree(RELEASED_RUN, out, dirs_exist_ok=True)
    (out / "figures").mkdir()
    for name in ("corner.png", "evidence.png"):
        (out / "figures" / name).write_text("Mine")
    assert cli.main(["report", "out=out"]) == 0
    assert "corner.png was not written by nssbench" in capsys.readouterr().out
    assert set(contents(out / "figures").values()) == {b"Mine"}


def test_a_releases_reports_are_replaced_and_kept_as_they_may_have_been_edited(out):
    shutil.copytree(RELEASED_REPORTS, out, dirs_exist_ok=True)
    before = contents(out)
    for path in sorted(before):
        with output_file(path, out) as file:
            file.write(b"new")
    assert {path.read_bytes() for path in before} == {b"new"}
    assert set(contents(out).values()) >= set(before.values())
    with pytest.raises(UsageError, match="not written by nssbench"):
        (out / "tables/main.tex").write_text("\\begin{table}\\end{table}")
        write_text(out / "tables/main.tex", "new", out)


@pytest.mark.parametrize("step", ["os.fsync", "pathlib.Path.replace"])
def test_what_a_killed_writer_leaves_is_still_ours(step, out):
    write_text(out / "page.txt", "first")
    code = (
        "import os, pathlib; from nssbench.store.files import write_text\n"
        f"step = {step}; {step} = lambda *arguments: (step(*arguments), os._exit(9))\n"
        "write_text(pathlib.Path('out/page.txt'), 'second')"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 9
    write_text(out / "page.txt", "third")
    assert (out / "page.txt").read_text() == "third"


def test_our_samples_without_their_record_are_replaced_and_the_users_in_their_place_are_not(out):
    store.save_run(out, HEADER, RESULT)
    (out / "run.json").unlink()
    store.make_room(out, HEADER)
    store.save_run(out, HEADER, RESULT)
    assert not (out / ".superseded").exists()
    np.savez(out / "samples.npz", samples=[1.0])
    other = HEADER.model_copy(update={"fingerprint": "b"})
    for _ in ("with our record", "without"):
        with pytest.raises(UsageError, match=r"samples\.npz has been changed"):
            store.make_room(out, other)
        (out / "run.json").unlink(missing_ok=True)


def test_a_failed_job_does_not_vouch_for_the_samples_beside_it(out):
    store.save_failure(out, HEADER, "Killed.")
    np.savez(out / "samples.npz", samples=[1.0])
    with pytest.raises(UsageError, match=r"samples\.npz was not written"):
        store.make_room(out, HEADER)


def test_an_edited_record_is_kept(out):
    store.save_run(out, HEADER, RESULT)
    edited = (out / "run.json").read_text().replace('"seed"', '"note": "Mine", "seed"')
    (out / "run.json").write_text(edited)
    store.save_run(out, HEADER, RESULT)
    assert [path.read_text() for path in out.glob(".superseded/*/run.json")] == [edited]


def test_a_file_that_came_during_the_run_costs_neither_itself_nor_the_run(out, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    users = {out / name: b"Mine" for name in ("samples.npz", ".lock", ".samples.npz.mine.partial")}
    for path, content in users.items():
        path.write_bytes(content)
    with pytest.raises(UsageError, match=r"samples\.npz was not written.*ln Z -3.25") as raised:
        store.save_run(out, HEADER, RESULT)
    (rescued,) = tmp_path.glob("nssbench-run-*")
    assert str(rescued) in str(raised.value) and load_result(rescued).log_z == -3.25
    (out / "samples.npz").rename(out / "moved")
    store.save_run(out, HEADER, RESULT)
    assert [path.read_bytes() for path in [out / "moved", *list(users)[1:]]] == [b"Mine"] * 3


def test_a_checkpoint_that_is_named_by_a_link_leaves_the_link(out):
    (out / "link.zip").symlink_to("scratch.zip")
    with atomic_file(out / "link.zip") as file:
        file.write(b"saved")
    assert os.readlink(out / "link.zip") == "scratch.zip" and (out / "scratch.zip").read_bytes() == b"saved"


def test_publishing_again_loses_nothing_that_was_put_in_the_copy(out):
    publish, copy = runpy.run_path(str(ROOT / "scripts/publish.py"))["publish"], Path("copy")
    manifest = studies.load_study("ns", "large").manifest
    shutil.copytree(RELEASED_RUN, out / manifest.cells[0].folders[0])
    manifest.save(out)
    publish([out], copy)
    publish([out], copy)
    assert list(Path().glob("copy*")) == [copy]
    for name in ("notes.txt", "index.html"):
        (copy / name).write_text("Mine")
        with pytest.raises(UsageError, match=name):
            publish([out], copy)
        assert (copy / name).read_text() == "Mine"
        (copy / name).unlink()

    # A release's marker lists nothing, and its copy has no packed records.
    shutil.rmtree(copy / "runs")
    shutil.rmtree(copy / "figures")
    (copy / PUBLISHED_FILE).write_text("This copy has no samples.\n")
    edited = (RELEASED_REPORTS / "index.html").read_bytes() + b"<!-- Mine -->"
    (copy / "index.html").write_bytes(edited)
    publish([out], copy)
    assert Path("copy.superseded/index.html").read_bytes() == edited != (copy / "index.html").read_bytes()
