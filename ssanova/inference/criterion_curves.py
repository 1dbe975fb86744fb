"""The criterion along each smoothing parameter, with the others held."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.errors import SSANOVAError
from ssanova.fitting.problems import pose
from ssanova.fitting.rows import rows_of
from ssanova.fitting.selection import Selection
from ssanova.inference.fitted import Fitted
from ssanova.solver.algebra import BreakdownError
from ssanova.solver.problem import VANISHED, Fit, settle

_DECADE = np.log(10)


@dataclass(frozen=True, eq=False)
class CriterionCurve:
    """Scores at values of log10 lambda; `chosen` is the position of the fit's own."""

    name: str
    log_lambda: Array
    scores: Array
    chosen: int


def criterion_curves(fitted: Fitted, source: Source) -> list[CriterionCurve]:
    design, record, posterior = fitted.design, fitted.record, fitted.posterior
    if not design.penalised:
        raise SSANOVAError(
            "The model has no smooth terms, so it has no criterion to plot. Add s() to one."
        )
    problem = pose(source, design, rows_of(source, design), np.full(len(record.rho), np.nan))
    fit = settle(Fit.at(problem, posterior.family, posterior.beta, record.rho))
    selection = Selection(record.options, source, record.criterion_scale)
    objective, saturated = selection.objective(design, fit), selection.saturated()
    # Gu's algorithm minimises the criterion with the weights held at their final values.
    refit = record.options.optimizer != "iteration"
    lower, upper = problem.bounds(fit.sums.gram)
    curves = []
    for j, product in enumerate(design.penalised):
        own, flat = record.rho[j], upper[j] - np.log(VANISHED)
        low = max(min(own, flat - _DECADE) - 2.5 * _DECADE, min(lower[j], own))
        high = max(own, min(own + 4 * _DECADE, flat + 2 * _DECADE))
        values = np.union1d(np.linspace(low, high, 29), [own])
        scores, trial = np.full(len(values), np.nan), fit
        for position in reversed(range(len(values))):
            try:
                trial = replace(
                    trial, rho=np.where(np.arange(len(lower)) == j, values[position], record.rho)
                )
                trial = settle(trial, 1e-5) if refit else trial
                scores[position] = objective.score(trial, saturated)
            except BreakdownError:
                break
        log_lambda = (values - np.log(record.census.tally.nobs)) / _DECADE
        curves.append(
            CriterionCurve(product.name, log_lambda, scores, int(np.searchsorted(values, own)))
        )
    return curves
