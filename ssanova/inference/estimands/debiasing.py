"""Estimates without the bias that smoothing a confounder leaves in them (Rice 1986).

A column is smoothed on the other terms, with the fit's weights and lambdas of its own. With r its
residual, the estimate is ``b + r'(y - mu) / r'Wa``. For any estimate c'beta, r is X V c at those
lambdas, and r'Wa is then 1. The subspaces of a curve that is being corrected keep their own prior.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from itertools import compress

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import Demand, Patience
from ssanova.design.design import Design
from ssanova.design.latent import rows_depend
from ssanova.inference.core.covariance import square_root
from ssanova.inference.core.linearised import Linearised
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.rows import HeldRows
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.problem import Problem
from ssanova.smoothing.working import Point, least_squares, rough_least_squares

MATERIAL = 0.5  # in standard errors: at this bias a 95% interval covers 92%
_LIGHT = 5.0  # taken from the starting log lambda to screen for bias: it about triples the edf
_GAIN = 1e-3  # the log likelihood that a column's own search may leave: 0.05 standard errors
_SLACK = 10  # divides the information that sets the rank: a residual's variance needs no features

Directions = Callable[[Design], Array]  # the weights of X's columns (rows) in some estimates


def leading_directions(terms: Collection[str], design: Design) -> Array:
    """Return what holds most of some terms' effect: the lines and first bends of the simplest."""
    order = {name: len(design.term_named[name].variables) for name in terms}
    simplest = [name for name in terms if order[name] == min(order.values())]
    columns = np.flatnonzero(np.isin(design.null_terms, simplest) & design.aliasing.kept)
    spans = (span for _, span in design.spans[len(design.unpenalised) :])
    bends = compress(spans, design.subspaces_of(simplest) & ~design.random)
    chosen = [*columns.tolist(), *(span.start for span in bends)]
    return design.orthonormalised(1.0 * (np.arange(design.raw_size)[:, None] == chosen))


class Debiasing:
    """Works on the confounders' features with the rest eliminated, so that an estimate is cheap.

    The rest are the null space, and the subspaces of any `terms` whose curves are corrected.
    """

    def __init__(self, fit: Linearised, terms: Collection[str] = ()) -> None:
        design, gram = fit.basis.design, fit.gram
        self.fit, self._terms = fit, terms
        self._others = ~design.subspaces_of(terms)
        is_other = np.append(self._others, False)[design.subspace_of]
        self._base, self._rest = base, rest = np.flatnonzero(~is_other), np.flatnonzero(is_other)
        size, own = len(design.aliasing.transform), gram[np.ix_(base, base)]
        self._own = base[size:]
        penalty, self._own_spread = fit.prior(np.flatnonzero(~self._others))
        own[size:, size:] += penalty
        self._factor = Factor(own, np.zeros(len(own)))
        cross = gram[np.ix_(base, rest)]
        self._explained = self._factor.solve(cross)
        self._gram = gram[np.ix_(rest, rest)] - cross.T @ self._explained
        count = fit.task.source.info.totals.observations - size + 1
        # The shrinking of random effects is no bias: they keep their lambdas, and add variance.
        self._random, self._rho = design.random[self._others], fit.rho[self._others]
        renumbered = (np.cumsum(self._others) - 1)[design.subspace_of[rest]]
        held = np.where(self._random, self._rho, np.nan)
        self._problem = Problem(HeldRows([]), renumbered, count, held)
        self._prior = np.zeros(len(gram))
        self._prior[rest] = (np.exp(self._rho) * self._random)[renumbered]
        self._score = fit.score - self._prior * fit.beta
        self._score[self._own] = 0  # their penalty balances it
        # The elimination's rounding error, which grows as the null columns cancel under W.
        cancelled = (np.sqrt(own.diagonal()) @ np.abs(self._explained)) ** 2
        self._floor = 1e-12 * gram.diagonal()[rest] + len(gram) * np.finfo(float).eps * cancelled

    def _pulls(self, weights: Array) -> Array:
        return weights[self._rest] - self._explained.T @ weights[self._base]

    def _residuals(self, rho: Array, weights: Array) -> Array:
        """Return the coefficients of each estimate's r (columns)."""
        factor = Factor(self._gram, self._problem.penalty(rho) + self._floor)
        result = np.empty_like(weights)
        result[self._rest] = curves = factor.solve(self._pulls(weights))
        result[self._base] = self._factor.solve(weights[self._base]) - self._explained @ curves
        return result

    @cached_property
    def _start(self) -> Array:
        start = self._problem.start(self.fit.gram[np.ix_(self._rest, self._rest)])
        return np.where(self._random, self._rho, start)

    @cached_property
    def _light(self) -> Array:
        return np.minimum(self._rho, self._start - _LIGHT * ~self._random)

    def rough_shifts(self, weights: Array) -> Array:
        """Return what some estimates (columns) gain when every curve is undersmoothed."""
        return self._score @ self._residuals(self._light, weights)

    def suspects(self, curves: Mapping[str, Collection[str]]) -> list[str]:
        """Return the curves, each a set of terms, that gain much when the others are rough."""
        design, found = self.fit.basis.design, []
        weights = [leading_directions(terms, design) for terms in curves.values()]
        edges = np.cumsum([item.shape[1] for item in weights])[:-1]
        residuals = np.split(self._residuals(self._light, np.hstack(weights)), edges, axis=1)
        for (name, terms), own, residual in zip(curves.items(), weights, residuals, strict=True):
            others = np.append(~design.subspaces_of(terms), False)[design.subspace_of]
            variances = self.fit.noise.min() * np.einsum("ij,ij->j", own, residual)
            if any((self._score * others @ residual) ** 2 > (MATERIAL / 2) ** 2 * variances):
                found.append(name)
        return found

    def _smoothed(self, weights: Array) -> Point:
        own, pull = weights[self._base], self._pulls(weights)
        total = 1 / (own @ self._factor.solve(own))
        gram = self._gram + total * np.outer(pull, pull) + np.diag(self._floor)
        problem, target, noise = self._problem, total * pull, None
        dependent = rows_depend(self.fit.task.family) or self.fit.options.variance.is_clustered
        if dependent or self._random.any():
            # The rows are dependent, so the noise is read from each subspace's later features.
            squares = target**2 / gram.diagonal()
            curves = compress(problem.spans, ~self._random)
            later = (squares[span][(span.stop - span.start) // 4 :] for span in curves)
            noise = float(max([total / problem.count, *map(np.mean, later)]))
        search = rough_least_squares if self.fit.options.is_default else least_squares
        return search(problem, gram, target, total, self._start, Reml(noise), _GAIN)

    def _settled(self, directions: Directions) -> tuple[Debiasing, Array]:
        """Return it on a basis that can smooth every direction, and the least of their lambdas."""
        members = self._problem.members
        points = [self._smoothed(weights) for weights in directions(self.fit.basis.design).T]
        rho = np.min([point.rho for point in points], axis=0)
        information, edf = np.zeros((2, len(self._others)))
        information[self._others] = self._gram.diagonal() @ members * np.exp(-rho) / _SLACK
        edf[self._others] = np.max(
            [point.edf @ point.fit.problem.members for point in points], axis=0
        )
        if basis := self.fit.basis.grown(Demand(information, edf), Patience(knots=np.inf)):
            return Debiasing(self.fit.on(basis), self._terms)._settled(directions)
        return self, rho

    def _moments(self, rho: Array, weights: Array) -> tuple[Array, Array]:
        """Return what some estimates (columns) gain, and their covariance then."""
        fit, residuals = self.fit, self._residuals(rho, weights)
        loadings, covariance = residuals, 0.0
        if fit.options.is_default:
            # What the column's own smoothing leaves of it still meets the error of the fit.
            left = np.zeros_like(weights)
            penalty = self._problem.penalty(rho) * (self._prior[self._rest] == 0)
            left[self._rest] = penalty[:, None] * residuals[self._rest]
            error = fit.factor.solve(left)
            noise = fit.noise[fit.basis.design.subspace_of] * fit.basis.design.penalty(fit.rho)
            noise[self._own] = noise[self._prior > 0] = 0
            loadings, covariance = residuals + error, error.T * noise @ error
        own = loadings[self._own]
        covariance += loadings.T @ fit.meat @ loadings + own.T @ self._own_spread @ own
        return self._score @ residuals, covariance + fit.scale * loadings.T * self._prior @ loadings

    def shift(self, direction: Directions) -> tuple[float, float]:
        """Return what one estimate gains, and its standard error then."""
        settled, rho = self._settled(direction)
        shift, variance = settled._moments(rho, direction(settled.fit.basis.design))
        # If the curves reproduce the column, its residual is rounding error and says nothing.
        return shift.item(), variance.item() ** 0.5 if variance > 0 else np.inf

    @cached_property
    def _for_curves(self) -> tuple[Debiasing, Array]:
        return self._settled(partial(leading_directions, self._terms))

    def leading_shifts(self) -> Array:
        """Return what the terms' `leading_directions` gain."""
        settled, rho = self._for_curves
        weights = leading_directions(self._terms, settled.fit.basis.design)
        return settled._score @ settled._residuals(rho, weights)

    def coefficients(self) -> tuple[Design, Array, Array]:
        """Return a design, beta and a root of its covariance, for the curves of the terms alone."""
        settled, rho = self._for_curves
        fit = settled.fit
        shifts, covariance = settled._moments(rho, np.eye(len(fit.beta)))
        return fit.basis.design, fit.beta + shifts, square_root(covariance)
