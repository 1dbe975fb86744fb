"""Coefficients without the bias that smoothing a confounder leaves in them (Rice 1986).

A column is smoothed on the other terms, with the fit's weights and lambdas of its own. With r its
residual, the estimate is ``b + r'(y - mu) / r'Wa``. For the coefficient c'beta, r is X V c at those
lambdas, and r'Wa is then 1.
"""

from functools import cached_property
from itertools import compress

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import Demand, Patience
from ssanova.design.centring import Centring
from ssanova.design.latent import rows_depend
from ssanova.inference.core.linearised import Linearised
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.rows import HeldRows
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.problem import Problem
from ssanova.smoothing.working import Point, least_squares

MATERIAL = 0.5  # in standard errors: at this bias a 95% interval covers 92%
_LIGHT = 5.0  # taken from the starting log lambda to screen for bias: it about triples the edf
_GAIN = 1e-3  # the log likelihood that a column's own search may leave: 0.05 standard errors
_SLACK = 10  # divides the information that sets the rank: a residual's variance needs no features


class Debiasing:
    """Works on the penalised features with the null space eliminated, so a coefficient is cheap."""

    def __init__(self, fit: Linearised, centring: Centring) -> None:
        design, gram = fit.basis.design, fit.gram
        self.fit, size = fit, len(design.aliasing.transform)
        weights = design.orthonormalised(centring.parametric_map())
        null = Factor(gram[:size, :size], np.zeros(size))
        self._explained, self._direct = null.solve(gram[:size, size:]), null.solve(weights[:size])
        self._information = 1 / np.einsum("ij,ij->j", self._direct, weights[:size])
        self._pulls = weights[size:] - self._explained.T @ weights[:size]
        self._gram = gram[size:, size:] - gram[size:, :size] @ self._explained
        count = fit.task.source.info.totals.observations - size + 1
        # The shrinking of random effects is no bias: they keep their lambdas, and add variance.
        self._random = np.array([design.has_groups(item.keys) for item in design.penalised], bool)
        held = np.where(self._random, fit.rho, np.nan)
        self._problem = Problem(HeldRows([]), design.subspace_of[size:], count, held)
        self._prior = design.penalty(fit.rho) * np.append(self._random, False)[design.subspace_of]
        self._score = fit.score - self._prior * fit.beta
        # The elimination's rounding error, which grows as the null columns cancel under W.
        cancelled = (np.sqrt(gram.diagonal()[:size]) @ np.abs(self._explained)) ** 2
        self._floor = 1e-12 * gram.diagonal()[size:] + len(gram) * np.finfo(float).eps * cancelled

    def _residuals(self, rho: Array, which: slice) -> Array:
        """Return the coefficients of r."""
        factor = Factor(self._gram, self._problem.penalty(rho) + self._floor)
        curves = factor.solve(self._pulls[:, which])
        return np.vstack([self._direct[:, which] - self._explained @ curves, curves])

    @cached_property
    def _start(self) -> Array:
        start = self._problem.start(self.fit.gram[-len(self._gram) :, -len(self._gram) :])
        return np.where(self._random, self.fit.rho, start)

    def rough_shifts(self) -> Array:
        """Return what each coefficient gains when every curve is undersmoothed."""
        rho = np.minimum(self.fit.rho, self._start - _LIGHT * ~self._random)
        return self._score @ self._residuals(rho, slice(None))

    def _smoothed(self, j: int) -> Point:
        total, pull = self._information[j], self._pulls[:, j]
        gram = self._gram + total * np.outer(pull, pull) + np.diag(self._floor)
        problem, target, noise = self._problem, total * pull, None
        dependent = rows_depend(self.fit.task.family) or self.fit.options.variance.is_clustered
        if dependent or self._random.any():
            # The rows are dependent, so the noise is read from each subspace's later features.
            squares = target**2 / gram.diagonal()
            curves = compress(problem.spans, ~self._random)
            later = (squares[span][(span.stop - span.start) // 4 :] for span in curves)
            noise = float(max([total / problem.count, *map(np.mean, later)]))
        return least_squares(problem, gram, target, total, self._start, Reml(noise), _GAIN)

    def shift(self, j: int) -> tuple[float, float]:
        """Return what a coefficient gains, and its standard error then."""
        point, members = self._smoothed(j), self._problem.members
        information = self._gram.diagonal() @ members * np.exp(-point.rho) / _SLACK
        if basis := self.fit.basis.grown(
            Demand(information, point.edf @ members), Patience(knots=np.inf)
        ):
            centring = Centring.on(basis.design, self.fit.task.source)
            return Debiasing(self.fit.on(basis), centring).shift(j)
        residual = self._residuals(point.rho, slice(j, j + 1))[:, 0]
        # If the curves reproduce the column, its residual is rounding error and says nothing.
        variance = residual @ self.fit.meat @ residual + self.fit.scale * self._prior @ residual**2
        return float(self._score @ residual), float(variance**0.5 if variance > 0 else np.inf)
