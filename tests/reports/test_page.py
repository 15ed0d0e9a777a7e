"""index.html, in a real browser where there is one, and the commands that it shows."""

import html
import json
import re
import shlex
import shutil
from pathlib import Path
from urllib.parse import unquote

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from playwright.sync_api import expect, sync_playwright

from nssbench.config import overrides, studies
from nssbench.reports.page.rerun import run_commands
from nssbench.reports.report import write_reports
from nssbench.store.files import write_json
from nssbench.store.records import RunRecord
from nssbench.store.runs import Run

REAL_RUN = Path(__file__).parents[1] / "data" / "run_v1"
REAL = json.loads((REAL_RUN / "run.json").read_bytes())
TRUE_LOG_Z = REAL["truth"]["log_z"]
MARKUP = """<b id="bold">"it's"</b> </script> &amp; {{ 7*7 }} 漢"""
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def store(folder, sampler="nss", target="disc", **changes):
    labels = {"target": target, "sampler": sampler}
    write_json(folder / "run.json", REAL | labels | {"labels": labels, "group": target + sampler} | changes)


def page_text(out):
    return (out / "index.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """One of the paper's studies and a user's sweep, with no samples."""
    out = tmp_path_factory.mktemp("a #folder")
    manifest = studies.load_study("mog40", "paper").manifest
    manifest.model_copy(update={"figures": []}).save(out)
    for plan in manifest.cells:
        for seed, folder in enumerate(plan.folders):
            outcome = {"log_z": -9.22 + seed / 100, "diagnostics": REAL["diagnostics"] | {"long_sides": 0}}
            store(out / folder, plan.sampler, "mog40", seed=seed, **outcome)
    # As text, these times would sort otherwise.
    for sampler, miss, seconds in [("near", 0.1, 100.0), ("far", -3.0, 9.0), ("mid", 1.0, 20.0)]:
        for seed in (3, 4):
            changes = {"log_z": TRUE_LOG_Z + miss, "seconds": {"sampling": seconds}}
            warnings = [f"R-hat is {seed}."] * (sampler == "mid")
            store(out / f"{sampler} #{seed}?", sampler, seed=seed, warnings=warnings, **changes)
    store(out / "odd", MARKUP, MARKUP, settings={MARKUP: MARKUP}, warnings=[MARKUP], metrics={MARKUP: 1.0})
    request = {"target": "disc", "sampler": "broken", "seed": 0}
    write_json(out / "raised/run.json", request | {"status": "failed", "error": "No memory.\ud800"})
    assert write_reports(out).endswith(str(out / "index.html"))
    return out


@pytest.fixture(scope="module")
def tab():
    if not CHROMIUM:
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        arguments = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=arguments)
        yield browser.new_page(offline=True)
        browser.close()


@pytest.fixture
def page(tab, out):
    faults = []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("request", lambda request: request.url.startswith("file:") or faults.append(request.url))
    tab.set_viewport_size({"width": 1200, "height": 800})
    tab.goto((out / "index.html").as_uri())
    yield tab
    assert not faults


def board(page, title):
    return page.locator("#leaderboards .card").filter(has=page.locator(f"h3:text-is('{title}')"))


def paste(page):
    page.evaluate("document.body.appendChild(document.createElement('textarea')).focus()")
    page.keyboard.press("ControlOrMeta+V")
    return page.evaluate("document.activeElement.value")


def test_it_opens_with_what_was_found_and_a_claim_folds_its_details_away(page):
    opening = page.locator(".opening")
    expect(opening).to_be_in_viewport()
    assert re.search(r"10 main claims, our runs confirm 1 and leave untested 9", opening.inner_text())
    claim = page.locator(".claim")
    assert claim.locator("h3").all_inner_texts() == ["4. The caps are never reached"]
    expect(claim.locator("details p").first).to_be_hidden()
    claim.locator("summary").click()
    expect(claim.locator("details p").first).to_be_visible()
    opening.locator("a[href='#leaderboards']").click()
    expect(page.locator("#leaderboards h2")).to_be_in_viewport()


def test_the_papers_numbers_stand_beside_ours(page):
    cell = page.locator("#tables-mog40 td", has_text="paper -9.19 ± 0.02")
    assert cell.inner_text().splitlines() == ["-9.200 ± 0.016", "paper -9.19 ± 0.02", "truth -9.210"]
    assert cell.locator(".good").count() == 1
    tolerance = page.locator("#tables-mog40 th:text-is('Tolerance')")
    expect(tolerance).to_be_hidden()
    page.locator("a:text-is('comparison')").click()
    expect(tolerance).to_be_in_viewport()


def test_a_leaderboard_is_ranked_and_sorts_by_value_with_missing_values_last(page):
    disc = board(page, "disc")

    def order():
        return [re.match("[A-Z]ruth|near|mid|far|broken", name)[0] for name in names.all_inner_texts()]

    names = disc.locator("tbody th")
    assert order() == ["Truth", "near", "mid", "far", "broken"]
    disc.locator("button:text-is('Sampling (s)')").click()
    assert order() == ["Truth", "far", "mid", "near", "broken"]
    disc.locator("button:text-is('Sampling (s)')").click()
    assert order() == ["Truth", "near", "mid", "far", "broken"]
    disc.locator("button:text-is('Method')").click()
    assert order() == ["Truth", "broken", "far", "mid", "near"]


@pytest.mark.parametrize("has_clipboard", [True, False])
def test_the_button_copies_the_latex_file(page, out, has_clipboard):
    if not has_clipboard:
        page.evaluate("delete Navigator.prototype.clipboard")
    # Another text first, so that what an earlier test copied cannot pass for this one's.
    for card in (board(page, "disc"), page.locator("#tables-mog40")):
        card.locator(".copy").click()
        expect(card.locator(".copy")).to_have_text("Copied")
    assert paste(page) == (out / "tables/mog40.tex").read_text()


def test_a_row_opens_its_details_on_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    board(page, "disc").locator("button:text-is('mid')").click()
    details = page.locator("aside:popover-open")
    for part in (
        "sampler.num_live=40",
        "seed=3,4",
        "R-hat is 3.",
        "R-hat is 4.",
        "AMD EPYC",
        "max_shrinks\n100",
    ):
        assert part in details.inner_text()
    details.locator("button:text-is('Close')").click()
    expect(details).to_have_count(0)


def test_a_table_that_is_cut_off_says_so_and_keeps_its_headings_in_sight(page):
    page.set_viewport_size({"width": 360, "height": 300})
    table = page.locator("#tables-mog40 > .scroll")
    expect(table).to_have_attribute("data-more", "→↓")
    table.evaluate("table => { table.scrollIntoView({block: 'end'}); table.scrollTo(0, 1e4); }")
    expect(table.locator("thead th").first).to_be_in_viewport()


def test_the_leaderboards_choice_of_budget_holds_for_every_target(tab):
    tab.goto((Path(__file__).parents[2] / "results/leaderboard/index.html").as_uri())
    tab.locator("[data-shows='1']").first.click()
    shown = tab.locator("[data-tab]:visible").evaluate_all("all => all.map(each => each.dataset.tab)")
    assert shown == ["1"] * tab.locator("h3[id^='target-']").count() != []


def test_a_users_names_stay_text(page):
    assert page.locator("#bold").count() == 0
    card = page.locator("#leaderboards .card", has_text=MARKUP)
    assert card.locator("h3").inner_text() == MARKUP
    card.locator(".more").click()
    details = page.locator("aside:popover-open")
    assert details.locator("dd").first.inner_text() == MARKUP
    details.locator(".copy").click()
    expect(details.locator(".copy")).to_have_text("Copied")
    assert shlex.split(paste(page))[2] == f"target={MARKUP}"


def test_every_link_leads_to_a_place_on_the_page_or_a_file_beside_it(out):
    text = page_text(out)
    links = [html.unescape(link) for link in re.findall(r' (?:href|src)="([^"]*)"', text)]
    anchors = [link[1:] for link in links if link[0] == "#"] + re.findall(r'popovertarget="([^"]*)"', text)
    files = {out / unquote(link) for link in links if link[0] != "#"}
    assert all(text.count(f' id="{anchor}"') == 1 for anchor in set(anchors))
    assert all(file.is_file() for file in files)
    assert files > set(out.rglob("run.json"))


def test_a_reproduction_links_to_the_leaderboard_only_if_that_lies_beside_it(out, tmp_path):
    moved = shutil.copytree(out, tmp_path / "quick")
    (tmp_path / "leaderboard").mkdir()
    (tmp_path / "leaderboard/index.html").touch()
    write_reports(moved)
    assert re.findall(r'href="(\.\./[^"]*)"', page_text(moved)) == ["../leaderboard/index.html"]


def test_one_run_gets_its_figures_and_diagnostics_and_keeps_them_without_its_samples(tmp_path, monkeypatch):
    shutil.copytree(REAL_RUN, tmp_path, dirs_exist_ok=True)
    write_reports(tmp_path)
    whole = page_text(tmp_path)
    assert re.findall(r'<img src="(.*?)"', whole) == ["figures/corner.png", "figures/evidence.png"]
    assert re.search(r"<figcaption>\w.{20,}PDF", whole)
    assert "<dt>lane_evals</dt><dd>4,330</dd>" in whole

    (tmp_path / "samples.npz").unlink()
    monkeypatch.setattr("nssbench.reports.figures.writer._code_digest", lambda: "a later version")
    write_reports(tmp_path)
    assert page_text(tmp_path) == whole

    store(tmp_path, seed=5)
    assert "samples.npz is missing" in write_reports(tmp_path)
    assert "<img" not in page_text(tmp_path)
    assert "samples.npz is missing" in page_text(tmp_path)


def jobs_of(*records):
    (command,) = run_commands([Run(Path(), RunRecord(**record)) for record in records])
    arguments = [word for word in shlex.split(command)[2:] if word != "-m"]
    assert ("-m" in shlex.split(command)) == (len(records) > 1)
    return overrides.Overrides(arguments, overrides.RUN_KEYS).runs()


def test_a_command_asks_for_the_very_runs_of_its_row():
    options = {"precision": "float64", "max_seconds": 0.5, "max_evals": 9, "num_devices": 2, "chunk_size": 8}
    target = {
        "target": "ill_conditioned_gaussian",
        "target_settings": {"dimension": 3, "condition_number": 1e20},
    }
    record = REAL | target | options | {"requested_device": "gpu"}
    jobs = jobs_of(record | {"seed": 7}, record | {"seed": 2})
    assert [job.options.seed for job in jobs] == [2, 7]
    for job in jobs:
        assert job.target.settings == record["target_settings"]
        assert job.sampler.settings.items() >= record["settings"].items()
        assert job.options.model_dump().items() >= (options | {"device": "gpu"}).items()
    assert jobs_of(REAL)[0].options.device is None


WORDS = st.text("a1 ,:=\\'\"${}[]()*é#-./") | st.sampled_from(["null", "True", "NaN", "1e3", "${seed}"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | WORDS,
    lambda items: st.lists(items, max_size=3) | st.dictionaries(st.sampled_from(["a", "b c", "d:e"]), items),
    max_leaves=4,
)


@settings(max_examples=5)
@given(st.lists(VALUES, min_size=8, max_size=12))
@example(["\\", '\\"', "\\${x}", "${", "a,b", "", "null", "007", "a\\b", 1e-8, [], {"a b": ["'"]}])
def test_any_setting_of_a_users_code_survives_the_shell_and_hydra(values):
    chosen = {f"key{index}": value for index, value in enumerate(values)}
    (job,) = jobs_of(REAL | {"target": "my models, old/it's.py:make", "target_settings": chosen})
    assert job.target.name == "my models, old/it's.py:make"
    assert json.dumps(job.target.settings) == json.dumps(chosen)


def test_a_scored_file_is_scored_again_and_an_array_has_no_command():
    scored = {"target": "mog40", "sampler": "my flow", "kind": "scored", "seed": 1, "log_z": -9.0}
    scored |= {"diagnostics": {"training_seconds": 60}, "status": "ok"}
    (command,) = run_commands(
        [Run(Path(), RunRecord(**scored, source=source)) for source in ("a b.npz", None)]
    )
    assert command == (
        "nssbench score target=mog40 'samples=a b.npz' 'method=my flow' seed=1 log_z=-9.0 "
        "training_seconds=60.0 out=results/rerun"
    )
