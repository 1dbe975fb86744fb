"""Contours of a surface, cut off along a smooth outline of where it is known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.path import Path

from ssanova.arrays import Array
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference
from ssanova.report import canvas
from ssanova.report.ranges import View

POINTS = 80  # along each axis, which makes contours look smooth
FADING = 0.65  # the share of white over a surface that could be zero
_REACH = 0.07  # of each axis: a surface is blank farther than this from any data
_BLUR = 3  # points of the grid over which the outline is smoothed, or it would be scalloped


def clearance_of(band: Band, alpha: float) -> Array:
    """Return how far each estimate's interval is from zero; it is negative if that is inside."""
    lower, upper = band.interval(alpha).T
    return np.maximum(lower, -upper)


def note_fading(ax: Axes, clearance: Array, alpha: float) -> None:
    where = "Faded where the" if (clearance > 0).any() else "Faded everywhere: the"
    text = canvas.plain(f"{where} {100 * (1 - alpha):g}% interval includes 0", 60)
    place: Any = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
    ax.annotate(text, (0.5, 0), (0, -3), ha="center", va="top", fontsize="x-small", **place)


@dataclass(frozen=True, eq=False)
class Plane:
    """Two variables' views, and the cells that hold data. A map has one unit on both axes."""

    views: Sequence[View]
    occupied: Array | None
    is_map: bool

    @classmethod
    def of(cls, fitted: Inference, names: tuple[str, str], xlim: Any) -> Plane:
        design, profile = fitted.design, fitted.profile
        planes = (design.inputs[key] for key, item in design.marginals.items() if item.is_isotropic)
        is_map = set(names) in map(set, planes)
        xlim = "all" if is_map and xlim is None else xlim
        views = [View.of(profile.summaries[name], xlim) for name in names]
        return cls(views, profile.occupied(names), is_map)

    @cached_property
    def coded(self) -> dict[str, Array]:
        meshes = np.meshgrid(*(view.shown.grid(POINTS) for view in self.views), indexing="ij")
        return {
            view.shown.name: mesh.ravel() for view, mesh in zip(self.views, meshes, strict=True)
        }

    @cached_property
    def remoteness(self) -> Array:
        """The distance of each point of the grid from any data, where 1 is too far."""
        from scipy.ndimage import gaussian_filter
        from scipy.spatial import KDTree

        assert self.occupied is not None
        cells = np.array(
            [view.shown.share(x) for view, x in zip(self.views, self.occupied, strict=True)]
        )
        # A variable with few values leaves regular gaps, which are not a lack of data.
        counts = [len(np.unique(own[(own >= 0) & (own <= 1)].round(2))) for own in cells]
        reach, shares = np.maximum(_REACH, 0.9 / np.maximum(counts, 1)), np.linspace(0, 1, POINTS)
        points = np.stack(np.meshgrid(shares, shares, indexing="ij"), axis=-1)
        return gaussian_filter(
            KDTree(cells.T / reach).query(points / reach)[0], _BLUR, mode="nearest"
        )

    def draw(
        self,
        ax: Axes,
        values: Array,
        remoteness: Array,
        levels: Array,
        cmap: str,
        label: str,
        clearance: Array | None = None,
    ) -> None:
        """Draw values at the grid where `remoteness` is under 1, faded without any `clearance`."""
        x, y = (canvas.positions(view.shown, view.shown.grid(POINTS)) for view in self.views)
        margin = 1e-9 * np.ptp(levels)
        values = values.reshape(POINTS, POINTS).clip(levels[0] + margin, levels[-1] - margin)
        values = np.ma.masked_array(values, np.isnan(values) | (remoteness > 1.3)).T
        drawn = [ax.contourf(x, y, values, levels, cmap=cmap)]
        if values.count() and ((levels > values.min()) & (levels < values.max())).any():
            style: Any = {"colors": "black", "linewidths": 0.3, "alpha": 0.6, "linestyles": "solid"}
            drawn.append(ax.contour(x, y, values, levels, **style))
        if clearance is not None and (clearance <= 0).any():
            clear = np.ma.masked_array(clearance.reshape(POINTS, POINTS).T, values.mask)
            lowest, white = (
                np.nanmin(clearance) - 1,
                {"colors": "white", "alpha": FADING, "zorder": 2.5},
            )
            drawn.append(ax.contourf(x, y, clear, [lowest, 0], **white))  # type: ignore[arg-type]
            if (clear > 0).any():
                drawn.append(ax.contour(x, y, clear, [0], colors="black", linewidths=1, zorder=2.6))
        across = np.asarray(ax.xaxis.convert_units(x), dtype=float)
        up = np.asarray(ax.yaxis.convert_units(y), dtype=float)
        polygons = contour_generator(across, up, remoteness.T, fill_type="OuterCode").filled(-1, 1)
        outline = Path.make_compound_path(*map(Path, *polygons))
        for item in drawn:
            item.set_clip_path(outline, ax.transData)
        for view, which in zip(self.views, "xy", strict=True):
            canvas.label_axis(ax, view, which)
        if self.is_map:
            ax.set_aspect("equal")
        ax.figure.colorbar(drawn[0], ax=ax, label=canvas.plain(label, 34))
