"""The algebra of terms, with a limit that is checked before anything large is expanded."""

from typing import cast

from ssanova.errors import SSANOVAError, warn
from ssanova.formula.expression import Expression
from ssanova.formula.terms import Factor, Offset, RandomTerm, Variable, read_factor
from ssanova.formula.tokens import Token, closing, outermost, spelled

MOST_TERMS = 500  # in a formula: a round limit, which stops (...)**5 before it fills the memory
# Terms by their set of factor numbers, each with the order in which its factors were written.
_Terms = dict[frozenset[int], tuple[int, ...]]
_ONE: frozenset[int] = frozenset()


class _Algebra:
    """Recursive descent over ``+ -``, then ``* /``, ``%in%``, ``:`` and ``**``."""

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
        rest = spelled(self.tokens[self.position :][:6])
        where = f"at {rest!r}" if rest else "at its end"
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

    def _check_removal(self, absent: set[frozenset[int]], outer: bool) -> None:
        """Speak up if taking away what is not there would leave the model other than R's."""
        if _ONE in absent and not outer:
            warn(
                "As in patsy, - 1 or + 0 within brackets leaves the intercept in, though R "
                "removes it. To remove it, move that outside the brackets; or else leave it out."
            )
        for factor, number in self.factors.items() if absent else ():
            if isinstance(factor, Offset) and frozenset([number]) in absent:
                raise SSANOVAError(
                    "An offset cannot be subtracted. Write "
                    f"+ offset(-({factor.expression.name})) for its negative."
                )

    def sum(self, terms: _Terms, outer: bool = True) -> _Terms:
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
                self._check_removal(operand.keys() - terms.keys(), outer)
                terms = {key: term for key, term in terms.items() if key not in operand}
            sign = self._take("+", "-")
        return terms

    def _whole(self, terms: _Terms) -> _Terms:
        """Return the one term that has all the factors of some."""
        whole = tuple(dict.fromkeys(number for term in terms.values() for number in term))
        return {frozenset(whole): whole}

    def _product(self) -> _Terms:
        terms = self._nesting()
        while symbol := self._take("*", "/"):
            right = self._nesting()
            if symbol == "/":
                added = self._crossed(self._whole(terms), right)
            else:
                added = right | self._crossed(terms, right)
            terms = self._limited(terms | added | terms)
        return terms

    def _nesting(self) -> _Terms:
        terms = self._interaction()
        while self._take("%in%"):
            if [token.text for token in self.tokens[self.position :][:2]] == ["c", "("]:
                raise SSANOVAError("Put a condition inside I(), as in I(g %in% c('a', 'b')).")
            terms = self._crossed(terms, self._whole(self._interaction()))
        return terms

    def _interaction(self) -> _Terms:
        terms = self._power()
        while self._take(":"):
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
            terms = self.sum({}, outer=False)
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


def expand(
    tokens: list[Token], columns: frozenset[str], rest: list[str], intercept: bool = True
) -> list[tuple[Factor, ...]]:
    """Return the terms of a sum, any intercept first. `.` stands for the `rest`."""
    algebra = _Algebra(tokens, columns, rest)
    numbered, factors = algebra.sum({_ONE: ()} if intercept else {}), list(algebra.factors)
    if algebra.position < len(tokens):
        raise algebra.fail()
    return [
        tuple(factors[number] for number in term) for term in sorted(numbered.values(), key=bool)
    ]


def _plain_terms(
    tokens: list[Token], columns: frozenset[str], intercept: bool, text: str
) -> list[tuple[Variable, ...]]:
    """Read one side of a random term."""
    terms = expand(tokens, columns, [], intercept)
    if not terms or not all(isinstance(factor, Variable) for term in terms for factor in term):
        raise SSANOVAError(
            f"({text}) needs plain variables on each side, as in (1 + t|g). For a curve in each "
            "group write s(t)*s(g)."
        )
    return cast(list[tuple[Variable, ...]], terms)


def random_terms(tokens: list[Token], columns: frozenset[str]) -> list[RandomTerm]:
    """Read what is between brackets as lme4 would, if it has a bar; ``a/b`` gives two terms."""
    bar = outermost(tokens, "|")
    if bar is None:
        return []
    bars, text = 1 + (outermost(tokens[bar + 1 :], "|") == 0), spelled(tokens)
    terms = _plain_terms(tokens[:bar], columns, True, text)
    found = []
    for groups in _plain_terms(tokens[bar + bars :], columns, False, text):
        if not groups:
            raise SSANOVAError(f"({text}) names no grouping. Write a column after the bar.")
        name = f"({spelled(tokens[:bar])}{'|' * bars}{':'.join(item.name for item in groups)})"
        levels = (
            v if v.categorical else Variable(f"C({v.name})", v.expression, True) for v in groups
        )
        found.append(RandomTerm(name, tuple(terms), tuple(levels), bars == 1))
    return found
