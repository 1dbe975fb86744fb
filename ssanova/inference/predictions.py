"""Predictions, components and slopes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import codes_of
from ssanova.data.frames import is_partitioned
from ssanova.data.partitioned import lazy_series
from ssanova.data.source import map_blocks
from ssanova.data.table import Table
from ssanova.design.centring import Centring
from ssanova.design.design import Design, Term
from ssanova.errors import SSANOVAError, check_choice, warn
from ssanova.families.links import IDENTITY
from ssanova.formula.terms import Smooth
from ssanova.inference.band import Axis, Band, Piece
from ssanova.inference.fitted import Fitted
from ssanova.inference.labels import link_scale_name, mean_name
from ssanova.inference.points import Points, points_of, spread_of, with_column
from ssanova.inference.posterior import Posterior, expected_mean
from ssanova.inference.predictive import observation_interval
from ssanova.parallel import add_up

_PIECE_ENTRIES = 1_000_000


def estimable(design: Design, raw: Array) -> Array:
    """Return 0 where the data determine a linear function, and NaN where they do not."""
    return np.where(design.conditioning.estimable(raw[: len(design.labels)]), 0.0, np.nan)


def _evaluated(
    posterior: Posterior, weights: Callable[[Any], Array], shift: Array, check: bool, span: slice
) -> tuple[Array, Array]:
    raw = weights(span)
    blank = estimable(posterior.design, raw) if check else 0.0
    values, deviations = posterior.linear(raw)
    return values + shift[span] + blank, deviations + blank


def linear_pieces(
    posterior: Posterior, weights: Callable[[Any], Array], shift: Array, check: bool = True
) -> tuple[Piece, ...]:
    """Split ``L beta + shift`` into pieces; `weights` gives L's raw columns for a slice of rows."""
    design = posterior.design
    spans = Table.of({}, len(shift)).spans(max(_PIECE_ENTRIES // design.raw_size, 256))
    check = check and not design.conditioning.kept.all()
    if check:
        warn_inestimable(
            sum(int(np.isnan(estimable(design, weights(span))).sum()) for span in spans), design
        )
    return tuple(partial(_evaluated, posterior, weights, shift, check, span) for span in spans)


def warn_inestimable(count: int, design: Design) -> None:
    if count:
        dropped = ", ".join(np.array(design.labels)[~design.conditioning.kept][:6])
        warn(
            f"{count:,} values are NaN: they depend on {dropped}, which the data could not "
            "estimate."
        )


def _raw_rows(design: Design, table: Table, span: slice) -> Array:
    return design.raw(table[span])


def _point_values(table: Table, posterior: Posterior, which: str) -> Array:
    values = posterior.mean(table) if which == "mean" else posterior.eta(table)
    design = posterior.design
    return (
        values
        if design.conditioning.kept.all()
        else values + estimable(design, design.raw_free(table))
    )


def predict(fitted: Fitted, data: Any, which: str, given: Mapping[str, Any]) -> pd.Series:
    check_choice("which", which, ("mean", "linear"))
    function = partial(_point_values, posterior=fitted.posterior, which=which)
    if data is None and all(value is None for value in given.values()):
        return fitted.rows("predict()").per_row(function, which, fitted.posterior.block_rows)
    if is_partitioned(data):
        bare = Fitted(fitted.schema, fitted.posterior, fitted.record, None)
        return lazy_series(data, partial(_predict_partition, bare), which, which=which, given=given)
    points = points_of(fitted, data, "predict()", offsets=True, given=given)
    known = np.concatenate(list(map_blocks(points.table, function, fitted.posterior.block_rows)))
    if not fitted.design.conditioning.kept.all():
        warn_inestimable(int(np.isnan(known).sum()), fitted.design)
    values = np.full(len(points.index), np.nan)
    values[points.keep] = known
    return pd.Series(values, points.index, name=which)


def _predict_partition(
    fitted: Fitted, frame: pd.DataFrame, which: str, given: Mapping[str, Any]
) -> pd.Series:
    return predict(fitted, frame, which, given)


def _axis(fitted: Fitted, points: Points, columns: Sequence[str]) -> Axis | None:
    """Return the axis for a plot, if the estimates depend on one column, or on one and a factor."""
    spreads = sorted(
        (fitted.profile.spreads[name] for name in columns), key=lambda spread: spread.is_factor
    )
    if not 1 <= len(spreads) <= 2 or (len(spreads) == 2 and not spreads[1].is_factor):
        return None
    first, *rest = (points.table.columns[spread.name] for spread in spreads)
    groups = (
        np.array([f"{spreads[1].name} = {level}" for level in spreads[1].type.levels])[
            rest[0].codes
        ]
        if rest
        else None
    )
    return Axis(spreads[0], codes_of(first), groups)


def _varying(points: Points, columns: Sequence[str]) -> list[str]:
    codes = {name: codes_of(points.table.columns[name]) for name in columns}
    return [name for name, values in codes.items() if len(values) and values.min() < values.max()]


def prediction_at(fitted: Fitted, points: Points, which: str) -> Band:
    check_choice("which", which, ("mean", "linear"))
    posterior, record = fitted.posterior, fitted.record
    pieces = linear_pieces(
        posterior, partial(_raw_rows, fitted.design, points.table), points.table.offset
    )
    band = Band(pieces, points.index, link_scale_name(fitted), IDENTITY, posterior.df, points.keep)
    if which == "linear":
        return band
    family = posterior.family
    df = record.df_resid if record.options.scale is None else None
    return replace(
        band,
        label=mean_name(fitted),
        link=family.link,
        average=partial(expected_mean, family.link) if posterior.averaged else None,
        observed=partial(observation_interval, family=family, scale=record.scale, df=df),
    )


def prediction(fitted: Fitted, data: Any, which: str, given: Mapping[str, Any]) -> Band:
    points = points_of(fitted, data, "get_prediction()", offsets=True, given=given)
    band = prediction_at(fitted, points, which)
    return replace(band, axis=_axis(fitted, points, _varying(points, fitted.schema.predictors)))


def _component_rows(
    centring: Centring, terms: Sequence[Term], table: Table, reference: Table | None, span: slice
) -> Array:
    rows = add_up(centring.component(term, table[span]) for term in terms)
    return (
        rows
        if reference is None
        else rows - _component_rows(centring, terms, reference, None, span)
    )


def component_band(
    fitted: Fitted,
    terms: Sequence[Term],
    table: Table,
    center: str = "data",
    reference: Table | None = None,
) -> Band:
    """Estimate a sum of terms at some rows, less its value at any `reference` rows."""
    centring = fitted.centring if center == "data" else fitted.centring.over_domain()
    weights = partial(_component_rows, centring, terms, table, reference)
    pieces = linear_pieces(fitted.posterior, weights, np.zeros(len(table)), check=False)
    label = f"{' + '.join(term.name for term in terms)}, {link_scale_name(fitted)}"
    return Band(pieces, pd.RangeIndex(len(table)), label, df=fitted.posterior.df, baseline=0.0)


def component(fitted: Fitted, term: Any, data: Any, center: str) -> Band:
    check_choice("center", center, ("data", "domain"))
    names = list(term) if pd.api.types.is_list_like(term) else [term]
    terms = [fitted.design.term(name) for name in names]
    if not terms or len(set(terms)) < len(terms):
        raise SSANOVAError(f"get_component() needs one or more different terms, not {names!r}.")
    variables = list(dict.fromkeys(name for item in terms for name in item.variables))
    points = points_of(fitted, data, "get_component()", variables)
    columns = dict.fromkeys(
        name for item in variables for name in fitted.schema.variable(item).expression.columns
    )
    return replace(
        component_band(fitted, terms, points.table, center),
        index=points.index,
        keep=points.keep,
        axis=_axis(fitted, points, _varying(points, list(columns))),
    )


def _slope_rows(
    fitted: Fitted, table: Table, name: str, steps: Array, order: int, span: slice
) -> Array:
    """Difference the columns, which carries any transformation's chain rule with it."""
    block, step = table[span], steps[span]
    x = block.columns[name]
    above, below = (
        fitted.design.raw(with_column(fitted.schema, block, name, x + sign * step))
        for sign in (1, -1)
    )
    return (
        (above - below) / (2 * step)
        if order == 1
        else (above + below - 2 * fitted.design.raw(block)) / step**2
    )


def derivative(fitted: Fitted, variable: str, data: Any, order: int) -> Band:
    spread, schema = spread_of(fitted, variable), fitted.schema
    users = [item for item in schema.formula.variables if spread.name in item.expression.columns]
    if spread.is_factor or any(schema.variables[item.name].kind == "factor" for item in users):
        raise SSANOVAError(
            f"{spread.name} enters the model as a factor, so it has no slope. Use contrast()."
        )
    if isinstance(order, bool) or order not in (1, 2):
        raise SSANOVAError(
            f"order={order!r} is not available. Choose 1 for the slope or 2 for the curvature."
        )
    for smooth in {
        factor for term in schema.formula.terms for factor in term if isinstance(factor, Smooth)
    }:
        size = len(smooth.variables)
        if (
            smooth.kind == "s"
            and set(users) & set(smooth.variables)
            and order >= (smooth.order or max(2, size // 2 + 1))
        ):
            warn(
                f"{smooth.name} is not smooth enough for a derivative of order {order} to have a "
                f"meaningful interval. Fit it with order={order + 1}."
            )
    names = fitted.terms_using(spread.name)
    needed = dict.fromkeys(item for name in names for item in fitted.design.term(name).variables)
    points = points_of(fitted, data, "derivative()", needed or [users[0].name])
    # The other variables cancel, so any value will do for them.
    size, x = len(points.table), points.table.columns[spread.name]
    spare = {
        name: np.zeros(size, int if kind.kind == "factor" else float)
        for name, kind in schema.variables.items()
    }
    table = replace(points.table, values=spare | dict(points.table.values))
    gaps = np.diff(np.unique(spread.percentiles))
    reach = np.full(
        size, 50 * np.median(gaps) if len(gaps) > 20 else np.ptp(spread.percentiles) or 1.0
    )
    if any(not item.expression.is_column for item in users) and spread.percentiles[0] > 0:
        reach = np.minimum(reach, np.maximum(np.abs(x), 1e-300))  # keeps log(x - step) defined
    steps = np.maximum(
        2.0 ** np.floor(np.log2(reach * (1e-5 if order == 1 else 3e-4))), 4 * np.spacing(np.abs(x))
    )
    pieces = linear_pieces(
        fitted.posterior,
        partial(_slope_rows, fitted, table, spread.name, steps, order),
        np.zeros(size),
    )
    label = (
        f"{'Slope' if order == 1 else 'Curvature'} of {link_scale_name(fitted)} in {spread.name}"
    )
    columns = list(
        dict.fromkeys(name for item in needed for name in schema.variable(item).expression.columns)
    )
    axis = _axis(fitted, points, _varying(points, columns))
    return Band(
        pieces, points.index, label, IDENTITY, fitted.posterior.df, points.keep, axis, baseline=0.0
    )
