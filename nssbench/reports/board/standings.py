"""Ranks the samplers on each target by their error of ln Z, within a budget of likelihood calls."""

import enum
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from scipy import special

from nssbench.reports.estimates import Estimate, root_mean_square, show_roughly
from nssbench.reports.groups import file_name, grouped, setting_key, with_details
from nssbench.reports.presets import presets
from nssbench.reports.tables import columns as c
from nssbench.reports.tables.rows import Row, cell_row
from nssbench.store.records import RunRecord
from nssbench.store.runs import Run
from nssbench.store.studies import Cell, Study

# The budgets of a board on which no cell plans its calls.
USUAL_BUDGETS = (1e5, 1e6, 1e7)
# The chance that one of two equal samplers is said to be ahead of the other.
SIGNIFICANCE = 0.05
ERROR = c.ABSOLUTE_ERROR._replace(
    key="rms_error",
    heading="Error of ln Z",
    show=show_roughly,
    combine=lambda values: Estimate(root_mean_square(values), size=len(values)),
    note="The error of ln Z is the root mean square of the seeds' misses of the true value.",
)
CALLS = c.EVALS._replace(heading="Calls", show=show_roughly)
# A target shows the first of these that its runs have.
DISTANCES = (c.RAMACHANDRAN_KL, c.ALIGNED_W2, c.EXACT_W2)
COLUMNS = (ERROR, CALLS, *DISTANCES, c.ENERGY_W2, c.ELBO, c.TOTAL_TIME)
# How a sampler refuses its plan, or says that the plan ran out before it had an estimate.
TOO_FEW = re.compile(r"planned_evals=\d+ (is|was) too few")
SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Outcome(enum.StrEnum):
    """What came of a cell. Only a finished one is ranked, as its other seeds would flatter any other."""

    FINISHED = "Finished"
    SHORT = "The budget is too small"
    FAILED = "Failed"
    STOPPED = "Too costly, and stopped"
    SPARED = "Too costly, and not started"
    PENDING = "Not run yet"


# These count against a sampler. The others say only what its machine could afford.
TRIED = (Outcome.FINISHED, Outcome.SHORT, Outcome.FAILED)


@dataclass(eq=False)
class Entrant:
    """One cell of the board: a sampler's seeds on one target, at one budget or at its defaults."""

    cell: Cell

    @property
    def sampler(self) -> str:
        """What tells its sampler from the others, at any budget."""
        plan = self.cell.plan
        return with_details(plan.labels.sampler, [plan.tag] if plan.tag else [])

    @property
    def name(self) -> str:
        """Its sampler and its budget."""
        planned = self.cell.plan.planned_evals
        sampler = self.sampler + " as published" * any(run.record.is_as_published for run in self.cell.runs)
        return f"{sampler} at {show_calls(planned) if planned else 'its defaults'}"

    @cached_property
    def row(self) -> Row:
        """Its values and warnings."""
        return cell_row(self.cell, (self.name,), COLUMNS)

    @cached_property
    def outcome(self) -> Outcome:
        """Whether it is ranked, and if not, why."""
        if not self.cell.plan.folders:
            return Outcome.SPARED
        outcomes = {_outcome_of(run.record) for run in self.cell.runs}
        outcomes |= {Outcome.PENDING} if len(self.cell.runs) < len(self.cell.plan.folders) else set()
        worst_first = (Outcome.FAILED, Outcome.SHORT, Outcome.STOPPED, Outcome.PENDING, Outcome.FINISHED)
        return min(outcomes, key=worst_first.index)

    @property
    def cause(self) -> str:
        """What its records say of why it is not ranked."""
        lost = [run.record for run in self.cell.runs if _outcome_of(run.record) is self.outcome]
        if self.outcome is Outcome.STOPPED:
            seconds = lost[0].max_seconds
            return f"A seed reached its limit{f' of {seconds / 60:.3g} minutes' if seconds else ''}."
        count = f"{len(lost)} of {len(self.cell.runs)} seeds."
        if self.outcome is Outcome.FAILED:
            return f"{count} {_complaint(lost[0]) or 'There is no ln Z, or no true one.'}"
        return count * (self.outcome is Outcome.SHORT)

    def value(self, column: c.Column) -> float:
        """Returns its mean in a column, or NaN."""
        return self.row.values[column.key].mean if column.key in self.row.values else math.nan

    @property
    def cost(self) -> float:
        """The calls that it was given, or those that it took if more. It is infinite if unknown."""
        taken = self.value(CALLS) if self.outcome in TRIED else math.nan
        known = [calls for calls in (self.cell.plan.planned_evals, taken) if calls and not math.isnan(calls)]
        return max(known, default=math.inf)

    @property
    def family(self) -> str:
        """Its kind: "neural" or "classical" for a built-in sampler, and "added" for any other."""
        code = presets("sampler").get(self.cell.plan.sampler, {}).get("_target_")
        return "added" if code is None else "neural" if ".neural." in code else "classical"

    def is_behind(self, leader: "Entrant") -> bool:
        """Returns whether an F test finds its error the larger. None counts as less than the truth's own."""
        least = (self.row.truth and self.row.truth.stated) or 0.0
        own, best = (max(each.value(ERROR), least) for each in (self, leader))
        limit = special.fdtri(len(self.cell.runs), len(leader.cell.runs), 1 - SIGNIFICANCE)
        return bool(own**2 > limit * best**2)


@dataclass(eq=False)
class Standings:
    """The cells on one target."""

    entrants: list[Entrant]

    @property
    def words(self) -> list[str]:
        """What names the target in a command."""
        plan = self.entrants[0].cell.plan
        defaults = presets("target").get(plan.target, {})
        shown = {
            key: value
            for key, value in plan.target_settings.items()
            if key == "dimension" or value != defaults.get(key)
        }
        return [f"target={plan.target}", *(f"target.{key}={value}" for key, value in shown.items())]

    @property
    def key(self) -> str:
        """What names its files, and its place on the page."""
        return file_name("-".join(word.partition("=")[2] for word in self.words))[-80:]

    @property
    def title(self) -> str:
        """The target's label, with any settings that a command must give."""
        settings = (word.removeprefix("target.").replace("dimension=", "d = ") for word in self.words[1:])
        return with_details(self.entrants[0].cell.plan.labels.target, [*settings])

    @property
    def runs(self) -> list[Run]:
        """The stored seeds of all its cells."""
        return [run for entrant in self.entrants for run in entrant.cell.runs]

    @property
    def distance(self) -> c.Column | None:
        """The measure of its samples that the page shows."""
        return next((d for d in DISTANCES if any(d.key in each.row.values for each in self.entrants)), None)

    def contestants(self, budget: float) -> list[Entrant]:
        """Returns each sampler's costliest cell within the budget that no limit of time cut short.

        To take its best cell would reward a sampler for having had more tries.
        """
        within = [each for each in self.entrants if each.cost <= budget and each.outcome in TRIED]
        return [max(same, key=lambda each: each.cost) for same in by_sampler(within).values()]

    def ranking(self, budget: float) -> list[Entrant]:
        """Returns those of the contestants that finished, the best first."""
        return ranked(self.contestants(budget))

    def is_waiting(self, budget: float) -> bool:
        """Returns whether a cell within the budget has yet to run."""
        return any(each.outcome is Outcome.PENDING and each.cost <= budget for each in self.entrants)

    def is_contested(self, budget: float) -> bool:
        """Returns whether several samplers have run within the budget, and none is still to come."""
        return len(self.contestants(budget)) > 1 and not self.is_waiting(budget)

    def leader(self, budget: float) -> Entrant | None:
        """Returns the best within a budget, if that is contested."""
        return next(iter(self.ranking(budget)), None) if self.is_contested(budget) else None

    def has_clear_leader(self, budget: float) -> bool:
        """Returns whether the leader is ahead of every rival by more than chance."""
        leader = self.leader(budget)
        return bool(leader and all(each.is_behind(leader) for each in self.ranking(budget)[1:]))


def _outcome_of(record: RunRecord) -> Outcome:
    if record.status != "ok" and TOO_FEW.search(_complaint(record)):
        return Outcome.SHORT
    if record.status == "budget":
        return Outcome.STOPPED
    return Outcome.FAILED if ERROR.read(record) is None else Outcome.FINISHED


def _complaint(record: RunRecord) -> str:
    return " ".join(record.warnings) or record.error or ""


def standings_of(studies: Iterable[Study]) -> list[Standings]:
    """Returns each target's standings. Of cells that several machines were given, one that ran is kept."""
    in_order = sorted(studies, key=lambda study: study.manifest.machine)
    entrants = [Entrant(cell) for study in in_order for cell in study.cells]

    def target(entrant: Entrant) -> tuple[str, str]:
        return entrant.cell.plan.target, setting_key(entrant.cell.plan.target_settings)

    def is_unfinished(entrant: Entrant) -> bool:
        return entrant.outcome in (Outcome.SPARED, Outcome.PENDING)

    return [
        Standings([min(twins, key=is_unfinished) for twins in grouped(same, lambda each: each.name).values()])
        for same in grouped(entrants, target).values()
    ]


def budgets_of(board: Sequence[Standings]) -> list[float]:
    """Returns the budgets that are planned, and an infinite one if a finished cell took more than those."""
    entrants = [entrant for standings in board for entrant in standings.entrants]
    planned = sorted({float(each.cell.plan.planned_evals or 0) for each in entrants} - {0}) or [
        *USUAL_BUDGETS
    ]
    return planned + [math.inf] * any(each.cost > planned[-1] for each in ranked(entrants))


def ranked(entrants: Iterable[Entrant]) -> list[Entrant]:
    """Returns those that finished, in the order of their errors."""
    finished = (each for each in entrants if each.outcome is Outcome.FINISHED)
    return sorted(finished, key=lambda each: each.value(ERROR))


def by_sampler(entrants: Iterable[Entrant]) -> dict[str, list[Entrant]]:
    """Groups cells by their sampler."""
    return grouped(entrants, lambda each: each.sampler)


def show_calls(calls: float) -> str:
    """Returns a count to two digits, as in "10⁶" and "2.5×10⁶"."""
    mantissa, exponent = f"{calls:.1e}".split("e")
    return f"{float(mantissa):g}×" * (mantissa != "1.0") + "10" + str(int(exponent)).translate(SUPERSCRIPTS)


def within(budget: float) -> str:
    """Returns a budget as the words that begin a sentence on it."""
    return f"Within {show_calls(budget)} calls" if budget < math.inf else "At any cost"
