"""Linear functions of the coefficients, evaluated a few rows at a time."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.errors import warn
from ssanova.inference.core.band import Band, Part
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import Combination, Function, Posterior
from ssanova.parallel import add_up

Weights = Callable[[slice], Array]
Groups = Callable[[slice], Combination]


def estimable(design: Design, raw: Array) -> Array:
    """Return 0 where the data determine a linear function, and NaN where they do not."""
    return np.where(design.aliasing.estimable(raw[: len(design.labels)]), 0.0, np.nan)


def inestimable(design: Design, table: Table) -> Array | float:
    """Return NaN for each row whose prediction the data do not determine, and elsewhere 0."""
    return 0.0 if design.aliasing.kept.all() else estimable(design, design.raw_null(table))


def unknown(design: Design, table: Table, other: Table) -> Array:
    """Return NaN where two rows differ in a smooth that the strata absorbed, and elsewhere 0."""
    differs = np.zeros(len(table), dtype=bool)
    for term in design.terms:
        # One with a linear part is known to the aliasing.
        if term not in design.fitted_terms and term.name not in design.null_terms:
            for name in term.variables:
                differs |= table.values[name] != other.values[name]
    if differs.any():
        warn(f"{differs.sum():,} values are NaN: they depend on a term that the strata absorb.")
    return np.where(differs, np.nan, 0.0)


def _evaluated(
    posterior: Posterior, weights: Weights, shift: Array, check: bool, groups: Groups, span: slice
) -> Part:
    raw = weights(span)
    blank = estimable(posterior.design, raw) if check else 0.0
    if posterior.design.predictor_of is not None:
        raw *= posterior.loadings(posterior.design.raw_predictors)[:, None]
    values, deviations, own = posterior.in_groups(raw, partial(groups, span))
    return Part(values + shift[span] + blank, deviations + blank, own, posterior.instability)


def _combined(design: Design, combination: Groups, span: slice) -> Array:
    parts = ((design.raw(table), by) for table, by, _ in combination(span))
    return add_up(np.multiply(raw, by, out=raw) for raw, by in parts)


def linear_band(
    fit: OneFit, combination: Groups, shift: Array, label: str, weights: Weights | None = None
) -> Band:
    """Estimate a combination of the linear predictor at some rows, plus a `shift`.

    Any `weights` on the raw columns, which must be estimable, replace the rows' fixed part.
    """
    posterior, design = fit.posterior, fit.design
    spans = Table.of({}, len(shift)).spans(posterior.raw_rows)
    check = weights is None and not design.aliasing.kept.all()
    weights = weights or partial(_combined, design, combination)
    if check:
        blanks = (estimable(design, weights(span)) for span in spans)
        warn_inestimable(np.concatenate(list(blanks)), design)
    evaluated = partial(_evaluated, posterior, weights, shift, check, combination)
    pieces = tuple(partial(evaluated, span) for span in spans)
    return Band(pieces, pd.RangeIndex(len(shift)), label, df=posterior.df, shaped=posterior.shaped)


def _linearised(posterior: Posterior, function: Function, table: Table) -> Part:
    design, (values, slopes) = posterior.design, function(posterior.predictors(table))
    raw = design.raw(table)
    blank = estimable(design, raw)
    raw *= slopes[design.raw_predictors]
    _, deviations, own = posterior.in_groups(raw, lambda: [(table, slopes[0], None)])
    return Part(values + blank, deviations + blank, own, posterior.instability)


def function_band(fit: OneFit, function: Function, table: Table) -> Band:
    """Estimate a function of the linear predictors at some rows, by the delta method."""
    posterior, spans = fit.posterior, table.spans(fit.posterior.raw_rows)
    warn_inestimable(np.atleast_1d(inestimable(fit.design, table)), fit.design)
    pieces = tuple(partial(_linearised, posterior, function, table[span]) for span in spans)
    return Band(pieces, pd.RangeIndex(len(table)), "", df=posterior.df, shaped=posterior.shaped)


def at_rows(whole: Combination, span: slice) -> Combination:
    return [(table[span], by[span], terms) for table, by, terms in whole]


def warn_inestimable(values: Array, design: Design) -> None:
    if not design.aliasing.kept.all() and (count := np.isnan(values).sum()):
        dropped = ", ".join(np.array(design.labels)[~design.aliasing.kept][:6])
        warn(
            f"{count:,} values are NaN: they depend on {dropped}, which the data could not "
            "estimate."
        )
