"""An outer step for rho: minimise the criterion on the working model, and then refresh W."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.linalg.cholesky import BreakdownError
from ssanova.smoothing.criteria import Criterion
from ssanova.smoothing.descent import shortened
from ssanova.smoothing.pirls import Status, descended, pirls, rounding_error
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.secant import Secant
from ssanova.smoothing.working import Point, WorkingModel

# These are in standard errors, and tuned on the stress study.
_LOOSEST = 0.3  # a working model is minimised this closely, however rough the search
_LEARNING_STEP = 3  # after a longer step, the change in a gradient says nothing of curvature
# PIRLS's tolerance after a step of 1, by whether the link is canonical: the gradient in rho needs
# more where the information is not the expected. A rough search needs no such gradient.
_INNER, _ROUGH = {True: 1e-2, False: 1e-4}, 0.2
_SHAPE_SHARE = 0.3  # a shape's tolerance over a rough search's, so that it never holds that up


@dataclass(frozen=True, eq=False)
class NewtonStep:
    """A move from `fit` to the minimum, `point`, of its working model; `length` is in SEs.

    If it is `rough`, the next step needs no gradient through W, and so no converged beta.
    """

    fit: Fit
    point: Point
    length: float
    secant: Secant
    rough: bool

    @property
    def proposed(self) -> Fit:
        """The fit at the new rho, before its coefficients have moved."""
        return self.point.fit

    @property
    def is_enough(self) -> bool:
        """Whether this ends a rough search: the step after one so short would be shorter still."""
        problem, family = self.fit.problem, self.fit.family
        is_exact = family.quadratic and not family.estimate_shape  # as its working model is
        return self.rough and (is_exact or self.length < problem.control.informed(problem.count))

    def taken(self) -> tuple[Fit, Status]:
        """Move to the working model's solution, or go on by PIRLS if that was a poor guide."""
        before, statistics = self.proposed, self.point.statistics
        after, canonical = before.with_beta(self.point.beta), before.family.canonical
        promised = before.objective - statistics.loss - statistics.roughness / 2
        allowed = promised / 2
        if self.rough:  # a heavier penalty makes much to gain, however far the loss is off
            allowed = min(allowed, before.dispersion * max(self.length, 2) ** 2 / 4)
        kept = before.objective - after.objective >= promised - allowed - rounding_error(before)
        if kept and (canonical or self.rough):
            return after, Status.CONVERGED
        # Under a log link the usual fault is a step too long for a few rows in a tail.
        step, inner = after.beta - before.beta, _ROUGH if self.rough else _INNER[canonical]
        if self.rough:  # PIRLS will hardly polish it, so go back until the objective stops falling
            at = cache(lambda share: before.scored_at(before.beta + share * step).objective)
            share = shortened(
                float, lambda t: at(t) if at(t) < at(t / 2) else np.inf, before.objective
            )
            best = before.with_beta(before.beta + share * step) if share else before
        else:
            best = descended(before, step, after, promised / 2) or before
        return pirls(best, Tolerance(inner * max(self.length, 1), np.inf))


def with_best_shape(fit: Fit, tolerance: float = 0) -> tuple[Fit, float]:
    """Return the fit at the family's best shape for its means, and how far that moved in SEs."""
    if not fit.family.estimate_shape:
        return fit, 0.0
    problem = fit.problem
    smoothing = float(fit.edf[problem.null_size :].sum()) / problem.count
    family, beta, moved = fit.family.with_best_shape(
        problem.rows, fit.beta, fit.factor, smoothing, tolerance
    )
    return (Fit.at(problem, family, beta, fit.rho, fit.correction) if moved else fit), moved


def newton_step(
    fit: Fit,
    criterion: Criterion,
    floor: Array | float,
    tolerance: float,
    per_iteration: bool,
    last: NewtonStep | None,
) -> NewtonStep:
    """Minimise a working model. `per_iteration` is Gu's algorithm, which ignores how W moves."""
    control = fit.problem.control
    rough = control.inexact and per_iteration and control.rough <= tolerance < np.inf
    fit, shape_move = with_best_shape(fit, _SHAPE_SHARE * tolerance if rough else 0)
    problem, quadratic = fit.problem, fit.family.quadratic
    follows_weights = not (per_iteration or quadratic) and bool(problem.chosen.any())
    model = WorkingModel(fit, criterion.adapted(fit))
    lower, upper = problem.bounds(fit.sums.gram, floor)
    point = model.at(np.clip(fit.rho, lower, upper))
    if not np.isfinite(point.value):
        point = model.at(upper)
    if follows_weights:
        model = model.following_weights(point)
        point = replace(point, value=point.value + model.weight_gradient @ (point.beta - fit.beta))
    slopes = model.slopes(point)
    if problem.chosen.any() and not np.isfinite(point.value + slopes[0].sum()):
        raise BreakdownError
    secant = Secant.first(fit, follows_weights) if last is None else last.secant
    secant = secant.updated(point.rho, slopes[0])
    model = replace(model, secant=secant) if secant.curvature.any() else model

    aim = min(tolerance, _LOOSEST)
    point, final = model.minimise(point, *secant.trusted(lower, upper), (aim / 2) ** 2, slopes)
    move = fit.distance(point.beta - fit.beta, np.minimum(fit.penalty, point.penalty))
    length = max(move, shape_move)
    if (follows_weights or length < _LEARNING_STEP) and not quadratic and length > tolerance:
        secant = secant.expecting(
            point.rho, model.with_secant(point, final or model.slopes(point))[0]
        )
    return NewtonStep(fit, point, length, secant, rough)
