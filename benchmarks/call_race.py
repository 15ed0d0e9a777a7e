"""The error of ln Z against likelihood calls: the default sampler, and dynesty and nautilus as they come.

    python benchmarks/call_race.py [--side peers|ours|none] [--targets NAME ...] [--seeds N] [--out FOLDER]

Each run is a line of the folder's records.jsonl, so the script can be stopped and started again. A nautilus
run takes from minutes to an hour. The table, call_race.png and the page README.md come from each side's
latest runs there.

We run with costly=True and no gradient. Against dynesty our tolerance is 0.1, and against nautilus it is the
RMS error that its runs have.
Errors are never quite equal. Where ours is the larger, our calls are scaled up by the law that calls × RMS
error² is constant. Where ours is the smaller, we get no credit for it, so the ratio is a lower bound.
With fewer than five seeds, a side's RMS error counts as at least its own stated error.
"""

import argparse
import contextlib
import io
import itertools
import json
import sys
import time
from importlib import metadata
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.config import catalog
from nssbench.store.fingerprint import digest, package_digest

OURS = "nss_plus"
SMALL = [f"{kind}{dimension}" for kind in ("gaussian", "regression") for dimension in (3, 6, 10)]
HARD = ["log_gamma", "rosenbrock10", "mog10", "german_credit"]
# The rival, and the ratio that we require.
RACES = dict.fromkeys(SMALL, ("dynesty", 1.0)) | dict.fromkeys(HARD, ("nautilus", 3.0))
# nautilus aims at an error of 1/√10,000, which stands in for the real one until it has run.
TOLERANCES = {"dynesty": 0.1, "nautilus": 0.01}
SEEDS = {"dynesty": 10, "nautilus": 3, OURS: 5}
# Neither rival uses a gradient, and a costly likelihood seldom has one.
COSTLY = {"costly": True, "gradients": False}
MIN_SEEDS = 5
PAGE = """# The race on likelihood calls

How many calls does the default sampler need for its error of ln Z, beside dynesty and nautilus at
their defaults? `python benchmarks/call_race.py` runs the race, and writes this page.{age}

[![The error of ln Z against likelihood calls, on ten targets](call_race.png)](call_race.png)

A small mark is one seed's miss of the true ln Z, drawn at 0.001 if it is less. A large one is a side's mean
calls, and the error that its legend names.

## The method

{method}

## The numbers

{table}

[records.jsonl](records.jsonl) has every run. See also [Costly likelihoods](../../docs/costly_likelihoods.md).
"""


def gaussian(dimension):
    """A normal density with correlations 0.9^|i − j|, over eight standard deviations inside its box."""
    rng, axes = np.random.default_rng(dimension), np.arange(dimension)
    mean, scales = rng.uniform(-2, 2, dimension), rng.uniform(0.3, 1, dimension)
    factor = np.linalg.cholesky(np.outer(scales, scales) * 0.9 ** abs(axes[:, None] - axes))
    whiten, constant = np.linalg.inv(factor).T, np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
    prior = tfd.Sample(tfd.Uniform(-10.0, 10.0), dimension)
    return prior, lambda x: -(((x - mean) @ whiten) ** 2).sum(-1) / 2 - constant, -dimension * np.log(20)


def regression(dimension, size=50, noise=0.5):
    """A linear model with correlated covariates, and standard normal priors on its weights."""
    rng = np.random.default_rng(100 + dimension)
    design = rng.normal(size=(size, dimension)) + rng.normal(size=(size, 1))
    data = design @ rng.normal(size=dimension) + rng.normal(0, noise, size)
    constant = size * np.log(np.sqrt(2 * np.pi) * noise)
    truth = stats.multivariate_normal.logpdf(data, cov=design @ design.T + noise**2 * np.eye(size))
    prior = tfd.Sample(tfd.Normal(0.0, 1.0), dimension)
    return prior, lambda x: -(((x @ design.T - data) / noise) ** 2).sum(-1) / 2 - constant, truth


def load(name, sampler):
    """A target with nothing to score, and its true ln Z."""
    if name in HARD:
        target = nssbench.load_target(name)
        return nssbench.Target(target.prior, target.log_likelihood), target.truth.log_z
    kind = name.rstrip("0123456789")
    prior, function, truth = {"gaussian": gaussian, "regression": regression}[kind](int(name[len(kind) :]))
    # On the host our count is of the rows that the function got. A peer's is that in either form.
    return nssbench.Target(prior, nssbench.host_likelihood(function) if sampler == OURS else function), truth


def tolerance(out, name):
    rival, _ = RACES[name]
    theirs = stored(out, name, rival) if name in HARD else []
    return float(f"{cost_and_error(theirs)[1]:.2g}") if theirs else TOLERANCES[rival]


def version_of(out, name, sampler):
    """A peer's runs hold for one version of its library, and ours for one version of our code."""
    if sampler == OURS:
        return digest([package_digest(), tolerance(out, name)])[:8]
    return metadata.version(catalog.entry("sampler", sampler).about["library"])


def run(out, name, sampler, seed):
    request = {"target": name, "sampler": sampler, "version": version_of(out, name, sampler), "seed": seed}
    if any(each.items() >= request.items() for each in stored(out, name, sampler)):
        return
    target, truth = load(name, sampler)
    settings = COSTLY | {"tolerance": tolerance(out, name)} if sampler == OURS else {}
    started = time.process_time()
    result = nssbench.run(target, sampler, seed, precision="float64", **settings)
    record = request | {
        "calls": result.likelihood_evals,
        "miss": np.nan if result.log_z is None else result.log_z - float(truth),
        "stated": np.nan if result.log_z_error is None else result.log_z_error,
        "status": result.status,
        "seconds": round(time.process_time() - started),
        "warnings": result.warnings,
    }
    with (out / "records.jsonl").open("a") as file:
        print(json.dumps(record), file=file)
    print(record, file=sys.stderr, flush=True)


def stored(out, name, sampler):
    """A side's runs on a target, of the version that ran last."""
    lines = path.read_text().splitlines() if (path := out / "records.jsonl").exists() else []
    runs = [each for each in map(json.loads, lines) if (each["target"], each["sampler"]) == (name, sampler)]
    return list({each["seed"]: each for each in runs if each["version"] == runs[-1]["version"]}.values())


def cost_and_error(runs):
    """The mean calls and the RMS error. A failed seed makes that NaN."""
    calls, misses, stated = (np.array([each[key] for each in runs]) for key in ("calls", "miss", "stated"))
    rms = np.sqrt(np.mean(misses**2))
    return calls.mean(), rms if len(runs) >= MIN_SEEDS else np.maximum(rms, np.sqrt(np.mean(stated**2)))


def describe(runs):
    if not runs:
        return "not run | "
    calls, error = cost_and_error(runs)
    return f"{calls:,.0f} | {error:.3f} ({len(runs)}, {sum(bool(each['warnings']) for each in runs)})"


def print_table(out):
    """Returns whether no ratio that could be measured falls short."""
    print("After an RMS error come the seeds, and how many of them had a warning.\n")
    print("| target | rival | its calls | its error | our calls | our error | theirs/ours | at equal error |")
    print("| --- | --- " + "| --: " * 6 + "|")
    ratios = {}
    for name, (rival, _) in RACES.items():
        theirs, ours, cells = stored(out, name, rival), stored(out, name, OURS), " | "
        if theirs and ours:
            plain, errors = np.divide(cost_and_error(theirs), cost_and_error(ours))
            ratios[name] = plain * np.minimum(errors, 1) ** 2
            cells = f"{plain:.2f} | {ratios[name]:.2f}"
        print(f"| `{name}` | {rival} | {describe(theirs)} | {describe(ours)} | {cells} |")
    print()
    is_met = True
    for names, label, combine in ((SMALL, "the least", np.min), (HARD, "the geometric mean", stats.gmean)):
        rival, required = RACES[names[0]]
        if found := [ratios[name] for name in names if name in ratios]:
            ratio = combine(found)
            is_met &= bool(ratio >= required)
            print(f"- {rival}: {label} on {len(found)} of {len(names)} targets is {ratio:.2f}×.")
    return is_met


def summary_label(runs):
    """Says which of its candidates `cost_and_error` has taken as the error."""
    seeds = f"{len(runs)} seed{'s' * (len(runs) > 1)}"
    if cost_and_error(runs)[1] > np.sqrt(np.mean(np.square([each["miss"] for each in runs]))):
        return f"stated error of {seeds}"
    return f"{'RMS miss' if runs[1:] else 'miss'} of {seeds}"


def draw_figure(out):
    figure, grid = plt.subplots(5, 2, figsize=(6.4, 12), layout="constrained")
    for axes, (name, (rival, _)) in zip(grid.flat, RACES.items(), strict=True):
        axes.set(title=name, xscale="log", yscale="log", xlim=(1e3, 1e7), ylim=(1e-3, 5))
        for sampler in (rival, OURS):
            if runs := stored(out, name, sampler):
                about = catalog.entry("sampler", sampler).about
                style = {"color": about["colour"], "marker": about["marker"], "clip_on": False}
                seeds = [(each["calls"], max(abs(each["miss"]), 1e-3)) for each in runs]
                axes.scatter(*zip(*seeds, strict=True), s=12, alpha=0.4, **style)
                label = f"{about['label']}: {summary_label(runs)}"
                axes.scatter(*cost_and_error(runs), s=90, label=label, **style)
                axes.legend(loc="upper center", fontsize="small")
    figure.supxlabel("likelihood calls")
    figure.supylabel("error of ln Z")
    figure.savefig(out / "call_race.png", dpi=110)


def write_page(out, table):
    is_old = any(
        each["version"] != version_of(out, name, OURS) for name in RACES for each in stored(out, name, OURS)
    )
    age = " Some or all of our runs here are of an earlier version of our code." * is_old
    page = PAGE.format(age=age, method=__doc__.rpartition("\n\n")[2].strip(), table=table)
    (out / "README.md").write_text(page, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--side", choices=["both", "peers", "ours", "none"], default="both", help="what to run"
    )
    parser.add_argument("--targets", nargs="+", choices=RACES, default=list(RACES), metavar="NAME")
    parser.add_argument("--seeds", type=int, help=f"by default {SEEDS}")
    parser.add_argument("--out", type=Path, default=Path("results/call_race"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # The peers go first, as our tolerance follows from their errors.
    for side in ("peers", "ours") if options.side == "both" else (options.side,):
        for seed, name in itertools.product(range(options.seeds or max(SEEDS.values())), options.targets):
            sampler = {"peers": RACES[name][0], "ours": OURS}.get(side)
            if sampler and seed < (options.seeds or SEEDS[sampler]):
                run(options.out, name, sampler, seed)
    draw_figure(options.out)
    with contextlib.redirect_stdout(table := io.StringIO()):
        is_met = print_table(options.out)
    print(table.getvalue(), end="")
    write_page(options.out, table.getvalue().strip())
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
