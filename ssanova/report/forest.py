"""A forest plot: estimates and intervals, between the columns of their table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath

from ssanova.arrays import Array
from ssanova.report import canvas
from ssanova.report.ranges import vertical_range

_ROW_INCHES, _PLOT_INCHES = 0.24, 2.6  # a line of text, and the width of the plot itself
_GAP, _INDENT = 12, 8  # in points: between columns, and of a level under its heading


class Line(NamedTuple):
    """A name and its `cells` of text. A heading has no `numbers`; a `total` is a diamond."""

    name: str
    cells: Sequence[str]
    numbers: Sequence[float] | None = None
    total: bool = False


def _width(texts: Sequence[str], weight: Any = "bold") -> float:
    """Return that of the longest, in points."""
    font = FontProperties(size="small", weight=weight)
    paths = (TextPath((0, 0), text, prop=font) for text in texts if text.strip())
    return max((float(path.vertices[:, 0].max()) for path in paths), default=0)


@dataclass(frozen=True)
class Forest:
    """The first `left` of each line's cells go before the plot, and the rest after it."""

    lines: Sequence[Line]
    headers: Sequence[str]
    label: str
    is_ratio: bool
    left: int = 0

    def _range(self, numbers: Array) -> Array:
        scaled = np.log(numbers.clip(1e-100, 1e100)) if self.is_ratio else numbers
        # An estimate that runs off to infinity, as with no events, must not set the scale.
        widths = np.ptp(scaled, axis=1)
        usual = scaled[~(widths > 10 * np.nanmedian(np.append(widths[widths > 0], np.inf)))]
        low, high = vertical_range(usual[:, 0], usual[:, 1:], 0.0)
        ends = np.array([low, high]) + (high - low) * np.array([-0.05, 0.05])
        return np.exp(ends) if self.is_ratio else ends

    def _draw(self, ax: Axes) -> None:
        numbers = np.array([line.numbers or [np.nan] * 3 for line in self.lines])
        ends, colour = self._range(numbers), canvas.colour(0)
        for y, (line, (value, low, high)) in enumerate(zip(self.lines, numbers, strict=True)):
            if line.total:
                ax.fill([low, value, high, value], y + np.array([0, 0.3, 0, -0.3]), color=colour)
                ax.axvline(value, color=colour, linewidth=0.6, linestyle="--", alpha=0.6, zorder=1)
            elif np.isfinite(value):
                ax.plot(np.clip([low, high], *ends), [y, y], color=colour, linewidth=1.3)
                ax.plot([value], [y], "s", color=colour, markersize=4.5)
            for end, mark, is_cut in zip(ends, "<>", (low < ends[0], high > ends[1]), strict=True):
                if is_cut:
                    ax.plot([end], [y], mark, color=colour, markersize=4.5, clip_on=False)
        ax.axvline(float(self.is_ratio), color=canvas.ink(), linewidth=0.7, zorder=1)
        if self.is_ratio:
            ax.set_xscale("log")
            canvas.log_ticks(ax.xaxis, ends[0], ends[1], room=2)
        ax.set(xlim=ends, ylim=(len(numbers) - 0.4, -0.6), yticks=[])
        ax.set_xlabel(canvas.plain(self.label))
        ax.spines[["left", "right", "top"]].set_visible(False)

    def plot(self, ax: Any, fig: Any) -> Figure:
        lines = [Line(self.headers[0], self.headers[1:]), *self.lines]
        rows = [[canvas.plain(text, 200) for text in (line.name, *line.cells)] for line in lines]
        widths = [
            max(_width(column[:1]), _width(column, "normal")) for column in zip(*rows, strict=True)
        ]
        widths[0] = _width([row[0] for row in rows]) + _INDENT
        edges = np.cumsum(np.add(widths, _GAP))
        is_new = ax is None and fig is None
        (ax,) = canvas.panels(1, ax, fig)
        if is_new:
            height = _ROW_INCHES * mpl.rcParams["font.size"] / 10 * len(lines) + 0.8
            canvas.figure_of(ax).set_size_inches(edges[-1] / 72 + _PLOT_INCHES, height)
        self._draw(ax)
        split = edges[self.left]
        for y, (line, texts) in enumerate(zip(lines, rows, strict=True), -1):
            is_inner = line.numbers is not None and not line.total
            for j, text in enumerate(texts):
                is_after = j > self.left
                shift = (
                    edges[j] - split - _GAP * (not is_after) if j else is_inner * _INDENT - split
                )
                style: Any = {"ha": "right" if j else "left", "va": "center", "fontsize": "small"}
                style["fontweight"] = "bold" if y < 0 or not (j or is_inner) else "normal"
                style |= {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
                ax.annotate(text, (int(is_after), y), (shift, 0), annotation_clip=False, **style)
        return canvas.figure_of(ax)
