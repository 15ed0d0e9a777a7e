"""Builds the GP targets: the paper's two, and one for any series."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, get_args

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike
from pydantic import Field, PositiveInt

from nssbench.errors import UsageError, unknown_name
from nssbench.targets.gp import toeplitz
from nssbench.targets.gp.kernel import is_well_conditioned
from nssbench.targets.gp.prediction import assess
from nssbench.targets.gp.prior import SIZES, NoisePrior, Point, hyperparameter_prior, hyperparameters_at
from nssbench.targets.gp.series import Standardise, prepare_series
from nssbench.targets.one_point import of_one_point
from nssbench.targets.stored import stored_table, stored_truth
from nssbench.targets.target import Target

Form = Literal["auto", "gpjax"]
Fraction = Annotated[float, Field(gt=0, lt=1)]


def gp_regression(
    times: ArrayLike,
    values: ArrayLike,
    *,
    name: str = "gp_regression",
    train_fraction: float = 0.7,
    noise_prior: NoisePrior = "log_sd",
    standardise_on: Standardise = "whole",
    form: Form = "auto",
) -> Target:
    """Builds the posterior over the 12 hyperparameters of a constant + linear + spectral mixture kernel.

    Args:
        times: In increasing order, with any spacing.
        values: One for each time.
        name: The target's name.
        train_fraction: The first share of the series enters the likelihood; the rest scores predictions.
        noise_prior: Which logarithm of the noise is N(0, 1). The paper ran `log_sd`, and its text says
            `log_variance`.
        standardise_on: Where the means and sds come from. The paper ran `whole`; `train` keeps the test
            part unseen.
        form: `auto` takes the fast Toeplitz form where the training times are evenly spaced, and GPJax's
            elsewhere. `gpjax` always takes GPJax's.

    Returns:
        A float64 target with no truth, whose `assess` scores predictions of the test part.
    """
    _check_choice("noise_prior", noise_prior, NoisePrior)
    _check_choice("standardise_on", standardise_on, Standardise)
    _check_choice("form", form, Form)
    series = prepare_series(times, values, train_fraction, standardise_on)

    if form == "auto" and series.is_evenly_spaced:
        evaluate = toeplitz.log_likelihood
    else:
        from nssbench.targets.gp import definition

        evaluate = definition.log_likelihood

    def log_likelihood(point: Point) -> jax.Array:
        hyper = hyperparameters_at(point, noise_prior)
        value = evaluate(hyper, *series.train)
        return jnp.where(is_well_conditioned(hyper) & jnp.isfinite(value), value, jnp.nan)

    return Target(
        prior=hyperparameter_prior(series.nyquist_frequency),
        log_likelihood=of_one_point(log_likelihood, SIZES),
        name=name,
        assess=partial(assess, series=series, noise_prior=noise_prior),
        parameters=dict(zip(("train_times", "train_values"), series.train, strict=True)),
        precision="float64",
    )


def _stored_series(
    table_name: str,
    column: str,
    usual_months: int,
    *,
    num_months: PositiveInt,
    train_fraction: Fraction,
    noise_prior: NoisePrior,
    standardise_on: Standardise,
    form: Form,
) -> Target:
    """The first months of a stored table, with times in years. A month is exactly 1/12 of a year.

    The true ln Z is known only for the default settings.
    """
    table = stored_table(table_name)
    if num_months > len(table):
        raise UsageError(f"num_months is {num_months}, but '{table_name}' has {len(table)}: ask for fewer.")
    months_since_1970 = table["month"][:num_months].astype("datetime64[M]").astype(int)
    target = gp_regression(
        1970 + months_since_1970 / 12,
        table[column][:num_months],
        name=f"gp_{table_name}",
        train_fraction=train_fraction,
        noise_prior=noise_prior,
        standardise_on=standardise_on,
        form=form,
    )
    is_usual = (num_months, train_fraction, noise_prior, standardise_on) == (
        usual_months,
        0.7,
        "log_sd",
        "whole",
    )
    return replace(target, truth=stored_truth(f"gp_{table_name}")) if is_usual else target


gp_airline = partial(_stored_series, "airline", "passengers", 144)
"""Thousands of airline passengers a month, from 1949."""

gp_mauna_loa = partial(_stored_series, "mauna_loa", "co2", 552)
"""Monthly CO₂ in ppm at Mauna Loa, from March 1958."""


def _check_choice(setting: str, value: str, choices: Any) -> None:
    if value not in get_args(choices):
        raise unknown_name(setting, value, get_args(choices))
