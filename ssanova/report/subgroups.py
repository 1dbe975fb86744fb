"""An exposure's effect within the levels of other columns, each from a model of the interaction."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.data.variables import columns_of
from ssanova.errors import SSANOVAError, quoted, unrepeated
from ssanova.formula.formula import term_name, variables_of
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import count, is_binary, p_text, ratio_name
from ssanova.inference.estimands.contrasts import effect_curve
from ssanova.inference.estimands.grids import describe, labels_of, summary_of
from ssanova.inference.estimands.population.rows import Groups, read_groups
from ssanova.report.estimates_table import comparison_name, default_settings, estimate_text
from ssanova.report.forest import Forest, Line
from ssanova.report.markup import Grid

_MOST_LEVELS = 30  # more lines than this make no forest plot, and are likelier a measurement
_COLUMNS = ["estimate", "lower", "upper", "rows", "events", "p_interaction"]


def _pair(
    fitted: Inference, summary: ColumnSummary, value: Any, reference: Any
) -> tuple[Array, str]:
    """Return the value and the reference, and their comparison in words."""
    base, x, names = default_settings([fitted], summary, value, reference)
    if value is None and len(x) > 2 and not summary.is_factor:  # the quartiles, or the upper one
        base, x = x[1] if reference is None else base, x[-2:-1]
    if len(others := x[x != base]) != 1:
        raise SSANOVAError(
            f"subgroups() compares one value of {summary.name} with the reference, "
            f"{describe(summary, base)}, but has {quoted(labels_of(summary, x))}. Name it as "
            "value=."
        )
    text = f"{describe(summary, others[0])} against {describe(summary, base)}"
    return labels_of(summary, np.append(others, base)), names[0] if len(names) == 1 else text


def _added_terms(fitted: Inference, variable: str, by: str) -> str:
    """Write the terms that let each level have its own baseline, and its own effect."""
    formula = fitted.schema.formula

    def alone(column: str) -> list[Any]:
        uses = ((t, columns_of(v.expression for v in variables_of(t))) for t in formula.terms)
        return [term for term, columns in uses if columns == [column]]

    if not (effects := alone(variable)):
        raise SSANOVAError(f"{variable} has no term of its own. Add it to the formula by itself.")
    factor, own, removed = f"C(`{by}`)", alone(by), ""
    kinds = [fitted.schema.variables.get(term_name(term)) for term in own]
    if (
        len(own) == 1
        and kinds[0]
        and (kinds[0].kind == "factor" or summary_of(fitted, by).is_binary)
    ):
        factor = term_name(own[0])
    else:  # its levels take the place of any curve
        removed = "".join(f" - {term_name(term)}" for term in own)
    is_absorbed = any(item.expression.columns == (by,) for item in formula.strata)
    crossed = "".join(f" + {term_name(term)}:{factor}" for term in effects)
    return removed + f" + {factor}" * (not is_absorbed) + crossed


def _counts(fitted: Inference, groups: Groups | None) -> Array:
    """Return the rows and the events (columns) in each group; a survey's are not weighted."""
    found, has_events = [], is_binary(fitted) or fitted.family.counts
    for fit in fitted.fits:
        source = fit.rows("subgroups()").in_memory("subgroups()")
        table = source.overview
        codes = groups.codes(source.column(groups.by)) if groups else np.zeros(len(table), int)
        people = fit.schema.repeats(table) * (table.weight if table.trials else 1)
        totals = people, people * table.y if has_events else np.nan * people
        found.append([np.bincount(codes, item) for item in totals])
    return np.mean(found, axis=0).T


def subgroups_table(
    fit: Callable[[str], Inference],
    variable: str,
    by: Sequence[Any],
    value: Any,
    reference: Any,
    alpha: float,
) -> tuple[Grid, pd.DataFrame, Forest]:
    """`fit` fits the model with some more terms."""
    whole = fit("")
    summary, is_ratio = summary_of(whole, variable), ratio_name(whole) is not None
    (exposed, base), comparison = _pair(whole, summary, value, reference)
    held: dict[str, Any] = {}

    def effects(fitted: Inference, groups: Groups | None, p: float) -> Array:
        within = groups and {groups.by: groups.levels}
        band: Band = effect_curve(fitted, variable, base, [exposed], None, within, is_ratio)
        held.update(band.held if groups else {})
        numbers = band.predicted, band.interval(alpha), _counts(fitted, groups)
        return np.column_stack([*numbers, np.full(len(band.index), p)])

    def line(name: str, row: Array, total: bool = False) -> Line:
        counts = ["" if np.isnan(item) else count(item) for item in row[3:5]]
        return Line(name, [*counts, estimate_text(row[:3].tolist()), ""], row[:3].tolist(), total)

    overall = effects(whole, None, np.nan)
    numbers = {"Overall": pd.DataFrame(overall, ["All"], _COLUMNS)}
    lines, missing = [line("Overall", overall[0], True)], []
    for column in by:
        with unrepeated():
            groups = _groups(whole, summary, column)
            fitted = fit(_added_terms(whole, summary.name, column))
            p = fitted.interaction_test(summary.name, column)
            found, title = effects(fitted, groups, p), whole.schema.title(column)
        numbers[column] = pd.DataFrame(found, list(map(str, groups.levels)), _COLUMNS)
        lines.append(Line(title, ["", "", "", "" if np.isnan(p) else p_text(p)]))
        lines += [line(str(level), row) for level, row in zip(groups.levels, found, strict=True)]
        missing += [title] * bool(found[:, 3].sum() < overall[0, 3] - 0.5)
    name = comparison_name(whole)
    name = name[0].upper() + name[1:]
    headers = [
        "Subgroup",
        "Rows",
        "Events",
        f"{name} ({100 * (1 - alpha):g}% CI)",
        "p for interaction",
    ]
    if np.isnan(overall[0, 4]):
        del headers[2]
        lines = [item._replace(cells=[item.cells[0], *item.cells[2:]]) for item in lines]
    label = f"{name} for {summary.label}, {comparison}"
    notes = [f"{label}. Each column's levels are from one model with its interaction."]
    notes += [f"At {', '.join(f'{k} = {v}' for k, v in held.items())}."] * bool(held)
    notes += [f"Rows that lack {' or '.join(missing)} are left out of that model."] * bool(missing)
    rows = [["  " * bool(it.numbers and not it.total) + it.name, *it.cells] for it in lines]
    forest = Forest(lines, headers, label, is_ratio, len(headers) - 3)
    estimates = pd.concat(numbers, names=["subgroup", "level"])
    return Grid(rows, headers, footer=" ".join(notes)), estimates, forest


def _groups(fitted: Inference, summary: ColumnSummary, column: Any) -> Groups:
    if column == summary.name:
        raise SSANOVAError(f"by= names {column}, which is the exposure. Name other columns.")
    groups = read_groups(fitted, column, None)
    if not 1 < len(groups.levels) <= _MOST_LEVELS:
        raise SSANOVAError(
            f"by={column!r} has {len(groups.levels)} different values, and subgroups need 2 to "
            f"{_MOST_LEVELS}. Cut a number into bands first, as pandas.cut does."
        )
    return groups
