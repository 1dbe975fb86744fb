"""Tables of forecasts: calibration by quantile, and what follows from each threshold."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import TINY, Array, distinct, quantiles
from ssanova.inference.validation.forecasts import Forecasts
from ssanova.inference.validation.sample import Sample

_Z = special.ndtri(0.975)
# Thresholds of risk for a decision curve: finer below 1%, where screening decisions lie.
_THRESHOLDS = np.append(np.arange(1, 10) / 1000, np.arange(1, 100) / 100)


def _quantile_groups(forecasts: Forecasts, bins: int) -> Array:
    """Rates are grouped over the exposure: an expected count would sort rows by their outcome."""
    ranked, weight = forecasts.predicted, forecasts.weight
    if forecasts.exposure is not None:
        # Rounding keeps together the pieces of one follow-up, whose rates differ in the last digit.
        ranked, weight = ranked.astype(np.float32), weight * forecasts.exposure
    edges = quantiles(*distinct(ranked, weight), np.arange(1, bins) / bins)
    return np.unique(np.searchsorted(edges, ranked), return_inverse=True)[1]


def _by_quantile(n: Array, values: Array, **more: Array) -> pd.DataFrame:
    columns = dict(zip(("predicted", "observed", "lower", "upper"), values, strict=True))
    return pd.DataFrame({"n": n, **columns, **more}, pd.RangeIndex(1, len(n) + 1, name="quantile"))


def _of_means(forecasts: Forecasts, group: Array) -> pd.DataFrame:
    mean, y, weight = forecasts.predicted, forecasts.observed, forecasts.weight
    n, repeats = np.bincount(group, weight), forecasts.repeats
    predicted, observed = np.bincount(group, weight * mean) / n, np.bincount(group, weight * y) / n
    if forecasts.is_binary:
        # Wilson's interval; unequal weights leave the information of fewer rows (Kish 1965).
        ratio = _Z**2 * np.bincount(group, weight**2 / repeats) / n**2
        centre = (observed + ratio / 2) / (1 + ratio)
        half = np.sqrt(ratio * np.maximum(observed * (1 - observed), 0) + ratio**2 / 4)
        half /= 1 + ratio
    else:
        squares = weight**2 / repeats * (y - mean - (observed - predicted)[group]) ** 2
        rows = np.bincount(group, repeats)
        spread = np.bincount(group, squares) * rows / np.maximum(rows - 1, 1)
        centre, half = observed, _Z * np.sqrt(spread) / n
    return _by_quantile(n, np.array([predicted, observed, centre - half, centre + half]))


def _of_rates(forecasts: Forecasts, group: Array) -> pd.DataFrame:
    mean, y, weight = forecasts.expected, forecasts.observed, forecasts.weight
    summed = (1, forecasts.exposure, mean, y)
    n, time, expected, events = (np.bincount(group, weight * values) for values in summed)
    residuals = y - mean * (events / expected)[group]
    scatter = np.bincount(group, (weight * residuals) ** 2 / forecasts.repeats)
    least = np.minimum(np.bincount(group, weight**2 / forecasts.repeats) / n, 1)
    # The score interval of a count, widened by any overdispersion.
    inflation = _Z**2 * np.maximum(scatter / np.where(events > 0, events, 1), least)
    centre, half = events + inflation / 2, np.sqrt(inflation * (events + inflation / 4))
    rates = np.array([expected, events, centre - half, centre + half]) / time
    return _by_quantile(n, rates, exposure=time, expected=expected, events=events)


def _as_independent(sample: Sample) -> tuple[Array, Array]:
    """Return outcomes and repeats that give one bin its right mean and variance.

    Under censoring that mean is Aalen and Johansen's estimate for the bin.
    """
    it, plain = sample.forecasts, sample.plain
    y, exposure = it.observed * sample.weight / plain, 1.0 if it.exposure is None else it.exposure
    fitted = it.expected + exposure * (plain @ (y - it.expected)) / np.sum(plain * exposure)
    variance = sample.covariance(sample.terms(it.observed) - plain * fitted).item()
    squares = (plain @ y) * (1 - plain @ y) if it.is_risk else (y - fitted) ** 2
    effect = variance / (np.sum(plain**2 / it.repeats * squares) + TINY)
    return y, it.repeats / (effect if effect > 1 and np.any(squares > 0) else 1)


def calibration(sample: Sample, bins: int) -> pd.DataFrame:
    """Compare predicted with observed by quantile of the prediction, with 95% intervals."""
    it, group = sample.forecasts, _quantile_groups(sample.forecasts, bins)
    if sample.units.codes is not None or sample.censoring:
        y, repeats = np.empty((2, len(it)))
        for own in group == np.arange(group.max() + 1)[:, None]:
            y[own], repeats[own] = _as_independent(Sample(it[own], sample.units))
        it = replace(it, observed=y, repeats=repeats)
    return _of_means(it, group) if it.exposure is None else _of_rates(it, group)


def _below(sample: Sample, level: Array, size: int) -> Array:
    """Return the running totals of the events and of the other rows, over levels of prediction."""
    y, weight = sample.forecasts.observed, sample.weight
    return np.cumsum([np.bincount(level, weight * part, size) for part in (y, 1 - y)], axis=1)


def operating_points(sample: Sample) -> pd.DataFrame:
    """Return the sensitivity and specificity of calling an event at or above each prediction."""
    thresholds, level = np.unique(sample.forecasts.predicted, return_inverse=True)
    events, others = _below(sample, level + 1, len(thresholds) + 1)
    with np.errstate(invalid="ignore", divide="ignore"):  # NumPy 1.26 may flag 0 / 0 as either
        columns = {"sensitivity": 1 - events / events[-1], "specificity": others / others[-1]}
    return pd.DataFrame(columns, pd.Index(np.append(thresholds, np.inf), name="threshold"))


def net_benefit(sample: Sample) -> pd.DataFrame:
    """Return true positives less false ones at each threshold's odds (Vickers and Elkin 2006)."""
    level = np.searchsorted(_THRESHOLDS, sample.forecasts.predicted, "right")
    below, odds = _below(sample, level, len(_THRESHOLDS) + 1), _THRESHOLDS / (1 - _THRESHOLDS)
    (events, others), (true, false) = below[:, -1], below[:, -1:] - below[:, :-1]
    columns = {"model": true - false * odds, "treat_all": events - others * odds, "treat_none": 0.0}
    return pd.DataFrame(columns, pd.Index(_THRESHOLDS, name="threshold"))
