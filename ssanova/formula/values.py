"""Arithmetic and logic on columns. As in R, what depends on a missing value is missing.

A value is a constant, an array, `Times`, or a Categorical; a condition is one of False and True.
"""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.formula.times import Times, kind_of, read_times

_CONDITION = pd.CategoricalDtype(pd.Index([False, True], dtype=object))


def real(value: Any) -> Array:
    """Return a value as floats, with NaN where it is missing."""
    if isinstance(value, pd.Categorical):
        return np.append(np.asarray(value.categories, dtype=float), np.nan)[value.codes]
    return np.asarray(value.days if isinstance(value, Times) else value, dtype=float)


def whole(value: Any) -> Any:
    """Return a whole number as an integer: a formula's numbers are read as floats."""
    if isinstance(value, np.ndarray | np.generic) and not value.shape:
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def is_absent(value: Any) -> Array:
    return np.asarray(pd.isna(value.days if isinstance(value, Times) else value))


def as_value(result: Any, zone: str | None = None) -> Any:
    """Return what a function gave as a value. A date with no time zone is in `zone`."""
    if kind := kind_of(result):
        times = read_times(pd.Series([result], dtype=object), kind, zone)
        return Times(times.days[0], kind, times.zone or zone)
    if np.ndim(result) != 1 or not hasattr(result, "dtype"):
        return result
    series = pd.Series(result, dtype=result.dtype)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    inferred = pd.api.types.infer_dtype(series)
    if inferred.startswith(("date", "period", "timedelta")):
        return read_times(series, "duration" if inferred.startswith("time") else "date", zone)
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy()
    if series.dtype.kind in "iuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    return series.to_numpy(dtype=object, na_value=None)


def _condition(holds: Any, unknown: Any) -> Any:
    if np.ndim(holds) == 0:
        return np.nan if unknown else bool(holds)
    return pd.Categorical.from_codes(np.where(unknown, -1, holds), dtype=_CONDITION)


def negation(value: Any) -> Any:
    return _condition(real(value) == 0, is_absent(value))


def connective(either: bool, values: Iterable[Any]) -> Any:
    """Return "or" or "and": one operand that decides it outweighs any that are missing."""
    numbers = [real(value) for value in values]
    decided = reduce(np.logical_or, (np.abs(x) > 0 if either else x == 0 for x in numbers))
    unknown = reduce(np.logical_or, map(np.isnan, numbers)) & ~decided
    return _condition(decided == either, unknown)


def arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operator, and follow which results are dates or durations."""
    result, times = function(*map(real, operands)), [x for x in operands if isinstance(x, Times)]
    dates = [item for item in times if item.kind == "date"]
    if function in (np.add, np.subtract) and times:
        return (
            Times(result, "date", dates[0].zone) if len(dates) == 1 else Times(result, "duration")
        )
    return result


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return ``where``, which is missing only if the condition or the chosen value is."""
    test, sides = real(condition), (if_true, if_false)
    if all(isinstance(side, Times | float) or _is_numeric(side) for side in sides):
        result = np.where(np.isnan(test), np.nan, np.where(test != 0, *map(real, sides)))
        times = next((side for side in sides if isinstance(side, Times)), None)
        return result if times is None else Times(result, times.kind, times.zone)
    labels = np.where(test != 0, *(np.asarray(side, dtype=object) for side in sides))
    return np.where(np.isnan(test) | is_absent(labels), np.array(None), labels)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf"


def compare(test: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Compare, refusing a label that a factor lacks: it would quietly be false everywhere."""
    sides = [_comparable(test, left, right), _comparable(test, right, left)]
    unknown = is_absent(sides[0]) | is_absent(sides[1])
    if np.ndim(unknown) == 0:
        return _condition(test(*sides), unknown)
    holds = np.zeros(len(unknown), dtype=bool)
    holds[~unknown] = test(*(side[~unknown] if np.ndim(side) else side for side in sides))
    return _condition(holds, unknown)


def equals_any(value: Any, choices: Any) -> Any:
    choices = choices if np.ndim(choices) else [choices]
    return connective(True, (compare(operator.eq, value, item) for item in choices))


def is_among(value: Any, choices: Any) -> Any:
    """Return R's ``%in%``, which is never missing: a missing value matches NA and nothing else."""
    choices = choices if np.ndim(choices) else [choices]
    known = [item for item in choices if not is_absent(item)]
    found = is_absent(value) & (len(known) < len(choices))
    return _condition(found | (real(equals_any(value, known)) == 1) if known else found, False)


def _comparable(test: Callable[[Any, Any], Any], value: Any, other: Any) -> Any:
    """Return one side of a comparison in the terms of the other."""
    if isinstance(value, str) and isinstance(other, Times):
        read = pd.Timestamp.fromisoformat if other.kind == "date" else pd.Timedelta
        value = as_value(read(value), other.zone)
    elif isinstance(value, str) and _is_numeric(other):
        try:
            return float(value)  # numbers held as text were read as numbers
        except ValueError:
            raise ValueError(f"numbers are compared with the text {value!r}") from None
    if isinstance(value, Times):
        return value.days
    is_equality = test in (operator.eq, operator.ne)
    factor = value if isinstance(value, pd.Categorical) else other
    if not isinstance(factor, pd.Categorical):
        return value
    levels = list(factor.categories)
    if np.ndim(value) == 0 and value not in levels:
        raise ValueError(f"{value!r} is not one of the levels {levels[:10]}")
    if is_equality:
        return np.asarray(value, dtype=object) if np.ndim(value) else value
    if np.ndim(value) == 0:
        return levels.index(value)
    if (
        factor is not value
        or not value.ordered
        or list(getattr(other, "categories", levels)) != levels
    ):
        raise TypeError("only an ordered categorical has greater and lesser levels")
    return np.where(value.codes < 0, np.nan, value.codes)
