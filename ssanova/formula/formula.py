"""A formula once it has been read, and whether its terms make an ANOVA decomposition."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from ssanova.errors import SSANOVAError
from ssanova.formula.expression import Expression
from ssanova.formula.terms import Correlation, RandomTerm, Smooth, Variable

Term = tuple[Variable | Smooth, ...]


@dataclass(frozen=True)
class Formula:
    """The outcome (two variables for cbind), offsets and terms; ``()`` is the intercept.

    Under Surv() the outcome is the event, and `times` holds any start and then the stop. A model
    with several formulas has the `others` here, each with the name of its `predictor`.
    """

    text: str
    outcome: tuple[Variable, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...] = ()
    times: tuple[Variable, ...] = ()
    strata: tuple[Variable, ...] = ()
    correlation: Correlation | None = None
    predictor: str = ""
    others: tuple["Formula", ...] = ()

    @property
    def parts(self) -> tuple["Formula", ...]:
        return (self, *self.others)

    @property
    def all_terms(self) -> list[Term]:
        return [term for part in self.parts for term in part.terms]

    @property
    def all_smooths(self) -> dict[str, Smooth]:
        """The smooths of all its parts, by their names in the whole model."""
        return {part.named(item.name): item for part in self.parts for item in part.smooths}

    def named(self, name: str) -> str:
        """Return what the whole model calls one of its terms or coefficients."""
        return f"{self.predictor}: {name}" if self.predictor else name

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
        fixed = (item for term in self.all_terms for item in variables_of(term))
        return tuple(
            dict.fromkeys((*fixed, *(item for term in self.random for item in term.variables)))
        )

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        factors = (factor for term in self.terms for factor in term)
        return tuple(dict.fromkeys(factor for factor in factors if isinstance(factor, Smooth)))

    @property
    def all_variables(self) -> tuple[Variable, ...]:
        """The variables of the terms, with those of the outcome and the strata."""
        return (*self.outcome, *self.times, *self.variables, *self.strata)

    @property
    def expressions(self) -> list[Expression]:
        keys = (key for item in (*self.smooths, self.correlation) if item for key in item.row_keys)
        return [*(item.expression for item in self.all_variables), *self.offsets, *keys]

    @property
    def functions(self) -> list[str]:
        return [name for expression in self.expressions for name in expression.functions]

    def groupings(self, levels: Collection[Variable]) -> dict[tuple[Variable, ...], list[Variable]]:
        """Return the sets of groups among some variables' `levels`, with what varies by each."""
        found: dict[tuple[Variable, ...], list[Variable]] = {}
        for term in map(variables_of, self.terms):
            if groups := tuple(item for item in term if item in levels):
                found.setdefault(groups, []).extend(term)
        for bar in self.random:
            found.setdefault(bar.groups, []).extend(bar.variables)
        return found

    def using(self, column: str) -> list[Variable]:
        """Return the variables that are computed from a column."""
        return [item for item in self.variables if column in item.expression.columns]


def variables_of(term: Term) -> list[Variable]:
    """Return a term's variables, inside its smooths and beside them."""
    groups = (factor.variables if isinstance(factor, Smooth) else [factor] for factor in term)
    return [variable for group in groups for variable in group]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


def check_decomposition(formula: Formula) -> None:
    """Refuse terms that do not make an ANOVA decomposition."""
    if not formula.terms and not (formula.times or formula.strata):
        raise SSANOVAError("The formula has no terms. Add one, or keep the intercept.")
    present = {frozenset(term) for term in formula.terms}
    seen: dict[object, Variable | Smooth] = {}
    for factor in (factor for term in formula.terms for factor in term):
        key = (factor.kind, frozenset(factor.variables)) if isinstance(factor, Smooth) else None
        if seen.setdefault(key or factor.name, factor) != factor:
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
        for smooth in (factor for factor in term if isinstance(factor, Smooth)):
            rest = tuple(other for other in term if other != smooth)
            if rest and frozenset(rest) not in present and not formula.is_timed(rest):
                raise SSANOVAError(
                    f"{term_name(term)} needs the term {term_name(rest)} beside it. Add "
                    f"{term_name(rest)}, or write {'*'.join(item.name for item in term)}."
                )
