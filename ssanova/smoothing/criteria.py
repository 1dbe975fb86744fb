"""Criteria that depend on the rows only through a few sums and traces.

Each gives a value in units of log likelihood, for the search, with its partial derivatives; and
a value to report, on the scale of the papers. H is the inverse Hessian in eta, and A = WH.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ssanova.arrays import TINY
from ssanova.smoothing.problem import Fit


class Statistics(NamedTuple):
    """The arguments of a criterion, or its partial derivatives in them.

    `roughness` is beta'S beta, `edf` tr A, `trace` tr H, and `logdet` log|X'WX + S| - log|S|+.
    """

    loss: float = 0.0
    pearson: float = 0.0
    covariation: float = 0.0
    roughness: float = 0.0
    edf: float = 0.0
    trace: float = 0.0
    logdet: float = 0.0


_INVALID = (np.inf, Statistics())


class Criterion(ABC):
    """A function of `Statistics` to minimise."""

    needs_edf: ClassVar[bool] = True
    needs_trace: ClassVar[bool] = False

    def adapted(self, fit: Fit) -> Self:
        """Return the criterion with its nuisance values taken from a fit."""
        return self

    @abstractmethod
    def measure(self, statistics: Statistics, n: float) -> tuple[float, Statistics]:
        """Return the value and its partial derivatives."""

    def reported(self, statistics: Statistics, fit: Fit, saturated: float) -> float:
        """Return the value on the papers' scale; OBS is the loss plus `saturated`."""
        return (self.measure(statistics, fit.problem.count)[0] + saturated) / fit.problem.count


@dataclass(frozen=True)
class Gacv(Criterion):
    """``OBS + (tr H / n) sum y (y - mu) / (n - tr A)``: Xiang and Wahba (1996), equation 2.8."""

    alpha: float = 1.0
    needs_trace: ClassVar[bool] = True

    def measure(self, statistics: Statistics, n: float) -> tuple[float, Statistics]:
        if statistics.edf >= n:
            return _INVALID
        factor = self.alpha / (n - statistics.edf)
        extra = factor * statistics.trace * statistics.covariation
        return statistics.loss + extra, Statistics(
            loss=1.0,
            covariation=factor * statistics.trace,
            trace=factor * statistics.covariation,
            edf=extra / (n - statistics.edf),
        )


@dataclass(frozen=True)
class Gacv2(Criterion):
    """``OBS + (tr A / n) Pearson / (n - tr A)``: Xiang and Wahba (1996), equation 4.2."""

    alpha: float = 1.0

    def measure(self, statistics: Statistics, n: float) -> tuple[float, Statistics]:
        if statistics.edf >= n:
            return _INVALID
        ratio = self.alpha * statistics.edf / (n - statistics.edf)
        slope = self.alpha * statistics.pearson * n / (n - statistics.edf) ** 2
        return statistics.loss + ratio * statistics.pearson, Statistics(
            loss=1.0, pearson=ratio, edf=slope
        )


@dataclass(frozen=True)
class Gcv(Criterion):
    """``(Pearson / n) / (1 - tr A / n)^2``: Wahba (1976), 2.9; O'Sullivan et al. (1986), 3.6."""

    alpha: float = 1.0

    def measure(self, statistics: Statistics, n: float) -> tuple[float, Statistics]:
        left = 1 - self.alpha * statistics.edf / n
        if left <= 0 or statistics.pearson <= 0:
            return _INVALID
        value = n / 2 * np.log(statistics.pearson / n / left**2)
        return value, Statistics(pearson=n / 2 / statistics.pearson, edf=self.alpha / left)

    def reported(self, statistics: Statistics, fit: Fit, saturated: float) -> float:
        return float(np.exp(2 * super().reported(statistics, fit, 0.0)))


@dataclass(frozen=True)
class Ubr(Criterion):
    """``Pearson / n + 2 scale tr A / n``: Xiang and Wahba (1996), equation 1.7."""

    alpha: float = 1.0
    scale: float = 1.0

    def measure(self, statistics: Statistics, n: float) -> tuple[float, Statistics]:
        value = statistics.pearson / (2 * self.scale) + self.alpha * statistics.edf
        return value, Statistics(pearson=0.5 / self.scale, edf=self.alpha)

    def reported(self, statistics: Statistics, fit: Fit, saturated: float) -> float:
        return 2 * self.scale * super().reported(statistics, fit, 0.0)


@dataclass(frozen=True)
class Reml(Criterion):
    """Minus the log restricted likelihood, by Laplace's approximation.

    With no `scale` the dispersion is profiled out. `excess`, the Pearson statistic less the
    deviance, makes that estimate Pearson's, which is not biased by small counts. For a Gaussian
    model it reports GML: Wahba (1976), equation 3.4. If counts may be `overdispersed`, it takes
    their dispersion from each fit.
    """

    scale: float | None = None
    excess: float = 0.0
    null_size: float = 0
    overdispersed: bool = False
    needs_edf: ClassVar[bool] = False

    def adapted(self, fit: Fit) -> Self:
        excess = fit.sums.pearson - 2 * fit.sums.loss
        scale = self.scale if self.scale or fit.family.has_scale else 1.0
        if self.overdispersed:
            scale = max(fit.sums.pearson / fit.problem.count, 1.0)
        return replace(self, scale=scale, excess=excess, null_size=fit.problem.null_size)

    def measure(self, statistics: Statistics, n: float) -> tuple[float, Statistics]:
        if self.scale:
            value = (
                statistics.loss + statistics.roughness / 2
            ) / self.scale + statistics.logdet / 2
            return value, Statistics(loss=1 / self.scale, roughness=0.5 / self.scale, logdet=0.5)
        misfit = 2 * statistics.loss + self.excess + statistics.roughness
        if misfit <= 0:
            return _INVALID
        half = (n - self.null_size) / 2
        value = half * np.log(misfit / n) + statistics.logdet / 2
        return value, Statistics(loss=2 * half / misfit, roughness=half / misfit, logdet=0.5)

    def reported(self, statistics: Statistics, fit: Fit, saturated: float) -> float:
        n = fit.problem.count
        if self.scale:
            return super().reported(statistics, fit, saturated / self.scale)
        null = fit.problem.subspace_of < 0
        unpenalised = np.linalg.slogdet(fit.sums.gram[np.ix_(null, null)])[1]
        value = 2 * self.measure(statistics, n)[0] - unpenalised
        return float(np.exp(value / max(n - self.null_size, TINY)))
