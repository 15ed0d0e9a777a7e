"""The quantities that the paper counts in its own way."""

from nssbench.reports.estimates import show_score
from nssbench.reports.tables import columns as c
from nssbench.store.records import RunRecord

BRACKET_ENDS = 2
NOT_ALONE = "Seeds that ran as one batch are left out of this time, as they did not have the device alone."


def alone(column: c.Column) -> c.Column:
    """Returns a column of times that reads only the runs that had the device alone, as the paper's did."""
    return column._replace(
        read=lambda record: column.read(record) if record.ran_alone else None,
        caveat=lambda record: column.caveat(record) if record.ran_alone else NOT_ALONE,
    )


def _evals_without_ends(record: RunRecord) -> float | None:
    return record.likelihood_evals and record.likelihood_evals - BRACKET_ENDS * (
        record.diagnostic("slice_steps") or 0
    )


SAMPLING, COMPILE, ESS_PER_SECOND = map(alone, (c.SAMPLING, c.COMPILE, c.ESS_PER_SECOND))
PAPER_EVALS = c.Column(
    "paper_evals",
    "Evals (no ends)",
    _evals_without_ends,
    note="Evals counts every likelihood call. Evals (no ends) leaves out the two ends of each slice step's "
    "first bracket, as the paper's theory of the cost does. Its tables count every call.",
)
EVALS_PER_MOVE = c.Column("evals_per_move", "Evaluations per move", show=show_score)
EVALS_SPREAD = c.Column("evals_spread", "Standard deviation")
