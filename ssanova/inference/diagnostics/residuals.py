"""Judging a fit against outcomes: held-out loss, calibration, discrimination and residuals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import Array, distinct, quantiles
from ssanova.data.schema import WEIGHTS
from ssanova.data.source import MemorySource, SampleInfo, Source, map_blocks, totals_of
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.inference.core.covariance import posterior_factor
from ssanova.inference.core.goodness import fitted_rows, residuals
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.labels import has_rates, is_binary
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.predictive import outcome_distribution
from ssanova.inference.estimands.linear import inestimable
from ssanova.inference.estimands.points import warn_outside
from ssanova.inference.estimands.predictions import prediction_at
from ssanova.likelihoods.binomial import saturated_binomial
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.parallel import add_up
from ssanova.seams import seam


@seam
def as_observed(family: Likelihood, fitted: OneFit, source: MemorySource) -> MemorySource:
    """Return new rows as the fitted ones were prepared."""
    return source


def observed_rows(
    fitted: OneFit, data: Any, purpose: str, given: Mapping[str, Any] | None = None
) -> MemorySource:
    """Read rows with their outcome and weights, or take the fitted rows if `data` is None."""
    if data is None:
        return fitted.pieces(purpose).in_memory(purpose)
    frame, schema = fitted.schema.frame(data, given), fitted.schema
    table, keep, dropped = schema.encode(frame, outcome=True, roles=WEIGHTS, given=given)
    if not len(table):
        raise SSANOVAError(f"{purpose} got no complete rows. Check the data for missing values.")
    source = MemorySource(
        schema, table, frame.index[keep], SampleInfo(totals_of(table), dropped, {}, ())
    )
    source = as_observed(schema.family, fitted, source)
    warn_outside(fitted, source.overview)
    return source


def _fitted_rows(table: Table, posterior: Posterior) -> RowDerivatives:
    parts = map_blocks(table, partial(fitted_rows, posterior=posterior), posterior.block_rows)
    return RowDerivatives(*map(np.concatenate, zip(*parts, strict=True)))


def _quantile_groups(ranked: Array, weight: Array, bins: int) -> Array:
    edges = quantiles(*distinct(ranked, weight), np.arange(1, bins) / bins)
    return np.unique(np.searchsorted(edges, ranked), return_inverse=True)[1]


def _by_quantile(n: Array, values: Array, **more: Array) -> pd.DataFrame:
    columns = dict(zip(("predicted", "observed", "lower", "upper"), values, strict=True))
    return pd.DataFrame({"n": n, **columns, **more}, pd.RangeIndex(1, len(n) + 1, name="quantile"))


def calibration(
    mean: Array, y: Array, weight: Array, bins: int, binary: bool, repeats: Array
) -> pd.DataFrame:
    """Compare predicted with observed by quantile of the prediction, with 95% intervals.

    Each row's weight is shared among its `repeats`, which are independent observations.
    """
    group, z = _quantile_groups(mean, weight, bins), special.ndtri(0.975)
    n = np.bincount(group, weight)
    predicted, observed = np.bincount(group, weight * mean) / n, np.bincount(group, weight * y) / n
    if binary:  # Wilson's interval; unequal weights leave the information of fewer rows (Kish 1965)
        ratio = z**2 * np.bincount(group, weight**2 / repeats) / n**2
        centre = (observed + ratio / 2) / (1 + ratio)
        half = np.sqrt(ratio * np.maximum(observed * (1 - observed), 0) + ratio**2 / 4) / (
            1 + ratio
        )
    else:
        squares = weight**2 / repeats * (y - mean - (observed - predicted)[group]) ** 2
        rows = np.bincount(group, repeats)
        spread = np.bincount(group, squares) * rows / np.maximum(rows - 1, 1)
        centre, half = observed, z * np.sqrt(spread) / n
    return _by_quantile(n, np.array([predicted, observed, centre - half, centre + half]))


def repeats_of(fitted: OneFit, table: Table) -> Array:
    """Return how many independent observations each row holds; sampling weights count none."""
    schema = fitted.schema
    repeats = schema.repeats(table)
    if fitted.record.info.totals.not_binary:
        are_people = schema.family.proportions
    else:
        are_people = not schema.family.has_scale and not fitted.variance.is_empirical
    return repeats * table.weight if are_people else repeats


def rate_calibration(mean: Array, table: Table, bins: int, repeats: Array) -> pd.DataFrame:
    """Compare expected with observed events, by quantile of the predicted rate over the exposure.

    Grouping by the expected count would sort rows by their outcome: an event shortens its row.
    """
    weight = table.freq * table.weight
    rate, exposure = mean / table.time_at_risk, weight * table.time_at_risk
    # Rounding keeps together the pieces of one follow-up, whose rates differ in the last digit.
    group = _quantile_groups(rate.astype(np.float32), exposure, bins)
    n, time, expected, events = (
        np.bincount(group, values) for values in (weight, exposure, weight * mean, weight * table.y)
    )
    residuals = table.y - mean * (events / expected)[group]
    scatter = np.bincount(group, (weight * residuals) ** 2 / repeats)
    least = np.minimum(np.bincount(group, weight**2 / repeats) / n, 1)
    # The score interval of a count, widened by any overdispersion.
    inflation = special.ndtri(0.975) ** 2 * np.maximum(
        scatter / np.where(events > 0, events, 1), least
    )
    centre, half = events + inflation / 2, np.sqrt(inflation * (events + inflation / 4))
    rates = np.array([expected, events, centre - half, centre + half]) / time
    return _by_quantile(n, rates, exposure=time, expected=expected, events=events)


def _calibration_of(
    fitted: OneFit, table: Table, mean: Array, bins: int
) -> tuple[Array, pd.DataFrame]:
    """Return the predictions by which rows can be ranked, and their calibration."""
    repeats = repeats_of(fitted, table)
    if has_rates(fitted):
        return mean / table.time_at_risk, rate_calibration(mean, table, bins, repeats)
    binary = is_binary(fitted) and table.y.max() <= 1
    return mean, calibration(mean, table.y, table.freq * table.weight, bins, binary, repeats)


def operating_points(mean: Array, y: Array, weight: Array) -> pd.DataFrame:
    """Return the sensitivity and specificity of calling an event at or above each prediction."""
    thresholds, level = np.unique(mean, return_inverse=True)
    events, others = (
        np.concatenate([[0], np.cumsum(np.bincount(level, weight * part))]) for part in (y, 1 - y)
    )
    with np.errstate(invalid="ignore", divide="ignore"):  # NumPy 1.26 may flag 0 / 0 as either
        columns = {"sensitivity": 1 - events / events[-1], "specificity": others / others[-1]}
    return pd.DataFrame(columns, pd.Index(np.append(thresholds, np.inf), name="threshold"))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The measures of `ssanova.Evaluation`."""

    nobs: float
    dropped: int
    log_loss: float
    calibration: pd.DataFrame
    threshold: float
    roc: pd.DataFrame | None = None
    auc: float | None = None
    sensitivity: float | None = None
    specificity: float | None = None
    concordance: float | None = None


def check_estimable(fitted: OneFit, table: Table) -> None:
    if count := np.isnan(inestimable(fitted.design, table)).sum():
        raise SSANOVAError(
            f"{count:,} rows depend on a coefficient that the data could not estimate. Drop them."
        )


def judged_predictions(
    source: Source,
    loss: float,
    bins: pd.DataFrame,
    threshold: float,
    ranked: Array | None = None,
    events: Array | None = None,
) -> HeldOut:
    """Gather the measures; with those of discrimination, if the rows are `ranked` for `events`."""
    table = source.overview
    common = (float(table.freq.sum()), source.info.dropped, float(loss), bins, threshold)
    if ranked is None or events is None:
        return HeldOut(*common)
    roc = operating_points(ranked, events, table.freq * table.weight)
    sensitivity, specificity = roc["sensitivity"].to_numpy(), roc["specificity"].to_numpy()
    auc = np.diff(specificity) @ (sensitivity[1:] + sensitivity[:-1]) / 2
    at = int(np.searchsorted(roc.index, threshold))
    return HeldOut(
        *common, roc, float(auc), float(sensitivity[at]), float(specificity[at]), float(auc)
    )


@seam
def measure_held_out(
    family: Likelihood, fitted: OneFit, source: Source, threshold: float, bins: int
) -> HeldOut:
    check_estimable(fitted, table := source.overview)
    by_row = _fitted_rows(table, fitted.posterior)
    if family.proportions:
        loss = np.average(
            by_row.loss - saturated_binomial(table.y), weights=table.freq * table.weight
        )
    else:
        each = family.log_likelihood(table.y, by_row, table.weight, fitted.record.scale)
        loss = -np.average(each, weights=table.freq)
    events = table.y if is_binary(fitted) and table.y.max() <= 1 else None
    ranked, table_of_bins = _calibration_of(fitted, table, by_row.mean, bins)
    return judged_predictions(source, loss, table_of_bins, threshold, ranked, events)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """By row: the fitted mean or rate, a residual that should be N(0, 1), and the leverage."""

    mean: Array
    residual: Array
    residual_name: str
    leverage: Array
    calibration: pd.DataFrame


@seam
def diagnose(family: Likelihood, fitted: OneFit, source: Source) -> Diagnostics:
    """Compute randomised quantile residuals (Dunn and Smyth 1996) and leverages."""
    posterior, record, design = fitted.posterior, fitted.record, fitted.design
    table = source.overview
    by_row = _fitted_rows(table, posterior)
    distribution = outcome_distribution(family, by_row.mean, record.scale, table.weight)
    if distribution is None:
        name = "Scaled deviance residual"
        residual = residuals(table, posterior, "deviance") / np.sqrt(record.scale)
    else:
        discrete = not family.has_scale
        y = np.round(table.y * table.weight) if discrete else table.y
        jitter = np.random.default_rng(record.options.seed).uniform(size=len(y))
        mass = distribution.pmf(y) if discrete else 0.0
        below = distribution.cdf(y - discrete) + jitter * mass
        above = distribution.sf(y) + (1 - jitter) * mass
        name = "Quantile residual"
        residual = np.sign(above - below) * special.ndtri(
            np.maximum(np.minimum(below, above), 1e-300)
        )
    information, spans = table.weight * by_row.weight, table.spans(design.block_rows)
    gram = add_up(
        design.matrix(table[span]).gram((table.freq * information)[span]) for span in spans
    )
    inverse = posterior_factor(design, gram, record.rho).inverse
    leverage = information * np.concatenate(
        [design.matrix(table[span]).quadratic(inverse) for span in spans]
    )
    if posterior.is_mixed:
        leverage = information * prediction_at(fitted, table, "linear").se ** 2 / record.scale
    ranked, bins = _calibration_of(fitted, table, by_row.mean, 10)
    return Diagnostics(ranked, residual, name, leverage, bins)
