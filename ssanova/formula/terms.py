"""The factors that terms are made of, read from their calls."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, nearest
from ssanova.formula.expression import Expression
from ssanova.formula.functions import Calls
from ssanova.formula.tokens import Token, arguments, bind, called, outermost, spelled
from ssanova.formula.values import whole
from ssanova.seams import saved

_AS_FACTOR = ("C", "factor", "as.factor")
LAG_ADVICE = (
    "For the effects of x now and at up to 21 earlier times write lagged(s(x), 21, date), or for "
    "linear ones lagged(x, 21, date)."
)
# These are met before their arguments, which need not be expressions.
_SERIES_HABITS = {"crossbasis": LAG_ADVICE} | dict.fromkeys(
    ("corAR1", "corCAR1", "corARMA"), "Add the term ar1(time), or ar1(time|series)."
)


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


@saved("smooth", "kind variables order domain period k penalty")
@dataclass(frozen=True)
class Smooth:
    """A call that is penalised; `kind` is its function. One with other options is a subclass."""

    kind: str
    variables: tuple[Variable, ...]
    order: int | None = None
    domain: tuple[float | str, float | str] | None = None
    period: float | None = None
    k: int | None = None
    penalty: str | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @property
    def arguments(self) -> str:
        return ", ".join(self.inputs)

    @property
    def name(self) -> str:
        return f"{self.kind}({self.arguments})"

    @property
    def row_keys(self) -> tuple[Expression, ...]:
        """The columns by which it finds other rows, such as a time and a series."""
        return ()

    @property
    def lags(self) -> tuple[Variable, ...]:
        """Its variables, if they are one value now and at each earlier time."""
        return ()

    def from_other_rows(
        self, columns: Mapping[str, Any], types: Mapping[str, Any], calls: Calls
    ) -> dict[str, Array]:
        """Return, by name, its variables that other rows give; NaN drops a row that lacks them.

        It sees the columns of a frame before any row is dropped. Where a column is set instead, as
        along a curve, these variables are their expressions of it.
        """
        return {}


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


class Correlation(ABC):
    """A term that says how the errors of rows correlate.

    Its arguments are of the layers above: a likelihood, a source of rows, a fit and a schema.
    """

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def row_keys(self) -> tuple[Expression, ...]:
        """The columns by which it relates rows."""

    @abstractmethod
    def of_a_row(self, family: Any) -> Any:
        """Return the family that one row has beside it, or refuse."""

    @abstractmethod
    def splits_groups(self, source: Any) -> list[str]:
        """Return the groupings whose levels it correlates with one another."""

    @abstractmethod
    def for_solver(self, family: Any, source: Any, scale: float | None, fit: Any = None) -> Any:
        """Return the likelihood of all the rows: to start from, or at the estimates of a `fit`."""

    @abstractmethod
    def sentence(self, schema: Any) -> str:
        """Describe it for a methods section."""


Factor = Variable | Smooth | Offset | Strata | RandomTerm | Correlation


class Syntax(ABC):
    """How a kind of term is written. A subclass enters `SYNTAX` under each of its `functions`.

    If they are `reserved`, no function of the user's may go by their names inside another call.
    """

    functions: ClassVar[tuple[str, ...]] = ()
    reserved: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        SYNTAX.update(dict.fromkeys(cls.functions, cls))

    @classmethod
    @abstractmethod
    def read(cls, tokens: list[Token], columns: frozenset[str]) -> Factor:
        """Read a call of one of the functions."""


SYNTAX: dict[str, type[Syntax]] = {}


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
        expression = read_expression(tokens, columns)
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
    return Variable(spelled(tokens), read_expression(x, columns), True, coding)


def read_expression(tokens: list[Token], columns: frozenset[str]) -> Expression:
    """Read an expression that must use the data's columns, and no other names."""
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


def read_factor(tokens: list[Token], columns: frozenset[str]) -> Factor:
    """Read one name or call on the right of a formula."""
    function = called(tokens)
    if function in SYNTAX:
        return SYNTAX[function].read(tokens, columns)
    if function in ("te", "ti", "t2"):
        ours = "*".join(f"s({spelled(argument)})" for argument in arguments(tokens)[0])
        raise SSANOVAError(f"{spelled(tokens)} is mgcv's spelling. Write {ours or 's(a)*s(b)'}.")
    if function in _SERIES_HABITS:
        raise SSANOVAError(f"{function}() is R's spelling. {_SERIES_HABITS[function]}")
    if function == "strata":
        variables = read_variables(tokens, columns, "strata(g)")
        return Strata(tuple(replace(item, categorical=True) for item in variables))
    if function == "offset":
        positional, named = arguments(tokens)
        if named or len(positional) != 1:
            raise not_understood(tokens, "offset(log(t))")
        return Offset(read_expression(positional[0], columns))
    return read_variable(tokens, columns)


def read_variables(
    tokens: list[Token], columns: frozenset[str], example: str, has_options: bool = False
) -> tuple[Variable, ...]:
    """Read the arguments of a call that have no name."""
    positional, named = arguments(tokens)
    if not positional or (named and not has_options):
        raise not_understood(tokens, example)
    variables = tuple(read_variable(argument, columns) for argument in positional)
    if len(set(variables)) < len(variables):
        raise SSANOVAError(f"{spelled(tokens)} names a variable twice. Remove one.")
    return variables


def read_timing(
    tokens: list[Token], columns: frozenset[str]
) -> tuple[Expression, Expression | None]:
    """Read ``time`` or ``time|series``."""
    if (bar := outermost(tokens, "|")) is None:
        return read_expression(tokens, columns), None
    if bar in (0, len(tokens) - 1) or any(
        outermost(tokens[bar + 1 :], s) is not None for s in ":/|"
    ):
        raise not_understood(tokens, "date|city, or date|interaction(city, sex)")
    return read_expression(tokens[:bar], columns), read_variable(
        tokens[bar + 1 :], columns
    ).expression


def read_constant(call: str, key: str, tokens: list[Token]) -> Any:
    """Read the value of an option; whole numbers become integers."""
    expression = Expression.read(tokens)
    if expression.columns:
        raise SSANOVAError(
            f"In {call}, {key}= must be written out, not named {expression.columns[0]!r}. "
            "Use an f-string to insert a Python variable."
        )
    value = expression.evaluate({}, Calls())
    return list(map(whole, value)) if isinstance(value, list) else whole(value)


def not_understood(tokens: list[Token], example: str) -> SSANOVAError:
    return SSANOVAError(f"{spelled(tokens)} is not understood. Write, for example, {example}.")
