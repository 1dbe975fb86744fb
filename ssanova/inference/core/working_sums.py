"""The working linear model of a finished fit, as the sums that the tests of terms start from."""

from functools import partial
from typing import Any, NamedTuple

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Centres
from ssanova.design.null_space import reconditioned
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.discrete.binned import BinnedDesign
from ssanova.discrete.bins import Bins
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.linearised import Linearised
from ssanova.inference.core.posterior import Posterior
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.linalg.matrix import Matrix
from ssanova.seams import seam

_EXACT_ROWS = 200_000  # up to here a named method's tests use the exact X, as they were released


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


@seam
def centred_sums(
    family: Likelihood, fitted: OneFit, centres: Centres, bins: Bins | None
) -> WorkingSums:
    """Sum over the rows, with columns centred on the data so that each term holds its component."""
    assert family.by_row, "a likelihood whose rows are not independent must register its own"
    source, posterior, design = fitted.pieces("a test"), fitted.posterior, fitted.design
    if bins is None:
        return source.sum(
            partial(_exact_sums, posterior=posterior, centres=centres), design.block_rows
        )
    centred = BinnedDesign(design, bins, centres)
    plain, exact = BinnedDesign(design, bins), PiecewiseDesign(design, centres)
    sums = partial(_binned_sums, posterior=posterior, centred=centred, fitted=plain, exact=exact)
    total = source.sum(sums, min(bins.block_rows(design), posterior.piecewise.block_rows))
    return total._replace(gram=centred.lookups.gram(total.gram))


def working_sums(
    fitted: OneFit, fit: Linearised, bins: Bins | None
) -> tuple[WorkingSums, Centres, Array | None]:
    """Return the sums and the centres of their columns; if the fit's own will do, with its meat."""
    source, options, design = fit.task.source, fit.options, fitted.design
    # A robust covariance must be summed over the same X, which is exact unless it is the fit's.
    matches = bins is None or not options.variance.is_empirical
    # Only a product of variables depends on how they are centred.
    additive = all(len(term.smooths + term.by) < 2 for term in design.terms if term.smooths)
    if (
        additive
        and (matches or fit.own_meat is not None)
        and (options.is_default or not fitted.family.by_row)
    ):
        target = fit.gram @ fit.beta + fit.score
        return (
            WorkingSums(fit.gram, target, float(fit.beta @ (target + fit.score))),
            None,
            fit.own_meat,
        )
    centres = fitted.centring.side_conditions()
    centres = centres if additive else reconditioned(centres, design, source.sample)
    cheap = options.is_default or source.info.totals.rows > _EXACT_ROWS
    bins = bins if bins and matches and (cheap or bins.is_exact) else None
    return centred_sums(fit.task.family, fitted, centres, bins), centres, None
