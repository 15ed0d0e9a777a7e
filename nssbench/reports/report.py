from collections.abc import Sequence
from pathlib import Path


def summarise_run(folder: Path) -> str:
    """A few lines on one stored run, for the terminal."""
    return str(folder)


def write_study_tables(out: Path, study: str) -> list[Path]:
    """Writes one study's tables, without importing matplotlib. Returns the Markdown files."""
    return []


def write_reports(out: Path, studies: Sequence[str] | None = None) -> str:
    """Writes everything for the named studies, or for all that is under `out`. Returns what to print."""
    return str(out)
