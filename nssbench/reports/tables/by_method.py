"""The main table of a paper: a row for each method, and a column for each target and metric."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from scipy import special

from nssbench.errors import UsageError, unknown_name
from nssbench.reports import baselines
from nssbench.reports.caveats import briefly
from nssbench.reports.estimates import Estimate, average, show_mean, show_roughly, show_with_scatter
from nssbench.reports.groups import ProblemRuns, Variant, grouped, hardware, with_details
from nssbench.reports.tables import columns as c
from nssbench.reports.tables.formats import DASH, Entry, Footnotes, Grid
from nssbench.reports.tables.generic import FLOOR, floor_rows, mark_reduced
from nssbench.reports.tables.latex import as_latex
from nssbench.reports.tables.literature import Quote
from nssbench.reports.tables.rows import Row, run_row
from nssbench.reports.tables.table import entry, seeds_note, write_formats
from nssbench.store.studies import Study

# Two methods tie unless Welch's two-sided test tells their means apart at this level.
TIE_LEVEL = 0.05
# In that test a method's scatter counts for at most this many times the best one's, or the floor's.
MAX_NOISE = 3.0
LITERATURE = "From the literature, not run here"
DEFAULT_METRICS = ("absolute_error", "ramachandran_kl", "aligned_w2", "w2", "energy_w2", "elbo")
MISS_NOTE = "Δ ln Z is ln Z less its true value."
EVIDENCE = [
    c.ABSOLUTE_ERROR._replace(heading="|Δ ln Z|"),
    c.SIGNED_ERROR._replace(heading="Δ ln Z"),
    c.LOG_Z,
    c.STATED_ERROR,
]
TIME_KEYS = {column.key for column in c.TIMES}
ARROWS = {c.LOWER: " ↓", c.HIGHER: " ↑", 0: ""}
BEST_NOTE = f"Bold is the best mean, and the next ones that a t-test at {TIE_LEVEL:.0%} cannot tell from it."
FLOOR_NOTE = "The floor is what exact draws score."
MISSING_NOTE = f"A dash ({DASH}) is a missing value."


@dataclass
class Block:
    """One problem's part of the table.

    Attributes:
        columns: Those of the chosen ones in which any of its methods has a value.
        methods: Their rows, by the name that each has in the table. So too `floors`.
        quotes: The published figures, by their method and citation, and then by their column's key.
        by_budget: Whether only methods with one `planned_evals` are rivals.
    """

    problem: ProblemRuns
    columns: list[c.Column]
    methods: dict[str, Row]
    floors: dict[str, Row]
    quotes: dict[tuple[str, str], dict[str, Quote]]
    by_budget: bool

    def notes_on(self, quote: Quote) -> list[str]:
        """Returns the footnotes of a published figure, which is held against the floor at full size."""
        return quote.notes(self.floors.get(FLOOR, Row("", ())).values.get(quote.column.key))

    def best(self, column: c.Column) -> set[str]:
        """Returns the methods that lead their rivals in a column, where at least two can be ranked in it."""
        filled = [pair for pair in self.methods.items() if column.key in pair[1].values]
        contests = grouped(filled, lambda pair: self.by_budget and _budget(pair[1])).values()
        return set().union(*(self._best_of(dict(rivals), column) for rivals in contests))

    def _best_of(self, rows: dict[str, Row], column: c.Column) -> set[str]:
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
        best = values[ranked[0]]

        def ties(name: str) -> bool:
            # A method must not earn a tie by being far noisier than the best one and the floor.
            sd = values[name].sd
            return is_tie(
                values[name]._replace(sd=sd and min(sd, MAX_NOISE * max(best.sd or 0.0, luck))), best, luck
            )

        return set(itertools.takewhile(ties, ranked))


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
        protocol: A paper's protocol, whose metrics are then the usual ones, and go by their short names.
        quotes: Published figures. Only those of this protocol, on these problems, are shown.

    Attributes:
        omissions: What was left out, and how to get what is missing.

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
        protocol: str | None = None,
        quotes: Sequence[Quote] = (),
    ) -> None:
        usable = [quote for quote in quotes if quote.protocol == protocol]
        self.label, columns = label, _choose_columns(problems, metrics, protocol, usable)
        # Where a sampler ran at several settings, each is a row. Elsewhere a footnote gives its setting.
        budgets = {variant.header.planned_evals for problem in problems for variant in problem.variants}
        self._by_budget = by_budget = len(budgets - {None}) > 1
        varied = {
            label
            for problem in problems
            for (label, _), same in grouped(problem.variants, lambda v: _entrant(v, by_budget)).items()
            if same[1:]
        }
        blocks = [_block(problem, columns, varied, usable, by_budget) for problem in problems]
        self.blocks = [block for block in blocks if block.columns]
        mark_reduced([row for block in self.blocks for row in block.methods.values()], studies)
        rows = {name: row for block in self.blocks for name, row in block.methods.items() if row.values}
        self._budgets = {name: _budget(row) if by_budget else None for name, row in rows.items()}
        self.methods = sorted(
            rows, key=lambda name: (self._budgets[name] or math.inf, _place(rows[name], order))
        )
        self.floors = sorted({name for block in self.blocks for name in block.floors})
        sources = dict.fromkeys((quote.method, quote.citation) for quote in usable)
        self.quoted = [source for source in sources if any(source in block.quotes for block in self.blocks)]
        self.omissions = _omissions(blocks, self.methods, quotes)

    def grid(self, is_brief: bool = False, has_footnotes: bool = True) -> Grid:
        """Returns the table as text, with each column headed "problem: metric".

        Args:
            is_brief: Whether it is for a paper, and so without definitions or advice.
            has_footnotes: Whether our own rows have them. A published figure always keeps its own.
        """
        footnotes, pairs = Footnotes(), [(block, column) for block in self.blocks for column in block.columns]
        best, lines = [block.best(column) for block, column in pairs], []
        devices = self._devices()
        for name in self.methods:
            all_notes = [_notes(each.methods[name], is_brief) for each in self.blocks if name in each.methods]
            # What holds on every problem marks the name, and the rest marks the cells.
            shared = [note for note in all_notes[0] if all(note in each for each in all_notes)]
            line = [Entry(name.replace(_budget_suffix(self._budgets[name]), ""), footnotes.marks(shared))]
            for (block, column), leaders in zip(pairs, best, strict=True):
                row = block.methods.get(name, Row("", ()))
                own = [note for note in _notes(row, is_brief) if note not in shared]
                own *= column.key in row.values or not row.values
                if devices[1:] and column.key in TIME_KEYS & row.values.keys():
                    own += [f"Timed on {device}." for device in hardware(row.runs)]
                line.append(entry(row, column, footnotes, own)._replace(is_best=name in leaders))
            lines.append(line)
        has_gaps = any(cell.text == DASH for line in lines for cell in line)
        for name in self.floors:
            cells = (entry(block.floors.get(name, Row("", ())), column, footnotes) for block, column in pairs)
            lines.append([Entry(name), *(cell._replace(text=cell.text.strip(DASH)) for cell in cells)])
        if not has_footnotes:
            footnotes, lines = Footnotes(), [[cell._replace(marks="") for cell in line] for line in lines]
        parts = self._parts() | {len(self.methods): "" for _ in self.floors}
        parts |= {len(lines): LITERATURE for _ in self.quoted}
        lines += [_quoted_line(source, pairs, footnotes) for source in self.quoted]

        definitions = {column.note: "/" in column.key for _, column in pairs if column.note}
        caption = [
            *(note for note, is_protocol in definitions.items() if is_protocol),
            seeds_note(row for block in self.blocks for row in block.methods.values() if row.values),
            *self._budget_note(),
            BEST_NOTE * any(best),
            MISS_NOTE * any("Δ" in column.heading for _, column in pairs),
            FLOOR_NOTE * bool(self.floors),
            MISSING_NOTE * has_gaps,
            *(f"Timed on {device}." for device in devices if not devices[1:]),
        ]
        headings = ["Method", *(f"{block.problem.name}: {_heading(column)}" for block, column in pairs)]
        notes = [note for note, is_protocol in definitions.items() if not (is_protocol or is_brief)]
        return Grid(self.label, " ".join(filter(None, caption)), headings, lines, 1, notes, footnotes, parts)

    def records(self) -> list[dict[str, object]]:
        """Returns the lines of its CSV file, whose columns are headed "target.metric"."""
        targets = [block.problem.header.target for block in self.blocks]
        records: list[dict[str, object]] = [{"method": name} for name in [*self.methods, *self.floors]]
        quoted: list[dict[str, object]] = [{"method": name, "citation": cited} for name, cited in self.quoted]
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
            for source, record in zip(self.quoted, quoted, strict=True):
                caveats = []
                for key, quote in block.quotes.get(source, {}).items():
                    record |= {f"{prefix}.{key}": quote.value, f"{prefix}.{key}_sd": quote.sd}
                    caveats += [f"{key}: {note}" for note in block.notes_on(quote)]
                record[f"{prefix}.notes"] = " ".join(caveats)
        return records + quoted

    def write(self, out: Path, has_footnotes: bool = True) -> Path:
        """Writes `out/tables/LABEL` as Markdown, CSV and LaTeX, and returns the first of these files."""
        grid, pairs = self.grid(), [(block, column) for block in self.blocks for column in block.columns]
        for_paper = self.grid(True, has_footnotes)._replace(
            headings=["Method", *(_heading(column) for _, column in pairs)],
            spans=["", *(block.problem.name for block, _ in pairs)],
        )
        titled = grid._replace(title=self.label, notes=[grid.title, *grid.notes])
        return write_formats(out, titled, self.records(), as_latex(for_paper))

    def _parts(self) -> dict[int, str]:
        """Returns the title of each budget's rows, by the number of the first."""
        if not self._by_budget:
            return {0: ""}
        budgets = [self._budgets[name] for name in self.methods]
        return {
            budgets.index(each): f"Within {each:,} calls" if each else "With no budget" for each in budgets
        }

    def _budget_note(self) -> list[str]:
        if self._by_budget:
            return ["Methods are compared within each budget of likelihood calls."]
        budget, *others = {_budget(row) for block in self.blocks for row in block.methods.values()} or {None}
        return [f"Every method is sized to {budget:,} likelihood calls."] if budget and not others else []

    def _devices(self) -> list[str]:
        """Returns the hardware behind the times that are shown."""
        timed = [
            row
            for block in self.blocks
            for row in block.methods.values()
            if any(column.key in TIME_KEYS & row.values.keys() for column in block.columns)
        ]
        return hardware(run for row in timed for run in row.runs)


def _choose_columns(
    problems: Sequence[ProblemRuns], metrics: Sequence[str], protocol: str | None, quotes: Sequence[Quote]
) -> list[c.Column]:
    records = [run.record for problem in problems for run in problem.runs if not run.failed]
    known = {column.key: column for column in [*EVIDENCE, *c.metric_columns(records), *c.COSTS, c.TOTAL_TIME]}
    # A target's own metric goes by its plain name too, unless that is one of ours.
    known = {key.removeprefix("metrics."): column for key, column in known.items()} | known
    own = c.of_protocol(protocol) if protocol else {}
    known |= own
    measured = [key for key, column in known.items() if any(column.read(r) is not None for r in records)]
    if protocol and not any(key.startswith(f"{protocol}/") for key in measured):
        raise UsageError(f"None of these runs is scored under protocol={protocol}.{_remedy(f'{protocol}/')}")
    quoted = {quote.metric for quote in quotes if any(quote.is_on(problem.header) for problem in problems)}
    for key in metrics:
        if key not in known:
            raise unknown_name("metric", key, known)
        if key not in {*measured, *quoted}:
            raise UsageError(
                f"None of these runs has a value of {key}.{_remedy(known[key].key)} "
                f"They have: {', '.join(measured) or 'none'}."
            )
    keys = metrics or [key for key in own or DEFAULT_METRICS if key in {*measured, *quoted}] or measured[:1]
    if not keys:
        raise UsageError("None of these runs has a result. `nssbench report` says why they failed.")
    return [_with_scatter(column) for column in dict.fromkeys(known[key] for key in keys)]


def _remedy(key: str) -> str:
    """Returns how to get a metric that runs have only if they are asked to."""
    protocol, is_protocols, _ = key.partition("/")
    word = f"protocol={protocol}" if is_protocols and protocol in c.PROTOCOLS else "costly_metrics=true"
    is_optional = key in c.COSTLY or word.startswith("protocol")
    return f" Give {word} to `run`, `score` or `rescore`." * is_optional


def _omissions(blocks: Sequence[Block], methods: Sequence[str], quotes: Sequence[Quote]) -> list[str]:
    empty = [block.problem.name for block in blocks if not block.columns]
    empty += [name for block in blocks if block.columns for name in block.methods if name not in methods]
    notes = [f"Left out, with none of these metrics: {', '.join(dict.fromkeys(empty))}."] * bool(empty)
    for key, pairs in grouped(
        ((b, each) for b in blocks for each in b.columns), lambda pair: pair[1].key
    ).items():
        rows = ((name, row) for block, _ in pairs for name, row in block.methods.items())
        lacking = [name for name, row in rows if key not in row.values and not baselines.is_shipped(row.runs)]
        if lacking and _remedy(key):
            notes.append(f"No {key} for {', '.join(dict.fromkeys(lacking))}.{_remedy(key)}")
    shown = [quote for block in blocks for line in block.quotes.values() for quote in line.values()]
    if (ours := [q for q in quotes if q.is_shipped]) and not any(q.is_shipped for q in shown):
        covered = dict.fromkeys(f"{q.protocol} on {q.target}" for q in ours)
        notes.append(f"We ship no published figures for this table, but only: {'; '.join(covered)}.")
    unused = dict.fromkeys(
        f"{q.protocol} {q.metric} on {q.target}" for q in quotes if not (q.is_shipped or q in shown)
    )
    text = "Published figures of another protocol, target, setting or metric are left out"
    return notes + [f"{text}: {'; '.join(unused)}."] * bool(unused)


def _quoted_line(
    source: tuple[str, str], pairs: Sequence[tuple[Block, c.Column]], footnotes: Footnotes
) -> list[Entry]:
    method, citation = source
    line = [Entry(method, footnotes.marks([f"From {citation.removesuffix('.')}."]))]
    for block, column in pairs:
        quote = block.quotes.get(source, {}).get(column.key)
        line.append(
            Entry(quote.text, footnotes.marks(block.notes_on(quote)), True)
            if quote
            else Entry(DASH, "", True)
        )
    return line


def _with_scatter(column: c.Column) -> c.Column:
    """Other tables show a cost's mean alone."""
    hides_it = column.combine is average and column.show in (show_mean, show_roughly)
    return column._replace(show=show_with_scatter) if hides_it else column


def _budget(row: Row) -> int | None:
    return row.runs[0].record.planned_evals


def _budget_suffix(budget: int | None) -> str:
    """It keeps a method's rows apart. Under a budget's title it is not shown."""
    return f" (planned_evals={budget})" * bool(budget)


def _entrant(variant: Variant, by_budget: bool) -> tuple[str, int | None]:
    return variant.header.labels.sampler, variant.header.planned_evals if by_budget else None


def _block(
    problem: ProblemRuns,
    columns: Sequence[c.Column],
    varied: set[str],
    quotes: Sequence[Quote],
    by_budget: bool,
) -> Block:
    def details_of(variant: Variant) -> list[str]:
        return [each for each in variant.details if not (by_budget and each.startswith("planned_evals="))]

    def name_of(variant: Variant) -> str:
        label, budget = _entrant(variant, by_budget)
        return with_details(label, details_of(variant) * (label in varied)) + _budget_suffix(budget)

    methods = {}
    for name, namesakes in grouped(problem.variants, name_of).items():
        for number, variant in enumerate(namesakes, start=1):
            row = methods[f"{name} #{number}" if namesakes[1:] else name] = run_row(
                "", (), variant.runs, columns
            )
            if (details := details_of(variant)) and variant.header.labels.sampler not in varied:
                row.notes.append(f"With {', '.join(details)}.")
            row.notes += [f"Stored in {variant.runs[0].folder.name}."] * bool(namesakes[1:])
            row.notes += baselines.notes_on(variant.runs)
    quoted: dict[tuple[str, str], dict[str, Quote]] = {}
    for quote in quotes:
        if quote.is_on(problem.header) and quote.column.key in [column.key for column in columns]:
            line = quoted.setdefault((quote.method, quote.citation), {})
            if line.setdefault(quote.column.key, quote).text != quote.text:
                raise UsageError(
                    f"The literature has two values of {quote.metric} for {quote.method} on {problem.name} "
                    f"from {quote.citation}. Remove one, or give it another method or citation."
                )
    filled = {key for row in methods.values() for key in row.values}.union(*quoted.values())
    shown = [column for column in columns if column.key in filled]
    return Block(problem, shown, methods, floor_rows(problem, shown), quoted, by_budget)


def _place(row: Row, order: Sequence[str]) -> tuple[int, bool]:
    """Rows go in the order that was asked for, and the shipped baselines after the user's own."""
    record = row.runs[0].record
    places = [index for index, name in enumerate(order) if name in baselines.names_of(record)]
    return min(places, default=len(order)), baselines.is_shipped(row.runs)


def _notes(row: Row, is_brief: bool = False) -> list[str]:
    return [*row.notes, *(briefly(row.runs) if is_brief else row.warnings)]


def _heading(column: c.Column) -> str:
    return column.heading + ARROWS[column.better]
