"""Discrimination, accuracy and calibration, each with the interval that its influence gives."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate

from ssanova.arrays import Array, distinct, quantiles
from ssanova.inference.validation.sample import Sample
from ssanova.likelihoods.links import IDENTITY, LOG, LOGIT, Link
from ssanova.smoothing.descent import shortened

# Newton's steps in eta that end a regression. Under separation they never shrink.
_SOLVED, _MOST_STEPS = 1e-7, 30
_LEAST = 1e-12  # how near a prediction is let come to a limit at which its link is infinite
# Knots of a calibration curve as quantiles, after Harrell (2015); the second set needs many events.
_KNOTS, _MANY = ((0.1, 0.5, 0.9), (0.05, 0.35, 0.65, 0.95)), 100


class Measured(NamedTuple):
    """A value, the terms of its error, and the scale on which its interval is symmetric."""

    value: float
    terms: Array
    scale: Link = IDENTITY


def on_link_scale(sample: Sample) -> Array:
    link, predicted = sample.forecasts.link or IDENTITY, sample.forecasts.predicted
    if link == IDENTITY:
        return predicted
    return link(
        np.maximum(predicted, _LEAST**2) if link == LOG else predicted.clip(_LEAST, 1 - _LEAST)
    )


def auc(sample: Sample) -> Measured:
    """Without weights, its variance is that of DeLong, DeLong and Clarke-Pearson (1988)."""
    y, weight = sample.forecasts.observed, sample.weight
    level = np.unique(sample.forecasts.predicted, return_inverse=True)[1]
    events, others = (np.bincount(level, weight * part) for part in (y, 1 - y))
    below, above = np.cumsum(others) - others / 2, events.sum() - np.cumsum(events) + events / 2
    pairs = events.sum() * others.sum()
    value = events @ below / pairs
    of_event, of_other = below - value * others.sum(), above - value * events.sum()
    influence = (y * of_event[level] + (1 - y) * of_other[level]) / pairs
    return Measured(value, sample.terms(influence), LOGIT)


def _brier(sample: Sample) -> Measured:
    it = sample.forecasts
    squares = it.levels * (it.observed - it.predicted) ** 2
    return Measured(value := sample.weight @ squares, sample.terms(squares - value), LOG)


def _ratio(sample: Sample) -> Measured:
    it = sample.forecasts
    expected = sample.plain @ it.expected
    value = sample.weight @ it.observed / expected
    terms = sample.terms(it.observed) - value * sample.plain * it.expected
    return Measured(value, terms / expected, LOG)


class _Trial(NamedTuple):
    beta: Array
    residual: Array
    score: Array
    information: Array

    def misfit(self) -> float:
        return float(self.score @ self.score)


def _regress(sample: Sample, x: Array, offset: Array | float = 0.0) -> tuple[Array, Array]:
    """Fit the outcome on some functions (rows), the first constant; return terms of error too."""
    it, weight = sample.forecasts, sample.weight
    link, exposure = it.link or IDENTITY, 1.0 if it.exposure is None else it.exposure
    least = _SOLVED * (weight @ np.abs(it.observed) if link == IDENTITY else 1)

    def along(start: Array, step: Array | float = 0.0, share: float = 1.0) -> _Trial:
        mean, slope, _ = link.derivatives((beta := start + share * step) @ x + offset)
        residual = it.observed - exposure * mean
        return _Trial(beta, residual, x @ (weight * residual), x * weight * exposure * slope @ x.T)

    level = link(weight @ it.observed / np.sum(weight * exposure)) - np.sum(weight * offset)
    trial: _Trial | None = along(level * np.eye(len(x))[0])
    for _ in range(_MOST_STEPS):
        if trial is None or not np.isfinite(trial.information).all():
            break
        if np.linalg.matrix_rank(trial.information) < len(x):
            break
        step = np.linalg.solve(trial.information, trial.score)
        if np.abs(step @ x).max() <= least:
            terms = sample.terms(x * trial.residual)
            return trial.beta + step, np.linalg.solve(trial.information, terms)
        trial = shortened(partial(along, trial.beta, step), _Trial.misfit, trial.misfit())
    return np.full(len(x), np.nan), x * np.nan


def _standardised(sample: Sample, eta: Array) -> tuple[float, float]:
    centre = float(sample.plain @ eta)
    spread = float(np.sqrt(sample.plain @ (eta - centre) ** 2))
    return centre, spread if spread > 1e-10 * np.abs(eta).max() else np.nan


def _measures(sample: Sample) -> Iterator[tuple[str, Measured]]:
    it = sample.forecasts
    if it.ranks:
        yield "auc", auc(sample)
    if it.is_risk:
        yield "brier", _brier(sample)
    if it.link is None:
        return
    eta, ones = on_link_scale(sample), np.ones((1, len(it)))
    centre, spread = _standardised(sample, eta)
    beta, terms = _regress(sample, np.vstack([ones, (eta - centre) / spread]))
    yield "calibration_slope", Measured(beta[1] / spread, terms[1] / spread)
    beta, terms = _regress(sample, ones, eta)
    yield "calibration_intercept", Measured(beta[0], terms[0])
    if it.link != IDENTITY or it.is_risk:
        yield "observed_over_expected", _ratio(sample)


def summary(sample: Sample, alpha: float, overfitting: float = 0.0) -> pd.DataFrame:
    """Return each measure that has a meaning for the outcome.

    In cross-validation each row is judged by a fit to the others, and they by one to it. So far as
    a fit is `overfitting`, that doubles the variance of what measures association.
    """
    sample, rows = sample.by_trial(), {}
    with np.errstate(all="ignore"):
        for name, (value, terms, scale) in _measures(sample):
            inflation = 1 + overfitting * (name in ("auc", "calibration_slope"))
            se = np.sqrt(inflation * sample.covariance(terms).item())
            centre = scale(np.array(value))
            half = sample.quantile(alpha) * se / scale.derivatives(centre)[1]
            rows[name] = value, se, *scale.mean(centre + np.array([-half, half]))
    columns = ["value", "se", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("measure")


def _natural_spline(knots: Array, x: Array) -> Array:
    """Return a constant, and the other functions (rows) of a spline that is straight outside."""
    spline = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    values = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    return np.vstack([np.ones(len(x)), values.T[1:]])


def calibration_curve(sample: Sample) -> pd.DataFrame | None:
    """Smooth the outcome against the prediction, over the middle 98% of those, with a 95% band."""
    sample = sample.by_trial()
    it, eta = sample.forecasts, on_link_scale(sample)
    if it.link is None or np.isnan(_standardised(sample, eta)[1]):
        return None
    spread, events = distinct(eta, sample.plain), it.copies @ (it.observed != 0)
    for shares in _KNOTS[int(min(events, sample.count) >= _MANY) :: -1]:
        if len(knots := np.unique(quantiles(*spread, np.array(shares)))) < 2:
            continue
        with np.errstate(all="ignore"):
            beta, terms = _regress(sample, _natural_spline(knots, eta))
        if np.isfinite(beta).all():
            low, high = quantiles(*spread, np.array([0.01, 0.99]))
            grid = np.linspace(low, high, 100)
            x = _natural_spline(knots, grid)
            variance = np.einsum("ij,ik,kj->j", x, sample.covariance(terms), x)
            half = sample.quantile(0.05) * np.sqrt(np.maximum(variance, 0))
            curves = it.link.mean(np.array([grid, beta @ x, beta @ x - half, beta @ x + half]))
            return pd.DataFrame(curves.T, columns=["predicted", "observed", "lower", "upper"])
    return None
