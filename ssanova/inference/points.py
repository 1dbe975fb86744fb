"""The rows at which something is estimated: the fitted ones, new ones, or a grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import Column, codes_of, is_missing, read_like, shown
from ssanova.data.frames import as_frame
from ssanova.data.profile import Spread
from ssanova.data.schema import OFFSETS, WEIGHTS, Schema
from ssanova.data.source import Census, MemorySource, tally
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, nearest, warn
from ssanova.inference.fitted import Fitted
from ssanova.kernels.spline import Spline
from ssanova.kernels.thin_plate import ThinPlate


@dataclass(frozen=True, eq=False)
class Points:
    """Complete rows, and their places (`keep`) in an index."""

    table: Table
    index: pd.Index
    keep: Array | None = None


def points_of(
    fitted: Fitted,
    data: Any,
    purpose: str,
    variables: Iterable[str] | None = None,
    *,
    offsets: bool = False,
    given: Mapping[str, Any] | None = None,
) -> Points:
    """Read `data`, or take the fitted rows if it is None."""
    if data is None:
        if any(value is not None for value in (given or {}).values()):
            raise SSANOVAError("offset= and exposure= describe new rows. Pass those rows as data=.")
        source = fitted.rows(purpose).in_memory(purpose)
        return Points(source.overview, source.index)
    frame, schema = as_frame(data), fitted.schema
    wanted = None if variables is None else [schema.variable(name) for name in variables]
    table, keep = schema.encode(frame, wanted, offsets=offsets, given=given)
    warn_outside(fitted, table)
    return Points(table, frame.index, keep)


def observed_rows(
    fitted: Fitted, data: Any, purpose: str, given: Mapping[str, Any] | None = None
) -> MemorySource:
    """Read rows with their outcome and weights, or take the fitted rows if `data` is None."""
    if data is None:
        return fitted.rows(purpose).in_memory(purpose)
    frame, schema = as_frame(data), fitted.schema
    table, keep = schema.encode(frame, outcome=True, roles=WEIGHTS, given=given)
    used = table.freq * table.weight > 0
    if not used.any():
        raise SSANOVAError(f"{purpose} got no complete rows. Check the data for missing values.")
    table = table[used]
    warn_outside(fitted, table)
    return MemorySource(
        schema, table, frame.index[keep][used], Census(tally(table), int((~keep).sum()), {}, ())
    )


def has_offsets(schema: Schema) -> bool:
    return bool(schema.formula.offsets) or any(name in schema.arguments for name in OFFSETS)


def warn_outside(fitted: Fitted, *tables: Table) -> None:
    """Warn, once, of values beyond the domain of a smooth."""
    found = {}
    for key, marginal in fitted.design.marginals.items():
        if isinstance(marginal, Spline) and not marginal.periodic:
            ranges, slack = np.array([[marginal.lower, marginal.lower + marginal.width]]), 1e-9
        elif isinstance(marginal, ThinPlate):
            ends = np.column_stack([marginal.knots.min(axis=1), marginal.knots.max(axis=1)])
            ranges, slack = ends * marginal.scale + marginal.centre[:, None], 0.1
        else:
            continue
        for name, (low, high) in zip(fitted.design.inputs[key], ranges, strict=True):
            margin = slack * (high - low) + 4 * np.spacing(abs(high))
            values = [table.values[name] for table in tables if name in table.values]
            if any(((x < low - margin) | (x > high + margin)).any() for x in values):
                kind = fitted.schema.variables[name].kind
                found[name] = f"{name} ({as_text(low, kind)} to {as_text(high, kind)})"
    if found:
        warn(
            f"Some values lie outside the fitted range of {', '.join(found.values())}. The fit is "
            "extrapolated there, without support from the data."
        )


def as_text(value: Any, kind: str) -> str:
    """Write a value of a numeric, date or duration column briefly."""
    if kind == "date":
        return str(shown(value, kind).astype("datetime64[D]"))
    digits = int(np.clip(np.log10(abs(value) + 1), 0, 12)) + 2
    return f"{value:.{max(digits, 4)}g}" + (" days" if kind == "duration" else "")


def spread_of(fitted: Fitted, column: Any) -> Spread:
    """Find a predictor's column by name."""
    name = column.strip("`") if isinstance(column, str) else column
    if not isinstance(name, str) or name not in fitted.schema.predictors:
        raise SSANOVAError(
            f"The model has no predictor {column!r}. {nearest(column, fitted.schema.predictors)}"
        )
    return fitted.profile.spreads[name]


def coded_values(spread: Spread, values: Any) -> Array:
    """Read a user's values of a column as numbers, or as the codes of levels."""
    series = pd.Series(
        list(values) if pd.api.types.is_list_like(values) else [values], dtype=object
    )
    column = read_like(series.infer_objects(), spread.name, spread.type)
    if not len(series) or is_missing(column).any():
        raise SSANOVAError(
            f"The values for {spread.name}, {values!r}, are empty or missing. Give each one."
        )
    return codes_of(column)


def labels_of(spread: Spread, coded: Any) -> Any:
    """Undo `coded_values`."""
    if spread.is_factor:
        return np.array(spread.type.levels, dtype=object)[coded]
    return shown(coded, spread.type.kind)


def describe(spread: Spread, coded: Any) -> str:
    return str(labels_of(spread, coded)) if spread.is_factor else as_text(coded, spread.type.kind)


def as_column(spread: Spread, coded: Array) -> Column:
    if not spread.is_factor:
        return np.asarray(coded, dtype=float)
    levels = pd.Index(list(spread.type.levels), dtype=object)
    return pd.Categorical.from_codes(coded, dtype=pd.CategoricalDtype(levels, spread.type.ordered))


def held_values(
    fitted: Fitted, at: Mapping[str, Any] | None, varied: Iterable[str]
) -> dict[str, Any]:
    """Return each other predictor's value in `at`, or else its median or commonest level."""
    held = {
        name: fitted.profile.spreads[name].typical
        for name in fitted.schema.predictors
        if name not in varied
    }
    if at is not None and not hasattr(at, "items"):
        raise SSANOVAError(f"at={at!r} must map columns to values, as in {{'age': 60}}.")
    for name, value in ({} if at is None else at).items():
        spread = spread_of(fitted, name)
        coded = coded_values(spread, value)
        if spread.name not in held or len(coded) != 1:
            raise SSANOVAError(
                "at= must give one value for a column that is not being varied, not "
                f"{name}={value!r}."
            )
        held[spread.name] = coded[0]
    return held


def grid_table(fitted: Fitted, coded: Mapping[str, Any]) -> Table:
    """Return rows from coded values of every predictor; scalars are repeated."""
    arrays = np.broadcast_arrays(*map(np.atleast_1d, coded.values()))
    columns = {
        name: as_column(fitted.profile.spreads[name], x)
        for name, x in zip(coded, arrays, strict=True)
    }
    return Table.of(fitted.schema.values(columns, fitted.schema.formula.variables), len(arrays[0]))


def with_column(schema: Schema, table: Table, name: str, column: Column) -> Table:
    """Return rows with one column replaced, and the variables that use it computed again."""
    affected = [
        variable for variable in schema.formula.variables if name in variable.expression.columns
    ]
    return replace(
        table, values={**table.values, **schema.values({**table.columns, name: column}, affected)}
    )
