"""The log likelihood, expected events and residuals under a partial likelihood."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import xlogy

from ssanova.arrays import Array
from ssanova.data.source import Source, map_blocks
from ssanova.data.table import Table
from ssanova.design.design import as_block
from ssanova.design.rows import StreamedRows, exact_rows
from ssanova.inference.core.goodness import Goodness, measure_goodness, residuals_of
from ssanova.inference.core.posterior import Posterior
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block
from ssanova.outcomes.survival.concordance import concordance
from ssanova.outcomes.survival.cox import Partial
from ssanova.outcomes.survival.frailty_errors import with_frailties
from ssanova.outcomes.survival.risk_sets import RiskSets
from ssanova.outcomes.survival.rows import family_of


def _offset_alone(table: Table) -> Block:
    return as_block(Matrix(np.zeros((0, len(table)))), table)


def _person_time(table: Table) -> float:
    return float((table.freq * table.weight) @ table.follow_up.length)


def fitted_sets(source: Source, posterior: Posterior) -> RiskSets:
    with np.errstate(all="ignore"):
        rows = exact_rows(with_frailties(source, posterior), posterior.design)
        return family_of(source).risk_sets(rows, posterior.beta)


@measure_goodness.register
def _goodness(family: Partial, source: Source, posterior: Posterior, scale: float) -> Goodness:
    family = family_of(source)
    table, size = source.overview, posterior.block_rows
    loss = fitted_sets(source, posterior).loss
    null = family.risk_sets(StreamedRows(source, _offset_alone, size), np.zeros(0)).loss
    eta = np.concatenate(list(map_blocks(table, posterior.eta, size)))
    time = source.whole.sum(_person_time, size) if source.schema.time else np.nan
    return Goodness(2 * loss, 2 * null, np.nan, -loss, concordance(table, eta, family), time)


def _expected(table: Table, posterior: Posterior, sets: RiskSets) -> Array:
    return sets.expected(table.follow_up, table.y, sets.risk(table.follow_up, posterior.eta(table)))


def by_row(source: Source, values: Array) -> Array:
    """Add up the values of the pieces of each of the user's rows."""
    return values if source.whole is source else np.bincount(source.overview.follow_up.row, values)


def expected_events(source: Source, posterior: Posterior) -> Array:
    function = partial(_expected, posterior=posterior, sets=fitted_sets(source, posterior))
    return by_row(
        source, np.concatenate(list(map_blocks(source.overview, function, posterior.block_rows)))
    )


def residual(y: Array, expected: Array, kind: str) -> Array:
    """Return martingale residuals, which are also the "response", or their scaled forms."""
    martingale = y - expected
    if kind == "deviance":
        return np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + xlogy(y, expected)), 0))
    spread = np.sqrt(np.where(expected > 0, expected, 1))
    return martingale / spread if kind == "pearson" else martingale


def _residuals(table: Table, posterior: Posterior, sets: RiskSets, kind: str) -> Array:
    return residual(table.y, _expected(table, posterior, sets), kind)


@residuals_of.register
def _by_person(family: Partial, source: Source, posterior: Posterior, kind: str) -> pd.Series:
    if source.whole is not source:
        whole = source.whole.in_memory("Residuals")
        values = residual(whole.overview.y, expected_events(source, posterior), kind)
        return pd.Series(values, whole.index, name=f"resid_{kind}")
    function = partial(
        _residuals, posterior=posterior, sets=fitted_sets(source, posterior), kind=kind
    )
    return source.per_row(function, f"resid_{kind}", posterior.block_rows)
