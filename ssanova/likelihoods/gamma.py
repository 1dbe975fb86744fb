"""Positive outcomes with a constant coefficient of variation."""

from typing import Any

import numpy as np
from scipy import special

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import LEAST_LOG_MEAN, Likelihood, RowDerivatives
from ssanova.likelihoods.links import LOG


class Gamma(Likelihood):
    distribution, statsmodels, positive, has_density = "gamma", "Gamma", True, True
    names = {"gamma": {"link": LOG, "shape": 2.0}}

    @property
    def fixed_weights(self) -> bool:
        return self.link == LOG

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) / mu - np.log(y / mu)

    def derivatives(self, y: Array, eta: Array) -> RowDerivatives:
        if not self.fixed_weights:
            return super().derivatives(y, eta)
        with np.errstate(all="ignore"):
            mu = np.exp(np.maximum(eta, LEAST_LOG_MEAN))
            ratio, ones = y / mu, np.ones_like(eta)
            return RowDerivatives(mu, ratio - 1 - np.log(ratio), ratio - 1, ones, 0 * ones, ratio)

    def normaliser(self, precision: Array) -> tuple[Array, Array, Array]:
        log = np.log(precision)
        value = special.gammaln(precision) + precision * (1 - log)
        slope = precision * (log - special.digamma(precision))
        return value, slope, precision * (precision * special.zeta(2, precision) - 1)

    def outcome_distribution(self, stats: Any, mean: Array, scale: float, weight: Any) -> Any:
        return stats.gamma(weight / scale, scale=mean * scale / weight)
