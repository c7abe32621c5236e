"""Forecast errors: their distributions, whom they reach, and how reserves answer them. No network model is used."""

from netsim.uncertainty.distributions import DISTRIBUTIONS, Distribution, Empirical, Gaussian, Versatile
from netsim.uncertainty.errors import LOAD, SOURCES, Uncertainty, relative_errors
from netsim.uncertainty.exposure import CERTAIN, Exposure, ReservePolicy

__all__ = [
    "CERTAIN",
    "DISTRIBUTIONS",
    "LOAD",
    "SOURCES",
    "Distribution",
    "Empirical",
    "Exposure",
    "Gaussian",
    "ReservePolicy",
    "Uncertainty",
    "Versatile",
    "relative_errors",
]
