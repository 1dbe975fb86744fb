"""Cumulative hazards and survival curves of given rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ssanova.arrays import TINY, Array
from ssanova.data.columns import shown
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, muted
from ssanova.inference.core.band import Axis, Band, Part
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.posterior import ENTRIES
from ssanova.inference.estimands.points import warn_outside
from ssanova.likelihoods.links import LOG, Link
from ssanova.outcomes.survival.baseline import Baseline, baseline_of
from ssanova.outcomes.survival.splitting import at_time
from ssanova.outcomes.survival.times import (
    check_cox,
    check_times,
    event_times,
    origin_of,
    origin_text,
    read_times,
    time_summary,
)


def with_any_time(fitted: OneFit, frame: pd.DataFrame) -> pd.DataFrame:
    """Fill in the time of a term that varies with it, which a curve sets for itself."""
    if (clock := fitted.schema.formula.clock) is None:
        return frame
    return frame.assign(
        **{clock: shown(baseline_of(fitted).middles, fitted.schema.columns[clock])[0]}
    )


def by_interval(
    schema: Schema, baseline: Baseline, table: Table, grid: Array
) -> Iterator[tuple[Array, Table]]:
    """Yield the steps of a grid in each interval of time, with the rows as they are then."""
    interval = baseline.timeline.interval(grid)
    for k in np.unique(interval):
        time = np.full(len(table), baseline.middles[k])
        rows = at_time(schema, table, time) if schema.formula.clock else table
        yield np.flatnonzero(interval == k), rows


def _own_deviations(slots: Array, steps: Array, places: Array, scales: Array, size: int) -> Any:
    """Return each value's weight on each independent step of the baseline."""
    place, step = np.nonzero(np.arange(slots.shape[1]) <= places[:, None])
    rows = (np.arange(len(slots))[:, None] * len(places) + place).ravel()
    entries = steps[:, step].ravel() * scales.ravel()[rows]
    return sparse.csr_array((entries, (rows, slots[:, step].ravel())), (scales.size, size))


def steps_of(totals: Array) -> Array:
    """Return what running totals gain at each time (the second axis)."""
    return np.diff(totals, axis=1, prepend=0)


def _log_hazards(fitted: OneFit, table: Table, times: Array, sign: int) -> Part:
    """Return the logarithm of each row's cumulative hazard at each time, times a sign."""
    baseline, posterior = baseline_of(fitted), fitted.posterior
    grid = baseline.grid(times)
    slots, places = baseline.slots(table.follow_up.stratum, grid), np.searchsorted(grid, times)
    hazard, risk = steps_of(baseline.hazard[slots]), np.empty((len(table), len(grid)))
    distinct, which = np.unique(slots.ravel(), return_inverse=True)
    deviations = -steps_of(
        (baseline.drift.at(distinct) @ posterior.root)[which.reshape(slots.shape)]
    )
    for steps, rows in by_interval(fitted.schema, baseline, table, grid):
        eta, own = posterior.linear(fitted.design.raw(rows))
        risk[:, steps] = np.exp(eta + table.offset - baseline.shift)[:, None]
        deviations[:, steps] += own.T[:, None] * hazard[:, steps, None]
    noise = risk * np.sqrt(np.maximum(steps_of(baseline.variance[slots]), 0))
    gains = (risk * hazard, noise**2, risk[:, :, None] * deviations)
    total, nominal, deviations = (np.cumsum(item, axis=1)[:, places] for item in gains)
    total, variance = np.maximum(total, TINY), nominal
    if baseline.influence is not None:
        cross = np.cumsum(risk[:, :, None] * steps_of(baseline.influence.shared.at(slots)), axis=1)
        variance = baseline.robust_variance(risk, slots, grid) - np.square(cross).sum(axis=2)
        deviations, variance = deviations + cross[:, places], np.maximum(variance[:, places], 0)
    # Draws take their correlation over time from the model's steps, and their size from `variance`.
    sizes = np.sqrt(variance) / total
    scales = sizes / np.sqrt(nominal + TINY)
    return Part(
        sign * np.log(total).ravel(),
        sign * (deviations / total[:, :, None]).reshape(total.size, -1).T,
        partial(_own_deviations, slots, noise, places, scales, len(baseline.hazard)),
        variance=np.square(sizes).ravel(),
    )


def _row_names(fitted: OneFit, frame: pd.DataFrame, columns: list[str]) -> Array:
    """Name rows by the one or two columns in which they differ, or else by their index."""
    varying = [name for name in columns if frame[name].nunique() > 1]
    if not 0 < len(varying) < 3 or frame.duplicated(varying).any():
        return np.array([f"Row {label}" for label in frame.index])
    cells = (
        [f"{fitted.schema.title(name)} = {value}" for value in frame[name]] for name in varying
    )
    return np.array(list(map(", ".join, zip(*cells, strict=True))))


def hazard_curves(fitted: Inference, data: Any, times: Any, survival: bool) -> Band:
    check_cox(fitted, "A survival curve")
    if data is None:
        raise SSANOVAError("A survival curve is for given rows. Pass data=, or use standardize().")
    if times is None:
        with muted():  # the curves will say the same
            x = event_times(fitted, np.unique(_rows(fitted.fits[0], data)[1].follow_up.stratum))
    else:
        x = read_times(fitted, times)
    return fitted.estimate(
        partial(_curves, data, x, times is not None, origin_of(fitted), survival)
    )


def _rows(fitted: OneFit, data: Any) -> tuple[pd.DataFrame, Table, Array]:
    frame = with_any_time(fitted, fitted.schema.frame(data))
    table, keep, _ = fitted.schema.encode(frame, strata=True)
    if not len(table):
        raise SSANOVAError("No row of the data is complete. Check them for missing values.")
    return frame, table, keep


def _curves(
    data: Any, x: Array, chosen: bool, origin: float, survival: bool, fitted: OneFit
) -> Band:
    frame, table, keep = _rows(fitted, data)
    check_times(fitted, np.unique(table.follow_up.stratum), x, origin, chosen)
    warn_outside(fitted, table)
    size = max(ENTRIES // (len(baseline_of(fitted).grid(x)) * len(fitted.posterior.beta)), 1)
    spans = (span for span in table.spans(size) if span.stop > span.start)
    summary, names = time_summary(fitted), None
    if len(table) > 1:
        names = np.repeat(
            _row_names(fitted, frame[keep].rename(columns=str), list(table.columns)), len(x)
        )
    levels = [frame.index.to_flat_index(), shown(x, summary.type)]
    log_hazards = partial(_log_hazards, fitted, times=x, sign=-1 if survival else 1)
    return Band(
        tuple(partial(log_hazards, table[span]) for span in spans),
        pd.MultiIndex.from_product(levels, names=[frame.index.name or "row", "time"]),
        ("Survival" if survival else "Cumulative hazard") + origin_text(fitted, origin),
        Link("loglog") if survival else LOG,
        fitted.posterior.df,
        np.repeat(keep, len(x)),
        Axis(summary, np.tile(x, len(table)), names, steps=not chosen),
        shaped=fitted.posterior.shaped,
    )
