"""Posing a design and its rows as a problem for the solver."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.design.basis import Basis
from ssanova.design.design import Design
from ssanova.errors import SSANOVAError, check_positive, nearest
from ssanova.families.family import Family
from ssanova.formula.tokens import match_name
from ssanova.solver.problem import Fit, Problem
from ssanova.solver.search import first_fit
from ssanova.solver.sums import Rows


def fixed_penalties(lambdas: Mapping[str, float] | None, basis: Basis, nobs: float) -> Array:
    """Return rho for each subspace that `lambdas` names, and NaN for the rest."""
    rho = np.full(len(basis.subspaces), np.nan)
    if lambdas is None:
        return rho
    if not hasattr(lambdas, "items"):
        example = basis.subspaces[0].name if basis.subspaces else "s(x)"
        raise SSANOVAError(
            f"lambdas={lambdas!r} must map subspaces to values, as in {{{example!r}: 1e-4}}."
        )
    names = np.array([[item.general_name, item.name] for item in basis.subspaces]).reshape(-1, 2)
    given = {}
    for typed, value in lambdas.items():
        if (name := match_name(typed, names.ravel().tolist())) is None:
            raise SSANOVAError(
                f"lambdas= names {typed!r}, which is not a subspace of the model. "
                f"{nearest(typed, names[:, 1])}"
            )
        check_positive(f"lambdas[{typed!r}]", value)
        given[name] = np.log(nobs) + np.log(np.clip(value, 1e-200, 1e200))
    for spellings in names.T:  # a level's own name overrides the name of all levels
        for name, value in given.items():
            rho[spellings == name] = value
    return rho


def pose(
    source: Source, design: Design, rows: Rows, fixed: Array, count: float | None = None
) -> Problem:
    tally, family = source.census.tally, source.schema.family
    size = tally.squares if family.distribution == "gaussian" else tally.weight
    if family.distribution not in ("gaussian", "binomial", "negative_binomial"):
        size *= (tally.outcome / tally.weight) ** (2 - family.shape)
    return Problem(rows, design.groups, count or tally.observations, fixed, 1e-29 * size)


def cold_start(problem: Problem, source: Source, design: Design, family: Family) -> Fit:
    """Start from the constant that gives the mean outcome, if the model has one and it is valid."""
    tally, sample = source.census.tally, source.sample
    level, constant = tally.outcome / tally.weight, None
    if family.link.kind == "log" and level <= 0:
        level = float(np.sqrt(tally.squares / tally.weight))
    with np.errstate(all="ignore"):
        eta = family.link(np.array(level)) - tally.offset / tally.weight
        if family.link.kind == "log" and family.distribution != "binomial":
            weight, top = sample.freq * sample.weight, sample.offset.max()
            eta = np.log(level) - top - np.log(weight @ np.exp(sample.offset - top) / weight.sum())
    if design.free and not design.free[0].keys and np.isfinite(eta):
        constant = np.zeros(len(design.groups))
        constant[0] = eta / design.conditioning.transform[0, 0]
    return first_fit(problem, family, level, constant)
