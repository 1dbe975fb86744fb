"""Degrees of freedom: which a fit has for each purpose, and the distributions that use them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.errors import check_positive
from ssanova.inference.core.record import Record
from ssanova.likelihoods.likelihood import Likelihood

_NORMAL_DF = 1e7  # Student's t is the normal to six digits; an infinity would not average
LEAST_SHARE = 1e-4  # of a variance between imputations, as in mice, to keep the df finite
Df = Array | float | None  # of each estimate, or of all; None stands for the normal


class Degrees(NamedTuple):
    """A fit's degrees of freedom. Random effects and pools then give each estimate its own."""

    residual: float
    complete: float  # what is left of the likelihood's sample size, for Barnard and Rubin's rule
    units: float | None  # of a covariance from few clusters
    intervals: float | None
    joint: float | None  # for Hotelling's correction, if tests allow for few clusters
    dispersion: float | None  # for a new observation
    score: float | None  # of the denominator of a score test

    @classmethod
    def of(cls, record: Record, family: Likelihood) -> Degrees:
        options, totals, edf = record.options, record.info.totals, sum(record.edf.values())
        variance = options.variance
        residual = variance.observations(record.info) - edf
        units = variance.df(record.info, record.groups)
        # cov_type="cluster" keeps statsmodels' normal, unless the default has left out clusters.
        allows = options.leaves_out_clusters or not variance.is_chosen
        intervals = (units or residual) if options.use_t or allows else None
        dispersion = residual if options.scale is None else None
        is_estimated = family.has_scale and dispersion is not None and not variance.is_empirical
        complete = max(family.sample_size(totals.nobs, totals.outcome) - edf, 1)
        joint = intervals if allows else None
        score = max(residual, 1e-3) if is_estimated else intervals
        return cls(residual, complete, units, intervals, joint, dispersion, score)


def satterthwaite(instability: Array, deviations: Array, other: Array | float = 0.0) -> Array:
    """Return 2 over the relative variance of each variance, of which an `other` part is exact."""
    changes = np.array(
        [np.einsum("ij,ij->j", change @ deviations, deviations) for change in instability]
    )
    variance = np.einsum("ij,ij->j", deviations, deviations) + other
    return np.clip(2 / (np.square(changes / (variance + TINY)).sum(axis=0) + TINY), 1, _NORMAL_DF)


def barnard_rubin(share: Array, count: int, complete: Array | float) -> tuple[Array, Array]:
    """Return the degrees of freedom and the fraction of missing information.

    `share` is the part of the variance that is between imputations.
    """
    least = np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE)
    observed = (complete + 1) / (complete + 3) * complete * (1 - least)
    df = 1 / (least**2 / (count - 1) + 1 / observed)
    return df, share + (1 - share) * 2 / (df + 3)


def critical_value(alpha: float, df: Df) -> Array:
    check_positive("alpha", alpha, 1)
    return -special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2)


def hotelling(size: int, cluster_df: float | None) -> float:
    """Return the factor on F and on its denominator's df, if the covariance is from clusters.

    Inverting a noisy covariance inflates the statistic (Korn and Graubard 1990). The factor is NaN
    if the clusters are too few to estimate a covariance of this size.
    """
    if cluster_df is None:
        return 1.0
    return (cluster_df - size + 1) / cluster_df if size <= cluster_df else np.nan


def tail(statistic: float, rank: int, df: float | None, factor: float = 1.0) -> float:
    """Return the p-value of a chi-square statistic: by F, if its covariance has a `df`."""
    if not rank:
        return np.nan
    if df is None:
        return float(special.chdtrc(rank, statistic))
    return float(special.fdtrc(rank, factor * df, factor * statistic / rank))
