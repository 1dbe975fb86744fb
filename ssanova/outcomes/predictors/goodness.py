"""The likelihood of a fit, its residuals and their diagnostics, from what each family gives."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source, map_blocks
from ssanova.data.table import Table, contiguous
from ssanova.design.design import as_block
from ssanova.inference.core.goodness import Goodness
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.outcomes.predictors.likelihood import SeveralPredictors
from ssanova.smoothing.descent import shortened

_LEFT = 1e-10  # of log likelihood, which the fit of the constants may leave to gain


def predictors(posterior: Posterior, table: Table) -> Array:
    """Return them at any number of rows."""
    return np.hstack(list(map_blocks(table, posterior.predictors, posterior.block_rows)))


def _constant_sums(table: Table, family: SeveralPredictors, constants: Array) -> tuple[Array, ...]:
    eta, weight = np.repeat(constants[:, None], len(table), 1), contiguous(table.weight)
    eta[0] += table.offset
    with np.errstate(all="ignore"):
        row, loss = family.joint(table.y, eta, weight), -family.log_density(table.y, eta, weight)
    information = np.tensordot(row.roots * table.freq, row.roots, ((0, 2), (0, 2)))
    return table.freq @ loss, row.score @ table.freq, information


def _null_loss(family: SeveralPredictors, source: Source) -> float:
    """Fit a constant for each predictor."""

    def at(start: Array, step: Array | float = 0.0, share: float = 1.0) -> tuple[Array, ...]:
        constants = start + share * step
        return *source.sum(partial(_constant_sums, family=family, constants=constants)), constants

    trial: tuple[Array, ...] | None = at(family.constants(source.overview))
    while trial is not None:
        loss, score, information, constants = trial
        step = np.linalg.lstsq(information, np.nan_to_num(score), rcond=None)[0]
        if not step @ score > _LEFT * (1 + abs(loss)):
            break
        trial = shortened(partial(at, constants, step), lambda sums: float(sums[0]), float(loss))
    return float(loss)


Squares = Callable[[Array, Array, Array], Array]  # of y, eta and the weights


def _totals(table: Table, posterior: Posterior, squares: Squares) -> Array:
    assert isinstance(family := posterior.family, SeveralPredictors)
    given = table.y, posterior.predictors(table), contiguous(table.weight)
    with np.errstate(all="ignore"):
        return np.array([family.log_density(*given), squares(*given)]) @ table.freq


def goodness(source: Source, posterior: Posterior, squares: Squares) -> Goodness:
    """The deviance is minus twice the log likelihood, since no saturated model has a finite one."""
    assert isinstance(family := posterior.family, SeveralPredictors)
    totals = partial(_totals, posterior=posterior, squares=squares)
    llf, pearson = source.sum(totals, posterior.block_rows).tolist()
    return Goodness(-2 * llf, 2 * _null_loss(family, source), pearson, llf)


def _leverages(table: Table, posterior: Posterior, covariance: Array) -> Array:
    block = as_block(posterior.design.matrix(table), table)
    products = posterior.family.outer_products(block, posterior.predictors(table, block.x))
    return np.sum([block.x.loaded(own).quadratic(covariance) for own, _ in products], axis=0)


def leverages(fitted: OneFit, table: Table) -> Array:
    """Return the trace of each row's block of the influence matrix."""
    posterior = fitted.posterior
    function = partial(
        _leverages, posterior=posterior, covariance=posterior.root @ posterior.root.T
    )
    return np.concatenate(list(map_blocks(table, function, posterior.design.block_rows)))
