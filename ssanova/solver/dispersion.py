"""Estimating the negative binomial's alpha beside the fit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ssanova.arrays import Array
from ssanova.families.family import Family
from ssanova.solver.problem import Fit
from ssanova.solver.sums import Block

_LOG_BOUNDS = (np.log(1e-8), np.log(1e4))
_SPACING = 1e-3


def _digamma_gap(y: Array, size: float) -> Array:
    """Return ``digamma(y + size) - digamma(size) - log(1 + y / size)`` without cancelling."""
    if size < 1e3:
        return special.digamma(y + size) - special.digamma(size) - np.log1p(y / size)
    ratio = y / (size * (y + size))
    return ratio / 2 + ratio * (1 / size + 1 / (y + size)) / 12


def _slopes(block: Block, family: Family, beta: Array, log_shape: float, share: float) -> Array:
    """Return the log likelihood's slope in log alpha, just below and just above `log_shape`."""
    y, mu = block.y, family.link.mean(block.x.predict(beta) + block.offset)
    slopes = []
    for size in np.exp(-log_shape + np.array([_SPACING, -_SPACING])):
        excess = (y - mu) / (size + mu)
        slope = -size * (_digamma_gap(y, size) + np.log1p(excess) - excess)
        # The restricted likelihood's allowance for the degrees of freedom that smoothing spends.
        slopes.append(block.count @ (block.precision * slope + share * mu / (size + mu) / 2))
    return np.array(slopes)


def with_best_shape(fit: Fit) -> tuple[Fit, float]:
    """Return the fit at the best alpha for its means, and how far alpha moved in SEs."""
    problem = fit.problem
    share = float(fit.edf[problem.groups >= 0].sum()) / problem.count
    start = current = float(np.log(fit.family.shape))
    longest, last, curvature = 2.0, 0.0, 0.0
    for _ in range(40):
        below, above = problem.rows.sum(
            partial(_slopes, family=fit.family, beta=fit.beta, log_shape=current, share=share)
        )
        slope, curvature = (below + above) / 2, (below - above) / (2 * _SPACING)
        step = slope / curvature if curvature > 0 else np.copysign(longest, slope)
        if step * last < 0:
            longest /= 2
        last = float(np.clip(current + np.clip(step, -longest, longest), *_LOG_BOUNDS)) - current
        current += last
        if abs(last) < 1e-4:
            break
    family = replace(fit.family, shape=float(np.exp(current)))
    moved = abs(current - start) * float(np.sqrt(abs(curvature)))
    if abs(current - start) < 1e-10:
        return fit, 0.0
    return Fit.at(problem, family, fit.beta, fit.rho), moved
