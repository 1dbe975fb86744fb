"""From clean rows and options to a finished fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova.control import Control
from ssanova.data.source import MemorySource, Source, as_fitted
from ssanova.design.basis import Basis
from ssanova.design.representers import all_representers
from ssanova.design.structure import build_structure
from ssanova.errors import SSANOVAError, check_choice
from ssanova.fitting.methods import known_scale
from ssanova.fitting.offsets import misread_offset
from ssanova.fitting.options import Options
from ssanova.fitting.papers.cluster_basis import cluster_bases, until_settled
from ssanova.fitting.penalties import first_penalties
from ssanova.fitting.progress import Progress
from ssanova.fitting.routes import choose_lambdas
from ssanova.fitting.start import start
from ssanova.fitting.state import FitState
from ssanova.fitting.task import Task, fixed_penalties
from ssanova.linalg.cholesky import BreakdownError
from ssanova.mixed.likelihood import Mixed
from ssanova.mixed.structure import can_eliminate, random_design


def solve_model(
    source: Source, scope: Mapping[str, Any], options: Options, control: Control, progress: Progress
) -> FitState:
    """Fit a model."""
    # A named method must end where it always has. The path matters to sampling, which uses the
    # weights at its start, and wherever there are several minima: to REML, only on few rows.
    one_minimum = options.method == "reml" and source.info.totals.rows > control.restart_rows
    control = replace(control, hasty=options.method == "auto" or one_minimum)
    source = as_fitted(source.schema.family, source, control)
    structure = build_structure(source, scope)
    structure, lambdas, splines = first_penalties(
        structure, options.lambdas, options.method == "auto"
    )
    family: Any = source.schema.family
    if structure.subspaces and source.info.totals.rows > control.large_rows:
        family = family.approximated()
    scale = known_scale(options, source)
    as_smooths = _can_eliminate_smooths(options, source) and can_eliminate(structure, source)
    if source.schema.formula.random or as_smooths:
        _check_mixed(options)
        table = source.in_memory("A random effect").overview
        structure, random = random_design(structure, source, scope, as_smooths)
        z, whole = random.matrix(table.single_trials()), not source.info.totals.not_whole
        family = Mixed.first(family, random, z, scale, whole)
    kind = options.basis if structure.subspaces else "eigen"
    try:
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


def _can_eliminate_smooths(options: Options, source: Source) -> bool:
    """Whether s(g) may be fitted as (1|g) is. A named method keeps the fit that it always gave."""
    plain = (options.basis, options.optimizer) == ("eigen", "newton")
    plain &= not options.variance.is_empirical
    wanted = options.automatic or bool(source.schema.formula.random)
    by_rows = isinstance(source, MemorySource) and source.schema.family.by_row
    return wanted and plain and options.lambdas is None and by_rows


def _check_mixed(options: Options) -> None:
    check_choice(
        "With a random effect such as (1|g), method", options.method, ("auto", "reml", "bayes")
    )
    if options.variance.is_empirical:
        raise SSANOVAError(
            f"cov_type={options.cov_type!r} cannot be combined with a random effect such as (1|g). "
            "Each allows for the groups: use one."
        )
