"""The distribution of a new observation."""

from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError
from ssanova.inference.core.degrees import critical_value
from ssanova.inference.core.posterior import normal_quadrature
from ssanova.likelihoods.likelihood import Likelihood


def outcome_distribution(family: Likelihood, mean: Array, scale: float, weight: Any = 1.0) -> Any:
    """Return SciPy's distribution of the outcome, or of a count's total; None if it has none."""
    from scipy import stats

    return None if family.quasi else family.outcome_distribution(stats, mean, scale, weight)


def observation_interval(
    eta: Array, se: Array, alpha: float, *, family: Likelihood, scale: float, df: float | None
) -> Array:
    """Return quantiles of a new observation of unit weight, averaged over the posterior of eta."""
    if family.quadratic:
        return eta[:, None] + critical_value(alpha, df) * np.sqrt(se**2 + scale)[:, None] * [-1, 1]
    nodes, weights = normal_quadrature(60)
    known = np.isfinite(eta + se)
    mean = family.link.mean(eta[known] + nodes[:, None] * se[known])
    if np.isnan(family.valid_mean(np.array(-1.0))):
        mean = np.clip(np.nan_to_num(mean, nan=1e-12), 1e-12, 1e12)
    distribution = outcome_distribution(family, mean, scale)
    if distribution is None or family.proportions:
        raise SSANOVAError(
            f"The {family.name} family gives no interval for a new observation. Use the interval "
            "for the mean, without obs=True."
        )
    discrete = family.discrete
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
