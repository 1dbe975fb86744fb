"""From clean rows and options to a finished fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova.control import Control
from ssanova.data.source import Source, as_fitted
from ssanova.design.basis import Basis
from ssanova.design.representers import all_representers
from ssanova.design.structure import structure_of
from ssanova.errors import SSANOVAError, check_choice
from ssanova.fitting.cluster_basis import cluster_bases, until_settled
from ssanova.fitting.methods import METHODS, known_scale
from ssanova.fitting.offsets import misread_offset
from ssanova.fitting.options import Options
from ssanova.fitting.penalties import first_penalties
from ssanova.fitting.progress import Progress
from ssanova.fitting.routes import choose_lambdas
from ssanova.fitting.start import start
from ssanova.fitting.state import FitState
from ssanova.fitting.task import Task, fixed_penalties
from ssanova.linalg.cholesky import BreakdownError
from ssanova.mixed.structure import with_random_effects


def solve_model(
    source: Source, scope: Mapping[str, Any], options: Options, control: Control, progress: Progress
) -> FitState:
    """Fit a model."""
    # A named method must end where it always has. The path matters to sampling, which uses the
    # weights at its start, and wherever there are several minima: to REML, only on few rows.
    method, many = options.procedure, source.info.totals.rows > control.restart_rows
    one_minimum = many and not (method.cross_validates or method.averages)
    control = replace(control, inexact=method.is_default or one_minimum)
    source = as_fitted(source.schema.family, source, control)
    structure = structure_of(source.schema.family, source, scope)
    structure, lambdas, splines = first_penalties(structure, options.lambdas, options.is_default)
    family = source.schema.family
    if structure.subspaces and source.info.totals.rows > control.large_rows:
        family = family.approximated()
    scale = known_scale(options, source)
    formula = source.schema.formula
    for term in (*formula.random, formula.correlation):
        if term:
            _check_for_dependence(options, term.name)
    # s(g) may be fitted as (1|g) is; but a named method keeps the fit that it always gave.
    plain = (options.basis, options.optimizer, options.lambdas is None) == ("eigen", "newton", True)
    smooths = plain and (options.automatic or bool(formula.random))
    smooths &= not (formula.correlation and formula.correlation.splits_groups(source))
    smooths &= not options.variance.is_empirical
    family, structure = with_random_effects(family, structure, source, scope, scale, smooths)
    kind = options.basis if structure.subspaces else "eigen"
    try:
        if formula.correlation:
            family = formula.correlation.for_solver(family, source, scale)
        if kind == "cluster":
            basis = next(larger := cluster_bases(structure, source, control, options.seed))
        else:
            exact = kind == "exact" and all_representers(
                source.in_memory("basis='exact'").overview, structure
            )
            basis = Basis.first(structure, source, control, exact or None)
        fixed = fixed_penalties(lambdas, basis, source.info.totals.nobs)
        state = start(Task(source, family, fixed, scale, control, progress), options, basis)
        state = (
            until_settled(state, larger) if kind == "cluster" else choose_lambdas(state, splines)
        )
        if not state.fit.factor.is_positive:
            raise BreakdownError
    except (BreakdownError, np.linalg.LinAlgError) as error:
        raise no_valid_fit(source) from error
    return state


def no_valid_fit(source: Source) -> SSANOVAError:
    """Return the error for a fit whose algebra has broken down."""
    family = source.schema.family
    advice = misread_offset(source, family) or (
        "Check for extreme values in the variables and offsets; or try the family's default "
        "link, larger lambdas, or fewer terms."
    )
    return SSANOVAError(
        f"No valid fit of {source.schema.outcome_name} was found with the {family.name} "
        f"family and the {family.link.name} link. {advice}"
    )


def _check_for_dependence(options: Options, term: str) -> None:
    able = sorted(name for name, item in METHODS.items() if not item.cross_validates)
    check_choice(
        f"With a random effect or correlated errors, as in {term}, method", options.method, able
    )
    if options.variance.is_empirical:
        raise SSANOVAError(
            f"cov_type={options.cov_type!r} cannot be combined with {term}. Each allows for rows "
            "that depend on one another: use one."
        )
