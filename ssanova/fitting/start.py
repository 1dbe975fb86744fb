"""Reaching a rough optimum of REML, which has few local minima and starts every other search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssanova.data.sampling import thin
from ssanova.fitting.course import Course, Goal, demand_of
from ssanova.fitting.ripples import rougher_start
from ssanova.solver.algebra import BreakdownError
from ssanova.solver.objectives import Converged
from ssanova.solver.problem import Fit, settle
from ssanova.solver.search import ROUGH

_PILOT_ROWS = 300_000


def start(course: Course) -> None:
    """Give a course its first fit; on many rows, by way of a sample's."""
    rows = course.source.census.tally.rows
    sampled = course.large if course.rounded is None else rows > _PILOT_ROWS
    if not (sampled and _from_sample(course)):
        _from_nothing(course)


def _roughly(course: Course) -> None:
    # The more rows, the more standard errors the quadratic approximation holds for.
    tolerance = max(0.02 * np.sqrt(course.fit.problem.count), ROUGH)
    course.minimise(Goal(course.reml, float(tolerance)))


def _from_nothing(course: Course) -> None:
    course.begin()
    _roughly(course)
    _look_for_ripples(course)


def _from_sample(course: Course) -> bool:
    source, basis, rows = course.source, course.basis, course.source.census.tally.rows
    size = np.clip(rows // 8, 3000, 20_000) if course.rounded is None else max(rows // 12, 50_000)
    sample = thin(source.overview, source.schema, int(size))
    share = len(sample) / rows
    course.pilot = replace(sample, freq=sample.freq * share)
    try:
        _from_nothing(course)
        usable = _predicts_well(course.fit)
    except BreakdownError:
        usable = False
    course.pilot = None
    if not usable:
        course.basis = basis
        return False
    # The prior on a subspace does not depend on n, so neither does its best penalty.
    fit = course.fit
    demand = demand_of(fit.problem, fit.sums.gram / share, fit.rho, fit.edf / share**0.25)
    course.move(course.basis.grown(demand) or course.basis)
    _roughly(course)
    return True


def _predicts_well(fit: Fit) -> bool:
    """Whether a sample's fit is near enough for Newton's method, with no level separated."""
    if not fit.converged or fit.separated:
        return False
    variances = np.diag(fit.inverse)[fit.problem.groups < 0]
    return fit.family.has_scale or bool(variances.max(initial=0) < 1.0)


def _look_for_ripples(course: Course) -> None:
    """Where residuals oscillate, search again from a rough curve; keep the better fit."""
    rho = rougher_start(course)
    if rho is None:
        return
    before = course.fit = settle(course.fit, 1e-2)
    state = course.state
    objective = Converged(course.reml.adapted(before))
    try:
        course.fit = replace(before, rho=rho)
        while course.grow():
            pass
        course.minimise(Goal(course.reml, ROUGH))
        if objective.value(settle(course.fit, 1e-2)) < objective.value(before):
            return
    except BreakdownError:
        pass
    course.restore(*state)
    course.fit = replace(course.fit, converged=before.converged)
