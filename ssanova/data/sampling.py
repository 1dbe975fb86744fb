"""Weighted samples of rows that keep every extreme and level."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ssanova.arrays import Array, union
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.formula.formula import Formula, variables_of

# The sample that stands for very many rows in placing knots. It is a round number, which leaves 100
# rows to each knot of a curve at their most.
OVERVIEW_ROWS = 60_000


def landmarks(values: Mapping[str, Array], formula: Formula, size: int, tail: int = 1) -> Array:
    """Return rows that hold each variable's extremes, and each combination of levels in a term."""
    rows = [np.zeros(1, dtype=np.intp)]
    for x in values.values():
        if x.dtype.kind == "f" and 1 < tail < size // 2:
            order = np.argpartition(x, [tail, size - tail])
            rows += [order[:tail], order[-tail:]]
        elif x.dtype.kind == "f":
            rows.append(np.array([x.argmin(), x.argmax()]))
    for names in _factor_sets(values, formula):
        cell = np.zeros(size, dtype=np.intp)
        for name in names:
            cell = cell * (int(values[name].max()) + 1) + values[name]
            if cell.max() > 4 * size:
                cell = np.unique(cell, return_inverse=True)[1]
        example = np.zeros(cell.max() + 1, dtype=np.intp)
        example[cell] = np.arange(size)
        rows.append(example)
    return union(*rows)


def _factor_sets(values: Mapping[str, Array], formula: Formula) -> Iterable[frozenset[str]]:
    found = {
        frozenset(item.name for item in variables_of(term) if values[item.name].dtype.kind != "f")
        for term in formula.all_terms
    }
    return filter(None, found)


def spaced_rows(size: int, count: int, forced: Array) -> tuple[Array, Array]:
    """Pick about `count` rows besides the forced ones, and say how many rows each stands for."""
    if size <= count:
        return np.arange(size), np.ones(size)
    # Steps of the golden ratio cannot fall in with a pattern in the order of the rows.
    spaced = (np.modf(np.arange(count) * 0.6180339887498949)[0] * size).astype(np.intp)
    mark = np.zeros(size, dtype=np.int8)
    mark[spaced], mark[forced] = 1, 2
    rows = np.flatnonzero(mark)
    others = mark[rows] == 1
    return rows, np.where(others, (size - len(forced)) / max(others.sum(), 1), 1.0)


def thin(table: Table, schema: Schema, count: int) -> Table:
    """Return a sample whose frequencies add up to about those of the table."""
    if len(table) <= 1.2 * count:
        return table
    rows, factor = spaced_rows(
        len(table), count, landmarks(table.values, schema.formula, len(table))
    )
    sample = table[rows]
    return replace(sample, freq=sample.freq * factor)
