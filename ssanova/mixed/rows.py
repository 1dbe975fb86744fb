"""Rows that depend on one another, and so reach the solver as one block."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table, contiguous
from ssanova.design.design import Centres, Design
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, Rows
from ssanova.mixed.marginal import Crossproducts
from ssanova.mixed.matrix import RandomMatrix
from ssanova.parallel import add_up, in_order
from ssanova.seams import seam

T = TypeVar("T")


@seam
def unfolded(family: Likelihood, table: Table) -> Table:
    """Return rows with the same likelihood, each of which has one linear predictor."""
    return table.single_trials()


@dataclass(frozen=True, eq=False)
class WholeMatrix:
    """X for all the rows: `held` if it is small, and otherwise rebuilt a few rows at a time."""

    design: Design
    table: Table
    centres: Centres
    held: Matrix | None

    @cached_property
    def _matrix(self) -> Matrix:
        return self.held or PiecewiseDesign(self.design, self.centres).matrix(self.table)

    def predict(self, beta: Array) -> Array:
        return self._matrix.predict(beta)

    def project(self, values: Array) -> Array:
        return self._matrix.project(values)

    def part(self, span: slice) -> Matrix:
        return (
            self.held.part(span)
            if self.held
            else self.design.matrix(self.table[span], self.centres)
        )

    def map(self, function: Callable[[slice, Matrix], T]) -> Iterator[T]:
        """Apply a function to some rows and their X, until all have been."""
        spans = self.table.spans(self.design.block_rows)
        if self.held and self.held.codes:  # each block would pay for the lookups
            spans = [slice(None)]
        return in_order(lambda span: function(span, self.part(span)), spans)

    def gram(self, weights: Array) -> Array:
        return add_up(self.map(lambda span, x: x.gram(weights[span])))


@dataclass(frozen=True, eq=False)
class GroupedRows(Block):
    """All the rows, with their Z."""

    x: WholeMatrix  # type: ignore[assignment]  # it has only the methods that sums need
    z: RandomMatrix

    @classmethod
    def of(
        cls,
        table: Table,
        design: Design,
        z: RandomMatrix,
        centres: Centres = None,
        held: Matrix | None = None,
    ) -> GroupedRows:
        """The table is `unfolded`. X may be `held` for it, unless it has loadings."""
        held = held if table.loadings is None else design.matrix(table, centres)
        y, offset, count, precision = map(
            contiguous, (table.y, table.offset, table.freq, table.weight)
        )
        return cls(WholeMatrix(design, table, centres, held), y, offset, count, precision, z)

    def sum(self, function: Callable[[Block], T]) -> T:
        return function(self)

    def crossproducts(self, weights: Array) -> Crossproducts:
        def part(span: slice, x: Matrix) -> tuple[Array, list[tuple[Array, Array]]]:
            own, totals = weights[span], []
            for places, values in self.z.entries:
                first = places[span].min()
                seen = np.bincount(places[span] - first) > 0
                member = (seen.cumsum() - 1).take(places[span] - first)
                totals.append(
                    (first + seen.nonzero()[0], x.group_totals(own * values[span], member))
                )
            return x.gram(own), totals

        size = len(self.x.design.subspace_of)
        xx, zx = np.zeros((size, size)), np.zeros((self.z.sparse.shape[1], size))
        for gram, totals in self.x.map(part):
            xx += gram
            for used, own in totals:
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
            xx, np.column_stack([products.zx, self.z.transposed @ weighted]), products.zz
        )


def whole(rows: Rows) -> GroupedRows:
    found = rows.sum(lambda block: block)
    assert isinstance(found, GroupedRows)
    return found
