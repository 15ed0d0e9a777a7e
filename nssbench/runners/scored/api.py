"""Scores the samples of a sampler that is not ours."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from nssbench.errors import UsageError, unknown_name
from nssbench.result import Result
from nssbench.runners.environment import describe_environment
from nssbench.runners.models import density_of
from nssbench.runners.problem import TrainingProblem, given_target
from nssbench.runners.scored.storing import describe_samples, store_run
from nssbench.scoring.submissions.options import Facts, ReadingOptions, pick
from nssbench.scoring.submissions.reading.files import existing_file
from nssbench.scoring.submissions.reading.sources import is_path, is_result
from nssbench.scoring.submissions.submission import OPTIONS, VECTORS, read_submission
from nssbench.scoring.submissions.to_result import score_submission
from nssbench.store.runs import Run
from nssbench.targets.target import Target

UNNAMED = "samples"


def score(
    target: Target | str | TrainingProblem,
    samples: Any,
    *,
    out: str | Path | None = None,
    target_settings: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Scores samples as `nssbench.run` scores its own.

    Args:
        target: A Target, a name for `load_target`, or what `nssbench.problem` gave, whose counts are then the
            run's. Only a target that was given by name joins the baselines' rows in a table.
        samples: A file, an array, a tensor, a data frame, a mapping, a Result, or the like from ArviZ,
            anesthetic, GetDist or dynesty. In a list, each is a seed.
        out: A folder to store the runs in, for `nssbench report` and `nssbench table`.
        target_settings: Those of a target that is given by name.
        **options: `log_weights`, `log_q`, `path_log_weights` and `log_density` are arrays or files with a
            value for each sample. `reference_log_q` and `reference_path_log_weights` have one for each
            reference draw, or are functions of those draws. The facts of the run are `method`, `seed`,
            `log_z`, `log_z_error`, `training_seconds`, `sampling_seconds`, `likelihood_evals` and
            `gradient_evals`. `costly_metrics=False` saves time, `protocol` is as in `nssbench.run`, and the
            rest settle how a file is read. With several seeds, each may be a list with one entry a seed.

    Returns:
        A Result, or a list of them for a list of seeds.

    Raises:
        UsageError: The input is bad or ambiguous.
    """
    is_several = isinstance(samples, list | tuple) and all(map(_is_source, samples))
    sources = list(samples) if is_several else [samples]
    if not is_several:
        options = {
            key: [value] if key in VECTORS and value is not None else value for key, value in options.items()
        }
    folder = None if out is None else Path(out).expanduser()
    with target.uncounted() if isinstance(target, TrainingProblem) else nullcontext():
        results = [
            each for each, _ in score_each(target, dict(target_settings or {}), sources, options, folder)
        ]
    return results if is_several else results[0]


def score_each(
    chosen: Target | str | TrainingProblem,
    settings: dict[str, Any],
    sources: list[Any],
    options: dict[str, Any],
    out: Path | None,
) -> Iterator[tuple[Result, Run | None]]:
    """Yields each source's result, and its stored run if there is an `out`. One at a time is in memory."""
    if not sources:
        raise UsageError("There are no samples. Give a file or an array.")
    paths = [existing_file(source).resolve() for source in sources if is_path(source)]
    if isinstance(chosen, TrainingProblem):
        if settings or len(sources) > 1:
            raise UsageError("A problem has its own settings, and one seed's counts. Pass the target's name.")
        options = {
            "likelihood_evals": chosen.likelihood_evals,
            "gradient_evals": chosen.gradient_evals,
        } | options
        target, settings, chosen = chosen.target, chosen.settings, chosen.chosen
    else:
        target = given_target(chosen, settings)
    each_options, density = _options_by_source(options, len(sources)), density_of(target)
    folders, origin = list[Path](), [str(path) for path in paths]
    for source, own_options in zip(sources, each_options, strict=True):
        try:
            submission = read_submission(
                source, density.names, own_options, target.particles or target.molecule
            )
            result, scorer = score_submission(submission, target, density)
        except UsageError as error:
            raise UsageError(f"{source}: {error}" if is_path(source) else str(error)) from None
        # The device that made the samples is not known.
        result.environment = {"versions": describe_environment(density.precision)["versions"]}
        run, method = None, submission.facts.method
        if out is not None:
            # Samples with no method's name are seeds of one method only if they were given together.
            origin = origin or [result.samples[:2].tolist()]
            name = method or _common_name(paths)
            header = describe_samples(chosen, settings, name, None if method else origin, result, scorer)
            own = {"seed": submission.facts.seed, "source": str(source) if is_path(source) else None}
            siblings = folders if len(sources) > 1 else None
            run = store_run(out, header.model_copy(update=own), result, scorer, siblings)
            folders.append(run.folder)
        yield result, run
        del submission, result


def _is_source(item: Any) -> bool:
    """Tells a list of seeds from one array that is written as a list of rows."""
    is_whole = is_path(item) or is_result(item) or isinstance(item, Mapping) or hasattr(item, "posterior")
    return is_whole or getattr(item, "ndim", 0) > 1


def _options_by_source(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
    each: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, value in options.items():
        if key not in OPTIONS:
            raise unknown_name("option", key, OPTIONS)
        if value is None:
            continue
        is_list = isinstance(value, list | tuple) and key not in ("columns", "protocol")
        values = list(value) if is_list else [value]
        if len(values) != count and (len(values) != 1 or key in (*VECTORS, "seed", "log_z")):
            raise UsageError(
                f"{key} has {len(values)} value(s) for {count} set(s) of samples. Give one each."
            )
        for own, own_value in zip(each, values * (count // len(values)), strict=True):
            own[key] = own_value
    for own in each:
        pick(Facts, own)
        pick(ReadingOptions, own)
    return each


def _common_name(paths: list[Path]) -> str:
    """The name that files share, such as `flow` for flow_seed0.npz and flow_seed1.npz."""
    stem = os.path.commonprefix([path.stem for path in paths])  # noqa: RUF071
    if len(paths) > 1:
        stem = re.sub(r"[\W_]*(seed)?[\W_]*\d*$", "", stem)
    return "".join(filter(str.isprintable, stem)).strip() or UNNAMED
