"""Variance components and predicted effects, whether groups were eliminated or fitted as s(g)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ssanova.arrays import TINY, Array
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.design.products import Product
from ssanova.inference.core.band import critical_value
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.rubin import combine
from ssanova.kernels.finite import Nominal
from ssanova.linalg.elimination import split
from ssanova.mixed.design import Covariance
from ssanova.mixed.effects import RandomEffects
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.working import WorkingModel

if TYPE_CHECKING:
    from ssanova.inference.fits.fitted import Fitted, Record

_ZERO = 0.02  # of the noise in a level's own estimate
_ONE = 1 - 1e-4
_CHUNK = 2048
_LATENT_VARIANCE = {
    "logit": np.pi**2 / 3,
    "probit": 1.0,
    "cloglog": np.pi**2 / 6,
    "loglog": np.pi**2 / 6,
}


class Component(NamedTuple):
    """A standard deviation or a correlation, by a `centre` that has this `error`.

    A standard deviation is ``unit sinh(centre)``, and a correlation, which has no unit, ``tanh``.
    """

    grouping: str
    parameter: str
    centre: float
    error: float
    unit: float | None

    def at(self, errors: float) -> float:
        if self.unit is None:
            return float(np.tanh(self.centre + errors * self.error))
        return self.unit * float(
            np.sinh(np.clip(self.centre + errors * self.error, 0, np.log(1 / TINY)))
        )

    @property
    def at_boundary(self) -> bool:
        return self.centre < _ZERO if self.unit else abs(self.at(0)) > _ONE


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
        yield name, np.arctanh(correlation * (1 + _ONE) / 2), None


def eliminated_components(effects: RandomEffects, has_scale: bool) -> tuple[Component, ...]:
    design = effects.design
    noises = np.split(
        effects.scale * effects.noise, np.cumsum([size for _, size in design.shapes])[:-1]
    )

    def table(move: Array) -> list[Any]:
        rows, scale = [], effects.scale * np.exp(move[-1])
        for grouping, root, noise in zip(
            design.groupings, design.roots(effects.theta + move[:-1]), noises, strict=True
        ):
            for covariance, span in grouping.spans():
                found = _parameters(covariance, scale * (root @ root.T)[span, span], noise[span])
                rows += [(grouping.name, *item) for item in found]
        unit = np.sqrt(effects.scale) * _ZERO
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


def _smooths_of_groups(design: Design) -> Iterator[tuple[int, Product, str]]:
    """Yield each subspace that has a smooth of an unordered factor, with that smooth's key."""
    for j, product in enumerate(design.penalised):
        for key in [key for key in product.keys if isinstance(design.marginals[key], Nominal)][:1]:
            yield j, product, key


def _label(product: Product, key: str) -> str:
    return (
        product.name.replace(f":{key}", "").replace(f"{key}:", "")
        if len(product.keys) > 1
        else "Intercept"
    )


def smooth_components(
    fit: Fit, design: Design, schema: Any, rho: Array, scale: float
) -> tuple[Component, ...]:
    """Return the standard deviations that the lambdas of s(g) stand for, with REML's errors."""
    found = list(_smooths_of_groups(design))
    if not found:
        return ()
    model, problem = WorkingModel(fit, Reml(scale)), fit.problem
    gradient, hessian = model.slopes(model.at(rho))
    information, components = np.diag(fit.sums.gram) @ problem.members, []
    for j, product, key in found:
        levels = design.marginals[key].sizes[1]
        size = (
            1.0
            if len(product) == levels
            else np.sqrt(np.diag(problem.plain_gram) @ problem.members[:, j] / problem.count)
        )
        unit = size * np.sqrt(scale * levels / (information[j] + TINY))
        ratio = size * np.sqrt(scale * np.exp(-rho[j])) / unit
        # The curvature in the standard deviation, which unlike that in rho does not vanish at zero.
        curvature = (4 * hessian[j, j] + 2 * gradient[j]) * (1 + 1 / ratio**2)
        error = max(curvature, 1 / levels) ** -0.5 if problem.chosen[j] else 0.0
        name = schema.variable(design.inputs[key][0]).expression.name
        components.append(
            Component(
                name,
                f"sd({_label(product, key)})",
                float(np.arcsinh(ratio)),
                float(error),
                float(unit),
            )
        )
    if fit.family.has_scale:
        error = (2 * max(problem.count - fit.edf.sum(), 1)) ** -0.5
        components.append(
            Component(
                "Residual", "sd", float(np.arcsinh(1 / _ZERO)), error, float(np.sqrt(scale)) * _ZERO
            )
        )
    return tuple(components)


def variance_components(fitted: Fitted, alpha: float = 0.05) -> pd.DataFrame:
    components, critical = fitted.record.components, critical_value(alpha, None)
    index = pd.MultiIndex.from_tuples(
        [item[:2] for item in components], names=["grouping", "parameter"]
    )
    rows = [[item.at(errors) for errors in (0, -critical, critical)] for item in components]
    return pd.DataFrame(rows, index, ["estimate", "lower", "upper"], dtype=float)


def _levels(fitted: Fitted, variables: tuple[str, ...], codes: Any) -> pd.Index:
    schema = fitted.schema
    names = [schema.variable(name).expression.name for name in variables]
    labels = [
        pd.Index(list(schema.variables[name].levels))[own]
        for name, own in zip(variables, codes, strict=True)
    ]
    return (
        labels[0].rename(names[0])
        if len(names) == 1
        else pd.MultiIndex.from_arrays(labels, names=names)
    )


def _pooled_effects(frames: list[pd.DataFrame]) -> pd.DataFrame:
    values, result = np.array(frames), frames[0].copy()
    result.iloc[:, ::2], result.iloc[:, 1::2], _ = combine(values[:, :, ::2], values[:, :, 1::2])
    return result


def random_effects(fitted: Fitted) -> dict[str, pd.DataFrame]:
    if found := [random_effects(item) for item in fitted.members]:
        return {name: _pooled_effects([item[name] for item in found]) for name in found[0]}
    """Tabulate the intercepts and slopes; a group's own curve is a component instead."""
    posterior, design = fitted.posterior, fitted.design
    tables: dict[str, pd.DataFrame] = {}

    def put(name: str, index: pd.Index, label: str, values: Array, errors: Array) -> None:
        tables[name] = tables.get(name, pd.DataFrame(index=index)).assign(
            **{label: values, f"{label}_se": errors}
        )

    if (effects := posterior.random) is not None:
        shapes = effects.design.shapes
        roots = [
            sparse.kron(sparse.eye(levels), root)
            for (levels, _), root in zip(shapes, effects.roots, strict=True)
        ]
        rows = sparse.csr_array(sparse.block_diag(roots))
        parts = (
            effects.factor.whiten(rows[start : start + _CHUNK])
            for start in range(0, rows.shape[0], _CHUNK)
        )
        errors = np.sqrt(
            effects.scale
            * np.concatenate([np.ravel(part.multiply(part).sum(axis=1)) for part in parts])
        )
        for grouping, modes, error in zip(
            effects.design.groupings,
            split(effects.modes, shapes),
            split(errors, shapes),
            strict=True,
        ):
            index = _levels(
                fitted, grouping.variables, np.unravel_index(grouping.cells, grouping.counts)
            )
            for covariance, span in grouping.spans():
                for j, label in enumerate(
                    covariance.labels * (len(covariance.labels) == len(covariance.whitening))
                ):
                    put(
                        grouping.name,
                        index,
                        label,
                        *(
                            item.reshape(grouping.shape)[:, span.start + j]
                            for item in (modes, error)
                        ),
                    )
    for j, product, key in _smooths_of_groups(design):
        if product.mixing is None and len(product) == design.marginals[key].sizes[1]:
            own = np.flatnonzero(design.subspace_of == j)[
                np.argsort(product.index[:, product.keys.index(key)])
            ]
            index = _levels(fitted, design.inputs[key], [np.arange(len(product))])
            put(
                str(index.name),
                index,
                _label(product, key),
                posterior.beta[own],
                np.linalg.norm(posterior.root[own], axis=1),
            )
    return tables


def group_variance(posterior: Posterior, record: Record, table: Table, unknown_only: bool) -> Array:
    """Return the variance of eta between groups; or only between those that a row lacks."""
    design, effects = posterior.design, posterior.random
    result = np.zeros(len(table)) if effects is None else effects.variance(table, unknown_only)
    for j, product, key in _smooths_of_groups(design):
        name, others = design.inputs[key][0], [other for other in product.keys if other != key]
        values, marginal = design.evaluate(table, others), design.marginals[key]
        if product.mixing is None:
            product = replace(
                product, index=product.index[product.index[:, product.keys.index(key)] == 0]
            )
            values[key] = np.broadcast_to(1.0, (sum(marginal.sizes), len(table)))
        else:  # representers mix the levels, so one level stands for all
            values[key] = marginal.evaluate(np.zeros(len(table), dtype=int))
        first = product.columns(design.marginals, values, len(table))
        counted = table.values[name] < 0 if unknown_only else True
        result = result + counted * record.scale * np.exp(-record.rho[j]) * np.square(first).sum(
            axis=0
        )
    return result


def group_counts(fitted: Fitted) -> dict[str, int]:
    effects, design = fitted.posterior.random, fitted.design
    counts = (
        {} if effects is None else {item.name: len(item.cells) for item in effects.design.groupings}
    )
    for _, _, key in _smooths_of_groups(design):
        counts[fitted.schema.variable(design.inputs[key][0]).expression.name] = design.marginals[
            key
        ].sizes[1]
    return counts


def intraclass_correlation(posterior: Posterior, record: Record, sample: Table) -> float:
    """Return the groups' share of the variance on the link scale (Nakagawa et al. 2017)."""
    if not record.components:
        return np.nan
    family, totals = posterior.family, record.info.totals
    between = np.average(group_variance(posterior, record, sample, False), weights=sample.count)
    within = _LATENT_VARIANCE.get(family.link.kind, np.nan)
    if family.quadratic:
        within = record.scale * totals.nobs / totals.weight
    elif family.link.kind == "log" and not family.proportions:
        mean = np.array(totals.outcome / totals.weight)
        within = float(np.log1p(record.scale * family.variance(mean)[0].item() / mean**2))
    return float(between / (between + within))
