"""The rows at which something is estimated: the fitted ones, or new ones."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import Column, codes_of, is_missing, shown
from ssanova.data.frames import column_names
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.data.variables import columns_of
from ssanova.design.design import Design
from ssanova.design.kinds.fixed_bases import refuses_extrapolation
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.band import Axis
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.estimands.grids import as_text, period_of, setting_text


@dataclass(frozen=True, eq=False)
class Points:
    """Complete rows, and their places (`keep`) in an index."""

    table: Table
    index: pd.Index
    keep: Array | None = None


def check_nothing_given(given: Mapping[str, Any] | None) -> None:
    if given:
        raise SSANOVAError("offset= and exposure= describe new rows. Pass those rows as data=.")


def points_of(
    fitted: OneFit,
    data: Any,
    purpose: str,
    variables: Iterable[str] | None = None,
    *,
    offsets: bool = False,
    given: Mapping[str, Any] | None = None,
) -> Points:
    """Read `data`, or take the fitted rows if it is None."""
    if data is None:
        check_nothing_given(given)
        source = fitted.rows(purpose).in_memory(purpose)
        return Points(source.overview, source.index)
    return new_points(fitted.schema, fitted.posterior, data, variables, offsets, given)


def new_points(
    schema: Schema,
    posterior: Posterior,
    data: Any,
    variables: Iterable[str] | None,
    offsets: bool,
    given: Mapping[str, Any] | None,
) -> Points:
    frame = schema.frame(data, given)
    wanted = None if variables is None else [schema.variable(name) for name in variables]
    stratifying = columns_of(item.expression for item in schema.formula.strata)
    strata = bool(posterior.intercepts and offsets) and {*stratifying} <= {*column_names(frame)}
    table, keep, _ = schema.encode(frame, wanted, offsets=offsets, strata=strata, given=given)
    check_ranges(schema, posterior.design, [table])
    if posterior.intercepts:
        posterior.intercepts.check(table)
    return Points(table, frame.index, keep)


def common_rows(fitted: Inference, data: Any, variables: Iterable[str], purpose: str) -> Any:
    """Return `data`; or if a pool's own rows differ in some variables, the first fit's.

    An average of curves that are each taken at other values lies on no curve.
    """
    if data is not None or len(fitted.fits) == 1:
        return data
    first, *others = (item.rows(purpose).in_memory(purpose) for item in fitted.fits)
    names = columns_of(fitted.schema.variable(name).expression for name in variables)
    columns = {name: first.overview.columns[name] for name in names}
    codes = {name: [codes_of(item.overview.columns[name]) for item in others] for name in names}
    same = partial(np.array_equal, equal_nan=True)
    differing = [n for n in names if not all(same(codes_of(columns[n]), x) for x in codes[n])]
    if not differing:
        return None
    warn(
        f"The imputations differ in {', '.join(differing)}, so {purpose} has taken the pooled "
        "curve at the rows of the first. Pass data= to choose the rows."
    )
    types = fitted.schema.columns
    frame = pd.DataFrame({name: shown(item, types[name]) for name, item in columns.items()})
    return frame.set_axis(first.index)


def axis_of(fitted: Inference, points: Points, variables: Collection[str]) -> Axis | None:
    """Return the axis for a plot, if the variables vary in one column, or in one and a factor."""
    columns = columns_of(fitted.schema.variable(name).expression for name in variables)
    columns = [name for name in columns if name in points.table.columns]
    if any(
        name in points.table.values and points.table.values[name].min(initial=0) < 0
        for name in (item.name for item in fitted.schema.groupings)
    ):
        columns = [name for name in columns if name not in fitted.schema.grouping_columns]
    codes = {name: codes_of(points.table.columns[name]) for name in columns}
    if any(is_missing(points.table.columns[name]).any() for name in columns):
        return None
    varying = [name for name, x in codes.items() if len(x) and x.min() < x.max()]
    summaries = sorted(
        (fitted.profile.summaries[name] for name in varying), key=lambda s: s.is_factor
    )
    if len(summaries) == 1:
        name = summaries[0].name
        return Axis(summaries[0], codes[name], period=period_of(fitted, name, variables))
    if len(summaries) != 2 or not summaries[1].is_factor:
        return None
    first, factor = summaries
    names = np.array([setting_text(factor, code) for code in factor.grid(0)])
    return Axis(first, codes[first.name], names[codes[factor.name]])


def in_population(schema: Schema, table: Table, keep: Collection[str] = ()) -> Table:
    """Return rows that are in no group, except by the columns to `keep`."""
    names = [item.name for item in schema.groupings if not {*keep} & {*item.expression.columns}]
    return replace(table, values={**table.values, **dict.fromkeys(names, np.full(len(table), -1))})


def with_column(schema: Schema, table: Table, name: str, column: Column) -> Table:
    """Return rows with one column replaced, and the variables that use it computed again."""
    fresh = schema.values({**table.columns, name: column}, schema.formula.using(name), len(table))
    return replace(table, values={**table.values, **fresh})


def warn_outside(fitted: Inference, *tables: Table) -> None:
    check_ranges(fitted.schema, fitted.design, tables)
    if intercepts := fitted.fits[0].posterior.intercepts:
        for table in tables:
            intercepts.check(table)


def check_ranges(schema: Schema, design: Design, tables: Sequence[Table]) -> None:
    """Warn, once, of values beyond the domain of a smooth; or refuse them, if its basis says."""
    found = {}
    strict = {item.name for item in schema.formula.variables if refuses_extrapolation(item)}
    for key, marginal in design.marginals.items():
        names = design.inputs[key]
        ranges = marginal.ranges(not strict.isdisjoint(names))
        for name, (low, high, slack) in zip(names, ranges, strict=False):
            margin = slack * (high - low) + 4 * np.spacing(abs(high))
            values = [table.values[name] for table in tables if name in table.values]
            if any(((x < low - margin) | (x > high + margin)).any() for x in values):
                kind = schema.variables[name]
                found[name] = f"{name} ({as_text(low, kind)} to {as_text(high, kind)})"
    if refused := [text for name, text in found.items() if name in strict]:
        raise SSANOVAError(
            f"Some values lie outside the fitted range of {refused[0]}. Drop them, or fit with "
            "extrapolation='extend' or 'clip'."
        )
    if found:
        warn(
            f"Some values lie outside the fitted range of {', '.join(found.values())}. The fit is "
            "extrapolated there, without support from the data."
        )
