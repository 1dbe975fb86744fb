"""The main table of a report: the ratios or differences of every variable, at chosen values."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import capitalised, count, is_binary, p_text, ratio_name
from ssanova.inference.estimands.contrasts import effect_curve, held_facts, labelled_tests
from ssanova.inference.estimands.grids import (
    describe,
    held_values,
    labels_of,
    summary_of,
)
from ssanova.inference.estimands.views import each_level
from ssanova.report.estimates_table import comparison_name, default_settings, estimate_text
from ssanova.report.markup import Grid
from ssanova.report.sample import MOST_LEVELS, column_of, over_rows

_MOST_STRATA = 4  # levels of a modifier, within each of which a variable has its rows


class Choices(NamedTuple):
    """By column: the values to tabulate, the reference, and the step for a straight line."""

    values: Mapping[str, Any]
    reference: Mapping[str, Any]
    per: Mapping[str, Any]

    @classmethod
    def read(cls, fitted: Inference, *given: Any) -> "Choices":
        for name, own in zip(cls._fields, given, strict=True):
            if own is not None and not isinstance(own, Mapping):
                raise SSANOVAError(f"{name}={own!r} must be a dict by column, as in {{'age': 10}}.")
        return cls(
            *({summary_of(fitted, k).name: v for k, v in (own or {}).items()} for own in given)
        )


def _is_listed(summary: ColumnSummary) -> bool:
    return summary.is_binary or summary.is_factor


def _tallies(fitted: Inference, setting: Mapping[str, Any]) -> list[str]:
    """Count the rows at some levels, and their events. A survey's are not weighted."""
    if not fitted.in_memory or not setting:
        return ["", ""]
    at = np.all([column_of(fitted, name) == value for name, value in setting.items()], axis=0)
    repeats = over_rows(fitted, fitted.schema.repeats) * at / len(fitted.fits)
    trials = over_rows(fitted, lambda it: it.weight if it.trials else np.ones(len(it)))
    events = count(repeats @ (trials * over_rows(fitted, lambda it: it.y)))
    return [count(repeats @ trials), events if is_binary(fitted) or fitted.family.counts else ""]


def _strata(fitted: Inference, name: str) -> list[dict[str, Any]]:
    """Return each level of the first factor that modifies a variable's effect."""
    for other in held_facts(fitted, name, held_values(fitted, None, [name]))[0]:
        summary = fitted.profile.summaries[other]
        is_few = _is_listed(summary) and len(summary.grid(2)) <= _MOST_STRATA
        if is_few and other != fitted.schema.formula.clock:
            return [{other: value} for value in summary.grid(2)]
    return [{}]


def _estimates(view: Inference, summary: ColumnSummary, base: Any, x: Array, at: Any) -> list[str]:
    is_ratio, against = ratio_name(view) is not None, labels_of(summary, np.array([base]))[0]
    band = effect_curve(view, summary.name, against, labels_of(summary, x), at, None, is_ratio)
    cells = map(estimate_text, np.column_stack([band.predicted, band.interval(0.05)]).tolist())
    pairs = zip(x, cells, strict=True)
    return [f"{is_ratio:d} (reference)" if value == base else cell for value, cell in pairs]


def _rows(views: list[Inference], name: str, choices: Choices) -> Iterator[list[str]]:
    fitted, summaries = views[0], views[0].profile.summaries
    summary, p = summaries[name], labelled_tests(fitted, name)["p for association"]
    heading = [summary.label + f" ({summary.unit})" * bool(summary.unit), *[""] * (2 + len(views))]
    test = "" if np.isnan(p) else p_text(p)
    if summary.is_factor and len(summary.counts) > MOST_LEVELS and name not in choices.values:
        yield [f"{heading[0]}: {len(summary.counts):,} levels", *heading[1:], test]
        return
    base, x, names = default_settings(views, summary, *(own.get(name) for own in choices))
    for stratum in _strata(fitted, name):
        held = held_facts(fitted, name, held_values(fitted, None, [name]) | stratum)[1]
        where = "".join(f", {text}" for text in held)
        at = {key: labels_of(summaries[key], np.array([it]))[0] for key, it in stratum.items()}
        columns = [_estimates(view, summary, base, x, at) for view in views]
        if len(x) == 1:
            yield [
                f"{summary.label}, {names[0]}{where}",
                "",
                "",
                *(own[0] for own in columns),
                test,
            ]
        else:
            yield [heading[0] + where, *heading[1:], test]
        for value, *cells in zip(x, *columns, strict=True) if len(x) > 1 else ():
            stub = describe(summary, value) + f" vs {describe(summary, base)}" * bool(value != base)
            tallies = _tallies(fitted, stratum | {name: value} if _is_listed(summary) else {})
            yield [f"\u2003{stub}", *tallies, *cells, ""]
        test = ""


def effects_table(fitted: Inference, choices: Choices) -> Grid | None:
    schema, views = fitted.schema, list(each_level(fitted, "linear").values())
    names = [name for name in schema.predictors if fitted.terms_using(name)]
    names = [name for name in names if name not in (*schema.grouping_columns, schema.formula.clock)]
    if not (rows := [row for name in names for row in _rows(views, name, choices)]):
        return None
    estimates = (f"{capitalised(comparison_name(view))} (95%\u00a0CI)" for view in views)
    footer = "Each is adjusted for the other variables. " * (len(names) > 1)
    footer += "A variable's p tests all its terms together."
    return Grid(rows, ["Variable", "n", "Events", *estimates, "p for association"], footer=footer)
