"""Coefficients by the names that a reader knows: "smoker: yes vs no" for ``smoker[T.yes]``."""

import re
from collections.abc import Iterable

from ssanova.inference.core.interface import Inference


def _either(texts: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))


def _levels(fitted: Inference) -> dict[str, str]:
    """Translate the columns of factors. The reference is the level that has none."""
    schema, labels, found = fitted.schema, "\n".join(fitted.design.labels), {}
    for item in schema.formula.variables:
        levels, title = schema.variables[item.name].levels, schema.title(item.expression.name)
        others = [level for level in levels if f"{item.name}[T.{level}]" not in labels]
        against = f" vs {others[0]}" if len(others) == 1 else ""
        for level in levels:
            found[f"{item.name}[T.{level}]"] = f"{title}: {level}{against}"
            found[f"{item.name}[{level}]"] = f"{title}: {level}"
    return found


def in_words(fitted: Inference, text: str) -> str:
    """Translate the columns of factors wherever a sentence names them."""
    levels = _levels(fitted)
    return re.sub(_either(levels), lambda found: levels[found[0]], text) if levels else text


def coefficient_names(fitted: Inference) -> list[str]:
    schema, levels, names = fitted.schema, _levels(fitted), []
    for label, term in zip(fitted.parameter_names, fitted.parameter_terms, strict=True):
        pieces = {name: schema.title(name) for name in fitted.design.term_named[term].variables}
        pieces |= {name: text for name, text in levels.items() if name in label}
        piece = _either(pieces)
        if pieces and (found := re.fullmatch(f"(.*?: )??((?:{piece})(?::(?:{piece}))*)", label)):
            parts = (pieces[name] for name in re.findall(piece, found[2]))
            names.append((found[1] or "") + " × ".join(parts))
        else:
            names.append(schema.title(in_words(fitted, label)))
    return names
