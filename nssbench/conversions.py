"""A result in the types of pandas, ArviZ and anesthetic, which are imported only when asked for."""

import importlib
import itertools
import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from nssbench.errors import MissingPackage, UsageError

if TYPE_CHECKING:
    from nssbench.result import Result

LOG_ZERO = -1e29
"""Stands for zero likelihood in anesthetic, which reads -1e30 and below as -inf."""


def to_pandas(result: "Result") -> Any:
    frame = _require("pandas").DataFrame(result.samples, columns=_names(result), copy=True)
    frame.insert(frame.shape[1], "log_weight", result.log_weights, allow_duplicates=True)
    return frame


def to_arviz(result: "Result", num_draws: int | None, seed: int) -> Any:
    arviz = _require("arviz")
    from nssbench.metrics.weights import kish_ess, resample

    if num_draws is not None and num_draws < 1:
        raise UsageError(f"num_draws={num_draws} is not a count. Give a whole number above 0.")
    if num_draws is None and np.all(result.log_weights == result.log_weights[0]):
        num_chains = result.settings.get("num_chains", 1)
        chains = np.stack(np.split(result.samples, 1 if len(result.samples) % num_chains else num_chains))
    else:
        size = num_draws or round(kish_ess(result.log_weights))
        chains = resample(np.random.default_rng(seed), result.samples, result.log_weights, size)[None]
    posterior = _variables(chains, _names(result))
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})


def to_anesthetic(result: "Result") -> Any:
    anesthetic = _require("anesthetic")
    if "log_likelihood_birth" not in result.arrays:
        return anesthetic.Samples(result.samples, columns=_names(result), weights=np.exp(result.log_weights))
    death, birth = _lift_zero_likelihood(
        result.arrays["log_likelihood"].astype(np.float64),
        result.arrays["log_likelihood_birth"].astype(np.float64),
        int(result.arrays["num_initial"]),
    )
    _warn_if_the_estimates_differ(result)
    points = result.arrays.get("nested_samples", result.samples)
    return anesthetic.NestedSamples(
        points, columns=_names(result), logL=death, logL_birth=birth, logzero=-np.inf
    )


def _warn_if_the_estimates_differ(result: "Result") -> None:
    nested, error = result.diagnostics.get("nested_log_z"), result.diagnostics.get("nested_log_z_error")
    if nested is None or error is None or result.log_z is None:
        return
    if abs(nested - result.log_z) > 3 * np.hypot(error, result.log_z_error or 0):
        warnings.warn(
            f"anesthetic gets the nested run, whose ln Z of {nested:.2f} is far from the result's "
            f"{result.log_z:.2f}: it may lack a mode. Use to_pandas() for the result's own samples.",
            stacklevel=4,
        )


def _lift_zero_likelihood(
    death: np.ndarray, birth: np.ndarray, num_initial: int
) -> tuple[np.ndarray, np.ndarray]:
    """Makes zero likelihood a finite plateau, as anesthetic would drop its points and lose their volume."""
    is_zero = np.isneginf(death)
    plateau = min(LOG_ZERO, np.nextafter(death[~is_zero].min(), -np.inf))
    # The other points born at -inf all follow one law, so it does not matter which count as replacements.
    replacements = np.flatnonzero(np.isneginf(birth) & ~is_zero)[num_initial - is_zero.sum() :]
    birth[replacements] = plateau
    return np.where(is_zero, plateau, death), birth


def _variables(chains: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    """Joins the columns `z[0]`, `z[1]`, … into one array `z`."""
    variables = {}
    for stem, group in itertools.groupby(range(len(names)), lambda column: names[column].partition("[")[0]):
        columns = list(group)
        last = re.fullmatch(r"\[(\d+(?:,\d+)*)\]", names[columns[-1]].removeprefix(stem))
        shape = [int(index) + 1 for index in last[1].split(",")] if last else []
        expected = (stem + str(list(index)).replace(" ", "") for index in np.ndindex(*shape))
        if np.prod(shape) == len(columns) and [names[column] for column in columns] == list(expected):
            variables[stem] = chains[..., columns].reshape(*chains.shape[:2], *shape)
        else:
            variables |= {names[column]: chains[..., column] for column in columns}
    return variables


def _names(result: "Result") -> list[str]:
    return result.names or [f"x{column}" for column in range(result.samples.shape[1])]


def _require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise MissingPackage(
            f"This conversion needs {package} ({error}). Run: pip install {package}"
        ) from None
