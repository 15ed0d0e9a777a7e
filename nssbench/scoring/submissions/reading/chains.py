"""The chains of GetDist and Cobaya: their columns, and the burn-in that their files still hold."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from nssbench.errors import UsageError, first_line
from nssbench.scoring.submissions.reading.text import Table
from nssbench.scoring.submissions.reading.vocabulary import BURN_IN, CHAIN_STARTS, WEIGHTS_SCALE

# Cobaya's own columns. Each of the last two comes once in total, and once for each part.
COBAYA_COLUMN = re.compile(r"(minuslogprior|chi2)(__.*)?")
# Both tools leave the burn-in to the reader, and suggest this share of each chain's rows.
USUAL_BURN_IN = 0.3
# No Metropolis step raises −ln(posterior) by so many nats, plus so many times its spread.
RESTART_NATS, RESTART_SPREADS = 30.0, 10.0


def with_chain_conventions(
    path: Path, table: Table, is_known: Callable[[str], bool]
) -> dict[str, np.ndarray]:
    """Names a text table's arrays. A chain of GetDist or Cobaya starts with weights and −ln(posterior)."""
    values, header, starts = table
    arrays = {"samples": values, CHAIN_STARTS: np.array(starts)}
    if header[:2] == ["weight", "minuslogpost"]:
        # This lets us check Cobaya's density, which is not ours if the chain was tempered.
        values[:, 1] *= -1
        names = ["skip" if COBAYA_COLUMN.fullmatch(name) else name for name in header[2:]]
        header = ["importance_weights", "log_density", *names]
    elif not header and (names_file := _beside(path, "paramnames")):
        names = [line.split()[0] for line in _text_of(names_file).splitlines() if line.strip()]
        if len(names) + 2 != values.shape[1]:
            raise UsageError(
                f"It has {values.shape[1]} columns, and {names_file} calls for {len(names) + 2}: the weight, "
                f"−ln(posterior) and {len(names)} parameters. Mend or remove that file."
            )
        # A star marks a derived parameter.
        names = ["skip" if name.endswith("*") and not is_known(name) else name.rstrip("*") for name in names]
        header = ["importance_weights", "skip", *names]
        arrays[CHAIN_STARTS] = np.union1d(starts, _restarts(values[:, 1]))
    else:
        return arrays | ({"names": np.array(header)} if header else {})
    burn_in = np.array(_burn_in(path, values[:, 0]))
    return arrays | {"names": np.array(header), WEIGHTS_SCALE: np.array("linear"), BURN_IN: burn_in}


def _burn_in(path: Path, weights: np.ndarray) -> float:
    """The share of each chain to leave out, or from 1 on the number of rows, as GetDist's `ignore_rows`."""
    if file := _beside(path, "properties.ini"):
        said = dict(re.findall(r"(?m)^\s*(\w+)\s*=\s*(\S+)", _text_of(file)))
        if said.get("burn_removed", "F")[0] in "Tt" or said.get("sampler", "mcmc").lower() != "mcmc":
            return 0.0
        if "ignore_rows" in said:
            if not re.fullmatch(r"\d+\.?\d*|\.\d+", said["ignore_rows"]):
                raise UsageError(f"ignore_rows in {file} is no share and no count. Mend or remove that file.")
            return float(said["ignore_rows"])
    elif file := _beside(path, "updated.yaml"):
        try:
            # This loader gives only text, lists and dicts, whatever Python objects the file names.
            said = yaml.load(_text_of(file), yaml.BaseLoader)
        except yaml.YAMLError as error:
            raise UsageError(f"{file} is no YAML ({first_line(error)}). Mend or remove that file.") from None
        if not re.fullmatch(r"0*\.?0*|null", str(_section(said, "post").get("skip", 0))):
            return 0.0
        if "mcmc" in _section(said, "sampler"):
            return USUAL_BURN_IN
    # A Markov chain's weights count its repeats. Those of a nested run, which has no burn-in, do not.
    return USUAL_BURN_IN if np.all(weights == np.round(weights)) else 0.0


def _restarts(minus_log_posterior: np.ndarray) -> np.ndarray:
    """The rows at which a new chain begins far from the posterior. GetDist's files have no header to say."""
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(minus_log_posterior, [0.1, 0.5])
        return 1 + np.flatnonzero(
            np.diff(minus_log_posterior) > RESTART_NATS + RESTART_SPREADS * (high - low)
        )


def _section(settings: Any, name: str) -> dict[str, Any]:
    section = settings.get(name) if isinstance(settings, dict) else None
    return section if isinstance(section, dict) else {}


def _beside(path: Path, ending: str) -> Path | None:
    """Both tools describe root.txt, root_1.txt and root.1.txt in files that are called root.ENDING."""
    roots = (path.stem, re.sub(r"[._]\d+$", "", path.stem)) if path.suffix == ".txt" else ()
    return next(filter(Path.is_file, (path.with_name(f"{root}.{ending}") for root in roots)), None)


def _text_of(path: Path) -> str:
    return path.read_text("utf-8-sig", "replace")
