"""Deciding whether text holds numbers, levels, or a mistake."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, quoted

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DRESSED = re.compile(r"[-+−(]?[$€£]? ?[-−]?[0-9][0-9.,'’\s]*([eE][-+]?[0-9]+)?\s?[%$€£)]?-?")
_MEASURED = re.compile(r"[<>=≤≥~]*\s*[-+]?[0-9][0-9.,]*\s*[^\W\d_][^0-9]{0,8}|[<>=≤≥~]+\s*[0-9.,]+")
_DATE = re.compile(
    r"([0-9]{1,4}[-/. ]?([0-9]{1,2}|[^\W\d_]{3,9})[-/. ]?[0-9]{1,4}"
    r"|[^\W\d_]{3,9}\.? [0-9]{1,2},? [0-9]{4})([T ].*)?"
)
_TIME = re.compile(r"[0-9]{1,2}:[0-9]{2}(:[0-9.]+)?( ?[AaPp][Mm])?")
_WHOLE = re.compile(r"[-+]?[0-9]+(\.0*)?")
_PADDED = re.compile(r"0[0-9]")
_FEW_LEVELS = 12  # the most distinct values that may well be codes: a rule of thumb
_RANGE = re.compile(
    r"(?P<below><=?|≤|under|less than|up to)? ?(>=?|≥|over|more than|at least)? ?"
    r"(?P<number>[0-9]+(\.[0-9]+)?)"
    r"(?P<end> ?(\+|plus|(or|and|&) (more|over|above|higher|less|fewer|under|below))"
    r"| ?(-|–|to) ?[0-9]+(\.[0-9]+)?)?",
    re.IGNORECASE,
)


def is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def is_number(value: object) -> bool:
    if isinstance(value, str):
        return bool(_NUMBER.fullmatch(value.strip()))
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def range_order(values: list[Any], counts: Array) -> list[Any] | None:
    """Sort a few repeated numbers and ranges, such as 0, 1, 2 and 3+; None if they are not that."""
    values = [value for value in values if not is_blank(value)]
    is_few = len(values) <= _FEW_LEVELS and counts.sum() >= 2 * len(values)
    if not (is_few and any(map(is_number, values))):
        return None
    places = {}
    for value in values:
        if is_number(value):
            places[value] = (float(value), 0)
        elif found := _RANGE.fullmatch(str(value).strip()):
            places[value] = (float(found["number"]), -1 if found["below"] else 1)
        else:
            return None
    return None if all(map(is_number, values)) else sorted(values, key=places.__getitem__)


def as_numbers(values: list[Any], counts: Array, name: str) -> Array | None:
    """Read distinct values as numbers; return None if they are labels, and refuse a mixture."""
    numbers = np.full(len(values), np.nan)
    strays = []
    for position, value in enumerate(values):
        if is_number(value):
            numbers[position] = float(value)
        elif not is_blank(value):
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
    dated = [j for j, text in texts.items() if _DATE.fullmatch(text) or _TIME.fullmatch(text)]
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


def look_like_codes(values: list[Any]) -> bool:
    """Whether distinct values are whole numbers in text that may well stand for categories."""
    texts = [value.strip() for value in values if isinstance(value, str) and value.strip()]
    if not texts or not all(map(_WHOLE.fullmatch, texts)):
        return False
    numbers = sorted(set(map(float, texts)))
    if numbers[-1] - numbers[0] <= 1:  # a slope and a factor are then the same
        return False
    return len(numbers) <= _FEW_LEVELS or any(map(_PADDED.match, texts))


def check_partly_labelled(categories: pd.Index, name: str) -> None:
    """Refuse a measurement in which Stata or SPSS labelled a few codes, such as 99 for unknown."""
    if categories.dtype == object and len(categories) > _FEW_LEVELS:
        labels = [value for value in categories if isinstance(value, str)]
        if 0 < 2 * len(labels) < len(categories):
            raise SSANOVAError(
                f"Column {name!r} looks numeric but has the labels {quoted(labels)}. Make these "
                f"missing and convert it with pandas.to_numeric, or write C({name})."
            )
