"""Copies a finished reproduction without its sample arrays, so that it is small enough to commit.

python scripts/publish.py results/large results/published
"""

import argparse
import shutil
import sys
from pathlib import Path

MAX_BYTES = 10_000_000
LEFT_OUT = ("samples.npz", "checkpoint-*.zip", "*.lock", ".superseded", ".submitit", "*.partial")


def publish(source: Path, destination: Path) -> None:
    if not (source / "index.html").exists():
        sys.exit(f"{source} holds no finished reproduction. Run `make reproduce` with that OUT first.")
    draft = destination.with_name(f".{destination.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    shutil.copytree(source, draft, ignore=shutil.ignore_patterns(*LEFT_OUT))
    size = sum(path.stat().st_size for path in draft.rglob("*") if path.is_file())
    if size > MAX_BYTES:
        sys.exit(f"{draft} has {size:,} bytes, over the {MAX_BYTES:,} allowed. Publish fewer runs.")
    if (destination / "index.html").exists():
        shutil.rmtree(destination)
    draft.rename(destination)
    print(f"Wrote {size / 1e6:.1f} MB. Open {destination / 'index.html'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("destination", type=Path)
    publish(**vars(parser.parse_args()))
