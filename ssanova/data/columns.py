"""Reading one column as numbers, times or levels, whatever its dtype."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, quoted, warn

Column = Any  # an array of floats, with NaN for missing, or a pandas.Categorical

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DRESSED = re.compile(r"[-+−(]?[$€£]? ?[-−]?[0-9][0-9.,'’\s]*([eE][-+]?[0-9]+)?\s?[%$€£)]?-?")
_MEASURED = re.compile(r"[<>=≤≥~]*\s*[-+]?[0-9][0-9.,]*\s*[^\W\d_][^0-9]{0,8}|[<>=≤≥~]+\s*[0-9.,]+")
_DATE = re.compile(
    r"([0-9]{1,4}[-/. ]?([0-9]{1,2}|[^\W\d_]{3,9})[-/. ]?[0-9]{1,4}"
    r"|[^\W\d_]{3,9}\.? [0-9]{1,2},? [0-9]{4})([T ].*)?"
)
_TIME = re.compile(r"[0-9]{1,2}:[0-9]{2}(:[0-9.]+)?( ?[AaPp][Mm])?")
_FEW_LEVELS = 12
_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")


@dataclass(frozen=True)
class ColumnType:
    """`kind` is "number", "factor", or, for times counted in days, "date" or "duration".

    `zone` is a date's time zone: empty if it has none, and None if that was not recorded.
    """

    kind: str
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    zone: str | None = None


def read_column(series: pd.Series, name: str, as_labels: bool = False) -> tuple[Column, str]:
    """Return a column and its kind. With `as_labels`, even numbers are levels."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if not as_labels:
            _check_partly_labelled(dtype.categories, name)
        return _factor(
            series.cat.codes.to_numpy(), list(dtype.categories), bool(dtype.ordered), False
        ), "factor"
    if not as_labels:
        if isinstance(dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if series.dtype.kind in "iuf":
            return series.to_numpy(dtype=float, na_value=np.nan, copy=True), "number"
        if series.dtype.kind in "Mm":
            return _days(series, series.dtype.kind == "M")
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise SSANOVAError(
            f"Column {name!r} holds lists or other collections. Give one value a row."
        ) from error
    values = list(uniques)
    if not as_labels and values:
        for kinds, dates in ((datetime.date, True), (datetime.timedelta, False)):
            if all(isinstance(value, kinds) for value in values):
                days, kind = _days(pd.Series(values, dtype=object), dates)
                return np.append(days, np.nan)[codes], kind
        numbers = _numbers(values, np.bincount(codes + 1)[1:], name)
        if numbers is not None:
            return np.append(numbers, np.nan)[codes], "number"
    return _factor(codes, values, False, True), "factor"


def _days(series: pd.Series, dates: bool) -> tuple[Array, str]:
    if series.dtype.kind not in "Mm" or isinstance(series.dtype, pd.ArrowDtype):
        series = series.astype(object).where(series.notna(), None)
    span = (
        pd.to_datetime(series, utc=True).dt.tz_localize(None) - _EPOCH
        if dates
        else pd.to_timedelta(series)
    )
    return (span / _DAY).to_numpy(dtype=float, na_value=np.nan), "date" if dates else "duration"


def shown(values: Array, kind: str) -> Any:
    """Return days as the dates or durations that they stand for; numbers are unchanged."""
    if kind not in ("date", "duration"):
        return values
    spans = np.round(np.asarray(values) * 86_400_000).astype("timedelta64[ms]")
    return spans + np.datetime64("1970-01-01") if kind == "date" else spans


def _blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _numbers(values: list[Any], counts: Array, name: str) -> Array | None:
    """Read distinct values as numbers; return None if they are labels, and refuse a mixture."""
    numbers = np.full(len(values), np.nan)
    strays = []
    for position, value in enumerate(values):
        if (
            isinstance(value, str)
            and _NUMBER.fullmatch(value.strip())
            or isinstance(value, Real | Decimal)
            and not isinstance(value, bool)
        ):
            numbers[position] = float(value)
        elif not _blank(value):
            strays.append(position)
    if not strays:
        return numbers
    if any(isinstance(values[position], complex) for position in strays):
        raise SSANOVAError(
            f"Column {name!r} holds complex numbers. Take their real part or modulus."
        )
    texts = {position: str(values[position]).strip() for position in strays}
    examples, numeric = quoted(values[position] for position in strays), ~np.isnan(numbers)
    many = len(values) > _FEW_LEVELS
    dated = [
        position
        for position, text in texts.items()
        if _DATE.fullmatch(text) or _TIME.fullmatch(text)
    ]
    for position, text in texts.items():
        dressed = _DRESSED.fullmatch(text) and text.count(".") + text.count(",") < 2 + 2 * (
            "," in text
        )
        numeric[position] = bool(dressed or (many and _MEASURED.fullmatch(text)))
    filled = numeric.copy()
    filled[strays] = True
    if 2 * counts[numeric].sum() >= counts[filled].sum() or numeric.sum() > max(len(values) / 2, 3):
        raise SSANOVAError(
            f"Column {name!r} looks numeric but holds {examples}. Correct these or make them "
            "missing (pandas.read_csv has decimal=, thousands= and na_values=), or write "
            f"C({name}) if the values are categories."
        )
    if many and 2 * len(dated) > len(values):
        raise SSANOVAError(
            f"Column {name!r} holds dates or times as text, such as {examples}. Convert it with "
            f"pandas.to_datetime and its format, or write C({name}) if they are categories."
        )
    return None


def _check_partly_labelled(categories: pd.Index, name: str) -> None:
    """Refuse a measurement in which Stata or SPSS labelled a few codes, such as 99 for unknown."""
    if categories.dtype == object and len(categories) > _FEW_LEVELS:
        labels = [value for value in categories if isinstance(value, str)]
        if 0 < 2 * len(labels) < len(categories):
            raise SSANOVAError(
                f"Column {name!r} looks numeric but has the labels {quoted(labels)}. Make these "
                f"missing and convert it with pandas.to_numeric, or write C({name})."
            )


def _label(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, str | bool | int | float) else str(value)


def _factor(codes: Array, values: Sequence[Any], ordered: bool, sort: bool) -> pd.Categorical:
    """Make levels of plain Python values. Blank text, as Stata and SPSS write it, is missing."""
    labels = [_label(value) for value in values]
    levels = list(dict.fromkeys(label for label in labels if not _blank(label)))
    if sort:
        levels.sort(key=lambda label: (isinstance(label, str), label))
    return _recoded(codes, labels, levels, ordered)


def _recoded(
    codes: Array, labels: Sequence[Any], levels: Sequence[Any], ordered: bool
) -> pd.Categorical:
    position = {level: code for code, level in enumerate(levels)}
    mapping = np.array([*(position.get(label, -1) for label in labels), -1])
    dtype = pd.CategoricalDtype(pd.Index(list(levels), dtype=object), ordered)
    return pd.Categorical.from_codes(mapping.take(codes), dtype=dtype, validate=False)


def codes_of(column: Column) -> Array:
    """Return numbers as they are, and levels as their codes."""
    return column.codes if isinstance(column, pd.Categorical) else column


def is_missing(column: Column) -> Array:
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def levels_present(column: pd.Categorical) -> list[Any]:
    counts = np.bincount(column.codes.astype(np.intp) + 1, minlength=len(column.categories) + 1)[1:]
    return [level for level, count in zip(column.categories, counts, strict=True) if count]


def with_levels(column: pd.Categorical, kind: ColumnType, name: str) -> pd.Categorical:
    """Return a factor coded by the learnt levels, refusing any other."""
    labels = list(column.categories)
    if labels == list(kind.levels) and column.ordered == kind.ordered:
        return column
    known = set(kind.levels)
    if unseen := [level for level in levels_present(column) if level not in known]:
        raise SSANOVAError(
            f"{name!r} has the value {quoted(unseen)}, but was fitted as categorical with the "
            f"levels {quoted(kind.levels, 10)}. Use those levels, or drop these rows."
        )
    return _recoded(column.codes, labels, kind.levels, kind.ordered)


def read_like(series: pd.Series, name: str, kind: ColumnType) -> Column:
    """Read new values of a column as the fitted ones were read."""
    if kind.kind == "factor":
        return with_levels(read_column(series, name, True)[0], kind, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if kind.kind == "date" and pd.api.types.infer_dtype(series) == "string":
        parsed = pd.to_datetime(series, format="ISO8601", errors="coerce", utc=True)
        series = parsed if parsed.isna().equals(series.isna()) else series
    column, found = read_column(series, name)
    if is_missing(column).all():
        return np.full(len(series), np.nan)
    if found != kind.kind:
        raise SSANOVAError(
            f"Column {name!r} was fitted as a {kind.kind}, but now holds "
            f"{quoted(series.dropna().unique(), 3)}. Convert it to match."
        )
    return column


def warn_of_lookalikes(levels: Sequence[Any], name: str) -> None:
    """Warn of levels that differ only by case, spaces, encoding or a final full stop."""
    alike: dict[str, list[Any]] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", str(level)).casefold().strip().rstrip(".")
        alike.setdefault("".join(plain.split()), []).append(level)
    if twins := [level for group in alike.values() if len(group) > 1 for level in group]:
        warn(
            f"{name!r} has levels that differ only by case, spaces or the like: {quoted(twins)}. "
            "They are fitted as different levels; merge them with .str.strip().str.lower() if "
            "they are not."
        )


def check_values(name: str, values: Array, bad: Array, rule: str) -> None:
    """Refuse values that break a rule."""
    if bad.any():
        rows = f"{bad.sum():,} row{'s' if bad.sum() > 1 else ''}"
        raise SSANOVAError(f"{name} is {quoted(np.unique(values[bad]), 4)} in {rows}. {rule}")
