"""Each number that the paper prints in a table, beside ours and the truth, with a verdict."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nssbench.metrics.evidence import NUM_VOLUME_PATHS
from nssbench.reports.estimates import Estimate, show_nats, significant
from nssbench.reports.paper.printed import Printed, printed_row
from nssbench.reports.paper.quantities import EVALS_PER_MOVE, EVALS_SPREAD
from nssbench.reports.paper.tables import OLD_RULE, OTHER_DATA, RECONSTRUCTED
from nssbench.reports.paper.verdicts import (
    CLOSE_NATS,
    MIN_DOF,
    Error,
    Verdict,
    difference_error,
    is_close,
    misses,
    scatter,
    tolerance,
)
from nssbench.reports.tables import columns as c
from nssbench.reports.tables.formats import DASH, Entry, Footnotes, Grid
from nssbench.reports.tables.rows import TRUTH, Row
from nssbench.reports.tables.table import Table

TIMES = {c.SAMPLING.key, c.ESS_PER_SECOND.key}
COUNTS = {c.EVALS.key, EVALS_PER_MOVE.key, EVALS_SPREAD.key}
# The paper does not say what it counts at the edges, such as prior draws and a trajectory's start.
COUNT_ALLOWANCE = 0.1
PAPER_DISTANCES = {c.MMD_200.key, c.SLICED_W2_200.key}
DISTANCES = PAPER_DISTANCES | {c.MMD.key, c.SLICED_W2.key}
# As the scoring of `mmd_paper` and `sliced_w2_paper` has it.
SETS_IN_OUR_MEAN = 10
NATS = {c.LOG_Z.key, c.ABSOLUTE_ERROR.key}
NOISY = "too noisy to tell"
METHOD = (
    "Two values differ if they are further apart than the tolerance: the 99% range of their difference, "
    "given the scatter between seeds, plus the rounding of the paper's digits. Distances add the luck of the "
    "draws, and counts an allowance of 10%. Otherwise they agree if they are also within a factor of 1.5, or "
    "within 1 in ln Z; if not, they are too noisy to tell apart, and not comparable."
)


class Comparison(NamedTuple):
    """One of the paper's numbers against ours. The last three fields are None where they cannot be known.

    Attributes:
        obstacle: Why the two cannot be compared, if so.
        tolerance: How far apart chance may take them.
        paper_misses: Whether the paper's ln Z is off the truth. So too `ours_misses`.
    """

    row: Row
    column: c.Column
    paper: Printed
    obstacle: str | None
    tolerance: float | None
    paper_misses: bool | None
    ours_misses: bool | None

    @property
    def ours(self) -> Estimate | None:
        """Our value, if it was measured."""
        return self.row.values.get(self.column.key)

    @property
    def truth(self) -> Estimate | None:
        """The true value, which only ln Z can have."""
        return self.row.truth if self.column.key == c.LOG_Z.key else None

    @property
    def is_repeat(self) -> bool:
        """Whether the printed number has another comparison in its table, under the right rule."""
        return self.row.key.endswith(f"/{OLD_RULE}")

    @property
    def matches(self) -> bool | None:
        """Whether the two are within the tolerance, if there is one."""
        if self.ours is None or self.tolerance is None:
            return None
        return abs(self.ours.mean - self.paper.estimate.mean) <= self.tolerance

    @property
    def verdict(self) -> Verdict:
        """The first verdict that applies."""
        if self.obstacle:
            return Verdict.NOT_COMPARABLE
        if self.paper_misses:
            return Verdict.PAPER_MISSES
        if self.is_noisy:
            return Verdict.NOT_COMPARABLE
        return Verdict.AGREES if self.matches else Verdict.DIFFERS

    @property
    def is_noisy(self) -> bool:
        """Whether they match only because the tolerance is wide."""
        if not (self.ours and self.matches):
            return False
        ours, paper = self.ours.mean, self.paper.estimate.mean
        return abs(ours - paper) > CLOSE_NATS if self.column.key in NATS else not is_close(ours, paper)

    @property
    def remark(self) -> str:
        """What the verdict leaves unsaid."""
        is_far = self.ours and self.truth and abs(self.ours.mean - self.truth.mean) > CLOSE_NATS
        standing = "too scattered to tell from" if is_far else "within its error of"
        remarks = {
            self.obstacle: self.obstacle,
            "our target may not be the paper's": self.row.target in RECONSTRUCTED,
            NOISY: self.is_noisy,
            "the paper misses the truth": self.paper_misses and self.obstacle,
            f"ours {'agrees with' if self.matches else 'differs from'} the paper": (
                self.verdict == Verdict.PAPER_MISSES and not self.is_noisy
            ),
            "ours misses the truth": self.ours_misses,
            f"ours is {standing} the truth": self.ours_misses is False
            and self.verdict in (Verdict.DIFFERS, Verdict.PAPER_MISSES),
        }
        return "; ".join(str(remark) for remark, applies in remarks.items() if applies)


def compare(table: Table) -> list[Comparison]:
    """Returns a comparison for each number that the paper prints in this table."""
    comparisons = []
    for row in table.rows:
        printed = printed_row(table.label, row.key.removesuffix(f"/{OLD_RULE}"))
        truth = table.row(f"{row.target}/{TRUTH}")
        floors = truth.values if truth else {}
        comparisons += [
            _compare(row, column, printed, floors.get(column.key))
            for column in table.columns
            if column.key in printed
        ]
    return comparisons


def _compare(row: Row, column: c.Column, printed: dict[str, Printed], floor: Estimate | None) -> Comparison:
    key, ours = column.key, row.values.get(column.key)
    paper, rounding = printed[key].estimate, printed[key].rounding
    if printed[key].seeds is None and ours:
        paper = paper._replace(size=ours.size)
    paper_misses = ours_misses = None
    if key == c.LOG_Z.key:
        if c.STATED_ERROR.key in printed:
            paper = paper._replace(stated=printed[c.STATED_ERROR.key].estimate.mean)
        if row.truth and row.runs:
            if row.target not in OTHER_DATA:
                paper_misses = misses(paper, scatter(paper), row.truth, rounding)
            if ours:
                # The paper's scatter can stand in for ours only at the paper's settings.
                spread = scatter(ours) or (None if row.obstacle else scatter(ours, paper))
                ours_misses = misses(ours, spread, row.truth)

    limit = obstacle = None
    if key in TIMES:
        obstacle = "depends on the hardware"
    elif key == c.ESS.key and not row.key.endswith("/nss"):
        obstacle = "the paper defines this ESS otherwise"
    elif row.obstacle or ours is None:
        obstacle = row.obstacle or "not measured"
    else:
        limit = _tolerance(key, ours, paper, floor, is_floor=row.is_truth)
        obstacle = "too few seeds to know the scatter" if limit is None else None
    return Comparison(
        row,
        column,
        printed[key],
        obstacle,
        None if limit is None else limit + rounding,
        paper_misses,
        ours_misses,
    )


def _tolerance(
    key: str, ours: Estimate, paper: Estimate, floor: Estimate | None, is_floor: bool
) -> float | None:
    between = difference_error(ours, paper)
    if key in COUNTS:
        return COUNT_ALLOWANCE * paper.mean + (tolerance(between) if between else 0.0)
    if key == c.STATED_ERROR.key:
        # Each is the standard deviation of a sample of volume paths.
        return tolerance(Error(math.hypot(ours.mean, paper.mean) / math.sqrt(2 * (NUM_VOLUME_PATHS - 1))))
    if key not in DISTANCES:
        return between and tolerance(between)

    if floor is None or floor.sd is None:
        return None
    luck = Error(floor.sd, floor.size - 1)
    if key in (c.MMD.key, c.MMD_200.key):
        # MMD² is close to a non-central χ², whose variance grows with its mean.
        luck = luck.times(math.sqrt(max(1.0, (ours.mean + paper.mean) / floor.mean - 1)))
    if key not in PAPER_DISTANCES:
        return between and tolerance(between, luck)
    # The paper scored one run, on one set of its draws; its ± is over reference sets, not over seeds.
    seeds = scatter(ours)
    if seeds is None or luck.dof < MIN_DOF or paper.sd is None:
        return None
    return tolerance(
        seeds.times(0.0 if is_floor else math.sqrt(1 + 1 / ours.size)),
        Error(paper.sd / math.sqrt(paper.size), paper.size - 1),
        # Our floor pairs each set with two others, so its mean is worth half as many independent pairs.
        luck.times(math.sqrt(SETS_IN_OUR_MEAN / 2)),
    )


def comparison_grid(table: Table, comparisons: Sequence[Comparison]) -> Grid:
    """Returns a table's comparisons as text, with a line for each."""
    footnotes = Footnotes()

    def line(item: Comparison) -> list[Entry]:
        paper, ours, truth, limit = (
            Entry(text or DASH, is_number=True)
            for text in (
                item.paper.text,
                item.ours and item.column.show(item.ours),
                item.truth and show_nats(item.truth),
                item.tolerance and significant(item.tolerance, 2),
            )
        )
        return [
            *map(Entry, [*item.row.names, item.column.heading]),
            *(paper, ours._replace(marks=footnotes.marks(item.row.warnings)), truth, limit),
            Entry(item.verdict, tone=item.verdict.tone),
            Entry(item.remark),
        ]

    headings = [*table.headings, "Quantity", "Paper", "Ours", "Truth", "Tolerance", "Verdict", "Remark"]
    title = f"Against the paper: {table.title}"
    column_notes = dict.fromkeys(item.column.note for item in comparisons if item.column.note)
    notes = [METHOD, *table.notes, *column_notes]
    return Grid(
        table.label, title, headings, [*map(line, comparisons)], len(table.headings), notes, footnotes
    )


def comparison_records(table: Table, comparisons: Sequence[Comparison]) -> list[dict[str, object]]:
    """Returns the same as the lines of a CSV file."""
    return [
        {heading.lower(): name for heading, name in zip(table.headings, item.row.names, strict=True)}
        | {
            "quantity": item.column.key,
            "paper": item.paper.estimate.mean,
            "paper_sd": item.paper.estimate.sd,
            "ours": item.ours and item.ours.mean,
            "ours_sd": item.ours and item.ours.sd,
            "ours_n": item.ours and item.ours.size,
            "truth": item.truth and item.truth.mean,
            "tolerance": item.tolerance,
            "verdict": item.verdict,
            "ours_matches_paper": item.matches,
            "paper_misses_truth": item.paper_misses,
            "ours_misses_truth": item.ours_misses,
            "remark": item.remark,
            "warnings": " ".join(item.row.warnings),
        }
        for item in comparisons
    ]
