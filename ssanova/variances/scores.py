"""Each row's part in the score, and the totals of those by sampling unit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array, run_starts, ties
from ssanova.data.source import BLOCK_ROWS, Source
from ssanova.data.table import Table
from ssanova.design.design import as_block
from ssanova.design.rows import HeldEta
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block
from ssanova.parallel import in_order
from ssanova.seams import seam
from ssanova.smoothing.jackknife import MOST_LEVERAGE, left_out_residuals

Span = slice | Array | None


class RowScores(NamedTuple):
    """For one of a row's repeats, the score is `score` times its row of `scored`, and the
    information is `information` times the square of its row of `x`."""

    scored: Matrix
    score: Array
    x: Matrix
    information: Array


@dataclass(frozen=True, eq=False)
class Scores:
    """The rows' contributions to the score. `x` is X for all the rows, if it is at hand."""

    family: Likelihood
    build: HeldEta
    x: Matrix | None

    def block(self, table: Table, rows: Span) -> Block:
        if self.x is None or rows is None:
            return self.build(table)
        x, exact = self.x.part(rows), self.build.exact
        linear = x.predict(self.build.beta) if exact is None else exact[rows]
        return as_block(x, replace(table, offset=table.offset + linear))

    def of(self, table: Table, rows: Span = None) -> RowScores:
        """Return those of a table, which may be known to be these `rows` of the source."""
        block = self.block(table, rows)
        by_row = self.family.derivatives(block.y, block.offset)
        return RowScores(
            block.x, table.weight * by_row.score, block.x, table.weight * by_row.weight
        )

    def squares(self, table: Table, inverse: Array | None, rows: Span = None) -> Array:
        """Return the sum of the squared scores; given V, each at the fit that leaves it out."""
        scored, score, x, information = self.of(table, rows)
        if inverse is not None:
            score = score / (1 - np.minimum(information * x.quadratic(inverse), MOST_LEVERAGE))
        return scored.gram(table.freq * score**2)

    def unit_totals(self, table: Table, rows: Span, member: Array, axes: Array | None) -> Array:
        """Return the scores of some whole units, given rows that are sorted by their `member`."""
        scored, score, x, information = self.of(table, rows)
        score, root = table.freq * score, np.sqrt(table.freq * information)
        if axes is not None and member[-1] + 1 == len(member) and scored is x:
            # A unit of one row has its score scaled, by its leverage.
            leverage = np.square(x.predict(axes.T)).sum(axis=0) * root**2
            found = x.rows(slice(None))
            found *= (score * (1 + leverage / (1 - MOST_LEVERAGE * leverage)))[:, None]
            return found
        found = scored.group_totals(score, member)
        if axes is None:
            return found
        extra = left_out_residuals((x.predict(axes.T) * root).T, member, found @ axes)
        return found + x.group_totals(root * extra, member)

    def by_unit(self, table: Table, axes: Array | None = None, along: Array | None = None) -> Array:
        """Return the score of each of `groups`, or its parts `along` some directions (columns).

        Given `axes`, it is at the fit that leaves that group out.
        """
        groups = np.asarray(table.groups)

        def totals(rows: Array) -> Array:
            found = self.unit_totals(table[rows], rows, ties(groups[rows])[1], axes)
            return found if along is None else found @ along

        # NumPy sorts small integers by radix, which is several times as fast.
        order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
        starts = run_starts(groups[order])  # a block of rows splits no unit
        size = self.build.design.block_rows if self.x is None else BLOCK_ROWS
        blocks = np.split(order, starts[run_starts(starts // size)][1:])
        return np.vstack(list(in_order(totals, blocks)))


@seam
def scores_of(
    family: Likelihood, source: Source, build: HeldEta, x: Matrix | None = None
) -> Scores:
    """Return the scores of some rows, at the coefficients that `build` holds."""
    assert family.by_row, "a likelihood whose rows are not independent must register its own"
    return Scores(family, build, x)


def as_units(table: Table) -> Table:
    """Return rows whose `groups` are the units that a robust covariance takes as independent."""
    if table.groups is not None:
        return table
    # The pieces of a row are one observation, and its repeats are not.
    pieces = table.follow_up and table.follow_up.row
    rows = np.arange(len(table)) if pieces is None else pieces
    return replace(table, groups=rows, freq=np.sqrt(table.freq))
