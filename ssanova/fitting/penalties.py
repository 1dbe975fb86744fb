"""Letting the data choose, for each spline, between the papers' penalty and the local one.

The two have one null space, so their marginal likelihoods compare directly. A fit starts with the
one that is likelier beforehand. One pass then scores the other's features in place of each subspace
that holds the spline as its only curve, and the spline changes if they are the more likely.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import MOST_IN_SUBSPACE, Basis, feature_caps
from ssanova.design.design import Design
from ssanova.design.ranking import rank_products
from ssanova.design.smooths import Recipe
from ssanova.design.structure import Structure
from ssanova.discrete.rows import bin_rows
from ssanova.fitting.noise import dispersions
from ssanova.fitting.state import FitState
from ssanova.formula.terms import Smooth
from ssanova.formula.tokens import match_name
from ssanova.kernels.marginal import SOLO
from ssanova.linalg.cholesky import cholesky, invert
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.quadrature import Conditional, Quadrature, conditionals, prior_rho

# Below this ratio of the widest bandwidth to the narrowest, the two penalties are all but the same.
_EVEN = 2.5
_FEATURES = (10, 2)  # of a rival: a + b times the edf, beyond which they add no evidence


def local_key(name: str, smooth: Smooth) -> str:
    """Return the key in `lambdas` that says a spline's values are for the local penalty."""
    return f"{name.removesuffix(smooth.name)}local({smooth.arguments})"


def first_penalties(
    structure: Structure, lambdas: Mapping[str, float] | None, choose: bool
) -> tuple[Structure, Mapping[str, float] | None, list[str]]:
    """Return the first structure, `lambdas` less its local keys, and the splines to choose for."""
    given = dict(lambdas.items()) if lambdas is not None and hasattr(lambdas, "items") else {}
    recipes, open_keys = dict(structure.recipes), []
    held = {
        key
        for item in structure.subspaces
        if any(match_name(name, [item.name, item.general_name]) for name in given)
        or any(recipes[key].exchangeable for key in item.keys if key in recipes)
        for key in item.keys
    } | {key for item in structure.absorbed for key in item.keys}
    for key, recipe in structure.recipes.items():
        smooth = recipe.smooth
        if not recipe.may_be_local:
            continue
        if marks := [name for name in given if match_name(name, [local_key(key, smooth)])]:
            lambdas = given = {name: given[name] for name in given if name not in marks}
            recipes[key] = recipe.with_penalty(True)
        elif choose and recipe.order == 2 and key not in held and recipe.bandwidth.range > _EVEN:
            recipes[key] = recipe.with_penalty(recipe.local_odds > 0)
            open_keys.append(key)
    return replace(structure, recipes=recipes), lambdas, open_keys


def _rivals(
    basis: Basis, recipes: Mapping[str, Recipe], edf: Array
) -> tuple[Design, list[tuple[str, int]]]:
    """Return the design with rival subspaces before its own, and whose rival each is."""
    design, products, rivals = basis.design, [], []
    ranks = np.minimum(basis.ranks, _FEATURES[0] + _FEATURES[1] * edf).astype(int).tolist()
    marginals, inputs = dict(design.marginals), dict(design.inputs)
    caps = feature_caps(basis.structure)
    for key, recipe in recipes.items():
        factors = (zip(item.keys, item.parts, strict=True) for item in basis.subspaces)
        own = [j for j, pairs in enumerate(factors) if (key, SOLO) in pairs]
        # The present knots serve well enough to judge it by.
        expansion = recipe.on_knots_of(basis.expansions[key], max(ranks[j] for j in own))
        other, expansions = f"{key} rival", basis.expansions | {key: expansion}
        marginals[other], inputs[other] = expansion.marginal, inputs[key]
        for j in own:
            ranking = rank_products(basis.subspaces[j], expansions, caps, MOST_IN_SUBSPACE)
            product = ranking.leading(min(ranks[j], len(ranking)))[0]
            keys = tuple(other if name == key else name for name in product.keys)
            products.append(replace(product, keys=keys))
            rivals.append((key, j))
    penalised = (*products, *design.penalised)
    return replace(design, marginals=marginals, inputs=inputs, penalised=penalised), rivals


def _log_odds(state: FitState, design: Design, subspaces: list[int]) -> Array:
    """Return the log Bayes factor of each rival against the subspace that it would replace."""
    fit, count = state.fit, len(subspaces)
    own = (design.subspace_of < 0) | (design.subspace_of >= count)
    beta = np.zeros(len(own))
    beta[own] = fit.beta
    problem = replace(
        state.layout.problem(state.task, design), fixed=np.append(np.full(count, np.nan), fit.rho)
    )
    both = Fit.at(
        problem, fit.family.for_other_columns(), beta, np.append(fit.rho[subspaces], fit.rho)
    )
    gram, score, inverse = both.sums.gram, both.sums.score, fit.factor.inverse
    step = fit.factor.solve(score[own] - fit.penalty * fit.beta)
    parts = []
    for span, j in zip(problem.spans, subspaces, strict=False):
        cross, replaced = gram[own, span], fit.problem.spans[j]
        explained = inverse @ cross
        # What the replaced subspace explained is given back.
        back = explained[replaced].T @ invert(cholesky(inverse[replaced, replaced], 0.0))
        information = gram[span, span] - cross.T @ explained + back @ explained[replaced]
        left = score[span] - step @ cross + back @ (fit.beta + step)[replaced]
        parts.append(Conditional.of(information, left))
    interactions, known = state.basis.design.interactions, state.mixture
    dispersion = known.dispersion if known else dispersions(state)
    order = np.concatenate([np.arange(count), count + np.array(subspaces)])
    noise, kinds = (np.append(item[subspaces], item) for item in (dispersion, interactions))
    unit, lower = prior_rho(both, noise, kinds)[order], problem.bounds(gram)[0][order]
    lower[count:] = fit.problem.bounds(fit.sums.gram)[0][subspaces]
    parts += conditionals(replace(fit, sums=fit.sums._replace(score=score[own])), subspaces)
    centre = np.minimum(both.rho[order], unit)
    evidence = Quadrature(parts, noise[order], unit, lower, centre).evidence
    return evidence[:count] - evidence[count:]


def with_best_penalties(state: FitState, keys: Sequence[str]) -> FitState:
    """Give each of some splines the other penalty, if it is more likely under that."""
    basis, source = state.basis, state.task.source
    first = basis.structure.recipes
    recipes = {key: first[key].with_penalty(not first[key].local) for key in keys}
    design, rivals = _rivals(basis, recipes, state.demand.edf)
    odds = _log_odds(state, design, [j for _, j in rivals])
    owners = np.array([key for key, _ in rivals])
    prior = {key: first[key].local_odds for key in keys}
    likelier = [key for key in keys if odds[owners == key].sum() > abs(prior[key])]
    fresh = {key: recipes[key].expand(basis.representers or basis.knots[key]) for key in likelier}
    state = replace(state, compared=prior)
    if not fresh:
        return state
    recipes = first | {key: recipes[key] for key in fresh}
    basis = basis.with_structure(replace(basis.structure, recipes=recipes), fresh, source)
    bins = state.layout.bins and bin_rows(source, basis, state.layout.bins.bins.fineness)
    return state.on(replace(state.layout, basis=basis, bins=bins)).recording("change a penalty")
