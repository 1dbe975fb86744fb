"""Patterns of correlation among standardised residuals, and how strongly some residuals show one.

Arrays only. Every test takes the variance of its statistic from the residuals themselves, so that
unequal variances, long tails and rare events are not taken for correlation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc, ndtr

from ssanova.arrays import TINY, Array
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.problem import Problem
from ssanova.smoothing.working import USED, least_squares

# The models that a likelihood ratio is taken over: close enough to lose little of its maximum.
_AUTOCORRELATIONS = (0.15, 0.3, 0.5, 0.75, 0.92)
_GROUP_VARIANCES = (0.3, 1, 3, 10, 40)  # over the noise in a group's mean
_GAIN = 0.05  # the log likelihood that each of their searches may leave


class Excess(NamedTuple):
    """The sum of the `products` of related residuals, over ordered `pairs` of `rows`.

    `squares` is the residuals' sum of squares, and `variance` that of the products if the rows are
    independent.
    """

    products: float
    variance: float
    pairs: float
    squares: float
    rows: int

    @property
    def inflation(self) -> float:
        """The factor that the correlation puts on the variance of a mean."""
        return 1 + self.products / (self.squares + TINY)

    @property
    def correlation(self) -> float:
        return (self.inflation - 1) * self.rows / max(self.pairs, 1)

    @property
    def p(self) -> float:
        """By a chi-square with the inflation's mean and variance."""
        df = 2 * self.squares**2 / (self.variance + TINY)
        return float(chdtrc(df, df * max(self.inflation, 0))) if self.variance > 0 else 1.0

    @property
    def long_tails(self) -> float:
        """The variance of the products, over what it would be for normal noise."""
        return self.variance / (2 * self.pairs * (self.squares / self.rows) ** 2 + TINY)

    def restored(self, edf: float) -> Excess:
        """Add what fitting takes from the products, if it follows the pattern with these edf."""
        taken = edf * self.pairs * self.squares / self.rows**2
        return self._replace(products=self.products + taken)


class Pattern(ABC):
    """Which rows would be correlated."""

    @property
    def is_row_order(self) -> bool:
        """Whether each row is linked to the next in the frame."""
        return False

    @abstractmethod
    def excess(self, residuals: Array) -> Excess: ...

    @abstractmethod
    def models(self, columns: Array, gram: Array) -> Iterator[tuple[float, Array, float]]:
        """Yield correlations, each with the columns' whitened `gram` and its log determinant."""


@dataclass(frozen=True, eq=False)
class Series(Pattern):
    """Each of the `later` rows follows one of the `earlier`, as in an autoregression."""

    earlier: Array
    later: Array

    @classmethod
    def of(cls, order: Array, member: Array | None = None) -> Series:
        """Link rows that are next in some order, and in the same series."""
        linked = slice(None) if member is None else member[order[1:]] == member[order[:-1]]
        return cls(order[:-1][linked], order[1:][linked])

    @property
    def is_row_order(self) -> bool:
        return bool((np.abs(self.later - self.earlier) == 1).all())

    def excess(self, residuals: Array) -> Excess:
        own = 2 * residuals[self.earlier] * residuals[self.later]
        return Excess(
            own.sum(), own @ own, 2 * len(own), float(residuals @ residuals), len(residuals)
        )

    def models(self, columns: Array, gram: Array) -> Iterator[tuple[float, Array, float]]:
        earlier, later = columns[self.earlier], columns[self.later]
        cross, squares = earlier.T @ later, earlier.T @ earlier + later.T @ later
        for rho in _AUTOCORRELATIONS:
            whitened = gram + rho * (rho * squares - cross - cross.T) / (1 - rho**2)
            yield rho, whitened, len(earlier) * np.log1p(-(rho**2))


@dataclass(frozen=True, eq=False)
class Groups(Pattern):
    """Rows with the same number in `member` share an intercept."""

    member: Array

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.member)

    def totals(self, values: Array) -> Array:
        return np.bincount(self.member, values)

    def centred(self, values: Array) -> Array:
        return values - (self.totals(values) / self.sizes)[self.member]

    def excess(self, residuals: Array) -> Excess:
        squares = residuals**2
        totals, own = self.totals(residuals), self.totals(squares)
        shared, pairs = self.sizes > 1, float(self.sizes @ (self.sizes - 1))
        variance = 2 * (own**2 - self.totals(squares**2)) @ shared
        return Excess((totals**2 - own) @ shared, variance, pairs, float(own.sum()), len(squares))

    def models(self, columns: Array, gram: Array) -> Iterator[tuple[float, Array, float]]:
        size = len(columns)
        totals = sparse.csr_array((np.ones(size), (self.member, np.arange(size)))) @ columns
        for ratio in np.multiply(_GROUP_VARIANCES, size / (self.sizes @ self.sizes)):
            whitened = gram - totals.T * (ratio / (1 + ratio * self.sizes)) @ totals
            yield ratio / (1 + ratio), whitened, np.log1p(ratio * self.sizes).sum()


def likelihood_ratio(
    pattern: Pattern, columns: Array, problem: Problem, rho: Array, long_tails: float
) -> tuple[float, float]:
    """Return the likeliest correlation and its p, with the lambdas chosen anew for each by REML.

    The last of the `columns` is the outcome. A rough curve can swallow a correlation and leave
    none in its residuals, but a model that has the correlation is then the likelier.
    """
    gram, reml = columns.T @ columns, Reml(null_size=problem.null_size)
    # A correlation makes the curves smoother, so they need no feature that is switched off now.
    used = np.append(problem.informed(gram[:-1, :-1], rho, USED), True)
    columns, gram = columns[:, used], gram[used][:, used]
    problem = replace(problem, subspace_of=problem.subspace_of[used[:-1]])
    correlations, values = [], []
    for correlation, own, logdet in [(0.0, gram, 0.0), *pattern.models(columns, gram)]:
        point = least_squares(problem, own[:-1, :-1], own[-1, :-1], own[-1, -1], rho, reml, _GAIN)
        rho = point.rho
        correlations.append(correlation)
        values.append(point.value + logdet / 2)
    statistic = 2 * (values[0] - min(values)) / max(long_tails, 1)
    return correlations[np.argmin(values)], float(ndtr(-np.sqrt(statistic)))


def unequal_slopes(
    groups: Groups, x: Array, residuals: Array, root: Array, fitted: int
) -> tuple[float, float]:
    """Return the factor that the groups' own slopes put on the variance of their mean, and its p.

    `root` is that of the rows' weights. The noise is what a line in each group leaves, and the
    model has `fitted` some slopes of its own.
    """

    def centred(values: Array) -> Array:
        means = groups.totals(root * values) / groups.totals(root**2)
        return values - root * means[groups.member]

    whole, line, residuals = root * x, centred(root * x), centred(residuals)
    information, scores = groups.totals(line**2), groups.totals(line * residuals)
    varies = information > 1e-12 * groups.totals(whole**2)  # beyond rounding error
    information, scores = information[varies], scores[varies]
    left = len(x) - len(groups.sizes) - len(scores)
    if left < len(scores) / 2 or len(scores) < 2 * max(fitted, 1):
        return 1.0, 1.0
    noise = max(residuals @ residuals - scores**2 @ (1 / information), TINY) / left
    expected, fourths = noise * information.sum(), residuals**4 - 3 * np.mean(residuals**2) ** 2
    variance = 2 * noise**2 * information @ information + max(line**4 @ fourths, 0)
    free = 1 - fitted / len(scores)
    inflation = float(scores @ scores / expected / free)
    return inflation, float(fdtrc(2 * free * expected**2 / variance, left, inflation))
