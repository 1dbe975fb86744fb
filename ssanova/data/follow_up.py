"""The type of the times in Surv(), and the rows that have no time between them."""

import numpy as np

from ssanova.data.columns import ColumnType
from ssanova.data.variables import Columns, Types, as_numbers, evaluate
from ssanova.errors import SSANOVAError
from ssanova.formula.formula import Formula
from ssanova.formula.functions import Calls

ROUNDING = float(np.sqrt(np.finfo(float).eps))  # times this close are tied, as in R's survival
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
