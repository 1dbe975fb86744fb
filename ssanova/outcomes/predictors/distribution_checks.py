"""How well a modelled distribution agrees with the outcomes, which its z-scores show."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.source import MemorySource, Source
from ssanova.data.table import Table, contiguous
from ssanova.inference.core.goodness import Goodness, measure_goodness, residuals_of
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.diagnostics.residuals import Diagnostics, by_decile, diagnose
from ssanova.inference.validation.forecasts import (
    Forecasts,
    Loss,
    estimable_rows,
    forecasts_of,
    of_means,
)
from ssanova.outcomes.predictors.distributions import Distributional
from ssanova.outcomes.predictors.goodness import goodness, leverages, predictors


def _squares(family: Distributional, y: Array, eta: Array, weight: Array) -> Array:
    return family.zscore(y, eta, weight) ** 2


@measure_goodness.register
def _goodness(
    family: Distributional, source: Source, posterior: Posterior, scale: float
) -> Goodness:
    return goodness(source, posterior, partial(_squares, family))


def _residuals(table: Table, family: Distributional, posterior: Posterior, kind: str) -> Array:
    eta = posterior.predictors(table)
    if kind == "response":
        return table.y - family.link.mean(eta[0])
    return family.zscore(table.y, eta, contiguous(table.weight))


@residuals_of.register
def _by_row(family: Distributional, source: Source, posterior: Posterior, kind: str) -> pd.Series:
    """With no one dispersion to leave in them, the standardised residuals are z-scores."""
    function = partial(_residuals, family=family, posterior=posterior, kind=kind)
    return source.per_row(function, f"resid_{kind}", posterior.block_rows)


@forecasts_of.register
def _forecasts(
    family: Distributional, fitted: OneFit, source: MemorySource, time: Any
) -> Forecasts:
    eta = predictors(fitted.posterior, table := estimable_rows(fitted, source, time))
    logs = family.log_density(table.y, eta, contiguous(table.weight))
    return of_means(
        fitted, table, family.mean(eta), Loss(-np.sum(table.freq * logs), table.freq.sum())
    )


@diagnose.register
def _diagnose(family: Distributional, fitted: OneFit, source: Source) -> Diagnostics:
    eta = predictors(fitted.posterior, table := source.overview)
    bins = by_decile(of_means(fitted, table, mean := family.mean(eta)))
    scores = family.zscore(table.y, eta, contiguous(table.weight))
    return Diagnostics(mean, scores, "z-score", leverages(fitted, table), bins)
