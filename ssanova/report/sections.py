"""The fitted mean along one variable or over two, at stated values of the rest."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError, check_positive
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import has_rates, mean_name, outcome_title
from ssanova.inference.estimands.grids import (
    curves,
    grid_table,
    held_values,
    setting_text,
    subgroups,
    summary_of,
)
from ssanova.inference.estimands.points import warn_outside
from ssanova.inference.estimands.predictions import prediction_at
from ssanova.inference.estimands.views import each_level, one_level
from ssanova.report import canvas
from ssanova.report.lags import draw_lag_surface
from ssanova.report.ranges import View, check_names
from ssanova.report.surfaces import POINTS, Plane

_CURVE_POINTS = 100  # enough to look smooth in a small panel
_MOST_PANELS = 36  # six by six, beyond which a page cannot be read


def numeric_columns(fitted: Inference, widest_first: bool = False) -> list[str]:
    """Return the numeric predictors, those in smooth terms first."""
    terms = list(fitted.design.fitted_terms)
    terms.sort(key=lambda term: (not term.smooths, -len(term.variables) * widest_first))
    variables = [fitted.schema.variable(name) for term in terms for name in term.variables]
    numeric = (item for item in variables if fitted.schema.variables[item.name].kind != "factor")
    names = [name for item in numeric for name in item.expression.columns]
    return [name for name in dict.fromkeys(names) if fitted.schema.columns[name].kind != "factor"]


def _mean(fitted: Inference, coded: Mapping[str, Any]) -> Band:
    return fitted.estimate(lambda fit: prediction_at(fit, grid_table(fit, coded), "mean"))


def _mean_label(fitted: Inference, per: float) -> str:
    schema = fitted.schema
    if has_rates(fitted):
        exposure = schema.title(schema.arguments.get("exposure") or "exposure")
        return f"{outcome_title(fitted)} per {f'{per:,.12g}' if per != 1 else 'unit of'} {exposure}"
    offset = ", with no offset" * schema.has_offsets
    return mean_name(fitted) + f", per {per:,.12g}" * (per != 1) + offset


def lay_out(
    fitted: Inference, varied: list[str], splits: list[Any], at: Any
) -> tuple[list[dict[str, Any]], dict[str, Any], int | None]:
    """Return each panel's setting, the values held in all of them, and the number of columns."""
    found = [subgroups(fitted, split, varied[0]) for split in splits if split is not None]
    names = [*varied, *(summary.name for summary, _ in found)]
    if len(set(names)) < len(names):
        raise SSANOVAError(
            f"The plot uses a column twice among {names}. Give each argument a different one."
        )
    cells = product(*(levels for _, levels in found))
    settings = [dict(zip(names[len(varied) :], values, strict=True)) for values in cells]
    if len(settings) > _MOST_PANELS:
        raise SSANOVAError(
            f"That makes {len(settings)} panels; the limit is {_MOST_PANELS}. Choose values, as "
            "in col={'age': [50, 70]}."
        )
    return settings, held_values(fitted, at, names), len(found[1][1]) if len(found) == 2 else None


def _settings_text(fitted: Inference, setting: Mapping[str, Any]) -> str:
    pairs = (setting_text(fitted.profile.summaries[name], value) for name, value in setting.items())
    return ", ".join(pair.replace(" ", "\u00a0") for pair in pairs)


def set_titles(
    fitted: Inference,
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
        size = "medium" if together else "small"
        ax.set_title(canvas.plain(text, 44 if len(axes) > 1 else 66), fontsize=size)


def first_columns(fitted: Inference, given: list[Any], purpose: str) -> list[ColumnSummary]:
    spare = [name for name in numeric_columns(fitted, len(given) > 1) if name not in given]
    if len(given) == 1:
        spare += [n for n in fitted.schema.predictors if n not in fitted.schema.grouping_columns]
    if len(spare) < given.count(None):
        raise SSANOVAError(
            f"{purpose} needs {len(given)} numeric predictors, and the model has fewer. Use plot()."
        )
    return [summary_of(fitted, spare.pop(0) if name is None else name) for name in given]


def plot_sections(
    fitted: Inference,
    variable: Any,
    by: Any,
    col: Any,
    row: Any,
    at: Any,
    alpha: float,
    ax: Any,
    fig: Any,
    xlim: Any,
    per: float,
    level: Any,
) -> Figure:
    (summary,) = first_columns(fitted, [variable], "plot_sections()")
    check_names(xlim, fitted)
    view = View.of(summary, xlim)
    splits = [] if by is None else [subgroups(fitted, by, summary.name)]
    varied, curve_names = curves(summary, view.points(_CURVE_POINTS), splits)
    settings, held, columns = lay_out(fitted, list(varied), [row, col], at)
    warn_outside(fitted, *(grid_table(fitted, held | setting | varied) for setting in settings))
    axes = canvas.panels(len(settings), ax, fig, columns)
    levels = (
        each_level(fitted, "mean", level)
        if by is None
        else {None: one_level(fitted, "mean", level, "by=")}
    )
    if None not in levels:
        curve_names = np.repeat(list(map(str, levels)), len(varied[summary.name]))
    x, bands = np.tile(varied[summary.name], len(levels)), []
    for setting in settings:
        first, *others = (_mean(own, held | setting | varied) for own in levels.values())
        bands.append((first.joined(others) if others else first).scaled(per))
    values, limits = [band.predicted for band in bands], [band.interval(alpha) for band in bands]
    for number, own in enumerate(axes):
        canvas.draw_estimates(own, view, x, values[number], limits[number], curve_names)
        canvas.rug(own, view)
        canvas.fit_vertically(own, np.concatenate(values), np.vstack(limits), None)
        own.set_ylabel(canvas.plain(_mean_label(levels.get(None, fitted), per), 32))
        if number and (legend := own.get_legend()):
            legend.remove()
    set_titles(fitted, axes, settings, held, ax is None)
    return canvas.figure_of(axes[0])


def plot_surface(
    fitted: Inference,
    x: Any,
    y: Any,
    col: Any,
    at: Any,
    max_se: float | None,
    ax: Any,
    fig: Any,
    xlim: Any,
    per: float,
    level: Any,
) -> Figure:
    if y == "lag" and y not in fitted.schema.predictors:
        if col is not None or max_se is not None or per != 1:
            raise SSANOVAError("A surface of lags has no col=, max_se= or per=. Leave them out.")
        (own,) = canvas.panels(1, ax, fig)
        fitted = one_level(fitted, "linear", level, "A surface")
        draw_lag_surface(fitted, summary_of(fitted, x), xlim, own, at)
        return canvas.figure_of(own)
    fitted = one_level(fitted, "mean", level, "A surface")
    summaries = first_columns(fitted, [x, y], "plot_surface()")
    if factors := [summary.name for summary in summaries if summary.is_factor]:
        raise SSANOVAError(
            f"plot_surface() needs numeric axes, and {factors[0]} is categorical. Pass it as col=."
        )
    if max_se is not None:
        check_positive("max_se", max_se)
    check_names(xlim, fitted)
    plane = Plane.of(fitted, (summaries[0].name, summaries[1].name), xlim)
    settings, held, _ = lay_out(fitted, [summary.name for summary in summaries], [col], at)
    warn_outside(
        fitted, *(grid_table(fitted, held | setting | plane.coded) for setting in settings)
    )
    bands = [_mean(fitted, held | setting | plane.coded).scaled(per) for setting in settings]
    if max_se is None and plane.occupied is not None:
        remoteness = np.array([plane.remoteness] * len(bands))
    else:  # an older saved model has no map of the data
        errors = np.nan_to_num([band.moments[1] for band in bands], nan=np.inf).reshape(
            -1, POINTS, POINTS
        )
        remoteness = np.minimum(errors / (max_se or 3 * errors.min()), 9)
    shown = np.array([band.predicted for band in bands]).ravel()[remoteness.ravel() < 1]
    if not np.isfinite(shown).any():
        raise SSANOVAError(
            f"No point of the surface is left to draw, with max_se={max_se} and xlim={xlim}. Raise "
            "or widen it."
        )
    levels = np.asarray(ticker.MaxNLocator(10).tick_values(np.nanmin(shown), np.nanmax(shown)))
    axes = canvas.panels(len(settings), ax, fig, inches=(4.3, 3.3))
    for own, band, remote in zip(axes, bands, remoteness, strict=True):
        plane.draw(own, band.predicted, remote, levels, "viridis", _mean_label(fitted, per))
    set_titles(fitted, axes, settings, held, ax is None)
    return canvas.figure_of(axes[0])
