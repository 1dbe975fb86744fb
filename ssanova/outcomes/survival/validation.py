"""Judging a partial likelihood's fit against outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.data.follow_up import ROUNDING
from ssanova.data.source import MemorySource, Source, map_blocks
from ssanova.design.rows import HeldEta
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.goodness import measure_goodness
from ssanova.inference.core.interface import OneFit
from ssanova.inference.diagnostics.residuals import (
    Diagnostics,
    by_decile,
    diagnose,
    working_residuals,
)
from ssanova.inference.estimands.points import warn_outside
from ssanova.inference.estimands.population.measures import Request, check_no_time
from ssanova.inference.validation.forecasts import (
    Forecasts,
    Loss,
    as_observed,
    forecasts_of,
    prepared,
)
from ssanova.inference.validation.units import check_divisible, matched_sets
from ssanova.likelihoods.links import LOG
from ssanova.outcomes.survival.baseline import baseline_of
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.cox import Cox, Partial
from ssanova.outcomes.survival.episodes import is_split
from ssanova.outcomes.survival.frailty_errors import excess_of, with_frailties
from ssanova.outcomes.survival.goodness import by_row, expected_events
from ssanova.outcomes.survival.risks import risk_measure
from ssanova.outcomes.survival.rows import family_of, learn_risk_sets
from ssanova.outcomes.survival.splitting import SplitSource
from ssanova.variances.scores import scores_of


@as_observed.register
def _with_risk_sets(family: Partial, fitted: OneFit, source: MemorySource) -> MemorySource:
    learn_risk_sets(family, source)
    if not source.schema.formula.clock:
        return source
    return SplitSource(source, baseline_of(fitted).timeline.cuts, baseline_of(fitted).middles)


@matched_sets.register
def _sets(family: ConditionalLogistic, source: MemorySource) -> Array:
    return source.overview.follow_up.stratum


@check_divisible.register
def _check_people(family: Cox, source: MemorySource) -> None:
    if is_split(source):
        warn(
            "Many rows start where another stops, and each is taken for a person. If people have "
            "several rows, keep them together with groups=."
        )


def _expected(fitted: OneFit, source: Source) -> Forecasts:
    """A Cox model's rate is per unit of the baseline hazard, and so is a relative hazard."""
    table, posterior = source.overview, fitted.posterior
    if not isinstance(fitted.family, Cox):
        return Forecasts.of(fitted, table, expected_events(source, posterior), None, True, None)
    eta = np.concatenate(list(map_blocks(table, posterior.eta, posterior.block_rows)))
    baseline = baseline_of(fitted)
    eta = eta + excess_of(baseline.excess, table)
    exposure = baseline.exposure(table, family_of(source)) + np.sqrt(TINY)
    # Pieces are ranked one by one, since a row's average depends on how long it lasted.
    found = Forecasts.of(fitted, table, np.exp(eta - baseline.shift), LOG, False, None)
    row = found.row if source.whole is source else table.follow_up.row
    return replace(found, exposure=exposure, row=row)


def _by_horizon(fitted: OneFit, source: MemorySource, time: Any) -> Forecasts:
    schema, table, rows = source.schema, source.overview, source.overview.follow_up
    if np.ndim(time):
        raise SSANOVAError(f"time={time!r} must be one horizon. Judge the model at each in turn.")
    if rows.start is not None and np.ptp(rows.start):
        raise SSANOVAError(
            f"A risk by a time is judged on people followed from one origin, and these rows start "
            f"at several values of {schema.formula.times[0].name}. Leave out time=, or use "
            "evaluate() on one row for each person who entered at the origin."
        )
    measure = risk_measure(fitted, Request("mean", (), time=time))
    warn_outside(fitted, table)
    measure.check(fitted, np.unique(rows.stratum))
    values, (horizon,) = measure.values(fitted, len(table)), measure.at
    risk = np.concatenate([own[0] for own in map_blocks(table, values.of, values.block_rows)])
    ended = sum((schema.with_event(c).outcome(table.columns)[0] for c in schema.competing), table.y)
    rounding = ROUNDING * max(abs(horizon), 1)
    return replace(
        Forecasts.of(fitted, table, risk, measure.link, True, None),
        observed=table.y * (rows.stop <= horizon + rounding),
        ends=np.minimum(rows.stop, horizon),
        lost=(ended == 0) & (rows.stop < horizon - rounding),
        when=measure.when,
    )


@forecasts_of.register
def _forecasts(family: Partial, fitted: OneFit, source: MemorySource, time: Any) -> Forecasts:
    if isinstance(family, Cox) and time is not None:
        return _by_horizon(fitted, source, time)
    check_no_time(family, Request("mean", (), time=time))
    pieces, events = prepared(fitted, source), source.info.totals.outcome
    found = measure_goodness(family, pieces, fitted.posterior, 1)
    loss = Loss(-found.llf, events, found.null_deviance / 2, events * found.concordance)
    return replace(_expected(fitted, pieces), loss=loss)


@working_residuals.register
def _martingales(family: Partial, fitted: OneFit, source: Source) -> tuple[Array, Array]:
    found, weight = _expected(fitted, source), source.overview.weight
    variance = found.expected * (1 - found.is_risk * found.expected)
    return weight * (found.observed - found.expected), weight * variance


@diagnose.register
def _diagnose(family: Partial, fitted: OneFit, source: Source) -> Diagnostics:
    """A censored row's residual is drawn from the rest of its survival curve."""
    found, y = _expected(fitted, source), source.whole.overview.y
    expected = ranked = by_row(source, found.expected)
    if found.exposure is not None:
        ranked = expected / by_row(source, found.exposure)
    jitter = np.random.default_rng(fitted.record.options.seed).uniform(size=len(y))
    if not isinstance(fitted.family, Cox):
        share = np.where(y > 0, 1 - expected * jitter, (1 - expected) * jitter)
    else:
        share = np.exp(-expected) * np.where(y > 0, 1, jitter)
    family, source = family_of(source), with_frailties(source, fitted.posterior)
    if isinstance(family, Cox):
        family = replace(
            family, timeline=replace(family.timeline, coarse=baseline_of(fitted).timeline.coarse)
        )
    scores = scores_of(family, source, HeldEta(fitted.design, fitted.posterior.beta))
    covariance = fitted.posterior.root @ fitted.posterior.root.T
    parts = map_blocks(source.overview, scores.of, fitted.design.block_rows)
    leverage = np.concatenate([part.information * part.x.quadratic(covariance) for part in parts])
    residual = special.ndtri(np.clip(share, 1e-12, 1 - 1e-12))
    leverage = np.bincount(found.row, leverage)
    return Diagnostics(ranked, residual, "Quantile residual", leverage, by_decile(found))
