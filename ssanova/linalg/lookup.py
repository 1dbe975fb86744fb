"""Features that depend on a row only through its code, so that sums over rows are sums by code."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ssanova.arrays import Array


def weighted_gram(features: Array, weights: Array) -> Array:
    """Return the weighted sum of the outer products of the columns."""
    if weights.min() < 0:
        return (features * weights) @ features.T
    scaled = features * np.sqrt(weights)
    return scaled @ scaled.T


def quadratic_form(features: Array, middle: Array) -> Array:
    """Return ``z' middle z`` for each column z, from one triangle of the symmetric middle."""
    half = middle * 2
    half.flat[:: len(half) + 1] = middle.diagonal()
    return np.einsum("ij,ji->j", features, blas.dtrmm(1.0, half.T, features.T, side=1))


def summing(codes: Array, weights: Array, count: int) -> sparse.csc_array:
    """Return the sparse matrix that makes weighted totals by code."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))


class Lookup(ABC):
    """Features with a value at each of `size` codes, and their `columns` in X."""

    size: int
    columns: Array

    @cached_property
    def span(self) -> slice | Array:
        """The columns, as a slice if they are one, which is quicker to index by."""
        first, last = self.columns[[0, -1]].tolist()
        is_run = np.array_equal(self.columns, np.arange(first, last + 1))
        return slice(first, last + 1) if is_run else self.columns

    def totals(self, codes: Array, values: Array) -> Array:
        """Sum a vector, or each row of a matrix, by code."""
        if values.ndim == 1:
            return np.bincount(codes, values, self.size)
        return np.array([self.totals(codes, row) for row in values]).reshape(len(values), self.size)

    @cached_property
    def by_code(self) -> Array:
        """The features (columns) at each code (rows)."""
        return np.ascontiguousarray(self.to_codes(np.eye(len(self.columns))).T)

    def at(self, codes: Array) -> Array:
        """Return the features (columns) at some codes (rows)."""
        return self.by_code[codes]

    @abstractmethod
    def to_codes(self, weights: Array) -> Array:
        """Combine the features by the last axis of `weights`, giving a value for each code."""

    @abstractmethod
    def to_features(self, totals: Array) -> Array:
        """The transpose of `to_codes`."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """Return the features' Gram matrix, given the weight of each code."""

    @abstractmethod
    def squares(self, middle: Array) -> Array:
        """Return a quadratic form of the features at each code."""


class Tabulated(Lookup):
    """Any features, as the rows of a table."""

    def __init__(self, columns: Array, table: Array) -> None:
        self.size, self.columns, self.table = table.shape[1], columns, table

    def to_codes(self, weights: Array) -> Array:
        return weights @ self.table

    def to_features(self, totals: Array) -> Array:
        return totals @ self.table.T

    def gram(self, weights: Array) -> Array:
        return weighted_gram(self.table, weights)

    def squares(self, middle: Array) -> Array:
        return quadratic_form(self.table, middle)


class Indicators(Lookup):
    """A feature for each code, which is 1 there and 0 elsewhere. A `spare` last code has none."""

    def __init__(self, columns: Array, spare: bool = False) -> None:
        self.size, self.columns = len(columns) + spare, columns

    def to_codes(self, weights: Array) -> Array:
        if self.size == len(self.columns):
            return weights
        return np.concatenate([weights, np.zeros((*weights.shape[:-1], 1))], axis=-1)

    def to_features(self, totals: Array) -> Array:
        return totals[..., : len(self.columns)]

    def gram(self, weights: Array) -> Array:
        return np.diag(self.to_features(weights))

    def squares(self, middle: Array) -> Array:
        return self.to_codes(middle.diagonal())
