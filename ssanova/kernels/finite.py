"""Marginals with finitely many functions, which are never truncated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssanova.arrays import Array
from ssanova.kernels.marginal import JOINT, SOLO, Marginal
from ssanova.seams import saved


@saved("lookup", "sizes table")
@dataclass(frozen=True, eq=False)
class Levels(Marginal):
    """Functions (rows of `table`) of a level's code."""

    table: Array

    def is_consistent(self, levels: Sequence[int]) -> bool:
        return self.table.shape == (sum(self.sizes), *levels)

    def evaluate(self, *x: Array) -> Array:
        return self.table.take(x[0], axis=1)

    def total(self, weights: Array, *x: Array) -> Array:
        return self.table @ np.bincount(x[0], weights, self.table.shape[1])

    def domain_mean(self) -> Array:
        return self.table.mean(axis=1)

    def pieces(self) -> Array:
        return self.table.T[:, None, :]

    def locate(self, x: Array) -> tuple[Array, Array]:
        return x.astype(np.intp), x


@saved("nominal", "sizes")
@dataclass(frozen=True, eq=False)
class Nominal(Marginal):
    """Levels shrunk to their mean: the kernel is ``I - 1/K``, and SOLO features are indicators.

    The code -1 is the population, where every indicator is zero.
    """

    exchangeable = True

    def is_consistent(self, levels: Sequence[int]) -> bool:
        return [self.sizes[SOLO]] == list(levels)

    def _parts(self, indicators: Array, ones: Array | float) -> Array:
        if not self.sizes[JOINT]:
            return indicators
        return np.concatenate([indicators, indicators - ones / len(indicators)])

    def evaluate(self, *x: Array) -> Array:
        return self._parts((np.arange(self.sizes[1])[:, None] == x[0]).astype(float), 1.0)

    def total(self, weights: Array, *x: Array) -> Array:
        """The levels are a sample, so a term is centred on their population and not on them."""
        return self._parts(np.zeros(self.sizes[1]), weights.sum())

    def domain_mean(self) -> Array:
        return self._parts(np.full(self.sizes[1], 1 / self.sizes[1]), 1.0)


@saved("linear", "sizes centre")
@dataclass(frozen=True, eq=False)
class Linear(Marginal):
    """The variables themselves, less a centre; once for each part that is not empty."""

    is_linear = True

    centre: Array

    def is_consistent(self, levels: Sequence[int]) -> bool:
        return self.centre.shape == (len(levels),)

    def evaluate(self, *x: Array) -> Array:
        centred = np.array(x) - self.centre[:, None]
        copies = sum(self.sizes) // len(x)
        return centred if copies == 1 else np.tile(centred, (copies, 1))

    def domain_mean(self) -> Array:
        return np.zeros(sum(self.sizes))

    def pieces(self) -> Array | None:
        return np.array([[[0.0], [1.0]]]) if sum(self.sizes) == 1 else None

    def locate(self, x: Array) -> tuple[Array, Array]:
        return np.zeros(len(x), dtype=np.intp), x - self.centre[0]


@saved("predictors", "sizes first")
@dataclass(frozen=True, eq=False)
class Predictors(Marginal):
    """Ones, which copy a product into each of some linear predictors, from the `first` on."""

    first: int

    def is_consistent(self, levels: Sequence[int]) -> bool:
        return not levels and self.first >= 0

    def predictors(self) -> Array:
        return self.first + np.arange(sum(self.sizes))

    def evaluate(self, *x: Array) -> Array:
        return np.ones((sum(self.sizes), 1))

    def total(self, weights: Array, *x: Array) -> Array:
        return np.full(sum(self.sizes), weights.sum())


def coded(contrasts: Array) -> Levels:
    """Return the unpenalised coding of a factor, given a row of contrasts for each level."""
    return Levels((contrasts.shape[1], 0, 0), np.ascontiguousarray(contrasts.T, dtype=float))
