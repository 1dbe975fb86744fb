"""The autocorrelation of a series' residuals."""

from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.inference.core.goodness import residuals
from ssanova.inference.core.interface import OneFit
from ssanova.outcomes.series.autoregression import Autoregression
from ssanova.outcomes.series.whitening import Whitening

_LAGS = 28  # four weeks of days, or two years of months


class Autocorrelation(NamedTuple):
    """By lag from 1: that of the residuals; that of what ar1() leaves; and the pairs of rows."""

    unit: str
    plain: Array
    whitened: Array | None
    pairs: Array


def _by_lag(values: Array, places: Array, count: int) -> tuple[Array, Array]:
    values, found = values - values.mean(), []
    for lag in range(1, count + 1):
        later = np.searchsorted(places, places + lag).clip(max=len(places) - 1)
        paired = places[later] == places + lag
        found.append((values[paired] @ values[later[paired]], paired.sum()))
    products, pairs = np.transpose(found)
    return products / np.maximum(pairs, 1) / (values.var() + TINY), pairs


def autocorrelation(fit: OneFit, source: Source) -> Autocorrelation | None:
    """Return it if the model is of a series. One that names no time is taken down the frame."""
    schema, table = fit.schema, source.overview
    terms: list[Any] = [schema.formula.correlation, *schema.formula.smooths]
    timing = next((item.timing for item in terms if item and item.row_keys), None)
    if not schema.family.by_row and not fit.family.predicts_by_stratum:
        return None
    if timing and all(set(key.columns) <= set(table.columns) for key in timing.keys):
        order, gaps = timing.ordered(table.columns, schema.columns, schema.calls)
    elif fit.family.predicts_by_stratum:
        timing, order, gaps = (
            None,
            np.arange(len(table)),
            np.append(np.inf, np.ones(len(table) - 1)),
        )
    else:
        return None
    values, whitened = residuals(table, fit.posterior, "pearson")[order], None
    is_regular = timing and np.all(gaps == np.round(gaps)) and (gaps == 1).any()
    places = np.cumsum(
        np.minimum(gaps if is_regular else np.where(gaps < np.inf, 1, gaps), _LAGS + 1)
    )
    count = int(np.clip(len(values) // 4, 1, _LAGS))
    if isinstance(term := schema.formula.correlation, Autoregression):
        whitening = Whitening.of(term.memory(fit.record), gaps, np.ones(len(gaps)))
        whitened = _by_lag(whitening(values), places, count)[0]
    plain, pairs = _by_lag(values, places, count)
    unit = f"steps of {schema.title(timing.time.name)}" if timing and is_regular else "rows"
    return Autocorrelation(unit, plain, whitened, pairs)
