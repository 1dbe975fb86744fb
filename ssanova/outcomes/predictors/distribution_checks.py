"""How well a modelled distribution agrees with the outcomes, which its z-scores show."""

from functools import partial

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table, contiguous
from ssanova.inference.core.goodness import Goodness, measure_goodness, residuals_of
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.diagnostics.validation import (
    Diagnostics,
    HeldOut,
    calibration,
    check_estimable,
    diagnose,
    judged_predictions,
    measure_held_out,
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


def _calibration(
    family: Distributional, fitted: OneFit, table: Table, eta: Array, bins: int
) -> tuple[Array, pd.DataFrame]:
    mean, repeats = family.mean(eta), fitted.schema.repeats(table)
    return mean, calibration(mean, table.y, table.freq * table.weight, bins, False, repeats)


@measure_held_out.register
def _held_out(
    family: Distributional, fitted: OneFit, source: Source, threshold: float, bins: int
) -> HeldOut:
    check_estimable(fitted, table := source.overview)
    eta = predictors(fitted.posterior, table)
    logs = family.log_density(table.y, eta, contiguous(table.weight))
    found = _calibration(family, fitted, table, eta, bins)[1]
    return judged_predictions(source, -np.average(logs, weights=table.freq), found, threshold)


@diagnose.register
def _diagnose(family: Distributional, fitted: OneFit, source: Source) -> Diagnostics:
    eta = predictors(fitted.posterior, table := source.overview)
    mean, bins = _calibration(family, fitted, table, eta, 10)
    scores = family.zscore(table.y, eta, contiguous(table.weight))
    return Diagnostics(mean, scores, "z-score", leverages(fitted, table), bins)
