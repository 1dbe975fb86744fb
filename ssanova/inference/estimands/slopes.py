"""Derivatives of the linear predictor in one column."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.design.kinds import kind_of
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import link_scale_name
from ssanova.inference.core.posterior import Combination
from ssanova.inference.estimands.grids import summary_of
from ssanova.inference.estimands.linear import linear_band, unknown
from ssanova.inference.estimands.points import (
    axis_of,
    common_rows,
    in_population,
    points_of,
    with_column,
)


def _shifted(
    schema: Schema, table: Table, name: str, steps: Array, order: int, span: slice
) -> Combination:
    """Return the rows and multipliers of a difference, which carries any chain rule with it."""
    block, step = table[span], steps[span]
    signs = {1: 0.5, -1: -0.5} if order == 1 else {1: 1, -1: 1, 0: -2}
    moved = (with_column(schema, block, name, block.columns[name] + side * step) for side in signs)
    return [(rows, by / step**order, None) for rows, by in zip(moved, signs.values(), strict=True)]


def _warn_if_rough(schema: Schema, column: str, order: int) -> None:
    users = set(schema.formula.using(column))
    for smooth in schema.formula.smooths:
        if users & set(smooth.variables) and order >= kind_of(smooth, schema).order:
            warn(
                f"{smooth.name} is not smooth enough for a derivative of order {order} to have a "
                f"meaningful interval. Fit it with order={order + 1}."
            )


def _steps(summary: ColumnSummary, transformed: bool, order: int, x: Array) -> Array:
    """Return steps that are small beside the bulk of the data, and exact in binary."""
    gaps = np.diff(np.unique(summary.percentiles))
    width = 50 * np.median(gaps) if len(gaps) > 20 else np.ptp(summary.percentiles) or 1.0
    reach = np.full(len(x), width)
    if transformed and summary.percentiles[0] > 0:
        reach = np.fmin(reach, np.maximum(np.abs(x), 1e-300))  # keeps log(x - step) defined
    steps = 2.0 ** np.floor(np.log2(reach * (1e-5 if order == 1 else 3e-4)))
    return np.fmax(steps, 4 * np.spacing(np.abs(x)))


def step_rule(
    fitted: Inference, summary: ColumnSummary, order: int, otherwise: str
) -> Callable[[Array], Array]:
    """Return the steps for a derivative at some values, or refuse a column that has none."""
    schema = fitted.schema
    users = schema.formula.using(summary.name)
    is_factor = any(schema.variables[item.name].kind == "factor" for item in users)
    if summary.is_factor or is_factor or not users:
        raise SSANOVAError(
            f"{summary.name} enters the model as a factor, so it has no slope. Use {otherwise}."
        )
    if isinstance(order, bool) or order not in (1, 2):
        raise SSANOVAError(
            f"order={order!r} is not available. Choose 1 for the slope or 2 for the curvature."
        )
    _warn_if_rough(schema, summary.name, order)
    return partial(_steps, summary, any(not item.expression.is_column for item in users), order)


def derivative(fitted: Inference, variable: str, data: Any, order: int) -> Band:
    summary, schema = summary_of(fitted, variable), fitted.schema
    users, rule = (
        schema.formula.using(summary.name),
        step_rule(fitted, summary, order, "contrast()"),
    )
    terms = (term for term in fitted.terms if {item.name for item in users} & set(term.variables))
    needed = dict.fromkeys(item for term in terms for item in term.variables)
    fixed = [name for name in needed if schema.variable(name) not in schema.groupings]
    data = common_rows(fitted, data, fixed, "derivative()")
    return fitted.estimate(partial(_derivative, summary, needed, data, order, rule))


def _derivative(
    summary: ColumnSummary,
    needed: dict[str, None],
    data: Any,
    order: int,
    rule: Callable[[Array], Array],
    fitted: OneFit,
) -> Band:
    schema = fitted.schema
    users = schema.formula.using(summary.name)
    points = points_of(fitted, data, "derivative()", needed or [users[0].name])
    if data is None:  # the population's slope, at the fitted rows
        points = replace(points, table=in_population(schema, points.table))
        needed = {name: None for name in needed if schema.variable(name) not in schema.groupings}
    # The other variables cancel, so any value will do for them.
    size, x = len(points.table), points.table.columns[summary.name]
    spare = {
        name: np.zeros(size, int if kind.kind == "factor" else float)
        for name, kind in schema.variables.items()
    }
    table = replace(points.table, values=spare | dict(points.table.values))
    steps = rule(x)
    shifted = partial(_shifted, schema, table, summary.name, steps, order)
    blank = unknown(fitted.design, table, with_column(schema, table, summary.name, x + steps))
    kind = "Slope" if order == 1 else "Curvature"
    label = f"{kind} of {link_scale_name(fitted)} in {summary.label}"
    band, axis = linear_band(fitted, shifted, blank, label), axis_of(fitted, points, needed)
    return replace(band, index=points.index, keep=points.keep, axis=axis, baseline=0.0)
