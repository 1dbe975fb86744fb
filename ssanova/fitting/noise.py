"""The noise that the smoothing follows: the dispersion, or what a robust covariance implies."""

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import MemorySource
from ssanova.design.rows import HeldEta
from ssanova.fitting.state import FitState
from ssanova.variances.scores import scores_of


def left_out_meat(state: FitState, edf: float, binned: bool = False) -> Array:
    """Return the jackknife's covariance of the score; over the `binned` X, if that will do."""
    fit, source, x = state.fit, state.task.source, None
    if isinstance(source, MemorySource):
        x = state.layout.at_hand(state.task, source.overview, binned)
    scores = scores_of(fit.family, source, HeldEta(state.basis.design, state.beta), x)
    return state.options.variance.meat(source, scores, edf, fit.factor)


def dispersions(state: FitState) -> Array:
    """Return the noise in each subspace: the dispersion, times any design effect.

    That is the empirical over the nominal variance of the directions that are half smoothed away,
    which are those that lambda depends on.
    """
    fit = state.fit
    if not state.options.variance.is_empirical:
        return np.full(len(fit.rho), state.scale or fit.scale)
    inverse, members = fit.factor.inverse, fit.problem.members
    found, nominal = (
        np.einsum("ij,ij->i", inverse @ middle, inverse) @ members + TINY
        # HC1's factor is for the intervals alone, so that it gives the estimates of HC0.
        for middle in (left_out_meat(state, 0, binned=True), fit.sums.gram)
    )
    totals = state.task.source.info.totals
    # Events can be fitted perfectly, and the noise would then fall with their residuals for ever.
    is_binary = fit.family.events and not totals.not_binary
    least = state.task.control.least_design_effect * totals.weight / totals.observations
    return np.maximum(found / nominal, least * is_binary)
