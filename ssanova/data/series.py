"""Rows as series in time: their order, and the steps between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType, codes_of, is_missing, shown
from ssanova.data.variables import Columns, Types, evaluate
from ssanova.errors import SSANOVAError, quoted
from ssanova.formula.expression import Expression
from ssanova.formula.functions import Calls
from ssanova.seams import saved

_SECONDS = 86_400  # in a day
_SHORTEST_MONTH = 28  # days
_ROUNDING = 1e-6  # of a step, within which a gap is a whole number of them


def _clock(days: Array, kind: ColumnType) -> pd.DatetimeIndex:
    """Return local times, in which a day is a day even when the clocks change."""
    return pd.DatetimeIndex(shown(days, kind)).tz_localize(None)


def _seconds(clock: pd.DatetimeIndex) -> Array:
    return np.round((clock - pd.Timestamp(0)).total_seconds().to_numpy())


def usual_step(time: Array, kind: ColumnType) -> float:
    """Return the step of some times: 1 for numbers, and otherwise days, or minus the months.

    Dates are daily unless they are all whole weeks or months apart, or closer than a day.
    """
    if not kind.is_time or len(time := np.unique(time)) < 2:
        return 1.0
    seconds = np.round(time * _SECONDS)
    if kind.kind == "date":
        clock = _clock(time, kind)
        is_aligned = clock.day.nunique() == 1 or clock.is_month_end.all()
        if is_aligned and np.diff(time).min() >= _SHORTEST_MONTH - 1:
            return -float(np.gcd.reduce(np.diff(12 * clock.year + clock.month)))
        seconds = _seconds(clock) if clock.normalize().is_unique else seconds
    days = float(np.gcd.reduce(np.diff(seconds).astype(np.int64))) / _SECONDS
    return 7.0 if days % 7 == 0 else 1.0 if days % 1 == 0 or days < 1 / _SECONDS else days


def _step_text(step: float, kind: ColumnType) -> str:
    if not kind.is_time:
        return "1"
    units = {
        "month": -step,
        "week": step / 7,
        "day": step,
        "hour": 24 * step,
        "minute": 1440 * step,
    }
    whole = (
        (name, round(n)) for name, n in units.items() if n > 0.5 and abs(n - round(n)) < _ROUNDING
    )
    name, count = next(whole, ("second", round(step * _SECONDS)))
    return f"{count} {name}{'s' * (count > 1)}"


def _in_steps(time: Array, kind: ColumnType, step: float) -> Array:
    if kind.kind != "date" or 0 < step < 1:
        return time / step
    clock = _clock(time, kind)
    return (
        _seconds(clock) / _SECONDS / step
        if step > 0
        else np.array(12 * clock.year + clock.month) / -step
    )


@saved("timing", "time series")
@dataclass(frozen=True)
class Timing:
    """The `time` of each row, and the `series` that it is in, if there are several."""

    time: Expression
    series: Expression | None = None

    @property
    def name(self) -> str:
        return "|".join(item.name for item in self.keys)

    @property
    def keys(self) -> tuple[Expression, ...]:
        return (self.time,) if self.series is None else (self.time, self.series)

    def kind(self, types: Types) -> ColumnType:
        return types[self.time.columns[0]] if self.time.is_column else ColumnType("number")

    @property
    def step_key(self) -> str:
        return f"the step of {self.time.name}"

    def step_text(self, learnt: Mapping[str, float], types: Types) -> str:
        return _step_text(learnt[self.step_key], self.kind(types))

    def ordered(self, columns: Columns, types: Types, calls: Calls) -> tuple[Array, Array]:
        """Return the rows that have a time, in order; and the steps to each from the one before.

        A series starts after endless steps. The step is learnt when first needed.
        """
        time, kind = evaluate(self.time, columns, types, calls), self.kind(types)
        if isinstance(time, pd.Categorical):
            raise SSANOVAError(
                f"The time {self.time.name} holds labels, {quoted(time.categories, 3)}. Convert it "
                "to numbers, or to dates with pandas.to_datetime."
            )
        series = 0 * time if self.series is None else evaluate(self.series, columns, types, calls)
        rows = np.flatnonzero(np.isfinite(time) & ~is_missing(series))
        rows = rows[np.lexsort((time[rows], codes_of(series)[rows]))]
        if self.step_key not in calls.learnt:
            calls.learnt[self.step_key] = usual_step(time[rows], kind)
        gaps = np.diff(_in_steps(time[rows], kind, calls.learnt[self.step_key]), prepend=np.nan)
        gaps[np.diff(codes_of(series)[rows], prepend=np.nan) != 0] = np.inf
        is_whole = np.isclose(gaps, np.round(gaps), 0, _ROUNDING) & (gaps > 0.5)
        if (repeated := rows[gaps == 0]).size:
            where = f" within {self.series.name} = {series[repeated[0]]}" if self.series else ""
            first = str(shown(time[repeated], kind)[0]).removesuffix(".0")
            raise SSANOVAError(
                f"{self.time.name} = {first} is repeated{where}, as are "
                f"the times of {len(repeated) - 1:,} more rows. Give one row for each time, or "
                f"name what tells the series apart, as in {self.time.name}|city."
            )
        return rows, np.where(is_whole, np.round(gaps), gaps)
