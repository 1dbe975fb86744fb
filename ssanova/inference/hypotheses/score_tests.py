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

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.design.aliasing import Aliasing
from ssanova.design.design import Centres, Design
from ssanova.design.rows import HeldEta
from ssanova.inference.core.covariance import posterior_factor, robust_scale
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.record import Record
from ssanova.inference.core.working_sums import WorkingSums
from ssanova.inference.hypotheses.chisquare import weighted_tail
from ssanova.kernels.marginal import NULL
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.cholesky import BreakdownError, Factor, cholesky, solve
from ssanova.linalg.rows import HeldRows
from ssanova.seams import seam
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.problem import Problem
from ssanova.smoothing.working import least_squares, rough_least_squares
from ssanova.variances.scores import scores_of

# The next five are tuned by simulation, and listed so in algorithm.md. The first two move only
# the power: the null distribution allows for any weights.
_LINEAR_WEIGHT = 1.3  # of a line in the statistic, over that of the first bend
_POWER = 1 / 3  # of an eigenvalue, which gives the weight of its bend
# An even choice between two penalties counts as this share of a second test, in Sidak's correction;
# less if a linear part, which they share, is tested too.
_SECOND_LOOK = {False: 0.4, True: 0.25}
_UNDERSMOOTHING = 20  # divides the other curves' lambdas, which about doubles their edf
_LEAST_FEATURES = 5  # that each other curve keeps, even where REML has made it a line
# The log likelihood that a null fit's search may leave. Rough is a fifth of a standard error.
_GAIN, _ROUGH_GAIN = 1e-6, 0.02


@seam
def steadied_information(
    family: Likelihood, source: Source, build: HeldEta, factor: Factor
) -> Array | None:
    """Return a better covariance of the score than the information, if there is one."""
    return None


@dataclass(frozen=True, eq=False)
class ScoreTests:
    """The working model. `meat` is a robust covariance of the score; `df` is that of `scale`.

    The null fits' lambdas matter little, and are rough where no released p-value binds them.
    """

    design: Design
    aliasing: Aliasing
    working: WorkingSums
    record: Record
    count: float
    scale: float
    df: float | None
    meat: Array | None

    @classmethod
    def of(
        cls,
        fitted: OneFit,
        working: WorkingSums,
        centres: Centres,
        robust: Array | None,
        solved: Likelihood | None,
    ) -> ScoreTests:
        """`solved` is the likelihood that the solver saw, unless its rows were binned."""
        source, posterior, record = fitted.pieces("a test"), fitted.posterior, fitted.record
        design, family, options = posterior.design, posterior.family, record.options
        scale = record.scale
        factor = posterior_factor(design, working.gram, record.rho)
        build = HeldEta(design, posterior.beta, centres)
        if options.variance.is_empirical:
            if robust is None:
                left_out = factor if options.is_default else None
                scores, edf = scores_of(family, source, build), sum(record.edf.values())
                robust = options.variance.meat(source, scores, edf, left_out)
            scale = robust_scale(factor.inverse, robust, working.gram, design.penalty(record.rho))
        elif solved:
            robust = steadied_information(solved, source, build, factor)
        aliasing, count = (centres or design).aliasing, source.info.totals.observations
        return cls(design, aliasing, working, record, count, scale, fitted.df.score, robust)

    def has_linear_part(self, names: Collection[str]) -> bool:
        """Whether the terms have a linear part, and also something else."""
        design = self.design
        own = np.isin(design.null_terms, list(names))
        terms = {product.term for product in design.penalised} & set(names)
        smooth = {key for name in terms for key in design.term_named[name].smooths}
        has_line = (own & ~design.curved).any() and smooth
        return bool(has_line and all(design.marginals[key].sizes[NULL] for key in smooth))

    def test(self, names: Collection[str], lines: Collection[str] = ()) -> tuple[float, float]:
        """Return a scaled statistic and p for terms together, less the linear part of `lines`."""
        design = self.design
        columns = np.isin(design.null_terms, list(names)) & design.aliasing.kept
        subspaces = design.subspaces_of(names)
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
        parts = (dict(zip(item.keys, item.parts, strict=True)) for item in design.penalised)
        subspaces = [own.get(key, NULL) != NULL for own in parts]
        return self._test(columns & design.aliasing.kept, np.array(subspaces))[1]

    def _rotation(self, columns: Array) -> Array:
        """Return null directions: first those that the null hypothesis removes, then the rest."""
        return np.linalg.qr(self.aliasing.transform[:, columns], mode="complete")[0]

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
        explained, bias = np.zeros((rest.sum(), tested.sum())), np.zeros(len(gram))
        if rest.any():
            null_gram, cross = (gram[rest].compress(own, axis=1) for own in (rest, tested))
            # Beside a far outlier, an interaction's features can be collinear to rounding error.
            null_gram = null_gram + np.diag(1e-13 * null_gram.diagonal())
            try:
                penalty = self._null_penalty(null_gram, target[rest], renumbered, ~subspaces)
                lighter = self._lighter(penalty, null_gram, subspace_of[rest])
                bias[rest] = lighter**2 / np.where(penalty > 0, penalty, 1)
                explained = solve(cholesky(null_gram, lighter), cross)
            except BreakdownError:
                return np.nan, np.nan

        def adjusted(matrix: Array) -> Array:
            return matrix[tested] - explained.T @ matrix[rest]

        def covariance(middle: Array) -> Array:
            return adjusted(adjusted(middle + np.diag(bias)).T)

        form, weights = _quadratic_form(
            covariance(gram), gram.diagonal()[tested], subspace_of[tested]
        )
        if not len(form):
            return np.nan, np.nan
        statistic, df = float(np.sum((form @ adjusted(target)) ** 2)) / self.scale, self.df
        if self.meat is not None:
            robust = covariance(rotated(self.meat) / self.scale)
            nominal, weights = np.sort(weights), np.linalg.eigvalsh(form @ robust @ form.T)
            if self.record.options.leaves_out_clusters and df is not None and df > 1:
                weights, df = _unbiased_weights(weights, nominal, df)
        p, compared = weighted_tail(statistic, weights, df), self.record.compared
        used = (
            item.keys for item, flag in zip(self.design.penalised, subspaces, strict=True) if flag
        )
        if odds := [compared[key] for key in set().union(*used) & set(compared)]:
            looks = 1 + _SECOND_LOOK[bool(removed)] * np.exp(-np.square(odds).min() / 2)
            p = float(-np.expm1(looks * np.log1p(-min(p, 1 - 1e-16))))
        return statistic * weights.sum() / (weights @ weights), p

    def _lighter(self, penalty: Array, gram: Array, subspace_of: Array) -> Array:
        """Undersmooth the other curves, so that the test hardly depends on their lambdas."""
        result = penalty.copy()
        for j, product in enumerate(self.design.penalised):
            own = subspace_of == j
            key, *others = self.design.keys_of_variables(product)
            if own.any() and not others and self.design.marginals[key].is_curve:
                strengths = np.sort(gram.diagonal()[own])[::-1]
                seen = strengths[strengths > 1e-13 * strengths[0]][:_LEAST_FEATURES]
                result[own] = np.minimum(penalty[own] / _UNDERSMOOTHING, seen.min(initial=np.inf))
        return result

    def _null_penalty(self, gram: Array, target: Array, subspace_of: Array, kept: Array) -> Array:
        """Return the penalties that REML gives a model with only some of the subspaces."""
        problem = Problem(HeldRows([]), subspace_of, self.count, self.record.fixed[kept])
        rho, reml = self.record.rho[kept], Reml(self.scale)
        if not problem.chosen.any():
            return problem.penalty(rho)
        # The criterion needs only differences of the sum of squares, which must stay positive.
        squares = self.working.squares + self.scale * self.count
        if not self.record.options.is_default:
            return least_squares(problem, gram, target, squares, rho, reml, _GAIN).penalty
        point = rough_least_squares(problem, gram, target, squares, rho, reml, _ROUGH_GAIN)
        return problem.penalty(point.rho)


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


def _quadratic_form(covariance: Array, sizes: Array, subspace_of: Array) -> tuple[Array, Array]:
    """Return F such that the statistic is ``|F score|^2``, and the variance of each of its parts.

    The parts are independent. Unpenalised columns come first.
    """
    size = np.count_nonzero(subspace_of < 0)
    linear, own = np.zeros((0, size)), subspace_of[size:]
    if size:
        values, vectors = np.linalg.eigh(covariance[:size, :size])
        seen = values > 1e-11 * sizes[:size].max()
        linear = (vectors[:, seen] / np.sqrt(values[seen])).T
    form = np.hstack([np.sqrt(_LINEAR_WEIGHT) * linear, np.zeros((len(linear), len(own)))])
    weights = np.full(len(linear), _LINEAR_WEIGHT)
    if not len(own):
        return form, weights
    shared = linear @ covariance[:size, size:]
    remaining = covariance[size:, size:] - shared.T @ shared
    totals = np.bincount(own, remaining.diagonal())
    # Each subspace counts equally, unless the rest of the model already accounts for it.
    totals[totals <= 1e-11 * np.bincount(own, sizes[size:])] = np.inf
    unit = 1 / np.sqrt(totals[own])
    values, vectors = np.linalg.eigh(remaining * unit * unit[:, None])
    seen = values > max(1e-7 * values[-1], 1e-12)
    variances = (values[seen] / values[-1]) ** _POWER
    curved = (vectors[:, seen] * np.sqrt(variances / values[seen])).T * unit
    curved = np.hstack([-curved @ shared.T @ linear, curved])
    return np.vstack([form, curved]), np.concatenate([weights, variances])
