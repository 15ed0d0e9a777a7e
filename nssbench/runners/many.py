"""Many seeds of one sampler on one target: as one batch where the sampler allows it, or in turn."""

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from nssbench.config.catalog import DEFAULT_SAMPLER
from nssbench.config.options import Options, read_options
from nssbench.errors import UsageError
from nssbench.model.disk_cache import disk_cache_hits
from nssbench.model.keys import make_key
from nssbench.result import Result
from nssbench.runners.api import Prepared, open_checkpoint, prepare
from nssbench.runners.named_targets import load_target
from nssbench.runners.origin import origin_of
from nssbench.runners.progress import progress_line
from nssbench.runners.resume import inputs_for
from nssbench.samplers.driver.algorithm import Control, Trace
from nssbench.samplers.driver.checkpoint import Checkpoint
from nssbench.samplers.driver.memory import OutOfMemory
from nssbench.samplers.driver.program import Program
from nssbench.store.saving import reserve
from nssbench.targets.target import Target

# A wider batch would gain little on a device that is full, and would keep every seed waiting for longer.
MAX_BATCH_SIZE = 64

Turn = Callable[[], AbstractContextManager[Any]]
Unscored = Callable[[], Result]
"""A seed that has been sampled. Calling it does the rest on the host, and returns the result."""


class _Request(NamedTuple):
    seed: int
    progress: Callable[[int], object]
    checkpoint: Checkpoint | None


def run_many(
    target: Target | str,
    sampler: str | Callable[..., Any] = DEFAULT_SAMPLER,
    seeds: Iterable[int] = range(5),
    *,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> list[Result]:
    """Runs a sampler with each of several seeds, and scores the results.

    Our nested and SMC samplers advance all the seeds together, which fills a GPU. Each seed's `seconds` are
    then those of the batch, and `environment["shared_by"]` says how many seeds shared them. A seed's result
    never depends on the other seeds. It may depend on the device and on `batch_size`. Other samplers, replays
    and likelihoods on the host run in turn, as `run` would run them.

    Args:
        target: A Target, or a name for `load_target`.
        sampler: As for `run`.
        seeds: Different whole numbers, such as `range(32)`.
        batch_size: The seeds in one batch. By default it is all of them, up to 64. It is halved until the
            batch fits in the device's memory, and 1 gives each seed the device alone.
        checkpoint: A folder in which each seed saves its progress as `seedN.zip`, and goes on from there.
        executor: As for `run`.
        progress: As for `run`.
        out: A folder in which each result is stored, as `seedN`.
        **settings: The other options of `run`, and the sampler's settings. A budget holds for each seed.

    Returns:
        A result for each seed, in the seeds' order.

    Raises:
        UsageError: The input is bad.
    """
    if "seed" in settings:
        raise UsageError("run_many takes no seed. Give seeds, as in seeds=range(32).")
    seeds = _read_seeds(seeds)
    if not (batch_size is None or (isinstance(batch_size, int) and batch_size > 0)):
        raise UsageError(f"batch_size is {batch_size!r}. Give a whole number above 0, or leave it out.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise UsageError(f"checkpoint is {checkpoint!r}. Give the path of a folder.")
    options = read_options(**{name: settings.pop(name) for name in Options.model_fields if name in settings})
    with inputs_for(checkpoint) as inputs:
        name, target = (target, load_target(target)) if isinstance(target, str) else (None, target)
        prepared = prepare(target, sampler, settings, options, executor)
        prepared.check_memory(len(seeds))
        checkpoints = None
        if checkpoint is not None:
            checkpoints = [
                open_checkpoint(prepared.with_seed(seed), Path(checkpoint) / f"seed{seed}.zip", inputs)
                for seed in seeds
            ]
        origin = origin_of(target, name, prepared.model, sampler, settings, options)
        folders = {} if out is None else {seed: reserve(reserve(out) / f"seed{seed}") for seed in seeds}
        results = []
        most_evals = (options.planned_evals or options.max_evals or 0) * len(seeds) or None
        with progress_line(target.name, most_evals, progress) as show:
            made = execute_many(prepared, seeds, checkpoints, batch_size=batch_size, progress=show)
            for seed, result in zip(seeds, made, strict=True):
                result.origin = origin | {"seed": seed}
                results.append(prepared.store(result, folders[seed]) if folders else result)
    return results


def _read_seeds(seeds: Iterable[int]) -> list[int]:
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        raise UsageError(f"seeds is {seeds!r}. List the seeds, as in seeds=range(32) or seeds=[1, 5].")
    seeds = [read_options(seed=seed).seed for seed in seeds]
    if len(set(seeds)) < len(seeds):
        raise UsageError("seeds holds a seed twice, whose runs would not be independent. Give each once.")
    return seeds


def execute_many(
    prepared: Prepared,
    seeds: Sequence[int],
    checkpoints: Sequence[Checkpoint | None] | None = None,
    *,
    batch_size: int | None = None,
    progress: Callable[[int], object] = lambda evals: None,
    turn: Turn = nullcontext,
) -> Iterator[Result]:
    """Samples and scores each seed. On an accelerator, one batch is scored while the next is sampled.

    Args:
        prepared: The run, whose own seed is ignored.
        seeds: The seeds to run it with.
        checkpoints: One for each seed, already loaded.
        batch_size: The seeds in one batch. A batch with fewer is padded, and gives each the same result.
        progress: Is told the likelihood evaluations so far, summed over the seeds.
        turn: Makes a context that is entered around the sampling of each batch, outside its clock. Seeds that
            run in turn also compile within it.

    Yields:
        The results, in the seeds' order.
    """
    evals = dict.fromkeys(seeds, 0)

    def report(seed: int, count: int) -> None:
        evals[seed] = count
        progress(sum(evals.values()))

    requests = [
        _Request(seed, functools.partial(report, seed), checkpoint)
        for seed, checkpoint in zip(seeds, checkpoints or [None] * len(seeds), strict=True)
    ]
    if not (seeds and prepared.sampler.can_batch(prepared.model)):
        yield from (_sample_alone(prepared, request, turn)() for request in requests)
        return
    even_size = math.ceil(len(seeds) / math.ceil(len(seeds) / MAX_BATCH_SIZE))
    batches = _sample_batches(prepared, requests, batch_size or even_size, turn)
    if not _can_overlap(prepared):
        yield from (finish() for batch in batches for finish in batch)
        return
    with ThreadPoolExecutor(1, "nssbench-scoring") as scorer:
        scoring: list[Future[Result]] = []
        for batch in batches:
            earlier, scoring = scoring, [scorer.submit(finish) for finish in batch]
            yield from (future.result() for future in earlier)
        yield from (future.result() for future in scoring)


def _can_overlap(prepared: Prepared) -> bool:
    """Whether scoring can go on during sampling, without taking the processor that is being timed."""
    return prepared.devices[0].platform != "cpu"


def _sample_alone(prepared: Prepared, request: _Request, turn: Turn) -> Unscored:
    run = prepared.with_seed(request.seed)
    control = run.control(request.progress, request.checkpoint)
    with turn(), run.naming_bad_parts():
        return functools.partial(run.finish, run.sample(control), control)


def _sample_batches(
    prepared: Prepared, requests: Sequence[_Request], size: int, turn: Turn
) -> Iterator[list[Unscored]]:
    prepared.forewarn()
    with prepared.scope(), disk_cache_hits() as hits:
        program, compile_seconds = _compile_to_fit(prepared, size)

    def finish(run: Prepared, trace: Trace, control: Control, shared_by: int, is_first: bool) -> Result:
        with run.on_cpu.scope():
            result = program.analyse(trace)
        result.seconds.compile = is_first * compile_seconds
        result.environment["compile_cache_hit"] = is_first and bool(hits)
        if program.batch_size > 1:
            result.environment |= {"shared_by": shared_by, "batch_size": program.batch_size}
        return run.finish(result, control)

    for start in range(0, len(requests), program.batch_size):
        batch = requests[start : start + program.batch_size]
        runs = [prepared.with_seed(each.seed) for each in batch]
        controls = [prepared.control(each.progress, each.checkpoint, program.batch_size) for each in batch]
        with turn(), prepared.naming_bad_parts(), prepared.scope():
            traces = program.run_batch([make_key(each.seed) for each in batch], controls)
        yield [
            functools.partial(finish, *each, len(batch), start == 0)
            for each in zip(runs, traces, controls, strict=True)
        ]


def _compile_to_fit(prepared: Prepared, size: int) -> tuple[Program, float]:
    try:
        return prepared.sampler.compile(prepared.model, size)
    except OutOfMemory:
        if size == 1:
            raise
        return _compile_to_fit(prepared, math.ceil(size / 2))
