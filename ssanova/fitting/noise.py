"""The noise that the smoothing follows: the dispersion, or what a robust covariance implies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import MemorySource, map_blocks
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.design.rows import HeldEta
from ssanova.fitting.state import FitState
from ssanova.variances.scores import scores_of


class Meat(NamedTuple):
    """A covariance of the score, and whether it was summed over the X of the fit's own sums."""

    matrix: Array
    matches: bool


def left_out_meat(state: FitState, edf: float, exact: bool = True) -> Meat:
    """Return the jackknife's. X may be binned; so may the residuals, unless they are `exact`."""
    fit, source, x = state.fit, state.task.source, None
    build = HeldEta(state.basis.design, state.beta)
    if isinstance(source, MemorySource):
        x = state.layout.at_hand(state.task, table := source.overview, rounded=True)
        if exact and not state.layout.is_exact:
            rows = PiecewiseDesign(build.design)
            parts = map_blocks(
                table, lambda it: rows.matrix(it).predict(build.beta), rows.block_rows
            )
            build = replace(build, exact=np.concatenate(list(parts)))
    scores = scores_of(fit.family, source, build, x)
    matrix = state.options.variance.meat(source, scores, edf, fit.factor)
    return Meat(matrix, state.layout.is_exact or scores.x is not None)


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
        for middle in (left_out_meat(state, 0, exact=False).matrix, fit.sums.gram)
    )
    totals = state.task.source.info.totals
    # Events can be fitted perfectly, and the noise would then fall with their residuals for ever.
    is_binary = fit.family.events and not totals.not_binary
    least = state.task.control.least_design_effect * totals.weight / totals.observations
    return np.maximum(found / nominal, least * is_binary)
