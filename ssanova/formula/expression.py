"""Expressions such as ``log(x + 1)``, interpreted from a fixed syntax and never passed to eval."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssanova.errors import SSANOVAError
from ssanova.formula.functions import is_built_in
from ssanova.formula.tokens import Token, spelled, tokenize
from ssanova.formula.values import arithmetic, compare, connective, negation

_MOST_TOKENS = 300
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
# R's operators, with R's precedence.
_SPELLINGS = {"^": "**", "&": "and", "|": "or", "!": "not", "~": "not", "%%": "%", "%in%": "in"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TESTS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: operator.contains,
}
_LOGIC = (ast.And, ast.Or, ast.Not)
_NODES = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call)
_ALLOWED = (*_NODES, ast.List, ast.Tuple, ast.keyword, ast.Load, *_OPERATORS, *_TESTS, *_LOGIC)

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
            _ = expression._tree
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
    def _tree(self) -> ast.expr:
        """Parse with each name, number and string replaced by its position among the tokens."""
        if len(self._tokens) > _MOST_TOKENS:
            raise SSANOVAError(
                f"{self.name[:40]}... is longer than {_MOST_TOKENS} tokens. Compute it as a column."
            )
        words = [
            _SPELLINGS.get(token.text, token.text) if token.kind == "symbol" else f"_{position}"
            for position, token in enumerate(self._tokens)
        ]
        try:
            tree = ast.parse(" ".join(words), mode="eval").body
            valid = all(map(self._allowed, ast.walk(tree)))
        except (SyntaxError, RecursionError, MemoryError):
            valid = False
        if not valid:
            raise SSANOVAError(
                f"{self.name!r} is not an expression that a formula can hold. Use columns, "
                "numbers, arithmetic, comparisons and function calls; put a name with spaces in "
                "backticks."
            )
        return tree

    def _allowed(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            named = isinstance(node.func, ast.Name) and self._token(node.func.id).kind == "name"
            return named and all(keyword.arg for keyword in node.keywords)
        return isinstance(node, _ALLOWED) and not isinstance(node, ast.Constant)

    def _token(self, alias: Any) -> Token:
        return self._tokens[int(alias[1:])]

    def evaluate(self, columns: Mapping[str, Any], call: Caller) -> Any:
        """Compute the value. `call` gets a key for the call site, the name and the arguments."""

        def value(node: ast.expr) -> Any:
            match node:
                case ast.Name():
                    token = self._token(node.id)
                    if token.kind == "quoted":
                        return columns[token.name]
                    if token.kind == "string":
                        return token.name
                    return float(token.text) if token.kind == "number" else _CONSTANTS[token.text]
                case ast.BinOp():
                    return arithmetic(
                        _OPERATORS[type(node.op)], value(node.left), value(node.right)
                    )
                case ast.UnaryOp(op=ast.Not()):
                    return negation(value(node.operand))
                case ast.UnaryOp():
                    return arithmetic(_OPERATORS[type(node.op)], value(node.operand))
                case ast.BoolOp():
                    return connective(isinstance(node.op, ast.Or), map(value, node.values))
                case ast.Compare():
                    sides = [value(item) for item in (node.left, *node.comparators)]
                    tests = (_TESTS[type(op)] for op in node.ops)
                    return connective(False, map(compare, tests, sides, sides[1:]))
                case ast.Call(func=ast.Name(id=alias)):
                    named = {
                        self._token(item.arg).text: value(item.value) for item in node.keywords
                    }
                    positional = [value(item) for item in node.args]
                    return call(
                        f"{alias}:{self.source}", self._token(alias).text, positional, named
                    )
                case ast.List() | ast.Tuple():
                    return [value(item) for item in node.elts]

        try:
            with np.errstate(all="ignore"):
                return value(self._tree)
        except SSANOVAError:
            raise
        except Exception as error:  # a caller's function may raise anything
            raise SSANOVAError(
                f"{self.name} could not be computed ({type(error).__name__}: {error}). "
                "Check its arguments, or compute it as a column first."
            ) from error
