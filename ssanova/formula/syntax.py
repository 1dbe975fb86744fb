"""The grammar of expressions: each operator has the precedence of the language that it is from."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ssanova.formula.tokens import Token

# From the loosest. `%==%` is `%in%` as models saved before format 3 have it: a comparison.
_LEVELS = ("|", "&", "!", "== != < <= > >= %==%", "+ -", "* / // %", "~", "%% %/% %in%", ":")
_LEVEL = {symbol: level for level, row in enumerate(_LEVELS) for symbol in row.split()}
_COMPARISON, _SIGN = _LEVEL["=="], len(_LEVELS)
_PREFIX = {"!": _LEVEL["!"], "~": _LEVEL["~"], "+": _SIGN, "-": _SIGN}
_INFIX = {symbol: level for symbol, level in _LEVEL.items() if symbol not in ("!", "~")}
_INFIX |= dict.fromkeys(("^", "**"), _SIGN + 1)


class Node(NamedTuple):
    """A "leaf", "operator", "chain" of comparisons, "call" or "list", at a token's position.

    A call's operands each have a keyword, which is empty if they go by position.
    """

    kind: str
    position: int
    operands: tuple[Node, ...] = ()
    keywords: tuple[str, ...] = ()

    def walk(self) -> Iterator[Node]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


class _Reader:
    """Precedence climbing."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.position = tokens, 0

    def _peek(self, ahead: int = 0) -> str:
        position = self.position + ahead
        return self.tokens[position].text if position < len(self.tokens) else ""

    def _advance(self) -> int:
        if not self._peek():
            raise SyntaxError
        self.position += 1
        return self.position - 1

    def expression(self, loosest: int = 0) -> Node:
        """Read for as long as the operators bind at least so tightly."""
        left = self._operand(loosest)
        while (level := _INFIX.get(self._peek(), -1)) >= loosest:
            if level == _COMPARISON:
                left = self._chain(left)
                continue
            position = self._advance()
            right = self.expression(level if level > _SIGN else level + 1)  # a^b^c is a^(b^c)
            left = Node("operator", position, (left, right))
        return left

    def _chain(self, left: Node) -> Node:
        """Read ``a < b < c`` as ``a < b`` and ``b < c``."""
        links = []
        while _INFIX.get(self._peek()) == _COMPARISON:
            position, right = self._advance(), self.expression(_COMPARISON + 1)
            links.append(Node("operator", position, (left, right)))
            left = right
        return Node("chain", links[0].position, tuple(links))

    def _operand(self, loosest: int) -> Node:
        position = self._advance()
        token = self.tokens[position]
        if token.text in _PREFIX:
            operand = self.expression(_PREFIX[token.text])
            if token.text == "~" and loosest <= _COMPARISON:
                # In `~x > 5` Python would complement the bits of x, which nobody means.
                is_compared = _INFIX.get(self._peek()) == _COMPARISON
                operand = self._chain(operand) if is_compared else operand
            return Node("operator", position, (operand,))
        if token.text in ("(", "["):
            items, keywords = self._items()
            if any(keywords):
                raise SyntaxError
            is_group = token.text == "(" and len(items) == 1 and self._peek(-2) != ","
            return items[0] if is_group else Node("list", position, items)
        if token.kind == "symbol":
            raise SyntaxError
        if token.kind == "name" and self._peek() == "(":
            self._advance()
            return Node("call", position, *self._items())
        return Node("leaf", position)

    def _items(self) -> tuple[tuple[Node, ...], tuple[str, ...]]:
        """Read up to a closing bracket, and past it."""
        items, keywords = [], []
        while self._peek() not in (")", "]"):
            is_named = self._peek(1) == "=" and self.tokens[self.position].kind != "symbol"
            keywords.append(self._peek() if is_named else "")
            self.position += 2 * is_named
            items.append(self.expression())
            if self._peek() not in (",", ")", "]"):
                raise SyntaxError
            self.position += self._peek() == ","
        self._advance()
        return tuple(items), tuple(keywords)


def syntax_tree(tokens: list[Token]) -> Node:
    """Parse an expression whose brackets match, or raise SyntaxError."""
    reader = _Reader(tokens)
    root = reader.expression()
    if reader.position < len(tokens):
        raise SyntaxError
    return root
