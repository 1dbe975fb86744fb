"""Reading the final state of a fit into its posterior and its record."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import SampleInfo
from ssanova.design.latent import rows_depend
from ssanova.fitting.methods import make_objective, saturated_loss
from ssanova.fitting.options import Options
from ssanova.fitting.state import Event, FitState
from ssanova.fitting.warnings import judged
from ssanova.formula.formula import term_name
from ssanova.inference.core.covariance import covariance_root
from ssanova.inference.core.groups import (
    Component,
    eliminated_components,
    intraclass_correlation,
    smooth_components,
)
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.estimands.debiasing import Linearised
from ssanova.linalg.cholesky import BreakdownError
from ssanova.mixed.effects import Working


@dataclass(frozen=True, eq=False)
class Record:
    """The facts of a fit.

    `rho` is log(n lambda) by subspace, and `fixed` is that where the user gave it and NaN
    elsewhere. `criterion_scale` is the variance that UBR used.
    """

    options: Options
    info: SampleInfo
    rho: Array
    fixed: Array
    edf: dict[str, float]
    criterion: float
    scale: float
    criterion_scale: float
    converged: bool
    groups: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    ending: str
    history: tuple[Event, ...]
    fallbacks: tuple[str, ...]
    components: tuple[Component, ...] = ()
    icc: float = np.nan
    compared: dict[str, float] = field(default_factory=dict)

    @property
    def df_resid(self) -> float:
        count = self.info.survey.df + 1 if self.info.survey else self.info.totals.nobs
        return count - sum(self.edf.values())


def read_fit(
    state: FitState, groups: int
) -> tuple[Posterior, Record, Working | None, Linearised | None]:
    """Return those, with the working models that tests and debiasing start from."""
    fit, mixture, design = state.fit, state.mixture, state.basis.design
    options, source, beta = state.options, state.task.source, state.beta
    state, warnings, notes = judged(state)
    edf = dict.fromkeys((term.name for term in design.fitted_terms), 0.0)
    for name in design.null_terms[design.aliasing.kept]:
        edf[name] += 1.0
    for product, share in zip(design.penalised, state.demand.edf, strict=True):
        edf[product.term] += float(share)
    if fit.family.partial:
        edf["Intercept"] = 0.0
    total, scale = sum(edf.values()), options.scale or fit.scale
    family, working, effects = fit.family, None, None
    rho = fit.rho if mixture is None else mixture.rho
    if rows_depend(family):
        working = Working(fit)
        family, (effects, shares) = working.mixed.base, working.effects(beta, scale)
        order = list(map(term_name, sorted(source.schema.formula.terms, key=len)))
        edf |= shares
        edf = {name: edf[name] for name in (*order, *edf) if name in edf}
        components = eliminated_components(effects, family.has_scale)
    else:
        components = smooth_components(fit, design, source.schema, rho, scale)
    df = None
    if options.use_t or options.leaves_out_clusters:
        df = groups - 1.0 if options.cov_type == "cluster" else source.info.totals.nobs - total
        df = source.info.survey.df if source.info.survey else df
    root = covariance_root(state, scale, total)
    if family.partial:  # the mean of eta is zero by definition
        root = root - np.outer(np.eye(len(root))[0], fit.sums.gram[0] @ root / fit.sums.gram[0, 0])
    objective = make_objective(options, source, design, fit, state.scale)
    try:
        criterion = float(
            objective.reported(
                fit.with_rho(rho) if options.method == "auto" else fit, saturated_loss(source)
            )
        )
    except BreakdownError:  # in one of the objective's own fits
        criterion = np.inf
    record = Record(
        options=replace(options, lambdas=None),
        info=source.whole.info,
        rho=rho,
        fixed=fit.problem.fixed,
        edf=edf,
        criterion=criterion,
        scale=float(scale),
        criterion_scale=float(state.scale or fit.scale),
        converged=state.converged,
        groups=groups,
        warnings=warnings,
        notes=(*notes, *source.info.notes, *(n for n in state.fallbacks if "REML" in n)),
        ending=state.status.value,
        history=state.history,
        fallbacks=state.fallbacks,
        components=components,
        compared=state.compared,
    )
    posterior = Posterior(
        design, family, beta, root, options.method == "bayes" and mixture is not None, df, effects
    )
    record = replace(record, icc=intraclass_correlation(posterior, record, source.sample))
    linearised = Linearised.of(state, scale, total) if design.penalised else None
    return posterior, record, working, linearised
