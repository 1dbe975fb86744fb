"""Guards on the choice of lambda, which can fall to interpolation or be ruled by a few rows."""

from dataclasses import replace

import numpy as np

from ssanova.arrays import Array
from ssanova.fitting.state import FitState
from ssanova.kernels.marginal import NULL
from ssanova.smoothing.criteria import Gacv, Reml
from ssanova.smoothing.pirls import Status
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.working import WorkingModel

_TOUCHING = 0.05  # in rho: a lambda within 5% of its bound is held by it


def bounded(state: FitState) -> FitState:
    """Bound rho where each smooth has several times its present degrees of freedom."""
    basis, fit = state.basis, state.fit
    decays = []  # the degrees of freedom grow as the penalty to the power -1 / decay
    for subspace in basis.subspaces:
        parts = zip(subspace.keys, subspace.parts, strict=True)
        used = [basis.structure.recipes[key] for key, part in parts if part != NULL]
        rates = [2 * item.order / len(item.inputs) for item in used if item.finite is None]
        decays.append(min(rates, default=np.inf))
    present = np.minimum(fit.rho, fit.problem.start(fit.sums.gram))
    return replace(
        state, lower_bound=present - np.log(state.task.control.most_growth) * np.array(decays)
    )


def at_lower_bound(state: FitState) -> Array:
    """Return which subspaces the lower bound kept from running on."""
    fit, problem = state.fit, state.fit.problem
    held = problem.chosen & (fit.rho < state.lower_bound + _TOUCHING)
    return held & (fit.edf @ problem.members > problem.control.harmless_edf) if held.any() else held


def swamped(fit: Fit) -> bool:
    """Whether GACV's complexity term, which should be of the order of the edf, is far from it."""
    point = WorkingModel(fit, Gacv()).at(fit.rho)
    most = fit.problem.control.most_complexity * point.statistics.edf
    return not 0 < point.value - point.statistics.loss < most


def gacv_failure(gacv: FitState, reml: FitState) -> str | None:
    """Say why GACV's fit is not to be trusted, as happens on small samples and unequal counts."""
    fit, (least, each) = gacv.fit, gacv.task.control.implausible
    if not gacv.converged:
        return None if gacv.status is Status.SEPARATED else "has no minimum short of interpolation"
    if swamped(fit):
        return "is ruled by a few rows"
    model = WorkingModel(fit, Reml(gacv.scale).adapted(fit))
    own, other = model.at(fit.rho), model.at(reml.fit.rho)
    # On many rows REML makes a very smooth truth too rough, and is sure of it; so AIC may overrule.
    saved = other.edf.sum() - own.edf.sum()
    smoother = saved > max(own.statistics.loss - other.statistics.loss, 0)
    likely = own.value - other.value < least + each * len(fit.rho)
    return None if likely or smoother else "ends at implausible lambdas"


def overshoots(state: FitState) -> bool:
    """Whether the average has taken a row that had no weight to the wrong side of its outcome."""
    fit = state.fit
    if fit.family.quadratic:
        return False
    rise = (fit.scored_at(state.beta).objective - fit.objective) / fit.dispersion
    return not rise < fit.distance(state.beta - fit.beta) ** 2 + state.task.control.overshoot
