"""Counts whose variance is their mean, or a multiple of it."""

from typing import Any

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import LOG


class Poisson(Likelihood):
    distribution, statsmodels, discrete, counts = "poisson", "Poisson", True, True
    names = {
        "poisson": {"link": LOG, "shape": 1.0},
        "quasipoisson": {"link": LOG, "shape": 1.0, "quasi": True},
    }

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return y * np.log(np.maximum(y / mu, TINY)) - (y - mu)

    def saturated_loss(self, y: Array) -> Array | None:
        return None if self.quasi else y * (1 - np.log(np.maximum(y, TINY)))

    def outcome_distribution(self, stats: Any, mean: Array, scale: float, weight: Any) -> Any:
        return stats.poisson(mean * weight)
