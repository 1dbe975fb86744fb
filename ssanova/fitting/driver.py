"""From clean rows and options to a solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova.data.source import Source
from ssanova.design.basis import Basis
from ssanova.design.representers import (
    MOST_REPRESENTERS,
    all_representers,
    clustered_representers,
    distinct_rows,
)
from ssanova.design.structure import Structure, build_structure
from ssanova.errors import SSANOVAError
from ssanova.fitting.choice import choose
from ssanova.fitting.course import Course, Goal
from ssanova.fitting.offsets import misread_offset
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from ssanova.fitting.solution import Solution
from ssanova.fitting.start import start
from ssanova.solver.algebra import BreakdownError
from ssanova.solver.problem import settle
from ssanova.solver.search import ROUGH

_FIRST_CLUSTERS = 25
_SETTLED = 0.02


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
        return choose(course, options)
    except (BreakdownError, np.linalg.LinAlgError) as error:
        family = source.schema.family
        advice = misread_offset(source, family) or (
            "Check for extreme values in the variables and offsets; or try the family's default "
            "link, larger lambdas, or fewer terms."
        )
        raise SSANOVAError(
            f"No valid fit of {source.schema.outcome_name} was found with the {family.name} "
            f"family and the {family.link.name} link. {advice}"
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
    solution = choose(course, options)
    while count < len(rows):
        if 2 * count > MOST_REPRESENTERS:
            return replace(solution, fit=replace(solution.fit, converged=False))
        count *= 2
        previous = solution.basis.design.matrix(sample).predict(solution.beta)
        course.floor = -np.inf
        course.move(basis(count))
        course.fit = settle(course.fit, ROUGH)
        course.minimise(Goal(course.reml, ROUGH))
        solution = choose(course, options)
        x, fit = solution.basis.design.matrix(sample), solution.fit
        moves = (x.predict(solution.beta) - previous) ** 2 / (
            fit.scale * x.quadratic(fit.inverse) + 1e-300
        )
        if np.sqrt(np.average(moves, weights=sample.count)) < _SETTLED:
            break
    return solution
