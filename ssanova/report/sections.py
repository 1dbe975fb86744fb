"""The fitted mean along one variable or over two, at stated values of the rest."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError, check_positive
from ssanova.inference.band import Band
from ssanova.inference.fitted import Fitted
from ssanova.inference.grids import (
    curves,
    grid_table,
    held_values,
    setting_text,
    subgroups,
    summary_of,
)
from ssanova.inference.labels import mean_name
from ssanova.inference.points import Points, warn_outside
from ssanova.inference.predictions import prediction_at
from ssanova.inference.rubin import pooling
from ssanova.report import canvas

_CURVE_POINTS, _SURFACE_POINTS = 100, 90
_MOST_PANELS = 36


def numeric_columns(fitted: Fitted, widest_first: bool = False) -> list[str]:
    """Return the numeric predictors, those in smooth terms first."""
    terms = sorted(
        fitted.design.fitted_terms,
        key=lambda term: (not term.smooths, -len(term.variables) * widest_first),
    )
    variables = [fitted.schema.variable(name) for term in terms for name in term.variables]
    names = [
        name
        for item in variables
        if fitted.schema.variables[item.name].kind != "factor"
        for name in item.expression.columns
    ]
    return [name for name in dict.fromkeys(names) if fitted.schema.columns[name].kind != "factor"]


@pooling
def _mean(fitted: Fitted, coded: Mapping[str, Any]) -> Band:
    table = grid_table(fitted, coded)
    return prediction_at(fitted, Points(table, pd.RangeIndex(len(table))), "mean")


def _mean_label(fitted: Fitted) -> str:
    return mean_name(fitted) + ", with no offset" * fitted.schema.has_offsets


def _layout(
    fitted: Fitted, varied: list[str], splits: list[Any], at: Any
) -> tuple[list[dict[str, Any]], dict[str, Any], int | None]:
    """Return each panel's setting, the values held in all of them, and the number of columns."""
    found = [subgroups(fitted, split, varied[0]) for split in splits if split is not None]
    names = [*varied, *(summary.name for summary, _ in found)]
    if len(set(names)) < len(names):
        raise SSANOVAError(
            f"The plot uses a column twice among {names}. Give each argument a different one."
        )
    settings = [
        dict(zip(names[len(varied) :], values, strict=True))
        for values in product(*(levels for _, levels in found))
    ]
    if len(settings) > _MOST_PANELS:
        raise SSANOVAError(
            f"That makes {len(settings)} panels; the limit is {_MOST_PANELS}. Choose values, as "
            "in col={'age': [50, 70]}."
        )
    return settings, held_values(fitted, at, names), len(found[1][1]) if len(found) == 2 else None


def _settings_text(fitted: Fitted, setting: Mapping[str, Any]) -> str:
    pairs = (setting_text(fitted.profile.summaries[name], value) for name, value in setting.items())
    return ", ".join(pair.replace(" ", "\u00a0") for pair in pairs)


def _titles(
    fitted: Fitted,
    axes: list[Axes],
    settings: list[dict[str, Any]],
    held: dict[str, Any],
    own_figure: bool,
) -> None:
    together = own_figure and len(axes) > 1
    if together and held:
        axes[0].figure.suptitle(
            canvas.plain(f"At {_settings_text(fitted, held)}", 100), fontsize="medium"
        )
    for ax, setting in zip(axes, settings, strict=True):
        text = _settings_text(fitted, setting if together else setting | held)
        ax.set_title(
            canvas.plain(text, 44 if len(axes) > 1 else 66),
            fontsize="medium" if together else "small",
        )


def _first(fitted: Fitted, given: list[Any], purpose: str) -> list[ColumnSummary]:
    spare = [name for name in numeric_columns(fitted, len(given) > 1) if name not in given]
    spare += [
        name
        for name in fitted.schema.predictors
        if len(given) == 1 and name not in fitted.schema.grouping_columns
    ]
    if len(spare) < given.count(None):
        raise SSANOVAError(
            f"{purpose} needs {len(given)} numeric predictors, and the model has fewer. Use plot()."
        )
    return [summary_of(fitted, spare.pop(0) if name is None else name) for name in given]


def plot_sections(
    fitted: Fitted,
    variable: Any,
    by: Any,
    col: Any,
    row: Any,
    at: Any,
    alpha: float,
    ax: Any,
    fig: Any,
) -> Figure:
    (summary,) = _first(fitted, [variable], "plot_sections()")
    splits = [] if by is None else [subgroups(fitted, by, summary.name)]
    varied, curve_names = curves(summary, summary.grid(_CURVE_POINTS), splits)
    settings, held, columns = _layout(fitted, list(varied), [row, col], at)
    warn_outside(fitted, *(grid_table(fitted, held | setting | varied) for setting in settings))
    axes = canvas.panels(len(settings), ax, fig, columns)
    for number, (own, setting) in enumerate(zip(axes, settings, strict=True)):
        band = _mean(fitted, held | setting | varied)
        canvas.draw_estimates(
            own, summary, varied[summary.name], band.predicted, band.interval(alpha), curve_names
        )
        if not summary.is_factor:
            canvas.rug(own, summary)
        own.set_ylabel(canvas.plain(_mean_label(fitted), 32))
        if number and (legend := own.get_legend()):
            legend.remove()
    limits = np.array([own.get_ylim() for own in axes])
    for own in axes:
        own.set_ylim(limits.min(), limits.max())
    _titles(fitted, axes, settings, held, ax is None)
    return canvas.figure_of(axes[0])


def plot_surface(
    fitted: Fitted, x: Any, y: Any, col: Any, at: Any, max_se: float | None, ax: Any, fig: Any
) -> Figure:
    summaries = _first(fitted, [x, y], "plot_surface()")
    if factors := [summary.name for summary in summaries if summary.is_factor]:
        raise SSANOVAError(
            f"plot_surface() needs numeric axes, and {factors[0]} is categorical. Pass it as col=."
        )
    if max_se is not None:
        check_positive("max_se", max_se)
    meshes = np.meshgrid(*(summary.grid(_SURFACE_POINTS) for summary in summaries), indexing="ij")
    varied = {summary.name: mesh.ravel() for summary, mesh in zip(summaries, meshes, strict=True)}
    settings, held, _ = _layout(fitted, [summary.name for summary in summaries], [col], at)
    warn_outside(fitted, *(grid_table(fitted, held | setting | varied) for setting in settings))
    bands = [_mean(fitted, held | setting | varied) for setting in settings]
    limit = max_se or 3 * np.nanmin([band.moments[1] for band in bands], initial=np.inf)
    surfaces = [
        np.ma.masked_array(band.predicted, ~(band.moments[1] <= limit)).reshape(meshes[0].shape)
        for band in bands
    ]
    shown = np.concatenate([surface.compressed() for surface in surfaces])
    if not len(shown):
        raise SSANOVAError(
            f"No point of the surface has a standard deviation below max_se={max_se}. Raise it."
        )
    levels = np.asarray(ticker.MaxNLocator(10).tick_values(shown.min(), shown.max()))
    axes = canvas.panels(len(settings), ax, fig, inches=(4.3, 3.3))
    for own, surface in zip(axes, surfaces, strict=True):
        canvas.draw_contours(own, summaries, surface, levels, "viridis", _mean_label(fitted))
    _titles(fitted, axes, settings, held, ax is None)
    return canvas.figure_of(axes[0])
