"""The one loop that advances a fit."""

from dataclasses import dataclass, replace

import numpy as np

from ssanova.control import UNCHECKED, Tolerance
from ssanova.design.basis import Basis
from ssanova.design.latent import divergence
from ssanova.design.rows import exact_rows
from ssanova.discrete.correction import binning_errors, corrected, reach
from ssanova.discrete.rows import bin_rows
from ssanova.fitting.optimizers import Optimizer, Step
from ssanova.fitting.safeguards import at_lower_bound
from ssanova.fitting.state import FitState
from ssanova.linalg.cholesky import BreakdownError
from ssanova.smoothing.pirls import Status, pirls

_CORRECTION = "correct the score"
_LEAST_REFINEMENT = 1.5  # times as many bins, which halves their error and so repays binning again
_MOST_STALLS = 2  # of PIRLS, each of dozens of passes; other lambdas can get it out of one or two


@dataclass(frozen=True)
class Goal:
    """An optimiser, with tolerances for its own steps and for the `last_step` in beta.

    A search whose last step is unchecked only gives another its start, and leaves the score of
    binned rows uncorrected. Any search gives up above `most_edf`.
    """

    optimizer: Optimizer
    tolerance: float
    last_step: Tolerance = UNCHECKED
    most_edf: float = np.inf


def refine(state: FitState, goal: Goal) -> FitState:
    """Take outer steps, grow the basis and correct the score, until none of them is needed."""
    last: Step | None = None
    control, stalls = state.task.control, 0
    try:
        for _ in range(control.most_steps):
            if _is_binned(state, goal) and state.fit.correction is None:
                state = _correct_score(state, goal)
            step = goal.optimizer(state, goal.tolerance, last)
            step = replace(
                step, state=step.state.recording(step.action, step.criterion, step.length)
            )
            if divergence(step.state.fit.family):
                if goal.last_step is not UNCHECKED:
                    return replace(step.state, status=Status.SEPARATED)
                if last and divergence(last.state.fit.family):
                    return step.state  # it was no passing overshoot; the next search will judge it
            if _is_whole_search(step) and at_lower_bound(step.state).any():
                # No larger basis or surer search will find a minimum that is not there.
                return replace(step.state, status=Status.AT_BOUND)
            informed = _is_informed(step)
            if informed and step.demand.edf.sum() + state.fit.problem.null_size > goal.most_edf:
                return replace(step.state, status=Status.AT_BOUND)
            if informed and step.state.converged and (basis := _larger_basis(step, goal)):
                state, last = step.state.on_basis(basis, step.beta), None
            elif step.remaining > goal.tolerance:
                state, last = step.taken(), step
                stalls += state.status is Status.STALLED
                if state.status is Status.AT_LIMIT or stalls > _MOST_STALLS:
                    return state
                if informed and state.converged and step.newton and step.newton.is_enough:
                    return state
            else:
                state, last = _solve(step, goal), step if step.state.mixture else None
                if not state.converged or goal.last_step is UNCHECKED:
                    return state
                # PIRLS goes far beyond what the working model foresaw when an outlier lets go.
                foreseen = Tolerance(control.rough, np.inf)
                if not (step.is_cycling or state.fit.is_short(state.beta - step.beta, foreseen)):
                    continue
                if not _is_binned(state, goal) or _solves_exact_equations(state, goal):
                    return state
                state = _correct_score(state, goal)
        return replace(state, status=Status.STALLED)
    except BreakdownError:
        return replace(state, status=Status.SINGULAR)


def _is_whole_search(step: Step) -> bool:
    """Whether the step has gone all the way, and so ends at its own weights."""
    return step.newton is None and step.state.mixture is None


def _is_informed(step: Step) -> bool:
    """Whether the step's weights are near enough the final ones for its edf to be believed."""
    fit, control = step.state.fit, step.state.task.control
    near = control.informed(fit.problem.count)
    return _is_whole_search(step) or fit.family.quadratic or step.length < near


def _larger_basis(step: Step, goal: Goal) -> Basis | None:
    state, demand, control = step.state, step.demand, step.state.task.control
    if state.layout.bins is not None and goal.last_step is not UNCHECKED:
        demand = replace(demand, information=demand.information / control.binned_slack)
        return state.basis.grown(demand)
    return state.larger_basis(demand)


def _solve(step: Step, goal: Goal) -> FitState:
    """Bring beta to the penalties of the last outer step."""
    state = step.state
    if not state.converged or goal.last_step is UNCHECKED:
        return state
    fit, status = pirls(state.fit, goal.last_step)
    return replace(state, fit=fit, status=status, mixture=state.mixture and state.mixture.at(fit))


def _is_binned(state: FitState, goal: Goal) -> bool:
    return not state.layout.is_exact and goal.last_step is not UNCHECKED


def _solves_exact_equations(state: FitState, goal: Goal) -> bool:
    correction = state.fit.correction
    return correction is not None and correction.holds_at(state.fit, state.beta, goal.tolerance)


def _correct_score(state: FitState, goal: Goal) -> FitState:
    """Make an exact pass, first refining bins that are too coarse."""
    task, control = state.task, state.task.control
    passes = sum(event.action == _CORRECTION for event in state.history)
    while (binned := state.layout.binned) is not None and not state.layout.is_exact:
        error, step_error = binning_errors(state.fit, binned, task.source)
        if error < control.variance_error and passes < control.most_corrections:
            # An outlier that lost its weight afterwards would leave its error in the correction.
            near = Tolerance(reach(step_error, goal.tolerance) / 2, control.rough)
            fit = pirls(state.fit, near)[0]
            exact = task.progress.counting(exact_rows(task.source, state.basis.design))
            return replace(state, fit=corrected(fit, exact, step_error), mixture=None).recording(
                _CORRECTION
            )
        # The error falls with the square of the width; aim for half of what is allowed.
        fineness = binned.bins.fineness * max(
            np.sqrt(2 * error / control.variance_error), _LEAST_REFINEMENT
        )
        pays = fineness < control.finest_bins and passes < control.most_corrections
        bins = bin_rows(task.source, state.basis, fineness) if pays else None
        note = "The bins were " + ("refined." if bins else "given up for the exact rows.")
        state = state.on(replace(state.layout, bins=bins)).after(state, note)
        state = replace(state, fit=pirls(state.fit, Tolerance(control.rough, np.inf))[0])
    return state
