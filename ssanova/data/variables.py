"""Computing variables from columns, and finding the rows in which that is possible."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import Column, ColumnType, is_missing, read_column, shown
from ssanova.errors import SSANOVAError
from ssanova.formula.expression import Expression
from ssanova.formula.functions import Calls
from ssanova.formula.terms import Smooth, Variable
from ssanova.formula.times import Times
from ssanova.formula.values import real

Columns = Mapping[str, Column]
Types = Mapping[str, ColumnType]
Borrowed = Mapping[str, Mapping[str, Array]]  # variables from other rows, by what they are of


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def evaluate(
    expression: Expression, columns: Columns, types: Types, calls: Calls, as_labels: bool = False
) -> Column:
    """Evaluate an expression as numbers or as levels, which may be missing or infinite."""
    first = columns[expression.columns[0]]
    if expression.is_column:
        return first
    used = {name: types[name] for name in expression.columns}
    values = {
        name: Times(columns[name], kind.kind, kind.zone) if kind.is_time else columns[name]
        for name, kind in used.items()
    }
    zone = next((kind.zone for kind in used.values() if kind.zone), None)
    result = expression.evaluate(values, replace(calls, zone=zone))
    result = result.days if isinstance(result, Times) else result
    if isinstance(result, list) or np.shape(result) != (len(first),):
        raise SSANOVAError(
            f"{expression.name} does not give one value for each row. Compute it as a column."
        )
    if isinstance(result, np.ndarray) and result.dtype == float:
        return result
    return read_column(pd.Series(result, dtype=result.dtype), expression.name, as_labels)[0]


def compute(
    expression: Expression, columns: Columns, types: Types, calls: Calls, as_labels: bool = False
) -> Column:
    """Evaluate an expression as finite numbers or as levels."""
    result = evaluate(expression, columns, types, calls, as_labels)
    bad = is_missing(result) if isinstance(result, pd.Categorical) else ~np.isfinite(result)
    if bad.any():
        where = ", ".join(
            f"{name} = {shown(columns[name][bad], types[name])[0]}" for name in expression.columns
        )
        raise SSANOVAError(
            f"{expression.name} is not finite in {bad.sum():,} of the rows, for example where "
            f"{where}. Correct these values, make them missing, or use another transformation."
        )
    if as_labels and not isinstance(result, pd.Categorical):
        whole = np.all(result == np.round(result)) and np.all(np.abs(result) < 2**53)
        return read_column(
            pd.Series(result.astype(int) if whole else result), expression.name, True
        )[0]
    return result


def as_numbers(column: Column, name: str) -> Array:
    try:
        return real(column)
    except (TypeError, ValueError) as error:
        raise SSANOVAError(f"{name} must be numbers ({error}). Convert it.") from error


def select(columns: Mapping[str, Column], keep: Array) -> dict[str, Column]:
    return dict(columns) if keep.all() else {name: column[keep] for name, column in columns.items()}


def borrow(smooths: Iterable[Smooth], columns: Columns, types: Types, calls: Calls) -> Borrowed:
    found: dict[str, dict[str, Array]] = {}
    for item in smooths:
        if own := item.from_other_rows(columns, types, calls):
            found.setdefault(item.variables[0].expression.name, {}).update(own)
    return found


class Usable(NamedTuple):
    """The rows to `keep`, with the variables `borrowed` for them from other rows.

    Some others were `dropped` because they lack a value, and `missing` counts those by column.
    """

    keep: Array
    borrowed: dict[str, Array]
    dropped: int
    missing: dict[str, int]


def usable_rows(
    expressions: Sequence[Expression],
    reading: tuple[Columns, Types, Calls],
    others: Columns,
    size: int,
    borrowed: Borrowed,
    weights: Iterable[Array],
    outcome: Sequence[Variable],
) -> Usable:
    """Find the rows that are complete and have weight, and trials if the `outcome` is cbind()."""
    columns, types, calls = reading
    histories = {
        f"the history of {name}": reduce(np.add, own.values()) for name, own in borrowed.items()
    }
    gaps, missing = _gaps(expressions, *reading, {**others, **histories}, size)
    keep = ~gaps & ~_any((values == 0 for values in weights), size)
    if len(outcome) == 2 and keep.any():
        rows, calls = select(columns, keep), calls.on_rows(keep)
        counts = (as_numbers(compute(v.expression, rows, types, calls), v.name) for v in outcome)
        keep[keep] = _any((values != 0 for values in counts), keep.sum())
    return Usable(
        keep,
        select({k: x for own in borrowed.values() for k, x in own.items()}, keep),
        int(gaps.sum()),
        missing,
    )


def _gaps(
    expressions: Sequence[Expression],
    columns: Columns,
    types: Types,
    calls: Calls,
    others: Columns,
    size: int,
) -> tuple[Array, dict[str, int]]:
    """Find where an expression, or one of some `others`, is missing; and count by column.

    A missing column does no harm where an expression has no need of it. NaN from an invalid
    operation, such as the logarithm of -1, is not a gap: `compute` refuses it.
    """
    absent = {name: is_missing(columns[name]) for name in columns_of(expressions)}
    lacking = {item.columns[0]: absent[item.columns[0]] for item in expressions if item.is_column}
    lacking |= {name: is_missing(column) for name, column in others.items()}
    rows = _any(lacking.values(), size)
    for expression in (item for item in expressions if not item.is_column):
        holed = _any((absent[name] for name in expression.columns), size)
        if not rows.all() and (expression.makes_missing or (holed & ~rows).any()):
            own = {name: columns[name][~rows] for name in expression.columns}
            lost = holed.copy()
            lost[~rows] = is_missing(evaluate(expression, own, types, calls.on_rows(~rows), True))
            if expression.makes_missing:
                lacking[expression.name] = lost & ~holed
            holed &= lost
        for name in expression.columns:
            lacking[name] = lacking.get(name, False) | (absent[name] & holed)
        rows = _any(lacking.values(), size)
    names = (name for name in {**absent, **lacking} if lacking[name].any())
    return rows, {name: int(lacking[name].sum()) for name in names}


def _any(masks: Iterable[Array], size: int) -> Array:
    return reduce(np.logical_or, masks, np.zeros(size, dtype=bool))
