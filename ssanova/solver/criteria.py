"""Criteria that depend on the rows only through a few sums and traces.

Each gives a value in units of log likelihood, for the search, with its partial derivatives; and
a score on the scale of the papers, for the user. H is the inverse Hessian in eta, and A = WH.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ssanova.solver.problem import Fit


class Totals(NamedTuple):
    """The arguments of a criterion, or its partial derivatives in them.

    `roughness` is beta'S beta, `edf` tr A, `trace` tr H, and `logdet` log|X'WX + S| - log|S|+.
    """

    loss: float = 0.0
    pearson: float = 0.0
    spread: float = 0.0
    roughness: float = 0.0
    edf: float = 0.0
    trace: float = 0.0
    logdet: float = 0.0


_INVALID = (np.inf, Totals())


class Criterion(ABC):
    """A function of `Totals` to minimise."""

    needs_trace: ClassVar[bool] = False

    def adapted(self, fit: Fit) -> Self:
        """Return the criterion with its nuisance values taken from a fit."""
        return self

    @abstractmethod
    def measure(self, totals: Totals, n: float) -> tuple[float, Totals]:
        """Return the value and its partial derivatives."""

    def score(self, totals: Totals, fit: Fit, saturated: float) -> float:
        """Return the value on the papers' scale; OBS is the loss plus `saturated`."""
        return (self.measure(totals, fit.problem.count)[0] + saturated) / fit.problem.count


@dataclass(frozen=True)
class Gacv(Criterion):
    """``OBS + (tr H / n) sum y (y - mu) / (n - tr A)``: Xiang and Wahba (1996), equation 2.8."""

    alpha: float = 1.0
    needs_trace: ClassVar[bool] = True

    def measure(self, totals: Totals, n: float) -> tuple[float, Totals]:
        if totals.edf >= n:
            return _INVALID
        factor = self.alpha / (n - totals.edf)
        extra = factor * totals.trace * totals.spread
        return totals.loss + extra, Totals(
            loss=1.0,
            spread=factor * totals.trace,
            trace=factor * totals.spread,
            edf=extra / (n - totals.edf),
        )


@dataclass(frozen=True)
class Gacv2(Criterion):
    """``OBS + (tr A / n) Pearson / (n - tr A)``: Xiang and Wahba (1996), equation 4.2."""

    alpha: float = 1.0

    def measure(self, totals: Totals, n: float) -> tuple[float, Totals]:
        if totals.edf >= n:
            return _INVALID
        ratio = self.alpha * totals.edf / (n - totals.edf)
        slope = self.alpha * totals.pearson * n / (n - totals.edf) ** 2
        return totals.loss + ratio * totals.pearson, Totals(loss=1.0, pearson=ratio, edf=slope)


@dataclass(frozen=True)
class Gcv(Criterion):
    """``(Pearson / n) / (1 - tr A / n)^2``: Wahba (1976), 2.9; O'Sullivan et al. (1986), 3.6."""

    alpha: float = 1.0

    def measure(self, totals: Totals, n: float) -> tuple[float, Totals]:
        left = 1 - self.alpha * totals.edf / n
        if left <= 0 or totals.pearson <= 0:
            return _INVALID
        value = n / 2 * np.log(totals.pearson / n / left**2)
        return value, Totals(pearson=n / 2 / totals.pearson, edf=self.alpha / left)

    def score(self, totals: Totals, fit: Fit, saturated: float) -> float:
        return float(np.exp(2 * super().score(totals, fit, 0.0)))


@dataclass(frozen=True)
class Ubr(Criterion):
    """``Pearson / n + 2 scale tr A / n``: Xiang and Wahba (1996), equation 1.7."""

    alpha: float = 1.0
    scale: float = 1.0

    def measure(self, totals: Totals, n: float) -> tuple[float, Totals]:
        value = totals.pearson / (2 * self.scale) + self.alpha * totals.edf
        return value, Totals(pearson=0.5 / self.scale, edf=self.alpha)

    def score(self, totals: Totals, fit: Fit, saturated: float) -> float:
        return 2 * self.scale * super().score(totals, fit, 0.0)


@dataclass(frozen=True)
class Reml(Criterion):
    """Minus the log restricted likelihood, by Laplace's approximation.

    With no `scale` the dispersion is profiled out. `excess`, the Pearson statistic less the
    deviance, makes that estimate Pearson's, which is not biased by small counts. For a Gaussian
    model the score is GML: Wahba (1976), equation 3.4.
    """

    scale: float | None = None
    excess: float = 0.0
    null_size: int = 0

    def adapted(self, fit: Fit) -> Self:
        excess = fit.sums.pearson - 2 * fit.sums.loss
        scale = self.scale if self.scale or fit.family.has_scale else 1.0
        return replace(self, scale=scale, excess=excess, null_size=fit.problem.null_size)

    def measure(self, totals: Totals, n: float) -> tuple[float, Totals]:
        if self.scale:
            value = (totals.loss + totals.roughness / 2) / self.scale + totals.logdet / 2
            return value, Totals(loss=1 / self.scale, roughness=0.5 / self.scale, logdet=0.5)
        misfit = 2 * totals.loss + self.excess + totals.roughness
        if misfit <= 0:
            return _INVALID
        half = (n - self.null_size) / 2
        value = half * np.log(misfit / n) + totals.logdet / 2
        return value, Totals(loss=2 * half / misfit, roughness=half / misfit, logdet=0.5)

    def score(self, totals: Totals, fit: Fit, saturated: float) -> float:
        n = fit.problem.count
        if self.scale:
            return super().score(totals, fit, saturated / self.scale)
        null = fit.problem.groups < 0
        unpenalised = np.linalg.slogdet(fit.sums.gram[np.ix_(null, null)])[1]
        value = 2 * self.measure(totals, n)[0] - unpenalised
        return float(np.exp(value / max(n - self.null_size, 1e-8)))
