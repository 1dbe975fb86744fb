"""The cleaning step of a fit: one row mask, then the schema learnt from the rows that remain."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import (
    Column,
    ColumnType,
    is_missing,
    levels_present,
    read_column,
    warn_of_lookalikes,
    with_levels,
)
from ssanova.data.frames import as_column, get_column
from ssanova.data.outcome import find_labels
from ssanova.data.schema import (
    WEIGHTS,
    Schema,
    as_numbers,
    columns_of,
    complete_rows,
    compute,
    read_argument,
    select,
)
from ssanova.data.table import Table, constant
from ssanova.errors import SSANOVAError, quoted
from ssanova.families.family import Family
from ssanova.formula.expression import Expression
from ssanova.formula.functions import Calls
from ssanova.formula.parser import Formula


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for. `arguments` holds any offset, exposure and weights, as given."""

    formula: Formula
    family: Family
    arguments: Mapping[str, Any]
    functions: Mapping[str, Callable[..., Any]]
    event: Any = None
    missing: str = "drop"
    groups: Any = None


@dataclass(frozen=True, eq=False)
class Complete:
    """The rows to fit, as columns. `keep` marks them in the frame; `missing` counts by column."""

    columns: dict[str, Column]
    kinds: dict[str, str]
    extras: dict[str, Array]
    groups: Any
    keep: Array
    dropped: int
    missing: dict[str, int]


def read_complete(request: Request, frame: pd.DataFrame) -> Complete:
    """Read the columns, and drop rows that have a missing value or no weight."""
    formula = request.formula
    wrapped = [
        item.expression
        for item in formula.variables
        if item.categorical and item.expression.is_column
    ]
    plain = [
        item.expression for item in (*formula.outcome, *formula.variables) if not item.categorical
    ]
    computed = [item for item in formula.expressions if not item.is_column]
    labels = set(columns_of(wrapped)) - set(columns_of([*plain, *computed, *formula.offsets]))
    read = {
        name: read_column(get_column(frame, name), name, name in labels)
        for name in columns_of(formula.expressions)
    }
    columns = {name: column for name, (column, _) in read.items()}
    extras = {name: read_argument(name, given, frame) for name, given in request.arguments.items()}
    everything = columns | {
        given if isinstance(given := request.arguments[name], str) else f"{name}=": values
        for name, values in extras.items()
    }
    groups = None
    if request.groups is not None:
        groups = everything["groups="] = read_column(
            as_column("groups", request.groups, frame), "groups", True
        )[0]
    keep = complete_rows(everything.values(), len(frame))
    dropped = len(frame) - int(keep.sum())
    counts = (
        {name: int(is_missing(column).sum()) for name, column in everything.items()}
        if dropped
        else {}
    )
    missing = {name: count for name, count in counts.items() if count}
    if missing and request.missing == "raise":
        raise SSANOVAError(
            f"Values are missing: {describe_missing(missing)}. Fill them in, or pass "
            "missing='drop'."
        )
    for name in WEIGHTS:
        if name in extras:
            keep &= extras[name] != 0
    if len(formula.outcome) == 2 and keep.any():
        calls = Calls(request.functions, {}, constant(1, int(keep.sum())))
        rows = select(columns, keep)
        events, others = (
            as_numbers(compute(item.expression, rows, calls), item.name) for item in formula.outcome
        )
        keep[keep] = (events != 0) | (others != 0)
    kinds = {name: kind for name, (_, kind) in read.items()}
    groups = None if groups is None else groups[keep]
    return Complete(
        select(columns, keep), kinds, select(extras, keep), groups, keep, dropped, missing
    )


def describe_missing(missing: Mapping[str, int]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in missing.items())


def no_rows(missing: Mapping[str, int]) -> SSANOVAError:
    cause = (
        f"Values are missing: {describe_missing(missing)}."
        if missing
        else "The data are empty or have no weight."
    )
    return SSANOVAError(
        f"There are no rows to fit. {cause} Check how the data were read and filtered."
    )


def _type_of(column: Column, kind: str) -> ColumnType:
    if isinstance(column, pd.Categorical):
        return ColumnType("factor", tuple(levels_present(column)), bool(column.ordered))
    return ColumnType(kind)


def _check_rowwise(expression: Expression, columns: Mapping[str, Column], calls: Calls) -> None:
    """Refuse a caller's function that looks at other rows: it would predict wrongly."""
    whole = np.asarray(compute(expression, columns, calls), dtype=object)
    for rows in (np.arange(len(whole))[::-3], np.array([len(whole) // 2])):
        try:
            part = np.asarray(
                compute(
                    expression, {name: columns[name][rows] for name in expression.columns}, calls
                )
            )
            numeric = part.dtype == float
            same = (
                np.allclose(part, whole[rows].astype(float), 1e-9, 0)
                if numeric
                else (part == whole[rows]).all()
            )
        except SSANOVAError:
            same = False
        if not same:
            raise SSANOVAError(
                f"{expression.name} gives a row a value that depends on the other rows, so it "
                "could not predict new ones. Compute it as a column first, or use center() or "
                "scale()."
            )


def learn(request: Request, frame: pd.DataFrame, rows: Complete) -> tuple[Schema, Table, list[str]]:
    """Learn types and levels; return them with the table, and notes for the summary."""
    formula, size, notes = request.formula, int(rows.keep.sum()), []
    if not size:
        raise no_rows(rows.missing)
    types = {name: _type_of(column, rows.kinds[name]) for name, column in rows.columns.items()}
    columns = {
        name: with_levels(column, types[name], name) if types[name].kind == "factor" else column
        for name, column in rows.columns.items()
    }
    calls = Calls(request.functions, {}, np.abs(rows.extras.get("freq_weights", constant(1, size))))
    variables = {}
    for variable in formula.variables:
        first = variable.expression.columns[0]
        is_column = variable.expression.is_column
        result = compute(
            variable.expression, rows.columns if is_column else columns, calls, variable.categorical
        )
        kind = variables[variable.name] = _type_of(
            result, rows.kinds[first] if is_column else "number"
        )
        if kind.kind == "factor":
            warn_of_lookalikes(kind.levels, variable.name)
            if len(kind.levels) < len(result.categories):
                unused = [level for level in result.categories if level not in kind.levels]
                notes.append(f"{variable.name} has no rows at {quoted(unused)}, which is left out.")
    for expression in formula.offsets:
        compute(expression, columns, calls)
    outcome = [compute(variable.expression, columns, calls) for variable in formula.outcome]
    for expression in formula.expressions:
        if set(expression.functions) & set(request.functions):
            _check_rowwise(expression, columns, replace(calls, weights=None))
    labels: tuple[Any, ...] = ()
    if len(outcome) == 1:
        variable = formula.outcome[0]
        source = variable.expression.columns[0]
        if variable.expression.is_column and rows.kinds[source] == "date":
            raise SSANOVAError(
                f"The outcome {source} holds dates. Subtract a start date to get a duration."
            )
        declared = isinstance(get_column(frame, source).dtype, pd.CategoricalDtype)
        labels = find_labels(outcome[0], variable.name, request.family, request.event, declared)
    arguments = {
        name: given if isinstance(given, str) else None for name, given in request.arguments.items()
    }
    schema = Schema(
        formula,
        request.family,
        types,
        variables,
        arguments,
        labels,
        calls.learnt,
        request.functions,
    )
    table = schema.table(columns, rows.extras, size, formula.variables, offsets=True, outcome=True)
    if rows.groups is not None:
        table = replace(table, groups=np.unique(rows.groups.codes, return_inverse=True)[1])
    return schema, table, notes
