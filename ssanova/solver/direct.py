"""Minimising an objective with a converged fit at every trial rho."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.solver.algebra import BreakdownError
from ssanova.solver.objectives import Objective
from ssanova.solver.problem import EXACT, Fit, settle

_DECADE = float(np.log(10))


@dataclass
class _Trials:
    """Evaluates the free entries of rho, starting each fit from the best so far."""

    best: Fit
    tolerance: float = EXACT
    lowest: float = np.inf

    def __call__(
        self, free: Array, evaluate: Callable[[Fit], tuple[float, Any]]
    ) -> tuple[float, Any]:
        rho = self.best.rho.copy()
        rho[self.best.problem.free] = free
        try:
            fit = settle(replace(self.best, rho=rho), self.tolerance)
            value, gradient = evaluate(fit)
        except BreakdownError:
            return np.inf, None
        if value < self.lowest:
            self.best, self.lowest = fit, value
        return (value if np.isfinite(value) else np.inf), gradient


def _box(fit: Fit) -> tuple[Array, Array, Array]:
    """Return the free bounds, and a start that is off the plateau beside the upper ones."""
    lower, upper = (bound[fit.problem.free] for bound in fit.problem.bounds(fit.sums.gram))
    return lower, upper, np.clip(fit.rho[fit.problem.free], lower, upper - 6.5 * _DECADE)


def _finish(trials: _Trials, success: bool) -> Fit:
    converged = success and trials.best.converged and bool(np.isfinite(trials.lowest))
    return replace(trials.best, converged=converged)


def quasi_newton(fit: Fit, objective: Objective) -> Fit:
    """Minimise by L-BFGS with the analytic gradient."""
    from scipy.optimize import minimize

    lower, upper, start = _box(fit)
    trials = _Trials(fit)
    baseline = trials(start, lambda trial: (objective.value(trial), None))[0]
    if not np.isfinite(baseline):
        start = upper
        baseline = trials(start, lambda trial: (objective.value(trial), None))[0]

    def function(free: Array) -> tuple[float, Array]:
        value, gradient = trials(free, objective.with_gradient)
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            return 1e3, np.zeros_like(free)
        return value - baseline, gradient[fit.problem.free]

    options = {"gtol": 1e-5, "ftol": 1e-11, "maxfun": 400}
    bounds = list(zip(lower, upper, strict=True))
    result = minimize(function, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    projected = np.clip(result.x - result.jac, lower, upper) - result.x
    return _finish(trials, bool(np.abs(projected).max() < 2e-2))


def simplex(fit: Fit, objective: Objective, hypercube: int, rng: np.random.Generator) -> Fit:
    """Minimise by Nelder and Mead's method: Lin et al. (2000), sections 5.4 and 6.3.

    With `hypercube` points, start from the best of a Latin hypercube and of the minimum of a
    quadratic fitted through it.
    """
    from scipy.optimize import minimize

    lower, upper, start = _box(fit)
    trials = _Trials(fit, 1e-4)

    def function(free: Array) -> float:
        return min(trials(free, lambda trial: (objective.value(trial), None))[0], 1e300)

    if hypercube:
        low, high = np.maximum(start - 2 * _DECADE, lower), np.minimum(start + 3 * _DECADE, upper)
        function(low + (high - low) * _surrogate_minimum(function, low, high, hypercube, rng))
        start = trials.best.rho[fit.problem.free]
    options = {
        "initial_simplex": np.vstack([start, start + _DECADE * np.eye(len(start))]),
        "fatol": 1e-3,
        "xatol": np.inf,
        "maxfev": 600 * len(start),
    }
    bounds = list(zip(lower, upper, strict=True))
    result = minimize(function, start, method="Nelder-Mead", bounds=bounds, options=options)
    return _finish(trials, bool(result.success))


def _surrogate_minimum(
    function: Callable[[Array], float], low: Array, high: Array, size: int, rng: np.random.Generator
) -> Array:
    from scipy.stats import qmc

    cube = qmc.LatinHypercube(len(low), seed=rng)
    first, second = np.triu_indices(len(low))

    def quadratic(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])

    points = cube.random(size)
    values = np.array([function(low + (high - low) * point) for point in points])
    valid = values < 1e300
    weights = np.linalg.lstsq(quadratic(points[valid]), values[valid], rcond=None)[0]
    candidates = cube.random(2000)
    return candidates[np.argmin(quadratic(candidates) @ weights)]
