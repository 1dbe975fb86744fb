"""The rows' parts in the score of a partial likelihood."""

from dataclasses import dataclass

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
from ssanova.linalg.rows import HeldRows, Rows
from ssanova.outcomes.survival.cox import Cox, Partial
from ssanova.outcomes.survival.risk_sets import Drift, Means, RiskSets
from ssanova.variances.rows import HC0
from ssanova.variances.scores import RowScores, Scores, Span, scores_of

_STEP = 1e-6  # of beta, for a difference whose error and rounding are both about this size


@dataclass(frozen=True, eq=False)
class RiskScores(Scores):
    """A row's score is its residual against the `means` of the risk `sets` that it was in."""

    sets: RiskSets
    means: Means
    drift: Drift

    def of(self, table: Table, rows: Span = None) -> RowScores:
        block, sets = self.block(table, rows), self.sets
        residual, centred = sets.residual_rows(
            block, block.x.rows(slice(None)), self.means, self.drift
        )
        expected = sets.expected(block.follow_up, block.y, sets.risk(block.follow_up, block.offset))
        return RowScores(
            Matrix(residual.T), block.precision, Matrix(centred.T), table.weight * expected
        )


@scores_of.register(Partial)
def risk_scores(
    family: Partial, source: Source, build: HeldEta, x: Matrix | None = None
) -> RiskScores:
    rows: Rows = build.rows(source)
    if x is not None:
        rows = HeldRows([Scores(family, build, x).block(source.overview, slice(None))])
    sets = family.risk_sets(rows, 0 * build.beta, True)
    means = sets.sums(rows, True)[3]
    return RiskScores(family, build, x, sets, means, sets.drift(means, family.timeline.segment))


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
def _sums(family: Partial, fitted: OneFit, centres: Centres, bins: Bins | None) -> WorkingSums:
    """Return the sums of a partial likelihood, whose X'W eta is a difference of two scores."""
    source, design, beta = fitted.pieces("a test"), fitted.design, fitted.posterior.beta
    here, near = (
        family.sums(HeldEta(design, share * beta, centres).rows(source), 0 * beta, share == 1)
        for share in (1, 1 - _STEP)
    )
    target = here.score + (near.score - here.score) / _STEP
    return WorkingSums(here.gram, target, 2 * abs(float(target @ beta)))
