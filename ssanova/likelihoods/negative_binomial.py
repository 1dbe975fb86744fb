"""Counts with variance ``mu + alpha mu^2``. Alpha is the shape, and may be estimated."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import digamma

from ssanova.arrays import TINY, Array, ties
from ssanova.errors import check_positive
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import LOG, Link
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.rows import Block, Rows

_LOG_BOUNDS = (np.log(1e-8), np.log(1e4))  # on alpha: from Poisson, to counts that are nearly all 0
_SPACING = 1e-3  # in log alpha, for a central difference that is then good to its square
_SOLVED = 1e-4  # a step in log alpha that ends the search, since the summary prints four digits
_MOST_STEPS = 40  # enough to cross the bounds by the longest steps, and then to halve to `_SOLVED`
_ASYMPTOTIC = 1e3  # the size from which digamma's series loses fewer digits than its difference


def _digamma_gap(y: Array, size: float) -> Array:
    """Return ``digamma(y + size) - digamma(size) - log(1 + y / size)`` without cancelling."""
    if size < _ASYMPTOTIC:
        return digamma(y + size) - digamma(size) - np.log1p(y / size)
    ratio = y / (size * (y + size))
    return ratio / 2 + ratio * (1 / size + 1 / (y + size)) / 12


class NegativeBinomial(Likelihood):
    distribution, statsmodels = "negative_binomial", "NegativeBinomial"
    discrete, counts, approximate_cv = True, True, False
    shape_name = "NB alpha"
    names = {"negative_binomial": {"link": LOG, "shape": 0.5, "estimate_shape": True}}

    @property
    def canonical(self) -> bool:
        return self.link == Link("nbinom", self.shape)

    def half_deviance(self, y: Array, mu: Array) -> Array:
        excess = np.log1p(self.shape * (y - mu) / (1 + self.shape * mu))
        return y * np.log(np.maximum(y / mu, TINY)) - (y + 1 / self.shape) * excess

    def variance(self, mu: Array) -> tuple[Array, Array]:
        variance = mu * (1 + self.shape * mu)
        return variance, (1 + 2 * self.shape * mu) / variance

    def size(self, mean: float, mean_square: float) -> float:
        return 1.0

    def _slopes(self, block: Block, beta: Array, log_shape: float, smoothing: float) -> Array:
        """Return the log likelihood's slope in log alpha, just below and just above `log_shape`."""
        y, mu, slopes = block.y, self.link.mean(block.eta(beta)), []
        values, codes = ties(y)
        for size in np.exp(-log_shape + np.array([_SPACING, -_SPACING])):
            excess = (y - mu) / (size + mu)
            slope = -size * (_digamma_gap(values, size).take(codes) + np.log1p(excess) - excess)
            # The restricted likelihood's allowance for the degrees of freedom of smoothing.
            slopes.append(
                block.count @ (block.precision * slope + smoothing * mu / (size + mu) / 2)
            )
        return np.array(slopes)

    def with_best_shape(
        self, rows: Rows, beta: Array, factor: Factor, smoothing: Any, tolerance: float = 0
    ) -> tuple[Self, Array, float]:
        start = current = float(np.log(self.shape))
        longest, last, curvature = 2.0, 0.0, 0.0
        for _ in range(_MOST_STEPS):
            slopes = partial(self._slopes, beta=beta, log_shape=current, smoothing=smoothing)
            below, above = rows.sum(slopes)
            slope, curvature = (below + above) / 2, (below - above) / (2 * _SPACING)
            step = slope / curvature if curvature > 0 else np.copysign(longest, slope)
            if step * last < 0:
                longest /= 2
            last = (
                float(np.clip(current + np.clip(step, -longest, longest), *_LOG_BOUNDS)) - current
            )
            current += last
            # Newton's method about squares the error, and a standard error is 1 / root curvature.
            if abs(last) < _SOLVED or last**4 * abs(curvature) < tolerance**2 * (curvature > 0):
                break
        moved = abs(current - start) * float(np.sqrt(abs(curvature)))
        return replace(self, shape=float(np.exp(current))), beta, moved

    @classmethod
    def shape_of(cls, theirs: Any) -> float:
        check_positive("alpha", theirs.alpha)
        return float(theirs.alpha)

    @property
    def statsmodels_options(self) -> dict[str, float]:
        return {"alpha": self.shape}

    def outcome_distribution(self, stats: Any, mean: Array, scale: float, weight: Any) -> Any:
        return stats.nbinom(weight / self.shape, 1 / (1 + self.shape * mean))
