"""Predicted effects and the variance between groups, whether eliminated or fitted as s(g)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.design.products import Product
from ssanova.errors import SSANOVAError, joined
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Record
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.elimination import split
from ssanova.mixed.design import effect_label
from ssanova.mixed.effects import RandomEffects
from ssanova.mixed.structure import with_effects

_CHUNK = 2048  # effects whose errors are found at once, which bounds the memory
# The variance of the latent error that each link stands for.
_LATENT_VARIANCE = {
    "logit": np.pi**2 / 3,
    "probit": 1.0,
    "cloglog": np.pi**2 / 6,
    "loglog": np.pi**2 / 6,
}


def smooths_of_groups(design: Design) -> Iterator[tuple[int, Product, str]]:
    """Yield each subspace that has a smooth of an unordered factor, with that smooth's key."""
    for j, product in enumerate(design.penalised):
        for key in [key for key in product.keys if design.marginals[key].exchangeable][:1]:
            yield j, product, key


def _levels(fitted: OneFit, variables: tuple[str, ...], codes: Sequence[Array]) -> pd.Index:
    schema = fitted.schema
    names = [schema.variable(name).expression.name for name in variables]
    levels = (pd.Index(list(schema.variables[name].levels)) for name in variables)
    labels = [own[code] for own, code in zip(levels, codes, strict=True)]
    return (
        pd.MultiIndex.from_arrays(labels, names=names) if names[1:] else labels[0].rename(names[0])
    )


Effects = tuple[str, pd.Index, str, Array, Array]  # a grouping, its levels, a label, values, errors


def _eliminated_effects(fitted: OneFit, effects: RandomEffects) -> Iterator[Effects]:
    shapes = effects.design.shapes
    pairs = zip(shapes, effects.roots, strict=True)
    roots = [sparse.kron(sparse.eye(levels), root) for (levels, _), root in pairs]
    rows = sparse.csr_array(sparse.block_diag(roots))
    parts = (effects.factor.whiten(rows[j : j + _CHUNK]) for j in range(0, rows.shape[0], _CHUNK))
    variances = np.concatenate([np.ravel(part.multiply(part).sum(axis=1)) for part in parts])
    found = (split(item, shapes) for item in (effects.modes, np.sqrt(effects.scale * variances)))
    for grouping, *both in zip(effects.design.groupings, *found, strict=True):
        codes = np.unravel_index(grouping.cells, grouping.counts)
        index = _levels(fitted, grouping.variables, codes)
        modes, errors = (item.reshape(grouping.shape).T for item in both)
        for covariance, span in grouping.spans():
            if len(covariance.labels) == len(covariance.whitening):
                for j, label in enumerate(covariance.labels, span.start):
                    yield grouping.name, index, label, modes[j], errors[j]


def _smooth_effects(fitted: OneFit) -> Iterator[Effects]:
    posterior, design = fitted.posterior, fitted.design
    for j, product, key in smooths_of_groups(design):
        if product.mixing is None and len(product) == design.marginals[key].sizes[1]:
            order = np.argsort(product.index[:, product.keys.index(key)])
            own = np.flatnonzero(design.subspace_of == j)[order]
            index = _levels(fitted, design.inputs[key], [np.arange(len(product))])
            errors = np.linalg.norm(posterior.root[own], axis=1)
            yield (
                str(index.name),
                index,
                effect_label(product.name, key),
                posterior.beta[own],
                errors,
            )


def predicted_effects(fitted: OneFit) -> dict[str, pd.DataFrame]:
    """Tabulate the intercepts and slopes; a group's own curve is a component instead."""
    tables: dict[str, pd.DataFrame] = {}
    eliminated = _eliminated_effects(fitted, own) if (own := fitted.posterior.random) else ()
    for name, index, label, values, errors in (*eliminated, *_smooth_effects(fitted)):
        table = tables.setdefault(name, pd.DataFrame(index=index))
        table[label], table[f"{label}_se"] = values, errors
    return tables


def group_variance(posterior: Posterior, record: Record, table: Table, unknown_only: bool) -> Array:
    """Return the variance of eta between groups; or only between those that a row lacks."""
    design, effects = posterior.design, posterior.random
    result = np.zeros(len(table)) if effects is None else effects.variance(table, unknown_only)
    for j, product, key in smooths_of_groups(design):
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
        squares = np.square(first).sum(axis=0)
        result = result + counted * record.scale * np.exp(-record.rho[j]) * squares
    return result


def variance_slopes(
    posterior: Posterior, table: Table, in_variance: Array, in_beta: Array
) -> Array:
    """Return what each independent error of the groups' variances does to a total over some rows.

    It has slopes in each row's variance between groups, and in beta, which follows the variances.
    """
    if (effects := posterior.random) is None or effects.shifts is None:
        return np.zeros(0)
    return effects.variance_errors(table) @ in_variance + effects.shifts @ in_beta


def with_groups(family: Likelihood, fit: OneFit, source: Source, scale: float | None) -> Likelihood:
    """Return a family with a fit's random effects and correlation, as the solver would see it."""
    if (effects := fit.posterior.random) is not None:
        family = with_effects(family, effects.design, source, scale, effects)
    correlation = fit.schema.formula.correlation
    return correlation.for_solver(family, source, scale, fit) if correlation else family


def group_counts(fitted: Inference) -> dict[str, int]:
    effects, design = fitted.fits[0].posterior.random, fitted.design
    counts = {item.name: len(item.cells) for item in effects.design.groupings} if effects else {}
    for _, _, key in smooths_of_groups(design):
        name = fitted.schema.variable(design.inputs[key][0]).expression.name
        counts[name] = design.marginals[key].sizes[1]
    return counts


def intraclass_correlation(posterior: Posterior, record: Record, sample: Table) -> float:
    """Return the groups' share of the variance on the link scale (Nakagawa et al. 2017)."""
    if not (posterior.is_mixed or posterior.design.random.any()):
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


def group_lambdas(posterior: Posterior) -> dict[str, float]:
    """Return n lambda for each smooth of groups that was eliminated."""
    if (effects := posterior.random) is None:
        return {}
    return {
        covariance.name: 1 / max(root[span, span][0, 0] ** 2, 1e-100)
        for grouping, root in zip(effects.design.groupings, effects.roots, strict=True)
        for covariance, span in grouping.spans()
        if not covariance.correlated
    }


def group_sentences(fitted: Inference) -> list[str]:
    """Describe the groups for a methods section."""
    counts = [f"{size:,} levels of {name}" for name, size in group_counts(fitted).items()]
    if not fitted.fits[0].posterior.is_mixed:
        return [f"Estimates are for the population of the {joined(counts)}."] if counts else []
    is_laplace = fitted.family.by_row and not fitted.family.has_scale
    how = ", by Laplace's approximation" if is_laplace else " on the working model"
    source = "Patterson and Thompson 1971" + "; Breslow and Clayton 1993" * (
        not fitted.family.quadratic
    )
    return [
        f"The variances of the random effects ({joined(counts)}) were estimated by restricted "
        f"maximum likelihood{'' if fitted.family.quadratic else how} ({source}). Estimates are "
        "for a group whose effects are zero, with Satterthwaite's degrees of freedom."
    ]


def check_not_averaged(fitted: Inference, name: str) -> None:
    if fitted.fits[0].posterior.is_mixed and name in fitted.schema.grouping_columns:
        raise SSANOVAError(
            f"{name} is a grouping, which a population's mean averages over. For each group see "
            "random_effects, or name a method, as in fit('reml'), with s(g)."
        )
