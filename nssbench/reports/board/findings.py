"""What the leaderboard found, in sentences that follow from its records alone."""

import statistics
import sys
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from nssbench.reports.board.standings import (
    CALLS,
    ERROR,
    Entrant,
    Outcome,
    Standings,
    budgets_of,
    by_sampler,
    ranked,
    show_calls,
    within,
)
from nssbench.reports.estimates import listed, plural, significant

OUR_SAMPLER = "nss_plus"
# Iterations × draws × calls a draw, in the public code of Blessing et al. (2024) and of Chen et al. (2025).
PAPERS_CALLS = {"flow_vi": 5e6, "fab": 9e8, "pis": 1e10, "dds": 1e10, "cmcd": 1e10, "scld": 3e9}


class Duel(NamedTuple):
    """The best neural and the best classical cell on one target, within a budget."""

    neural: Entrant
    classical: Entrant

    @property
    def ratio(self) -> float:
        """The neural error over the classical one."""
        return self.neural.value(ERROR) / max(self.classical.value(ERROR), sys.float_info.min)


def findings(board: Sequence[Standings]) -> list[str]:
    """Returns who is best at which cost, and where neural samplers win."""
    leads = [_on_leaders(board, budget) for budget in budgets_of(board)]
    return [*filter(None, leads), _on_neural_samplers(board)]


def cautions(board: Sequence[Standings]) -> list[str]:
    """Returns what a reader must know before quoting those findings."""
    return list(filter(None, [_on_authors(board), _on_training(board), _on_cells(board)]))


def entrants_of(board: Sequence[Standings]) -> list[Entrant]:
    """Returns every cell."""
    return [entrant for standings in board for entrant in standings.entrants]


def usual_calls(entrants: Sequence[Entrant]) -> float | None:
    """Returns the median calls of the finished cells that ran at their sampler's defaults."""
    calls = [each.value(CALLS) for each in ranked(entrants) if not each.cell.plan.planned_evals]
    return statistics.median(calls) if calls else None


def _on_leaders(board: Sequence[Standings], budget: float) -> str:
    leaders = Counter(leader.sampler for standings in board if (leader := standings.leader(budget)))
    if not leaders:
        return ""
    (first, count), *others = leaders.most_common()
    shares = [f"{first} has the smallest error on {count} of {plural(leaders.total(), 'contested target')}"]
    shares += [f"{name} on {number}" for name, number in others]
    clear = sum(standings.has_clear_leader(budget) for standings in board)
    return (
        f"{within(budget)}, {listed(shares)}. Whoever leads, that is more than chance on "
        f"{clear or 'none'} of those targets."
    )


def _on_neural_samplers(board: Sequence[Standings]) -> str:
    wins, losses, num_clear = [], {}, 0
    for standings in board:
        duels = [duel for budget in budgets_of(board) if (duel := _duel(standings, budget))]
        if not (best := min(duels, key=lambda duel: duel.ratio, default=None)):
            continue
        if best.ratio < 1:
            calls = " calls against ".join(show_calls(e.value(CALLS)) for e in (best.neural, best.classical))
            wins.append(f"{best.neural.sampler} on {standings.title}, with {calls}")
            num_clear += best.classical.is_behind(best.neural)
        else:
            losses[standings.title] = best.ratio
    if not (wins or losses):
        return "No neural sampler has yet finished on a target beside a classical one."
    met = plural(len(wins) + len(losses), "target")
    text = f"A neural sampler beats every classical one on {len(wins) or 'none'} of {met}"
    text += f": {'; '.join(wins)}. That is more than chance on {num_clear or 'none'}." if wins else "."
    if losses:
        worst, median = max(losses, key=losses.__getitem__), statistics.median(losses.values())
        text += (
            f" {'Elsewhere the' if wins else 'The'} best neural error exceeds the best classical one by "
            f"a median factor of {significant(median, 2)}, and by {significant(losses[worst], 2)} on {worst}."
        )
    return text


def _duel(standings: Standings, budget: float) -> Duel | None:
    neural, classical = (
        next((each for each in standings.ranking(budget) if each.family == family), None)
        for family in ("neural", "classical")
    )
    return Duel(neural, classical) if neural and classical else None


def _on_authors(board: Sequence[Standings]) -> str:
    ours = next((each.sampler for each in entrants_of(board) if each.cell.plan.sampler == OUR_SAMPLER), None)
    if not ours:
        return ""
    leaders = (standings.leader(budget) for standings in board for budget in budgets_of(board))
    counts = Counter(leader.sampler for leader in leaders if leader)
    leads = ", which leads most often" * (counts[ours] == max(counts.values(), default=-1))
    return (
        f"The authors of this suite also wrote {ours}{leads}. They chose the targets and the measure, and "
        "mended that sampler where these targets showed faults, as under tight budgets. The other built-in "
        "samplers are their implementations of those methods."
    )


def _on_training(board: Sequence[Standings]) -> str:
    shares = {
        name: PAPERS_CALLS[same[0].cell.plan.sampler] / statistics.median(each.value(CALLS) for each in same)
        for name, same in by_sampler(ranked(entrants_of(board))).items()
        if same[0].cell.plan.sampler in PAPERS_CALLS
    }
    if not shares:
        return ""
    ends = dict.fromkeys(end(shares, key=shares.__getitem__) for end in (min, max))
    factors = " to ".join(f"{float(f'{shares[name]:.2g}'):,g} ({name})" for name in ends)
    return (
        "The neural samplers are trained here with no tuning for a target. Their papers tune each "
        f"target, and take {factors} times as many calls. These rows do not show what such training reaches."
    )


def _on_cells(board: Sequence[Standings]) -> str:
    counts = Counter(entrant.outcome for entrant in entrants_of(board))
    others = {
        "given too few calls": counts[Outcome.SHORT],
        "failed": counts[Outcome.FAILED],
        "too costly": counts[Outcome.STOPPED] + counts[Outcome.SPARED],
        "not run yet": counts[Outcome.PENDING],
    }
    rest = listed([f"{count} {what}" for what, count in others.items() if count])
    alone = sum(len(standings.contestants(float("inf"))) == 1 for standings in board)
    return (
        f"Of {plural(counts.total(), 'cell')} on {plural(len(board), 'target')}, "
        f"{counts[Outcome.FINISHED]} finished{rest and f', with {rest}'}."
        + f" On {plural(alone, 'target')} only one sampler has run."
        * bool(alone)
    )
