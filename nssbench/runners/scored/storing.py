"""Where a scored file is stored: as one more run in a folder, never in place of another's samples."""

import hashlib
import itertools
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from nssbench.config import catalog
from nssbench.errors import UsageError
from nssbench.result import Result
from nssbench.runners.loading import label_of, source_digest
from nssbench.runners.stamps import Stamper
from nssbench.scoring.analysis import floor_of
from nssbench.scoring.scorer import NUM_DRAWS, Scorer
from nssbench.store.files import RUN_FILE, SAMPLES_FILE, folder_lock
from nssbench.store.fingerprint import digest, sampling_code_digest
from nssbench.store.records import Labels, RunHeader
from nssbench.store.runs import Run, load_runs, make_folder, run_folders, save_run
from nssbench.targets.target import Target


def describe_samples(
    chosen: Target | str, settings: dict[str, Any], method: str, origin: Any, result: Result, scorer: Scorer
) -> RunHeader:
    """The header of a scored file. Runs with one target, method and `origin` are seeds of one group.

    A target that is given by name is described as in `nssbench run`, so that a table joins the two.
    """
    name = label = scorer.target.name
    is_users = not (isinstance(chosen, str) and catalog.is_built_in("target", chosen))
    choice = catalog.choose("target", chosen, settings) if isinstance(chosen, str) else None
    if choice:
        name, label, settings = choice.name, label_of(choice, scorer.target), choice.model_settings
    stamper = Stamper(
        scorer.target, choice, source_digest(choice) if choice else "", scorer.density.precision
    )
    words = [re.sub(r"[^A-Za-z0-9_]+", "_", text)[-40:] for text in (name, method)]
    return RunHeader(
        kind="scored",
        target=name,
        sampler=method,
        labels=Labels(target=label, sampler=method),
        is_users_target=is_users,
        target_settings=settings,
        group="-".join([*words, digest([name, settings, method, origin])[:8]]),
        model_digest=scorer.density.digest if is_users else None,
        samples_digest=hashlib.sha256(np.ascontiguousarray(result.samples).data).hexdigest(),
        num_draws=scorer.num_rows if scorer.num_rows < NUM_DRAWS else None,
        costly_metrics=None if scorer.costly_metrics else False,
        protocol=scorer.protocol,
        package_digest=sampling_code_digest(),
        scoring_settings=catalog.given_scoring_settings(choice) if choice else {},
        **stamper.stamp(result),
    )


def store_run(
    out: Path, header: RunHeader, result: Result, scorer: Scorer, siblings: Collection[Path] | None
) -> Run:
    """Stores a scored file, with its floor. Scoring the same samples again replaces their run.

    Args:
        out: A lone file goes straight into this folder if that is free, and any other into one below it.
        header: With a `seed` of None, the run takes its group's first free one.
        result: The scored samples.
        scorer: What scored them.
        siblings: The folders of the command's earlier files, or None if it has only this one.
    """
    make_folder(out)
    with folder_lock(out, "score"):
        group = [run for run in load_runs(run_folders(out)) if run.record.group == header.group]
        same = (run for run in group if run.record.samples_digest == header.samples_digest)
        earlier = next((run for run in same if run.folder not in (siblings or ())), None)
        seed = _choose_seed(header, earlier, [run for run in group if run is not earlier])
        places = (out / f"{header.group}-seed{seed}{'_' * extra}" for extra in itertools.count())
        free = filter(_is_free, itertools.chain([out] if siblings is None else [], places))
        folder = earlier.folder if earlier else next(free)

        header = header.model_copy(update={"seed": seed})
        stated = [result.log_z, result.log_z_error, result.likelihood_evals, result.gradient_evals]
        outcome = [result.metrics, result.diagnostics, result.seconds.sampling, stated]
        header = header.model_copy(update={"fingerprint": digest([header.stated(), outcome])})
        return save_run(folder, header, result, scorer.target.truth, floor_of(scorer, seed))


def _choose_seed(header: RunHeader, earlier: Run | None, others: list[Run]) -> int:
    taken = {run.record.seed: run.folder for run in others}
    if header.seed in taken:
        raise UsageError(
            f"{taken[header.seed]} already holds seed {header.seed} of this method. "
            "Give another seed= or method=, or remove that run."
        )
    choices = itertools.chain([header.seed, earlier.record.seed if earlier else None], itertools.count())
    return next(seed for seed in choices if seed is not None and seed not in taken)


def _is_free(folder: Path) -> bool:
    """A `samples.npz` with no record may be the user's own file."""
    return not any(os.path.lexists(folder / name) for name in (RUN_FILE, SAMPLES_FILE))
