"""One run: from a target, a sampler's name and a seed to a scored result."""

import functools
import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nssbench.config.catalog import DEFAULT_SAMPLER, Choice
from nssbench.config.components import load_sampler
from nssbench.config.options import DEFAULTS, Options, read_options
from nssbench.config.user_code import explain
from nssbench.errors import BadPriorDraws, CannotPlan, UsageError
from nssbench.metrics.weights import resample
from nssbench.model.batching import Batching
from nssbench.model.callbacks import callback_errors
from nssbench.model.disk_cache import disk_cache_hits
from nssbench.model.host import HostCalls
from nssbench.model.keys import make_key
from nssbench.model.layout import Layout
from nssbench.model.model import Model
from nssbench.model.precision import NUM_PROBES, rounding_faults
from nssbench.model.priors.checks import check_parts
from nssbench.model.priors.parts import Parts
from nssbench.model.rows import over_rows
from nssbench.model.scope import scope_of
from nssbench.notices import Notice
from nssbench.result import Result
from nssbench.runners.environment import choose_devices, describe_environment
from nssbench.runners.inputs import TargetInputs
from nssbench.runners.models import cpu_model_of, float32_data, layout_of, model_of, start_of
from nssbench.runners.named_targets import load_target
from nssbench.runners.origin import origin_of
from nssbench.runners.progress import progress_line
from nssbench.runners.resume import inputs_for, resume_own
from nssbench.samplers.driver.algorithm import Control
from nssbench.samplers.driver.checkpoint import Checkpoint, Spending
from nssbench.samplers.driver.edge import edge_warnings
from nssbench.samplers.driver.health import check_health
from nssbench.samplers.driver.memory import check_stored_points
from nssbench.samplers.plugin.returned import PluginResult
from nssbench.samplers.plugin.sampler import Plugin
from nssbench.samplers.sampler import Sampler
from nssbench.scoring.analysis import analyse
from nssbench.scoring.bounds import score_claims
from nssbench.scoring.densities import Density
from nssbench.scoring.protocols import check_protocols
from nssbench.scoring.scorer import Scorer
from nssbench.store.fingerprint import digest, sampling_code_digest
from nssbench.store.runs import make_folder
from nssbench.store.saving import reserve
from nssbench.targets.target import Target

logger = logging.getLogger(__name__)

BLOCK = 1024


def run(
    target: Target | str,
    sampler: str | Callable[..., Any] = DEFAULT_SAMPLER,
    seed: int = DEFAULTS.seed,
    *,
    precision: str | None = None,
    planned_evals: int | None = None,
    max_seconds: float | None = None,
    max_evals: int | None = None,
    device: str | None = None,
    num_devices: int = DEFAULTS.num_devices,
    chunk_size: int | None = None,
    processes: int = DEFAULTS.processes,
    executor: Any = None,
    costly_metrics: bool | None = DEFAULTS.costly_metrics,
    protocol: str | Sequence[str] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = DEFAULTS.checkpoint_seconds,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Samples a target and scores the result. On one machine a seed fixes the result.

    Args:
        target: A Target, or a name for `load_target`.
        sampler: One of the names that `nssbench list` shows, or your own: a function of
            (problem, seed), a class with such a `sample` method, or "mine.py:name".
        seed: A whole number that fixes the run's random numbers.
        precision: "float32" or "float64"; by default a built-in target's own, and float64 for yours.
        planned_evals: The sampler sizes itself to finish within this many likelihood calls, or refuses.
        max_seconds: Stops sampling after about this long, with the status "budget".
        max_evals: The same for likelihood evaluations.
        device: "cpu", "gpu" or "tpu"; by default JAX's choice.
        num_devices: How many of them share each batch of likelihood calls.
        chunk_size: The most points at which a device evaluates the likelihood at once.
        processes: How many workers share each batch of a likelihood that runs on the host.
        executor: Your own workers for that, such as mpi4py's executor or any pool with a `map`.
        costly_metrics: Whether to compute aligned W2, or Blessing et al.'s MMD and Sinkhorn. By default only
            particle systems get theirs.
        protocol: "elbos", "idem", "asbs" or "fab", or several, to be scored as those papers do too.
        progress: Whether a long run shows its calls so far; by default on a terminal and in a notebook.
        checkpoint: A file to save the run in, and to go on from if it exists.
        checkpoint_seconds: The time between two saves.
        out: A folder to store the result in, as `Result.save` does. It is checked before sampling.
        **settings: The sampler's, such as `num_live` or the default sampler's `tolerance`.

    Returns:
        The samples, ln Z with its error, the metrics, the costs and any warnings.

    Raises:
        UsageError: The input is bad. Nothing has been sampled, unless only the posterior shows that the data
            have been rounded too far.
    """
    options = read_options(
        seed=seed,
        precision=precision,
        planned_evals=planned_evals,
        max_seconds=max_seconds,
        max_evals=max_evals,
        device=device,
        num_devices=num_devices,
        chunk_size=chunk_size,
        processes=processes,
        costly_metrics=costly_metrics,
        protocol=protocol,
        checkpoint_seconds=checkpoint_seconds,
    )
    with inputs_for(checkpoint) as inputs:
        name, target = (target, load_target(target)) if isinstance(target, str) else (None, target)
        prepared = prepare(target, sampler, settings, options, executor)
        saved = None if checkpoint is None else open_checkpoint(prepared, checkpoint, inputs)
        origin = origin_of(target, name, prepared.model, sampler, settings, options)
        folder = None if out is None else reserve(out)
        with progress_line(target.name, options.planned_evals or options.max_evals, progress) as show:
            result = prepared.execute(show, saved)
    result.origin = origin
    return result if folder is None else prepared.store(result, folder)


def open_checkpoint(
    prepared: "Prepared", checkpoint: str | os.PathLike[str], inputs: TargetInputs
) -> Checkpoint:
    """Returns the checkpoint in a file that the user named, loaded if the file exists."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise UsageError(f"checkpoint is {checkpoint!r}. Give the path of a file.")
    if not prepared.sampler.has_checkpoints:
        raise UsageError("This sampler has a loop of its own, which cannot be saved. Leave checkpoint out.")
    make_folder(Path(checkpoint).parent, "checkpoint")
    saved = prepared.checkpoint(Path(checkpoint), prepared.identity())
    with prepared.scope():
        inputs.hold(prepared.target.log_likelihood, prepared.model)
        resume_own(saved, prepared.host, inputs)
    return saved


class Prepared(NamedTuple):
    """A run whose input has passed every check that needs no sampling.

    `unplanned` is the sampler before it sized itself to `planned_evals`. The record states its settings.
    `cpu_model` is the model once more, if the run is on an accelerator.
    """

    target: Target
    model: Model
    layout: Layout
    names: list[str]
    sampler: Sampler
    options: Options
    devices: tuple[Any, ...]
    host: HostCalls
    executor: Any = None
    unplanned: Sampler | None = None
    cpu_model: Model | None = None

    @property
    def on_cpu(self) -> "Prepared":
        """The run as it is checked and scored: off the accelerator, on which another may be timed."""
        return self._replace(model=self.cpu_model, cpu_model=None) if self.cpu_model else self

    @property
    def budget(self) -> Spending:
        return Spending(self.options.max_evals or math.inf, self.options.max_seconds or math.inf)

    @property
    def scorer(self) -> Scorer:
        """What scores this run's result, and gives its floor."""
        density = Density(self.on_cpu.model, tuple(self.names), is_brief=True)
        return Scorer(self.target, density, self.options.costly_metrics, protocol=self.options.protocol)

    def checkpoint(self, path: Path, identity: str) -> Checkpoint:
        tolerance = getattr(self.sampler, "tolerance", None)
        placement = f"{self.devices[0].platform} {self.options.chunk_size}"
        return Checkpoint(path, identity, self.budget, self.options.checkpoint_seconds, tolerance, placement)

    def identity(self) -> str:
        """A digest of the run: its settings, our code, and the model with its data."""
        with self.scope():
            model = self.model.digest
        request = [repr(self.sampler), self.options.seed, self.target.periodic, self.target.exchangeable]
        return digest([request, sampling_code_digest(), model])

    def scope(self) -> AbstractContextManager[None]:
        """Returns the context in which JAX has this run's precision and devices."""
        return scope_of(self.model)

    def with_seed(self, seed: int) -> "Prepared":
        """Returns the same run with another seed, and with a count of its own for a host function's calls."""
        run = self._replace(options=self.options.model_copy(update={"seed": seed}))
        if not self.model.calls_host:
            return run
        with (host := HostCalls()).collecting():
            model, _ = model_of(self.target, self.model.dtype.name, self.model.batching)
        return run._replace(model=model, host=host)

    def check_memory(self, num_runs: int = 1) -> None:
        """Raises UsageError if the host cannot hold the points of so many runs."""
        num_points = self.sampler.points_in_memory(has_budget=min(self.budget) < math.inf)
        check_stored_points(num_runs * num_points, len(self.names) * self.model.dtype.itemsize)

    def forewarn(self) -> None:
        """Logs what is known to be unsound about the run. `finish` puts it on the result as well."""
        with self.scope():
            notices = self.sampler.forewarnings(self.model)
        if self.options.device not in (None, self.devices[0].platform):
            logger.warning(
                "This sampler asks for one point at a time, so it runs on the CPU, which is quicker."
            )
        for notice in notices:
            logger.warning(notice)

    def control(
        self, progress: Callable[[int], object], checkpoint: Checkpoint | None, batch_size: int = 1
    ) -> Control:
        """Returns what the sampler must keep to, and tells the checkpoint how the run is being made."""
        if checkpoint:
            device = describe_environment(self.model.dtype.name, self.devices[0])["device_name"]
            batch = f" in a batch of {batch_size}" * (batch_size > 1)
            chunks = f" with chunk_size={self.options.chunk_size}" * bool(self.options.chunk_size)
            checkpoint.begin_run(device + batch + chunks, self.host)
        return Control(self.budget.seconds, self.budget.evals, progress, checkpoint, self.options.seed)

    def execute(
        self, progress: Callable[[int], object] = lambda evals: None, checkpoint: Checkpoint | None = None
    ) -> Result:
        """Samples, and returns the checked and scored result."""
        control = self.control(progress, checkpoint)
        with self.naming_bad_parts():
            result = self.sample(control)
        return self.finish(result, control)

    @contextmanager
    def naming_bad_parts(self) -> Iterator[None]:
        """If a sampler cannot start from its prior draws, this names the part that is at fault, if one is."""
        try:
            yield
        except BadPriorDraws:
            with self.scope():
                check_parts(Parts(self.target.prior), everything=True)
            raise

    def sample(self, control: Control) -> Result:
        """Compiles and samples, which is the part of a run that needs the device."""
        self.forewarn()
        workers = self.host.running(self.options.processes, self.executor)
        with self.scope(), workers, disk_cache_hits() as hits, callback_errors():
            result = self.sampler.sample(self.model, make_key(self.options.seed), control)
        result.environment["compile_cache_hit"] = bool(hits)
        return result

    def finish(self, result: Result, control: Control) -> Result:
        """Checks, scores and labels what the sampler gave, alone or in a batch, and returns it."""
        if self.cpu_model:
            return self.on_cpu.finish(result, control)
        started = time.perf_counter()
        with self.scope(), self.host.collecting():
            result.warnings[:0] = [*self.sampler.forewarnings(self.model), *self._check_rounding(result)]
            result.warnings += edge_warnings(result, self.model)
            check_health(result, self.model, control)
            if math.isfinite(result.ess):
                self._analyse(result)
            self._describe_model(result)
        if self.host.rows:
            # What a host function really got, with the probes and the checks, and with no wasted point.
            own = self.host.rows, self.host.gradient_rows
            result.likelihood_evals, gradients = control.checkpoint.host_rows if control.checkpoint else own
            result.gradient_evals = gradients or result.gradient_evals
        result.seconds.analysis += time.perf_counter() - started
        result.names = list(self.names)
        result.settings = (self.unplanned or self.sampler).model_dump()
        if self.options.planned_evals:
            self._describe_plan(result, self.options.planned_evals)
        result.environment = describe_environment(self.model.dtype.name, self.devices[0]) | result.environment
        return result

    def store(self, result: Result, folder: Path) -> Result:
        """Saves a result that has its origin, with what exact draws would score, and returns it."""
        try:
            if result.status != "failed":
                with self.on_cpu.scope():
                    result.origin["floor"] = self.scorer.floor(result.origin["seed"])
        finally:
            result.save(folder)
        return result

    def _describe_plan(self, result: Result, evals: int) -> None:
        """Adds the settings that the plan changed, and a warning if the run took more calls than planned."""
        for key, value in self.sampler.model_dump().items():
            if value != result.settings.get(key) and not key.startswith("planned"):
                result.diagnostics.setdefault(f"planned_{key}", value)
        if (result.likelihood_evals or 0) > evals:
            text = f"The sampler took {result.likelihood_evals:,} calls, more than planned_evals={evals}."
            result.warnings.append(Notice("budget_overrun", text))

    def _describe_model(self, result: Result) -> None:
        """Adds what it takes to plot, reweight and combine the result once its target is gone."""
        model, layout = self.model, self.layout
        result.density_digest = model.digest
        if self.target.periodic:
            result.arrays["periodic_bounds"] = layout.periodic_bounds
        if np.any(np.diff(layout.written_order) < 0):
            result.arrays["column_order"] = layout.written_order
        if (log_prior := layout.log_prior) and len(result.samples):
            read = functools.partial(over_rows, log_prior, layout.dimension, BLOCK, model.min_prior_data)
            result.arrays["log_prior"] = model.cached(log_prior, read)(result.samples)
            # A bare density's start is no prior, so no other can take its place.
            if not model.is_bare:
                result.arrays["prior_bounds"] = layout.bounds

    def _check_rounding(self, result: Result) -> list[Notice]:
        """Refuses data that were rounded too far, and returns what the run's own precision has done."""
        if not math.isfinite(result.ess) or not math.isfinite(result.log_z or 0.0):
            return []
        # A plug-in's samples may lie anywhere, even outside the prior.
        is_ours = not isinstance(self.sampler, Plugin)
        if is_ours and result.status == "ok" and (data := float32_data(self.target, self.model)):
            probes = resample(np.random.default_rng(0), result.samples, result.log_weights, NUM_PROBES // 2)
            self.model.cached(data.check_on_posterior, lambda: data.check_on_posterior(probes))
        # A likelihood on the host pays for each call.
        is_tried = is_ours and not self.model.calls_host and self.target.precision != self.model.dtype.name
        return rounding_faults(
            result, self.model, self.layout, self.target.log_likelihood if is_tried else None
        )

    def _analyse(self, result: Result) -> None:
        try:
            if isinstance(result, PluginResult):
                claims, result.claims = result.claims, {}
                # A built-in sampler offers an EUBO unasked, so a target that allows none is no cause to warn.
                if not (self.target.reference or isinstance(self.sampler, Plugin)):
                    claims = {
                        name: each for name, each in claims.items() if not name.startswith("reference_")
                    }
                score_claims(result, claims, self.target, self.scorer.density, result.num_dropped)
            analyse(result, self.scorer, is_run=True)
        except Exception as error:
            # The samples may have taken days.
            result.status = "failed"
            text = f"The samples are kept, but analysing them raised {explain(error)}"
            result.warnings.append(Notice("analysis_failed", text))


def prepare(
    target: Target,
    chosen: str | Callable[..., Any] | Choice,
    settings: Mapping[str, Any],
    options: Options,
    executor: Any = None,
) -> Prepared:
    """Builds a run's model and sampler, and raises UsageError for all that shows before sampling."""
    if not isinstance(target, Target):
        raise UsageError(f"The target is a {type(target).__name__}. Pass a name or an nssbench.Target.")
    sampler = load_sampler(chosen, settings)
    devices = choose_devices(options.device, options.num_devices)
    host = HostCalls()
    with host.collecting():
        model, names, _ = start_of(target, options.precision, Batching(options.chunk_size, devices))
    host.check_workers(options.processes, executor)
    layout = layout_of(target, model.dtype.name)
    if cpu_model := cpu_model_of(target, model):
        with scope_of(cpu_model):
            if sampler.prefers_cpu(cpu_model):
                model, devices, cpu_model = cpu_model, cpu_model.batching.devices, None
    prepared = Prepared(
        target, model, layout, names, sampler, options, devices, host, executor, cpu_model=cpu_model
    )
    prepared.check_memory()
    with prepared.scope():
        check_protocols(options.protocol, target)
        sampler = sampler.with_flat_points(layout.read_point).resolve(model)
        if not options.planned_evals:
            return prepared._replace(sampler=sampler)
        try:
            prepared = prepared._replace(
                sampler=sampler.planned(model, options.planned_evals), unplanned=sampler
            )
        except UsageError as error:
            raise CannotPlan(str(error)) from None
    prepared.check_memory()
    return prepared
