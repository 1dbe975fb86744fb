"""The distribution of a new observation."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError
from ssanova.families.family import Family
from ssanova.inference.band import critical_value
from ssanova.inference.posterior import normal_quadrature


def outcome_distribution(family: Family, mean: Array, scale: float, weight: Any = 1.0) -> Any:
    """Return SciPy's distribution of the outcome, or of a count's total; None if it has none."""
    from scipy import stats

    if family.quasi or family.distribution == "tweedie":
        return None
    dispersion = scale / weight
    match family.distribution:
        case "gaussian":
            return stats.norm(mean, np.sqrt(dispersion))
        case "gamma":
            return stats.gamma(1 / dispersion, scale=mean * dispersion)
        case "inverse_gaussian":
            return stats.invgauss(mean * dispersion, scale=1 / dispersion)
        case "binomial":
            return stats.binom(np.maximum(np.round(weight), 1), mean)
        case "poisson":
            return stats.poisson(mean * weight)
    return stats.nbinom(weight / family.shape, 1 / (1 + family.shape * mean))


def observation_interval(
    eta: Array, se: Array, alpha: float, *, family: Family, scale: float, df: float | None
) -> Array:
    """Return quantiles of a new observation of unit weight, averaged over the posterior of eta."""
    if family.linear:
        return eta[:, None] + critical_value(alpha, df) * np.sqrt(se**2 + scale)[:, None] * [-1, 1]
    nodes, weights = normal_quadrature(60)
    known = np.isfinite(eta + se)
    mean = family.link.mean(eta[known] + nodes[:, None] * se[known])
    if family.distribution != "gaussian":
        mean = np.clip(np.nan_to_num(mean, nan=1e-12), 1e-12, 1e12)
    distribution = outcome_distribution(family, mean, scale)
    if distribution is None or family.distribution == "binomial":
        raise SSANOVAError(
            f"The {family.name} family gives no interval for a new observation. Use the interval "
            "for the mean, without obs=True."
        )
    discrete = family.distribution in ("poisson", "negative_binomial")
    result = np.full((len(eta), 2), np.nan)
    for side, share in enumerate((alpha / 2, 1 - alpha / 2)):
        ends = distribution.ppf(share)
        low, high = ends.min(axis=0) - discrete, ends.max(axis=0)
        for _ in range(70):
            middle = np.ceil((low + high) / 2) if discrete else (low + high) / 2
            enough = weights @ distribution.cdf(middle) >= share
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            if np.all(high - low <= (1 if discrete else 1e-9 * np.abs(high))):
                break
        result[known, side] = high
    return result
