"""What a formula means under a partial likelihood, whose baseline absorbs time and the constant."""

from dataclasses import replace

from ssanova.errors import SSANOVAError
from ssanova.formula.expression import Expression
from ssanova.formula.formula import Formula, term_name
from ssanova.formula.outcome import for_family, mismatched_outcome
from ssanova.formula.terms import RandomTerm, Smooth, Variable
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.fine_gray import FineGray


@for_family.register
def _for_cox(family: Cox, formula: Formula) -> Formula:
    if not formula.times:
        raise mismatched_outcome(family, formula)
    return absorbing(formula)


@for_family.register
def _for_fine_gray(family: FineGray, formula: Formula) -> Formula:
    formula = _for_cox(family, formula)
    if formula.clock:
        raise SSANOVAError(
            f"family='fine_gray' has no terms that vary with {formula.clock}. Use strata(), or "
            "family='cox', whose cumulative_incidence() allows them."
        )
    return formula


@for_family.register
def _for_sets(family: ConditionalLogistic, formula: Formula) -> Formula:
    if formula.times:
        raise mismatched_outcome(family, formula)
    if not formula.strata:
        raise SSANOVAError(
            "family='conditional_logistic' needs its matched sets, as in case ~ x + strata(set)."
        )
    return absorbing(formula)


def absorbing(formula: Formula) -> Formula:
    """Put the terms as they will be fitted."""
    _check_times(formula)
    terms = [term for term in formula.terms if term and not formula.is_timed(term)]
    fitted = replace(formula, terms=((), *terms, *map(_frailty, formula.random)), random=())
    if formula.clock and not fitted.clock:
        alone = next(term for term in formula.terms if formula.is_timed(term))
        raise SSANOVAError(
            f"{term_name(alone)} depends on the outcome's time alone, so the baseline hazard "
            "absorbs it. Remove it; for an effect that varies with time write "
            f"x + s({formula.clock}):x."
        )
    if len(set(map(term_name, fitted.terms))) < len(fitted.terms):
        raise SSANOVAError("A grouping has both (1|g) and s(g), which are the same. Keep one.")
    return fitted


def _check_times(formula: Formula) -> None:
    """Refuse a predictor that holds the stop time in a form that cannot be made to vary with it."""
    if not formula.times or (stop := formula.times[-1].expression).is_column:
        return
    for variable in formula.variables:
        if set(stop.columns) <= set(variable.expression.columns):
            raise SSANOVAError(
                f"{variable.name} is computed from the outcome's time, {stop.name}. For an effect "
                "that varies with time, make that a column, and name it in both places."
            )


def _frailty(term: RandomTerm) -> tuple[Smooth]:
    if term.terms != ((),) or len(term.groups) > 1:
        raise SSANOVAError(
            f"{term.name} is not available in this family. Write (1|g), with a column for g; for "
            "slopes that vary between groups write x*s(g)."
        )
    (group,) = term.groups
    unordered = (("ordered", Expression("False")),)
    return (Smooth("s", (Variable(group.name, group.expression, True, unordered),)),)
