"""Finding where a variable that is computed from the outcome's time steps.

A change between two times is halved again and again. A smooth one soon fades, and a step does not.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import codes_of
from ssanova.data.levels import matched
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.data.variables import evaluate
from ssanova.formula.terms import Variable

_ENTRIES = 4_000_000  # of distinct rows by times; beyond it an even selection of rows is tried
_HALVINGS = 20  # a change that lies within a millionth of a gap is a step
_ROUNDING = 1e-9  # a change below this share of a variable's largest value is rounding error


def steps_between(schema: Schema, table: Table, times: Array) -> dict[str, Array]:
    """Mark, for each variable, the gaps between some times in which it steps for any row."""
    variables = schema.formula.using(schema.formula.clock or "")
    computed = (item for item in variables if not item.expression.is_column or item.categorical)
    return {item.name: _steps(schema, item, table, times) for item in computed}


def _steps(schema: Schema, variable: Variable, table: Table, times: Array) -> Array:
    clock, kind = schema.formula.clock or "", schema.variables[variable.name]
    others = {name: table.columns[name] for name in variable.expression.columns if name != clock}
    keys = [np.zeros(len(table)), *map(codes_of, others.values())]
    rows = np.unique(keys, axis=1, return_index=True)[1]
    is_sampled = len(rows) * len(times) > _ENTRIES
    rows = rows[
        np.linspace(0, len(rows) - 1, min(len(rows), _ENTRIES // len(times) + 1), dtype=int)
    ]

    def values(rows: Array, at: Array) -> Array:
        columns = {name: column[rows] for name, column in others.items()} | {clock: at}
        with np.errstate(all="ignore"):
            found = evaluate(variable.expression, columns, schema.columns, schema.calls)
        if isinstance(found, pd.Categorical):
            return matched(found, kind.levels, kind.ordered).codes.astype(float)
        return np.where(np.isfinite(found), found, np.nan)

    row, gap = _stepping(values, rows, times)
    result = np.bincount(gap, minlength=len(times) - 1) > 0
    # If the rows that were tried each step at a time of their own, so may any of the others.
    return result | (is_sampled and result.sum() > len(np.unique(row)) / 2 > 1)


def _stepping(values: Callable[[Array, Array], Array], rows: Array, times: Array) -> Array:
    """Return the rows, above the gaps, of all the steps."""
    grid = values(np.repeat(rows, len(times)), np.tile(times, len(rows))).reshape(len(rows), -1)
    changes = np.abs(np.diff(grid))
    row, gap = np.nonzero(changes > _ROUNDING * np.nan_to_num(np.abs(grid)).max())
    ends, at_ends = times[[gap, gap + 1]], grid[row, [gap, gap + 1]]
    for _ in range(_HALVINGS):
        if not len(row):
            break
        middle = ends.mean(axis=0)
        at_middle = values(rows[row], middle)
        halves, each = np.abs(at_ends - at_middle), np.arange(len(row))
        calmer = halves.argmin(axis=0)
        ends[calmer, each], at_ends[calmer, each] = middle, at_middle
        kept = halves.max(axis=0) > changes[row, gap] / 2
        row, gap, ends, at_ends = row[kept], gap[kept], ends[:, kept], at_ends[:, kept]
    return np.array([row, gap])
