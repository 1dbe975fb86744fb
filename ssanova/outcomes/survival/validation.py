"""Judging a partial likelihood's fit against outcomes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.data.source import MemorySource, Source, map_blocks
from ssanova.design.rows import HeldEta
from ssanova.inference.core.goodness import measure_goodness
from ssanova.inference.core.interface import OneFit
from ssanova.inference.diagnostics.validation import (
    Diagnostics,
    HeldOut,
    as_observed,
    calibration,
    diagnose,
    measure_held_out,
    rate_calibration,
    repeats_of,
)
from ssanova.outcomes.survival.baseline import baseline_of
from ssanova.outcomes.survival.cox import Cox, Partial
from ssanova.outcomes.survival.goodness import by_row, expected_events
from ssanova.outcomes.survival.rows import family_of, learn_risk_sets
from ssanova.outcomes.survival.splitting import SplitSource
from ssanova.variances.scores import scores_of


@as_observed.register
def _with_risk_sets(family: Partial, fitted: OneFit, source: MemorySource) -> MemorySource:
    learn_risk_sets(family, source)
    if not source.schema.formula.clock:
        return source
    return SplitSource(source, baseline_of(fitted).timeline.cuts, baseline_of(fitted).middles)


def _calibration(fitted: OneFit, source: Source, bins: int) -> tuple[Array, Array, pd.DataFrame]:
    """Return each row's expected events, what ranks it, and their calibration.

    A Cox model's rate is per unit of the baseline hazard, and so is a relative hazard.
    """
    table, posterior = source.whole.overview, fitted.posterior
    if not isinstance(fitted.family, Cox):
        chance = expected_events(source, posterior)
        weight, repeats = table.freq * table.weight, repeats_of(fitted, table)
        return chance, chance, calibration(chance, table.y, weight, bins, True, repeats)
    pieces, baseline = source.overview, baseline_of(fitted)
    eta = np.concatenate(list(map_blocks(pieces, posterior.eta, posterior.block_rows)))
    risk, exposure = np.exp(eta - baseline.shift), baseline.exposure(pieces, family_of(source))
    exposure += np.sqrt(TINY)
    # Pieces are ranked one by one, since a row's average depends on how long it lasted.
    repeats = repeats_of(fitted, pieces)
    found = rate_calibration(risk * exposure, replace(pieces, exposure=exposure), bins, repeats)
    expected = by_row(source, risk * exposure)
    return expected, expected / by_row(source, exposure), found


@measure_held_out.register
def _held_out(
    family: Partial, fitted: OneFit, source: Source, threshold: float, bins: int
) -> HeldOut:
    found, totals = measure_goodness(family, source, fitted.posterior, 1), source.whole.info.totals
    table, loss = _calibration(fitted, source, bins)[2], -found.llf / totals.outcome
    return HeldOut(
        totals.nobs, source.info.dropped, loss, table, threshold, concordance=found.concordance
    )


@diagnose.register
def _diagnose(family: Partial, fitted: OneFit, source: Source) -> Diagnostics:
    """A censored row's residual is drawn from the rest of its survival curve."""
    (expected, ranked, bins), y = _calibration(fitted, source, 10), source.whole.overview.y
    jitter = np.random.default_rng(fitted.record.options.seed).uniform(size=len(y))
    if not isinstance(fitted.family, Cox):
        share = np.where(y > 0, 1 - expected * jitter, (1 - expected) * jitter)
    else:
        share = np.exp(-expected) * np.where(y > 0, 1, jitter)
    family = family_of(source)
    if isinstance(family, Cox):
        family = replace(
            family, timeline=replace(family.timeline, coarse=baseline_of(fitted).timeline.coarse)
        )
    scores = scores_of(family, source, HeldEta(fitted.design, fitted.posterior.beta))
    covariance = fitted.posterior.root @ fitted.posterior.root.T
    parts = map_blocks(source.overview, scores.of, fitted.design.block_rows)
    leverage = np.concatenate([part.information * part.x.quadratic(covariance) for part in parts])
    residual = special.ndtri(np.clip(share, 1e-12, 1 - 1e-12))
    return Diagnostics(ranked, residual, "Quantile residual", by_row(source, leverage), bins)
