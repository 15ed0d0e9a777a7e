"""NSS*, which takes the seeds of a nested sampler as one run."""

from collections.abc import Sequence
from typing import Literal

from nssbench.metrics.evidence import first_order_error, merge, quadrature
from nssbench.reports.figures.quantities import nested_run
from nssbench.store.records import Stored
from nssbench.store.runs import DamagedSamples, Run

MERGED_FILE = "merged.json"


class MergedEvidence(Stored):
    """The ln Z and the stated error of some runs together. A published copy keeps it beside the first."""

    kind: Literal["merged"] = "merged"
    fingerprints: list[str | None]
    log_z: float
    log_z_error: float


def merged_evidence(runs: Sequence[Run]) -> MergedEvidence:
    """Merges the runs' dead points. Without those, returns what a published copy kept for the same runs."""
    fingerprints = [run.record.fingerprint for run in runs]
    try:
        merged = merge([nested_run(run.arrays()) for run in runs])
    except DamagedSamples:
        kept = MergedEvidence.read(runs[0].folder / MERGED_FILE)
        if kept and kept.fingerprints == fingerprints:
            return kept
        raise
    return MergedEvidence(
        fingerprints=fingerprints, log_z=quadrature(merged)[0], log_z_error=first_order_error(merged)
    )
