"""A NumPyro model function as a prior over its latent sites, and a likelihood from its observed ones."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, MaskedDistribution
from numpyro.primitives import Messenger

from nssbench.errors import MissingPackage, UsageError, first_line
from nssbench.model.priors.reading import law_of, name_of
from nssbench.model.priors.walking import PriorProgram, Visit, describe, walk

Site = dict[str, Any]


class NumPyroModel(PriorProgram):
    """A model function with its arguments. A point is a dict of the values of its continuous latent sites.

    Attributes:
        deterministic: The names of the deterministic sites that depend on no discrete one.

    Raises:
        UsageError: The model has a site or a plate that has no evidence, or that cannot be sampled.
    """

    # Data may enter any site's distribution, and new data must not change the code.
    min_data = 0

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
        if not callable(model):
            raise UsageError(f"from_numpyro got a {type(model).__name__}. Give it the model function.")
        self._function = lambda: model(*args, **kwargs)
        self.precision = jnp.result_type(float).name
        self._discrete: list[str] = []
        try:
            jax.eval_shape(self._inspect, jax.ShapeDtypeStruct((), jnp.result_type(float)))
        except UsageError:
            raise
        except Exception as error:
            raise UsageError(
                f"The NumPyro model raised {first_line(error)}. Give from_numpyro the arguments that you "
                "would give MCMC.run, without the random key."
            ) from error

    def walk(self, visit: Visit) -> dict[str, Array]:
        return self._trace(lambda name, distribution: walk(distribution, visit, name))[0]

    def log_likelihood(self, point: Mapping[str, Array]) -> Array:
        """The log density of the observed sites and the factors, with discrete sites summed out."""
        _, sites = self._trace(lambda name, distribution: point[name])
        total = self._enumerated(point, sites)[0] if self._discrete else jnp.zeros(())
        for name, site in sites.items():
            if site["type"] == "sample" and site["is_observed"] and not self._discrete:
                total += jnp.sum(_scale(site) * site["fn"].log_prob(site["value"]))
            elif name in point and site["scale"] is not None:
                # The prior holds the density itself, and the likelihood the rest of its power.
                total += jnp.sum((site["scale"] - 1) * site["fn"].log_prob(site["value"]))
        return total

    def derived(self, point: Mapping[str, Array]) -> dict[str, Array]:
        """The values of the deterministic sites."""
        _, sites = self._trace(lambda name, distribution: point[name])
        return {name: sites[name]["value"] for name in self.deterministic}

    def _trace(self, value_of: Visit, choice: Any = 0) -> tuple[dict[str, Array], dict[str, Site]]:
        """Runs the model, and returns the point and all sites. The discrete sites' values follow `choice`."""
        point = {}

        def supply(site: Site) -> None:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise UsageError(
                    f"The plate {site['name']!r} subsamples its data, which makes the likelihood random. "
                    "Leave subsample_size out."
                )
            if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
                return
            distribution = site["fn"].expand_by(site["kwargs"].get("sample_shape") or ())
            if _is_discrete(site):
                site["value"] = jnp.asarray(distribution.enumerate_support())[choice]
            else:
                site["value"] = point[site["name"]] = value_of(site["name"], distribution)

        with handlers.seed(rng_seed=choice), handlers.trace() as sites, _AtEachSite(supply):
            self._function()
        return point, sites

    def _enumerated(
        self, point: Mapping[str, Array], sites: dict[str, Site]
    ) -> tuple[Array, dict[str, Site]]:
        """The likelihood by NumPyro's own enumeration, and the sites with its added axes."""
        try:
            from numpyro.contrib import funsor
        except ImportError:
            raise MissingPackage(
                f"NumPyro needs funsor to sum out the discrete site {self._discrete[0]!r}. "
                "Install it with pip install funsor."
            ) from None

        summed = {}

        def leave_to_prior(site: Site) -> None:
            if site["type"] == "sample":
                summed[site["name"]] = site
            if site["type"] == "sample" and site["name"] in point:
                site["fn"] = site["fn"].mask(False)
            elif site["type"] == "sample" and site["name"] in self._discrete:
                site["fn"] = _unmasked(site["fn"])

        def model() -> None:
            with handlers.seed(rng_seed=0), _AtEachSite(leave_to_prior):
                self._function()

        frames = [frame for site in sites.values() for frame in site.get("cond_indep_stack", ())]
        first_free = min((frame.dim for frame in frames if frame.dim is not None), default=0) - 1
        total, _ = funsor.log_density(funsor.enum(funsor.config_enumerate(model), first_free), (), {}, point)
        return total, summed

    def _inspect(self, zero: Array) -> None:
        """Finds the discrete and the deterministic sites, and refuses what cannot be sampled."""

        def visit(name: str, distribution: Any) -> Array:
            law = law_of(distribution)
            return law.value(jnp.broadcast_to(zero, law.shape))

        point, sites = self._trace(lambda name, distribution: walk(distribution, visit, name))
        for name, site in sites.items():
            if site["type"] == "sample" and not site["is_observed"] and name not in point:
                if _is_discrete(site):
                    self._discrete.append(name)
                elif site.get("_control_flow_done"):
                    raise UsageError(
                        f"The latent site {name!r} is inside scan or cond, where its prior cannot be read. "
                        "Sample its noise in a plate beforehand, and pass that in."
                    )
        if not point:
            raise UsageError(
                "The NumPyro model has no continuous latent site, so there is nothing to sample."
            )
        for name, site in sites.items() if self._discrete else ():
            if site["type"] == "sample" and name not in point:
                _check_plates(site)
        summed = self._enumerated(point, sites)[1] if self._discrete else sites
        for name in point:
            if summed[name]["fn"].shape() != sites[name]["fn"].shape():
                raise UsageError(
                    f"{describe(name, name_of(sites[name]['fn']))} depends on a discrete site, which then "
                    "cannot be summed out. Give it a mixture distribution, such as MixtureSameFamily."
                )
        self.deterministic = [
            name
            for name, site in sites.items()
            if site["type"] == "deterministic" and not (self._discrete and self._follows_choice(name, point))
        ]

    def _follows_choice(self, name: str, point: Mapping[str, Array]) -> bool:
        """Whether a site's value depends on a discrete site. `vmap` finds that it is then batched."""

        def value(choice: Array) -> Array:
            return self._trace(lambda name, distribution: point[name], choice)[1][name]["value"]

        try:
            jax.vmap(value, out_axes=None)(jnp.zeros(2, int))
        except ValueError:
            return True
        return False


class _AtEachSite(Messenger):
    """Calls a function on each site, after the model's own handlers have."""

    def __init__(self, function: Callable[[Site], None]) -> None:
        self.process_message = function  # type: ignore[assignment]
        super().__init__()


def _is_discrete(site: Site) -> bool:
    """Whether a latent site is discrete. One that NumPyro cannot enumerate is refused."""
    distribution = site["fn"]
    if distribution.support.is_discrete and not distribution.has_enumerate_support:
        raise UsageError(
            f"{describe(site['name'], name_of(distribution))} is discrete, and NumPyro cannot enumerate it. "
            "Give it a finite range, as a Categorical, or sum it out in a numpyro.factor."
        )
    return distribution.support.is_discrete


def _unmasked(distribution: Any) -> Any:
    """The distribution without any array's mask, under which an entry would sum to its number of values."""
    if isinstance(distribution, ExpandedDistribution):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    if isinstance(distribution, MaskedDistribution) and not isinstance(distribution._mask, bool):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    return distribution


def _check_plates(site: Site) -> None:
    """Enumeration would take an axis that has no plate for one of its own."""
    distribution, plates = site["fn"], {frame.dim for frame in site["cond_indep_stack"]}
    own_shape = np.shape(site["value"])[: np.ndim(site["value"]) - distribution.event_dim]
    # The first axis of a site inside `scan` is time.
    shape = np.broadcast_shapes(distribution.batch_shape, own_shape)[bool(site.get("_control_flow_done")) :]
    if any(size > 1 and axis not in plates for axis, size in enumerate(shape, -len(shape))):
        raise UsageError(
            f"The site {site['name']!r} has an axis with no plate, so the discrete sites cannot be summed "
            "out. Put it in a numpyro.plate, or call .to_event() on its distribution."
        )


def _scale(site: Site) -> Any:
    return 1 if site["scale"] is None else site["scale"]
