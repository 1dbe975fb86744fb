"""Sums over the risk sets at one value of beta.

With r = w exp(eta), the k-th of a slot's d tied events sees the total ``S - f D``, where S is over
the risk set, D over the events, and f is k/d by Efron's rule or 0 by Breslow's. Its mean of X is
``centre + f q tilt``, with q one over that total.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.linalg.rows import Block, FollowUp, Rows
from ssanova.outcomes.survival.timeline import Timeline, cumulative
from ssanova.parallel import add_up
from ssanova.seams import saved

_WHOLE = 1e-13  # a set whose expected events match its own to this rounding lies in one block
_DECIDED = 80  # in eta: a row this far above the rest of its set is all of it
_RESOLVED = 1e12  # a sum keeps four digits when this many times as much has been taken from it
Shift = Array | float  # what eta is measured from: in each slot, or in all


def padded(values: Array) -> Array:
    """Append the zero that belongs to no slot."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])


class Totals:
    """Some rows of a matrix that is otherwise zero. A sum of several is the whole matrix."""

    def __init__(self, size: int, index: Array | slice, values: Array, whole: bool = False) -> None:
        self.size, self.index, self.values, self.whole = size, index, values, whole

    def __add__(self, other: Totals) -> Totals:
        total = self.dense()
        total[other.index] += other.values
        return Totals(self.size, slice(None), total, True)

    def dense(self) -> Array:
        if self.whole:
            return self.values
        result = np.zeros((self.size, *self.values.shape[1:]))
        result[self.index] = self.values
        return result


class Steps(NamedTuple):
    """By slot, the sums over its events, each of their mean weight, of 1, q, fq, qq, fqq, ffqq."""

    weight: Array
    hazard: Array
    tied: Array
    variance: Array
    cross: Array
    tied_squares: Array


class Means(NamedTuple):
    """By group of slots, the `centre` and `tilt` of X; and `roots` of the sum of squared means."""

    centre: Array
    tilt: Array
    roots: Array


def _own(shift: Shift, rows: FollowUp) -> Shift:
    return shift.take(rows.exit) if isinstance(shift, np.ndarray) else shift


def _fleeting(rows: FollowUp, y: Array, events: Array) -> Array:
    """Mark the late entrants who are at risk only at their own, untied event.

    Nothing bounds their eta, so their risk could swamp a running total. It is kept out of those.
    """
    return (rows.entry + 1 == rows.exit) & (y * events.take(rows.exit, mode="clip") == 1)


def _risk_totals(block: Block, beta: Array, timeline: Timeline, shift: Shift) -> tuple[Any, ...]:
    rows, linear, size = block.follow_up, block.x.predict(beta), len(timeline)
    eta, weight = linear + block.offset - _own(shift, rows), block.count * block.precision
    placed, fleeting = rows.exit < size, np.zeros((2, 1))
    if rows.entry is not None:
        own = _fleeting(rows, block.y, timeline.events) & placed
        # Rows with fractions of a repeat can share one event, and only one may stand for it.
        own &= 2 * weight > timeline.weight.take(rows.exit, mode="clip")
        fleeting = np.array([np.bincount(rows.exit[own], v[own], size) for v in (weight, eta)])
        placed, weight = placed & ~own, weight * ~own
    risk, event = weight * np.exp(eta * placed), block.y * placed
    leaving = np.bincount(rows.exit, risk, size + 1)
    entering = np.zeros(1) if rows.entry is None else np.bincount(rows.entry, risk, size + 1)[:size]
    dying = np.bincount(rows.exit, risk * event, size + 1)
    moments = np.array([(weight * event) @ eta, block.count @ linear, block.count.sum()])
    return leaving[:size], entering, dying[:size], fleeting, moments


@dataclass(frozen=True, eq=False)
class RiskSets:
    """S and D by slot, with the `steps` of the hazard, at eta less `shift`.

    Sets of one slot may each have their own shift. `level` is the mean of X beta over `count` rows.
    Above a slot's `ceiling`, eta changes nothing but could overflow.
    """

    timeline: Timeline
    beta: Array
    shift: Shift
    at_risk: Array
    dying: Array
    steps: Steps
    loss: float
    level: float
    count: float
    ceiling: Array | None
    emphasis: Array | None = None

    @classmethod
    def at(
        cls,
        timeline: Timeline,
        rows: Rows,
        beta: Array,
        efron: float,
        shift: Shift,
        change: Shift = 0.0,
    ) -> RiskSets:
        """`change` is added to S, for rows whose weight changes during their follow-up."""
        size, (slot, share) = len(timeline), timeline.ties
        leaving, entering, dying, (weight, eta), (gained, level, count) = rows.sum(
            partial(_risk_totals, beta=beta, timeline=timeline, shift=shift)
        )
        at_risk = np.maximum(
            cumulative(leaving - entering, timeline.segment, backwards=True) + change, dying
        )
        ceiling = None
        if weight.any():
            ceiling = np.append(np.log1p(at_risk) + _DECIDED, 0)
            eta = np.minimum(eta, ceiling[:-1])
            own, gained = weight * np.exp(eta), gained + weight @ eta
            at_risk, dying = at_risk + own, dying + own
        if entering.any():  # a late entrant's risk can be too great to take back from the sum
            at_risk[
                cumulative(entering, timeline.segment, backwards=True) > _RESOLVED * at_risk
            ] = np.nan
        if efron and len(slot) > size:
            q = 1 / (at_risk[slot] - share * dying[slot])
            each = (timeline.weight / timeline.events)[slot]
            terms = (q, share * q, q * q, share * q * q, (share * q) ** 2)
            steps = Steps(timeline.weight, *(np.bincount(slot, each * term) for term in terms))
            loss = -each @ np.log(q)
        else:
            hazard, none = timeline.weight / at_risk, np.zeros(size)
            steps = Steps(timeline.weight, hazard, none, hazard / at_risk, none, none)
            loss = timeline.weight @ np.log(at_risk)
        loss = loss - gained if np.isfinite(steps.variance.sum()) else np.inf
        return cls(
            timeline, beta, shift, at_risk, dying, steps, loss, level / count, count, ceiling
        )

    def emphasised(self, emphasis: Array) -> RiskSets:
        """Return the sets with each slot's part in the score and the information multiplied."""
        steps = Steps(*(item * emphasis for item in self.steps))
        return replace(self, steps=steps, emphasis=padded(emphasis))

    @cached_property
    def accrued(self) -> Array:
        """The cumulative hazard within each segment."""
        return padded(cumulative(self.steps.hazard, self.timeline.segment))

    @cached_property
    def _tied(self) -> Array:
        return padded(self.steps.tied)

    @cached_property
    def to_come(self) -> Array:
        """The hazard in the later slots of each slot's group."""
        timeline = self.timeline
        return padded(self.accrued[timeline.group_ends[timeline.group]] - self.accrued[:-1])

    @cached_property
    def group_of(self) -> Array:
        return np.append(self.timeline.group, len(self.timeline.group_starts))

    def risk(self, rows: FollowUp, eta: Array) -> Array:
        """Return each row's risk; none for a row in no set, whose eta nothing has held in range."""
        eta = np.where(rows.exit < len(self.timeline), eta - _own(self.shift, rows), -np.inf)
        return np.exp(eta if self.ceiling is None else np.minimum(eta, self.ceiling[rows.exit]))

    def exposure(self, rows: FollowUp, y: Array) -> Array:
        """Return the baseline hazard that each row has been through."""
        result = self.accrued.take(rows.exit) - y * self._tied.take(rows.exit)
        if rows.entry is None:
            return result
        own = padded(self.steps.hazard).take(rows.exit)
        fleeting = _fleeting(rows, y, self.timeline.events)
        return np.where(fleeting, own, result - self.accrued.take(rows.entry))

    def expected(self, rows: FollowUp, y: Array, risk: Array) -> Array:
        """Return each row's expected number of events."""
        exposure = self.exposure(rows, y)
        return np.where(exposure > 0, risk * exposure, 0.0)

    def _observed(self, rows: FollowUp, y: Array) -> Array:
        return y if self.emphasis is None else y * self.emphasis.take(rows.exit)

    def weighted_expected(self, block: Block) -> Array:
        risk = self.risk(block.follow_up, block.eta(self.beta))
        return block.count * block.precision * self.expected(block.follow_up, block.y, risk)

    def _block_sums(self, block: Block, gram: bool, pull: float) -> tuple[Any, ...]:
        rows, y, x, weight = block.follow_up, block.y, block.x, block.count * block.precision
        risk = self.risk(rows, block.eta(self.beta))
        expected = self.expected(rows, y, risk)
        score = x.project(weight * (self._observed(rows, y) - expected) - pull * block.count)
        if not gram:
            return score, None, None, None, None
        first = x.gram(weight * expected * (rows.exit < len(self.timeline)))
        return score, first, x.project(block.count), *self._moments(block, risk)

    def _moments(self, block: Block, risk: Array | None = None) -> tuple[Totals, Totals]:
        """Return the totals of X that leave each group of slots, and what they lack within it."""
        rows, y, weight = block.follow_up, block.y, block.count * block.precision
        risk = weight * (self.risk(rows, block.eta(self.beta)) if risk is None else risk)
        early = self.to_come.take(rows.exit) + y * self._tied.take(rows.exit)
        sides = [(rows.exit, risk, -risk * early)]
        if rows.entry is not None:
            own = _fleeting(rows, y, self.timeline.events)
            expected, risk = self.expected(rows, y, risk), np.where(own, 0.0, risk)
            sides = [
                (rows.exit, risk, np.where(own, expected, -risk * early)),
                (rows.entry, -risk, risk * self.to_come.take(rows.entry)),
            ]
        whole, part = (
            add_up(self.totals(block, side[0], side[j]) for side in sides) for j in (1, 2)
        )
        return whole, part

    def means(self, rows: Rows) -> Means:
        whole, part = rows.sum(self._moments)
        return self._means(whole.dense()[:-1], part.dense()[:-1], self.reweighting(rows))

    def totals(self, block: Block, slots: Array, values: Array) -> Totals:
        size, groups = len(self.timeline.group_starts) + 1, self.group_of.take(slots)
        if not values.any():
            return Totals(size, slice(0), np.zeros((0, len(self.beta))))
        present = np.bincount(groups, minlength=size) > 0
        member = (np.cumsum(present) - 1).take(groups)
        return Totals(size, np.flatnonzero(present), block.x.group_totals(values, member))

    def _lone_sums(self, block: Block, pull: float) -> tuple[Any, ...]:
        """Sum over sets of one slot each, finishing those that lie wholly in the block."""
        rows, x, size = block.follow_up, block.x, len(self.timeline)
        weight = block.count * block.precision
        risk = self.risk(rows, block.eta(self.beta))
        expected, placed = weight * self.expected(rows, block.y, risk), rows.exit < size
        present, member = np.unique(rows.exit, return_inverse=True)
        events = padded(self.steps.weight)[present]
        whole = np.abs(np.bincount(member, expected) - events) <= _WHOLE * events
        totals = x.group_totals(expected * placed / np.sqrt(events + TINY)[member], member)
        parted = Totals(size + 1, present[~whole], totals[~whole])
        totals[~whole] = 0
        score = x.project(weight * block.y - expected - pull * block.count)
        seen = np.bincount(present[~whole], minlength=size + 1)
        first = x.gram(expected * placed)
        return score, first, x.project(block.count), totals.T @ totals, parted, seen

    def information(self, rows: Rows, pull: float) -> tuple[Array, Array, Array]:
        """Return what `sums` does but for the means, which many small sets need never hold."""
        timeline = self.timeline
        if not len(timeline) or timeline.segment[-1] + 1 < len(timeline) or self.steps.tied.any():
            return self.sums(rows, True, pull)[:3]
        score, first, total, squares, parted, seen = rows.sum(partial(self._lone_sums, pull=pull))
        rest = parted.dense()[:-1][seen[:-1] > 0]
        return score, first - squares - rest.T @ rest, total / self.count

    def sums(self, rows: Rows, gram: bool, pull: float = 0.0) -> tuple[Array, Any, Any, Any]:
        """Return the score, less `pull` on each row; the information, the mean row and `Means`."""
        score, first, total, whole, part = rows.sum(partial(self._block_sums, gram=gram, pull=pull))
        if not gram:
            return score, None, None, None
        means = self._means(whole.dense()[:-1], part.dense()[:-1], self.reweighting(rows))
        return score, first - means.roots.T @ means.roots, total / self.count, means

    def reweighting(self, rows: Rows) -> Array | None:
        """Return what any `change` adds to each group's total of the events' means of X."""
        return None

    def _means(self, leaving: Array, lacking: Array, change: Array | None) -> Means:
        timeline, steps = self.timeline, self.steps
        starts, lone = timeline.group_starts, timeline.group_starts == timeline.group_ends
        if not len(starts):
            return Means(leaving, leaving, leaving)
        weight, hazard = (np.add.reduceat(item, starts) for item in steps[:2])
        centre = cumulative(leaving, timeline.segment[starts], backwards=True)
        centre *= (hazard / (weight + TINY))[:, None]
        if change is not None:
            centre += change / (weight + TINY)[:, None]
        lacking /= (weight + TINY)[:, None]
        centre += lacking
        roots, tilt = centre * np.sqrt(weight)[:, None], np.broadcast_to(0.0, centre.shape)
        if len(tied := np.flatnonzero(lone & (steps.tied[starts] > 0))):
            own, tilt = starts[tied], np.zeros_like(centre)
            lean = (steps.tied[own] / weight[tied])[:, None]
            plain = (centre[tied] - lacking[tied]) * (weight / (hazard + TINY))[tied, None]
            plain /= self.at_risk[own, None]
            tilt[tied], centre[tied] = (centre[tied] - plain) / lean, plain
            within = steps.tied_squares[own] - steps.tied[own] * lean[:, 0]
            roots = np.vstack([roots, tilt[tied] * np.sqrt(within.clip(0))[:, None]])
        return Means(centre, tilt, roots)

    def residual_rows(
        self, block: Block, x: Array, means: Means, drift: Drift
    ) -> tuple[Array, Array]:
        """Return each row's score residual, and its X less the mean of its last risk set."""
        rows, y, steps = block.follow_up, block.y, self.steps
        risk, group = self.risk(rows, block.eta(self.beta)), self.group_of.take(rows.exit)
        group, placed = np.minimum(group, len(means.centre) - 1), rows.exit < len(self.timeline)
        centre, tilt = means.centre[group], means.tilt[group]
        by_slot = (steps.tied, steps.tied / steps.weight, steps.tied_squares)
        tied, lean, squares = (padded(item).take(rows.exit)[:, None] for item in by_slot)
        met = drift.at(rows.exit) - y[:, None] * (tied * centre + squares * tilt)
        exposure = self.exposure(rows, y)[:, None]
        if rows.entry is not None:
            own = _fleeting(rows, y, self.timeline.events)[:, None]
            met = np.where(own, exposure * centre, met - drift.at(rows.entry))
        centred = x - centre - lean * tilt
        residual = self._observed(rows, y)[:, None] * centred - risk[:, None] * (x * exposure - met)
        return np.where(placed[:, None], residual, 0.0), centred * placed[:, None]

    def drift(self, means: Means, runs: Array) -> Drift:
        """Return the running total, within some `runs` of slots, of the hazard times the mean."""
        if not len(starts := self.timeline.group_starts):
            return Drift(self.group_of, self.to_come, padded(means.centre), padded(means.centre))
        hazard = np.add.reduceat(self.steps.hazard, starts)[:, None]
        total = cumulative(
            hazard * means.centre + self.steps.cross[starts, None] * means.tilt, runs[starts]
        )
        centre = means.centre if self.timeline.coarse else means.centre[:0]
        return Drift(self.group_of, self.to_come, padded(total), padded(centre))


@saved("drift", "group_of to_come total centre")
@dataclass(frozen=True, eq=False)
class Drift:
    """Minus the slope in beta of a cumulative hazard: its `total` at the end of each group."""

    group_of: Array
    to_come: Array
    total: Array
    centre: Array

    def at(self, slots: Array) -> Array:
        group = self.group_of[slots]
        if len(self.centre) == 1:
            return self.total[group]
        return self.total[group] - self.to_come[slots, None] * self.centre[group]
