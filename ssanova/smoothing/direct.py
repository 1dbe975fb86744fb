"""Minimising an objective with a converged fit at every trial rho."""

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.control import Tolerance
from ssanova.linalg.cholesky import BreakdownError
from ssanova.smoothing.objectives import Objective
from ssanova.smoothing.pirls import Status, pirls
from ssanova.smoothing.problem import Fit

DECADE = float(np.log(10))
_PLATEAU = 6.5 * DECADE  # a start is this far below the upper bound, at 0.3 edf, to have a slope
_LBFGS = {"gtol": 1e-5, "ftol": 1e-11, "maxfun": 400}  # tight, so that `_STATIONARY` is the judge
_STATIONARY = 0.02  # a slope of log likelihood in rho that is as good as none
_INVALID = 1e3  # above the first value: L-BFGS cannot back away from infinity
_SIMPLEX_GAIN = 1e-3  # of log likelihood across the simplex, or 0.04 standard errors of rho
_MOST_STALLS = 5  # trials from a best fit whose beta has not converged; each costs dozens of passes
_SIMPLEX_TRIALS = 600  # for each lambda: three times SciPy's limit, for flat criteria


class Trials:
    """Evaluates the chosen entries of rho for an optimiser, each time from the best fit so far."""

    def __init__(self, fit: Fit, objective: Objective, floor: Array | float, exact: bool) -> None:
        control, chosen = fit.problem.control, fit.problem.chosen
        self.tolerance = Tolerance(control.exact if exact else control.negligible)
        fit, self.status = pirls(fit, self.tolerance)
        self.best, self.lowest, self.objective, self.stalls = fit, np.inf, objective, 0
        self.lower, self.upper = (
            bound[chosen] for bound in fit.problem.bounds(fit.sums.gram, floor)
        )
        self.start = np.maximum(np.minimum(fit.rho[chosen], self.upper - _PLATEAU), self.lower)
        self.bounds = list(zip(self.lower, self.upper, strict=True))

    def __call__(self, chosen: Array, gradient: bool) -> tuple[float, Array]:
        rho, slope = self.best.rho.copy(), np.zeros(len(self.best.rho))
        rho[self.best.problem.chosen] = chosen
        self.stalls += self.status is not Status.CONVERGED
        if self.stalls > _MOST_STALLS:
            return np.inf, slope
        try:
            fit, status = pirls(self.best.with_rho(rho), self.tolerance)
            value, slope = (
                self.objective.with_gradient(fit)
                if gradient
                else (self.objective.value(fit), slope)
            )
        except BreakdownError:
            return np.inf, slope
        if value < self.lowest:
            self.best, self.status, self.lowest = fit, status, value
        return (value if np.isfinite(value + slope.sum()) else np.inf), slope

    def value(self, chosen: Array) -> float:
        return self(chosen, False)[0]

    def result(self, success: bool) -> tuple[Fit, Status]:
        failed = not (success and np.isfinite(self.lowest)) and self.status is Status.CONVERGED
        return self.best, Status.STALLED if failed else self.status


def quasi_newton(trials: Trials) -> tuple[Fit, Status]:
    """Minimise by L-BFGS with the analytic gradient."""
    from scipy.optimize import minimize

    start, baseline = trials.start, trials.value(trials.start)
    if not np.isfinite(baseline):
        start, baseline = trials.upper, trials.value(trials.upper)

    def function(chosen: Array) -> tuple[float, Array]:
        value, gradient = trials(chosen, True)
        if not np.isfinite(value):
            return _INVALID, np.zeros_like(chosen)
        return value - baseline, gradient[trials.best.problem.chosen]

    found = minimize(
        function, start, jac=True, method="L-BFGS-B", bounds=trials.bounds, options=_LBFGS
    )
    projected = np.clip(found.x - found.jac, trials.lower, trials.upper) - found.x
    return trials.result(bool(np.abs(projected).max() < _STATIONARY))


def simplex(trials: Trials, start: Array) -> tuple[Fit, Status]:
    """Minimise by Nelder and Mead's method."""
    from scipy.optimize import minimize

    def function(chosen: Array) -> float:
        return min(trials.value(chosen), 1 / TINY)

    options = {
        "initial_simplex": np.vstack([start, start + DECADE * np.eye(len(start))]),
        "fatol": _SIMPLEX_GAIN,
        "xatol": np.inf,
        "maxfev": _SIMPLEX_TRIALS * len(start),
    }
    found = minimize(function, start, method="Nelder-Mead", bounds=trials.bounds, options=options)
    return trials.result(bool(found.success))
