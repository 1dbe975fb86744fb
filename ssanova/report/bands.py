"""The plot of one estimate: for a ratio curve, as journals print it."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.inference.band import Band
from ssanova.report import canvas

_HISTOGRAM_BARS = 40
_HISTOGRAM_HEIGHT = 0.15


def _histogram(ax: Axes, summary: ColumnSummary) -> None:
    counts = summary.counts.reshape(_HISTOGRAM_BARS, -1).sum(axis=1)
    edges = canvas.positions(summary, summary.along(np.linspace(0, 1, _HISTOGRAM_BARS + 1)))
    heights = np.append(counts, 0) * _HISTOGRAM_HEIGHT / counts.max()
    transform = ax.get_xaxis_transform()
    ax.fill_between(
        edges,
        0,
        heights,
        step="post",
        transform=transform,
        color=canvas.ink(),
        alpha=0.2,
        linewidth=0,
    )


def _vertical_range(
    values: Array, limits: Array, baseline: float | None, logarithmic: bool
) -> tuple[float, float]:
    """Return the range to show, on the axis's scale; a ratio's band may run off it."""
    with np.errstate(divide="ignore"):
        values, limits = (
            np.log(item) if logarithmic else item
            for item in (np.append(values, baseline or values[:0]), limits)
        )
    values, limits = values[np.isfinite(values)], limits[np.isfinite(limits)]
    if not len(values) or not len(limits):
        return -1.0, 1.0
    low, high = min(limits.min(), values.min()), max(limits.max(), values.max())
    if logarithmic:
        low = max(low, values.min() - np.log(4), -600)
        high = min(high, values.max() + np.log(4), 600)
    return (low, high) if high > low else (low - 1, high + 1)


def plot_band(band: Band, alpha: float, simultaneous: bool, ax: Any, fig: Any) -> Figure:
    values, limits = band.predicted, band.interval(alpha, simultaneous)
    (ax,), axis = canvas.panels(1, ax, fig), band.axis
    if band.keep is not None:
        values, limits = values[band.keep], limits[band.keep]
    is_ratio = band.baseline == 1
    if is_ratio:
        ax.set_yscale("log")
        limits = np.clip(limits, 1e-100, 1e100)
    if axis is None:
        order = np.argsort(values) if len(values) > canvas.MOST_LABELS else np.arange(len(values))
        ax.vlines(np.arange(len(values)), *limits[order].T, color=canvas.colour(0), alpha=0.5)
        ax.plot(
            values[order],
            "o",
            color=canvas.colour(0),
            markersize=2 if len(values) > canvas.MOST_LABELS else 5,
        )
        ax.set_xlabel("Row" + ", ranked" * (len(values) > canvas.MOST_LABELS))
        if len(values) <= canvas.MOST_LABELS:
            canvas.level_ticks(ax, list(band.index if band.keep is None else band.index[band.keep]))
    else:
        canvas.draw_estimates(
            ax, axis.summary, axis.values, values, limits, axis.curve_names, axis.steps
        )
    if band.baseline is not None:
        canvas.reference_line(ax, band.baseline)

    captions, numeric = band.captions(), axis is not None and bool(len(axis.summary.percentiles))
    low, high = _vertical_range(values, limits, band.baseline, is_ratio)
    low, high = low - (high - low) * (0.26 if numeric else 0.06), high + (high - low) * 0.06
    if axis is not None and numeric:
        shown = ax.get_xlim()
        _histogram(ax, axis.summary)
        ax.set_xlim(shown)
        if axis.reference is not None and band.baseline is not None:
            ax.plot(
                canvas.positions(axis.summary, np.array([axis.reference])),
                [band.baseline],
                "o",
                color=canvas.ink(),
                markersize=4,
            )
    ax.set_ylim(*(np.exp([low, high]) if is_ratio else (low, high)))
    if is_ratio:
        canvas.log_ticks(ax.yaxis, *ax.get_ylim())
    elif low < 0 <= np.nanmin(limits, initial=0) and band.baseline is None:
        ax.set_yticks(
            [tick for tick in ax.get_yticks() if 0 <= tick <= high]
        )  # not the histogram's
    if captions:
        ax.set_title(
            canvas.plain("; ".join(text.replace(" ", "\u00a0") for text in captions), 66),
            loc="left",
            fontsize="small",
        )
    coverage = f"{100 * (1 - alpha):g}% {'simultaneous band' if simultaneous else 'CI'}"
    ax.set_ylabel(canvas.plain(f"{band.label} ({coverage.replace(' ', chr(160))})"))
    return canvas.figure_of(ax)
