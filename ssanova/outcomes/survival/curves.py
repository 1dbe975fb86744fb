"""The survival, cumulative incidence and cumulative hazard of given rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ssanova.arrays import TINY, Array
from ssanova.data.columns import shown
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, muted, warn
from ssanova.inference.core.band import LEAST_RISK, Axis, Band, Part
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.posterior import ENTRIES
from ssanova.inference.estimands.points import warn_outside
from ssanova.likelihoods.links import LOG, Link
from ssanova.outcomes.survival.baseline import baseline_of
from ssanova.outcomes.survival.fine_gray import FineGray
from ssanova.outcomes.survival.hazards import HazardErrors
from ssanova.outcomes.survival.influence import cause_fits
from ssanova.outcomes.survival.states import States
from ssanova.outcomes.survival.status import event_name, risk_notes
from ssanova.outcomes.survival.times import (
    Window,
    check_cox,
    check_times,
    event_times,
    time_summary,
)

# For one cause, all three are the logarithm of its cumulative hazard, up to a sign.
_LINKS = {"survival": Link("loglog"), "incidence": Link("cloglog"), "hazard": LOG}


def with_any_time(fitted: OneFit, frame: pd.DataFrame) -> pd.DataFrame:
    """Fill in the time of a term that varies with it, which a curve sets for itself."""
    if (clock := fitted.schema.formula.clock) is None:
        return frame
    return frame.assign(
        **{clock: shown(baseline_of(fitted).middles, fitted.schema.columns[clock])[0]}
    )


def _own_deviations(slots: Array, steps: Array, places: Array, scales: Array, size: int) -> Any:
    """Return each value's weight on each independent step of the baseline."""
    place, step = np.nonzero(np.arange(slots.shape[1]) <= places[:, None])
    rows = (np.arange(len(slots))[:, None] * len(places) + place).ravel()
    entries = steps[:, step].ravel() * scales.ravel()[rows]
    return sparse.csr_array((entries, (rows, slots[:, step].ravel())), (scales.size, size))


def _steps_of(totals: Array) -> Array:
    """Return what running totals gain at each time (the second axis)."""
    return np.diff(totals, axis=1, prepend=0)


def _log_hazards(fitted: OneFit, table: Table, times: Array, sign: int) -> Part:
    """Return the logarithm of each row's cumulative hazard at each time, times a sign.

    For one Cox hazard from the origin, this gives what `States` does at a cost linear in the times.
    """
    baseline, posterior = baseline_of(fitted), fitted.posterior
    grid = baseline.grid(times)
    slots, places = baseline.slots(table.follow_up.stratum, grid), np.searchsorted(grid, times)
    hazard, risk = _steps_of(baseline.hazard[slots]), np.empty((len(table), len(grid)))
    distinct, which = np.unique(slots.ravel(), return_inverse=True)
    deviations = -_steps_of(
        (baseline.drift.at(distinct) @ posterior.root)[which.reshape(slots.shape)]
    )
    for steps, rows in baseline.by_interval(fitted.schema, table, grid):
        eta, own = posterior.linear(fitted.design.raw(rows))
        risk[:, steps] = np.exp(eta + table.offset - baseline.shift)[:, None]
        deviations[:, steps] += own.T[:, None] * hazard[:, steps, None]
    noise = risk * np.sqrt(np.maximum(_steps_of(baseline.variance[slots]), 0))
    gains = (risk * hazard, noise**2, risk[:, :, None] * deviations)
    total, nominal, deviations = (np.cumsum(item, axis=1)[:, places] for item in gains)
    total, variance = np.maximum(total, TINY), nominal
    if baseline.influence is not None:
        cross = np.cumsum(risk[:, :, None] * _steps_of(baseline.influence.shared.at(slots)), axis=1)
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


def _brief(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _row_names(fitted: OneFit, frame: pd.DataFrame, columns: list[str]) -> Array:
    """Name rows by the one or two columns in which they differ, or else by their index."""
    varying = [name for name in columns if frame[name].nunique() > 1]
    if not 0 < len(varying) < 3 or frame.duplicated(varying).any():
        return np.array([f"Row {label}" for label in frame.index])
    cells = (
        [f"{fitted.schema.title(name)} = {_brief(value)}" for value in frame[name]]
        for name in varying
    )
    return np.array(list(map(", ".join, zip(*cells, strict=True))))


def check_defined(fitted: Inference, quantity: str, window: Window) -> None:
    if isinstance(fitted.family, FineGray) and (
        window.is_chosen or quantity in ("survival", "area")
    ):
        raise SSANOVAError(
            "Fine and Gray's model gives only the event's own risk, from the origin: see "
            "cumulative_incidence(). For survival, a restricted mean or start=, use family='cox'."
        )


def states_of(fit: OneFit, quantity: str, times: Array, window: Window, size: int) -> States:
    """A "hazard" is the event's own, and is found from the risk that it would give alone."""
    fits, quantity = ([fit], "incidence") if quantity == "hazard" else (cause_fits(fit), quantity)
    return States.along(fits, quantity, times, window.start, window.origin, size)


def _from_states(states: States, errors: HazardErrors, table: Table) -> Part:
    values, gradients, in_groups = states.by_row(table)
    link = _LINKS[states.quantity]
    linear = link(values.clip(LEAST_RISK, 1 - LEAST_RISK))
    slope, own = link.derivatives(linear)[1], None
    if in_groups:
        own = sparse.csr_array(sparse.hstack(in_groups).multiply(1 / slope[:, None]))
    return Part(linear, errors(gradients).scaled() / slope, own)


def row_curves(fitted: Inference, quantity: str, data: Any, times: Any, start: Any) -> Band:
    """Estimate the "survival", the "incidence" or the cumulative "hazard" of some rows."""
    check_cox(fitted, "A survival curve")
    if data is None:
        raise SSANOVAError("A survival curve is for given rows. Pass data=, or use standardize().")
    check_defined(fitted, quantity, window := Window.of(fitted, start))
    if times is None:
        with muted():  # the curves will say the same
            strata = np.unique(_rows(fitted.fits[0], data)[1].follow_up.stratum)
        x = event_times(fitted, strata, window)
    else:
        x = window.read(fitted, times)
    notes = () if quantity == "hazard" else risk_notes(fitted.schema)
    for note in notes:
        warn(note)
    band = fitted.estimate(partial(_curves, quantity, data, x, times is not None, window))
    return replace(band, label=_label(fitted, quantity) + window.text(fitted), notes=notes)


def _label(fitted: Inference, quantity: str) -> str:
    schema = fitted.schema
    if quantity == "survival":
        return "Event-free survival" if schema.causes else "Survival"
    kind = "subdistribution " * (isinstance(fitted.family, FineGray) and quantity == "hazard")
    return f"Cumulative {kind}{quantity}" + f" of {schema.title(event_name(schema))}" * bool(
        schema.causes
    )


def _rows(fitted: OneFit, data: Any) -> tuple[pd.DataFrame, Table, Array]:
    frame = with_any_time(fitted, fitted.schema.frame(data))
    table, keep, _ = fitted.schema.encode(frame, strata=True)
    if not len(table):
        raise SSANOVAError("No row of the data is complete. Check them for missing values.")
    return frame, table, keep


def _evaluation(
    fitted: OneFit, quantity: str, x: Array, window: Window, size: int
) -> tuple[Callable[[Table], Part], int]:
    """Return the function that gives some rows' curves, and the entries that it holds for each."""
    is_alone = not fitted.schema.causes or (
        quantity == "hazard" and not isinstance(fitted.family, FineGray)
    )
    if is_alone and not (window.is_chosen or fitted.posterior.is_mixed):
        entries = len(baseline_of(fitted).grid(x)) * len(fitted.posterior.beta)
        return partial(
            _log_hazards, fitted, times=x, sign=-1 if quantity == "survival" else 1
        ), entries
    states = states_of(fitted, quantity, x, window, size)
    entries = sum(len(h.runs) + h.runs.steps + len(h.posterior.beta) for h in states.hazards)
    return partial(_from_states, states, HazardErrors(fitted, states.hazards)), entries * len(x)


def _curves(
    quantity: str, data: Any, x: Array, chosen: bool, window: Window, fitted: OneFit
) -> Band:
    frame, table, keep = _rows(fitted, data)
    check_times(fitted, np.unique(table.follow_up.stratum), x, window.origin, chosen)
    warn_outside(fitted, table)
    evaluate, entries = _evaluation(fitted, quantity, x, window, len(table))
    spans = (span for span in table.spans(max(ENTRIES // entries, 1)) if span.stop > span.start)
    summary, names = time_summary(fitted), None
    if len(table) > 1:
        names = np.repeat(
            _row_names(fitted, frame[keep].rename(columns=str), list(table.columns)), len(x)
        )
    levels = [frame.index.to_flat_index(), shown(x, summary.type)]
    return Band(
        tuple(partial(evaluate, table[span]) for span in spans),
        pd.MultiIndex.from_product(levels, names=[frame.index.name or "row", "time"]),
        "",
        _LINKS[quantity],
        fitted.posterior.df,
        np.repeat(keep, len(x)),
        Axis(summary, np.tile(x, len(table)), names, steps=not chosen),
        shaped=fitted.posterior.shaped,
        bounds=(0, 1) if quantity == "incidence" else None,
    )
