"""The upper tail of a weighted sum of chi-squares."""

from __future__ import annotations

import numpy as np
from scipy import special

from ssanova.arrays import Array


def weighted_tail(statistic: float, weights: Array, df: float | None = None) -> float:
    """Return ``P(sum_k weights_k chi2_1 > statistic * D)``, where D is 1, or ``chi2_df / df``.

    Exact for equal weights; otherwise by the saddlepoint approximation (Kuonen 1999), whose
    relative error is a few per cent however small the probability.
    """
    from scipy.optimize import brentq

    top = weights.max(initial=0)
    if not top > 0 or np.isnan(statistic):
        return np.nan
    statistic, weights = statistic / top, weights[weights > 1e-10 * top] / top
    count = len(weights)
    if statistic < 1e-12 or statistic > 1e12:
        return float(statistic < 1)
    if weights.min() > 1 - 1e-9:
        return float(
            special.chdtrc(count, statistic)
            if df is None
            else special.fdtrc(count, df, statistic / count)
        )
    counts, target, lowest = np.ones(count), statistic, -count / statistic
    if df is not None:
        counts, weights = np.append(counts, df), np.append(weights, -statistic / df)
        target, lowest = 0.0, -df / (2 * statistic) * (1 - 1e-14)

    def slope(t: float) -> float:
        return float(counts @ (weights / (1 - 2 * t * weights))) - target

    t = brentq(slope, lowest, 0.5 * (1 - 1e-15), xtol=1e-14, maxiter=300)
    terms = weights / (1 - 2 * t * weights)
    variance = 2 * counts @ terms**2
    if abs(t) * np.sqrt(variance) < 1e-4:
        return float(special.ndtr(-8 * counts @ terms**3 / variance**1.5 / 6))
    root = np.sign(t) * np.sqrt(2 * t * target + counts @ np.log1p(-2 * t * weights))
    return float(special.ndtr(-root - np.log(t * np.sqrt(variance) / root) / root))
