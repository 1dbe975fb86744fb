"""Inverse links, with the derivatives that the fit needs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova.arrays import Array

_POWER_NAMES = {1.0: "identity", -1.0: "inverse", -2.0: "inverse squared", 0.5: "square root"}
PROBABILITY_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchy", "logc")
LINKS = (*PROBABILITY_LINKS, "log", "power", "nbinom")


@dataclass(frozen=True)
class Link:
    """A link: one of `PROBABILITY_LINKS`, "log", "power" or "nbinom", the last two with a value."""

    kind: str
    value: float = 1.0

    @property
    def name(self) -> str:
        if self.kind != "power":
            return self.kind
        return _POWER_NAMES.get(self.value, f"power {self.value:g}")

    def __call__(self, mu: Array) -> Array:
        """Return eta for a mean."""
        match self.kind:
            case "logit":
                return special.logit(mu)
            case "probit":
                return special.ndtri(mu)
            case "cloglog":
                return np.log(-np.log1p(-mu))
            case "loglog":
                return -np.log(-np.log(mu))
            case "cauchy":
                return np.tan(np.pi * (mu - 0.5))
            case "logc":
                return np.log1p(-mu)
            case "log":
                return np.log(mu)
            case "nbinom":
                return -np.log1p(1 / (self.value * mu))
        return mu**self.value

    def mean(self, eta: Array) -> Array:
        """Return the mean for eta; NaN where the link has none."""
        with np.errstate(all="ignore"):
            return self.derivatives(eta)[0]

    def derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return mu, mu' and mu''/mu'."""
        if self.kind == "log":
            mu = np.exp(eta)
            return mu, mu, np.ones_like(eta)
        if self.kind == "nbinom":
            mu = np.where(eta < 0, 1 / (self.value * np.expm1(-eta)), np.nan)
            return mu, mu * (1 + self.value * mu), 1 + 2 * self.value * mu
        if self.kind == "power":
            if self.value == 1:
                return eta, np.ones_like(eta), np.zeros_like(eta)
            exponent = 1 / self.value
            mu = (eta if self.value == -1 else np.where(eta > 0, eta, np.nan)) ** exponent
            return mu, exponent * mu / eta, (exponent - 1) / eta
        log_p, _, hazard, _, bend = self.tails(eta)
        mu = np.exp(log_p)
        return mu, mu * hazard, bend

    def tails(self, eta: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return log p, log q, p'/p, p'/q and p''/p' for a probability p = 1 - q."""
        match self.kind:
            case "logit":
                log_p, log_q = special.log_expit(eta), special.log_expit(-eta)
                p, q = np.exp(log_p), np.exp(log_q)
                return log_p, log_q, q, p, q - p
            case "probit":
                log_p, log_q = special.log_ndtr(eta), special.log_ndtr(-eta)
                density = -(eta**2 + np.log(2 * np.pi)) / 2
                return log_p, log_q, np.exp(density - log_p), np.exp(density - log_q), -eta
            case "cloglog":
                rate = np.exp(np.clip(eta, -700, 700))
                return np.log(-np.expm1(-rate)), -rate, 1 / special.exprel(rate), rate, 1 - rate
            case "loglog":
                log_q, log_p, down, up, bend = Link("cloglog").tails(-eta)
                return log_p, log_q, up, down, -bend
            case "cauchy":
                p, q = np.arctan2(1, -eta) / np.pi, np.arctan2(1, eta) / np.pi
                slope, bend = 1 / (np.pi * (1 + eta**2)), -2 * eta / (1 + eta**2)
            case "logc":
                p, q = -np.expm1(eta), np.exp(eta)
                slope, bend = -q, np.ones_like(eta)
            case _:
                p, slope, bend = self.derivatives(eta)
                q = -np.expm1(eta) if self.kind == "log" else 1 - p
        return np.log(p), np.log(q), slope / p, slope / q, bend


IDENTITY, LOG, LOGIT = Link("power", 1.0), Link("log"), Link("logit")
