"""The surface of a lagged variable's effect."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from ssanova.data.profile import ColumnSummary
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import effect_name
from ssanova.inference.estimands.grids import describe, labels_of
from ssanova.inference.estimands.lags import lag_curve
from ssanova.report import canvas
from ssanova.report.ranges import View
from ssanova.report.surfaces import FADING, clearance_of, note_fading

_POINTS = 60  # along the variable: enough for its colours to look smooth


def draw_lag_surface(
    fitted: Inference,
    summary: ColumnSummary,
    xlim: Any,
    ax: Axes,
    at: Any = None,
    alpha: float = 0.05,
) -> None:
    """Lags are whole numbers, so each is a band of colour, with no contours between them."""
    view = View.of(summary, xlim)
    x = view.shown.grid(_POINTS)
    band = lag_curve(fitted, summary.name, labels_of(summary, x), None, None, at)
    effects, clearance = (
        it.reshape(len(x), -1).T for it in (band.predicted, clearance_of(band, alpha))
    )
    top = max(np.nanmax(np.abs(effects)), 2 * np.nanmax(band.se), 1e-12)
    style: Any = {
        "cmap": "RdBu_r",
        "vmin": -top,
        "vmax": top,
        "shading": "nearest",
        "rasterized": True,
    }
    cells = canvas.positions(summary, x), np.arange(len(effects))
    mesh = ax.pcolormesh(*cells, effects, **style)
    veil = np.ma.masked_array(0 * effects, clearance > 0)
    ax.pcolormesh(*cells, veil, **style | {"cmap": ListedColormap(["white"]), "alpha": FADING})
    note_fading(ax, clearance, alpha)
    label = f"{effect_name(fitted)} against {describe(summary, summary.typical)}"
    ax.figure.colorbar(mesh, ax=ax).set_label(canvas.plain(label, 32))
    canvas.label_axis(ax, view)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_ylabel("Lag")
    ax.set_title(canvas.plain(f"{summary.label} by lag", 36), fontsize="medium")
