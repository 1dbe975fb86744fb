"""The rows' parts in the score of a partial likelihood."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Centres
from ssanova.design.rows import HeldEta
from ssanova.discrete.bins import Bins
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.working_sums import WorkingSums, centred_sums
from ssanova.inference.hypotheses.score_tests import steadied_information
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, HeldRows, Rows
from ssanova.outcomes.survival.censoring import Lingering
from ssanova.outcomes.survival.cox import Cox, Partial
from ssanova.outcomes.survival.fine_gray import WeightedSets
from ssanova.outcomes.survival.risk_sets import Drift, Means, RiskSets, Totals
from ssanova.variances.rows import HC0
from ssanova.variances.scores import RowScores, Scores, Span, scores_of

_STEP = 1e-6  # of beta, for a difference whose error and rounding are both about this size


@dataclass(frozen=True, eq=False)
class RiskScores(Scores):
    """A row's score is its residual against the `means` of the risk `sets` that it was in."""

    sets: RiskSets
    means: Means
    drift: Drift

    @property
    def lingering(self) -> Lingering | None:
        return None

    def of(self, table: Table, rows: Span = None) -> RowScores:
        block, sets = self.block(table, rows), self.sets
        residual, centred = sets.residual_rows(
            block, block.x.rows(slice(None)), self.means, self.drift
        )
        expected = sets.expected(block.follow_up, block.y, sets.risk(block.follow_up, block.offset))
        return RowScores(
            Matrix(residual.T), block.precision, Matrix(centred.T), table.weight * expected
        )


@dataclass(frozen=True, eq=False)
class WeightedScores(RiskScores):
    """Fine and Gray's, in which a row also moves the score through the weights that it estimates.

    `competing` has, by end, the total risk of the rows that compete there, over b; and then the
    totals of that times X.
    """

    sets: WeightedSets
    competing: Array

    @property
    def lingering(self) -> Lingering:
        return Lingering(self.sets.censoring, self.competing[:, 0])

    @cached_property
    def _tables(self) -> tuple[list[Array], Array]:
        """The later totals of the hazard times the mean; and the score's `Censoring.slopes`."""
        censoring, hazard = self.sets.censoring, self.sets.steps.hazard[:, None]
        totals, stratum = self.drift.at(np.arange(len(hazard))), self.sets.timeline.stratum
        follows = np.append(False, stratum[1:] == stratum[:-1])[:, None]
        pull = totals - np.roll(totals, 1, axis=0) * follows
        later, after = censoring.later(pull), censoring.after
        risk, moment = self.competing[:, :1], self.competing[:, 1:]
        on_log = moment * censoring.later(hazard)[0][after] - risk * later[0][after]
        held = hazard * censoring.earlier(moment) - pull * censoring.earlier(risk)
        on_log[censoring.own] -= censoring.by_slot[0][:, None] * held
        return later, censoring.slopes @ on_log

    def of(self, table: Table, rows: Span = None) -> RowScores:
        found, block, censoring = (
            super().of(table, rows),
            self.block(table, rows),
            self.sets.censoring,
        )
        (later, slopes), (after, factors) = self._tables, censoring.of_rows(block.follow_up)
        factors *= self.sets.risk(block.follow_up, block.offset)
        extra = censoring.entries(block.follow_up, block.y) @ slopes
        extra += factors[0][:, None] * later[0][after] + factors[1][:, None] * later[1][after]
        return found._replace(scored=Matrix(found.scored.dense + extra.T))


def _competing(block: Block, sets: WeightedSets) -> Totals:
    rows, size = block.follow_up, len(sets.censoring.stratum) + 1
    risk = sets.risk(rows, block.offset) * block.count * block.precision
    risk *= sets.censoring.of_rows(rows)[1][0]
    present, member = np.unique(rows.among.exit, return_inverse=True)
    totals = np.column_stack([np.bincount(member, risk), block.x.group_totals(risk, member)])
    return Totals(size, present, totals)


@scores_of.register(Partial)
def risk_scores(
    family: Partial, source: Source, build: HeldEta, x: Matrix | None = None
) -> RiskScores:
    rows: Rows = build.rows(source)
    if x is not None:
        rows = HeldRows([Scores(family, build, x).block(source.overview, slice(None))])
    sets = family.risk_sets(rows, 0 * build.beta, True)
    means = sets.sums(rows, True)[3]
    drift = sets.drift(means, family.timeline.segment)
    if not isinstance(sets, WeightedSets):
        return RiskScores(family, build, x, sets, means, drift)
    competing = rows.sum(partial(_competing, sets=sets)).dense()[:-1]
    return WeightedScores(family, build, x, sets, means, drift, competing)


@steadied_information.register
def _steadied(family: Cox, source: Source, build: HeldEta, factor: Factor) -> Array | None:
    """Return the mean of the information and the empirical covariance of the left-out scores.

    A row that dies early has a large score and little information, so a test that rests on a few
    rows rejects too often by the first alone; by the second alone it is far too cautious.
    """
    if "var_weights" in source.schema.arguments:  # the two would weight the rows differently
        return None
    return (factor.gram + HC0().meat(source, risk_scores(family, source, build), 0, factor)) / 2


@centred_sums.register
def sums_by_difference(
    family: Partial, fitted: OneFit, centres: Centres, bins: Bins | None
) -> WorkingSums:
    """Return the sums of a partial likelihood, whose X'W eta is a difference of two scores."""
    source, design, beta = fitted.pieces("a test"), fitted.design, fitted.posterior.beta
    here, near = (
        family.sums(HeldEta(design, share * beta, centres).rows(source), 0 * beta, share == 1)
        for share in (1, 1 - _STEP)
    )
    target = here.score + (near.score - here.score) / _STEP
    return WorkingSums(here.gram, target, 2 * abs(float(target @ beta)))
