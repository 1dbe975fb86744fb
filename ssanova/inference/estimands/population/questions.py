"""The public questions about a population: each is interventions, a contrast and some labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType, codes_of
from ssanova.data.profile import ColumnSummary
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, muted, nearest, warn
from ssanova.inference.core.band import Axis, Band
from ssanova.inference.core.interface import Inference
from ssanova.inference.estimands import grids, slopes
from ssanova.inference.estimands.lags import lagged_smooths
from ssanova.inference.estimands.population import comparisons
from ssanova.inference.estimands.population.averages import Averages, Contrast
from ssanova.inference.estimands.population.interventions import (
    Intervention,
    columns_set,
    read_scenarios,
    settable,
)
from ssanova.inference.estimands.population.measures import Measure, Request, measure_of
from ssanova.inference.estimands.population.rows import (
    Groups,
    fitted_population,
    membership,
    read_groups,
)
from ssanova.inference.groups.effects import check_not_averaged


class Where(NamedTuple):
    """The arguments that say whom an average is of, and when it is taken."""

    by: Any = None
    data: Any = None
    time: Any = None
    start: Any = None
    population: str | None = None


def _named_axis(name: str, levels: Sequence[Any], title: str) -> Axis:
    kind, size = ColumnType("factor", tuple(map(str, levels))), len(levels)
    summary = ColumnSummary(name, kind, np.ones(size), np.zeros(0), title=(title, ""))
    return Axis(summary, np.arange(size))


class _Dimension(NamedTuple):
    """One level of an estimate's index, with each value's name in a legend."""

    index: pd.Index
    axis: Axis
    names: list[str]

    @classmethod
    def along(cls, axis: Axis) -> "_Dimension":
        index = pd.Index(grids.labels_of(axis.summary, axis.values), name=axis.summary.name)
        return cls(index, axis, [grids.setting_text(axis.summary, x) for x in axis.values])

    @classmethod
    def of(cls, name: str, levels: Sequence[Any], title: str, named: bool = True) -> "_Dimension":
        names = [f"{title} = " * named + str(level) for level in levels]
        index = pd.Index(list(levels), name=name, tupleize_cols=False)
        return cls(index, _named_axis(name, levels, title), names)


def _laid_out(band: Band, dimensions: Sequence[_Dimension]) -> Band:
    """Index some estimates, and plot them along the last dimension, with a curve for the rest."""
    if not dimensions:
        return band
    *others, last = dimensions
    if not others:
        return replace(band, index=last.index, axis=last.axis)
    names = [", ".join(cell) for cell in product(*(item.names for item in others))]
    values = np.tile(last.axis.values, len(names))
    axis = replace(last.axis, values=values, curve_names=np.repeat(names, len(last.index)))
    return replace(band, index=pd.MultiIndex.from_product([d.index for d in dimensions]), axis=axis)


def _at_risk(
    fitted: Inference, measure: Measure, groups: Groups | None, own: _Dimension, times: Array
) -> dict[str, Array]:
    """Count the fitted rows at risk in each group, and at each level of a variable that is set."""
    summary, counts = own.axis.summary, []
    splits = summary.name in fitted.schema.columns and (summary.is_factor or summary.is_binary)
    for fit in fitted.fits:
        with muted():
            table = fitted_population(fit, Measure(name="", link=measure.link), groups).table
        members = membership(table, len(groups.levels) if groups else 1)
        if splits:
            levels = codes_of(table.columns[summary.name]) == own.axis.values[:, None]
            members = (members[:, None] & levels).reshape(-1, len(table))
        counts.append(members * fit.schema.repeats(table) @ measure.at_risk(table, times).T)
    parts = [_by(fitted, groups).names] if groups else []
    cells = product(*parts, *[own.names] * splits)
    return {", ".join(c) or "All": n for c, n in zip(cells, np.mean(counts, axis=0), strict=True)}


def _by(fitted: Inference, groups: Groups) -> _Dimension:
    return _Dimension.of(groups.by, groups.levels, fitted.schema.title(groups.by))


def _estimate(
    fitted: Inference,
    measure: Measure,
    interventions: Sequence[Intervention],
    contrast: Contrast,
    own: _Dimension | None,
    where: Where,
) -> Band:
    groups = None if where.by is None else read_groups(fitted, where.by, where.data)
    if groups:
        check_not_averaged(fitted, groups.by)
    for note in measure.notes:
        warn(note)
    question = Averages(measure, interventions, contrast, groups, where.data, where.population)
    dimensions = [
        groups and _by(fitted, groups),
        own,
        measure.times and _Dimension.along(measure.times),
    ]
    band = _laid_out(fitted.estimate(question), [item for item in dimensions if item])
    if own and measure.times and where.data is None and fitted.in_memory:
        band = replace(band, at_risk=partial(_at_risk, fitted, measure, groups, own))
    return replace(band, unit=measure.unit, notes=measure.notes)


def _compared(
    fitted: Inference,
    measure: Measure,
    interventions: Sequence[Intervention],
    base: tuple[int, str] | None,
    own: _Dimension,
    where: Where,
) -> Band:
    """Estimate the averages along a dimension; or against a `base`, with its place and name."""
    ask, kind = partial(_estimate, fitted, measure, interventions), measure.comparison
    if kind is None or base is None:
        band = ask(partial(comparisons.on_link, measure.link), own, where)
        band = replace(band, link=measure.link, label=measure.name + measure.when)
        if measure.is_risk and (np.abs(band.predicted - 0.5) > 0.5).any():
            warn(
                f"A standardised risk lies outside 0 to 1, which the {measure.link.name} link "
                "allows. Fit with family='binomial' and its own logit link."
            )
        return replace(band, qualifier=", standardised", bounds=(0, 1) if measure.is_risk else None)
    band = ask(partial(comparisons.against, kind, base[0], len(own.index)), own, where)
    name = measure.compared_name
    name = name.capitalize() if kind == "attributable_fraction" else f"Standardised {name}"
    return replace(
        band,
        link=comparisons.LINKS[kind],
        label=name + measure.when,
        qualifier=f" against {base[1]}",
        baseline=float(kind == "ratio"),
        bounds=(-1, 1) if measure.is_risk and kind == "difference" else None,
    )


def _measure(fitted: Inference, request: Request) -> Measure:
    measure = measure_of(fitted.family, fitted, request)
    if request.compared and measure.comparison is None:
        raise SSANOVAError(
            "reference= is for measure='difference', 'ratio' or 'attributable_fraction'. Choose "
            "one, or leave it out."
        )
    return measure


def _setting(settings: Mapping[ColumnSummary, Any]) -> Intervention:
    names = (f"{key.name} = {grids.describe(key, value)}" for key, value in settings.items())
    return Intervention(f"setting {', '.join(names)}", settings)


def standardize(
    fitted: Inference, variable: str, values: Any, reference: Any, kind: str, where: Where
) -> Band:
    summary = settable(fitted, variable)
    request = Request(kind, [summary.name], reference is not None, where.time, where.start)
    measure, x = _measure(fitted, request), grids.coded_values(summary, values)
    axis, settings, base = Axis(summary, x, period=grids.period_of(fitted, summary.name)), x, None
    if measure.comparison:
        value = grids.reference_value(summary, reference)
        settings = x if value in x else np.append(x, value)
        base = int(np.argmax(settings == value)), grids.setting_text(summary, value)
        axis = replace(axis, reference=value)
    interventions = [_setting({summary: value}) for value in settings]
    return _compared(fitted, measure, interventions, base, _Dimension.along(axis), where)


def scenarios(fitted: Inference, given: Any, reference: Any, kind: str, where: Where) -> Band:
    interventions, names = read_scenarios(fitted, given), list(given)
    columns = columns_set(interventions)
    measure = _measure(
        fitted, Request(kind, columns, reference is not None, where.time, where.start)
    )
    if reference is None and measure.comparison == "attributable_fraction":
        raise SSANOVAError(
            "An attributable fraction is against the scenario without the exposure. Name it as "
            f"reference=, for example {names[-1]!r}."
        )
    reference = names[0] if reference is None else reference
    if reference not in names:
        raise SSANOVAError(
            f"reference={reference!r} is not a scenario. {nearest(reference, names)}"
        )
    base = names.index(reference), str(reference)
    own = _Dimension.of("scenario", names, "Scenario", named=False)
    return _compared(fitted, measure, interventions, base, own, where)


def _moved(steps: Any, name: str, side: int, table: Table) -> Array:
    return table.columns[name] + side * steps(table.columns[name])


def _over_step(steps: Any, name: str, table: Table) -> Array:
    return 0.5 / steps(table.columns[name])


def average_slope(fitted: Inference, variable: str, where: Where) -> Band:
    """It is a central difference, which carries any chain rule with it."""
    summary = settable(fitted, variable)
    name, steps = summary.name, slopes.step_rule(fitted, summary, 1, "standardize()")
    measure = _measure(fitted, Request("mean", [name], False, where.time, where.start))
    if lagged_smooths(fitted, name):  # a row's past must move by the same step as its present
        steps = partial(np.full_like, fill_value=steps(summary.percentiles).min())
    over = partial(_over_step, steps, name)
    sides = [
        Intervention("", {summary: partial(_moved, steps, name, side)}, over) for side in (1, -1)
    ]
    band = _estimate(fitted, measure, sides, comparisons.difference, None, where)
    if where.by is None and measure.times is None:
        band = replace(band, index=pd.Index([name], name="variable"))
    label = f"Average slope of {measure.name[0].lower()}{measure.name[1:]}{measure.when}"
    return replace(band, label=label, qualifier=f" in {summary.label}", baseline=0.0)


def additive_interaction(
    fitted: Inference, exposures: Any, alpha: float, where: Where
) -> pd.DataFrame:
    example = "as in {'smoke': (0, 1), 'asbestos': ('no', 'yes')}"
    if not isinstance(exposures, Mapping) or len(exposures) != 2:
        raise SSANOVAError(f"Give two columns, each with (unexposed, exposed), {example}.")
    summaries = [settable(fitted, name) for name in exposures]
    pairs = list(map(grids.coded_values, summaries, exposures.values()))
    for name, pair in zip(exposures, pairs, strict=True):
        if len(pair) != 2 or pair[0] == pair[1]:
            raise SSANOVAError(
                f"{name} has {exposures[name]!r}. Give two different values, {example}."
            )
    if np.ndim(where.time):
        raise SSANOVAError(f"time={where.time!r} has several values. Ask for one at a time.")
    interventions = [_setting(dict(zip(summaries, x, strict=True))) for x in product(*pairs)]
    request = Request("ratio", columns_set(interventions), True, where.time, where.start, True)
    band = _estimate(
        fitted, _measure(fitted, request), interventions, comparisons.additive, None, where
    )
    table = np.column_stack([band.predicted, band.interval(alpha)])
    table[2] = np.exp(table[2])
    return pd.DataFrame(table, ["RERI", "AP", "S"], ["value", "lower", "upper"])
