"""Dates and durations, which are computed with as numbers of days."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array


@dataclass(frozen=True, eq=False)
class Times:
    """Days: since 1970 in UTC for a "date", or the length of a "duration".

    `zone` is a date's time zone: empty if it has none, and None if that is not known.
    """

    days: Any
    kind: str
    zone: str | None = None

    def shown(self, unit: Any = "ms") -> Any:
        """Return a vector of days as the dates or durations that they stand for."""
        ticks = np.timedelta64(1, "D") / np.timedelta64(1, unit)
        spans = np.round(np.asarray(self.days) * ticks).astype(f"timedelta64[{unit}]")
        if self.kind != "date":
            return spans
        dates = spans + np.datetime64("1970-01-01")
        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(self.zone) if self.zone else dates


def kind_of(value: object) -> str | None:
    """Return "date" or "duration" for one such value."""
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return "date"
    return "duration" if isinstance(value, datetime.timedelta | np.timedelta64) else None


def _zone_name(moment: pd.Timestamp) -> str:
    zone = moment.tzinfo
    if zone is None:
        return ""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if "zoneinfo/" in (path := getattr(zone, "_filename", "")):  # dateutil
        return path.rpartition("zoneinfo/")[2]
    offset = moment.strftime("%z")
    return "UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"


def _in_days(values: Array) -> Array:
    unit: Any = np.datetime_data(values.dtype)[0]
    ticks = np.timedelta64(1, "D") / np.timedelta64(1, unit)
    return np.where(np.isnat(values), np.nan, values.view(np.int64) / ticks)


def read_times(series: pd.Series, kind: str, zone: str | None = None) -> Times:
    """Count dates or durations in days. A date with no time zone is taken to be in `zone`."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind not in "Mm" or isinstance(series.dtype, pd.ArrowDtype):
        return _from_objects(series.astype(object), kind, zone)
    if kind == "duration":
        return Times(_in_days(series.to_numpy()), kind)
    found = "" if series.dt.tz is None else _zone_name(pd.Timestamp(0, tz=series.dt.tz))
    if zone and not found:
        series = series.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if series.dt.tz is not None:
        series = series.dt.tz_convert(None)
    return Times(_in_days(series.to_numpy()), kind, found)


def _from_objects(series: pd.Series, kind: str, zone: str | None) -> Times:
    """Convert each distinct value by itself: zones may be mixed, and years far beyond pandas'."""
    codes, values = pd.factorize(series)
    days, zones = np.full(len(values) + 1, np.nan), set()
    for position, value in enumerate(values):
        if kind == "duration":
            days[position] = pd.Timedelta(value) / pd.Timedelta(days=1)
            continue
        moment = value.to_timestamp() if isinstance(value, pd.Period) else pd.Timestamp(value)
        zones.add(_zone_name(moment))
        if zone and moment.tzinfo is None:
            moment = moment.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        days[position] = _in_days(np.array([moment.to_datetime64()]))[0]
    if kind == "duration":
        return Times(days[codes], kind)
    return Times(days[codes], kind, "UTC" if len(zones) > 1 else next(iter(zones), ""))
