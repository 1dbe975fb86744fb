"""The syntax of s(), which is a spline, a surface or shrunk levels according to its variables."""

from typing import Any

from ssanova.errors import SSANOVAError, check_choice, check_count, check_positive, nearest
from ssanova.formula.terms import Smooth, Syntax, read_constant, read_variables
from ssanova.formula.tokens import Token, arguments, spelled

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


class WrittenAsS(Syntax):
    functions = ("s",)

    @classmethod
    def read(cls, tokens: list[Token], columns: frozenset[str]) -> Smooth:
        (positional, named), text = arguments(tokens), spelled(tokens)
        if positional and [token.kind for token in positional[-1]] == ["number"]:
            x, size = spelled(positional[0]), spelled(positional[-1])
            raise SSANOVAError(
                f"{text} takes no degrees of freedom: write s({x}), and they are chosen from the "
                f"data. For a fixed number write ns({x}, {size})."
            )
        variables = read_variables(tokens, columns, "s(x)", has_options=True)
        return Smooth("s", variables, **{key: _option(text, key, named[key]) for key in named})


def _option(call: str, key: str, tokens: list[Token]) -> Any:
    if key not in _OPTIONS:
        raise SSANOVAError(
            f"{call} has no option {key}=. {_OUR_SPELLING.get(key) or nearest(key, _OPTIONS, 0.8)}"
        )
    value, subject = read_constant(call, key, tokens), f"In {call}, {key}"
    if key == "domain":
        if not isinstance(value, list) or len(value) != 2:
            raise SSANOVAError(f"In {call}, write the domain as a pair: domain=(0, 100).")
        return tuple(value)
    if key == "period":
        check_positive(subject, value)
        return float(value)
    if key == "penalty":
        check_choice(subject, value, ("uniform", "local"))
    else:
        check_count(subject, value, 1 if key == "order" else 3)
    return value
