"""A cheap stand-in for X on many rows: the penalised features at the centres of bins.

It serves for X'WX, whose cost then does not grow with the product of rows and features. The
coefficients do not inherit its error, because the score is corrected by an exact pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from ssanova.arrays import Array, bin_numbers, distinct
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Centres, Design, as_block, centred
from ssanova.design.products import Product, gathered, grid, keys_of
from ssanova.design.structure import Structure
from ssanova.kernels.knots import bins_of
from ssanova.solver.codebook import Codebook, Indicators, Tabulated
from ssanova.solver.coded import Codebooks
from ssanova.solver.crossed import Crossed
from ssanova.solver.matrix import Matrix
from ssanova.solver.sums import Block

_MOST_CELLS = 25_000
_BLOCK_ENTRIES = 1_100_000


@dataclass(frozen=True, eq=False)
class _Bins:
    """A variable's bins. A factor has no `edges`: its codes are its bins."""

    centres: Array
    edges: Array | None = None
    period: float | None = None

    @classmethod
    def learn(cls, name: str, count: int, structure: Structure, source: Source) -> _Bins:
        kind, table = source.schema.variables[name], source.overview
        if kind.kind == "factor":
            return cls(np.arange(len(kind.levels)))
        for recipe in structure.recipes.values():
            if recipe.is_curve and recipe.inputs == (name,):
                return cls(*bins_of(recipe.points, recipe.weights, count), recipe.smooth.period)
        return cls(*bins_of(*distinct(table.values[name], table.count), count))

    def codes(self, x: Array) -> Array:
        if self.edges is None:
            return x.astype(np.intp)
        return bin_numbers(self.edges, x % self.period if self.period else x)


@dataclass(frozen=True, eq=False)
class Rounding:
    """Bins by variable, and the sets of variables whose combinations of bins are tabulated."""

    bins: dict[str, _Bins]
    sets: tuple[tuple[str, ...], ...]

    @classmethod
    def learn(cls, structure: Structure, source: Source, fineness: float) -> Rounding | None:
        """Choose bins; return None if a term would have too many cells to gain by them."""
        sets = list(gathered([term.variables for term in structure.terms if term.smooths]))
        rows, kinds = source.census.tally.rows, source.schema.variables
        numeric = [[name for name in names if kinds[name].kind != "factor"] for names in sets]
        paired = {name for names in numeric if len(names) > 1 for name in names}
        # A fine grid is cheap only if it is never tabulated, as for one pair of curves.
        surfaces = any(len(recipe.inputs) > 1 for recipe in structure.recipes.values())
        lone = not surfaces and [len(names) for names in sets if len(names) > 1] == [2]
        across = fineness * min(np.sqrt(rows / 3.4), 40 * rows**0.08, 150)
        bins = {}
        for name in sorted({name for names in sets for name in names}):
            share = 2 if name not in paired else 1 if lone else 0.62
            bins[name] = _Bins.learn(name, int(across * share), structure, source)
        cells = [prod(len(bins[name].centres) for name in names) for names in sets]
        most = min(rows / 3, _MOST_CELLS) * (2.5 if lone else 1)
        return cls(bins, tuple(sets)) if cells and max(cells) <= most else None

    def sizes(self, names: Sequence[str]) -> list[int]:
        return [len(self.bins[name].centres) for name in names]

    def cells(self, table: Table) -> list[Array]:
        """Return each row's cell in each set."""
        codes = {name: bins.codes(table.values[name]) for name, bins in self.bins.items()}
        cells = []
        for first, *others in self.sets:
            cells.append(codes[first])
            for name in others:
                cells[-1] = cells[-1] * len(self.bins[name].centres) + codes[name]
        return cells

    def outline(self, table: Table, design: Design) -> tuple[Block, list[Array]]:
        """Return a block with only its unpenalised features, and its cells."""
        table = table.single_trials()
        return as_block(Matrix(design.free_matrix(table)), table), self.cells(table)

    def block_rows(self, design: Design) -> int:
        """Every block pays for the cells once, so there must be many rows to a cell."""
        cells = max(prod(self.sizes(names)) for names in self.sets)
        fitting = _BLOCK_ENTRIES // (len(design.labels) + 24)
        return int(np.clip(20 * cells, fitting, 3 * fitting))


@dataclass(frozen=True, eq=False)
class RoundedDesign:
    """A design with its penalised features tabulated by cell."""

    design: Design
    rounding: Rounding
    centres: Centres = None

    def __reduce__(self) -> tuple[type, tuple[Design, Rounding, Centres]]:
        # The books are cheaper to remake than to send.
        return type(self), (self.design, self.rounding, self.centres)

    @cached_property
    def books(self) -> Codebooks:
        design = self.design
        sets = gathered([design.term_named[item.term].variables for item in design.penalised])
        return Codebooks([self._book(names, members) for names, members in sets.items()])

    def _book(self, names: tuple[str, ...], members: list[int]) -> Codebook:
        design = self.design
        columns = np.flatnonzero(np.isin(design.groups, members))
        products = [design.penalised[j] for j in members]
        if len(names) == len(members) == 1 and products[0] not in design.dense_products:
            return Indicators(columns)
        inputs = [[design.inputs[key] for key in product.keys] for product in products]
        if len(names) == 2 and all(len(set(own)) == sum(map(len, own)) for own in inputs):
            functions, index = zip(*(self._factors(name, products) for name in names), strict=True)
            return Crossed(columns, functions, np.array(index))
        cells = grid(self.rounding.sizes(names))
        points = {
            name: self.rounding.bins[name].centres[cell]
            for name, cell in zip(names, cells.T, strict=True)
        }
        table = design.columns_of(products, Table.of(points, len(cells)), self.centres)
        return Tabulated(columns, table)

    def _factors(self, name: str, products: list[Product]) -> tuple[Array, Array]:
        """Return functions of one variable at its bins, and which of them each column has."""
        design, points = self.design, self.rounding.bins[name].centres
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
        """Return X, whose Gram matrix the `books` must finish."""
        free = self.design.free_matrix(table, self.centres)
        return Matrix(free, self.books, self.rounding.cells(table), deferred=True)

    def completed(self, outline: tuple[Block, list[Array]]) -> Block:
        block, cells = outline
        return replace(block, x=Matrix(block.x.dense, self.books, cells, deferred=True))

    def block(self, table: Table) -> Block:
        table = table.single_trials()
        return as_block(self.matrix(table), table)
