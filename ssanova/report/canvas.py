"""What all plots share: the layout, the colours, and labels that stay text."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from textwrap import fill
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ssanova.arrays import Array
from ssanova.data.columns import shown
from ssanova.data.profile import RUG_BINS, ColumnSummary
from ssanova.errors import SSANOVAError
from ssanova.inference.estimands.grids import describe
from ssanova.report.escaping import latex_text, printable
from ssanova.report.ranges import View, vertical_range

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
PANEL_INCHES = (3.9, 3.1)  # two abreast fill a printed page
CURVE_POINTS = 200  # enough to look smooth across one
MOST_LABELS = 30  # on an axis, before they overlap
# The ticks within a decade of a logarithmic axis, from the finest.
_LADDERS = (
    (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8),
    (1, 1.5, 2, 3, 5, 7),
    (1, 1.5, 2, 3, 5),
    (1, 2, 5),
    (1, 3),
    (1,),
)
_ODD_TICKS = (0.015, 0.15, 7, 15, 70, 150)  # which journals do not print on a coarse axis
_TICK_ROOM = 0.068  # the least share of an axis between ticks: about the height of a label


def plain(text: object, width: int = 42) -> str:
    """Escape a user's text, which matplotlib would otherwise read as mathematics or TeX."""
    # A long interaction breaks between its terms, and not inside a name.
    words = printable(str(text)).split(" ")
    words = [word.replace(":", ": ") if len(word) > width else word for word in words]
    text = fill(" ".join(words), width, max_lines=4, placeholder="...", break_on_hyphens=False)
    if mpl.rcParams["text.usetex"]:
        return "\n".join(map(latex_text, text.split("\n")))
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def name_axes(ax: Axes, x: str, y: str) -> None:
    ax.set(xlabel=plain(x), ylabel=plain(y))


def colour(number: int) -> Any:
    """Return a colour of the user's cycle if they set one, and otherwise of our palette."""
    cycle = mpl.rcParams["axes.prop_cycle"]
    is_own = cycle != mpl.rcParamsDefault["axes.prop_cycle"]
    colours = cycle.by_key().get("color", _PALETTE) if is_own else _PALETTE
    return colours[number % len(colours)]


def ink() -> Any:
    return mpl.rcParams["text.color"]


def _layout() -> ConstrainedLayoutEngine:
    """Leave gaps, so that a panel's title is not read as the label of the one above."""
    return ConstrainedLayoutEngine(hspace=0.09, wspace=0.05)


def panels(
    count: int,
    ax: Any,
    fig: Any,
    columns: int | None = None,
    inches: Sequence[float] = PANEL_INCHES,
) -> list[Axes]:
    """Return the user's axes, or lay out new ones."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) < count or not all(isinstance(item, Axes) for item in given):
            raise SSANOVAError(
                f"This plot has {count} panels, but ax= has {len(given)} items. Pass {count} "
                "Axes, or fig=."
            )
        return given[:count]
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3)
    rows = ceil(count / columns)
    size = (inches[0] * columns, inches[1] * rows) if count > 1 else (5.6, 4.2)
    if fig is None:
        import matplotlib.pyplot as plt

        fig = plt.figure(figsize=size, layout=_layout())
    elif getattr(fig, "get_label", str)() == "fit to panels":
        fig.set_size_inches(size)
    return [fig.add_subplot(rows, columns, number + 1) for number in range(count)]


def detached_figure() -> Figure:
    """Return a figure that pyplot does not know of, and that `panels` will size."""
    figure = Figure(layout=_layout())
    figure.set_label("fit to panels")
    return figure


def _close_if_inline(figure: Figure, **formats: Any) -> None:
    if "inline" in mpl.get_backend():
        import matplotlib.pyplot as plt

        plt.close(figure)


def figure_of(ax: Axes) -> Figure:
    """Return the figure, which closes itself if a notebook displays it as the value of a cell.

    The notebook would otherwise show it again, with the figures that are open in pyplot.
    """
    figure: Any = ax.figure and ax.figure.figure
    figure._repr_mimebundle_ = partial(_close_if_inline, figure)
    return figure


def positions(summary: ColumnSummary, values: Array) -> Any:
    """Return values as matplotlib should place them."""
    return shown(values, replace(summary.type, zone="")) if summary.type.kind == "date" else values


def log_ticks(axis: Any, low: float, high: float, room: float = 1) -> None:
    """Label a logarithmic axis with the finest usual ladder that leaves `room` for its labels."""
    span, locator = np.log(high / low), ticker.LogLocator(numticks=7)
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    if span < np.log(2):
        locator = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])  # type: ignore[assignment]
    for ladder in _LADDERS if span >= np.log(2) else ():
        ticks = np.outer(decades, ladder).ravel()
        ticks = np.array([float(f"{tick:.3g}") for tick in ticks if low <= tick <= high])
        ticks = ticks[~np.isin(ticks, _ODD_TICKS)] if len(ladder) < 7 else ticks
        if 2 < len(ticks) <= 9 and np.diff(np.log(ticks)).min() > room * _TICK_ROOM * span:
            locator = ticker.FixedLocator(ticks.tolist())  # type: ignore[assignment]
            break
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def label_axis(ax: Axes, view: View, which: str = "x") -> None:
    axis, summary = ax.xaxis if which == "x" else ax.yaxis, view.shown
    unit = summary.unit or ("days" if summary.type.kind == "duration" else summary.type.zone)
    extra = "; ".join(filter(None, [unit, view.note]))
    aside = f" ({extra.replace(' ', chr(160))})" * bool(extra)  # kept on one line
    axis.set_label_text(plain(summary.label + aside, 46 if which == "x" else 34))
    if summary.is_binary:
        ends = summary.percentiles[[0, -1]]
        axis.set_ticks(positions(summary, ends), [plain(describe(summary, end)) for end in ends])
        ax.set(**{f"{which}lim": positions(summary, ends + np.ptp(ends) * np.array([-0.6, 0.6]))})
        return
    if summary.type.kind in ("number", "duration") and not summary.log:
        steps = [1, 2, 5, 10] if np.all(summary.percentiles % 1 == 0) else [1, 2, 2.5, 5, 10]
        low, high = ax.get_xlim() if which == "x" else ax.get_ylim()
        ticks = ticker.MaxNLocator(6, steps=steps).tick_values(low, high)
        wide = which == "x" and max(len(f"{tick:.10g}") for tick in ticks) > 4
        axis.set_major_locator(ticker.MaxNLocator(3 if wide else 6, steps=steps, min_n_ticks=2))
    if summary.log and summary.type.kind == "number":
        ax.set(**{f"{which}scale": "log"})
        log_ticks(axis, *summary.percentiles[[0, -1]])
    if summary.type.kind == "date":
        zone = pd.Timestamp(0, tz=summary.type.zone or "UTC").tzinfo
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def rug(ax: Axes, view: View) -> None:
    """Mark where there are data; on a part of the range, each percentile."""
    summary = view.whole
    if summary.is_factor or summary.is_binary:
        return
    places = summary.along((np.flatnonzero(summary.counts) + 0.5) / RUG_BINS)
    if view.is_cut:
        places = summary.percentiles[summary.percentiles == view.shown.percentiles]
    style: Any = {"color": ink(), "linewidth": 0.5, "alpha": 0.5}
    ax.vlines(positions(summary, places), 0, 0.025, transform=ax.get_xaxis_transform(), **style)


def fit_vertically(ax: Axes, values: Array, limits: Array, baseline: float | None) -> None:
    low, high = vertical_range(values, limits, baseline)
    ax.set_ylim(low - 0.08 * (high - low), high + 0.05 * (high - low))


def reference_line(ax: Axes, level: float) -> None:
    ax.axhline(level, color=ink(), linewidth=0.7, linestyle=":", alpha=0.7, zorder=1)


def draw_estimates(
    ax: Axes,
    view: View,
    x: Array,
    values: Array,
    limits: Array,
    curve_names: Array | None = None,
    steps: bool = False,
) -> None:
    """Draw each group's curve and band, or points with whiskers for levels and few values."""
    summary = view.shown
    names = [None] if curve_names is None else list(dict.fromkeys(curve_names.tolist()))
    crowded, handles = len(names) > len(_PALETTE), []
    style = "steps-post" if steps else "default"
    ranked = summary.is_factor and len(summary.counts) > MOST_LABELS
    if ranked and not summary.type.ordered:
        means = np.bincount(x, np.nan_to_num(values)) / np.maximum(np.bincount(x), 1)
        x = np.argsort(np.argsort(means))[x]
    for number, name in enumerate(names):
        rows = np.arange(len(x)) if curve_names is None else np.flatnonzero(curve_names == name)
        rows = rows[np.unique(x[rows], return_index=True)[1]]
        own, shade = positions(summary, x[rows]), colour(0 if crowded else number)
        if summary.is_factor or len(rows) < 6:
            if summary.is_factor or (summary.is_binary and not summary.type.is_time):
                spacing = 1 if summary.is_factor else np.ptp(summary.percentiles)
                own = own + spacing * 0.5 * ((number + 0.5) / len(names) - 0.5)
            width, alpha = (0.5, 0.4) if ranked else (1.4, 1)
            ax.vlines(own, *limits[rows].T, color=shade, linewidth=width, alpha=alpha)
            handles += ax.plot(
                own, values[rows], "osD^vP*"[number % 7], color=shade, markersize=2 if ranked else 5
            )
        elif crowded:
            ax.plot(own, values[rows], color=shade, linewidth=0.8, alpha=0.5, drawstyle=style)
        else:
            band: Any = {"alpha": 0.2 if len(names) < 3 else 0.1, "step": "post" if steps else None}
            ax.fill_between(own, *limits[rows].T, color=shade, linewidth=0, **band)
            handles += ax.plot(
                own, values[rows], color=shade, linestyle=_DASHES[number % 4], drawstyle=style
            )
    label_axis(ax, view)
    if ranked:
        order = ", ranked" * (not summary.type.ordered)
        ax.set_xlabel(plain(f"{summary.label}: {len(summary.counts):,} levels{order}"))
    elif summary.is_factor:
        level_ticks(ax, summary.type.levels)
    if curve_names is not None and not crowded:
        # A leading space keeps matplotlib from hiding a label that starts with an underscore.
        ax.legend(
            handles, [f" {plain(name, 30)}" for name in names], frameon=False, fontsize="small"
        )


def level_ticks(ax: Axes, levels: Sequence[Any]) -> None:
    labels = [plain(level, 24) for level in levels]
    is_long = (max(map(len, labels)) + 1) * len(labels) > 36
    slanted: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_long else {}
    size = "x-small" if len(labels) > 14 else mpl.rcParams["xtick.labelsize"]
    ax.set_xticks(range(len(labels)), labels, fontsize=size, **slanted)
    ax.set_xlim(-0.6, len(labels) - 0.4)
