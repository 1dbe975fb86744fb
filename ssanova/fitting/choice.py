"""Going from REML's rough optimum to the method's own, with its fallbacks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssanova.arrays import Array
from ssanova.fitting.correction import minimise_exactly
from ssanova.fitting.course import Course, Goal
from ssanova.fitting.fence import fenced, swamped
from ssanova.fitting.options import Options
from ssanova.fitting.selection import Selection
from ssanova.fitting.solution import Solution
from ssanova.solver import bayes, direct
from ssanova.solver.algebra import BreakdownError
from ssanova.solver.criteria import Reml
from ssanova.solver.problem import EXACT, Fit, settle
from ssanova.solver.search import search
from ssanova.solver.working import WorkingModel

_TOLERANCE, _LARGE_TOLERANCE = 0.02, 0.04
_LAST_STEP, _LARGE_LAST_STEP = 1e-3, 0.25  # a Newton step this short needs no further pass


def choose(course: Course, options: Options) -> Solution:
    """Choose the smoothing parameters of a course that has been started."""
    free = bool(course.fit.problem.free.any())
    loose = course.large and bool(course.basis.subspaces)
    tolerance = _LARGE_TOLERANCE if loose else _TOLERANCE
    if options.method == "ubr" and course.reml.scale is None and course.fit.family.has_scale:
        minimise_exactly(course, Goal(course.reml, tolerance, corrected=True))
    selection = Selection(options, course.source, course.reml.scale or course.fit.scale)
    if free and options.method not in ("reml", "bayes"):
        course.fence()
    gave_up = None
    if not free:
        shaped = course.fit.family.estimate_shape
        minimise_exactly(course, Goal(course.reml, EXACT * 10 if shaped else tolerance))
        course.fit = replace(course.fit, converged=course.fit.converged or not shaped)
    elif options.automatic and options.method == "gacv" and options.optimizer == "newton":
        if not _guarded_gacv(course, selection, tolerance):
            gave_up, selection = "gacv", replace(selection, options=replace(options, method="reml"))
            _minimise(course, selection, tolerance)
    elif options.method == "gcv" and options.optimizer == "newton" and not course.fit.family.linear:
        state = course.state
        _minimise(course, selection, tolerance)
        if not (course.fit.converged or course.fit.separated) or fenced(course.fit).any():
            gave_up = "gcv"
            selection = replace(selection, options=replace(options, optimizer="iteration"))
            course.restore(*state)
            _minimise(course, selection, tolerance)
    else:
        _minimise(course, selection, 0.3 if options.method == "bayes" else tolerance)
    found = course.fit.converged
    fit = settle(course.fit, _LARGE_LAST_STEP if loose else _LAST_STEP if free else EXACT)
    course.fit = replace(fit, converged=found and fit.converged and not fenced(fit).any())
    if options.method == "bayes" and free and not fit.separated:
        return _average(course, selection)
    return Solution(course.basis, course.fit, selection, course.rounding, gave_up=gave_up)


def _minimise(course: Course, selection: Selection, tolerance: float) -> None:
    options, criterion, state = selection.options, selection.criterion, course.state
    if criterion is not None and options.optimizer in ("newton", "iteration"):
        try:
            minimise_exactly(course, Goal(criterion, tolerance, options.optimizer == "newton"))
        except BreakdownError:
            course.restore(*state)
        if course.fit.converged or course.fit.separated or options.optimizer == "iteration":
            return
    try:
        _minimise_directly(course, selection)
    except BreakdownError:
        course.restore(*state)  # not converged, which is warned of


def _minimise_directly(course: Course, selection: Selection) -> None:
    options = selection.options
    rng = np.random.default_rng(options.seed)
    for _ in range(30):
        course.fit = settle(course.fit)
        before, objective = course.fit, selection.objective(course.basis.design, course.fit)
        if options.optimizer == "simplex":
            course.fit = direct.simplex(course.fit, objective, options.hypercube, rng)
        else:
            course.fit = direct.quasi_newton(course.fit, objective)
            if not course.fit.converged and not course.fit.separated and not course.large:
                course.fit = direct.simplex(course.fit, objective, 0, rng)
        if not course.grow() and not _nuisance_moved(course, selection, before):
            return
    course.fit = replace(course.fit, converged=False)


def _nuisance_moved(course: Course, selection: Selection, before: Fit) -> bool:
    """Update what a direct search holds fixed; say whether the search must be repeated."""
    fit = course.fit
    if fit.family.estimate_shape:
        held = fit.problem.changed(fixed=fit.rho)
        refitted = search(replace(fit, problem=held), course.reml, _TOLERANCE)
        course.fit = replace(refitted, problem=fit.problem, converged=fit.converged)
    profiled = selection.options.method == "reml" and fit.family.has_scale and not fit.family.linear
    return (fit.family.estimate_shape or profiled) and fit.distance(
        course.fit.beta - before.beta
    ) > 0.02


def _guarded_gacv(course: Course, selection: Selection, tolerance: float) -> bool:
    """Try GACV; go back to REML's optimum if it fails or ends somewhere implausible.

    That happens on small samples, and on large or unequal Poisson counts, where GACV is noisy.
    """
    state, limit = course.state, 2 * course.fit.edf.sum() + 10
    assert selection.criterion is not None
    try:
        minimise_exactly(course, Goal(selection.criterion, tolerance, True, limit))
        fit = course.fit
        if fit.separated and fit.edf.sum() <= limit:
            return True
        if fit.converged and not fenced(fit).any() and _plausible(fit, course.reml, state[-1]):
            return True
        del fit
    except BreakdownError:
        pass
    course.floor = -np.inf
    course.restore(*state)
    return False


def _plausible(fit: Fit, reml: Reml, reml_rho: Array) -> bool:
    """Whether a fit is nearly as likely as REML's, or is smoother and as good by AIC.

    On many rows REML makes a very smooth truth too rough, and is sure of it.
    """
    model = WorkingModel(fit, reml.adapted(fit))
    other, own = model.at(reml_rho), model.at(fit.rho)
    if swamped(fit):
        return False
    if own.value - other.value < 5 + 1.5 * len(fit.rho):
        return True
    saved = other.totals.edf - own.totals.edf
    return saved > max(own.totals.loss - other.totals.loss, 0)


def _average(course: Course, selection: Selection) -> Solution:
    options = selection.options
    converged, frame = course.fit.converged, course.basis.frame
    interactions = np.array(
        [len(frame.term_named[item.term].smooths) > 1 for item in course.basis.subspaces]
    )
    for _ in range(10):
        fit = course.fit
        mixture = bayes.average(
            fit, course.reml.scale or fit.scale, interactions, np.random.default_rng(options.seed)
        )
        fit = replace(fit, converged=converged)
        solution = Solution(course.basis, fit, selection, course.rounding, mixture)
        if not course.grow(solution.demand):
            break
        course.fit = settle(course.fit, 0.1)
    return solution
