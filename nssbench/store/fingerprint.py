"""Digests of what decides a result: a request, files, this package and the numerical libraries."""

import fnmatch
import functools
import hashlib
import json
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[1]
# These ask for results or show them. Every other file of the package counts, so a new or moved one does too.
NO_PART_IN_RESULTS = ("cli", "presets", "reports")
# These only score samples. An edit to one leaves a stored run's samples in use, and has them scored anew.
ONLY_IN_SCORES = (
    *("runners/certifying.py", "scoring/certificates.py"),
    *("certify/*", "scoring/submissions/*", "runners/scored/*"),
    *(f"scoring/{name}.py" for name in ("analysis", "molecules", "protocols", "scorer")),
    *(f"metrics/{name}.py" for name in ("distances", "modes", "particles", "predictive")),
    *("metrics/torsions.py", "metrics/transport.py"),
    *("targets/data/truths.json", "targets/data/*_reference.npz"),
)
NUMERICAL_LIBRARIES = (
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "blackjax",
    "tfp-nightly",
    "pot",
    "gpjax",
    "inference-gym",
)


def digest(value: Any) -> str:
    """Returns the SHA-256 of a value's JSON, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def files_digest(paths: Iterable[Path]) -> str:
    """Returns a digest of the names and the contents of files, wherever they are."""
    return digest(
        [(path.name, _content_digest(path, path.stat().st_ctime_ns, path.stat().st_size)) for path in paths]
    )


@functools.cache
def package_digest(package: Path = PACKAGE, left_out: tuple[str, ...] = ONLY_IN_SCORES) -> str:
    """Returns a digest of the code and data that decide our samples, as this process first found them."""
    return files_digest(
        path
        for path in sorted(package.rglob("*"))
        if path.relative_to(package).parts[0] not in NO_PART_IN_RESULTS
        and path.is_file()
        and path.suffix != ".md"
        and path.parent.name != "__pycache__"
        and path.name[0] != "."
        and not any(fnmatch.fnmatch(path.relative_to(package).as_posix(), each) for each in left_out)
    )


def sampling_code_digest() -> str:
    """Returns a digest of that, and of the libraries' versions."""
    return digest([package_digest(), library_versions()])


def scoring_code_digest() -> str:
    """Returns the same with our metrics, truths and reference draws."""
    return digest([package_digest(left_out=()), library_versions()])


def library_versions(*others: str) -> dict[str, str | None]:
    """Returns the versions of the numerical libraries and of other named packages, importing none of them."""
    return {name: _version(name) for name in (*NUMERICAL_LIBRARIES, *others)}


@functools.cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


@functools.cache
def _content_digest(path: Path, changed: int, size: int) -> str:
    """The time of the last change and the size only tell the cache when to read again."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
