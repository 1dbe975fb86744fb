"""A panel for each component."""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
from ssanova.data.profile import ColumnSummary
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.design.design import Term
from ssanova.design.identification import confounded_terms
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import effect_name, link_scale_name, varies_with_time
from ssanova.inference.estimands.components import component_band, scale_of
from ssanova.inference.estimands.grids import curves, describe, setting_text
from ssanova.inference.estimands.views import each_level
from ssanova.report import canvas
from ssanova.report.lags import draw_lag_surface
from ssanova.report.ranges import View, check_names
from ssanova.report.residuals import draw_residuals
from ssanova.report.surfaces import Plane, clearance_of, note_fading

_CURVE_POINTS = 150  # enough to look smooth across one panel
_MOST_SURFACES, _MOST_CURVES = 6, 100  # for one term: about what a reader can take in

Panel = Callable[[Axes], None]


@dataclass(frozen=True, eq=False)
class _Component:
    """A term, evaluated at coded values of its axes."""

    fitted: Inference
    term: Term
    alpha: float
    xlim: Any = None
    residuals: bool = False

    def _summary(self, variable: str) -> ColumnSummary:
        return self.fitted.profile.summaries[self.fitted.profile.axes[variable]]

    def _table(self, schema: Schema, coded: Mapping[str, Any]) -> Table:
        values: dict[str, Array] = {}
        arrays = dict(
            zip(coded, np.broadcast_arrays(*map(np.atleast_1d, coded.values())), strict=True)
        )
        for name in self.term.variables:
            axis = self._summary(name).name
            own = {axis: arrays[axis]}
            values |= own if axis == name else schema.values(own, [schema.variable(name)])
        return Table.of(values, len(next(iter(arrays.values()))))

    def _band(
        self,
        coded: Mapping[str, Any],
        against: Mapping[str, Any] | None = None,
        terms: Sequence[Term] = (),
    ) -> Band:
        def of(fit: OneFit) -> Band:
            reference = None if against is None else self._table(fit.schema, {**coded, **against})
            return component_band(
                terms or [self.term], self._table(fit.schema, coded), "data", reference, fit
            )

        return self.fitted.estimate(of)

    def panels(self) -> Iterator[Panel]:
        term, design = self.term, self.fitted.design
        summaries = list(
            {summary.name: summary for summary in map(self._summary, term.variables)}.values()
        )
        factors = [summary for summary in summaries if summary.is_factor]
        factors.sort(key=lambda summary: -len(summary.counts))
        numeric = [summary for summary in summaries if not summary.is_factor]
        ridges = {key for key, marginal in design.marginals.items() if marginal.is_linear}
        ridged = [name for key in term.smooths if key in ridges for name in design.inputs[key]]
        multipliers = [name for name in (*term.by, *ridged) if not self._summary(name).is_factor]
        smooths = [item for item in self.fitted.schema.formula.smooths if item.name == term.name]
        if smooths and smooths[0].lags and len(summaries) == 1:
            yield partial(self._curves, summaries, {}, None, "over all lags")
            if smooths[0].lags[1:] and summaries[0].name in self.fitted.schema.predictors:
                yield partial(
                    draw_lag_surface, self.fitted, summaries[0], self.xlim, alpha=self.alpha
                )
        elif varies_with_time(self.fitted, term) and len(summaries) == 2 and term.by:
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
            note = f"per {z.unit or 'unit'} of {z.label}"
            yield partial(self._curves, others, {z.name: z.typical + 1}, {z.name: z.typical}, note)
        elif len(numeric) == 1 and not term.smooths:
            (x,) = numeric
            base = x.percentiles[0] if x.is_binary else x.typical
            yield partial(
                self._curves, [x, *factors], {}, {x.name: base}, f"against {describe(x, base)}"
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
            named = (list(zip(rest, values, strict=True)) for values in settings)
            yield from self._surfaces(numeric[:2], list(islice(named, _MOST_SURFACES)))

    def _title(self, ax: Axes, where: str = "") -> None:
        title = canvas.plain(self.fitted.schema.title(self.term.name) + where, 36)
        if self.term.name in confounded_terms(self.fitted.design):
            title += "\n(trend not identified)" if self.term.smooths else "\n(not identified)"
        ax.set_title(title, fontsize="medium")

    def _label(self, ax: Axes, note: str) -> None:
        self._title(ax)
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
        view = View.of(first, self.xlim)
        coded, curve_names = curves(first, view.points(_CURVE_POINTS), splits, _MOST_CURVES)
        band = self._band(coded | fixed, against)
        self._draw(ax, view, coded[first.name], band, curve_names)
        if self.residuals and len(self.term.variables) == 1:
            low, high = draw_residuals(ax, self.fitted, first, coded[first.name], band.predicted)
            ends = *ax.get_ylim(), low - 0.05 * (high - low), high + 0.05 * (high - low)
            ax.set_ylim(min(ends), max(ends))
        self._label(ax, note)

    def _draw(self, ax: Axes, view: View, x: Array, band: Band, names: Array | None) -> None:
        limits = band.interval(self.alpha)
        canvas.draw_estimates(ax, view, x, band.predicted, limits, names)
        canvas.rug(ax, view)
        canvas.fit_vertically(ax, band.predicted, limits, 0.0)

    def _over_time(self, summaries: list[ColumnSummary], ax: Axes) -> None:
        """Draw the whole effect of a unit or a level, and not only how it departs from its mean."""
        time, other = sorted(
            summaries, key=lambda item: item.name != self.fitted.schema.formula.clock
        )
        base = 0 if other.is_factor else other.typical
        levels = other.grid(0)[1:] if other.is_factor else np.array([base + 1])
        view = View.of(time, self.xlim)
        coded, names = curves(time, view.points(_CURVE_POINTS), [(other, levels)], _MOST_CURVES)
        own = set(self.term.variables)
        terms = [
            term for term in self.fitted.terms if term.variables and set(term.variables) <= own
        ]
        band = self._band(coded, {other.name: base}, terms)
        self._draw(ax, view, coded[time.name], band, names if other.is_factor else None)
        against, per = f"against {setting_text(other, base)}", f"per unit of {other.label}"
        self._label(ax, f"ratio {against if other.is_factor else per}")

    def _slopes(self, ax: Axes) -> None:
        names, size = self.term.variables, len(self.term.variables)
        unit = Table.of(dict(zip(names, np.eye(size), strict=True)), size)
        zero = Table.of(dict.fromkeys(names, np.zeros(size)), size)
        band = self.fitted.estimate(partial(component_band, [self.term], unit, "data", zero))
        first = self._summary(names[0])
        kind = replace(
            first.type, kind="factor", levels=tuple(map(self.fitted.schema.title, names))
        )
        summary = ColumnSummary("column", kind, np.ones(size), np.zeros(0))
        canvas.draw_estimates(
            ax, View.of(summary), np.arange(size), band.predicted, band.interval(self.alpha)
        )
        self._label(ax, "per unit")

    def _surfaces(
        self, pair: list[ColumnSummary], settings: list[list[tuple[ColumnSummary, Any]]]
    ) -> Iterator[Panel]:
        """Yield a panel for each setting of any other variables, all on one scale of colour."""
        plane = Plane.of(self.fitted, (pair[0].name, pair[1].name), self.xlim)
        bands = [
            self._band(plane.coded | {item.name: value for item, value in setting})
            for setting in settings
        ]
        values, se = np.array([band.moments for band in bands])[
            :, :, plane.remoteness.ravel() < 1
        ].transpose(1, 0, 2)
        # The scale spans the noise too, so that a surface within it is pale.
        top = max(np.abs(values).max(initial=0), 2 * se.max(initial=0), 1e-12)
        levels = np.asarray(ticker.MaxNLocator(12, symmetric=True).tick_values(-top, top))
        for band, setting in zip(bands, settings, strict=True):
            where = "".join(f", {setting_text(item, value)}" for item, value in setting)
            yield partial(self._surface, plane, band, levels, where)

    def _surface(self, plane: Plane, band: Band, levels: Array, where: str, ax: Axes) -> None:
        label, clearance = effect_name(self.fitted), clearance_of(band, self.alpha)
        plane.draw(ax, band.predicted, plane.remoteness, levels, "RdBu_r", label, clearance)
        note_fading(ax, clearance[plane.remoteness.ravel() < 1], self.alpha)
        assert plane.occupied is not None
        pairs = zip(plane.views, plane.occupied, strict=True)
        dots = [canvas.positions(view.shown, x) for view, x in pairs]
        ax.plot(
            *dots, ".", color="black", markersize=1, alpha=0.3, zorder=3, scalex=False, scaley=False
        )
        self._title(ax, where)


def plotted_terms(fitted: Inference) -> list[Term]:
    """Return the terms with a variable, the smooth first; lme4's are drawn only when named."""
    terms = (term for term in fitted.terms if term.smooths or term in fitted.design.terms)
    return sorted(
        (term for term in terms if term.variables),
        key=lambda term: (term.predictor, not term.smooths),
    )


def plot_components(
    fitted: Inference,
    names: Any,
    alpha: float,
    ax: Any,
    fig: Any,
    xlim: Any = None,
    level: Any = None,
    residuals: bool = False,
) -> Figure:
    check_names(xlim, fitted)
    if names is None:
        terms = plotted_terms(fitted)
    else:
        terms = [
            fitted.term(name) for name in (names if pd.api.types.is_list_like(names) else [names])
        ]
    components = (
        _Component(own, term, alpha, xlim, residuals)
        for term in terms
        if term.variables
        for own in each_level(fitted, scale_of([term]), level).values()
    )
    drawings = [panel for item in components for panel in item.panels()]
    if not drawings:
        (ax,) = canvas.panels(1, ax, fig)
        fitted = next(iter(each_level(fitted, "linear", level).values()))
        terms, row = [fitted.term("Intercept")], Table.of({}, 1)
        band = fitted.estimate(partial(component_band, terms, row, "data", None))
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
