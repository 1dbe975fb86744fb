"""Putting terms in linear predictors, and the fit's start from their constants."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.design.design import Design
from ssanova.design.products import Product
from ssanova.design.structure import Structure, build_structure
from ssanova.errors import SSANOVAError
from ssanova.fitting.task import constant_beta
from ssanova.formula.formula import Formula
from ssanova.formula.outcome import for_family
from ssanova.kernels.finite import Predictors
from ssanova.kernels.marginal import NULL
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.outcomes.predictors.likelihood import SeveralPredictors

_BY_CLUSTER = "Allow for the groups with fit(cov_type='cluster', cov_kwds={'groups': column})."


@for_family.register
def checked_formula(family: SeveralPredictors, formula: Formula) -> Formula:
    formula = for_family.dispatch(Likelihood)(family, formula)
    if formula.correlation:
        raise SSANOVAError(
            f"{formula.correlation.name} needs a model with one linear predictor. Leave it out. "
            + _BY_CLUSTER
        )
    if () not in formula.terms:
        raise SSANOVAError(
            f"With several linear predictors, {formula.text!r} needs its intercept. Remove the "
            "- 1 or + 0."
        )
    return formula


def check_no_groups(source: Source, kind: str) -> None:
    """Refuse random effects, whose variance a population's mean would need in each predictor."""
    schema = source.schema
    for part in schema.formula.parts:
        for item in replace(schema, formula=replace(part, others=())).groupings:
            raise SSANOVAError(
                f"{kind} has no random effects, and {item.expression.name} is one. Leave it out, "
                f"or write C({item.expression.name}). {_BY_CLUSTER}"
            )


def add_predictors(structure: Structure, key: str, first: int, count: int) -> None:
    structure.fixed[key], structure.inputs[key] = Predictors((count, 0, 0), first), ()


def copied(structure: Structure, key: str, first: int, prefixes: Sequence[str]) -> Structure:
    """Return a structure with a copy of each column in each of some predictors.

    The copies of a subspace share its lambda. Those of a coefficient's label have the `prefixes`.
    """
    count = len(prefixes)
    result = replace(structure, unpenalised={}, curved={})
    add_predictors(result, key, first, count)
    for product, labels in structure.unpenalised.items():
        places = np.tile(np.arange(count), len(product))
        index = np.column_stack([product.index.repeat(count, axis=0), places])
        own = replace(product, keys=(*product.keys, key), parts=(*product.parts, NULL), index=index)
        result.unpenalised[own] = [prefix + label for label in labels for prefix in prefixes]
        if product in structure.curved:
            result.curved[own] = structure.curved[product].repeat(count)
    result.subspaces = [
        replace(item, keys=(*item.keys, key), parts=(*item.parts, NULL))
        for item in structure.subspaces
    ]
    return result


def _renamed(structure: Structure, formula: Formula) -> Structure:
    """Give a further formula's terms and marginals their names in the whole model."""
    named = formula.named

    def each(keys: Sequence[str]) -> tuple[str, ...]:
        return tuple(map(named, keys))

    def by_key(values: Mapping[str, Any]) -> dict[str, Any]:
        return {named(key): value for key, value in values.items()}

    def moved(item: Any) -> Any:
        return replace(item, name=named(item.name), term=named(item.term), keys=each(item.keys))

    products: dict[Product, Product] = {item: moved(item) for item in structure.unpenalised}
    return Structure(
        [
            replace(t, name=named(t.name), smooths=each(t.smooths), predictor=formula.predictor)
            for t in structure.terms
        ],
        by_key(structure.recipes),
        by_key(structure.fixed),
        by_key(structure.inputs),
        unpenalised={products[item]: own for item, own in structure.unpenalised.items()},
        curved={products[item]: own for item, own in structure.curved.items()},
        subspaces=[
            replace(moved(item), general_name=named(item.general_name), levels=by_key(item.levels))
            for item in structure.subspaces
        ],
    )


def of_formulas(source: Source, scope: Mapping[str, Any]) -> Structure:
    """Return the structure of a model that has a formula for each predictor."""
    result = build_structure(source, scope)
    for place, part in enumerate(source.schema.formula.others, 1):
        own = _renamed(build_structure(source.with_formula(part), scope), part)
        own = copied(own, part.named("predictor"), place, [part.named("")])
        result.terms += own.terms
        result.subspaces += own.subspaces
        for name in ("recipes", "fixed", "inputs", "unpenalised", "curved"):
            getattr(result, name).update(getattr(own, name))
    return result


@constant_beta.register
def _constants(family: SeveralPredictors, source: Source, design: Design) -> Array:
    """Each predictor's first column is its constant."""
    assert design.predictor_of is not None
    beta, firsts = np.zeros(len(design.subspace_of)), np.unique(design.predictor_of, True)[1]
    sizes = design.aliasing.transform[:, design.aliasing.kept].diagonal()[firsts]
    beta[firsts] = family.constants(source.overview) / sizes
    return beta
