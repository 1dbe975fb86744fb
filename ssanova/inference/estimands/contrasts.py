"""Differences between sets of rows, and ratio curves built from them."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.data.table import Table
from ssanova.design.identification import confounded_terms
from ssanova.errors import SSANOVAError, muted
from ssanova.inference.core.band import Axis, Band
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import capitalised, link_scale_name, p_text, ratio_name
from ssanova.inference.estimands.grids import (
    coded_values,
    curves,
    grid_table,
    held_values,
    labels_of,
    period_of,
    reference_value,
    setting_text,
    subgroups,
    summary_of,
)
from ssanova.inference.estimands.linear import at_rows, linear_band, unknown
from ssanova.inference.estimands.points import warn_outside
from ssanova.likelihoods.links import LOG

_CURVE_POINTS = 200  # enough to look smooth across a printed page


def difference(fitted: OneFit, table: Table, reference: Table) -> Band:
    warn_outside(fitted, table, reference)
    differs = np.zeros(len(table))  # so that a row against itself gives exactly zero
    for name, values in table.values.items():
        differs[values != reference.values[name]] = 1
    rows = partial(at_rows, [(table, differs, None), (reference, -differs, None)])
    shift = table.offset - reference.offset + unknown(fitted.design, table, reference)
    band = linear_band(fitted, rows, shift, f"Difference in {link_scale_name(fitted)}")
    return replace(band, baseline=0.0)


def contrast(fitted: Inference, data: Any, reference: Any) -> Band:
    return fitted.estimate(partial(_between_rows, data, reference))


def _between_rows(data: Any, reference: Any, fitted: OneFit) -> Band:
    frame, other = fitted.schema.frame(data), fitted.schema.frame(reference)
    if len(other) not in (1, len(frame)):
        raise SSANOVAError(
            f"reference has {len(other)} rows. Give one row, or one for each of the {len(frame)} "
            "in data."
        )
    (table, keep, _), (base, base_keep, _) = (
        fitted.schema.encode(rows, offsets=False) for rows in (frame, other)
    )
    both = keep & base_keep
    base = base[np.broadcast_to(np.cumsum(base_keep) - 1, len(frame))[both]]
    return replace(difference(fitted, table[both[keep]], base), index=frame.index, keep=both)


def _against(coded: dict[str, Any], base: dict[str, Any], debiased: bool, fitted: OneFit) -> Band:
    tables, (column,) = (grid_table(fitted, coded), grid_table(fitted, coded | base)), base
    band = difference(fitted, *tables)
    if not (debiased and fitted.has_confounders(column)):
        return band
    if any(np.any(piece().own_variance) for piece in band.pieces):
        raise SSANOVAError(
            f"debiased=True is for the population's curve of {column}. Leave the group out."
        )
    corrected = copy(fitted)
    corrected.posterior = replace(fitted.debias_curves(column), view=fitted.view)
    corrected.design = corrected.posterior.design
    df = band.degrees
    with muted():  # the plain curve has said it all
        band = difference(corrected, *tables)
    return replace(band, df=df if df is None else float(np.nanmedian(df)))


def labelled_tests(fitted: Inference, column: str) -> dict[str, float]:
    """Return the p-values of all a column's terms together, by labels that tell tests apart.

    Plain "p for non-linearity" is kept for the test that `anova` gives a single term.
    """
    (_, overall, nonlinear), names = fitted.column_test(column), fitted.terms_using(column)
    if set(names) & set(confounded_terms(fitted.design)):
        overall = np.nan  # it would depend on the order of the terms
    label, users = "p for non-linearity", fitted.schema.formula.using(column)
    if len(names) > 1:
        label = "joint p for non-linearity with interactions"
    elif users and not users[0].expression.is_column:
        label += f" in {fitted.schema.title(users[0].expression.name)}"
    return {"p for association": overall, label: nonlinear}


def _captions(fitted: Inference, column: str, by: str | None, held: list[str]) -> list[str]:
    tests = labelled_tests(fitted, column)
    if by is not None:
        tests["p for interaction"] = fitted.interaction_test(column, by)
    lines = [
        f"{name} {'= ' * (p >= 0.001)}{p_text(p)}" for name, p in tests.items() if not np.isnan(p)
    ]
    return lines + held


def held_facts(
    fitted: Inference, column: str, held: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Return those of some held values on which a column's effect depends, and their captions."""
    own, summaries = set(fitted.terms_using(column)), fitted.profile.summaries
    matter = {key: value for key, value in held.items() if own & set(fitted.terms_using(key))}
    labels = {key: labels_of(summaries[key], np.array([value])) for key, value in matter.items()}
    stated = {key: pd.Series(value).tolist()[0] for key, value in labels.items()}
    return stated, [f"at {setting_text(summaries[key], value)}" for key, value in matter.items()]


def effect_curve(
    fitted: Inference,
    variable: str,
    reference: Any,
    values: Any,
    at: Any,
    by: Any,
    as_ratio: bool,
    debiased: bool = False,
) -> Band:
    if as_ratio and ratio_name(fitted) is None:
        raise SSANOVAError(
            "A ratio curve needs a logit, log or cloglog link, and this model's is "
            f"{fitted.family.link.name}. Use effect_curve() or contrast() for "
            "differences, or standardize(measure='ratio')."
        )
    summary = summary_of(fitted, variable)
    base = reference_value(summary, reference)
    if values is None:
        x = np.union1d(summary.grid(_CURVE_POINTS), [base])
    else:
        x = coded_values(summary, values)
    redraw = partial(_curve, fitted, summary, base, at, by, as_ratio, debiased)
    band = redraw(x)
    return band if values is not None or summary.is_factor else replace(band, redraw=redraw)


def _curve(
    fitted: Inference,
    summary: ColumnSummary,
    base: Any,
    at: Any,
    by: Any,
    as_ratio: bool,
    debiased: bool,
    x: Array,
) -> Band:
    splits = [] if by is None else [subgroups(fitted, by, summary.name)]
    varied, curve_names = curves(summary, x, splits)
    index, splitter = pd.Index(labels_of(summary, x), name=summary.name), None
    for splitter, levels in splits:
        index = pd.MultiIndex.from_product(
            [labels_of(splitter, levels), index], names=[splitter.name, summary.name]
        )
    held = held_values(fitted, at, varied)
    against = {summary.name: np.full(len(index), base)}
    band = fitted.estimate(partial(_against, held | varied, against, debiased))

    stated, texts = held_facts(fitted, summary.name, held)
    name = capitalised(ratio_name(fitted) or "") if as_ratio else band.label
    label = f"{name} against {setting_text(summary, base)}" + ", debiased" * debiased
    lags = (v for item in fitted.schema.formula.smooths for v in item.lags[1:])
    label += ", over all lags" * any(summary.name in item.expression.columns for item in lags)
    axis = Axis(summary, varied[summary.name], curve_names, base, period_of(fitted, summary.name))
    captions = partial(_captions, fitted, summary.name, splitter.name if splitter else None, texts)
    band = replace(band, link=LOG, baseline=1.0) if as_ratio else band
    return replace(band, index=index, label=label, axis=axis, held=stated, captions=captions)
