"""A cheap X for many rows: the penalised features at the centres of bins.

It serves for X'WX, whose cost then does not grow with the product of rows and features. The
coefficients do not inherit its error, because the score is corrected by an exact pass.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Centres, Design, as_block, centred
from ssanova.design.products import Product, gathered, grid, keys_of
from ssanova.discrete.bins import Bins
from ssanova.discrete.tensor import Tensor
from ssanova.linalg.cross_products import CrossProducts
from ssanova.linalg.lookup import Indicators, Lookup, Tabulated
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block


@dataclass(frozen=True, eq=False)
class BinnedDesign:
    """A design with its penalised features tabulated by cell."""

    design: Design
    bins: Bins
    centres: Centres = None

    def __reduce__(self) -> tuple[type, tuple[Design, Bins, Centres]]:
        # The lookups are cheaper to remake than to send.
        return type(self), (self.design, self.bins, self.centres)

    @cached_property
    def lookups(self) -> CrossProducts:
        design = self.design
        sets = gathered([design.term_named[item.term].variables for item in design.penalised])
        return CrossProducts([self._lookup(names, members) for names, members in sets.items()])

    def _lookup(self, names: tuple[str, ...], members: list[int]) -> Lookup:
        design = self.design
        columns = np.flatnonzero(np.isin(design.subspace_of, members))
        products = [design.penalised[j] for j in members]
        if len(names) == len(members) == 1 and products[0] not in design.dense_products:
            return Indicators(columns)
        inputs = [[design.inputs[key] for key in product.keys] for product in products]
        if len(names) == 2 and all(len(set(own)) == sum(map(len, own)) for own in inputs):
            functions, index = zip(*(self._factors(name, products) for name in names), strict=True)
            return Tensor(columns, functions, np.array(index))
        cells = grid(self.bins.sizes(names))
        points = {
            name: self.bins.variables[name].centres[cell]
            for name, cell in zip(names, cells.T, strict=True)
        }
        table = design.columns_of(products, Table.of(points, len(cells)), self.centres)
        return Tabulated(columns, table)

    def _factors(self, name: str, products: list[Product]) -> tuple[Array, Array]:
        """Return functions of one variable at its bins, and which of them each column has."""
        design, points = self.design, self.bins.variables[name].centres
        keys = [key for key in keys_of(products) if design.inputs[key] == (name,)]
        values = centred(design.evaluate(Table.of({name: points}, len(points)), keys), self.centres)
        functions = [np.ones((1, len(points)))]
        index = [np.zeros(len(product), dtype=np.intp) for product in products]
        for key in keys:
            for own, product in zip(index, products, strict=True):
                if key in product.keys:
                    own += sum(map(len, functions)) + product.positions(key, design.marginals[key])
            functions.append(values[key])
        return np.concatenate(functions), np.concatenate(index)

    def matrix(self, table: Table) -> Matrix:
        """Return X, whose Gram matrix the `lookups` must finish."""
        free = self.design.null_matrix(table, self.centres)
        return self._beside(free, self.bins.cells(table))

    def _beside(self, free: Array, cells: list[Array]) -> Matrix:
        return Matrix(
            free, self.lookups, cells, deferred=True, predictor_of=self.design.predictor_of
        )

    def completed(self, outline: tuple[Block, list[Array]]) -> Block:
        block, cells = outline
        return replace(block, x=self._beside(block.x.dense, cells))

    def block(self, table: Table) -> Block:
        table = table.single_trials()
        return as_block(self.matrix(table), table)
