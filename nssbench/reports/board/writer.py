"""Writes the leaderboard's figures and its page."""

import itertools
import math
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from nssbench.reports.board import findings
from nssbench.reports.board.standings import (
    COLUMNS,
    DISTANCES,
    ERROR,
    Entrant,
    Outcome,
    Standings,
    budgets_of,
    by_sampler,
    ranked,
    show_calls,
    standings_of,
    within,
)
from nssbench.reports.figures import writer as figures
from nssbench.reports.groups import ProblemRuns, Variant, file_name, representative
from nssbench.reports.page.writer import Drawn, write_template
from nssbench.reports.presets import summary_of
from nssbench.reports.tables.formats import DASH, Entry, Grid
from nssbench.reports.tables.generic import FLOOR
from nssbench.reports.tables.rows import truth_row
from nssbench.reports.tables.table import Table
from nssbench.store.files import as_json
from nssbench.store.fingerprint import digest
from nssbench.store.runs import DamagedSamples
from nssbench.store.studies import Study

PICTURE = "targets_solved"
# A PDF of each target's figures too would not fit a published copy.
PNG = ("png",)
# Two of a molecule's or a cluster's coordinates say little, so those have views of their own.
VIEWS = {"ramachandran": "ramachandran_kl", "pair_distances": "distance_tvd"}


class Ranking(NamedTuple):
    """A target's table at one budget, and the cells that it leaves out, each with the reason."""

    grid: Grid | None
    absent: list[tuple[str, str]]


class Section(NamedTuple):
    """What the page shows of one target. It has a ranking for each of the page's tabs."""

    standings: Standings
    summary: str
    command: str
    rankings: list[Ranking]
    curves: Drawn
    samples: Drawn


def write_board(out: Path, studies: Sequence[Study], published_as: Path | None = None) -> list[str]:
    """Writes `out/index.html` and its figures, and returns what was found."""
    board = standings_of(studies)
    budgets, runs = budgets_of(board), [run for standings in board for run in standings.runs]
    names = [entrant.name for entrant in findings.entrants_of(board)]
    picture = figures.write_figure(out, PICTURE, f"{__package__}.figures:targets_solved", board, runs, names)
    samples = [_draw_samples(out, study) for study in studies]
    sections = [
        Section(
            standings,
            summary_of("target", standings.entrants[0].cell.plan.target),
            shlex.join(standings.words),
            [_ranking(standings, *bounds) for bounds in itertools.pairwise([0, *budgets])]
            + [_every_cell(standings)],
            _draw_curves(out, standings),
            Drawn([path for drawn in samples for path in drawn.get(standings.key, [])]),
        )
        for standings in board
    ]
    sizes = [sum(len(standings.ranking(budget)) for standings in board) for budget in budgets]
    found, cautions = findings.findings(board), findings.cautions(board)
    write_template(
        out,
        "board.html",
        published_as,
        findings=found,
        cautions=cautions,
        picture=Drawn(picture),
        tabs=[*(within(budget).removeprefix("Within ") for budget in budgets), "Every cell"],
        first_tab=sizes.index(max(sizes)),
        leaders=_leaders(board, budgets),
        samplers=_samplers(board),
        targets=sections,
        runs=runs,
        tables=[study.manifest.own(label) for study in studies for label in study.manifest.tables],
        edition=digest(sorted(digest(as_json(run.record.stated())) for run in runs))[:12],
    )
    return [*found, *cautions]


def sample_labels(study: Study) -> list[str]:
    """Returns the labels of a study's figures that need its samples, and so cannot be drawn from a copy."""
    return [_sample_label(study, each) for each in standings_of([study]) if study.manifest.is_board]


def _sample_label(study: Study, standings: Standings) -> str:
    return f"samples_{file_name(study.manifest.study)}_{standings.key}"


def _draw_samples(out: Path, study: Study) -> dict[str, list[Path]]:
    """Each study has figures of its own, so a row that is added later redraws none of the others."""
    drawn = {}
    for standings in standings_of([study]):
        if shown := standings.ranking(math.inf):
            variants = [_variant(entrant) for entrant in shown]
            problem, metrics = ProblemRuns(standings.title, variants), variants[0].runs[0].record.metrics
            view = next((view for view, metric in VIEWS.items() if metric in metrics), "samples")
            label = study.manifest.own(_sample_label(study, standings))
            drawing, names = f"{figures.__package__}.side_by_side:{view}", [each.name for each in shown]
            with suppress(DamagedSamples):
                drawn[standings.key] = figures.write_figure(
                    out, label, drawing, problem, problem.runs, names, PNG
                )
    return drawn


def _variant(entrant: Entrant) -> Variant:
    record = representative(entrant.cell.runs)
    labels = record.labels.model_copy(update={"sampler": entrant.name.removesuffix(" at its defaults")})
    return Variant(record.model_copy(update={"labels": labels}), entrant.cell.runs)


def _draw_curves(out: Path, standings: Standings) -> Drawn:
    if not (names := [entrant.name for entrant in ranked(standings.entrants)]):
        return Drawn()
    label, drawing = f"curves_{standings.key}", f"{__package__}.figures:curves"
    return Drawn(figures.write_figure(out, label, drawing, standings, standings.runs, names, PNG))


def _ranking(standings: Standings, smaller: float, budget: float) -> Ranking:
    """It notes its contestants, the cells above the next `smaller` budget, and those of unknown cost."""
    contestants = standings.contestants(budget)
    noted = [
        each
        for each in standings.entrants
        if each in contestants or smaller < each.cost <= budget or each.cost == math.inf
    ]
    absent = _reasons(noted)
    waiting = [
        f"{name} ({show_calls(min(each.cost for each in same))})"
        for name, same in by_sampler(ranked(standings.entrants)).items()
        if name not in by_sampler([*contestants, *noted])
    ]
    absent += [("Takes more calls", ", ".join(waiting) + ".")] * bool(waiting)
    return Ranking(_grid(standings, ranked(contestants), within(budget).lower()), absent)


def _every_cell(standings: Standings) -> Ranking:
    return Ranking(_grid(standings, ranked(standings.entrants), "every cell"), _reasons(standings.entrants))


def _reasons(entrants: Sequence[Entrant]) -> list[tuple[str, str]]:
    reasons: list[tuple[str, str]] = []
    for outcome in [each for each in Outcome if each is not Outcome.FINISHED]:
        same = [each for each in entrants if each.outcome is outcome]
        for cause in dict.fromkeys(each.cause for each in same):
            names = ", ".join(each.name for each in same if each.cause == cause)
            reasons.append((outcome, f"{names}. {cause}".strip()))
    return reasons


def _grid(standings: Standings, ranking: Sequence[Entrant], subject: str) -> Grid | None:
    if not ranking:
        return None
    columns = [column for column in COLUMNS if column not in DISTANCES or column is standings.distance]
    rows = [
        replace(each.row, names=(f"{place}. {each.name}",)) for place, each in enumerate(ranking, start=1)
    ]
    floor = truth_row(standings.key, (FLOOR,), standings.runs, columns)
    floors = [floor] * any(column.key in floor.values for column in columns)
    label = file_name(f"board-{standings.key}")
    grid = Table(label, f"{standings.title}, {subject}", ("Method",), columns, rows + floors).grid()
    for line, entrant in zip(grid.lines, ranking, strict=False):
        is_best = bool(ranking[1:]) and not entrant.is_behind(ranking[0])
        line[1] = line[1]._replace(is_best=is_best)  # type: ignore[index]
    return grid


def _leaders(board: Sequence[Standings], budgets: Sequence[float]) -> Grid:
    def leader(standings: Standings, budget: float) -> Entry:
        if standings.is_waiting(budget):
            return Entry(Outcome.PENDING.lower())
        if not (best := next(iter(standings.ranking(budget)), None)):
            return Entry(DASH)
        text = f"{best.sampler} {ERROR.show(best.row.values[ERROR.key])}"
        alone = " (no rival)" * (standings.leader(budget) is None)
        return Entry(text + alone, is_best=standings.has_clear_leader(budget))

    lines = [
        [Entry(standings.title, link=f"#target-{standings.key}"), *(leader(standings, b) for b in budgets)]
        for standings in board
    ]
    return Grid("leaders", "The leaders", ["Target", *map(within, budgets)], lines)


def _samplers(board: Sequence[Standings]) -> Grid:
    def line(name: str, entrants: Sequence[Entrant]) -> list[Entry]:
        sampler = entrants[0].cell.plan.sampler
        calls = [findings.usual_calls(entrants), findings.PAPERS_CALLS.get(sampler)]
        return [
            *map(Entry, [name, summary_of("sampler", sampler) or DASH, sampler, entrants[0].family]),
            *(Entry(show_calls(each) if each else DASH, is_number=True) for each in calls),
        ]

    headings = [
        "Label",
        "Method",
        "In commands",
        "Kind",
        "Median calls at its defaults",
        "Calls in the papers",
    ]
    lines = [line(name, same) for name, same in by_sampler(findings.entrants_of(board)).items()]
    return Grid("samplers", "The samplers", headings, lines)
