"""The upper tail of a weighted sum of chi-squares."""

from __future__ import annotations

import numpy as np

from ssanova.arrays import Array

_STEP = 0.12
_RAY = np.exp(np.arange(-20, 40, _STEP) + 1.15j)


def weighted_tail(statistic: float, weights: Array, df: float | None = None) -> float:
    """Return ``P(sum_k weights_k chi2_1 > statistic * D)``, where D is 1, or ``chi2_df / df``.

    The moment generating function is inverted along a ray from its saddlepoint, where nothing
    cancels, so the relative error is tiny however small the probability.
    """
    from scipy.optimize import brentq

    top = weights.max(initial=0)
    if not top > 0 or np.isnan(statistic):
        return np.nan
    statistic, weights = statistic / top, weights[weights > 1e-10 * top] / top
    if statistic < 1e-12 or statistic > 1e12:
        return float(statistic < 1)
    counts, target, lowest = np.ones(len(weights)), statistic, -len(weights) / statistic
    if df is not None:
        counts, weights = np.append(counts, df), np.append(weights, -statistic / df)
        target, lowest = 0.0, -df / (2 * statistic) * (1 - 1e-14)

    def slope(t: float) -> float:
        return float(counts @ (weights / (1 - 2 * t * weights))) - target

    t = brentq(slope, lowest, 0.5 * (1 - 1e-15), xtol=1e-15, maxiter=300)
    width = 1 / np.sqrt(2 * counts @ (weights / (1 - 2 * t * weights)) ** 2)
    if abs(t) < 0.3 * width:
        t = min(0.3 * width, 0.25)  # clear of the pole at zero
    s = t + width * _RAY
    exponent = -np.log(1 - 2 * s[:, None] * weights) @ counts / 2 - s * target
    with np.errstate(under="ignore"):
        integral = _STEP / np.pi * np.sum(np.exp(exponent) * width * _RAY / s).imag
    return float(np.clip(integral + (t < 0), 0.0, 1.0))
