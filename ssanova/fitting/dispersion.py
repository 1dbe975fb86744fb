"""Noticing residuals that vary otherwise than the standard errors assume."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ssanova.arrays import TINY, Array
from ssanova.data.cautions import SAMPLING_WEIGHTS, large_weights
from ssanova.design.latent import rows_depend
from ssanova.fitting.noise import dispersions
from ssanova.fitting.state import FitState
from ssanova.likelihoods.poisson import Poisson

MATERIAL = 1.2  # a ratio of variances at which a 95% interval covers 92.6%
_GRAVE = 1.75  # and at which it covers 86%
_CLEAR = 3.0  # standard errors, which chance exceeds once in 700
_GROSS, _GROSSLY_CLEAR = 1.5, 6  # the same for Pearson's statistic: 89%, and wide for its long tail
_WILD = 25  # a squared residual beyond five standard deviations is an outlier
_RARELY = 1e-3  # the chance of a false alarm for one subspace, about as for `_CLEAR`
_MOST_LEVELS = 12  # of a factor whose variances are compared; more would give false alarms
_FEWEST_ROWS = 20  # in a part: with fewer, its variance is not known to a third


class Finding(NamedTuple):
    """A line for the summary, and whether it is `grave` enough to be a warning too."""

    text: str
    grave: bool


def variance_findings(state: FitState) -> Iterator[Finding]:
    options, family, source = state.options, state.fit.family, state.task.source
    if options.variance.is_clustered:
        yield from _ignored_clusters(state)
    if not options.variance.is_empirical and (doubt := _doubtful_weights(state)):
        yield doubt._replace(text=f"{doubt.text} {SAMPLING_WEIGHTS}")
        return
    if options.variance.is_empirical or options.scale or not source.info.totals.not_binary:
        return
    if rows_depend(family):  # the groups take up the excess that these look for
        return
    poisson = isinstance(family, Poisson) and not family.has_scale
    if poisson and (ratio := _gross_excess(state)):
        yield Finding(_overdispersed(state, ratio), True)
    elif state.converged:
        if family.has_scale:
            yield from _unequal(state)
        elif (poisson or family.proportions) and (ratio := _count_excess(state)):
            yield Finding(_overdispersed(state, ratio), ratio > _GRAVE and options.automatic)


def _doubtful_weights(state: FitState) -> Finding | None:
    """Say why var_weights are not the numbers of people, or the precisions, that they stand for."""
    source, family = state.task.source, state.fit.family
    schema, totals = source.schema, source.info.totals
    if "var_weights" not in schema.arguments:
        return None
    if not family.has_scale and family.discrete and totals.not_whole:
        remedy = "'quasibinomial'" if family.proportions else "'quasipoisson'"
        return Finding(
            f"var_weights times {schema.outcome_name} are not whole in {totals.not_whole:,} rows, "
            "but the standard errors take the weights for numbers of people."
            + f" For amounts that are not counts use family={remedy}."
            * bool(totals.not_binary and not schema.labels),
            True,
        )
    if not family.has_scale:
        return (
            Finding(text, True) if schema.time and (text := large_weights(schema, totals)) else None
        )
    if not state.converged:
        return None
    squares, counts, _ = _squared_residuals(state)
    weights = source.sample.weight / np.average(source.sample.weight, weights=counts)
    squares = squares / (np.average(squares, weights=counts) + TINY)
    # This is a weighted mean's robust variance over its nominal one: 1, if weights are precisions.
    ratio = np.average(weights * squares, weights=counts)
    spreads = (np.average((item - 1) ** 2, weights=counts) for item in (weights, squares))
    margin = _CLEAR * np.sqrt(prod(spreads) / counts.sum())
    if ratio < max(MATERIAL, 1 + margin):
        return None
    return Finding(
        "Rows with larger var_weights vary more than those weights imply, so the standard errors "
        f"are about {1 - ratio**-0.5:.0%} too small.",
        ratio > MATERIAL + margin,
    )


def _count_excess(state: FitState) -> float:
    squares, counts, information = _squared_residuals(state)
    # Large counts rule the standard errors and show an excess best, but no one row may rule.
    weights = np.minimum(information, np.quantile(information, 0.9))
    total = counts @ weights
    error = np.sqrt(counts @ (2 * weights**2 + weights)) / total
    ratio = (counts * weights) @ np.minimum(squares, _WILD + 1 / weights) / total
    return ratio * (ratio > max(MATERIAL, 1 + _CLEAR * error))


def _gross_excess(state: FitState) -> float:
    fit = state.fit
    left = max(fit.problem.count - fit.edf.sum(), 1.0)
    # Twice the deviance caps Pearson's statistic, which one row with a tiny mean can rule.
    ratio = min(fit.sums.pearson, 2 * 2 * fit.sums.loss) / left
    return fit.sums.pearson / left * (ratio >= max(_GROSS, 1 + _GROSSLY_CLEAR * np.sqrt(2 / left)))


def _squared_residuals(state: FitState) -> tuple[Array, Array, Array]:
    """Return a sample's squared Pearson residuals, repeats and information."""
    source, rows = state.task.source, state.task.source.sample
    eta = state.eta(rows, state.beta, latent=True)
    family = replace(source.schema.family, shape=state.fit.family.shape, quasi=True)
    by_row = family.derivatives(rows.y, eta)
    left = max(1 - state.fit.edf.sum() / source.info.totals.nobs, 0.5)
    counts = rows.freq if len(rows) == source.info.totals.rows else np.ones(len(rows))
    squares = rows.weight * by_row.score * by_row.standardised / left
    return squares, counts, rows.weight * by_row.weight + TINY


def _overdispersed(state: FitState, ratio: float) -> str:
    family = state.fit.family
    kind = "binomial" if family.proportions else "Poisson"
    remedy = "'quasibinomial'" if family.proportions else "'negative_binomial' or 'quasipoisson'"
    return (
        f"{state.task.source.schema.outcome_name} varies {ratio:.1f} times as much as a {kind} "
        "count, so the standard errors are too small and any curves too rough. Use "
        f"family={remedy}."
    )


def _parts(x: Array) -> list[Array]:
    """Return the rows of each level; or the lowest, middle and highest third of numbers."""
    if x.dtype.kind != "f":
        return [x == code for code in range(x.max() + 1)] if x.max() < _MOST_LEVELS else []
    low, high = np.sort(x)[[round((len(x) - 1) * share) for share in (1 / 3, 2 / 3)]]
    return [x <= low, (x > low) & (x <= high), x > high]


def _unequal(state: FitState) -> Iterator[Finding]:
    source, (squares, counts, _) = state.task.source, _squared_residuals(state)
    squares, total = squares / (np.average(squares, weights=counts) + TINY), counts.sum()
    powers, (ratio, worst) = counts * squares ** np.arange(3)[:, None], (MATERIAL, "")
    for name, x in source.sample.values.items():
        for size, first, second in ((powers @ rows).tolist() for rows in _parts(x)):
            if min(size, total - size) >= _FEWEST_ROWS and (mean := first / size) > ratio:
                error = np.sqrt(max(second - size * mean**2, 0)) / size
                if mean - (total - first) / (total - size) > _CLEAR * error:
                    ratio, worst = mean, name
    if worst:
        remedy = "Pass cov_type='HC1'."
        if state.fit.family.has_density:
            term = worst if source.schema.variables[worst].levels else f"s({worst})"
            term = term if len(np.unique(source.sample.values[worst])) > 2 else worst
            remedy = (
                f"Model it with dispersion={'~ ' + term!r}, which prediction intervals and "
                "centiles need too; or pass cov_type='HC1'."
            )
        yield Finding(
            f"The variance of {source.schema.outcome_name} changes with {worst}, up to {ratio:.1f} "
            f"times what the {state.fit.family.name} family assumes, so some standard errors are "
            f"too small. {remedy}",
            ratio > _GRAVE and state.options.automatic,
        )


def _ignored_clusters(state: FitState) -> Iterator[Finding]:
    fit, groups = state.fit, state.task.source.overview.groups
    was_chosen = fit.problem.chosen.any() and state.converged
    if state.options.procedure.follows_clusters or not was_chosen:
        return
    assert groups is not None
    effects = dispersions(state) / (state.scale or fit.scale) * fit.problem.chosen
    df = state.options.variance.df(state.task.source.info, int(groups.max()) + 1) or 1
    if effects.max() > max(_GROSS, chdtri(df, _RARELY) / df):
        yield Finding(
            f"method={state.options.method!r} takes the rows as independent, but the "
            "clusters or the design make "
            f"{state.basis.subspaces[effects.argmax()].name} {effects.max():.1f} times as noisy. "
            "It may be too rough, and its tests and bands wrong. Use the default method.",
            True,
        )
