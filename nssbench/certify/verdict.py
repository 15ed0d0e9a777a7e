"""Whether two findings agree, and are precise enough. This is arithmetic, with no sampling."""

from typing import NamedTuple

import numpy as np
from scipy import special

from nssbench.certify.cells import Cells
from nssbench.certify.methods import LEAST_GROUPS, Finding

# Each method works until its error is this share of the tolerance.
AIM = 0.4
# No smaller share of the tolerance is stated as the error, and no smaller difference is a conflict. The
# comparison of the modes cannot rule out a fault of that size.
RESOLUTION = 0.2
# In standard errors. There are hundreds of cells, so they get more room.
LOG_Z_LIMIT, CELL_LIMIT = 3.5, 4.5
# Thousands of cells get more still, so that chance alone seldom makes a conflict.
FALSE_CONFLICTS = 0.01


class Verdict(NamedTuple):
    """The comparison of two findings.

    Attributes:
        log_z: Their mean, weighted by precision.
        error: The larger of their errors, since each is checked only as far as the other reaches.
        needs: For each, the factor by which its work must grow to meet the aim. Up to 1 is enough.
        conflict: What differs by more than the errors allow, or "".
        shortfall: Why the errors are too large for the tolerance or cannot be trusted, or "".
    """

    findings: tuple[Finding, Finding]
    log_z: float
    error: float
    needs: tuple[float, ...]
    conflict: str
    shortfall: str

    @property
    def is_sound(self) -> bool:
        return not (self.conflict or self.shortfall)

    @property
    def is_final(self) -> bool:
        return self.is_sound and max(self.needs) <= 1

    @property
    def least_log_z(self) -> float:
        """A method can miss mass, but it cannot make any up."""
        return max(each.log_z - LOG_Z_LIMIT * each.error for each in self.findings)

    @property
    def summary(self) -> str:
        return ", ".join(f"{each.log_z:.3f} ± {each.error:.3f} by {each.method}" for each in self.findings)


def judge(findings: tuple[Finding, Finding], cells: Cells, tolerance: float, least_log_z: float) -> Verdict:
    """Compares two findings over the same cells, and with the lower bound from earlier searches."""
    first, second = findings
    errors, floor = np.array([first.error, second.error]), RESOLUTION * tolerance
    needs, shortfalls = [], []
    for finding in findings:
        worst, subject = _worst_error(finding, findings, cells)
        least = max(2.0, 1 / max(finding.supply, 1e-3)) if finding.doubt else 0.0
        needs.append(max((worst / (AIM * tolerance)) ** 2, least))
        if finding.doubt:
            shortfalls.append(f"{finding.method} cannot be trusted yet, as {finding.doubt}")
        elif not worst <= tolerance:
            shortfalls.append(f"{finding.method} has an error of {worst:.2g} in {subject}")
    gap, conflict = abs(first.log_z - second.log_z), ""
    by_chance = -special.stdtrit(2 * (LEAST_GROUPS - 1), FALSE_CONFLICTS / (2 * len(first.shares)))
    limits = max(CELL_LIMIT, by_chance) * np.hypot(first.share_errors, second.share_errors)
    # The caller's regions may be light, and are held to a relative difference.
    sizes = np.where(np.arange(len(limits)) < len(cells.names), np.maximum(first.shares, second.shares), 1)
    excess = np.abs(first.shares - second.shares) / np.maximum(limits, floor * sizes + 1e-300)
    if excess.max() > 1:
        cell = int(np.argmax(excess))
        each = (f"{one.shares[cell]:.3g} ± {one.share_errors[cell]:.2g} by {one.method}" for one in findings)
        conflict = f"the weight of {cells.describe(cell)} is {' and '.join(each)}"
    if gap > max(LOG_Z_LIMIT * np.hypot(*errors), floor):
        each = (f"{one.log_z:.3f} ± {one.error:.3f} by {one.method}" for one in findings)
        conflict = ", and ".join(filter(None, [f"ln Z is {' and '.join(each)}", conflict]))
    log_z = np.average([first.log_z, second.log_z], weights=np.maximum(errors, floor / 10) ** -2.0)
    error = max(errors.max(), gap / 2, floor)
    if not conflict and log_z + LOG_Z_LIMIT * error < least_log_z:
        conflict = (
            f"ln Z is {log_z:.3f} ± {error:.3f}, where an earlier search found at least {least_log_z:.3f}"
        )
    # A difference means little while the errors are unsure.
    conflict = "" if shortfalls else conflict
    return Verdict(findings, float(log_z), float(error), tuple(needs), conflict, ", and ".join(shortfalls))


def _worst_error(finding: Finding, findings: tuple[Finding, Finding], cells: Cells) -> tuple[float, str]:
    """The largest of the errors that the tolerance bounds, and what it is the error of."""
    errors = [(np.nan_to_num(finding.error, nan=np.inf), "ln Z")]
    cell = int(np.argmax(finding.share_errors))
    errors.append((finding.share_errors[cell], f"the weight of {cells.describe(cell)}"))
    for cell in range(len(cells.names)):
        if any(each.shares[cell] for each in findings):
            relative = finding.share_errors[cell] / finding.shares[cell] if finding.shares[cell] else 1.0
            errors.append((relative, f"the log of the share of {cells.describe(cell)}"))
    return max(errors)
