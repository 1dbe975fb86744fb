"""Variance-component score tests of smooth terms (Lin 1997; Zhang and Lin 2003).

On the working model, the tested columns are removed, and a quadratic form in their score is
referred to a weighted sum of chi-squares. The tested term's own lambda plays no part, so choosing
it does not bias the test. The form weights each eigenfunction by the cube root of its eigenvalue,
not the eigenvalue itself, which keeps power against curves with several bends.

The other smoothing parameters are chosen again by REML under the null, to give the variance that
smoothing bias adds to the score. The other curves are then fitted with much less smoothing. At
their estimated lambdas they would absorb part of a large score, and the test of an interaction
between correlated variables would reject about 3% of the time at 5%.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Centres, Design
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.design.rows import HeldEta
from ssanova.discrete.binned import BinnedDesign
from ssanova.discrete.bins import Bins
from ssanova.inference.chisquare import weighted_tail
from ssanova.inference.posterior import Posterior
from ssanova.kernels.marginal import NULL
from ssanova.kernels.spline import Spline
from ssanova.likelihoods.likelihood import RowDerivatives
from ssanova.linalg.cholesky import BreakdownError, cholesky, solve
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import HeldRows
from ssanova.mixed.rows import GroupedRows, whole
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.problem import Problem
from ssanova.smoothing.working import least_squares

_LINEAR_WEIGHT = 1.3

_POWER = 1 / 3
# An even choice of penalty is worth this share of a second test; less beside a linear part.
_SECOND_LOOK = {False: 0.4, True: 0.25}
_UNDERSMOOTHING = 20
_LEAST_FEATURES = 5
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
    """Only the score needs the exact X."""
    by_row = posterior.family.derivatives(table.y, posterior.eta(table))
    eta = fitted.matrix(table).predict(posterior.beta)
    return _sums(table, by_row, eta, centred.matrix(table), exact.matrix(table))


def _sums(
    table: Table, by_row: RowDerivatives, eta: Array, x: Matrix, scored: Matrix
) -> WorkingSums:
    weight = table.freq * table.weight
    information, score = weight * by_row.weight, weight * by_row.score
    target = x.project(information * eta) + scored.project(score)
    squares = (information * eta + score) @ (eta + by_row.standardised)
    return WorkingSums(x.gram(information), target, float(squares))


def working_sums(
    source: Source, posterior: Posterior, centres: Centres, bins: Bins | None
) -> WorkingSums:
    """Sum over the rows, with columns centred on the data so that each term holds its component."""
    design = posterior.design
    if bins is None or source.info.totals.rows <= _EXACT_ROWS:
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


def partial_sums(source: Source, posterior: Posterior, centres: Centres) -> WorkingSums:
    """Return the sums of a partial likelihood, whose X'W eta is a difference of two scores."""
    design, family, beta = posterior.design, posterior.family, posterior.beta
    here, near = (
        family.sums(HeldEta(design, share * beta, centres).rows(source), 0 * beta, share == 1)
        for share in (1, 1 - _STEP)
    )
    target = here.score + (near.score - here.score) / _STEP
    return WorkingSums(here.gram, target, 2 * abs(float(target @ beta)))


def mixed_sums(working: Any, source: Source, posterior: Posterior, centres: Centres) -> WorkingSums:
    """Return the sums of the working model with its random effects integrated out."""
    mode, fit = working.mode, working.fit
    rows, eta = (
        GroupedRows.of(source.overview, posterior.design, mode.z, centres),
        whole(fit.problem.rows).x.predict(fit.beta),
    )
    gram = rows.crossproducts(mode.information).eliminated(mode.roots, gain=False)[2]
    weighted, precision = mode.information * eta, mode.expected
    effects = precision.scaled(
        precision.factor.solve(precision.scaled(mode.z.transposed @ weighted, transposed=True))
    )
    weighted -= mode.information * (mode.z.sparse @ effects)  # what the groups leave of eta
    squares = eta @ (weighted + 2 * mode.residual) + fit.sums.pearson
    return WorkingSums(gram, rows.x.project(weighted + mode.residual), float(squares))


@dataclass(frozen=True, eq=False)
class ScoreTests:
    """The working model. `meat` is a robust covariance of the score; `df` is that of `scale`."""

    design: Design
    working: WorkingSums
    rho: Array
    fixed: Array
    count: float
    scale: float
    df: float | None
    meat: Array | None
    compared: dict[str, float]
    few_clusters: bool

    def has_linear_part(self, names: Collection[str]) -> bool:
        """Whether the terms have a linear part, and also something else."""
        design = self.design
        own = np.isin(design.null_terms, list(names)) & design.aliasing.kept
        smooth = {
            key
            for product in design.penalised
            if product.term in names
            for key in design.term_named[product.term].smooths
        }
        return bool(
            (own & ~design.curved).any()
            and smooth
            and all(design.marginals[key].sizes[NULL] for key in smooth)
        )

    def test(self, names: Collection[str], lines: Collection[str] = ()) -> tuple[float, float]:
        """Return a scaled statistic and p for terms together, less the linear part of `lines`."""
        design = self.design
        columns = np.isin(design.null_terms, list(names)) & design.aliasing.kept
        subspaces = np.array([product.term in names for product in design.penalised], dtype=bool)
        return self._test(
            columns & (design.curved | ~np.isin(design.null_terms, list(lines))), subspaces
        )

    def test_curvature(self, key: str) -> float:
        """Return the p-value against everything that is not linear in one spline's variable."""
        design = self.design
        columns = np.zeros(len(design.labels), dtype=bool)
        for product, span in design.spans[: len(design.unpenalised)]:
            if key in product.keys:
                columns[span] = product.index[:, product.keys.index(key)] > 0
        subspaces = [
            dict(zip(item.keys, item.parts, strict=True)).get(key, NULL) != NULL
            for item in design.penalised
        ]
        return self._test(columns & design.aliasing.kept, np.array(subspaces))[1]

    def _rotation(self, columns: Array) -> Array:
        """Return null directions: first those that the null hypothesis removes, then the rest."""
        return np.linalg.qr(self.design.aliasing.transform[:, columns], mode="complete")[0]

    def _test(self, columns: Array, subspaces: Array) -> tuple[float, float]:
        subspace_of, rotation = self.design.subspace_of, self._rotation(columns)
        size, removed = len(rotation), int(columns.sum())

        def rotated(matrix: Array) -> Array:
            matrix = matrix.copy()
            matrix[:size] = rotation.T @ matrix[:size]
            if matrix.ndim == 2:
                matrix[:, :size] = matrix[:, :size] @ rotation
            return matrix

        gram, target = rotated(self.working.gram), rotated(self.working.target)
        tested = np.append(subspaces, False)[subspace_of]
        tested[:removed] = True
        rest = ~tested
        renumbered = np.append(np.cumsum(~subspaces) - 1, -1)[subspace_of[rest]]
        combine, bias = np.eye(len(gram))[tested], np.zeros(len(gram))
        if rest.any():
            # Beside a far outlier, an interaction's features can be collinear to rounding error.
            null_gram = gram[rest][:, rest] + np.diag(1e-13 * gram.diagonal()[rest])
            try:
                penalty = self._null_penalty(null_gram, target[rest], renumbered, ~subspaces)
                lighter = self._lighter(penalty, null_gram, subspace_of[rest])
                bias[rest] = lighter**2 / np.where(penalty > 0, penalty, 1)
                combine[:, rest] = -solve(cholesky(null_gram, lighter), gram[rest][:, tested]).T
            except BreakdownError:
                return np.nan, np.nan
        covariance = combine @ (gram + np.diag(bias)) @ combine.T
        form = _quadratic_form(
            covariance,
            np.diag(gram)[tested],
            subspace_of[tested],
        )
        if not len(form):
            return np.nan, np.nan
        statistic = float(np.sum((form @ combine @ target) ** 2)) / self.scale
        weights, df = np.linalg.eigvalsh(form @ covariance @ form.T), self.df
        if self.meat is not None:
            covariance = combine @ (rotated(self.meat) / self.scale + np.diag(bias)) @ combine.T
            nominal, weights = weights, np.linalg.eigvalsh(form @ covariance @ form.T)
            if self.few_clusters and df is not None and df > 1:
                weights, df = _unbiased_weights(weights, nominal, df)
        p = weighted_tail(statistic, weights, df)
        used = (
            item.keys for item, flag in zip(self.design.penalised, subspaces, strict=True) if flag
        )
        if odds := [self.compared[key] for key in set().union(*used) & set(self.compared)]:
            looks = 1 + _SECOND_LOOK[bool(removed)] * np.exp(-np.square(odds).min() / 2)
            p = float(-np.expm1(looks * np.log1p(-min(p, 1 - 1e-16))))
        return statistic * weights.sum() / (weights @ weights), p

    def _lighter(self, penalty: Array, gram: Array, subspace_of: Array) -> Array:
        """Undersmooth the other curves, so that the test hardly depends on their lambdas."""
        result = penalty.copy()
        for j, product in enumerate(self.design.penalised):
            own = subspace_of == j
            if (
                own.any()
                and len(product.keys) == 1
                and isinstance(self.design.marginals[product.keys[0]], Spline)
            ):
                strengths = np.sort(gram.diagonal()[own])[::-1]
                seen = strengths[strengths > 1e-13 * strengths[0]][:_LEAST_FEATURES]
                result[own] = np.minimum(penalty[own] / _UNDERSMOOTHING, seen.min(initial=np.inf))
        return result

    def _null_penalty(self, gram: Array, target: Array, subspace_of: Array, kept: Array) -> Array:
        problem = Problem(HeldRows([]), subspace_of, self.count, self.fixed[kept])
        if not problem.chosen.any():
            return problem.penalty(self.rho[kept])
        # The criterion needs only differences of the sum of squares, which must stay positive.
        squares, reml = self.working.squares + self.scale * self.count, Reml(self.scale)
        return least_squares(problem, gram, target, squares, self.rho[kept], reml, 1e-6).penalty


def _unbiased_weights(found: Array, nominal: Array, df: float) -> tuple[Array, float]:
    """Return weights estimated from few clusters, and the degrees of freedom of their sum.

    Noise spreads them, so they are drawn towards the nominal ones until their sum of squares is
    its unbiased estimate. Each effective dimension has its own degrees of freedom.
    """
    total, squares = found.sum(), found @ found
    nominal = nominal * total / nominal.sum()
    unbiased = (squares - total**2 / df) * df**2 / ((df - 1) * (df + 2))
    share = np.clip((unbiased - nominal @ nominal) / max(squares - nominal @ nominal, TINY), 0, 1)
    weights = nominal + np.sqrt(share) * (found - nominal)
    return weights, df * total**2 / (weights @ weights)


def _quadratic_form(covariance: Array, sizes: Array, subspace_of: Array) -> Array:
    """Return F such that the statistic is ``|F score|^2``; unpenalised columns come first."""
    null, rest = np.flatnonzero(subspace_of < 0), np.eye(len(subspace_of))[subspace_of >= 0]
    linear = np.zeros((0, len(subspace_of)))
    if len(null):
        values, vectors = np.linalg.eigh(covariance[null][:, null])
        seen = values > 1e-11 * sizes[null].max()
        linear = (vectors[:, seen] / np.sqrt(values[seen])).T @ np.eye(len(subspace_of))[null]
        rest = rest - rest @ covariance @ linear.T @ linear
    if not len(rest):
        return linear
    remaining, own = rest @ covariance @ rest.T, subspace_of[subspace_of >= 0]
    totals = np.bincount(own, remaining.diagonal())
    # Each subspace counts equally, unless the rest of the model already accounts for it.
    totals[totals <= 1e-11 * np.bincount(own, sizes[subspace_of >= 0])] = np.inf
    unit = 1 / np.sqrt(totals[own])
    values, vectors = np.linalg.eigh(remaining * unit * unit[:, None])
    seen = values > max(1e-7 * values[-1], 1e-12)
    curved = (
        vectors[:, seen] / np.sqrt(values[seen]) * (values[seen] / values[-1]) ** (_POWER / 2)
    ).T @ (rest * unit[:, None])
    return np.vstack([np.sqrt(_LINEAR_WEIGHT) * linear, curved])
