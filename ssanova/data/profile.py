"""Coarse summaries of the predictors, which stand in for the rows in plots and defaults."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ssanova.arrays import TINY, Array, distinct, quantiles, union
from ssanova.data.columns import ColumnType, codes_of, is_missing
from ssanova.data.schema import Schema
from ssanova.data.table import Table, contiguous
from ssanova.formula.formula import variables_of
from ssanova.formula.terms import Variable

# Bins along an axis, for a rug and for a map of where the data are. They are chosen for display,
# and are part of the saved format.
RUG_BINS, SUPPORT_BINS = 360, 40
# A histogram's bars, and the most points of a lattice to which they are aligned: beyond that,
# a bar's 25 points hide the difference of one.
_BARS, _FINEST = 40, 1000
# A tail is left off a plot if this share of the axis lies beyond the 1st or the 99th percentile.
# It is a choice of display.
_LONG_TAIL = 0.06
_MOST_MAPPED = 12  # columns whose pairs are all mapped: a round limit, which saves 66 maps at most
_LOGARITHMS = ("log", "log2", "log10")


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """One distribution: `counts` by level, or by equal bins between the least and greatest value.

    `percentiles` runs from 0 to 100. If `log`, the bins are equal on a logarithmic axis. `central`
    is the range without any long tails. The `histograms`, of that and of the whole range, have
    edges and counts.
    """

    name: str
    type: ColumnType
    counts: Array
    percentiles: Array
    log: bool = False
    title: tuple[str, str] | None = None
    central: tuple[float, float] | None = None
    histograms: tuple[tuple[Array, Array], ...] = ()

    @property
    def label(self) -> str:
        return self.title[0] if self.title else self.name

    @property
    def unit(self) -> str:
        return self.title[1] if self.title else ""

    @property
    def is_binary(self) -> bool:
        """Whether numbers take only two values."""
        has_two_bins = not self.is_factor and np.count_nonzero(self.counts) == 2
        return has_two_bins and len(np.unique(self.percentiles)) <= 3

    def within(self, low: float, high: float) -> ColumnSummary:
        """Return a summary whose axis has other ends."""
        percentiles = np.array([low, *self.percentiles[1:-1].clip(low, high), high])
        return replace(self, percentiles=percentiles, log=self.log and low > 0)

    def share(self, x: Array) -> Array:
        """Undo `along`."""
        values = (*self.percentiles[[0, -1]], x)
        low, high, x = (np.log(np.maximum(item, TINY)) if self.log else item for item in values)
        return (x - low) / ((high - low) or 1)

    @property
    def is_factor(self) -> bool:
        return self.type.kind == "factor"

    @property
    def typical(self) -> float:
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
    numeric axes in one term, the cells of a coarse grid that hold data.

    `central_support` has such a grid on the central ranges, for any pair among the first columns.
    """

    summaries: dict[str, ColumnSummary]
    axes: dict[str, str]
    support: dict[tuple[str, str], Array]
    central_support: dict[tuple[str, str], Array]

    def occupied(self, names: tuple[str, str]) -> Array | None:
        """Return the centres (columns) of the cells that hold data, if any are known."""
        known = self.support | self.central_support
        if names not in known:
            mirrored = self.occupied(names[::-1]) if names[::-1] in known else None
            return None if mirrored is None else mirrored[::-1]
        whole = [self.summaries[name] for name in names]
        parts: list[Array] = []
        inner = [item.within(*item.central or item.percentiles[[0, -1]]) for item in whole]
        for summaries, maps in ((inner, self.central_support), (whole, self.support)):
            if names in maps:
                cells = (np.array(np.nonzero(maps[names])) + 0.5) / SUPPORT_BINS
                points = np.array(
                    [item.along(at) for item, at in zip(summaries, cells, strict=True)]
                )
                shares = [item.share(x) for item, x in zip(inner, points, strict=True)]
                beyond = np.abs(np.array(shares) - 0.5).max(axis=0) > 0.5
                parts.append(points[:, beyond] if parts else points)
        return np.hstack(parts)


def _axis(variable: Variable, schema: Schema, table: Table) -> str:
    """A transformed column is shown in its own units."""
    columns = variable.expression.columns
    kinds = schema.variables[variable.name].kind, schema.columns[columns[0]].kind
    numeric = "factor" not in kinds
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
    percentiles = quantiles(values, totals, np.linspace(0, 1, 101))
    summary = ColumnSummary(name, kind, np.zeros(0), percentiles, bool(log and values[0] > 0))
    counts = np.bincount(summary.bins(values, RUG_BINS), totals, RUG_BINS)
    ends, inner = summary.percentiles[[0, -1]], summary.percentiles[[1, -2]]
    long = np.abs(summary.share(inner) - [0, 1]) > _LONG_TAIL
    long &= inner[0] < inner[1] and len(values) > 2
    low, high = np.where(long, inner, ends).tolist()
    histograms = tuple(
        _histogram(item, values, totals) for item in (summary.within(low, high), summary)
    )
    return replace(summary, counts=counts, central=(low, high), histograms=histograms)


def _histogram(summary: ColumnSummary, values: Array, totals: Array) -> tuple[Array, Array]:
    """Where values lie on a lattice, give each bar the same number of its points."""
    edges, gaps = summary.along(np.linspace(0, 1, _BARS + 1)), np.diff(values)
    step = gaps.min(initial=np.inf)
    if (
        len(gaps)
        and np.ptp(edges) < _FINEST * step
        and np.allclose(gaps / step, np.round(gaps / step), 0, 0.01)
    ):
        if summary.log:
            between = values[0] + step * (np.round((edges - values[0]) / step + 1e-9) - 0.5)
            edges = union(between, edges[-1:] + step / 2)
            edges = np.maximum(edges, values[0] / 2)
        else:
            width = step * max(round(np.ptp(edges) / step / _BARS), 1)
            first = values[values >= edges[0]][0]
            edges = np.arange(first - step / 2, edges[-1] + width, width)
    counts = np.histogram(values, edges, weights=totals)[0]
    return edges, counts / np.maximum(np.diff(summary.share(edges)), TINY)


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
    for term in schema.formula.all_terms:
        inside = variables_of(term)
        numeric = [axes[item.name] for item in inside if not summaries[axes[item.name]].is_factor]
        for pair in combinations(numeric[:3], 2):
            cells = np.zeros((SUPPORT_BINS, SUPPORT_BINS), dtype=bool)
            cells[tuple(summaries[name].bins(data[name], SUPPORT_BINS) for name in pair)] = True
            support[pair] = cells
    central, codes = {}, {}
    for name in [name for name in data if summaries[name].central][:_MOST_MAPPED]:
        low, high = summaries[name].central or (0, 0)
        shown = (data[name] >= low) & (data[name] <= high)
        codes[name] = np.where(
            shown, summaries[name].within(low, high).bins(data[name], SUPPORT_BINS), SUPPORT_BINS
        )
    for pair in combinations(codes, 2):
        cells = np.zeros((SUPPORT_BINS + 1,) * 2, dtype=bool)
        cells[codes[pair[0]], codes[pair[1]]] = True
        pair, cells = (pair[::-1], cells.T) if pair[::-1] in support else (pair, cells)
        central[pair] = cells[:-1, :-1].copy()
    return Profile(summaries, axes, support, central)
