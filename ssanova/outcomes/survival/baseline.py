"""The baseline hazard, with what its error needs: its own variance, and its slope in beta."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.design.rows import StreamedRows
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.kept import kept_agrees
from ssanova.inference.fits.fitted import Fitted
from ssanova.outcomes.survival.cox import Cox, Partial
from ssanova.outcomes.survival.fine_gray import FineGray
from ssanova.outcomes.survival.frailty_errors import (
    block_with_excess,
    frailties_of,
    mean_over_likeliest,
    with_frailties,
)
from ssanova.outcomes.survival.influence import Influence, measure_influence
from ssanova.outcomes.survival.periods import Periods
from ssanova.outcomes.survival.risk_sets import Drift, padded
from ssanova.outcomes.survival.splitting import at_time
from ssanova.outcomes.survival.timeline import Timeline, cumulative
from ssanova.seams import saved


@saved(
    "baseline", "timeline shift hazard variance drift middles end periods influence frailty excess"
)
@dataclass(frozen=True, eq=False)
class Baseline:
    """Running totals by slot, at eta equal to `shift`. Follow-up ended at `end`.

    A term that varies with time is taken at the `middles` of the timeline's intervals. `variance`
    is the model's own, and any `influence` replaces it. A file of format 2 has no `periods`.
    Frailties that were integrated out add errors in independent normals, as `frailty`. Each
    group's mean frailty is above its likeliest by the `excess` of its variable.
    """

    timeline: Timeline
    shift: float
    hazard: Array
    variance: Array
    drift: Drift
    middles: Array
    end: float
    periods: Periods | None
    influence: Influence | None
    frailty: Drift | None
    excess: dict[str, Array]

    @classmethod
    def of(cls, fitted: Fitted) -> Baseline:
        family, source, posterior, influence = fitted.family, fitted.source, fitted.posterior, None
        assert isinstance(family, Cox)
        if fitted.bread is not None:
            influence = measure_influence(fitted)
        design, timeline = posterior.design, family.timeline
        excess = mean_over_likeliest(fitted, source)
        build = partial(block_with_excess, design=design, excess=excess)
        rows = StreamedRows(with_frailties(source, posterior), build, design.block_rows)
        sets = family.risk_sets(rows, posterior.beta)
        drift = sets.drift(sets.sums(rows, True)[3], timeline.stratum)
        drift, frailty = own.drifts(drift) if (own := frailties_of(fitted)) else (drift, None)
        hazard = padded(cumulative(sets.steps.hazard, timeline.stratum))
        variance = padded(cumulative(sets.steps.variance, timeline.stratum))
        middles, periods = getattr(source, "middles", np.zeros(1)), source.whole.sum(Periods.of)
        end = float(periods.stop.max())
        shift = float(sets.shift)
        rest = middles, end, periods, influence, frailty, excess
        return cls(timeline, shift, hazard, variance, drift, *rest)

    def grid(self, times: Array) -> Array:
        """Add the cuts to some times, so that each step lies within one interval."""
        return np.union1d(times, self.timeline.cuts[self.timeline.cuts < times.max()])

    def slots(self, strata: Array, grid: Array) -> Array:
        """Return each row's last slot by each time (columns)."""
        strata, member = np.unique(strata, return_inverse=True)
        slots = self.timeline.slots(np.repeat(strata, len(grid)), np.tile(grid, len(strata)))
        return slots.reshape(len(strata), len(grid))[member]

    @property
    def steps(self) -> Array:
        """The hazard in each slot."""
        stratum, hazard = self.timeline.stratum, self.hazard[:-1]
        return hazard - np.roll(hazard, 1) * np.append(False, stratum[1:] == stratum[:-1])

    def by_interval(
        self, schema: Schema, table: Table, grid: Array
    ) -> Iterator[tuple[Array, Table]]:
        """Yield the steps of a grid in each interval of time, with the rows as they are then."""
        interval = self.timeline.interval(grid)
        for k in np.unique(interval):
            time = np.full(len(table), self.middles[k])
            rows = at_time(schema, table, time) if schema.formula.clock else table
            yield np.flatnonzero(interval == k), rows

    def exposure(self, table: Table, family: Partial) -> Array:
        """Return the baseline hazard over the follow-up of some rows, whose `family` is given."""
        rows, timeline = table.follow_up, self.timeline
        before = 0 if rows.start is None else self.hazard[timeline.slots(rows.stratum, rows.start)]
        exposure = self.hazard[timeline.slots(rows.stratum, rows.stop)] - before
        if not isinstance(family, FineGray):
            return exposure
        # After a competing event, a row's weight is taken at the next event of any cause.
        ends, observed = family.ends, family.censoring.observed
        totals = self.hazard[timeline.slots(ends.stratum, ends.time)]
        gains = np.diff(totals, prepend=0) * (np.diff(ends.stratum, prepend=-1) == 0) * observed
        later = padded((cumulative(gains, ends.stratum, backwards=True) - gains) / observed)
        return exposure + rows.competes * later[rows.among.exit]

    @cached_property
    def _robust_variance(self) -> Array:
        assert self.influence is not None
        return padded(self.influence.running_variance(np.ones(len(self.timeline))))

    def robust_variance(self, risk: Array, slots: Array, grid: Array) -> Array:
        """Return the variance of each row's cumulative hazard along a grid, with beta held."""
        timeline = self.timeline
        if not len(timeline.cuts):
            return risk**2 * self._robust_variance[slots]
        assert self.influence is not None
        step = np.searchsorted(grid, timeline.time - timeline.tolerance).clip(max=len(grid) - 1)
        running = (padded(self.influence.running_variance(own[step])) for own in risk)
        return np.array([values[own] for values, own in zip(running, slots, strict=True)])


def baseline_of(fit: OneFit) -> Baseline:
    return fit.kept("baseline")


@kept_agrees.register
def _agrees(family: Cox, kept: Mapping[str, object], size: int) -> bool:
    if not (
        isinstance(baseline := kept.get("baseline"), Baseline) and "proportional_tests" in kept
    ):
        return False
    slots, drift, influence = len(baseline.timeline) + 1, baseline.drift, baseline.influence
    by_slot = (baseline.hazard, baseline.variance, drift.group_of, drift.to_come)
    shapes: list[tuple[Array, tuple[int, ...]]] = [(item, (slots,)) for item in by_slot]
    shapes += [(drift.total, (drift.group_of[-1] + 1, size))]
    if (frailty := baseline.frailty) is not None:
        shapes += [(frailty.total[:, :1], (len(drift.total), 1)), (frailty.group_of, (slots,))]
    if influence is not None:
        shapes += [(influence.shared.total, drift.total.shape)]
        ends = len(influence.lingering.risk) + slots - 1 if influence.lingering else 0
        shapes += [(influence.matrix, (len(influence.factors), 2 * (slots - 1 + ends)))]
    return all(item.shape == shape for item, shape in shapes)
