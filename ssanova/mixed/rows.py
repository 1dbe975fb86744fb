"""Rows that depend on one another, and so reach the solver as one block."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ssanova.arrays import Array
from ssanova.data.table import Table, contiguous
from ssanova.design.design import Centres, Design
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.linalg.lookup import weighted_gram
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, Rows
from ssanova.mixed.design import RandomMatrix
from ssanova.mixed.marginal import Crossproducts
from ssanova.parallel import add_up, in_order

T = TypeVar("T")
_MOST_HELD = 4_000_000  # entries of X


@dataclass(frozen=True, eq=False)
class WholeMatrix:
    """X for all the rows: held if it is small, and otherwise rebuilt a few rows at a time."""

    design: Design
    table: Table
    centres: Centres

    @cached_property
    def _is_held(self) -> bool:
        return len(self.table) * len(self.design.subspace_of) <= _MOST_HELD

    @cached_property
    def _matrix(self) -> Matrix:
        if self._is_held:
            return self.design.matrix(self.table, self.centres)
        return PiecewiseDesign(self.design, self.centres).matrix(self.table)

    def predict(self, beta: Array) -> Array:
        return self._matrix.predict(beta)

    def project(self, values: Array) -> Array:
        return self._matrix.project(values)

    def map(self, function: Callable[[slice, Array], T]) -> Iterator[T]:
        """Apply a function to some rows and their X', until all have been."""
        if self._is_held:
            return iter([function(slice(None), self._matrix.dense)])
        spans = self.table.spans(self.design.block_rows)
        return in_order(
            lambda span: function(span, self.design.matrix(self.table[span], self.centres).dense),
            spans,
        )

    def gram(self, weights: Array) -> Array:
        return add_up(self.map(lambda span, x: weighted_gram(x, weights[span])))


@dataclass(frozen=True, eq=False)
class GroupedRows(Block):
    """All the rows, with their Z."""

    x: Any
    z: RandomMatrix

    @classmethod
    def of(
        cls, table: Table, design: Design, z: RandomMatrix, centres: Centres = None
    ) -> GroupedRows:
        table = table.single_trials()
        y, offset, count, precision = map(
            contiguous, (table.y, table.offset, table.freq, table.weight)
        )
        return cls(WholeMatrix(design, table, centres), y, offset, count, precision, z)

    def sum(self, function: Callable[[Block], T]) -> T:
        return function(self)

    def crossproducts(self, weights: Array) -> Crossproducts:
        def part(span: slice, x: Array) -> tuple[Array, Array, Array]:
            z = self.z.sparse[span]
            used, columns = np.unique(z.indices, return_inverse=True)
            entries = z.data * np.repeat(weights[span], np.diff(z.indptr))
            own = sparse.csc_array((entries, columns, z.indptr), (len(used), x.shape[1]))
            return weighted_gram(x, weights[span]), used, own @ np.ascontiguousarray(x.T)

        size = len(self.x.design.subspace_of)
        xx, zx = np.zeros((size, size)), np.zeros((self.z.sparse.shape[1], size))
        for gram, used, own in self.x.map(part):
            xx += gram
            zx[used] += own
        return Crossproducts(xx, zx, self.z.gram(weights))

    @cached_property
    def prior_crossproducts(self) -> Crossproducts:
        """Those at the prior weights, which are all that a linear model needs."""
        return self.crossproducts(self.count * self.precision)

    def with_outcome(
        self, products: Crossproducts, weights: Array, outcome: Array
    ) -> Crossproducts:
        """Return crossproducts of the leading columns of X, with an outcome as one more."""
        weighted = weights * outcome
        edge = np.append(self.x.project(weighted)[: len(products.xx)], outcome @ weighted)
        xx = np.vstack([np.column_stack([products.xx, edge[:-1]]), edge])
        return Crossproducts(
            xx, np.column_stack([products.zx, self.z.sparse.T @ weighted]), products.zz
        )


def whole(rows: Rows) -> GroupedRows:
    found: Any = rows.sum(lambda block: block)
    return found
