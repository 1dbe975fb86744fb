"""Values of the predictors that a user names, and grids of rows made from them."""

from collections.abc import Collection, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import (
    Column,
    ColumnType,
    codes_of,
    is_missing,
    read_like,
    shown,
    with_levels,
)
from ssanova.data.profile import ColumnSummary
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, nearest
from ssanova.formula.formula import variables_of
from ssanova.formula.terms import Smooth
from ssanova.inference.core.interface import Inference


def as_text(value: Any, kind: ColumnType) -> str:
    """Write a value of a numeric, date or duration column briefly."""
    if kind.kind == "date":
        moment = pd.Timestamp(shown(np.array([value]), kind)[0])
        clock = " %H:%M" if moment.hour or moment.minute else ""
        return moment.strftime(f"%Y-%m-%d{clock}") + f" {kind.zone}" * bool(clock and kind.zone)
    digits = int(np.clip(np.log10(abs(value) + 1), 0, 12)) + 2
    return f"{value:.{max(digits, 4)}g}" + (" days" if kind.kind == "duration" else "")


def summary_of(fitted: Inference, column: Any) -> ColumnSummary:
    """Find a predictor's column by name."""
    name = column.strip("`") if isinstance(column, str) else column
    if not isinstance(name, str) or name not in fitted.schema.predictors:
        raise SSANOVAError(
            f"The model has no predictor {column!r}. {nearest(column, fitted.schema.predictors)}"
        )
    return fitted.profile.summaries[name]


def period_of(
    fitted: Inference, column: str, variables: Collection[str] | None = None
) -> float | None:
    """Return the period of the fit in a column, or of its part in some variables, if it has one."""
    formula = fitted.schema.formula
    users = [item for item in formula.using(column) if variables is None or item.name in variables]
    periods = {
        factor.period if isinstance(factor, Smooth) and item.expression.is_column else None
        for term in formula.terms
        for factor in term
        for item in variables_of((factor,))
        if item in users
    }
    return periods.pop() if len(periods) == 1 else None


def coded_values(summary: ColumnSummary, values: Any) -> Array:
    """Read a user's values of a column as numbers, or as the codes of levels."""
    series = pd.Series(
        list(values) if pd.api.types.is_list_like(values) else [values], dtype=object
    )
    column = read_like(series.infer_objects(), summary.name, summary.type)
    column = with_levels(column, summary.type, summary.name)
    if not len(series) or is_missing(column).any():
        raise SSANOVAError(
            f"The values for {summary.name}, {values!r}, are empty or missing. Give each one."
        )
    return codes_of(column)


def labels_of(summary: ColumnSummary, coded: Any) -> Any:
    """Undo `coded_values`."""
    if summary.is_factor:
        return np.array(summary.type.levels, dtype=object)[coded]
    return shown(coded, summary.type)


def describe(summary: ColumnSummary, coded: Any) -> str:
    return str(labels_of(summary, coded)) if summary.is_factor else as_text(coded, summary.type)


def decoded(summary: ColumnSummary, coded: Array) -> Column:
    if not summary.is_factor:
        return np.asarray(coded, dtype=float)
    levels = pd.Index(list(summary.type.levels), dtype=object)
    return pd.Categorical.from_codes(coded, dtype=pd.CategoricalDtype(levels, summary.type.ordered))


def held_values(
    fitted: Inference, at: Mapping[str, Any] | None, varied: Collection[str]
) -> dict[str, Any]:
    """Return each other predictor's value in `at`, or else its median or commonest level.

    A grouping has none unless it is given, which leaves the population.
    """
    free = {*varied, *fitted.schema.grouping_columns}
    summaries = fitted.profile.summaries
    held = {name: summaries[name].typical for name in fitted.schema.predictors if name not in free}
    if at is not None and not hasattr(at, "items"):
        raise SSANOVAError(f"at={at!r} must map columns to values, as in {{'age': 60}}.")
    for name, value in ({} if at is None else at).items():
        summary = summary_of(fitted, name)
        coded = coded_values(summary, value)
        if summary.name in varied or len(coded) != 1:
            raise SSANOVAError(
                "at= must give one value for a column that is not being varied, not "
                f"{name}={value!r}."
            )
        held[summary.name] = coded[0]
    return held


def grid_table(fitted: Inference, coded: Mapping[str, Any]) -> Table:
    """Return rows from coded values of every predictor; scalars are repeated."""
    arrays = np.broadcast_arrays(*map(np.atleast_1d, coded.values()))
    columns = {
        name: decoded(fitted.profile.summaries[name], x)
        for name, x in zip(coded, arrays, strict=True)
    }
    size, schema = len(arrays[0]), fitted.schema
    return Table.of(schema.values(columns, schema.formula.variables, size), size)


def subgroups(fitted: Inference, by: Any, varied: str) -> tuple[ColumnSummary, Array]:
    """Read `by`: a column, for its levels or quartiles, or ``{column: values}``."""
    if isinstance(by, Mapping) and len(by) != 1:
        raise SSANOVAError(
            f"by={by!r} must name one column, as in by='sex' or by={{'age': [50, 70]}}."
        )
    summary = summary_of(fitted, next(iter(by)) if isinstance(by, Mapping) else by)
    if summary.name == varied:
        raise SSANOVAError(f"by= names {varied}, the variable along the curve. Name another.")
    if isinstance(by, Mapping):
        return summary, coded_values(summary, next(iter(by.values())))
    if summary.is_factor:
        return summary, summary.grid(0)
    two_valued = np.count_nonzero(summary.counts) <= 2
    return summary, np.unique(summary.percentiles[[0, 100] if two_valued else [25, 50, 75]])


def reference_value(summary: ColumnSummary, reference: Any) -> Any:
    """Read a reference: by default the median, or the first level."""
    if reference is None:
        return 0 if summary.is_factor else summary.typical
    coded = coded_values(summary, reference)
    if len(coded) != 1:
        raise SSANOVAError(f"reference={reference!r} must be one value of {summary.name}.")
    return coded[0]


class Curves(NamedTuple):
    """Coded values along one or more curves, and the name of the curve that each point is on."""

    varied: dict[str, Array]
    curve_names: Array | None


def curves(
    summary: ColumnSummary,
    x: Array,
    splits: Sequence[tuple[ColumnSummary, Array]],
    most: int | None = None,
) -> Curves:
    """Repeat a variable's values for each combination of the values of some others."""
    cells = list(islice(product(*(levels for _, levels in splits)), most))
    varied, others = {summary.name: np.tile(x, len(cells))}, [other for other, _ in splits]
    for other, levels in zip(others, zip(*cells, strict=True), strict=True):
        varied[other.name] = np.repeat(levels, len(x))
    names = [", ".join(map(setting_text, others, cell)) for cell in cells]
    return Curves(varied, np.repeat(names, len(x)) if splits else None)


def setting_text(summary: ColumnSummary, coded: Any) -> str:
    return f"{summary.label} = {describe(summary, coded)} {summary.unit}".rstrip()
