"""Predictions averaged over a sample, with one variable set to each of some values."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.data.schema import WEIGHTS, Schema
from ssanova.data.source import map_blocks
from ssanova.data.table import Table, contiguous
from ssanova.data.variables import columns_of
from ssanova.errors import SSANOVAError, check_choice
from ssanova.inference.band import Axis, Band, Part
from ssanova.inference.fitted import Fitted, Record
from ssanova.inference.grids import (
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
from ssanova.inference.groups import group_variance
from ssanova.inference.labels import has_rates, mean_name
from ssanova.inference.linear import estimable, warn_inestimable
from ssanova.inference.points import in_population, warn_outside, with_column
from ssanova.inference.posterior import Posterior, normal_quadrature
from ssanova.likelihoods.links import IDENTITY, LOG
from ssanova.parallel import add_up

_NODES = 40
_RATES = ("rate", "rate_difference")


def _totals(
    table: Table,
    schema: Schema,
    posterior: Posterior,
    record: Record,
    summary: ColumnSummary,
    values: Array,
    rates: bool,
) -> tuple[float, Array, Array]:
    """Return the count or exposure, and at each value the summed means and their gradient."""
    design, binomial = posterior.design, schema.family.proportions
    count = contiguous(table.freq * table.weight if binomial or rates else table.freq)
    sums, gradients = np.zeros(len(values)), np.zeros((len(posterior.beta), len(values)))
    for position, value in enumerate(values):
        rows = with_column(
            schema, table, summary.name, decoded(summary, np.full(len(table), value))
        )
        rows = in_population(schema, rows, summary.name)
        x, eta = posterior.piecewise.matrix(rows), posterior.eta(rows)
        with np.errstate(all="ignore"):
            if schema.groupings:  # the mean over groups, which is not the mean of the average group
                nodes, weights = normal_quadrature(_NODES)
                spread = np.sqrt(group_variance(posterior, record, rows, True))
                mean, slope = (
                    weights @ item
                    for item in posterior.family.link.derivatives(eta + nodes[:, None] * spread)[:2]
                )
            else:
                mean, slope, _ = posterior.family.link.derivatives(eta)
                mean = posterior.mean(rows) if posterior.averaged else mean
        if not design.aliasing.kept.all():
            mean = mean + estimable(design, design.raw_null(rows))
        sums[position], gradients[:, position] = count @ mean, x.project(count * slope)
    return float(count @ table.time_at_risk if rates else count.sum()), sums, gradients


def standardize(
    fitted: Fitted, variable: str, values: Any, reference: Any, measure: str, data: Any
) -> Band:
    check_choice("measure", measure, ("mean", "difference", "ratio", *_RATES))
    rates, is_level = measure in _RATES, measure in ("mean", "rate")
    schema, posterior, summary = fitted.schema, fitted.posterior, summary_of(fitted, variable)
    if summary.name in (
        *columns_of(schema.formula.offsets),
        schema.arguments.get("offset"),
        schema.arguments.get("exposure"),
    ):
        raise SSANOVAError(
            f"{summary.name} is also in the offset. Give the offset a column of its own."
        )
    if rates and not (has_rates(fitted) or "exposure" in schema.arguments):
        raise SSANOVAError(
            f"measure={measure!r} needs a model of counts with exposure=, or with its logarithm as "
            "an offset. Use measure='mean'."
        )
    if posterior.random is not None and summary.name in schema.grouping_columns:
        raise SSANOVAError(
            f"{summary.name} is a grouping, which standardize() averages over. For each group see "
            "random_effects, or name a method, as in fit('reml'), with s(g)."
        )
    if is_level and reference is not None:
        raise SSANOVAError(
            "reference= is for measure='difference' or 'ratio'. Choose one, or leave it out."
        )
    x, base = coded_values(summary, values), reference_value(summary, reference)
    settings = x if is_level else np.append(x, base)
    warn_outside(
        fitted,
        grid_table(fitted, held_values(fitted, None, [summary.name]) | {summary.name: settings}),
    )
    function = partial(
        _totals,
        schema=schema,
        posterior=posterior,
        record=fitted.record,
        summary=summary,
        values=settings,
        rates=rates,
    )
    if data is None:
        count, sums, gradients = fitted.rows("standardize()").sum(function, posterior.block_rows)
    else:
        frame = schema.frame(data).rename(columns=str)
        frame = frame.assign(**{summary.name: labels_of(summary, settings[:1])[0]})
        counted = schema.family.proportions
        roles = WEIGHTS if counted or rates else WEIGHTS[:1]
        table = schema.encode(
            frame, outcome=counted and len(schema.formula.outcome) == 2, roles=roles
        )[0]
        if not len(table):
            raise SSANOVAError(
                "standardize() got no complete rows. Check the data for missing values."
            )
        warn_outside(fitted, table)
        count, sums, gradients = add_up(map_blocks(table, function, posterior.block_rows))
    means = sums / count
    deviations = posterior.root.T @ gradients / count + 0 * means
    if not fitted.design.aliasing.kept.all():
        warn_inestimable(int(np.isnan(means).sum()), fitted.design)

    name, against = mean_name(fitted), f"against {setting_text(summary, base)}"
    unit = ""
    if rates:
        name, unit = (
            f"Rate of {schema.outcome_name}",
            f" per unit of {schema.arguments.get('exposure') or 'exposure'}",
        )
    elif has_rates(fitted) or "exposure" in schema.arguments:
        unit = " per row (not a rate)" * (measure != "ratio")
    link = {"mean": posterior.family.link, "rate": LOG, "ratio": LOG}.get(measure, IDENTITY)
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
    index = pd.Index(labels_of(summary, x), name=summary.name)
    band = Band(
        (partial(Part, linear, deviations, None, posterior.instability),),
        index,
        f"{name}{unit}, standardised",
        link,
        posterior.df,
        axis=Axis(summary, x, period=period),
    )
    if is_level:
        return band
    label = f"Standardised {measure.replace('_', ' ')}{unit} {against}"
    return replace(
        band,
        label=label,
        baseline=float(measure == "ratio"),
        axis=Axis(summary, x, None, base, period),
    )
