"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

Status = Literal["ok", "budget", "failed"]


@dataclass
class Seconds:
    """Wall-clock times, each taken with the device synchronised."""

    compile: float = 0.0
    sampling: float = 0.0
    analysis: float = 0.0


@dataclass
class Result:
    """Weighted posterior samples, the evidence, and what they cost.

    Attributes:
        samples: One row a sample, in the prior's own coordinates; `names` labels the columns.
        log_weights: Normalised, so that their exponentials sum to 1.
        log_z: The log evidence, or None where the sampler gives none. So too `log_z_error`.
        status: "ok", "budget" (stopped early; the result is partial) or "failed".
        diagnostics: The sampler's own counters and figures.
        arrays: Further arrays, such as a nested run's death and birth likelihoods.
        settings: The sampler's settings, with every default filled in.
        environment: The device, cores, precision and package versions.
    """

    samples: np.ndarray = field(repr=False)
    log_weights: np.ndarray = field(repr=False)
    ess: float
    log_z: float | None = None
    log_z_error: float | None = None
    status: Status = "ok"
    warnings: list[str] = field(default_factory=list)
    likelihood_evals: int = 0
    gradient_evals: int = 0
    seconds: Seconds = field(default_factory=Seconds)
    metrics: dict[str, float] = field(default_factory=dict)
    names: list[str] = field(default_factory=list, repr=False)
    diagnostics: dict[str, Any] = field(default_factory=dict, repr=False)
    arrays: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    environment: dict[str, Any] = field(default_factory=dict, repr=False)
