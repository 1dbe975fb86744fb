"""How well the chances of levels agree with the outcomes, in fitted and in held-out rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ssanova.arrays import TINY, Array
from ssanova.data.source import MemorySource, Source
from ssanova.data.table import Table
from ssanova.inference.core.goodness import Goodness, measure_goodness, residuals_of
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.diagnostics.residuals import Diagnostics, by_decile, diagnose
from ssanova.inference.validation.forecasts import Forecasts, Loss, estimable_rows, forecasts_of
from ssanova.likelihoods.links import LOGIT
from ssanova.outcomes.predictors.goodness import goodness, leverages, predictors
from ssanova.outcomes.predictors.levels import Categorical

_LEAST = 1e-15  # a chance that one less it still resolves


def _seen(family: Categorical, y: Array) -> Array:
    """Mark each row's (columns) level."""
    return np.arange(family.levels)[:, None] == y


def _pearson(family: Categorical, y: Array, eta: Array, weight: Array) -> Array:
    return weight * np.expm1(family.joint(y, eta, np.ones(len(y))).loss)


@measure_goodness.register
def _goodness(family: Categorical, source: Source, posterior: Posterior, scale: float) -> Goodness:
    return goodness(source, posterior, partial(_pearson, family))


def _residuals(table: Table, family: Categorical, posterior: Posterior, kind: str) -> Array:
    chances, seen = family.chances(posterior.predictors(table)), _seen(family, table.y)
    if kind == "deviance":
        return np.sqrt(-2 * table.weight * np.log(np.sum(chances * seen, axis=0).clip(TINY, 1)))
    return (
        (seen - chances) * (1 if kind == "response" else np.sqrt(table.weight / (chances + TINY)))
    ).T


@residuals_of.register
def _by_level(family: Categorical, source: Source, posterior: Posterior, kind: str) -> pd.Series:
    """A row has a residual for each level, but one deviance, which has no sign."""
    levels = pd.Index(list(source.schema.labels), name=source.schema.outcome_name)
    function = partial(_residuals, family=family, posterior=posterior, kind=kind)
    return source.per_row(
        function, "resid_deviance" if kind == "deviance" else levels, posterior.block_rows
    )


def _of_levels(fitted: OneFit, table: Table, chances: Array, seen: Array) -> Forecasts:
    """Set the chance of each of some levels (rows) beside whether it was seen."""
    rows = np.tile(np.arange(len(table)), len(chances))
    repeats = fitted.schema.repeats(table) * (1 if fitted.variance.is_empirical else table.weight)
    found = Forecasts.of(fitted, table, chances[0], None, True, None)
    found = replace(found, repeats=repeats, copies=repeats, levels=len(chances))[rows]
    return replace(found, predicted=chances.ravel(), observed=1.0 * seen.ravel())


@forecasts_of.register
def _forecasts(family: Categorical, fitted: OneFit, source: MemorySource, time: Any) -> Forecasts:
    table, members = estimable_rows(fitted, source, time), fitted.view and fitted.view.members
    chances, seen = family.chances(predictors(fitted.posterior, table)), _seen(family, table.y)
    if members is not None:
        chances, seen = (np.array([~members, members]) @ (1.0 * it) for it in (chances, seen))
    weight = table.freq * table.weight
    loss = Loss(-weight @ np.log(np.sum(chances * seen, axis=0) + TINY), weight.sum())
    if members is None:
        return replace(_of_levels(fitted, table, chances, seen), loss=loss)
    return replace(_of_levels(fitted, table, chances[1:], seen[1:]), link=LOGIT, loss=loss)


@diagnose.register
def _diagnose(family: Categorical, fitted: OneFit, source: Source) -> Diagnostics:
    """The residual is a randomised quantile, in the order of the levels; any order would do."""
    table = source.overview
    chances, seen = family.chances(predictors(fitted.posterior, table)), _seen(family, table.y)
    jitter = np.random.default_rng(fitted.record.options.seed).uniform(size=len(table))
    below = np.sum((chances.cumsum(axis=0) - jitter * chances) * seen, axis=0)
    residual = ndtri(below.clip(_LEAST, 1 - _LEAST))
    mean = np.arange(family.levels) @ chances
    bins = by_decile(_of_levels(fitted, table, chances, seen))
    return Diagnostics(mean, residual, "Quantile residual", leverages(fitted, table), bins)
