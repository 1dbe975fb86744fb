"""From text to a formula: its outcome, and the part that each term plays."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ssanova.errors import SSANOVAError
from ssanova.formula.algebra import expand, random_terms
from ssanova.formula.expression import Expression
from ssanova.formula.formula import Formula, check_decomposition
from ssanova.formula.terms import (
    Correlation,
    Offset,
    RandomTerm,
    Smooth,
    Strata,
    Variable,
    read_factor,
    read_variable,
)
from ssanova.formula.tokens import (
    Token,
    arguments,
    bind,
    called,
    closing,
    outermost,
    spelled,
    tokenize,
)

_CENSORING = {"right": 2, "counting": 3}  # the types of Surv(), and the columns that each takes


def _as_typed(factor: Any) -> str:
    """Return a factor's code with the brackets that formulaic removed.

    It keeps those that Python needs, and ^ & and | bind otherwise in Python.
    """
    token = factor.token
    if token is None or not set(factor.expr) & set("^&|"):
        return factor.expr
    if token.source is None:
        raise SSANOVAError(
            f"This Formula may have lost brackets from {factor.expr}. Write it as text."
        )
    typed = token.source[token.source_start : token.source_end + 1].removeprefix("{")
    return factor.expr if typed.count("(") == factor.expr.count("(") else typed


def _written_out(formula: Any) -> Any:
    """Return one of formulaic's formulas as text, and anything else as it is."""
    if not type(formula).__module__.startswith("formulaic") or not hasattr(formula, "lhs"):
        return formula

    def word(factor: Any) -> str:
        if factor.eval_method.value == "lookup":
            return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
        text = _as_typed(factor)
        bare = factor.eval_method.value == "literal" or called(tokenize(text))
        return text if bare else f"I({text})"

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
    split = outermost(tokens, "~")
    if not split:
        raise SSANOVAError(f"The formula {text[:60]!r} has no outcome. Write it as 'y ~ s(x)'.")
    left, right = tokens[:split], tokens[split + 1 :]
    times, outcome = (
        _survival(left, known) if called(left) == "Surv" else ((), _outcome(left, known))
    )
    used = {*reserved, *(name for item in (*outcome, *times) for name in item.expression.columns)}
    if Token("symbol", ".") in right:
        used.update(*(item.columns for item in _claimed(right, known)))
    terms, offsets, random = [], [], []
    strata: tuple[Variable, ...] = ()
    correlation = None
    for factors in expand(right, known, [name for name in names if name not in used]):
        term = tuple(item for item in factors if isinstance(item, Variable | Smooth))
        lone = factors[0] if len(factors) == 1 else None
        if len(term) == len(factors):
            terms.append(term)
        elif isinstance(lone, Offset):
            offsets.append(lone.expression)
        elif isinstance(lone, RandomTerm):
            random.append(lone)
        elif isinstance(lone, Strata):
            strata += lone.variables
        elif isinstance(lone, Correlation):
            if correlation:
                raise SSANOVAError(f"The formula has {correlation.name} and {lone.name}. Keep one.")
            correlation = lone
        else:
            raise SSANOVAError(
                "An offset, strata(), ar1() or a random effect cannot be part of an interaction. "
                "Add it with +; for an effect in each stratum write x:g + strata(g)."
            )
    parts = tuple(terms), tuple(offsets), tuple(random), times, strata, correlation
    formula = Formula(" ".join(text.split()), outcome, *parts)
    check_decomposition(formula)
    return formula


def with_terms(
    main: Formula, text: Any, columns: Iterable[str], reserved: Iterable[str] = ()
) -> Formula:
    """Read some terms for the outcome of a formula. Any outcome of their own must be the same."""
    if not isinstance(text, str):
        raise SSANOVAError(f"The formula must be text, as in '~ s(age) + sex', not {text!r}.")
    tokens = tokenize(main.text)
    left, (own, tilde, right) = spelled(tokens[: outermost(tokens, "~")], True), text.partition("~")
    if tilde and own.strip() and (found := parse(text, columns, reserved)).outcome != main.outcome:
        raise SSANOVAError(f"{found.text!r} is for another outcome than {left}. Leave that out.")
    return parse(f"{left} ~ {(right if tilde else own).strip()}", columns, reserved)


def parse_other(
    name: str, text: Any, main: Formula, columns: Iterable[str], reserved: Iterable[str]
) -> Formula:
    """Read the formula of a further linear predictor, which has no outcome of its own."""
    if not isinstance(text, str) or text.partition("~")[0].strip() and "~" in text:
        raise SSANOVAError(f"{name}={text!r} must be a formula with no outcome, as in '~ s(age)'.")
    found, right = with_terms(main, text, columns, reserved), text.strip().removeprefix("~").strip()
    if found.offsets or found.random or found.strata or found.correlation or () not in found.terms:
        raise SSANOVAError(
            f"{name}={text!r} takes an intercept, parametric terms and smooths, and nothing else. "
            "Remove any - 1, offset, random effect, strata() or ar1()."
        )
    for smooth in (item for item in found.smooths if item.row_keys):
        raise SSANOVAError(f"{name}= cannot have {smooth.name}. Compute its columns first.")
    return replace(found, text=f"~ {right}", predictor=name)


def _claimed(tokens: list[Token], columns: frozenset[str]) -> Iterator[Expression]:
    """Yield what is within smooths, offsets, strata and groupings, which `.` leaves out."""
    position = 0
    while position < len(tokens) - 1:
        start, position = position, position + 1
        if tokens[start].text == "(":
            for bar in random_terms(tokens[position : closing(tokens, start)], columns):
                yield from (item.expression for item in bar.groups)
        elif tokens[start].kind == "name" and tokens[position].text == "(":
            position = closing(tokens, position) + 1
            match read_factor(tokens[start:position], columns):
                case Offset(expression):
                    yield expression
                case Smooth(variables=variables, row_keys=keys):
                    yield from (*(item.expression for item in variables), *keys)
                case Correlation(row_keys=keys):
                    yield from keys
                case Strata(variables):
                    yield from (item.expression for item in variables)


def _survival(
    tokens: list[Token], columns: frozenset[str]
) -> tuple[tuple[Variable, ...], tuple[Variable, ...]]:
    """Return the times and the event of Surv()."""
    given, text = bind(tokens, ("time", "time2", "event", "type")), spelled(tokens)
    kind = spelled(given.pop("type")).strip("'\"") if "type" in given else None
    if kind is not None and kind not in _CENSORING:
        raise SSANOVAError(
            f"{text} has type={kind!r}, but only right censoring can be fitted. Write "
            "Surv(time, event), or for late entry Surv(start, stop, event)."
        )
    parts = [given.pop(key) for key in ("time", "time2", "event") if key in given]
    if given or len(parts) not in (2, 3) or kind and len(parts) != _CENSORING[kind]:
        raise SSANOVAError(
            f"{text} is not understood. Write Surv(time, event), which is type='right', or for "
            "late entry Surv(start, stop, event), which is type='counting'."
        )
    *times, event = (read_variable(part, columns) for part in parts)
    return tuple(times), (event,)


def _outcome(tokens: list[Token], columns: frozenset[str]) -> tuple[Variable, ...]:
    if called(tokens) == "cbind":
        positional, named = arguments(tokens)
        if len(positional) != 2 or named:
            raise SSANOVAError(f"{spelled(tokens)} needs two counts: cbind(events, nonevents).")
        return tuple(read_variable(argument, columns) for argument in positional)
    if outermost(tokens[tokens[0].text == "+" :], "+") is not None:
        raise SSANOVAError(
            f"The outcome {spelled(tokens)} is ambiguous. Write cbind(events, nonevents) for "
            f"binomial counts, or I({spelled(tokens)}) for a sum."
        )
    return (read_variable(tokens, columns),)
