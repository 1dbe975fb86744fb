"""The algebra of terms, with a limit that is checked before anything large is expanded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ssanova.errors import SSANOVAError
from ssanova.formula.expression import Expression
from ssanova.formula.terms import (
    SMOOTHS,
    Factor,
    Offset,
    RandomTerm,
    Smooth,
    Strata,
    Variable,
    called,
    read_factor,
    read_variable,
)
from ssanova.formula.tokens import Token, arguments, closing, spelled, tokenize

MOST_TERMS = 500
Term = tuple[Variable | Smooth, ...]
# Terms by their set of factor numbers, each with the order in which its factors were written.
_Terms = dict[frozenset[int], tuple[int, ...]]
_ONE: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Formula:
    """The outcome (two variables for cbind), offsets and terms; ``()`` is the intercept.

    Under Surv() the outcome is the event, and `times` holds any start and then the stop.
    """

    text: str
    outcome: tuple[Variable, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...] = ()
    times: tuple[Variable, ...] = ()
    strata: tuple[Variable, ...] = ()

    @property
    def clock(self) -> str | None:
        """The column of the stop times, if some term varies with it."""
        stop = self.times[-1].expression if self.times else None
        return stop.columns[0] if stop and stop.is_column and self.using(stop.columns[0]) else None

    def is_timed(self, term: Term) -> bool:
        """Whether a term is a function of the outcome's time alone."""
        return bool(term) and all(
            item.expression.columns == (self.clock,) for item in variables_of(term)
        )

    @property
    def variables(self) -> tuple[Variable, ...]:
        fixed = (item for term in self.terms for item in variables_of(term))
        return tuple(
            dict.fromkeys((*fixed, *(item for term in self.random for item in term.variables)))
        )

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        factors = (factor for term in self.terms for factor in term)
        return tuple(dict.fromkeys(factor for factor in factors if isinstance(factor, Smooth)))

    @property
    def expressions(self) -> list[Expression]:
        variables = (*self.outcome, *self.times, *self.variables, *self.strata)
        return [*(item.expression for item in variables), *self.offsets]

    @property
    def functions(self) -> list[str]:
        return [name for expression in self.expressions for name in expression.functions]

    def using(self, column: str) -> list[Variable]:
        """Return the variables that are computed from a column."""
        return [item for item in self.variables if column in item.expression.columns]


def variables_of(term: Term) -> list[Variable]:
    """Return a term's variables, inside its smooths and beside them."""
    groups = (factor.variables if isinstance(factor, Smooth) else [factor] for factor in term)
    return [variable for group in groups for variable in group]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


class _Algebra:
    """Recursive descent over ``+ -``, then ``* /``, then ``:``, then ``**``."""

    def __init__(self, tokens: list[Token], columns: frozenset[str], rest: list[str]) -> None:
        self.tokens, self.columns, self.rest = tokens, columns, rest
        self.position, self.work = 0, 0
        self.factors: dict[Factor, int] = {}

    def _peek(self) -> str:
        return self.tokens[self.position].text if self.position < len(self.tokens) else ""

    def _take(self, *symbols: str) -> str:
        found = self._peek() if self._peek() in symbols else ""
        self.position += bool(found)
        return found

    def fail(self) -> SSANOVAError:
        if self._peek() == "|":
            return SSANOVAError("Put a random effect in brackets, as in y ~ x + (1|g).")
        where = (
            f"at {spelled(self.tokens[self.position :][:6])!r}" if self._peek() else "at its end"
        )
        return SSANOVAError(
            f"The formula cannot be read {where}. Join terms with + - * : or **, put arithmetic "
            "inside I(), and put a column name with spaces between backticks."
        )

    def _limited(self, terms: _Terms) -> _Terms:
        self.work += len(terms)
        if len(terms) > MOST_TERMS or self.work > 200 * MOST_TERMS**2:
            raise SSANOVAError(
                f"The formula expands to more than {MOST_TERMS} terms, which is the limit. "
                "Name the interactions that you need."
            )
        return terms

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        result: _Terms = {}
        for one, first in left.items():
            for other, second in right.items():
                if one | other not in result:
                    result[one | other] = tuple(dict.fromkeys(first + second))
            self._limited(result)
        return result

    def sum(self, terms: _Terms) -> _Terms:
        sign = self._take("+", "-") or "+"
        while sign:
            if sign == "+" and self._take("-"):
                sign = "-"
            if self._take("0"):
                sign = "+" if sign == "-" else "-"
                operand: _Terms = {_ONE: ()}
            else:
                operand = self._product()
            if sign == "+":
                terms = self._limited(
                    terms | {key: operand[key] for key in operand if key not in terms}
                )
            else:
                terms = {key: term for key, term in terms.items() if key not in operand}
            sign = self._take("+", "-")
        return terms

    def _product(self) -> _Terms:
        terms = self._interaction()
        while symbol := self._take("*", "/"):
            right = self._interaction()
            if symbol == "/":
                whole = tuple(dict.fromkeys(number for term in terms.values() for number in term))
                added = self._crossed({frozenset(whole): whole}, right)
            else:
                added = right | self._crossed(terms, right)
            terms = self._limited(terms | added | terms)
        return terms

    def _interaction(self) -> _Terms:
        terms = self._power()
        while self._take(":", "%in%"):
            if self._peek() == "c" and self.tokens[self.position - 1].text == "%in%":
                raise SSANOVAError("Put a condition inside I(), as in I(g %in% c('a', 'b')).")
            terms = self._crossed(terms, self._power())
        return terms

    def _power(self) -> _Terms:
        terms = base = self._atom()
        if self._take("**", "^"):
            power = self._peek()
            if not (power.isascii() and power.isdecimal() and len(power) < 4 and int(power) > 0):
                raise self.fail()
            if len(base) == 1:
                raise SSANOVAError(
                    f"**{power} crosses the terms in brackets, and does nothing to a single one. "
                    f"For a power write I(x**{power})."
                )
            self.position += 1
            for _ in range(min(int(power), len(base)) - 1):
                terms = self._limited(terms | self._crossed(terms, base) | terms)
        return terms

    def _single(self, factor: Factor) -> _Terms:
        number = self.factors.setdefault(factor, len(self.factors))
        return {frozenset([number]): (number,)}

    def _atom(self) -> _Terms:
        if self._peek() == "(":
            end = closing(self.tokens, self.position)
            if found := random_terms(self.tokens[self.position + 1 : end], self.columns):
                self.position = end + 1
                return {key: term for item in found for key, term in self._single(item).items()}
        if self._take("("):
            terms = self.sum({})
            if not self._take(")"):
                raise self.fail()
            return terms
        if self._take("1"):
            return {_ONE: ()}
        if self._take("."):
            terms = {}
            for name in self.rest:
                terms |= self._limited(self._single(Variable(name, Expression.column(name))))
            return self._limited(terms)
        start = self.position
        if not self._peek() or self.tokens[start].kind not in ("name", "quoted"):
            raise self.fail()
        self.position += 1
        if self._peek() == "(":
            self.position = closing(self.tokens, self.position) + 1
        elif self._peek() and self.tokens[self.position].kind != "symbol":
            self.position = start
            raise self.fail()
        return self._single(read_factor(self.tokens[start : self.position], self.columns))


def _plain_terms(tokens: list[Token], columns: frozenset[str], first: _Terms, text: str) -> Any:
    """Read one side of a random term."""
    algebra = _Algebra(tokens, columns, [])
    numbered, factors = algebra.sum(first), list(algebra.factors)
    if algebra.position < len(tokens):
        raise algebra.fail()
    if not numbered or not all(isinstance(factor, Variable) for factor in factors):
        raise SSANOVAError(
            f"({text}) needs plain variables on each side, as in (1 + t|g). For a curve in each "
            "group write s(t)*s(g)."
        )
    return [
        tuple(factors[number] for number in term) for term in sorted(numbered.values(), key=bool)
    ]


def random_terms(tokens: list[Token], columns: frozenset[str]) -> list[RandomTerm]:
    """Read what is between brackets as lme4 would, if it has a bar; ``a/b`` gives two terms."""
    bar = _outer(tokens, "|")
    if bar is None:
        return []
    bars, text = 1 + (_outer(tokens[bar + 1 :], "|") == 0), spelled(tokens)
    terms = _plain_terms(tokens[:bar], columns, {_ONE: ()}, text)
    found = []
    for groups in _plain_terms(tokens[bar + bars :], columns, {}, text):
        if not groups:
            raise SSANOVAError(f"({text}) names no grouping. Write a column after the bar.")
        name = f"({spelled(tokens[:bar])}{'|' * bars}{':'.join(item.name for item in groups)})"
        levels = (
            v if v.categorical else Variable(f"C({v.name})", v.expression, True) for v in groups
        )
        found.append(RandomTerm(name, tuple(terms), tuple(levels), bars == 1))
    return found


def _written_out(formula: Any) -> Any:
    """Return one of formulaic's formulas as text, and anything else as it is."""
    if not type(formula).__module__.startswith("formulaic") or not hasattr(formula, "lhs"):
        return formula

    def word(factor: Any) -> str:
        if factor.eval_method.value == "lookup":
            return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
        bare = factor.eval_method.value == "literal" or called(tokenize(factor.expr))
        return factor.expr if bare else f"I({factor.expr})"

    if not all(hasattr(term, "factors") for term in formula.rhs):
        raise SSANOVAError(
            "This Formula has several parts. Write it as text, with (1|g) for groups."
        )
    left, right = (
        [":".join(map(word, term.factors)) for term in side] for side in (formula.lhs, formula.rhs)
    )
    return f"{' + '.join(left)} ~ {' + '.join(right if '1' in right else ['0', *right])}"


def parse(text: Any, columns: Iterable[str], reserved: Iterable[str] = ()) -> Formula:
    """Read a formula. `.` stands for the columns outside the outcome, smooths and `reserved`."""
    if not isinstance(text := _written_out(text), str):
        raise SSANOVAError(
            f"The formula must be text such as 'y ~ s(x)', not {type(text).__name__}."
        )
    tokens, names = tokenize(text), list(columns)
    known = frozenset(names)
    split = outer_tilde(tokens)
    if not split:
        raise SSANOVAError(f"The formula {text[:60]!r} has no outcome. Write it as 'y ~ s(x)'.")
    left, right = tokens[:split], tokens[split + 1 :]
    times, outcome = (
        _survival(left, known) if called(left) == "Surv" else ((), _outcome(left, known))
    )
    used = {*reserved, *(name for item in (*outcome, *times) for name in item.expression.columns)}
    for position, token in enumerate(right[:-1]):
        if token.text in (*SMOOTHS, "offset", "strata") and right[position + 1].text == "(":
            factor = read_factor(right[position : closing(right, position + 1) + 1], known)
            inside: Any = factor.variables if isinstance(factor, Smooth | Strata) else [factor]
            used |= {name for item in inside for name in item.expression.columns}
    for position in (i for i, token in enumerate(right) if token.text == "("):
        if not position or right[position - 1].kind == "symbol" and _is_outer(right, position):
            for bar in random_terms(right[position + 1 : closing(right, position)], known):
                used |= {name for item in bar.groups for name in item.expression.columns}
    algebra = _Algebra(right, known, [name for name in names if name not in used])
    numbered = algebra.sum({_ONE: ()})
    if algebra.position < len(right):
        raise algebra.fail()

    factors = list(algebra.factors)
    terms, offsets, random = [], [], []
    strata: tuple[Variable, ...] = ()
    for numbers in sorted(numbered.values(), key=bool):
        term = tuple(
            item for number in numbers if isinstance(item := factors[number], Variable | Smooth)
        )
        if len(term) == len(numbers):
            terms.append(term)
        elif len(numbers) == 1 and isinstance(offset := factors[numbers[0]], Offset):
            offsets.append(offset.expression)
        elif len(numbers) == 1 and isinstance(effect := factors[numbers[0]], RandomTerm):
            random.append(effect)
        elif len(numbers) == 1 and isinstance(sets := factors[numbers[0]], Strata):
            strata += sets.variables
        else:
            raise SSANOVAError(
                "An offset, strata() or a random effect cannot be part of an interaction. Add it "
                "with +; for an effect in each stratum write x:g + strata(g)."
            )
    formula = Formula(
        " ".join(text.split()), outcome, tuple(terms), tuple(offsets), tuple(random), times, strata
    )
    _check(formula)
    return formula


def outer_tilde(tokens: list[Token]) -> int | None:
    """Return the position of the tilde that follows the outcome, and not of one that negates."""
    return _outer(tokens, "~")


def _is_outer(tokens: list[Token], position: int) -> bool:
    texts = [token.text for token in tokens[:position]]
    return texts.count("(") == texts.count(")")


def _outer(tokens: list[Token], symbol: str) -> int | None:
    """Return where a symbol first stands outside all brackets."""
    position = 0
    while position < len(tokens) and tokens[position].text != symbol:
        position = closing(tokens, position) + 1
    return position if position < len(tokens) else None


def _survival(
    tokens: list[Token], columns: frozenset[str]
) -> tuple[tuple[Variable, ...], tuple[Variable, ...]]:
    """Return the times and the event of Surv()."""
    positional, named = arguments(tokens)
    given = [named[key] for key in ("time", "time2") if key in named]
    parts = [*given[: "time" in named], *positional, *given["time" in named :]]
    parts += [named["event"]] if "event" in named else []
    if len(parts) not in (2, 3) or set(named) - {"time", "time2", "event"}:
        raise SSANOVAError(
            f"{spelled(tokens)} is not understood. Write Surv(time, event), or for late entry "
            "Surv(start, stop, event)."
        )
    *times, event = (read_variable(part, columns) for part in parts)
    return tuple(times), (event,)


def _outcome(tokens: list[Token], columns: frozenset[str]) -> tuple[Variable, ...]:
    if called(tokens) == "cbind":
        positional, named = arguments(tokens)
        if len(positional) != 2 or named:
            raise SSANOVAError(f"{spelled(tokens)} needs two counts: cbind(events, nonevents).")
        return tuple(read_variable(argument, columns) for argument in positional)
    position = 0
    while position < len(tokens):
        if position and tokens[position].text == "+":
            raise SSANOVAError(
                f"The outcome {spelled(tokens)} is ambiguous. Write cbind(events, nonevents) for "
                f"binomial counts, or I({spelled(tokens)}) for a sum."
            )
        position = closing(tokens, position) + 1
    return (read_variable(tokens, columns),)


def _check(formula: Formula) -> None:
    """Refuse terms that do not make an ANOVA decomposition."""
    if not formula.terms and not (formula.times or formula.strata):
        raise SSANOVAError("The formula has no terms. Add one, or keep the intercept.")
    present = {frozenset(term) for term in formula.terms}
    seen: dict[object, Variable | Smooth] = {}
    for term in formula.terms:
        for factor in term:
            key = (
                (factor.kind, frozenset(factor.variables))
                if isinstance(factor, Smooth)
                else factor.name
            )
            if seen.setdefault(key, factor) != factor:
                raise SSANOVAError(
                    f"{factor.name} appears in two different forms. Write it once, or in the same "
                    "way and with the same options each time."
                )
    for variable in formula.variables:
        if variable in formula.outcome:
            raise SSANOVAError(f"{variable.name} is both the outcome and a predictor. Remove one.")
        if seen.setdefault(variable.name, variable) != variable or variable.name == "Intercept":
            raise SSANOVAError(f"The name {variable.name!r} means two things. Rename the column.")
    names = [term_name(term) for term in formula.terms]
    names += [smooth.name for smooth in formula.smooths if (smooth,) not in formula.terms]
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise SSANOVAError(f"The name {name!r} means two things. Rename the column.")
    for term in formula.terms:
        for factor in term:
            rest = tuple(other for other in term if other != factor)
            if (
                isinstance(factor, Smooth)
                and rest
                and frozenset(rest) not in present
                and not formula.is_timed(rest)
            ):
                raise SSANOVAError(
                    f"{term_name(term)} needs the term {term_name(rest)} beside it. Add "
                    f"{term_name(rest)}, or write {'*'.join(item.name for item in term)}."
                )
