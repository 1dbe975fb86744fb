"""Expressions such as ``log(x + 1)``, interpreted from a fixed syntax and never passed to eval."""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssanova.errors import SSANOVAError
from ssanova.formula.functions import SUMMARISING, is_built_in, seq
from ssanova.formula.syntax import Node, syntax_tree
from ssanova.formula.tokens import Token, spelled, tokenize
from ssanova.formula.values import arithmetic, compare, connective, equals_any, is_among, negation

_MOST_TOKENS = 300  # in an expression: a round limit, which keeps its tree within Python's stack
_CONSTANTS = {
    "True": True,
    "TRUE": True,
    "False": False,
    "FALSE": False,
    "pi": np.pi,
    "np.pi": np.pi,
    "Inf": np.inf,
    "np.inf": np.inf,
    "NA": np.nan,
    "np.nan": np.nan,
}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_ARITHMETIC |= {"//": np.floor_divide, "%/%": np.floor_divide, "%": np.mod, "%%": np.mod}
_ARITHMETIC |= {"^": np.power, "**": np.power}
_TESTS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
# By symbol and number of operands.
_OPERATORS: dict[tuple[str, int], Callable[..., Any]] = {
    **{(symbol, 2): partial(arithmetic, item) for symbol, item in _ARITHMETIC.items()},
    **{(symbol, 2): partial(compare, getattr(operator, name)) for symbol, name in _TESTS.items()},
    ("+", 1): partial(arithmetic, np.positive),
    ("-", 1): partial(arithmetic, np.negative),
    ("!", 1): negation,
    ("~", 1): negation,
    ("&", 2): lambda *sides: connective(False, sides),
    ("|", 2): lambda *sides: connective(True, sides),
    ("%in%", 2): is_among,
    ("%==%", 2): equals_any,
    (":", 2): lambda first, last: seq(first, last, 1 if last >= first else -1),
}

Caller = Callable[[str, str, list[Any], dict[str, Any]], Any]


@dataclass(frozen=True)
class Expression:
    """An expression, held as text in which every column is between backticks."""

    source: str

    @classmethod
    def read(cls, tokens: list[Token], columns: frozenset[str] = frozenset()) -> Expression:
        """Mark the columns among the tokens. A column takes precedence over a constant."""
        marked: list[Token] = []
        for position, token in enumerate(tokens):
            following = tokens[position + 1].text if position + 1 < len(tokens) else ""
            is_column = token.text in columns or token.text not in _CONSTANTS
            if token.kind == "name" and following not in ("(", "=") and is_column:
                token = Token("quoted", f"`{token.text}`")
            marked.append(token)
            call = [item.text if item.kind != "string" else "" for item in marked[-4:]]
            if call == ["Q", "(", "", ")"]:
                marked[-4:] = [Token("quoted", f"`{marked[-2].name}`")]
        expression = cls(spelled(marked, backticks=True))
        if not expression.is_column:
            expression._check()
        return expression

    @classmethod
    def column(cls, name: str) -> Expression:
        if "`" in name or not name:
            raise SSANOVAError(f"The column name {name!r} cannot be used in a formula. Rename it.")
        return cls(f"`{name}`")

    @cached_property
    def _tokens(self) -> list[Token]:
        return tokenize(self.source)

    @cached_property
    def name(self) -> str:
        return spelled(self._tokens)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(token.name for token in self._tokens if token.kind == "quoted"))

    @property
    def is_column(self) -> bool:
        return len(self._tokens) == 1 and bool(self.columns)

    @cached_property
    def functions(self) -> tuple[str, ...]:
        pairs = zip(self._tokens, self._tokens[1:], strict=False)
        return tuple(
            token.text for token, after in pairs if token.kind == "name" and after.text == "("
        )

    def is_call(self, functions: Container[str]) -> bool:
        """Whether it is one of some functions of a bare column, as ``np.log(x)`` is of "log"."""
        kinds = [token.kind for token in self._tokens]
        plain = kinds == ["name", "symbol", "quoted", "symbol"]
        return plain and self._tokens[0].text.rpartition(".")[2] in functions

    @property
    def makes_missing(self) -> bool:
        """Whether it can give a missing value on purpose: by naming one, or by an own function."""
        named = any(token.text in ("NA", "np.nan", "cut") for token in self._tokens)
        return named or not all(map(is_built_in, self.functions))

    @cached_property
    def _root(self) -> Node:
        if len(self._tokens) > _MOST_TOKENS:
            raise SSANOVAError(
                f"{self.name[:40]}... is longer than {_MOST_TOKENS} tokens. Compute it as a column."
            )
        try:
            return syntax_tree(self._tokens)
        except (SyntaxError, RecursionError):
            raise self._unreadable() from None

    def _unreadable(self) -> SSANOVAError:
        return SSANOVAError(
            f"{self.name!r} is not an expression that a formula can hold. Use columns, numbers, "
            "arithmetic, comparisons and function calls; put a name with spaces in backticks."
        )

    @property
    def summarised(self) -> set[str]:
        """The columns within a summary, as x is in ``quantile(x, 0.5)``."""
        nodes = () if self.is_column else self._root.walk()
        calls = (node for node in nodes if self._tokens[node.position].text in SUMMARISING)
        parts = (part for call in calls for first in call.operands[:1] for part in first.walk())
        tokens = (self._tokens[part.position] for part in parts)
        return {token.name for token in tokens if token.kind == "quoted"}

    def _varies(self, node: Node) -> bool:
        """Whether a part has a value for each row, as ``x + 1`` has and ``mean(x)`` has not."""
        token = self._tokens[node.position]
        if node.kind == "call" and token.text in SUMMARISING:
            return False
        return token.kind == "quoted" or any(map(self._varies, node.operands))

    def _check(self) -> None:
        """Refuse what would not be computed as it is meant. A saved model is not held to this."""
        for node in self._root.walk():
            word = self._tokens[node.position].text
            if word == "%==%" or word == ":" and self._varies(node):
                raise self._unreadable()
            if word == "%in%" and self._varies(node.operands[1]):
                raise SSANOVAError(
                    f"In {self.name}, %in% would look among all the rows of a column. List the "
                    "values, as in g %in% c('a', 'b'); within a row, write x == a | x == b."
                )
            if node.kind == "call":
                _check_call(self.name, word, node.keywords)

    def evaluate(self, columns: Mapping[str, Any], call: Caller) -> Any:
        """Compute the value. `call` gets a key for the call site, the name and the arguments."""

        def value(node: Node) -> Any:
            token = self._tokens[node.position]
            if node.kind == "leaf":
                if token.kind == "quoted":
                    return columns[token.name]
                if token.kind == "string":
                    return token.name
                return float(token.text) if token.kind == "number" else _CONSTANTS[token.text]
            operands = list(map(value, node.operands))
            if node.kind == "list":
                return operands
            if node.kind == "chain":
                return connective(False, operands)
            if node.kind == "operator":
                return _OPERATORS[token.text, len(operands)](*operands)
            if token.text == "c":  # it joins vectors of constants, and leaves columns whole
                operands = [
                    item.tolist() if isinstance(item, np.ndarray) and not self._varies(at) else item
                    for at, item in zip(node.operands, operands, strict=True)
                ]
            pairs = list(zip(node.keywords, operands, strict=True))
            positional = [item for keyword, item in pairs if not keyword]
            named = {keyword: item for keyword, item in pairs if keyword}
            return call(f"_{node.position}:{self.source}", token.text, positional, named)

        try:
            with np.errstate(all="ignore"):
                return value(self._root)
        except SSANOVAError:
            raise
        except Exception as error:  # a caller's function may raise anything
            raise SSANOVAError(
                f"{self.name} could not be computed ({type(error).__name__}: {error}). "
                "Check its arguments, or compute it as a column first."
            ) from error


def _check_call(text: str, function: str, keywords: tuple[str, ...]) -> None:
    """Refuse an argument that would be ignored."""
    named = [keyword.replace("_", ".") if function == "cut" else keyword for keyword in keywords]
    for keyword in filter(None, named):
        if named.count(keyword) > 1:
            raise SSANOVAError(f"{text} gives {keyword}= twice. Remove one.")
    module, _, short = function.partition(".")
    ufunc = vars(np).get(short) if module in ("np", "numpy") else None
    if isinstance(ufunc, np.ufunc) and (named.count("") > ufunc.nin or "out" in named):
        raise SSANOVAError(
            f"In {text}, {function}() takes {ufunc.nin} argument{'s' * (ufunc.nin > 1)}, and would "
            "write its result into another. Remove that one, or nest two calls."
        )
