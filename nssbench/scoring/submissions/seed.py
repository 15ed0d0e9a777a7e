"""What is known of one seed of someone's sampler."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nssbench.errors import UsageError
from nssbench.notices import Notice
from nssbench.scoring.submissions.options import Facts, ReadingOptions

MIN_SAMPLES = 2


@dataclass
class Submission:
    """One seed's samples, in the target's columns.

    Attributes:
        per_sample: The arrays that were given with a value for each sample, such as `log_weights`.
        at_reference: Those with a value for each reference draw, or functions of those draws.
        num_dropped: How many rows were left out for a fault of the sampler's.
    """

    samples: np.ndarray
    per_sample: dict[str, np.ndarray]
    at_reference: dict[str, Any]
    facts: Facts
    reading: ReadingOptions
    warnings: list[str] = field(default_factory=list)
    num_dropped: int = 0

    def drop(self, rows: np.ndarray, cause: str) -> None:
        """Leaves out the rows of a mask, with a warning that gives the cause."""
        self.warnings.append(Notice("dropped_rows", f"Dropped {rows.sum():,} of {len(rows):,} rows {cause}."))
        self.num_dropped += int(rows.sum())
        self.keep(~rows)

    def keep(self, rows: np.ndarray | slice) -> None:
        """Keeps only these rows, and raises UsageError if they are too few."""
        self.samples = self.samples[rows]
        self.per_sample = {name: values[rows] for name, values in self.per_sample.items()}
        if len(self.samples) < MIN_SAMPLES:
            raise UsageError(f"It has {len(self.samples)} usable sample(s). Give at least {MIN_SAMPLES}.")
