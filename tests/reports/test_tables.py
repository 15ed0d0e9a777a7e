"""Tables, from small records that the tests store themselves."""

import csv
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nssbench.config import studies
from nssbench.errors import UsageError
from nssbench.reports.caveats import warnings_of
from nssbench.reports.estimates import Estimate, show_nats, show_score, significant
from nssbench.reports.paper.tables import LAYOUTS
from nssbench.reports.report import write_reports, write_study_tables
from nssbench.reports.tables import escape
from nssbench.reports.tables.run_summary import summarise_run
from nssbench.store.files import write_json
from nssbench.store.records import RunRecord
from nssbench.store.runs import Run

AWKWARD = "=1+1 | *a* [b](c) <i> $x^2$ 100% #_{}~ \\input &amp; é λ 漢\n\x1b[2J"
WARNING = "Ranks are uneven."
SCATTER = "the seeds scatter more than their error bars allow"


def store(folder, seed=0, sampler="nss", target="mog10", **changes):
    record = {
        "target": target,
        "sampler": sampler,
        "group": f"{target}-{sampler}-{changes.get('settings')}",
        "labels": {"target": target, "sampler": sampler},
        "settings": {"num_live": 1000},
        "seed": seed,
        "status": "ok",
        "warnings": [],
        "log_z": -10.0 - seed,
        "log_z_error": 0.25,
        "ess": 500.0,
        "likelihood_evals": 5000,
        "seconds": {"compile": 0.0 if seed else 7.0, "sampling": 2.0},
        "diagnostics": {"slice_steps": 1000},
        "metrics": {"mmd": 0.5, "mmd_paper": 0.25},
        "floor": {"mmd": 0.01 * (1 + seed), "mmd_paper": 0.02 * (1 + seed)},
        "truth": {"log_z": -12.0, "error": 0.0},
        "device": "cpu",
        "device_name": "Test CPU",
        "cores": [0, 1],
        "precision": "float32",
    }
    write_json(folder / "run.json", record | changes)


def store_study(out, name, profile="paper", change=lambda plan, seed: {}, figures=False):
    """The real study's manifest, with made-up runs. `change` gives a record's changes, or None to omit it."""
    manifest = studies.load_study(name, profile).manifest
    manifest.model_copy(update={} if figures else {"figures": []}).save(out)
    for plan in manifest.cells:
        for seed, folder in enumerate(plan.folders):
            if (changes := change(plan, seed)) is not None:
                store(out / folder, seed, plan.sampler, plan.target, **changes)
    return manifest


@pytest.fixture(autouse=True, scope="module")
def no_figures_of_methods():
    """They are tested in test_side_by_side.py, and would take most of the time here."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nssbench.reports.figures.writer.write_side_by_side", lambda *arguments: [])
        yield


def read_csv(out, label):
    with (out / "tables" / f"{label}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def by_method(out, label):
    return {line["method"]: line for line in read_csv(out, label)}


def markdown(out, label):
    return (out / "tables" / f"{label}.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """Every study of the paper as the quick profile runs it, and a run whose texts are awkward."""
    out = tmp_path_factory.mktemp("everything")

    def change(plan, seed):
        return {"warnings": [WARNING] * (plan.sampler == "nss")} if seed < 2 else None

    for name in studies.study_names(None):
        store_study(out, name, "quick", change)
    store(out / "mine", sampler=AWKWARD, target=f"[{AWKWARD}", warnings=[AWKWARD], metrics={AWKWARD: 1e-7})
    return out, write_reports(out)


def test_every_table_is_written_in_three_formats_with_its_comparison(everything):
    out, _ = everything
    assert len(LAYOUTS) == 11
    for label in LAYOUTS:
        files = [f"tables/{label}.{suffix}" for suffix in ("md", "csv", "tex")]
        assert all((out / file).is_file() for file in [*files, f"comparisons/{label}.csv"])
    links = re.findall(r"\]\((.+?)\)", (out / "summary.md").read_text(encoding="utf-8"))
    assert len([link for link in links if link.startswith("comparisons")]) == 11
    assert all((out / link).is_file() for link in links)


def test_a_reproduction_prints_its_verdicts_and_its_page_but_no_footnote(everything):
    out, _ = everything
    printed = write_reports(out, studies.study_names(None)).splitlines()
    numbered = [line for line in printed if re.match(r" +\d+  (agrees|differs|not comparable) ", line)]
    assert len(numbered) == 10 and len(printed) <= 24
    assert "its runs have warnings" in numbered[0] and WARNING not in " ".join(printed)
    assert printed[-1].endswith(str(out / "index.html"))


def test_a_lone_study_prints_its_table_within_110_columns(tmp_path):
    store_study(tmp_path, "synthetic")
    table, _, places = write_reports(tmp_path, ["synthetic"]).partition("Tables:")
    assert "three synthetic targets" in table and "leave untested 8" in " ".join(table.split())
    assert max(map(len, table.splitlines())) <= 110
    assert str(tmp_path / "summary.md") in places


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_with_booktabs_alone(everything):
    folder = everything[0] / "tables"
    body = "".join(rf"\input{{{path.name}}}\clearpage" for path in folder.glob("*.tex"))
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-draftmode", document], cwd=folder, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-1000:]
    assert not re.search(rb"Float too large for page by \d{3}", done.stdout)


def test_a_users_names_stay_text(everything):
    out, _ = everything
    (line,) = [line for line in read_csv(out, "runs") if "1+1" in line["method"]]
    assert line["method"].startswith("'=1+1")
    assert line["log_z"] == "-10.0"
    text = markdown(out, "runs")
    assert not re.search(r"<i>|\[b\]\(c\)|\x1b", text)
    bars = {len(re.findall(r"(?<!\\)\|", line)) for line in text.splitlines() if line.startswith("|")}
    assert len(bars) == 1


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text(st.characters(max_codepoint=0x400) | st.sampled_from("\\{}$%&#_^~漢\ud800")))
def test_escaped_latex_is_ascii_with_no_live_special_character(text):
    escaped = escape.latex(text)
    bare = re.sub(r"\\[^a-zA-Z]|\$\^2\$", "", escaped)
    assert escaped.isascii()
    assert not set(bare) & set("%&#_^~\n")
    assert bare.count("{") == bare.count("}")


def test_the_numbers_of_a_row(tmp_path):
    store_study(tmp_path, "mog10")
    write_study_tables(tmp_path, "mog10")
    lines = by_method(tmp_path, "mog10")
    expected = {
        "log_z": -12.0,
        "log_z_sd": np.std(range(5), ddof=1),
        "likelihood_evals": 5000,
        "paper_evals": 3000,
        "compile_seconds": 7.0,
        "ess_per_second": 250,
        "ess_per_eval": 0.1,
        "mmd_paper": 0.25,
    }
    assert {key: float(lines["NSS"][key]) for key in expected} == pytest.approx(expected)
    # Every sampler stores the same five floors, which count once.
    assert float(lines["Truth"]["mmd_paper_sd"]) == pytest.approx(0.02 * np.std(range(5), ddof=1))
    assert "-12.00 ± 1.58" in markdown(tmp_path, "mog10")
    assert "CPU (Test CPU), 2 cores a run" in markdown(tmp_path, "mog10")


def test_partial_and_failed_runs_never_enter_ln_z(tmp_path):
    def change(plan, seed):
        return {
            "nss": {"status": "budget", "log_z": -99.0},
            "smc_rw": {"status": "budget", "log_z": -99.0} if seed else {},
            "smc_ss": {"status": "failed", "log_z": -99.0, "warnings": ["Stuck."]} if seed else {},
        }.get(plan.sampler, {})

    store_study(tmp_path, "mog10", change=change)
    write_study_tables(tmp_path, "mog10")
    lines = by_method(tmp_path, "mog10")
    assert [lines[name]["log_z"] for name in ("NSS", "SMC-RW", "SMC-SS")] == ["", "-10.0", "-10.0"]
    assert lines["NSS"]["partial_log_z"] == "-99.0"
    assert "A budget ended 4 of 5 seeds" in lines["SMC-RW"]["notes"]
    assert "4 of 5 seeds. Stuck." in lines["SMC-SS"]["notes"]


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"warnings": ["R-hat is 1.31."]}, "Warning in the one run: R-hat is 1.31."),
        (
            {"diagnostics": {"departures": ["It takes 2 slices for 10."]}},
            "Not at its package's defaults. It takes 2",
        ),
        (
            {"status": "failed", "error": "Needs jaxns.", "missing_package": True},
            "Not installed. Needs jaxns.",
        ),
        ({"device": "gpu", "device_name": "Other"}, "Run on GPU (Other)"),
        (None, "Unfinished: 0 of 1"),
    ],
)
def test_a_footnote_marks_the_row_that_it_is_about(tmp_path, changes, note):
    store_study(tmp_path, "gp_ultranest", change=lambda plan, _: changes if plan.sampler == "jaxns" else {})
    write_study_tables(tmp_path, "gp_ultranest")
    text = markdown(tmp_path, "gp_ultranest")
    (mark,) = re.findall(rf"- <sup>(\w)</sup> [^\n]*{re.escape(note)}", text)
    assert re.findall(rf"\| ([^|]+)<sup>[^<]*{mark}[^<]*</sup>", text) == ["JAXNS"]


@pytest.mark.parametrize("label", sorted(LAYOUTS.keys() - {"constrained_stats"}))
def test_a_warning_marks_every_table_that_uses_its_run(everything, label):
    out, _ = everything
    warned = [line for line in read_csv(out, label) if WARNING in line["notes"]]
    assert warned == [line for line in read_csv(out, label) if line["sampler"] == "nss"] != []
    for file in (f"tables/{label}.md", f"comparisons/{label}.md"):
        text = (out / file).read_text(encoding="utf-8")
        marks = re.findall(rf"- <sup>(\w+)</sup> [^\n]*{WARNING}", text)
        assert marks and all(re.search(rf"<sup>(\w+,)*{mark}(,\w+)*</sup> \|", text) for mark in marks)
    for file in (f"tables/{label}.tex", f"comparisons/{label}.csv"):
        assert WARNING in " ".join((out / file).read_text(encoding="utf-8").split())


def test_a_warning_marks_the_claims_that_rest_on_its_run(everything):
    summary = (everything[0] / "summary.md").read_text(encoding="utf-8")
    claim = next(line for line in summary.splitlines() if "NSS beats SMC-RW" in line)
    assert "<sup>a" in claim
    assert re.search(rf"- <sup>a</sup> NSS on MoG[^\n]*{WARNING}", summary)


def test_no_warning_is_lost_whatever_the_status_of_its_run(tmp_path):
    records = [
        {"warnings": ["3 moves were null.", "Few survivors."], "warning_codes": ["null_moves", "other"]},
        {"warnings": ["Null, in other words."], "warning_codes": ["null_moves"]},
        {"status": "budget", "warnings": ["The likelihood was NaN."]},
        {"status": "failed", "warnings": ["Stuck.", "Not finite."]},
        {"status": "failed", "error": "Killed.", "warnings": ["Killed."]},
    ]
    for seed, changes in enumerate(records):
        store(tmp_path / str(seed), seed, **changes)
    write_reports(tmp_path)
    notes = by_method(tmp_path, "runs")["nss"]["notes"]
    for part in ("2 of 5 seeds: 3 moves", "Few survivors.", "was NaN.", "Stuck. Not finite.", "Killed."):
        assert notes.count(part) == 1


def test_seeds_that_scatter_beyond_their_errors_mark_their_row_and_are_printed(tmp_path):
    store_study(tmp_path, "synthetic", change=lambda plan, seed: {"log_z": -10.0})
    for sampler, error in {"honest": 1.0, "proud": 0.25}.items():
        for seed in range(3):
            store(tmp_path / f"{sampler}{seed}", seed, sampler, "mine", log_z_error=error)
    printed = " ".join(write_reports(tmp_path).split())
    (mark,) = re.findall(rf"\[(\w)\] Warning: {SCATTER}, by a factor of 4.0", printed)
    assert set(re.findall(rf"(\w+) \[{mark}\] (?=\S*\d)", printed.partition("Stored runs")[2])) == {"proud"}
    assert [line["method"] for line in read_csv(tmp_path, "runs") if SCATTER in line["notes"]] == ["proud"]


@pytest.mark.parametrize("seeds", [2, 5, 30])
def test_honest_error_bars_rarely_raise_that_alarm(seeds):
    def alarms(understatement):
        """In 400 rows. The errors differ between seeds, and are only estimated, as a nested run's are."""
        rng, record = np.random.default_rng(0), RunRecord(target="disc", sampler="any", status="ok")
        errors = rng.uniform(0.1, 0.5, (400, seeds))
        stated = errors * rng.normal(1, 0.07, errors.shape) / understatement
        return sum(
            bool(
                warnings_of(
                    [Run(None, record.model_copy(update={"log_z": z, "log_z_error": e})) for z, e in row.T]
                )
            )
            for row in np.stack([rng.normal(1e7, errors), stated], axis=1)
        )

    assert alarms(1) <= 4
    assert alarms(10) > 250


def test_released_warnings_are_grouped_by_the_code_that_they_get_on_reading(tmp_path):
    for seed in range(2):
        store(tmp_path / str(seed), seed, warnings=[f"{seed + 3} NUTS transitions diverged.", f"Odd {seed}."])
    write_reports(tmp_path)
    notes = by_method(tmp_path, "runs")["nss"]["notes"]
    assert all(
        part in notes for part in ("2 of 2 seeds: 3 NUTS", "1 of 2 seeds: Odd 0", "1 of 2 seeds: Odd 1")
    )


def marked_cells(text, note):
    """The heading of each cell of a Markdown table that carries a footnote."""
    (mark,) = re.findall(rf"- <sup>(\w)</sup> [^\n]*{note}", text)
    headings, *lines = (line.split(" | ") for line in text.splitlines() if line.startswith("| "))
    pattern = rf"<sup>(\w,)*{mark}(,\w)*</sup>"
    return [
        heading
        for line in lines
        for heading, cell in zip(headings, line, strict=True)
        if re.search(pattern, cell)
    ]


def test_times_that_were_shared_or_cached_are_marked_and_all_calls_are_shown(tmp_path):
    store(tmp_path / "batch", sampler="batch", shared_by=32, diagnostics={"lane_evals": 9000})
    store(tmp_path / "cached", sampler="cached", compile_cache_hit=True)
    store(tmp_path / "plain", sampler="plain")
    store(tmp_path / "later", seed=1, sampler="later")
    write_reports(tmp_path)
    text, lines = markdown(tmp_path, "runs"), by_method(tmp_path, "runs")
    assert marked_cells(text, "batch of 32 seeds") == ["Sampling (s)", "Compile (s)", "ESS/s"]
    assert marked_cells(text, "compile cache") == ["Compile (s)"]
    assert marked_cells(text, "None of these seeds compiled") == ["Compile (s)"]
    assert "compile_seconds: The compile cache" in lines["cached"]["notes"]
    assert (lines["batch"]["computed_evals"], lines["plain"]["notes"]) == ("9000.0", "")
    assert "compile cache" in summarise_run(tmp_path / "cached")


def test_the_papers_times_come_only_from_runs_that_had_the_device_alone(tmp_path):
    def change(plan, seed):
        is_shared = (plan.sampler == "smc_rw" and not plan.tag) or (plan.sampler == "nss" and seed)
        return {"shared_by": 4, "seconds": {"sampling": 0.1}} if is_shared else {}

    store_study(tmp_path, "mog10", change=change)
    write_study_tables(tmp_path, "mog10")
    lines = by_method(tmp_path, "mog10")
    assert [lines[name]["sampling_seconds"] for name in ("NSS", "SMC-RW", "SMC-SS")] == ["2.0", "", "2.0"]
    assert (lines["NSS"]["log_z"], "no finite value" in lines["NSS"]["notes"]) == ("-12.0", False)
    assert marked_cells(markdown(tmp_path, "mog10"), "left out of this time").count("Sampling (s)") == 2


@pytest.mark.parametrize(
    ("digest", "rows"),
    [
        ("model_digest", {("line (model aaaaaa)", "nss"): "-11.5", ("line (model bbbbbb)", "nss"): "-10.0"}),
        ("code_digest", {("line", "nss (code aaaaaa)"): "-11.5", ("line", "nss (code bbbbbb)"): "-10.0"}),
    ],
)
def test_seeds_of_another_model_or_other_code_are_never_averaged(tmp_path, digest, rows):
    names = {"target": "model.py:make", "labels": {"target": "line"}, "truth": None, "floor": {}}
    for seed, letter in enumerate("baa"):
        store(tmp_path / str(seed), seed, **names, **{digest: letter * 64})
    write_reports(tmp_path)
    assert {(line["problem"], line["method"]): line["log_z"] for line in read_csv(tmp_path, "runs")} == rows


def test_one_model_at_two_precisions_is_one_problem_and_a_raised_seed_stays_in_its_row(tmp_path):
    for precision in ("float32", "float64"):
        names = {"target": "model.py:make", "group": precision, "precision": precision}
        store(tmp_path / precision, **names, model_digest=precision)
    store(tmp_path / "raised", 1, **names, status="failed", error="Killed.")
    write_reports(tmp_path)
    lines = [line for line in read_csv(tmp_path, "runs") if line["seeds"]]
    assert [(line["problem"], line["failed_seeds"]) for line in lines] == [("model.py:make", n) for n in "01"]


def test_a_studys_row_leaves_out_seeds_of_other_code(tmp_path):
    store_study(tmp_path, "mog10", change=lambda plan, seed: {"code_digest": "new" if seed < 3 else "old"})
    write_study_tables(tmp_path, "mog10")
    line = by_method(tmp_path, "mog10")["NSS"]
    assert (line["seeds"], line["log_z"]) == ("3", "-11.0")
    assert "Left out: 2 seeds of another model, code or truth." in line["notes"]


def test_a_sweep_over_a_users_models_gives_their_bayes_factors(tmp_path):
    for degree, log_z in enumerate([-20.0, -10.0, -12.0]):
        for seed, shift in enumerate([-0.1, 0.1] if degree else [-2.0, 2.0]):
            model = {"target": "fit.py:make", "target_settings": {"degree": degree}, "group": str(degree)}
            store(tmp_path / f"{degree}-{seed}", seed, log_z=log_z + shift, **model)
    store(tmp_path / "stopped", target="fit.py:other", status="budget", log_z=0.0)
    store(tmp_path / "built in", log_z=0.0)
    assert "Bayes factors" in write_reports(tmp_path)
    best, second, third, stopped = read_csv(tmp_path, "bayes_factors")
    assert (best["model"], best["log_bayes_factor"], best["error"]) == ("fit.py:make (degree=1)", "0.0", "")
    assert float(second["log_bayes_factor"]) == pytest.approx(-2)
    assert float(second["probability"]) == pytest.approx(np.exp(-2) / (1 + np.exp(-2) + np.exp(-10)))
    # The stated errors, 0.25 a run, decide the first, and the scatter of ±2 the second.
    errors = [float(line["error"]) for line in (second, third)]
    assert errors == pytest.approx([0.25, np.hypot(2, 0.25 / np.sqrt(2))])
    assert (stopped["probability"], "A budget ended" in stopped["notes"]) == ("", True)
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert (
        "only if the models are of the same data" in page.partition('id="models"')[2].partition("<table")[0]
    )


def test_built_in_targets_and_different_samplers_give_no_bayes_factors(tmp_path):
    for index, (sampler, target) in enumerate(
        [("a", "mog10"), ("a", "funnel"), ("a", "m.py:x"), ("b", "m.py:y")]
    ):
        store(tmp_path / str(index), sampler=sampler, target=target)
    assert "Bayes" not in write_reports(tmp_path) + (tmp_path / "index.html").read_text(encoding="utf-8")


def test_options_tell_rows_apart_but_one_device_is_no_option(tmp_path):
    for sampler, options in {
        "a": {},
        "b": {"num_devices": 1},
        "c": {"num_devices": 2, "chunk_size": 8},
    }.items():
        store(tmp_path / sampler, group=sampler, **options)
    write_reports(tmp_path)
    lines = by_method(tmp_path, "runs")
    assert list(lines) == ["Truth", "nss", "nss (num_devices=2, chunk_size=8)"]
    assert "2 × CPU" in markdown(tmp_path, "runs")


def test_what_a_profile_reduced_or_left_out_is_marked(tmp_path):
    store_study(tmp_path, "gp", "smoke")
    write_study_tables(tmp_path, "gp")
    lines = by_method(tmp_path, "gp")
    assert "num_live 60 for 500" in lines["NSS"]["notes"]
    assert "1 seed for 5" in lines["NSS"]["notes"]
    assert (lines["NUTS"]["notes"], lines["NUTS"]["ess"]) == ("Not run in this profile.", "")


def test_our_own_sampler_is_an_added_row_with_no_paper_value(tmp_path):
    manifest = store_study(tmp_path, "mog10")
    manifest.model_copy(update={"cells": manifest.cells[::-1]}).save(tmp_path)
    write_study_tables(tmp_path, "mog10")
    last = read_csv(tmp_path, "mog10")[-1]
    assert (last["method"], last["paper_evals"]) == ("NSS+ (ours)", "")
    assert "NSS+" not in (tmp_path / "comparisons/mog10.csv").read_text(encoding="utf-8")


def test_a_replay_is_timed_without_its_pilot(tmp_path):
    replay = {"diagnostics": {"replay_seconds": 0.75}}
    store_study(tmp_path, "overhead", change=lambda plan, _: replay if plan.tag else {})
    write_study_tables(tmp_path, "overhead")
    lines = by_method(tmp_path, "overhead")
    assert [lines[name]["sampling_seconds"] for name in ("NSS", "NSS (replay)")] == ["2.0", "0.75"]
    assert "reconstruction" in lines["NSS"]["notes"]
    assert "our target may not be the paper's" in (tmp_path / "comparisons/overhead.csv").read_text("utf-8")


def test_a_reduced_row_is_marked_in_the_leaderboards_and_among_all_runs(tmp_path):
    store_study(tmp_path, "gym_all", "quick")
    write_reports(tmp_path)
    note = "Reduced in the study gym_all: num_particles 400 for 1000, 1 seed for 5."
    marked = {line["target"] for line in read_csv(tmp_path, "runs") if note in line["notes"]}
    assert marked == {"sp500", "radon_indiana"}
    assert note in (tmp_path / "index.html").read_text(encoding="utf-8").partition('id="leaderboards"')[2]


def test_the_merged_run_and_a_damaged_archive(tmp_path):
    # With no replacement, a nested run is plain Monte Carlo: here of L = 2u, whose integral is 1.
    truth = {"truth": {"log_z": 0.0, "error": 0.0}}
    manifest = store_study(tmp_path, "dimension_scaling", change=lambda plan, seed: truth)
    rng = np.random.default_rng(0)
    paths = [tmp_path / f / "samples.npz" for p in manifest.cells if p.sampler == "nss" for f in p.folders]
    for path in paths:
        death = np.log(2 * rng.uniform(size=100))
        np.savez(path, log_likelihood=death, log_likelihood_birth=np.full(100, -np.inf), num_initial=100)
    paths[-1].write_bytes(paths[-1].read_bytes()[:200])
    write_study_tables(tmp_path, "dimension_scaling")
    whole, damaged = (line for line in read_csv(tmp_path, "dimension_scaling") if line["method"] == "NSS*")
    error = np.sqrt(1 / 3 / 1000)
    assert float(whole["absolute_error"]) < 4 * error
    assert float(whole["log_z_error"]) == pytest.approx(error, rel=0.3)
    assert (damaged["absolute_error"], "damaged" in damaged["notes"]) == ("", True)


def test_a_figure_that_cannot_be_drawn_does_not_stop_the_report(tmp_path):
    store_study(tmp_path, "mog40", figures=True)
    assert "Figures of mog40 are missing" in write_reports(tmp_path, ["mog40"])
    assert (tmp_path / "summary.md").is_file()


def test_a_sweep_groups_seeds_and_shows_the_settings_that_differ(tmp_path):
    for live in (1000, 200):
        for seed in (0, 1):
            store(tmp_path / "deep" / f"{live}-{seed}", seed, settings={"num_live": live, "width": 2.0})
    store(tmp_path / "deep/200-0/.superseded/old", 5, settings={"num_live": 200, "width": 2.0})
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut/run.json").write_text('{"format_ver')
    (tmp_path / "loop").symlink_to(tmp_path)
    assert "cannot be read: cut" in write_reports(tmp_path)
    assert [
        (line["method"], line["seeds"], line["sampler.num_live"]) for line in read_csv(tmp_path, "runs")
    ] == [
        ("Truth", "", ""),
        ("nss (num_live=200)", "2", "200"),
        ("nss (num_live=1000)", "2", "1000"),
    ]


def test_two_runs_of_one_seed_are_not_averaged(tmp_path):
    store(tmp_path / "before", log_z=-1.0)
    store(tmp_path / "after", log_z=-2.0)
    write_reports(tmp_path)
    lines = by_method(tmp_path, "runs")
    assert (lines["nss (in before)"]["log_z"], lines["nss (in after)"]["log_z"]) == ("-1.0", "-2.0")


def test_an_outside_method_has_dashes_and_a_floor_at_its_own_size(tmp_path):
    unknown = dict.fromkeys(["log_z", "log_z_error", "likelihood_evals"]) | {"seconds": {"sampling": None}}
    store(tmp_path / "nss")
    for seed, elbo in enumerate([-13.0, None]):
        scored = {
            "device": None,
            "num_draws": 300,
            "floor": {"mmd": 0.04},
            "metrics": {"mmd": 0.1, "elbo": elbo},
        }
        store(tmp_path / f"flow{seed}", seed, "flow", **unknown, **scored)
    write_reports(tmp_path)
    lines = by_method(tmp_path, "runs")
    flow = lines["flow (300 draws)"]
    assert (lines["Truth"]["mmd"], lines["Truth (300 draws)"]["mmd"]) == ("0.01", "0.04")
    assert [flow[key] for key in (*unknown.keys() - {"seconds"}, "ess_per_second")] == [""] * 4
    assert "left out, for: ELBO" in flow["notes"]
    assert lines["nss"]["elbo"] == ""
    assert "Run on an unknown device." in markdown(tmp_path, "runs")


@pytest.mark.parametrize(
    ("labels", "label"), [(["a"], "a"), ([], "mine"), (["../x y"], "___x_y"), (["scaling"], "scaling_own")]
)
def test_a_study_with_no_layout_gets_the_generic_one_with_its_tags(tmp_path, labels, label):
    manifest = store_study(tmp_path, "overhead")
    manifest.model_copy(update={"study": "mine", "tables": labels}).save(tmp_path)
    write_study_tables(tmp_path, "mine")
    assert "NSS (replay)" in by_method(tmp_path, label)
    assert not (tmp_path / "comparisons").exists()


def test_a_folder_with_no_runs_is_refused_and_left_alone(tmp_path):
    for out in (tmp_path, tmp_path / "missing"):
        with pytest.raises(UsageError, match="holds no stored runs"):
            write_reports(out)
    assert not list(tmp_path.iterdir())


def test_one_run_is_summarised_and_tabulated_in_its_own_folder(tmp_path):
    store(tmp_path, warnings=["Too few survivors."])
    summary = summarise_run(tmp_path)
    for part in ("-10.00 ± 0.25 (truth -12.000)", "MMD 0.500 (floor 0.0100)", "Too few", str(tmp_path)):
        assert part in summary
    assert "-10.00" in write_reports(tmp_path)
    store(tmp_path, status="budget")
    assert "none: the run stopped at a partial -10.00" in summarise_run(tmp_path)


def test_tables_need_neither_jax_nor_matplotlib(tmp_path):
    store_study(tmp_path, "mog10", figures=True)
    code = (
        "import pathlib, sys; from nssbench.reports.report import write_study_tables as write;"
        "assert write(pathlib.Path(sys.argv[1]), 'mog10');"
        "assert not {'jax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


@pytest.mark.parametrize(
    ("show", "estimate", "text"),
    [
        (show_score, Estimate(0.02113, 0.00712), "0.0211 ± 0.0071"),
        (show_score, Estimate(16.8123, 0.0123), "16.81 ± 0.01"),
        (show_score, Estimate(2.1e-6, 3.3e-7), "2.10e-6 ± 3.3e-7"),
        (show_score, Estimate(0.0, 0.0), "0 ± 0"),
        (show_nats, Estimate(-2591.134, 2.431), "-2591.13 ± 2.43"),
        (show_nats, Estimate(-9.21034, 0.0031), "-9.210 ± 0.003"),
        (show_nats, Estimate(-0.0001), "0.00"),
        (show_nats, Estimate(-303854085.5, 526290040.26), "-3.04e8 ± 5.3e8"),
    ],
)
def test_digits(show, estimate, text):
    assert show(estimate) == text


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_shown_number_is_right_to_three_digits(value):
    assert float(significant(value)) == pytest.approx(value, rel=0.0051, abs=0)
