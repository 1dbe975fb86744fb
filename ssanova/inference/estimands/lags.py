"""The effect of a past value at each lag."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError
from ssanova.formula.terms import Smooth
from ssanova.inference.core.band import Axis, Band
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.estimands import grids
from ssanova.inference.estimands.contrasts import difference, held_facts

_LAG = ColumnSummary("lag", ColumnType("number"), np.zeros(0), np.zeros(0), title=("Lag", ""))


def lagged_smooths(fitted: Inference, column: str) -> list[Smooth]:
    return [
        item
        for item in fitted.schema.formula.smooths
        if item.lags and column in item.lags[0].expression.columns
    ]


def _at_lags(coded: dict[str, Any], base: dict[str, Any], lags: Array, fit: OneFit) -> Band:
    """Each row differs from the reference at its own lag alone; lag 0 has the other terms too."""
    table, reference = grids.grid_table(fit, coded), grids.grid_table(fit, coded | base)
    lag_of = {v.name: k for item in fit.schema.formula.smooths for k, v in enumerate(item.lags)}
    values = {
        name: np.where(lags == lag_of.get(name, 0), own, reference.values[name])
        for name, own in table.values.items()
    }
    return difference(fit, table.with_values(values), reference)


def lag_curve(
    fitted: Inference, variable: str, value: Any, reference: Any, lags: Any, at: Any
) -> Band:
    summary = grids.summary_of(fitted, variable)
    if not (smooths := lagged_smooths(fitted, summary.name)):
        raise SSANOVAError(
            f"{summary.name} has no lags in this model. Write lagged(s({summary.name}), 7, time), "
            "or use effect_curve()."
        )
    every = np.arange(max(len(item.lags) for item in smooths))
    chosen = every if lags is None else grids.coded_values(_LAG, lags)
    if not np.isin(chosen, every).all():
        raise SSANOVAError(f"lags={lags!r} must be whole numbers from 0 to {every[-1]}.")
    x, base = grids.coded_values(summary, value), grids.reference_value(summary, reference)
    each, held = np.tile(chosen, len(x)), grids.held_values(fitted, at, [summary.name])
    coded = held | {summary.name: np.repeat(x, len(chosen))}
    band = fitted.estimate(partial(_at_lags, coded, {summary.name: 0 * each + base}, each))
    index: pd.Index = pd.Index(chosen.astype(int), name="lag")
    names = [grids.setting_text(summary, item) for item in x]
    if several := bool(np.ndim(value)):
        values = pd.Index(grids.labels_of(summary, x), name=summary.name)
        index = pd.MultiIndex.from_product([values, index])
    label = band.label + f" at {names[0]}" * (not several)
    label += f" against {grids.setting_text(summary, base)}"
    axis = Axis(_LAG, each.astype(float), np.repeat(names, len(chosen)) if several else None)
    stated, texts = held_facts(fitted, summary.name, held)
    return replace(
        band, index=index, label=label, axis=axis, held=stated, captions=partial(list, texts)
    )
