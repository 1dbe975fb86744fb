"""The criterion along each smoothing parameter, with the others held."""

from dataclasses import dataclass, replace

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.data.source import Source
from ssanova.errors import SSANOVAError
from ssanova.fitting.methods import known_scale, make_objective, saturated_loss
from ssanova.fitting.task import Task
from ssanova.inference.core.interface import OneFit
from ssanova.inference.groups.effects import with_groups
from ssanova.linalg.cholesky import BreakdownError
from ssanova.smoothing.direct import DECADE
from ssanova.smoothing.pirls import pirls
from ssanova.smoothing.problem import VANISHED, Fit


@dataclass(frozen=True, eq=False)
class CriterionCurve:
    """The criterion at values of log10 lambda; `chosen` is the position of the fit's own."""

    name: str
    log_lambda: Array
    values: Array
    chosen: int


def criterion_curves(fitted: OneFit, source: Source) -> list[CriterionCurve]:
    design, record, posterior = fitted.design, fitted.record, fitted.posterior
    if not design.penalised:
        raise SSANOVAError(
            "The model has no smooth terms, so it has no criterion to plot. Add s() to one."
        )
    options, control = record.options, fitted.control
    scale = known_scale(options, source)
    family = with_groups(
        replace(source.schema.family, shape=fitted.family.shape), fitted, source, scale
    )
    task = Task(source, family, np.full(len(record.rho), np.nan), scale, control)
    problem = task.make_problem(design, task.rows(design))
    close = Tolerance(control.negligible / 10)
    fit = pirls(Fit.at(problem, family, posterior.beta, record.rho), Tolerance(control.exact))[0]
    scale = record.criterion_scale if options.procedure.holds_scale else scale
    objective = make_objective(options, source, design, fit, scale)
    saturated = saturated_loss(source)
    # Gu's algorithm minimises the criterion with the weights held at their final values.
    refit = options.optimizer != "iteration"
    lower, upper = problem.bounds(fit.sums.gram)
    curves = []
    for j, product in enumerate(design.penalised):
        own, flat = record.rho[j], upper[j] - np.log(VANISHED)
        low = max(min(own, flat - DECADE) - 2.5 * DECADE, min(lower[j], own))
        high = max(own, min(own + 4 * DECADE, flat + 2 * DECADE))
        values = np.union1d(np.linspace(low, high, 29), [own])
        heights, trial = np.full(len(values), np.nan), fit
        for position in reversed(range(len(values))):
            try:
                trial = trial.with_rho(
                    np.where(np.arange(len(lower)) == j, values[position], record.rho)
                )
                trial = pirls(trial, close)[0] if refit else trial
                heights[position] = objective.reported(trial, saturated)
            except BreakdownError:
                break
        log_lambda = (values - np.log(record.info.totals.nobs)) / DECADE
        name = fitted.schema.title(product.name)
        curves.append(CriterionCurve(name, log_lambda, heights, int(np.searchsorted(values, own))))
    return curves
