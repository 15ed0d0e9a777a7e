"""Copies finished reproductions without their samples into one folder that is small enough to commit.

python scripts/publish.py results/large results/published
python scripts/publish.py results/large results/from_the_gpu results/published

The second form merges the runs of several machines. Where they ran the same study, the last one's runs get
the verdicts, and the others' tables and figures stay beside them under the names of their devices.

With --baselines, it takes from published copies the records that ship with the package, for
`nssbench table baselines=true`. Where several have one target and sampler, the first holds.

python scripts/publish.py --baselines results/leaderboard results/published
"""

import argparse
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from nssbench.config.studies import RUNS_FOLDER
from nssbench.reports.baselines import BASELINES_FILE, write_baselines
from nssbench.reports.caveats import reductions
from nssbench.reports.groups import setting_key
from nssbench.reports.paper.tables import OURS
from nssbench.reports.report import write_reports
from nssbench.store.files import PUBLISHED_FILE, SAMPLES_FILE
from nssbench.store.runs import Run, is_published, load_runs, run_folders
from nssbench.store.studies import load_studies

MAX_BYTES = 20_000_000
LEFT_OUT = (SAMPLES_FILE, "checkpoint-*.zip", "*.lock", ".superseded", ".submitit", "*.partial")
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
    if not (studies and (source / "index.html").exists()):
        sys.exit(f"{source} holds no finished reproduction. Run `make publish`.")
    if is_published(source):
        sys.exit(f"{source} has no samples to draw from. Name the folder that it was copied from.")
    # Only the runs that a study asks for are known to come from the code as it stands.
    asked = {run.folder for study in studies for run in study.runs}
    if strays := sorted(set(run_folders(source)) - asked):
        sys.exit(
            f"No study asks for {len(strays)} run(s), such as {strays[0]}. Move them out, and try again."
        )


def machine_names(sources: Sequence[Path]) -> list[str]:
    """Returns a name for each source's device, with a number where two have the same."""
    names = []
    for source in sources:
        records = [run.record for run in load_runs(run_folders(source)) if run.record.device]
        device = f"{records[0].device} {records[0].device_name}" if records else "machine"
        names.append("-".join(re.findall("[a-z0-9]+", device.lower())))
    return [name + f"-{place}" * (names.count(name) > 1) for place, name in enumerate(names, start=1)]


def merge(sources: Sequence[Path], merged: Path) -> None:
    """Makes one reproduction whose runs are links into the sources, and writes its reports."""
    (merged / RUNS_FOLDER).mkdir(parents=True)
    taken = set()
    for source, machine in reversed(list(zip(sources, machine_names(sources), strict=True))):
        (merged / RUNS_FOLDER / machine).symlink_to((source / RUNS_FOLDER).resolve())
        for name, (manifest, _, _) in load_studies(source).items():
            home = f"{RUNS_FOLDER}/{machine}"
            cells = [
                plan.model_copy(update={"folders": [f"{home}/{Path(each).name}" for each in plan.folders]})
                for plan in manifest.cells
            ]
            measurements = [
                plan.model_copy(update={"folder": f"{home}/{Path(plan.folder).name}"})
                for plan in manifest.measurements
            ]
            changes = {"cells": cells, "measurements": measurements, "machine": machine * (name in taken)}
            manifest.model_copy(update=changes).save(merged)
            taken.add(name)
    write_reports(merged)


def publish(sources: Sequence[Path], destination: Path) -> None:
    if destination.exists() and not is_published(destination):
        sys.exit(f"{destination} is not an earlier copy, so it is not replaced. Name another folder.")
    for source in sources:
        check(source)
    destination.parent.mkdir(parents=True, exist_ok=True)
    # Beside the destination, so that the finished copy can be renamed into place.
    with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".publishing") as scratch:
        whole, draft = Path(scratch, "merged") if sources[1:] else sources[0], Path(scratch, "draft")
        if sources[1:]:
            merge(sources, whole)
        shutil.copytree(whole, draft, ignore=shutil.ignore_patterns(*LEFT_OUT))
        (draft / PUBLISHED_FILE).write_text("This copy has no samples, so nssbench does not write in it.\n")
        size = sum(path.stat().st_size for path in draft.rglob("*") if path.is_file())
        if size > MAX_BYTES:
            sys.exit(f"The copy would have {size:,} bytes, and may have {MAX_BYTES:,}. Publish fewer runs.")
        shutil.rmtree(destination, ignore_errors=True)
        draft.rename(destination)
    print(f"Wrote {size / 1e6:.1f} MB. Open {destination / 'index.html'}")


def baseline_runs(*published: Path) -> list[Run]:
    """Returns the seeds of one cell for each problem and sampler, if it is whole and at full size."""
    chosen = dict[tuple[str, str, str], list[Run]]()
    studies = [
        each[name] for each in map(load_studies, published) for name in BASELINE_STUDIES if name in each
    ]
    for cell in (cell for study in studies for cell in study.cells):
        plan = cell.plan
        if plan.tag in (None, OURS) and not reductions(cell) and len(cell.runs) == plan.seeds:
            chosen.setdefault((plan.target, setting_key(plan.target_settings), plan.sampler), cell.runs)
    return [run for runs in chosen.values() for run in runs]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+", help="the sources, then the destination")
    parser.add_argument("--baselines", action="store_true", help="write the shipped records from the folders")
    options = parser.parse_args()
    *sources, published = options.folders
    if sources and not options.baselines:
        publish(sources, published)
    else:
        if not (runs := baseline_runs(*options.folders)):
            sys.exit(f"{published} holds no baselines at full size. Name the published copy.")
        write_baselines(runs)
        print(f"Wrote {len(runs)} records to {BASELINES_FILE}")
