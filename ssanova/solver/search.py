"""Choosing rho in few passes: minimise the working criterion, refresh W, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.families.family import Family
from ssanova.solver.algebra import BreakdownError, cholesky, solve
from ssanova.solver.criteria import Criterion
from ssanova.solver.dispersion import with_best_shape
from ssanova.solver.problem import Fit, Problem, settle
from ssanova.solver.secant import Secant
from ssanova.solver.sums import starting_sums
from ssanova.solver.working import Point, WorkingModel

ROUGH = 0.5  # a search to this tolerance, or a looser one, only gives another its start
_MOST_REFRESHES = 40


def first_fit(problem: Problem, family: Family, level: float, constant: Array | None) -> Fit:
    """Return a valid fit to start from.

    `level` is a typical mean. `constant` holds coefficients that give about that mean everywhere.
    """
    if constant is not None:
        fit = Fit.at(problem, family, constant, np.zeros(len(problem.fixed)))
        if np.isfinite(fit.objective):
            return replace(fit, rho=problem.start(fit.sums.gram))
    gram, target = problem.rows.sum(partial(starting_sums, family=family, level=level))
    rho = problem.start(gram)
    fit = Fit.at(problem, family, solve(cholesky(gram, problem.penalty(rho)), target), rho)
    if not np.isfinite(fit.objective):
        raise BreakdownError
    return fit


def _advance(fit: Fit, point: Point) -> Fit:
    """Move to the working model's solution; fall back on Newton's method if it is a poor guide."""
    before = replace(fit, rho=point.rho)
    after = Fit.at(fit.problem, fit.family, point.beta, point.rho)
    promised = before.objective - point.totals.loss - point.totals.roughness / 2
    slack = 1e-12 * abs(before.objective) + fit.problem.noise
    if before.objective - after.objective >= 0.5 * promised - slack and fit.family.canonical:
        return after
    return settle(
        after if after.objective < before.objective else before,
        1e-2 if fit.family.canonical else 1e-4,
    )


def search(
    fit: Fit,
    criterion: Criterion,
    tolerance: float,
    *,
    corrected: bool = True,
    interrupt: Callable[[Fit, Point], bool] | None = None,
) -> Fit:
    """Minimise a criterion over rho, until a refresh moves the fit less than `tolerance` SEs.

    Without `corrected` this is Gu's per-iteration algorithm. Once the steps are short,
    `interrupt` sees the fit with each proposed point, and can end the search, not converged.
    """
    problem = fit.problem
    corrected = corrected and not fit.family.linear and bool(problem.free.any())
    previous, secant = 3.0, Secant.first(fit, corrected)
    for refresh in range(_MOST_REFRESHES):
        shape_move = 0.0
        if fit.family.estimate_shape:
            fit, shape_move = with_best_shape(fit)
        model = WorkingModel(fit, criterion.adapted(fit))
        lower, upper = problem.bounds(fit.sums.gram)
        point = model.at(np.clip(fit.rho, lower, upper))
        if not np.isfinite(point.value):
            point = model.at(upper)
        if corrected:
            model = model.corrected(point)
            point = replace(point, value=point.value + model.drift @ (point.beta - fit.beta))
        gradient = model.derivatives(point)[0]
        if problem.free.any() and not np.isfinite(point.value + gradient.sum()):
            raise BreakdownError
        secant = secant.updated(point.rho, gradient)
        model = replace(model, secant=secant)
        # Early working models are poor, and not worth minimising closely.
        aim = min(tolerance if fit.family.linear else max(tolerance, previous / 100), 0.3)
        precision = aim**2 / 4
        point = model.minimise(point, *secant.trusted(lower, upper), precision)

        moved = max(
            fit.distance(point.beta - fit.beta, np.minimum(fit.penalty, point.penalty)), shape_move
        )
        proposed = replace(fit, rho=point.rho, converged=False)
        # Where the steps are shrinking fast, the next would be within the tolerance.
        quick = refresh > 0 and moved < min(4 * tolerance, previous / 4) and tolerance < 0.1
        settled = (moved <= tolerance or quick) and (aim <= 3 * tolerance or moved > 0.1 * aim)
        short = moved < max(5, 0.1 * np.sqrt(problem.count))
        informed = settled or short or refresh > 8 or fit.family.linear
        if interrupt is not None and informed and interrupt(fit, point):
            return proposed
        lost = moved < 1e-3 and proposed.separated
        if tolerance < ROUGH and (lost or (settled and fit.travel(point.beta - fit.beta) > 0.5)):
            # A far outlier's weight keeps the steps short in standard errors until it has gone.
            proposed = settle(proposed, 1e-3)
            cleared = not settled and not proposed.separated
            if cleared or proposed.distance(proposed.beta - point.beta) > 0.5:
                fit, previous, secant = proposed, 3.0, Secant.first(proposed, corrected)
                continue
        if settled or lost:
            return replace(proposed, converged=settled)
        if (corrected or moved < 3) and not fit.family.linear:
            secant = secant.expecting(point.rho, model.derivatives(point)[0])
        fit = _advance(fit, point)
        previous = moved
    return replace(fit, converged=False)
