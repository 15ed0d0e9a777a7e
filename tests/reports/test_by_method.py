"""`nssbench table`, and the shipped baselines and published figures that it can add."""

import csv
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nssbench import cli
from nssbench.reports import baselines
from nssbench.reports.estimates import Estimate, average
from nssbench.reports.tables.by_method import is_tie
from nssbench.reports.tables.formats import Entry, Grid
from nssbench.reports.tables.latex import as_latex
from nssbench.store.files import PUBLISHED_FILE
from nssbench.store.records import RunRecord

ROOT = Path(__file__).parents[2]
PUBLISHED = ROOT / "results/published"
AWKWARD = "=my_flow & $x^2$ 100% #{} \\input é 漢, with a name that is far too long for one line"
PAGES = {"neurips": r"\textwidth=5.5in", "icml": r"\textwidth=6.75in\columnsep=.25in\twocolumn"}
DOCUMENT = (
    r"\documentclass{article}\usepackage{booktabs,graphicx}\textheight=9in PAGE"
    r"\begin{document}BODY\end{document}"
)
HEADER = "method,target,protocol,metric,value,sd,citation,target.pair_factor,note"


def store(out, sampler, target, w2s, **changes):
    """A seed for each value of W2."""
    for seed, w2 in enumerate(w2s):
        fields = {
            "group": f"{sampler} {target} {changes.get('settings')}{changes.get('planned_evals', '')}",
            "status": "ok",
            "log_z": 1.0 + w2,
            "truth": {"log_z": 1.0},
            "likelihood_evals": 123_456 * (1 + seed),
            "seconds": {"sampling": 10 * w2},
            "device": "cpu",
            "metrics": {"w2": w2, "elbo": -w2, "bends": 3.0},
            "floor": {"w2": 0.1 + seed / 100, "bends": 2.0},
        }
        record = RunRecord(target=target, sampler=sampler, seed=seed, **fields | changes)
        record.write(out / str(len(list(out.iterdir()))) / "run.json")


@pytest.fixture
def out(tmp_path):
    store(tmp_path, "best", "one", [0.30, 0.32, 0.34])
    store(tmp_path, "tied", "one", [0.30, 0.35, 0.40], diagnostics={"path_bounds": ["elbo"]})
    store(tmp_path, "worse", "one", [0.50, 0.52, 0.54], warnings=["Too hot."])
    store(tmp_path, "best", "two", [2.0, 2.1, 2.2])
    store(tmp_path, "worse", "two", [1.0, 1.1, 1.2])
    return tmp_path


def table(out, *words):
    """Runs the command, and returns the Markdown table's cells by method and heading, and its whole text."""
    assert cli.main(["table", f"out={out}", "figure=false", *words]) == 0
    text = (out / "tables/main.md").read_text(encoding="utf-8")
    headings, _, *lines = (line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| "))
    return {re.sub("<sup>.*", "", line[0]): dict(zip(headings, line, strict=True)) for line in lines}, text


def footnotes(cell, text):
    marks = "".join(re.findall("<sup>(.*?)</sup>", cell)).split(",")
    return " ".join(note for mark, note in re.findall(r"- <sup>(\w+)</sup> (.*)", text) if mark in marks)


def bold(cells, heading):
    return [method for method, line in cells.items() if line[heading].startswith("**")]


def read_csv(out):
    with (out / "tables/main.csv").open(encoding="utf-8", newline="") as file:
        return {line["method"]: line for line in csv.DictReader(file)}


def test_a_row_for_each_method_and_a_column_for_each_target_and_metric(out, capsys):
    cells, text = table(out, "metrics=w2,elbo")
    assert list(cells) == ["best", "tied", "worse", "Floor"]
    assert list(cells["best"])[1:] == ["one: Exact W2 ↓", "one: ELBO ↑", "two: Exact W2 ↓", "two: ELBO ↑"]
    assert cells["best"]["one: Exact W2 ↓"] == "**0.320 ± 0.020**"
    assert [bold(cells, heading) for heading in list(cells["best"])[1:]] == [["best", "tied"]] * 2 + [
        ["worse"]
    ] * 2
    assert (cells["Floor"]["two: Exact W2 ↓"], cells["Floor"]["two: ELBO ↑"]) == ("0.110 ± 0.010", "1.000")
    assert cells["tied"]["two: ELBO ↑"] == "–"
    assert "path bound" in footnotes(cells["tied"]["one: ELBO ↑"], text)
    assert "<sup>" not in cells["tied"]["one: Exact W2 ↓"] + cells["worse"]["two: Exact W2 ↓"]
    assert "Too hot." in footnotes(cells["worse"]["one: Exact W2 ↓"], text)
    line = read_csv(out)["tied"]
    assert [float(line[f"one.w2{end}"]) for end in ("", "_sd", "_seeds")] == pytest.approx([0.35, 0.05, 3])
    assert (line["one.w2_best"], line["two.w2"]) == ("True", "")
    assert "*0.320 ± 0.020" in capsys.readouterr().out


def test_targets_and_methods_come_in_the_order_that_is_asked_for(out):
    cells, _ = table(
        out, "metrics=absolute_error,likelihood_evals,bends", "targets=two,one", "methods=worse,best"
    )
    assert list(cells) == ["worse", "best", "Floor"]
    assert list(cells["worse"].values())[1:4] == ["**1.10 ± 0.10**", "**2.47e5 ± 1.2e5**", "3.0 ± 0.0"]
    assert cells["Floor"]["one: bends"] == "2.0 ± 0.0"


def test_a_row_that_lost_seeds_and_times_that_cannot_be_ranked_are_never_bold(out):
    store(out, "lucky", "one", [0.01, 0.02])
    RunRecord(
        target="one", sampler="lucky", group="lucky one None", seed=2, status="failed", error="Killed."
    ).write(out / "lost/run.json")
    store(out, "elsewhere", "two", [5.0, 5.1], device="gpu")
    cells, text = table(out, "metrics=w2,seconds")
    assert bold(cells, "one: Exact W2 ↓") == ["best", "tied"]
    assert "Killed." in footnotes(cells["lucky"]["Method"], text)
    assert (bold(cells, "one: Time (s) ↓"), bold(cells, "two: Time (s) ↓")) == (["best", "tied"], [])
    assert "Timed on GPU" in footnotes(cells["elsewhere"]["two: Time (s) ↓"], text)


def test_scatter_alone_does_not_make_a_poor_mean_bold(out):
    store(out, "wild", "one", [0.1, 1.0, 9.0])
    store(out, "wild", "two", [0.1, 0.2, 7.0])
    cells, _ = table(out, "metrics=w2")
    assert (bold(cells, "one: Exact W2 ↓"), bold(cells, "two: Exact W2 ↓")) == (["best", "tied"], ["worse"])


def test_settings_and_code_are_never_averaged_and_fewer_draws_have_their_own_floor(out):
    store(out, "best", "two", [9.0], settings={"size": 7})
    store(out, "few", "one", [0.9], num_draws=200, floor={"w2": 0.7})
    store(out, "tied", "one", [0.8], code_digest="abcdef99")
    cells, text = table(out, "metrics=w2")
    values = {name: line["one.w2"] for name, line in read_csv(out).items()}
    assert (values["tied (code abcdef)"], values["Floor (200 draws)"], values["few"]) == ("0.8", "0.7", "0.9")
    assert cells["best (size=7)"]["two: Exact W2 ↓"] == "9.00"
    assert "With 200 draws." in footnotes(cells["few"]["Method"], text)


@given(st.integers(0, 2**32), st.integers(2, 6), st.integers(2, 6))
def test_a_tie_is_welchs_test(seed, first_size, second_size):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(0, 1, first_size), rng.normal(2, rng.uniform(0.1, 2), second_size)
    expected = stats.ttest_ind(first, second, equal_var=False).pvalue > 0.05
    assert is_tie(average(first.tolist()), average(second.tolist())) == expected


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("2.00e7 ± 0", r"2.00_{\pm 0}{\times}10^{7}"),
        ("4.09e5 ± 4500", r"4.09_{\pm 0.045}{\times}10^{5}"),
        ("-1.70e-6", r"-1.70{\times}10^{-6}"),
        ("0.320 ± 0.020", r"0.320_{\pm 0.020}"),
    ],
)
def test_in_latex_a_mean_and_its_scatter_share_their_power_of_ten(text, latex):
    grid = Grid("main", "", ["Method", ""], [[Entry("flow"), Entry(text)]])
    assert f"flow & ${latex}$" in as_latex(grid)


def test_single_runs_borrow_a_scatter():
    assert [is_tie(Estimate(mean), Estimate(0.0, 1.0, 5)) for mean in (3.0, 3.1)] == [True, False]
    assert [is_tie(Estimate(mean), Estimate(0.0), luck=1.0) for mean in (2.7, 2.8)] == [True, False]
    assert not is_tie(Estimate(0.001), Estimate(0.0))


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("metrics=elob", "Did you mean 'elbo'"),
        (
            "metrics=aligned_w2",
            "costly_metrics=true to `run`, `score` or `rescore`. They have: absolute_error",
        ),
        ("targets=tow", "Did you mean 'two'"),
        ("methods=bets", "Did you mean 'best'"),
        ("labels=bets=Ours", "Did you mean 'best'"),
        ("labels=Ours", "name and its label"),
        ("name=../x", "Use letters"),
        ("name=runs", "Choose another name="),
        ("baselines=maybe", "neither true nor false"),
        ("protocol=asb", "Did you mean 'asbs'"),
        ("protocol=asbs", "Give protocol=asbs to"),
        ("literature=some.csv", "Add protocol="),
        ("out=nowhere", "holds no stored runs"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(out, capsys, word, message):
    assert cli.main(["table", f"out={out}", word]) == 2
    assert message in capsys.readouterr().err
    assert not (out / "tables").exists()


def test_a_method_takes_the_label_that_it_is_given(out):
    cells, _ = table(out, "metrics=w2", "labels=best=Our flow")
    assert bold(cells, "one: Exact W2 ↓") == ["Our flow", "tied"]


def test_each_budget_is_a_contest_of_its_own(tmp_path):
    for budget, first, second in [(1000, 2.0, 3.0), (20_000, 1.0, 0.5)]:
        store(tmp_path, "first", "one", [first, first + 0.01], planned_evals=budget)
        store(tmp_path, "second", "one", [second, second + 0.01], planned_evals=budget)
    store(tmp_path, "first", "two", [7.0], planned_evals=20_000)
    store(
        tmp_path,
        "first",
        "two",
        [0.0],
        planned_evals=1000,
        status="failed",
        error="planned_evals=1000 is too few",
    )
    assert cli.main(["table", f"out={tmp_path}", "metrics=w2"]) == 0
    lines = (tmp_path / "tables/main.md").read_text(encoding="utf-8").splitlines()
    cells = [line.strip("| ").split(" | ") for line in lines if line.startswith("|")][2:-1]
    names = ["*Within 1,000 calls*", "first", "second", "*Within 20,000 calls*", "first", "second"]
    assert [line[0] for line in cells] == names
    assert [number for number, line in enumerate(cells) if "**" in "".join(line)] == [1, 5]
    for file in ("tables/main.tex", "figures/main_cost.tex"):
        assert "cannot run within" in (tmp_path / file).read_text(encoding="utf-8")


def test_a_row_names_no_size_that_its_plan_did_not_run(tmp_path):
    for steps in (8, 32):
        settings, diagnostics = {"num_steps": steps, "width": 64}, {"planned_num_steps": steps // 2}
        store(
            tmp_path, "first", "one", [1.0], planned_evals=20_000, settings=settings, diagnostics=diagnostics
        )
    refused = {"status": "failed", "error": "too few", "settings": {"num_steps": 8, "width": None}}
    store(tmp_path, "first", "one", [0.0], planned_evals=10, **refused)
    assert cli.main(["table", f"out={tmp_path}", "metrics=w2"]) == 0
    text = (tmp_path / "tables/main.md").read_text(encoding="utf-8").replace("\\", "")
    assert "num_steps=32 (planned as 16)" in text
    assert "width" not in text


def test_no_table_is_written_in_a_published_copy(out, capsys):
    (out / PUBLISHED_FILE).touch()
    assert cli.main(["table", f"out={out}"]) == 2
    assert "published copy" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_fits_the_pages_of_neurips_and_icml(out):
    requests = {"small": "w2", "wide": "absolute_error,log_z,w2,elbo,bends,likelihood_evals,seconds"}
    for name, metrics in requests.items():
        assert (
            cli.main(
                ["table", f"out={out}", f"metrics={metrics}", f"name={name}", f"figure={name == 'wide'}"]
            )
            == 0
        )
    for index, target in enumerate(
        ["A target whose name is much wider than one column is", AWKWARD, *"ABCDEF"]
    ):
        for sampler in [AWKWARD, *(f"METHOD-WM{number}" for number in range(40 if index < 2 else 12))]:
            store(out, sampler, target, np.array([1.1, 2.3]) * 100.0 ** (index - 4), warnings=[AWKWARD])
    for name, metrics in requests.items():
        assert (
            cli.main(["table", f"out={out}", f"metrics={metrics}", f"name=long-{name}", "figure=false"]) == 0
        )
    body = "".join(rf"\input{{{path.relative_to(out)}}}\clearpage" for path in sorted(out.glob("*/*.tex")))
    assert "figures/wide_cost.tex" in body
    for page in PAGES.values():
        command = [
            "pdflatex",
            "-halt-on-error",
            "-draftmode",
            DOCUMENT.replace("PAGE", page).replace("BODY", body),
        ]
        done = subprocess.run(command, cwd=out, capture_output=True)
        assert done.returncode == 0, done.stdout[-1000:]
        assert not re.findall(rb"Overfull.*|Float too large.*", done.stdout)
    small, wide, long = ((out / f"tables/{name}.tex").read_text() for name in ("small", "wide", "long-wide"))
    assert (small.count(r"\toprule"), small.count(r"\begin{table}"), wide.count(r"\begin{table*}")) == (
        1,
        1,
        1,
    )
    assert r"$\mathbf{2.47}_{\pm 1.2}{\times}10^{5}$" in wide
    assert long.count(r"\begin{table*}") == long.count(r"\caption") > 1


def test_the_latex_has_no_empty_row_and_no_advice(out, capsys):
    store(out, "blind", "one", [0.1], metrics={"elbo": 0.0})
    store(
        out,
        "cut",
        "one",
        [0.7, 0.8],
        status="budget",
        warnings=["Run them for longer."],
        warning_codes=["not_mixed"],
    )
    cells, text = table(out, "metrics=w2")
    latex = (out / "tables/main.tex").read_text()
    assert (
        "blind" not in [*cells, *latex.split()] and "none of these metrics: blind." in capsys.readouterr().out
    )
    assert "for longer" in text and "for longer" not in latex
    assert "warning (not mixed)" in latex and "Cut short by a budget: 2 of 2 seeds" in latex
    table(out, "metrics=w2", "footnotes=false")
    assert r"\mathrm" not in (out / "tables/main.tex").read_text()


@pytest.fixture
def clusters(tmp_path):
    """Runs on LJ-13 at both of its pair factors. Under ASBS's protocol the floor is 1.60 ± 0.01."""
    for factor in (2, 1):
        for seed in range(3):
            RunRecord(
                **{
                    "target": "lj13",
                    "target_settings": {"pair_factor": factor, "scale": 2.0},
                    "sampler": "mine",
                },
                **{"seed": seed, "group": str(factor), "status": "ok", "truth": {"log_z": 1.0}},
                metrics={"w2": 9.0, "asbs/w2": 1.7 + seed / 100},
                floor={"w2": 8.0, "asbs/w2": 1.59 + seed / 100},
            ).write(tmp_path / f"{factor}-{seed}/run.json")
    return tmp_path


def quoting(out, *lines, encoding="utf-8", delimiter=","):
    (out / "lit.csv").write_text("\n".join(lines).replace(",", delimiter), encoding=encoding)
    return ["protocol=asbs", f"literature={out / 'lit.csv'}"]


@pytest.mark.parametrize(("encoding", "delimiter"), [("utf-8-sig", ","), ("cp1252", ";"), ("utf-16", "\t")])
def test_published_figures_stand_apart_under_their_own_protocol_and_target(
    clusters, capsys, encoding, delimiter
):
    lines = [
        HEADER,
        "low,lj13,asbs,w2,1.20,0.01,Noé (2031),,Best of five.",
        "near,lj13,asbs,w2,1.59,,Noé (2031),,",
        "rounded,lj13,asbs,w2,1.6,,Doe (2030),1,",
        "other,lj13,idem,w2,4.3,,Doe (2030),,",
    ]
    cells, text = table(clusters, *quoting(clusters, *lines, encoding=encoding, delimiter=delimiter))
    assert list(cells) == ["mine", "Floor", "*From the literature, not run here*", "low", "near", "rounded"]
    first, second = (f"lj13 (pair_factor={factor}): W2 (ASBS) ↓" for factor in (1, 2))
    assert list(cells["mine"].values())[1:] == ["1.71 ± 0.01"] * 2
    assert cells["low"][second].startswith("1.20 ± 0.01<sup>")
    assert (cells["low"][first], cells["rounded"][second]) == ("–", "–")
    assert cells["rounded"][first].startswith("1.6<sup>") and "floor" not in footnotes(
        cells["rounded"][first], text
    )
    assert footnotes(cells["low"]["Method"], text) == "From Noé (2031)."
    assert "Best of five. Below the floor: better than exact" in footnotes(cells["low"][second], text)
    assert footnotes(cells["near"][second], text).endswith("ours. Below the floor, but within their scatter.")
    assert "left out: idem w2 on lj13." in capsys.readouterr().out
    assert (read_csv(clusters)["low"]["citation"], read_csv(clusters)["mine"]["citation"]) == (
        "Noé (2031)",
        "",
    )
    table(clusters, "footnotes=false", *quoting(clusters, *lines))
    assert all(
        words in (clusters / "tables/main.tex").read_text() for words in ("From Doe", "Below the floor")
    )


def test_the_shipped_figures_join_a_users_own_and_only_on_their_density(clusters, capsys):
    protocol, own = quoting(clusters, HEADER, "Theirs,lj13,asbs,w2,1.9,,Doe (2030),,")
    cells, text = table(clusters, protocol, own.replace("=", "=true,", 1))
    first, second = (f"lj13 (pair_factor={factor}): W2 (ASBS) ↓" for factor in (1, 2))
    assert list(cells)[-2:] == ["ASBS", "Theirs"] and "LV-PIS" not in cells
    assert cells["ASBS"][second].startswith("1.59 ± 0.03<sup>") and cells["ASBS"][first] == "–"
    assert "arXiv:2506.22565" in footnotes(cells["ASBS"]["Method"], text)
    assert bold(cells, second) == [] and "left out" not in capsys.readouterr().out

    store(clusters, "mine", "one", [0.3], metrics={"idem/w2": 4.0})
    cells, _ = table(clusters, "protocol=idem", "literature=true")
    assert list(cells) == ["mine"] and "but only: asbs on dw4" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "needs a first line"),
        (["method,vaule", "a,1"], "It has: method, vaule"),
        ([HEADER, "a,lj13,asbs,w2,1.2,,,,"], "line 2: citation needs a value"),
        ([HEADER, "a,lj13,asbs,w2,1,2,,Doe,,"], "10 cells under 9 headings"),
        ([HEADER, "a,lj13,asbs,w2,nan,,Doe,,"], "finite number"),
        ([HEADER, "a,lj13,asbs,w2,1e999999,,Doe,,"], "digits"),
        ([HEADER, "a,lj13,asbs,w3,1.2,,Doe,,"], "Known: energy_w2, w2"),
        ([HEADER, "a,mog10,asbs,w2,1.2,,Doe,1,"], "Unknown mog10 setting"),
        ([HEADER, 'a,lj13,asbs,w2,1.2,,"Doe,,'], "quotation marks"),
        ([HEADER, "a,lj13,asbs,w2,1.2,,Doe,,", "a,lj13,asbs,w2,1.3,,Doe,,"], "two values of w2"),
    ],
)
def test_a_bad_file_of_published_figures_is_refused(clusters, capsys, lines, message):
    assert cli.main(["table", f"out={clusters}", *quoting(clusters, *lines)]) == 2
    assert message in capsys.readouterr().err
    assert not (clusters / "tables").exists()


def test_one_option_adds_the_shipped_rows_apart_from_a_users_own_runs(tmp_path, capsys):
    store(tmp_path, "nss", "mog10", [20.0, 21.0], labels={"sampler": "NSS"}, floor={})
    store(tmp_path, "nss", "mine.py:model", [1.0])
    cells, text = table(tmp_path, "metrics=log_z", "baselines=true", "methods=nss,smc_hmc")
    assert list(cells) == ["NSS", "nss", "NSS (shipped)", "SMC-HMC (shipped)", "Floor"]
    assert re.search(
        r"version 0\.2\.0 on CPU \(AMD EPYC, family 26\)", footnotes(cells["NSS (shipped)"]["Method"], text)
    )
    with (PUBLISHED / "tables/mog10.csv").open(encoding="utf-8") as file:
        (published,) = (line for line in csv.DictReader(file) if line["method"] == "NSS")
    lines = read_csv(tmp_path)
    assert (lines["NSS (shipped)"]["mog10.log_z"], lines["NSS"]["mog10.log_z"]) == (
        published["log_z"],
        "21.5",
    )
    assert "no baselines for: mine.py:model" in capsys.readouterr().out


def test_a_neural_samplers_target_has_shipped_rows_with_the_papers_metrics(tmp_path):
    store(tmp_path, "mine", "dw4", [29.0, 30.0], target_settings={"scale": 3.0})
    cells, text = table(tmp_path, "metrics=aligned_w2,energy_w2", "baselines=true")
    row = cells["NSS+ (shipped)"]
    assert "version 0.2.0 on CPU" in footnotes(row["Method"], text)
    assert all("±" in cell for heading, cell in row.items() if heading != "Method")


def test_the_shipped_baselines_are_those_of_the_published_records(tmp_path):
    runs = runpy.run_path(str(ROOT / "scripts/publish.py"))["baseline_runs"](
        ROOT / "results/leaderboard", PUBLISHED
    )
    baselines.write_baselines(runs, tmp_path / "records")
    assert (tmp_path / "records").read_bytes() == baselines.BASELINES_FILE.read_bytes() != b""
