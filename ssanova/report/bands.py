"""The plot of one estimate: for a ratio curve, as journals print it."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError
from ssanova.inference.core.band import Axis, Band
from ssanova.report import canvas
from ssanova.report.footnotes import draw_footnotes
from ssanova.report.ranges import View, vertical_range

_OLD_BARS = 40  # for a saved model that has no histogram; it divides the bins of the rug
_HISTOGRAM_HEIGHT = 0.15  # of the axes, which keeps it under the curve


def _histogram(ax: Axes, view: View) -> None:
    summary = view.whole
    edges = summary.along(np.linspace(0, 1, _OLD_BARS + 1))
    counts = summary.counts.reshape(_OLD_BARS, -1).sum(axis=1)
    if summary.histograms and summary.central:
        low, high = view.shown.percentiles[[0, -1]]
        edges, counts = summary.histograms[
            int(low < summary.central[0] or high > summary.central[1])
        ]
    shown, heights = ax.get_xlim(), np.append(counts, 0) * _HISTOGRAM_HEIGHT / counts.max()
    style: Any = {"step": "post", "color": canvas.ink(), "alpha": 0.2, "linewidth": 0}
    ax.fill_between(
        canvas.positions(summary, edges), 0, heights, transform=ax.get_xaxis_transform(), **style
    )
    ax.set_xlim(shown)


def _view(axis: Axis, xlim: Any) -> View:
    """Points that the user chose are all shown, unless they span the data."""
    ends, x = axis.summary.percentiles, axis.values
    spans = len(ends) and len(np.unique(x)) > 20 and x.min() <= ends[0] and x.max() >= ends[-1]
    if xlim is not None and not len(ends) and not axis.summary.is_factor:
        return View.of(replace(axis.summary, percentiles=np.array([x.min(), x.max()])), xlim)
    return View.of(axis.summary, "all" if xlim is None and not spans else xlim)


def _draw_rows(ax: Axes, band: Band, values: Array, limits: Array) -> None:
    many = len(values) > canvas.MOST_LABELS
    order = np.argsort(values) if many else np.arange(len(values))
    ax.vlines(np.arange(len(values)), *limits[order].T, color=canvas.colour(0), alpha=0.5)
    ax.plot(values[order], "o", color=canvas.colour(0), markersize=2 if many else 5)
    ax.set_xlabel("Row" + ", ranked" * many)
    if not many:
        canvas.level_ticks(ax, list(band.index if band.keep is None else band.index[band.keep]))


def is_estimated(values: Array, baseline: float | None) -> bool:
    """Whether there is anything to draw, beside the reference that a ratio has by definition."""
    unknown = np.isnan(values)
    return not unknown.any() or bool((values[~unknown] != baseline).any())


def plot_band(
    band: Band, alpha: float, simultaneous: bool, ax: Any, fig: Any, xlim: Any = None
) -> Figure:
    view = None if band.axis is None else _view(band.axis, xlim)
    if view and band.axis and band.redraw and (view.is_cut or view.whole.is_binary):
        x = view.points(canvas.CURVE_POINTS)
        # A simultaneous band is still that of the whole curve.
        band = band.redraw(
            np.union1d(x, band.axis.values if simultaneous and len(x) > 2 else band.axis.reference)
        )
    values, limits = band.predicted, band.interval(alpha, simultaneous)
    (ax,), axis, is_ratio = canvas.panels(1, ax, fig), band.axis, band.baseline == 1
    if band.keep is not None:
        values, limits = values[band.keep], limits[band.keep]
    if is_ratio:
        ax.set_yscale("log")
        values, limits = values.clip(1e-100, 1e100), limits.clip(1e-100, 1e100)
    numeric = False
    if axis is None or view is None:
        _draw_rows(ax, band, values, limits)
    else:
        low, high = view.shown.percentiles[[0, -1]] if view.is_cut else (-np.inf, np.inf)
        if not (rows := (axis.values >= low) & (axis.values <= high)).any():
            raise SSANOVAError(f"No estimate lies within xlim={xlim!r}. Widen it.")
        values = values[rows]
        limits = limits[rows]
        names = None if axis.curve_names is None else axis.curve_names[rows]
        canvas.draw_estimates(ax, view, axis.values[rows], values, limits, names, axis.steps)
        if numeric := bool(len(axis.summary.counts)) and not (
            axis.summary.is_factor or axis.summary.is_binary
        ):
            _histogram(ax, view)
            if axis.reference is not None and band.baseline is not None:
                place = canvas.positions(axis.summary, np.array([axis.reference]))
                ax.plot(place, [band.baseline], "o", color=canvas.ink(), markersize=4)
    if not is_estimated(values, band.baseline):
        if view and numeric:
            ax.set_xlim(*canvas.positions(view.shown, view.shown.percentiles[[0, -1]]))
        text = "Not estimable: other terms or the strata\ndetermine this variable"
        ax.text(0.5, 0.8, text, transform=ax.transAxes, ha="center")
    if band.baseline is not None:
        canvas.reference_line(ax, band.baseline)

    low, high = vertical_range(
        *((np.log(values), np.log(limits), 0.0) if is_ratio else (values, limits, band.baseline))
    )
    low, high = low - (high - low) * (0.26 if numeric else 0.06), high + (high - low) * 0.06
    if band.bounds and axis and not numeric and not len(axis.summary.counts):
        low = max(low, band.per * band.bounds[0])  # a risk along time starts from its floor
    ax.set_ylim(*(np.exp([low, high]) if is_ratio else (low, high)))
    if is_ratio:
        canvas.log_ticks(ax.yaxis, *ax.get_ylim())
    elif low < 0 <= np.nanmin(limits, initial=0) and band.baseline is None:
        ax.set_yticks(
            [tick for tick in ax.get_yticks() if 0 <= tick <= high]
        )  # not the histogram's
    if captions := band.captions():
        text = "; ".join(caption.replace(" ", "\u00a0") for caption in captions)
        ax.set_title(canvas.plain(text, 62), loc="left", fontsize="small")
    coverage = f"{100 * (1 - alpha):g}% {'simultaneous band' if simultaneous else 'CI'}"
    ax.set_ylabel(canvas.plain(f"{band.title} ({coverage.replace(' ', chr(160))})"))
    draw_footnotes(ax, band)
    return canvas.figure_of(ax)
