"""Calling a user's own function on columns."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.formula.times import Times
from ssanova.formula.values import as_value, is_absent, real

# To learn whether a function is a step in a missing value, it is tried at so many values: quantiles
# of the column, and two that are far beyond any threshold. Each is also nudged by a share that is
# well above rounding error and below any likely step. All three are round numbers.
_PROBES, _FAR, _NUDGE = 16, 1e9, 1e-6

Arguments = Mapping[int | str, Any]  # by position, and then by keyword


def call_own(function: Callable[..., Any], arguments: Arguments, zone: str | None) -> Any:
    """Return a function's value on pandas columns. It is given the rows with missing values too.

    A function that fails on those gets the complete rows. One that fails on pandas columns gets
    NumPy arrays, with dates as numbers of days.
    """
    gaps = {key: is_absent(value) for key, value in arguments.items() if _is_column(value)}
    incomplete = np.any(list(gaps.values()), axis=0)
    if not incomplete.any():
        return _on_complete(function, arguments, zone)
    try:
        result = _apply(function, arguments, _as_series, zone, "raise")
        given = incomplete & ~is_absent(result)
        if given.any():
            given[given] = _misplaced(function, arguments, given, _rows(result, given), zone)
        return _placed(_rows(result, ~given), ~given)
    except Exception:  # it may raise anything at a missing value
        if incomplete.all():
            return np.full(len(incomplete), np.nan)
        complete = {key: _rows(value, ~incomplete) for key, value in arguments.items()}
        return _placed(_on_complete(function, complete, zone), ~incomplete)


def _on_complete(function: Callable[..., Any], arguments: Arguments, zone: str | None) -> Any:
    try:
        return _apply(function, arguments, _as_series, zone)
    except Exception as error:
        try:
            return _apply(function, arguments, _as_array, zone)
        except Exception:
            raise error from None


def _apply(
    function: Callable[..., Any],
    arguments: Arguments,
    convert: Callable[[Any], Any],
    zone: str | None,
    invalid: Literal["call", "raise"] = "call",
) -> Any:
    """Call the function. NaN from an invalid operation is an error, and is returned as infinite."""
    given = {
        key: convert(value) if _is_column(value) else _constant(value)
        for key, value in arguments.items()
    }
    faults: list[object] = []
    with np.errstate(invalid=invalid, call=lambda *fault: faults.append(fault)):
        result = function(
            *(value for key, value in given.items() if isinstance(key, int)),
            **{key: value for key, value in given.items() if isinstance(key, str)},
        )
    result = as_value(result, zone)
    if faults and isinstance(result, np.ndarray) and result.dtype.kind == "f":
        return np.where(np.isnan(result), np.inf, result)
    return result


def _misplaced(
    function: Callable[..., Any], arguments: Arguments, rows: Array, result: Any, zone: str | None
) -> Array:
    """Mark which of some rows got their category only because a comparison with NaN is false.

    There the function is a step function of the missing value, and NaN fell on one of its steps.
    """

    def filled(position: int, nudge: float) -> Array:
        trial = {key: _filled(value, rows, position, nudge) for key, value in arguments.items()}
        return _plain(_apply(function, trial, _as_series, zone))

    trials = np.array(
        [[filled(at, nudge) for at in range(_PROBES)] for nudge in (0, _NUDGE, 2 * _NUDGE)]
    )
    # A probe may sit on the edge of a step, but then both nudged ones are beyond it.
    steps = (trials[1] == trials[2]).all(axis=0)
    varies = (trials[1] != trials[1, 0]).any(axis=0)
    return steps & varies & (trials == _plain(result)).any(axis=(0, 1))


def _filled(value: Any, rows: Array, position: int, nudge: float) -> Any:
    """Return some rows of an argument, with one of its usual or extreme values in the gaps."""
    if not _is_column(value):
        return value
    if isinstance(value, pd.Categorical):
        return value[rows].fillna(value.categories[position % len(value.categories)])
    x = real(value)
    far = _FAR / (1e5 if isinstance(value, Times) else 1)  # days that pandas can hold
    known = x[~np.isnan(x)]
    usual = np.quantile(known if len(known) else [0.0], np.linspace(0, 1, _PROBES - 2))
    probe = np.append(usual, [-far, far])[position]
    x = np.where(np.isnan(x[rows]), probe + nudge * (1 + abs(probe)), x[rows])
    return Times(x, value.kind, value.zone) if isinstance(value, Times) else x


def _is_column(value: Any) -> bool:
    inner = value.days if isinstance(value, Times) else value
    return hasattr(inner, "dtype") and np.ndim(inner) == 1


def _constant(value: Any) -> Any:
    if isinstance(value, Times):
        return _as_series(Times([value.days], value.kind, value.zone))[0]
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value


def _as_series(column: Any) -> pd.Series:
    if isinstance(column, Times):
        return pd.Series(column.shown("us"))
    if isinstance(column, pd.Categorical) and not column.ordered:
        labels = pd.Series(np.array(column), dtype=object)
        if all(isinstance(level, bool) for level in column.categories):
            return labels.astype("boolean" if labels.hasnans else bool)
        return labels.infer_objects()
    return pd.Series(column, copy=True)


def _as_array(column: Any) -> Array:
    return np.array(column.days) if isinstance(column, Times) else np.array(_as_series(column))


def _plain(value: Any) -> Array:
    plain = np.array(value.days if isinstance(value, Times) else value, dtype=object)
    return np.where(is_absent(value), np.array(None), plain)


def _rows(value: Any, rows: Array) -> Any:
    if not _is_column(value):
        return value
    return (
        Times(value.days[rows], value.kind, value.zone) if isinstance(value, Times) else value[rows]
    )


def _placed(value: Any, rows: Array) -> Any:
    """Undo `_rows`, leaving the other rows missing."""
    if isinstance(value, Times):
        return Times(_placed(value.days, rows), value.kind, value.zone)
    if not _is_column(value):
        return value
    places = np.where(rows, np.cumsum(rows) - 1, -1)
    return pd.api.extensions.take(value, places, allow_fill=True)
