"""Normal outcomes."""

from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import IDENTITY


class Gaussian(Likelihood):
    distribution, statsmodels = "gaussian", "Gaussian"
    names = {"gaussian": {"link": IDENTITY}}
    has_density, has_units, is_bounded = True, True, False

    @property
    def quadratic(self) -> bool:
        return self.link == IDENTITY

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2 / 2

    def variance(self, mu: Array) -> tuple[Array, Array]:
        return np.ones(1), np.zeros(1)

    def valid_mean(self, mu: Array) -> Array:
        return mu

    def size(self, mean: float, mean_square: float) -> float:
        return mean_square

    def refusal(self, y: Array) -> tuple[Array, str]:
        return np.zeros(0, dtype=bool), ""

    def outcome_distribution(self, stats: Any, mean: Array, scale: float, weight: Any) -> Any:
        return stats.norm(mean, np.sqrt(scale / weight))
