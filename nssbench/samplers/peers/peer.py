"""What the nested samplers of other libraries share: their settings, and the way to a `Result`."""

import contextlib
import importlib
import io
import warnings
from importlib import metadata
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from pydantic import PositiveInt
from scipy.special import log_softmax

from nssbench.errors import MissingPackage, UsageError, first_line
from nssbench.metrics.weights import kish_ess
from nssbench.model.model import Model
from nssbench.model.unit_cube import check_unit_cube, samples_at
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.samplers.driver.algorithm import Control
from nssbench.samplers.driver.meter import Meter
from nssbench.samplers.peers.metered_likelihood import is_worth_a_trip
from nssbench.samplers.sampler import Sampler

# The libraries' own stopping rules go about this many nats past the bulk of the posterior.
USUAL_DEPTH = 5
# Some libraries need a finite ln L, and hold this or less for a likelihood of zero.
LOG_ZERO = -1e100


class CubeRun(NamedTuple):
    """A library's own answer, with its points in the unit cube. The weights need no normalising."""

    units: np.ndarray
    log_weights: np.ndarray
    log_likelihood: np.ndarray
    log_z: float
    log_z_error: float
    diagnostics: dict[str, Any]


class Peer(Sampler):
    """A library that samples the unit cube in a loop of its own. A subclass `explore`s the cube with it.

    Attributes:
        num_live: The live points. None means the library's default.
        library: Its name in messages. In lower case, that is the name to import.
        distribution: Its name on PyPI, where that is another.
        calls_per_dimension: A new point's rough cost in likelihood calls for each dimension, with the
            library's own overhead.
        takes_single_points: Whether it asks for one point a call.
    """

    num_live: PositiveInt | None
    has_checkpoints = False
    library: ClassVar[str]
    distribution: ClassVar[str] = ""
    calls_per_dimension: ClassVar[float] = 20
    takes_single_points: ClassVar[bool] = False

    def default_num_live(self, dimension: int) -> int:
        """Returns the library's documented number of live points."""
        raise NotImplementedError

    def explore(self, model: Model, seed: int, meter: Meter) -> CubeRun:
        """Runs the library until it is done or `meter.exhausted`. Its UserWarnings go on the result."""
        raise NotImplementedError

    def departures(self, dimension: int) -> list[str]:
        """Returns a sentence for each way in which these settings differ from the library's defaults."""
        return self.departure("live points", self.live_points(dimension), self.default_num_live(dimension))

    def departure(self, what: str, value: object, default: object) -> list[str]:
        """Returns the sentence for one setting, or none if it is at its default."""
        return (
            [] if value == default else [f"{self.library}: {what} {value} in place of the default {default}."]
        )

    def live_points(self, dimension: int) -> int:
        """Returns `num_live`, or else the library's default."""
        return self.num_live or self.default_num_live(dimension)

    def import_package(self) -> None:
        """Imports the library, and leaves the process's own settings as they were."""
        importlib.import_module(self.library.lower())

    def expected_evals(self, dimension: int, nats: float) -> float:
        return self.live_points(dimension) * (nats + USUAL_DEPTH) * dimension * self.calls_per_dimension

    def prefers_cpu(self, model: Model) -> bool:
        return self.takes_single_points and not is_worth_a_trip(model)

    def resolve(self, model: Model) -> Self:
        try:
            self.import_package()
        except ImportError as error:
            raise MissingPackage(
                f"This sampler needs {self.library.lower()} ({first_line(error)}). "
                'Install the peers extra: pip install ".[peers]" in the checkout.'
            ) from error
        num_live = self.live_points(model.dimension)
        if num_live <= model.dimension + 1:
            raise UsageError(
                f"num_live={num_live} is too few for {self.library} in {model.dimension} dimensions. "
                f"Use more than {model.dimension + 1}."
            )
        check_unit_cube(model)
        return super().resolve(model).model_copy(update={"num_live": num_live})

    def sample(self, model: Model, key: jax.Array, control: Control) -> Result:
        seed = int(np.random.SeedSequence(np.asarray(jax.random.key_data(key))).generate_state(1)[0])
        with (
            # dynesty prints a traceback for each exception that passes through it.
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
            warnings.catch_warnings(record=True) as raised,
            Meter(control) as meter,
        ):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            run = self.explore(model, seed, meter)
            samples = samples_at(model, run.units)
            seconds = meter.seconds()
        evals = meter.counts.pop("likelihood_evals")
        control.progress(evals)
        messages = dict.fromkeys(" ".join(str(warning.message).split()) for warning in raised)
        return Result(
            samples=samples,
            log_weights=log_softmax(run.log_weights),
            ess=kish_ess(run.log_weights),
            log_z=float(run.log_z),
            log_z_error=float(run.log_z_error),
            status="budget" if meter.exhausted else "ok",
            warnings=[Notice("peer_warning", f"{self.library} warns: {text}") for text in messages],
            likelihood_evals=evals,
            seconds=seconds,
            diagnostics={
                "version": metadata.version(self.distribution or self.library),
                "departures": self.departures(model.dimension),
                **meter.counts,
                **run.diagnostics,
            },
            log_likelihood=np.where(run.log_likelihood > LOG_ZERO, run.log_likelihood, -np.inf),
        )


class SlicePeer(Peer):
    """A library that can be set up as `nss` is. With all three settings at None, it is left to itself.

    Attributes:
        termination: Replaces the library's stopping rule with that of `nss`, as nearly as it allows.
        num_steps: The slice steps that make a new point.
        steps_per_dimension: Where `num_steps` is None, it is this multiple of the dimension.
    """

    termination: float | None
    num_steps: PositiveInt | None
    steps_per_dimension: PositiveInt | None

    def default_steps(self, dimension: int) -> int | None:
        """Returns the library's documented number of slice steps, or None if it would choose a method."""
        raise NotImplementedError

    def chain_length(self, dimension: int) -> int | None:
        """Returns the slice steps that these settings ask for, or else `default_steps`."""
        return self.num_steps or (self.steps_per_dimension or 0) * dimension or self.default_steps(dimension)

    def resolve(self, model: Model) -> Self:
        return super().resolve(model).model_copy(update={"num_steps": self.chain_length(model.dimension)})
