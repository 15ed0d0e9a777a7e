"""The weights of a result's modes, with their errors, and the table of the modes."""

from typing import NamedTuple, Self

import numpy as np

from nssbench.metrics.weights import kish_ess
from nssbench.result.periodic import on_turns
from nssbench.result.posterior import Posterior

# Each resampling moves a population's shares between separated modes, as it moves ln Z. In a nested run the
# variance of that drift is twice that of ln Z, for each unit of the whole population over the mode's.
DRIFT = 2.0


class Partition(NamedTuple):
    """How one result's weight falls among some modes.

    Attributes:
        shares: Each mode's weight. They sum to 1.
        variances: The relative variance of each mode's mass, apart from an error that all modes share.
        counts: Each mode's effective number of samples.
    """

    shares: np.ndarray
    variances: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, weights: np.ndarray, ess: float, error: float, size: int = 0) -> Self:
        """Weighs the modes of a result, which may have no sample in some of them.

        Args:
            labels: The mode of each sample.
            weights: Those of the samples, which sum to 1.
            ess: The result's own, which allows for the correlation of its samples.
            error: That of its ln Z.
            size: The least number of modes.
        """
        shares, squares = (np.bincount(labels, each, size) for each in (weights, weights**2))
        counts = np.divide(shares**2, squares, out=np.zeros_like(shares), where=squares > 0)
        repeats = correlation(weights, ess)
        variance = repeats + DRIFT * error**2 * counts.sum()
        return cls(shares, variance / np.maximum(counts, 1), counts / repeats)

    def variance_of_mean(self, values: np.ndarray) -> float:
        """Returns the variance of the posterior mean of a quantity that has one value in each mode."""
        return float(np.sum((self.shares * (values - self.shares @ values)) ** 2 * self.variances))

    def log_share_variances(self) -> np.ndarray:
        """Returns the variance of the logarithm of each share."""
        terms = self.shares**2 * self.variances
        return (1 - self.shares) ** 2 * self.variances + terms.sum() - terms


def errors_of_groups(
    labels: np.ndarray, weights: np.ndarray, ess: float, error: float, group_errors: np.ndarray
) -> np.ndarray:
    """Returns the error of each mode's ln Z, where the sampler has weighed groups of its samples apart.

    Only a group that spans several modes falls among them at random. What the groups' errors leave of the
    result's own is common to all modes.

    Args:
        labels, weights, ess, error: As for `Partition.of`.
        group_errors: The relative error of the mass of each sample's group. It also tells them apart.
    """
    errors, groups = np.unique(group_errors, return_inverse=True)
    parts = np.zeros((labels.max() + 1, len(errors)))
    np.add.at(parts, (labels, groups), weights)
    masses, squares = parts.sum(axis=0), np.bincount(groups, weights**2)
    splits = parts * (masses - parts) / masses**2 @ squares * correlation(weights, ess)
    common = max(error**2 - np.sum((masses * errors) ** 2), 0)
    return np.sqrt(common + (parts**2 @ errors**2 + splits) / parts.sum(axis=1) ** 2)


def correlation(weights: np.ndarray, ess: float) -> float:
    """Returns how many of a result's samples count as one independent sample: 1 if its ESS is Kish's."""
    with np.errstate(divide="ignore"):
        return float(np.fmax(kish_ess(np.log(weights)) / ess, 1))


def centres(posterior: Posterior, labels: np.ndarray, periodic_bounds: np.ndarray | None) -> np.ndarray:
    """Returns each mode's weighted medians. That of a periodic column lies within its prior's bounds."""
    modes = (posterior.take(labels == label) for label in range(labels.max() + 1))
    medians = np.vstack([mode.unwrapped(periodic_bounds).quantiles([0.5]) for mode in modes])
    return medians if periodic_bounds is None else on_turns(medians, periodic_bounds)
