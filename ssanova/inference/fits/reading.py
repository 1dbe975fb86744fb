"""Reading the final state of a fit into its posterior and its record."""

from dataclasses import replace

import numpy as np

from ssanova.fitting.methods import make_objective, saturated_loss
from ssanova.fitting.noise import Meat, left_out_meat
from ssanova.fitting.state import FitState
from ssanova.fitting.warnings import judged
from ssanova.inference.core.covariance import covariance_root
from ssanova.inference.core.degrees import Degrees
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Record
from ssanova.inference.groups.effects import intraclass_correlation
from ssanova.inference.groups.variance_components import (
    read_groups,
)
from ssanova.linalg.cholesky import BreakdownError
from ssanova.mixed.effects import Working


def _criterion(state: FitState) -> float:
    fit, source = state.fit, state.task.source
    objective = make_objective(state.options, source, state.basis.design, fit, state.scale)
    if state.mixture and state.options.is_default:
        fit = fit.with_rho(state.mixture.rho)
    try:
        return float(objective.reported(fit, saturated_loss(source)))
    except BreakdownError:  # in one of the objective's own fits
        return np.inf


def read_fit(state: FitState, groups: int) -> tuple[Posterior, Record, Working | None, Meat | None]:
    """Return those, with the working model of any random effects, and any jackknife."""
    fit, mixture, design = state.fit, state.mixture, state.basis.design
    options, source, beta = state.options, state.task.source, state.beta
    state, warnings, notes = judged(state)
    scale = options.scale or fit.scale
    edf = dict.fromkeys((term.name for term in design.fitted_terms), 0.0)
    for name in design.null_terms[design.aliasing.kept]:
        edf[name] += name not in source.schema.family.absorbed
    for product, share in zip(design.penalised, state.demand.edf, strict=True):
        edf[product.term] += float(share)
    found = read_groups(fit.family, state, scale, edf)
    # With no smooth the default is statsmodels' GLM, and so has its normal distribution.
    is_estimated = fit.family.has_scale and options.scale is None
    use_t = options.use_t or (options.automatic and is_estimated and bool(design.penalised))
    record = Record(
        options=replace(options, lambdas=None, use_t=use_t),
        info=source.whole.info,
        rho=mixture.rho if mixture else fit.rho,
        fixed=fit.problem.fixed,
        edf=found.edf,
        criterion=_criterion(state),
        scale=float(scale),
        criterion_scale=float(state.scale or fit.scale),
        converged=state.converged,
        groups=groups,
        warnings=warnings,
        notes=(*notes, *source.info.notes, *(n for n in state.fallbacks if "REML" in n)),
        ending=state.status.value,
        history=state.history,
        fallbacks=state.fallbacks,
        components=found.components,
        compared=state.compared,
    )
    total, is_robust = sum(found.edf.values()), options.variance.is_empirical
    meat = left_out_meat(state, total) if mixture and options.is_default and is_robust else None
    root = covariance_root(state, scale, total, meat)
    root = found.widening[:, None] * found.family.identified(root, fit.sums.gram)
    averaged = mixture is not None and not options.is_default
    df = Degrees.of(record, found.family).intervals
    shapes = mixture.shapes if mixture else ()
    posterior = Posterior(
        design,
        found.family,
        beta,
        root,
        averaged,
        df,
        found.effects,
        shapes,
        found.changes,
        found.intercepts,
    )
    icc = intraclass_correlation(posterior, record, source.sample)
    return posterior, replace(record, icc=icc), found.working, meat
