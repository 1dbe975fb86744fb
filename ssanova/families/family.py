"""A distribution and a link: the loss of each row and its derivatives in eta."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ssanova.arrays import Array
from ssanova.families.links import IDENTITY, LOG, LOGIT, Link

POWERS = {"gaussian": 0.0, "poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}
_LEAST_LOG_MEAN = -300.0


def saturated_binomial(y: Array) -> Array:
    """Return the log likelihood of a trial at its row's own proportion."""
    return xlogy(y, y) + xlogy(1 - y, 1 - y)


class Local(NamedTuple):
    """A row's likelihood near eta, at unit weight and dispersion.

    `loss` is half the deviance, `score` minus its slope, `curvature` its second derivative and
    `weight` that one's expectation. `tilt` is the slope of log `weight`.
    """

    mean: Array
    loss: Array
    score: Array
    weight: Array
    tilt: Array
    curvature: Array

    @property
    def standardised(self) -> Array:
        """The score over its variance: the working residual."""
        return self.score / np.maximum(self.weight, 1e-150)


@dataclass(frozen=True)
class Family:
    """A distribution and a link.

    `shape` is the power p in Var = mu^p, or alpha in the negative binomial's Var = mu + alpha mu^2.
    """

    distribution: str
    link: Link
    shape: float = 0.0
    quasi: bool = False
    estimate_shape: bool = False

    @property
    def name(self) -> str:
        return ("quasi" if self.quasi else "") + self.distribution

    @property
    def has_scale(self) -> bool:
        """Whether the dispersion is estimated."""
        return self.quasi or self.distribution not in ("binomial", "poisson", "negative_binomial")

    @property
    def canonical(self) -> bool:
        """Whether the observed and the expected information agree."""
        if self.distribution in ("binomial", "negative_binomial"):
            return self.link == (
                LOGIT if self.distribution == "binomial" else Link("nbinom", self.shape)
            )
        return self.link == (LOG if self.shape == 1 else Link("power", 1 - self.shape))

    @property
    def linear(self) -> bool:
        """Whether the loss is quadratic in eta."""
        return self.distribution == "gaussian" and self.link == IDENTITY

    def local(self, y: Array, eta: Array) -> Local:
        """Evaluate the rows; the loss is NaN or infinite where eta gives no valid mean."""
        with np.errstate(all="ignore"):
            if self.distribution == "binomial":
                return self._logistic(y, eta) if self.link == LOGIT else self._binomial(y, eta)
            if self.link == LOG:  # a mean that underflowed to zero would pass for an invalid one
                eta = np.maximum(eta, _LEAST_LOG_MEAN)
            mu, slope, bend = self.link.derivatives(eta)
            loss, residual = self._half_deviance(y, mu), y - mu
            if self.canonical and self.shape <= 1 and self.distribution != "negative_binomial":
                return Local(mu, loss, residual, slope, bend, slope)
            if self.distribution == "negative_binomial":
                variance = mu * (1 + self.shape * mu)
                growth = (1 + 2 * self.shape * mu) / variance
            else:
                variance, growth = mu**self.shape, self.shape / mu if self.shape else np.zeros(1)
            score, weight = residual * slope / variance, slope**2 / variance
            turn = bend - growth * slope
            return Local(mu, loss, score, weight, bend + turn, weight - score * turn)

    def _saturated(self, y: Array) -> Array | float:
        # Plain binomial rows reach the solver as single trials, whose saturated loss is zero.
        return saturated_binomial(y) if self.quasi else 0.0

    def _logistic(self, y: Array, eta: Array) -> Local:
        # Written in the smaller of the two probabilities, which never rounds away.
        odds = np.exp(-np.abs(eta))
        larger = np.reciprocal(1 + odds)
        smaller = odds * larger
        side = (~np.signbit(eta)).astype(float)
        signed, wrong = np.copysign(smaller, eta), side - y
        loss = np.log1p(odds, out=odds)
        loss += wrong * eta
        if self.quasi:
            loss += self._saturated(y)
        tilt = np.copysign(larger - smaller, -eta)
        larger *= smaller
        side -= signed
        signed -= wrong
        return Local(side, loss, signed, larger, tilt, larger)

    def _binomial(self, y: Array, eta: Array) -> Local:
        log_p, log_q, up, down, bend = self.link.tails(eta)
        loss = self._saturated(y) - y * log_p - (1 - y) * log_q
        curvature = y * up * (up - bend) + (1 - y) * down * (down + bend)
        score = y * up - (1 - y) * down
        return Local(np.exp(log_p), loss, score, up * down, 2 * bend - up + down, curvature)

    def _half_deviance(self, y: Array, mu: Array) -> Array:
        shape = self.shape
        if self.distribution == "gaussian":
            return (y - mu) ** 2 / 2
        mu = np.where(mu > 0, mu, np.nan)
        if self.distribution == "negative_binomial" or shape == 1:
            spread = y * np.log(np.maximum(y / mu, 1e-300))
            if self.distribution != "negative_binomial":
                return spread - (y - mu)
            return spread - (y + 1 / shape) * np.log1p(shape * (y - mu) / (1 + shape * mu))
        if shape == 2:
            return (y - mu) / mu - np.log(y / mu)
        if shape == 3:
            return (y - mu) ** 2 / (2 * y * mu**2)
        one, two = 1 - shape, 2 - shape
        return y**two / (one * two) - y * mu**one / one + mu**two / two
