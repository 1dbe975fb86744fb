"""Penalised iteratively reweighted least squares: the coefficients at given penalties."""

from enum import Enum

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.smoothing.descent import shortened
from ssanova.smoothing.problem import Fit

_ROUNDING = 1e-12  # of the objective: what a sum over many rows can lose, with a wide margin
# A step that is cut to this share costs seven passes and gains nothing, so only a few are borne.
_CRAWL, _MOST_CRAWLS = 0.01, 10


class Status(Enum):
    """Why an iteration stopped."""

    CONVERGED = "converged"
    SEPARATED = "an estimate is infinite"
    AT_LIMIT = "a fitted mean is at the limit of its range"
    AT_BOUND = "the criterion keeps falling towards interpolation"
    STALLED = "no step made progress"
    SINGULAR = "the information is singular to working precision"

    @property
    def is_final(self) -> bool:
        """Whether another optimiser would end in the same way."""
        return self in (Status.CONVERGED, Status.SEPARATED, Status.AT_LIMIT)


def rounding_error(fit: Fit) -> float:
    """Return the rise in the objective that rounding alone can explain."""
    return _ROUNDING * abs(fit.objective) + fit.problem.noise


def pirls(fit: Fit, tolerance: Tolerance) -> tuple[Fit, Status]:
    """Take Newton steps for beta until the next is short, halving any that does not descend."""
    control = fit.problem.control
    is_loose = control.inexact and tolerance.se >= control.sweep and not fit.family.is_bounded
    scoring = is_loose and fit.family.has_own_hessian
    crawls, shortest = 0, np.inf
    for _ in range(control.most_pirls_steps):
        if fit.is_short(fit.scoring_step if is_loose else fit.step, tolerance):
            return fit, Status.CONVERGED
        if scoring:
            fit, scoring = _scored(fit)
            continue
        step, trial = fit.step, fit.with_beta(fit.beta + fit.step)
        if outside := fit.family.is_bounded and not np.isfinite(trial.objective):
            # Expected weights grow without bound at a limit of the mean, so scoring steps slide
            # along it where Newton's would cross it. Once they are short, the optimum is on it.
            step = fit.scoring_step
            trial = fit.with_beta(fit.beta + step)
        lower, length = descended(fit, step, trial), fit.distance(fit.step)
        if outside and (lower is None or fit.distance(lower.beta - fit.beta) < control.at_limit):
            return fit, Status.AT_LIMIT
        shortest = min(shortest, length)
        if lower is None:
            # As the weights of separated rows vanish, rounding makes the steps long again.
            ending = _ending(fit)
            left = shortest if ending is Status.SEPARATED else length
            return fit, ending if left < control.last_step else Status.STALLED
        slowed = lower.distance(lower.step) > length / 2
        if slowed and (length < control.negligible or fit.family.quadratic):
            return lower, _ending(lower)
        crawls += fit.distance(lower.beta - fit.beta) < _CRAWL * length
        if crawls > _MOST_CRAWLS:
            break
        fit = lower
    return fit, Status.STALLED


def _scored(fit: Fit) -> tuple[Fit, bool]:
    """Try Fisher's step, which saves the Hessian; say whether such steps shrink fast enough."""
    trial = fit.with_beta(fit.beta + fit.scoring_step)
    if not (trial.objective < fit.objective and trial.factor.is_positive):
        return fit, False
    left = trial.distance(trial.scoring_step) * fit.problem.control.contraction
    return trial, left < fit.distance(fit.scoring_step)


def descended(fit: Fit, step: Array, end: Fit, gain: float = 0.0) -> Fit | None:
    """Return the `end` of a step in beta, or the first fit on the way back that is low enough."""
    return shortened(
        lambda share: end if share == 1 else fit.with_beta(fit.beta + share * step),
        lambda trial: trial.objective if trial.factor.is_positive else np.inf,
        fit.objective + rounding_error(fit),
        gain,
    )


def _ending(fit: Fit) -> Status:
    """Judge a fit that has nothing left to gain: its step is rounding error, or never ends."""
    return Status.CONVERGED if fit.is_short(fit.step, Tolerance(np.inf)) else Status.SEPARATED
