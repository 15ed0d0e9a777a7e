"""One seed of someone's sampler, read and checked: its samples and whatever came with them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from nssbench.errors import UsageError
from nssbench.notices import Notice
from nssbench.scoring.submissions.molecules import to_internal_coordinates
from nssbench.scoring.submissions.options import Facts, ReadingOptions, pick
from nssbench.scoring.submissions.reading.columns import listed, split_columns
from nssbench.scoring.submissions.reading.sources import is_path, named_arrays, numbers
from nssbench.scoring.submissions.reading.vocabulary import (
    AT_REFERENCE,
    BURN_IN,
    CHAIN_STARTS,
    FIELDS,
    HEADER_ARRAYS,
    PER_SAMPLE,
    SAMPLE_ARRAYS,
    WEIGHTS_SCALE,
    plain,
)
from nssbench.scoring.submissions.reading.weights import as_log_weights
from nssbench.scoring.submissions.seed import Submission
from nssbench.targets.molecules.molecule import Molecule
from nssbench.targets.particles.system import Particles

VECTORS = ("log_weights", "log_q", "path_log_weights", "log_density", *AT_REFERENCE)
OPTIONS = (*VECTORS, *Facts.model_fields, *ReadingOptions.model_fields)
# Squared distances overflow not far beyond this.
LARGEST_COORDINATE = np.float64(1e100)
# Centred positions may be off centre by this share of their size, from rounding.
MAX_OFF_CENTRE = 1e-3


def read_submission(
    source: Any, names: Sequence[str], options: dict[str, Any], particles: Particles | Molecule | None = None
) -> Submission:
    """Reads and checks one seed.

    Args:
        source: A file's path, or anything else that holds samples.
        names: The target's parameters.
        options: What the user gave beside the source. It overrides what the source holds.
        particles: Given these or a molecule, the samples may be positions too.

    Raises:
        UsageError: The source is bad or ambiguous.
    """
    reading, warnings = pick(ReadingOptions, options), list[str]()
    arrays = named_arrays(source, names, warnings)
    # The reader of a tool's format knows what the tool's weights are.
    scale = str(arrays.pop(WEIGHTS_SCALE)) if WEIGHTS_SCALE in arrays else None
    starts, burn_in = arrays.pop(CHAIN_STARTS, np.zeros(1, int)), float(arrays.pop(BURN_IN, 0))
    header = next((arrays.pop(key) for key in list(arrays) if _is_header(key, arrays[key])), None)
    values = _take_samples(arrays, names, reading)
    headings = None if header is None else header.astype(str).ravel().tolist()
    if particles:
        samples, fields = _split_positions(values, headings, names, particles, reading, warnings)
    else:
        samples, fields = split_columns(values, headings, names, reading, warnings)
    del values

    fields |= {FIELDS[plain(key)]: arrays.pop(key) for key in list(arrays) if plain(key) in FIELDS}
    if arrays:
        warnings.append(Notice("unused_arrays", f"These arrays were not used: {listed(list(arrays))}."))
    functions = {name: options[name] for name in AT_REFERENCE if callable(options.get(name))}
    fields |= {
        name: _read_vector(options[name], name) for name in options.keys() & VECTORS - functions.keys()
    }
    if "log_weights" in fields:
        fields.pop("weights", None)
    stored = {
        name: _one_value(fields[name], name) for name in Facts.model_fields.keys() & fields - options.keys()
    }
    per_sample = {name: _vector(fields[name], name, len(samples)) for name in PER_SAMPLE if name in fields}
    at_reference = {name: _vector(fields[name], name) for name in AT_REFERENCE if name in fields}

    facts = pick(Facts, stored | options)
    submission = Submission(samples, per_sample, at_reference | functions, facts, reading, warnings)
    _drop_burn_in(submission, starts, burn_in)
    _settle_nans(submission)
    for name in {"weights", "log_weights"} & submission.per_sample.keys():
        weights, is_log = submission.per_sample.pop(name), name == "log_weights"
        scale = reading.weights or (None if is_log else scale)
        submission.per_sample["log_weights"] = as_log_weights(weights, is_log, scale)
    if particles and samples.shape[1:] != (particles.dimension,):
        _check_centred(submission, particles.shape)
        if isinstance(particles, Molecule):
            to_internal_coordinates(submission, particles)
        else:
            _to_coordinates(submission, particles)
    return submission


def _drop_burn_in(submission: Submission, starts: np.ndarray, by_tool: float) -> None:
    """Leaves out the start of each chain: as the user has asked, or else by the rule of the file's tool."""
    asked, is_kept = submission.reading.burn_in, np.ones(len(submission.samples), bool)
    burn_in = by_tool if asked is None else asked
    for chain in np.split(is_kept, starts):
        chain[: int(burn_in) if burn_in >= 1 else round(burn_in * len(chain))] = False
    if asked is None and not is_kept.all():
        amount = f"{burn_in:.0f} rows" if burn_in >= 1 else f"{burn_in:.0%}"
        text = (
            f"Left out {np.sum(~is_kept):,} of {len(is_kept):,} rows as burn-in: the first {amount} of each "
            "chain, as is usual for GetDist and Cobaya. Give burn_in=0 to keep them, or another share."
        )
        submission.warnings.append(Notice("burn_in", text))
    submission.keep(slice(None) if is_kept.all() else is_kept)


def _split_positions(
    values: np.ndarray,
    header: list[str] | None,
    names: Sequence[str],
    particles: Particles | Molecule,
    reading: ReadingOptions,
    warnings: list[str],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """As `split_columns`, for coordinates or for positions. Positions keep the shape that they came in."""
    shape = particles.shape
    is_nested = values.ndim > 2 and values.shape[-2:] == shape
    if is_nested:
        values = values.reshape(*values.shape[:-2], shape[0] * shape[1])
    else:
        with suppress(UsageError):
            return split_columns(values, header, names, reading, warnings)
    of_positions = [f"position[{particle},{axis}]" for particle, axis in np.ndindex(shape)]
    try:
        rows, fields = split_columns(values, header, of_positions, reading, warnings)
    except UsageError as error:
        raise UsageError(
            f"{error} This target takes positions as (n, {shape[0]}, {shape[1]}) or "
            f"(n, {len(of_positions)}), or its own coordinates as (n, {len(names)})."
        ) from None
    return rows.reshape(-1, *shape) if is_nested else rows, fields


def _to_coordinates(submission: Submission, particles: Particles) -> None:
    """A function of the reference draws then gets them as positions, in the shape of the samples."""
    shape = submission.samples.shape[1:]

    def of_coordinates(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
        return lambda reference: function(particles.positions(reference).reshape(-1, *shape))

    for name, claim in submission.at_reference.items():
        submission.at_reference[name] = of_coordinates(claim) if callable(claim) else claim
    submission.samples = particles.coordinates(submission.samples)


def _check_centred(submission: Submission, shape: tuple[int, int]) -> None:
    positions = submission.samples.reshape(-1, *shape)
    is_off_centre = np.abs(positions.mean(axis=1)).max(axis=1) > MAX_OFF_CENTRE * np.abs(positions).max(
        (1, 2)
    )
    if is_off_centre.any() and submission.per_sample.keys() & {"log_q", "path_log_weights"}:
        text = (
            "The positions are not centred. The ELBO and ln Z hold only if the sampler's density is one over "
            "the centred configurations, with no part for their translation."
        )
        submission.warnings.append(Notice("uncentred_positions", text))


def _is_header(key: str, values: np.ndarray) -> bool:
    return plain(key) in HEADER_ARRAYS and values.dtype.kind in "US"


def _take_samples(arrays: dict[str, np.ndarray], names: Sequence[str], reading: ReadingOptions) -> np.ndarray:
    """Removes from `arrays` the one that holds the samples, or one for each part of a joint prior."""
    parts = list(dict.fromkeys(name.partition("[")[0] for name in names))
    if not reading.key and "samples" not in arrays and all(part in arrays for part in parts):
        return _join_parts({part: arrays.pop(part) for part in parts}, names)
    others = [key for key in arrays if plain(key) not in FIELDS and arrays[key].ndim]
    candidates = (
        [key for key in arrays if key == reading.key]
        if reading.key
        else [key for key in others if key == "samples"]
        or [key for key in others if plain(key) in SAMPLE_ARRAYS]
        or [key for key in others if arrays[key].ndim > 1]
        or others
    )
    if len(candidates) != 1:
        raise UsageError(
            f"It is not clear which of its arrays ({listed(list(arrays))}) holds the samples. "
            "Call it 'samples', or name it with key=NAME."
        )
    return numbers(arrays.pop(candidates[0]), candidates[0])


def _join_parts(parts: dict[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    blocks: list[np.ndarray] = []
    for part, values in parts.items():
        own = [name for name in names if name.partition("[")[0] == part]
        _, _, last = own[-1].removesuffix("]").partition("[")
        shape = tuple(int(index) + 1 for index in last.split(",") if index.isdecimal())
        leading = values.shape[: values.ndim - len(shape)]
        if values.shape != (*leading, *shape) or (blocks and leading != blocks[0].shape[:-1]):
            raise UsageError(f"{part!r} has shape {values.shape}. Give it one {shape} entry for each sample.")
        blocks.append(numbers(values, part).reshape(*leading, len(own)))
    return np.concatenate(blocks, axis=-1)


def _read_vector(source: Any, name: str) -> np.ndarray:
    """Reads an array, or a file of its own with one column of numbers besides any index."""
    try:
        arrays = named_arrays(source, [name], [])
        header, _ = arrays.pop("names", None), arrays.pop(CHAIN_STARTS, None)
        values = numbers(_take_samples(arrays, [name], ReadingOptions()), name)
        if values.ndim != 2 or not is_path(source) or len(values) == 1:
            return values
        wanted = {name, name.removeprefix("reference_")}
        headings = [] if header is None or values.shape[1] == 1 else header.tolist()
        headings = [name if FIELDS.get(plain(heading)) in wanted else heading for heading in headings]
        return split_columns(values, headings, [name], ReadingOptions(), [])[0]
    except UsageError as error:
        raise UsageError(f"{name} must be one column of numbers. {error}") from None


def _vector(values: np.ndarray, name: str, length: int | None = None) -> np.ndarray:
    if length is not None and values.size != length:
        raise UsageError(
            f"{name} has {values.size:,} values for {length:,} samples. Give one for each sample."
        )
    return numbers(values, name).astype(np.float64).ravel()


def _one_value(values: np.ndarray, name: str) -> Any:
    """Reads a scalar, or a column that repeats one. NaN means that it is not known."""
    distinct = np.unique(values.astype(str) if values.dtype.kind == "S" else values)
    if len(distinct) != 1:
        raise UsageError(
            f"{name} has {len(distinct):,} different values. Give one, and one file for each seed."
        )
    value = distinct.item()
    return None if value != value else value


def _settle_nans(submission: Submission) -> None:
    samples = submission.samples.reshape(len(submission.samples), -1)
    is_bad = ~((samples.max(axis=1) < LARGEST_COORDINATE) & (samples.min(axis=1) > -LARGEST_COORDINATE))
    for name, values in submission.per_sample.items():
        if name != "log_density":
            # A weight may be zero, but q cannot be zero at its own draw.
            is_bad |= ~np.isfinite(values) if name == "log_q" else ~(values < np.inf)
    if not is_bad.any():
        return
    if not submission.reading.nan:
        raise UsageError(
            f"{is_bad.sum():,} of {len(is_bad):,} rows have a NaN, infinite or empty value; the first is "
            f"sample {is_bad.argmax() + 1:,}. Mend them, or add nan=drop to score the rest."
        )
    submission.drop(is_bad, "with a NaN, infinite or empty value")
