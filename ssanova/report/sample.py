"""The tables that a paper opens with: the flow of rows, and the sample by its outcome."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ssanova.arrays import Array, distinct, quantiles
from ssanova.data.cleaning import describe_missing
from ssanova.data.columns import codes_of
from ssanova.data.profile import ColumnSummary
from ssanova.data.table import Table
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import count, is_binary, outcome_title, words_of
from ssanova.inference.estimands.grids import describe
from ssanova.inference.groups.effects import group_counts
from ssanova.report.markup import Grid

MOST_LEVELS = 12  # of a factor that a table lists: enough for months
_MOST_CLASSES = 5  # of the outcome, side by side on a page
_QUARTILES = np.array([0.5, 0.25, 0.75])


def flow_table(fitted: Inference) -> Grid:
    info = fitted.record.info
    used, why = info.totals.rows, f": {describe_missing(info.missing)}" * bool(info.missing)
    rows = [("Rows in the data", count(used + info.dropped + info.outside))]
    rows += [("Outside the subset, or with no weight", count(info.outside))] * bool(info.outside)
    rows += [("Excluded for missing values", count(info.dropped) + why), ("Analysed", count(used))]
    rows += [("Counted by their weights", count(info.totals.nobs))] * (info.totals.nobs != used)
    rows += [(f"Levels of {name}", count(size)) for name, size in group_counts(fitted).items()]
    facts = words_of(fitted.family, fitted).outcome_facts()
    counted = ("Matched sets", "Events", "Person-time")
    return Grid(rows + [(key, facts[key]) for key in counted if key in facts])


def over_rows(fitted: Inference, function: Callable[[Table], Array]) -> Array:
    """Join a function of the rows over the imputations, along its last axis."""
    return np.hstack([function(source.overview) for source in fitted.in_memory])


def column_of(fitted: Inference, name: str) -> Array:
    return over_rows(fitted, lambda table: codes_of(table.columns[name]))


def _classes(fitted: Inference) -> dict[str, Array]:
    """Return the weight that each row has in each class of the outcome, if there are a few."""
    schema, labels = fitted.schema, fitted.schema.labels
    if not fitted.in_memory:
        return {}
    y, weight = over_rows(fitted, lambda it: np.array([it.y, it.count]))
    title, weight = schema.title(schema.outcome_name), weight / len(fitted.fits)
    if is_binary(fitted) and y.max() <= 1:
        named = [f"{title}: {label}" for label in labels if not isinstance(label, bool)]
        other = "Censored, or another cause" if schema.causes else "No event"
        names = named if len(named) == 2 and not schema.causes else [other, "Event"]
        return dict(zip(names, (weight * (1 - y), weight * y), strict=True))
    few = labels if len(labels) <= _MOST_CLASSES else ()
    return {f"{title}: {label}": weight * (y == k) for k, label in enumerate(few)}


def _share(part: float, whole: float, are_people: bool) -> str:
    return f"{count(part)} ({part / whole:.1%})" if are_people else f"{part / whole:.1%}"


def _middle(text: Callable[[float], str], quartiles: Array) -> str:
    return "{} ({} to {})".format(*map(text, quartiles))


def _quartiles(x: Array, weight: Array) -> Array:
    known = ~np.isnan(x) & (weight > 0)
    return (
        quantiles(*distinct(x[known], weight[known]), _QUARTILES) if known.any() else x[:3] * np.nan
    )


def _rows(fitted: Inference, summary: ColumnSummary, classes: list[Array]) -> Iterator[list[str]]:
    title, text = (
        summary.label + f" ({summary.unit})" * bool(summary.unit),
        partial(describe, summary),
    )
    x, are_people = (
        column_of(fitted, summary.name) if classes else None,
        fitted.variance.counts_people,
    )
    if not summary.is_factor and not summary.is_binary:
        by_class = (_middle(text, _quartiles(x, own)) for own in classes if x is not None)
        yield [title, _middle(text, summary.percentiles[[50, 25, 75]]), *by_class]
    elif summary.is_factor and len(summary.counts) > MOST_LEVELS:
        yield [title, f"{len(summary.counts):,} levels", *[""] * len(classes)]
    else:
        totals = summary.counts[[0, -1]] if summary.is_binary else summary.counts
        for value, total in zip(summary.grid(2), totals, strict=True):
            by_class = (_share(own @ (x == value), own.sum(), are_people) for own in classes)
            yield [f"{title}: {text(value)}", _share(total, totals.sum(), are_people), *by_class]


def sample_table(fitted: Inference) -> Grid:
    schema, info, are_people = fitted.schema, fitted.record.info, fitted.variance.counts_people
    classes, rows = _classes(fitted), []
    if classes:
        totals = [own.sum() for own in classes.values()]
        shares = (_share(total, sum(totals), are_people) for total in totals)
        rows.append(["Total", count(sum(totals)) if are_people else "100%", *shares, ""])
    elif fitted.in_memory and not schema.labels:
        y, weight = over_rows(fitted, lambda it: np.array([it.y, it.count]))
        middle = _middle("{:.4g}".format, _quartiles(y, weight))
        rows.append(
            [outcome_title(fitted), middle, count(info.missing.get(schema.outcome_name, 0))]
        )
    for name in (name for name in schema.predictors if name != schema.formula.clock):
        first, *others = _rows(fitted, fitted.profile.summaries[name], list(classes.values()))
        rows += [[*first, count(info.missing.get(name, 0))], *([*row, ""] for row in others)]
    footer = f"Median (quartiles), or {'n (%)' if are_people else 'weighted per cent'}, in "
    footer += "a sample of " * info.sampled + "the rows analysed."
    headers = ["Variable", "All", *classes, "Missing"]
    footer += " Missing values are counted in all rows." * bool(info.missing)
    rows = rows if info.missing else [[*row[:-1], ""] for row in rows]
    return Grid(rows, headers, footer=footer)
