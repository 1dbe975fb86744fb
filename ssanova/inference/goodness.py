"""Deviance, likelihood and residuals, with statsmodels' definitions.

One differs: the likelihood of a proportion with `var_weights` has its binomial coefficient, as in R
and as for ``cbind``, where statsmodels leaves it out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.families.family import Family, Local, saturated_binomial
from ssanova.families.specification import CLASS_NAMES
from ssanova.inference.posterior import Posterior


@dataclass(frozen=True)
class Goodness:
    deviance: float
    null_deviance: float
    pearson: float
    llf: float


def _by_rows(family: Family) -> Family:
    """Return the family that measures a row of several trials against its own proportion."""
    return replace(family, quasi=True)


def fitted_rows(table: Table, posterior: Posterior) -> Local:
    family = posterior.family
    with np.errstate(all="ignore"):
        eta = (
            family.link(np.minimum(posterior.mean(table), _top(family)))
            if posterior.averaged
            else posterior.eta(table)
        )
    return _by_rows(family).local(table.y, eta)


def _top(family: Family) -> float:
    return 1 - 1e-16 if family.distribution == "binomial" else np.inf


def residuals(table: Table, posterior: Posterior, kind: str) -> Array:
    local = fitted_rows(table, posterior)
    difference = table.y - local.mean
    if kind == "response":
        return difference
    squared = 2 * local.loss if kind == "deviance" else local.score * local.standardised
    return np.sign(difference) * np.sqrt(table.weight * np.maximum(squared, 0))


def log_likelihoods(table: Table, local: Local, family: Family, scale: float) -> Array:
    """Return each row's log likelihood."""
    y, weight = table.y, table.weight
    if family.distribution == "binomial":
        events = y * weight
        ways = (
            special.gammaln(weight + 1)
            - special.gammaln(events + 1)
            - special.gammaln(weight - events + 1)
        )
        return ways + weight * (saturated_binomial(y) - local.loss)
    from statsmodels.genmod import families

    options: dict[str, Any] = {
        "negative_binomial": {"alpha": family.shape},
        "tweedie": {"var_power": family.shape},
    }
    theirs = getattr(families, CLASS_NAMES[family.distribution])(
        **options.get(family.distribution, {})
    )
    with np.errstate(all="ignore"):
        return theirs.loglike_obs(
            y, local.mean, weight, scale if family.has_scale and not family.quasi else 1.0
        )


def _sums(table: Table, posterior: Posterior, scale: float) -> Array:
    local = fitted_rows(table, posterior)
    weight = table.freq * table.weight
    family = posterior.family
    if family.linear:
        likelihood = np.log(table.weight)  # the rest needs the deviance
    else:
        likelihood = (
            np.full(len(table), np.nan)
            if family.quasi
            else log_likelihoods(table, local, family, scale)
        )
    return np.array(
        [
            2 * weight @ local.loss,
            weight @ (local.score * local.standardised),
            table.freq @ likelihood,
        ]
    )


def _constant_sums(table: Table, family: Family, eta: float) -> Array:
    local, weight = _by_rows(family).local(table.y, eta + table.offset), table.freq * table.weight
    return np.array([2 * weight @ local.loss, weight @ local.score, weight @ local.weight])


def _null_deviance(source: Source, family: Family) -> float:
    """Fit a constant beside the offset; NaN if none is valid."""
    tally = source.census.tally
    with np.errstate(all="ignore"):
        eta = (
            float(family.link(np.array(tally.outcome / tally.weight))) - tally.offset / tally.weight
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


def measure_goodness(source: Source, posterior: Posterior, scale: float) -> Goodness:
    deviance, pearson, llf = source.sum(
        partial(_sums, posterior=posterior, scale=scale), posterior.block_rows
    )
    if posterior.family.linear:
        nobs = source.census.tally.nobs
        llf = (llf - nobs * (np.log(2 * np.pi * max(deviance, 1e-300) / nobs) + 1)) / 2
    return Goodness(
        max(float(deviance), 0.0),
        _null_deviance(source, posterior.family),
        float(pearson),
        float(llf),
    )
