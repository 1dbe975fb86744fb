"""Predictions averaged over a sample, after each of some changes to its rows."""

from collections.abc import Callable, Sequence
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
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import has_rates, mean_name
from ssanova.inference.core.posterior import Posterior, normal_quadrature
from ssanova.inference.core.record import Record
from ssanova.inference.estimands import grids
from ssanova.inference.estimands.linear import inestimable, warn_inestimable
from ssanova.inference.estimands.points import in_population, warn_outside, with_column
from ssanova.inference.groups.effects import check_not_averaged, group_variance
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import IDENTITY, LOG, Link
from ssanova.parallel import add_up
from ssanova.seams import seam

_NODES = 40  # over the groups' effects: Gauss and Hermite's rule then follows a steep logistic
COMPARISONS = ("mean", "difference", "ratio")
Intervention = Callable[[Schema, Table], Table]


class Totals(NamedTuple):
    """The count or exposure; and after each change (columns), the summed values and their slopes.

    `gradients` are in beta, and `masses` in anything else that the likelihood has estimated.
    """

    size: float
    sums: Array
    gradients: Array
    masses: Array


@dataclass(frozen=True, eq=False)
class RowValues:
    """What is summed over rows: here, their means. It holds no rows, so Dask can send it."""

    schema: Schema
    posterior: Posterior
    record: Record

    @property
    def block_rows(self) -> int:
        return self.posterior.block_rows

    def sums(
        self, rows: Table, count: Array, shifts: Array, shares: Array
    ) -> tuple[float, Array, Array]:
        """Return one column of `Totals`. Each eta takes some `shifts`, with these `shares`."""
        posterior = self.posterior
        with np.errstate(all="ignore"):
            found = posterior.family.link.derivatives(posterior.eta(rows) + shifts)
            mean, slope = shares @ found[0], shares @ found[1]
            mean = posterior.mean(rows) if posterior.averaged and len(shares) == 1 else mean
        mean = mean + inestimable(posterior.design, rows)
        return count @ mean, posterior.piecewise.matrix(rows).project(count * slope), np.zeros(0)

    def totals(
        self, table: Table, changes: Sequence[Intervention], weighted: bool, rates: bool
    ) -> Totals:
        count, found = contiguous(table.freq * table.weight if weighted else table.freq), []
        for rows in (change(self.schema, table) for change in changes):
            shifts, shares = np.zeros((1, 1)), np.ones(1)
            if self.schema.groupings:  # the mean over groups is not that of the average group
                nodes, shares = normal_quadrature(_NODES)
                variance = group_variance(self.posterior, self.record, rows, True)
                shifts = nodes[:, None] * np.sqrt(variance)
            found.append(self.sums(rows, count, shifts, shares))
        size = count @ table.time_at_risk if rates else count.sum()
        return Totals(float(size), *(np.array(item).T for item in zip(*found, strict=True)))


@dataclass(frozen=True, eq=False)
class Measure:
    """What is averaged, with its `name`, its `unit` and the time `when` it is taken.

    A `level` is given by itself, and otherwise against a reference. `link` is its interval's scale.
    """

    kind: str
    level: bool
    link: Link
    name: str
    unit: tuple[str, str] | None = None
    when: str = ""
    weighted: bool = False  # by var_weights too
    rates: bool = False

    def values(self, fit: OneFit) -> RowValues:
        return RowValues(fit.schema, fit.posterior, fit.record)

    def completed(self, fit: OneFit, frame: pd.DataFrame) -> pd.DataFrame:
        """Fill in any column that it sets for itself."""
        return frame

    def own_rows(self, fit: OneFit) -> Table | None:
        """Return the fitted rows that stand for people; None for all of them."""
        return None

    def moments(self, fit: OneFit, totals: Totals, rows: Table | None) -> tuple[Array, Array]:
        """Return the averages, and their deviations in independent normals."""
        return totals.sums / totals.size, fit.posterior.root.T @ totals.gradients / totals.size


@seam
def measure_of(
    family: Likelihood, fitted: Inference, column: str, kind: str, compared: bool, time: Any
) -> Measure:
    """Read the request of `standardize`; `compared` says that it has a reference."""
    schema, rates = fitted.schema, kind in ("rate", "rate_difference")
    check_choice("measure", kind, (*COMPARISONS, "rate", "rate_difference"))
    if time is not None:
        raise SSANOVAError(
            f"time= is for a Cox model, and this one is {family.name}. Leave it out."
        )
    has_exposure = has_rates(fitted) or "exposure" in schema.arguments
    if rates and not has_exposure:
        raise SSANOVAError(
            f"measure={kind!r} needs a model of counts with exposure=, or with its logarithm as "
            "an offset. Use measure='mean'."
        )
    name, unit = mean_name(fitted), None
    if rates:
        exposure = schema.title(schema.arguments.get("exposure") or "exposure")
        name = f"Rate of {schema.title(schema.outcome_name)}"
        unit = f"unit of {exposure}", exposure
    elif has_exposure and kind != "ratio":
        unit = "row (not a rate)", "rows (not a rate)"
    link = {"mean": family.link, "rate": LOG, "ratio": LOG}.get(kind, IDENTITY)
    return Measure(
        kind, kind in ("mean", "rate"), link, name, unit, "", family.proportions or rates, rates
    )


def _set_to(summary: ColumnSummary, value: Any, schema: Schema, table: Table) -> Table:
    column = grids.decoded(summary, np.full(len(table), value))
    return in_population(schema, with_column(schema, table, summary.name, column), summary.name)


def _population(fit: OneFit, measure: Measure, data: Any, given: dict[str, Any]) -> Table | None:
    """Return the rows to average over; None for all those that were fitted."""
    if data is None:
        return measure.own_rows(fit)
    schema = fit.schema
    frame = measure.completed(fit, schema.frame(data).rename(columns=str)).assign(**given)
    roles, trials = WEIGHTS if measure.weighted else WEIGHTS[:1], len(schema.formula.outcome) == 2
    table = schema.encode(frame, outcome=trials, strata=True, roles=roles)[0]
    if not len(table):
        raise SSANOVAError("standardize() got no complete rows. Check the data for missing values.")
    warn_outside(fit, table)
    return table


def _averages(
    fit: OneFit, measure: Measure, changes: Sequence[Intervention], rows: Table | None
) -> tuple[Array, Array]:
    """Return the average after each change, and its deviations, on the measure's own link."""
    values = measure.values(fit)
    function = partial(
        values.totals, changes=changes, weighted=measure.weighted, rates=measure.rates
    )
    if rows is None:
        totals = fit.rows("standardize()").sum(function, values.block_rows)
    else:
        totals = add_up(map_blocks(rows, function, values.block_rows))
    means, deviations = measure.moments(fit, totals, rows)
    warn_inestimable(means, fit.design)
    if measure.kind == "ratio" and (means <= 0).any():
        raise SSANOVAError(
            f"A standardised mean is {means.min():g}, so a ratio has no meaning. Use 'difference'."
        )
    linear = measure.link(means)
    return linear, (deviations + 0 * means) / measure.link.derivatives(linear)[1]


def _check(fitted: Inference, name: str, measure: Measure, reference: Any) -> None:
    schema = fitted.schema
    if name in (*columns_of(schema.formula.offsets), *map(schema.arguments.get, OFFSETS)):
        raise SSANOVAError(f"{name} is also in the offset. Give the offset a column of its own.")
    check_not_averaged(fitted, name)
    if measure.level and reference is not None:
        raise SSANOVAError(
            "reference= is for measure='difference' or 'ratio'. Choose one, or leave it out."
        )


def standardize(
    fitted: Inference, variable: str, values: Any, reference: Any, kind: str, data: Any, time: Any
) -> Band:
    summary = grids.summary_of(fitted, variable)
    measure = measure_of(fitted.family, fitted, summary.name, kind, reference is not None, time)
    _check(fitted, summary.name, measure, reference)
    x, base = grids.coded_values(summary, values), grids.reference_value(summary, reference)
    settings, labels = x if measure.level else np.append(x, base), grids.labels_of(summary, x)
    probe = grids.held_values(fitted, None, [summary.name]) | {summary.name: settings}
    changes = [partial(_set_to, summary, value) for value in settings]

    def averaged(fit: OneFit) -> Band:
        warn_outside(fit, grids.grid_table(fit, probe))
        rows = _population(fit, measure, data, {summary.name: labels[0]})
        linear, deviations = _averages(fit, measure, changes, rows)
        if not measure.level:
            linear = (linear[:-1] - linear[-1]) * (x != base)
            deviations = (deviations[:, :-1] - deviations[:, -1:]) * (x != base)
        piece = partial(Part, linear, deviations, None, fit.posterior.instability)
        index = pd.Index(labels, name=summary.name)
        label, posterior = measure.name + measure.when, fit.posterior
        return Band((piece,), index, label, measure.link, posterior.df, shaped=posterior.shaped)

    axis = Axis(summary, x, period=grids.period_of(fitted, summary.name))
    band = replace(fitted.estimate(averaged), axis=axis, unit=measure.unit)
    if measure.level:
        return replace(band, qualifier=", standardised")
    label = f"Standardised {measure.kind.replace('_', ' ')}{measure.when}"
    band = replace(band, label=label, qualifier=f" against {grids.setting_text(summary, base)}")
    return replace(band, baseline=float(kind == "ratio"), axis=replace(axis, reference=base))
