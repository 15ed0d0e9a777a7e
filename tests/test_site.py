"""The site of the manual and the results, built and then opened from disk in a real browser."""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest
from playwright.sync_api import expect, sync_playwright

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("material")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    return folder


def test_every_link_between_the_manual_and_the_results_leads_to_its_place(site):
    pages = {
        path: path.read_text(encoding="utf-8") for path in site.rglob("*.html") if path.name != "404.html"
    }
    assert "differences.html#" in pages[site / "results/published/index.html"]
    for path, text in pages.items():
        for link in set(re.findall(r' (?:href|src)="(?!https:)([^"]+)"', text)):
            name, _, anchor = html.unescape(link).partition("#")
            target = (path.parent / unquote(name)).resolve() if name else path
            assert target.exists() and (not anchor or f'id="{anchor}"' in pages[target]), (path, link)


def test_search_finds_a_target_of_the_leaderboard_from_disk_with_no_network(site):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        arguments = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND"]
        page = playwright.chromium.launch(executable_path=chromium, args=arguments).new_page(offline=True)
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((site / "api.html").as_uri())
        assert "sampler='nss_plus', seed=0" in page.inner_text("article")
        page.locator(".md-search__input").press_sequentially("lj13")
        found = page.locator(".md-search-result__link[href*='leaderboard/index.html'][href$='#target-lj13']")
        expect(found).to_be_attached(timeout=60_000)
        assert all(url.startswith("file:") for url in requests)
