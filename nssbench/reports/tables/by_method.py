"""The main table of a paper: a row for each method, and a column for each target and metric."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from scipy import special

from nssbench.errors import UsageError, unknown_name
from nssbench.reports import baselines
from nssbench.reports.estimates import Estimate, average, show_mean, show_roughly, show_with_scatter
from nssbench.reports.groups import ProblemRuns, Variant, grouped, hardware
from nssbench.reports.tables import columns as c
from nssbench.reports.tables.formats import DASH, Entry, Footnotes, Grid
from nssbench.reports.tables.generic import mark_reduced, truth_rows
from nssbench.reports.tables.narrow_latex import as_narrow_latex
from nssbench.reports.tables.rows import Row, run_row
from nssbench.reports.tables.table import entry, seeds_note, write_formats
from nssbench.store.studies import Study

# Two methods tie unless Welch's two-sided test tells their means apart at this level.
TIE_LEVEL = 0.05
FLOOR = "Floor"
DEFAULT_METRICS = ("absolute_error", "aligned_w2", "w2", "energy_w2", "elbo")
MISS_NOTE = "Δ ln Z is ln Z less its true value."
EVIDENCE = [
    c.ABSOLUTE_ERROR._replace(heading="|Δ ln Z|"),
    c.SIGNED_ERROR._replace(heading="Δ ln Z"),
    c.LOG_Z,
    c.STATED_ERROR,
]
TIME_KEYS = {column.key for column in c.TIMES}
ARROWS = {c.LOWER: " ↓", c.HIGHER: " ↑", 0: ""}
BEST_NOTE = (
    f"Bold is the best mean, and the next ones that Welch's test at {TIE_LEVEL:.0%} cannot tell from it."
)
FLOOR_NOTE = "The floor is what exact draws score."
MISSING_NOTE = f"A dash ({DASH}) is a missing value."


@dataclass
class Block:
    """One problem's part of the table.

    Attributes:
        columns: Those of the chosen ones in which any of its methods has a value.
        methods: Their rows, by the name that each has in the table. So too `floors`.
    """

    problem: ProblemRuns
    columns: list[c.Column]
    methods: dict[str, Row]
    floors: dict[str, Row]

    def best(self, column: c.Column) -> set[str]:
        """Returns the methods that lead in a column, if at least two can be ranked in it."""
        rows = {name: row for name, row in self.methods.items() if column.key in row.values}
        if column.key in TIME_KEYS and (
            len(hardware(run for row in rows.values() for run in row.runs)) > 1
            or any(column.key in row.caveats for row in rows.values())
        ):
            return set()
        # The seeds that are left of a row that lost some would flatter it.
        values = {name: row.values[column.key] for name, row in rows.items() if not row.obstacle}
        if len(rows) < 2 or not (column.better and values):
            return set()
        ranked = sorted(values, key=lambda name: -column.better * values[name].mean)
        floors = (row.values.get(column.key) for row in self.floors.values())
        luck = max((floor.sd or 0.0 for floor in floors if floor), default=0.0)
        # A noisy method must not tie with the best while one with a better mean does not.
        return set(itertools.takewhile(lambda name: is_tie(values[name], values[ranked[0]], luck), ranked))


def is_tie(first: Estimate, second: Estimate, luck: float = 0.0) -> bool:
    """Returns whether two means differ by no more than chance allows.

    A single run is taken to scatter as the other side's seeds do. Two single runs are taken to scatter by
    `luck`, the standard deviation of the floor.
    """
    known = [estimate for estimate in (first, second) if estimate.sd is not None]
    stand_in = known[0].sd or 0.0 if known else luck
    variances = [(stand_in if each.sd is None else each.sd) ** 2 / each.size for each in (first, second)]
    if not (total := sum(variances)):
        return math.isclose(first.mean, second.mean)
    if len(known) == 2:
        dof = 1 / sum((share / total) ** 2 / (e.size - 1) for share, e in zip(variances, known, strict=True))
    else:
        dof = known[0].size - 1 if known else math.inf
    return abs(first.mean - second.mean) <= special.stdtrit(dof, 1 - TIE_LEVEL / 2) * math.sqrt(total)


class MethodTable:
    """The methods' results on some problems, side by side.

    Args:
        label: The name of its files.
        problems: Those to show, in order, with the variants that become the rows.
        metrics: The keys of the columns under each problem. With none, the usual ones that were measured.
        studies: Those of the same folder. A run that stands in for a larger one in any of them is marked.
        order: The names or labels of samplers whose rows come first, in this order.

    Raises:
        UsageError: A metric is unknown, or no method has a value for it.
    """

    def __init__(
        self,
        label: str,
        problems: Sequence[ProblemRuns],
        metrics: Sequence[str] = (),
        studies: Iterable[Study] = (),
        order: Sequence[str] = (),
    ) -> None:
        self.label, columns = label, _choose_columns(problems, metrics)
        # Where a sampler ran at several settings, each is a row. Elsewhere a footnote gives its setting.
        varied = {
            v.header.labels.sampler
            for p in problems
            for v in p.variants
            if p.short_name(v) != v.header.labels.sampler
        }
        self.blocks = [block for problem in problems if (block := _block(problem, columns, varied)).columns]
        mark_reduced([row for block in self.blocks for row in block.methods.values()], studies)
        rows = {name: row for block in self.blocks for name, row in block.methods.items()}
        self.methods = sorted(rows, key=lambda name: _place(rows[name], order))
        self.floors = sorted({name for block in self.blocks for name in block.floors})

    def grid(self) -> Grid:
        """Returns the table as text, with each column headed "problem: metric"."""
        footnotes, pairs = Footnotes(), [(block, column) for block in self.blocks for column in block.columns]
        best, lines = [block.best(column) for block, column in pairs], []
        devices = self._devices()
        for name in self.methods:
            all_notes = [_notes(block.methods[name]) for block in self.blocks if name in block.methods]
            # What holds on every problem marks the name, and the rest marks the cells.
            shared = [note for note in all_notes[0] if all(note in each for each in all_notes)]
            line = [Entry(name, footnotes.marks(shared))]
            for (block, column), leaders in zip(pairs, best, strict=True):
                row = block.methods.get(name, Row("", ()))
                own = [note for note in _notes(row) if note not in shared]
                if devices[1:] and column.key in TIME_KEYS & row.values.keys():
                    own += [f"Timed on {device}." for device in hardware(row.runs)]
                line.append(entry(row, column, footnotes, own)._replace(is_best=name in leaders))
            lines.append(line)
        notes = [
            seeds_note(row for block in self.blocks for row in block.methods.values()),
            BEST_NOTE * any(best),
            MISS_NOTE * any(column in EVIDENCE[:2] for _, column in pairs),
            FLOOR_NOTE * bool(self.floors),
            MISSING_NOTE * any(cell.text == DASH for line in lines for cell in line),
            *(f"Timed on {device}." for device in devices if not devices[1:]),
        ]
        for name in self.floors:
            cells = (entry(block.floors.get(name, Row("", ())), column, footnotes) for block, column in pairs)
            lines.append([Entry(name), *(cell._replace(text=cell.text.strip(DASH)) for cell in cells)])
        headings = ["Method", *(f"{block.problem.name}: {_heading(column)}" for block, column in pairs)]
        definitions = dict.fromkeys(column.note for _, column in pairs if column.note)
        return Grid(self.label, " ".join(filter(None, notes)), headings, lines, 1, [*definitions], footnotes)

    def records(self) -> list[dict[str, object]]:
        """Returns the lines of its CSV file, whose columns are headed "target.metric"."""
        targets = [block.problem.header.target for block in self.blocks]
        records: list[dict[str, object]] = [{"method": name} for name in [*self.methods, *self.floors]]
        for block, target in zip(self.blocks, targets, strict=True):
            prefix = target if targets.count(target) == 1 else block.problem.name
            best = {column.key: block.best(column) for column in block.columns}
            for name, record in zip([*self.methods, *self.floors], records, strict=True):
                row = (block.methods | block.floors).get(name, Row("", ()))
                for key, leaders in best.items():
                    value = row.values.get(key)
                    record[f"{prefix}.{key}"] = value and value.mean
                    record[f"{prefix}.{key}_sd"] = value and value.sd
                    record[f"{prefix}.{key}_seeds"] = value and value.size
                    record[f"{prefix}.{key}_best"] = name in leaders
                caveats = [f"{key}: {note}" for key in best for note in row.caveats.get(key, [])]
                record[f"{prefix}.notes"] = " ".join([*_notes(row), *caveats])
        return records

    def write(self, out: Path) -> Path:
        """Writes `out/tables/LABEL` as Markdown, CSV and LaTeX, and returns the first of these files."""
        grid = self.grid()
        spans = [(block.problem.name, [*map(_heading, block.columns)]) for block in self.blocks]
        latex = as_narrow_latex(grid._replace(notes=()), spans, len(self.methods))
        titled = grid._replace(title=self.label, notes=[grid.title, *grid.notes])
        return write_formats(out, titled, self.records(), latex)

    def _devices(self) -> list[str]:
        """Returns the hardware behind the times that are shown."""
        timed = [
            row
            for block in self.blocks
            for row in block.methods.values()
            if any(column.key in TIME_KEYS & row.values.keys() for column in block.columns)
        ]
        return hardware(run for row in timed for run in row.runs)


def _choose_columns(problems: Sequence[ProblemRuns], metrics: Sequence[str]) -> list[c.Column]:
    records = [run.record for problem in problems for run in problem.runs if not run.failed]
    known = {column.key: column for column in [*EVIDENCE, *c.metric_columns(records), *c.COSTS, c.TOTAL_TIME]}
    # A target's own metric goes by its plain name too, unless that is one of ours.
    known = {key.removeprefix("metrics."): column for key, column in known.items()} | known
    measured = [key for key, column in known.items() if any(column.read(r) is not None for r in records)]
    for key in metrics:
        if key not in known:
            raise unknown_name("metric", key, known)
        if key not in measured:
            hint = " A run measures it only with costly_metrics=true." * (key in c.COSTLY)
            raise UsageError(
                f"None of these runs has a value of {key}.{hint} They have: {', '.join(measured) or 'none'}."
            )
    keys = metrics or [key for key in DEFAULT_METRICS if key in measured] or measured[:1]
    if not keys:
        raise UsageError("None of these runs has a result. `nssbench report` says why they failed.")
    return [_with_scatter(column) for column in dict.fromkeys(known[key] for key in keys)]


def _with_scatter(column: c.Column) -> c.Column:
    """Other tables show a cost's mean alone."""
    hides_it = column.combine is average and column.show in (show_mean, show_roughly)
    return column._replace(show=show_with_scatter) if hides_it else column


def _block(problem: ProblemRuns, columns: Sequence[c.Column], varied: set[str]) -> Block:
    def name_of(variant: Variant) -> str:
        return variant.name if variant.header.labels.sampler in varied else variant.header.labels.sampler

    methods = {}
    for name, namesakes in grouped(problem.variants, name_of).items():
        for number, variant in enumerate(namesakes, start=1):
            row = methods[f"{name} #{number}" if namesakes[1:] else name] = run_row(
                "", (), variant.runs, columns
            )
            row.notes += [f"With {', '.join(variant.details)}."] * (variant.name != name)
            row.notes += [f"Stored in {variant.runs[0].folder.name}."] * bool(namesakes[1:])
            row.notes += baselines.notes_on(variant.runs)
    shown = [column for column in columns if any(column.key in row.values for row in methods.values())]
    floors = {}
    for row in truth_rows(problem, FLOOR, shown):
        # Exact draws make both bounds equal to ln Z.
        row.values |= dict.fromkeys(["elbo", "eubo"], row.truth) if row.truth else {}
        if any(column.key in row.values for column in shown):
            floors[row.names[1]] = row
    return Block(problem, shown, methods, floors)


def _place(row: Row, order: Sequence[str]) -> tuple[int, bool]:
    """Rows go in the order that was asked for, and the published baselines after the user's own."""
    record = row.runs[0].record
    places = [index for index, name in enumerate(order) if name in baselines.names_of(record)]
    return min(places, default=len(order)), bool(baselines.notes_on(row.runs))


def _notes(row: Row) -> list[str]:
    return [*row.notes, *row.warnings]


def _heading(column: c.Column) -> str:
    return column.heading + ARROWS[column.better]
