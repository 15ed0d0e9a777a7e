"""Scores stored samples anew, as a fresh run of their model would be scored now."""

import functools
import math
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nssbench.config import catalog
from nssbench.config.catalog import Choice
from nssbench.config.user_code import explain
from nssbench.errors import UsageError
from nssbench.model.batching import Batching
from nssbench.model.scope import scope_of
from nssbench.result import Result
from nssbench.runners import probes
from nssbench.runners.environment import choose_devices
from nssbench.runners.inputs import first_change
from nssbench.runners.loading import label_of, load_once
from nssbench.runners.models import density_of, start_of
from nssbench.runners.named_targets import certified_once
from nssbench.runners.outdated import Request
from nssbench.runners.progress import Bar
from nssbench.runners.stamps import Stamper
from nssbench.scoring.analysis import analyse_again, floor_of
from nssbench.scoring.densities import Density
from nssbench.scoring.protocols import check_protocols
from nssbench.scoring.scorer import Scorer
from nssbench.store import runs as store
from nssbench.store.editions import OF_TARGET
from nssbench.store.fingerprint import digest, sampling_code_digest
from nssbench.store.records import Labels, RunRecord

# Stored energies are in float32, and may have been computed so. These are a share, and nats.
ENERGY_SHARE, ENERGY_NATS = 1e-5, 1e-3
RUN_AGAIN = "Repeat the command that made it, or give `nssbench score` its samples.npz if they do fit."


class OtherModel(UsageError):
    """Stored samples are not, or not surely, of the model that their target has now."""


class Outcome(NamedTuple):
    """The folders that were scored anew, and why each of those that could not be could not."""

    rescored: list[Path]
    faults: dict[Path, UsageError]


def rescore_each(requests: Sequence[Request], is_lazy: bool = False) -> Outcome:
    """Meets each request that it can. A run that cannot be scored anew is left as it was.

    Args:
        requests: In any order.
        is_lazy: Whether a run's model is checked only if its scores are out of date.
    """
    outcome, rescorers = Outcome([], {}), dict[str, _Rescorer]()
    for request in Bar(requests, "Checking scores", leave=False, disable=None, delay=2):
        target, record = request.target, request.run.record
        key = digest([target.name, target.settings, record.kind, record.precision, record.chunk_size])
        try:
            if not request.is_known_to_be_met:
                if key not in rescorers:
                    # Only the latest is kept, as each holds its target's data.
                    rescorers = {key: _Rescorer(target, record)}
                if rescorers[key].meet(request, is_lazy):
                    outcome.rescored.append(request.run.folder)
        except UsageError as error:
            outcome.faults[request.run.folder] = error
        except Exception as error:
            outcome.faults[request.run.folder] = UsageError(f"Scoring it raised {explain(error)}.")
    if is_lazy and outcome.rescored:
        print(f"Scored {len(outcome.rescored)} stored run(s) anew, with no new sampling.", file=sys.stderr)
    return outcome


class _Rescorer:
    """Scores the records that have one target, kind and precision. Each part is made when first needed."""

    def __init__(self, choice: Choice, like: RunRecord) -> None:
        self._choice, self._like, self._is_run = choice, like, like.kind == "run"
        self._loaded = load_once(choice)._replace(target=certified_once(choice))
        self._floor = functools.cache(lambda seed, *options: floor_of(self._scorer(*options), seed))

    def meet(self, request: Request, is_lazy: bool) -> bool:
        """Returns whether the run was scored anew."""
        run, choice = request.run, self._choice
        record, result = run.record, store.load_result(run.folder)
        costly = record.costly_metrics if request.costly_metrics is None else request.costly_metrics
        added = tuple(name for name in request.protocol if name not in record.protocol)
        protocol = tuple(sorted(record.protocol + added))
        label = label_of(choice, self._loaded.target) if record.target == choice.name else None
        names = {
            "labels": Labels(
                target=label or record.labels.target, sampler=request.sampler_label or record.labels.sampler
            ),
            "scoring_settings": catalog.given_scoring_settings(choice),
        }
        with self._loaded.inputs.watching() if choice.is_users else nullcontext():
            stamp = self._stamper.stamp(result)
            is_current = (stamp["scoring_digest"], costly) == (record.scoring_digest, record.costly_metrics)
            is_current &= probes.agree(record.scoring_probes, stamp["scoring_probes"], record.precision)
            is_current &= not added
            is_named = all(getattr(record, key) == value for key, value in names.items())
            if is_lazy and is_current and is_named:
                return False
            is_proven = self._check_model(record, result)
            if is_current:
                if not is_named:
                    store.save_scores(run, names)
                return False
            with self._scope():
                check_protocols(added, self._loaded.target)
            floor = self._score(record, result, costly, protocol, is_proven)
        truth = self._loaded.target.truth
        known = {
            "truth": truth and truth._asdict(),
            "floor": floor,
            "costly_metrics": costly,
            "protocol": protocol,
        }
        store.save_scores(run, names | stamp | known, result)
        return True

    def _check_model(self, record: RunRecord, result: Result) -> bool:
        """Returns whether the digests prove that the model is the same, and raises if they disprove it."""
        is_comparable = record.package_digest == sampling_code_digest()
        if not self._choice.is_users:
            return is_comparable and record.model_digest == self._model_digest
        if record.model_digest != self._model_digest:
            if is_comparable:
                raise OtherModel(f"Its prior, likelihood or data have changed. {RUN_AGAIN}")
            return False
        # Probing comes first, as it makes host code read what it needs at the run's samples.
        if record.probes and not probes.agree(
            record.probes, probes.probe(self._loaded.target, record.precision, result), record.precision
        ):
            raise OtherModel(f"Its likelihood has changed at its samples. {RUN_AGAIN}")
        of_target = {name: old for name, old in record.inputs.items() if name.startswith(OF_TARGET)}
        if change := first_change(of_target, self._loaded.inputs.digests()):
            raise OtherModel(f"Its likelihood has changed, with {change}. {RUN_AGAIN}")
        return True

    def _score(
        self,
        record: RunRecord,
        result: Result,
        costly: bool | None,
        protocol: tuple[str, ...],
        is_proven: bool,
    ) -> Any:
        """Scores the result in place, and returns its floor."""
        # A user may edit a model where the samples never went, but then not where the reference draws lie.
        names = [] if is_proven else ["energies", *["reference_energies"] * self._choice.is_users]
        stored = {name: result.arrays.pop(name, None) for name in names}
        if any(each is None for each in stored.values()):
            raise OtherModel(
                f"It is of another version, and holds no energies to know its model by. {RUN_AGAIN}"
            )
        if result.samples.shape[1] != len(self._density.names):
            raise OtherModel(f"Its samples have another number of parameters. {RUN_AGAIN}")
        options = (costly, sys.maxsize, protocol)
        if not self._is_run:
            options = (costly is not False, int(np.isfinite(result.log_weights).sum()), protocol)
        with self._scope():
            if math.isfinite(result.ess) or not self._is_run:
                analyse_again(result, self._scorer(*options), record)
            for name, old in stored.items():
                if not _are_close(result.arrays.get(name), old):
                    raise OtherModel(f"It is of another version, and its {name} are not today's. {RUN_AGAIN}")
            result.names = list(self._density.names)
            return {} if result.status == "failed" else self._floor(record.seed or 0, *options)

    def _scorer(self, costly: bool | None, num_rows: int, protocol: tuple[str, ...]) -> Scorer:
        return Scorer(self._loaded.target, self._density, costly, num_rows, protocol)

    def _scope(self) -> AbstractContextManager[None]:
        return scope_of(self._density.model) if self._is_run else nullcontext()

    @functools.cached_property
    def _density(self) -> Density:
        if not self._is_run:
            return density_of(self._loaded.target)
        batching = Batching(self._like.chunk_size, choose_devices(None, 1))
        start = start_of(self._loaded.target, self._like.precision, batching)
        return Density(start.model, tuple(start.names), is_brief=True)

    @functools.cached_property
    def _stamper(self) -> Stamper:
        precision = (self._is_run and self._like.precision) or self._density.precision
        return Stamper(self._loaded.target, self._choice, self._loaded.source_digest, precision)

    @functools.cached_property
    def _model_digest(self) -> str | None:
        if not self._is_run:
            return None if catalog.is_built_in("target", self._choice.name) else self._density.digest
        if not self._choice.is_users:
            return digest(self._choice.factory)
        return probes.model_digest(self._loaded, self._like.precision)


def _are_close(found: np.ndarray | None, stored: Any) -> bool:
    is_alike = found is not None and found.shape == stored.shape
    return is_alike and np.allclose(found, stored, ENERGY_SHARE, ENERGY_NATS)  # type: ignore[arg-type]
