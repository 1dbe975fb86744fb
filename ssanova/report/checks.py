"""Plots for judging a fit: its criterion, its residuals and its held-out predictions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from ssanova.arrays import Array, union
from ssanova.fitting.methods import METHODS
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import ratio_name
from ssanova.inference.diagnostics.assumptions import TimeCourses
from ssanova.inference.diagnostics.criterion_curves import CriterionCurve
from ssanova.inference.diagnostics.residuals import Diagnostics
from ssanova.inference.validation.held_out import HeldOut
from ssanova.outcomes.series.autocorrelation import Autocorrelation
from ssanova.report import canvas
from ssanova.report.names import coefficient_names
from ssanova.report.ranges import View

_MOST_POINTS = 5000  # in a scatter plot: more only blacken it


def plot_criterion(curves: list[CriterionCurve], method: str, ax: Any, fig: Any) -> Figure:
    axes = canvas.panels(len(curves), ax, fig)
    for own, curve in zip(axes, curves, strict=True):
        own.plot(curve.log_lambda, curve.values, color=canvas.colour(0))
        own.plot(
            curve.log_lambda[curve.chosen], curve.values[curve.chosen], "o", color=canvas.colour(1)
        )
        own.set_title(canvas.plain(curve.name, 36), fontsize="medium")
        label = {"bayes": "REML", "auto": "REML and prior"}.get(method, METHODS[method].label)
        own.set(xlabel=r"$\log_{10}\lambda$", ylabel=label)
        own.ticklabel_format(axis="y", useOffset=False)
        # The steep side towards interpolation would otherwise flatten the minimum from view.
        lowest, after = np.nanmin(curve.values), np.nanmax(curve.values[max(curve.chosen - 6, 0) :])
        is_steep = lowest < after < lowest + (np.nanmax(curve.values) - lowest) / 3
        if is_steep and curve.chosen < len(curve.values) - 1:
            own.set_ylim(lowest - 0.15 * (after - lowest), lowest + 3 * (after - lowest))
    return canvas.figure_of(axes[0])


def _diagonal(ax: Axes) -> None:
    low, high = max(ax.get_xlim()[0], ax.get_ylim()[0]), min(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(
        [low, high], [low, high], ":", color=canvas.ink(), linewidth=0.8, scalex=False, scaley=False
    )


def _measure(calibration: pd.DataFrame, otherwise: str = "mean") -> str:
    return "rate" if "exposure" in calibration else otherwise


def _calibration(ax: Axes, table: pd.DataFrame, name: str = "mean") -> None:
    name = _measure(table, name)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=canvas.colour(0))
    ax.plot(table["predicted"], table["observed"], "o", color=canvas.colour(0), markersize=4)
    canvas.name_axes(ax, f"Predicted {name}", f"Observed {name} (95% CI)")
    ax.set_title(f"Calibration in {len(table)} quantile groups", fontsize="medium")
    _diagonal(ax)


def _scatter(ax: Axes, x: Array, y: Array, title: str, xlabel: str, ylabel: str) -> None:
    """Of many points draw an even selection, and the most extreme."""
    extreme = [
        np.argsort(values)[part] for values in (x, y) for part in (slice(100), slice(-100, None))
    ]
    rows = union(np.arange(0, len(x), -(-len(x) // _MOST_POINTS)), *extreme)
    style: Any = {"markersize": 3, "alpha": 0.5, "markeredgewidth": 0, "rasterized": True}
    ax.plot(x[rows], y[rows], ".", color=canvas.colour(0), **style)
    canvas.name_axes(ax, xlabel, ylabel)
    ax.set_title(title, fontsize="medium")


def _autocorrelation(ax: Axes, found: Autocorrelation) -> None:
    lags = 1 + np.arange(len(found.plain))
    chance = ndtri(0.975) / np.sqrt(np.maximum(found.pairs, 4))
    ax.fill_between(lags, -chance, chance, step="mid", color=canvas.ink(), alpha=0.12, linewidth=0)
    ax.vlines(lags, 0, found.plain, color=canvas.colour(0), label="Residuals")
    if found.whitened is not None:
        style: Any = {"color": canvas.colour(1), "markersize": 3, "label": "Left by ar1()"}
        ax.plot(lags, found.whitened, "o", **style)
        ax.legend(frameon=False, fontsize="small")
    canvas.reference_line(ax, 0.0)
    canvas.name_axes(ax, f"Lag, in {found.unit}", "Correlation (95% of chance shaded)")
    ax.set_title("Autocorrelation", fontsize="medium")


def plot_diagnostics(
    found: Diagnostics, serial: Autocorrelation | None, ax: Any, fig: Any
) -> Figure:
    axes, name = canvas.panels(4 + bool(serial), ax, fig), found.residual_name
    size = len(found.residual)
    if serial:
        _autocorrelation(axes[4], serial)
    normal = ndtri((np.arange(size) + 0.5) / size)
    _scatter(axes[0], normal, np.sort(found.residual), "Normal Q-Q", "Normal quantile", name)
    _diagonal(axes[0])
    fitted = f"Fitted {_measure(found.calibration)}"
    _scatter(axes[1], found.mean, found.residual, "Residuals against fit", fitted, name)
    _calibration(axes[2], found.calibration)
    _scatter(axes[3], found.leverage, found.residual, "Influence", "Leverage", name)
    for own in axes[1::2]:
        canvas.reference_line(own, 0.0)
    return canvas.figure_of(axes[0])


def plot_time_courses(
    fitted: Inference, found: TimeCourses, shown: slice, ax: Any, fig: Any
) -> Figure:
    rows, names = range(len(found.effects))[shown], coefficient_names(fitted)
    axes, times = canvas.panels(len(rows), ax, fig), canvas.positions(found.clock, found.times)
    for own, j in zip(axes, rows, strict=True):
        effect, half = found.effects[j], ndtri(0.975) * found.se[j]
        own.errorbar(times, found.values[j], half, fmt="o-", color=canvas.colour(0), markersize=4)
        own.axhline(found.average[j], color=canvas.colour(1), linestyle="--")
        canvas.reference_line(own, 0.0)
        name = fitted.schema.title(effect) if isinstance(effect, str) else names[effect]
        own.set_title(canvas.plain(name, 36), fontsize="medium")
        unit = " per SD of the curve" * isinstance(effect, str)
        own.set_ylabel(canvas.plain(f"log {ratio_name(fitted)}{unit}", 32))
        canvas.label_axis(own, View.of(found.clock, "all"))
    return canvas.figure_of(axes[0])


def plot_net_benefit(table: pd.DataFrame, when: str, ax: Any, fig: Any) -> Figure:
    (ax,), top = canvas.panels(1, ax, fig), table.to_numpy().max()
    for number, (name, values) in enumerate(table.items()):
        shade, label = canvas.ink() if number else canvas.colour(0), str(name).replace("_", " ")
        style: Any = {"linewidth": 1.0 if number else 1.8, "label": label.capitalize()}
        ax.plot(values.index, values, ["-", "--", ":"][number], color=shade, **style)
    useful = table.index[table["model"] > 0.02 * top]
    ax.set_xlim(0, min(1.25 * useful.max(), 1) if len(useful) else 1)
    ax.set_ylim(np.array([-0.15, 1.08]) * (top or 1))
    canvas.name_axes(ax, f"Threshold of risk{when}", "Net benefit")
    ax.legend(frameon=False, fontsize="small")
    return canvas.figure_of(ax)


def plot_held_out(held_out: HeldOut, curve: pd.DataFrame | None, ax: Any, fig: Any) -> Figure:
    axes, roc = canvas.panels(1 if held_out.roc is None else 3, ax, fig), held_out.roc
    if curve is not None:
        x, shade = curve["predicted"], canvas.colour(1)
        axes[0].fill_between(x, curve["lower"], curve["upper"], color=shade, alpha=0.2, linewidth=0)
        axes[0].plot(x, curve["observed"], color=shade)
    _calibration(axes[0], held_out.calibration, "risk" if roc is not None else "mean")
    if curve is not None:
        axes[0].set_title("Calibration: smooth, and by quantile", fontsize="medium")
    if roc is not None:
        for number, name in enumerate(roc):
            style: Any = {"color": canvas.colour(number), "label": name.capitalize()}
            axes[1].step(roc.index[:-1], roc[name].iloc[:-1], ["-", "--"][number], **style)
        threshold = "rate" if "exposure" in held_out.calibration else "probability"
        axes[1].set(xlabel=f"Threshold {threshold}", ylabel="Proportion")
        axes[1].set_title("Sensitivity and specificity", fontsize="medium")
        axes[1].legend(frameon=False, fontsize="small")
        axes[2].plot(1 - roc["specificity"], roc["sensitivity"], color=canvas.colour(0))
        axes[2].set(xlabel="1 - specificity", ylabel="Sensitivity")
        axes[2].set_title(f"ROC curve, AUC = {held_out.auc:.3f}", fontsize="medium")
        _diagonal(axes[2])
    return canvas.figure_of(axes[0])


def plot_function(
    x: Array, y: Array, xlabel: str, ylabel: str, limits: Array | None, ax: Any, fig: Any
) -> Axes:
    """Draw a function that is not part of a model, with a band if it has one."""
    (ax,) = canvas.panels(1, ax, fig)
    if limits is not None:
        ax.fill_between(x, *limits.T, color=canvas.colour(0), alpha=0.2, linewidth=0)
    ax.plot(x, y, color=canvas.colour(0))
    canvas.name_axes(ax, xlabel, ylabel)
    return ax
