"""Noticing a fast oscillation that a small first basis cannot see, and so would never grow for."""

from dataclasses import replace

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.design.design import as_block
from ssanova.design.latent import rows_depend
from ssanova.fitting.state import FitState

_CLEAR = 6.0  # standard deviations of a chi-square: far, since a false alarm costs a second search
_BINS = (24, 48, 96, 192, 384)  # doubling, from about the waves that a first basis can see
_LARGEST_SQUARE = 9  # three standard deviations, so that one wild row cannot pass for a pattern
_ROWS_A_BIN = 3  # with fewer, a bin's total is far from normal
_LEADING = 8  # the feature from which the decay of strength is continued; a first basis has it


def _pattern(codes: Array, total: Array, variance: Array, most: float) -> int:
    """Return the fewest bins of x in which the residuals have a clearly large chi-square, or 0."""
    total, variance = np.bincount(codes, total), np.bincount(codes, variance)
    for bins in _BINS:
        if bins <= min(len(total), most):
            edges = np.arange(bins) * len(total) // bins
            squares = np.add.reduceat(total, edges) ** 2 / (np.add.reduceat(variance, edges) + TINY)
            if np.minimum(squares, _LARGEST_SQUARE).sum() > bins + _CLEAR * np.sqrt(2 * bins):
                return bins
    return 0


def rougher_start(state: FitState) -> Array | None:
    """Return rho that is small enough to fit any pattern in main effects' residuals, or None."""
    basis, fit, source = state.basis, state.fit, state.task.source
    design = basis.design
    candidates = {
        j: design.inputs[subspace.keys[0]][0]
        for j, subspace in enumerate(basis.subspaces)
        if len(subspace.keys) == 1
        and fit.problem.chosen[j]
        and design.marginals[subspace.keys[0]].is_curve
        and not basis.structure.recipes[subspace.keys[0]].smooth.k
    }
    if not candidates:
        return None
    # The pattern is sought in what any groups leave, and those are never sampled.
    rows = source.overview if rows_depend(fit.family) else source.sample
    sample, is_whole = rows.single_trials(), len(rows) == source.info.totals.rows
    eta = state.eta(rows, fit.beta, rounded=True, latent=True)
    eta = replace(rows, offset=eta).single_trials().offset
    by_row = fit.family.on_sample(as_block(None, sample), eta)
    count = sample.freq if is_whole else np.ones(len(sample))
    weight = count * sample.weight
    total, variance = weight * by_row.score, weight * by_row.weight
    dispersion = max(
        total @ by_row.standardised / count.sum(), 0.0 if fit.family.has_scale else 1.0
    )
    # Bins need a few rows each, and a few events.
    most = min(count.sum() / _ROWS_A_BIN, np.inf if fit.family.has_scale else variance.sum())
    variance = dispersion * variance
    if state.options.is_default and state.options.variance.is_empirical:
        variance = np.maximum(variance, total**2)  # the family's variance is not trusted
    rho = fit.rho.copy()
    for j, name in candidates.items():
        if bins := _pattern(sample.ties(name)[1], total, variance, most):
            # Continue the strengths' decay to the feature with a half wave in two bins.
            order = basis.structure.recipes[basis.subspaces[j].keys[0]].order
            strongest = np.sort(fit.sums.gram.diagonal()[fit.problem.subspace_of == j])[::-1][
                :_LEADING
            ]
            strength = strongest[-1] * (2 * len(strongest) / bins) ** (2 * order)
            rho[j] = min(rho[j], np.log(strength + TINY))
    return rho if (rho < fit.rho).any() else None
