"""The criterion with W held fixed, where everything is P x P algebra, and its minimiser."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.solver.algebra import BreakdownError, solve
from ssanova.solver.criteria import Criterion, Totals
from ssanova.solver.problem import Fit
from ssanova.solver.secant import Secant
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
    slopes: dict[str, Any] = field(default_factory=dict)  # filled when first needed


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A criterion on the quadratic approximation of the loss at a fit.

    `drift` is the gradient in beta of what that approximation holds fixed. Adding its linear term
    makes the gradient in rho the true one; without it this is Gu's per-iteration criterion.
    """

    fit: Fit
    criterion: Criterion
    drift: Array | None = None
    secant: Secant | None = None

    def at(self, rho: Array) -> Point:
        problem, sums, origin = self.fit.problem, self.fit.sums, self.fit.beta
        factored = self.fit.factored(rho)
        penalty, factor, inverse = factored.penalty, factored.factor, factored.inverse
        change = solve(factor, sums.score - penalty * origin)
        beta, edf = origin + change, factored.edf
        gained = float(change @ (sums.score - sums.gram @ change / 2))
        if self.fit.family.linear:
            gained = min(gained, sums.loss * (1 - 1e-13))  # an exact fit cancels to rounding error
        totals = Totals(
            sums.loss - gained,
            sums.pearson - 2 * gained,
            sums.spread,
            float(beta @ (penalty * beta)),
            float(edf.sum()),
            float(np.vdot(inverse, problem.plain_gram)) if self.criterion.needs_trace else 0.0,
            float(2 * np.log(factor.diagonal()).sum() - problem.sizes @ rho),
        )
        value, partials = self.criterion.measure(totals, problem.count)
        if self.drift is not None:
            value += self.drift @ change
        if self.secant is not None:
            value += self.secant.value(rho)
        return Point(rho, penalty, beta, inverse, edf, totals, partials, float(value))

    def _sandwich(self, point: Point) -> Array:
        """Return V M V, where the criterion's traces move as tr(V M)."""
        if "sandwich" not in point.slopes:
            middle = point.partials.edf * self.fit.sums.gram
            if point.partials.trace:
                middle += point.partials.trace * self.fit.problem.plain_gram
            point.slopes["sandwich"] = point.inverse @ middle @ point.inverse
        return point.slopes["sandwich"]

    def corrected(self, point: Point) -> WorkingModel:
        """Return the model whose gradient at a point is the true one, by a pass over the rows."""
        fit, partials = self.fit, point.partials
        if fit.family.linear:
            return self
        gram = (partials.edf + partials.logdet) * point.inverse
        if partials.edf:
            gram -= self._sandwich(point)
        drift = fit.problem.drift(
            fit.family, fit.beta, Adjoint(gram, partials.spread, partials.pearson)
        )
        if fit.sums.hessian is not None:
            # Beta moves by the observed information, and the model moves it by the expected.
            slope = 2 * partials.roughness - partials.loss - 2 * partials.pearson
            modelled = slope * fit.penalty * fit.beta
            moved = solve(fit.newton_factor, modelled + drift)
            drift = fit.sums.gram @ moved + fit.penalty * moved - modelled
        return WorkingModel(fit, self.criterion, drift)

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """Return the gradient in rho, and the Hessian less the criterion's own small curvature."""
        if point.slopes.get("of") is not self.drift or "gradient" not in point.slopes:
            point.slopes.update(
                zip(("gradient", "hessian"), self._slopes(point), strict=True), of=self.drift
            )
        gradient, hessian = point.slopes["gradient"], point.slopes["hessian"]
        if self.secant is None:
            return gradient, hessian
        extra = self.secant.derivatives(point.rho)
        return gradient + extra[0], hessian + extra[1]

    def _slopes(self, point: Point) -> tuple[Array, Array]:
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
            # The diagonal of V is taken from the edf, which does not cancel at a huge penalty.
            squares = inverse**2
            np.fill_diagonal(squares, 0.0)
            own = np.diag((point.edf * (2 - point.edf)) @ members)
            hessian += partials.logdet * (own - penalties.T @ squares @ penalties)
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
            full = np.abs(step).max() < 0.5
            for _ in range(12):
                moved = np.where(weak, -np.log1p(-np.minimum(step, 1 - 1e-16)), step)
                trial = self._attempt(np.clip(rho + moved, lower, upper))
                if trial is not None and trial.value < point.value:
                    break
                step, full = step / 3, False
            else:
                break
            point = trial
            if full and gain < 0.03 * np.sqrt(tolerance):
                break  # Newton's method about squares what was left to gain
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
    values, vectors, _ = lapack.dsyev(hessian[moving[:, None], moving] * unit * unit[:, None])
    values = np.maximum(np.abs(values), 1e-3)
    convex, inverse = (vectors * values) @ vectors.T, (vectors / values) @ vectors.T
    slope, down, up = gradient[moving] * unit, down / unit, up / unit
    position, direction = np.zeros(len(moving)), -inverse @ slope
    # Go towards the minimum until a bound is met, hold that coordinate there, and go on.
    for _ in moving:
        room = np.where(direction > 0, up, down) - position
        reach = (np.abs(room) + 1e-100) / (np.abs(direction) + 1e-200)
        first = reach.argmin()
        position += min(reach[first], 1.0) * direction
        if reach[first] >= 1:
            break
        column = inverse[first] / inverse[first, first]
        direction = (1 - reach[first]) * (direction - column * direction[first])
        inverse = inverse - column[:, None] * inverse[first]
        direction[first] = inverse[first] = inverse[:, first] = 0.0
    step[moving] = position * unit
    return step, float(-position @ (slope + convex @ position / 2))
