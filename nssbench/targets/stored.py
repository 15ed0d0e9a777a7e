"""Reads what ships in `data/`: measurements, true evidences and reference draws."""

import json
from pathlib import Path

import numpy as np

from nssbench.errors import UsageError
from nssbench.targets.target import Draws, Truth

DATA = Path(__file__).parent / "data"
LOCATIONS = DATA / "locations.json"
TRUTHS = DATA / "truths.json"


def stored_table(name: str) -> np.ndarray:
    """A CSV as a structured array, whose fields are its columns."""
    return np.genfromtxt(DATA / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


def stored_truth(name: str) -> Truth:
    """The ln Z that `scripts/make_truths.py` found."""
    return Truth(**json.loads(TRUTHS.read_text())[name])


def reference_path(name: str) -> Path:
    return DATA / f"{name}_reference.npz"


def stored_reference(name: str) -> Draws:
    """Picks, without replacement, from the draws that `scripts/make_references.py` made."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        with np.load(reference_path(name)) as archive:
            samples = archive["samples"]
        if count > len(samples):
            raise UsageError(f"'{name}' has {len(samples)} reference draws, not {count}: ask for fewer.")
        return rng.choice(samples, count, replace=False).astype(np.float64)

    return draw
