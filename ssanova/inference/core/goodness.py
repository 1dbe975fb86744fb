"""Deviance, likelihood and residuals, with statsmodels' definitions unless a family says not."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.inference.core.posterior import Posterior
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.seams import seam
from ssanova.smoothing.descent import shortened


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
        highest = 1 - 1e-16 if family.proportions else np.inf
        if posterior.averaged:
            eta = family.link(np.minimum(posterior.mean(table), highest))
        else:
            eta = posterior.eta(table)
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
    elif family.quasi:
        likelihood = np.full(len(table), np.nan)
    else:
        likelihood = family.log_likelihood(table.y, by_row, table.weight, scale)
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

    def at(eta: float, step: float = 0.0, share: float = 1.0) -> Array:
        eta += share * step
        return np.append(source.sum(partial(_constant_sums, family=family, eta=eta)), eta)

    with np.errstate(all="ignore"):
        level = float(family.link(np.array(totals.outcome / totals.weight)))
        trial: Array | None = at(level - totals.offset / totals.weight)
        while trial is not None:
            deviance, score, information, eta = trial
            if not score**2 / information > 1e-13 * deviance:  # what is left to gain is rounding
                break
            trial = shortened(partial(at, eta, score / information), lambda sums: sums[0], deviance)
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
    null = _null_deviance(source, family)
    return Goodness(max(float(deviance), 0.0), null, float(pearson), float(llf))
