"""The centile chart, and the worm plot that checks it (van Buuren and Fredriks 2001)."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from ssanova.arrays import Array, distinct, quantiles
from ssanova.data.columns import codes_of
from ssanova.data.profile import ColumnSummary
from ssanova.errors import check_count
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import outcome_title
from ssanova.inference.estimands.grids import describe, grid_table
from ssanova.inference.estimands.points import warn_outside
from ssanova.outcomes.predictors.centiles import (
    check_shares,
    distribution_of,
    parameters,
    read_centiles,
    scored_rows,
)
from ssanova.report import canvas
from ssanova.report.ranges import View, check_names
from ssanova.report.sections import first_columns, lay_out, set_titles

_POINTS = 400  # along a chart, where growth in infancy takes a small part of the axis
_MOST_DOTS = 8000  # more only blacken it
_LEAST_GAP = 0.04  # of the axis, between the labels of two centiles
_WORM_REACH = 3.3  # in z: beyond it lies one row in a thousand


def _observed(fitted: Inference, x: ColumnSummary, setting: dict[str, Any], ax: Axes) -> None:
    """Draw the fitted rows, if the curves are their own because nothing else is held."""
    summaries, sources = fitted.profile.summaries, fitted.in_memory
    if (
        not sources
        or fitted.schema.has_offsets
        or {x.name, *setting} != {*fitted.schema.predictors}
    ):
        return
    table, rows = sources[0].overview, np.ones(len(sources[0].overview), dtype=bool)
    for name, value in setting.items():
        if not (summaries[name].is_factor or summaries[name].is_binary):
            return
        rows &= codes_of(table.columns[name]) == value
    own = np.flatnonzero(rows)[:: rows.sum() // _MOST_DOTS + 1]
    style: Any = {"markersize": 2, "alpha": 0.3, "markeredgewidth": 0, "rasterized": True}
    places = canvas.positions(x, table.columns[x.name][own])
    ax.plot(places, table.y[own], ".", color=canvas.ink(), scalex=False, zorder=1, **style)


def _label_ends(ax: Axes, labels: Any, ends: Array) -> None:
    low, high = ax.get_ylim()
    places, order = (np.nan_to_num(ends, posinf=high) - low) / (high - low), np.argsort(ends)
    for below, above in zip(order, order[1:], strict=False):
        places[above] = max(places[above], places[below] + _LEAST_GAP)
    for label, place in zip(labels, places, strict=True):
        ax.text(
            1.01, place, canvas.plain(label), transform=ax.transAxes, va="center", fontsize="small"
        )


def plot_centiles(
    fitted: Inference, variable: Any, centiles: Any, col: Any, at: Any, xlim: Any, ax: Any, fig: Any
) -> Figure:
    family, (labels, z) = distribution_of(fitted, "plot_centiles()"), read_centiles(centiles)
    (summary,) = first_columns(fitted, [variable], "plot_centiles()")
    check_names(xlim, fitted)
    check_shares(fitted.fits[0], family, labels, z)
    view = View.of(summary, "all" if xlim is None else xlim)
    settings, held, _ = lay_out(fitted, [summary.name], [col], at)
    axes, x = canvas.panels(len(settings), ax, fig), view.points(_POINTS)
    for own, setting in zip(axes, settings, strict=True):
        tables = [grid_table(fit, held | setting | {summary.name: x}) for fit in fitted.fits]
        warn_outside(fitted, tables[0])
        etas = list(map(parameters, fitted.fits, tables))
        curves = np.mean([[family.centile(eta, score) for score in z] for eta in etas], axis=0)
        for score, curve in zip(z, curves, strict=True):
            style: Any = {"linewidth": 1 if score else 1.8, "marker": "o" * summary.is_factor}
            own.plot(canvas.positions(summary, x), curve, color=canvas.colour(0), **style)
        own.margins(x=0.2 * summary.is_factor)
        canvas.label_axis(own, view)
        if summary.is_factor:
            canvas.level_ticks(own, summary.type.levels)
        else:
            _observed(fitted, summary, setting | held, own)
        own.set_ylabel(canvas.plain(f"{outcome_title(fitted)}, with centiles"))
        _label_ends(own, labels, curves[:, -1])
    set_titles(fitted, axes, settings, held, ax is None)
    return canvas.figure_of(axes[0])


def _worm(ax: Axes, scores: Array, weights: Array, people: Array) -> None:
    order = np.argsort(scores)
    scores, weights = scores[order], weights[order] / weights.sum()
    normal, size = (
        special.ndtri(weights.cumsum() - weights / 2),
        1 / np.sum(weights**2 / people[order]),
    )
    grid = np.linspace(-_WORM_REACH, _WORM_REACH, 200)
    spread = np.sqrt(special.ndtr(grid) * special.ndtr(-grid) / size * 2 * np.pi) * np.exp(
        grid**2 / 2
    )
    half = special.ndtri(0.975) * spread
    ax.fill_between(grid, -half, half, color=canvas.ink(), alpha=0.12, linewidth=0)
    shown = np.abs(normal) > 2
    shown[:: len(scores) // 1000 + 1] = True
    ax.plot(normal[shown], (scores - normal)[shown], ".", color=canvas.colour(0), markersize=3)
    canvas.reference_line(ax, 0.0)
    top = max(6 * half.min(), 1.1 * np.abs(scores - normal)[np.abs(normal) <= 2].max(initial=0))
    ax.set(xlim=(-_WORM_REACH, _WORM_REACH), ylim=(-top, top))
    canvas.name_axes(ax, "Normal quantile", "Deviation (95% band)")


def plot_worms(
    fitted: Inference, variable: Any, bands: int, data: Any, ax: Any, fig: Any
) -> Figure:
    check_count("bands", bands, 1)
    fit = fitted.fits[0]
    points, scores = scored_rows(fit, data, "plot_worms()", {})
    (summary,), table = first_columns(fitted, [variable], "plot_worms()"), points.table
    x = codes = codes_of(table.columns[summary.name])
    if not summary.is_factor:
        codes = np.searchsorted(quantiles(*distinct(x, table.freq), np.arange(1, bands) / bands), x)
    groups = [codes == code for code in np.unique(codes)]
    axes = canvas.panels(len(groups), ax, fig, inches=(3.3, 2.7))
    for own, rows in zip(axes, groups, strict=True):
        _worm(own, scores[rows], table.freq[rows], fit.schema.repeats(table)[rows])
        ends = dict.fromkeys(describe(summary, end) for end in (x[rows].min(), x[rows].max()))
        own.set_title(canvas.plain(f"{summary.label} {' to '.join(ends)}"), fontsize="medium")
    return canvas.figure_of(axes[0])
