"""Gaussian-process regression of a time series, with the kernel's hyperparameters as the unknowns."""

from nssbench.targets.gp.factories import gp_airline, gp_mauna_loa, gp_regression

__all__ = ["gp_airline", "gp_mauna_loa", "gp_regression"]
