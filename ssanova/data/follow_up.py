"""Reading the times and the strata of a partial likelihood."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType, check_values, shown, with_levels
from ssanova.data.levels import matched
from ssanova.data.table import constant
from ssanova.data.variables import Columns, Types, as_numbers, compute, evaluate
from ssanova.errors import SSANOVAError
from ssanova.formula.formula import Formula
from ssanova.formula.functions import Calls
from ssanova.likelihoods.timeline import ROUNDING, FollowUp

EMPTY = "rows that stop as they start"


def time_type(formula: Formula, types: Types) -> ColumnType | None:
    """Return the type of the times, refusing any that cannot measure follow-up."""
    kinds = [
        types[item.expression.columns[0]] if item.expression.is_column else ColumnType("number")
        for item in formula.times
    ]
    names, dates = [item.name for item in formula.times], [kind.kind == "date" for kind in kinds]
    if dates == [True]:
        raise SSANOVAError(
            f"The time {names[0]} holds dates. Write Surv({names[0]} - start, event) for the time "
            f"since a start date, or Surv(start, {names[0]}, event) for calendar time."
        )
    if len(set(dates)) > 1 and all(item.expression.is_column for item in formula.times):
        raise SSANOVAError(f"Only one of {names[0]} and {names[1]} holds dates. Convert the other.")
    return kinds[-1] if kinds else None


def empty_intervals(formula: Formula, columns: Columns, types: Types, calls: Calls) -> Columns:
    """Return a column that is missing where a row has no follow-up, as in R's survival."""
    if len(formula.times) < 2:
        return {}
    start, stop = (
        as_numbers(evaluate(item.expression, columns, types, calls), item.name)
        for item in formula.times
    )
    size = np.max(np.abs(stop), where=np.isfinite(stop), initial=1)
    return {EMPTY: np.where(np.abs(stop - start) <= ROUNDING * size, np.nan, 0.0)}


def read_strata(
    formula: Formula,
    kinds: Sequence[ColumnType],
    reading: tuple[Columns, Types, Calls],
    size: int,
    new_sets: bool,
) -> Array:
    """Number each combination of the strata's levels. With `new_sets`, any level will do."""
    code = np.zeros(size, dtype=np.int64)
    for item, kind in zip(formula.strata, kinds, strict=True):
        found = compute(item.expression, *reading, True)
        found = (
            matched(found, kind.levels, kind.ordered)
            if new_sets
            else with_levels(found, kind, item.name)
        )
        code = code * len(found.categories) + found.codes
        if new_sets:
            code = np.unique(code, return_inverse=True)[1]
    return code


def read_times(
    formula: Formula, kind: ColumnType | None, reading: tuple[Columns, Types, Calls], stratum: Array
) -> FollowUp:
    if kind is None:
        return FollowUp(stratum, constant(1, len(stratum)), row=np.arange(len(stratum)))
    times = [as_numbers(compute(item.expression, *reading), item.name) for item in formula.times]
    for item, values in zip(formula.times, times, strict=True):
        rule = "A time cannot be negative: correct these, or measure from an earlier origin."
        check_values(f"The time {item.name}", values, (values < 0) & (kind.kind != "date"), rule)
    if len(times) == 2 and (backwards := times[1] < times[0]).any():
        (start, stop), names = (shown(item[backwards], kind)[0] for item in times), formula.times
        raise SSANOVAError(
            f"{names[1].name} is before {names[0].name} in {backwards.sum():,} rows, for example "
            f"{stop} and {start}. Correct these, and write Surv(start, stop, event)."
        )
    return FollowUp(stratum, *reversed(times))
