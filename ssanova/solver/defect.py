"""Correcting sums over a rounded X by one pass over the exact one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova.solver.problem import Defect, Fit
from ssanova.solver.sums import Block, Rows, block_sums


def variance_error(fit: Fit, exact: Block, rounded: Block) -> float:
    """Estimate, from a weighted sample of rows, the relative error that rounding gives variances.

    It is measured where rounding does most harm: on every unpenalised coefficient, and in each
    subspace on the feature that is half smoothed away.
    """
    problem = fit.problem
    nearness = np.abs(fit.edf - 0.5)[:, None] + 9 * (1 - problem.members)
    probed = np.concatenate([np.flatnonzero(problem.groups < 0), nearness.argmin(axis=0)])
    probes = fit.inverse[probed]
    weight = exact.count * exact.precision * exact.local(fit.family, fit.beta).weight
    # A row's rounding error is independent of its features, so only its square matters.
    errors = (exact.x.predict(probes) - rounded.x.predict(probes)) ** 2 @ weight
    error = float(np.max(errors / fit.inverse.diagonal()[probed]))
    if not fit.family.has_scale:
        return error
    # Where rounding is a large part of the residuals, the correction is not linear in beta.
    blur = (exact.x.predict(fit.beta) - rounded.x.predict(fit.beta)) ** 2 @ weight
    return max(error, 0.1 * blur / max(fit.sums.pearson - blur * (problem.defect is None), 1e-300))


def corrected(fit: Fit, exact: Rows) -> Fit:
    """Return the fit with exact sums at its beta, and a problem that keeps the correction."""
    problem, old = fit.problem, fit.sums
    new = exact.sum(partial(block_sums, family=fit.family, beta=fit.beta, gram=False))
    sums = old._replace(
        loss=new.loss, pearson=new.pearson + problem.noise, spread=new.spread, score=new.score
    )
    plain = old if problem.defect is None else problem.defect.applied(old, fit.beta, -1)
    defect = Defect(
        fit.beta, *(getattr(sums, name) - getattr(plain, name) for name in Defect._fields[1:])
    )
    return replace(fit, problem=problem.changed(defect=defect), sums=sums)
