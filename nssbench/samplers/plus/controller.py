"""Decides what a run does next, from a few numbers about it.

Modes are only ever added, so an estimate over the known ones is a lower bound of Z. A first stage that lies
below it is no reason to explore again. One that lies above it shows that a mode is missing.
"""

import enum
import math
from typing import NamedTuple

from nssbench.samplers.plus import tuning


class LogZ(NamedTuple):
    """An estimate of ln Z with its standard error."""

    value: float
    error: float

    def excess(self, other: "LogZ", errors: float = tuning.AGREEMENT) -> float:
        """How far this lies above the other, or 0 if so many of their joint errors cover that."""
        gap = self.value - other.value
        return gap if gap > errors * math.hypot(self.error, other.error) else 0.0

    def agrees_with(self, other: "LogZ", errors: float = tuning.AGREEMENT) -> bool:
        return math.isfinite(self.error + other.error) and not (
            self.excess(other, errors) or other.excess(self, errors)
        )

    def __str__(self) -> str:
        return f"{self.value:.2f} ± {self.error:.2f}"


class Action(enum.Enum):
    START = "begin a pass"
    ENLARGE = "begin again with more points"
    RECAST = "begin again with a hierarchy non-centred"
    EXPLORE = "take a step of the first stage"
    SEARCH = "find the modes, and open the first window"
    MOVE = "move the window's chains"
    LENGTHEN = "lengthen the window"
    REFIT = "open a new window, which is fitted to this one"
    ANNEAL = "open a window of annealed paths"
    GO_BACK = "go back to the window before the annealing"
    STOP = "report"


class Progress(NamedTuple):
    """What the last stage says at the end of a window.

    Attributes:
        shortfall: By what factor the window is too short for the wanted error; infinite until it has settled.
        is_out_of_reach: Whether the pass has spent all that it may.
        is_good: Whether it has settled, and another fit would gain little.
        is_slow: Whether the chains remember their place for several moves.
        is_diffusive, acceptance: Whether the proposals fail to renew the chains, and the share that are
            accepted.
        num_windows, min_windows: The windows so far, and the first that may be believed.
        may_anneal: Whether annealing is possible, and has not been tried.
        was_better: Whether annealing has had its trial, and the window before it did better.
        is_steady: Whether the window is as precise as paths would be, and agrees with the one before.
        is_bridged: Whether the window gives any estimate.
    """

    shortfall: float
    is_out_of_reach: bool = False
    is_good: bool = False
    is_slow: bool = False
    is_diffusive: bool = False
    acceptance: float = 1.0
    num_windows: int = 2
    min_windows: int = 2
    may_anneal: bool = False
    was_better: bool = False
    is_steady: bool = False
    is_bridged: bool = True


class Summary(NamedTuple):
    """A run so far. The fields after the first three are of its current pass.

    Attributes:
        has_begun: Whether there is a pass.
        is_too_small: Whether a tolerance has left too few points for this posterior.
        refines: Whether the last two stages are wanted.
        is_trial: Whether the first stage only suits a simple posterior.
        is_last: Whether no other pass may follow.
        explored: The first stage's estimate, once it has ended.
        has_given_up: Whether it has ended short of the posterior, as an ascent into a funnel does.
        has_weak_hierarchy: Whether the data leave room for the neck of a funnel.
        is_searched, has_modes: Whether the search is over, and has given modes to weigh.
        progress: The last stage's, or None within a window.
        estimate: The best from the last stage of any pass, if one is of use.
        is_confirmed: Whether that has settled, or another pass repeats it.
        is_unresolved: Whether the posterior is narrower than the run's precision resolves.
        is_tight: Whether the plan leaves no room for a trial that fails late.
        must_spend: Whether the run goes on until its planned calls are used up.
    """

    has_begun: bool = True
    is_too_small: bool = False
    refines: bool = True
    is_trial: bool = False
    is_last: bool = False
    explored: LogZ | None = None
    has_given_up: bool = False
    has_weak_hierarchy: bool = False
    is_searched: bool = False
    has_modes: bool = False
    progress: Progress | None = None
    estimate: LogZ | None = None
    is_confirmed: bool = False
    is_unresolved: bool = False
    is_tight: bool = False
    must_spend: bool = False


def decide(summary: Summary) -> Action:
    """The next action. It follows from the summary alone, so a run goes on from any checkpoint."""
    if summary.is_too_small:
        return Action.ENLARGE
    if not summary.has_begun:
        return Action.START
    if not summary.explored:
        return Action.EXPLORE
    if summary.has_weak_hierarchy:
        return Action.RECAST
    if summary.is_tight and summary.has_given_up:
        return Action.START
    if summary.refines and math.isfinite(summary.explored.value) and not summary.is_searched:
        return Action.SEARCH
    if not summary.has_modes:
        return Action.STOP if summary.is_last else Action.START
    if not (progress := summary.progress):
        return Action.MOVE
    if summary.is_trial and not summary.is_last and _has_failed(summary, progress):
        return Action.START
    if summary.is_unresolved:
        return Action.STOP
    if progress.shortfall > 1 and not progress.is_out_of_reach:
        return _go_on(progress)
    is_complete = summary.estimate and not summary.explored.excess(summary.estimate)
    if not (summary.is_last or (is_complete and summary.is_confirmed)):
        return Action.START
    return _go_on(progress._replace(shortfall=math.inf)) if summary.must_spend else Action.STOP


def _has_failed(summary: Summary, progress: Progress) -> bool:
    """Whether a trial's windows show that its posterior is not simple."""
    # A peak that is too narrow to resolve may be a funnel's neck. A tight plan cannot wait for more windows.
    if summary.is_unresolved or (summary.is_tight and not progress.is_bridged):
        return True
    return progress.is_diffusive and progress.num_windows >= progress.min_windows and not progress.may_anneal


def _go_on(progress: Progress) -> Action:
    if (progress.is_good or progress.shortfall < tuning.SMALL_SHORTFALL) and not progress.is_slow:
        return Action.LENGTHEN
    if progress.was_better:
        return Action.GO_BACK
    # The second window is the first to try an autoregressive density.
    patience = (
        1 if progress.acceptance < tuning.HOPELESS_ACCEPTANCE else progress.min_windows + tuning.PATIENCE - 1
    )
    is_stuck = progress.is_diffusive and not progress.is_steady and progress.num_windows > patience
    return Action.ANNEAL if is_stuck and progress.may_anneal else Action.REFIT
