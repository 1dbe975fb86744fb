"""The baseline hazard, with what its error needs: its own variance, and its slope in beta."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.rows import StreamedRows
from ssanova.inference.core.covariance import square_root
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.kept import kept_agrees
from ssanova.inference.fits.fitted import Fitted
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.influence import Influence, measure_influence
from ssanova.outcomes.survival.periods import Periods
from ssanova.outcomes.survival.risk_sets import Drift, padded
from ssanova.outcomes.survival.timeline import Timeline, cumulative
from ssanova.seams import saved


@saved("baseline", "timeline shift hazard variance drift middles end periods influence")
@dataclass(frozen=True, eq=False)
class Baseline:
    """Running totals by slot, at eta equal to `shift`. Follow-up ended at `end`.

    A term that varies with time is taken at the `middles` of the timeline's intervals. `variance`
    is the model's own, and any `influence` replaces it. A file of format 2 has no `periods`.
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

    @classmethod
    def of(cls, fitted: Fitted) -> Baseline:
        family, source, posterior, influence = fitted.family, fitted.source, fitted.posterior, None
        assert isinstance(family, Cox)
        if fitted.bread is not None:
            influence = measure_influence(family, source, posterior, fitted.record, fitted.bread)
        design, timeline = posterior.design, family.timeline
        rows = StreamedRows(source, design.block, design.block_rows)
        sets = family.risk_sets(rows, posterior.beta)
        drift = sets.drift(sets.sums(rows, True)[3], timeline.stratum)
        hazard = padded(cumulative(sets.steps.hazard, timeline.stratum))
        variance = padded(cumulative(sets.steps.variance, timeline.stratum))
        middles, periods = getattr(source, "middles", np.zeros(1)), source.whole.sum(Periods.of)
        end = float(periods.stop.max())
        shift = float(sets.shift)
        return cls(timeline, shift, hazard, variance, drift, middles, end, periods, influence)

    def grid(self, times: Array) -> Array:
        """Add the cuts to some times, so that each step lies within one interval."""
        return np.union1d(times, self.timeline.cuts[self.timeline.cuts < times.max()])

    def slots(self, strata: Array, grid: Array) -> Array:
        """Return each row's last slot by each time (columns)."""
        strata, member = np.unique(strata, return_inverse=True)
        slots = self.timeline.slots(np.repeat(strata, len(grid)), np.tile(grid, len(strata)))
        return slots.reshape(len(strata), len(grid))[member]

    def exposure(self, table: Table) -> Array:
        """Return the baseline hazard over each row's follow-up."""
        rows, timeline = table.follow_up, self.timeline
        before = 0 if rows.start is None else self.hazard[timeline.slots(rows.stratum, rows.start)]
        return self.hazard[timeline.slots(rows.stratum, rows.stop)] - before

    def deviations(self, root: Array, gradients: Array, masses: Array) -> Array:
        """Return the deviations of some values (columns) in independent normals.

        They have `gradients` in beta with the hazard held, and `masses` on its total at each slot.
        """
        stratum = self.timeline.stratum
        shared = root.T @ (gradients - self.drift.weighted(masses))
        weights = cumulative(masses[:-1], stratum, backwards=True)
        if self.influence is None:
            follows = np.append(False, stratum[1:] == stratum[:-1])
            steps = self.variance[:-1] - np.roll(self.variance[:-1], 1) * follows
            own = (weights.T * steps) @ weights
        else:
            cross = self.influence.shared.weighted(masses)
            shared, own = shared + cross, self.influence.covariance(weights) - cross.T @ cross
        return np.vstack([shared, square_root(own).T])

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
    if influence is not None:
        shapes += [(influence.shared.total, drift.total.shape)]
        shapes += [(influence.matrix, (len(influence.factors), 2 * (slots - 1)))]
    return all(item.shape == shape for item, shape in shapes)
