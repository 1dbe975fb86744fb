"""A fit averaged over the smoothing parameters, and the prior that it is averaged under."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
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
            size = size * _NOISE_SHARE**2 * noise
        return np.log(dispersion * squares / size)


@dataclass(frozen=True, eq=False)
class Mixture(ABC):
    """The mixture over rho, on the working model at a fit."""

    dispersion: Array  # of each subspace
    beta: Array  # the posterior means of beta, of V and of each feature's degrees of freedom
    inverse: Array
    edf: Array
    rho: Array  # the centre of the posterior, to report
    typical: Array  # the one rho that asks as much of the basis as the mixture does

    def at(self, fit: Fit) -> Mixture:
        """Return it on the working model at a fit nearby, if that is cheap."""
        return self

    @abstractmethod
    def between(self, local: Array) -> Array:
        """Return what the uncertainty of rho, and of any `local` penalty, adds to beta's."""

    @abstractmethod
    def sandwich(self, meat: Array, scale: float) -> Array:
        """Return the covariance within rho, bias included, given the score's and its `scale`."""
