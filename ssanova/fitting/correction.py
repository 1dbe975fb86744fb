"""Searching on rounded rows until the exact score equations hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssanova.arrays import Array
from ssanova.data.sampling import thin
from ssanova.fitting.course import Course, Goal
from ssanova.fitting.progress import CountedRows
from ssanova.fitting.rows import exact_rows
from ssanova.solver import defect
from ssanova.solver.problem import Fit, settle
from ssanova.solver.search import ROUGH

_VARIANCE_ERROR = 0.03
_MOST_CORRECTIONS = 8
_MOST_FINENESS = 10
_USUAL_MOVE = 0.3  # of the root of the edf: the standard errors from REML's optimum to another
_CHECKED_ROWS = 2500
_SLACK = 2.5  # a larger basis now would cost another exact pass


def minimise_exactly(course: Course, goal: Goal) -> None:
    """Reach a goal on the exact rows, by way of the rounded ones if the course has them."""
    fineness = 1.0
    for attempt in range(_MOST_CORRECTIONS):
        if course.rounded is None:
            break
        error = _variance_error(course)
        if not error < _VARIANCE_ERROR:
            fineness *= max(np.sqrt(2 * error / _VARIANCE_ERROR), 1.5)
            _round_again(course, fineness if error < 1 else np.inf)
            continue
        # The corrected score is wrong by the error of X'WX times the distance moved since.
        fit, reach = course.fit, goal.tolerance / 2 / max(error, 1e-4)
        if not attempt and fit.distance(fit.step) + _USUAL_MOVE * np.sqrt(fit.edf.sum()) > reach:
            course.minimise(replace(goal, tolerance=np.inf, corrected=False))
            course.fit = settle(course.fit, reach / 2)
        exact = CountedRows(exact_rows(course.source, course.basis.design), course.progress)
        course.fit, course.slack = defect.corrected(course.fit, exact), _SLACK
        information = _free_information(course.fit)
        course.minimise(goal)
        fit, correction = course.fit, course.fit.problem.defect
        if correction is not None:
            moved = fit.distance(fit.beta + fit.step - correction.beta, 0.0)
            # A far outlier can lose its weight, and its share of the correction, in a short move.
            steady = np.allclose(np.log(_free_information(fit) / information), 0, atol=0.3)
            if (moved < reach and steady) or not fit.converged:
                return
    if course.rounded is not None:
        _round_again(course, np.inf)
    course.minimise(goal)


def _free_information(fit: Fit) -> Array:
    return fit.sums.gram.diagonal()[: fit.problem.null_size]


def _variance_error(course: Course) -> float:
    sample = thin(course.source.sample, course.source.schema, _CHECKED_ROWS)
    exact, rounded = course.basis.design.block(sample), course.stand_in.block(sample)
    return defect.variance_error(course.fit, exact, rounded)


def _round_again(course: Course, fineness: float) -> None:
    """Go on with finer bins, or with none."""
    course.rounded = None
    if fineness < _MOST_FINENESS:
        course.round(fineness)
    course.restore(*course.state)
    course.fit = settle(course.fit, ROUGH)
