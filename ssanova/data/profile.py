"""Coarse summaries of the predictors, which stand in for the rows in plots and defaults."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ssanova.arrays import Array, distinct, quantiles
from ssanova.data.columns import ColumnType, codes_of, is_missing
from ssanova.data.schema import Schema
from ssanova.data.table import Table, contiguous
from ssanova.formula.parser import variables_of
from ssanova.formula.terms import Variable

RUG_BINS = 360
SUPPORT_BINS = 40
_LOGARITHMS = ("log", "log2", "log10")


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """One distribution: `counts` by level, or by equal bins between the least and greatest value.

    `percentiles` runs from 0 to 100. If `log`, the bins are equal on a logarithmic axis.
    """

    name: str
    type: ColumnType
    counts: Array
    percentiles: Array
    log: bool = False

    @property
    def is_factor(self) -> bool:
        return self.type.kind == "factor"

    @property
    def typical(self) -> Any:
        """The median, or the code of the commonest level."""
        return int(self.counts.argmax()) if self.is_factor else float(self.percentiles[50])

    def along(self, shares: Array) -> Array:
        """Return the values at shares of the way along the axis."""
        low, high = self.percentiles[[0, -1]]
        return np.clip(
            low * (high / low) ** shares if self.log else low + (high - low) * shares, low, high
        )

    def grid(self, size: int) -> Array:
        """Return every level's code, or evenly spaced values."""
        return (
            np.arange(len(self.counts)) if self.is_factor else self.along(np.linspace(0, 1, size))
        )

    def bins(self, x: Array, count: int) -> Array:
        return np.searchsorted(self.along(np.arange(1, count) / count), x, "right")


@dataclass(frozen=True, eq=False)
class Profile:
    """Summaries by column or variable, the summary that is each variable's axis, and, for pairs of
    numeric axes in one term, the cells of a coarse grid that hold data."""

    summaries: dict[str, ColumnSummary]
    axes: dict[str, str]
    support: dict[tuple[str, str], Array]


def _axis(variable: Variable, schema: Schema, table: Table) -> str:
    """A transformed column is shown in its own units."""
    columns = variable.expression.columns
    numeric = (
        schema.variables[variable.name].kind != "factor"
        and schema.columns[columns[0]].kind != "factor"
    )
    alone = numeric and len(columns) == 1 and not is_missing(table.columns[columns[0]]).any()
    return columns[0] if alone else variable.name


def _summary(name: str, kind: ColumnType, x: Array, weights: Array, log: bool) -> ColumnSummary:
    known = x >= 0 if kind.kind == "factor" else ~np.isnan(x)
    if not known.all():
        x, weights = (
            (x[known], weights[known]) if known.any() else (np.zeros(1, x.dtype), np.ones(1))
        )
    if kind.kind == "factor":
        return ColumnSummary(name, kind, np.bincount(x, weights, len(kind.levels)), np.zeros(0))
    values, totals = distinct(x, weights)
    summary = ColumnSummary(
        name,
        kind,
        np.zeros(0),
        quantiles(values, totals, np.linspace(0, 1, 101)),
        log and values[0] > 0,
    )
    counts = np.bincount(summary.bins(values, RUG_BINS), totals, RUG_BINS)
    return ColumnSummary(name, kind, counts, summary.percentiles, bool(summary.log))


def make_profile(schema: Schema, table: Table) -> Profile:
    variables = schema.formula.variables
    axes = {variable.name: _axis(variable, schema, table) for variable in variables}
    logged = {
        axes[variable.name] for variable in variables if variable.expression.is_call(_LOGARITHMS)
    }
    data = {name: codes_of(table.columns[name]) for name in schema.predictors}
    kinds = {name: schema.columns[name] for name in data}
    for name in set(axes.values()) - set(data):
        data[name], kinds[name] = table.values[name], schema.variables[name]
    count = contiguous(table.count)
    summaries = {
        name: _summary(name, kinds[name], data[name], count, name in logged)
        for name in sorted(data)
    }
    support = {}
    for term in schema.formula.terms:
        inside = variables_of(term)
        numeric = [axes[item.name] for item in inside if not summaries[axes[item.name]].is_factor]
        for pair in combinations(numeric[:3], 2):
            cells = np.zeros((SUPPORT_BINS, SUPPORT_BINS), dtype=bool)
            cells[tuple(summaries[name].bins(data[name], SUPPORT_BINS) for name in pair)] = True
            support[pair] = cells
    return Profile(summaries, axes, support)
