"""The baseline hazard, with what its error needs: its own variance, and its slope in beta."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.rows import StreamedRows
from ssanova.inference.posterior import Posterior
from ssanova.likelihoods.risk_sets import Drift, padded
from ssanova.likelihoods.timeline import Timeline, cumulative


class Increments(NamedTuple):
    """By stratum and time: the last slot, and what each sum has gained since the time before."""

    slots: Array
    hazard: Array
    variance: Array
    drift: Array


class _Latest(float):
    def __add__(self, other: float) -> _Latest:
        return _Latest(max(self, other))


def _latest(table: Table) -> _Latest:
    return _Latest(table.follow_up.stop.max())


@dataclass(frozen=True, eq=False)
class Baseline:
    """Running totals by slot, at eta equal to `shift`. Follow-up ended at `end`.

    A term that varies with time is taken at the `middles` of the timeline's intervals.
    """

    timeline: Timeline
    shift: float
    hazard: Array
    variance: Array
    drift: Drift
    middles: Array
    end: float

    @classmethod
    def of(cls, source: Source, posterior: Posterior) -> Baseline:
        family: Any = posterior.family
        design, timeline = posterior.design, family.timeline
        rows = StreamedRows(source, design.block, design.block_rows)
        with np.errstate(all="ignore"):
            sets = family.risk_sets(rows, posterior.beta)
            drift = sets.drift(sets.sums(rows, True)[3], timeline.stratum)
        hazard, variance = (
            padded(cumulative(item, timeline.stratum))
            for item in (sets.steps.hazard, sets.steps.variance)
        )
        middles, end = getattr(source, "middles", np.zeros(1)), float(source.whole.sum(_latest))
        return cls(timeline, sets.shift, hazard, variance, drift, middles, end)

    def grid(self, times: Array) -> Array:
        """Add the cuts to some times, so that each step lies within one interval."""
        return np.union1d(times, self.timeline.cuts[self.timeline.cuts < times.max()])

    def increments(self, strata: Array, grid: Array) -> Increments:
        slots = self.timeline.slots(np.repeat(strata, len(grid)), np.tile(grid, len(strata)))
        totals = (self.hazard[slots], self.variance[slots], self.drift.at(slots))
        shape = (len(strata), len(grid))
        steps = (
            np.diff(item.reshape(shape + item.shape[1:]), axis=1, prepend=0) for item in totals
        )
        return Increments(slots.reshape(shape), *steps)

    def exposure(self, table: Table) -> Array:
        """Return the baseline hazard over each row's follow-up."""
        rows, timeline = table.follow_up, self.timeline
        before = 0 if rows.start is None else self.hazard[timeline.slots(rows.stratum, rows.start)]
        return self.hazard[timeline.slots(rows.stratum, rows.stop)] - before
