"""The criterion with W held fixed, where everything is P x P algebra, and its minimiser."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import TINY, Array
from ssanova.likelihoods.gaussian import Gaussian
from ssanova.likelihoods.likelihood import Adjoint, Sums
from ssanova.likelihoods.links import IDENTITY
from ssanova.linalg.cholesky import Factor
from ssanova.smoothing.criteria import Criterion, Statistics
from ssanova.smoothing.descent import shortened
from ssanova.smoothing.problem import Fit, Problem
from ssanova.smoothing.secant import Secant

# These shape the steps in rho, and so which minimum is found. They are tuned on the stress study.
_LONGEST_STEP = 2.5  # a factor of 12 in lambda, which about doubles a cubic spline's edf
_WEAK_EDF, _WEAK_GROWTH = 0.4, 6  # a subspace with fewer edf than this may grow this many times
_RETREAT = 3  # what a step that fails is divided by
_LEAST_CURVATURE = 1e-3  # the least eigenvalue of the Hessian, once that has a unit diagonal
_FLAT = 1e-2  # the curvature that a flat direction is given, over its slope across the box

# A whole step shorter than the first about squares what is left to gain, so the search ends if it
# gained under the second times the root of the tolerance. Named methods' results depend on these.
_QUADRATIC_STEP, _QUADRATIC_GAIN = 0.5, 0.03
_MOST_STEPS = 100  # only ends a cycle
_NO_EDF, _NO_ROOM = 1e-12, 1e-9  # degrees of freedom, and a distance to a bound, that are rounding
_BELOW_ONE = 1 - np.finfo(float).epsneg  # keeps the logarithm of what a step leaves finite
_CANCELLING = 1e-13  # the share of the loss that an exact fit leaves as rounding error
# A rough search takes features with this information over their penalty, and is made again if one
# that it left out comes to have the second: an edf of a tenth, and of a half.
USED, _NEEDED = 0.1, 1.0

Slopes = tuple[Array, Array]  # the gradient and the Hessian in rho


@dataclass(frozen=True, eq=False)
class Point:
    """The working model at one rho: `fit` has that rho, and `beta` is the model's solution."""

    fit: Fit
    beta: Array
    statistics: Statistics
    partials: Statistics
    value: float

    @property
    def rho(self) -> Array:
        return self.fit.rho

    @property
    def penalty(self) -> Array:
        return self.fit.penalty

    @property
    def edf(self) -> Array:
        return self.fit.edf

    @cached_property
    def sandwich(self) -> Array:
        """V M V, where the criterion's traces move as tr(V M)."""
        inverse, middle = self.fit.factor.inverse, self.partials.edf * self.fit.sums.gram
        if self.partials.trace:
            middle += self.partials.trace * self.fit.problem.plain_gram
        return inverse @ middle @ inverse


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A criterion on the quadratic approximation of the loss at a fit.

    `weight_gradient` is the gradient in beta of what that approximation holds fixed. Adding its
    linear term makes the gradient in rho the true one; without it this is Gu's criterion.
    """

    fit: Fit
    criterion: Criterion
    weight_gradient: Array | None = None
    secant: Secant | None = None

    def at(self, rho: Array) -> Point:
        fit = self.fit.with_rho(rho)
        problem, sums, factor = fit.problem, fit.sums, fit.factor
        change = fit.scoring_step
        beta, gained = fit.beta + change, float(change @ (sums.score - sums.gram @ change / 2))
        if fit.family.quadratic:
            gained = min(gained, sums.loss * (1 - _CANCELLING))
        statistics = Statistics(
            sums.loss - gained,
            sums.pearson - 2 * gained,
            sums.covariation,
            float(beta @ (fit.penalty * beta)),
            float(fit.edf.sum()) if self.criterion.needs_edf else np.nan,
            float(np.vdot(factor.inverse, problem.plain_gram))
            if self.criterion.needs_trace
            else 0.0,
            factor.logdet - float(problem.sizes @ rho),
        )
        value, partials = self.criterion.measure(statistics, problem.count)
        if self.weight_gradient is not None:
            value += self.weight_gradient @ change
        if self.secant is not None:
            value += self.secant.value(rho)
        return Point(fit, beta, statistics, partials, float(value))

    def following_weights(self, point: Point) -> WorkingModel:
        """Return the model whose gradient at a point is the true one, by a pass over the rows."""
        fit, partials = self.fit, point.partials
        if fit.family.quadratic:
            return self
        gram = (partials.edf + partials.logdet) * point.fit.factor.inverse
        if partials.edf:
            gram -= point.sandwich
        adjoint = Adjoint(gram, partials.covariation, partials.pearson)
        gradient = fit.family.weight_gradient(fit.problem.rows, fit.beta, adjoint)
        if fit.sums.hessian is not None:
            # Beta moves by the observed information, and the model moves it by the expected.
            slope = 2 * partials.roughness - partials.loss - 2 * partials.pearson
            modelled = slope * fit.penalty * fit.beta
            moved = fit.observed.solve(modelled + gradient)
            gradient = fit.sums.gram @ moved + fit.penalty * moved - modelled
        return WorkingModel(fit, self.criterion, gradient)

    def with_secant(self, point: Point, slopes: Slopes) -> Slopes:
        if self.secant is None:
            return slopes
        gradient, hessian = self.secant.derivatives(point.rho)
        return slopes[0] + gradient, slopes[1] + hessian

    def slopes(self, point: Point) -> Slopes:
        """Return the derivatives, less the secant's and the criterion's own small curvature."""
        partials, inverse, beta = point.partials, point.fit.factor.inverse, point.beta
        members = self.fit.problem.members
        penalties = members * point.penalty[:, None]
        pulls = penalties * beta[:, None]
        moves = -(inverse @ pulls)

        # Write the loss as the penalised loss, which is stationary in beta, less the roughness.
        on_loss = partials.loss + 2 * partials.pearson
        on_roughness = 2 * partials.roughness - on_loss
        gradient = partials.roughness * (beta @ pulls)
        hessian = on_loss * (pulls.T @ moves)
        slope = self.weight_gradient
        if on_roughness:
            slope = on_roughness * point.penalty * beta + (0 if slope is None else slope)
            stiffness = moves.T @ (point.penalty[:, None] * moves)
            hessian += on_roughness * (2 * pulls.T @ moves + stiffness)
        if slope is not None:
            gradient += slope @ moves
            cross = (penalties * (inverse @ slope)[:, None]).T @ moves
            hessian -= cross + cross.T
        if partials.logdet:
            gradient -= partials.logdet * (point.edf @ members)
            # The diagonal of V is taken from the edf, which does not cancel at a huge penalty.
            squares = inverse**2
            squares.flat[:: len(squares) + 1] = 0.0
            own = np.diag((point.edf * (2 - point.edf)) @ members)
            hessian += partials.logdet * (own - penalties.T @ squares @ penalties)
        if partials.edf:
            gradient -= point.sandwich.diagonal() @ penalties
            hessian += 2 * penalties.T @ (inverse * point.sandwich) @ penalties
        return gradient, hessian + np.diag(gradient)

    def minimise(
        self,
        point: Point,
        lower: Array,
        upper: Array,
        tolerance: float,
        slopes: Slopes | None = None,
    ) -> tuple[Point, Slopes | None]:
        """Descend by safeguarded Newton steps until less than `tolerance` is left to gain.

        `slopes` are those at the point, going in and coming out, if they are known.
        """
        for _ in range(_MOST_STEPS):
            rho, slopes = point.rho, slopes or self.slopes(point)
            gradient, hessian = self.with_secant(point, slopes)
            # Near a huge penalty the criterion is flat in rho but quadratic in exp(-rho). Stepping
            # in that reaches the bound, or comes back from it, at once.
            edf = np.maximum(point.edf @ self.fit.problem.members, _NO_EDF)
            weak = edf < _WEAK_EDF
            down = np.where(weak, 1 - np.maximum(_WEAK_GROWTH, 1 / edf), -_LONGEST_STEP)
            down = np.maximum(down, np.where(weak, -np.expm1(rho - lower), lower - rho))
            up = np.where(weak, -np.expm1(rho - upper), np.minimum(upper - rho, _LONGEST_STEP))
            step, gain = _boxed_step(gradient, hessian + np.diag(gradient * weak), down, up)
            if not gain > tolerance:
                break
            along = partial(self._along, rho, step, weak, (lower, upper))
            trial = shortened(along, lambda found: found[0].value, point.value, divisor=_RETREAT)
            if trial is None:
                break
            (point, share), slopes = trial, None
            is_full = share == 1 and np.abs(step).max() < _QUADRATIC_STEP
            if is_full and gain < _QUADRATIC_GAIN * np.sqrt(tolerance):
                break
        return point, slopes

    def _along(
        self, rho: Array, step: Array, weak: Array, bounds: tuple[Array, Array], share: float
    ) -> tuple[Point, float]:
        """Take a share of a step, whose `weak` entries are in exp(-rho)."""
        moved = np.where(weak, -np.log1p(-np.minimum(share * step, _BELOW_ONE)), share * step)
        return self.at(np.clip(rho + moved, *bounds)), share


def _boxed_step(gradient: Array, hessian: Array, down: Array, up: Array) -> tuple[Array, float]:
    """Return a step within the box that lowers the convexified quadratic, and by how much."""
    step = np.zeros(len(gradient))
    moving = (np.where(gradient < 0, up, -down) > _NO_ROOM).nonzero()[0]
    if not len(moving) or not np.isfinite(hessian.sum()):
        return step, 0.0
    down, up = down[moving], up[moving]
    size = np.abs(hessian.diagonal()[moving]) + _FLAT * np.abs(gradient[moving]) / (up - down)
    unit = 1 / np.sqrt(size + TINY)
    values, vectors, _ = lapack.dsyev(hessian[moving[:, None], moving] * unit * unit[:, None])
    values = np.maximum(np.abs(values), _LEAST_CURVATURE)
    convex, inverse = (vectors * values) @ vectors.T, (vectors / values) @ vectors.T
    slope, down, up = gradient[moving] * unit, down / unit, up / unit
    position, direction = np.zeros(len(moving)), -inverse @ slope
    if ((down < direction) & (direction < up)).all():
        step[moving] = direction * unit
        return step, float(-direction @ slope / 2)
    # Go towards the minimum until a bound is met, hold that coordinate there, and go on.
    for _ in moving:
        room = np.where(direction > 0, up, down) - position
        reach = (np.abs(room) + np.sqrt(TINY)) / (np.abs(direction) + TINY)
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


def least_squares(
    problem: Problem,
    gram: Array,
    target: Array,
    squares: float,
    rho: Array,
    criterion: Criterion,
    tolerance: float,
) -> Point:
    """Minimise a criterion from rho, for a linear model that is given as X'WX, X'Wz and z'Wz."""
    lower, upper = problem.bounds(gram)
    rho = np.clip(rho, lower, upper)
    factor = Factor(gram, problem.penalty(rho))
    beta = factor.solve(target)
    score = target - gram @ beta
    left = max(squares - beta @ (target + score), _CANCELLING * squares)
    sums = Sums(left / 2, left, 0.0, score, gram, None)
    model = WorkingModel(Fit(problem, Gaussian(IDENTITY), beta, rho, sums, factor), criterion)
    return model.minimise(model.at(rho), lower, upper, tolerance)[0]


def rough_least_squares(
    problem: Problem,
    gram: Array,
    target: Array,
    squares: float,
    rho: Array,
    criterion: Criterion,
    tolerance: float,
) -> Point:
    """Do the same without the features that their lambda switches off, which hardly move it."""
    used = problem.informed(gram, rho, USED)
    while True:
        part, own = replace(problem, subspace_of=problem.subspace_of[used]), gram[used][:, used]
        point = least_squares(part, own, target[used], squares, rho, criterion, tolerance)
        if not (problem.informed(gram, rho := point.rho, _NEEDED) & ~used).any():
            return point
        used |= problem.informed(gram, rho, USED)
