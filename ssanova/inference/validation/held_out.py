"""Gathering the measures of some forecasts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from ssanova.arrays import TINY
from ssanova.data.source import SampleInfo
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.interface import OneFit
from ssanova.inference.validation import measures
from ssanova.inference.validation.bins import calibration, operating_points
from ssanova.inference.validation.forecasts import forecasts_of, read_rows
from ssanova.inference.validation.sample import Sample
from ssanova.inference.validation.units import units_of

_FEWEST_GROUPS = 5  # with fewer, a grouping's levels are too few to give a standard error


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The measures of `ssanova.Evaluation`, and what it needs to work out the rest."""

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
    method: str = ""
    _sample: Sample = field(default=None, kw_only=True)  # type: ignore[assignment]
    _overfitting: float = field(default=0.0, kw_only=True)


def _check_censoring(sample: Sample) -> None:
    """The weighted rows must stand for all of them, in what is known of all: the prediction."""
    predicted = sample.forecasts.predicted
    gap = (sample.weight - sample.plain) @ predicted
    se = np.sqrt(sample.covariance(sample.terms(predicted) - sample.plain * predicted).item())
    if abs(gap) > max(sample.quantile(0.002) * se, 1e-8):
        warn(
            f"Rows at {'low' if gap > 0 else 'high'} risk are censored sooner than others, and "
            "these measures assume that censoring is unrelated to risk, so they may be biased. "
            "Choose an earlier time=, or judge rows with like follow-up apart."
        )


def judged(sample: Sample, info: SampleInfo, threshold: float, bins: int, **more: Any) -> HeldOut:
    it, found = sample.forecasts, dict(more)
    if it.lost is not None and it.ends is not None and it.lost[it.ends == it.ends.max()].any():
        raise SSANOVAError(
            f"Nobody here was followed as long as the horizon ({it.when.strip()}), so the risk "
            "by then cannot be judged. Choose an earlier time=."
        )
    if it.loss is None:
        chance = np.where(it.observed > 0, it.predicted, 1 - it.predicted)
        loss = -xlogy(sample.weight, chance + TINY).sum()
        _check_censoring(sample)
    else:
        loss = it.loss.total / it.loss.size
        if np.isfinite(it.loss.concordant):
            found["concordance"] = float(it.loss.concordant / it.loss.size)
    if it.ranks:
        found["roc"] = roc = operating_points(sample)
        with np.errstate(all="ignore"):
            found["auc"] = found["concordance"] = float(measures.auc(sample).value)
        found |= roc.iloc[int(np.searchsorted(roc.index, threshold))].to_dict()
    table = calibration(sample, bins)
    nobs = float(info.totals.nobs)
    return HeldOut(nobs, info.dropped, float(loss), table, threshold, _sample=sample, **found)


def evaluate(
    fitted: OneFit, data: Any, given: Any, time: Any, groups: Any, threshold: float, bins: int
) -> HeldOut:
    source = read_rows(fitted, data, "evaluate()", given)
    forecasts = forecasts_of(fitted.family, fitted, source, time)
    sample = Sample(forecasts, units_of(fitted, source, groups, _FEWEST_GROUPS))
    return judged(sample, source.info, threshold, bins)
