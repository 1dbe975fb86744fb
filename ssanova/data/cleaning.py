"""The cleaning step of a fit: one row mask, then the schema learnt from the rows that remain."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import (
    Column,
    ColumnType,
    factor_type,
    is_missing,
    read_column,
    read_like,
    with_levels,
)
from ssanova.data.follow_up import empty_intervals, time_type
from ssanova.data.frames import as_column, as_frame, get_column
from ssanova.data.levels import distinct_labels, warn_of_lookalikes
from ssanova.data.outcome import Outcome, Status, censoring_doubt, read_status
from ssanova.data.schema import WEIGHTS, Schema, read_argument
from ssanova.data.table import Table, constant
from ssanova.data.text import look_like_codes
from ssanova.data.variables import (
    Borrowed,
    Columns,
    Types,
    Usable,
    borrow,
    columns_of,
    compute,
    select,
    usable_rows,
)
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.formula.expression import Expression
from ssanova.formula.formula import Formula
from ssanova.formula.functions import Calls
from ssanova.likelihoods.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for. `arguments` holds any offset, exposure and weights, as given.

    `sampling_weights` says that the frequency weights are those, and are to average 1.
    """

    formula: Formula
    family: Likelihood
    arguments: Mapping[str, Any]
    functions: Mapping[str, Callable[..., Any]]
    event: Any = None
    missing: str = "drop"
    sampling_weights: bool = False
    censored: Any = None


@dataclass(frozen=True, eq=False)
class Reading:
    """A frame's columns, offsets and weights as arrays of our own, before any row is dropped.

    `declared` names the columns whose levels are in an order that the user chose. `codes` has
    the values of any text that was read as numbers, but may stand for categories. Some
    variables are `borrowed` from other rows, by rules that were `learnt` from them.
    """

    columns: dict[str, Column]
    types: dict[str, ColumnType]
    declared: frozenset[str]
    extras: dict[str, Array]
    index: pd.Index
    codes: dict[str, list[Any]]
    borrowed: Borrowed = field(default_factory=dict)
    learnt: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Complete:
    """The rows to fit, as columns. They are those of the `whole` columns that are `usable`."""

    reading: Reading
    groups: pd.Categorical | None
    usable: Usable
    whole: Columns


def label_columns(formula: Formula) -> set[str]:
    """Return the columns that are only ever used inside C(), whose numbers are therefore labels."""
    every = formula.all_variables
    plain = [v.expression for v in every if not (v.categorical and v.expression.is_column)]
    wrapped = [
        item.expression for item in (*formula.variables, *formula.strata) if item.categorical
    ]
    return set(columns_of(wrapped)) - set(columns_of([*plain, *formula.offsets]))


def read_frame(request: Request, frame: pd.DataFrame, known: Types | None = None) -> Reading:
    """Read all that a model needs. `known` has types that were settled on more rows than these."""
    labels, columns, types = label_columns(request.formula), {}, dict(known or {})
    series = {name: get_column(frame, name) for name in columns_of(request.formula.expressions)}
    for name, values in series.items():
        if name in types:
            columns[name] = read_like(values, name, types[name])
        else:
            columns[name], types[name] = read_column(values, name, name in labels)
    declared = (name for name in series if isinstance(series[name].dtype, pd.CategoricalDtype))
    extras = {name: read_argument(name, given, frame) for name, given in request.arguments.items()}
    texts = {
        name: distinct_labels(values, name)[1]
        for name, values in series.items()
        if types[name].kind == "number" and values.dtype.kind not in "iuf"
    }
    codes = {name: values for name, values in texts.items() if look_like_codes(values)}
    return Reading(columns, types, frozenset(declared), extras, frame.index, codes)


def with_history(
    request: Request, frame: pd.DataFrame, whole: pd.DataFrame, rows: Array
) -> Reading:
    """Read a frame, which is some `rows` of a `whole` one. Any past values come from the whole."""
    reading, smooths = read_frame(request, frame), request.formula.smooths
    if not any(item.row_keys for item in smooths):
        return reading
    every = reading if frame is whole else read_frame(replace(request, arguments={}), whole)
    calls = Calls(request.functions, {})
    found = borrow(smooths, every.columns, every.types, calls)
    borrowed = {name: {key: x[rows] for key, x in own.items()} for name, own in found.items()}
    return replace(reading, borrowed=borrowed, learnt=calls.learnt)


def read_groups(given: Any, data: Any) -> pd.Categorical:
    frame = as_frame(data, [given] if isinstance(given, str) else [])
    return read_column(as_column("groups", given, frame), "groups", True)[0]


def complete_rows(
    request: Request, reading: Reading, groups: pd.Categorical | None = None
) -> Complete:
    """Drop the rows that have a missing value or no weight."""
    formula, size, extras = request.formula, len(reading.index), reading.extras
    others = {
        given if isinstance(given := request.arguments[name], str) else f"{name}=": values
        for name, values in extras.items()
    }
    if groups is not None:
        others["groups="] = groups
    computing = (reading.columns, reading.types, Calls(request.functions, {}, constant(1, size)))
    others |= empty_intervals(formula, *computing)
    weights = (extras[name] for name in WEIGHTS if name in extras)
    usable = usable_rows(
        formula.expressions, computing, others, size, reading.borrowed, weights, formula.outcome
    )
    if usable.missing and request.missing == "raise":
        raise SSANOVAError(
            f"Values are missing: {describe_missing(usable.missing)}. Fill them in, or pass "
            "missing='drop'."
        )
    keep = usable.keep
    kept = replace(
        reading,
        columns=select(reading.columns, keep),
        extras=select(extras, keep),
        index=reading.index if keep.all() else reading.index[keep],
    )
    return Complete(kept, None if groups is None else groups[keep], usable, reading.columns)


def describe_missing(missing: Mapping[str, int]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in missing.items())


def no_rows(missing: Mapping[str, int]) -> SSANOVAError:
    cause = "The data are empty or have no weight."
    if missing:
        cause = f"Values are missing: {describe_missing(missing)}."
    return SSANOVAError(
        f"There are no rows to fit. {cause} Check how the data were read and filtered."
    )


def _check_rowwise(expression: Expression, columns: Columns, types: Types, calls: Calls) -> None:
    """Refuse a caller's function that looks at other rows: it would predict wrongly."""
    whole = np.asarray(compute(expression, columns, types, calls), dtype=object)
    for rows in (np.arange(len(whole))[::-3], np.array([len(whole) // 2])):
        try:
            some = {name: columns[name][rows] for name in expression.columns}
            part = np.asarray(compute(expression, some, types, calls))
            if part.dtype == float:
                same = np.allclose(part, whole[rows].astype(float), 1e-9, 0)
            else:
                same = (part == whole[rows]).all()
        except SSANOVAError:
            same = False
        if not same:
            raise SSANOVAError(
                f"{expression.name} gives a row a value that depends on the other rows, so it "
                "could not predict new ones. Compute it as a column first, or use center() or "
                "scale()."
            )


def _doubts(request: Request, reading: Reading, labels: tuple[Any, ...]) -> Iterator[str]:
    """Ask about columns that may mean something else, unless the formula says how to read them."""
    formula = request.formula
    is_said = request.event is not None or request.censored is not None
    is_bare = formula.times and not is_said and formula.outcome[0].expression.is_column
    if is_bare and (doubt := censoring_doubt(formula.outcome[0].name, labels)):
        yield doubt
    for item in formula.variables:
        name = item.expression.columns[0]
        is_bare = item.expression.is_column and not item.categorical and not item.basis
        if is_bare and name in reading.codes and name != formula.clock:
            yield (
                f"Column {name!r} holds text ({quoted(sorted(reading.codes[name], key=str), 4)}), "
                f"which is read as numbers on a scale. Write C({name}) if these are codes for "
                f"categories, or as.numeric({name}) if they are numbers."
            )


def _status(
    request: Request, rows: Complete, columns: Columns, types: Types, outcome: Column
) -> Status:
    variable = request.formula.outcome[0]
    (name, *others), is_column = variable.expression.columns, variable.expression.is_column
    if is_column and types[name].kind == "date":
        raise SSANOVAError(
            f"The outcome {name} holds dates. Subtract a start date to get a duration."
        )
    own = list(getattr(outcome, "categories", ()))
    kept = name in rows.reading.declared and own == list(types[name].levels)
    declared = kept or getattr(outcome, "ordered", False)
    whole = rows.whole[name] if is_column else outcome
    source = None if is_column or others else columns[name]
    given = request.event, request.censored, declared
    return read_status(request.family, Outcome(variable.name, outcome, whole, source, *given))


def learn(request: Request, rows: Complete) -> tuple[Schema, Table, list[str]]:
    """Learn types and levels; return them with the table, and notes for the summary."""
    formula, reading, size, notes = request.formula, rows.reading, len(rows.reading.index), []
    if not size:
        raise no_rows(rows.usable.missing)
    types = reading.types | {
        name: factor_type(column)
        for name, column in reading.columns.items()
        if isinstance(column, pd.Categorical) and not is_missing(column).all()
    }
    columns = {name: with_levels(item, types[name], name) for name, item in reading.columns.items()}
    repeats = np.abs(reading.extras.get("freq_weights", constant(1, size)))
    repeats = repeats / repeats.mean() if request.sampling_weights else repeats
    calls = Calls(request.functions, dict(reading.learnt), repeats)
    variables = {}
    for variable in formula.variables:
        expression = variable.expression
        given = reading.columns if expression.is_column else columns
        result = compute(expression, given, types, calls, variable.categorical)
        kind = types[expression.columns[0]] if expression.is_column else ColumnType("number")
        if isinstance(result, pd.Categorical):
            kind = factor_type(result.as_unordered() if variable.unordered else result)
            warn_of_lookalikes(kind.levels, variable.name)
            if len(kind.levels) < len(result.categories):
                unused = [level for level in result.categories if level not in kind.levels]
                notes.append(f"{variable.name} has no rows at {quoted(unused)}, which is left out.")
        variables[variable.name] = kind
    for expression in formula.offsets:
        compute(expression, columns, types, calls)
    outcome = [compute(variable.expression, columns, types, calls) for variable in formula.outcome]
    for expression in formula.expressions:
        if set(expression.functions) & set(request.functions):
            _check_rowwise(expression, columns, types, replace(calls, weights=None))

    status = _status(request, rows, columns, types, outcome[0]) if len(outcome) == 1 else Status()
    for doubt in _doubts(request, reading, status.labels):
        warn(doubt)
        notes.append(f"Warning: {doubt}")
    arguments = {
        name: given if isinstance(given, str) else None for name, given in request.arguments.items()
    }
    strata = (compute(item.expression, columns, types, calls, True) for item in formula.strata)
    schema = Schema(
        formula,
        request.family,
        types,
        variables,
        arguments,
        status.labels,
        calls.learnt,
        request.functions,
        tuple(map(factor_type, strata)),
        time_type(formula, types),
        request.sampling_weights,
        causes=status.causes,
        passed_over=status.passed_over,
    )
    table = schema.table(
        columns, reading.extras, size, formula.variables, offsets=True, outcome=True
    )
    table = table.with_values(rows.usable.borrowed)
    if rows.groups is not None:
        table = replace(table, groups=np.unique(rows.groups.codes, return_inverse=True)[1])
    return schema, table, notes
