"""Checking a formula's outcome and strata against its likelihood."""

from ssanova.errors import SSANOVAError
from ssanova.formula.formula import Formula
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam


def mismatched_outcome(family: Likelihood, formula: Formula) -> SSANOVAError:
    return SSANOVAError(
        f"Surv() and family='cox' go together, and this model has {formula.text[:40]!r} with "
        f"family={family.name!r}. Write SSANOVA('Surv(time, event) ~ ...', data, 'cox')."
    )


@seam
def for_family(family: Likelihood, formula: Formula) -> Formula:
    """Return the formula with its terms as they will be fitted."""
    if formula.times:
        raise mismatched_outcome(family, formula)
    if formula.strata:
        raise SSANOVAError(
            "strata() is for family='cox', 'conditional_logistic', 'poisson' or 'quasipoisson'. "
            "Here write C(g)."
        )
    return formula


@seam
def with_strata(family: Likelihood) -> Likelihood:
    """Return the likelihood that a family's name stands for beside strata()."""
    return family


def for_formula(family: Likelihood, formula: Formula) -> Likelihood:
    """Return the likelihood of the rows, given the terms that bear on it."""
    family = with_strata(family) if formula.strata else family
    return formula.correlation.of_a_row(family) if formula.correlation else family
