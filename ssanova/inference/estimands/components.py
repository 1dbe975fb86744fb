"""Estimates of terms, and of sums of terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.centring import Centring
from ssanova.design.design import Term
from ssanova.errors import SSANOVAError, check_choice, joined
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import link_scale_name
from ssanova.inference.estimands.linear import at_rows, linear_band
from ssanova.inference.estimands.points import axis_of, common_rows, points_of
from ssanova.inference.estimands.views import by_level
from ssanova.parallel import add_up


def _component_rows(
    centring: Centring, terms: Sequence[Term], table: Table, reference: Table | None, span: slice
) -> Array:
    rows = np.zeros((centring.design.raw_size, len(table.y[span])))
    rows = add_up([rows, *(centring.component(term, table[span]) for term in terms)])
    if reference is not None:
        rows = rows - _component_rows(centring, terms, reference, None, span)
    return rows


def component_band(
    terms: Sequence[Term], table: Table, center: str, reference: Table | None, fitted: OneFit
) -> Band:
    """Estimate a sum of terms at some rows, less its value at any `reference` rows."""
    centring = fitted.centring if center == "data" else fitted.centring.over_domain()
    fixed = [term for term in terms if term in fitted.design.terms]
    weights = partial(_component_rows, centring, fixed, table, reference)
    random, ones = [term.name for term in terms if term not in fixed], np.ones(len(table))
    signed = [(table, ones)] + ([] if reference is None else [(reference, -ones)])
    groups = partial(at_rows, [(rows, by, random) for rows, by in signed if random])
    names = " + ".join(fitted.schema.title(term.name) for term in terms)
    band = linear_band(fitted, groups, 0 * ones, f"{names}, {link_scale_name(fitted)}", weights)
    return replace(band, baseline=0.0)


def scale_of(terms: Sequence[Term]) -> str:
    """Return the linear predictor that some terms are in, as `views_of` knows it."""
    if len({term.predictor for term in terms}) > 1:
        raise SSANOVAError(
            f"{joined([term.name for term in terms])} are in different formulas, so they cannot "
            "be added. Ask for each by itself."
        )
    return terms[0].predictor or "linear"


def component(fitted: Inference, term: Any, data: Any, center: str, level: Any) -> Band:
    check_choice("center", center, ("data", "domain"))
    names = list(term) if pd.api.types.is_list_like(term) else [term]
    terms = [fitted.term(name) for name in names]
    if not terms or len(set(terms)) < len(terms):
        raise SSANOVAError(f"get_component() needs one or more different terms, not {names!r}.")
    variables = list(dict.fromkeys(name for item in terms for name in item.variables))
    data = common_rows(fitted, data, variables, "get_component()")

    def at_points(fit: OneFit) -> Band:
        points = points_of(fit, data, "get_component()", variables)
        band = component_band(terms, points.table, center, None, fit)
        return replace(
            band, index=points.index, keep=points.keep, axis=axis_of(fit, points, variables)
        )

    return by_level(fitted, scale_of(terms), level, lambda own: own.estimate(at_points))
