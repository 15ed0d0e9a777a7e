"""The Bayes factors between a user's models."""

import math
from collections.abc import Sequence

from scipy import special

from nssbench.reports.estimates import Estimate, show_nats, show_roughly
from nssbench.reports.groups import ProblemRuns, grouped
from nssbench.reports.tables import columns as c
from nssbench.reports.tables.rows import Row, run_row
from nssbench.reports.tables.table import Table

BAYES_FACTORS = "bayes_factors"
SAME_DATA = (
    "These numbers mean something only if the models are of the same data, and each has its normalised "
    "prior and likelihood. The records cannot show that."
)
FACTOR = c.Column(
    "log_bayes_factor",
    "ln B",
    show=show_nats,
    note="ln B is a model's ln Z less that of the best one, by the same method.",
)
ERROR = c.Column(
    "error",
    "σ(ln B)",
    show=show_roughly,
    note="σ(ln B) joins the errors of the two mean values of ln Z. Each comes from the runs' stated errors "
    "or from their scatter, whichever is larger.",
)
PROBABILITY = c.Column(
    "probability",
    "Probability",
    note="The probability is among the models that have a ln Z here, at equal prior odds.",
)
COLUMNS = [c.SEEDS, c.LOG_Z, FACTOR, ERROR, PROBABILITY]


def bayes_factors(problems: Sequence[ProblemRuns]) -> Table | None:
    """Returns the models ranked by ln Z, for each method that gave one for at least two of them.

    Built-in targets are left out, as no two of them are rival models of one set of data.
    """
    rows = [
        run_row("", (problem.short_name(variant), problem.name), variant.runs, COLUMNS)
        for problem in problems
        if any(variant.header.is_users_target for variant in problem.variants)
        for variant in problem.variants
    ]
    ranked = [row for rivals in grouped(rows, lambda row: row.names[0]).values() for row in _ranked(rivals)]
    return (
        Table(BAYES_FACTORS, "Bayes factors", ("Method", "Model"), COLUMNS, ranked, [SAME_DATA])
        if ranked
        else None
    )


def _ranked(rows: list[Row]) -> list[Row]:
    """Fills in one method's rows, and returns them with the best first and those with no ln Z last."""
    known = sorted((row for row in rows if c.LOG_Z.key in row.values), key=lambda row: -_log_z(row).mean)
    if len({row.names for row in known}) < 2:
        return []
    best = _log_z(known[0])
    for row, probability in zip(known, special.softmax([_log_z(row).mean for row in known]), strict=True):
        row.values[FACTOR.key] = Estimate(_log_z(row).mean - best.mean)
        row.values[PROBABILITY.key] = Estimate(float(probability))
        own, of_best = _error_of_mean(_log_z(row)), _error_of_mean(best)
        if own and of_best and row is not known[0]:
            row.values[ERROR.key] = Estimate(math.hypot(own, of_best))
    return known + [row for row in rows if c.LOG_Z.key not in row.values]


def _log_z(row: Row) -> Estimate:
    return row.values[c.LOG_Z.key]


def _error_of_mean(log_z: Estimate) -> float:
    """Returns 0 if neither a stated error nor a scatter is known."""
    return max(log_z.sd or 0.0, log_z.stated or 0.0) / math.sqrt(log_z.size)
