"""What MkDocs needs to make one site of the manual, the changelog and the published results.

A checkout has those side by side, and they link to each other there. The site has the last two inside the
first, so each such link is changed. mkdocs.yml names this file as a hook, and as an extension of Griffe.
"""

import pkgutil
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PUBLISHED = ("results/published", "results/leaderboard", "results/call_race")
# The parts of a page of results that go inside the theme's.
PARTS = (
    r'(?s)<style class="results">.*?</style>|(?<=<main>).*(?=</main>)|<script class="results">.*?</script>'
)


class Download(File):
    """A file that is copied as it is, even if it is Markdown."""

    def is_documentation_page(self):
        return False


def on_files(files, config):
    def add(kind, name, **source):
        files.append(file := kind.generated(config, name, **source))
        file.dest_uri = name if kind is Download else file.dest_uri

    add(File, "CHANGELOG.md", content=(ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "]("))
    for path in (path for folder in PUBLISHED for path in sorted((ROOT / folder).rglob("[!.]*.*"))):
        name = path.relative_to(ROOT).as_posix()
        if path.name == "index.html":
            add(File, name.replace(".html", ".md"), content="---\nhide: [toc]\n---\n")
        elif path.name == "README.md":
            add(File, name, content=path.read_text("utf-8").replace("../../docs/", "../../"))
        else:
            add(Download, name, abs_src_path=str(path))
    return files


def on_page_markdown(markdown, **_):
    def inside(link):
        return link[1].replace("index.html", "index.md")

    return re.sub(r"(?<=\]\()\.\./(results/[^)]*|CHANGELOG[^)]*)", inside, markdown)


def on_page_content(html, page, **_):
    if not (source := ROOT / page.file.dest_uri).is_relative_to(ROOT / "results") or not source.exists():
        return html
    html = "".join(re.findall(PARTS, source.read_text("utf-8")))
    html = re.sub(r'href="\.\./\.\./docs/(\w+)\.md', r'href="../../\1.html', html)
    return html.replace('/README.md"', '/index.html"')


class ValuesOfDefaults(griffe.Extension):
    """Shows a parameter's default in the API reference, and not the name of its constant."""

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if re.fullmatch(r"DEFAULT[\w.]+", name := str(parameter.default)):
                parameter.default = repr(pkgutil.resolve_name(f"{func.module.path}:{name}"))
