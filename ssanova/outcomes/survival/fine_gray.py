"""Fine and Gray's (1999) model of the subdistribution hazard.

A row with a competing event is placed as if it were followed to the end of its stratum. The sums
are Cox's, with a correction for its weight being less than 1 after that event.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.rows import Block, FollowUp, Rows
from ssanova.outcomes.survival.censoring import Censoring
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.risk_sets import RiskSets, Shift, Totals
from ssanova.outcomes.survival.timeline import Timeline, cumulative


def _lingering_risk(block: Block, beta: Array, censoring: Censoring, shift: Any) -> Array:
    (after, factors), size = censoring.of_rows(block.follow_up), len(censoring.own)
    own = after < size
    risk = (block.count * block.precision)[own] * np.exp(block.eta(beta)[own] - shift)
    return np.array([np.bincount(after[own], risk * item[own], size) for item in factors])


@dataclass(frozen=True, eq=False)
class WeightedSets(RiskSets):
    censoring: Censoring = field(kw_only=True)

    @cached_property
    def _later(self) -> Array:
        return np.array(self.censoring.later(self.steps.hazard))

    def exposure(self, rows: FollowUp, y: Array) -> Array:
        after, factors = self.censoring.of_rows(rows)
        return super().exposure(rows, y) + (factors * self._later[:, after]).sum(axis=0)

    def information(self, rows: Rows, pull: float) -> tuple[Array, Array, Array]:
        return self.sums(rows, True, pull)[:3]

    @cached_property
    def _passed(self) -> Array:
        """The hazard, times each factor, in the earlier slots of each slot's group."""
        firsts = np.append(self.timeline.group_starts[self.timeline.group], len(self.timeline))
        return self._later[:, firsts] - self._later

    def _lingering(self, block: Block) -> tuple[Totals, ...]:
        after, factors = self.censoring.of_rows(block.follow_up)
        risk = self.risk(block.follow_up, block.eta(self.beta)) * block.count * block.precision
        parts = (*factors, (factors * self._passed[:, after]).sum(axis=0))
        return tuple(self.totals(block, after, risk * item) for item in parts)

    def reweighting(self, rows: Rows) -> Array:
        *totals, passed = (item.dense()[:-1] for item in rows.sum(self._lingering))
        starts = self.timeline.group_starts
        hazards = np.add.reduceat(self.censoring.by_slot * self.steps.hazard, starts, axis=1)
        held = (cumulative(item, self.timeline.stratum[starts]) for item in totals)
        return sum((h[:, None] * item for h, item in zip(hazards, held, strict=True)), -passed)


@dataclass(frozen=True)
class FineGray(Cox):
    """Its rows also give it the `ends`, a timeline of all the causes, and their `censoring`."""

    ends: Timeline = field(default=None, compare=False)  # type: ignore[assignment]
    censoring: Censoring = field(default=None, compare=False)  # type: ignore[assignment]

    distribution, needs_sandwich = "fine_gray", True
    names = {"fine_gray": Cox.names["cox"]}

    def placed(self, rows: FollowUp) -> FollowUp:
        if self.ends is None:
            return rows
        among = self.ends.placed(FollowUp(rows.stratum, rows.stop, rows.start))
        endless = super().placed(replace(rows, stop=np.where(rows.competes, np.inf, rows.stop)))
        return replace(endless, stop=rows.stop, among=among)

    def with_censoring(self, rows: FollowUp, y: Array, weight: Array) -> Self:
        return replace(self, censoring=Censoring.of(self.ends, self.timeline, rows, y, weight))

    def reweighted(self, block: Block) -> Self:
        weight = block.count * block.precision
        return super().reweighted(block).with_censoring(block.follow_up, block.y, weight)

    def sets_at(self, rows: Rows, beta: Array, shift: Shift) -> RiskSets:
        censoring, timeline = self.censoring, self.timeline
        totals = rows.sum(partial(_lingering_risk, beta=beta, censoring=censoring, shift=shift))
        change = (cumulative(totals.T, timeline.stratum) * censoring.by_slot.T).sum(axis=1)
        sets = RiskSets.at(timeline, rows, beta, self.shape, shift, change)
        return WeightedSets(**vars(sets), censoring=censoring)
