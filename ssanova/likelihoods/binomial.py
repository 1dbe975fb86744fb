"""Binary outcomes and proportions, written in eta so that their tails are exact."""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.likelihoods.links import LOGIT

_AT_ONE = 1 - 1e-5  # under a link that can reach 1, a fitted risk beyond this has run to it


def saturated_binomial(y: Array) -> Array:
    """Return the log likelihood of a trial at its row's own proportion."""
    return xlogy(y, y) + xlogy(1 - y, 1 - y)


class Binomial(Likelihood):
    """Unless it is `quasi`, rows reach the solver as single trials, with no saturated loss."""

    distribution, statsmodels, discrete, proportions = "binomial", "Binomial", True, True
    events = True
    names = {"binomial": {"link": LOGIT}, "quasibinomial": {"link": LOGIT, "quasi": True}}

    @property
    def canonical(self) -> bool:
        return self.link == LOGIT

    @property
    def is_bounded(self) -> bool:
        return self.link.kind in ("power", "logc", "log")

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return saturated_binomial(y) - xlogy(y, mu) - xlogy(1 - y, 1 - mu)

    def derivatives(self, y: Array, eta: Array) -> RowDerivatives:
        with np.errstate(all="ignore"):
            return self._logistic(y, eta) if self.canonical else self._other_link(y, eta)

    def _logistic(self, y: Array, eta: Array) -> RowDerivatives:
        # Written in the smaller of the two probabilities, which never rounds away.
        odds = np.exp(-np.abs(eta))
        larger = np.reciprocal(1 + odds)
        smaller = odds * larger
        side = (~np.signbit(eta)).astype(float)
        signed, wrong = np.copysign(smaller, eta), side - y
        loss = np.log1p(odds, out=odds)
        loss += wrong * eta
        if self.quasi:
            loss += saturated_binomial(y)
        dlog_weight = np.copysign(larger - smaller, -eta)
        larger *= smaller
        side -= signed
        signed -= wrong
        return RowDerivatives(side, loss, signed, larger, dlog_weight, larger)

    def _other_link(self, y: Array, eta: Array) -> RowDerivatives:
        log_p, log_q, up, down, bend = self.link.tails(eta)
        loss = (saturated_binomial(y) if self.quasi else 0.0) - y * log_p - (1 - y) * log_q
        curvature = y * up * (up - bend) + (1 - y) * down * (down + bend)
        score = y * up - (1 - y) * down
        return RowDerivatives(
            np.exp(log_p), loss, score, up * down, 2 * bend - up + down, curvature
        )

    def size(self, mean: float, mean_square: float) -> float:
        return 1.0

    def limit_reached(self, mean: Array) -> int | None:
        return 1 if self.is_bounded and mean.max() > _AT_ONE else super().limit_reached(mean)

    def refusal(self, y: Array) -> tuple[Array, str]:
        return (y < 0) | (y > 1), (
            "A binomial outcome is 0 or 1, or a proportion. For two other codes say which is the "
            "event with event=; for counts write cbind(events, nonevents)."
        )

    def log_likelihood(self, y: Array, row: RowDerivatives, weight: Array, scale: float) -> Array:
        """Unlike statsmodels', it has the binomial coefficient of a weighted proportion, as R's."""
        ways = gammaln(weight + 1) - gammaln(y * weight + 1) - gammaln(weight - y * weight + 1)
        return ways + weight * (saturated_binomial(y) - row.loss)

    def outcome_distribution(self, stats: Any, mean: Array, scale: float, weight: Any) -> Any:
        return stats.binom(np.maximum(np.round(weight), 1), mean)
