"""The paper's main claims, each put to a test that it can fail."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from nssbench.reports.caveats import absent_measurements, by_code, warnings_of
from nssbench.reports.estimates import Estimate, average, plural, root_mean_square, show_score, significant
from nssbench.reports.groups import grouped
from nssbench.reports.paper.comparisons import compare
from nssbench.reports.paper.printed import printed_in_text, printed_row
from nssbench.reports.paper.quantities import EVALS_PER_MOVE, EVALS_SPREAD, SAMPLING
from nssbench.reports.paper.tables import LAYOUTS, OLD_RULE
from nssbench.reports.paper.verdicts import (
    SIGNIFICANCE,
    Error,
    Verdict,
    chance_of,
    difference_error,
    is_close,
    tolerance,
    within_errors,
)
from nssbench.reports.tables import columns as c
from nssbench.store.studies import Cell, Study

# Up to k/m = 0.5 the paper's σ(ln Z) varies by a factor of 1.4.
MAX_ERROR_GROWTH = 1.5
# Its time grows as the population to the power 0.12.
MAX_FLAT_EXPONENT = 0.25
# It claims an order of magnitude over the other packages.
MIN_LEAD = 10.0
RIVALS = ("ultranest_population", "ultranest", "jaxns")
ISOTROPIC = "isotropic slice directions, which the authors' code later drew in place of the text's"
ON_DIRECTIONS = "differences.md#the-directions-of-a-slice-step"


class Finding(NamedTuple):
    """What our runs say about a claim.

    Attributes:
        ours: The measured figure that matters most, in a few words.
        holds: None if the runs cannot settle it.
        obstacle: What keeps it from being a verdict, if anything.
        cells: Those that it rests on.
        detail: The rest of what was measured.
        reason: Why the verdict is what it is, where the figures alone would puzzle a reader.
    """

    ours: str
    holds: bool | None = None
    obstacle: str | None = None
    cells: Sequence[Cell] = ()
    detail: str = ""
    reason: str = ""

    @property
    def warnings(self) -> list[str]:
        """Its runs' warnings, once for each code, sampler and target, as it may rest on many settings."""
        by_name = grouped(self.cells, lambda cell: f"{cell.plan.labels.sampler} on {cell.plan.labels.target}")
        return [
            f"{name}: {first}" + (f" Likewise at {len(others)} more of its settings." if others else "")
            for name, cells in by_name.items()
            for first, *others in by_code(each for cell in cells for each in warnings_of(cell.runs)).values()
        ]

    @property
    def verdict(self) -> Verdict:
        """Agrees or differs only if the runs settle it and nothing stands in the way."""
        if self.obstacle or self.holds is None:
            return Verdict.NOT_COMPARABLE
        return Verdict.AGREES if self.holds else Verdict.DIFFERS

    @property
    def remark(self) -> str:
        """Why there is no verdict, or else any reason for it."""
        if self.holds is None:
            return self.obstacle or "the runs cannot settle it"
        return (
            f"{self.obstacle}; it {'holds' if self.holds else 'fails'} on what was run"
            if self.obstacle
            else self.reason
        )


class Claim(NamedTuple):
    """A statement, the paper's evidence for it, and a `test` that takes the stored `studies` as one.

    `shown_in` is the label of the figure that shows it, or else of the table. `doubt` is how our runs may
    depart from the paper's, which a reader is told if the verdict goes against the paper. `cause` is the
    place in the manual that has the experiments on that.
    """

    statement: str
    paper: str
    studies: Sequence[str]
    test: Callable[[Study], Finding]
    shown_in: str = ""
    doubt: str = ""
    cause: str = ""

    def examine(self, stored: Mapping[str, Study]) -> Finding:
        """Returns what the stored studies, given by name, say about the claim."""
        studies = [stored[name] for name in self.studies if name in stored]
        if not studies:
            return NOT_RUN
        # Studies share runs, which must count once: of two cells that begin alike, the longer stays.
        cells = sorted((cell for study in studies for cell in study.cells), key=lambda cell: len(cell.runs))
        distinct = {(*cell.plan.folders, id(cell))[0]: cell for cell in cells}
        return self.test(studies[0]._replace(cells=[*distinct.values()]) if studies[1:] else studies[0])


NOT_RUN = Finding("", obstacle="not run")


def claims() -> list[Claim]:
    """Returns the claims, in the paper's order."""

    def mmd(sampler: str) -> str:
        return printed_row("mog10", f"mog10/{sampler}")[c.MMD_200.key].text

    def cost(dimension: int) -> str:
        row = printed_row("constrained_stats", f"{dimension}/slice")
        return f"{row[EVALS_PER_MOVE.key].text} ± {row[EVALS_SPREAD.key].text} at d = {dimension}"

    def error(target: str) -> str:
        return printed_row("dimension_scaling", f"{target}/nss")[c.ABSOLUTE_ERROR.key].text

    def credit(sweep: str, column: c.Column) -> float:
        return printed_row("scaling", f"german_credit/nss/{sweep}")[column.key].estimate.mean

    def seconds(sampler: str) -> float:
        return printed_row("gp_ultranest", f"gp_mauna_loa/{sampler}")[SAMPLING.key].estimate.mean

    width, kappa, steps, level, share = (
        printed_in_text(name).text
        for name in ("optimal_width", "kappa", "plateau_steps", "plateau_mmd", "safe_batch_share")
    )
    errors = [credit(f"batch/1000/{size}", c.STATED_ERROR) for size in (10, 500, 900)]
    slowdown = credit("population/4000/2000", SAMPLING) / credit("population/100/50", SAMPLING)
    return [
        Claim(
            "NSS beats SMC-RW on separated modes",
            f"MMD on the 10-d mixture: {mmd('nss')} against {mmd('smc_rw')}",
            ["synthetic", "mog10", "dimension_scaling"],
            _beats_random_walk,
            "mog10d_app",
        ),
        Claim(
            "A slice step takes about 5 evaluations, with a spread near 1.2",
            ", ".join(map(cost, (10, 50, 100))),
            ["constrained_stats"],
            _steady_cost,
            "walk_length",
        ),
        Claim(
            f"The best width is w* ≈ {width} ℓ",
            f"{width}; κ∞ ≈ {kappa}",
            ["number_of_steps"],
            _best_width,
            "number_of_steps",
        ),
        Claim(
            "The caps are never reached",
            "neither the stepping-out cap nor the shrinkage cap, in any main experiment",
            ["synthetic", "mog40", "mog10", "funnel", "gym_all", "gp"],
            _caps_unreached,
            "synthetic",
        ),
        Claim(
            "The error bars are reliable",
            f"|ln Z − truth| of {error('mog10')} at d = 10 and {error('mog20')} at d = 20 fits σ(ln Z)",
            ["dimension_scaling"],
            _reliable_errors,
            "dimension_scaling",
            f"With {ISOTROPIC}, our runs at d = 20 have the paper's error. The paper does not give that "
            "mixture, so ours may be another.",
            ON_DIRECTIONS,
        ),
        Claim(
            f"Quality levels off at p ≈ {steps}",
            f"at an MMD near {level}",
            ["ablation_mcmc_steps"],
            _plateau,
            "ablation_mcmc_steps",
            f"With {ISOTROPIC}, our curve is flatter, and fits a plateau. Its level stays above the paper's.",
            ON_DIRECTIONS,
        ),
        Claim(
            f"Accuracy holds up to k/m = {share}",
            "GermanCredit: σ(ln Z) is {} at k/m = 0.01, {} at 0.5 and {} at 0.9".format(*errors),
            ["scaling"],
            _safe_batches,
            "scaling_credit",
        ),
        Claim(
            "Run time is nearly flat in m",
            f"GermanCredit: {slowdown:.1f}× the time for 40× the population, on an A100 GPU",
            ["scaling"],
            _flat_time,
            "scaling_credit",
        ),
        Claim(
            "Reflective kernels drift as d grows",
            "slice sampling stays right up to d = 300; RSS fails from d = 4, and both forms of GMC above 30",
            ["evidence-different-samplers"],
            _reflections_drift,
            "evidence-different-samplers",
            "The paper's pseudocode is not reversible for RSS, and leaves the prior's box for GMC. Run as "
            "written, both drift as it reports. Our kernels mend those faults, though a drift within the "
            "errors would not show.",
            "differences.md#reflective-slice-sampling",
        ),
        Claim(
            "NSS is over ten times as fast as UltraNest and JAXNS",
            "{:.0f}× and {:.0f}× against UltraNest's population and plain samplers, {:.1f}× against JAXNS, "
            "on an A100 GPU".format(*(seconds(rival) / seconds("nss") for rival in RIVALS)),
            ["gp_ultranest"],
            _lead_over_peers,
            "gp_ultranest",
        ),
    ]


def _beats_random_walk(study: Study) -> Finding:
    sides = [
        [cell for cell in study.select(target="mog10", sampler=sampler) if cell.plan.tag != OLD_RULE]
        for sampler in ("nss", "smc_rw")
    ]
    nested, walk = (_mean(side, c.MMD_200) for side in sides)
    if not (nested and walk):
        return NOT_RUN
    paper = [printed_row("mog10", f"mog10/{name}")[c.MMD_200.key].estimate.mean for name in ("nss", "smc_rw")]
    lead, margin = walk.mean - nested.mean, _margin(nested, walk)
    holds = True if lead > margin else False if lead + margin < paper[1] - paper[0] else None
    ours = f"MMD {show_score(nested)} against {show_score(walk)}, over {nested.size} seeds"
    cells = sides[0] + sides[1]
    old = _mean(study.select(target="mog10", sampler="smc_rw", tag=OLD_RULE), c.MMD_200)
    detail = f"Under BlackJAX's old rule for its temperatures, SMC-RW has {show_score(old)}." if old else ""
    return Finding(ours, holds, _shortfall(cells), cells, detail)


def _steady_cost(study: Study) -> Finding:
    table = LAYOUTS["constrained_stats"]("constrained_stats", study)
    rows = [row for row in table.rows if row.key.endswith("/slice") and row.values]
    if not rows:
        return NOT_RUN
    comparisons = [item for item in compare(table) if item.row in rows]
    *others, ours = (f"{show_score(row.values[EVALS_PER_MOVE.key])} at d = {row.names[0]}" for row in rows)
    absent = "dimensions are missing" if absent_measurements(study) else None
    obstacle = next((row.obstacle for row in rows if row.obstacle), absent)
    holds = None if obstacle else all(item.matches for item in comparisons)
    return Finding(ours, holds, obstacle, detail=f"It takes {', '.join(others)}." * bool(others))


def _best_width(study: Study) -> Finding:
    for plan, record in study.measurements:
        if record.measurement == "cost_on_a_chord" and record.status == "ok":
            values, paper = record.values, printed_in_text("optimal_width")
            width, error = values["best_width"], values["best_width_error"]
            return Finding(
                f"{width:.3f} ± {error:.3f}, with the real kernel",
                abs(width - paper.estimate.mean) <= tolerance(Error(error)) + paper.rounding,
                "reduced" if plan.reduced else None,
                detail=f"Computed, it is {values['optimal_ratio']:.4f}, "
                f"and κ∞ is {values['optimal_mean_ratio']:.4f}.",
            )
    return NOT_RUN


def _caps_unreached(study: Study) -> Finding:
    cells = [cell for cell in study.select(sampler="nss") if cell.finished]
    full_size = [cell for cell in cells if not cell.plan.reduced]
    records = [run.record for cell in full_size or cells for run in cell.finished]
    if not any(record.diagnostic("slice_steps") for record in records):
        return NOT_RUN
    if any(record.diagnostic("long_sides") is None for record in records):
        return Finding("", obstacle="these runs did not count the sides that need a tenth step")
    steps, long, null = (
        sum(record.diagnostic(key) or 0 for record in records)
        for key in ("slice_steps", "long_sides", "null_moves")
    )
    where = ", ".join(
        dict.fromkeys(
            cell.plan.labels.target
            for cell in full_size or cells
            if any(run.record.diagnostic("long_sides") for run in cell.finished)
        )
    )
    return Finding(
        f"{long:,.0f} sides needed a tenth step out, in {significant(steps)} steps",
        not (long or null),
        None if full_size else "reduced",
        full_size or cells,
        f"Those sides are on {where}. "
        * bool(long)
        + "The text allows each side ten steps. Our steps split one budget at random between the sides, so "
        f"they see about a tenth of such sides. The shrinkage cap was reached {null:,.0f} times.",
    )


def _reliable_errors(study: Study) -> Finding:
    cells = [cell for cell in study.select(sampler="nss") if _scaled_misses([cell])]
    if not cells:
        return NOT_RUN

    def covered(cell: Cell) -> str:
        scaled = _scaled_misses([cell])
        return f"{sum(abs(value) <= 2 for value in scaled)} of {len(scaled)} runs on {cell.plan.target}"

    def describe(cell: Cell) -> str:
        miss, stated = (
            root_mean_square(_read([cell], column)) for column in (c.SIGNED_ERROR, c.STATED_ERROR)
        )
        return f"{cell.plan.labels.target}: RMS error {miss:.2f} against a stated {stated:.2f}"

    ours = f"{' and '.join(map(covered, cells))} are within two stated errors"
    holds, obstacle = within_errors(_scaled_misses(cells)), _shortfall(study.select(sampler="nss"))
    return Finding(ours, holds, obstacle, cells, "; ".join(map(describe, cells)) + ".")


def _plateau(study: Study) -> Finding:
    cells, knee = study.select(sampler="nss"), printed_in_text("plateau_steps").estimate.mean
    by_steps = {cell.plan.settings["num_steps"]: cell for cell in cells if _read([cell], c.MMD_200)}
    if not by_steps:
        return NOT_RUN
    means = {steps: average(_read([cell], c.MMD_200)) for steps, cell in sorted(by_steps.items())}
    texts = {steps: f"{significant(mean.mean, 2)} at p = {steps}" for steps, mean in means.items()}
    ours = "MMD " + ", and ".join(text for steps, text in texts.items() if steps in (knee, max(texts)))
    longer = _mean([cell for steps, cell in by_steps.items() if steps >= 2 * knee], c.MMD_200)
    holds = None
    if longer and knee in means:
        shortest, at_knee = means[min(means)], means[knee]
        if at_knee.mean - longer.mean > _margin(at_knee, longer):
            holds = False
        elif shortest.mean - at_knee.mean > _margin(shortest, at_knee) and is_close(
            at_knee.mean, longer.mean
        ):
            holds = True
    return Finding(ours, holds, _shortfall(cells), cells, f"MMD is {', '.join(texts.values())}.")


def _safe_batches(study: Study) -> Finding:
    def share(cell: Cell) -> float:
        return cell.plan.settings["num_delete"] / cell.plan.settings["num_live"]

    cells = study.select(target="german_credit", tag="batch")
    safe = [cell for cell in cells if share(cell) <= printed_in_text("safe_batch_share").estimate.mean]
    errors = _read(safe, c.STATED_ERROR)
    if not errors:
        return NOT_RUN
    ours = f"σ(ln Z) is between {min(errors):.2f} and {max(errors):.2f} up to k/m = {max(map(share, safe)):g}"
    misses = ", ".join(
        f"{miss.mean:+.2f} ± {error.mean:.2f} at k/m = {share(cell):g}"
        for cell in cells
        if (miss := _mean([cell], c.SIGNED_ERROR)) and (error := _mean([cell], c.STATED_ERROR))
    )
    holds = within_errors(_scaled_misses(safe)) and max(errors) <= MAX_ERROR_GROWTH * min(errors)
    scaled = _scaled_misses(safe)
    reason = scaled and (
        f"The largest of {plural(len(scaled), 'run')} misses the truth by {max(map(abs, scaled)):.1f} stated "
        f"errors. Taken together, chance gives such misses with p = {chance_of(scaled):.2g}, and the test "
        f"fails below {SIGNIFICANCE:g}."
    )
    return Finding(ours, holds, _shortfall(safe), safe, f"ln Z − truth is {misses}.", reason or "")


def _flat_time(study: Study) -> Finding:
    cells = study.select(target="german_credit", tag="population")
    times = sorted(
        (run.record.settings["num_live"], seconds)
        for cell in cells
        for run in cell.finished
        if (seconds := SAMPLING.read(run.record))
    )
    if not times or times[0][0] == times[-1][0]:
        return NOT_RUN
    growth, slowdown = (last / first for first, last in zip(times[0], times[-1], strict=True))
    ours = f"{slowdown:.1f}× the time for {growth:g}× the population"
    return Finding(ours, slowdown <= growth**MAX_FLAT_EXPONENT, _off_gpu(cells) or _shortfall(cells), cells)


def _reflections_drift(study: Study) -> Finding:
    def dimension(cell: Cell) -> int:
        return cell.plan.target_settings["dimension"]

    ran = [cell for cell in study.cells if _scaled_misses([cell])]
    if not ran:
        return NOT_RUN
    top = max(map(dimension, ran))
    samplers = {cell.plan.sampler: cell.plan.labels.sampler for cell in study.cells}
    at_top = {
        name: [cell for cell in ran if dimension(cell) == top and cell.plan.sampler == name]
        for name in samplers
    }
    off = [
        samplers[name] for name, cells in at_top.items() if cells and not within_errors(_scaled_misses(cells))
    ]
    found = f"significant for {', '.join(off)}" if off else "not significant for any kernel that ran"
    ours = f"at d = {top}, the miss in ln Z is {found}"
    misses = ", ".join(
        f"{miss.mean:+.2f} (σ {error.mean:.2f}) for {samplers[name]}"
        for name, cells in at_top.items()
        if (miss := _mean(cells, c.SIGNED_ERROR)) and (error := _mean(cells, c.STATED_ERROR))
    )
    holds = None
    if all(at_top.values()) and top > printed_in_text("last_dimension_without_drift").estimate.mean:
        holds = all(within_errors(_scaled_misses(cells)) == (name == "nss") for name, cells in at_top.items())
    decisive = [cell for cells in at_top.values() for cell in cells]
    return Finding(ours, holds, _shortfall(decisive), decisive, f"There, ln Z − truth is {misses}.")


def _lead_over_peers(study: Study) -> Finding:
    own = study.select(sampler="nss")
    rivals = [cell for name in RIVALS for cell in study.select(sampler=name)]
    seconds = _mean(own, SAMPLING)
    if not seconds or _is_partial(own):
        return NOT_RUN
    leads = [(cell, time.mean / seconds.mean) for cell in rivals if (time := _mean([cell], SAMPLING))]
    if not leads:
        return Finding("", obstacle="no peer ran")
    ours, *others = (
        f"{'over ' * _is_partial([cell])}{significant(lead, 2)}× against {cell.plan.labels.sampler}"
        for cell, lead in sorted(leads, key=lambda pair: pair[1])
    )
    detail = f"That is its least lead. It has {', and '.join(others)}." * bool(others)
    # A peer that its budget stopped would have taken longer by an unknown amount.
    short = [cell for cell, lead in leads if lead < MIN_LEAD]
    holds = None if short and all(_is_partial([cell]) for cell in short) else not short
    # A peer that asks for single points runs on the CPU of the same machine, where it is quicker.
    return Finding(ours, holds, _off_gpu(own) or _shortfall(own + rivals), own + rivals, detail)


def _read(cells: Sequence[Cell], column: c.Column) -> list[float]:
    return [
        value for cell in cells for run in cell.finished if (value := column.read(run.record)) is not None
    ]


def _mean(cells: Sequence[Cell], column: c.Column) -> Estimate | None:
    values = _read(cells, column)
    return average(values) if values else None


def _scaled_misses(cells: Sequence[Cell]) -> list[float]:
    """Each run's error of ln Z, in units of the error that it states."""
    return [
        miss / error
        for cell in cells
        for run in cell.finished
        if (miss := c.SIGNED_ERROR.read(run.record)) is not None
        and (error := c.STATED_ERROR.read(run.record))
    ]


def _margin(first: Estimate, second: Estimate) -> float:
    """By how much one mean must lead the other for it not to be chance."""
    error = difference_error(first, second)
    return tolerance(error, sides=1) if error else math.inf


def _is_partial(cells: Sequence[Cell]) -> bool:
    return any(run.record.status == "budget" for cell in cells for run in cell.runs)


def _shortfall(cells: Sequence[Cell]) -> str | None:
    """Why these cells are not all that the paper ran, if so."""
    if any(cell.plan.reduced or len(cell.plan.folders) < cell.plan.seeds for cell in cells):
        return "reduced"
    if _is_partial(cells) or any(len(cell.finished) < cell.plan.seeds for cell in cells):
        return "runs are missing, failed or partial"
    return None


def _off_gpu(cells: Sequence[Cell]) -> str | None:
    devices = {run.record.device for cell in cells for run in cell.finished}
    return None if devices == {"gpu"} else "depends on the hardware, and this is no GPU"
