"""Predictions averaged over a sample, with one variable set to each of some values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.data.schema import OFFSETS, WEIGHTS, Schema
from ssanova.data.source import map_blocks
from ssanova.data.table import Table, contiguous
from ssanova.data.variables import columns_of
from ssanova.errors import SSANOVAError, check_choice
from ssanova.inference.core.band import Axis, Band, Part
from ssanova.inference.core.groups import group_variance
from ssanova.inference.core.labels import has_rates, mean_name
from ssanova.inference.core.posterior import Posterior, normal_quadrature
from ssanova.inference.core.record import Record
from ssanova.inference.core.rubin import pooling
from ssanova.inference.estimands.grids import (
    coded_values,
    decoded,
    grid_table,
    held_values,
    labels_of,
    period_of,
    reference_value,
    setting_text,
    summary_of,
)
from ssanova.inference.estimands.linear import estimable, warn_inestimable
from ssanova.inference.estimands.points import in_population, warn_outside, with_column
from ssanova.inference.fits.fitted import Fitted
from ssanova.likelihoods.links import IDENTITY, LOG, Link
from ssanova.outcomes.survival.curves import MeanSurvival, with_any_time
from ssanova.outcomes.survival.episodes import first_rows
from ssanova.outcomes.survival.times import (
    check_times,
    origin_of,
    origin_text,
    read_times,
    time_summary,
)
from ssanova.parallel import add_up

_NODES = 40
_RATES, _RMST = ("rate", "rate_difference"), ("rmst", "rmst_difference")
_NO_RISK = 1e-15


class _Totals(NamedTuple):
    """The count or exposure; and at each value the summed means and their slopes.

    `gradients` are in beta, and `masses` in any baseline hazard.
    """

    size: float
    sums: Array
    gradients: Array
    masses: Array


@dataclass(frozen=True, eq=False)
class _Averaging:
    """Sums of means, or of `survival`, with a column set to each of some values."""

    schema: Schema
    posterior: Posterior
    record: Record
    summary: ColumnSummary
    values: Array
    rates: bool
    survival: MeanSurvival | None

    def __call__(self, table: Table) -> _Totals:
        weighted = self.schema.family.proportions or self.schema.family.partial or self.rates
        count = contiguous(table.freq * table.weight if weighted else table.freq)
        found = zip(*(self._at(table, count, value) for value in self.values), strict=True)
        total = count @ table.time_at_risk if self.rates else count.sum()
        return _Totals(float(total), *(np.array(item).T for item in found))

    def _at(self, table: Table, count: Array, value: Any) -> tuple[Any, Array, Array]:
        schema, posterior, name = self.schema, self.posterior, self.summary.name
        rows = with_column(schema, table, name, decoded(self.summary, np.full(len(table), value)))
        rows, design = in_population(schema, rows, name), posterior.design
        shifts, shares = np.zeros((1, 1)), np.ones(1)
        if schema.groupings:  # the mean over groups, which is not the mean of the average group
            nodes, shares = normal_quadrature(_NODES)
            shifts = nodes[:, None] * np.sqrt(group_variance(posterior, self.record, rows, True))
        if self.survival is not None:
            return self.survival.totals(rows, count, shifts, shares)
        with np.errstate(all="ignore"):
            found = posterior.family.link.derivatives(posterior.eta(rows) + shifts)
            mean, slope = shares @ found[0], shares @ found[1]
            mean = posterior.mean(rows) if posterior.averaged and not schema.groupings else mean
        if not design.aliasing.kept.all():
            mean = mean + estimable(design, design.raw_null(rows))
        return count @ mean, posterior.piecewise.matrix(rows).project(count * slope), np.zeros(0)


def _check(fitted: Fitted, name: str, measure: str, reference: Any, time: Any) -> None:
    schema = fitted.schema
    check_choice(
        "measure", measure, ("mean", "difference", "ratio", *(_RMST if schema.time else _RATES))
    )
    if schema.family.matched:
        raise SSANOVAError("A matched study gives no risks to standardise. Use ratio_curve().")
    if (time is None) == bool(schema.time) or np.ndim(time):
        raise SSANOVAError(
            "A Cox model's risk is by some time. Pass one, as in time=5, in the outcome's units."
            if schema.time
            else f"time= is for a Cox model, and this one is {schema.family.name}. Leave it out."
        )
    offsets = (*columns_of(schema.formula.offsets), *map(schema.arguments.get, OFFSETS))
    if name in offsets:
        raise SSANOVAError(f"{name} is also in the offset. Give the offset a column of its own.")
    if name == schema.formula.clock:
        raise SSANOVAError(f"{name} is the outcome's time. Pass it as time=, and name an exposure.")
    if measure in _RATES and not (has_rates(fitted) or "exposure" in schema.arguments):
        raise SSANOVAError(
            f"measure={measure!r} needs a model of counts with exposure=, or with its logarithm as "
            "an offset. Use measure='mean'."
        )
    if fitted.posterior.random is not None and name in schema.grouping_columns:
        raise SSANOVAError(
            f"{name} is a grouping, which standardize() averages over. For each group see "
            "random_effects, or name a method, as in fit('reml'), with s(g)."
        )
    if measure in ("mean", "rate") and reference is not None:
        raise SSANOVAError(
            "reference= is for measure='difference' or 'ratio'. Choose one, or leave it out."
        )
    design, variables = fitted.design, {item.name for item in schema.formula.using(name)}
    dropped = [
        term
        for term in design.terms
        if term not in design.fitted_terms or term.name in design.null_terms[~design.aliasing.kept]
    ]
    in_strata = name in columns_of(item.expression for item in schema.formula.strata)
    if schema.time and (in_strata or any(variables & set(term.variables) for term in dropped)):
        raise SSANOVAError(
            f"The strata or other terms determine {name}, so it cannot be set apart from them. Use "
            "survival() for rows of each kind."
        )


def _population(fitted: Fitted, function: _Averaging, data: Any) -> Table | None:
    """Return the rows to average over; None for all those that were fitted."""
    schema, summary = fitted.schema, function.summary
    if data is None:
        source = fitted.rows("standardize()")
        return first_rows(source) if schema.time else None
    frame = with_any_time(fitted, schema.frame(data).rename(columns=str))
    frame = frame.assign(**{summary.name: labels_of(summary, function.values[:1])[0]})
    counted = schema.family.proportions
    roles = WEIGHTS if counted or function.rates or schema.time else WEIGHTS[:1]
    outcome = counted and len(schema.formula.outcome) == 2
    table = schema.encode(frame, outcome=outcome, strata=True, roles=roles)[0]
    if not len(table):
        raise SSANOVAError("standardize() got no complete rows. Check the data for missing values.")
    warn_outside(fitted, table)
    return table


def _names(
    fitted: Fitted, measure: str, origin: float, time: float
) -> tuple[str, tuple[str, str] | None, str]:
    """Return what is averaged, what it is per (one, and many), and over what time."""
    schema = fitted.schema
    if schema.time:
        since, until = origin_text(fitted, origin), setting_text(time_summary(fitted), time)
        if measure in _RMST:
            return "Restricted mean survival", None, f"{since} to {until}"
        when = f"{since} {'to' if since else 'by'} {until}"
        return f"Risk of {schema.title(schema.outcome_name)}", None, when
    if measure in _RATES:
        exposure = schema.title(schema.arguments.get("exposure") or "exposure")
        return f"Rate of {schema.title(schema.outcome_name)}", (f"unit of {exposure}", exposure), ""
    per_row = (has_rates(fitted) or "exposure" in schema.arguments) and measure != "ratio"
    return mean_name(fitted), ("row (not a rate)", "rows (not a rate)") if per_row else None, ""


def standardize(
    fitted: Fitted, variable: str, values: Any, reference: Any, measure: str, data: Any, time: Any
) -> Band:
    return _standardized(
        fitted, variable, values, reference, measure, data, time, origin_of(fitted)
    )


@pooling
def _standardized(
    fitted: Fitted,
    variable: str,
    values: Any,
    reference: Any,
    measure: str,
    data: Any,
    time: Any,
    origin: float,
) -> Band:
    schema, posterior, summary = fitted.schema, fitted.posterior, summary_of(fitted, variable)
    _check(fitted, summary.name, measure, reference, time)
    measure = "rmst_difference" if measure == "rmst" and reference is not None else measure
    is_level, survival = measure in ("mean", "rate", "rmst"), None
    x, base = coded_values(summary, values), reference_value(summary, reference)
    settings = x if is_level else np.append(x, base)
    held = held_values(fitted, None, [summary.name])
    warn_outside(fitted, grid_table(fitted, held | {summary.name: settings}))
    if schema.time:
        time = read_times(fitted, time).item()
        survival = MeanSurvival.by(fitted, origin, time, measure in _RMST)
    function = _Averaging(
        schema, posterior, fitted.record, summary, settings, measure in _RATES, survival
    )
    table, size = _population(fitted, function, data), (survival or posterior).block_rows
    count, means, gradients, masses = (
        fitted.rows("standardize()").sum(function, size)
        if table is None
        else add_up(map_blocks(table, function, size))
    )
    if survival is None:
        deviations = posterior.root.T @ gradients
    else:
        strata = None if table is None else np.unique(table.follow_up.stratum)
        check_times(fitted, strata, np.array([time]), origin)
        deviations = survival.baseline.deviations(posterior.root, gradients, masses)
    means, deviations = means / count, deviations / count + 0 * means
    if not fitted.design.aliasing.kept.all():
        warn_inestimable(int(np.isnan(means).sum()), fitted.design)
    link = {"mean": posterior.family.link, "rate": LOG, "ratio": LOG}.get(measure, IDENTITY)
    if schema.time and measure not in _RMST:
        means, deviations = np.clip(1 - means, _NO_RISK * is_level, 1 - _NO_RISK), -deviations
        link = Link("cloglog") if is_level else link
    if measure == "ratio" and (means <= 0).any():
        raise SSANOVAError(
            f"A standardised mean is {means.min():g}, so a ratio has no meaning. Use 'difference'."
        )
    linear = link(means)
    deviations = deviations / link.derivatives(linear)[1]
    if not is_level:
        differs = x != base
        linear = (linear[:-1] - linear[-1]) * differs
        deviations = (deviations[:, :-1] - deviations[:, -1:]) * differs
    period = period_of(fitted, summary.name)
    (name, unit, when) = _names(fitted, measure, origin, time)
    band = Band(
        (partial(Part, linear, deviations, None, posterior.instability),),
        pd.Index(labels_of(summary, x), name=summary.name),
        name + when,
        link,
        posterior.df,
        axis=Axis(summary, x, period=period),
        unit=unit,
        qualifier=", standardised",
    )
    if is_level:
        return band
    kind = measure.replace("_", " ").replace("rmst", "RMST")
    return replace(
        band,
        label=f"Standardised {kind}{when}",
        qualifier=f" against {setting_text(summary, base)}",
        baseline=float(measure == "ratio"),
        axis=Axis(summary, x, None, base, period),
    )
