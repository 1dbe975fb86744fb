"""What was learnt about the columns, and the one path from a frame to a table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import (
    Column,
    ColumnType,
    check_values,
    is_missing,
    read_column,
    read_like,
    with_levels,
)
from ssanova.data.frames import as_column, get_column
from ssanova.data.outcome import encode_outcome
from ssanova.data.table import Table, constant
from ssanova.errors import SSANOVAError
from ssanova.families.family import Family
from ssanova.formula.expression import Expression
from ssanova.formula.functions import Calls
from ssanova.formula.parser import Formula
from ssanova.formula.terms import Variable

OFFSETS = ("offset", "exposure")
WEIGHTS = ("freq_weights", "var_weights")


def by_role(
    offset: Any, exposure: Any, freq_weights: Any = None, var_weights: Any = None
) -> dict[str, Any]:
    """Name the offsets and weights that were given."""
    given = zip((*OFFSETS, *WEIGHTS), (offset, exposure, freq_weights, var_weights), strict=True)
    return {name: value for name, value in given if value is not None}


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def compute(
    expression: Expression, columns: Mapping[str, Column], calls: Calls, as_labels: bool = False
) -> Column:
    """Evaluate an expression as finite numbers or as levels."""
    first = columns[expression.columns[0]]
    result = first if expression.is_column else expression.evaluate(columns, calls)
    if not expression.is_column:
        if isinstance(result, list) or np.shape(result) != (len(first),):
            raise SSANOVAError(
                f"{expression.name} does not give one value for each row. Compute it as a column."
            )
        if not (isinstance(result, np.ndarray) and result.dtype == float):
            result = read_column(pd.Series(result), expression.name, as_labels)[0]
    if isinstance(result, pd.Categorical):
        bad = np.zeros(0, dtype=bool) if expression.is_column else is_missing(result)
    else:
        bad = ~np.isfinite(result)
    if bad.any():
        where = ", ".join(f"{name} = {columns[name][bad][0]}" for name in expression.columns)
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
        return np.asarray(column, dtype=float)
    except (TypeError, ValueError) as error:
        raise SSANOVAError(f"{name} must be numbers ({error}). Convert it.") from error


@dataclass(frozen=True, eq=False)
class Schema:
    """A formula with the types and levels of its columns and variables.

    `arguments` maps each of offset, exposure and the weights that was given to its column, or to
    None if it was an array. `labels` are the nonevent and event of a labelled outcome. `learnt`
    holds summaries such as ``mean(x)``.
    """

    formula: Formula
    family: Family
    columns: dict[str, ColumnType]
    variables: dict[str, ColumnType]
    arguments: dict[str, str | None]
    labels: tuple[Any, ...]
    learnt: dict[str, float]
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    @property
    def outcome_name(self) -> str:
        names = ", ".join(variable.name for variable in self.formula.outcome)
        return names if len(self.formula.outcome) == 1 else f"cbind({names})"

    @property
    def predictors(self) -> list[str]:
        """The columns that the terms use."""
        return columns_of(variable.expression for variable in self.formula.variables)

    @property
    def has_offsets(self) -> bool:
        return bool(self.formula.offsets) or any(name in self.arguments for name in OFFSETS)

    def variable(self, name: str) -> Variable:
        return next(variable for variable in self.formula.variables if variable.name == name)

    def values(
        self, columns: Mapping[str, Column], variables: Iterable[Variable]
    ) -> dict[str, Array]:
        """Compute variables from clean columns."""
        values = {}
        for variable in variables:
            kind = self.variables[variable.name]
            result = compute(
                variable.expression,
                columns,
                Calls(self.functions, self.learnt),
                kind.kind == "factor",
            )
            if kind.kind == "factor":
                values[variable.name] = with_levels(result, kind, variable.name).codes
            else:
                values[variable.name] = as_numbers(result, variable.name)
        return values

    def table(
        self,
        columns: Mapping[str, Column],
        extras: Mapping[str, Array],
        size: int,
        variables: Iterable[Variable],
        *,
        offsets: bool,
        outcome: bool,
    ) -> Table:
        """Build a table from columns, and from offsets and weights, with nothing missing."""
        calls = Calls(self.functions, self.learnt)
        table = replace(Table.of(self.values(columns, variables), size), columns=columns)
        for name, values in extras.items():
            subject = f"{name} ({self.arguments[name]})" if self.arguments[name] else name
            low = values <= 0 if name == "exposure" else (values < 0) & (name in WEIGHTS)
            rule = {"exposure": "positive and finite", "offset": "finite"}.get(
                name, "finite and not negative"
            )
            check_values(
                subject,
                values,
                low | np.isinf(values),
                f"It must be {rule}: correct or drop these rows.",
            )
        parts = [extras["offset"]] if "offset" in extras else []
        parts += [np.log(extras["exposure"])] if "exposure" in extras else []
        if offsets:
            parts += [
                as_numbers(compute(item, columns, calls), item.name)
                for item in self.formula.offsets
            ]
        if parts:
            table = replace(table, offset=sum(parts[1:], parts[0]))
        weight = extras.get("var_weights", constant(1, size))
        if outcome:
            results = [
                compute(variable.expression, columns, calls) for variable in self.formula.outcome
            ]
            y, trials = encode_outcome(results, self.outcome_name, self.labels, self.family)
            table, weight = replace(table, y=y), weight if trials is None else weight * trials
        is_trials = self.family.distribution == "binomial" and not self.family.quasi
        return replace(
            table, freq=extras.get("freq_weights", table.freq), weight=weight, trials=is_trials
        )

    def encode(
        self,
        frame: pd.DataFrame,
        variables: Iterable[Variable] | None = None,
        *,
        offsets: bool = True,
        outcome: bool = False,
        roles: Iterable[str] = (),
        given: Mapping[str, Any] | None = None,
    ) -> tuple[Table, Array]:
        """Read a frame; return its complete rows, and which rows those are.

        `roles` names the weights to read. `given` replaces the columns for offsets and weights.
        """
        variables = self.formula.variables if variables is None else tuple(variables)
        expressions = [variable.expression for variable in variables]
        expressions += self.formula.offsets if offsets else ()
        columns = {
            name: read_like(get_column(frame, name), name, self.columns[name])
            for name in columns_of(expressions)
        }
        if outcome:
            for name in columns_of(variable.expression for variable in self.formula.outcome):
                if name not in columns:
                    columns[name] = read_column(get_column(frame, name), name)[0]
        given = given or {}
        if unknown := [name for name in given if name not in self.arguments]:
            raise SSANOVAError(f"The model was not fitted with {unknown[0]}=. Leave it out.")
        extras = {}
        for name in (*(OFFSETS if offsets else ()), *roles):
            if name in self.arguments:
                extras[name] = read_argument(name, given.get(name, self.arguments[name]), frame)
        keep = complete_rows([*columns.values(), *extras.values()], len(frame))
        columns, extras = select(columns, keep), select(extras, keep)
        return self.table(
            columns, extras, int(keep.sum()), variables, offsets=offsets, outcome=outcome
        ), keep


def read_argument(name: str, given: Any, frame: pd.DataFrame) -> Array:
    """Read an offset, exposure or weight as numbers."""
    if given is None:
        raise SSANOVAError(
            f"The model was fitted with an array as {name}=, so these rows need one too. "
            f"Pass {name}= where that is offered, or fit with the name of a column."
        )
    label = given if isinstance(given, str) else name
    series = as_column(name, given, frame)
    if pd.api.types.is_bool_dtype(series.dtype):
        series = series.astype("Float64")
    kind = "duration" if name == "exposure" and series.dtype.kind == "m" else "number"
    return read_like(series, label, ColumnType(kind))


def complete_rows(columns: Iterable[Column], size: int) -> Array:
    missing = np.zeros(size, dtype=bool)
    for column in columns:
        missing |= is_missing(column)
    return ~missing


def select(columns: Mapping[str, Column], keep: Array) -> dict[str, Column]:
    return dict(columns) if keep.all() else {name: column[keep] for name, column in columns.items()}
