"""The working linear model of a finished fit, as the sums that the tests of terms start from."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.centring import Centring
from ssanova.design.design import Centres
from ssanova.design.null_space import reconditioned
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.design.rows import HeldEta
from ssanova.discrete.binned import BinnedDesign
from ssanova.discrete.bins import Bins
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.estimands.debiasing import Linearised
from ssanova.likelihoods.likelihood import RowDerivatives
from ssanova.linalg.matrix import Matrix
from ssanova.mixed.effects import Working
from ssanova.mixed.rows import GroupedRows, whole

_STEP = 1e-6
_EXACT_ROWS = 200_000


class WorkingSums(NamedTuple):
    """X'WX, X'Wz and z'Wz for the working response z."""

    gram: Any
    target: Array
    squares: float


def _exact_sums(table: Table, posterior: Posterior, centres: Centres) -> WorkingSums:
    eta, x = posterior.eta(table), posterior.design.matrix(table, centres)
    return _sums(table, posterior.family.derivatives(table.y, eta), eta - table.offset, x, x)


def _binned_sums(
    table: Table,
    posterior: Posterior,
    centred: BinnedDesign,
    fitted: BinnedDesign,
    exact: PiecewiseDesign,
) -> WorkingSums:
    """Only the score needs the exact X, and not even that where the bins are exact."""
    eta, x = fitted.matrix(table).predict(posterior.beta), centred.matrix(table)
    if fitted.bins.is_exact:
        return _sums(table, posterior.family.derivatives(table.y, eta + table.offset), eta, x, x)
    by_row = posterior.family.derivatives(table.y, posterior.eta(table))
    return _sums(table, by_row, eta, x, exact.matrix(table))


def _sums(
    table: Table, by_row: RowDerivatives, eta: Array, x: Matrix, scored: Matrix
) -> WorkingSums:
    weight = table.freq * table.weight
    information, score = weight * by_row.weight, weight * by_row.score
    target = x.project(information * eta) + scored.project(score)
    squares = (information * eta + score) @ (eta + by_row.standardised)
    return WorkingSums(x.gram(information), target, float(squares))


def _row_sums(
    source: Source, posterior: Posterior, centres: Centres, bins: Bins | None
) -> WorkingSums:
    """Sum over the rows, with columns centred on the data so that each term holds its component."""
    design = posterior.design
    if bins is None:
        return source.sum(
            partial(_exact_sums, posterior=posterior, centres=centres), design.block_rows
        )
    centred = BinnedDesign(design, bins, centres)
    sums = partial(
        _binned_sums,
        posterior=posterior,
        centred=centred,
        fitted=BinnedDesign(design, bins),
        exact=PiecewiseDesign(design, centres),
    )
    total = source.sum(sums, min(bins.block_rows(design), posterior.piecewise.block_rows))
    return total._replace(gram=centred.lookups.gram(total.gram))


def _partial_sums(source: Source, posterior: Posterior, centres: Centres) -> WorkingSums:
    """Return the sums of a partial likelihood, whose X'W eta is a difference of two scores."""
    design, family, beta = posterior.design, posterior.family, posterior.beta
    here, near = (
        family.sums(HeldEta(design, share * beta, centres).rows(source), 0 * beta, share == 1)
        for share in (1, 1 - _STEP)
    )
    target = here.score + (near.score - here.score) / _STEP
    return WorkingSums(here.gram, target, 2 * abs(float(target @ beta)))


def _mixed_sums(
    working: Any, source: Source, posterior: Posterior, centres: Centres
) -> WorkingSums:
    """Return the sums of the working model with its random effects integrated out."""
    mode, fit = working.mode, working.fit
    rows = GroupedRows.of(source.overview, posterior.design, mode.z, centres)
    eta = whole(fit.problem.rows).x.predict(fit.beta)
    gram = rows.crossproducts(mode.information).eliminated(mode.roots, gain=False)[2]
    weighted, precision = mode.information * eta, mode.expected
    effects = precision.scaled(
        precision.factor.solve(precision.scaled(mode.z.transposed @ weighted, transposed=True))
    )
    weighted -= mode.information * (mode.z.sparse @ effects)  # what the groups leave of eta
    squares = eta @ (weighted + 2 * mode.residual) + fit.sums.pearson
    return WorkingSums(gram, rows.x.project(weighted + mode.residual), float(squares))


def working_sums(
    fit: Linearised,
    posterior: Posterior,
    centring: Centring,
    bins: Bins | None,
    mixed: Working | None,
) -> tuple[WorkingSums, Centres]:
    """Return the sums, the fit's own if those will do, and the centres of their columns."""
    source, options, design = fit.task.source, fit.options, posterior.design
    # A robust covariance is summed over the exact X, and the two must match.
    matches = bins is None or not options.variance.is_empirical
    # Only a product of variables depends on how they are centred.
    additive = all(len(term.smooths + term.by) < 2 for term in design.terms if term.smooths)
    if additive and matches and (options.method == "auto" or posterior.family.partial):
        target = fit.gram @ fit.beta + fit.score
        return WorkingSums(fit.gram, target, float(fit.beta @ (target + fit.score))), None
    centres = centring.side_conditions()
    centres = centres if additive else reconditioned(centres, design, source.sample)
    if mixed is not None:
        return _mixed_sums(mixed, source, posterior, centres), centres
    if posterior.family.partial:
        return _partial_sums(source, posterior, centres), centres
    cheap = options.method == "auto" or source.info.totals.rows > _EXACT_ROWS
    bins = bins if bins and matches and (cheap or bins.is_exact) else None
    return _row_sums(source, posterior, centres, bins), centres
