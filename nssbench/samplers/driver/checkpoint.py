"""A run's progress on the disk, from which it goes on as if it had never stopped.

A run is a sequence of stages, usually one. Each holds the whole state of its loop, so a resumed run gets it
back as far as it had come, on any machine and in any batch.
"""

import json
import logging
import math
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nssbench.model.host import HostCalls
from nssbench.model.witness import Calls
from nssbench.notices import Notice
from nssbench.store.files import atomic_file, folder_lock, remove_partials

INEXACT = "inexact_resume"
UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)

logger = logging.getLogger(__name__)


class Stage(NamedTuple):
    """One part of a run, as far as it has come.

    Attributes:
        signature: Says which stage this is. It must not depend on any number that the run has computed,
            since another machine may round that otherwise, and the stage would be lost.
        counts: Its counters, of which `likelihood_evals` must be one.
        finished: Whether it has come to its end.
        seconds: The time that it has spent sampling.
        arrays: Its state and its outputs.
    """

    signature: str
    counts: dict[str, int]
    finished: bool
    seconds: float
    arrays: list[np.ndarray]


class Spending(NamedTuple):
    """Likelihood evaluations and seconds, as a budget or as what has been used of one."""

    evals: float = math.inf
    seconds: float = math.inf


class Saved(NamedTuple):
    """What a checkpoint's file says of itself.

    Attributes:
        tolerance: The error of ln Z at which its run was to stop, if any.
        inputs: A digest of each file and array that the run's host code depended on.
        placement: The kind of device and the chunk size with which it was saved.
    """

    identity: str
    budget: Spending
    spent: Spending
    tolerance: float | None
    inputs: dict[str, str]
    placement: str

    def fits(self, budget: Spending) -> bool:
        """Returns whether a run with this budget would have come as far. A last step may overrun one."""
        return all(min(pair) <= limit for *pair, limit in zip(self.budget, self.spent, budget, strict=True))


def read_summary(path: Path) -> Saved | None:
    """Returns what the file says of itself, or None if it is missing, cut short, or no checkpoint."""
    try:
        with zipfile.ZipFile(path) as archive:
            identity, budget, spent, *others = json.load(archive.open("summary.json"))
        return Saved(identity, Spending(*budget), Spending(*spent), *others)
    except UNREADABLE:
        return None


def read_host_calls(path: Path) -> list[Calls] | None:
    """Returns some calls of each of the run's host functions, or None if the file is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _read_groups(archive, "host_calls")
    except UNREADABLE:
        return None


class Checkpoint:
    """The file in which one run saves its progress.

    Args:
        path: Where it is saved.
        identity: A digest of the run, by which a later run knows the file as its own.
        budget: The run's limits.
        interval: The time between two saves, in seconds. It is exceeded only if the run offers none.
        tolerance: The error of ln Z at which the run stops, if any.
        placement: The run's kind of device and its chunk size.

    Attributes:
        stages: The stages that were loaded or have been taken in since.
        notices: Why the result may differ from that of an unbroken run, if it may.
        has_moved: Whether the run goes on under other conditions than it was saved under.
        find_inputs: Gives the digests of what the run's host code has depended on so far.
    """

    def __init__(
        self,
        path: Path,
        identity: str,
        budget: Spending,
        interval: float,
        tolerance: float | None = None,
        placement: str = "",
    ) -> None:
        self.path, self.identity, self.budget, self.interval = path, identity, budget, interval
        self.tolerance, self.placement = tolerance, placement
        self.find_inputs: Callable[[], dict[str, str]] = dict
        self.stages: list[Stage] = []
        self.notices: list[Notice] = []
        self.has_moved, self._conditions = False, ""
        self._earlier_host_rows = [0, 0]
        self._earlier_host_calls: list[Calls] = []
        self._host = HostCalls()
        self._index = -1
        self._due = self._offered = math.inf

    def load(self, source: Path) -> bool:
        """Takes in a saved file, and returns whether it was whole. Its checksums find any damage."""
        try:
            with zipfile.ZipFile(source) as archive:
                conditions, notices, host_rows = json.load(archive.open("history.json"))
                host_calls, fields = (
                    _read_groups(archive, "host_calls"),
                    json.load(archive.open("stages.json")),
                )
                arrays = _read_groups(archive, "stages")
                self.stages = [Stage._make([*each, own]) for each, own in zip(fields, arrays, strict=True)]
        except UNREADABLE:
            return False
        self._conditions, self._earlier_host_rows, self._earlier_host_calls = (
            conditions,
            host_rows,
            host_calls,
        )
        self.notices = [Notice(INEXACT, text) for text in notices]
        return True

    @property
    def host_rows(self) -> tuple[int, int]:
        """A host function's `rows` and `gradient_rows`, in this process and in those that it goes on from."""
        rows, gradient_rows = self._earlier_host_rows
        return rows + self._host.rows, gradient_rows + self._host.gradient_rows

    def begin_run(self, conditions: str, host: HostCalls) -> None:
        """Is called before the first stage.

        Args:
            conditions: What decides the run's rounding, in words such as "NVIDIA H100 in a batch of 8".
            host: The run's host functions.
        """
        self.has_moved = bool(self.stages) and conditions != self._conditions
        if self.has_moved:
            self._note_inexact(f"This run was saved on {self._conditions}, and resumed on {conditions}")
        self._conditions, self._host, self._index = conditions, host, -1

    def begin_stage(self, signature: str) -> Stage | None:
        """Returns the run's next stage as far as it had come, or None if it must start afresh."""
        self._index += 1
        self._offered = time.monotonic()
        self._due = min(self._due, self._offered + self.interval)
        if self._index >= len(self.stages):
            return None
        saved = self.stages[self._index]
        if saved.signature != signature:
            self._note_inexact(f"This run could not use its checkpoint from stage {self._index + 1} on")
            del self.stages[self._index :]
            return None
        return saved

    def update(self, stage: Callable[[], Stage], is_finished: bool, is_out_of_budget: bool) -> None:
        """Takes in the current stage, and saves unless the next offer is likely to come in time too."""
        now = time.monotonic()
        is_due = is_out_of_budget or now + (now - self._offered) >= self._due
        if is_due or is_finished:
            self.stages[self._index :] = [stage()]
        if is_due:
            try:
                self._save()
            except OSError as error:
                logger.warning(f"Cannot save {self.path} ({error.strerror}). Any earlier checkpoint stands.")
            self._due = time.monotonic() + self.interval
        self._offered = time.monotonic()

    def delete(self) -> None:
        """Removes the file, and any part of one that a killed run left."""
        with folder_lock(self.path.parent):
            remove_partials(self.path)
            self.path.unlink(missing_ok=True)

    def _note_inexact(self, cause: str) -> None:
        if not self.notices:
            text = f"{cause}. The result is as valid as an unbroken run's, but may not be the same."
            self.notices.append(Notice(INEXACT, text))
            logger.warning(text)

    def _save(self) -> None:
        spent = Spending(
            sum(stage.counts["likelihood_evals"] for stage in self.stages),
            sum(stage.seconds for stage in self.stages),
        )
        summary = Saved(self.identity, self.budget, spent, self.tolerance, self.find_inputs(), self.placement)
        with folder_lock(self.path.parent):
            remove_partials(self.path)
            with atomic_file(self.path) as file, zipfile.ZipFile(file, "w") as archive:
                archive.writestr("summary.json", json.dumps(summary))
                archive.writestr("history.json", json.dumps([self._conditions, self.notices, self.host_rows]))
                archive.writestr("stages.json", json.dumps([stage[:-1] for stage in self.stages]))
                _write_groups(archive, "stages", [stage.arrays for stage in self.stages])
                _write_groups(archive, "host_calls", self._host.some_calls(self._earlier_host_calls))


def _write_groups(archive: zipfile.ZipFile, name: str, groups: list[list[np.ndarray]]) -> None:
    archive.writestr(f"{name}/sizes.json", json.dumps([len(arrays) for arrays in groups]))
    for index, arrays in enumerate(groups):
        for leaf, array in enumerate(arrays):
            with archive.open(f"{name}/{index}/{leaf}", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _read_groups(archive: zipfile.ZipFile, name: str) -> list[list[np.ndarray]]:
    def read(index: int, leaf: int) -> np.ndarray:
        with archive.open(f"{name}/{index}/{leaf}") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    sizes = json.load(archive.open(f"{name}/sizes.json"))
    return [[read(index, leaf) for leaf in range(size)] for index, size in enumerate(sizes)]
