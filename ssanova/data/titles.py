"""The labels and units that outputs give to columns."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from ssanova.errors import SSANOVAError, nearest
from ssanova.formula.formula import Formula

Titles = dict[str, tuple[str, str]]


def read_titles(labels: Any, columns: Collection[str] | None) -> Titles:
    if not isinstance(labels, Mapping):
        raise SSANOVAError(f"labels={labels!r} must map columns to text, as in {{'bmi': 'BMI'}}.")
    result = {}
    for name, given in labels.items():
        if columns is not None and str(name) not in columns:
            raise SSANOVAError(
                f"labels= names {name!r}, which is not a column. {nearest(name, columns)}"
            )
        pair = (given, "") if isinstance(given, str) else given
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and all(isinstance(part, str) for part in pair)):
            raise SSANOVAError(f"The label of {name} is {given!r}. Give text, or (label, unit).")
        result[str(name)] = (pair[0], pair[1])
    return result


def frailties(formula: Formula) -> dict[str, str]:
    """Return each (1|g) that is fitted as a smooth, as it was written, by that smooth's name."""
    found = {}
    for smooth in formula.smooths:
        group = smooth.variables[0]
        if group.unordered and "ordered=" not in group.name:  # only a bar drops an order unasked
            is_bare = group.name == f"C({group.expression.name})"
            found[smooth.name] = f"(1|{group.expression.name if is_bare else group.name})"
    return found


def as_written(name: str, formula: Formula) -> str:
    """Return the name of a term, a subspace or a variable as the user knows it."""
    bars = frailties(formula)
    groups = (item.variables[0] for item in formula.smooths if item.name in bars)
    return ({item.name: item.expression.name for item in groups} | bars).get(name, name)


def titled(text: str, titles: Titles) -> str:
    """Put labels for the columns in the name of a term or a coefficient."""
    if not titles:
        return text
    names = "|".join(map(re.escape, sorted(titles, key=len, reverse=True)))
    pattern = rf"(?<![\w.])({names})(?![\w.(=])|\[.*?\](?=:|$)|'[^']*'"
    return re.sub(pattern, lambda found: titles[found[1]][0] if found[1] else found[0], text)
