"""Which terms say that one column's effect depends on another."""

from collections.abc import Collection
from dataclasses import replace

from ssanova.data.schema import Schema
from ssanova.formula.formula import Formula, Term, variables_of
from ssanova.formula.terms import Smooth, Variable


def _uses(factor: Variable | Smooth) -> set[str]:
    return {name for item in variables_of((factor,)) for name in item.expression.columns}


def shared_terms(formula: Formula, pair: Collection[str]) -> list[Term]:
    """Return the terms that use both columns."""
    return [term for term in formula.terms if set(pair) <= set().union(*map(_uses, term))]


def with_main_effects(schema: Schema, pair: Collection[str]) -> Formula | None:
    """Write the same model so that the terms that use both columns hold only their interaction.

    ``g + s(x):g`` becomes ``s(x)*g``. None means that no such terms can be set apart, as when one
    thin plate or one expression takes both columns.
    """
    formula, shared = schema.formula, shared_terms(schema.formula, pair)
    if not shared or any(set(pair) <= _uses(factor) for term in shared for factor in term):
        return None
    present = {frozenset(term): term for term in formula.terms}
    whole = [
        (factor, frozenset(term) - {factor})
        for term in shared
        for factor in term
        if isinstance(factor, Variable) and _uses(factor) & set(pair)
        if frozenset(term) - {factor} not in present
        if not formula.is_timed(tuple(set(term) - {factor}))
    ]
    factors = {item for item, _ in whole if schema.variables[item.name].kind == "factor"}
    # Two multipliers such as z and 1 - z give a main effect between them.
    multiplied = [(rest, *_uses(item)) for item, rest in whole if item not in factors]
    if len(set(multiplied)) < len(multiplied):
        return None
    if not factors:
        return formula
    for factor in sorted(factors, key=lambda item: item.name):
        for term in list(present.values()):
            rest = tuple(other for other in term if other != factor)
            present.setdefault(frozenset(rest), rest)
    # A test does not depend on the contrasts, and the user's own are no longer at hand.
    terms = (
        tuple(
            replace(item, coding=()) if isinstance(item, Variable) and not item.basis else item
            for item in term
        )
        for term in sorted(present.values(), key=len)
    )
    return replace(formula, terms=tuple(terms))
