"""The criterion with W held fixed, where everything is P x P algebra, and its minimiser."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.solver.criteria import Criterion, Totals
from ssanova.solver.problem import BreakdownError, Fit, cholesky, invert, shares, solve
from ssanova.solver.sums import Adjoint

_LONGEST_STEP = 2.5
_WEAK_EDF = 0.4


@dataclass(frozen=True, eq=False)
class Point:
    """The working model at one rho."""

    rho: Array
    penalty: Array
    beta: Array
    inverse: Array
    edf: Array
    totals: Totals
    partials: Totals
    value: float


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A criterion on the quadratic approximation of the loss at a fit.

    `drift` is the gradient in beta of what that approximation holds fixed. Adding its linear term
    makes the gradient in rho the true one; without it this is Gu's per-iteration criterion.
    """

    fit: Fit
    criterion: Criterion
    drift: Array | None = None

    @cached_property
    def _sizes(self) -> Array:
        return self.fit.problem.members.sum(axis=0)

    def at(self, rho: Array) -> Point:
        problem, sums, origin = self.fit.problem, self.fit.sums, self.fit.beta
        penalty = problem.penalty(rho)
        factor = cholesky(sums.gram, penalty)
        change = solve(factor, sums.score - penalty * origin)
        beta, inverse = origin + change, invert(factor)
        gained = float(change @ (sums.score - sums.gram @ change / 2))
        if self.fit.family.linear:
            gained = min(gained, sums.loss * (1 - 1e-13))  # an exact fit cancels to rounding error
        edf = shares(problem, inverse, sums.gram, penalty)
        totals = Totals(
            sums.loss - gained,
            sums.pearson - 2 * gained,
            sums.spread,
            float(beta @ (penalty * beta)),
            float(edf.sum()),
            float(np.vdot(inverse, problem.plain_gram)) if self.criterion.needs_trace else 0.0,
            float(2 * np.log(factor.diagonal()).sum() - self._sizes @ rho),
        )
        value, partials = self.criterion.measure(totals, problem.count)
        if self.drift is not None:
            value += self.drift @ change
        return Point(rho, penalty, beta, inverse, edf, totals, partials, float(value))

    def _sandwich(self, point: Point) -> Array:
        """Return V M V, where the criterion's traces move as tr(V M)."""
        partials = point.partials
        middle = partials.edf * self.fit.sums.gram
        if partials.trace:
            middle += partials.trace * self.fit.problem.plain_gram
        return point.inverse @ middle @ point.inverse

    def adjoint(self, point: Point) -> Adjoint:
        """Return what a pass over the rows needs to compute the drift."""
        partials = point.partials
        gram = (partials.edf + partials.logdet) * point.inverse
        if partials.edf:
            gram -= self._sandwich(point)
        return Adjoint(gram, partials.spread, partials.pearson)

    def corrected(self, drift: Array, partials: Totals) -> WorkingModel:
        """Return the model with a drift, allowing for beta moving by the observed information."""
        fit = self.fit
        if fit.sums.hessian is not None:
            slope = 2 * partials.roughness - partials.loss - 2 * partials.pearson
            modelled = slope * fit.penalty * fit.beta
            moved = solve(fit.newton_factor, modelled + drift)
            drift = fit.sums.gram @ moved + fit.penalty * moved - modelled
        return WorkingModel(fit, self.criterion, drift)

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """Return the gradient in rho, and the Hessian less the criterion's own small curvature."""
        partials, inverse, beta = point.partials, point.inverse, point.beta
        members = self.fit.problem.members
        penalties = members * point.penalty[:, None]
        pulls = penalties * beta[:, None]
        moves = -inverse @ pulls

        # Write the loss as the penalised loss, which is stationary in beta, less the roughness.
        on_loss = partials.loss + 2 * partials.pearson
        on_roughness = 2 * partials.roughness - on_loss
        gradient = partials.roughness * (beta @ pulls)
        hessian = on_loss * (pulls.T @ moves)
        slope = np.zeros_like(beta) if self.drift is None else self.drift
        if on_roughness:
            slope = slope + on_roughness * point.penalty * beta
            stiffness = moves.T @ (point.penalty[:, None] * moves)
            hessian += on_roughness * (2 * pulls.T @ moves + stiffness)
        gradient += slope @ moves
        cross = (penalties * (inverse @ slope)[:, None]).T @ moves
        hessian -= cross + cross.T
        if partials.logdet:
            gradient -= partials.logdet * (point.edf @ members)
            hessian -= partials.logdet * (penalties.T @ inverse**2 @ penalties)
            hessian += np.diag(partials.logdet * self._sizes)
        if partials.edf:
            sandwich = self._sandwich(point)
            gradient -= sandwich.diagonal() @ penalties
            hessian += 2 * penalties.T @ (inverse * sandwich) @ penalties
        return gradient, hessian + np.diag(gradient)

    def minimise(self, point: Point, lower: Array, upper: Array, tolerance: float) -> Point:
        """Descend by safeguarded Newton steps until less than `tolerance` is left to gain."""
        for _ in range(100):
            rho = point.rho
            gradient, hessian = self.derivatives(point)
            # Near a huge penalty the criterion is flat in rho but quadratic in exp(-rho). Stepping
            # in that reaches the bound, or comes back from it, at once.
            edf = np.maximum(point.edf @ self.fit.problem.members, 1e-12)
            weak = edf < _WEAK_EDF
            down = np.where(weak, 1 - np.maximum(6, 1 / edf), -_LONGEST_STEP)
            down = np.maximum(down, np.where(weak, -np.expm1(rho - lower), lower - rho))
            up = np.where(weak, -np.expm1(rho - upper), np.minimum(upper - rho, _LONGEST_STEP))
            step, gain = _boxed_step(gradient, hessian + np.diag(gradient * weak), down, up)
            if not gain > tolerance:
                break
            for _ in range(12):
                moved = np.where(weak, -np.log1p(-np.minimum(step, 1 - 1e-16)), step)
                trial = self._attempt(np.clip(rho + moved, lower, upper))
                if trial is not None and trial.value < point.value:
                    break
                step = step / 3
            else:
                break
            point = trial
        return point

    def _attempt(self, rho: Array) -> Any:
        try:
            return self.at(rho)
        except BreakdownError:
            return None


def _boxed_step(gradient: Array, hessian: Array, down: Array, up: Array) -> tuple[Array, float]:
    """Return a step within the box that lowers the convexified quadratic, and by how much."""
    step = np.zeros(len(gradient))
    moving = np.flatnonzero(np.where(gradient < 0, up > 1e-9, down < -1e-9))
    if not len(moving) or not np.isfinite(hessian).all():
        return step, 0.0
    down, up = down[moving], up[moving]
    size = np.abs(hessian.diagonal()[moving]) + 1e-2 * np.abs(gradient[moving]) / (up - down)
    unit = 1 / np.sqrt(size + 1e-300)
    values, vectors = np.linalg.eigh(hessian[moving][:, moving] * unit * unit[:, None])
    convex = (vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T
    slope, down, up = gradient[moving] * unit, down / unit, up / unit
    position, free = np.zeros(len(moving)), np.arange(len(moving))
    while len(free):
        direction = -np.linalg.solve(convex[free][:, free], (slope + convex @ position)[free])
        room = np.where(direction > 0, up[free], down[free]) - position[free]
        reach = np.abs(room) / (np.abs(direction) + 1e-200)
        first = int(reach.argmin())
        position[free] += min(reach[first], 1.0) * direction
        if reach[first] >= 1:
            break
        free = free[np.arange(len(free)) != first]
    step[moving] = position * unit
    return step, float(-position @ (slope + convex @ position / 2))
