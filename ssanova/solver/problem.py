"""A penalised problem, and its solution at given penalties."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.families.family import Family
from ssanova.solver.algebra import BreakdownError, Factored, cholesky, solve
from ssanova.solver.sums import Adjoint, Rows, Sums, block_drift, block_sums, plain_gram

_MOST_STEPS = 100
_CONTINUOUS = ("gaussian", "gamma", "inverse_gaussian")
_MOST_TO_DECOMPOSE = 200
EXACT = 1e-7
VANISHED = 1e7  # a penalty this many times its subspace's information removes it


class Defect(NamedTuple):
    """What the sums over a rounded X lack at `beta`."""

    beta: Array
    loss: float
    pearson: float
    spread: float
    score: Array

    def applied(self, sums: Sums, beta: Array, sign: int = 1) -> Sums:
        gained = self.score @ (beta - self.beta)
        return sums._replace(
            loss=sums.loss + sign * (self.loss - gained),
            pearson=sums.pearson + sign * (self.pearson - 2 * gained),
            spread=sums.spread + sign * self.spread,
            score=sums.score + sign * self.score,
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows, and the subspace of each feature, in order; the unpenalised come first, as -1.

    `count` is the number of observations. `fixed` holds rho where it is given and NaN where it is
    to be chosen. `noise` is the Pearson statistic that rounding error alone would give. No search
    takes rho below `floor`. `scale` is the dispersion, if it is known.
    """

    rows: Rows
    groups: Array
    count: float
    fixed: Array
    noise: float = 0.0
    defect: Defect | None = None
    floor: Array | float = -np.inf
    scale: float | None = None
    _memo: dict[str, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def members(self) -> Array:
        """Indicators with a row for each feature and a column for each subspace."""
        return (self.groups[:, None] == np.arange(len(self.fixed))).astype(float)

    @cached_property
    def free(self) -> Array:
        return np.isnan(self.fixed)

    @cached_property
    def null_size(self) -> int:
        return int((self.groups < 0).sum())

    @cached_property
    def sizes(self) -> Array:
        return self.members.sum(axis=0)

    @property
    def plain_gram(self) -> Array:
        if "plain" not in self._memo:
            self._memo["plain"] = self.rows.sum(plain_gram)
        return self._memo["plain"]

    def changed(self, **fields: Any) -> Problem:
        """Return the problem with other fields, keeping what is known of its rows."""
        problem = replace(self, **fields)
        problem._memo.update(self._memo)
        return problem

    def penalty(self, rho: Array) -> Array:
        """Return the diagonal of S."""
        return self.members @ np.exp(rho)

    def drift(self, family: Family, beta: Array, adjoint: Adjoint) -> Array:
        """Make one pass over the rows for a criterion's gradient in beta."""
        return self.rows.sum(partial(block_drift, family=family, beta=beta, adjoint=adjoint))

    def sums(self, family: Family, beta: Array) -> Sums:
        """Make one pass over the rows."""
        known = "gram" in self._memo
        sums = self.rows.sum(partial(block_sums, family=family, beta=beta, gram=not known))
        if family.linear:
            sums = sums._replace(gram=self._memo.setdefault("gram", sums.gram))
        if self.defect is not None:
            sums = self.defect.applied(sums, beta)
        return sums._replace(pearson=sums.pearson + self.noise)

    def bounds(self, gram: Array) -> tuple[Array, Array]:
        """Return the rho at which each subspace is all but unpenalised, and all but removed."""
        if not len(self.fixed):
            return self.fixed, self.fixed
        diagonal = np.maximum(gram.diagonal()[self.null_size :], 1e-300)
        starts = (np.cumsum(self.sizes) - self.sizes).astype(np.intp)
        total = np.add.reduceat(diagonal, starts)
        lower = np.log(np.maximum(1e-8 * np.minimum.reduceat(diagonal, starts), 1e-15 * total))
        upper = np.log(VANISHED * total)
        lower = np.minimum(np.maximum(lower, self.floor), upper)
        return np.where(self.free, lower, self.fixed), np.where(self.free, upper, self.fixed)

    def start(self, gram: Array) -> Array:
        """Return rho that gives each subspace about three degrees of freedom."""
        result = self.fixed.copy()
        for j in np.flatnonzero(self.free):
            own = np.flatnonzero(self.groups == j)
            # Eigenvalues do not depend on the order of a factor's levels, as the diagonal does.
            small = len(own) <= _MOST_TO_DECOMPOSE
            block = gram[own[0] : own[-1] + 1, own[0] : own[-1] + 1]
            strengths = np.linalg.eigvalsh(block) if small else np.sort(block.diagonal())
            strongest = np.maximum(strengths[-3:], 1e-300)
            result[j] = np.log(strongest[strongest >= 1e-13 * strongest[-1]][0])
        return result


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients and penalties, with the sums at those coefficients."""

    problem: Problem
    family: Family
    beta: Array
    rho: Array
    sums: Sums
    converged: bool = False
    _latest: list[Factored] = field(default_factory=list, repr=False)  # shared with copies

    @classmethod
    def at(cls, problem: Problem, family: Family, beta: Array, rho: Array) -> Fit:
        return cls(problem, family, beta, rho, problem.sums(family, beta))

    @cached_property
    def penalty(self) -> Array:
        return self.problem.penalty(self.rho)

    @cached_property
    def objective(self) -> float:
        """The penalised loss; infinite where the coefficients are not valid."""
        value = self.sums.loss + self.beta @ (self.penalty * self.beta) / 2
        return float(value) if np.isfinite(value + self.sums.gram.trace()) else np.inf

    def factored(self, rho: Array) -> Factored:
        """Return X'WX + S at any rho. The latest is kept, since a search ends where it last was."""
        penalty = self.problem.penalty(rho)
        for known in self._latest:
            if known.gram is self.sums.gram and (known.penalty == penalty).all():
                return known
        self._latest[:] = [Factored(self.sums.gram, penalty)]
        return self._latest[0]

    @cached_property
    def _own(self) -> Factored:
        return self.factored(self.rho)

    @property
    def factor(self) -> Array:
        return self._own.factor

    @property
    def inverse(self) -> Array:
        """V, the inverse of X'WX + S."""
        return self._own.inverse

    @cached_property
    def newton_factor(self) -> Array:
        """The factor of the observed information, or of the expected where that is not positive."""
        if self.sums.hessian is not None:
            try:
                return cholesky(self.sums.hessian, self.penalty)
            except BreakdownError:
                pass
        return self.factor

    @property
    def edf(self) -> Array:
        """Each feature's share of the trace of the influence matrix."""
        return self._own.edf

    @cached_property
    def scale(self) -> float:
        """The Pearson estimate of the dispersion, or 1 if the family has none."""
        if not self.family.has_scale:
            return 1.0
        return self.sums.pearson / max(self.problem.count - self.edf.sum(), 1e-8)

    @cached_property
    def step(self) -> Array:
        """Newton's step for beta."""
        return solve(self.newton_factor, self.sums.score - self.penalty * self.beta)

    def distance(self, change: Array, penalty: Array | float | None = None) -> float:
        """Return the most, in standard errors, that a change in beta can move any estimate."""
        stiffness = self.penalty if penalty is None else penalty
        squared = change @ (self.sums.gram @ change + stiffness * change)
        estimate = self.sums.pearson / self.problem.count if self.family.has_scale else 1.0
        return float(np.sqrt(max(squared, 0.0) / (self.problem.scale or estimate)))

    def travel(self, change: Array) -> float:
        """Return the sum over rows of the squared move in eta, from unpenalised features.

        It is 0 unless a row can lose its weight by going far enough.
        """
        family = self.family
        if family.distribution in _CONTINUOUS or family.link.kind == "power":
            return 0.0
        # The unpenalised features are orthonormal over the data.
        return self.problem.count * float(np.sum(change[: self.problem.null_size] ** 2))

    @cached_property
    def separated(self) -> bool:
        """Whether Newton's step still moves eta a long way, in rows that have lost their weight."""
        travel = self.travel(self.step)
        if travel <= 1e-3:
            return False
        scale = min(self.problem.scale or self.scale, 1)
        return self.distance(self.step) ** 2 * scale < 1e-6 * travel


def settle(fit: Fit, tolerance: float = EXACT) -> Fit:
    """Take Newton steps for beta, halving any that does not descend.

    `tolerance` is in standard errors. The fit stops short, not converged, under separation.
    """
    for _ in range(_MOST_STEPS):
        remaining = fit.distance(fit.step)
        suspect = remaining < max(tolerance, 1e-3) and fit.separated
        if remaining <= tolerance and not suspect:
            return replace(fit, converged=True)
        trial: Any = None
        for halving in range(30):
            trial = Fit.at(fit.problem, fit.family, fit.beta + fit.step / 2**halving, fit.rho)
            slack = 1e-12 * abs(fit.objective) + fit.problem.noise
            if trial.objective <= fit.objective + slack and _factorises(trial):
                break
        else:
            return replace(fit, converged=remaining < 1e-3)
        following = trial.distance(trial.step)
        stalled = following > remaining / 2
        # A far outlier also has a long step and no weight, but its steps do not shrink steadily.
        if suspect and stalled and following < remaining:
            break
        if stalled and not halving and not suspect and (remaining < 1e-5 or fit.family.linear):
            return replace(trial, converged=not trial.separated)  # at rounding error
        fit = trial
    return replace(fit, converged=False)


def _factorises(fit: Fit) -> bool:
    try:
        return fit.factor is not None
    except BreakdownError:
        return False
