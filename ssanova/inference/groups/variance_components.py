"""The standard deviations and correlations of groups, whether eliminated or fitted as s(g)."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import TINY, Array
from ssanova.data.schema import Schema
from ssanova.design.design import Design
from ssanova.fitting.state import FitState
from ssanova.formula.formula import term_name
from ssanova.inference.core.posterior import Intercepts
from ssanova.inference.core.record import ONE, ZERO, Component, Record
from ssanova.inference.groups.effects import smooths_of_groups
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.mixed.design import Covariance, effect_label
from ssanova.mixed.effects import WIDEST_ERROR, RandomEffects, Working
from ssanova.mixed.likelihood import Mixed
from ssanova.seams import seam
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.working import WorkingModel

# With more, the normal's interval is within 5% of Student's, and a named method keeps it.
_FEW_LEVELS = 30


def _parameters(
    covariance: Covariance, matrix: Array, noise: Array
) -> Iterator[tuple[str, float, float | None]]:
    """Yield each parameter's name, its value on the scale of its interval, and its unit."""
    if not covariance.correlated and len(matrix) > 1:
        share = covariance.whitening[0, 0]  # of the curves' root mean square
        unit = np.sqrt(noise.min()) / share
        yield f"sd({covariance.labels[0]})", np.arcsinh(np.sqrt(matrix[0, 0]) / share / unit), unit
        return
    deviations = np.sqrt(matrix.diagonal())
    for label, deviation, unit in zip(covariance.labels, deviations, np.sqrt(noise), strict=True):
        yield f"sd({label})", np.arcsinh(deviation / unit), unit
    for j, k in combinations(range(len(matrix)), 2):
        correlation = np.clip(matrix[j, k] / (deviations[j] * deviations[k] + TINY), -1, 1)
        name = f"corr({covariance.labels[j]}, {covariance.labels[k]})"
        yield name, np.arctanh(correlation * (1 + ONE) / 2), None


def eliminated_components(effects: RandomEffects, has_scale: bool) -> tuple[Component, ...]:
    design = effects.design
    noises = np.split(
        effects.scale * effects.noise, np.cumsum([size for _, size in design.shapes])[:-1]
    )

    def table(move: Array) -> list[tuple[str, str, float, float | None]]:
        rows, scale = [], effects.scale * np.exp(move[-1])
        for grouping, root, noise in zip(
            design.groupings, design.roots(effects.theta + move[:-1]), noises, strict=True
        ):
            for covariance, span in grouping.spans():
                found = _parameters(covariance, scale * (root @ root.T)[span, span], noise[span])
                rows += [(grouping.name, *item) for item in found]
        unit = np.sqrt(effects.scale) * ZERO
        return rows + [("Residual", "sd", np.arcsinh(np.sqrt(scale) / unit), unit)] * has_scale

    rows = table(np.zeros(effects.errors.shape[1]))
    centres = np.array([row[2] for row in rows])
    # Distances on both sides, because a standard deviation at zero has no slope.
    moves = [
        [np.abs([row[2] for row in table(side * move)] - centres) for side in (1, -1)]
        for move in effects.errors
    ]
    errors = np.linalg.norm(np.mean(moves, axis=1), axis=0)
    return tuple(
        Component(grouping, name, float(centre), float(error), unit and float(unit))
        for (grouping, name, centre, unit), error in zip(rows, errors, strict=True)
    )


def _smooth_components(
    fit: Fit, design: Design, schema: Schema, rho: Array, scale: float
) -> tuple[Component, ...]:
    """Return the standard deviations that the lambdas of s(g) stand for, with REML's errors."""
    found = list(smooths_of_groups(design))
    if not found:
        return ()
    model, problem = WorkingModel(fit, Reml(scale)), fit.problem
    gradient, hessian = model.slopes(model.at(rho))
    information, components = np.diag(fit.sums.gram) @ problem.members, []
    for j, product, key in found:
        levels = design.marginals[key].sizes[1]
        size = 1.0  # the root mean square of a group's curve, if it has more than an intercept
        if len(product) != levels:
            size = np.sqrt(np.diag(problem.plain_gram) @ problem.members[:, j] / problem.count)
        unit = size * np.sqrt(scale * levels / (information[j] + TINY))
        ratio = size * np.sqrt(scale * np.exp(-rho[j])) / unit
        # The curvature in the standard deviation, which unlike that in rho does not vanish at zero.
        curvature = (4 * hessian[j, j] + 2 * gradient[j]) * (1 + 1 / ratio**2)
        error = max(curvature, 1 / levels) ** -0.5 if problem.chosen[j] else 0.0
        name = schema.variable(design.inputs[key][0]).expression.name
        parameter, centre = f"sd({effect_label(product.name, key)})", float(np.arcsinh(ratio))
        components.append(Component(name, parameter, centre, float(error), float(unit)))
    if fit.family.has_scale:
        error = (2 * max(problem.count - fit.edf.sum(), 1)) ** -0.5
        unit = float(np.sqrt(scale)) * ZERO
        components.append(Component("Residual", "sd", float(np.arcsinh(1 / ZERO)), error, unit))
    return tuple(components)


def _changes(state: FitState, scale: float) -> Array | None:
    """Return what an error in each variance does to beta's covariance, for Satterthwaite's rule.

    It is for an s(g) that is fitted as (1|g) would be, by REML with an estimated dispersion.
    """
    fit, options, design = state.fit, state.options, state.basis.design
    found = [item for item in smooths_of_groups(design) if fit.problem.chosen[item[0]]]
    is_few = any(design.marginals[key].sizes[1] < _FEW_LEVELS for _, _, key in found)
    by_reml = options.automatic or not (options.procedure.cross_validates or state.mixture)
    is_estimated = fit.family.has_scale and not (options.scale or options.variance.is_empirical)
    if not (is_few and by_reml and is_estimated and state.converged):
        return None
    model, own = WorkingModel(fit, Reml(scale)), [j for j, _, _ in found]
    gradient, hessian = model.slopes(point := model.at(fit.rho))
    penalties, inverse = (fit.problem.members[:, own].T * fit.penalty), fit.factor.inverse
    df = max(fit.problem.count - fit.problem.null_size, 1)
    in_scale = penalties @ point.beta**2 / (scale * df)
    # In the standard deviations, with the dispersion profiled out.
    hessian = 4 * hessian[np.ix_(own, own)] - 2 * df * np.outer(in_scale, in_scale)
    values, vectors = np.linalg.eigh(hessian + np.diag(2 * gradient[own]))
    moves = (vectors / np.sqrt(np.maximum(values, WIDEST_ERROR**-2))).T
    slopes = 2 * (inverse * penalties[:, None] @ inverse - in_scale[:, None, None] * inverse)
    return scale * np.concatenate([np.tensordot(moves, slopes, 1), np.sqrt(2 / df) * inverse[None]])


def variance_components(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    components = record.components
    index = pd.MultiIndex.from_tuples(
        [item[:2] for item in components], names=["grouping", "parameter"]
    )
    rows = [item.with_interval(alpha) for item in components]
    return pd.DataFrame(rows, index, ["estimate", "lower", "upper"], dtype=float)


class Groups(NamedTuple):
    """What a fit found of its groups; `family` is that of a row, given its group.

    The standard error of each coefficient is multiplied by its `widening`.
    """

    family: Likelihood
    components: tuple[Component, ...]
    edf: dict[str, float]
    effects: RandomEffects | None = None
    working: Working | None = None
    changes: Array | None = None
    intercepts: Intercepts | None = None
    widening: Array = np.ones(1)


@seam
def read_groups(family: Likelihood, state: FitState, scale: float, edf: dict[str, float]) -> Groups:
    rho = state.mixture.rho if state.mixture else state.fit.rho
    schema = state.task.source.schema
    components = _smooth_components(state.fit, state.basis.design, schema, rho, scale)
    return Groups(family, components, edf, changes=_changes(state, scale))


@read_groups.register
def _eliminated(family: Mixed, state: FitState, scale: float, edf: dict[str, float]) -> Groups:
    working = Working(state.fit)
    effects, shares = working.effects(state.beta, scale)
    order = map(term_name, sorted(state.task.source.schema.formula.terms, key=len))
    edf = {name: 0.0 for name in order if name in edf | shares} | edf | shares
    components = eliminated_components(effects, family.has_scale)
    return Groups(family.base, components, edf, effects, working)
