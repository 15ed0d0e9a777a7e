"""Runs the manual's walk-throughs as a reader would, and checks the output that they show.

Usage: python scripts/walk_throughs.py [--pictures] [PAGE ...]

It prints what each page's code really prints, and then each line of shown output that has a number which
the code neither printed nor wrote to a Markdown table. Digits differ between machines, so this is no test.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
# Each page's picture in docs/images, and the file that its code writes.
PICTURES = {
    "tutorial_model": ("spectrum.png", "spectrum.png"),
    "tutorial_sampler": ("main_cost.png", "results/compare/figures/main_cost.png"),
    "tutorial_target": None,
    "tutorial_paper": ("mog40.png", "results/mog40/figures/mog.png"),
}
# In pixels. With a palette of 256 colours, a picture then has some 50 kB.
MAX_SIZE = 900
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")


def blocks(text: str, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run_page(text: str, folder: Path) -> str:
    """Runs a page's code in a folder, and returns what it printed. The whole reproduction is left out."""
    (folder / "examples").symlink_to(ROOT / "examples")
    commands = [line for line in "".join(blocks(text, "sh")).splitlines() if not line.startswith("make ")]
    if python := blocks(text, "python"):
        for name in ("spectrum.py", "rings.py", "mine.py"):
            (folder / name).write_text(python[0], encoding="utf-8")
        (folder / "page.py").write_text("".join(python), encoding="utf-8")
        commands.append("python page.py")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.check_output(["sh", "-ec", "\n".join(commands)], cwd=folder, env=environment, text=True)


def stale_lines(text: str, output: str) -> list[str]:
    """Returns the lines of a page's output blocks and tables that have a number which `output` lacks."""
    shown = "".join(blocks(text, "text")).splitlines() + re.findall(r"^\|.*", text, re.MULTILINE)
    return [line for line in shown if set(NUMBER.findall(line)) - set(NUMBER.findall(output))]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pages", nargs="*", default=list(PICTURES), help=f"any of {', '.join(PICTURES)}")
    parser.add_argument("--pictures", action="store_true", help="replace the pages' pictures in docs/images")
    arguments, stale = parser.parse_args(), []
    if unknown := set(arguments.pages) - set(PICTURES):
        parser.error(f"there is no walk-through {min(unknown)}")
    for page in arguments.pages:
        text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as folder:
            output = run_page(text, Path(folder))
            for pattern in ("results/*/tables/main.md", "results/*/comparisons/*.md"):
                output += "".join(path.read_text(encoding="utf-8") for path in Path(folder).glob(pattern))
            if arguments.pictures and PICTURES[page]:
                picture = Image.open(Path(folder, PICTURES[page][1])).convert("RGB")
                picture.thumbnail((MAX_SIZE, MAX_SIZE))
                picture.quantize(method=Image.Quantize.FASTOCTREE).save(
                    ROOT / "docs/images" / PICTURES[page][0]
                )
        print(f"== docs/{page}.md\n{output}")
        stale += [f"docs/{page}.md: {line}" for line in stale_lines(text, output)]
    print(f"== {len(stale)} shown line(s) are out of date", *stale, sep="\n")
    return int(bool(stale))


if __name__ == "__main__":
    sys.exit(main())
