"""The event times of a partial likelihood, and where each row's follow-up lies among them.

A **slot** is an event time within a stratum. A row is at risk in the slots after its `entry`, up to
its `exit`; the number of slots stands for none. Sums over risk sets are then cumulative sums of
totals by slot, and those add over blocks of rows in any order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova.arrays import Array, run_starts
from ssanova.data.follow_up import ROUNDING
from ssanova.linalg.rows import FollowUp
from ssanova.seams import saved

# A coarse timeline cuts each stratum this often by its share of the events, and evenly in time, so
# that the mean of a risk set moves little within a group.
_GROUPS, _SPACED = 96, 32
_FEW_SEGMENTS = 300  # up to this many, a loop over segments is quicker than doubling over them all


@saved("timeline", "times keys events weight tolerance cuts coarse")
@dataclass(frozen=True, eq=False)
class Timeline:
    """Distinct event `times`, and the slots as sorted `keys` of a stratum and one of those.

    A slot has a number of `events`, of total `weight`. Follow-up may have been split after the
    times in `cuts`, and then no row spans one. If `coarse`, neighbouring slots form groups that
    share the mean of their risk sets, which only the information depends on.
    """

    times: Array
    keys: Array
    events: Array
    weight: Array
    tolerance: float
    cuts: Array
    coarse: bool = False

    @classmethod
    def of(cls, stratum: Array, stop: Array, count: Array, weight: Array) -> Timeline:
        """Learn it from the rows that end in an event."""
        distinct, rank = np.unique(stop, return_inverse=True)
        tolerance = ROUNDING * max(float(np.abs(distinct).mean()) if len(stop) else 0.0, 1.0)
        fresh = np.diff(distinct, prepend=-np.inf) > tolerance
        times, rank = distinct[fresh], (np.cumsum(fresh) - 1)[rank]
        keys, slot = np.unique(stratum * len(times) + rank, return_inverse=True)
        events = np.maximum(np.round(np.bincount(slot, count)), 1).astype(np.intp)
        return cls(times, keys, events, np.bincount(slot, weight), tolerance, np.zeros(0))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def stratum(self) -> Array:
        return self.keys // max(len(self.times), 1)

    @cached_property
    def time(self) -> Array:
        return self.times[self.keys - self.stratum * len(self.times)]

    def with_weight(self, weight: Array) -> Timeline:
        """Return it with other weights, and with all that has been worked out from the rest."""
        other = replace(self, weight=weight)
        vars(other).update({name: item for name, item in vars(self).items() if name != "weight"})
        return other

    def interval(self, time: Array) -> Array:
        """Return how many cuts lie before each time."""
        return np.searchsorted(self.cuts, time - self.tolerance)

    @cached_property
    def segment(self) -> Array:
        """Each slot's run of slots, beyond which no row's follow-up goes."""
        return _numbered(self.stratum, self.interval(self.time))

    @cached_property
    def group(self) -> Array:
        if not self.coarse or not len(self):
            return np.arange(len(self))
        total = cumulative(self.weight, self.stratum)
        share = total / (total + cumulative(self.weight, self.stratum, True) - self.weight)
        spaced = (self.time - self.times[0]) / (np.ptp(self.times) or 1)
        return _numbered(self.segment, np.ceil(_GROUPS * share), np.floor(_SPACED * spaced))

    @cached_property
    def group_starts(self) -> Array:
        return run_starts(self.group)

    @cached_property
    def group_ends(self) -> Array:
        """The last slot of each group."""
        return np.append(self.group_starts[1:], len(self))[: len(self.group_starts)] - 1

    @cached_property
    def ties(self) -> tuple[Array, Array]:
        """For each event, its slot and the share of that slot's events that came before it."""
        slot = np.repeat(np.arange(len(self)), self.events)
        before = np.arange(len(slot)) - (np.cumsum(self.events) - self.events)[slot]
        return slot, before / self.events[slot]

    def slots(self, stratum: Array, time: Array) -> Array:
        """Return the last slot of each stratum at or before each time."""
        if not len(self):
            return np.zeros(len(time), dtype=np.intp)
        rank = np.searchsorted(self.times, time + self.tolerance, "right") - 1
        slot = np.searchsorted(self.keys, stratum * len(self.times) + rank, "right") - 1
        return np.where((slot >= 0) & (self.stratum[slot] == stratum), slot, len(self))

    def spanning(self, rows: FollowUp) -> Array:
        """Count the rows that are at risk both in each slot and in the next."""
        rows = rows[rows.exit < len(self)]
        first = run_starts(self.segment)[self.segment[rows.exit]]
        if rows.entry is not None:
            first = np.where(rows.entry < len(self), rows.entry + 1, first)
        entering, leaving = (np.bincount(item, minlength=len(self)) for item in (first, rows.exit))
        return np.cumsum(entering - leaving)

    def placed(self, rows: FollowUp) -> FollowUp:
        last, none = self.slots(rows.stratum, rows.stop), len(self)
        if rows.start is None:
            return replace(rows, entry=None, exit=last)
        first, segment = self.slots(rows.stratum, rows.start), np.append(self.segment, -1)
        last = np.where(first == last, none, last)
        first = np.where((segment[first] == segment[last]), first, none)
        return replace(rows, entry=first if (first < none).any() else None, exit=last)


def _numbered(*labels: Array) -> Array:
    """Number the runs in which no label changes."""
    changes = np.any([np.diff(item, prepend=item[:1]) != 0 for item in labels], axis=0)
    return np.cumsum(changes)


def cumulative(values: Array, segment: Array, backwards: bool = False) -> Array:
    """Return running totals within each run of `segment`, to which no other run adds rounding."""
    if backwards:
        return cumulative(values[::-1], segment[::-1])[::-1]
    starts, result = run_starts(segment), values.copy()
    if len(starts) <= _FEW_SEGMENTS:
        for part in np.split(result, starts[1:]):
            np.cumsum(part, axis=0, out=part)
        return result
    reach = 1
    while len(rows := reach + np.flatnonzero(segment[reach:] == segment[:-reach])):
        result[rows] += result[rows - reach]
        reach *= 2
    return result
