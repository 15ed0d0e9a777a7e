"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from nssbench import conversions

Status = Literal["ok", "budget", "failed"]
# A cost is None only for scored samples that came without it. Samplers' code need not check for that.
MaybeNone = Any


@dataclass
class Seconds:
    """Wall-clock times, each taken with the device synchronised."""

    compile: float | MaybeNone = 0.0
    sampling: float | MaybeNone = 0.0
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
    likelihood_evals: int | MaybeNone = 0
    gradient_evals: int | MaybeNone = 0
    seconds: Seconds = field(default_factory=Seconds)
    metrics: dict[str, float] = field(default_factory=dict)
    names: list[str] = field(default_factory=list, repr=False)
    diagnostics: dict[str, Any] = field(default_factory=dict, repr=False)
    arrays: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    environment: dict[str, Any] = field(default_factory=dict, repr=False)

    def to_pandas(self) -> Any:
        """A DataFrame with a column for each parameter, and `log_weight`."""
        return conversions.to_pandas(self)

    def to_arviz(self, num_draws: int | None = None, seed: int = 0) -> Any:
        """ArviZ data with a `posterior` group.

        ArviZ knows no weights, so weighted samples are resampled to `num_draws`: by default, their Kish ESS.
        """
        return conversions.to_arviz(self, num_draws, seed)

    def to_anesthetic(self) -> Any:
        """anesthetic's `NestedSamples` for a nested run, and its weighted `Samples` for any other."""
        return conversions.to_anesthetic(self)
