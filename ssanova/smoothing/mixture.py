"""A fit averaged over the smoothing parameters, and the prior that it is averaged under."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.seams import saved
from ssanova.smoothing.problem import Fit

_INTERACTION = 0.5  # the prior scale of an interaction's amplitude; tuned, as `Prior`'s values are
_NOISE_SHARE = 0.5  # where eta has units, an amplitude of 1 is this many residual deviations; tuned


class Prior(NamedTuple):
    """``p(a) = a^(spike - 1) (1 + a^2)^(-(spike + 1) / 2)``, for a subspace's amplitude a.

    Like the horseshoe, it has a spike at zero for absent terms, and a Cauchy tail for large ones.
    The amplitude is the prior root mean square of eta over a scale, such as a `main_effect`'s.
    """

    spike: float
    main_effect: float

    def log_density(self, log_amplitude: Array) -> Array:
        """Return the log density of log a."""
        tail = np.logaddexp(0, 2 * log_amplitude)
        return self.spike * log_amplitude - (self.spike + 1) / 2 * tail

    def unit_rho(
        self, fit: Fit, dispersion: Array | float, interactions: Array, squares: Array
    ) -> Array:
        """Return the rho at which a is 1, given each subspace's mean sum of squared features."""
        size = np.where(interactions, _INTERACTION, self.main_effect) ** 2
        if fit.family.has_units:
            noise = (fit.problem.scale or fit.scale) * fit.problem.count / fit.total_weight
            size = np.where(fit.problem.in_predictors[:, 0], size * _NOISE_SHARE**2 * noise, size)
        return np.log(dispersion * squares / size)


class Ridge(NamedTuple):
    """The `penalty` that gives a subspace its mixture's mean and variance within priors.

    ``pulls' pulls`` is the covariance over priors of the score that would give each its mean.
    """

    penalty: Array
    pulls: Array


@saved("normal_mixture", "first weights means deviations")
@dataclass(frozen=True, eq=False)
class NormalMixture:
    """The shape of the posterior of some coefficients, from the `first` on: a row for each prior.

    Where a curve may or may not bend, its tails are far longer than a normal's, and a simultaneous
    band depends on them. Each coefficient is scaled to a mean of 0 and a variance of 1.
    """

    first: int
    weights: Array
    means: Array
    deviations: Array

    @classmethod
    def of(cls, first: int, weights: Array, means: Array, deviations: Array) -> NormalMixture:
        weights = weights / weights.sum()
        means = means - weights @ means
        size = np.sqrt(weights @ (means**2 + deviations**2))
        return cls(first, weights, means / size, deviations / size)

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.means.shape[1])

    def whitened_draws(self, size: int, rng: np.random.Generator) -> Array:
        """Return draws (rows) whose covariance is the identity."""
        between = self.means.T * self.weights @ self.means
        values, vectors = np.linalg.eigh(between + np.diag(self.weights @ self.deviations**2))
        priors = rng.choice(len(self.weights), size, p=self.weights)
        noise = self.deviations[priors] * rng.standard_normal((size, len(values)))
        return (self.means[priors] + noise) @ (vectors / np.sqrt(values) @ vectors.T)


@dataclass(frozen=True, eq=False)
class Mixture(ABC):
    """The mixture over rho, on the working model at a fit."""

    dispersion: Array  # of each subspace
    beta: Array  # the posterior means of beta, of V and of each feature's degrees of freedom
    inverse: Array
    edf: Array
    rho: Array  # the centre of the posterior, to report
    typical: Array  # the one rho that asks as much of the basis as the mixture does
    ridges: dict[int, Ridge] = field(default_factory=dict, kw_only=True)  # by subspace, if known
    shapes: tuple[NormalMixture, ...] = field(default=(), kw_only=True)

    def at(self, fit: Fit) -> Mixture:
        """Return it on the working model at a fit nearby, if that is cheap."""
        return self

    @abstractmethod
    def between(self) -> Array:
        """Return what the uncertainty of the prior adds to the covariance of beta."""

    @abstractmethod
    def sandwich(self, meat: Array, scale: float) -> Array:
        """Return the covariance within rho, bias included, given the score's and its `scale`."""
