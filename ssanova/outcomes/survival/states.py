"""Survival, cumulative incidence and time survived, from the hazards of one or more causes.

In a step of time a row meets the hazard ``A_k`` of each cause, and a, their sum. It survives with
chance ``(1 - a/m)^m``, and cause k takes the share ``A_k / a`` of the rest, so the states sum to 1.
With several causes m is the number of event times in the step, which makes this the product limit
when that is 1. With one cause m is infinite, which gives Breslow's ``exp(-a)``.

The slope of any value V(t) in ``A_k`` at an earlier step is ``direct_k - onward V(t)``. So the
gradients at all times are products of matrices.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ssanova.arrays import TINY, Array, Index, union
from ssanova.data.table import Table
from ssanova.inference.core.covariance import square_root
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import ENTRIES
from ssanova.inference.estimands.population.measures import (
    NODES,
    Errors,
    Influences,
    RowValues,
    group_shifts,
)
from ssanova.linalg.matrix import Matrix
from ssanova.outcomes.survival.baseline import baseline_of
from ssanova.outcomes.survival.hazards import Hazard, HazardErrors
from ssanova.outcomes.survival.risk_sets import padded
from ssanova.outcomes.survival.runs import Runs
from ssanova.outcomes.survival.timeline import Timeline
from ssanova.variances.spread import Spread

# Event times are merged into as many steps as keep steps times rows within a budget, and within
# these limits. At the lower one, merging moves a risk by about a fiftieth of its error.
_BUDGET, _STEPS = 2 * ENTRIES, (40, 2048)
_NEARLY_ALL = 1 - 1e-8  # the most that one event time takes; a row's hazards there can exceed 1
_ENDLESS = 1e15  # for m, at which the product is the exponential to rounding
_JOINT_NODES = 200  # over the frailties of all the causes together
_BLOCK = ENTRIES // 5  # steps times rows in a block, which has a dozen such arrays at once
_MANY_ROWS = 500  # with fewer, a Python loop over the steps costs more than it saves
_FEW_TIMES = 4  # for which a piecewise X, which takes one at a time, is quicker than the whole


class _Exposure(NamedTuple):
    """By step (rows) and row, a cause's run, baseline `hazard` and relative `risk`.

    Any of those may have one row or column for all. X has a matrix for each interval's steps.
    """

    run: Array
    hazard: Array
    risk: Array
    matrices: list[tuple[Array, Matrix]]


def _running(values: Array) -> Array:
    """Return running totals down the columns; for many, a loop is several times NumPy's speed."""
    if values.shape[1] < _MANY_ROWS:
        return np.cumsum(values, axis=0)
    for above, row in pairwise(values):
        row += above
    return values


def _merged_times(
    timelines: Sequence[Timeline], hazards: Sequence[Array], ends: Array, count: int
) -> Array:
    """Return the event times between two `ends`; or that `count` of them, if there are more.

    They are then spaced by the events, by the hazard and by time, so that no step has much of any.
    """
    time, weight = (
        np.concatenate([getattr(t, key) for t in timelines]) for key in ("time", "weight")
    )
    inside = (time > ends[0]) & (time < ends[1])
    times, which = np.unique(time[inside], return_inverse=True)
    if len(times) <= count:
        return times
    by_time = [np.bincount(which, item[inside]) for item in (weight, np.concatenate(hazards))]
    shares = [np.cumsum(item) / item.sum() for item in (*by_time, np.diff(times, prepend=times[0]))]
    return times[np.diff(np.floor(count * np.mean(shares, axis=0)), prepend=0) > 0]


@dataclass(frozen=True, eq=False)
class States(RowValues):
    """Rows' "survival", "incidence" of the first cause, or "area" under the survival.

    They are given at the end of some steps, the `places`. `events` has the runs of all the causes
    together, with each one's `count` m and mean `time`. A gradient is in the first cause's beta,
    then the hazard of each of its runs, and so on for the other causes.
    """

    quantity: str
    hazards: tuple[Hazard, ...]
    edges: Array
    places: Array
    events: Runs
    count: Array
    time: Array

    @classmethod
    def along(
        cls,
        fits: Sequence[OneFit],
        quantity: str,
        times: Array,
        start: float,
        origin: float,
        size: int,
    ) -> States:
        """Follow `size` rows from just after a `start`; an area begins no earlier than `origin`."""
        baselines, first = list(map(baseline_of, fits)), fits[0]
        timelines, last = [item.timeline for item in baselines], times.max()
        grid = union(times, *(t.cuts[(t.cuts > start) & (t.cuts < last)] for t in timelines))
        if fits[1:] or quantity == "area":
            steps, count = [item.steps for item in baselines], np.clip(_BUDGET // size, *_STEPS)
            grid = union(grid, _merged_times(timelines, steps, np.array([start, last]), count))
        edges = np.append(start, grid)
        columns = zip(*((t.stratum, t.time, t.events, t.weight) for t in timelines), strict=True)
        every = Timeline.of(*map(np.concatenate, columns))
        runs = Runs.of(every, edges)
        slots, weight, moment = (
            np.array([every.time**0, every.weight, every.weight * every.time]) @ runs.members
        )
        return cls(
            first.schema,
            first.posterior,
            first.record,
            quantity,
            tuple(Hazard.of(fit, edges) for fit in fits),
            np.maximum(edges, max(start, origin)),
            np.searchsorted(grid, times),
            runs,
            np.append(slots if fits[1:] else np.full(len(runs), _ENDLESS), 1),
            padded(moment / weight),
        )

    @property
    def block_rows(self) -> int:
        return min(max(_BLOCK // self.events.steps, 64), self.posterior.block_rows)

    @cached_property
    def _reach(self) -> Array:
        """Mark the steps (rows) that come before each time."""
        return 1.0 * (np.arange(self.events.steps)[:, None] <= self.places)

    def _exposure(self, cause: Hazard, table: Table, whole: bool = False) -> _Exposure:
        """The matrices are piecewise, unless they must be `whole`."""
        design = cause.posterior.design if whole else cause.posterior.piecewise
        run, matrices = cause.runs.at(table.follow_up.stratum), []
        parts = list(cause.baseline.by_interval(self.schema, table, self.edges[1:]))
        risk = np.empty((len(run) if parts[1:] else 1, len(table)))
        for steps, rows in parts:
            matrices.append((steps, x := design.matrix(rows)))
            eta = cause.posterior.with_offsets(x.predict(cause.posterior.beta), table)
            eta -= cause.baseline.shift
            risk[steps if parts[1:] else 0] = np.exp(eta.clip(max=300))
        return _Exposure(run, cause.gains[run], risk, matrices)

    def _frailties(self, table: Table) -> Iterator[tuple[list[Array], float]]:
        """Yield each cause's frailty in some groups, with their share. Causes have their own."""
        size = min(NODES, max(round(_JOINT_NODES ** (1 / len(self.hazards))), 3))
        own = [group_shifts(self.schema, h.posterior, h.record, table, size) for h in self.hazards]
        for nodes in product(*(zip(*item, strict=True) for item in own)):
            yield [np.exp(shift) for shift, _ in nodes], prod(share for _, share in nodes)

    def _course(
        self, met: Sequence[Array], run: Array, slopes: bool
    ) -> tuple[Array, list[Array | float], Array]:
        """Return the values, given the hazards that are `met`; with any `direct` and `onward`."""
        total, count = sum(met[1:], met[0]), self.count[run]
        taken = np.minimum(total / count, _NEARLY_ALL)
        alive = np.ones((len(total) + 1, total.shape[1]))
        np.exp(_running(count * np.log1p(-taken)), out=alive[1:])
        before, after = alive[:-1], alive[1:]
        onward = (taken < _NEARLY_ALL) / (1 - taken) if slopes else taken
        if self.quantity == "survival":
            return after[self.places], [0.0] * len(met), onward
        if self.quantity == "area":
            low, high = self.edges[:-1, None], self.edges[1:, None]
            when = self.time[run].clip(low, high)
            late = after * (high - when)
            running = _running(before * (when - low) + late)
            return running[self.places], [onward * (running - late)] * len(met), onward
        rate = (before - after) / (total := total + TINY)
        running = _running(rate * met[0])
        if not slopes:
            return running[self.places], [], onward
        common = onward * running + met[0] / total * (after * onward - rate)
        return running[self.places], [common + rate, *[common] * (len(met) - 1)], onward

    def of(self, rows: Table) -> Array:
        exposures = [self._exposure(item, rows) for item in self.hazards]
        run, result = self.events.at(rows.follow_up.stratum), np.zeros(1)
        for frailties, share in self._frailties(rows):
            met = [e.risk * f * e.hazard for e, f in zip(exposures, frailties, strict=True)]
            result = result + share * self._course(met, run, False)[0]
        return result

    def _in_eta(self, exposure: _Exposure, direct: Array, onward: Array, values: Array) -> Array:
        """Return the slope of each value in the eta of each interval (the first axis)."""
        direct, onward, reach = direct * exposure.hazard, onward * exposure.hazard, self._reach
        spans = (slice(steps[0], steps[-1] + 1) for steps, _ in exposure.matrices)
        return np.array([reach[s].T @ direct[s] - values * (reach[s].T @ onward[s]) for s in spans])

    def _in_runs(
        self, runs: Runs, run: Array, direct: Array, onward: Array, values: Array
    ) -> tuple[Array, Index]:
        """Return the slope of each value's total in the hazard of some runs, and which they are."""
        if run.shape[1] == 1:
            own = (direct.sum(axis=1, keepdims=True) - onward @ values.T) * self._reach
            return own[run[:, 0] < len(runs)], run[run < len(runs)]
        shape, ends = (len(runs) + 1, run.shape[1]), np.arange(0, run.size + 1, len(run))
        later = sparse.csc_array((onward.T.ravel(), run.T.ravel(), ends), shape) @ values.T
        own = np.bincount(run.ravel(), direct.ravel(), shape[0])[:, None] - later
        return own[:-1] * self._reach[runs.keys % runs.steps], slice(None)

    def sums(self, rows: Table, count: Array) -> tuple[Array, Array]:
        is_many = len(self.places) > _FEW_TIMES
        exposures = [self._exposure(item, rows, is_many) for item in self.hazards]
        run, total = self.events.at(rows.follow_up.stratum), np.zeros(len(self.places))
        in_eta: list[Any] = [0.0] * len(exposures)
        in_runs = [np.zeros((len(item.runs), len(total))) for item in self.hazards]
        for frailties, share in self._frailties(rows):
            risks = [item.risk * f for item, f in zip(exposures, frailties, strict=True)]
            met = [risk * item.hazard for risk, item in zip(risks, exposures, strict=True)]
            values, directs, onward = self._course(met, run, True)
            total += values @ (share * count)
            for k, (item, risk, direct) in enumerate(zip(exposures, risks, directs, strict=True)):
                weight = risk * (share * count)
                parts = np.broadcast_to(weight * direct, onward.shape), weight * onward, values
                in_eta[k] = in_eta[k] + self._in_eta(item, *parts)
                found, places = self._in_runs(self.hazards[k].runs, item.run, *parts)
                in_runs[k][places] += found
        gradients = []
        for item, slopes, own in zip(exposures, in_eta, in_runs, strict=True):
            pairs = zip(item.matrices, slopes, strict=True)
            by_interval = [
                x.project(s.T) if is_many else np.column_stack(list(map(x.project, s)))
                for (_, x), s in pairs
            ]
            gradients += [np.sum(by_interval, axis=0), own]
        return total, np.vstack(gradients)

    def by_row(self, rows: Table) -> tuple[Array, Array, list[Any]]:
        """Return each row's values in its own groups, and the gradient of each (columns).

        Last are their sparse deviations in any frailties that were integrated out.
        """
        exposures = [self._exposure(item, rows, True) for item in self.hazards]
        met, size = [item.risk * item.hazard for item in exposures], len(rows)
        values, directs, onward = self._course(met, self.events.at(rows.follow_up.stratum), True)
        gradients, own = [], []
        for cause, item, direct in zip(self.hazards, exposures, directs, strict=True):
            now, later = np.broadcast_to(item.risk * direct, onward.shape), item.risk * onward
            x = np.array([matrix.rows(slice(None)) for _, matrix in item.matrices])
            in_eta = self._in_eta(item, now, later, values)
            if effects := cause.posterior.random:
                x -= (marks := effects.rows(rows)) @ effects.gain
                errors = effects.factor.whiten(marks)[np.arange(size).repeat(len(values))]
                own.append(errors.multiply(in_eta.sum(axis=0).T.reshape(-1, 1)))
            in_beta = np.einsum("jip,jti->pit", x, in_eta)
            in_runs = np.zeros((len(cause.runs) + 1, size, len(values)))
            slopes = (now[:, :, None] - later[:, :, None] * values.T) * self._reach[:, None]
            in_runs[item.run, np.arange(size)] = slopes
            gradients += [in_beta, in_runs[:-1]]
        return values.T.ravel(), np.vstack(gradients).reshape(-1, values.size), own

    def errors(self, fit: OneFit, gradients: Array) -> Errors:
        deviations, variance = HazardErrors(fit, self.hazards)(gradients)
        shared, rest = np.split(deviations, [self.posterior.root.shape[1]])
        return Errors(np.vstack([shared, square_root(rest.T @ rest).T]), variance)

    def influences(self, fit: OneFit, spread: Spread) -> Influences:
        return HazardErrors(fit, self.hazards).influences(spread)
