"""The empirical covariance of the score, by row or by cluster, and the noise that it implies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array, run_starts, ties
from ssanova.data.source import MemorySource, Source
from ssanova.data.table import Table
from ssanova.design.design import Centres, Design, as_block
from ssanova.design.rows import HeldEta
from ssanova.fitting.state import FitState
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, HeldRows, Rows
from ssanova.linalg.spread import Spread
from ssanova.parallel import add_up, in_order
from ssanova.smoothing.jackknife import MOST_LEVERAGE, influential_axes, left_out_residuals


class RowScores(NamedTuple):
    """For one of a row's repeats, the score is `score` times its row of `scored`, and the
    information is `information` times the square of its row of `x`."""

    scored: Matrix
    score: Array
    x: Matrix
    information: Array


@dataclass(frozen=True, eq=False)
class Scores:
    """The rows' contributions to the score. A partial likelihood needs its risk `sets`.

    `x` is X for all the rows, if it is at hand.
    """

    build: HeldEta
    family: Likelihood
    sets: Any = None
    x: Matrix | None = None

    @classmethod
    def at(
        cls,
        source: Source,
        design: Design,
        family: Any,
        beta: Array,
        centres: Centres = None,
        x: Matrix | None = None,
    ) -> Scores:
        scores = cls(HeldEta(design, beta, centres), family, None, x)
        if not family.partial:
            return scores
        whole = None if x is None else scores._block(source.overview, slice(None))
        rows: Rows = scores.build.rows(source) if whole is None else HeldRows([whole])
        sets = family.risk_sets(rows, 0 * beta, True)
        means = sets.sums(rows, True)[3]
        return replace(scores, sets=(sets, means, sets.drift(means, family.timeline.segment)))

    def _block(self, table: Table, rows: Any) -> Block:
        if self.x is None or rows is None:
            return self.build(table)
        x = self.x.part(rows)
        return as_block(x, replace(table, offset=table.offset + x.predict(self.build.beta)))

    def of(self, table: Table, rows: Any = None) -> RowScores:
        """Return those of a table, which may be known to be these `rows` of the source."""
        block = self._block(table, rows)
        if self.sets is None:
            by_row = self.family.derivatives(block.y, block.offset)
            return RowScores(
                block.x, table.weight * by_row.score, block.x, table.weight * by_row.weight
            )
        sets, *rest = self.sets
        residual, centred = sets.residual_rows(block, block.x.rows(slice(None)), *rest)
        expected = sets.expected(block.follow_up, block.y, sets.risk(block.follow_up, block.offset))
        return RowScores(
            Matrix(residual.T), block.precision, Matrix(centred.T), table.weight * expected
        )

    def squares(self, table: Table, inverse: Array | None, rows: Any = None) -> Array:
        """Return the sum of the squared scores; given V, each at the fit that leaves it out."""
        scored, score, x, information = self.of(table, rows)
        if inverse is not None:
            score = score / (1 - np.minimum(information * x.quadratic(inverse), MOST_LEVERAGE))
        return scored.gram(table.freq * score**2)

    def totals(self, table: Table, axes: Array | None, rows: Array) -> Array:
        """Return each cluster's score; given `axes`, that at the fit which leaves it out."""
        assert table.groups is not None
        scored, score, x, information = self.of(table, rows)
        member = ties(table.groups)[1]
        totals = scored.group_totals(table.freq * score, member)
        if axes is None:
            return totals
        root = np.sqrt(table.freq * information)
        extra = left_out_residuals((x.predict(axes.T) * root).T, member, totals @ axes)
        return totals + x.group_totals(root * extra, member)


def whole_clusters(groups: Array, size: int) -> list[Array]:
    """Return blocks of about `size` rows that split no cluster, in the order of the clusters."""
    order = np.argsort(groups, kind="stable")
    starts = run_starts(groups[order])
    return np.split(order, starts[run_starts(starts // size)][1:])


def by_unit(table: Table) -> Table:
    """Return rows whose `groups` are the units that a robust covariance takes as independent."""
    if table.groups is not None:
        return table
    # The pieces of a row are one observation, and its repeats are not.
    rows = np.arange(len(table)) if table.follow_up.row is None else table.follow_up.row
    return replace(table, groups=rows, freq=np.sqrt(table.freq))


def unit_totals(table: Table, scores: Scores, axes: Array | None) -> Array:
    assert table.groups is not None
    blocks = whole_clusters(table.groups, scores.build.design.block_rows)
    return np.vstack(list(in_order(lambda rows: scores.totals(table[rows], axes, rows), blocks)))


def spread_of(source: Source, count: int, cov_type: str, edf: float, left_out: bool) -> Spread:
    """Return how the totals of some units vary, with statsmodels' small-sample factors."""
    nobs = source.info.totals.nobs
    if cov_type == "survey":
        return source.whole.design.spread(left_out)
    if cov_type == "cluster" and left_out:
        return Spread.within(np.zeros(count, int), np.array([count]), np.array([1 - 1 / count]))
    factor = nobs / max(nobs - edf, 1e-8) if cov_type == "HC1" else 1.0
    if cov_type == "cluster" and not source.schema.family.partial:  # R's survival has no factor
        factor = count / (count - 1) * (nobs - 1) / max(nobs - edf, 1e-8)
    return Spread.about_zero(count, factor)


def is_by_row(source: Source, cov_type: str) -> bool:
    """Whether each row is a unit, so that blocks of rows can be summed one at a time."""
    return cov_type in ("HC0", "HC1") and source.whole is source


def meat(source: Source, scores: Scores, cov_type: str, edf: float, factor: Factor | None) -> Array:
    """Return the covariance of the score; given the fit's `factor`, by leaving out each unit."""
    table, left_out = source.overview, factor is not None
    if not is_by_row(source, cov_type):
        totals = unit_totals(by_unit(table), scores, influential_axes(factor) if factor else None)
        return spread_of(source, len(totals), cov_type, edf, left_out).covariance(totals)
    squares = partial(scores.squares, inverse=factor.inverse if factor else None)
    size = scores.build.design.block_rows
    if scores.x is None:
        total = source.sum(squares, size)
    else:
        total = add_up(in_order(lambda rows: squares(table[rows], rows=rows), table.spans(size)))
    return total * spread_of(source, 1, cov_type, edf, left_out).factors[0]


def steadied_information(source: Source, scores: Scores, factor: Factor) -> Array | None:
    """Return the mean of a random information and the empirical covariance of the left-out scores.

    A row that dies early has a large score and little information, so a test that rests on a few
    rows rejects too often by the first alone; by the second alone it is far too cautious.
    """
    if "var_weights" in source.schema.arguments:  # the two would weight the rows differently
        return None
    return (factor.gram + meat(source, scores, "HC0", 0, factor)) / 2


def left_out_meat(state: FitState, edf: float, binned: bool = False) -> Array:
    """Return the jackknife's covariance of the score; over the `binned` X, if that will do."""
    fit, source, x = state.fit, state.task.source, None
    if isinstance(source, MemorySource):
        x = state.layout.at_hand(state.task, source.overview, binned)
    x = x and x.part(slice(len(source.overview)))
    scores = Scores.at(source, state.basis.design, fit.family, state.beta, None, x)
    return meat(source, scores, state.options.cov_type, edf, fit.factor)


def dispersions(state: FitState) -> Array:
    """Return the noise in each subspace: the dispersion, times any design effect.

    That is the empirical over the nominal variance of the directions that are half smoothed away,
    which are those that lambda depends on.
    """
    fit = state.fit
    if state.options.cov_type == "bayes":
        return np.full(len(fit.rho), state.scale or fit.scale)
    inverse, members = fit.factor.inverse, fit.problem.members
    found, nominal = (
        np.einsum("ij,ij->i", inverse @ middle, inverse) @ members + TINY
        # HC1's factor is for the intervals alone, so that it gives the estimates of HC0.
        for middle in (left_out_meat(state, 0, binned=True), fit.sums.gram)
    )
    totals = state.task.source.info.totals
    # Events can be fitted perfectly, and the noise would then fall with their residuals for ever.
    is_binary = fit.family.partial or (fit.family.proportions and not totals.not_binary)
    least = state.task.control.least_design_effect * totals.weight / totals.observations
    return np.maximum(found / nominal, least * is_binary)
