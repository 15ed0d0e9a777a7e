"""The results in results/published, and the script that puts them there."""

import csv
import json
import re
import runpy
import shutil
from pathlib import Path
from urllib.parse import unquote

import pytest
from matplotlib.figure import Figure

from nssbench import cli
from nssbench.config import studies
from nssbench.reports.paper.claims import claims
from nssbench.reports.paper.summary import examine
from nssbench.reports.report import study_tables
from nssbench.store.files import PUBLISHED_FILE, packed_files, read_json, write_json, write_records
from nssbench.store.runs import load_run, run_folders
from nssbench.store.studies import load_studies, load_study

ROOT = Path(__file__).parents[2]
PUBLISHED = ROOT / "results/published"
SCRIPT = runpy.run_path(str(ROOT / "scripts/publish.py"))
RECORD = json.loads((ROOT / "tests/data/run_v1/run.json").read_bytes())


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_a_copy_has_no_samples_and_replaces_only_an_earlier_copy(tmp_path, monkeypatch):
    def refused(cause, source, destination):
        with pytest.raises(SystemExit, match=cause):
            SCRIPT["publish"]([source], destination)

    source, copy = tmp_path / "large", tmp_path / "published"
    manifest = studies.load_study("ns", "large").manifest
    (run,) = manifest.cells[0].folders
    shutil.copytree(ROOT / "tests/data/run_v1", source / run)
    refused("holds no reproduction", source, copy)
    manifest.save(source)
    SCRIPT["publish"]([source], copy)
    first = files(copy)
    reports = {"index.html", "figures/ns.pdf", "figures/ns.png", "studies/ns.json"}
    assert first == reports | {"runs/records.jsonl", PUBLISHED_FILE}
    assert load_run(copy / run).record == load_run(source / run).record

    refused("not an earlier copy", copy, source)
    shutil.copytree(source / run, source / "runs/of_older_settings")
    refused("No study asks for 1 run", source, copy)
    shutil.rmtree(source / "runs/of_older_settings")
    monkeypatch.setitem(SCRIPT["publish"].__globals__, "MAX_BYTES", 1000)
    refused("Publish fewer runs", source, copy)
    assert files(copy) == first


def test_a_packed_folder_gives_the_tables_of_its_loose_records_and_a_damaged_line_loses_one_run(tmp_path):
    loose, packed = store_machine(tmp_path / "loose", "cpu", 2, ["gp"]), tmp_path / "packed"
    shutil.copytree(loose / "studies", packed / "studies")
    write_records(packed / "runs", SCRIPT["records_of"](loose))
    for out in (loose, packed):
        assert cli.main(["report", f"out={out}"]) == cli.main(["table", f"out={out}", "figure=false"]) == 0
    for name in ("runs", "gp", "main"):
        first, second = ((out / f"tables/{name}.csv").read_text() for out in (loose, packed))
        assert first.replace("loose", "packed") == second
    records = packed / "runs/records.jsonl"
    records.write_bytes(records.read_bytes()[20:] + b'[1]\n{"file": "../run.json", "format_version": 1}\n')
    assert [each.name for each in run_folders(packed)] == [each.name for each in run_folders(loose)][1:]


def store_machine(out, device, seconds, names):
    """The studies with made-up runs, in which each peer takes `seconds` and NSS takes one."""
    for name in names:
        manifest = studies.load_study(name, "paper").manifest
        manifest.model_copy(update={"figures": ["accuracy"] * (name == "gp_ultranest")}).save(out)
        for plan in manifest.cells:
            for seed, folder in enumerate(plan.folders):
                record = {"target": plan.target, "sampler": plan.sampler, "group": plan.sampler, "seed": seed}
                record |= {"seconds": {"sampling": 1 if plan.sampler == "nss" else seconds}}
                write_json(
                    out / folder / "run.json", RECORD | record | {"device": device, "device_name": "Z/1"}
                )
    return out


def test_machines_merge_into_one_copy_in_which_the_last_gets_the_verdicts(tmp_path, monkeypatch):
    monkeypatch.setattr("nssbench.reports.figures.cost.error_against_cost", lambda study: Figure((1, 1)))
    cpu = store_machine(tmp_path / "a", "cpu", 2, ["gp_ultranest", "gp"])
    gpu = store_machine(tmp_path / "b", "gpu", 50, ["gp_ultranest"])
    before, copy = files(tmp_path), tmp_path / "published"
    SCRIPT["publish"]([cpu, gpu], copy)
    assert {name for name in files(tmp_path) if not name.startswith("published")} == before
    assert len(run_folders(copy)) == len(run_folders(cpu)) + len(run_folders(gpu))
    assert not any(path.is_symlink() for path in copy.rglob("*"))
    assert {"figures/accuracy.png", "figures/accuracy-cpu-z-1.png"} < files(copy)
    for label, device, seconds in [
        ("gp_ultranest", "GPU", 50),
        ("gp_ultranest-cpu-z-1", "CPU", 2),
        ("gp", "CPU", 2),
    ]:
        with (copy / f"tables/{label}.csv").open(encoding="utf-8") as file:
            *_, last = csv.DictReader(file)
        assert (last["device"][:3], float(last["sampling_seconds"])) == (device, seconds)
    summary = (copy / "summary.md").read_text(encoding="utf-8")
    assert re.search(r"ten times as fast.*\| 50× against .*\| agrees \|", summary)
    page = (copy / "index.html").read_text(encoding="utf-8")
    assert re.findall(r"<b>Run on (\w+)", page) == ["CPU", "GPU", "CPU"]
    assert {unquote(link) for link in re.findall(r'(?:href|src)="([^"#]+)"', page)} <= files(copy)


def merged_evidences(out):
    with (out / "tables/dimension_scaling.csv").open(encoding="utf-8") as file:
        return [float(line["log_z"]) for line in csv.DictReader(file) if line["method"] == "NSS*"]


def test_a_published_copy_takes_other_machines_runs_and_keeps_what_needed_its_samples(tmp_path):
    def asked_for(out):
        folders = {each for s in load_studies(out).values() for c in s.cells for each in c.plan.folders}
        return [path for path in packed_files(PUBLISHED / "runs") if f"runs/{Path(path).parent}" in folders]

    def subset(name, studies):
        out = tmp_path / name
        shutil.copytree(PUBLISHED / "figures", out / "figures")
        for study in (load_study(PUBLISHED, each) for each in studies):
            study.manifest.save(out)
        write_records(out / "runs", {path: read_json(PUBLISHED / "runs" / path) for path in asked_for(out)})
        SCRIPT["mark"](out)
        return out

    copy = subset("copy", ["ns", "dimension_scaling"])
    (tmp_path / "leaderboard").mkdir()
    (tmp_path / "leaderboard/index.html").touch()
    for other in ("second", "third"):
        SCRIPT["publish"]([copy, subset(other, ["ns"])], copy)
    machine = SCRIPT["device_name"](load_study(PUBLISHED, "ns").runs)
    names = ["ns", f"ns-{machine}", f"ns-{machine}-2"]
    assert set(load_studies(copy)) == {"dimension_scaling", *names}
    assert all(study.runs for study in load_studies(copy).values())
    for name in names:
        assert (copy / f"figures/{name}.png").read_bytes() == (PUBLISHED / "figures/ns.png").read_bytes()
    page = (copy / "index.html").read_text(encoding="utf-8")
    assert "out of date" not in page and 'href="../leaderboard/index.html"' in page
    assert not list(copy.glob("tables/runs.*"))
    assert merged_evidences(copy) == merged_evidences(PUBLISHED) != []


def test_a_claim_does_not_count_the_same_seeds_of_two_machines_twice(tmp_path):
    sources = [
        store_machine(tmp_path / device, device, 1, [name])
        for device, name in [("cpu", "mog10"), ("gpu", "synthetic")]
    ]
    SCRIPT["merge"](sources, tmp_path / "merged")
    finding = examine(claims()[0], load_studies(tmp_path / "merged"))
    runs = [run.record for cell in finding.cells for run in cell.runs if run.record.sampler == "nss"]
    assert [(record.device, record.seed) for record in runs] == [("gpu", seed) for seed in range(5)]


@pytest.mark.parametrize(
    "command", ["report", "reproduce profile=smoke study=ns", "run target=mog40", "run -m target=mog40"]
)
def test_no_command_writes_in_a_published_copy(command, tmp_path, capsys):
    copy = tmp_path / "copy"
    shutil.copytree(ROOT / "tests/data/run_v1", copy / "runs/one")
    shutil.copy(PUBLISHED / PUBLISHED_FILE, copy)
    before = files(copy)
    for out in (copy, copy / "runs/one"):
        assert cli.main([*command.split(), f"out={out}"]) == 2
        assert "published copy" in capsys.readouterr().err
    assert files(copy) == before


@pytest.mark.parametrize("name", studies.study_names(None))
def test_a_published_study_is_whole_and_its_numbers_follow_from_its_records(name):
    study = load_study(PUBLISHED, name)
    assert study.manifest.profile == "large"
    for cell in study.cells:
        assert sum(run.record.has_result for run in cell.runs) == len(cell.plan.folders)
    assert sum(bool(record.values) for _, record in study.measurements) == len(study.manifest.measurements)
    assert all((PUBLISHED / f"figures/{label}.png").exists() for label in study.manifest.figures)
    for table in study_tables(study):
        table_keys = {key for column in table.columns for key in (column.key, f"{column.key}_sd")} - {"seeds"}
        with (PUBLISHED / f"tables/{table.label}.csv").open(encoding="utf-8") as file:
            for line, record in zip(csv.DictReader(file), table.records(), strict=True):
                numbers = {key: value for key, value in record.items() if isinstance(value, float)}
                assert numbers.keys() >= {key for key in table_keys if line.get(key)}
                assert {key: float(line[key]) for key in numbers} == pytest.approx(numbers)


def test_the_published_verdicts_follow_from_the_records():
    lines = (PUBLISHED / "summary.md").read_text(encoding="utf-8").splitlines()
    shown = [line.split(" | ")[-2] for line in lines if line.startswith("| ")][2 : 2 + len(claims())]
    published = load_studies(PUBLISHED)
    for verdict, claim in zip(shown, claims(), strict=True):
        assert verdict == examine(claim, published).verdict


def test_the_published_copy_is_small_and_has_all_that_its_page_links_to():
    names = files(PUBLISHED)
    assert sum((PUBLISHED / name).stat().st_size for name in names) <= SCRIPT["MAX_BYTES"]
    assert not [name for name in names if name.endswith((".npz", ".zip"))]
    page = (PUBLISHED / "index.html").read_text(encoding="utf-8")
    links = {unquote(link) for link in re.findall(r'(?:href|src)="([^"#]+)', page)}
    assert len(links) > 50 and all((PUBLISHED / link).is_file() for link in links)
    assert {"../leaderboard/index.html", "../call_race/README.md", "../../docs/differences.md"} < links
