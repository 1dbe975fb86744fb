"""A block of the design matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssanova.arrays import Array


@dataclass(frozen=True, eq=False)
class Matrix:
    """X', with a row for each feature: dense features, then sparse indicators of many levels."""

    dense: Array
    indicators: Any = None

    def predict(self, beta: Array) -> Array:
        """Return X beta, for a vector or for each row of a matrix."""
        if self.indicators is None:
            return beta @ self.dense
        split = len(self.dense)
        return beta[..., :split] @ self.dense + beta[..., split:] @ self.indicators

    def project(self, values: Array) -> Array:
        """Return X' values."""
        top = self.dense @ values
        return top if self.indicators is None else np.concatenate([top, self.indicators @ values])

    def gram(self, weights: Array) -> Array:
        """Return X' diag(weights) X."""
        if weights.min() >= 0:
            scaled = self.dense * np.sqrt(weights)
            top = scaled @ scaled.T
        else:
            top = (self.dense * weights) @ self.dense.T
        if self.indicators is None:
            return top
        weighted = self.indicators.multiply(weights).tocsr()
        cross = weighted @ self.dense.T
        return np.block([[top, cross.T], [cross, (weighted @ self.indicators.T).toarray()]])

    def quadratic(self, middle: Array) -> Array:
        """Return the diagonal of X middle X', for a symmetric middle."""
        split = len(self.dense)
        product = middle[:split, :split] @ self.dense
        if self.indicators is None:
            return np.einsum("ij,ij->j", product, self.dense)
        product += 2 * middle[:split, split:] @ self.indicators
        hot = self.indicators.tocsc().indices.reshape(self.dense.shape[1], -1) + split
        corner = middle[hot[:, :, None], hot[:, None, :]].sum(axis=(1, 2))
        return np.einsum("ij,ij->j", product, self.dense) + corner
