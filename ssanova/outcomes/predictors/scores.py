"""The rows' scores, for robust covariances, and the working model, for the tests of terms."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table, contiguous
from ssanova.design.design import Centres
from ssanova.design.rows import HeldEta
from ssanova.discrete.bins import Bins
from ssanova.inference.core.covariance import square_root
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.working_sums import WorkingSums, centred_sums
from ssanova.inference.diagnostics.residuals import working_residuals
from ssanova.linalg.lookup import summing, weighted_gram
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.predictors import ByPredictor
from ssanova.outcomes.predictors.likelihood import Joint, SeveralPredictors
from ssanova.smoothing.jackknife import left_out_residuals
from ssanova.variances.scores import Scores, Span, scores_of


def _evaluated(
    family: SeveralPredictors, build: HeldEta, table: Table
) -> tuple[Matrix, Array, Joint]:
    """Return X with any centres, the predictors without their offset, and the rows' derivatives."""
    x = build.design.matrix(table)
    eta, x = (
        x.eta(build.beta, table.offset),
        build.design.matrix(table, build.centres) if build.centres else x,
    )
    with np.errstate(all="ignore"):
        row = family.joint(table.y, eta, contiguous(table.weight))
    eta[0] -= table.offset
    return x, eta, row


def _left_out(x: ByPredictor, row: Joint, member: Array, repeats: Array, axes: Array) -> Array:
    """Return the rows' scores at the fits that leave out their units, to which they are sorted."""
    along = np.array([x.predict(k, axes.T).T for k in range(len(x.columns))])
    roots, count = row.roots * np.sqrt(repeats), len(row.roots)
    whitened = (roots.transpose(2, 0, 1) @ along.transpose(1, 0, 2)).reshape(
        len(member) * count, -1
    )
    scores = summing(member, repeats, member[-1] + 1) @ np.einsum("ki,kia->ia", row.score, along)
    extra = left_out_residuals(whitened, member.repeat(count), scores).reshape(-1, count)
    return row.score + np.einsum("rki,ir->ki", roots, extra) / repeats


@dataclass(frozen=True, eq=False)
class _JointScores(Scores):
    family: SeveralPredictors

    def _of_rows(self, table: Table, member: Array, repeats: Array, axes: Array | None) -> Array:
        x, _, row = _evaluated(self.family, self.build, table)
        score = row.score if axes is None else _left_out(x.by_predictor, row, member, repeats, axes)
        return x.loaded(score).dense

    def squares(self, table: Table, inverse: Array | None, rows: Span = None) -> Array:
        axes, size = None if inverse is None else square_root(inverse), len(table)
        return weighted_gram(self._of_rows(table, np.arange(size), np.ones(size), axes), table.freq)

    def unit_totals(self, table: Table, rows: Span, member: Array, axes: Array | None) -> Array:
        repeats = contiguous(table.freq)
        return Matrix(self._of_rows(table, member, repeats, axes)).group_totals(repeats, member)


@scores_of.register
def _scores(
    family: SeveralPredictors, source: Source, build: HeldEta, x: Matrix | None = None
) -> Scores:
    return _JointScores(family, build, None)


@working_residuals.register
def _along_view(family: SeveralPredictors, fitted: OneFit, source: Source) -> tuple[Array, Array]:
    table, posterior = source.overview, fitted.posterior
    with np.errstate(all="ignore"):
        row = family.joint(table.y, posterior.predictors(table), contiguous(table.weight))
    weights = 1.0 * posterior.loadings(np.arange(len(row.score)))
    along = weights / (weights @ weights)
    return along @ row.score, np.square(along @ row.roots).sum(axis=0)


def _working(table: Table, family: SeveralPredictors, build: HeldEta) -> WorkingSums:
    (x, eta, row), count = _evaluated(family, build, table), table.freq
    explained = np.einsum("rki,ri->ki", row.roots, np.einsum("rki,ki->ri", row.roots, eta))
    squares = count @ (eta * (explained + 2 * row.score)).sum(axis=0) + len(eta) * count.sum()
    target = x.by_predictor.project(count * (explained + row.score))
    return WorkingSums(row.gram(x.by_predictor, count), target, float(squares))


@centred_sums.register
def _sums(
    family: SeveralPredictors, fitted: OneFit, centres: Centres, bins: Bins | None
) -> WorkingSums:
    build = HeldEta(fitted.design, fitted.posterior.beta, centres)
    function = partial(_working, family=family, build=build)
    return fitted.pieces("a test").sum(function, fitted.design.block_rows)
