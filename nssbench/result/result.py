"""What a run returns."""

import html
import os
import pkgutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from nssbench.errors import UsageError
from nssbench.result.conversions import (
    distinct,
    equally_weighted_chains,
    require,
    to_arviz,
    to_nested_samples,
    to_weighted_samples,
)
from nssbench.result.periodic import with_copies
from nssbench.result.posterior import Posterior

if TYPE_CHECKING:
    from nssbench.metrics.evidence import NestedRun

Status = Literal["ok", "budget", "failed"]
# Such a field is None only for samples that came from elsewhere without it. Our samplers always fill it.
MaybeNone = Any
# A combined result keeps the modes that it was pooled by: each row's label, and each mode's own figures.
MODE, MODE_ERROR, MODE_MEDIANS = "mode", "mode_log_z_error", "mode_medians"
# A sampler that finds a symmetry gives the order of its group, and the samples folded into one copy.
COPIES, ONE_COPY, GROUP_ERROR = "copies", "one_copy", "group_error"
MODE_COLUMNS = ("log_z", "log_z_error", "weight", "copies")


@dataclass
class Seconds:
    """Wall-clock times, each taken with the device synchronised.

    Attributes:
        compile: Tracing and compiling.
        sampling: All the sampler's work, with every likelihood call.
        analysis: The weights, the checks and the metrics.
    """

    compile: float | MaybeNone = 0.0
    sampling: float | MaybeNone = 0.0
    analysis: float = 0.0


@dataclass
class Result:
    """Weighted posterior samples, the evidence, and what they cost.

    Attributes:
        samples: One row a sample, in the prior's own coordinates; `names` labels the columns.
        log_weights: Normalised, so that their exponentials sum to 1.
        ess: The effective sample size.
        log_z: The log evidence, or None where the sampler gives none. So too `log_z_error`.
        status: "ok", "budget" (stopped early; the result is partial) or "failed".
        warnings: Why the result may be wrong. Each is a string with a `code`.
        likelihood_evals: The points at which the likelihood was evaluated, with or without its gradient.
        gradient_evals: Those at which the gradient was taken too.
        seconds: The times of compiling, sampling and analysis.
        metrics: Each score that the target has the means for.
        diagnostics: The sampler's own counters and figures.
        arrays: Further arrays. A derived quantity is under "derived/NAME", with one row a sample.
        settings: The sampler's settings, with every default filled in.
        environment: The device, cores, precision and package versions.
        log_likelihood: ln L at each row of `samples`. It is None for scored samples, and for a sampler of
            your own on a likelihood that runs on the host, unless `costly_metrics` allows the calls.
        density_digest: Equal for results of one prior and likelihood, with the same data and precision.
        origin: What was asked for, such as the `target`, `sampler` and `seed`, under a stored run's keys.
    """

    samples: np.ndarray = field(repr=False)
    log_weights: np.ndarray = field(repr=False)
    ess: float
    log_z: float | None = None
    log_z_error: float | None = None
    status: Status = "ok"
    warnings: list[str] = field(default_factory=list)
    likelihood_evals: int | MaybeNone = 0
    gradient_evals: int | MaybeNone = 0
    seconds: Seconds = field(default_factory=Seconds)
    metrics: dict[str, float] = field(default_factory=dict)
    names: list[str] = field(default_factory=list, repr=False)
    diagnostics: dict[str, Any] = field(default_factory=dict, repr=False)
    arrays: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    environment: dict[str, Any] = field(default_factory=dict, repr=False)
    log_likelihood: np.ndarray | MaybeNone = field(default=None, repr=False)
    density_digest: str | None = field(default=None, repr=False)
    origin: dict[str, Any] = field(default_factory=dict, repr=False)

    def summary(self) -> Any:
        """Returns a DataFrame with a row for each parameter and derived quantity.

        Its columns are the weighted `mean`, `std`, and the quantiles `2.5%`, `16%`, `50%`, `84%` and `97.5%`.
        A periodic parameter is read on the turn that keeps its peak whole, so a quantile may pass a bound.
        """
        posterior = self._unwrapped()
        return require("pandas").DataFrame(posterior.summary(), posterior.names)

    def draws(self, num_draws: int | None = None, seed: int = 0) -> Any:
        """Returns a DataFrame of equally weighted draws of the parameters and the derived quantities.

        Args:
            num_draws: By default, Kish's effective number of the samples. More than that repeat many rows.
            seed: Fixes which samples are drawn.
        """
        posterior = self._parameters().with_columns(self._derived())
        return require("pandas").DataFrame(posterior.draws(num_draws, seed), columns=posterior.names)

    def modes(self) -> Any:
        """Returns a DataFrame with a row for each separated peak of the posterior, the heaviest first.

        Its columns are the mode's own evidence `log_z` and its `log_z_error`, which are NaN if the run has
        none; its posterior `weight`; its number of `copies`; and the median of each parameter within it. The
        modes are found from the samples, with no likelihood call. Where the sampler has found a symmetry, a
        row has the evidence and weight of all the copies, and the medians of one.
        """
        from nssbench.result.modes.partition import Partition, centres, errors_of_groups

        posterior, labels = self._one_copy(), self.mode_labels()
        log_z, error = np.array([self.log_z, self.log_z_error], float)
        modes = Partition.of(labels, posterior.weights, self.ess, error)
        errors = self.arrays.get(MODE_ERROR, np.sqrt(error**2 + modes.log_share_variances()))
        if GROUP_ERROR in self.arrays:
            errors = errors_of_groups(labels, posterior.weights, self.ess, error, self.arrays[GROUP_ERROR])
        columns = log_z + np.log(modes.shares), errors, modes.shares, self.diagnostics.get(COPIES, 1)
        figures = dict(zip(MODE_COLUMNS, columns, strict=True))
        names = distinct(posterior.names, MODE_COLUMNS)
        medians = self.arrays.get(MODE_MEDIANS, centres(posterior, labels, self._turns()))
        figures |= {names[column]: medians[:, column] for column in self._written_order()}
        return require("pandas").DataFrame(figures).rename_axis("mode")

    def mode_labels(self) -> np.ndarray:
        """Returns, for each row of `samples`, the row of `modes()` that it belongs to."""
        from nssbench.result.modes.search import find_modes, unrolled

        if MODE in self.arrays:
            return self.arrays[MODE]
        posterior = self._one_copy()
        return find_modes(unrolled(posterior.values, self._turns()), posterior.weights, self._levels())

    def reweighted(self, prior: Any) -> "Result":
        """Returns the result under another prior, with new weights, ln Z and error, at no likelihood call.

        It has the warning `uneven_weights` if too few samples suit the new prior, and `wider_prior` if that
        has mass where the old one has none.

        Args:
            prior: For all the parameters, in any form that a Target takes.

        Raises:
            UsageError: The samples cannot stand for the new posterior, as when it runs into a bound of the
                old prior, or one of the priors has no density.
        """
        # Priors and stored runs are layers above this one, so this and `save` look their work up by name.
        return pkgutil.resolve_name("nssbench.runners.reweighting:reweighted")(self, prior)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Stores the result as `nssbench run` does, for `load_result`, `nssbench table` and `report`.

        Another result in the folder is moved aside, and no file of yours is replaced.

        Raises:
            UsageError: The folder cannot be written in.
        """
        pkgutil.resolve_name("nssbench.store.saving:save_result")(self, folder)

    def plot_corner(
        self,
        names: Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        truths: Mapping[str, Any] | None = None,
        log: Collection[str] = (),
    ) -> Any:
        """Returns a matplotlib Figure of the marginals, with the regions that hold 68% and 95% of each pair.

        The arguments are those of `nssbench.plot_corner`, which draws several results in one figure.
        """
        from nssbench.result.corner import Layer, corner_figure

        return corner_figure({"": Layer(*self._for_corner())}, names, labels, truths, log)

    def nested_run(self) -> "NestedRun":
        """Returns the deaths and births of a nested run, for `merge` and `evidence` in `metrics.evidence`.

        Raises:
            UsageError: The result's ln Z and samples are not those of a nested run.
        """
        if not (run := self._own_nested_run()):
            raise UsageError(
                "This result's ln Z and samples come from no nested run, so it has no deaths and births that "
                "would give them. Read log_z and to_pandas(), or use a nested sampler such as nss."
            )
        return run

    def to_pandas(self) -> Any:
        """Returns a DataFrame of the samples, with a column for each parameter and one for `log_weight`.

        The rows are weighted, which pandas' own `mean` and `describe` ignore: use `summary` or `draws`.
        """
        names = distinct(self._column_names(), ["log_weight"])
        return (
            require("pandas")
            .DataFrame(self.samples, columns=names, copy=True)
            .assign(log_weight=self.log_weights)
        )

    def to_arviz(self, num_draws: int | None = None, seed: int = 0) -> Any:
        """Returns ArviZ data whose `posterior` group has the parameters and the derived quantities.

        Markov chains, such as those of `nuts` and `nss_plus`, stay chains. ArviZ knows no weights, so other
        samples become one chain of `draws`. A `/` in a name becomes a `.`, as ArviZ refuses it.

        Args:
            num_draws: Asks for that one chain, with this length, whatever the sampler.
            seed: Fixes which samples are drawn.
        """
        posterior, size = self._unwrapped(), len(self.samples)
        side_by_side = self.diagnostics.get("num_chains")
        if num_draws is None and side_by_side and size % side_by_side == 0:
            chains = equally_weighted_chains(posterior, side_by_side, seed)
        elif num_draws is None and np.all(self.log_weights == self.log_weights[0]):
            in_turn = self.settings.get("num_chains") or 1
            chains = np.stack(np.split(posterior.values, 1 if size % in_turn else in_turn))
        else:
            chains = posterior.draws(num_draws, seed)[None]
        return to_arviz(chains, posterior.names)

    def to_anesthetic(self) -> Any:
        """Returns anesthetic's `NestedSamples` if there is a `nested_run`, and else its weighted `Samples`.

        Either has the result's own samples, and a `logZ()` that gives the result's ln Z if it has one.
        """
        posterior = self._parameters().unwrapped(self._turns())
        if run := self._own_nested_run():
            return to_nested_samples(posterior.values, posterior.names, run)
        return to_weighted_samples(posterior, self.log_z, self.log_z_error)

    def _repr_html_(self) -> str:
        """What a notebook shows: the evidence, the costs, the warnings and the `summary`."""
        facts = [f"status {self.status}", f"ESS {self.ess:,.0f}"]
        if self.log_z is not None:
            error = self.log_z_error or np.nan
            digits = int(np.clip(1 - np.floor(np.log10(error)), 1, 6)) if 0 < error < np.inf else 2
            stated = "" if self.log_z_error is None else f" ± {self.log_z_error:.{digits}f}"
            facts.insert(0, f"<b>ln Z = {self.log_z:.{digits}f}{stated}</b>")
        if self.likelihood_evals is not None:
            facts.append(f"{self.likelihood_evals:,} likelihood calls")
        if self.seconds.sampling is not None:
            facts.append(f"{self.seconds.sampling:,.1f} s of sampling")
        parts = [f"<p>{' · '.join(facts)}</p>"]
        if search := self.diagnostics.get("search"):
            parts.append(f"<p>Search: {html.escape(str(search))}.</p>")
        parts += [f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in self.warnings]
        if len(self.samples) and np.isfinite(np.max(self.log_weights)):
            parts.append(self.summary().to_html(max_rows=20, float_format="{:.5g}".format))
        return f"<div>{''.join(parts)}</div>"

    def _column_names(self) -> list[str]:
        return self.names or [f"x{column}" for column in range(self.samples.shape[1])]

    def _parameters(self) -> Posterior:
        if not len(self.samples) or not np.isfinite(np.max(self.log_weights)):
            raise UsageError("This result has no samples with a usable weight. Its warnings say why.")
        return Posterior(self._column_names(), self.samples, self.log_weights)

    def _one_copy(self) -> Posterior:
        """The parameters, with each row folded into one copy if the sampler has found a symmetry."""
        return self._parameters()._replace(values=self.arrays.get(ONE_COPY, self.samples))

    def _levels(self) -> np.ndarray:
        """The posterior's log density at each row, as far as it is known."""
        if self.log_likelihood is None:
            return np.zeros(len(self.samples))
        return self.log_likelihood + self.arrays.get("log_prior", 0)

    def _derived(self) -> dict[str, np.ndarray]:
        return {
            name.removeprefix("derived/"): rows
            for name, rows in self.arrays.items()
            if name.startswith("derived/")
        }

    def _turns(self) -> np.ndarray | None:
        return self.arrays.get("periodic_bounds")

    def _written_order(self) -> np.ndarray:
        return self.arrays.get("column_order", np.arange(self.samples.shape[1]))

    def _arrays_by_row(self) -> dict[str, np.ndarray]:
        """Those that hold a function of each sample, which stays true whatever the weights."""
        return {
            name: rows for name, rows in self.arrays.items() if name.startswith(("derived/", "log_prior"))
        }

    def _arrays_of_prior(self) -> dict[str, np.ndarray]:
        names = ("periodic_bounds", "prior_bounds", "column_order")
        return {name: self.arrays[name] for name in names if name in self.arrays}

    def _origin_of_target(self) -> dict[str, Any]:
        keys = ("target", "target_settings", "is_users_target", "model_digest", "truth", "truth_digest")
        label = self.origin.get("labels", {}).get("target")
        return {key: self.origin[key] for key in keys if key in self.origin} | {"labels": {"target": label}}

    def _for_corner(self) -> tuple[Posterior, np.ndarray]:
        """The parameters in their written order and the derived quantities, with their periodic bounds."""
        posterior, turns = self._parameters().with_columns(self._derived()), self._turns()
        turns = with_copies(posterior.values, np.zeros((2, 0)) if turns is None else turns)
        order = [*self._written_order(), *range(self.samples.shape[1], len(posterior.names))]
        names = [posterior.names[column] for column in order]
        return Posterior(names, posterior.values[:, order], self.log_weights), turns[:, order]

    def _unwrapped(self) -> Posterior:
        return self._parameters().with_columns(self._derived()).unwrapped(self._turns())

    def _own_nested_run(self) -> "NestedRun | None":
        """The stored nested run, if its points are the samples and it gives the result's ln Z."""
        from nssbench.metrics.evidence import NestedRun, quadrature

        arrays = self.arrays
        # Release 0.2.0 stored births for a tempered run too, which were laid out afterwards.
        is_other = "nested_samples" in arrays or self.diagnostics.get("first_stage") == "tempered"
        if is_other or not {"log_likelihood", "log_likelihood_birth", "num_initial"} <= arrays.keys():
            return None
        run = NestedRun(arrays["log_likelihood"], arrays["log_likelihood_birth"], int(arrays["num_initial"]))
        if self.log_z is None or np.isclose(quadrature(run)[0], self.log_z, 1e-6, self.log_z_error or 0):
            return run
        return None
