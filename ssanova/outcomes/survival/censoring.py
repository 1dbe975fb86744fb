"""The weights with which rows stay in Fine and Gray's risk sets after a competing event.

A row that ended at u has the weight ``b(t) / b(u)`` at a later time t. Here b is the number at risk
over the Kaplan-Meier chance of no event of any cause, within the stratum. That is proportional to
the chance of being under observation: of having entered, and not been censored (Geskus 2011).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ssanova.arrays import Array
from ssanova.linalg.rows import FollowUp
from ssanova.outcomes.survival.operators import picking, running, stacked, times
from ssanova.outcomes.survival.risk_sets import padded
from ssanova.outcomes.survival.timeline import Timeline, cumulative
from ssanova.seams import saved

_ROUNDING = 1e-12  # of the weight at risk: with less left than this, everybody has had an event


@saved("censoring", "stratum at_risk ended own")
@dataclass(frozen=True, eq=False)
class Censoring:
    """By **end**, which is a slot for events of any cause: the weight `at_risk`, and that `ended`.

    `own` has the end of each of the event's own slots. A row is placed `among` the ends.
    """

    stratum: Array
    at_risk: Array
    ended: Array
    own: Array

    @classmethod
    def of(
        cls, ends: Timeline, events: Timeline, rows: FollowUp, y: Array, weight: Array
    ) -> Censoring:
        among, size = rows.among, len(ends) + 1
        leaving = np.bincount(among.exit, weight, size)
        if among.entry is not None:
            leaving -= np.bincount(among.entry, weight, size)
        at_risk = cumulative(leaving[:-1], ends.stratum, backwards=True)
        ended = np.bincount(among.exit, weight * (y + rows.competes), size)[:-1]
        own = ends.slots(events.stratum, events.time)
        return cls(ends.stratum, np.maximum(at_risk, ended), ended, own)

    @cached_property
    def emptied(self) -> Array:
        return self.at_risk - self.ended <= _ROUNDING * self.at_risk

    @cached_property
    def observed(self) -> Array:
        """b at each end."""
        steps = np.log1p(-self.ended / self.at_risk * ~self.emptied)
        return self.at_risk * np.exp(steps - cumulative(steps, self.stratum))

    @cached_property
    def after(self) -> Array:
        """The first of the event's slots after each end; their number stands for none."""
        slot = np.searchsorted(self.own, np.arange(len(self.stratum)), "right")
        is_same = np.append(self.stratum[self.own], -1)[slot] == self.stratum
        return np.where(is_same, slot, len(self.own))

    def of_rows(self, rows: FollowUp) -> tuple[Array, Array]:
        """Return the slot from which each row's weight is not 1, and two factors of the difference.

        The difference in a slot is their product with `by_slot`, ``b(t) / b(u) - 1``.
        """
        end = np.where(rows.competes, rows.among.exit, len(self.stratum))
        factors = np.array([padded(1 / self.observed)[end], -1.0 * rows.competes])
        return np.append(self.after, len(self.own))[end], factors

    @cached_property
    def by_slot(self) -> Array:
        return np.array([self.observed[self.own], np.ones(len(self.own))])

    def later(self, values: Array) -> list[Array]:
        """Return the totals of some values from each slot on, times each of `by_slot`."""
        stratum = self.stratum[self.own]
        return [padded(cumulative((values.T * f).T, stratum, True)) for f in self.by_slot]

    def earlier(self, values: Array) -> Array:
        """Return the total of some values by end, before each of the event's slots."""
        return (cumulative(values, self.stratum) - values)[self.own]

    @cached_property
    def slopes(self) -> LinearOperator:
        """Takes weights on log b at each end, to the columns of `entries`."""
        later = running(self.stratum, True) - times(np.ones(len(self.stratum)))
        left = np.where(self.emptied, np.inf, self.at_risk - self.ended)
        at_event = times(1 / left) @ later
        within = times(1 / self.at_risk) - times(self.ended / self.at_risk) @ at_event
        return stacked([running(self.stratum) @ within, at_event])

    def entries(self, rows: FollowUp, y: Array) -> sparse.csr_array:
        """Return the matrix that takes `slopes` to the slope in each row's weight."""
        among, size = rows.among, len(self.stratum)
        entry = np.full(len(y), size) if among.entry is None else among.entry
        ends = np.array([among.exit, entry, among.exit])
        values = np.array([y**0, -(y**0), y + rows.competes]) * (ends < size)
        columns, used = ends + np.array([[0], [0], [size]]), values != 0
        return sparse.csr_array(
            (values[used], (np.nonzero(used)[1], columns[used])), (len(y), 2 * size)
        )


@saved("lingering", "censoring risk")
@dataclass(frozen=True, eq=False)
class Lingering:
    """What the weights add to the rows' influence on a baseline hazard.

    `risk` is that of the rows that compete at each end, over b there.
    """

    censoring: Censoring
    risk: Array

    def basis(self, noise: Array) -> LinearOperator:
        """Takes weights on the steps of the hazard, to the columns of `entries`."""
        censoring = self.censoring
        own, backwards = censoring.own, running(censoring.stratum[censoring.own], True)
        later = [backwards @ times(noise * factor) for factor in censoring.by_slot]
        held = noise * censoring.by_slot[0] * censoring.earlier(self.risk)
        on_log = times(self.risk) @ picking(censoring.after, len(own)) @ later[0]
        on_log = on_log - picking(own, len(self.risk)).T @ times(held)
        return stacked([*later, censoring.slopes @ on_log])

    def entries(self, rows: FollowUp, y: Array, risk: Array) -> sparse.csr_array:
        (after, factors), size = self.censoring.of_rows(rows), len(self.censoring.own)
        used = np.flatnonzero(after < size)
        parts = [
            sparse.csr_array((-(risk * item)[used], (used, after[used])), (len(y), size))
            for item in factors
        ]
        return sparse.csr_array(sparse.hstack([*parts, self.censoring.entries(rows, y)]))
