"""Deviance, likelihood and residuals, with statsmodels' definitions unless a family says not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Record
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.seams import seam


@dataclass(frozen=True)
class Goodness:
    deviance: float
    null_deviance: float
    pearson: float
    llf: float
    concordance: float = np.nan
    person_time: float = np.nan


def _by_rows(family: Likelihood) -> Likelihood:
    """Return the family that measures a row of several trials against its own proportion."""
    return replace(family, quasi=True)


def fitted_rows(table: Table, posterior: Posterior) -> RowDerivatives:
    family = posterior.family
    with np.errstate(all="ignore"):
        eta = (
            family.link(
                np.minimum(posterior.mean(table), 1 - 1e-16 if family.proportions else np.inf)
            )
            if posterior.averaged
            else posterior.eta(table)
        )
    return _by_rows(family).derivatives(table.y, eta)


def residuals(table: Table, posterior: Posterior, kind: str) -> Array:
    by_row = fitted_rows(table, posterior)
    difference = table.y - by_row.mean
    if kind == "response":
        return difference
    squared = 2 * by_row.loss if kind == "deviance" else by_row.score * by_row.standardised
    return np.sign(difference) * np.sqrt(table.weight * np.maximum(squared, 0))


@seam
def residuals_of(family: Likelihood, source: Source, posterior: Posterior, kind: str) -> pd.Series:
    """Return the "response", "pearson" or "deviance" residual of each of the user's rows."""
    function = partial(residuals, posterior=posterior, kind=kind)
    return source.per_row(function, f"resid_{kind}", posterior.block_rows)


def _sums(table: Table, posterior: Posterior, scale: float) -> Array:
    by_row = fitted_rows(table, posterior)
    weight = table.freq * table.weight
    family = posterior.family
    if family.quadratic:
        likelihood = np.log(table.weight)  # the rest needs the deviance
    else:
        likelihood = (
            np.full(len(table), np.nan)
            if family.quasi
            else family.log_likelihood(table.y, by_row, table.weight, scale)
        )
    with np.errstate(over="ignore"):  # a separated fit can leave a row with no variance
        pearson = weight @ (by_row.score * by_row.standardised)
    return np.array([2 * weight @ by_row.loss, pearson, table.freq @ likelihood])


def _constant_sums(table: Table, family: Likelihood, eta: float) -> Array:
    by_row = _by_rows(family).derivatives(table.y, eta + table.offset)
    weight = table.freq * table.weight
    return np.array([2 * weight @ by_row.loss, weight @ by_row.score, weight @ by_row.weight])


def _null_deviance(source: Source, family: Likelihood) -> float:
    """Fit a constant beside the offset; NaN if none is valid."""
    totals = source.info.totals
    with np.errstate(all="ignore"):
        eta = (
            float(family.link(np.array(totals.outcome / totals.weight)))
            - totals.offset / totals.weight
        )
        deviance, score, information = source.sum(partial(_constant_sums, family=family, eta=eta))
        step = score / information
        for _ in range(100):
            if not abs(step * score) > 1e-13 * deviance:
                break
            trial = source.sum(partial(_constant_sums, family=family, eta=eta + step))
            if trial[0] <= deviance:
                eta, (deviance, score, information) = eta + step, trial
                step = 2 * score / information
            step /= 2
    return float(deviance)


@seam
def measure_goodness(
    family: Likelihood, source: Source, posterior: Posterior, scale: float
) -> Goodness:
    deviance, pearson, llf = source.sum(
        partial(_sums, posterior=posterior, scale=scale), posterior.block_rows
    )
    if family.quadratic:
        nobs = source.info.totals.nobs
        llf = (llf - nobs * (np.log(2 * np.pi * max(deviance, 1e-300) / nobs) + 1)) / 2
    return Goodness(
        max(float(deviance), 0.0),
        _null_deviance(source, family),
        float(pearson),
        float(llf),
    )


def information_criteria(
    found: Goodness, record: Record, family: Likelihood
) -> tuple[float, float]:
    """Return AIC and BIC."""
    size, totals = sum(record.edf.values()) + family.estimate_shape, record.info.totals
    count = family.sample_size(totals.nobs, totals.outcome)
    return 2 * size - 2 * found.llf, float(size * np.log(count) - 2 * found.llf)
