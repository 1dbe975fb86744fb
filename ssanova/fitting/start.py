"""Reaching a rough optimum of REML, which has few local minima and starts every other search."""

from dataclasses import replace

import numpy as np

from ssanova.control import Tolerance
from ssanova.data.sampling import thin
from ssanova.design.basis import Basis, Demand
from ssanova.design.latent import divergence, rows_depend
from ssanova.discrete.rows import bin_rows
from ssanova.fitting.basis_check import rougher_start
from ssanova.fitting.loop import Goal, refine
from ssanova.fitting.optimizers import Newton
from ssanova.fitting.options import Options
from ssanova.fitting.state import FitState, Layout
from ssanova.fitting.task import Task
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.objectives import Converged
from ssanova.smoothing.pirls import Status, pirls

# The rows of a sampled start, without bins and with them: a share, the fewest and the most.
# They are tuned for speed: bins make a pass cheap, so only a far larger sample helps.
_SAMPLE = {False: (1 / 8, 3000, 20_000), True: (1 / 12, 50_000, np.inf)}
# The deviance of a constant for each unpenalised column, which is about two rare events each. Only
# a sample with less is checked for complete separation, since that costs a fit.
_FEW_EVENTS = 15
_EDF_GROWTH = 0.25  # the power of n at which a cubic spline's edf grows, at fixed n lambda


def start(task: Task, options: Options, basis: Basis) -> FitState:
    """Return the first fit; on many rows, by way of bins and of a sample's fit."""
    by_sums = options.basis == "eigen" and options.optimizer in ("newton", "iteration")
    bins = task.large and by_sums and task.family.can_bin
    layout = Layout(basis, bin_rows(task.source, basis) if bins else None)
    rows, note = task.source.info.totals.rows, None
    many = task.large if layout.bins is None else rows > task.control.sampled_start_rows
    if many and task.family.by_row and not rows_depend(task.family):
        share, fewest, most = _SAMPLE[layout.bins is not None]
        size = int(np.clip(share * rows, fewest, most))
        sample = thin(task.source.overview, task.source.schema, size)
        share = len(sample) / rows
        sampled = replace(layout, sample=replace(sample, freq=sample.freq * share))
        state = _checked(rough_reml(FitState.first(task, options, sampled)))
        if _predicts_well(state):
            # The prior on a subspace does not depend on n, so neither does its best penalty.
            information = state.demand.information / share
            edf = state.demand.edf / share**_EDF_GROWTH
            basis = state.basis.grown(Demand(information, edf)) or state.basis
            return rough_reml(state.on(replace(layout, basis=basis)).recording("leave the sample"))
        note = "A sample's fit was too poor to start from."
    state = FitState.first(task, options, layout)
    chosen = state.fit.problem.chosen.any()
    if task.control.inexact and chosen and (separated := _completely_separated(state)):
        return separated
    rough = rough_reml(state.after(state, note))
    if rough.status is Status.AT_LIMIT and chosen:
        # REML rises without bound at a limit of the mean, so from inside a search stays inside.
        fit = state.fit.with_rho(state.fit.problem.bounds(state.fit.sums.gram)[1])
        fit, status = pirls(fit, Tolerance(task.control.search))
        note = "The first curves took a mean to its limit, so the search began from straight lines."
        inside = replace(state.after(rough, note), fit=fit, status=status)
        return inside if inside.converged else rough
    return _checked(rough)


def _completely_separated(state: FitState) -> FitState | None:
    """Return the fit at its first lambdas, if separation leaves nothing to choose others by."""
    fit = state.fit
    size = fit.problem.null_size
    if not (fit.family.can_separate and 2 * fit.sums.loss < _FEW_EVENTS * size):
        return None
    fit, status = pirls(fit, Tolerance(state.task.control.last_step))
    if status in (Status.SEPARATED, Status.STALLED) and 2 * fit.sums.loss < size:
        return replace(state.using("reml"), fit=fit, status=Status.SEPARATED)
    return None


def rough_reml(state: FitState) -> FitState:
    control = state.task.control
    tolerance = max(control.trusted_move * np.sqrt(state.fit.problem.count), control.rough)
    if state.options.leaves_out_clusters:  # REML would follow them, and leave no residuals
        fit, status = pirls(state.fit, Tolerance(tolerance, np.inf))
        return replace(state, fit=fit, status=status)
    options, family = state.options, state.fit.family
    robust = options.is_default and options.variance.is_empirical and options.scale is None
    reml = Reml(state.task.scale, overdispersed=robust and family.counts and not family.has_scale)
    return refine(state, Goal(Newton(reml, per_iteration=True), tolerance))


def _predicts_well(state: FitState) -> bool:
    """Whether a sample's fit is near enough for Newton's method, with no level separated."""
    fit = state.fit
    if not state.converged or fit.family.has_scale:
        return state.converged
    return bool(fit.factor.inverse.diagonal()[: fit.problem.null_size].max(initial=0) < 1)


def _checked(state: FitState) -> FitState:
    """Where residuals oscillate, search again from a rough curve; keep the better fit."""
    can_check = state.converged and not state.options.leaves_out_clusters
    rho = rougher_start(state) if can_check and not divergence(state.fit.family) else None
    if rho is None:
        return state
    close = Tolerance(state.task.control.search, np.inf)
    state = replace(state, fit=pirls(state.fit, close)[0])
    rough = replace(state, fit=state.fit.with_rho(rho)).recording("restart from a rough curve")
    while rough.fit.factor.is_positive and (basis := rough.larger_basis(rough.demand)):
        rough = rough.on_basis(basis)
    rough, reml = rough_reml(rough), Converged(Reml(state.task.scale).adapted(state.fit))
    if rough.status is Status.SINGULAR:
        return state.after(rough)
    fits = pirls(rough.fit, close)[0], state.fit
    after, before = (reml.value(fit) + fit.family.log_determinant / 2 for fit in fits)
    return rough if after < before else state.after(rough)
