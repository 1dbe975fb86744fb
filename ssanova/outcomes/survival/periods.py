"""When each stratum had anybody at risk."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.seams import saved


@saved("periods", "stratum start stop")
@dataclass(frozen=True, eq=False)
class Periods:
    """Disjoint periods of follow-up, in the order of their strata and times. They add as sets."""

    stratum: Array
    start: Array
    stop: Array

    @classmethod
    def of(cls, table: Table) -> Periods:
        rows = table.follow_up
        start = np.zeros(len(table)) if rows.start is None else rows.start
        return cls.merged(rows.stratum, start, rows.stop)

    @classmethod
    def merged(cls, stratum: Array, start: Array, stop: Array) -> Periods:
        # A period begins wherever all the rows that started earlier have stopped.
        start, stop = (times[np.lexsort((times, stratum))] for times in (start, stop))
        stratum = np.sort(stratum)
        parted = (stratum[1:] != stratum[:-1]) | (start[1:] > stop[:-1])
        first, last = np.append(True, parted), np.append(parted, True)
        return cls(stratum[first], start[first], stop[last])

    def __add__(self, other: Periods) -> Periods:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Periods.merged(*map(np.concatenate, pairs))

    def extent(self, strata: Array, since: float, until: float) -> tuple[Array, Array, Array]:
        """Return some sorted strata's first entry, last exit, and time at risk in a window."""
        own = np.isin(self.stratum, strata)
        member = np.searchsorted(strata, self.stratum[own])
        start = self.start[own]
        stop = self.stop[own]
        first, last = np.full(len(strata), np.inf), np.full(len(strata), -np.inf)
        np.minimum.at(first, member, start)
        np.maximum.at(last, member, stop)
        lengths = np.maximum(np.minimum(stop, until) - np.maximum(start, since), 0)
        return first, last, np.bincount(member, lengths, len(strata))
