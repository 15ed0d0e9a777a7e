"""What a run takes besides its target and its sampler."""

from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
)

from nssbench.config.limits import MAX_PROCESSES
from nssbench.errors import validated

Count = Annotated[int, Field(gt=0, lt=2**63)]
Processes = Annotated[int, Field(gt=0, le=MAX_PROCESSES)]

Protocols = Annotated[
    tuple[Literal["elbos", "idem", "asbs", "fab"], ...],
    BeforeValidator(lambda given: given.split(",") if isinstance(given, str) else given or ()),
    AfterValidator(lambda names: tuple(sorted(set(names)))),
]


class Options(BaseModel):
    """Each field is a key of the command line and of a study, and has its default here alone.

    `nssbench.run` documents their meanings.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    # JAX keeps only 32 bits of a seed in 32-bit mode, so larger ones would collide.
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    precision: Literal["float32", "float64"] | None = None
    max_seconds: PositiveFloat | None = None
    max_evals: Count | None = None
    planned_evals: Count | None = None
    device: Literal["cpu", "gpu", "tpu"] | None = None
    num_devices: Processes = 1
    chunk_size: Count | None = None
    processes: Processes = 1
    checkpoint_seconds: NonNegativeFloat = 60.0
    costly_metrics: bool | None = None
    protocol: Protocols = ()


DEFAULTS = Options()


def read_options(**values: Any) -> Options:
    """Returns these options with the defaults of the others, or raises UsageError."""
    return validated(Options, values)
