"""A panel for each component."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssanova.arrays import Array
from ssanova.data.profile import SUPPORT_BINS, ColumnSummary
from ssanova.data.table import Table
from ssanova.design.design import Term
from ssanova.inference.band import Band
from ssanova.inference.components import component_band
from ssanova.inference.fitted import Fitted
from ssanova.inference.grids import curves, setting_text
from ssanova.inference.labels import effect_name, link_scale_name, varies_with_time
from ssanova.inference.rubin import pooling
from ssanova.kernels.finite import Linear
from ssanova.report import canvas

_CURVE_POINTS, _SURFACE_POINTS = 150, 80
_MOST_SURFACES, _MOST_CURVES = 6, 100
_REACH = 0.09  # of each axis: a surface is blank farther than this from any data
_NEGLIGIBLE = 1e-3  # of a standard error

Panel = Callable[[Axes], None]


@dataclass(frozen=True, eq=False)
class _Component:
    """A term, evaluated at coded values of its axes."""

    fitted: Fitted
    term: Term
    alpha: float

    def _summary(self, variable: str) -> ColumnSummary:
        return self.fitted.profile.summaries[self.fitted.profile.axes[variable]]

    def _table(self, coded: Mapping[str, Any]) -> Table:
        schema = self.fitted.schema
        values: dict[str, Array] = {}
        arrays = dict(
            zip(coded, np.broadcast_arrays(*map(np.atleast_1d, coded.values())), strict=True)
        )
        for name in self.term.variables:
            axis = self._summary(name).name
            values |= (
                {name: arrays[axis]}
                if axis == name
                else schema.values({axis: arrays[axis]}, [schema.variable(name)])
            )
        return Table.of(values, len(next(iter(arrays.values()))))

    def _band(self, coded: Mapping[str, Any], against: Mapping[str, Any] | None = None) -> Band:
        return _band(self.fitted, self, [self.term], coded, against)

    def panels(self) -> Iterator[Panel]:
        term, design = self.term, self.fitted.design
        summaries = list(
            {summary.name: summary for summary in map(self._summary, term.variables)}.values()
        )
        factors = sorted(
            (summary for summary in summaries if summary.is_factor),
            key=lambda summary: -len(summary.counts),
        )
        numeric = [summary for summary in summaries if not summary.is_factor]
        ridged = [
            name
            for key in term.smooths
            if isinstance(design.marginals.get(key), Linear)
            for name in design.inputs[key]
        ]
        multipliers = [name for name in (*term.by, *ridged) if not self._summary(name).is_factor]
        if varies_with_time(self.fitted, term) and len(summaries) == 2 and term.by:
            yield partial(self._over_time, summaries)
        elif ridged and len(ridged) == len(term.variables) and len(term.smooths) == 1:
            yield self._slopes
        elif (
            term.smooths
            and len(multipliers) == 1
            and len(numeric) <= 2 <= len(summaries)
            and multipliers[0] == self._summary(multipliers[0]).name
        ):
            z = self._summary(multipliers[0])
            others = [summary for summary in (*numeric, *factors) if summary is not z]
            yield partial(
                self._curves,
                others,
                {z.name: z.typical + 1},
                {z.name: z.typical},
                f"per unit of {z.name}",
            )
        elif len(numeric) == 1 and not term.smooths:
            (x,) = numeric
            yield partial(
                self._curves,
                [x, *factors],
                {},
                {x.name: x.typical},
                f"against {setting_text(x, x.typical)}",
            )
        elif len(numeric) < 2:
            yield partial(self._curves, [*numeric, *factors], {}, None, "")
        else:
            # Away from the median, where an interaction is near zero by construction.
            slices = [
                summary.percentiles[[10, 90] if summary is numeric[2] else [90]]
                for summary in numeric[2:]
            ]
            rest = [*numeric[2:], *factors]
            settings = product(*slices, *(summary.grid(0) for summary in factors))
            for values in islice(settings, _MOST_SURFACES):
                yield partial(self._surface, numeric[:2], list(zip(rest, values, strict=True)))

    def _label(self, ax: Axes, note: str) -> None:
        ax.set_title(canvas.plain(self.term.name, 36), fontsize="medium")
        ax.set_ylabel(canvas.plain(f"{effect_name(self.fitted)} {note}".strip(), 32))
        canvas.reference_line(ax, 0.0)

    def _curves(
        self,
        summaries: list[ColumnSummary],
        fixed: dict[str, Any],
        against: dict[str, Any] | None,
        note: str,
        ax: Axes,
    ) -> None:
        first, *factors = summaries
        splits = [(summary, summary.grid(0)) for summary in factors]
        coded, curve_names = curves(first, first.grid(_CURVE_POINTS), splits, _MOST_CURVES)
        band = self._band(coded | fixed, against)
        canvas.draw_estimates(
            ax, first, coded[first.name], band.predicted, band.interval(self.alpha), curve_names
        )
        if not first.is_factor:
            canvas.rug(ax, first)
        self._label(ax, note)

    def _over_time(self, summaries: list[ColumnSummary], ax: Axes) -> None:
        """Draw the whole effect of a unit or a level, and not only how it departs from its mean."""
        time, other = sorted(
            summaries, key=lambda item: item.name != self.fitted.schema.formula.clock
        )
        base = 0 if other.is_factor else other.typical
        levels = other.grid(0)[1:] if other.is_factor else np.array([base + 1])
        coded, names = curves(time, time.grid(_CURVE_POINTS), [(other, levels)], _MOST_CURVES)
        terms = [
            term
            for term in self.fitted.terms
            if term.variables and set(term.variables) <= set(self.term.variables)
        ]
        band = _band(self.fitted, self, terms, coded, {other.name: base})
        names = names if other.is_factor else None
        canvas.draw_estimates(
            ax, time, coded[time.name], band.predicted, band.interval(self.alpha), names
        )
        canvas.rug(ax, time)
        self._label(
            ax,
            "ratio "
            + (
                f"against {setting_text(other, base)}"
                if other.is_factor
                else f"per unit of {other.name}"
            ),
        )

    def _slopes(self, ax: Axes) -> None:
        names, size = self.term.variables, len(self.term.variables)
        unit, zero = (
            Table.of(dict(zip(names, rows, strict=True)), size)
            for rows in (np.eye(size), np.zeros((size, size)))
        )
        band = component_band(self.fitted, [self.term], unit, "data", zero)
        first = self._summary(names[0])
        summary = ColumnSummary(
            "column", replace(first.type, kind="factor", levels=names), np.ones(size), np.zeros(0)
        )
        canvas.draw_estimates(
            ax, summary, np.arange(size), band.predicted, band.interval(self.alpha)
        )
        self._label(ax, "per unit")

    def _surface(
        self, summaries: list[ColumnSummary], setting: list[tuple[ColumnSummary, Any]], ax: Axes
    ) -> None:
        meshes = np.meshgrid(
            *(summary.grid(_SURFACE_POINTS) for summary in summaries), indexing="ij"
        )
        coded = {
            summary.name: mesh.ravel() for summary, mesh in zip(summaries, meshes, strict=True)
        }
        band = self._band(coded | {summary.name: value for summary, value in setting})
        cells = self.fitted.profile.support[summaries[0].name, summaries[1].name]
        values = np.ma.masked_array(band.predicted.reshape(meshes[0].shape), ~_supported(cells))
        top = max(np.abs(values).max(), _NEGLIGIBLE * band.se.max(), 1e-12)
        levels = ticker.MaxNLocator(12, symmetric=True).tick_values(-top, top)
        canvas.draw_contours(
            ax, summaries, values, np.asarray(levels), "RdBu_r", effect_name(self.fitted)
        )
        dots = [
            canvas.positions(s, s.along((at + 0.5) / SUPPORT_BINS))
            for s, at in zip(summaries, np.nonzero(cells), strict=True)
        ]
        ax.plot(*dots, ".", color="black", markersize=1, alpha=0.35, scalex=False, scaley=False)
        where = "".join(f", {setting_text(summary, value)}" for summary, value in setting)
        ax.set_title(canvas.plain(self.term.name + where, 36), fontsize="medium")


@pooling
def _band(fitted: Fitted, panel: _Component, terms: list[Term], coded: Any, against: Any) -> Band:
    panel = replace(panel, fitted=fitted)
    reference = None if against is None else panel._table({**coded, **against})
    return component_band(fitted, terms, panel._table(coded), "data", reference)


def _supported(cells: Array) -> Array:
    """Return which points of the surface's grid lie near a cell that holds data."""
    from scipy.spatial import KDTree

    shares = np.linspace(0, 1, _SURFACE_POINTS)
    points = np.stack(np.meshgrid(shares, shares, indexing="ij"), axis=-1)
    # A variable with few values leaves regular gaps, which are not a lack of data.
    reach = np.array([max(_REACH, 0.75 / cells.any(axis=1 - axis).sum()) for axis in (0, 1)])
    return KDTree((np.argwhere(cells) + 0.5) / SUPPORT_BINS / reach).query(points / reach)[0] < 1


def plotted_terms(fitted: Fitted) -> list[Term]:
    """Return the terms with a variable, the smooth first; lme4's are drawn only when named."""
    terms = (term for term in fitted.terms if term.smooths or term in fitted.design.terms)
    return sorted((term for term in terms if term.variables), key=lambda term: not term.smooths)


def plot_components(fitted: Fitted, names: Any, alpha: float, ax: Any, fig: Any) -> Figure:
    if names is None:
        terms = plotted_terms(fitted)
    else:
        terms = [
            fitted.term(name) for name in (names if pd.api.types.is_list_like(names) else [names])
        ]
    drawings = [
        panel
        for term in terms
        if term.variables
        for panel in _Component(fitted, term, alpha).panels()
    ]
    if not drawings:
        (ax,) = canvas.panels(1, ax, fig)
        band = component_band(fitted, [fitted.term("Intercept")], Table.of({}, 1))
        ax.errorbar(
            [0], band.predicted, np.ptp(band.interval(alpha)) / 2, fmt="o", color=canvas.colour(0)
        )
        canvas.level_ticks(ax, ["Intercept"])
        ax.set_ylabel(canvas.plain(link_scale_name(fitted)))
        return canvas.figure_of(ax)
    axes = canvas.panels(len(drawings), ax, fig)
    for draw, own in zip(drawings, axes, strict=True):
        draw(own)
    return canvas.figure_of(axes[0])
