"""Reading one column as numbers, times or levels, whatever its dtype."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.levels import distinct_labels, levels_present, make_factor, matched
from ssanova.data.precision import as_written
from ssanova.data.text import as_numbers, check_partly_labelled, range_order
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.formula.times import Times, kind_of, read_times

Column = Any  # an array of floats, with NaN for missing, or a pandas.Categorical


@dataclass(frozen=True)
class ColumnType:
    """`kind` is "number", "factor", or, for times counted in days, "date" or "duration".

    `zone` is a date's time zone: empty if it has none, and None if that was not recorded.
    """

    kind: str
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    zone: str | None = None

    @property
    def is_time(self) -> bool:
        return self.kind in ("date", "duration")


def factor_type(column: pd.Categorical) -> ColumnType:
    return ColumnType("factor", tuple(levels_present(column)), bool(column.ordered))


def read_column(
    series: pd.Series, name: str, as_labels: bool = False, repeats: Array | None = None
) -> tuple[Column, ColumnType]:
    """Return a column and its type. With `as_labels`, even numbers are levels.

    `repeats` is the number of rows that each one stands for.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if not as_labels:
            check_partly_labelled(dtype.categories, name)
        labels = dtype.categories
        labels = list(as_written(labels) if labels.dtype.kind == "f" else labels)
        column = make_factor(series.cat.codes.to_numpy(), labels, labels, bool(dtype.ordered))
        return column, factor_type(column)
    if not as_labels and dtype.kind in "iuf":
        return as_written(series), ColumnType("number")
    if not as_labels and (dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype)):
        return _as_days(read_times(series, "duration" if dtype.kind == "m" else "date"))
    codes, values = distinct_labels(series, name)
    counts = np.bincount(codes + 1, repeats, len(values) + 1)[1:]
    order = None if as_labels else range_order(values, counts)
    if not as_labels and values and order is None:
        if (kind := kind_of(values[0])) and all(kind_of(value) == kind for value in values):
            return _as_days(read_times(series, kind))
        if (numbers := as_numbers(values, counts, name)) is not None:
            return np.append(numbers, np.nan)[codes], ColumnType("number")
    column = make_factor(codes, values, order)
    return column, factor_type(column)


def _as_days(times: Times) -> tuple[Array, ColumnType]:
    return times.days, ColumnType(times.kind, zone=times.zone)


def shown(values: Array, kind: ColumnType) -> Any:
    """Return days as the dates or durations that they stand for; numbers are unchanged."""
    return Times(values, kind.kind, kind.zone).shown() if kind.is_time else values


def codes_of(column: Column) -> Array:
    """Return numbers as they are, and levels as their codes."""
    return column.codes if isinstance(column, pd.Categorical) else column


def is_missing(column: Column) -> Array:
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def with_levels(column: Column, kind: ColumnType, name: str) -> Column:
    """Return a factor coded by the learnt levels, refusing any other; numbers are unchanged."""
    if kind.kind != "factor":
        return column
    column = matched(column, kind.levels, kind.ordered)
    if unseen := list(column.categories[len(kind.levels) :]):
        raise SSANOVAError(
            f"{name!r} has the value {quoted(unseen)}, but was fitted as categorical with the "
            f"levels {quoted(kind.levels, 10)}. Use those levels, or drop these rows."
        )
    return column


def read_like(series: pd.Series, name: str, kind: ColumnType) -> Column:
    """Read new values of a column as the fitted ones were read; a factor may gain levels."""
    if kind.kind == "factor":
        return matched(read_column(series, name, True)[0], kind.levels, kind.ordered)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    inferred = pd.api.types.infer_dtype(series)
    if kind.kind == "number" and inferred == "boolean":
        series = series.astype("boolean").astype("Float64")
    if kind.is_time and inferred == "string":
        series = _parsed(series, kind.kind)
    column, found = read_column(series, name)
    if is_missing(column).all():
        return np.full(len(series), np.nan)
    if found.kind != kind.kind:
        raise SSANOVAError(
            f"Column {name!r} was fitted as a {kind.kind}, but now holds "
            f"{quoted(series.dropna().unique(), 3)}. Convert it to match."
        )
    return _in_zone(series, name, column, found, kind) if kind.kind == "date" else column


def _parsed(series: pd.Series, kind: str) -> pd.Series:
    """Read ISO 8601 dates, or durations with their units; leave any other text as it is."""

    def parse(text: str) -> Any:
        if kind == "date":
            return pd.to_datetime(text, format="ISO8601")
        return pd.Timedelta(text) if any(map(str.isalpha, text)) else text

    try:
        known = {text: parse(text) for text in series.dropna().unique()}
    except ValueError:
        return series
    return pd.Series([known.get(text) for text in series], dtype=object)


def _in_zone(
    series: pd.Series, name: str, days: Array, found: ColumnType, kind: ColumnType
) -> Array:
    """Read times with no zone as local times in the fitted one."""
    if kind.zone == "" and found.zone not in ("", "UTC"):
        warn(
            f"{name!r} was fitted with no time zone, and now has {found.zone}, so it is converted "
            "to UTC. To keep its clock times, pass it after .dt.tz_localize(None)."
        )
    if not kind.zone or found.zone == kind.zone != "UTC":
        return days
    local = read_times(series, "date", kind.zone).days
    if (unclear := np.isnan(local) & ~np.isnan(days)).any():
        raise SSANOVAError(
            f"{name!r} has the time {quoted(map(str, series[unclear]), 3)}, which the clocks in "
            f"{kind.zone} skip or repeat. Give it a time zone."
        )
    return local


def check_values(name: str, values: Array, bad: Array, rule: str) -> None:
    """Refuse values that break a rule."""
    if bad.any():
        rows = f"{bad.sum():,} row{'s' if bad.sum() > 1 else ''}"
        raise SSANOVAError(f"{name} is {quoted(np.unique(values[bad]), 4)} in {rows}. {rule}")
