"""Positive outcomes whose variance is the cube of their mean."""

from typing import Any

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import LOG


class InverseGaussian(Likelihood):
    distribution, statsmodels, positive = "inverse_gaussian", "InverseGaussian", True
    has_density = True
    names = {"inverse_gaussian": {"link": LOG, "shape": 3.0}}

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2 / (2 * y * mu**2)

    def outcome_distribution(self, stats: Any, mean: Array, scale: float, weight: Any) -> Any:
        return stats.invgauss(mean * scale / weight, scale=weight / scale)
