"""X for a model with several linear predictors, each of which has columns of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.lookup import quadratic_form, weighted_gram


@dataclass(frozen=True, eq=False)
class ByPredictor:
    """Each predictor's `columns` in X, and its `features` (rows) at the rows (columns).

    One that has features in lookups has None, and its sums are made over the `whole` Matrix.
    """

    columns: list[Array]
    features: list[Any]
    whole: Any = None

    @classmethod
    def of(cls, whole: Any, predictor_of: Array, dense: Array, places: Array) -> ByPredictor:
        """Split a Matrix, whose `dense` features are those at some `places`."""
        columns = [np.flatnonzero(predictor_of == k) for k in range(predictor_of.max() + 1)]
        found = [predictor_of[places] == k for k in range(len(columns))]
        pairs = zip(found, columns, strict=True)
        features = [dense[own] if own.sum() == len(wanted) else None for own, wanted in pairs]
        return cls(columns, features, whole)

    @property
    def size(self) -> int:
        return sum(map(len, self.columns))

    def predict(self, k: int, beta: Array) -> Array:
        """Return one predictor; for a matrix of coefficients, at each of its rows."""
        own, x = self.columns[k], self.features[k]
        if x is not None:
            return beta[..., own] @ x
        alone = np.zeros_like(beta)
        alone[..., own] = beta[..., own]
        return self.whole.predict(alone)

    def eta(self, beta: Array, offset: Array) -> Array:
        """Return the predictors (rows). The offset is the first one's."""
        result = np.array([self.predict(k, beta) for k in range(len(self.columns))])
        result[0] += offset
        return result

    def _projected(self, k: int, values: Array) -> Array:
        x = self.features[k]
        return self.whole.project(values)[self.columns[k]] if x is None else x @ values

    def project(self, values: Array) -> Array:
        """Return X' values, where each predictor has a row of values."""
        result = np.empty(self.size)
        for k, row in enumerate(values):
            result[self.columns[k]] = self._projected(k, row)
        return result

    def block(self, j: int, k: int, weights: Array) -> Array:
        """Return the weighted products of two predictors' features."""
        one, other = self.features[j], self.features[k]
        if one is None and other is None:
            return self.whole.gram(weights)[np.ix_(self.columns[j], self.columns[k])]
        if j == k:
            return weighted_gram(one, weights)
        if other is None or (one is not None and len(one) < len(other)):
            return self.block(k, j, weights).T
        return self._projected(j, (other * weights).T)

    def gram(self, weights: Callable[[int, int], Array]) -> Array:
        """Return X'WX, given the rows' weights for each pair of predictors."""
        result = np.zeros((self.size,) * 2)
        for j, k in combinations_with_replacement(range(len(self.columns)), 2):
            if (own := weights(j, k)).any():
                result[self.columns[j][:, None], self.columns[k]] = block = self.block(j, k, own)
                result[self.columns[k][:, None], self.columns[j]] = block.T
        return result

    def quadratic(self, k: int, middle: Array) -> Array:
        """Return the diagonal of X middle X', for one predictor's features alone."""
        own, x = np.ix_(self.columns[k], self.columns[k]), self.features[k]
        if x is not None:
            return quadratic_form(x, middle[own])
        alone = np.zeros_like(middle)
        alone[own] = middle[own]
        return self.whole.quadratic(alone)
