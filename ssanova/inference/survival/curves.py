"""Cumulative hazards and survival curves of given rows, and their averages over a sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ssanova.arrays import TINY, Array
from ssanova.data.columns import shown
from ssanova.data.profile import ColumnSummary
from ssanova.data.schema import Schema
from ssanova.data.splitting import at_time
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.band import Axis, Band, Part
from ssanova.inference.fitted import Fitted
from ssanova.inference.grids import as_text, coded_values
from ssanova.inference.points import warn_outside
from ssanova.inference.posterior import Posterior
from ssanova.inference.rubin import pooling
from ssanova.inference.survival.baseline import Baseline
from ssanova.likelihoods.links import LOG, Link

_MOST_TIMES = 2000
_ENTRIES = 1_000_000


def time_summary(fitted: Fitted) -> ColumnSummary:
    assert fitted.schema.time is not None
    name, none = fitted.schema.formula.times[-1].name, np.zeros(0)
    return ColumnSummary(name, fitted.schema.time, none, none, title=fitted.schema.titles.get(name))


def read_times(fitted: Fitted, times: Any) -> Array:
    """Read a user's times, and warn of any after the follow-up."""
    end, summary = fitted.baseline.end, time_summary(fitted)
    x = coded_values(summary, times)
    if not np.isfinite(x).all() or (x.min() < 0 and summary.type.kind != "date"):
        raise SSANOVAError(f"The times {times!r} must be finite and not negative.")
    if x.max() > end + fitted.baseline.timeline.tolerance:
        warn(
            f"Follow-up ended at {summary.name} = {as_text(end, summary.type)}. After that the "
            "hazard is taken as zero, without support from the data."
        )
    return x


def with_any_time(fitted: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
    """Fill in the time of a term that varies with it, which a curve sets for itself."""
    if (clock := fitted.schema.formula.clock) is None:
        return frame
    return frame.assign(**{clock: shown(fitted.baseline.middles, fitted.schema.columns[clock])[0]})


def _by_interval(
    schema: Schema, baseline: Baseline, table: Table, grid: Array
) -> Iterator[tuple[Array, Table]]:
    """Yield the steps of a grid in each interval of time, with the rows as they are then."""
    interval = baseline.timeline.interval(grid)
    for k in np.unique(interval):
        time = np.full(len(table), baseline.middles[k])
        yield (
            np.flatnonzero(interval == k),
            at_time(schema, table, time) if schema.formula.clock else table,
        )


def _own_deviations(slots: Array, steps: Array, places: Array, total: Array, size: int) -> Any:
    """Return each value's weight on each independent step of the baseline."""
    place, step = np.nonzero(np.arange(slots.shape[1]) <= places[:, None])
    rows = (np.arange(len(slots))[:, None] * len(places) + place).ravel()
    entries = steps[:, step].ravel() / total.ravel()[rows]
    return sparse.csr_array((entries, (rows, slots[:, step].ravel())), (total.size, size))


def _log_hazards(fitted: Fitted, table: Table, times: Array, sign: int) -> Part:
    """Return the logarithm of each row's cumulative hazard at each time, times a sign."""
    baseline, posterior, grid = fitted.baseline, fitted.posterior, fitted.baseline.grid(times)
    strata, member = np.unique(table.follow_up.stratum, return_inverse=True)
    found, places = baseline.increments(strata, grid), np.searchsorted(grid, times)
    hazard, risk = found.hazard[member], np.empty((len(table), len(grid)))
    deviations = -(found.drift @ posterior.root)[member]
    for steps, rows in _by_interval(fitted.schema, baseline, table, grid):
        eta, own = posterior.linear(fitted.design.raw(rows))
        risk[:, steps] = np.exp(eta + table.offset - baseline.shift)[:, None]
        deviations[:, steps] += own.T[:, None] * hazard[:, steps, None]
    noise = risk * np.sqrt(np.maximum(found.variance, 0))[member]
    total, variance, deviations = (
        np.cumsum(item, axis=1)[:, places]
        for item in (risk * hazard, noise**2, risk[:, :, None] * deviations)
    )
    total = np.maximum(total, TINY)
    return Part(
        sign * np.log(total).ravel(),
        sign * (deviations / total[:, :, None]).reshape(total.size, -1).T,
        partial(_own_deviations, found.slots[member], noise, places, total, len(baseline.hazard)),
        variance=np.square(np.sqrt(variance) / total).ravel(),
    )


def _row_names(fitted: Fitted, frame: pd.DataFrame, columns: list[str]) -> Array:
    """Name rows by the one or two columns in which they differ, or else by their index."""
    varying = [name for name in columns if frame[name].nunique() > 1]
    if not 0 < len(varying) < 3 or frame.duplicated(varying).any():
        return np.array([f"Row {label}" for label in frame.index])
    cells = frame[varying].itertuples(index=False)
    return np.array(
        [
            ", ".join(
                f"{fitted.schema.title(name)} = {value}"
                for name, value in zip(varying, cell, strict=True)
            )
            for cell in cells
        ]
    )


@pooling
def hazard_curves(fitted: Fitted, data: Any, times: Any, survival: bool) -> Band:
    schema, known = fitted.schema, fitted.baseline.timeline.times
    if data is None:
        raise SSANOVAError("A survival curve is for given rows. Pass data=, or use standardize().")
    if times is None:
        x = known[np.unique(np.linspace(0, len(known) - 1, _MOST_TIMES).round().astype(int))]
    else:
        x = read_times(fitted, times)
    frame = with_any_time(fitted, schema.frame(data))
    table, keep, _ = schema.encode(frame, strata=True)
    if not len(table):
        raise SSANOVAError("No row of the data is complete. Check them for missing values.")
    warn_outside(fitted, table)
    size = max(_ENTRIES // (len(fitted.baseline.grid(x)) * len(fitted.posterior.beta)), 1)
    spans = (span for span in table.spans(size) if span.stop > span.start)
    summary, names = time_summary(fitted), None
    if len(table) > 1:
        names = np.repeat(
            _row_names(fitted, frame[keep].rename(columns=str), list(table.columns)), len(x)
        )
    rows = frame.index.to_flat_index()
    return Band(
        tuple(
            partial(_log_hazards, fitted, table[span], x, -1 if survival else 1) for span in spans
        ),
        pd.MultiIndex.from_product(
            [rows, shown(x, summary.type)], names=[frame.index.name or "row", "time"]
        ),
        "Survival" if survival else "Cumulative hazard",
        Link("loglog") if survival else LOG,
        fitted.posterior.df,
        np.repeat(keep, len(x)),
        Axis(summary, np.tile(x, len(table)), names, steps=times is None),
    )


@dataclass(frozen=True, eq=False)
class MeanSurvival:
    """A weighted sum of a row's survival at the times of a `grid`."""

    schema: Schema
    posterior: Posterior
    baseline: Baseline
    grid: Array
    weights: Array

    @classmethod
    def by(cls, fitted: Fitted, time: float, restricted: bool) -> MeanSurvival:
        """Return the survival at a time, or the area under it until then."""
        baseline, known = fitted.baseline, fitted.baseline.timeline.times
        times, weights = np.array([time]), np.ones(1)
        if restricted:
            origin = min(known[0], time) if fitted.schema.formula.times[1:] else 0.0
            times = np.append(origin, known[(known > origin) & (known < time)])
            weights = np.diff(times, append=time)
            if len(times) > _MOST_TIMES:
                weights = np.full(_MOST_TIMES, (time - origin) / _MOST_TIMES)
                times = origin + np.cumsum(weights) - weights / 2
        grid = baseline.grid(times)
        placed = np.bincount(np.searchsorted(grid, times), weights, len(grid))
        return cls(fitted.schema, fitted.posterior, baseline, grid, placed)

    @property
    def block_rows(self) -> int:
        return min(_ENTRIES // len(self.grid), self.posterior.block_rows)

    def totals(
        self, table: Table, count: Array, shifts: Array, shares: Array
    ) -> tuple[float, Array, Array]:
        """Return the sum over rows, its slope in beta, and its deviations by the baseline's slot.

        Each row's eta takes some `shifts` (rows), with these `shares`.
        """
        baseline, posterior = self.baseline, self.posterior
        strata, member = np.unique(table.follow_up.stratum, return_inverse=True)
        found, risk, matrices = (
            baseline.increments(strata, self.grid),
            np.empty((len(table), len(self.grid))),
            [],
        )
        for steps, rows in _by_interval(self.schema, baseline, table, self.grid):
            matrices.append((steps, x := posterior.piecewise.matrix(rows)))
            risk[:, steps] = np.exp(x.predict(posterior.beta) + table.offset - baseline.shift)[
                :, None
            ]
        hazard, total, falls = found.hazard[member], 0.0, np.zeros_like(risk)
        accrued = np.cumsum(risk * hazard, axis=1)
        for frailty, share in zip(np.exp(shifts)[:, :, None], shares, strict=True):
            alive = np.exp(-frailty * accrued) * self.weights * (share * count)[:, None]
            total, falls = total + alive.sum(), falls + frailty * alive
        # How much the sum falls with each step of the baseline.
        falls = risk * np.cumsum(falls[:, ::-1], axis=1)[:, ::-1]
        by_stratum = (
            sparse.csc_array((np.ones(len(member)), member, np.arange(len(member) + 1))) @ falls
        )
        slope = np.tensordot(by_stratum, found.drift, 2)
        for steps, x in matrices:
            slope -= x.project(np.einsum("ij,ij->i", falls[:, steps], hazard[:, steps]))
        own = by_stratum * np.sqrt(np.maximum(found.variance, 0))
        return total, slope, np.bincount(found.slots.ravel(), own.ravel(), len(baseline.hazard))
