"""What a formula means under a partial likelihood, whose baseline absorbs time and the constant."""

from __future__ import annotations

from dataclasses import replace

from ssanova.errors import SSANOVAError
from ssanova.formula.expression import Expression
from ssanova.formula.formula import Formula, term_name
from ssanova.formula.terms import RandomTerm, Smooth, Variable
from ssanova.likelihoods.likelihood import Likelihood


def for_family(formula: Formula, family: Likelihood) -> Formula:
    """Check Surv() and strata() against the family, and put the terms as they will be fitted."""
    if bool(formula.times) != (family.partial and not family.matched):
        raise SSANOVAError(
            f"Surv() and family='cox' go together, and this model has {formula.text[:40]!r} with "
            f"family={family.name!r}. Write SSANOVA('Surv(time, event) ~ ...', data, 'cox')."
        )
    if bool(formula.strata) != family.matched and not formula.times:
        raise SSANOVAError(
            "family='conditional_logistic' needs its matched sets, as in case ~ x + strata(set)."
            if family.matched
            else "strata() is for family='cox' or 'conditional_logistic'. Here write C(g)."
        )
    if not family.partial:
        return formula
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
