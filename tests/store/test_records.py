"""The typed records, and the folder of a run."""

import errno
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nssbench import Result, UsageError, load_result
from nssbench.notices import Notice
from nssbench.store import runs as store
from nssbench.store.files import as_json, packed_files, read_json
from nssbench.store.records import MeasurementHeader, MeasurementRecord, RunHeader, RunRecord
from nssbench.store.released import UNCODED
from nssbench.store.studies import CellPlan, Manifest, load_study

ROOT = Path(__file__).parents[2]
VERSION_1 = ROOT / "tests" / "data" / "run_v1"
# Records of release 0.1.0, which between them have every key and warning that its published runs had.
RELEASED = ROOT / "tests" / "data" / "records_v1"
PUBLISHED = ROOT / "results" / "published"
RECORD = json.loads((VERSION_1 / "run.json").read_text())
HEADER = RunHeader(target="disc", sampler="one", seed=0, fingerprint="a")


def make_result(log_z=-3.25, **fields):
    samples = np.random.default_rng(0).normal(size=(2000, 2))
    return Result(samples, np.full(2000, -np.log(2000)), 2000.0, log_z, 0.125, **fields)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "run")


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("runs/*/run.json", RunRecord),
        ("runs/*/measurement.json", MeasurementRecord),
        ("studies/*.json", Manifest),
    ],
)
@pytest.mark.parametrize("folder", [RELEASED, PUBLISHED], ids=["released", "published"])
def test_stored_records_open_whole(folder, pattern, kind):
    packed = (folder / "runs" / name for name in packed_files(folder / "runs"))
    paths = [*folder.glob(pattern), *(path for path in packed if path.match(pattern))]
    assert paths
    for path in paths:
        stored, record = read_json(path), kind.read(path)
        assert as_json(record.stated() | {"format_version": 1}).items() >= stored.items()
        assert not record.model_extra
        assert UNCODED not in record.stated().get("warning_codes", [])


def test_the_kind_of_a_released_record_is_stated_on_reading():
    assert RunRecord(**RECORD).kind == "run"
    scored = RunRecord(**RECORD | {"samples_digest": "ab", "target": "model.py:line"})
    assert (scored.kind, scored.is_users_target) == ("scored", True)


def test_a_result_comes_back_with_its_codes_and_with_keys_that_the_record_does_not_know(tmp_path):
    environment = {"device": "gpu", "shared_by": 8, "driver": "560"}
    warnings = [Notice("my_doubt", "Dropped 3 modes."), "Bare text."]
    result = make_result(warnings=warnings, environment=environment, metrics={"mmd": np.float32("inf")})
    run = store.save_run(tmp_path, HEADER, result)
    back = load_result(tmp_path)
    assert run == store.load_run(tmp_path)
    assert (back.warnings, back.environment, back.metrics) == (warnings, environment, {"mmd": None})
    assert [warning.code for warning in back.warnings] == ["my_doubt", UNCODED]
    keys = json.loads((tmp_path / "run.json").read_text())
    assert keys["kind"] == "run" and not keys.keys() & {"error", "samples_digest"}


def test_a_newer_version_is_refused(folder):
    (folder / "run.json").write_text(json.dumps(RECORD | {"format_version": 2}))
    with pytest.raises(UsageError, match="Upgrade nssbench"):
        load_result(folder)


@pytest.mark.parametrize("name", ["run.json", "samples.npz"])
def test_a_file_that_was_cut_short_is_no_result(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:-30])
    with pytest.raises(UsageError, match=f"no finished run.*{name} is"):
        load_result(folder)


@given(st.floats(0, 1), st.integers(64, 4096))
def test_samples_with_a_zeroed_stretch_are_never_reused(tmp_path_factory, place, length):
    folder = tmp_path_factory.mktemp("damaged")
    store.save_run(folder, HEADER, make_result())
    assert store.is_stored(folder, HEADER)
    content = bytearray((folder / "samples.npz").read_bytes())
    start = int(place * (len(content) - length))
    content[start : start + length] = bytes(length)
    (folder / "samples.npz").write_bytes(content)
    assert not store.is_stored(folder, HEADER)
    with pytest.raises(UsageError, match=r"samples.npz is damaged.*Repeat the command"):
        load_result(folder)


def test_two_samplers_that_finish_in_one_folder_are_both_kept_and_that_is_said(tmp_path, capsys):
    headers = [HEADER, HEADER.model_copy(update={"sampler": "two", "fingerprint": "b"})]
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda header: store.save_run(tmp_path, header, make_result()), headers))
    last, first = store.load_runs(store.run_folders(tmp_path))
    assert {first.record.sampler, last.record.sampler} == {"one", "two"}
    assert f"{first.record.sampler} on disc. It is now in {first.folder}" in capsys.readouterr().err


def test_a_failure_replaces_no_result(tmp_path):
    header = MeasurementHeader(measurement="walk_lengths", fingerprint="a")
    store.save_failure(tmp_path, header, "Killed.")
    assert not store.is_stored(tmp_path, header)
    store.save_measurement(tmp_path, header, {"counts": np.arange(2)})
    store.save_failure(tmp_path, header, "Killed.")
    assert store.is_stored(tmp_path, header)
    assert MeasurementRecord.read(tmp_path / "measurement.json").values == {"counts": [0, 1]}


@pytest.mark.parametrize("has_other_disk", [True, False])
def test_a_full_disk_loses_neither_the_numbers_nor_the_earlier_result(folder, monkeypatch, has_other_disk):
    def save(file, savez=np.savez, **arrays):
        if folder in Path(file.name).parents or not has_other_disk:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", save)
    monkeypatch.setattr(tempfile, "tempdir", str(folder.parent))
    with pytest.raises(UsageError, match=r"No space left.*ln Z -3.25, its error 0.125") as raised:
        store.save_run(folder, HEADER, make_result())
    (earlier,) = folder.glob("earlier-*")
    assert {path.name for path in folder.iterdir()} <= {".nssbench-run.lock", earlier.name}
    assert load_result(earlier).log_z == RECORD["log_z"]
    rescued = [path.parent for path in folder.parent.glob("nssbench-run-*/run.json")]
    assert [load_result(path).log_z for path in rescued if str(path) in str(raised.value)] == (
        [-3.25] * has_other_disk
    )


def test_a_studys_cell_leaves_out_seeds_of_other_code(tmp_path):
    for seed, code in enumerate(["new", "new", "old"]):
        header = HEADER.model_copy(update={"seed": seed, "code_digest": code})
        store.save_run(tmp_path / str(seed), header, make_result())
    plan = CellPlan(target="disc", sampler="one", seeds=3, folders=["0", "1", "2"])
    Manifest(study="mine", summary="", profile="paper", cells=[plan]).save(tmp_path)
    (cell,) = load_study(tmp_path, "mine").cells
    assert ([run.record.seed for run in cell.runs], cell.outdated, cell.plan.seeds) == ([0, 1], 1, 3)
