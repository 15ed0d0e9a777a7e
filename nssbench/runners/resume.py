"""Which checkpoint a run goes on from."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from nssbench.errors import UsageError
from nssbench.model.host import HostCalls
from nssbench.runners.inputs import TargetInputs, first_change
from nssbench.samplers.driver.checkpoint import Checkpoint, Saved, read_host_calls, read_summary
from nssbench.store.ownership import set_aside
from nssbench.store.records import RunHeader

logger = logging.getLogger(__name__)


def checkpoint_path(folder: Path, header: RunHeader) -> Path:
    """Returns a stored run's file. Each budget and tolerance has its own, so none overwrites another."""
    return folder / f"checkpoint-{header.lineage:.12}-{header.fingerprint:.8}.zip"


@contextmanager
def inputs_for(checkpoint: object) -> Iterator[TargetInputs]:
    """Goes around a whole run in Python, and watches what it reads if the user has named a checkpoint."""
    inputs = TargetInputs()
    with nullcontext() if checkpoint is None else inputs.watching():
        yield inputs


def resume_stored(
    checkpoint: Checkpoint, host: HostCalls, inputs: TargetInputs, other_folders: Iterable[Path]
) -> Path | None:
    """Loads, of the checkpoints that are of this run and within its budget, the one that has come furthest.

    Args:
        checkpoint: The run's own, at a `checkpoint_path`.
        host: The run's host functions.
        inputs: What those have read and hold. The checkpoint will keep that too.
        other_folders: Where to look besides the run's own folder.

    Returns:
        The file that was loaded, if any.
    """

    def reject(path: Path, fault: str) -> None:
        # This run would write over it.
        moved = f" It is now {set_aside(path)}." if path == checkpoint.path else ""
        logger.warning(f"The checkpoint {path} {fault}, and is not used.{moved}")

    checkpoint.find_inputs = inputs.digests
    folder, pattern = checkpoint.path.parent, f"checkpoint-{checkpoint.identity:.12}-*.zip"
    for path in folder.glob("checkpoint-*.zip"):
        if not path.match(pattern):
            logger.warning(f"The checkpoint {path} is of other code or settings, and is not used.")
    usable = {}
    for path in (path for each in {folder, *other_folders} for path in each.glob(pattern)):
        if not (saved := read_summary(path)):
            reject(path, "is damaged")
        elif (
            saved.identity == checkpoint.identity
            and saved.fits(checkpoint.budget)
            and _is_no_tighter(saved.tolerance, checkpoint.tolerance)
            # A sweep over devices compares their times, so its runs take no work from each other.
            and (path.parent == folder or saved.placement == checkpoint.placement)
        ):
            usable[path] = saved
    for path, saved in sorted(usable.items(), key=lambda each: -each[1].spent.evals):
        if not (fault := _load(checkpoint, path, saved, host, inputs)):
            logger.warning(f"Going on from {path}, after {saved.spent.evals:,} evaluations.")
            return path
        reject(path, fault)
    return None


def _is_no_tighter(theirs: float | None, ours: float | None) -> bool:
    """A run that went on from a tighter tolerance would report that one's cost and error as its own."""
    return theirs == ours or bool(theirs and ours and theirs >= ours)


def tidy(checkpoint: Checkpoint, source: Path | None, is_finished: bool) -> None:
    """Once a result is stored, leaves in its folder only a checkpoint that it needs to go on."""
    is_outgrown = source != checkpoint.path and (is_finished or checkpoint.path.exists())
    if source and source.parent == checkpoint.path.parent and is_outgrown:
        source.unlink(missing_ok=True)
    if is_finished:
        checkpoint.delete()


def resume_own(checkpoint: Checkpoint, host: HostCalls, inputs: TargetInputs) -> None:
    """Goes on from the file that the user named, if it exists.

    Raises:
        UsageError: The file is not this run's past, and so must not be overwritten.
    """
    path, checkpoint.find_inputs = checkpoint.path, inputs.digests
    if not path.exists():
        return
    if not (saved := read_summary(path)):
        fault: str | None = "is damaged, or is no checkpoint of this version"
    elif saved.identity != checkpoint.identity:
        fault = "is of another target, seed, setting or version"
    elif not saved.fits(checkpoint.budget):
        fault = "has come further than this budget allows"
    else:
        fault = _load(checkpoint, path, saved, host, inputs)
    if fault:
        raise UsageError(f"{path} {fault}. Delete it, or name another file as the checkpoint.")


def _load(
    checkpoint: Checkpoint, path: Path, saved: Saved, host: HostCalls, inputs: TargetInputs
) -> str | None:
    """Loads the file into the checkpoint, or else returns why it cannot be used."""
    if (calls := read_host_calls(path)) is None:
        return "is damaged"
    # These calls come first, as they show which of its arrays and files a function changes itself.
    is_repeated = host.repeats(calls)
    if change := first_change(saved.inputs, inputs.digests()):
        return f"is of another likelihood, as {change} has changed"
    if not is_repeated:
        return "is of another likelihood, which had other values at the points that it holds"
    if not checkpoint.load(path):
        return "is damaged"
    inputs.take_over(saved.inputs)
    return None
