"""Rewriting the expressions of formats 1 and 2, so that they compute what was fitted.

There ``%%`` bound as ``%`` does, ``~`` as ``!`` does, and ``%in%`` was a comparison, missing if its
value was. ``c()`` kept lists within it apart. Variables keep the names that they were saved with.
"""

import re
from typing import Any

from ssanova.formula.syntax import Node, syntax_tree
from ssanova.formula.tokens import Token, closing, spelled, tokenize

_SPELLINGS = {"%%": "%", "~": "!", "%in%": "%==%"}
_SITE = re.compile(r"(.*?)_(\d+):(.*)", re.DOTALL)  # a summary, its call's position, the source


def _nests(node: Node) -> bool:
    return any(part.kind in ("call", "list") for item in node.operands for part in item.walk())


def _rewritten(source: str) -> tuple[str, list[int]]:
    """Return the source, changed only if it must be, and the old position of each token."""
    old = tokenize(source)
    new = [Token(token.kind, _SPELLINGS.get(token.text, token.text)) for token in old]
    try:
        root = syntax_tree(new)
        same = root == syntax_tree(old) and Token("symbol", "%in%") not in old
    except SyntaxError as error:
        raise ValueError(f"its expression {source[:40]!r} cannot be read") from error
    kept = list(range(len(old)))
    for node in root.walk():
        if old[node.position].text == "c" and _nests(node):
            same, bracket = False, node.position + 1
            new[bracket], new[closing(old, bracket)] = Token("symbol", "["), Token("symbol", "]")
            kept.remove(node.position)
    return source if same else spelled([new[position] for position in kept], backticks=True), kept


def _moved(key: str) -> str:
    """Return the key of a learnt summary, such as a mean, in its rewritten expression."""
    if (site := _SITE.fullmatch(key)) is None:
        return key
    source, kept = _rewritten(site[3])
    return f"{site[1]}_{kept.index(int(site[2]))}:{source}"


def keep_meaning(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a record that have to change."""
    if tag == "expression":
        return {"source": _rewritten(fields["source"])[0]}
    if tag == "schema":
        pairs = fields["learnt"]["pairs"]
        return {"learnt": {"pairs": [[_moved(key), value] for key, value in pairs]}}
    return {}
