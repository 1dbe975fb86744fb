"""Noticing a fast oscillation that a small first basis cannot see, and so would never grow for."""

from __future__ import annotations

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.basis import Basis
from ssanova.kernels.spline import Spline
from ssanova.solver.problem import Fit

_CLEAR = 5.0


def _pattern(x: Array, residual: Array, count: Array) -> tuple[float, int]:
    """Return the largest standardised chi-square of residuals binned by x, and its number of bins."""
    order = np.argsort(x)
    x, total, squares = x[order], (count * residual)[order], (count * residual**2)[order]
    starts = np.concatenate([[0], np.flatnonzero(x[1:] != x[:-1]) + 1])
    best = (0.0, 0)
    for bins in (24, 72, 216, 648):
        if bins <= min(len(starts), count.sum() / 3):
            edges = starts[np.arange(bins) * len(starts) // bins]
            statistic = np.add.reduceat(total, edges) ** 2 / (
                np.add.reduceat(squares, edges) + 1e-300
            )
            best = max(best, (float((statistic.sum() - bins) / np.sqrt(2 * bins)), bins))
    return best


def rippling(basis: Basis, fit: Fit, sample: Table, is_whole: bool) -> dict[int, int]:
    """Return the main effects whose residuals show a clear pattern, each with a rank that would fit it."""
    design = basis.design
    candidates = {
        j: design.inputs[subspace.keys[0]][0]
        for j, subspace in enumerate(basis.subspaces)
        if len(subspace.keys) == 1
        and fit.problem.free[j]
        and isinstance(design.marginals[subspace.keys[0]], Spline)
        and not basis.structure.recipes[subspace.keys[0]].smooth.k
    }
    if not candidates:
        return {}
    eta = design.matrix(sample).predict(fit.beta) + sample.offset
    residual = sample.weight * fit.family.local(sample.y, eta).score
    count = np.asarray(sample.freq) if is_whole else np.ones(len(sample))
    found = {j: _pattern(sample.values[name], residual, count) for j, name in candidates.items()}
    return {j: bins // 2 for j, (size, bins) in found.items() if size > _CLEAR}
