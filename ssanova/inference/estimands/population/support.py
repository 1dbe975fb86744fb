"""Noticing an intervention that takes rows to where there are no data.

A row is far out if a column that was set leaves its own range. It is also far out if, among the
fitted rows that have about that value, none is near it in some other predictor: as when everybody
is treated, but no young person ever was.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.columns import codes_of
from ssanova.data.profile import ColumnSummary
from ssanova.data.sampling import spaced_rows
from ssanova.data.source import SAMPLE_ROWS
from ssanova.data.table import Table
from ssanova.errors import muted, warn
from ssanova.inference.core.interface import OneFit
from ssanova.inference.estimands.grids import as_text, period_of
from ssanova.inference.estimands.points import warn_outside
from ssanova.inference.estimands.population.interventions import Intervention

_BEYOND = (
    0.05  # of a column's range, by which a value may leave it: the margin of a smooth's domain
)
_GAP = 0.5  # in standard deviations of the other predictor: how far is not near
_BINS = 10  # of equal count, within which rows have about the same value
_UNLIKELY = 7  # rows expected where none is seen, which chance does once in a thousand times
# The shares of rows that go unremarked: beyond a range, and in a gap. Neither can move an average
# by much, and a gap is the weaker sign.
_FEW_BEYOND, _FEW_IN_GAPS = 0.01, 0.05


def _bins(summary: ColumnSummary, known: Array, new: Array) -> tuple[Array, Array]:
    if summary.is_factor:
        return known, new
    edges = np.unique(known := np.nan_to_num(known, nan=np.inf))
    if len(edges) > _BINS:
        edges = np.unique(np.quantile(known, np.arange(1, _BINS) / _BINS, method="lower"))
    else:
        edges = (edges[1:] + edges[:-1]) / 2
    return np.searchsorted(edges, known), np.searchsorted(edges, new)


def _in_gaps(bins: Array, new_bins: Array, other: ColumnSummary, known: Array, new: Array) -> Array:
    """Mark the new rows whose bin has no known row near them in another column."""
    counts = np.bincount(bins, minlength=new_bins.max() + 1)
    if other.is_factor:  # the last column is for a missing level
        cells = np.zeros((len(counts), len(other.counts) + 1))
        np.add.at(cells, (bins, known), 1)
        empty = cells == 0
        expected = counts * (empty @ cells.sum(axis=0)) / len(known)
        return empty[new_bins, new] & (expected > _UNLIKELY)[new_bins]
    low, high, ordered = np.full(len(counts), np.inf), np.full(len(counts), -np.inf), np.sort(known)
    np.fmin.at(low, bins, known)
    np.fmax.at(high, bins, known)
    low, high = low - (gap := _GAP * np.nanstd(known)), high + gap
    near = np.searchsorted(ordered, high, "right") - np.searchsorted(ordered, low)
    expected = counts * (np.isfinite(known).sum() - near) / len(known)
    return ((new < low[new_bins]) | (new > high[new_bins])) & (expected > _UNLIKELY)[new_bins]


def _ranges(
    fit: OneFit, summary: ColumnSummary, rows: Table
) -> Iterator[tuple[str, Any, Array, Array]]:
    """Yield the name, type, fitted range and new values of a column and of each function of it."""
    schema, design = fit.schema, fit.design
    if len(summary.percentiles):
        yield summary.name, summary.type, summary.percentiles[[0, -1]], rows.columns[summary.name]
    ends = {
        name: np.array(own[:2])
        for key, marginal in design.marginals.items()
        for name, own in zip(design.inputs[key], marginal.ranges(False), strict=False)
    }
    past = {item for smooth in schema.formula.smooths for item in smooth.lags[1:]}
    for item in (item for item in schema.formula.using(summary.name) if item not in past):
        if not item.expression.is_column and (kind := schema.variables[item.name]).kind != "factor":
            known = fit.source.sample.values[item.name] if fit.source else ends.get(item.name)
            if known is not None:
                yield item.name, kind, np.array([known.min(), known.max()]), rows.values[item.name]


def _findings(fit: OneFit, change: Intervention, rows: Table) -> Iterator[tuple[float, str]]:
    """Yield each share of the rows that is far out, and where it is."""
    schema, summaries, weight = fit.schema, fit.profile.summaries, rows.count / rows.count.sum()
    fixed = (*schema.grouping_columns, schema.formula.clock)
    known = fit.source and fit.source.whole.sample.columns
    for summary in (summaries.get(item.name, item) for item in change.settings):  # not a pool's
        if summary.name in fixed or period_of(fit, summary.name):
            continue
        name, x = summary.name, codes_of(rows.columns[summary.name])
        for title, kind, (low, high), values in _ranges(fit, summary, rows):
            share = weight @ (np.abs(values - (low + high) / 2) > (0.5 + _BEYOND) * (high - low))
            if share >= _FEW_BEYOND:
                ends = f"{as_text(low, kind)} to {as_text(high, kind)}"
                yield share, f"outside the fitted range of {title} ({ends})"
        if not known:
            continue
        bins = _bins(summary, codes_of(known[name]), x)
        for other in (item for item in schema.predictors if item not in (name, *fixed)):
            both = codes_of(known[other]), codes_of(rows.columns[other])
            if (share := weight @ _in_gaps(*bins, summaries[other], *both)) >= _FEW_IN_GAPS:
                yield share, f"to values of {name} that no fitted row has at their {other}"


def check_support(fit: OneFit, changes: Sequence[Intervention], table: Table) -> None:
    """Warn once, of the intervention that takes most rows far out."""
    rows, found = table[spaced_rows(len(table), SAMPLE_ROWS, np.zeros(0, int))[0]], []
    for change in (item for item in changes if item.name):
        changed = change(fit.schema, rows)
        with muted():  # for the bases that refuse to extrapolate
            warn_outside(fit, changed)
        if own := max(_findings(fit, change, changed), default=None):
            found.append((*own, change.name))
    if found:
        share, place, name = max(found)
        others = f", as do {len(found) - 1:,} of the others" * (len(found) > 1)
        warn(
            f"{name[0].upper()}{name[1:]} takes {share:.0%} of the rows {place}{others}. The fit "
            "is extrapolated there, without support from the data. Change only the rows for which "
            "that is realistic, or average over those with by= or data=."
        )
