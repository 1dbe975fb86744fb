"""A block of the design matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ssanova.arrays import Array, Index
from ssanova.linalg.cross_products import CrossProducts
from ssanova.linalg.lookup import Indicators, Lookup, quadratic_form, summing, weighted_gram
from ssanova.linalg.predictors import ByPredictor

_NO_LOOKUPS = CrossProducts(())
_SPARSE = 2  # cells a row, beyond which a table of totals is mostly zeros


@dataclass(frozen=True, eq=False)
class Matrix:
    """X', as a row for each `dense` feature, and as `codes` for those in `lookups`.

    If `deferred`, `gram` returns totals that the lookups finish once all blocks are summed. In a
    model with several linear predictors, `predictor_of` has each column's.
    """

    dense: Array
    lookups: CrossProducts = _NO_LOOKUPS
    codes: Sequence[Array] = ()
    deferred: bool = False
    predictor_of: Array | None = field(default=None, kw_only=True)

    @property
    def _places(self) -> Index:
        return self.lookups.places(len(self.dense))

    def _coded(self) -> Iterator[tuple[Lookup, Array]]:
        return zip(self.lookups.lookups, self.codes, strict=True)

    @property
    def features(self) -> Array:
        """All of X', dense."""
        return np.ascontiguousarray(self.rows(slice(None)).T) if self.codes else self.dense

    @cached_property
    def by_predictor(self) -> ByPredictor:
        assert self.predictor_of is not None
        places = np.arange(len(self.predictor_of))[self._places]
        return ByPredictor.of(replace(self, deferred=False), self.predictor_of, self.dense, places)

    def eta(self, beta: Array, offset: Array) -> Array:
        """Return the linear predictor; if there are several, as rows."""
        if self.predictor_of is None:
            return self.predict(beta) + offset
        return self.by_predictor.eta(beta, offset)

    def loaded(self, loadings: Array | None) -> Matrix:
        """Return X for a sum of the predictors, given each one's (rows) weight in each row."""
        return self if loadings is None else Matrix(self.features * loadings[self.predictor_of])

    def predict(self, beta: Array) -> Array:
        """Return X beta, for a vector or for each row of a matrix."""
        result = beta[..., self._places] @ self.dense
        for lookup, codes in self._coded():
            result += lookup.to_codes(beta[..., lookup.columns]).take(codes, axis=-1)
        return result

    def project(self, values: Array) -> Array:
        """Return X' values, for a vector or for each column of a matrix."""
        if not self.codes:
            return self.dense @ values
        result = np.empty((len(self.dense) + self.lookups.width, *values.shape[1:]))
        result[self._places] = self.dense @ values
        for lookup, codes in self._coded():
            result[lookup.columns] = lookup.to_features(lookup.totals(codes, values.T)).T
        return result

    def gram(self, weights: Array) -> Any:
        """Return X' diag(weights) X; or its `GramTotals`, if it is deferred."""
        if not self.codes:
            return weighted_gram(self.dense, weights)
        totals = self.lookups.gram_totals(self.dense, self.codes, weights)
        return totals if self.deferred else self.lookups.gram(totals)

    def quadratic(self, middle: Array) -> Array:
        """Return the diagonal of X middle X', for a symmetric middle."""
        if self.codes:
            return self.lookups.quadratic(self.dense, self.codes, middle)
        return quadratic_form(self.dense, middle)

    def group_totals(self, values: Array, groups: Array) -> Array:
        """Return X' values within each group (rows); groups are numbered from 0."""
        count = int(groups.max()) + 1
        result = np.empty((count, len(self.dense) + self.lookups.width))
        result[:, self._places] = summing(groups, values, count) @ self.dense.T
        for lookup, codes in self._coded():
            if count * lookup.size <= len(groups) * _SPARSE or isinstance(lookup, Indicators):
                by_code = np.bincount(groups * lookup.size + codes, values, count * lookup.size)
                result[:, lookup.columns] = lookup.to_features(by_code.reshape(count, -1))
            else:
                pairs = sparse.coo_array((values, (groups, codes)), (count, lookup.size))
                result[:, lookup.columns] = pairs @ lookup.by_code
        return result

    def part(self, rows: Index) -> Matrix:
        """Return some rows."""
        return replace(self, dense=self.dense[:, rows], codes=[codes[rows] for codes in self.codes])

    def rows(self, index: Index) -> Array:
        """Return some rows of X."""
        dense = self.dense[:, index].T
        result = np.empty((len(dense), len(self.dense) + self.lookups.width))
        result[:, self._places] = dense
        for lookup, codes in self._coded():
            result[:, lookup.columns] = lookup.at(codes[index])
        return result
