"""From clean rows and options to a solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.design.basis import Basis, Demand
from ssanova.design.representers import (
    MOST_REPRESENTERS,
    all_representers,
    clustered_representers,
    distinct_rows,
)
from ssanova.design.rounding import Rounding
from ssanova.design.structure import Structure, build_structure
from ssanova.errors import SSANOVAError
from ssanova.fitting.correction import minimise_exactly
from ssanova.fitting.course import ROUGH, Course, Goal, demand_of
from ssanova.fitting.fence import fenced
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from ssanova.fitting.selection import Selection
from ssanova.fitting.start import start
from ssanova.solver import bayes, direct
from ssanova.solver.problem import EXACT, BreakdownError, Fit, settle
from ssanova.solver.search import search
from ssanova.solver.working import WorkingModel

_TOLERANCE, _LARGE_TOLERANCE = 0.02, 0.04
_LAST_STEP, _LARGE_LAST_STEP = 1e-3, 0.25  # a Newton step this short needs no further pass
_FIRST_CLUSTERS = 25
_SETTLED = 0.02


@dataclass(frozen=True, eq=False)
class Solution:
    """The final basis and fit.

    `rounding` is that of its X'WX, if any. `gave_up` names a criterion that was abandoned.
    """

    basis: Basis
    fit: Fit
    selection: Selection
    rounding: Rounding | None
    mixture: bayes.Mixture | None = None
    gave_up: str | None = None

    @property
    def beta(self) -> Array:
        if self.mixture is not None:
            return self.mixture.beta
        return self.fit.beta + self.fit.step if self.fit.converged else self.fit.beta

    @property
    def demand(self) -> Demand:
        fit = self.fit
        if self.mixture is None:
            return demand_of(fit.problem, fit.sums.gram, fit.rho, fit.edf)
        return demand_of(
            fit.problem,
            fit.sums.gram,
            -np.log(np.exp(-self.mixture.rho).mean(axis=0)),
            self.mixture.edf,
        )


def solve_model(
    source: Source, scope: Mapping[str, Any], options: Options, progress: Progress
) -> Solution:
    """Fit a model."""
    structure = build_structure(source, scope)
    try:
        if options.basis == "cluster" and structure.subspaces:
            return _solve_clustered(source, structure, options, progress)
        representers = None
        if options.basis == "exact" and structure.subspaces:
            representers = all_representers(source.in_memory("basis='exact'").overview, structure)
        course = Course(source, Basis.first(structure, source, representers), options, progress)
        start(course)
        return _choose(course, options)
    except (BreakdownError, np.linalg.LinAlgError) as error:
        family = source.schema.family
        raise SSANOVAError(
            f"No valid fit of {source.schema.outcome_name} was found with the {family.name} "
            f"family and the {family.link.name} link. Check for extreme values in the variables "
            "and offsets; or try the family's default link, larger lambdas, or fewer terms."
        ) from error


def _solve_clustered(
    source: Source, structure: Structure, options: Options, progress: Progress
) -> Solution:
    """Double the number of representers until the fit settles."""
    rng = np.random.default_rng(options.seed)
    rows, sample = distinct_rows(source.overview, structure), source.sample

    def basis(count: int) -> Basis:
        return Basis.first(structure, source, clustered_representers(rows, structure, count, rng))

    count = _FIRST_CLUSTERS
    course = Course(source, basis(count), options, progress)
    start(course)
    solution = _choose(course, options)
    while count < len(rows):
        if 2 * count > MOST_REPRESENTERS:
            return replace(solution, fit=replace(solution.fit, converged=False))
        count *= 2
        previous = solution.basis.design.matrix(sample).predict(solution.beta)
        course.floor = -np.inf
        course.move(basis(count))
        course.fit = settle(course.fit, ROUGH)
        course.minimise(Goal(course.reml, ROUGH))
        solution = _choose(course, options)
        x, fit = solution.basis.design.matrix(sample), solution.fit
        moves = (x.predict(solution.beta) - previous) ** 2 / (
            fit.scale * x.quadratic(fit.inverse) + 1e-300
        )
        if np.sqrt(np.average(moves, weights=sample.count)) < _SETTLED:
            break
    return solution


def _choose(course: Course, options: Options) -> Solution:
    """Go from REML's rough optimum to the method's own."""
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
            gave_up, selection = (
                "gcv",
                replace(selection, options=replace(options, optimizer="iteration")),
            )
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
    options, criterion = selection.options, selection.criterion
    if criterion is not None and options.optimizer in ("newton", "iteration"):
        state = course.state
        try:
            minimise_exactly(course, Goal(criterion, tolerance, options.optimizer == "newton"))
        except BreakdownError:
            course.restore(*state)
        if course.fit.converged or course.fit.separated or options.optimizer == "iteration":
            return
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
    """Try GACV; go back to REML's optimum if it fails or ends at a far lower likelihood.

    That happens on small samples, and on large or unequal Poisson counts, where GACV is noisy.
    """
    state, limit = course.state, 2 * course.fit.edf.sum() + 10
    assert selection.criterion is not None
    try:
        minimise_exactly(course, Goal(selection.criterion, tolerance, True, limit))
        fit = course.fit
        if fit.separated and fit.edf.sum() <= limit:
            return True
        if fit.converged and not fenced(fit).any():
            reml = WorkingModel(fit, course.reml.adapted(fit))
            # The two optima part company as the degrees of freedom grow, even when both are sound.
            allowed = max(5 + 1.5 * len(fit.rho), fit.edf.sum() / 2)
            if reml.at(fit.rho).value - reml.at(state[-1]).value < allowed:
                return True
        del fit
    except BreakdownError:
        pass
    course.floor = -np.inf
    course.restore(*state)
    return False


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
