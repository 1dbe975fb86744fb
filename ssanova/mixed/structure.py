"""Learning the groupings from lme4's terms, and from terms with a smooth of an unordered factor."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import MemorySource, Source
from ssanova.design.design import Term
from ssanova.design.parametric import parametric_terms
from ssanova.design.products import Product, grid
from ssanova.design.ranking import rank_products
from ssanova.design.structure import Structure, Subspace
from ssanova.errors import SSANOVAError
from ssanova.formula.formula import variables_of
from ssanova.formula.terms import RandomTerm
from ssanova.kernels.marginal import JOINT, Expansion, Marginal
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.mixed import adequacy  # noqa: F401  (it registers its check)
from ssanova.mixed.design import Covariance, Grouping, RandomDesign, cells_of, effect_label
from ssanova.mixed.effects import RandomEffects
from ssanova.mixed.likelihood import Mixed
from ssanova.seams import seam

MOST_CROSSED = 4000  # effects, whose dense matrix takes 128 MB and seconds to factor
_FEATURES = (8, 40)  # of each group's own curve: twice its rows within these, as cost is their cube
_KNOTS = 56  # of that curve: 1.4 for each of its most features
_COLLINEAR = 1e-9  # an eigenvalue of the effects' correlations that leaves under half the digits
_MOST_CORRELATED = 12  # effects, whose covariance already has 78 parameters


@dataclass
class _Parts:
    """The effects of each grouping, by the names of its variables, as they are gathered."""

    source: Source
    marginals: dict[str, Marginal] = field(default_factory=dict)
    inputs: dict[str, tuple[str, ...]] = field(default_factory=dict)
    groupings: dict[frozenset[str], Grouping] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)
    ranks: dict[str, int] = field(default_factory=dict)  # of the groups' own curves

    def grouping(self, variables: tuple[str, ...]) -> Grouping:
        schema, table = self.source.schema, self.source.overview
        if frozenset(variables) not in self.groupings:
            counts = tuple(len(schema.variables[name].levels) for name in variables)
            cells = np.unique(cells_of([table.values[name] for name in variables], counts))
            name = ":".join(schema.variable(name).expression.name for name in variables)
            self.groupings[frozenset(variables)] = Grouping(name, variables, counts, cells, (), ())
        return self.groupings[frozenset(variables)]

    def second_moments(self, grouping: Grouping, products: tuple[Product, ...]) -> Array:
        design, rows = RandomDesign((), self.marginals, self.inputs, ()), self.source.overview
        columns = design.columns(replace(grouping, products=products), rows)
        return columns.T @ (columns * rows.count[:, None]) / rows.count.sum()

    def add(
        self, grouping: Grouping, products: tuple[Product, ...], *covariances: Covariance
    ) -> None:
        products, covariances = grouping.products + products, grouping.covariances + covariances
        whole = replace(grouping, products=products, covariances=covariances)
        self.groupings[frozenset(grouping.variables)] = whole


def with_random_effects(
    family: Likelihood,
    structure: Structure,
    source: Source,
    scope: Mapping[str, Any],
    scale: float | None,
    smooths: bool,
) -> tuple[Likelihood, Structure]:
    """Move any random effects from a structure to its family; s(g) too, if `smooths` may be."""
    smooths = smooths and isinstance(source, MemorySource) and _can_eliminate(structure, source)
    smooths = smooths and integrates(family, structure, source)
    if not (source.schema.formula.random or smooths):
        return family, structure
    source.in_memory("A random effect")
    structure, design = _random_design(structure, source, scope, smooths)
    return with_effects(family, design, source, scale), structure


@seam
def integrates(family: Likelihood, structure: Structure, source: Source) -> bool:
    """Whether smooths of groups are to be integrated out, and not fitted as features."""
    return family.by_row


@seam
def with_effects(
    family: Likelihood,
    design: RandomDesign,
    source: Source,
    scale: float | None,
    fitted: RandomEffects | None = None,
) -> Likelihood:
    """Return a likelihood with some effects integrated out, as they were `fitted` if they were."""
    first = Mixed.first(family, design, source, scale)
    return replace(first, theta=fitted.theta, u=fitted.u) if fitted else first


def _can_eliminate(structure: Structure, source: Source) -> bool:
    """Whether each term with a smooth of an unordered factor has one, which is used only so."""
    groupings = {item.name for item in source.schema.groupings}
    found = [nominal_keys(item, structure) for item in structure.subspaces]
    own = [(keys, item) for keys, item in zip(found, structure.subspaces, strict=True) if keys]
    return bool(own and structure.unpenalised) and all(
        len(keys) == 1 and structure.inputs[keys[0]][0] in groupings and not item.levels
        for keys, item in own
    )


def nominal_keys(subspace: Subspace, structure: Structure) -> list[str]:
    recipes = structure.recipes
    return [key for key in subspace.keys if key in recipes and recipes[key].exchangeable]


def _random_design(
    structure: Structure, source: Source, scope: Mapping[str, Any], smooths: bool
) -> tuple[Structure, RandomDesign]:
    """Return the fixed part of a structure, and the random part; with its `smooths` of groups."""
    parts = _Parts(source)
    for term in source.schema.formula.random:
        _add_lme4_term(parts, term, scope)
    moved = [item for item in structure.subspaces if smooths and nominal_keys(item, structure)]
    for subspace in moved:
        _add_subspace(parts, subspace, structure)
    names = {subspace.term for subspace in moved}
    parts.terms += [term for term in structure.terms if term.name in names]
    terms = [term for term in structure.terms if term.name not in names]
    recipes = {key: structure.recipes[key] for term in terms for key in term.smooths}
    subspaces = [item for item in structure.subspaces if item not in moved]
    fixed = replace(structure, terms=terms, recipes=recipes, subspaces=subspaces)
    # With fewer features than theirs, the shared curve could lose its own bends to the groups.
    fixed.least_ranks = parts.ranks
    groupings = sorted(parts.groupings.values(), key=lambda item: -item.shape[0] * item.shape[1])
    _check_crossed(groupings, source)
    return fixed, RandomDesign(tuple(groupings), parts.marginals, parts.inputs, tuple(parts.terms))


def _add_lme4_term(parts: _Parts, term: RandomTerm, scope: Mapping[str, Any]) -> None:
    grouping = parts.grouping(tuple(item.name for item in term.groups))
    coded = parametric_terms(term.terms, parts.source, scope)
    parts.marginals |= coded.marginals
    parts.inputs |= coded.inputs
    products = tuple(replace(product, term=term.name) for product in coded.products)
    _check_term(term, grouping, len(coded.labels), parts.source)
    # An intercept in `products` comes first, so whitening also centres the slopes.
    together = parts.second_moments(grouping, grouping.products + products)
    size = np.sqrt(together.diagonal())
    if not size.all() or np.linalg.eigvalsh(together / size / size[:, None])[0] < _COLLINEAR:
        raise SSANOVAError(
            f"In {term.name}, an effect is constant or repeats another of {grouping.name}, so its "
            "variance cannot be estimated. Remove it, or centre it if it is far from zero; for a "
            "slope beside an intercept write (0 + t|g)."
        )
    moments = together[-len(coded.labels) :, -len(coded.labels) :]
    if term.correlated:
        whitening = np.linalg.inv(np.linalg.cholesky(moments)).T
        covariances = [Covariance(term.name, term.name, tuple(coded.labels), whitening, True)]
    else:
        covariances = [
            Covariance(term.name, term.name, (label,), np.array([[moment**-0.5]]), True)
            for label, moment in zip(coded.labels, moments.diagonal(), strict=True)
        ]
    parts.add(grouping, products, *covariances)
    names = tuple(item.name for item in term.variables)
    parts.terms.append(Term(term.name, (), names, names))


def _check_term(term: RandomTerm, grouping: Grouping, size: int, source: Source) -> None:
    schema, levels = source.schema, len(grouping.cells)
    groups = {item.expression for item in term.groups}
    for fixed in schema.formula.terms:
        inside = {item.expression for item in variables_of(fixed)}
        factors = all(schema.variables[item.name].levels for item in variables_of(fixed))
        if () in term.terms and inside == groups and factors:
            raise SSANOVAError(
                f"{grouping.name} has an effect for each level both in {term.name} and in another "
                "term, so its variance cannot be estimated. Keep one of them."
            )
    if levels < 2:
        raise SSANOVAError(
            f"{grouping.name} has one level, and {term.name} needs several. Remove it."
        )
    if size > _MOST_CORRELATED and term.correlated:
        raise SSANOVAError(
            f"{term.name} has {size} correlated effects, and the limit is {_MOST_CORRELATED}. "
            "For a factor f within groups write (1|g/f)."
        )
    rows = source.info.totals.nobs
    if schema.family.has_scale and levels * (size if term.correlated else 1) >= rows:
        raise SSANOVAError(
            f"{term.name} has {levels * size:,} effects for {rows:,.0f} rows, so they cannot be "
            "told from the noise. Remove the term, or a slope."
        )


def _add_subspace(parts: _Parts, subspace: Subspace, structure: Structure) -> None:
    """Make the subspace's other factors the effects of a grouping, with one variance."""
    (nominal,) = nominal_keys(subspace, structure)
    grouping = parts.grouping(structure.inputs[nominal])
    others = {
        key: part for key, part in zip(subspace.keys, subspace.parts, strict=True) if key != nominal
    }
    expansions = {
        key: structure.recipes[key].expand(_KNOTS)
        if key in structure.recipes
        else Expansion(structure.fixed[key], {})
        for key in others
    }
    product = Product(subspace.name, subspace.term, (), (), grid([]))
    if others:
        own = replace(subspace, keys=tuple(others), parts=tuple(others.values()))
        rank = int(np.clip(2 * len(parts.source.overview) // len(grouping.cells), *_FEATURES))
        ranking = rank_products(own, expansions, {}, _FEATURES[1])
        product = ranking.leading(min(rank, len(ranking)))[0]
        parts.ranks |= {key: max(len(product), parts.ranks.get(key, 0)) for key in others}
    for key, item in expansions.items():
        joint = min(item.marginal.sizes[JOINT], _FEATURES[1])
        parts.marginals[key] = item.marginal.truncated(0, joint)
        parts.inputs[key] = structure.inputs[key]
    whitening = np.eye(len(product)) / np.sqrt(parts.second_moments(grouping, (product,)).trace())
    label = effect_label(subspace.name, nominal)
    parts.add(
        grouping, (product,), Covariance(subspace.name, subspace.term, (label,), whitening, False)
    )


def _check_crossed(groupings: list[Grouping], source: Source) -> None:
    """Refuse too many effects in the groupings that the larger ones are not nested in."""
    codes = [grouping.codes(source.overview) for grouping in groupings]
    for position in range(1, len(groupings)):
        outer, levels = codes[position], groupings[position].shape[0]
        pairs = ((np.unique(inner * levels + outer), inner) for inner in codes[:position])
        if any(len(found) > inner.max() + 1 for found, inner in pairs):
            crossed = groupings[position:]
            if (total := sum(item.shape[0] * item.shape[1] for item in crossed)) > MOST_CROSSED:
                raise SSANOVAError(
                    f"{', '.join(item.name for item in crossed)} is crossed with a larger "
                    f"grouping, and has {total:,} effects; the limit is {MOST_CROSSED:,}. Merge "
                    "levels, or remove a slope."
                )
            return
