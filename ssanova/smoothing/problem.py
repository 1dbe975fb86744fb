"""A penalised problem, and coefficients and penalties for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import TINY, Array
from ssanova.control import DEFAULT, Control, Tolerance
from ssanova.likelihoods.likelihood import Likelihood, Sums
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.rows import Block, Rows

# Penalties, over a subspace's information, that leave it 1e-7 edf, and that take 1e-8 from each.
VANISHED, _UNPENALISED = 1e7, 1e-8
# The least shares of a sum, and of the largest eigenvalue, that stand out from rounding error.
RESOLVED, _SEEN = 1e-15, 1e-13
_STARTING_EDF = 3  # a gentle curve: neither vanished, where a criterion is flat, nor wild
_LEADING = 6  # features that count as informed at any lambda, so that a subspace can come back
_MOST_TO_DECOMPOSE = 200  # features; the eigenvalues of more would cost as much as a step
_LEAST_DF = 1e-8  # keeps the dispersion of a fit that interpolates finite


def _plain_gram(block: Block) -> Array:
    return block.x.gram(block.count)


def _prior_gram(block: Block) -> Array:
    return block.x.gram(block.count * block.precision)


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows, and the subspace of each feature, in order; the unpenalised come first, as -1.

    `count` is the number of observations. `fixed` holds rho where it is given and NaN where it is
    to be chosen. `noise` is the Pearson statistic that rounding error alone would give. `scale` is
    the dispersion, if it is known. `reach` is the greatest length of a row's unpenalised features.
    If there are several linear predictors, `predictor_of` has each feature's.
    """

    rows: Rows
    subspace_of: Array
    count: float
    fixed: Array
    noise: float = 0.0
    scale: float | None = None
    reach: float = 0.0
    control: Control = DEFAULT
    predictor_of: Array | None = None

    @cached_property
    def members(self) -> Array:
        """Indicators with a row for each feature and a column for each subspace."""
        return (self.subspace_of[:, None] == np.arange(len(self.fixed))).astype(float)

    @cached_property
    def chosen(self) -> Array:
        return np.isnan(self.fixed)

    @cached_property
    def null_size(self) -> int:
        return int((self.subspace_of < 0).sum())

    @cached_property
    def sizes(self) -> Array:
        return self.members.sum(axis=0)

    @cached_property
    def spans(self) -> list[slice]:
        """Each subspace's features."""
        edges = (self.null_size + np.cumsum([0, *self.sizes], dtype=int)).tolist()
        return list(map(slice, edges, edges[1:]))

    @cached_property
    def _starts(self) -> Array:
        return (np.cumsum(self.sizes) - self.sizes).astype(np.intp)

    @cached_property
    def plain_gram(self) -> Array:
        """X'X over the observations."""
        gram, of = self.rows.sum(_plain_gram), self.predictor_of
        return gram if of is None else gram * (of[:, None] == of)

    @cached_property
    def in_predictors(self) -> Array:
        """Marks the linear predictors (columns) that each subspace has features in."""
        of = np.zeros(len(self.members), int) if self.predictor_of is None else self.predictor_of
        return self.members.T @ np.eye(of.max() + 1)[of] > 0

    @cached_property
    def prior_gram(self) -> Array:
        """X'WX, for a family with fixed weights."""
        return self.rows.sum(_prior_gram)

    def penalty(self, rho: Array) -> Array:
        """Return the diagonal of S."""
        return self.members @ np.exp(rho)

    def bounds(self, gram: Array, floor: Array | float = -np.inf) -> tuple[Array, Array]:
        """Return the rho at which each subspace is all but unpenalised, and all but removed."""
        if not len(self.fixed):
            return self.fixed, self.fixed
        diagonal = np.maximum(gram.diagonal()[self.null_size :], TINY)
        starts = self._starts
        total, least = np.add.reduceat(diagonal, starts), np.minimum.reduceat(diagonal, starts)
        lower = np.log(np.maximum(_UNPENALISED * least, RESOLVED * total))
        upper = np.log(VANISHED * total)
        lower = np.minimum(np.maximum(lower, floor), upper)
        return np.where(self.chosen, lower, self.fixed), np.where(self.chosen, upper, self.fixed)

    def informed(self, gram: Array, rho: Array, least: float) -> Array:
        """Mark the features with at least some information at rho, and each subspace's leading."""
        limits = least * np.exp(rho)
        for j, span in enumerate(self.spans):
            limits[j] = min(limits[j], np.sort(gram.diagonal()[span])[-_LEADING:][0])
        return gram.diagonal() >= self.members @ limits

    def start(self, gram: Array) -> Array:
        """Return rho that gives each subspace a few degrees of freedom."""
        result = self.fixed.copy()
        for j in np.flatnonzero(self.chosen):
            block = gram[self.spans[j], self.spans[j]]
            # Eigenvalues do not depend on the order of a factor's levels, as the diagonal does.
            small = len(block) <= _MOST_TO_DECOMPOSE
            strengths = lapack.dsyevd(block, False)[0] if small else np.sort(block.diagonal())
            strongest = np.maximum(strengths[-_STARTING_EDF:], TINY)
            result[j] = np.log(strongest[strongest >= _SEEN * strongest[-1]][0])
        return result


class Correction(Protocol):
    """What the sums over approximate rows lack."""

    def applied(self, sums: Sums, beta: Array, sign: int = 1) -> Sums: ...

    def carried(self, carry: Callable[[Array], Array]) -> Correction: ...

    def holds_at(self, fit: Fit, beta: Array, tolerance: float) -> bool: ...


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients and penalties, with the sums at those coefficients and their factor.

    Over binned rows, a `correction` mends every later sum.
    """

    problem: Problem
    family: Likelihood
    beta: Array
    rho: Array
    sums: Sums
    factor: Factor
    correction: Correction | None = None

    @classmethod
    def at(
        cls,
        problem: Problem,
        family: Likelihood,
        beta: Array,
        rho: Array,
        correction: Correction | None = None,
        gram: Array | None = None,
    ) -> Fit:
        """Make one pass over the rows; X'WX is left out of it if it is given."""
        gram = problem.prior_gram if family.fixed_weights else gram
        sums = family.sums(problem.rows, beta, gram is None)
        sums = sums._replace(
            pearson=sums.pearson + problem.noise, gram=sums.gram if gram is None else gram
        )
        if family.has_own_hessian:
            hessian = cache(partial(family.observed_information, problem.rows, beta))
            sums = sums._replace(hessian=hessian)
        sums = sums if correction is None else correction.applied(sums, beta)
        factor = Factor(sums.gram, problem.penalty(rho))
        if family.awaits_shape and np.isfinite(sums.loss) and factor.is_positive:
            family = family.with_best_shape(problem.rows, beta, factor, 0.0)[0]
            return cls.at(problem, family, beta, rho, correction, sums.gram)
        return cls(problem, family, beta, rho, sums, factor, correction)

    def with_beta(self, beta: Array) -> Fit:
        if not (self.family.quadratic or self.family.fixed_weights):
            return Fit.at(self.problem, self.family, beta, self.rho, self.correction)
        return replace(self.scored_at(beta), factor=self.factor)

    def with_rho(self, rho: Array) -> Fit:
        if (rho == self.rho).all():
            return self
        factor = Factor(self.sums.gram, self.problem.penalty(rho))
        return Fit(self.problem, self.family, self.beta, rho, self.sums, factor, self.correction)

    @property
    def penalty(self) -> Array:
        return self.factor.penalty

    @property
    def edf(self) -> Array:
        """Each feature's share of the trace of the influence matrix."""
        return self.factor.edf

    @property
    def total_weight(self) -> Array | float:
        """About the sum of W for each subspace, which each orthonormal unpenalised column has."""
        size, of = self.problem.null_size, self.problem.predictor_of
        diagonal = self.sums.gram.diagonal()[:size]
        if of is None:
            return diagonal.mean() if size else self.problem.count
        return self.problem.in_predictors @ (
            np.bincount(of[:size], diagonal) / np.bincount(of[:size])
        )

    @cached_property
    def objective(self) -> float:
        """The penalised loss; infinite where the coefficients are not valid."""
        value = self.sums.loss + self.beta @ (self.penalty * self.beta) / 2
        return float(value) if np.isfinite(value + self.sums.gram.trace()) else np.inf

    def scored_at(self, beta: Array) -> Fit:
        """Return it at other coefficients, by a pass that keeps the present X'WX."""
        return Fit.at(self.problem, self.family, beta, self.rho, self.correction, self.sums.gram)

    @cached_property
    def observed(self) -> Factor:
        """The factor of the observed information, or of the expected where that is not positive."""
        factor = (
            self.factor if self.sums.hessian is None else Factor(self.sums.hessian(), self.penalty)
        )
        return factor if factor.is_positive else self.factor

    @cached_property
    def scale(self) -> float:
        """The Pearson estimate of the dispersion, or 1 if the family has none."""
        if not self.family.has_scale:
            return 1.0
        return self.sums.pearson / max(self.problem.count - self.edf.sum(), _LEAST_DF)

    @property
    def gradient(self) -> Array:
        """The score of the penalised likelihood."""
        return self.sums.score - self.penalty * self.beta

    @cached_property
    def step(self) -> Array:
        """Newton's step for beta."""
        return self.observed.solve(self.gradient)

    @cached_property
    def scoring_step(self) -> Array:
        """Fisher's step, which needs no Hessian, and is near enough Newton's to judge it by."""
        return self.factor.solve(self.gradient)

    @property
    def dispersion(self) -> float:
        """The dispersion by which steps are measured; unlike `scale`, it needs no inverse."""
        estimate = self.sums.pearson / self.problem.count if self.family.has_scale else 1.0
        return self.problem.scale or estimate

    def distance(self, change: Array, penalty: Array | float | None = None) -> float:
        """Return the most, in standard errors, that a change in beta can move any estimate."""
        stiffness = self.penalty if penalty is None else penalty
        squared = change @ (self.sums.gram @ change + stiffness * change)
        return float(np.sqrt(max(squared, 0.0) / self.dispersion))

    def is_short(self, change: Array, tolerance: Tolerance) -> bool:
        """The test of convergence: whether a step is short in standard errors and in eta.

        Standard errors alone will not do. Rows that are fitted almost perfectly have no weight, so
        they move far for nothing: for ever under separation, and until it has gone for a far
        outlier, whose last scrap of weight holds its coefficient still.
        """
        in_eta = self.problem.reach * np.linalg.norm(change[: self.problem.null_size])
        is_held = self.family.can_separate and in_eta > tolerance.eta
        return not is_held and self.distance(change) <= tolerance.se
