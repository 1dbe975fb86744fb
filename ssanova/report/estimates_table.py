"""The table of a paper: one exposure's ratios or differences, with a column for each model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError, check_positive
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import (
    count,
    is_binary,
    link_scale_name,
    p_text,
    ratio_name,
    weighted_total,
)
from ssanova.inference.estimands.contrasts import effect_curve, labelled_tests
from ssanova.inference.estimands.grids import (
    coded_values,
    describe,
    labels_of,
    reference_value,
    setting_text,
    summary_of,
)
from ssanova.inference.hypotheses.comparison import warn_of_different_rows
from ssanova.report.forest import Forest, Line
from ssanova.report.markup import Grid
from ssanova.report.summary import ratio_texts

_PERCENTILES = [5, 25, 75, 95]  # at which a curve is tabulated, as is customary beside the median


def _is_linear(fitted: Inference, column: str) -> bool:
    users = fitted.schema.formula.using(column)
    plain = all(
        item.expression.is_column and not item.categorical and not item.basis for item in users
    )
    return plain and not any(fitted.term(name).smooths for name in fitted.terms_using(column))


def _rounded(summary: ColumnSummary, values: Array) -> Array:
    """Round to about a fiftieth of the range of most of the data."""
    spread = np.ptp(summary.percentiles[[5, 95]]) or np.ptp(summary.percentiles)
    return np.round(values, 1 - int(np.floor(np.log10(spread)))).clip(*summary.percentiles[[0, -1]])


def _step(fits: list[Inference], summary: ColumnSummary, per: Any) -> tuple[Any, Array, list[str]]:
    """Return the start and the end of a step along a straight line, and its name."""
    if summary.is_factor or not all(_is_linear(item, summary.name) for item in fits):
        raise SSANOVAError(
            f"per={per!r} is for a straight line, and the effect of {summary.name} is not one. "
            "Give values= and a reference."
        )
    if isinstance(per, str) and per.upper() == "IQR" and np.ptp(summary.percentiles[[25, 75]]):
        step = np.ptp(summary.percentiles[[25, 75]])
        name = f"per IQR ({step:.4g}{f' {summary.unit}' * bool(summary.unit)})"
    else:
        check_positive("Unless it is an 'IQR' above zero, per", per)
        unit = summary.unit or ("day" if summary.type.is_time else "unit") + "s" * (per != 1)
        step, name = per, f"per {f'{per:g} ' * (per != 1)}{unit}"
    # Any start gives the same ratio. This one keeps the step among the data.
    base = max(min(summary.typical, summary.percentiles[-1] - step), summary.percentiles[0])
    return base, np.array([base + step]), [name]


def default_settings(
    fits: list[Inference], summary: ColumnSummary, values: Any, reference: Any, per: Any = None
) -> tuple[Any, Array, list[str]]:
    """Return the reference, the values, and the name of each one's row."""
    if per is not None:
        if values is not None or reference is not None:
            raise SSANOVAError(f"{summary.name} has per=, and values or a reference. Give one.")
        return _step(fits, summary, per)
    base = reference_value(summary, reference)
    ends = summary.percentiles[[0, -1]] if not summary.is_factor else None
    if reference is None and ends is not None:
        base = ends[0] if summary.is_binary else _rounded(summary, np.array(base)).item()
    if values is not None:
        x = coded_values(summary, values)
    elif ends is None or summary.is_binary:
        x = summary.grid(2)
    elif reference is None and all(_is_linear(item, summary.name) for item in fits):
        return base, np.array([base + 1]), [f"per {summary.unit or 'unit'}"]
    else:
        x = _rounded(summary, summary.percentiles[_PERCENTILES])
    x = np.union1d(x, [base]).astype(x.dtype)
    return base, x, [describe(summary, value) for value in x]


def _events(fitted: Inference) -> str:
    family, totals = fitted.schema.family, fitted.record.info.totals
    if not (is_binary(fitted) or family.counts):
        return ""
    if fitted.variance.counts_people:
        return weighted_total(fitted, totals.outcome)
    rows = [source.overview for source in fitted.in_memory]
    return count(float(np.mean([item.y @ item.weight for item in rows]))) if rows else ""


def estimate_text(row: Sequence[float]) -> str:
    return "{} ({} to {})".format(*ratio_texts(row, 2)) if np.isfinite(row[0]) else "not estimable"


def comparison_name(fitted: Inference) -> str:
    return ratio_name(fitted) or f"difference in {link_scale_name(fitted)}"


def estimates_table(
    fits: Mapping[str, Inference],
    variable: str,
    values: Any,
    reference: Any,
    per: Any,
    alpha: float,
) -> tuple[Grid, pd.DataFrame, Forest]:
    """Return the table as text, its estimates as numbers, and its plot."""
    first = (models := list(fits.values()))[0]
    summary = summary_of(first, variable)
    kinds = list(map(comparison_name, models))
    if len({ratio_name(item) is None for item in models}) > 1:
        raise SSANOVAError(
            f"The models give {' and '.join(dict.fromkeys(kinds))}. Make a table of each kind."
        )
    base, x, names = default_settings(models, summary, values, reference, per)
    against = labels_of(summary, np.array([base]))[0]
    is_ratio, columns, numbers, held = ratio_name(first) is not None, [], {}, {}
    tested = {name: labelled_tests(fitted, summary.name) for name, fitted in fits.items()}
    labels = list(dict.fromkeys(label for own in tested.values() for label in own))
    for name, fitted in fits.items():
        band = effect_curve(fitted, variable, against, labels_of(summary, x), None, None, is_ratio)
        table = np.column_stack([band.predicted, band.interval(alpha)])
        numbers[name] = pd.DataFrame(
            table, pd.Index(names, name=summary.name), ["estimate", "lower", "upper"]
        )
        cells = list(map(estimate_text, table.tolist()))
        cells = [
            f"{is_ratio:d} (reference)" if value == base else cell
            for value, cell in zip(x, cells, strict=True)
        ]
        p_values = (tested[name].get(label, np.nan) for label in labels)
        tests = ("" if np.isnan(p) else p_text(p) for p in p_values)
        columns.append([*cells, *tests, count(fitted.record.info.totals.nobs), _events(fitted)])
        summaries = fitted.profile.summaries
        held[name] = [
            setting_text(summaries[key], coded_values(summaries[key], value)[0])
            for key, value in band.held.items()
        ]
    stubs = [*names, *labels, "Rows", "Events"]
    rows = [[stub, *cells] for stub, *cells in zip(stubs, *columns, strict=True) if any(cells)]
    notes = [f"{' or '.join(dict.fromkeys(kinds))} ({100 * (1 - alpha):g}% interval)."]
    notes += [f"{name}: at {', '.join(texts)}." for name, texts in held.items() if texts]
    notes += ["The models used different rows."] * warn_of_different_rows(fits)
    notes += [
        f"{name} did not converge." for name, item in fits.items() if not item.record.converged
    ]
    footer, corner = " ".join(notes), summary.label + f" ({summary.unit})" * bool(summary.unit)
    grid = Grid(rows, [corner, *fits], footer=footer[0].upper() + footer[1:])
    lines = []
    for name, own, cells in zip(fits, numbers.values(), columns, strict=True):
        lines += [Line(name, [""])]
        lines += map(Line, names, ([cell] for cell in cells), own.to_numpy().tolist())
    label = " or ".join(dict.fromkeys(kinds))
    headers = [corner, f"Estimate ({100 * (1 - alpha):g}% CI)"]
    forest = Forest(lines, headers, label[0].upper() + label[1:], is_ratio)
    return grid, pd.concat(numbers, names=["model"]), forest
