"""What is printed under a plot: the numbers at risk, and any notes."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from ssanova.inference.core.band import Band
from ssanova.report import canvas

_MOST_GROUPS = 7  # as many as have colours of their own
_SPACING = 1.45  # of lines, over the size of their type


def _write(ax: Axes, text: str, x: float, across: Any, drop: float, **style: Any) -> None:
    """Write some points below the label of the horizontal axis; the layout makes room."""
    place: Any = {"xycoords": (across, ax.xaxis.label), "textcoords": "offset points"}
    place |= {"fontsize": "small", "va": "top", "annotation_clip": False} | style
    ax.annotate(text, (x, 0), (place.pop("shift", 0), -drop), **place)


def _at_risk(ax: Axes, band: Band, line: float) -> float:
    """Print each group's counts under the ticks, and return the height that they take."""
    if band.at_risk is None or (axis := band.axis) is None:
        return 0
    is_date, ticks = axis.summary.type.kind == "date", ax.get_xticks()
    times = ticks - is_date * dates.date2num(np.datetime64(0, "s"))
    shown = (times >= axis.values.min()) & (times <= axis.values.max())
    counts = band.at_risk(times[shown])
    if not shown.any() or len(counts) > _MOST_GROUPS:
        return 0
    curves = [] if axis.curve_names is None else list(dict.fromkeys(axis.curve_names.tolist()))
    _write(ax, "Number at risk", 0, "axes fraction", 0, fontweight="bold", ha="left")
    size = FontProperties(size="small").get_size_in_points()
    for row, (name, values) in enumerate(counts.items(), 1):
        colour = canvas.colour(curves.index(name)) if name in curves else canvas.ink()
        for tick, value in zip(ticks[shown], values, strict=True):
            _write(ax, f"{value:,.0f}", tick, "data", row * line, ha="center", color=colour)
        clear = -0.3 * size * len(f"{values[0]:,.0f}")
        label = canvas.plain(name, 30).replace("\n", " ")
        _write(ax, label, 0, "axes fraction", row * line, ha="right", color=colour, shift=clear)
    return (len(counts) + 1) * line


def draw_footnotes(ax: Axes, band: Band) -> None:
    line = _SPACING * FontProperties(size="small").get_size_in_points()
    drop = _at_risk(ax, band, line) + mpl.rcParams["axes.labelpad"]
    if band.notes:
        text = canvas.plain("Note: " + " ".join(band.notes), 80)
        _write(ax, text, 0, "axes fraction", drop, ha="left", fontsize="x-small")
