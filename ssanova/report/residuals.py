"""Partial residuals, drawn over a component."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ssanova.arrays import TINY, Array, distinct, quantiles
from ssanova.data.columns import codes_of
from ssanova.data.profile import ColumnSummary
from ssanova.inference.core.interface import Inference
from ssanova.inference.diagnostics.residuals import working_residuals
from ssanova.report import canvas

_MOST_POINTS, _BINS = 5000, 20  # more points only blacken a panel


def draw_residuals(
    ax: Axes, fitted: Inference, summary: ColumnSummary, grid: Array, curve: Array
) -> Array:
    """Add the working residuals to a curve, and return the heights that should be in view.

    Those of a discrete outcome fall on a few lines, so they are averaged in quantile groups.
    """
    fit = fitted.fits[0]
    source = fit.pieces("plot(residuals=True)", "Fit it again.")
    table, (score, information) = source.overview, working_residuals(fit.family, fit, source)
    x = codes_of({**table.columns, **table.values}[summary.name])
    shown = (x >= grid.min()) & (x <= grid.max())
    x, score, information = x[shown], (table.freq * score)[shown], (table.freq * information)[shown]
    total = score + information * np.interp(x, grid, curve)
    style: Any = {"markersize": 2.5, "alpha": 0.35, "markeredgewidth": 0, "rasterized": True}
    if fit.family.discrete:
        edges = quantiles(*distinct(x, information + TINY), np.arange(1, _BINS) / _BINS)
        group = np.searchsorted(grid if summary.is_factor else edges, x)
        sums = np.array([np.bincount(group, own) for own in (x * information, total, information)])
        x, total, information = sums[:, sums[2] > 0]
        x, style = x / information, {"markersize": 6, "alpha": 0.7}
    rows = slice(None, None, len(x) // _MOST_POINTS + 1)
    heights = (total / (information + TINY))[rows]
    ax.plot(canvas.positions(summary, x[rows]), heights, ".", color=canvas.ink(), zorder=1, **style)
    return np.quantile(heights, [0, 1] if fit.family.discrete else [0.005, 0.995])
