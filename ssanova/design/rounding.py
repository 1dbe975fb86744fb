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
from ssanova.design.design import Design, as_block
from ssanova.design.piecewise import gathered
from ssanova.design.products import grid
from ssanova.design.structure import Structure
from ssanova.kernels.knots import bins_of
from ssanova.solver.coded import Codebook, Codebooks
from ssanova.solver.matrix import Matrix
from ssanova.solver.sums import Block

_MOST_CELLS = 25_000


@dataclass(frozen=True, eq=False)
class _Bins:
    """A variable's bins. A factor has no `edges`: its codes are its bins."""

    centres: Array
    edges: Array | None = None
    period: float | None = None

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
        rows, table = source.census.tally.rows, source.overview
        curves = {
            recipe.inputs[0]: recipe for recipe in structure.recipes.values() if recipe.is_curve
        }
        numeric = [
            [name for name in names if source.schema.variables[name].kind != "factor"]
            for names in sets
        ]
        across = min(14.5 * rows**0.125, np.clip(4.3 * rows**0.2, 68, 110))
        bins, paired = {}, {name for names in numeric if len(names) > 1 for name in names}
        for name in sorted({name for names in sets for name in names}):
            kind, recipe = source.schema.variables[name], curves.get(name)
            if kind.kind == "factor":
                bins[name] = _Bins(np.arange(len(kind.levels)))
                continue
            values, weights = (
                (recipe.points, recipe.weights)
                if recipe
                else distinct(table.values[name], table.count)
            )
            count = int(fineness * across * (1 if name in paired else 3))
            bins[name] = _Bins(
                *bins_of(values, weights, count), recipe.smooth.period if recipe else None
            )
        cells = [prod(len(bins[name].centres) for name in names) for names in sets]
        return (
            cls(bins, tuple(sets)) if cells and max(cells) <= min(rows / 3, _MOST_CELLS) else None
        )

    def sizes(self, names: Sequence[str]) -> list[int]:
        return [len(self.bins[name].centres) for name in names]

    def outline(self, table: Table, design: Design) -> tuple[Block, list[Array]]:
        """Return a block with only its unpenalised features, and its cell in each set."""
        table = table.single_trials()
        codes = {name: bins.codes(table.values[name]) for name, bins in self.bins.items()}
        cells = []
        for first, *others in self.sets:
            cells.append(codes[first])
            for name in others:
                cells[-1] = cells[-1] * len(self.bins[name].centres) + codes[name]
        return as_block(Matrix(design.free_matrix(table)), table), cells


@dataclass(frozen=True, eq=False)
class RoundedDesign:
    """A design with its penalised features tabulated by cell."""

    design: Design
    rounding: Rounding

    def __reduce__(self) -> tuple[type, tuple[Design, Rounding]]:
        return type(self), (
            self.design,
            self.rounding,
        )  # the books are cheaper to remake than to send

    @cached_property
    def books(self) -> Codebooks:
        design, rounding = self.design, self.rounding
        sparse = len(design.penalised) - design.sparse_count
        tables = []
        for names, members in gathered(
            [design.term_named[item.term].variables for item in design.penalised]
        ).items():
            columns, cells = (
                np.flatnonzero(np.isin(design.groups, members)),
                grid(rounding.sizes(names)),
            )
            if len(names) == 1 and len(members) == 1 and members[0] >= sparse:
                tables.append(Codebook(len(cells), columns))
                continue
            centres = {
                name: rounding.bins[name].centres[cell]
                for name, cell in zip(names, cells.T, strict=True)
            }
            products = [design.penalised[j] for j in members]
            values = design.evaluate(
                Table.of(centres, len(cells)), {key for p in products for key in p.keys}
            )
            features, start = np.empty((len(columns), len(cells))), 0
            for product in products:
                start += len(
                    product.fill(features[start : start + len(product)], design.marginals, values)
                )
            tables.append(Codebook(len(cells), columns, features))
        return Codebooks(tables)

    def completed(self, outline: tuple[Block, list[Array]]) -> Block:
        block, cells = outline
        return replace(block, x=Matrix(block.x.dense, self.books, cells, deferred=True))

    def block(self, table: Table) -> Block:
        return self.completed(self.rounding.outline(table, self.design))
