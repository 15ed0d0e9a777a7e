"""Copies reproductions without their samples into one folder that is small enough to commit.

python scripts/publish.py results/large results/published
python scripts/publish.py results/published results/from_the_gpu results/published

The copy has all its records in one file, and reports that are made afresh. A source need not be finished.
The second form merges the runs of several machines. Where they ran the same study, the last one's runs get
the verdicts, and the others' tables and figures stay beside them under the names of their devices.
A source may be a published copy, even the destination itself.

With --baselines, it takes from published copies the records that ship with the package, for
`nssbench table baselines=true`. Where several have one target and sampler, the first holds. With --draws, it
also takes the draws that figures show, from the folder with samples that a copy was made from.

python scripts/publish.py --baselines results/leaderboard results/published --draws results/leaderboard_runs
"""

import argparse
import itertools
import math
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from nssbench.errors import UsageError
from nssbench.reports.baselines import BASELINES_FILE, write_baselines, write_draws
from nssbench.reports.board.writer import sample_labels
from nssbench.reports.caveats import reductions
from nssbench.reports.figures.quantities import complete
from nssbench.reports.figures.writer import FIGURES_FOLDER, FORMATS
from nssbench.reports.groups import setting_key
from nssbench.reports.paper.merged import MERGED_FILE, merged_evidence
from nssbench.reports.paper.tables import OURS
from nssbench.reports.report import write_reports
from nssbench.store.files import (
    FORMAT_VERSION,
    MEASUREMENT_FILE,
    PUBLISHED_FILE,
    RUN_FILE,
    RUNS_FOLDER,
    output_file,
    read_json,
    write_records,
)
from nssbench.store.ownership import (
    LEDGER_FILE,
    SUPERSEDED_FOLDER,
    Standing,
    digest_of,
    judge,
    ledger_line,
    read_ledger,
    refuse,
)
from nssbench.store.runs import DamagedSamples, Run, is_published, load_runs, run_folders
from nssbench.store.studies import Study, load_studies, load_study

MAX_BYTES = 20_000_000
MERGING_TABLE = "dimension_scaling"
MARK = b"This copy has no samples, so nssbench does not write in it. It was made with these files:"
# The studies whose cells serve as baselines. Of several with one target and sampler, the first holds.
BASELINE_STUDIES = (
    "neural_baselines",
    "mog40",
    "mog10",
    "funnel",
    "gym_all",
    "gp",
    "dimension_scaling",
    "overhead",
)


def check(source: Path) -> None:
    studies = load_studies(source).values()
    if not studies:
        sys.exit(f"{source} holds no reproduction. Run `make publish`.")
    # Only the runs that a study asks for are known to come from the code as it stands.
    asked = {run.folder for study in studies for run in study.runs}
    if strays := sorted(set(run_folders(source)) - asked):
        sys.exit(
            f"No study asks for {len(strays)} run(s), such as {strays[0]}. Move them out, and try again."
        )


def device_name(runs: Sequence[Run]) -> str:
    records = [run.record for run in runs if run.record.device]
    device = f"{records[0].device} {records[0].device_name}" if records else "machine"
    return "-".join(re.findall("[a-z0-9]+", device.lower()))


def unused(name: str, is_taken: Callable[[str], bool]) -> str:
    """Returns the name, with a number after it if it is taken."""
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(itertools.filterfalse(is_taken, names))


def add_study(study: Study, source: Path, home: str, merged: Path) -> None:
    """Adds a study whose runs are now under `home`. It steps aside if the merged folder has it already."""
    manifest = study.manifest

    def moved(folder: str) -> str:
        return home + folder.removeprefix(RUNS_FOLDER)

    def is_taken(machine: str) -> bool:
        return load_study(merged, manifest.model_copy(update={"machine": machine}).name) is not None

    cells = [plan.model_copy(update={"folders": list(map(moved, plan.folders))}) for plan in manifest.cells]
    measurements = [plan.model_copy(update={"folder": moved(plan.folder)}) for plan in manifest.measurements]
    machine = unused(device_name(study.runs), is_taken) if is_taken("") else ""
    added = manifest.model_copy(update={"cells": cells, "measurements": measurements, "machine": machine})
    added.save(merged)
    # A published copy has no samples to draw its figures from again.
    for label, suffix in itertools.product([*manifest.figures, *sample_labels(study)], FORMATS):
        if (figure := source / FIGURES_FOLDER / f"{manifest.own(label)}.{suffix}").exists():
            with output_file(merged / FIGURES_FOLDER / f"{added.own(label)}.{suffix}", merged) as file:
                file.write(figure.read_bytes())


def merge(sources: Sequence[Path], merged: Path, destination: Path | None = None) -> None:
    """Makes one reproduction whose runs are links into the sources, and writes its reports."""
    (merged / FIGURES_FOLDER).mkdir(parents=True)
    runs = merged / RUNS_FOLDER
    for source in reversed(sources):
        name = unused(device_name(load_runs(run_folders(source))), lambda name: (runs / name).exists())
        home = f"{RUNS_FOLDER}/{name}" if sources[1:] else RUNS_FOLDER
        (merged / home).parent.mkdir(exist_ok=True)
        (merged / home).symlink_to((source / RUNS_FOLDER).resolve())
        for study in sorted(load_studies(source).values(), key=lambda study: study.manifest.machine):
            add_study(study, source, home, merged)
    write_reports(merged, list(load_studies(merged)), destination)


def records_of(whole: Path) -> dict[str, dict]:
    """Returns the records of all the jobs, by their paths from the folder of runs."""
    studies = load_studies(whole).values()
    paths = [run.folder / RUN_FILE for study in studies for run in study.runs]
    paths += [whole / plan.folder / MEASUREMENT_FILE for study in studies for plan, _ in study.measurements]
    records = {path: read_json(path) for path in paths}
    # The ln Z of NSS* comes from samples, which the copy lacks.
    merging = [study for study in studies if MERGING_TABLE in study.manifest.tables]
    for cell in (cell for study in merging for cell in study.select(sampler="nss")):
        if runs := complete(cell.runs):
            # The table has a note on any samples that are damaged.
            with suppress(DamagedSamples):
                evidence = merged_evidence(runs).stated()
                records[runs[0].folder / MERGED_FILE] = {"format_version": FORMAT_VERSION} | evidence
    return {path.relative_to(whole / RUNS_FOLDER).as_posix(): record for path, record in records.items()}


def contents(copy: Path) -> dict[str, Path]:
    """Returns the files and links of a copy by their names within it, but for its marker and any ledgers."""
    paths = (path for path in sorted(copy.rglob("*")) if path.is_symlink() or not path.is_dir())
    return {
        path.relative_to(copy).as_posix(): path
        for path in paths
        if path.name not in (PUBLISHED_FILE, LEDGER_FILE)
    }


def mark(copy: Path) -> None:
    """Writes the marker, which is a ledger of the whole copy."""
    lines = (ledger_line(path, name) for name, path in contents(copy).items())
    (copy / PUBLISHED_FILE).write_bytes(b"".join([MARK, *lines, b"\n"]))


def is_unedited(copy: Path) -> bool:
    """Returns whether a copy is known to be as it was made. Raises Occupied if it is known not to be."""
    ledger = read_ledger(copy / PUBLISHED_FILE)
    found = {
        path: judge(path, digest_of(path), ledger.get(name, set())) for name, path in contents(copy).items()
    }
    refuse(found, "destination")
    return Standing.UNLISTED not in found.values()


def replace(destination: Path, draft: Path) -> None:
    """Puts the draft in the earlier copy's place. That one is kept beside it, if it may have been edited."""
    if not destination.exists():
        draft.rename(destination)
        return
    name = unused(f"{destination.name}{SUPERSEDED_FOLDER}", lambda name: destination.with_name(name).exists())
    is_spare = is_unedited(destination)
    earlier = destination.rename(destination.with_name(name))
    draft.rename(destination)
    if is_spare:
        shutil.rmtree(earlier)
    else:
        print(f"The earlier copy did not list its files, so it is kept in {earlier}.")


def publish(sources: Sequence[Path], destination: Path) -> None:
    destination = destination.resolve()
    if destination.exists() and not is_published(destination):
        sys.exit(f"{destination} is not an earlier copy, so it is not replaced. Name another folder.")
    for source in sources:
        check(source)
    destination.parent.mkdir(parents=True, exist_ok=True)
    # Beside the destination, so that the finished copy can be renamed into place.
    with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".publishing") as scratch:
        whole, draft = Path(scratch, "merged"), Path(scratch, "draft")
        merge(sources, whole, destination)
        shutil.copytree(whole, draft, ignore=shutil.ignore_patterns(RUNS_FOLDER, ".*"))
        write_records(draft / RUNS_FOLDER, records_of(whole))
        mark(draft)
        size = sum(path.stat().st_size for path in draft.rglob("*") if path.is_file())
        if size > MAX_BYTES:
            sys.exit(f"The copy would have {size:,} bytes, and may have {MAX_BYTES:,}. Publish fewer runs.")
        replace(destination, draft)
    print(f"Wrote {size / 1e6:.1f} MB. Open {destination / 'index.html'}")


def baseline_runs(*published: Path) -> list[Run]:
    """Returns the seeds of one cell for each problem and sampler, if it is whole and at full size."""
    chosen = dict[tuple[str, str, str], list[Run]]()
    studies = [
        each[name] for each in map(load_studies, published) for name in BASELINE_STUDIES if name in each
    ]
    cells = [cell for study in studies for cell in study.cells]
    # A sampler's defaults come first, and then its largest budget that was enough for every seed.
    for cell in sorted(cells, key=lambda cell: -(cell.plan.planned_evals or math.inf)):
        plan = cell.plan
        if plan.planned_evals and any(run.record.status != "ok" for run in cell.runs):
            continue
        if plan.tag in (None, OURS) and not reductions(cell) and len(cell.runs) == plan.seeds:
            chosen.setdefault((plan.target, setting_key(plan.target_settings), plan.sampler), cell.runs)
    return [run for runs in chosen.values() for run in runs]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+", help="the sources, then the destination")
    parser.add_argument("--baselines", action="store_true", help="write the shipped records from the folders")
    parser.add_argument("--draws", type=Path, help="with --baselines, a reproduction that has its samples")
    options = parser.parse_args()
    *sources, published = options.folders
    if sources and not options.baselines:
        try:
            publish(sources, published)
        except UsageError as error:
            parser.exit(2, f"{error}\n")
    else:
        if not (runs := baseline_runs(*options.folders)):
            sys.exit(f"{published} holds no baselines at full size. Name the published copy.")
        write_baselines(runs)
        write_draws(baseline_runs(options.draws) if options.draws else [])
        print(f"Wrote {len(runs)} records to {BASELINES_FILE}")
