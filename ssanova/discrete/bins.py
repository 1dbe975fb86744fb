"""The bins of the variables in smooth terms, and the cells that they make together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ssanova.arrays import Array, bin_numbers, distinct, union
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Design, as_block
from ssanova.design.products import gathered
from ssanova.design.structure import Structure
from ssanova.kernels.knots import pooled, spaced_positions, thinned
from ssanova.kernels.local import Bandwidth
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block

# These are tuned for speed, on the benchmarks.
_MOST_CELLS = 25_000  # of a term, beyond which its table costs as much as the rows
_MOST_VALUES = (3000, 300)  # of one variable and of the others, if each value is to have a bin
_BLOCK_ENTRIES = 1_100_000  # numbers held for a block of rows, so that it stays in the cache


def bins_of(
    values: Array, weights: Array, count: int, bandwidth: Bandwidth | None = None
) -> tuple[Array, Array]:
    """Return the centres of about `count` bins of sorted values, and the edges between them."""
    values, weights = thinned(values, weights)
    need = weights if bandwidth is None else weights / bandwidth(values) ** 2
    is_few = len(values) <= 1.25 * count
    starts = np.arange(len(values)) if is_few else spaced_positions(values, need, 2, count)
    return pooled(values, weights, starts)[0], (values[starts[1:] - 1] + values[starts[1:]]) / 2


@dataclass(frozen=True, eq=False)
class _VariableBins:
    """A variable's bins. A factor has no `edges`: its codes are its bins."""

    centres: Array
    edges: Array | None = None
    period: float | None = None
    is_exact: bool = True

    @classmethod
    def learn(cls, name: str, count: int, structure: Structure, source: Source) -> _VariableBins:
        kind, table = source.schema.variables[name], source.overview
        if kind.kind == "factor":
            return cls(np.arange(len(kind.levels)))
        curves = (item for item in structure.recipes.values() if item.is_curve)
        if recipe := next((item for item in curves if item.inputs == (name,)), None):
            values, weights, period = recipe.points, recipe.weights, recipe.smooth.period
        else:
            values, weights, period = *distinct(table.values[name], table.count), None
        bandwidth = recipe.bandwidth if recipe and recipe.local else None
        centres, edges = bins_of(values, weights, count, bandwidth)
        # A sample of the rows may lack some values, and another term may need them unwrapped.
        is_whole, x = len(table) == source.info.totals.rows, table.values[name]
        is_wrapped = bool(period and (x % period != x).any())
        return cls(
            centres, edges, period, len(centres) == len(values) and is_whole and not is_wrapped
        )

    def codes(self, x: Array) -> Array:
        if self.edges is None:
            return x.astype(np.intp)
        return bin_numbers(self.edges, x % self.period if self.period else x)


def _value_count(name: str, structure: Structure, source: Source) -> int:
    """Return the number of a numeric variable's values."""
    for recipe in structure.recipes.values():
        if recipe.is_curve and recipe.inputs == (name,):
            return len(recipe.points)
    is_factor = source.schema.variables[name].kind == "factor"
    return 0 if is_factor else len(union(source.overview.values[name]))


@dataclass(frozen=True, eq=False)
class Bins:
    """Bins by variable, and the sets of variables whose combinations of bins are tabulated."""

    variables: dict[str, _VariableBins]
    sets: tuple[tuple[str, ...], ...]
    fineness: float

    @classmethod
    def learn(cls, structure: Structure, source: Source, fineness: float) -> Bins | None:
        """Choose bins; return None if a term would have too many cells to gain by them."""
        sets = list(gathered([term.variables for term in structure.terms if term.smooths]))
        rows, kinds = source.info.totals.rows, source.schema.variables
        numeric = [[name for name in names if kinds[name].kind != "factor"] for names in sets]
        paired = {name for names in numeric if len(names) > 1 for name in names}
        # A fine grid is cheap only if it is never tabulated, as for one pair of curves.
        surfaces = any(len(recipe.inputs) > 1 for recipe in structure.recipes.values())
        lone = not surfaces and [len(names) for names in sets if len(names) > 1] == [2]
        across = fineness * min(np.sqrt(rows / 3.4), 40 * rows**0.08, 150)
        names = sorted({name for names in sets for name in names})
        most = min(rows / 3, _MOST_CELLS) * (2.5 if lone else 1)

        def of(counts: Iterable[int]) -> Bins | None:
            own = zip(names, counts, strict=True)
            bins = {name: _VariableBins.learn(name, n, structure, source) for name, n in own}
            result = cls(bins, tuple(sets), fineness)
            return (
                result if sets and max(prod(result.sizes(item)) for item in sets) <= most else None
            )

        # A bin for every value needs no correction, and is cheap if only one variable has many.
        values = [_value_count(name, structure, source) for name in names]
        *_, second, first = sorted([0, 0, *values])
        if first <= _MOST_VALUES[0] and second <= _MOST_VALUES[1] and (exact := of(values)):
            return exact
        shares = (2 if name not in paired else 1 if lone else 0.62 for name in names)
        return of(int(across * share) for share in shares)

    @property
    def is_exact(self) -> bool:
        return all(item.is_exact for item in self.variables.values())

    def sizes(self, names: Sequence[str]) -> list[int]:
        return [len(self.variables[name].centres) for name in names]

    def cells(self, table: Table) -> list[Array]:
        """Return each row's cell in each set."""
        codes = {name: bins.codes(table.values[name]) for name, bins in self.variables.items()}
        cells = []
        for first, *others in self.sets:
            cells.append(codes[first])
            for name in others:
                cells[-1] = cells[-1] * len(self.variables[name].centres) + codes[name]
        return cells

    def outline(self, table: Table, design: Design) -> tuple[Block, list[Array]]:
        """Return a block with only its unpenalised features, and its cells."""
        table = table.single_trials()
        return as_block(Matrix(design.null_matrix(table)), table), self.cells(table)

    def block_rows(self, design: Design) -> int:
        """Every block pays for the cells once, so there must be many rows to a cell."""
        cells = max(prod(self.sizes(names)) for names in self.sets)
        fitting = _BLOCK_ENTRIES // (len(design.labels) + 24)
        return int(np.clip(20 * cells, fitting, 3 * fitting))
