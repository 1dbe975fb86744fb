"""The subspaces of each term, and the unpenalised columns: all that does not depend on rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product as combinations
from typing import Any

import numpy as np
from scipy.linalg import helmert

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import contiguous
from ssanova.design.design import Term
from ssanova.design.kinds import kind_of
from ssanova.design.kinds.fixed_bases import fixed_basis, within_term
from ssanova.design.parametric import parametric_terms
from ssanova.design.products import Product, grid
from ssanova.design.smooths import Recipe
from ssanova.errors import SSANOVAError
from ssanova.formula import formula as formulas
from ssanova.formula.terms import Smooth, Variable
from ssanova.kernels.finite import Linear, coded
from ssanova.kernels.marginal import JOINT, NULL, SOLO, Marginal
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam

# Smoothing parameters: a round limit, since a Newton step costs their square.
MOST_SUBSPACES = 200


@dataclass(frozen=True)
class Subspace:
    """A choice of part for each marginal. `levels` confines it to one level of some factors.

    `general_name` is its name without those levels.
    """

    name: str
    general_name: str
    term: str
    keys: tuple[str, ...]
    parts: tuple[int, ...]
    levels: dict[str, int]

    @property
    def part_of(self) -> dict[str, int]:
        return dict(zip(self.keys, self.parts, strict=True))


@dataclass
class Structure:
    """Terms as marginals: `recipes` for the smooths, and `fixed` for the parametric factors.

    Each `unpenalised` product has a label for each column, and `curved` marks those of a smooth
    that are not linear in their variables. The `absorbed` subspaces are constant within strata.
    They are left out of the fit, but for random intercepts, which do it no harm and which
    programs look up by name. `least_ranks` has the fewest features that some curves start with.
    """

    terms: list[Term] = field(default_factory=list)
    recipes: dict[str, Recipe] = field(default_factory=dict)
    fixed: dict[str, Marginal] = field(default_factory=dict)
    inputs: dict[str, tuple[str, ...]] = field(default_factory=dict)
    unpenalised: dict[Product, list[str]] = field(default_factory=dict)
    curved: dict[Product, Array] = field(default_factory=dict)
    subspaces: list[Subspace] = field(default_factory=list)
    absorbed: list[Subspace] = field(default_factory=list)
    least_ranks: dict[str, int] = field(default_factory=dict)

    def null_size(self, key: str) -> int:
        return self.recipes[key].null_size if key in self.recipes else self.fixed[key].sizes[NULL]

    def smooths(self, subspace: Subspace) -> list[Recipe]:
        return [self.recipes[key] for key in subspace.keys if key in self.recipes]


@seam
def absorbed_variables(family: Likelihood, source: Source) -> set[str]:
    """Return the variables that a likelihood says nothing of."""
    return set()


@seam
def structure_of(family: Likelihood, source: Source, scope: Mapping[str, Any]) -> Structure:
    """Return that of all its linear predictors."""
    return build_structure(source, scope)


def build_structure(source: Source, scope: Mapping[str, Any]) -> Structure:
    """Work out the marginals, the subspaces and the unpenalised columns of a formula."""
    schema, result = source.schema, Structure()
    terms = sorted(schema.formula.terms, key=len)
    smooths = {term: [factor for factor in term if isinstance(factor, Smooth)] for term in terms}
    if sum(2.0 ** len(found) - 1 for found in smooths.values()) > 4 * MOST_SUBSPACES:
        raise _too_many()
    plain = [term for term in schema.formula.terms if not smooths[term]]
    has_constant = any(
        all(schema.variables[item.name].kind == "factor" for item in term) for term in plain
    )
    for smooth in dict.fromkeys(smooth for found in smooths.values() for smooth in found):
        joint = any(smooth in found and len(found) > 1 for found in smooths.values())
        result.recipes[smooth.name] = kind_of(smooth, schema).recipe(source, joint, has_constant)
        result.inputs[smooth.name] = smooth.inputs

    parametric = parametric_terms(plain, source, scope)
    result.fixed |= parametric.marginals
    result.inputs |= parametric.inputs
    result.unpenalised |= parametric.products
    for term in terms:
        keys = tuple(smooth.name for smooth in smooths[term])
        by = tuple(factor.name for factor in term if isinstance(factor, Variable))
        variables = dict.fromkeys(item.name for item in formulas.variables_of(term))
        result.terms.append(Term(formulas.term_name(term), keys, by, tuple(variables)))
        if keys:
            _add_smooth_term(result, term, source, scope)
        if len(result.subspaces) > MOST_SUBSPACES:
            raise _too_many()

    # Of two aliased columns the later is dropped, so x gives way to s(x), and s(x):g to g.
    by_name = {term.name: term for term in result.terms}

    def precedence(entry: tuple[Product, list[str]]) -> int:
        term = by_name[entry[0].term]
        return 0 if not term.variables else 2 if not term.smooths else 3 if term.by else 1

    result.unpenalised = dict(sorted(result.unpenalised.items(), key=precedence))
    if result.subspaces and (constant := absorbed_variables(schema.family, source)):
        result.absorbed = [
            item for item in result.subspaces if set(by_name[item.term].variables) <= constant
        ]
        groups = {key for key, item in result.recipes.items() if item.exchangeable}
        idle = [item for item in result.absorbed if not groups >= {*item.keys}]
        result.subspaces = [item for item in result.subspaces if item not in idle]
    return result


def _too_many() -> SSANOVAError:
    return SSANOVAError(
        f"The model has more than {MOST_SUBSPACES} smoothing parameters, which is the limit. Name "
        "the interactions that you need, and write s(x)*s(g) for curves over many levels."
    )


def _multiplier(
    result: Structure,
    variable: Variable,
    term: formulas.Term,
    deviates: bool,
    source: Source,
    scope: Mapping[str, Any],
) -> str:
    """Add the marginal by which a variable multiplies a smooth, and return its key.

    It `deviates` if the model has the smooth without it, and then averages to zero.
    """
    key = f"{variable.name} {'centred' if deviates else 'whole'}"
    if variable.basis:
        basis = fixed_basis(variable, source, scope)
        basis = within_term(basis, variable, term, source.schema.formula.terms, source.schema)
        key += f" in {basis.sizes[NULL]} columns"
    if key in result.fixed:
        return key
    x, count = source.overview.values[variable.name], source.overview.count
    if variable.basis:
        table = basis.table.copy()
        table[:, 0] -= deviates * basis.total(contiguous(count), x) / count.sum()
        result.fixed[key] = replace(basis, table=table)
    elif size := len(source.schema.variables[variable.name].levels):
        result.fixed[key] = coded(helmert(size).T if deviates else np.eye(size))
    else:
        result.fixed[key] = Linear((1, 0, 0), np.array([np.average(x, weights=count) * deviates]))
    result.inputs[key] = (variable.name,)
    return key


def _add_smooth_term(
    result: Structure, term: formulas.Term, source: Source, scope: Mapping[str, Any]
) -> None:
    name, schema = formulas.term_name(term), source.schema
    present = {frozenset(other) for other in schema.formula.terms}
    keys, choices, separate = [], [], {}
    for factor in term:
        if isinstance(factor, Smooth):
            keys.append(factor.name)
            choices.append((True, False) if result.recipes[factor.name].null_size else (True,))
            continue
        rest, is_factor = frozenset(term) - {factor}, schema.variables[factor.name].kind == "factor"
        # A baseline hazard is the common curve of any term that varies with time.
        deviates = rest in present or (is_factor and schema.formula.is_timed(tuple(rest)))
        keys.append(_multiplier(result, factor, term, deviates, source, scope))
        choices.append((False,))
        if not deviates and is_factor:
            separate[keys[-1]] = factor.name
    cells: list[dict[str, int]] = [{}]
    if separate:
        seen = np.unique(source.sample.of_each(separate.values()), axis=1)
        cells = [dict(zip(separate, cell, strict=True)) for cell in seen.T.tolist()]

    def label(penalised: tuple[bool, ...], levels: dict[str, int]) -> str:
        words = []
        for factor, key, rough in zip(term, keys, penalised, strict=True):
            is_line = isinstance(factor, Smooth) and not rough
            word = f"lin({', '.join(result.inputs[key])})" if is_line else factor.name
            level = f"[{schema.variables[word].levels[levels[key]]}]" if key in levels else ""
            words.append(word + level)
        return ":".join(words)

    for penalised in sorted(combinations(*choices), key=sum):
        parts = tuple(
            NULL if not rough else SOLO if sum(penalised) == 1 else JOINT for rough in penalised
        )
        general = label(penalised, {})
        if any(penalised):
            result.subspaces += [
                Subspace(label(penalised, cell), general, name, tuple(keys), parts, cell)
                for cell in cells
            ]
            continue
        index = grid([result.null_size(key) for key in keys])
        product = Product(general, name, tuple(keys), parts, index)
        result.unpenalised[product] = [
            label(penalised, {key: row[keys.index(key)] for key in separate}) for row in index
        ]
        lines = [len(result.inputs[key]) if key in result.recipes else np.inf for key in keys]
        result.curved[product] = np.any(index >= np.array(lines), axis=1)
