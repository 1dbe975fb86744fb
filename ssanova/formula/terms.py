"""The factors that terms are made of, read from their calls."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from ssanova.errors import SSANOVAError, check_choice, check_count, check_positive, nearest
from ssanova.formula.expression import Expression
from ssanova.formula.functions import Calls
from ssanova.formula.tokens import Token, arguments, bind, closing, spelled
from ssanova.formula.values import whole

SMOOTHS = {"s": "s(x)", "ridge": "ridge(a, b, c)"}  # each with an example
# Each with the arguments that may follow x without a name.
BASES = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    "ns": ("df", "knots"),
    "rcs": ("parms",),
}
BASES |= dict.fromkeys(("cr", "cc"), ("df", "knots"))
_AS_FACTOR = ("C", "factor", "as.factor")
_OPTIONS = ("order", "domain", "period", "k", "penalty")
_OUR_SPELLING = {
    "by": "Write g + s(x):g for a curve for each level, or s(x)*z for a varying coefficient.",
    "bs": "Write s(x) for a cubic spline, s(x, period=24) for a cyclic one, s(x, y) for a "
    "thin-plate spline and (1|g) for a random intercept.",
    "fx": "For an unpenalised spline write ns(x, 4).",
    "spar": "Pass lambdas= to fit() instead.",
    "knots": "They are placed for you. For your own, unpenalised, write ns(x, knots=c(20, 40)).",
    "m": "Write order= instead.",
    "sp": "Pass lambdas= to fit() instead.",
    "df": "Leave it out: the smoothness is chosen from the data, or fixed by fit(lambdas=...).",
}


@dataclass(frozen=True)
class Variable:
    """An expression; `categorical` if wrapped in C(). It may be expanded in a fixed `basis`.

    `coding` holds the other arguments of C() or of that basis.
    """

    name: str
    expression: Expression
    categorical: bool = False
    coding: tuple[tuple[str, Expression], ...] = ()
    basis: str | None = None

    @property
    def unordered(self) -> bool:
        """Whether C() drops the order of the levels."""
        return "ordered" in dict(self.coding)


@dataclass(frozen=True)
class Smooth:
    """A call of s() or ridge()."""

    kind: str
    variables: tuple[Variable, ...]
    order: int | None = None
    domain: tuple[Any, Any] | None = None
    period: float | None = None
    k: int | None = None
    penalty: str | None = None

    @property
    def arguments(self) -> str:
        return ", ".join(variable.name for variable in self.variables)

    @property
    def name(self) -> str:
        return f"{self.kind}({self.arguments})"


@dataclass(frozen=True)
class Offset:
    expression: Expression
    name: str = field(default="offset()", compare=False)


@dataclass(frozen=True)
class Strata:
    variables: tuple[Variable, ...]
    name: str = field(default="strata()", compare=False)


@dataclass(frozen=True)
class RandomTerm:
    """lme4's ``(terms | groups)``; ``()`` among the terms is the intercept."""

    name: str = field(compare=False)
    terms: tuple[tuple[Variable, ...], ...]
    groups: tuple[Variable, ...]
    correlated: bool = True

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys((*(item for term in self.terms for item in term), *self.groups)))


Factor = Variable | Smooth | Offset | Strata | RandomTerm


def called(tokens: list[Token]) -> str:
    """Return the function's name if the tokens are one call, and otherwise an empty string."""
    is_call = len(tokens) > 2 and tokens[0].kind == "name" and tokens[1].text == "("
    return tokens[0].text if is_call and closing(tokens, 1) == len(tokens) - 1 else ""


def read_variable(tokens: list[Token], columns: frozenset[str]) -> Variable:
    """Read an expression, or ``C(expression, contrast, levels=...)``."""
    if called(tokens) == "relevel":
        positional, named = arguments(tokens)
        if len(positional) + len(named) != 2 or set(named) - {"ref"}:
            raise SSANOVAError(f"{spelled(tokens)} is not understood. Write relevel(g, ref='b').")
        inner, ref = read_variable(positional[0], columns), named.get("ref", positional[-1])
        return Variable(
            spelled(tokens), inner.expression, True, (*inner.coding, ("ref", Expression.read(ref)))
        )
    if called(tokens) not in _AS_FACTOR:
        expression = _with_columns(tokens, columns)
        return Variable(expression.name, expression)
    named = bind(tokens, ("x", "contrast", "levels"))
    if called(tokens) != "C" and "contrast" in named.keys() - arguments(tokens)[1].keys():
        if "levels" not in named:
            named["second"] = named.pop("contrast")
        elif named["contrast"][0].text in ("c", "[", "("):
            raise SSANOVAError(
                f"{spelled(tokens)} cannot relabel its levels. Give the levels alone, and rename "
                "them in the column."
            )
    x = named.pop("x", None)
    if x is None or set(arguments(tokens)[1]) - {"x", "contrast", "levels", "ordered"}:
        raise SSANOVAError(
            f"{spelled(tokens)} is not understood. Write C(g) or C(g, Treatment('b'))."
        )
    if "ordered" in named and spelled(named["ordered"]) not in ("False", "FALSE"):
        raise SSANOVAError(
            f"{spelled(tokens)} can only drop an order, with ordered=False. To declare one, make "
            "the column an ordered pandas.Categorical."
        )
    coding = tuple((key, Expression.read(value)) for key, value in named.items())
    return Variable(spelled(tokens), _with_columns(x, columns), True, coding)


def _with_columns(tokens: list[Token], columns: frozenset[str]) -> Expression:
    expression = Expression.read(tokens, columns)
    for name in expression.columns:
        if name not in columns:
            raise SSANOVAError(
                f"The data have no column {name!r}. {nearest(name, sorted(columns))}"
            )
    if not expression.columns:
        raise SSANOVAError(
            f"{expression.name} uses no column of the data. Name one, as in mean(x) and not "
            "x.mean(), or I(g %in% c('a', 'b')) and not g.isin(['a', 'b'])."
        )
    return expression


def _read_basis(tokens: list[Token], columns: frozenset[str]) -> Variable:
    kind, text, positional = called(tokens), spelled(tokens), arguments(tokens)[0]
    others = [spelled(item) for item in positional[1:] if spelled(item) in columns]
    if kind == "poly" and others:
        x, z = spelled(positional[0]), others[0]
        raise SSANOVAError(
            f"{text} takes one variable, but {z} is a column too. For a quadratic surface write "
            f"poly({x}, 2) + poly({z}, 2) + {x}:{z}, or for a smooth one s({x})*s({z})."
        )
    given = bind(tokens, ("x", *BASES[kind]))
    if "x" not in given:
        raise SSANOVAError(f"{text} is not understood. Write, for example, {kind}(x, 4).")
    expression = _with_columns(given.pop("x"), columns)
    coding = tuple((key, Expression.read(value)) for key, value in given.items())
    for key, item in coding:
        for name in item.summarised:
            if name not in expression.columns:
                raise SSANOVAError(
                    f"In {text}, {key}= can summarise {expression.name}, but not {name}. Write "
                    "out its value."
                )
    return Variable(text, expression, False, coding, kind)


def read_factor(tokens: list[Token], columns: frozenset[str]) -> Factor:
    """Read one name or call on the right of a formula."""
    function = called(tokens)
    if function in BASES:
        return _read_basis(tokens, columns)
    if function not in (*SMOOTHS, "offset", "strata", "te", "ti", "t2"):
        return read_variable(tokens, columns)
    positional, named = arguments(tokens)
    text = spelled(tokens)
    if function in ("te", "ti", "t2"):
        ours = "*".join(f"s({spelled(argument)})" for argument in positional)
        raise SSANOVAError(f"{text} is mgcv's spelling. Write {ours or 's(a)*s(b)'}.")
    if (
        not positional
        or (function != "s" and named)
        or (function == "offset" and len(positional) > 1)
    ):
        usage = {**SMOOTHS, "offset": "offset(log(t))", "strata": "strata(g)"}[function]
        raise SSANOVAError(f"{text} is not understood. Write, for example, {usage}.")
    if function == "offset":
        return Offset(_with_columns(positional[0], columns))
    if function == "s" and [token.kind for token in positional[-1]] == ["number"]:
        x, size = spelled(positional[0]), spelled(positional[-1])
        raise SSANOVAError(
            f"{text} takes no degrees of freedom: write s({x}), and they are chosen from the data. "
            f"For a fixed number write ns({x}, {size})."
        )
    variables = tuple(read_variable(argument, columns) for argument in positional)
    if len(set(variables)) < len(variables):
        raise SSANOVAError(f"{text} names a variable twice. Remove one.")
    if function == "strata":
        return Strata(tuple(replace(item, categorical=True) for item in variables))
    return Smooth(function, variables, **{key: _option(text, key, named[key]) for key in named})


def _option(call: str, key: str, tokens: list[Token]) -> Any:
    if key not in _OPTIONS:
        raise SSANOVAError(
            f"{call} has no option {key}=. {_OUR_SPELLING.get(key) or nearest(key, _OPTIONS, 0.8)}"
        )
    expression = Expression.read(tokens)
    if expression.columns:
        raise SSANOVAError(
            f"In {call}, {key}= must be written out, not named {expression.columns[0]!r}. "
            "Use an f-string to insert a Python variable."
        )
    value = expression.evaluate({}, Calls())
    if key == "domain":
        if not isinstance(value, list) or len(value) != 2:
            raise SSANOVAError(f"In {call}, write the domain as a pair: domain=(0, 100).")
        return tuple(_plain(end) for end in value)
    value = _plain(value)
    if key == "penalty":
        check_choice(f"In {call}, penalty", value, ("uniform", "local"))
        return value
    if key == "period":
        check_positive(f"In {call}, period", value)
        return float(value)
    check_count(f"In {call}, {key}", value, 1 if key == "order" else 3)
    return value


def _plain(value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    return whole(value)
