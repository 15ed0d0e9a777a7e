"""Measures nssbench on a GPU, in parts that each stand alone, take under ten minutes and need no network.

    python benchmarks/gpu/report.py [PART ...]

A part is one or two `nssbench reproduce` commands on the studies beside this file. Each writes a folder that
scripts/publish.py merges. A part that ran out of time goes on from there when it is repeated.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from nssbench.reports.paper.claims import claims
from nssbench.store.runs import load_result
from nssbench.store.studies import load_study

# What is left of the ten minutes is for the page of a part that was stopped, and for the summary.
SECONDS_PER_PART = 540
# These bounds find a broken sampler, and not a poor one. The second is in standard deviations.
MAX_STATED_ERRORS, MAX_SHIFT_OF_A_MEAN = 4, 0.25


class Step(NamedTuple):
    folder: str
    study: str
    words: tuple[str, ...] = ()


# Compiling is nearly all of these runs' time. Workers with a time limit do not wait for their turn.
AT_ONCE = (f"workers={max(1, min(8, (os.cpu_count() or 1) // 2))}", "time_limit=240")
# One worker keeps its compiled code, so every seed but the first is warm.
IN_TURN = ("workers=1", "batch=1")
PARTS = {
    # The hidden folder is left out of what is published.
    "samplers": [Step("samplers", "gpu_samplers", AT_ONCE), Step(".again", "gpu_samplers", AT_ONCE)],
    "scaling": [Step("scaling", "scaling")],
    "peers": [Step("peers", "gp_ultranest")],
    "kernel": [Step("kernel", "gpu_kernel", IN_TURN)],
    "seeds": [Step("alone", "gpu_alone", IN_TURN), Step("batches", "gpu_batches", ("workers=1", "batch=32"))],
    "large": [Step("large", "gpu_large"), Step("one_core", "gpu_large", ("device=cpu",))],
    "hard": [Step("hard", "gpu_hard")],
    "neural": [Step("neural", "gpu_neural")],
}
STEPS = {step.folder: step for steps in PARTS.values() for step in steps}


def run_part(name, out, device, profile, seconds):
    """Returns whether all of its runs were made in time, and none failed."""

    def nssbench(*words, timeout=None):
        command = [sys.executable, "-m", "nssbench", "--config-dir", Path(__file__).parent, *words]
        # Code from the disk would hide a compiler that chooses otherwise the second time.
        environment = os.environ | {"NSSBENCH_CACHE": "off"}
        return subprocess.run(command, env=environment, timeout=timeout).returncode

    deadline, codes = time.monotonic() + seconds, []
    for step in PARTS[name]:
        folder = f"out={out / step.folder}"
        words = [f"study={step.study}", f"profile={profile}", folder, *step.words]
        words += [] if "device=cpu" in words else [f"device={device}"]
        try:
            codes.append(nssbench("reproduce", *words, timeout=deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            print(f"The part {name} ran out of time. Repeat it to go on.", file=sys.stderr)
            if load_study(out / step.folder, step.study):
                nssbench("report", folder)
            return False
        # A run that has failed leaves the others worth making. Bad input, such as a missing GPU, does not.
        if codes[-1] > 1:
            break
    return not any(codes)


def cells_of(out, folder, **selection):
    study = load_study(out / folder, STEPS[folder].study)
    return [cell for cell in study.select(**selection) if cell.plan.folders] if study else []


def fault_of(cell, repeat):
    """Returns what is wrong with a sampler's run, if anything."""
    if not (cell.finished and cell.finished[0].record.status == "ok"):
        return "did not finish"
    run, result = cell.finished[0], load_result(cell.finished[0].folder)
    if result.log_z is not None:
        miss = result.log_z - run.record.true_log_z
        error = np.hypot(result.log_z_error or 0, run.record.truth.error or 0)
        if not abs(miss) <= MAX_STATED_ERRORS * error:
            return f"missed ln Z by {miss:+.3f}, with an error of {error:.3f}"
    reference = result.arrays["reference"]
    means = np.average(result.samples[:, : reference.shape[1]], 0, np.exp(result.log_weights))
    if not (shift := np.max(abs(means - reference.mean(0)) / reference.std(0))) <= MAX_SHIFT_OF_A_MEAN:
        return f"missed a mean by {shift:.2f} standard deviations"
    if not (repeat and repeat.finished):
        return "was not repeated"
    again = load_result(repeat.finished[0].folder)
    is_same = result.log_z == again.log_z and np.array_equal(result.samples, again.samples)
    return None if is_same else "gave another result in a second process"


def check_samplers(out):
    """Returns the fault of each run, or None."""
    repeats = {cell.plan.folders[0]: cell for cell in cells_of(out, ".again")}
    return {
        f"`{cell.plan.sampler}` on `{cell.plan.target}`": fault_of(cell, repeats.get(cell.plan.folders[0]))
        for cell in cells_of(out, "samplers")
    }


def by_target(out, folder, measure, **selection):
    """The measure of each target's records. A cell that lacks a seed is left out."""
    cells = (
        cell for cell in cells_of(out, folder, **selection) if len(cell.finished) == len(cell.plan.folders)
    )
    return {cell.plan.target: measure([run.record for run in cell.finished]) for cell in cells}


def median_seconds(records):
    """A run that its budget stopped has no known time."""
    return np.median([record.seconds.sampling if record.status == "ok" else np.nan for record in records])


def last_batch_seconds(records):
    return max(record.seconds.sampling for record in records[-records[-1].shared_by :])


def calls_per_second(records):
    return sum(record.likelihood_evals for record in records) / sum(each.seconds.sampling for each in records)


def ratios(above, below):
    return {target: above[target] / below[target] for target in above if target in below}


def figures(out):
    """Yields what is measured, its value on each target, its unit, and what is required and aimed at."""
    ours, blackjax = (
        by_target(out, "kernel", median_seconds, sampler=name) for name in ("nss", "blackjax_nss")
    )
    yield "BlackJAX's time over that of `nss`", ratios(blackjax, ours), "×", 6, 15
    batches, alone = by_target(out, "batches", last_batch_seconds), by_target(out, "alone", median_seconds)
    yield "the time of a batch of seeds, in single runs", ratios(batches, alone), "", 4, 2
    yield (
        "`nss` on `sp500` at the paper's settings",
        {"sp500": ours["sp500"]} if "sp500" in ours else {},
        " s",
        15,
        5,
    )
    rates = (by_target(out, folder, calls_per_second) for folder in ("large", "one_core"))
    yield "the default sampler's calls a second, over those on one core", ratios(*rates), "×", 10, 50


def summary(out, faults):
    studies = {
        folder: study for folder, step in STEPS.items() if (study := load_study(out / folder, step.study))
    }
    records = [run.record for study in studies.values() for run in study.runs if run.record.device]
    devices = sorted({f"{record.device_name} ({record.device})" for record in records})
    profiles = sorted({study.manifest.profile for study in studies.values()})
    lines = [f"Run on {' and '.join(devices) or 'nothing yet'}, with the profile {', '.join(profiles)}.", ""]
    lines += [
        "| figure | geometric mean | on each target | required | aim |",
        "| --- | --: | --- | --: | --: |",
    ]
    for name, values, unit, required, aim in figures(out):
        is_known = values and np.isfinite(list(values.values())).all()
        mean = f"{stats.gmean(list(values.values())):.3g}{unit}" if is_known else "not measured"
        each = (
            f"`{key}` {f'{value:.3g}' if np.isfinite(value) else 'stopped'}" for key, value in values.items()
        )
        lines.append(f"| {name} | {mean} | {', '.join(each)} | {required}{unit} | {aim}{unit} |")
    lines.append("")
    if faults:
        lines.append(
            f"- {list(faults.values()).count(None)} of {len(faults)} runs agree with the truth and repeat."
        )
        lines += [f"- {name} {fault}." for name, fault in faults.items() if fault]
    stored = {study.manifest.study: study for study in studies.values()}
    for claim in claims():
        if "GPU" in claim.paper and (finding := claim.examine(stored)).ours:
            lines.append(f'- "{claim.statement}": {finding.ours}; {finding.remark or finding.verdict}.')
    for folder in ("large", "hard", "neural"):
        for record in (run.record for cell in cells_of(out, folder) for run in cell.finished):
            miss = None if None in (record.log_z, record.true_log_z) else record.log_z - record.true_log_z
            error = "" if miss is None else f", ln Z − truth = {miss:+.3f}"
            stopped = ", stopped by its budget" * (record.status == "budget")
            lines.append(
                f"- `{record.sampler}` on `{record.target}`: {record.seconds.sampling:.1f} s{error}{stopped}."
            )
    return "\n".join([*lines, ""])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default all: {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("results/gpu"))
    parser.add_argument("--device", choices=["gpu", "cpu"], default="gpu")
    parser.add_argument("--profile", choices=["gpu", "toy"], default="gpu")
    parser.add_argument(
        "--seconds", type=float, default=SECONDS_PER_PART, help="the time that a part may take"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"There is no part {min(unknown)}. Choose from {', '.join(PARTS)}.")
    parts = options.parts or list(PARTS)
    unfinished = [
        name
        for name in parts
        if not run_part(name, options.out, options.device, options.profile, options.seconds)
    ]
    faults = check_samplers(options.out)
    if options.out.is_dir():
        (options.out / "summary.md").write_text(text := summary(options.out, faults), encoding="utf-8")
        print(f"\n{text}")
    if unfinished:
        sys.exit(f"These parts failed or ran out of time: {', '.join(unfinished)}.")
    sys.exit("samplers" in parts and any(faults.values()))


if __name__ == "__main__":
    main()
