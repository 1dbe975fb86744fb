"""The outer steps that the loop can take. Each proposes a move, and changes nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.design.basis import Demand
from ssanova.fitting.kernels import other_kernels
from ssanova.fitting.methods import make_objective
from ssanova.fitting.noise import dispersions
from ssanova.fitting.state import FitState, demand_of
from ssanova.smoothing import averaging, bayes, direct
from ssanova.smoothing.criteria import Criterion
from ssanova.smoothing.hypercube import hypercube_start
from ssanova.smoothing.newton import NewtonStep, newton_step, with_best_shape
from ssanova.smoothing.pirls import Status, pirls

_AVERAGE = "average over lambda"
_SLOW = 0.9  # of the last whole search's move: it would take dozens more to settle
_CYCLING = 1 / 8  # the damping after three steps that were longer than the last


@dataclass(frozen=True, eq=False)
class Step:
    """A `state` with new penalties, the `beta` expected of them, and what that asks of the basis.

    `length` is the move in standard errors, and `remaining` the move expected after it.
    """

    action: str
    state: FitState
    beta: Array
    demand: Demand
    length: float = 0.0
    remaining: float = 0.0
    criterion: float = np.nan
    newton: NewtonStep | None = None
    damping: float = 1.0

    @property
    def is_cycling(self) -> bool:
        return self.damping <= _CYCLING

    def taken(self) -> FitState:
        if self.newton is not None:
            fit, status = self.newton.taken()
        elif self.state.mixture is not None:
            fit, status = pirls(self.state.fit, Tolerance(self.state.task.control.sweep, np.inf))
        else:
            return self.state
        return replace(self.state, fit=fit, status=status, mixture=None)


Optimizer = Callable[[FitState, float, Step | None], Step]  # of the tolerance and the last step


@dataclass(frozen=True)
class Newton:
    """Minimise the criterion with W held; `per_iteration` ignores how W will then move."""

    criterion: Criterion
    per_iteration: bool = False

    def __call__(self, state: FitState, tolerance: float, last: Step | None) -> Step:
        previous, control = last.newton if last else None, state.task.control
        step = newton_step(
            state.fit, self.criterion, state.lower_bound, tolerance, self.per_iteration, previous
        )
        point, remaining = step.point, step.length
        contracts = last is not None and step.length * control.contraction < last.length
        if contracts and tolerance < control.averaged:
            remaining /= control.contraction
        action = f"{type(self.criterion).__name__.upper()} step"
        state = replace(state, fit=step.proposed, status=Status.CONVERGED)
        demand = demand_of(step.fit, point.rho, point.edf)
        return Step(action, state, point.beta, demand, step.length, remaining, point.value, step)


@dataclass(frozen=True)
class Direct:
    """Minimise the method's objective by "lbfgs" or "simplex", with any nuisance values held."""

    name: str

    def __call__(self, state: FitState, tolerance: float, last: Step | None) -> Step:
        options, exact = state.options, Tolerance(state.task.control.exact)
        start = pirls(state.fit, exact)[0]
        objective = make_objective(
            options, state.task.source, state.basis.design, start, state.scale
        )
        trials = direct.Trials(start, objective, state.lower_bound, self.name == "lbfgs")
        if self.name == "lbfgs":
            fit, status = direct.quasi_newton(trials)
        else:
            size = options.hypercube
            first = hypercube_start(trials, size, options.seed) if size else trials.start
            fit, status = direct.simplex(trials, first)
        if fit.family.estimate_shape:
            fit = pirls(with_best_shape(fit)[0], exact)[0]
        # The search is complete, unless what it held depends on the fit.
        profiled = fit.family.has_scale and not fit.family.quadratic
        profiled &= not options.procedure.cross_validates
        length = start.distance(fit.beta - start.beta)
        remaining = length * (fit.family.estimate_shape or profiled) * (status is Status.CONVERGED)
        if last is not None and remaining > max(_SLOW * last.length, tolerance):
            status, remaining = Status.STALLED, 0.0
        state = replace(state, fit=fit, status=status)
        return Step(
            f"{self.name} search", state, fit.beta, state.demand, length, remaining, trials.lowest
        )


def sample(state: FitState, tolerance: float, last: Step | None) -> Step:
    """Average over lambda by sampling, on the working model."""
    rng, fit = np.random.default_rng(state.options.seed), pirls(state.fit, Tolerance(tolerance))[0]
    mixture = bayes.average(fit, state.scale or fit.scale, state.basis.design.interactions, rng)
    state = replace(state, fit=fit, mixture=mixture)
    return Step(_AVERAGE, state, mixture.beta, state.demand)


def integrate(state: FitState, tolerance: float, last: Step | None) -> Step:
    """Average over lambda by quadrature, on the working model."""
    fit, control = state.fit, state.task.control
    if not fit.family.quadratic:
        # Far from the mode an outlying row has a score and no weight, which reads as signal.
        fit = pirls(fit, Tolerance(control.informed(fit.problem.count), np.inf))[0]
    fit, shape_move = with_best_shape(fit, control.search)
    state = replace(state, fit=fit, mixture=None, status=Status.CONVERGED)
    noise, damping = dispersions(state), 1.0 if last is None else last.damping
    if last is not None and last.state.mixture is not None:
        noise = noise**damping * last.state.mixture.dispersion ** (1 - damping)
    kernels = partial(other_kernels, fit.family, state.basis, state.compared)
    mixture = averaging.average(fit, noise, state.basis.design.interactions, control.sweep, kernels)
    state, fit = replace(state, fit=mixture.fit, mixture=mixture), mixture.fit
    length = fit.distance(fit.scoring_step) * float(np.sqrt(fit.dispersion / noise.max()))
    # The weights hardly move the average; an empirical noise or a shape can.
    follows = state.options.variance.is_empirical or fit.family.estimate_shape
    follows &= damping > _CYCLING
    remaining = max(length, shape_move) * (follows or length > control.informed(fit.problem.count))
    # They and the fit can drive each other round a cycle, any point of which will do.
    damping /= 2 if last is not None and length > last.length else 1
    if remaining and damping < _CYCLING:  # but not if its points are far apart
        state, remaining = replace(state, status=Status.STALLED), 0.0
    return Step(_AVERAGE, state, mixture.beta, state.demand, length, remaining, damping=damping)
