"""A start for the simplex from a Latin hypercube: Lin et al. (2000), sections 5.4 and 6.3."""

import numpy as np

from ssanova.arrays import Array
from ssanova.smoothing.direct import DECADE, Trials

_DECADES = (-2, 3)  # about REML's lambdas: a box wide enough to hold a criterion's minimum
_CANDIDATES = 2000  # points at which the quadratic is tried; they need no fit, so cost little


def hypercube_start(trials: Trials, size: int, seed: int) -> Array:
    """Return the best of the points, and of the minimum of a quadratic fitted through them."""
    from scipy.stats import qmc

    ends = (trials.start + DECADE * decades for decades in _DECADES)
    low, high = (np.clip(end, trials.lower, trials.upper) for end in ends)
    cube = qmc.LatinHypercube(len(low), seed=np.random.default_rng(seed))
    first, second = np.triu_indices(len(low))

    def quadratic(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])

    points = cube.random(size)
    values = np.array([trials.value(low + (high - low) * point) for point in points])
    valid = np.isfinite(values)
    weights = np.linalg.lstsq(quadratic(points[valid]), values[valid], rcond=None)[0]
    candidates = cube.random(_CANDIDATES)
    trials.value(low + (high - low) * candidates[np.argmin(quadratic(candidates) @ weights)])
    return trials.best.rho[trials.best.problem.chosen]
