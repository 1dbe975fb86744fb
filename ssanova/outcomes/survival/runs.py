"""The slots of a timeline along a grid of times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssanova.arrays import Array, run_starts
from ssanova.outcomes.survival.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Runs:
    """A run is the slots of one stratum within one of the grid's `steps`; its key numbers those.

    `members` marks each slot's (rows) run. A run ends at its `last` slot, and follows the one
    `before`, which is none at the start of a stratum.
    """

    steps: int
    keys: Array
    members: sparse.csr_array
    before: Array
    last: Array

    @classmethod
    def of(cls, timeline: Timeline, edges: Array) -> Runs:
        """A step runs from just after one edge up to the next."""
        steps, size, stratum = len(edges) - 1, len(timeline), timeline.stratum
        step = np.searchsorted(edges, timeline.time - timeline.tolerance) - 1
        slots = np.flatnonzero((step >= 0) & (step < steps))
        keys, run = np.unique(stratum[slots] * steps + step[slots], return_inverse=True)
        first = slots[run_starts(run)]
        before = np.where((first > 0) & (stratum[first - 1] == stratum[first]), first - 1, size)
        members = sparse.csr_array((np.ones(len(slots)), (slots, run)), (size, len(keys)))
        return cls(steps, keys, members, before, first + np.bincount(run) - 1)

    def __len__(self) -> int:
        return len(self.keys)

    def at(self, strata: Array) -> Array:
        """Return each row's (columns) run in each step; their number stands for none.

        Rows that are all in one stratum share one column.
        """
        strata, member = np.unique(strata, return_inverse=True)
        keys = strata * self.steps + np.arange(self.steps)[:, None]
        run = np.searchsorted(self.keys, keys)
        run[np.append(self.keys, -1)[run] != keys] = len(self)
        return run[:, member] if strata[1:].size else run
