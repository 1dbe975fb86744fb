"""From REML's rough optimum to each method's own, with its fallbacks."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssanova.control import Tolerance
from ssanova.design.latent import rows_depend
from ssanova.fitting.loop import Goal, refine
from ssanova.fitting.methods import make_objective
from ssanova.fitting.optimizers import Direct, Newton, Optimizer, integrate, sample
from ssanova.fitting.penalties import with_best_penalties
from ssanova.fitting.restarts import other_minima
from ssanova.fitting.safeguards import at_lower_bound, bounded, gacv_failure
from ssanova.fitting.state import FitState
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.cholesky import BreakdownError
from ssanova.seams import seam
from ssanova.smoothing.averaging import Average
from ssanova.smoothing.criteria import Gacv, Reml
from ssanova.smoothing.pirls import Status, pirls

GCV_FALLBACK = (
    "GCV at convergence has no minimum short of interpolating these data, so Gu's per-iteration "
    "GCV was used. Pass optimizer='iteration' to ask for it, or use method='reml'."
)


def choose_lambdas(start: FitState, splines: Sequence[str] = ()) -> FitState:
    """Finish a fit that has been started; the penalties of some `splines` are still to choose."""
    options, family, control = start.options, start.fit.family, start.task.control
    method, reml = options.procedure, Newton(Reml(start.scale))
    if method.holds_scale and start.scale is None and family.has_scale:
        start = _search(start, reml)
        start = replace(start, scale=start.fit.scale)
    if start.status in (Status.AT_LIMIT, Status.SEPARATED):
        return start
    if not start.fit.problem.chosen.any():
        if method.is_default:  # which then only names the score
            start = start.using("gacv" if family.approximate_cv else "reml")
        is_exact = family.estimate_shape and not rows_depend(family)
        return _search(start, reml, control.exact / control.search if is_exact else None)
    if method.is_default:
        return _averaged(start, splines)
    if method.averages:
        mode = _minimise(start, control.averaged)
        goal = Goal(sample, control.averaged, Tolerance(control.averaged))
        return refine(mode, goal) if mode.converged else mode
    return _cross_validated(start) if method.cross_validates else _minimise(start)


def _cross_validated(unbounded: FitState) -> FitState:
    """Minimise a criterion that can fall to interpolation, within a bound on rho."""
    options, start = unbounded.options, bounded(unbounded)
    by_newton = options.optimizer == "newton"
    if by_newton and options.automatic and options.procedure.sums_tr_h:
        least, times = start.task.control.runaway_edf
        most = least + times * start.fit.edf.sum()
        gacv = _search(start, Newton(Gacv(options.alpha)), most_edf=most)
        if reason := gacv_failure(gacv, start):
            note = f"GACV {reason}, so the smoothing parameters were chosen by REML."
            return _minimise(unbounded.after(gacv, note).using("reml"))
        return gacv
    found = _minimise(start)
    can_iterate = by_newton and "iteration" in options.procedure.optimizers
    if can_iterate and not (start.fit.family.quadratic or found.status.is_final):
        return _minimise(start.after(found, GCV_FALLBACK).using(options.method, "iteration"))
    return _restarted(found)


def _averaged(start: FitState, splines: Sequence[str]) -> FitState:
    if splines and start.options.leaves_out_clusters:
        start = refine(start, Goal(integrate, start.task.control.near))
        start = replace(start, fit=pirls(start.fit, Tolerance(start.task.control.rough))[0])
    if splines and start.converged:
        start = with_best_penalties(start, splines)
    control = start.task.control
    last_step = Tolerance(control.large_last_step, control.averaged_eta)
    found = refine(start, Goal(integrate, control.averaged, last_step))
    if found.converged and not found.fit.family.quadratic:
        found = _at_its_own_weights(found)
    if found.status.is_final:
        return found
    note = f"Averaging over lambda stopped because {found.status.value}, so REML was used."
    return _minimise(replace(start, mixture=None).after(found, note).using("reml"))


def _at_its_own_weights(state: FitState) -> FitState:
    assert isinstance(state.mixture, Average)
    with suppress(BreakdownError):
        if mixture := state.mixture.solved(state.task.control.large_last_step):
            return replace(state, fit=mixture.fit, mixture=mixture)
    return replace(state, status=Status.STALLED)


def _search(
    state: FitState, optimizer: Optimizer, tolerance: float | None = None, most_edf: float = np.inf
) -> FitState:
    large, chosen = state.task.large and bool(state.basis.subspaces), state.fit.problem.chosen.any()
    usual, last_step = state.task.control.final(large, bool(chosen))
    if not state.layout.is_exact and isinstance(optimizer, Newton):
        # One step that costs no pass brings the exact one nearer to where the search will end.
        state = refine(state, Goal(replace(optimizer, per_iteration=True), np.inf))
    found = refine(state, Goal(optimizer, tolerance or usual, last_step, most_edf))
    held = found.converged and at_lower_bound(found).any()
    return replace(found, status=Status.AT_BOUND) if held else found


@seam
def surer_optimizers(family: Likelihood) -> tuple[str, ...]:
    """Name the searches that may succeed where Newton's has stalled, the fastest first."""
    # The simplex takes hundreds of trials, each of which would integrate out the effects.
    return ("lbfgs",) if rows_depend(family) else ("lbfgs", "simplex")


def _minimise(start: FitState, tolerance: float | None = None) -> FitState:
    """Search with the optimiser that was asked for, and then with each slower and surer one."""
    options, criterion = start.options, start.options.procedure.criterion
    first, surer = options.optimizer, surer_optimizers(start.fit.family)
    others = {"newton": surer, "lbfgs": surer[1:]}.get(first, ())
    optimizer: Optimizer = Direct(first)
    if criterion is not None and first in ("newton", "iteration"):
        optimizer = Newton(criterion(options, start.scale), first == "iteration")
    found = _search(start, optimizer, tolerance)
    for name in others:
        is_last_resort = options.automatic and start.task.control.inexact  # of the default
        too_slow = name == "simplex" and (start.task.large or is_last_resort)
        if too_slow or found.status not in (Status.STALLED, Status.SINGULAR):
            break
        note = f"The search stopped because {found.status.value}, and went on by {name}."
        origin = _recovered(start, found)
        if origin.status is Status.SEPARATED:
            return origin
        found = _search(origin.after(found, note), Direct(name))
    return _recovered(start, found)


def _recovered(start: FitState, found: FitState) -> FitState:
    """Go back from a singular fit to the start's lambdas, where separation may be the cause."""
    if found.status is not Status.SINGULAR:
        return found
    fit, status = pirls(start.fit, Tolerance(start.task.control.last_step))
    return replace(
        start.after(found), fit=fit, status=status if status is Status.SEPARATED else found.status
    )


def _restarted(found: FitState) -> FitState:
    """On few rows, go on to a lower minimum of a Gaussian criterion if other starts show one."""
    task, options = found.task, found.options
    criterion = options.procedure.criterion
    small = task.source.info.totals.rows <= task.control.restart_rows
    if criterion is None or not (small and found.converged and found.fit.family.quadratic):
        return found
    objective = make_objective(options, task.source, found.basis.design, found.fit, found.scale)
    for rho in other_minima(found, criterion(options, found.scale)):
        other = _minimise(replace(found, fit=found.fit.with_rho(rho)).recording("restart"))
        if other.converged and objective.value(other.fit) < objective.value(found.fit):
            return other
        found = found.after(other)
    return found
