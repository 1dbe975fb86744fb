"""Splitting follow-up at some event times, so that a term can vary with time.

Each piece takes the mean time of the events in its interval. With few distinct event times each has
an interval of its own, and the fit is exact. An interval also ends wherever a variable steps.
"""

from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova.arrays import Array, run_starts, union
from ssanova.control import Control
from ssanova.data.schema import Schema
from ssanova.data.source import MemorySource, Source, as_fitted
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, warn
from ssanova.linalg.rows import FollowUp
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.rows import family_of
from ssanova.outcomes.survival.time_steps import steps_between
from ssanova.outcomes.survival.timeline import Timeline

MOST_PIECES = 20_000_000  # of split follow-up: at some 100 bytes each, about what a laptop holds
_EVENLY = 0.3  # the share of the cuts that are even in time, so that a sparse tail gets some too


class SplitSource(MemorySource):
    """Pieces of follow-up. A piece's `row` is its position in the `whole` rows."""

    def __init__(self, whole: MemorySource, cuts: Array, middles: Array) -> None:
        family = family_of(whole)
        family = replace(family, timeline=replace(family.timeline, cuts=cuts))
        schema, table = replace(whole.schema, family=family), whole.overview
        rows, interval = _pieces(table.follow_up, family.timeline)
        table = at_time(schema, table[rows.row], middles[interval])
        table = replace(table, y=table.y * (rows.stop == table.follow_up.stop), follow_up=rows)
        totals = whole.info.totals._replace(rows=len(table), observations=float(table.count.sum()))
        super().__init__(schema, table, whole.index[rows.row], replace(whole.info, totals=totals))
        self._whole, self.middles = whole, middles

    @property
    def whole(self) -> Source:
        return self._whole

    @property
    def described(self) -> Table:
        """A term that varies with time is known only where there are events."""
        table = self._whole.overview
        return at_time(self.schema, table, table.follow_up.stop.clip(*self.middles[[0, -1]]))


def at_time(schema: Schema, table: Table, time: Array) -> Table:
    """Return rows whose terms are taken at other times."""
    clock = schema.formula.clock or ""
    columns: Any = ChainMap({clock: time}, table.columns)  # type: ignore[arg-type]
    fresh = schema.values(columns, schema.formula.using(clock), len(table))
    return replace(table, columns=columns, values={**table.values, **fresh})


def _spanned(rows: FollowUp, timeline: Timeline) -> tuple[Array, Array, Array]:
    """Return each row's start, and its first and last intervals."""
    start = np.full(len(rows.stop), -np.inf) if rows.start is None else rows.start
    last = timeline.interval(rows.stop)
    first = np.searchsorted(timeline.cuts, start + timeline.tolerance, "right")
    return start, np.minimum(first, last), last


def _pieces(rows: FollowUp, timeline: Timeline) -> tuple[FollowUp, Array]:
    start, first, last = _spanned(rows, timeline)
    counts = last - first + 1
    if counts.sum() > MOST_PIECES:
        raise SSANOVAError(
            f"A term that varies with time splits these rows into {counts.sum():,} pieces, and the "
            f"limit is {MOST_PIECES:,}. Round the times, or fit a sample."
        )
    row = np.repeat(np.arange(len(counts)), counts)
    interval = np.arange(len(row)) + (first - np.cumsum(counts) + counts)[row]
    edges = np.concatenate([[-np.inf], timeline.cuts, [np.inf]])
    stop = np.where(interval == last[row], rows.stop[row], edges[interval + 1])
    start = np.maximum(start[row], edges[interval])
    return timeline.placed(FollowUp(rows.stratum[row], stop, start, row=row)), interval


def _with_steps(source: MemorySource, timeline: Timeline, starts: Array) -> Array:
    """Also start an interval at each event time before which some variable has stepped."""
    times, rows = timeline.times, source.overview.follow_up
    steps = steps_between(source.schema, source.overview, times)
    exact = union(starts, *(1 + np.flatnonzero(own) for own in steps.values()))
    _, first, last = _spanned(rows, replace(timeline, cuts=times[exact[1:] - 1]))
    if len(exact) == len(starts) or (last - first + 1).sum() <= MOST_PIECES:
        return exact
    warn(
        f"{max(steps, key=lambda name: steps[name].sum())} steps at too many different times to "
        "split follow-up at them all, so its effect may be biased. Give each person a row before "
        "and a row after their step, and write Surv(start, stop, event)."
    )
    return starts


@as_fitted.register
def _split(family: Cox, source: Source, control: Control) -> Source:
    """Return the rows in intervals of time, if any term varies with it."""
    if source.schema.formula.clock is None:
        return source
    whole = source.whole.in_memory("A term that varies with time")
    timeline, intervals = family_of(whole).timeline, control.time_intervals
    times = timeline.times
    events = np.bincount(np.searchsorted(times, timeline.time), timeline.weight)
    starts = np.arange(len(times))
    if len(times) > intervals:
        by_events = (np.cumsum(events) - events / 2) / events.sum() * (1 - _EVENLY)
        evenly = (times - times[0]) / np.ptp(times) * _EVENLY
        starts = run_starts(np.floor(intervals * (by_events + evenly)))
        starts = _with_steps(whole, timeline, starts)
    middles = np.add.reduceat(events * times, starts) / np.add.reduceat(events, starts)
    # Rounding must not take a mean to the other side of a step.
    middles = middles.clip(times[starts], np.maximum.reduceat(times, starts))
    pieces = SplitSource(whole, times[starts[1:] - 1], middles)
    pieces.schema = replace(pieces.schema, formula=source.schema.formula)
    return pieces
