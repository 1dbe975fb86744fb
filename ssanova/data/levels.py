"""The levels of a factor: their labels, and matching new values to them."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.precision import as_written
from ssanova.data.text import is_blank
from ssanova.errors import SSANOVAError, quoted, warn

_UNDECODED = re.compile("[\udc80-\udcff]")
_BYTES = re.compile(r"b'(.*)'")  # how format 1 wrote a level that was held as bytes


def distinct_labels(series: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Return each row's code, -1 if it is missing, and the value that each code stands for."""
    if series.dtype.kind == "f":
        series = pd.Series(as_written(series))
    try:
        codes, uniques = pd.factorize(series)
        if series.dtype == object or getattr(series.dtype, "storage", "") == "python":
            present, own = codes >= 0, np.asarray(series, dtype=object)
            # pandas cuts text short at a null or an undecodable character, and so merges values.
            if np.asarray(uniques, dtype=object)[codes[present]].tolist() != own[present].tolist():
                seen: dict[Any, int] = {}
                codes[present] = [seen.setdefault(value, len(seen)) for value in own[present]]
                uniques = list(seen)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise SSANOVAError(
            f"Column {name!r} holds lists or other collections. Give one value a row."
        ) from error
    return codes, uniques.tolist() if series.dtype.kind in "iu" else list(map(_decoded, uniques))


def _decoded(value: Any) -> Any:
    """Return bytes, as SAS files give them, as text."""
    if isinstance(value, str) and _UNDECODED.search(value):
        value = value.encode(errors="surrogateescape")
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _label(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    value = _decoded(value)
    return value if isinstance(value, str | bool | int | float) else str(value)


def _spelling(label: Any) -> str:
    """Return what a code has in common whether it is held as a number or as text."""
    if isinstance(label, float):
        with np.errstate(over="ignore"):
            narrow = np.float32(label)
        label = float(str(narrow)) if float(narrow) == label and not label.is_integer() else label
        return str(int(label)) if label.is_integer() else repr(label)
    return found[1] if (found := _BYTES.fullmatch(str(label))) else str(label)


def make_factor(
    codes: Array, values: Sequence[Any], order: Sequence[Any] | None, ordered: bool = False
) -> pd.Categorical:
    """Make levels of plain Python values, sorted unless their `order` is given.

    Blank text, as Stata, SPSS and SAS write it, is missing. The number 1 and the text "1" are one.
    """
    labels = [value if type(value) in (int, float) else _label(value) for value in values]
    mixed = any(isinstance(label, str) for label in labels)
    numbers = {_spelling(label): label for label in labels if mixed and not isinstance(label, str)}
    levels = labels if order is None else [_label(value) for value in order]
    levels = list(
        dict.fromkeys(numbers.get(label, label) for label in levels if not is_blank(label))
    )
    if order is None:
        levels.sort(key=lambda label: (isinstance(label, str), label))
    return _recoded(codes, [numbers.get(label, label) for label in labels], levels, ordered)


def _recoded(
    codes: Array, labels: Sequence[Any], levels: Sequence[Any], ordered: bool
) -> pd.Categorical:
    position = {level: code for code, level in enumerate(levels)}
    mapping = np.array([*(position.get(label, -1) for label in labels), -1])
    dtype = pd.CategoricalDtype(pd.Index(list(levels), dtype=object), ordered)
    return pd.Categorical.from_codes(mapping.take(codes), dtype=dtype, validate=False)


def levels_present(column: pd.Categorical) -> list[Any]:
    counts = np.bincount(column.codes.astype(np.intp) + 1, minlength=len(column.categories) + 1)[1:]
    return list(compress(column.categories.tolist(), counts))


def matched(column: pd.Categorical, levels: Sequence[Any], ordered: bool) -> pd.Categorical:
    """Return a factor coded by known levels; any other values follow them as further levels."""
    labels, known = column.categories.tolist(), set(levels)
    if labels == list(levels) and column.ordered == ordered:
        return column
    if not known.issuperset(labels):
        spellings = {_spelling(level): level for level in levels}
        labels = [
            label if label in known else spellings.get(_spelling(label), label) for label in labels
        ]
    present = dict.fromkeys(labels[code] for code in np.unique(column.codes) if code >= 0)
    others = [label for label in present if label not in known]
    return _recoded(column.codes, labels, [*levels, *others], ordered)


def warn_of_lookalikes(levels: Sequence[Any], name: str) -> None:
    """Warn of levels that differ only by case, spaces, encoding or a final full stop."""
    alike: dict[str, list[Any]] = {}
    for level in (level for level in levels if isinstance(level, str)):
        plain = unicodedata.normalize("NFKC", str(level)).casefold().strip().rstrip(".")
        alike.setdefault("".join(plain.split()), []).append(level)
    if twins := [level for group in alike.values() if len(group) > 1 for level in group]:
        warn(
            f"{name!r} has levels that differ only by case, spaces or the like: {quoted(twins)}. "
            "They are fitted as different levels; merge them with .str.strip().str.lower() if "
            "they are not."
        )
