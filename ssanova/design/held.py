"""X for rows in memory, without repeating the work that a change of basis leaves alone."""

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.aliasing import Aliasing
from ssanova.design.design import Design, as_block
from ssanova.design.products import Product, keys_of
from ssanova.kernels.marginal import Marginal
from ssanova.linalg.cross_products import CrossProducts
from ssanova.linalg.lookup import Tabulated
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, FinishingRows, HeldRows, Rows

# A curve is summed by distinct value if it has this many features, and each value this many rows.
# Both are rules of thumb for where that is faster; the sums are the same.
_WIDE, _TIED = 40, 3
_SHARED_WORK = 3e7  # multiplications in X'WX, beyond which a second thread pays for its start


class HeldTable:
    """Splines are evaluated at distinct values only, and each marginal once while it is in use."""

    def __init__(self, table: Table) -> None:
        self._given = table
        self._functions: WeakKeyDictionary[Marginal, Array] = WeakKeyDictionary()
        self._null: WeakKeyDictionary[Aliasing, Array] = WeakKeyDictionary()
        self._matrices: WeakKeyDictionary[Design, Matrix] = WeakKeyDictionary()

    @cached_property
    def table(self) -> Table:
        return self._given.single_trials()

    def _evaluated(self, design: Design, key: str) -> Array:
        """Return a marginal's functions: a spline's at the distinct values, others' at the rows."""
        marginal, names = design.marginals[key], design.inputs[key]
        if marginal not in self._functions:
            self._functions[marginal] = (
                marginal.evaluate(self.table.ties(names[0])[0])
                if marginal.is_curve
                else design.evaluate(self.table, [key])[key]
            )
        return self._functions[marginal]

    def _at_rows(self, design: Design, key: str) -> Array:
        values = self._evaluated(design, key)
        if not design.marginals[key].is_curve:
            return values
        return values.take(self.table.ties(design.inputs[key][0])[1], axis=1, mode="clip")

    def _is_tabulated(self, design: Design, product: Product) -> bool:
        key, *others = product.keys
        if others or not design.marginals[key].is_curve or len(product) < _WIDE:
            return False
        return _TIED * len(self.table.ties(design.inputs[key][0])[0]) <= len(self.table)

    def _built(self, design: Design) -> Matrix:
        if design.aliasing not in self._null:
            self._null[design.aliasing] = design.null_matrix(self.table)
        null, (indicators, codes) = self._null[design.aliasing], design.indicators(self.table)
        lookups, products = list(indicators.lookups), []
        for j, product in enumerate(design.dense_products[len(design.unpenalised) :]):
            if self._is_tabulated(design, product):
                (key,), columns = product.keys, np.flatnonzero(design.subspace_of == j)
                values = self._evaluated(design, key)
                table = product.columns(design.marginals, {key: values}, values.shape[1])
                lookups.append(Tabulated(columns, table))
                codes.append(self.table.ties(design.inputs[key][0])[1])
            else:
                products.append(product)
        dense = np.empty((len(null) + sum(map(len, products)), len(self.table)))
        dense[: (start := len(null))] = null
        at_rows = {key: self._at_rows(design, key) for key in keys_of(products)}
        for product in products:
            product.fill(dense[start : (start := start + len(product))], design.marginals, at_rows)
        if not lookups:
            return Matrix(dense, predictor_of=design.predictor_of)
        coded = np.concatenate([lookup.columns for lookup in lookups])
        places = np.delete(np.arange(len(design.subspace_of)), coded)
        return Matrix(
            dense, CrossProducts(lookups, places), codes, predictor_of=design.predictor_of
        )

    def matrix(self, design: Design) -> Matrix:
        if design not in self._matrices:
            self._matrices[design] = self._built(design)
        return self._matrices[design]

    def block(self, design: Design) -> Block:
        return as_block(self.matrix(design), self.table)

    def rows(self, design: Design) -> Rows:
        x, size = self.matrix(design), len(self.table)
        if size * len(x.dense) ** 2 < _SHARED_WORK:
            return HeldRows([self.block(design)])
        x, spans = replace(x, deferred=True), self.table.spans(min(design.block_rows, size - 1))
        blocks = [as_block(x.part(span), self.table[span]) for span in spans]
        return FinishingRows(HeldRows(blocks), x.lookups)
