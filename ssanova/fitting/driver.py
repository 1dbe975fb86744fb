"""From clean rows and options to a finished fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssanova.control import Control
from ssanova.data.source import Source
from ssanova.design.basis import Basis
from ssanova.design.representers import all_representers
from ssanova.design.structure import build_structure
from ssanova.errors import SSANOVAError
from ssanova.fitting.methods import known_scale
from ssanova.fitting.offsets import misread_offset
from ssanova.fitting.options import Options
from ssanova.fitting.papers.cluster_basis import cluster_bases, until_settled
from ssanova.fitting.progress import Progress
from ssanova.fitting.routes import choose_lambdas
from ssanova.fitting.start import start
from ssanova.fitting.state import FitState
from ssanova.fitting.task import Task, fixed_penalties
from ssanova.linalg.cholesky import BreakdownError


def solve_model(
    source: Source, scope: Mapping[str, Any], options: Options, control: Control, progress: Progress
) -> FitState:
    """Fit a model."""
    structure = build_structure(source, scope)
    kind = options.basis if structure.subspaces else "eigen"
    try:
        if kind == "cluster":
            basis = next(larger := cluster_bases(structure, source, control, options.seed))
        else:
            exact = kind == "exact" and all_representers(
                source.in_memory("basis='exact'").overview, structure
            )
            basis = Basis.first(structure, source, control, exact or None)
        fixed = fixed_penalties(options.lambdas, basis, source.info.totals.nobs)
        state = start(
            Task(source, fixed, known_scale(options, source), control, progress), options, basis
        )
        state = until_settled(state, larger) if kind == "cluster" else choose_lambdas(state)
        if not state.fit.factor.is_positive:
            raise BreakdownError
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
    return state
