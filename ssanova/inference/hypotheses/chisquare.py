"""The upper tail of a weighted sum of chi-squares."""

import numpy as np

from ssanova.arrays import Array

# The trapezoid rule, in the log of the distance along the ray. Its error falls exponentially as the
# step shrinks, and the far end is for the slowest tail, that of one chi-square.
_STEP = 0.12
_NODES = np.arange(-7, 41, _STEP)
# Distances along the ray fall double-exponentially at its near end, where the integrand is flat.
_RAY = np.exp(_NODES - np.exp(-_NODES - 4) + 1.15j)
_SLOPES = _RAY * (1 + np.exp(-_NODES - 4))
_STRETCH = 85  # nodes that are summed before asking whether to stop: most tails need only these
_NEGLIGIBLE = 1e-12  # the share of the sum below which a term ends it, far beyond a printed p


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
    total = 0.0
    for start in range(0, len(_RAY), _STRETCH):
        s = t + width * _RAY[start : start + _STRETCH]
        # The real and imaginary parts of a logarithm cost a third of what NumPy's complex one does.
        real, imaginary = 1 - 2 * s.real[:, None] * weights, -2 * s.imag[:, None] * weights
        logs = np.log(real**2 + imaginary**2) @ counts / 2 + 1j * (
            np.arctan2(imaginary, real) @ counts
        )
        with np.errstate(under="ignore"):
            terms = np.exp(-logs / 2 - s * target) * width * _SLOPES[start : start + _STRETCH] / s
        total += terms.sum().imag
        if abs(terms[-1]) <= _NEGLIGIBLE * abs(total):
            break
    return float(np.clip(_STEP / np.pi * total + (t < 0), 0.0, 1.0))
