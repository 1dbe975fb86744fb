"""X for a model with several linear predictors, each of which has columns of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.lookup import weighted_gram


@dataclass(frozen=True, eq=False)
class ByPredictor:
    """Each predictor's `columns` in X, and its `features` (rows) at the rows (columns)."""

    columns: list[Array]
    features: list[Array]

    @classmethod
    def of(cls, dense: Array, predictor_of: Array) -> ByPredictor:
        columns = [np.flatnonzero(predictor_of == k) for k in range(predictor_of.max() + 1)]
        return cls(columns, [dense[own] for own in columns])

    def eta(self, beta: Array, offset: Array) -> Array:
        """Return the predictors (rows). The offset is the first one's."""
        result = np.array(
            [beta[own] @ x for own, x in zip(self.columns, self.features, strict=True)]
        )
        result[0] += offset
        return result

    def project(self, values: Array) -> Array:
        """Return X' values, where each predictor has a row of values."""
        result = np.empty(sum(map(len, self.columns)))
        for own, x, row in zip(self.columns, self.features, values, strict=True):
            result[own] = x @ row
        return result

    def gram(self, weights: Callable[[int, int], Array]) -> Array:
        """Return X'WX, given the rows' weights for each pair of predictors."""
        result = np.zeros((sum(map(len, self.columns)),) * 2)
        for j, k in combinations_with_replacement(range(len(self.columns)), 2):
            if not (own := weights(j, k)).any():
                continue
            wide, narrow = sorted((j, k), key=lambda place: -len(self.columns[place]))
            one, other = self.features[wide], self.features[narrow]
            block = weighted_gram(one, own) if j == k else one @ (other * own).T
            result[self.columns[wide][:, None], self.columns[narrow]] = block
            result[self.columns[narrow][:, None], self.columns[wide]] = block.T
        return result
