"""What a user may say about a file of samples: facts of the run, and how to read what is ambiguous."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, NonNegativeFloat

from nssbench.config.options import Protocols
from nssbench.errors import validated

MAX_NAME_LENGTH = 200


def _one_line(text: str) -> str:
    words = "".join(character if character.isprintable() else " " for character in text).split()
    if not words:
        raise ValueError("should not be blank")
    return " ".join(words)


class Facts(BaseModel):
    """Facts of the run that made the samples. Each may be stored in the file or given beside it."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    method: Annotated[str, Field(max_length=MAX_NAME_LENGTH), AfterValidator(_one_line)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    log_z: float | None = None
    log_z_error: NonNegativeFloat | None = None
    training_seconds: NonNegativeFloat | None = None
    sampling_seconds: NonNegativeFloat | None = None
    # Counts are often written as 1e6.
    likelihood_evals: Annotated[NonNegativeFloat, AfterValidator(round)] | None = None
    gradient_evals: Annotated[NonNegativeFloat, AfterValidator(round)] | None = None


class ReadingOptions(BaseModel):
    """How to read and score a file. An option that settles an ambiguity is named when a file is refused."""

    model_config = ConfigDict(frozen=True)

    key: str | None = None
    columns: list[str] | None = None
    transpose: bool | None = None
    pool: bool = False
    weights: Literal["log", "linear"] | None = None
    nan: Literal["drop"] | None = None
    outside: Literal["drop", "keep"] | None = None
    burn_in: Annotated[float, Field(ge=0, lt=1)] | None = None
    costly_metrics: bool = True
    protocol: Protocols = ()


Kind = TypeVar("Kind", Facts, ReadingOptions)


def pick(kind: type[Kind], values: dict[str, Any]) -> Kind:
    """Checks those of the values that belong to `kind`."""
    return validated(kind, {name: values[name] for name in kind.model_fields if name in values})
