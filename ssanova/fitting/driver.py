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
from ssanova.design.structure import Structure, build_structure
from ssanova.errors import SSANOVAError
from ssanova.fitting.course import ROUGH, Course, demand_of
from ssanova.fitting.fence import fenced
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from ssanova.fitting.selection import Selection
from ssanova.solver import bayes, direct
from ssanova.solver.problem import EXACT, BreakdownError, Fit, settle
from ssanova.solver.search import search
from ssanova.solver.working import WorkingModel

_TOLERANCE = 0.01
_LARGE_TOLERANCE = 0.04
_LAST_STEP = 0.25  # on many rows, a Newton step this short is taken without another pass
_FIRST_CLUSTERS = 25
_SETTLED = 0.02


@dataclass(frozen=True, eq=False)
class Solution:
    """The final basis and fit. `gave_up` names a criterion that was tried and abandoned."""

    basis: Basis
    fit: Fit
    selection: Selection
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
        course.start()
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
    course.start()
    solution = _choose(course, options)
    while count < len(rows):
        if 2 * count > MOST_REPRESENTERS:
            return replace(solution, fit=replace(solution.fit, converged=False))
        count *= 2
        previous = solution.basis.design.matrix(sample).predict(solution.beta)
        course.floor = -np.inf
        course.rebase(basis(count))
        course.minimise(course.reml, ROUGH)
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
        course.minimise_exactly(course.reml, tolerance, corrected=True)
    selection = Selection(options, course.source, course.reml.scale or course.fit.scale)
    if free and options.method not in ("reml", "bayes"):
        course.fence()
    gave_up = None
    if not free:
        course.minimise_exactly(
            course.reml, EXACT * 10 if course.fit.family.estimate_shape else tolerance
        )
        course.fit = replace(
            course.fit, converged=course.fit.converged or not course.fit.family.estimate_shape
        )
    elif options.automatic and options.method == "gacv" and options.optimizer == "newton":
        if not _guarded_gacv(course, selection, tolerance):
            gave_up, selection = "gacv", replace(selection, options=replace(options, method="reml"))
            _minimise(course, selection, tolerance)
    elif options.method == "gcv" and options.optimizer == "newton" and not course.fit.family.linear:
        start = course.state
        _minimise(course, selection, tolerance)
        if not (course.fit.converged or course.fit.separated) or fenced(course.fit).any():
            gave_up, selection = (
                "gcv",
                replace(selection, options=replace(options, optimizer="iteration")),
            )
            course.restore(*start)
            _minimise(course, selection, tolerance)
    else:
        _minimise(course, selection, 0.3 if options.method == "bayes" else tolerance)
    found = course.fit.converged
    fit = settle(course.fit, _LAST_STEP if loose else EXACT)
    course.fit = replace(fit, converged=found and fit.converged and not fenced(fit).any())
    if options.method == "bayes" and free and not fit.separated:
        return _average(course, selection)
    return Solution(course.basis, course.fit, selection, gave_up=gave_up)


def _minimise(course: Course, selection: Selection, tolerance: float) -> None:
    options, criterion = selection.options, selection.criterion
    if criterion is not None and options.optimizer in ("newton", "iteration"):
        start = course.state
        try:
            course.minimise_exactly(criterion, tolerance, corrected=options.optimizer == "newton")
        except BreakdownError:
            course.restore(*start)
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
    start, limit = course.state, 2 * course.fit.edf.sum() + 10
    assert selection.criterion is not None
    try:
        course.minimise_exactly(
            selection.criterion, tolerance, corrected=True, abandon=lambda edf: edf.sum() > limit
        )
        fit = course.fit
        if fit.separated and fit.edf.sum() <= limit:
            return True
        if fit.converged and not fenced(fit).any():
            reml = WorkingModel(fit, course.reml.adapted(fit))
            if reml.at(fit.rho).value - reml.at(start[-1]).value < 5 + 1.5 * len(fit.rho):
                return True
        del fit
    except BreakdownError:
        pass
    course.floor = -np.inf
    course.restore(*start)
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
        solution = Solution(course.basis, replace(fit, converged=converged), selection, mixture)
        if not course.grow(solution.demand):
            break
        course.fit = settle(course.fit, 0.1)
    return solution
